"""A paper's Table 1."""

from typing import Any

from te_match.data.sample import Columns
from te_match.matching.design import MatchedDesign
from te_match.report.balance import balance_grid, balance_legend, measure_balance
from te_match.report.render import MatchSummary


def balance_table(design: MatchedDesign, further: list[Columns], labels: Any) -> MatchSummary:
    grid = balance_grid(design, measure_balance(design, further), labels)
    return MatchSummary("Balance before and after matching", [grid], [balance_legend(design)])

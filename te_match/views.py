"""What models and results both show: the matches, their weights and their balance."""

from typing import TYPE_CHECKING, Any

import pandas as pd
import patsy

from te_match.data.outcome import read_terms
from te_match.data.sample import Columns
from te_match.estimation.estimate import Estimate
from te_match.exceptions import NotApplicableError
from te_match.matching.design import MatchedDesign
from te_match.report import design_plots, rows
from te_match.report.balance import measure_balance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from te_match.report.render import MatchSummary


class DesignViews:
    """Every attribute returns a fresh copy."""

    def __init__(self, design: MatchedDesign, estimate: Estimate | None) -> None:
        self._design, self._estimate = design, estimate

    @property
    def matches(self) -> pd.DataFrame:
        """A row for each pair: ``unit`` and ``match`` (index labels), ``distance``, ``weight``.

        If the data's labels repeat, ``unit_position`` and ``match_position`` follow.
        """
        return rows.pair_table(self._design)

    @property
    def weights(self) -> pd.Series:
        """Each row's weight; each arm's weights sum to the number of matched focal units."""
        return rows.weights(self._design)

    @property
    def unmatched(self) -> pd.Index:
        """The labels of the focal rows that had too few admissible matches."""
        return rows.unmatched(self._design)

    @property
    def trimmed(self) -> pd.Index:
        """The labels of the rows, of either arm, that ``trim`` removed."""
        return rows.trimmed(self._design)

    def matched_data(self, weights: str = "weight", sets: str | None = None) -> pd.DataFrame:
        """The data's rows that enter the estimate, with their weights in a column of this name.

        ``sets`` names a further column that numbers the matched sets: the units linked by
        matches, directly or through others.
        """
        return rows.matched_data(self._design, weights, sets)

    def balance(self, terms: Any = None) -> pd.DataFrame:
        """Balance before and after matching, with the effective sample sizes.

        ``terms`` adds a formula's columns, such as ``"income + I(age**2)"``.
        """
        return measure_balance(self._design, self._further(terms)).frame

    def balance_table(self, terms: Any = None, labels: Any = None) -> "MatchSummary":
        """A paper's Table 1, with ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        ``labels`` maps the names of variables, factors or single levels to the text to show.
        """
        from te_match.report.balance_table import balance_table

        return balance_table(self._design, self._further(terms), labels)

    def plot_balance(
        self,
        ax: "Axes | None" = None,
        *,
        threshold: float | None = 0.1,
        terms: Any = None,
        labels: Any = None,
    ) -> "Axes":
        """A love plot of standardised differences, with guide lines at ``threshold``."""
        balance = measure_balance(self._design, self._further(terms))
        return design_plots.plot_balance(balance, ax, threshold, labels)

    def plot_overlap(
        self, ax: "Axes | None" = None, *, variable: str | None = None, labels: Any = None
    ) -> "Axes":
        """Both arms' distributions of a covariate, a factor or, by default, the score."""
        return design_plots.plot_overlap(self._design, ax, variable, labels)

    def _further(self, terms: Any) -> list[Columns]:
        if terms is None:
            return []
        return read_terms(self._design.sample, terms, patsy.EvalEnvironment.capture(2))


def estimate_of(model: DesignViews) -> Estimate:
    """The analysis behind a model or its results."""
    if model._estimate is None:
        raise NotApplicableError(
            "This is a design without an outcome. Give it one first, as in "
            "design.with_outcome('y').fit()."
        )
    return model._estimate


def design_of(model: DesignViews) -> MatchedDesign:
    return model._design

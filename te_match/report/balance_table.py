"""A paper's Table 1."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from te_match.common.arrays import Bools
from te_match.common.notes import Note
from te_match.data.formula import bare_name
from te_match.matching.balance import Variable
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NOUNS, Specification
from te_match.report.balance import STAGES, Balance, BalanceByLevel, Particulars
from te_match.report.grid import INDENT, Grid
from te_match.report.missing_shares import MissingShares
from te_match.report.render import MatchSummary
from te_match.report.variable_labels import Labels, level_row

_TITLE = "Balance before and after matching"
# The usual mark of a highly skewed variable, whose mean says little of the typical unit.
_SKEWED = 1.0


@dataclass(frozen=True)
class MatchesFromOtherLevels(Note):
    """In a table by level, some level's matches lie outside it."""

    finding = "After matching, a level includes any matches that it drew from other levels."
    advice = "To match within levels, add the variable to exact=."


def balance_table(
    design: MatchedDesign,
    balance: Balance,
    labels: Labels,
    detailed: bool,
    missing: MissingShares,
    remarks: list[str],
) -> MatchSummary:
    """Table 1 for the whole sample. The ``remarks`` continue its legend."""
    grid = balance_grid(balance, labels, detailed=detailed, missing=missing.cells)
    legend = " ".join([balance_legend(design, detailed), *remarks])
    return MatchSummary(_TITLE, [grid], filter(None, [legend, missing.legend]))


def balance_table_by_level(
    design: MatchedDesign, found: BalanceByLevel, labels: Labels, detailed: bool, remarks: list[str]
) -> MatchSummary:
    """Table 1 with a panel for each level. The ``remarks`` continue its legend."""
    grids = [
        balance_grid(balance, labels, detailed=detailed, level=level_row(found.name, level))
        for level, balance in found.levels.items()
    ]
    spec = design.spec
    within = "Each level is standardised by its own rows."
    if found.shares_other_arm:
        within += (
            f" Only the {spec.focal_noun}s have these levels, so before matching each is compared "
            f"with all the {ARM_NOUNS[spec.reservoir_arms[0]]}s."
        )
    notes: list[Note | str] = [" ".join([balance_legend(design, detailed), within, *remarks])]
    if found.matches_cross:
        notes.append(MatchesFromOtherLevels())
    return MatchSummary(f"{_TITLE}, by {labels.of_factor(found.name)}", grids, notes)


def balance_grid(
    balance: Balance,
    labels: Labels | None = None,
    *,
    detailed: bool = False,
    level: Variable | None = None,
    missing: Mapping[str, str] | None = None,
) -> Grid:
    """Means and standardised differences, in the whole sample or within one ``level``.

    ``missing`` has a cell for each term, if they are to have a column.
    """
    labels = labels or Labels()
    missing = dict(missing or {})
    more = ["Missing"] if missing else []
    body = []
    # Weighted counts need a decimal, if they are to agree with the shares and add up.
    counts = np.array([own.n_ones for own in balance.particulars if own.is_indicator])
    is_weighted = np.asarray((np.abs(counts - counts.round()) > 1e-6).reshape(-1, 2, 2).any(axis=0))
    means = balance.frame[[(s, f"mean_{arm}") for s in STAGES for arm in ("treated", "control")]]
    gaps = balance.frame[[(stage, "std_diff") for stage in STAGES]].to_numpy()
    for row in labels.shown_rows(balance.variables):
        variable = balance.variables[row]
        particulars = balance.particulars[row]
        if level is not None and bare_name(variable.term) == level.term:
            continue
        cells = [labels.of(variable)]
        medians = [f"{INDENT}Median"]
        quartiles = [f"{INDENT}Quartiles"]
        for stage, own in enumerate(means.iloc[row].to_numpy().reshape(2, 2)):
            for arm, mean in enumerate(own):
                cells.append(_cell(mean, particulars, (stage, arm), detailed, is_weighted))
                lower, median, upper = _quartiles(particulars, (stage, arm))
                medians.append(median)
                quartiles.append(median and f"{lower} to {upper}")
            cells.append("" if np.isnan(gaps[row, stage]) else f"{gaps[row, stage]:z.2f}")
            medians.append("")
            quartiles.append("")
        # A factor's share stands beside its first level only.
        body.append([*cells, missing.pop(variable.term, "")])
        if detailed and not variable.is_score and particulars.skewness > _SKEWED:
            body += [medians, quartiles]
    sizes = {"Units": balance.n_units, "Effective sample size": balance.effective_sizes}
    for name, (before, after) in sizes.items():
        body.append([name, *(f"{n:,.0f}" for n in before), "", *(f"{n:,.0f}" for n in after), ""])
    header = ["" if level is None else labels.of(level), *["Treated", "Control", "Std. diff."] * 2]
    spanners = [("", 1), ("Before matching", 3), ("After matching", 3), *(("", 1) for _ in more)]
    header += more
    body = [[*cells, ""][: len(header)] for cells in body]
    return Grid(header, body, "w".ljust(len(header), "r"), tuple(spanners))


def yardstick_name(spec: Specification) -> str:
    """What a standardised difference is divided by."""
    if spec.estimand == "ATE":
        return "the root of the two arms' mean variance"
    return f"the {ARM_NOUNS[spec.focal_arms[0]]}s' standard deviation"


def balance_legend(design: MatchedDesign, detailed: bool = False) -> str:
    sd = yardstick_name(design.spec)
    survey = design.sample.description.sampling_weights
    weighted = "weighted after matching"
    if design.sample.sampling_weights is not None:
        weighted = (
            f"weighted by the survey weights ({survey}) before matching, and by those and the "
            "matches after it"
        )
    if not detailed:
        return f"Means, {weighted}. Std. diff. is their gap over {sd} before matching."
    return (
        f"Mean (SD) or n (%), {weighted}. Each column's weights sum to its number of units. "
        f"Std. diff. is the gap in means over {sd} before matching."
    )


def _cell(
    mean: float, found: Particulars, place: tuple[int, int], detailed: bool, is_weighted: Bools
) -> str:
    """One arm's entry at one stage; ``place`` is their position."""
    if np.isnan(mean):
        return ""
    form = _form(found)
    if not detailed:
        return format(mean, form)
    if found.is_indicator:
        return f"{found.n_ones[place]:,.{1 if is_weighted[place] else 0}f} ({100 * mean:z.1f}%)"
    return f"{mean:{form}} ({found.deviations[place]:{form}})"


def _quartiles(found: Particulars, place: tuple[int, int]) -> list[str]:
    # The quartiles of counts and ages are mostly whole.
    form = _form(found, is_whole=not np.any(found.quartiles % 1 > 0))
    return ["" if np.isnan(value) else format(value, form) for value in found.quartiles[place]]


def _form(found: Particulars, is_whole: bool = False) -> str:
    """A format that shows differences of about a tenth of a standard deviation, or less."""
    sd = found.sd if 0 < found.sd < np.inf else 1.0
    decimals = 0 if sd >= 100 or is_whole else 2 if sd >= 0.1 else 1 - math.floor(math.log10(sd))
    separator = "" if found.is_year else ","
    return f"z{separator}.{decimals}f" if decimals <= 8 and sd < 1e12 else ".3e"

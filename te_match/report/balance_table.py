"""A paper's Table 1."""

import math

import numpy as np

from te_match.common.notes import Note
from te_match.data.formula import bare_name
from te_match.matching.balance import Variable
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NOUNS, Specification
from te_match.report.balance import STAGES, Balance, BalanceByLevel, Particulars
from te_match.report.render import Grid, MatchSummary
from te_match.report.variable_labels import Labels

_TITLE = "Balance before and after matching"


def balance_table(
    design: MatchedDesign, balance: Balance, labels: Labels, detailed: bool
) -> MatchSummary:
    grid = balance_grid(balance, labels, detailed=detailed)
    return MatchSummary(_TITLE, [grid], [balance_legend(design, detailed)])


def balance_table_by_level(
    design: MatchedDesign, found: BalanceByLevel, labels: Labels, detailed: bool
) -> MatchSummary:
    grids = [
        balance_grid(balance, labels, detailed=detailed, level=level)
        for level, balance in zip(level_rows(found), found.levels.values(), strict=True)
    ]
    name, spec = labels.of_factor(found.name), design.spec
    within = "Each level is standardised by its own rows."
    if found.shares_other_arm:
        within += (
            f" Only the {spec.focal_noun}s have these levels, so before matching each is compared "
            f"with all the {ARM_NOUNS[spec.reservoir_arms[0]]}s."
        )
    notes = [Note("", f"{balance_legend(design, detailed)} {within}")]
    if found.matches_cross:
        text = "After matching, a level includes any matches that it drew from other levels."
        notes.append(Note("", text, advice="To match within levels, add the variable to exact=."))
    return MatchSummary(
        f"{_TITLE}, by {name}",
        grids,
        [note.text for note in notes],
        paper=(grids, [note.finding for note in notes]),
    )


def level_rows(found: BalanceByLevel) -> list[Variable]:
    """The levels as if they were a factor's rows, so that they take labels in the same way."""
    name = found.name
    return [Variable(f"{name}[T.{level}]", np.empty(0), name, str(level)) for level in found.levels]


def balance_grid(
    balance: Balance,
    labels: Labels | None = None,
    *,
    detailed: bool = False,
    level: Variable | None = None,
) -> Grid:
    """Means and standardised differences, in the whole sample or within one ``level``."""
    labels, body = labels or Labels(), []
    means = balance.frame[[(s, f"mean_{arm}") for s in STAGES for arm in ("treated", "control")]]
    gaps = balance.frame[[(stage, "std_diff") for stage in STAGES]].to_numpy()
    for row in labels.shown_rows(balance.variables):
        variable, particulars = balance.variables[row], balance.particulars[row]
        if level is not None and bare_name(variable.term) == level.term:
            continue
        cells = [labels.of(variable)]
        for stage, own in enumerate(means.iloc[row].to_numpy().reshape(2, 2)):
            cells += [_cell(own[arm], particulars, (stage, arm), detailed) for arm in range(2)]
            cells.append("" if np.isnan(gaps[row, stage]) else f"{gaps[row, stage]:z.2f}")
        body.append(cells)
    sizes = {"Units": balance.n_units, "Effective sample size": balance.effective_sizes}
    for name, (before, after) in sizes.items():
        body.append([name, *(f"{n:,.0f}" for n in before), "", *(f"{n:,.0f}" for n in after), ""])
    header = ["" if level is None else labels.of(level), *["Treated", "Control", "Std. diff."] * 2]
    return Grid(header, body, "wrrrrrr", (("", 1), ("Before matching", 3), ("After matching", 3)))


def yardstick_name(spec: Specification) -> str:
    """What a standardised difference is divided by."""
    if spec.estimand == "ATE":
        return "the root of the two arms' mean variance"
    return f"the {ARM_NOUNS[spec.focal_arms[0]]}s' standard deviation"


def balance_legend(design: MatchedDesign, detailed: bool = False) -> str:
    sd, survey = yardstick_name(design.spec), design.sample.description.sampling_weights
    weighted = "weighted after matching"
    if design.sample.sampling_weights is not None:
        weighted = (
            f"weighted by the survey weights ({survey}) before matching, and by those and the "
            "matches after it"
        )
    shown, gap = f"Means, {weighted}.", "their gap"
    if detailed:
        shown = f"Mean (SD) or n (%). n counts the units; the rest is {weighted}."
        gap = "the gap in means"
    return f"{shown} Std. diff. is {gap} over {sd} before matching."


def _cell(mean: float, particulars: Particulars, place: tuple[int, int], detailed: bool) -> str:
    """One arm's entry at one stage; ``place`` is their position."""
    if np.isnan(mean):
        return ""
    if detailed and particulars.is_indicator:
        return f"{particulars.n_ones[place]:,.0f} ({100 * mean:z.1f}%)"
    sd = particulars.sd if 0 < particulars.sd < np.inf else 1.0
    decimals = 0 if sd >= 100 else 2 if sd >= 0.1 else 1 - math.floor(math.log10(sd))
    separator = "" if particulars.is_year else ","
    form = f"z{separator}.{decimals}f" if decimals <= 8 and sd < 1e12 else ".3e"
    return format(mean, form) + f" ({particulars.deviations[place]:{form}})" * detailed

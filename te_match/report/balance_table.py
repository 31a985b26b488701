"""A paper's Table 1."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from te_match.common.arrays import Bools
from te_match.common.notes import Note
from te_match.data.formula import bare_name
from te_match.matching.arms import ArmsDesign
from te_match.matching.balance_variables import Variable
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NOUNS, Specification
from te_match.report.balance import STAGES, Balance, BalanceByLevel, Particulars
from te_match.report.grid import INDENT, Grid
from te_match.report.methods.words import level_label
from te_match.report.missing_shares import MissingShares
from te_match.report.render import MatchSummary
from te_match.report.tables import format_date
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
    """A paper's Table 1: each arm's means and their standardised differences, before and after.

    With ``detailed``, cells read "mean (SD)" or "n (%)". ``missing`` gives the column of shares
    that were missing, and its legend. The ``remarks`` are sentences that continue the main legend.
    """
    grid = balance_grid(balance, labels, detailed=detailed, missing=missing.cells)
    units = _units_of_time([balance], detailed)
    legend = " ".join([balance_legend(design, detailed), *units, *remarks])
    return MatchSummary(_TITLE, [grid], filter(None, [legend, missing.legend]))


def balance_table_by_level(
    design: MatchedDesign,
    by_level: BalanceByLevel,
    labels: Labels,
    detailed: bool,
    remarks: list[str],
) -> MatchSummary:
    """A table of balance before and after matching, with a section for each level of a variable.

    With ``detailed``, cells read "mean (SD)" or "n (%)". The ``remarks`` continue the legend.
    """
    grids = [
        balance_grid(balance, labels, detailed=detailed, level=level_row(by_level.name, level))
        for level, balance in by_level.levels.items()
    ]
    spec = design.spec
    within = "Each level is standardised by its own rows."
    if by_level.shares_other_arm:
        within += (
            f" Only the {spec.focal_noun}s have these levels, so before matching each is compared "
            f"with all the {ARM_NOUNS[spec.reservoir_arms[0]]}s."
        )
    units = _units_of_time(by_level.levels.values(), detailed)
    legend = " ".join([balance_legend(design, detailed), *units, within, *remarks])
    notes: list[Note | str] = [legend]
    if by_level.matches_cross:
        notes.append(MatchesFromOtherLevels())
    return MatchSummary(f"{_TITLE}, by {labels.of_factor(by_level.name)}", grids, notes)


def balance_grid(
    balance: Balance,
    labels: Labels | None = None,
    *,
    detailed: bool = False,
    level: Variable | None = None,
    missing: Mapping[str, str] | None = None,
) -> Grid:
    """The cells of a balance table: a row for each variable, and then the arms' sizes.

    The columns are the arms' means and their standardised difference, before and after matching.

    Parameters
    ----------
    detailed : bool
        Show "mean (SD)" or "n (%)", and add the median and quartiles of a skewed variable.
    level : Variable, optional
        The subgroup that ``balance`` describes. It heads the grid, and its variable gets no row.
    missing : mapping of str to str, optional
        The share of each term that was missing, as text for a last column.
    """
    labels = labels or Labels()
    if balance.by_arm:
        return _grid_of_arms(balance, labels, detailed, missing)
    missing = dict(missing or {})
    stage_header = [labels.of_arm(True), labels.of_arm(False), "Std. diff."]
    header = ["" if level is None else labels.of(level), *stage_header * 2]
    spanners = [("", 1), ("Before matching", 3), ("After matching", 3)]
    if missing:
        header.append("Missing")
        spanners.append(("", 1))
    is_fractional = _has_fractional_counts(balance)
    means = balance.frame[[(s, f"mean_{arm}") for s in STAGES for arm in ("treated", "control")]]
    std_diffs = balance.frame[[(stage, "std_diff") for stage in STAGES]].to_numpy()
    body = []
    for row in labels.shown_rows(balance.variables):
        variable = balance.variables[row]
        particulars = balance.particulars[row]
        if level is not None and bare_name(variable.term) == level.term:
            continue
        cells = [labels.of(variable)]
        for stage, arm_means in enumerate(means.iloc[row].to_numpy().reshape(2, 2)):
            for arm, mean in enumerate(arm_means):
                cells.append(_cell(mean, particulars, (stage, arm), detailed, is_fractional))
            std_diff = std_diffs[row, stage]
            cells.append("" if np.isnan(std_diff) else f"{std_diff:z.2f}")
        if variable.term in missing:
            # It is removed, so that a factor's share stands beside its first level only.
            cells.append(missing.pop(variable.term))
        body.append(cells)
        if detailed and not variable.is_score and particulars.skewness > _SKEWED:
            body += _quartile_rows(particulars)
    sizes = {"Units": balance.n_units, "Effective sample size": balance.effective_sizes}
    for name, (before, after) in sizes.items():
        body.append([name, *(f"{n:,.0f}" for n in before), "", *(f"{n:,.0f}" for n in after), ""])
    padded = [cells + [""] * (len(header) - len(cells)) for cells in body]
    return Grid(header, padded, "w".ljust(len(header), "r"), tuple(spanners))


def _grid_of_arms(
    balance: Balance, labels: Labels, detailed: bool, missing: Mapping[str, str] | None
) -> Grid:
    """The cells for several arms: at each stage, a column for each and their largest difference.

    An arm's column is that of the treated in its own grid.
    """
    assert balance.by_arm is not None
    largest = [(stage, "std_diff") for stage in STAGES]
    grids = []
    for own in balance.by_arm.values():
        frame = own.frame.copy()
        frame[largest] = balance.frame[largest]
        grid = balance_grid(own._replace(frame=frame), labels, detailed=detailed, missing=missing)
        grids.append(grid.body)
    body = [
        [
            rows[0][0],
            *(cells[1] for cells in rows),
            rows[0][3],
            *(cells[4] for cells in rows),
            *rows[0][6:],
        ]
        for rows in zip(*grids, strict=True)
    ]
    of_stage = [
        *(level_label(balance.treatment, arm, labels) for arm in balance.by_arm),
        "Max. diff.",
    ]
    header = ["", *of_stage * 2, *(["Missing"] if missing else [])]
    spanners = [("", 1), ("Before matching", len(of_stage)), ("After matching", len(of_stage))]
    spanners += [("", 1)] if missing else []
    return Grid(header, body, "w".ljust(len(header), "r"), tuple(spanners))


def _has_fractional_counts(balance: Balance) -> Bools:
    """By stage and arm, whether the weighted count of any 0/1 variable is not a whole number.

    Such a column needs a decimal, if its counts are to agree with the shares and add up.
    """
    counts = np.array([row.n_ones for row in balance.particulars if row.is_indicator])
    return np.asarray((np.abs(counts - counts.round()) > 1e-6).reshape(-1, 2, 2).any(axis=0))


def _quartile_rows(particulars: Particulars) -> list[list[str]]:
    """The two indented rows beneath a skewed variable: its medians, and its outer quartiles.

    Each row has its name and then, before matching and after it, a cell for the treated, a cell for
    the controls, and a blank under the standardised difference.
    """
    medians = [f"{INDENT}Median"]
    quartiles = [f"{INDENT}Quartiles"]
    for stage in range(len(STAGES)):
        for arm in range(2):
            lower, median, upper = _quartiles(particulars, (stage, arm))
            medians.append(median)
            quartiles.append(f"{lower} to {upper}" if median else "")
        # These rows have no standardised difference.
        medians.append("")
        quartiles.append("")
    return [medians, quartiles]


def _standardising_sd_in_words(spec: Specification) -> str:
    """The standard deviation that a standardised difference is divided by, in words."""
    if spec.estimand == "ATE":
        return "the root of the two arms' mean variance"
    return f"the {ARM_NOUNS[spec.focal_arms[0]]}s' standard deviation"


def balance_legend(design: MatchedDesign, detailed: bool = False) -> str:
    """The sentences beneath a balance table on its cells, their weights and their standardisation.

    A ``detailed`` table has "mean (SD)" or "n (%)" in its cells, and any other has means alone.
    """
    sd = _standardising_sd_in_words(design.spec)
    survey = design.sample.description.sampling_weights
    weighted = "weighted after matching"
    if design.sample.sampling_weights is not None:
        weighted = (
            f"weighted by the survey weights ({survey}) before matching, and by those and the "
            "matches after it"
        )
    if isinstance(design, ArmsDesign):
        sd = "the root of the arms' mean variance"
        if design.target is not None:
            sd = f"the standard deviation of the arm {design.arms.in_words(design.target)}"
        cells = f"Mean (SD) or n (%), {weighted}. Each column's weights sum to its number of units."
        return (
            f"{cells if detailed else f'Means, {weighted}.'} Max. diff. is the largest gap in "
            f"means between two arms, over {sd} before matching."
        )
    if not detailed:
        return f"Means, {weighted}. Std. diff. is their gap over {sd} before matching."
    return (
        f"Mean (SD) or n (%), {weighted}. Each column's weights sum to its number of units. "
        f"Std. diff. is the gap in means over {sd} before matching."
    )


def _units_of_time(balances: Iterable[Balance], detailed: bool) -> list[str]:
    """The legend's sentences on any figures that are in days. Only a ``detailed`` table has SDs."""
    in_days = [row for balance in balances for row in balance.variables if row.in_days]
    sentences = []
    if any(row.first_date is None for row in in_days):
        sentences.append("Durations are in days.")
    if detailed and any(row.first_date is not None for row in in_days):
        sentences.append("The SD of a date is in days.")
    return sentences


def _cell(
    mean: float,
    particulars: Particulars,
    place: tuple[int, int],
    detailed: bool,
    is_fractional: Bools,
) -> str:
    """A variable's entry for one arm at one stage: its mean, or a blank if that is NaN.

    With ``detailed`` it is "mean (SD)", or "n (%)" for a 0/1 variable. ``particulars`` holds the
    variable's standard deviations and weighted counts. ``place`` is (stage, arm), where stage 0 is
    before matching and arm 0 is the treated. It indexes those arrays and ``is_fractional``, which
    marks the columns whose weighted counts need a decimal.
    """
    if np.isnan(mean):
        return ""
    form = _number_format(particulars)
    if not detailed:
        return _value_text(mean, particulars, form)
    if particulars.is_indicator:
        decimals = 1 if is_fractional[place] else 0
        return f"{particulars.n_ones[place]:,.{decimals}f} ({100 * mean:z.1f}%)"
    return f"{_value_text(mean, particulars, form)} ({particulars.deviations[place]:{form}})"


def _value_text(value: float, particulars: Particulars, form: str) -> str:
    """A mean or quartile in the format ``form``, or as in "14 Mar 2012" if it is a date."""
    if np.isnan(value):
        return ""
    if np.isnan(particulars.date_offset):
        return format(value, form)
    return format_date(np.datetime64(math.floor(value + particulars.date_offset), "D").item())


def _quartiles(particulars: Particulars, place: tuple[int, int]) -> list[str]:
    """The lower quartile, median and upper quartile as text, at the ``place`` (stage, arm)."""
    # The quartiles of counts and ages are mostly whole.
    form = _number_format(particulars, is_whole=not np.any(particulars.quartiles % 1 > 0))
    return [_value_text(value, particulars, form) for value in particulars.quartiles[place]]


def _number_format(particulars: Particulars, is_whole: bool = False) -> str:
    """A format specification that shows differences of a tenth of a standard deviation, or less.

    Numbers that are known to be whole (``is_whole``) get no decimals, and years get no commas.
    """
    sd = particulars.sd if 0 < particulars.sd < np.inf else 1.0
    if sd >= 100 or is_whole:
        decimals = 0
    elif sd >= 0.1:
        decimals = 2
    else:
        decimals = 1 - math.floor(math.log10(sd))
    separator = "" if particulars.is_year else ","
    return f"z{separator}.{decimals}f" if decimals <= 8 and sd < 1e12 else ".3e"

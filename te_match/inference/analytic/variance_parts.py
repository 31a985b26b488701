"""The parts of Abadie and Imbens's variance: the effects' spread, and the outcomes' own noise."""

from dataclasses import dataclass

import numpy as np

from te_match.common.arrays import Floats, Ints, dot
from te_match.common.cache import fingerprint
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import SmallSampleWarning
from te_match.inference.cautions import NoStandardError
from te_match.matching.design import MatchedDesign
from te_match.matching.graph import GroupMoments
from te_match.matching.specification import ARM_NOUNS


@dataclass(frozen=True)
class BorrowedVariances(Note):
    """Some units have no neighbour of their own arm in their stratum, but others do."""

    arm: bool
    n_units: int

    short_label = "borrowed variances"

    @property
    def finding(self) -> str:
        return (
            "The arm's mean outcome variance stands in for "
            f"{counted(self.n_units, ARM_NOUNS[self.arm])} with no same-arm neighbour in the "
            "stratum."
        )


@dataclass(frozen=True)
class NoSameArmNeighbors(NoStandardError):
    """No unit of an arm has a neighbour of that arm in its stratum."""

    arm: bool

    warning = SmallSampleWarning
    advice = "Use homoskedastic=True, or 'sandwich'."

    @property
    def finding(self) -> str:
        return (
            f"No standard error: no stratum has two {ARM_NOUNS[self.arm]}s to estimate the "
            "outcome's variance from."
        )


def effects_sum_of_squares(estimate: Estimate, power: int = 2) -> float:
    """The sum of the unit-level effects' squared deviations from the estimate.

    Each is weighted by its unit's sampling weight, raised to ``power``.
    """
    design = estimate.design
    rows = estimate.design.focal_rows
    weights = estimate.sample.counts[rows] * design.w[rows] ** power
    return dot(weights, (estimate.effects - estimate.value) ** 2)


def noise_coefficients(design: MatchedDesign, conditional: bool) -> Floats:
    """What multiplies each cell's outcome variance in Abadie and Imbens's variance.

    A cell is a set of identical rows. Let f be 1 for a unit that looks for matches and else 0, K
    the sum of the shares in which the unit serves as a match, and K' the sum of their squares.
    Given the covariates (``conditional``), the unit's coefficient is (f + K)², its squared weight.
    For the population's effect it is K² + 2fK - K', since the spread of the unit-level effects
    already holds f + K' of its noise. Each unit's coefficient is multiplied by its squared sampling
    weight, and the products are summed within each cell.
    """
    matches = design.matches
    usage = matches.usage
    if conditional:
        per_unit = (matches.focal + usage) ** 2
    else:
        per_unit = usage * (usage + 2 * matches.focal) - matches.squared_usage
        # A unit used once has K squared equal to K', but for rounding.
        per_unit[per_unit < 1e-12 * matches.squared_usage] = 0
    return design.sum_by_cell(matches.squared_mass * per_unit)


def pooled_variance(estimate: Estimate) -> float:
    """One outcome variance for all units, from the differences within matched pairs.

    If the effect is constant, a pair's difference less the estimate has twice that variance, so the
    result is half the mean square of those values. A pair has the weight 1 / M if the match is one
    of M equal matches. The sum over pairs is found without forming them: it is the spread of the
    unit-level effects plus, for each unit that looks for matches, the variance of its matches'
    residuals around their own mean.
    """
    design = estimate.design
    matches = design.matches
    rows = design.focal_rows
    mass = design.mass
    total = effects_sum_of_squares(estimate, power=1)
    for arm, residuals in estimate.residuals.items():
        # A node is a set of interchangeable units in the graph of matches.
        moments = GroupMoments.of_rows(matches.node, residuals, mass, len(matches.count))
        matched_sets = moments.combined(matches.pairs, len(matches.count), matches.weight)
        served = rows[estimate.sample.treated[rows] != arm]
        nodes = matches.node[served]
        total += dot(mass[served], matched_sets.squares[nodes] / matched_sets.count[nodes])
    return total / (2 * design.n_focal)


def local_variances(
    design: MatchedDesign, values: Floats, needed_cells: Ints, group_size: int, notes: list[Note]
) -> Floats:
    """For each of ``needed_cells``, the variance of the rows' ``values`` among its neighbours.

    This is Abadie and Imbens's nearest-neighbour estimate of a conditional variance. A cell is a
    set of identical rows, and its neighbours are the ``group_size`` nearest units of its arm and
    stratum, its own included. A unit without a neighbour borrows its arm's mean variance, or gets
    NaN if there is none, and a note of either is appended to ``notes``.
    """
    cells = design.cells
    variances = np.zeros(len(needed_cells))
    if not len(needed_cells):
        return variances
    moments = GroupMoments.of_rows(cells.of_row, values, design.sample.counts, len(cells))

    def variances_around(sources: Ints, arm: bool) -> Floats:
        key = ("variance", arm, group_size, fingerprint(sources))
        pairs = design.cache.get_or_compute(key, lambda: cells.neighbors(sources, arm, group_size))
        groups = moments.combined(pairs, len(sources))
        undefined = np.full(len(sources), np.nan)
        return np.divide(groups.squares, groups.count - 1, out=undefined, where=groups.count > 1)

    for arm in (False, True):
        # The controls' cells are numbered first.
        in_arm = (needed_cells >= cells.n_control_cells) == arm
        if not in_arm.any():
            continue
        arm_variances = variances_around(needed_cells[in_arm], arm)
        if (is_alone := np.isnan(arm_variances)).any():
            mean = _mean_variance(design, arm, variances_around(cells.of_arm(arm), arm))
            if mean is None:
                notes.append(NoSameArmNeighbors(arm))
            else:
                arm_variances[is_alone] = mean
                notes.append(BorrowedVariances(arm, int(is_alone.sum())))
        variances[in_arm] = arm_variances
    return variances


def _mean_variance(design: MatchedDesign, arm: bool, variances: Floats) -> float | None:
    """The mean variance of an arm's untrimmed units; None if none of them has one.

    This mean stands in for the outcome variance of a unit that has no neighbour in its own arm.
    ``variances`` has a value or NaN for each of the arm's cells, which are sets of identical rows.
    """
    cells = design.cells
    is_trimmed = np.bincount(cells.of_row[design.geometry.trimmed], minlength=len(cells)) > 0
    is_known = ~np.isnan(variances) & ~is_trimmed[cells.span(arm)]
    if not is_known.any():
        return None
    counts = cells.points.count[cells.span(arm)][is_known]
    return dot(counts, variances[is_known]) / counts.sum()

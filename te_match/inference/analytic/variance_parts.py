"""The parts of Abadie and Imbens's variance: the effects' spread, and the outcomes' own noise."""

from dataclasses import dataclass

import numpy as np

from te_match.common.arrays import Floats, Ints, dot
from te_match.common.memory import fingerprint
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

    brief = "borrowed variances"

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
    """The squared deviations of the unit-level effects, weighted by this power of w."""
    design, rows = estimate.design, estimate.design.focal_rows
    weights = estimate.sample.counts[rows] * design.w[rows] ** power
    return dot(weights, (estimate.effects - estimate.value) ** 2)


def noise_coefficients(design: MatchedDesign, conditional: bool) -> Floats:
    """What multiplies each cell's outcome variance in the estimator's variance."""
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
    """Half the share-weighted mean of the pairs' squared deviations from the estimate."""
    design = estimate.design
    matches, rows, mass = design.matches, design.focal_rows, design.mass
    total = effects_sum_of_squares(estimate, power=1)
    for arm, residuals in estimate.residuals.items():
        moments = GroupMoments.of_rows(matches.node, residuals, mass, len(matches.count))
        sets = moments.pooled(matches.pairs, len(matches.count), matches.weight)
        served = rows[estimate.sample.treated[rows] != arm]
        nodes = matches.node[served]
        total += dot(mass[served], sets.squares[nodes] / sets.count[nodes])
    return total / (2 * design.n_focal)


def local_variances(
    design: MatchedDesign, values: Floats, needed: Ints, group_size: int, notes: list[Note]
) -> Floats:
    """The values' variance among the ``group_size`` same-arm units nearest to each cell."""
    cells = design.cells
    variances = np.zeros(len(needed))
    if not len(needed):
        return variances
    moments = GroupMoments.of_rows(cells.of_row, values, design.sample.counts, len(cells))

    def around(sources: Ints, arm: bool) -> Floats:
        key = ("variance", arm, group_size, fingerprint(sources))
        pairs = design.memory.recall(key, lambda: cells.neighbors(sources, arm, group_size))
        near = moments.pooled(pairs, len(sources))
        undefined = np.full(len(sources), np.nan)
        return np.divide(near.squares, near.count - 1, out=undefined, where=near.count > 1)

    for arm in (False, True):
        chosen = (needed >= cells.n_control_cells) == arm
        if not chosen.any():
            continue
        local = around(needed[chosen], arm)
        if (alone := np.isnan(local)).any():
            whole_arm = around(cells.of_arm(arm), arm)
            is_trimmed = (
                np.bincount(cells.of_row[design.geometry.trimmed], minlength=len(cells)) > 0
            )
            known = ~np.isnan(whole_arm) & ~is_trimmed[cells.span(arm)]
            counts = cells.points.count[cells.span(arm)][known]
            local[alone] = dot(counts, whole_arm[known]) / counts.sum() if known.any() else np.nan
            n_alone = int(alone.sum())
            notes.append(
                BorrowedVariances(arm, n_alone) if known.any() else NoSameArmNeighbors(arm)
            )
        variances[chosen] = local
    return variances

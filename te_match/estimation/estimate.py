"""The matching estimate for one outcome on a matched design.

A focal unit's effect e_i is its own residual less the weighted mean residual of its matches, with
the sign reversed for a control. Residuals are outcomes less any bias regression. The estimate is
the mean of e_i, weighted by any sampling weights.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, nonzero_rows, typical
from te_match.common.cache import Cache, fingerprint
from te_match.common.notes import Note
from te_match.data.outcome import Outcome
from te_match.data.sample import Sample
from te_match.estimation.adjustment import Adjustment, problem_in
from te_match.estimation.copies import (
    FitWithCopies,
    copies_in_clusters,
    relative_weights,
    without_copies,
)
from te_match.estimation.handovers import FitWithHandovers, carried_on
from te_match.estimation.regression import Problem, RegressionFit
from te_match.matching.balance import balance_notes
from te_match.matching.design import MatchedDesign
from te_match.matching.geometry import Scales
from te_match.matching.match import match
from te_match.matching.specification import Specification

# The estimate, as multiples of the treated and the untreated mean.
DIFFERENCE = {True: 1.0, False: -1.0}


@dataclass(frozen=True, eq=False)
class Estimate:
    """A matching estimate with its design, outcome and bias regressions: what inference uses."""

    design: MatchedDesign
    outcome: Outcome
    adjustment: Adjustment | None
    # A typical outcome. It is subtracted first, so that a large offset costs no precision.
    level: float
    # For each arm that supplies matches: its bias regression, and every row's outcome less that.
    fits: dict[bool, RegressionFit]
    residuals: dict[bool, Floats]
    # The unit-level effects of the design's focal rows.
    effects: Floats
    value: float
    cache: Cache = field(default_factory=Cache)
    # The estimates that this one is the plain mean of, if it is, such as a panel's leads.
    averaged: tuple["AveragedEstimate", ...] = ()
    # In a cohort, what the later replacements of each match add to its outcome.
    carried_on: Floats | None = None

    @property
    def sample(self) -> Sample:
        return self.design.sample

    @property
    def spec(self) -> Specification:
        return self.design.spec

    def residuals_to_regress(self, arm: bool) -> Floats:
        """An arm's residuals as any regression should see them: in a cohort, with replacements."""
        residuals = self.residuals[arm]
        return residuals if self.carried_on is None else residuals + self.carried_on

    @cached_property
    def regression_notes(self) -> tuple[Note, ...]:
        """The notes on both arms' bias regressions, each said once."""
        adjustment = self.adjustment
        if adjustment is None:
            return ()
        notes = (adjustment.notes(self.design, arm, fit) for arm, fit in self.fits.items())
        return tuple(dict.fromkeys(note for of_arm in notes for note in of_arm))

    @cached_property
    def arm_means(self) -> dict[bool, float]:
        """The focal units' mean outcome with and without treatment, seen or imputed."""
        return {arm: self.sum_of_means({arm: 1.0, not arm: 0.0}) for arm in (True, False)}

    def sum_of_means(self, slopes: dict[bool, float], members: Bools | None = None) -> float:
        """A linear combination of the focal units' mean outcomes with and without treatment.

        Focal units are those that looked for matches. ``slopes[True]`` multiplies the mean with
        treatment, and ``slopes[False]`` the mean without. ``members`` marks the rows to average
        over; by default all focal rows. A unit's outcome in the other arm is imputed from its
        matches. If this estimate is a mean of others, such as a panel's leads, the result is the
        mean of their results.
        """
        if self.averaged:
            with_members = (each for each in self.averaged if each.has_any(members))
            return fmean(
                each.estimate.sum_of_means(slopes, each.focal_among(members))
                for each in with_members
            )
        rows = self.design.focal_rows
        mass = self.design.mass[rows] * (1 if members is None else members[rows])
        total = self.design.n_focal if members is None else mass.sum()
        untreated = self.outcome.values[rows] - self.sample.treated[rows] * self.effects
        effect = dot(mass, self.effects) / total
        untreated_mean = dot(mass, untreated) / total
        # The mean with treatment is the mean without it plus the effect.
        return float(slopes[True] * effect + (slopes[True] + slopes[False]) * untreated_mean)

    def imputed_parts(
        self, slopes: dict[bool, float]
    ) -> list[tuple["Estimate", dict[bool, float]]] | None:
        """The estimates, with their slopes, whose matches impute this sum of the arms' means.

        It is None unless each arm has a design of its own, as when there are several.
        """
        return None

    @cached_property
    def rounding(self) -> float:
        """A difference in means that is smaller than this is only rounding error."""
        used = self.outcome.values[nonzero_rows(self.design.unit_weights)]
        return 1e-9 * float(np.abs(used - self.level).mean())

    def copies(self, clusters: Ints | None) -> Floats | None:
        """For each row, how many of its units make one observation; None if each unit is one."""
        if clusters is None:
            return None
        return self.cache.get_or_compute(
            ("copies", fingerprint(clusters)),
            lambda: copies_in_clusters(self.sample, self.outcome.values, clusters),
        )

    def among(self, members: Bools) -> "Estimate":
        """The estimate for a subgroup of the focal units, with the same matches and regressions.

        Focal units are those that looked for matches, and ``members`` marks the subgroup's rows.
        The new estimate is the weighted mean of the members' unit-level effects. If this estimate
        is a mean of others, such as a panel's leads, each of those that has any members is
        restricted likewise, and the new estimate is their plain mean.
        """
        design = self.design.among(members)
        effects = self.effects[members[self.design.focal_rows]]
        value = dot(design.mass[design.focal_rows], effects) / design.n_focal
        averaged = tuple(
            each._replace(estimate=each.estimate.among(members[each.rows]))
            for each in self.averaged
            if each.has_any(members)
        )
        if averaged:
            value = fmean(each.estimate.value for each in averaged)
        return replace(
            self, design=design, effects=effects, value=value, cache=Cache(), averaged=averaged
        )

    def rescaled(self, factors: dict[bool, float]) -> "Estimate":
        """The estimate for the centred outcome multiplied by a factor in each arm.

        This lets the variance formulas for a difference serve for any linear combination of the
        arms' means. ``factors[True]`` is for the treated and ``factors[False]`` for the controls.
        Nothing is refitted: each arm's bias regression has its predictions scaled by that arm's
        factor. The result keeps the residuals, but not the regressions.
        """
        design = self.design
        centred = self.outcome.values - self.level
        scaled = centred * np.where(self.sample.treated, factors[True], factors[False])
        # The outcome less a regression's residuals is its predictions.
        residuals = {
            arm: scaled - factors[arm] * (centred - unscaled)
            for arm, unscaled in self.residuals.items()
        }
        effects = _unit_effects(design, residuals)
        return Estimate(
            design,
            Outcome(self.outcome.name, scaled),
            self.adjustment,
            level=0.0,
            fits={},
            residuals=residuals,
            effects=effects,
            value=dot(design.mass[design.focal_rows], effects) / design.n_focal,
        )

    def by_unit(self) -> "Estimate":
        """The same estimate with each row repeated by its count. It keeps only the residuals."""
        return (
            self.cache.get_or_compute("by unit", self._repeated) if self.sample.has_counts else self
        )

    def _repeated(self) -> "Estimate":
        """The same estimate with a row for each unit, where frequency weights gave a row several.

        The bias regressions' residuals are repeated too, but the fitted regressions are not kept.
        """
        rows = self.sample.unit_rows()
        design = self.design.by_unit()
        effect_of_row = np.zeros(len(self.sample))
        effect_of_row[self.design.focal_rows] = self.effects
        return Estimate(
            design,
            self.outcome.take(rows),
            self.adjustment and self.adjustment.take(rows),
            self.level,
            fits={},
            residuals={arm: values[rows] for arm, values in self.residuals.items()},
            effects=effect_of_row[rows[design.focal_rows]],
            value=self.value,
        )


class AveragedEstimate(NamedTuple):
    """One of the estimates in a mean, such as a panel's lead, and its rows among the mean's."""

    estimate: Estimate
    rows: Ints

    def focal_among(self, members: Bools | None) -> Bools | None:
        """A mask of its own focal rows that are among the mean's ``members``; None for all."""
        return None if members is None else members[self.rows] & self.estimate.design.is_focal

    def has_any(self, members: Bools | None) -> bool:
        """Whether any of its focal rows is among the mean's ``members``."""
        focal_members = self.focal_among(members)
        return focal_members is None or bool(focal_members.any())


def estimate_effect(
    design: MatchedDesign,
    outcome: Outcome,
    adjustment: Adjustment | None,
    members: Bools | None = None,
) -> Estimate:
    """The matching estimate for this outcome, after any bias regression.

    Each arm that supplies matches gets its own regression, as in Abadie and Imbens (2011). The
    effect for a focal unit (one that looked for matches) is the gap between its residual and its
    matches' mean residual, and the estimate is the weighted mean of those effects. The outcome is
    centred first, so that a large offset costs no precision. ``members`` marks the subgroup that a
    pseudo-outcome was made for, if any. The estimate is still that of the whole design.
    """
    sample = design.sample
    rows = design.focal_rows
    level = float(typical(outcome.values))
    centred = outcome.values - level
    later = None if design.handovers is None else carried_on(design, centred, members)
    regressed = (centred, outcome.values)
    if later is not None:
        regressed = (centred + later, outcome.values + later)
    fits = {}
    residuals = {}
    for arm in design.spec.reservoir_arms:
        residuals[arm] = centred
        if adjustment is not None and design.usage[sample.treated == arm].any():
            problem = problem_in(design, arm, adjustment.terms.values, *regressed)
            fits[arm] = _bias_regression(design, adjustment, problem)
            if later is not None:
                fits[arm] = FitWithHandovers.of(fits[arm], design, members)
            residuals[arm] = centred - fits[arm].predictions
    effects = _unit_effects(design, residuals)
    value = dot(design.mass[rows], effects) / design.n_focal
    return Estimate(
        design, outcome, adjustment, level, fits, residuals, effects, value, carried_on=later
    )


def _bias_regression(
    design: MatchedDesign, adjustment: Adjustment, problem: Problem
) -> RegressionFit:
    """The fitted bias regression for one arm's ``problem``.

    Duplicates of one observation within a cluster would make a flexible regression, which chooses
    its own smoothness, fit their noise. So for a flexible regression (one that
    ``judges_own_bias``), each set of duplicates becomes one observation with a larger weight.
    """
    clusters = design.sample.clusters
    copies = None
    # Copies cannot sway least squares, and the user's own regressor gets the rows as they are.
    if clusters is not None and adjustment.regression.judges_own_bias:
        copies = copies_in_clusters(design.sample, problem.original, clusters.codes)
    if copies is None:
        return adjustment.fit(problem, design.w)
    sampling_weights = design.w * relative_weights(problem, copies)
    return FitWithCopies.of(
        adjustment.fit(without_copies(problem, copies), sampling_weights), copies
    )


def _unit_effects(design: MatchedDesign, residuals: dict[bool, Floats]) -> Floats:
    """Each focal row's treatment effect: the gap between its residual and its matches' mean.

    A focal row is one that looked for matches. ``residuals`` has, for each arm that supplies
    matches (True for the treated), every row's outcome less that arm's regression. The sign is
    always treated minus control.
    """
    rows = design.focal_rows
    effects = np.zeros(len(rows))  # it stays 0 for a unit that stands for itself
    for arm, values in residuals.items():
        served = design.sample.treated[rows] != arm
        gaps = design.gaps_to_matches(values)[served]
        effects[served] = -gaps if arm else gaps
    return effects


def model_notes(
    design: MatchedDesign, adjustment: Adjustment | None, estimate: Estimate | None
) -> list[Note]:
    """All the doubts about a model that come before inference."""
    adjusted_for = () if adjustment is None else adjustment.terms.terms
    regression = () if estimate is None else estimate.regression_notes
    clusters = None if design.sample.clusters is None else design.sample.clusters.codes
    return [*design.notes, *balance_notes(design, adjusted_for, clusters), *regression]


@dataclass(frozen=True, eq=False)
class Recipe:
    """What it takes to repeat an analysis on other units, light enough to send to workers."""

    sample: Sample
    spec: Specification
    outcome: Outcome
    adjustment: Adjustment | None

    def take(self, rows: Ints) -> "Recipe":
        adjustment = self.adjustment and self.adjustment.take(rows)
        return Recipe(self.sample.take(rows), self.spec, self.outcome.take(rows), adjustment)

    def run(self, scales: Scales | None = None) -> Estimate:
        """The estimate from matching this sample afresh, with any ``scales`` held fixed."""
        return estimate_effect(match(self.sample, self.spec, scales), self.outcome, self.adjustment)

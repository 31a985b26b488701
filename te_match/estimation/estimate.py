"""One outcome's analysis on a matched design."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from te_match.arrays import Floats, Ints, dot, typical
from te_match.data.outcome import Outcome
from te_match.data.sample import Sample
from te_match.estimation.adjustment import Adjustment
from te_match.estimation.regression import Fit, Problem
from te_match.matching.balance import balance_notes
from te_match.matching.design import MatchedDesign, match
from te_match.matching.geometry import Scales
from te_match.matching.specification import Specification
from te_match.memory import Memory
from te_match.notes import Note


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that inference and reports work from."""

    design: MatchedDesign
    outcome: Outcome
    adjustment: Adjustment | None
    # Taken from the outcome before any arithmetic, to keep its digits.
    level: float
    # For each arm that supplies matches: its bias regression, and every row's outcome less that.
    fits: dict[bool, Fit]
    residuals: dict[bool, Floats]
    # The unit-level effects of the design's focal rows.
    effects: Floats
    value: float
    memory: Memory = field(default_factory=Memory)

    @property
    def sample(self) -> Sample:
        return self.design.sample

    @property
    def spec(self) -> Specification:
        return self.design.spec

    @cached_property
    def regression_notes(self) -> tuple[Note, ...]:
        adjustment = self.adjustment
        if adjustment is None:
            return ()
        notes = (adjustment.notes(self.design, arm, fit) for arm, fit in self.fits.items())
        return tuple(dict.fromkeys(note for some in notes for note in some))

    def by_unit(self) -> "Estimate":
        """The same estimate with each row repeated by its count; its fits only predict."""
        return self.memory.recall("by unit", self._repeated) if self.sample.has_counts else self

    def _repeated(self) -> "Estimate":
        rows, design = self.sample.unit_rows(), self.design.by_unit()
        effects = np.zeros(len(self.sample))
        effects[self.design.focal_rows] = self.effects
        return Estimate(
            design,
            self.outcome.take(rows),
            self.adjustment and self.adjustment.take(rows),
            self.level,
            {},
            {arm: values[rows] for arm, values in self.residuals.items()},
            effects[rows[design.focal_rows]],
            self.value,
        )


def estimate_effect(
    design: MatchedDesign, outcome: Outcome, adjustment: Adjustment | None
) -> Estimate:
    sample, rows = design.sample, design.focal_rows
    level = float(typical(outcome.values))
    centred = outcome.values - level
    fits, residuals, effects = {}, {}, np.empty(len(rows))
    for arm in design.spec.pool_arms:
        residuals[arm] = centred
        if adjustment is not None and design.usage[sample.treated == arm].any():
            problem = problem_in(design, arm, adjustment.terms.values, centred, outcome.values)
            fits[arm] = adjustment.fit(problem, design.w)
            residuals[arm] = centred - fits[arm].predictions
        served = sample.treated[rows] != arm
        gaps = (residuals[arm] - design.imputed(residuals[arm]))[rows[served]]
        effects[served] = -gaps if arm else gaps
    value = dot(design.mass[rows], effects) / design.n_focal
    return Estimate(design, outcome, adjustment, level, fits, residuals, effects, value)


def problem_in(
    design: MatchedDesign, arm: bool, terms: Floats, outcome: Floats, original: Floats
) -> Problem:
    """A regression among one arm's matches, weighted by K, for the units that they serve."""
    sample = design.sample
    in_arm = sample.treated == arm
    return Problem(
        terms,
        outcome,
        original,
        weights=in_arm * design.usage,
        targets=(design.is_focal & ~in_arm) * design.w,
        counts=sample.counts,
        pool=in_arm & ~design.geometry.trimmed,
        strata=sample.strata,
        labels=sample.labels,
        seed=design.spec.seed,
    )


def model_notes(
    design: MatchedDesign, adjustment: Adjustment | None, estimate: Estimate | None
) -> list[Note]:
    """All the doubts about a model that come before inference."""
    adjusted_for = () if adjustment is None else adjustment.terms.terms
    regression = () if estimate is None else estimate.regression_notes
    return [*design.notes, *balance_notes(design, adjusted_for), *regression]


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
        return estimate_effect(match(self.sample, self.spec, scales), self.outcome, self.adjustment)

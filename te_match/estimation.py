"""From matches to the estimate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from te_match.arrays import Bools, Floats, Ints, dot, sum_by, thinned, typical
from te_match.data.sample import Sample
from te_match.exceptions import AssumptionWarning, UnmatchedWarning
from te_match.matching.cells import Cells, collapse
from te_match.matching.graph import Matches
from te_match.matching.metrics import Geometry, Scales, place
from te_match.matching.moments import linear_fit, standardise
from te_match.matching.pairing import check_pool_sizes, match
from te_match.matching.specification import ARM_NOUNS, Specification
from te_match.notes import Note, counted

# A covariate with more distinct values than this is treated as continuous.
_DISCRETE_VALUES = 12


@dataclass(frozen=True, eq=False)
class Estimate:
    """A matched sample and its estimate: all that inference and reports work from."""

    sample: Sample
    spec: Specification
    geometry: Geometry
    cells: Cells
    matches: Matches
    # For each arm that supplies matches, every row's outcome less that arm's bias regression.
    residuals: dict[bool, Floats]
    # The matched focal rows, and their unit-level effects.
    focal_rows: Ints
    effects: Floats
    n_focal: int
    value: float
    notes: tuple[Note, ...]

    @cached_property
    def is_focal(self) -> Bools:
        return self.matches.focal[self.matches.node]

    @cached_property
    def usage(self) -> Floats:
        """K for each row."""
        return self.matches.usage[self.matches.node]

    @property
    def unit_weights(self) -> Floats:
        """The weight of each of a row's units; each arm's sum to ``n_focal``."""
        return self.is_focal + self.usage

    @property
    def n_unmatched(self) -> int:
        return sum(map(self.sample.arm_size, self.spec.focal_arms)) - self.n_focal

    @cached_property
    def component(self) -> Ints:
        """Each row's component: the units linked by shared matches. -1 outside any."""
        return self.matches.components()[self.matches.node]

    @cached_property
    def component_sizes(self) -> Floats:
        """The number of focal units in each component."""
        return sum_by(self.component[self.focal_rows], self.sample.counts[self.focal_rows])

    @cached_property
    def n_continuous(self) -> int:
        """How many of the variables matched on are continuous."""
        if self.spec.uses_score:
            return 1
        ordered = np.sort(thinned(self.sample.covariates, 300), axis=0)
        n_values = 1 + np.count_nonzero(np.diff(ordered, axis=0), axis=0)
        n_dimensions = self.cells.points.coordinates.shape[1]
        return min(int(np.sum(n_values > _DISCRETE_VALUES)), n_dimensions)

    def by_unit(self) -> "Estimate":
        """The same estimate with each row repeated by its count."""
        if not self.sample.weighted:
            return self
        rows = self.sample.unit_rows()
        effects = np.zeros(len(self.sample))
        effects[self.focal_rows] = self.effects
        focal_rows = np.flatnonzero(self.is_focal[rows])
        score = self.geometry.score
        return replace(
            self,
            sample=self.sample.units(rows),
            geometry=replace(self.geometry, score=score and score.take(rows)),
            cells=replace(self.cells, of_row=self.cells.of_row[rows]),
            matches=replace(self.matches, node=self.matches.node[rows]),
            residuals={arm: values[rows] for arm, values in self.residuals.items()},
            focal_rows=focal_rows,
            effects=effects[rows[focal_rows]],
        )


def estimate_effect(sample: Sample, spec: Specification, scales: Scales | None = None) -> Estimate:
    check_pool_sizes(sample, spec)
    if sample.weighted and not spec.replace:
        sample = sample.units(sample.unit_rows())
    cells, geometry = _locate(sample, spec, scales)
    matches = match(sample, spec, cells)
    focal_rows = np.flatnonzero(matches.focal[matches.node])
    residuals, notes = _residuals(sample, spec, matches, focal_rows)

    source, target, _ = matches.pairs
    effects = np.empty(len(focal_rows))
    for arm, values in residuals.items():
        totals = sum_by(matches.node, sample.counts * values)
        matched_totals = sum_by(source, totals[target], len(totals))
        served = sample.treated[focal_rows] != arm
        rows = focal_rows[served]
        nodes = matches.node[rows]
        gaps = values[rows] - matched_totals[nodes] / matches.set_size[nodes]
        effects[served] = -gaps if arm else gaps
    counts = sample.counts[focal_rows]
    n_focal = round(counts.sum())
    estimate = Estimate(
        sample,
        spec,
        geometry,
        cells,
        matches,
        residuals,
        focal_rows,
        effects,
        n_focal,
        dot(counts, effects) / n_focal,
        notes,
    )
    return replace(estimate, notes=(*_unmatched_notes(estimate), *_lottery_notes(estimate), *notes))


def bias_weights(spec: Specification, in_arm: Bools, usage: Floats) -> Floats:
    """Each unit's weight in one arm's bias regression."""
    return in_arm * usage if spec.bias_sample == "matched" else in_arm.astype(float)


def _locate(sample: Sample, spec: Specification, scales: Scales | None) -> tuple[Cells, Geometry]:
    rows, geometry = place(sample, spec, scales)
    return collapse(rows, sample.treated, spec.tie_tolerance, geometry.reach), geometry


def _residuals(
    sample: Sample, spec: Specification, matches: Matches, focal_rows: Ints
) -> tuple[dict[bool, Floats], tuple[Note, ...]]:
    outcome = sample.outcome - typical(sample.outcome)
    if sample.bias_terms is None:
        return dict.fromkeys(spec.pool_arms, outcome), ()
    terms = standardise(sample.bias_terms, sample.counts if sample.weighted else None).values
    usage = matches.usage[matches.node]
    residuals, notes = {}, []
    for arm in spec.pool_arms:
        in_arm = sample.treated == arm
        weights = bias_weights(spec, in_arm, usage) * sample.counts
        intercept, slopes, span = linear_fit(terms, outcome, weights)
        residuals[arm] = outcome - intercept - np.einsum("ij,j->i", terms, slopes)
        n_used = sample.counts[weights > 0].sum()
        identified = len(span) == terms.shape[1]
        if not identified:
            # Collinear terms do no harm unless the focal units lie outside the fitted span.
            gaps = terms[focal_rows[~in_arm[focal_rows]]] - terms[weights.argmax()]
            identified = np.abs(gaps - gaps @ span.T @ span).max(initial=0) < 1e-4
        if not identified or n_used <= len(span) + 1:
            notes.append(_weak_regression_note(counted(n_used, ARM_NOUNS[arm]), identified))
    return residuals, tuple(notes)


def _weak_regression_note(units: str, identified: bool) -> Note:
    problem = (
        f"fits its {units} exactly, so it only extrapolates noise"
        if identified
        else f"cannot estimate every slope from its {units}, so part of the imbalance stays"
    )
    return Note(
        "weak bias regression",
        f"The bias regression {problem}. Use fewer terms, more neighbours or bias_sample='all'.",
        AssumptionWarning,
    )


def _unmatched_notes(estimate: Estimate) -> list[Note]:
    if not estimate.n_unmatched:
        return []
    total = counted(estimate.n_unmatched + estimate.n_focal, estimate.spec.focal_noun)
    text = (
        f"{estimate.n_unmatched:,} of {total} had too few admissible matches and are left out "
        f"(see .unmatched). The estimand has changed: it is the effect for the other "
        f"{estimate.n_focal:,}."
    )
    return [Note("unmatched units", text, UnmatchedWarning)]


def _lottery_notes(estimate: Estimate) -> list[Note]:
    """Without replacement, ties cannot all be kept, and the estimate depends on which are."""
    if estimate.spec.replace:
        return []
    cells = estimate.cells
    used = np.bincount(cells.of_row[estimate.matches.pairs.target], minlength=len(cells))
    n_by_lot = used[used < cells.points.count].sum()
    text = (
        f"In {counted(n_by_lot, 'pair')} the match was chosen by lot among identical units. "
        "Another choice would be as close, and would give another estimate."
    )
    return [Note("ties broken by lot", text)] if n_by_lot else []

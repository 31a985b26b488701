"""Fit the scores, trim, and place each row by the metric and the calipers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from te_match.common.arrays import EPSILON, Bools, Floats, Ints
from te_match.common.notes import Note
from te_match.common.span import Standardised, standardise
from te_match.data.sample import Sample
from te_match.exceptions import DataError
from te_match.matching import scores as fitted
from te_match.matching.coarsening import coarsened
from te_match.matching.hazard_score import hazard_score
from te_match.matching.metrics import Variables
from te_match.matching.scores import PROGNOSTIC, PROPENSITY, Score
from te_match.matching.search.points import Points
from te_match.matching.search.reservoir import CALIPER_EDGE
from te_match.matching.specification import Specification

# However far off one value lies, a caliper grows by no more than this share.
_MOST_WIDENING = 1e-5


@dataclass(frozen=True, eq=False)
class Scales:
    """The standard deviations behind distances and calipers, which resamples keep."""

    covariates: Floats
    scores: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Geometry:
    """The scales, scores and calipers by which the rows were placed in the metric's space."""

    scales: Scales
    # By name; the metric's own comes first.
    scores: Mapping[str, Score]
    # In standard deviations: for each covariate, infinite for none, and for the scores with one.
    calipers: Floats
    score_calipers: Mapping[str, float]
    trimmed: Bools
    # No admissible pair is further apart than this.
    radius: float
    # A kernel's bandwidth, in the units of the first column of the calipers' box; 1 without one.
    bandwidth: float
    notes: tuple[Note, ...]

    @property
    def score(self) -> Score | None:
        """The metric's score, or else the one behind a caliper, trimming or the order."""
        return next(iter(self.scores.values()), None)

    def take(self, rows: Ints) -> "Geometry":
        scores = {name: score.take(rows) for name, score in self.scores.items()}
        return replace(self, scores=scores, trimmed=self.trimmed[rows])


def place(
    sample: Sample,
    spec: Specification,
    scales: Scales | None = None,
    scores: Mapping[str, Score] | None = None,
) -> tuple[Sample, Specification, Points, Geometry]:
    """Prepare a sample for the search for matches: fit scores, cut bins, trim and place each row.

    ``scales`` are the standard deviations for calipers and scores; by default this sample's own.
    A resample passes the original sample's, so that its calipers keep their widths. ``scores`` are
    this sample's, if they have been fitted already.

    Returns the sample with any bins added to its strata; the specification with a record of how
    those bins were filled; the rows as points, whose Euclidean distance is the metric; and a record
    of the scales, scores, calipers and trimming that were used.
    """
    covariates = _standardised(sample, sample.covariates.values)
    if scores is None:
        scores = _scores(sample, spec, covariates)
    if spec.coarsening is not None:
        sample, cut = coarsened(sample, spec.coarsening, scores.get(PROPENSITY), spec.focal_arms)
        spec = replace(spec, coarsening=cut)
    if scales is None:
        deviations = {name: _score_deviation(sample, score) for name, score in scores.items()}
        scales = Scales(covariates.scale, deviations)
    calipers = _covariate_calipers(sample, spec, scales)
    score_calipers = _score_calipers(spec, scores, scales)
    variables = Variables(sample, covariates, calipers, scores, scales.scores, score_calipers)
    # No pair within the calipers is further apart than the radius, so a search can stop there. An
    # infinite radius is always safe.
    coordinates, rounding_error, radius, notes = spec.metric.place(variables)
    if not spec.metric.score and (covariates.scale != scales.covariates).any():
        radius = np.inf  # the calipers are not in this sample's own deviations

    # The box has a column for each variable with a caliper, in units of that caliper's width.
    box, box_variables = _caliper_box(variables, scales)
    bandwidth = 1.0
    if spec.kernel is not None:
        box, bandwidth = _kernel_box(spec, box, box_variables)
        radius = np.inf
    trimmed = _trimmed(sample, spec, scores)
    points = Points(
        coordinates if coordinates.shape[1] else np.zeros((len(sample), 1)),
        _strata(sample, trimmed),
        sample.counts,
        rounding_error,
        np.ascontiguousarray(box) if box.shape[1] else None,
    )
    if sample.given_score is not None and spec.depends_on_score_direction:
        notes += fitted.direction_notes(sample)
    notes += [note for score in scores.values() for note in score.notes]
    geometry = Geometry(
        scales, scores, calipers, score_calipers, trimmed, radius, bandwidth, tuple(notes)
    )
    return sample, spec, points, geometry


def _covariate_calipers(sample: Sample, spec: Specification, scales: Scales) -> Floats:
    """Each covariate's caliper in standard deviations; infinite for a covariate without one."""
    calipers = np.full(len(sample.covariates.names), np.inf)
    for column, width in spec.covariate_calipers.items():
        if spec.caliper_units == "raw" or column in spec.calipers_in_days:
            values = sample.covariates.values[:, column]
            calipers[column] = _in_deviations(width, values, scales.covariates[column])
        else:
            calipers[column] = width
    return calipers


def _score_calipers(
    spec: Specification, scores: Mapping[str, Score], scales: Scales
) -> dict[str, float]:
    """The caliper of each score that has one, in standard deviations, by the score's name."""
    if spec.caliper_units != "raw":
        return dict(spec.score_calipers)
    return {
        name: _in_deviations(width, scores[name].measured, scales.scores[name])
        for name, width in spec.score_calipers.items()
    }


def _caliper_box(variables: Variables, scales: Scales) -> tuple[Floats, list[int | str]]:
    """A column for each variable with a caliper, in units of that caliper's width.

    A pair is then within all calipers if it differs by at most 1 in every column. Also returns what
    each column holds: a covariate's position, or a score's name. The calipers are in the standard
    deviations of ``scales``, which in a resample are not the covariates' own. A constant covariate
    gets no column, since it rules out no pair.
    """
    covariates = variables.covariates
    calipers = variables.calipers
    bounded = np.flatnonzero(np.isfinite(calipers) & (scales.covariates > 0))
    to_widths = covariates.scale[bounded] / scales.covariates[bounded] / calipers[bounded]
    box = covariates.values[:, bounded] * to_widths
    for name, width in variables.score_calipers.items():
        deviation = scales.scores[name] or np.inf
        box = np.column_stack([box, variables.scores[name].measured / deviation / width])
    return box, [*bounded.tolist(), *variables.score_calipers]


def _kernel_box(spec: Specification, box: Floats, names: list[int | str]) -> tuple[Floats, float]:
    """The calipers' box with the kernel's variable first, and the bandwidth in that column.

    The box has a column for each variable in ``names`` (a covariate's position or a score's name),
    in caliper widths, and a search admits the pairs that differ by at most 1 in every column. The
    kernel's bandwidth is the caliper on its variable. That variable's column is rescaled so that
    the search admits just the pairs with a positive kernel weight, which under the normal kernel is
    every pair. The number returned is the length of one bandwidth in the rescaled column.
    """
    assert spec.kernel is not None
    is_kernel_variable = np.array([name == spec.kernel_variable for name in names], dtype=bool)
    position = box[:, is_kernel_variable].sum(axis=1)  # all 0 for a constant, which has no column
    if spec.kernel.is_normal:
        # Shrunk to a range below 1/2, so that the search admits every pair.
        bandwidth = 1 / (2 * float(np.ptp(position)) + 1)
    else:
        # The search admits a hair more than 1 (CALIPER_EDGE). All kernels but the uniform, of
        # degree 0, vanish at the edge, so their column is stretched to shut such pairs out.
        bandwidth = 1.0 if spec.kernel.degree == 0 else CALIPER_EDGE**2
    return np.column_stack([position * bandwidth, box[:, ~is_kernel_variable]]), bandwidth


def _in_deviations(width: float, values: Floats, deviation: float) -> float:
    """A width in the values' own units, as a number of standard deviations."""
    # Round values often differ by exactly a raw width, and rounding must not put them outside it.
    rounding = min(8 * EPSILON * float(np.abs(values).max()), _MOST_WIDENING * width)
    return (width + rounding) / (deviation or 1)


def _standardised(sample: Sample, values: Floats) -> Standardised:
    return standardise(values, sample.counts if sample.has_counts else None)


def _scores(sample: Sample, spec: Specification, covariates: Standardised) -> dict[str, Score]:
    """The prognostic and propensity scores that the specification needs, by name.

    They are fitted on the sample's ``score_terms`` if it has any, and else on the covariates. A
    propensity score that the user supplied is taken as it is. The metric's own score comes first.
    If the propensity model predicts some units' treatment perfectly, that is an error for units
    that must find matches, unless trimming will remove them.
    """
    terms = covariates
    if sample.score_terms is not None:
        terms = _standardised(sample, sample.score_terms.values)
    scores = {}
    linear = spec.score_scale == "linear"
    if spec.metric.score == PROGNOSTIC:
        scores[PROGNOSTIC] = fitted.prognostic_score(sample, terms)
    if spec.uses_propensity and sample.given_score is not None:
        scores[PROPENSITY] = fitted.given_score(sample, spec.link, linear=linear)
    elif spec.uses_propensity and sample.spells is not None:
        scores[PROPENSITY] = hazard_score(sample, terms)
    elif spec.uses_propensity:
        # Trimming removes the units whose treatment is certain.
        arms_to_match = () if spec.trim else spec.focal_arms
        scores[PROPENSITY] = fitted.propensity_score(
            sample, terms, spec.link, linear=linear, arms_to_match=arms_to_match
        )
    return scores


def _score_deviation(sample: Sample, score: Score) -> float:
    """A score's standard deviation, leaving out any linear index that is infinite."""
    values = score.measured
    counts = sample.counts
    if score.index is not None and values is not score.values:
        values = values[np.isfinite(score.index)]
        counts = counts[np.isfinite(score.index)]
    return float(standardise(values[:, None], counts if sample.has_counts else None).scale[0])


def _trimmed(sample: Sample, spec: Specification, scores: Mapping[str, Score]) -> Bools:
    """Which rows trimming removes, because their propensity scores are out of range.

    The range is the user's pair of probabilities, or else the common support: from the higher of
    the arms' lowest scores to the lower of their highest. Rows whose treatment is predicted
    perfectly (an infinite linear index) are removed too. Raises DataError if an arm is left empty.
    """
    if spec.trim is None:
        return np.zeros(len(sample), dtype=bool)
    score = scores[PROPENSITY]
    if isinstance(spec.trim, tuple):
        values = score.values
        low, high = spec.trim
        if values.min() < 0 or values.max() > 1:
            raise DataError(
                f"trim={spec.trim} is in probabilities, but the score runs from "
                f"{values.min():.3g} to {values.max():.3g}. Use trim='common'."
            )
    else:
        # The index tells apart probabilities that round to 1.
        values = score.values if score.index is None else score.index
        arms = values[sample.treated], values[sample.may_be_control]
        low = max(arm.min() for arm in arms)
        high = min(arm.max() for arm in arms)
    margin = 0 if score.index is None else 1e-12  # equal fitted scores may differ by rounding
    trimmed = (values < low - margin * abs(low)) | (values > high + margin * abs(high))
    if score.index is not None:
        trimmed |= np.isinf(score.index)
    if trimmed[sample.treated].all() or trimmed[sample.may_be_control].all():
        raise DataError(
            f"trim={spec.trim!r} leaves one arm empty: the arms' scores hardly overlap there. "
            "See plot_overlap() on a model without it."
        )
    return trimmed


def _strata(sample: Sample, trimmed: Bools) -> Ints | None:
    """Each row's stratum, with each arm's trimmed rows in one of their own, where none matches."""
    if not trimmed.any():
        return sample.strata
    return np.where(trimmed, sample.stratum.max() + 1 + sample.treated, sample.stratum)

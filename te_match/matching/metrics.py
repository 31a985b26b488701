"""The metrics. Each places rows in a space where it is the Euclidean distance."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from te_match.common.arrays import EPSILON, Bools, Floats
from te_match.common.checks import Default, check_choice, listed
from te_match.common.notes import Note
from te_match.common.span import Standardised
from te_match.data.sample import Sample
from te_match.exceptions import DataError, OptionError
from te_match.matching.scores import PROGNOSTIC, PROPENSITY, Score

_ARITHMETIC_ROUNDING = 16 * EPSILON


@dataclass(frozen=True)
class ConstantsLeftOut(Note):
    """Some covariates do not vary, so the metric cannot measure them."""

    names: tuple[str, ...]

    @property
    def finding(self) -> str:
        return f"The metric leaves out what is constant: {listed(self.names)}."


@dataclass(frozen=True)
class NearlySingularWeights(Note):
    """The user's weight matrix has an eigenvalue that is tiny, but more than rounding error."""

    finding = "The weight matrix is nearly singular; its smallest direction counts as 0."


class Variables(NamedTuple):
    """What a metric may measure, with the calipers in standard deviations (infinite for none)."""

    sample: Sample
    covariates: Standardised
    calipers: Floats
    scores: Mapping[str, Score]
    score_scales: Mapping[str, float]
    score_calipers: Mapping[str, float]


class Placement(NamedTuple):
    """The rows in a metric's space, where it is the Euclidean distance."""

    coordinates: Floats
    # The rounding error in a distance measured from each row.
    rounding: Floats
    # No admissible pair is further apart than this.
    radius: float
    notes: list[Note]


class Metric(ABC):
    """The base class of the measures of distance between units."""

    name: ClassVar[str]
    title: ClassVar[str]
    # The score that it measures, if it does not measure the covariates.
    score: ClassVar[str | None] = None
    # Whether a distance of 0 means equal covariates.
    is_definite: ClassVar[bool] = True
    # Whether near units have similar covariates, and not just a similar score or stratum.
    measures_covariates: ClassVar[bool] = False

    @abstractmethod
    def place(self, variables: Variables) -> Placement:
        """Each row's coordinates in a space where this metric is the Euclidean distance."""


class _OnScore(Metric):
    """The base class of the metrics that are a difference in a score, in standard deviations."""

    is_definite = False

    def place(self, variables: Variables) -> Placement:
        scale = variables.score_scales[self.name]
        score = variables.scores[self.name]
        per_unit = 1 / scale if scale else 0.0
        rounding_error = (score.rounding + 4 * EPSILON * np.abs(score.measured)) * per_unit
        radius = variables.score_calipers.get(self.name, np.inf)
        return Placement(score.measured[:, None] * per_unit, rounding_error, radius, [])


class Propensity(_OnScore):
    """The absolute difference in the propensity score."""

    name = PROPENSITY
    score = PROPENSITY
    title = "Propensity score"


class Prognostic(_OnScore):
    """The absolute difference in the prognostic score, the outcome predicted without treatment."""

    name = PROGNOSTIC
    score = PROGNOSTIC
    title = "Prognostic score"


class WholeStratum(Metric):
    """The metric for matching a unit to its whole stratum, in which every distance is 0."""

    name = "stratum"
    title = "None (whole strata)"
    is_definite = False

    def place(self, variables: Variables) -> Placement:
        n_rows = len(variables.sample)
        return Placement(np.zeros((n_rows, 1)), np.zeros(n_rows), np.inf, [])


class OnCovariates(Metric):
    """The base class of the metrics that are Euclidean after a linear map of the covariates."""

    measures_covariates = True

    @abstractmethod
    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        """The matrix that maps standardised covariates to coordinates, and any notes on it."""

    def place(self, variables: Variables) -> Placement:
        """Each row's coordinates in a space where this metric is the Euclidean distance.

        The coordinates are the standardised covariates times the metric's matrix. The result also
        holds two bounds. One is on the rounding error in a distance from each row, so that true
        ties can be recognised. The other is on the distance of any pair within the calipers, so
        that a search can stop there. Raises DataError if the distances could overflow or underflow.
        """
        covariates = variables.covariates
        transform, notes = self.transform(variables.sample, covariates)
        if transform.any() and not 1e-120 < np.abs(transform).max() < 1e120:
            raise DataError(
                "Distances in these units pass the range of floats. Rescale the covariates."
            )
        # How far a row moves for one standard deviation of each covariate.
        lengths = np.linalg.norm(transform, axis=1)
        rounding_error = np.full(len(variables.sample), lengths @ covariates.storage_error)
        for length, column in zip(lengths, covariates.values.T, strict=True):
            rounding_error += np.abs(column) * (length * _ARITHMETIC_ROUNDING)
        if transform.shape[1] < np.count_nonzero(lengths):
            # Under a singular matrix, a near neighbour's covariates, and so their rounding error,
            # can be of any size. So each row takes the largest error of any row, capped at 1000
            # times its own error or the median error, whichever is larger.
            rounding_error[:] = np.minimum(
                rounding_error.max(), 1000 * np.maximum(rounding_error, np.median(rounding_error))
            )
        radius = _caliper_radius(transform[lengths > 0], variables.calipers[lengths > 0])
        return Placement(covariates.values @ transform, rounding_error, radius, notes)


class Mahalanobis(OnCovariates):
    """The Mahalanobis distance: d² = Δ' S⁻¹ Δ, for a difference Δ and the sample's covariance S."""

    name = "mahalanobis"
    title = "Mahalanobis"

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        span = covariates.span
        return span.whitening, span.notes(sample.covariates.names, "The metric")


class PooledMahalanobis(Mahalanobis):
    """The Mahalanobis distance, with the covariance matrix pooled within the arms."""

    name = "pooled-mahalanobis"
    title = "Mahalanobis, pooled within arms"

    def groups(self, sample: Sample) -> list[Bools]:
        """The rows of each arm."""
        # In a cohort, every row may start a treatment.
        return [rows for rows in (sample.treated, ~sample.treated) if rows.any()]

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        """The matrix that maps standardised covariates to coordinates, and any notes on it.

        The covariates are first whitened (made uncorrelated, with variance 1) by the whole sample's
        covariance, which drops collinear covariates. They are then whitened again, by an
        eigendecomposition of their covariance around each arm's own mean, so that Euclidean
        distance is the pooled Mahalanobis distance. Raises DataError if that pooled covariance is
        singular.
        """
        whitening, notes = super().transform(sample, covariates)
        if not whitening.size:
            return whitening, notes
        within = covariates.values @ whitening
        for rows in self.groups(sample):
            within[rows] -= np.average(within[rows], axis=0, weights=sample.counts[rows])
        pooled = (within.T * sample.counts) @ within / covariates.divisor
        variances, directions = np.linalg.eigh(pooled)
        if variances[0] < 1e-10:
            raise DataError(
                "The pooled covariance is singular: some combination of the covariates is "
                "constant within each arm. Drop a covariate, or use metric='mahalanobis'."
            )
        return whitening @ directions / np.sqrt(variances), notes


class InverseVariance(OnCovariates):
    """The standardised distance: d² = Σ (Δ_k / s_k)², for differences Δ and covariates' SDs s."""

    name = "inverse-variance"
    title = "Inverse variance"

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        transform = np.eye(len(covariates.scale))[:, covariates.scale > 0]
        return transform, _constant_notes(sample, covariates)


@dataclass(frozen=True, eq=False)
class Genetic(InverseVariance):
    """The standardised distance, with each squared term weighted so as to give the best balance."""

    name = "genetic"
    title = "Genetic"

    # One for each covariate; None until the search has found them. Resamples keep them.
    weights: Floats | None = None
    search_notes: tuple[Note, ...] = ()

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        assert self.weights is not None
        transform, notes = super().transform(sample, covariates)
        return np.sqrt(self.weights)[:, None] * transform, [*notes, *self.search_notes]


class Euclidean(OnCovariates):
    """The Euclidean distance: d² = Σ Δ_k², for differences Δ in the covariates' own units."""

    name = "euclidean"
    title = "Euclidean"

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        transform = np.diag(covariates.scale)[:, covariates.scale > 0]
        return transform, _constant_notes(sample, covariates)


@dataclass(frozen=True, eq=False)
class WeightMatrix(OnCovariates):
    """The distance under the user's matrix W: d² = Δ' W Δ, for a difference Δ in the covariates."""

    name = "matrix"
    title = "Weight matrix"
    is_definite = False

    matrix: Floats

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        """The matrix that maps standardised covariates to coordinates, and any notes on it.

        The matrix is a square root of the user's weight matrix, by eigendecomposition, with its
        rows multiplied by the standard deviations, since the weights are for the covariates' own
        units. Directions with a negligible eigenvalue are dropped. Raises OptionError unless the
        weight matrix is symmetric and positive semi-definite.
        """
        # Scaled to a unit diagonal first, so that weights in very different units are not
        # taken for rounding error.
        sizes = np.sqrt(np.abs(np.diag(self.matrix)))
        divisor = np.where(sizes > 0, sizes, 1)
        unit_diagonal = self.matrix / np.outer(divisor, divisor)
        if not np.allclose(unit_diagonal, unit_diagonal.T, rtol=0, atol=1e-8):
            raise OptionError("The weight matrix must be symmetric.")
        eigenvalues, directions = np.linalg.eigh(unit_diagonal)
        if eigenvalues[0] < -1e-10:
            raise OptionError("The weight matrix must be positive semi-definite.")
        is_kept = eigenvalues > 1e-12 * eigenvalues[-1]
        root = sizes[:, None] * directions[:, is_kept] * np.sqrt(eigenvalues[is_kept])
        notes = _constant_notes(sample, covariates)
        if (eigenvalues[~is_kept] > 100 * EPSILON * eigenvalues[-1]).any():
            notes.append(NearlySingularWeights())
        return covariates.scale[:, None] * root, notes


_NAMED: dict[str, type[Metric]] = {
    metric.name: metric
    for metric in (
        Mahalanobis,
        InverseVariance,
        Euclidean,
        Propensity,
        Prognostic,
        PooledMahalanobis,
        Genetic,
    )
}


def metric_from(option: Any, sample: Sample) -> Metric:
    """The metric that the user's option ``metric`` asks for, by name or as a weight matrix.

    If the option was left at its default and the user supplied a score, that score is the metric.
    """
    if isinstance(option, Default) and sample.given_score is not None:
        return Propensity()
    if isinstance(option, str) and sample.source and option in set(sample.source.names) - {*_NAMED}:
        raise OptionError(
            f"{option!r} is a column, not a metric. To match on it: score={option!r}."
        )
    if isinstance(option, str) or not hasattr(option, "__len__"):
        check_choice("metric (unless a weight matrix)", option, _NAMED)
        return _NAMED[option]()
    return WeightMatrix(_weight_matrix(option, sample.covariates.names))


def _weight_matrix(metric: Any, names: tuple[str, ...]) -> Floats:
    """The user's weight matrix as floats, checked, with its axes in the order of ``names``.

    ``metric`` is the user's option, and ``names`` are the covariates. A frame with text labels is
    reordered to follow ``names``. Raises OptionError unless the matrix is square with a row for
    each covariate, finite and not all zero. A long vector is probably a score given in the wrong
    option, and the message says so.
    """
    is_vector = getattr(metric, "shape", (0, 0))[1:] in ((), (1,))
    if is_vector and len(metric) > len(names):
        raise OptionError(
            "metric must be a name or a square matrix. To match on a score of your own, pass it "
            "as score=."
        )
    if hasattr(metric, "columns") and any(isinstance(label, str) for label in metric.columns):
        if not set(metric.columns) == set(metric.index) == set(names):
            raise OptionError(f"The weight matrix must be labelled {listed(names)} on both axes.")
        metric = metric.loc[list(names), list(names)]
    try:
        matrix = np.array(metric, dtype=float)
    except (TypeError, ValueError) as error:
        raise OptionError("metric must be a name or a square matrix of numbers.") from error
    if matrix.shape != (len(names), len(names)):
        raise OptionError(
            f"The weight matrix must be {len(names)} by {len(names)}, for {listed(names)}; "
            f"its shape is {matrix.shape}. A score of your own goes in score=."
        )
    if not np.isfinite(matrix).all() or not matrix.any():
        raise OptionError("The weight matrix must be finite and not all zero.")
    return matrix


def _constant_notes(sample: Sample, covariates: Standardised) -> list[Note]:
    names = [sample.covariates.names[column] for column in np.flatnonzero(covariates.scale == 0)]
    return [ConstantsLeftOut(tuple(names))] if names else []


def _caliper_radius(transform: Floats, calipers: Floats) -> float:
    """An upper bound on the distance of any pair that is within all the calipers.

    ``transform`` maps standardised covariates to coordinates, and ``calipers`` are in standard
    deviations. The bound is infinite if any covariate has no caliper.
    """
    if not len(calipers) or not np.isfinite(calipers).all():
        return np.inf
    return float(np.sqrt(calipers @ np.abs(transform @ transform.T) @ calipers))

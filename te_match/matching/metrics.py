"""The metrics. Each places rows in a space where it is the Euclidean distance."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from te_match.common.arrays import EPSILON, Floats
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
    coordinates: Floats
    # The rounding error in a distance measured from each row.
    slack: Floats
    # No admissible pair is further apart than this.
    reach: float
    notes: list[Note]


class Metric(ABC):
    name: ClassVar[str]
    title: ClassVar[str]
    # The score that it measures, if it does not measure the covariates.
    score: ClassVar[str | None] = None
    # Whether a distance of 0 means equal covariates.
    is_definite: ClassVar[bool] = True
    # Whether near units have similar covariates, and not just a similar score or stratum.
    measures_covariates: ClassVar[bool] = False

    @abstractmethod
    def place(self, variables: Variables) -> Placement: ...


class _OnScore(Metric):
    is_definite = False

    def place(self, variables: Variables) -> Placement:
        scale, score = variables.score_scales[self.name], variables.scores[self.name]
        per_unit = 1 / scale if scale else 0.0
        slack = (score.rounding + 4 * EPSILON * np.abs(score.measured)) * per_unit
        reach = variables.score_calipers.get(self.name, np.inf)
        return Placement(score.measured[:, None] * per_unit, slack, reach, [])


class Propensity(_OnScore):
    name = score = PROPENSITY
    title = "Propensity score"


class Prognostic(_OnScore):
    name = score = PROGNOSTIC
    title = "Prognostic score"


class WholeStratum(Metric):
    """When a unit is matched to its whole stratum, all in it are equally near."""

    name, title = "stratum", "None (whole strata)"
    is_definite = False

    def place(self, variables: Variables) -> Placement:
        n_rows = len(variables.sample)
        return Placement(np.zeros((n_rows, 1)), np.zeros(n_rows), np.inf, [])


class OnCovariates(Metric):
    measures_covariates = True

    @abstractmethod
    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        """The map from standardised covariates to coordinates."""

    def place(self, variables: Variables) -> Placement:
        covariates = variables.covariates
        transform, notes = self.transform(variables.sample, covariates)
        if transform.any() and not 1e-120 < np.abs(transform).max() < 1e120:
            raise DataError(
                "Distances in these units pass the range of floats. Rescale the covariates."
            )
        lengths = np.linalg.norm(transform, axis=1)
        slack = np.full(len(variables.sample), lengths @ covariates.storage_error)
        for length, column in zip(lengths, covariates.values.T, strict=True):
            slack += np.abs(column) * (length * _ARITHMETIC_ROUNDING)
        if transform.shape[1] < np.count_nonzero(lengths):
            # Under a singular matrix, a neighbour's covariates and their rounding can be any size.
            slack[:] = np.minimum(slack.max(), 1000 * np.maximum(slack, np.median(slack)))
        reach = _reach(transform[lengths > 0], variables.calipers[lengths > 0])
        return Placement(covariates.values @ transform, slack, reach, notes)


class Mahalanobis(OnCovariates):
    """d² = Δ' S⁻¹ Δ, for a difference Δ and the whole sample's covariance matrix S."""

    name, title = "mahalanobis", "Mahalanobis"

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        span = covariates.span
        return span.whitening, span.notes(sample.covariates.names, "The metric")


class PooledMahalanobis(Mahalanobis):
    """The same, where S is the covariance of the covariates less their own arm's mean."""

    name, title = "pooled-mahalanobis", "Mahalanobis, pooled within arms"

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        whitening, notes = super().transform(sample, covariates)
        if not whitening.size:
            return whitening, notes
        within = covariates.values @ whitening
        for rows in (sample.treated, ~sample.treated):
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
    """d² = Σ (Δ_k / s_k)², where s_k is a covariate's standard deviation."""

    name, title = "inverse-variance", "Inverse variance"

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        transform = np.eye(len(covariates.scale))[:, covariates.scale > 0]
        return transform, _constant_notes(sample, covariates)


@dataclass(frozen=True, eq=False)
class Genetic(InverseVariance):
    """d² = Σ w_k (Δ_k / s_k)², with the weights w that balance the covariates best."""

    name, title = "genetic", "Genetic"

    # One for each covariate; None until the search has found them. Resamples keep them.
    weights: Floats | None = None
    search_notes: tuple[Note, ...] = ()

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        assert self.weights is not None
        transform, notes = super().transform(sample, covariates)
        return np.sqrt(self.weights)[:, None] * transform, [*notes, *self.search_notes]


class Euclidean(OnCovariates):
    """d² = Σ Δ_k², in the covariates' own units."""

    name, title = "euclidean", "Euclidean"

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        return np.diag(covariates.scale)[:, covariates.scale > 0], _constant_notes(
            sample, covariates
        )


@dataclass(frozen=True, eq=False)
class WeightMatrix(OnCovariates):
    """d² = Δ' W Δ, for the user's matrix W."""

    name, title = "matrix", "Weight matrix"
    is_definite = False

    matrix: Floats

    def transform(self, sample: Sample, covariates: Standardised) -> tuple[Floats, list[Note]]:
        # Scaled to a unit diagonal first, so that weights in very different units are not
        # taken for rounding error.
        sizes = np.sqrt(np.abs(np.diag(self.matrix)))
        divisor = np.where(sizes > 0, sizes, 1)
        balanced = self.matrix / np.outer(divisor, divisor)
        if not np.allclose(balanced, balanced.T, rtol=0, atol=1e-8):
            raise OptionError("The weight matrix must be symmetric.")
        weights, directions = np.linalg.eigh(balanced)
        if weights[0] < -1e-10:
            raise OptionError("The weight matrix must be positive semi-definite.")
        real = weights > 1e-12 * weights[-1]
        root = sizes[:, None] * directions[:, real] * np.sqrt(weights[real])
        notes = _constant_notes(sample, covariates)
        if (weights[~real] > 100 * EPSILON * weights[-1]).any():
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
    """The user's matrix, checked, in the order of the covariates."""
    if getattr(metric, "shape", (0, 0))[1:] in ((), (1,)) and len(metric) > len(names):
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


def _reach(transform: Floats, calipers: Floats) -> float:
    """A bound on the length of any difference inside the calipers' box."""
    if not len(calipers) or not np.isfinite(calipers).all():
        return np.inf
    return float(np.sqrt(calipers @ np.abs(transform @ transform.T) @ calipers))

"""Place each row in a space where the chosen metric is the Euclidean distance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from te_match.arrays import EPSILON, Floats
from te_match.checks import listed, suggestion
from te_match.data.sample import Description, Sample
from te_match.exceptions import DataError, OptionError
from te_match.matching.moments import RANK_TOLERANCE, Standardised, standardise
from te_match.matching.points import Points
from te_match.matching.scores import Score, prognostic_score, propensity_score
from te_match.matching.specification import Specification

_ARITHMETIC_ROUNDING = 16 * EPSILON


@dataclass(frozen=True, eq=False)
class Scales:
    """The standard deviations behind the metric and calipers, which resamples keep."""

    covariates: Floats
    score: float


@dataclass(frozen=True, eq=False)
class Geometry:
    """How rows were placed."""

    scales: Scales
    score: Score | None
    # In standard deviations, for each covariate and then the score; infinite for none.
    calipers: Floats
    # No admissible pair is further apart than this.
    reach: float


def place(
    sample: Sample, spec: Specification, scales: Scales | None = None
) -> tuple[Points, Geometry]:
    counts = sample.counts if sample.weighted else None
    covariates = standardise(sample.covariates, counts)
    calipers = caliper_widths(spec, sample.description)
    score = _fit_score(sample, spec, covariates)
    if score is None:
        scales = Scales(covariates.scale, 0.0)
        transform = _transform(spec, covariates, sample.description.covariates)
        coordinates = covariates.values @ transform
        lengths = np.linalg.norm(transform, axis=1)
        slack = np.full(len(sample), lengths @ covariates.storage_error)
        for length, column in zip(lengths, covariates.values.T, strict=True):
            slack += np.abs(column) * (length * _ARITHMETIC_ROUNDING)
        if spec.metric_name == "matrix" and transform.shape[1] < np.count_nonzero(lengths):
            # Under a singular matrix, a neighbour's covariates and their rounding can be any size.
            slack[:] = slack.max()
        reach = _reach(transform[lengths > 0], calipers[:-1][lengths > 0])
    else:
        scales = scales or Scales(
            covariates.scale, float(standardise(score.values[:, None], counts).scale[0])
        )
        per_unit = 1 / scales.score if scales.score else 0.0
        coordinates = score.values[:, None] * per_unit
        slack = (score.rounding + 4 * EPSILON * np.abs(score.values)) * per_unit
        reach = calipers[-1]

    bounded = np.flatnonzero(np.isfinite(calipers[:-1]) & (scales.covariates > 0))
    to_widths = covariates.scale[bounded] / scales.covariates[bounded] / calipers[bounded]
    box = covariates.values[:, bounded] * to_widths
    if np.isfinite(calipers[-1]):
        box = np.column_stack([box, coordinates / calipers[-1]])
    points = Points(
        coordinates if coordinates.shape[1] else np.zeros((len(sample), 1)),
        sample.strata,
        sample.counts,
        slack,
        np.ascontiguousarray(box) if box.shape[1] else None,
    )
    return points, Geometry(scales, score, calipers, reach)


def caliper_widths(spec: Specification, description: Description) -> Floats:
    """Each covariate's caliper and then the score's, in standard deviations."""
    widths = np.full(len(description.covariates) + 1, np.inf)
    if spec.caliper is None:
        return widths
    if not description.covariates:
        raise OptionError("caliper would be ignored: the model has no covariates.")
    if not isinstance(spec.caliper, Mapping):
        widths[slice(-1, None) if spec.uses_score else slice(-1)] = spec.caliper
        return widths
    columns: dict[str, list[int]] = {}
    for position, names in enumerate(zip(description.terms, description.covariates, strict=True)):
        for name in dict.fromkeys(names):
            columns.setdefault(name, []).append(position)
    if spec.uses_score:
        columns[spec.metric_name] = [-1]
    for name, width in spec.caliper.items():
        if name not in columns:
            raise OptionError(
                f"caliper names {name!r}, which is not a covariate.{suggestion(name, columns)} "
                f"Choose from {listed(columns)}."
            )
        widths[columns[name]] = width
    return widths


def weight_matrix(metric: Any, names: tuple[str, ...]) -> Floats:
    """The user's matrix, checked, in the order of the covariates."""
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
            f"its shape is {matrix.shape}."
        )
    if not np.isfinite(matrix).all() or not matrix.any():
        raise OptionError("The weight matrix must be finite and not all zero.")
    return matrix


def _fit_score(sample: Sample, spec: Specification, covariates: Standardised) -> Score | None:
    if not spec.uses_score:
        return None
    if not covariates.scale.any():
        raise DataError(f"metric={spec.metric!r} needs at least one covariate that varies.")
    if spec.metric_name == "propensity":
        return propensity_score(sample, covariates, spec.link)
    return prognostic_score(sample, covariates)


def _transform(spec: Specification, covariates: Standardised, names: tuple[str, ...]) -> Floats:
    """The map from standardised covariates to coordinates."""
    varies = covariates.scale > 0
    if spec.metric_name == "mahalanobis":
        return covariates.whitening() * varies[:, None]
    if spec.metric_name == "inverse-variance":
        return np.eye(len(names))[:, varies]
    if spec.metric_name == "euclidean":
        transform = np.diag(covariates.scale)[:, varies]
    else:
        transform = covariates.scale[:, None] * _matrix_root(weight_matrix(spec.metric, names))
    if transform.any() and not 1e-120 < np.abs(transform).max() < 1e120:
        raise DataError(
            "Distances in these units pass the range of floats. Rescale the covariates."
        )
    return transform


def _matrix_root(matrix: Floats) -> Floats:
    # Balanced first, so that weights in very different units are not taken for rounding error.
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    divisor = np.where(sizes > 0, sizes, 1)
    balanced = matrix / np.outer(divisor, divisor)
    if not np.allclose(balanced, balanced.T, rtol=0, atol=1e-8):
        raise OptionError("The weight matrix must be symmetric.")
    weights, directions = np.linalg.eigh(balanced)
    if weights[0] < -1e-10:
        raise OptionError("The weight matrix must be positive semi-definite.")
    real = weights > RANK_TOLERANCE * weights[-1]
    return sizes[:, None] * directions[:, real] * np.sqrt(weights[real])


def _reach(transform: Floats, calipers: Floats) -> float:
    """A bound on the length of any difference inside the calipers' box."""
    if not len(calipers) or not np.isfinite(calipers).all():
        return np.inf
    return float(np.sqrt(calipers @ np.abs(transform @ transform.T) @ calipers))

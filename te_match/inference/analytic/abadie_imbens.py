"""The analytic variance of Abadie and Imbens."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from te_match.common.arrays import Bools, Floats, dot, sum_by
from te_match.common.checks import check_count, check_flag
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import (
    AssumptionWarning,
    NotApplicableError,
    OptionError,
)
from te_match.inference.analytic.estimated_score import (
    NoScoreCorrection,
    adjustment_obstacle,
    score_adjustment,
)
from te_match.inference.analytic.variance_parts import (
    effects_sum_of_squares,
    local_variances,
    noise_coefficients,
    pooled_variance,
)
from te_match.inference.base import Findings, Method
from te_match.inference.cautions import large_sample_notes, lone_unit
from te_match.inference.influence import Influence, Units
from te_match.inference.references import Normal
from te_match.matching.scores import PROPENSITY

DEFAULT_NEIGHBORS = 2
_TOO_WIDE = 1.25


@dataclass(frozen=True)
class RawVariancesTooWide(Note):
    """The bias terms explain much of the outcome variances that the standard error is made of."""

    # The standard error over the one that the residuals' variances would give.
    factor: float

    brief = "too wide"
    demotes = True
    advice = "'sandwich' uses the residuals."

    @property
    def finding(self) -> str:
        return (
            "As in R and Stata, outcome variances come from the raw outcome. The bias terms "
            f"explain much of them, so the standard error is about {self.factor:.1f} times too "
            "large."
        )


@dataclass(frozen=True)
class ScoreCorrectionFailed(Note):
    """The correction for an estimated score would make the variance negative."""

    brief = "score adjustment failed"
    warning = AssumptionWarning
    finding = (
        "Adjusting for the estimated score gave a negative variance, as it can in small samples. "
        "The unadjusted variance is reported."
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class AbadieImbens(Method):
    """``"ai"``: the analytic standard errors of Abadie and Imbens (2006, 2016).

    Parameters
    ----------
    conditional : bool
        Target the effect given the sample's covariates, not the population's.
    homoskedastic : bool
        Assume one outcome variance, estimated from the matched pairs.
    variance_neighbors : int, optional
        Same-arm neighbours behind each unit's outcome variance; 2 if not given. When an
        estimated propensity score is accounted for, the unit itself is one of them, as in Stata.
    known_score : bool
        Treat a propensity score as known, as R's Matching does.

    References
    ----------
    Abadie and Imbens (2006), "Large sample properties of matching estimators for average
    treatment effects", Econometrica 74.

    Abadie and Imbens (2016), "Matching on the estimated propensity score", Econometrica 84.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.AbadieImbens(homoskedastic=True))
    >>> print(f"{res.bse.item():.2f}")
    0.15
    """

    name: ClassVar[str] = "ai"
    _takes_sampling_weights: ClassVar[bool] = True
    _takes_pseudo_outcomes: ClassVar[bool] = True

    conditional: bool = False
    homoskedastic: bool = False
    variance_neighbors: int | None = None
    known_score: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for flag in ("conditional", "homoskedastic", "known_score"):
            check_flag(flag, getattr(self, flag))
        if self.variance_neighbors is not None:
            check_count("variance_neighbors", self.variance_neighbors)
            if self.homoskedastic:
                raise OptionError("variance_neighbors would be ignored with homoskedastic=True.")

    def _linearise(self, estimate: Estimate) -> "_ByNeighbors":
        return _ByNeighbors(self, estimate)

    def _infer(self, estimate: Estimate) -> Findings:
        clustered = not estimate.spec.replace and not self.conditional
        self._refuse_ignored_options(estimate, clustered)
        notes: list[Note] = []
        adjusted = self._adjusts_for_score(estimate, notes)
        variance = np.nan
        if lone := lone_unit(estimate):
            notes.append(lone)
        else:
            group_size = self._neighbors if adjusted else self._neighbors + 1
            variance = self._variance(
                estimate, estimate.outcome.values - estimate.level, group_size, notes
            )
            notes += self._raw_outcome_notes(estimate, group_size, variance)
        if adjusted and np.isfinite(variance):
            change = score_adjustment(estimate, self._neighbors, variance)
            adjusted = variance + change > 0
            if adjusted:
                variance += change
            else:
                notes.append(ScoreCorrectionFailed())
        if np.isfinite(variance):
            notes += large_sample_notes(estimate, score_adjusted=adjusted)

        tuning: dict[str, Any] = {}
        if not (clustered or self.homoskedastic):
            tuning["variance_neighbors"] = self._neighbors
        std_error = float(np.sqrt(variance))
        return self._record(
            "Clustered on the matched set" if clustered else self._label(adjusted),
            "sample" if self.conditional else "population",
            Normal(estimate.value, std_error),
            notes,
            std_error=std_error,
            facts=[counted(number, "neighbour") for number in tuning.values()],
            tuning=tuning,
            accounts_for_score=adjusted,
        )

    @property
    def _neighbors(self) -> int:
        return self.variance_neighbors or DEFAULT_NEIGHBORS

    def _label(self, adjusted: bool) -> str:
        source = "Abadie-Imbens 2016" if adjusted else "Abadie-Imbens"
        kind = "homoskedastic" if self.homoskedastic else "robust"
        return f"{source}, {kind}" + (", conditional" if self.conditional else "")

    def _refuse_ignored_options(self, estimate: Estimate, clustered: bool) -> None:
        if self.known_score and estimate.spec.metric.score != PROPENSITY:
            raise OptionError("known_score would be ignored: it needs metric='propensity'.")
        if clustered and (self.homoskedastic or self.variance_neighbors):
            raise OptionError(
                "Without replacement the errors are clustered on the matched set, so "
                "homoskedastic and variance_neighbors would be ignored."
            )

    def _adjusts_for_score(self, estimate: Estimate, notes: list[Note]) -> bool:
        opted_out = self.known_score or self.conditional or self.homoskedastic
        is_given = estimate.sample.given_score is not None
        if opted_out or is_given or estimate.spec.metric.score != PROPENSITY:
            return False
        if obstacle := adjustment_obstacle(estimate):
            notes.append(NoScoreCorrection(obstacle, estimate.spec.method_name))
            return False
        if self._neighbors < 2:
            raise NotApplicableError(
                "With an estimated propensity score, variance_neighbors counts the unit itself "
                "and must be at least 2."
            )
        return True

    def _raw_outcome_notes(
        self, estimate: Estimate, group_size: int, variance: float
    ) -> list[Note]:
        """Say so if bias terms that were not matched on remove much of the raw outcome's noise."""
        sample = estimate.sample
        if self.homoskedastic or estimate.adjustment is None:
            return []
        # Each arm's own regression where it has one, and else the other's.
        residuals = estimate.residuals
        own = np.where(sample.treated, residuals[max(residuals)], residuals[min(residuals)])
        narrower = self._variance(estimate, own, group_size, [])
        if not variance > _TOO_WIDE**2 * narrower > 0:
            return []
        return [RawVariancesTooWide(float(np.sqrt(variance / narrower)))]

    def _variance(
        self, estimate: Estimate, noisy: Floats, group_size: int, notes: list[Note]
    ) -> float:
        """The variance, with each unit's own taken from the values in ``noisy``."""
        design = estimate.design
        coefficients = noise_coefficients(design, self.conditional)
        if self.homoskedastic:
            noise = coefficients.sum() * pooled_variance(estimate)
        else:
            needed = np.flatnonzero(coefficients)
            local = local_variances(design, noisy, needed, group_size, notes)
            noise = dot(coefficients[needed], local)
        between = 0.0 if self.conditional else effects_sum_of_squares(estimate)
        return (between + noise) / design.n_focal**2


def plain_std_error(estimate: Estimate) -> float:
    """The default standard error with any score taken as known, as a yardstick for others."""
    outcome = estimate.outcome.values - estimate.level
    return float(np.sqrt(AbadieImbens()._variance(estimate, outcome, DEFAULT_NEIGHBORS + 1, [])))


def unit_variances(method: AbadieImbens, estimate: Estimate, rows: Bools | None = None) -> Floats:
    """Each row's s², where the method's variance needs it or ``rows`` asks; 0 elsewhere."""
    design = estimate.design
    cells = design.cells
    if method.homoskedastic:
        return np.full(len(estimate.sample), pooled_variance(estimate))
    needed = np.flatnonzero(
        noise_coefficients(design, method.conditional)
        if rows is None
        else sum_by(cells.of_row, rows.astype(float))
    )
    outcome = estimate.outcome.values - estimate.level
    size = method._neighbors + 1
    by_cell = sum_by(needed, local_variances(design, outcome, needed, size, []), len(cells))
    return by_cell[cells.of_row]


@dataclass(frozen=True, eq=False)
class _ByNeighbors:
    """Terms s (f + K), whose products are the covariances of different units' effects."""

    method: AbadieImbens
    estimate: Estimate

    @property
    def units(self) -> Units:
        return Units(self.estimate.sample.counts)

    @cached_property
    def _needed_variances(self) -> Floats:
        """s² where a variance needs it. That leaves out units whose noise the effects show."""
        return unit_variances(self.method, self.estimate)

    @cached_property
    def _variances(self) -> Floats:
        """s² for every matched unit, since the noise of any of them weakens a correlation."""
        is_matched = self.estimate.design.unit_weights > 0
        return np.nan_to_num(unit_variances(self.method, self.estimate, is_matched))

    def influence(self, slopes: dict[bool, float], members: Bools | None = None) -> Influence:
        """For the sum of the arms' means times ``slopes``, over all or some of the focal rows."""
        estimate = self.estimate
        design = estimate.design
        value = estimate.sum_of_means(slopes, members)
        rows = design.is_focal if members is None else members
        sizes = np.where(estimate.sample.treated, slopes[True], slopes[False])
        weights = sizes * (rows * design.w + design.usage_by(rows)) / design.mass[rows].sum()
        if members is None:
            terms = weights * np.sqrt(self._needed_variances)
            variance = _variance_of_means(self.method, estimate, slopes)
            return Influence(value, terms, weights, variance, np.inf)
        variance = self.units.variance(weights * np.sqrt(self._needed_variances))
        if not self.method.conditional:
            variance += self._heterogeneity(slopes, members)
        df = np.inf if estimate.sample.counts[members].sum() > 1 else np.nan
        return Influence(value, weights * np.sqrt(self._variances), weights, variance, df)

    def _heterogeneity(self, slopes: dict[bool, float], members: Bools) -> float:
        """The variance from these rows' effects, less the part of the noise that it holds.

        It is negative if the effects happen to vary less than their noise alone would make them.
        """
        estimate = self.estimate
        design = estimate.design
        counts = estimate.sample.counts
        rows = design.focal_rows
        focal = members * design.w
        effects = estimate.rescaled({True: slopes[True], False: -slopes[False]}).effects
        deviations = effects - np.average(effects, weights=(counts * focal)[rows])
        between = dot((counts * focal**2)[rows], deviations**2)
        sizes = np.where(estimate.sample.treated, slopes[True], slopes[False])
        noise = counts * sizes**2 * self._needed_variances
        held = dot(noise, focal**2 + design.usage_by(members, power=2))
        return float((between - held) / design.mass[members].sum() ** 2)


def _variance_of_means(
    method: AbadieImbens, estimate: Estimate, slopes: dict[bool, float]
) -> float:
    """The variance of the sum of the arms' means times these slopes.

    That sum is the estimate for an outcome rescaled in each arm, so the method applies as it is.
    """
    design = estimate.design
    rescaled = estimate.rescaled({True: slopes[True], False: -slopes[False]})
    if not method.homoskedastic:
        return method._infer(rescaled).std_error ** 2
    coefficients = noise_coefficients(design, method.conditional)
    noise = sum(
        slope**2 * coefficients[design.cells.span(arm)].sum() for arm, slope in slopes.items()
    )
    between = 0.0 if method.conditional else effects_sum_of_squares(rescaled)
    return float(between + noise * pooled_variance(estimate)) / design.n_focal**2

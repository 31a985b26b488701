"""The analytic variance of Abadie and Imbens."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from te_match.common.arrays import Bools, Floats, dot, nonzero_rows, sum_by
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
from te_match.inference.profile import MainRow, Profile, Role
from te_match.inference.references import Normal
from te_match.matching.scores import PROPENSITY

DEFAULT_NEIGHBORS = 2
# A standard error this many times that from the regression's residuals gets a note.
_TOO_WIDE = 1.25


@dataclass(frozen=True)
class RawVariancesTooWide(Note):
    """The bias terms explain much of the outcome variances that the standard error is made of."""

    # The standard error over the one that the residuals' variances would give.
    factor: float

    short_label = "too wide"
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

    short_label = "score adjustment failed"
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
    # Its description depends on the design, so report/methods/analysis.py writes it.
    _profile: ClassVar[Profile] = Profile(
        position=10,
        role=Role.MANY_UNITS,
        rank=20,
        main_row=MainRow.ABADIE_IMBENS,
        is_in_fixed_main=True,
    )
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

    def _unproven(self, estimate: Estimate, findings: Findings) -> str | None:
        """What a paper calls the method, if no theorem covers this use of it; else None.

        When matches are reused, the theorems need a fixed number of neighbours.
        """
        spec = estimate.spec
        return "this standard error" if spec.replace and spec.n_neighbors is None else None

    def _linearise(self, estimate: Estimate) -> "_NeighborLinearisation":
        return _NeighborLinearisation(self, estimate, self._infer)

    def _infer(self, estimate: Estimate) -> Findings:
        """The Abadie-Imbens standard error of the estimate, with a normal interval and notes.

        The variance first takes any propensity score as known (2006). Where the theory allows, it
        is then corrected for the score's estimation (2016), unless that would make it negative.
        """
        # If no match is reused, the formula reduces to the spread of the matched sets' effects.
        is_clustered = not estimate.spec.replace and not self.conditional
        self._refuse_ignored_options(estimate, is_clustered)
        notes: list[Note] = []
        is_score_adjusted = self._adjusts_for_score(estimate, notes)
        n_neighbors = _variance_neighbors(self)
        variance = np.nan
        if lone_unit_note := lone_unit(estimate):
            notes.append(lone_unit_note)
        else:
            # A group holds a unit and its neighbours. With the correction, it counts as one itself.
            group_size = n_neighbors if is_score_adjusted else n_neighbors + 1
            variance = _known_score_variance(
                self, estimate, estimate.outcome.values - estimate.level, group_size, notes
            )
            notes += self._raw_outcome_notes(estimate, group_size, variance)
        if is_score_adjusted and np.isfinite(variance):
            correction = score_adjustment(estimate, n_neighbors, variance)
            is_score_adjusted = variance + correction > 0
            if is_score_adjusted:
                variance += correction
            else:
                notes.append(ScoreCorrectionFailed())
        if np.isfinite(variance):
            notes += large_sample_notes(estimate, score_adjusted=is_score_adjusted)

        tuning: dict[str, Any] = {}
        if not (is_clustered or self.homoskedastic):
            tuning["variance_neighbors"] = n_neighbors
        std_error = float(np.sqrt(variance))
        return self._record(
            "Clustered on the matched set" if is_clustered else self._label(is_score_adjusted),
            "sample" if self.conditional else "population",
            Normal(estimate.value, std_error),
            notes,
            std_error=std_error,
            facts=[counted(number, "neighbour") for number in tuning.values()],
            tuning=tuning,
            accounts_for_score=is_score_adjusted,
        )

    def _label(self, is_score_adjusted: bool) -> str:
        source = "Abadie-Imbens 2016" if is_score_adjusted else "Abadie-Imbens"
        kind = "homoskedastic" if self.homoskedastic else "robust"
        return f"{source}, {kind}" + (", conditional" if self.conditional else "")

    def _refuse_ignored_options(self, estimate: Estimate, is_clustered: bool) -> None:
        """Raise OptionError for an option that would have no effect on this design's variance.

        ``is_clustered`` says that no match is reused, so that the variance comes from the spread of
        the matched sets' effects and needs no outcome variances.
        """
        if self.known_score and estimate.spec.metric.score != PROPENSITY:
            raise OptionError("known_score would be ignored: it needs metric='propensity'.")
        if is_clustered and (self.homoskedastic or self.variance_neighbors):
            raise OptionError(
                "Without replacement the errors are clustered on the matched set, so "
                "homoskedastic and variance_neighbors would be ignored."
            )

    def _adjusts_for_score(self, estimate: Estimate, notes: list[Note]) -> bool:
        """Whether to correct the variance for an estimated propensity score.

        The variance is corrected if the model matches on a score that it fitted itself, and no
        option says otherwise. If the model is outside the theory of Abadie and Imbens (2016), there
        is no correction, and a note of why is appended to ``notes``. The correction counts a unit
        among its own ``variance_neighbors``, so fewer than two raise NotApplicableError.
        """
        opted_out = self.known_score or self.conditional or self.homoskedastic
        is_given = estimate.sample.given_score is not None
        if opted_out or is_given or estimate.spec.metric.score != PROPENSITY:
            return False
        if obstacle := adjustment_obstacle(estimate):
            notes.append(NoScoreCorrection(obstacle, estimate.spec.method_name))
            return False
        if _variance_neighbors(self) < 2:
            raise NotApplicableError(
                "With an estimated propensity score, variance_neighbors counts the unit itself "
                "and must be at least 2."
            )
        return True

    def _raw_outcome_notes(
        self, estimate: Estimate, group_size: int, variance: float
    ) -> list[Note]:
        """A note if the bias regression's residuals would give a much smaller standard error.

        ``variance`` uses the raw outcome's variance within groups of ``group_size`` neighbours.
        That overstates the noise if the regression has terms that were not matched on, so the
        variance is found again from the residuals, and the two are compared.
        """
        if self.homoskedastic or estimate.adjustment is None:
            return []
        # Each arm's own regression where it has one, and else the other's. The treated key is True.
        by_arm = estimate.residuals
        residuals = np.where(estimate.sample.treated, by_arm[max(by_arm)], by_arm[min(by_arm)])
        from_residuals = _known_score_variance(self, estimate, residuals, group_size, [])
        if not variance > _TOO_WIDE**2 * from_residuals > 0:
            return []
        return [RawVariancesTooWide(float(np.sqrt(variance / from_residuals)))]


def _variance_neighbors(method: AbadieImbens) -> int:
    return method.variance_neighbors or DEFAULT_NEIGHBORS


def _known_score_variance(
    method: AbadieImbens, estimate: Estimate, values: Floats, group_size: int, notes: list[Note]
) -> float:
    """The variance of Abadie and Imbens (2006), which takes any propensity score as known.

    It adds the spread of the unit-level effects, unless the method conditions on the covariates, to
    a weighted sum of the units' outcome variances. For a homoskedastic method, the outcome
    variances are one pooled figure. Otherwise each is the variance of ``values`` (each row's
    outcome or residual) among the ``group_size`` nearest units of the same arm. Notes on units
    without such neighbours are appended to ``notes``.
    """
    design = estimate.design
    coefficients = noise_coefficients(design, method.conditional)
    if method.homoskedastic:
        noise = coefficients.sum() * pooled_variance(estimate)
    else:
        needed_cells = nonzero_rows(coefficients)
        variances = local_variances(design, values, needed_cells, group_size, notes)
        noise = dot(coefficients[needed_cells], variances)
    spread = 0.0 if method.conditional else effects_sum_of_squares(estimate)
    return (spread + noise) / design.n_focal**2


def plain_std_error(estimate: Estimate) -> float:
    """The default standard error with any score taken as known, as a yardstick for others."""
    outcome = estimate.outcome.values - estimate.level
    variance = _known_score_variance(AbadieImbens(), estimate, outcome, DEFAULT_NEIGHBORS + 1, [])
    return float(np.sqrt(variance))


def unit_variances(method: AbadieImbens, estimate: Estimate, rows: Bools | None = None) -> Floats:
    """Each row's outcome variance, from its nearest units of the same arm.

    To save searches, a variance is found only for the cells (sets of identical rows) that hold a
    row marked in ``rows``, or by default for the cells that enter the method's variance. Other rows
    get 0. A homoskedastic method gives every row the one pooled variance.
    """
    design = estimate.design
    cells = design.cells
    if method.homoskedastic:
        return np.full(len(estimate.sample), pooled_variance(estimate))
    needed_cells = nonzero_rows(
        noise_coefficients(design, method.conditional)
        if rows is None
        else sum_by(cells.of_row, rows.astype(float))
    )
    outcome = estimate.outcome.values - estimate.level
    variances = local_variances(design, outcome, needed_cells, _variance_neighbors(method) + 1, [])
    by_cell = sum_by(needed_cells, variances, len(cells))
    return by_cell[cells.of_row]


@dataclass(frozen=True, eq=False)
class _NeighborLinearisation:
    """An estimate's influence terms under Abadie and Imbens's method.

    A unit's term is its weight in the estimate times its outcome's standard deviation, which comes
    from its neighbours. The products of two estimates' terms then sum to the covariance that shared
    units' noise causes.
    """

    method: AbadieImbens
    estimate: Estimate
    # Applies the method to any estimate.
    infer: Callable[[Estimate], Findings]

    @property
    def units(self) -> Units:
        return Units(self.estimate.sample.counts)

    @cached_property
    def _needed_variances(self) -> Floats:
        """Each row's outcome variance if the estimate's variance needs it, and otherwise 0."""
        return unit_variances(self.method, self.estimate)

    @cached_property
    def _matched_variances(self) -> Floats:
        """Every matched row's outcome variance, since the noise of any weakens a correlation."""
        is_matched = self.estimate.design.unit_weights > 0
        return np.nan_to_num(unit_variances(self.method, self.estimate, is_matched))

    def influence(self, slopes: dict[bool, float], members: Bools | None = None) -> Influence:
        """A linear combination of the arms' means, with its variance and a term for each row.

        ``slopes`` has the coefficients of the treated (True) and untreated (False) mean.
        ``members`` marks the focal rows, those that look for matches, to average over; None is all.
        A row's term is its weight, as a focal unit and as a match, times its outcome's standard
        deviation. The terms serve for correlations with other estimates. The variance is Abadie and
        Imbens's, which for the population's effect also counts the spread of the unit-level
        effects. The degrees of freedom are infinite, or NaN for a subgroup of one unit.
        """
        estimate = self.estimate
        design = estimate.design
        value = estimate.sum_of_means(slopes, members)
        rows = design.is_focal if members is None else members
        row_slopes = np.where(estimate.sample.treated, slopes[True], slopes[False])
        weights = row_slopes * (rows * design.w + design.usage_by(rows)) / design.mass[rows].sum()
        if members is None:
            terms = weights * np.sqrt(self._needed_variances)
            variance = self._variance_of_combination(slopes)
            return Influence(value, terms, weights, variance, np.inf)
        variance = self.units.variance(weights * np.sqrt(self._needed_variances))
        if not self.method.conditional:
            variance += self._heterogeneity(slopes, members)
        # The reference is normal, but a single unit has no standard error.
        df = np.inf if estimate.sample.counts[members].sum() > 1 else np.nan
        return Influence(value, weights * np.sqrt(self._matched_variances), weights, variance, df)

    def _heterogeneity(self, slopes: dict[bool, float], members: Bools) -> float:
        """The variance that differences in units' true effects add to a subgroup's estimate.

        The estimate is the sum of the treated (True) and untreated (False) mean, each times its
        coefficient in ``slopes``. The means are over the subgroup ``members`` of the focal rows,
        which are those that look for matches. Those units' estimated effects vary both truly and
        through the noise in their own and their matches' outcomes, so that noise is subtracted from
        the effects' sum of squares. The result is negative if the effects happen to vary less than
        their noise alone would make them.
        """
        estimate = self.estimate
        design = estimate.design
        counts = estimate.sample.counts
        rows = design.focal_rows
        focal_weights = members * design.w
        effects = estimate.rescaled({True: slopes[True], False: -slopes[False]}).effects
        deviations = effects - np.average(effects, weights=(counts * focal_weights)[rows])
        spread = dot((counts * focal_weights**2)[rows], deviations**2)
        row_slopes = np.where(estimate.sample.treated, slopes[True], slopes[False])
        noise = counts * row_slopes**2 * self._needed_variances
        # A unit's noise enters its own effect whole, and others' by its squared shares as a match.
        noise_in_spread = dot(noise, focal_weights**2 + design.usage_by(members, power=2))
        return float((spread - noise_in_spread) / design.mass[members].sum() ** 2)

    def _variance_of_combination(self, slopes: dict[bool, float]) -> float:
        """The variance of the sum of the arms' means, each times its coefficient in ``slopes``.

        That sum is the estimate for an outcome rescaled in each arm, so the method applies as it
        is. Only a homoskedastic method needs care: its one pooled outcome variance is common to the
        arms before they are rescaled, so it is taken from the original outcome, and multiplied by
        each arm's squared slope.
        """
        method = self.method
        estimate = self.estimate
        design = estimate.design
        rescaled = estimate.rescaled({True: slopes[True], False: -slopes[False]})
        if not method.homoskedastic:
            return self.infer(rescaled).std_error ** 2
        coefficients = noise_coefficients(design, method.conditional)
        noise_factor = sum(
            slope**2 * coefficients[design.cells.span(arm)].sum() for arm, slope in slopes.items()
        )
        spread = 0.0 if method.conditional else effects_sum_of_squares(rescaled)
        return float(spread + noise_factor * pooled_variance(estimate)) / design.n_focal**2

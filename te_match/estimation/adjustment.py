"""The validated options of bias adjustment, and its fit in one arm."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats, Ints, dot, one_of_each
from te_match.common.checks import check_choice, listed
from te_match.common.notes import Note
from te_match.common.progress import slow_step
from te_match.common.span import Span
from te_match.common.words import counted
from te_match.data.sample import Columns, Sample
from te_match.estimation.flexible.both_arms import BothArms
from te_match.estimation.flexible.fit import Flexible
from te_match.estimation.learner import Learner, is_regressor, unfitted_copy
from te_match.estimation.regression import Linear, Problem, Regression, RegressionFit, SeriesFit
from te_match.exceptions import AssumptionWarning, OptionError
from te_match.matching.design import MatchedDesign
from te_match.matching.scores import terms_of
from te_match.matching.specification import ARM_NOUNS

# Focal units for which a slope is missing matter if they move the estimate by this many standard
# errors, or have this share of the weight, since too few others are then left to compare with.
_MATERIAL_SHIFT = 0.25
_MATERIAL_SHARE = 0.1


@dataclass(frozen=True)
class WeakBiasRegression(Note):
    """An arm's bias regression lacks a slope that the focal units need, or fits exactly."""

    arm: bool
    n_units: float
    # The terms without a slope; empty if the fault is the exact fit.
    left_out: tuple[str, ...]
    # If it was fitted to the matches alone, more units are to be had.
    on_matches: bool

    short_label = "weak bias regression"
    warning = AssumptionWarning

    @property
    def finding(self) -> str:
        units = counted(self.n_units, ARM_NOUNS[self.arm])
        if not self.left_out:
            return f"The bias regression fits its {units} exactly, so it only extrapolates noise."
        return (
            f"The bias regression cannot estimate every slope from its {units} and leaves out "
            f"{listed(self.left_out, 12)}, so part of the imbalance stays."
        )

    @property
    def advice(self) -> str:
        if self.on_matches:
            return "Use fewer terms, more neighbours or bias_sample='all'."
        return "Use fewer terms."


@dataclass(frozen=True, eq=False)
class Adjustment:
    """A model's bias adjustment: which regression, on which terms, fitted to which units."""

    terms: Columns
    regression: Regression
    # The option bias_sample: "matched", "all" or "both".
    sample: str

    @property
    def on_matches(self) -> bool:
        """Whether the regression is weighted by use as a match, or takes the whole arm alike."""
        return self.sample != "all"

    def take(self, rows: Ints) -> "Adjustment":
        return replace(self, terms=self.terms.take(rows))

    def on_subsample(self, whole: Sample, rows: Ints, subsample: Sample) -> "Adjustment":
        """The adjustment for a ``subsample`` that holds these ``rows`` of the ``whole`` sample."""
        if len(subsample) == len(whole):
            return self
        # Terms that are the covariates need no copy of their own.
        is_shared = self.terms is whole.covariates
        return replace(self, terms=subsample.covariates) if is_shared else self.take(rows)

    def covers(self, sample: Sample) -> bool:
        """Whether it holds every term that was matched on."""
        matched_on = {*sample.covariates.terms, *terms_of(sample).terms}
        return bool(matched_on) and matched_on <= set(self.terms.terms)

    @slow_step("Fitting the outcome regression")
    def fit(self, problem: Problem, sampling_weights: Floats) -> RegressionFit:
        """The bias regression in one arm, with a prediction for every row.

        The predictions are used to correct for the differences between units and their matches.
        ``problem`` weights each unit by its use as a match. If the regression is to take the whole
        arm instead, the ``sampling_weights`` replace those weights. In a panel, shocks that are
        common to a period are removed first and added back to the predictions, unless the
        regression is least squares, which handles periods itself. If a term's slope cannot be
        estimated, the fit also records how far the missing slope may move the estimate.
        """
        problem = problem._replace(named=self.terms)
        shocks: Floats | float = 0.0
        if problem.periods is not None and not self.regression.is_least_squares:
            shocks = _period_shocks(problem)
            outcome = problem.outcome - shocks
            problem = problem._replace(outcome=outcome, original=outcome)
        whole_arm = problem._replace(weights=problem.reservoir * sampling_weights)
        fit = self.regression.fit(problem if self.on_matches else whole_arm)
        if fit.span is not None and fit.span.dropped:
            if problem.periods is not None and self.regression.is_least_squares:
                # The terms as least squares saw them, which its span refers to.
                problem = problem._replace(terms=problem.terms_within_periods())
            shift = _shift_outside(fit.span, fit.predictions, problem)
            fit = replace(fit, shift_outside_span=shift)
        return replace(fit, predictions=fit.predictions + shocks)

    def notes(self, design: MatchedDesign, arm: bool, fit: RegressionFit) -> list[Note]:
        """The notes on the bias regression ``fit`` of one ``arm``, which is True for the treated.

        There is a warning if the regression lacks a slope that matters to the estimate, or if the
        regression has no more units than coefficients. Otherwise the notes only name any terms that
        were dropped as collinear, or nearly so.
        """
        span = fit.span
        sample = design.sample
        # The span says which terms were kept and which dropped. The user's own regressor has none.
        if span is None:
            return []
        in_arm = sample.treated == arm
        n_used = sample.counts[in_arm & (design.usage > 0) if self.on_matches else in_arm].sum()
        # Collinear terms do no harm unless the focal units lie outside the fitted span.
        if fit.shift_outside_span > _MATERIAL_SHIFT:
            lost = tuple(self.terms.names[column] for column in span.dropped)
            return [WeakBiasRegression(arm, float(n_used), lost, self.on_matches)]
        if n_used <= len(span.kept) + 1:
            return [WeakBiasRegression(arm, float(n_used), (), self.on_matches)]
        return span.notes(self.terms.names, "The bias regression")


def _period_shocks(problem: Problem) -> Floats:
    """For each row of a panel, the shock to the outcome that is common to its period.

    A shock is the period's mean outcome less the part of that mean which the terms explain. The
    shocks are the period effects of a linear regression with period fixed effects, fitted with
    equal weights to the whole arm that supplies matches. They are removed before a bias regression
    that takes no account of periods.
    """
    fit = Linear().fit(problem._replace(weights=problem.reservoir.astype(float)))
    assert isinstance(fit, SeriesFit) and fit.span is not None
    from_terms = fit.span.design(problem.terms) @ fit.smoother.coefficients
    shocks = problem.period_means(problem.outcome - from_terms)
    # What is left of the outcome has a mean of 0, wherever the terms have their origin.
    return shocks + from_terms[problem.reservoir].mean()


def _shift_outside(span: Span, predictions: Floats, problem: Problem) -> float:
    """How far the focal units that lack a slope move the estimate, in rough standard errors.

    This decides whether to warn about a term that the bias regression dropped for being constant or
    collinear among the rows that it was fitted to. A focal unit (one that looked for matches) that
    breaks that relation lies outside the ``span`` of those rows, so its entry in ``predictions``
    misses the term's effect. The shift is those units' total residual, measured from the other
    focal units' mean residual. The shift is infinite if the units outside hold so much of the
    weight that too few others are left to compare with.
    """
    focal = np.flatnonzero(problem.targets)
    matches = np.flatnonzero(problem.weights)
    outside = span.outside(problem.terms[focal])
    # Each focal row's total weight: one unit's weight in the estimate, times the row's units.
    mass = (problem.targets * problem.counts)[focal]
    if not outside.any():
        return 0.0
    if mass[outside].sum() > _MATERIAL_SHARE * mass.sum():
        return np.inf
    residuals = problem.outcome - predictions
    deviations = residuals[focal] - np.average(residuals[focal], weights=mass * ~outside)
    # The variance of the estimate's numerator, from the focal units and from their matches.
    variance = dot(mass * problem.targets[focal], deviations**2)
    variance += dot(problem.counts[matches], (problem.weights * residuals)[matches] ** 2)
    rounding = 1e-9 * dot(mass, np.abs(problem.outcome[focal]))
    return abs(dot(mass * outside, deviations)) / (np.sqrt(variance) + rounding or np.inf)


def _exact_levels(sample: Sample) -> tuple[Ints, ...]:
    """If the strata cross several exact variables: for each of those, every stratum's level."""
    if sample.strata is None or len(sample.exact) < 2:
        return ()
    columns = (sample.exact_values(name, one_of_each(sample.strata)) for name in sample.exact)
    return tuple(pd.factorize(column, use_na_sentinel=False)[0] for column in columns)


def problem_in(
    design: MatchedDesign, arm: bool, terms: Floats, outcome: Floats, original: Floats
) -> Problem:
    """The data for a regression of ``outcome`` on ``terms`` among the matches in one arm.

    ``arm`` is True for the treated. Each of its units is weighted by its use as a match, and the
    predictions are for the focal units (those that looked for matches) of the other arm.
    ``outcome`` may be centred or a residual; ``original`` is the outcome as it was given.
    """
    sample = design.sample
    in_arm = sample.treated == arm
    return Problem(
        terms,
        outcome,
        original,
        weights=in_arm * design.usage,
        targets=(design.is_focal & ~in_arm) * design.w,
        counts=sample.counts,
        reservoir=in_arm & ~design.geometry.trimmed,
        strata=sample.strata,
        labels=sample.labels,
        clusters=sample.clusters,
        seed=design.spec.seed,
        exact_levels=_exact_levels(sample),
        periods=None if sample.periods is None else sample.periods.codes,
    )


def adjustment_from(
    sample: Sample, terms: Columns | None, bias_adjust: Any, bias_model: Any, bias_sample: str
) -> Adjustment | None:
    """The bias adjustment that a model's options ask for, once checked; None if they ask for none.

    ``bias_adjust``, ``bias_model`` and ``bias_sample`` are the user's options. ``terms`` are those
    that ``bias_adjust`` names, or None if it is a flag: the covariates then serve, or else the
    propensity score's terms. Any ``bias_model`` but the linear one turns adjustment on by itself. A
    cross-fitted regressor always learns from the whole arm, so ``bias_sample`` is not kept for it.
    """
    check_choice("bias_sample", bias_sample, ("matched", "all", "both"))
    regression = _regression_from(bias_model)
    if isinstance(regression, Flexible | BothArms):
        regression = BothArms() if bias_sample == "both" else Flexible()
    elif bias_sample == "both":
        raise OptionError(
            "bias_sample='both' needs bias_model='flexible', the only regression that can learn "
            "from both arms. With another bias_model, use bias_sample='matched' or 'all'."
        )
    if terms is None and not bias_adjust and regression.is_least_squares:
        if bias_sample != "matched":
            raise OptionError(
                f"bias_sample={bias_sample!r} would be ignored: it needs bias_adjust."
            )
        return None
    terms = terms or (sample.covariates if sample.covariates.names else sample.score_terms)
    if terms is None:
        raise OptionError(
            "Bias adjustment needs covariates; or give bias_adjust a formula such as 'age'."
        )
    return Adjustment(terms, regression, "matched" if regression.is_cross_fitted else bias_sample)


def _regression_from(bias_model: Any) -> Regression:
    """The regression that ``bias_model`` names, or the user's regressor, to be cross-fitted."""
    if isinstance(bias_model, Regression):
        return bias_model
    if is_regressor(bias_model):
        if isinstance(bias_model, type):
            raise OptionError(f"bias_model needs an instance, such as {bias_model.__name__}().")
        return Learner(unfitted_copy(bias_model))
    check_choice("bias_model (unless it has fit and predict)", bias_model, ("linear", "flexible"))
    return Linear() if bias_model == "linear" else Flexible()

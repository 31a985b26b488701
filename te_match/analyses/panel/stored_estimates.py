"""Store each lead's estimate in little memory, as `stored_designs.py` does for its design."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from te_match.analyses.panel.recomputed import briefly_cached, recomputed, stored_as
from te_match.common.arrays import Floats, sum_by
from te_match.data.outcome import Outcome
from te_match.estimation.adjustment import Adjustment, problem_in
from te_match.estimation.estimate import Estimate
from te_match.estimation.regression import RegressionFit, Smoother
from te_match.estimation.series import Series
from te_match.matching.design import MatchedDesign


class _StoredSeries(Series):
    """A design matrix whose terms ``make_terms`` gives, and which keeps ``small_strata``."""

    terms = recomputed(lambda self: self.make_terms())
    strata = recomputed(
        lambda self: None if self.small_strata is None else self.small_strata.astype(np.intp)
    )


class _StoredSmoother(Smoother):
    """A smoother of the rows of ``sample``, which keeps only the weights of the ``fitted`` rows."""

    weights = recomputed(lambda self: sum_by(self.fitted, self.fitted_weights, len(self.sample)))
    counts = recomputed(lambda self: self.sample.counts)
    unit_leverage = briefly_cached(Smoother, "unit_leverage")


class _StoredOutcome(Outcome):
    """An outcome whose values ``make_values`` gives."""

    values = recomputed(lambda self: self.make_values())


def _residuals(estimate: Estimate) -> dict[bool, Floats]:
    """The centred outcome less any regression. Only the candidates' arm supplies matches."""
    centred = estimate.outcome.values - estimate.level
    return {False: centred - estimate.fits[False].predictions if estimate.fits else centred}


class _StoredEstimate(Estimate):
    """An estimate that does not keep its residuals."""

    residuals = recomputed(_residuals)


def stored_outcome(outcome: Outcome, make_values: Callable[[], Floats]) -> Outcome:
    """A lead's outcome without its values. A kind with rules of its own stays as it is."""
    if type(outcome) is not Outcome:
        return outcome
    return stored_as(_StoredOutcome, outcome, make_values=make_values)


def stored_estimate(estimate: Estimate) -> Estimate:
    """A lead's estimate without its residuals, or its bias regression's copies of the data."""
    fits = {arm: _stored_fit(fit, estimate) for arm, fit in estimate.fits.items()}
    return stored_as(_StoredEstimate, estimate, fits=fits)


def _stored_fit(fit: RegressionFit, estimate: Estimate) -> RegressionFit:
    """A bias regression of this estimate, with each smoother in it stored in less memory."""
    parts: dict[str, Any] = {}
    for field in fields(fit):
        part = getattr(fit, field.name)
        if isinstance(part, RegressionFit):
            parts[field.name] = _stored_fit(part, estimate)
        elif isinstance(part, Smoother):
            parts[field.name] = _stored_smoother(part, estimate)
    return replace(fit, **parts)


def _stored_smoother(smoother: Smoother, estimate: Estimate) -> Smoother:
    """The smoother without those of its arrays that the estimate's design can give again."""
    assert estimate.adjustment is not None
    sample = estimate.sample
    series = smoother.series
    strata = series.strata
    parts: dict[str, Any] = {
        "make_terms": partial(_terms_as_fitted, estimate.design, estimate.adjustment),
        "small_strata": None if strata is None else strata.astype(np.min_scalar_type(strata.max())),
    }
    # A flexible regression may have added a term of its own, and may count copies as one unit.
    if not np.array_equal(parts["make_terms"](), series.terms, equal_nan=True):
        parts["terms"] = series.terms
    own_counts = {}
    if not np.array_equal(smoother.counts, sample.counts):
        own_counts["counts"] = smoother.counts
    fitted = np.flatnonzero(smoother.weights)
    return stored_as(
        _StoredSmoother,
        smoother,
        series=stored_as(_StoredSeries, series, **parts),
        sample=sample,
        fitted=fitted,
        fitted_weights=smoother.weights[fitted],
        **own_counts,
    )


def _terms_as_fitted(design: MatchedDesign, adjustment: Adjustment) -> Floats:
    """The bias regression's terms. Least squares takes them less their means in each period."""
    terms = adjustment.terms.values
    if not adjustment.regression.is_least_squares:
        return terms
    no_outcome = np.empty(0)
    return problem_in(design, False, terms, no_outcome, no_outcome).terms_within_periods()

"""The one interface to outcome regressions, and its linear form."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints, dot, inverse_of, one_of_each, ratio, sum_by
from te_match.common.span import Span, standardise
from te_match.data.sample import Clusters, Columns
from te_match.estimation.series import Series


def mean_by(group: Ints, values: Floats, weights: Floats | Bools) -> Floats:
    """For each row, the weighted mean of the values in its group."""
    mass: Floats = np.asarray(weights, dtype=float)
    return ratio(sum_by(group, mass * values), sum_by(group, mass))[group]


class Problem(NamedTuple):
    """Fit the outcome on the terms in the rows with a weight, and predict it in every row."""

    terms: Floats
    # The outcome less a typical value, which keeps its precision.
    outcome: Floats
    # The outcome as it was given, for a regressor that needs its own values, such as 0 and 1.
    original: Floats
    # Each unit's weight in the fit.
    weights: Floats
    # Each focal unit's weight in the average that the predictions are for.
    targets: Floats
    # The number of units in each row.
    counts: Floats
    # The rows whose outcomes may be learned from, with or without a weight.
    reservoir: Bools
    strata: Ints | None = None
    # Cross-fitting assigns rows to folds by their labels, their clusters and this seed.
    labels: pd.Index | None = None
    clusters: Clusters | None = None
    seed: int = 0
    # The terms with their names, for a regressor that picks columns by name.
    named: Columns | None = None
    # If strata cross several exact variables: for each of those, every stratum's level.
    exact_levels: tuple[Ints, ...] = ()
    # Variables on which every stratum has slopes of its own, each with a penalty of 1.
    varying: Floats | None = None
    # In a panel, each row's period. What is common to a period must not reach the slopes.
    periods: Ints | None = None

    def take(self, rows: Ints) -> "Problem":
        parts: list[Any] = []
        for value in self:
            if isinstance(value, Clusters | Columns):
                parts.append(value.take(rows))
            elif value is None or isinstance(value, int | tuple):
                parts.append(value)
            else:
                parts.append(value[rows])
        return Problem._make(parts)

    def period_means(self, values: Floats) -> Floats:
        """For each row, the mean of these values in its period, over the whole arm."""
        assert self.periods is not None
        return mean_by(self.periods, values, self.reservoir * self.counts)

    def terms_within_periods(self) -> Floats:
        """The terms less their periods' means. One that only marks the period stays as it is."""
        assert self.periods is not None
        terms = self.terms.copy(order="F")
        one_row = one_of_each(self.periods)
        for column in terms.T:
            if (column != column[one_row][self.periods]).any():
                column -= self.period_means(column)
        return terms

    def span(self) -> Span:
        """The linear span of the terms, among the rows with a weight."""
        rows = np.flatnonzero(self.weights)
        mass = self.weights[rows] * self.counts[rows]
        return standardise(self.terms[rows], mass / mass.min()).span


class Unresolved(NamedTuple):
    """A bias that a fit expects to have left."""

    value: float = 0.0
    # The variance of that figure.
    noise: float = 0.0
    # The sum of the squares of the units' parts: its expected square if they had random signs.
    chance: float = 0.0


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """Predictions whose dependence on any one outcome is negligible, as after cross-fitting."""

    predictions: Floats
    # The span of the linear terms in the fit's rows, if it has such terms.
    span: Span | None = field(default=None, kw_only=True)
    # The effective number of coefficients.
    edf: float = field(default=0.0, kw_only=True)
    # The sum of squares that it explains beyond its linear terms, less any penalty.
    curvature: float = field(default=0.0, kw_only=True)
    # An estimate of the detail that the fit has smoothed over, if it has one.
    remainder: "Smoother | None" = field(default=None, kw_only=True)
    # How far the focal units for which a slope is missing move the estimate, in standard errors.
    shift_outside_span: float = field(default=0.0, kw_only=True)

    def unresolved(self, gaps: Floats, counts: Floats, residuals: Floats) -> "Unresolved":
        """The bias that it expects to have left in the sum of ``gaps`` times the outcome."""
        if self.remainder is None:
            return Unresolved()
        rows = np.flatnonzero(gaps)
        noise = self.remainder.implied_weights(counts * gaps) * residuals
        terms = gaps[rows] * self.remainder.at(rows)
        return Unresolved(
            dot(counts[rows], terms), dot(counts, noise**2), dot(counts[rows], terms**2)
        )

    def implied_weights(self, contrast: Floats) -> Floats:
        """The weight of each unit's outcome in the sum of ``contrast`` times the predictions."""
        return np.zeros(len(self.predictions))

    def leverage(self, group: Ints | None = None) -> Floats:
        """For each row, the share of a shock to its unit, or its group, that the fit absorbs."""
        return np.zeros(len(self.predictions))


class Regression(ABC):
    """A model of one arm's outcome. The layers above ask it these questions, not its type."""

    # Whether it is the plain least squares that R and Stata adjust with.
    is_least_squares: ClassVar[bool] = False
    # Whether its fits can tell each outcome's weight in a sum of predictions.
    has_implied_weights: ClassVar[bool] = True
    # Whether it is cross-fitted, which it always is on the whole arm.
    is_cross_fitted: ClassVar[bool] = False
    # Whether its fits judge the bias that they leave, so that no other regression need look.
    judges_own_bias: ClassVar[bool] = False
    # Whether the clustered sandwich counts the noise in the strata's levels only once. Counting it
    # twice errs on the safe side, and in cross-sections, regressions that were released that way
    # keep their numbers.
    counts_levels_once: ClassVar[bool] = False

    @property
    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def fit(self, problem: Problem) -> RegressionFit: ...


class Linear(Regression):
    """Weighted least squares, as in R and Stata: it takes no account of strata.

    In a panel, the outcome and the terms are measured from the mean of their period's candidates.
    An intercept for each period would do the same, but a period may have only one match.
    """

    title = "linear"
    is_least_squares = True

    def fit(self, problem: Problem) -> RegressionFit:
        levels: Floats | float = 0.0
        if problem.periods is not None:
            levels = problem.period_means(problem.outcome)
            problem = problem._replace(
                terms=problem.terms_within_periods(), outcome=problem.outcome - levels
            )
        rows = np.flatnonzero(problem.weights)
        mass = problem.weights[rows] * problem.counts[rows]
        span = problem.span()
        series = Series(span.design, len(span.kept) + 1, problem.terms)
        gram = series.gram(rows, mass, problem.outcome)
        smoother = Smoother.of(series, problem, inverse_of(gram[:-1, :-1]), gram)
        return SeriesFit(smoother.at() + levels, smoother, span=span, edf=smoother.edf(gram))


@dataclass(frozen=True, eq=False)
class Smoother:
    """The function z'β, with β = G⁻¹ Σ ω z y and G = Σ ω z z' plus any penalty."""

    series: Series
    weights: Floats
    counts: Floats
    inverse: Floats
    coefficients: Floats

    @classmethod
    def of(cls, series: Series, problem: Problem, inverse: Floats, gram: Floats) -> "Smoother":
        return cls(series, problem.weights, problem.counts, inverse, inverse @ gram[:-1, -1])

    def edf(self, gram: Floats) -> float:
        """The effective number of coefficients."""
        return float(np.sum(self.inverse * gram[:-1, :-1]))

    def at(self, rows: Ints | None = None) -> Floats:
        return self.series.times(self.coefficients, rows)

    def implied_weights(self, contrast: Floats) -> Floats:
        rows = np.flatnonzero(self.weights)
        implied = np.zeros(len(self.weights))
        direction = self.inverse @ self.series.total(contrast)
        implied[rows] = self.weights[rows] * self.series.times(direction, rows)
        return implied

    def group_leverage(self, group: Ints) -> Floats:
        """ω z'G⁻¹z, with a group's total ω and its weighted mean z."""
        rows = np.flatnonzero(self.weights)
        mass = self.weights[rows] * self.counts[rows]
        absorbed = np.zeros(group.max() + 1)
        for names, sums in self.series.group_totals(group, rows, mass):
            absorbed[names] = np.einsum("ij,ij->i", sums @ self.inverse, sums)
        return ratio(absorbed, sum_by(group[rows], mass, len(absorbed)))[group]

    @cached_property
    def unit_leverage(self) -> Floats:
        rows = np.flatnonzero(self.weights)
        leverage = np.zeros(len(self.weights))
        for part, z in self.series.blocks(rows):
            leverage[rows[part]] = np.einsum("ij,ij->i", z @ self.inverse, z)
        return leverage * self.weights


@dataclass(frozen=True, eq=False)
class SeriesFit(RegressionFit):
    """Predictions that are linear in the outcomes."""

    smoother: Smoother

    def implied_weights(self, contrast: Floats) -> Floats:
        return self.smoother.implied_weights(contrast)

    def leverage(self, group: Ints | None = None) -> Floats:
        return self.smoother.unit_leverage if group is None else self.smoother.group_leverage(group)

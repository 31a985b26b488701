"""The one interface to outcome regressions, and its linear form."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import (
    Bools,
    Floats,
    Ints,
    dot,
    inverse_of,
    nonzero_rows,
    one_of_each,
    ratio,
    sum_by,
)
from te_match.common.span import Span, standardise
from te_match.data.sample import Clusters, Columns
from te_match.estimation.series import Series


def mean_by(group: Ints, values: Floats, weights: Floats | Bools) -> Floats:
    """For each row, the weighted mean of the values in its group."""
    mass: Floats = np.asarray(weights, dtype=float)
    return ratio(sum_by(group, mass * values), sum_by(group, mass))[group]


class Problem(NamedTuple):
    """The data of a regression that is fitted to the rows with a weight, and predicts every row."""

    # The regressors, a column for each.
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

    @property
    def fitted_rows(self) -> Ints:
        """The rows with a weight."""
        return nonzero_rows(self.weights)

    @property
    def n_fitted(self) -> float:
        """The number of units with a weight."""
        return float(self.counts[self.fitted_rows].sum())

    def take(self, rows: Ints) -> "Problem":
        """The same regression problem on only these rows.

        Every field with an entry for each row is cut down. The others, such as the seed, stay.
        """
        fields: list[Any] = []
        for value in self:
            if isinstance(value, Clusters | Columns):
                fields.append(value.take(rows))
            elif value is None or isinstance(value, int | tuple):
                fields.append(value)
            else:
                fields.append(value[rows])
        return Problem._make(fields)

    def period_means(self, values: Floats) -> Floats:
        """For each row, the mean of these values in its period, over the whole arm."""
        assert self.periods is not None
        return mean_by(self.periods, values, self.reservoir * self.counts)

    def terms_within_periods(self) -> Floats:
        """A panel's terms less their means in each period. One that is constant in each stays."""
        assert self.periods is not None
        terms = self.terms.copy(order="F")
        one_row = one_of_each(self.periods)
        for column in terms.T:
            if (column != column[one_row][self.periods]).any():
                column -= self.period_means(column)
        return terms

    def span(self) -> Span:
        """The linear span of the terms, among the rows with a weight."""
        rows = self.fitted_rows
        mass = self.weights[rows] * self.counts[rows]
        return standardise(self.terms[rows], mass / mass.min()).span


class Unresolved(NamedTuple):
    """The bias that a fit expects to have left in a weighted sum of outcomes."""

    value: float = 0.0
    # The variance of that figure.
    noise: float = 0.0
    # The units' contributions to it, squared and summed: its expected square under random signs.
    chance: float = 0.0


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """An outcome regression's prediction for every row, with what inference needs to know of it.

    This base class is for predictions that hardly depend on any one outcome, as after
    cross-fitting, so its implied weights and leverages are 0.
    """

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
        """The bias that the fit expects to have left in the sum of ``gaps`` times the outcome.

        ``gaps`` is each unit's weight as a focal unit (one that looked for matches) less its weight
        as a match, and ``counts`` the units in each row. The bias is the sum of the gaps times the
        ``remainder``, which estimates the detail that the fit has smoothed over; the bias is 0 if
        the fit has no remainder. That sum is linear in the outcomes, so its variance is a sandwich
        of their implied weights and the ``residuals``.

        The result holds the bias (``value``), that variance (``noise``), and the sum of the units'
        squared contributions to the bias (``chance``).
        """
        if self.remainder is None:
            return Unresolved()
        rows = nonzero_rows(gaps)
        noise = self.remainder.implied_weights(counts * gaps) * residuals
        contributions = gaps[rows] * self.remainder.at(rows)
        return Unresolved(
            value=dot(counts[rows], contributions),
            noise=dot(counts, noise**2),
            chance=dot(counts[rows], contributions**2),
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
        """The weighted least-squares regression of the outcome on a constant and the terms.

        It is fitted to the rows with a weight, without any collinear terms, and predicts every row.
        In a panel, each period's means are removed first, and the outcome's are added back to the
        predictions.
        """
        period_levels: Floats | float = 0.0
        if problem.periods is not None:
            period_levels = problem.period_means(problem.outcome)
            problem = problem._replace(
                terms=problem.terms_within_periods(), outcome=problem.outcome - period_levels
            )
        rows = problem.fitted_rows
        mass = problem.weights[rows] * problem.counts[rows]
        span = problem.span()
        series = Series(span.design, len(span.kept) + 1, problem.terms)
        # Its last row and column are the outcome's.
        gram = series.gram(rows, mass, problem.outcome)
        smoother = Smoother.of(series, problem, inverse_of(gram[:-1, :-1]), gram)
        return SeriesFit(smoother.at() + period_levels, smoother, span=span, edf=smoother.edf(gram))


@dataclass(frozen=True, eq=False)
class Smoother:
    """A fitted linear smoother: the function z'β, with β = G⁻¹ Σ ω z y.

    Here z is a unit's row of the ``series``, ω its weight and y its outcome. G is Σ ω z z' plus any
    penalty, and ``inverse`` is G⁻¹.
    """

    series: Series
    weights: Floats
    counts: Floats
    inverse: Floats
    coefficients: Floats

    @classmethod
    def of(cls, series: Series, problem: Problem, inverse: Floats, gram: Floats) -> "Smoother":
        """The fit from G⁻¹ and the cross-products ``gram``, whose last column is the outcome's."""
        return cls(series, problem.weights, problem.counts, inverse, inverse @ gram[:-1, -1])

    def edf(self, gram: Floats) -> float:
        """The effective number of coefficients."""
        return float(np.sum(self.inverse * gram[:-1, :-1]))

    def at(self, rows: Ints | None = None) -> Floats:
        """The fitted values in these rows, or in all."""
        return self.series.times(self.coefficients, rows)

    def implied_weights(self, contrast: Floats) -> Floats:
        """The weight of each unit's outcome in the sum of ``contrast`` times the fitted values."""
        rows = nonzero_rows(self.weights)
        implied = np.zeros(len(self.weights))
        direction = self.inverse @ self.series.total(contrast)
        implied[rows] = self.weights[rows] * self.series.times(direction, rows)
        return implied

    def group_leverage(self, group: Ints) -> Floats:
        """For each row, the share of a shock to its whole group (a cluster) that the fit absorbs.

        This leverage serves to correct cluster-robust variances for residuals that the fit has
        shrunk. It is ω z'G⁻¹z, where ω is the group's total weight, z its weighted mean row of the
        design matrix, and G the fit's penalised cross-products.
        """
        rows = nonzero_rows(self.weights)
        mass = self.weights[rows] * self.counts[rows]
        absorbed = np.zeros(group.max() + 1)
        for groups, sums in self.series.group_totals(group, rows, mass):
            absorbed[groups] = np.einsum("ij,ij->i", sums @ self.inverse, sums)
        return ratio(absorbed, sum_by(group[rows], mass, len(absorbed)))[group]

    @cached_property
    def unit_leverage(self) -> Floats:
        """The diagonal of the hat matrix, ω z'G⁻¹z, for one unit of each row."""
        rows = nonzero_rows(self.weights)
        leverage = np.zeros(len(self.weights))
        for block, z in self.series.blocks(rows):
            leverage[rows[block]] = np.einsum("ij,ij->i", z @ self.inverse, z)
        return leverage * self.weights


@dataclass(frozen=True, eq=False)
class SeriesFit(RegressionFit):
    """Predictions that are linear in the outcomes."""

    smoother: Smoother

    def implied_weights(self, contrast: Floats) -> Floats:
        return self.smoother.implied_weights(contrast)

    def leverage(self, group: Ints | None = None) -> Floats:
        return self.smoother.unit_leverage if group is None else self.smoother.group_leverage(group)

"""The one interface to outcome regressions, and its linear form."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from te_match.arrays import Bools, Floats, Ints, inverse_of, ratio, sum_by
from te_match.span import Span, standardise

_VALUES_AT_ONCE = 2**19


class Problem(NamedTuple):
    """Fit the outcome on the terms in the rows with a weight, and predict it in every row."""

    terms: Floats
    outcome: Floats
    # Each unit's weight, and the number of units in each row.
    weights: Floats
    counts: Floats
    # The rows whose outcomes may be learned from, with or without a weight.
    pool: Bools
    # For a regression that needs folds: the rows' labels, and the seed that deals them out.
    labels: pd.Index | None = None
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Fit:
    """Predictions whose dependence on any one outcome is negligible, as after cross-fitting."""

    predictions: Floats
    # That of the linear terms in the fit's rows, if it has such terms.
    span: Span | None = field(default=None, kw_only=True)

    def implied_weights(self, contrast: Floats) -> Floats:
        """The weight of each unit's outcome in the sum of ``contrast`` times the predictions."""
        return np.zeros(len(self.predictions))

    def leverage(self, group: Ints | None = None) -> Floats:
        """For each row, the share of a shock to its unit, or its group, that the fit absorbs."""
        return np.zeros(len(self.predictions))


class Regression(ABC):
    title: ClassVar[str]

    @abstractmethod
    def fit(self, problem: Problem) -> Fit: ...


class Linear(Regression):
    """Weighted least squares."""

    title = "linear"

    def fit(self, problem: Problem) -> Fit:
        rows = np.flatnonzero(problem.weights)
        mass = problem.weights[rows] * problem.counts[rows]
        span = standardise(problem.terms[rows], mass / mass.min()).span
        series = Series(span.design, len(span.kept) + 1, problem.terms)
        gram = series.gram(rows, mass, problem.outcome)
        inverse = inverse_of(gram[:-1, :-1])
        return SeriesFit.of(series, problem, inverse, inverse @ gram[:-1, -1], span)


@dataclass(frozen=True, eq=False)
class Series:
    """Functions z of the terms, computed for a few rows at a time to save memory."""

    features: Callable[[Floats], Floats]
    width: int
    terms: Floats

    def blocks(self, rows: Ints | None = None) -> Iterator[tuple[slice, Floats]]:
        """Stretches of ``rows``, or of all rows, with their z."""
        step = max(256, _VALUES_AT_ONCE // self.width)
        for start in range(0, len(self.terms if rows is None else rows), step):
            part = slice(start, start + step)
            which = part if rows is None else rows[part]
            fits_at_once = len(self.terms) <= step
            yield part, self._whole[which] if fits_at_once else self.features(self.terms[which])

    def gram(self, rows: Ints, mass: Floats, outcome: Floats) -> Floats:
        """The weighted cross-products of z and, last, the outcome."""
        gram = np.zeros((self.width + 1, self.width + 1))
        for part, z in self.blocks(rows):
            scaled = np.column_stack([z, outcome[rows[part]]])
            scaled *= np.sqrt(mass[part])[:, None]
            gram += scaled.T @ scaled
        return gram

    def total(self, amounts: Floats) -> Floats:
        rows = np.flatnonzero(amounts)
        parts = (np.einsum("i,ij->j", amounts[rows[part]], z) for part, z in self.blocks(rows))
        return sum(parts, np.zeros(self.width))

    def times(self, coefficients: Floats, rows: Ints | None = None) -> Floats:
        parts = [np.einsum("ij,j->i", z, coefficients) for _, z in self.blocks(rows)]
        return np.concatenate([np.empty(0), *parts])

    @cached_property
    def _whole(self) -> Floats:
        return self.features(self.terms)


@dataclass(frozen=True, eq=False)
class SeriesFit(Fit):
    """Predictions z'β, with β = G⁻¹ Σ ω z y and G = Σ ω z z' plus any penalty."""

    series: Series
    weights: Floats
    counts: Floats
    inverse: Floats

    @classmethod
    def of(
        cls, series: Series, problem: Problem, inverse: Floats, coefficients: Floats, span: Span
    ) -> "SeriesFit":
        return cls(
            series.times(coefficients), series, problem.weights, problem.counts, inverse, span=span
        )

    def implied_weights(self, contrast: Floats) -> Floats:
        rows, implied = np.flatnonzero(self.weights), np.zeros(len(self.weights))
        direction = self.inverse @ self.series.total(contrast)
        implied[rows] = self.weights[rows] * self.series.times(direction, rows)
        return implied

    def leverage(self, group: Ints | None = None) -> Floats:
        """ω z'G⁻¹z; for a group, the same with its total ω and its weighted mean z."""
        if group is None:
            return self._unit_leverage
        rows = np.flatnonzero(self.weights)
        rows = rows[np.argsort(group[rows], kind="stable")]
        mass, owner = self.weights[rows] * self.counts[rows], group[rows]
        absorbed = np.zeros(group.max() + 1)
        open_group, open_sum = -1, np.zeros(self.series.width)
        for part, z in self.series.blocks(rows):
            names, starts = np.unique(owner[part], return_index=True)
            sums = np.add.reduceat(z * mass[part, None], starts)
            if names[0] == open_group:
                sums[0] += open_sum
            open_group, open_sum = names[-1], sums[-1]
            absorbed[names] = np.einsum("ij,ij->i", sums @ self.inverse, sums)
        return ratio(absorbed, sum_by(owner, mass, len(absorbed)))[group]

    @cached_property
    def _unit_leverage(self) -> Floats:
        rows, leverage = np.flatnonzero(self.weights), np.zeros(len(self.weights))
        for part, z in self.series.blocks(rows):
            leverage[rows[part]] = np.einsum("ij,ij->i", z @ self.inverse, z)
        return leverage * self.weights

"""The curves and interactions that the flexible regression may use, in groups.

Each is a bounded function of *axes*: the terms, made symmetric, standardised and clipped a little
beyond the data, so that a skewed term is resolved where its values lie and nothing grows wildly.
After those come their *folds*, or distances from the mean, and then *indexes* that combine both.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from te_match.arrays import Floats, Ints, dot, sum_by
from te_match.estimation.screening import EDGE, Ranking, rank_terms, weighted_slopes
from te_match.span import Span

_SHAPE_LEVELS = np.array([0.05, 0.5, 0.95, 0.1, 0.9])
_CURVE_LEVELS, _STEP_LEVELS = (np.arange(7) + 0.5) / 7, (np.arange(18) + 0.5) / 18
_LEVELS = np.r_[_SHAPE_LEVELS, _CURVE_LEVELS, _STEP_LEVELS]
# The ratio of a term's two tails above which it is logged, and at which it is capped.
_SKEWED, _MOST_SKEWED = 1.35, 50.0
_FEW_VALUES = 5
# When one value holds this share of the units, the deciles say nothing of the others' spread.
_NEARLY_ALL = 0.8
_INDEX_KNOTS = np.linspace(-1.4, 1.4, 5)
# How many axes, the strongest first, get curves, products, higher products and steps.
_MOST_CURVED, _MOST_CROSSED, _MOST_TANGLED, _MOST_STEPPED = 30, 16, 7, 5
# The units that a group needs, beyond those for the linear terms.
_UNITS_FOR_CURVES, _UNITS_FOR_PRODUCTS, _UNITS_FOR_DETAIL = 20, 40, 100
_EVENTS_A_UNIT = 3
EVENTS_TO_TUNE = _EVENTS_A_UNIT * _UNITS_FOR_CURVES


class Axis(NamedTuple):
    """u = (g(x - median) - mean) / spread, where g is a shifted logarithm if x is skewed."""

    column: int
    median: float
    # g(v) = log(1 + v / shift), continued as a line below ``floor``; 0 for no logarithm.
    shift: float
    floor: float
    mean: float = 0.0
    spread: float = 1.0

    def __call__(self, x: Floats) -> Floats:
        u = x - self.median
        if self.shift:
            u = u / self.shift + 1
            u = np.log(np.maximum(u, self.floor)) + np.minimum(u / self.floor - 1, 0)
        return (u - self.mean) / self.spread


class Curve(NamedTuple):
    """An axis and its rounded distances from the knots."""

    axis: int
    knots: Floats
    # Whether the axis is the outcome's own linear index.
    is_link: bool = False
    units_needed: int = _UNITS_FOR_CURVES

    @property
    def width(self) -> int:
        return len(self.knots) + 1

    def fill(self, axes: Floats, out: Floats) -> None:
        out[0] = axes[self.axis]
        _rounded_size(axes[self.axis] - self.knots[:, None], out=out[1:])


class Products(NamedTuple):
    """The product of the axes in each row of ``sets``."""

    sets: Ints
    units_needed: int

    @property
    def width(self) -> int:
        return len(self.sets)

    def fill(self, axes: Floats, out: Floats) -> None:
        np.multiply(axes[self.sets[:, 0]], axes[self.sets[:, 1]], out=out)
        for further in self.sets.T[2:]:
            out *= axes[further]


class Steps(NamedTuple):
    """Steep steps along an axis, in the outcome's level or in its slope on another axis."""

    axis: int
    knots: Floats
    times: int | None
    units_needed: int = _UNITS_FOR_DETAIL

    @property
    def width(self) -> int:
        return len(self.knots)

    def fill(self, axes: Floats, out: Floats) -> None:
        # The closer the knots, the steeper the steps.
        np.tanh(len(self.knots) / 1.5 * (axes[self.axis] - self.knots[:, None]), out=out)
        if self.times is not None:
            out *= axes[self.times]


Group = Curve | Products | Steps


@dataclass(frozen=True, eq=False)
class Basis:
    """Called on raw terms, it gives a constant, the linear terms and then each group's columns."""

    span: Span
    axes: tuple[Axis, ...]
    # A row for each index, with its slopes on the axes and their folds.
    indexes: Floats
    groups: tuple[Group, ...]

    @property
    def n_linear(self) -> int:
        return len(self.span.kept) + 1

    @property
    def width(self) -> int:
        return self.n_linear + sum(group.width for group in self.groups)

    @property
    def owners(self) -> Ints:
        """The group of each column after the linear ones."""
        return np.repeat(np.arange(len(self.groups)), [group.width for group in self.groups])

    def __call__(self, raw: Floats) -> Floats:
        z, start = np.empty((self.width, len(raw))), self.n_linear
        z[:start] = self.span.design(raw).T
        if self.groups:
            axes = _with_folds(_placed(self.axes, raw))
            axes = np.vstack([axes, self.indexes @ axes])
        for group in self.groups:
            group.fill(axes, z[start : start + group.width])
            start += group.width
        return z.T


def build_basis(
    span: Span,
    terms: Floats,
    outcome: Floats,
    counts: Floats,
    learn: Floats,
    predict: Floats,
    *,
    in_detail: bool,
) -> Basis:
    """From the rows to learn from and to predict, each with its whole weight in that role."""
    weights = learn / learn.sum() + predict / (predict.sum() or 1)
    weights /= weights.sum()
    columns, pairs = Ranking(span.kept, [])
    if len(columns) > _MOST_STEPPED:
        # By the roots of the weights, as in the fit: a few much-used matches would hide a term.
        columns, pairs = rank_terms(span, terms, outcome, np.sqrt(learn * counts), counts)
    # A rare term may be constant in the share of a large sample that is seen here.
    columns = [column for column in columns[:_MOST_CURVED] if np.ptp(terms[:, column])]
    if not columns:
        return Basis(span, (), np.empty((0, 0)), ())
    described = (_describe(column, terms[:, column], weights) for column in columns)
    axes, curve_knots, step_knots = zip(*described, strict=True)
    placed, size = _placed(axes, terms), len(axes)
    groups: list[Group] = [Curve(n, knots) for n, knots in enumerate(curve_knots) if len(knots)]
    indexes: list[Floats] = []

    def add_index(slopes: Floats, rows: Floats, unit: float = 1.0, **traits: Any) -> None:
        values = slopes @ rows
        mean = dot(weights, values)
        spread = np.sqrt(dot(weights, (values - mean) ** 2))
        if spread > 1e-9 * np.abs(slopes).sum() and np.abs(slopes).max() > 1e-12 * unit:
            groups.append(Curve(2 * size + len(indexes), _INDEX_KNOTS + mean / spread, **traits))
            indexes.append(np.r_[slopes / spread, np.zeros(2 * size - len(slopes))])

    if size > 1:
        # Outcomes often bend along their own linear index, and bias comes from the direction in
        # which the matches differ from the units that they stand for.
        link = weighted_slopes(placed, outcome, learn / learn.sum())
        add_index(link, placed, np.ptp(outcome), is_link=True)
        add_index(weighted_slopes(placed, predict / (predict + learn), weights), placed)
        groups += _products(range(min(size, _MOST_CROSSED)), 2, _UNITS_FOR_PRODUCTS)
        groups += _products(range(min(size, _MOST_TANGLED)), 3, _UNITS_FOR_DETAIL)
    # Under the penalty of all the idle products, a clear one would be shrunk too far.
    if clear := [[columns.index(c) for c in pair] for pair in pairs if set(pair) <= set(columns)]:
        groups.append(Products(np.array(clear), _UNITS_FOR_PRODUCTS))
    if size > 1 and in_detail:
        # Confounding runs through the chance of treatment, which need not be linear either.
        folded, n_units = _with_folds(placed), counts.sum()
        selection = weighted_slopes(folded, np.sign(predict), counts / n_units, ridge=3 / n_units)
        add_index(selection, folded, units_needed=_UNITS_FOR_DETAIL)
        curved = [n for n, knots in enumerate(curve_knots) if len(knots)][:_MOST_TANGLED]
        groups += _products([size + n for n in curved], 2, _UNITS_FOR_DETAIL)
    if in_detail:
        groups += _steps(step_knots)
    return Basis(span, axes, np.array(indexes).reshape(-1, 2 * size), tuple(groups))


def _products(axes: Iterable[int], order: int, units_needed: int) -> list[Products]:
    sets = list(itertools.combinations(axes, order))
    return [Products(np.array(sets), units_needed)] if sets else []


def _steps(knots_by_axis: Sequence[Floats]) -> Iterator[Steps]:
    for axis in [n for n, knots in enumerate(knots_by_axis) if len(knots)][:_MOST_STEPPED]:
        yield Steps(axis, knots_by_axis[axis], None)
        for times in range(min(len(knots_by_axis), _MOST_STEPPED)):
            if times != axis:
                yield Steps(axis, knots_by_axis[axis][1::3], times)


def affordable(basis: Basis, n_spare: float, n_events: float) -> Basis:
    """Only the groups that so many units, and for a 0/1 outcome so many events, can support."""

    def is_supported(group: Group) -> bool:
        is_link = isinstance(group, Curve) and group.is_link
        return min(n_spare, np.inf if is_link else n_events / _EVENTS_A_UNIT) >= group.units_needed

    return replace(basis, groups=tuple(filter(is_supported, basis.groups)))


def _describe(column: int, x: Floats, weights: Floats) -> tuple[Axis, Floats, Floats]:
    """A term's axis, and its knots for a curve and for steps."""
    values, which = np.unique(x, return_inverse=True)
    mass = sum_by(which, weights)
    # Interpolated, so that they move smoothly with the weights, and part even at a common value.
    quantiles = np.asarray(np.interp(_LEVELS, np.cumsum(mass) - mass / 2, values))
    low, median, high, first_decile, last_decile = quantiles[:5]
    short, long = sorted([median - low, high - median])
    axis = Axis(column, median, 0.0, 0.0)
    if len(values) > _FEW_VALUES and long > _SKEWED * short:
        short = max(short, long / _MOST_SKEWED)
        # The shift that makes the two tails equally long.
        shift = short / (1 - short / long)
        axis = Axis(column, median, np.copysign(shift, high + low - 2 * median), 0.4 * short / long)
    u = axis(values)
    if mass.max() < _NEARLY_ALL:
        # A far-off code such as -9999 must not squeeze the real values into a point.
        bulk = axis(np.array([first_decile, last_decile]))
        u = np.clip(u, bulk.min() - 2 * np.ptp(bulk), bulk.max() + 2 * np.ptp(bulk))
    mean, size = dot(mass, u), np.abs(u).max()
    axis = axis._replace(mean=mean, spread=size * np.sqrt(dot(mass, ((u - mean) / size) ** 2)))
    if len(values) <= _FEW_VALUES:
        return axis, axis(values[1:-1]), np.empty(0)
    knots = axis(quantiles[5:])
    return axis, knots[: len(_CURVE_LEVELS)], knots[len(_CURVE_LEVELS) :]


def _placed(axes: Sequence[Axis], raw: Floats) -> Floats:
    return np.clip([axis(raw[:, axis.column]) for axis in axes], -EDGE, EDGE)


def _with_folds(axes: Floats) -> Floats:
    # Less about their mean, so that a product of two holds little of either alone.
    return np.vstack([axes, _rounded_size(axes) - 1])


def _rounded_size(values: Floats, out: Floats | None = None) -> Floats:
    """The absolute value, without its kink."""
    return np.sqrt(values**2 + 0.25, out=out)

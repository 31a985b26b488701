"""The curves and interactions that the flexible regression may use, in groups.

Each is a function of the terms' axes, of their magnitudes, or of *indexes* that combine both. The
groups number these in that order.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, Ints, dot
from te_match.common.span import Span
from te_match.estimation.flexible.axes import (
    Axis,
    describe_axis,
    placed_on,
    rounded_size,
    with_magnitudes,
)
from te_match.estimation.flexible.constants import (
    EVENTS_PER_UNIT,
    INDEX_KNOTS,
    MOST_CURVED,
    MOST_IN_PAIRS,
    MOST_IN_TRIPLES,
    MOST_STEPPED,
    UNITS_FOR_CURVES,
    UNITS_FOR_DETAIL,
    UNITS_FOR_PRODUCTS,
)
from te_match.estimation.flexible.screening import Ranking, rank_terms, weighted_slopes

EVENTS_TO_TUNE = EVENTS_PER_UNIT * UNITS_FOR_CURVES


class Curve(NamedTuple):
    """An axis and its rounded distances from the knots."""

    axis: int
    knots: Floats
    # Whether the axis is the outcome's own linear index.
    is_link: bool = False
    units_needed: int = UNITS_FOR_CURVES

    @property
    def width(self) -> int:
        return len(self.knots) + 1

    def fill(self, axes: Floats, out: Floats) -> None:
        out[0] = axes[self.axis]
        rounded_size(np.subtract(axes[self.axis], self.knots[:, None], out=out[1:]), out=out[1:])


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
    units_needed: int = UNITS_FOR_DETAIL

    @property
    def width(self) -> int:
        return len(self.knots)

    def fill(self, axes: Floats, out: Floats) -> None:
        # The closer the knots, the steeper the steps.
        np.subtract(axes[self.axis], self.knots[:, None], out=out)
        out *= len(self.knots) / 1.5
        np.tanh(out, out=out)
        if self.times is not None:
            out *= axes[self.times]


class Cut(NamedTuple):
    """1 on one side of a gap in an axis's values, 0 on the other, and a ramp across it."""

    axis: int
    inside: float
    outside: float

    def __call__(self, axes: Floats) -> Floats:
        return np.clip((axes[self.axis] - self.outside) / (self.inside - self.outside), 0, 1)

    def flipped(self) -> "Cut":
        return Cut(self.axis, self.outside, self.inside)


class Jump(NamedTuple):
    """A dummy for being inside all these cuts."""

    cuts: tuple[Cut, ...]
    units_needed: int = UNITS_FOR_CURVES

    @property
    def width(self) -> int:
        return 1

    def dummy(self, axes: Floats) -> Floats:
        return np.asarray(np.prod([cut(axes) for cut in self.cuts], axis=0))

    def fill(self, axes: Floats, out: Floats) -> None:
        out[0] = self.dummy(axes)


class Slopes(NamedTuple):
    """A slope on one of the basis's directions, for each level in a column of the terms."""

    column: int
    direction: int
    n_levels: int
    units_needed: int = UNITS_FOR_PRODUCTS

    @property
    def width(self) -> int:
        return self.n_levels

    def fill(self, raw: Floats, directions: Floats, out: Floats) -> None:
        rows = np.flatnonzero(raw[:, self.column] >= 0)
        out[:] = 0
        out[raw[rows, self.column].astype(np.intp), rows] = directions[self.direction, rows]


class Modifiers(NamedTuple):
    """A dummy among the terms, times each of some of the basis's directions."""

    column: int
    directions: Ints
    units_needed: int = UNITS_FOR_CURVES

    @property
    def width(self) -> int:
        return len(self.directions)

    def fill(self, raw: Floats, directions: Floats, out: Floats) -> None:
        np.multiply(directions[self.directions], raw[:, self.column], out=out)


Group = Curve | Products | Steps | Jump | Slopes | Modifiers


@dataclass(frozen=True, eq=False)
class Basis:
    """Called on raw terms, it gives a constant, the linear terms and then each group's columns.

    Any columns that `Slopes` read follow the span's own among the raw terms.
    """

    span: Span
    axes: tuple[Axis, ...]
    # A row for each index, with its slopes on the axes and their magnitudes.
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

    def linear(self, raw: Floats) -> Floats:
        return self.span.design(raw[:, : len(self.span.scale)])

    def place(self, raw: Floats) -> Floats:
        """The axes, their magnitudes and the indexes."""
        axes = with_magnitudes(placed_on(self.axes, raw))
        return np.vstack([axes, self.indexes @ axes])

    def directions(self, raw: Floats, placed: Floats) -> Floats:
        """As `place`, but with the axes' own terms, standardised, neither logged nor clipped."""
        columns = [axis.column for axis in self.axes]
        terms = self.span.standardised(raw[:, : len(self.span.scale)]).T[columns]
        return np.vstack([terms, placed[len(columns) :]])

    def __call__(self, raw: Floats) -> Floats:
        z, start = np.empty((self.width, len(raw))), self.n_linear
        z[:start] = self.linear(raw).T
        if self.groups:
            axes = self.place(raw)
        if any(isinstance(group, Slopes | Modifiers) for group in self.groups):
            directions = self.directions(raw, axes)
        for group in self.groups:
            out = z[start : start + group.width]
            if isinstance(group, Slopes | Modifiers):
                group.fill(raw, directions, out)
            else:
                group.fill(axes, out)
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
    arm_column: int | None = None,
) -> Basis:
    """From the rows to learn from and to predict, each with its whole weight in that role.

    If the rows come from both arms, ``arm_column`` is the term that tells them apart.
    """
    weights = learn / learn.sum() + predict / (predict.sum() or 1)
    weights /= weights.sum()
    columns, pairs = Ranking(span.kept, [])
    if len(columns) > MOST_STEPPED:
        # By the roots of the weights, as in the fit: a few much-used matches would hide a term.
        columns, pairs = rank_terms(span, terms, outcome, np.sqrt(learn * counts), counts)
    columns = [column for column in columns if column != arm_column]
    # A rare term may be constant in the share of a large sample that is seen here.
    columns = [column for column in columns[:MOST_CURVED] if np.ptp(terms[:, column])]
    if not columns:
        return Basis(span, (), np.empty((0, 0)), ())
    described = (describe_axis(column, terms[:, column], weights) for column in columns)
    axes, curve_knots, step_knots = zip(*described, strict=True)
    placed, size = placed_on(axes, terms), len(axes)
    curved = [n for n, knots in enumerate(curve_knots) if len(knots)]
    groups: list[Group] = [Curve(n, curve_knots[n]) for n in curved]

    indexes: list[Floats] = []
    for index in _indexes(placed, outcome, counts, learn, predict, weights, in_detail=in_detail):
        values = index.slopes @ index.inputs
        mean, sizes = dot(weights, values), np.abs(index.slopes)
        sd = np.sqrt(dot(weights, (values - mean) ** 2))
        if sd > 1e-9 * sizes.sum() and sizes.max() > 1e-12 * index.target_range:
            number, knots = 2 * size + len(indexes), INDEX_KNOTS + mean / sd
            groups.append(Curve(number, knots, index.is_link, index.units_needed))
            indexes.append(np.r_[index.slopes / sd, np.zeros(2 * size - len(sizes))])

    groups += _products(range(min(size, MOST_IN_PAIRS)), 2, UNITS_FOR_PRODUCTS)
    groups += _products(range(min(size, MOST_IN_TRIPLES)), 3, UNITS_FOR_DETAIL)
    # Under the penalty of all the idle products, a clear one would be shrunk too far.
    if clear := [[columns.index(c) for c in pair] for pair in pairs if set(pair) <= set(columns)]:
        groups.append(Products(np.array(clear), UNITS_FOR_PRODUCTS))
    if in_detail:
        groups += _products([size + n for n in curved[:MOST_IN_TRIPLES]], 2, UNITS_FOR_DETAIL)
        groups += _steps(step_knots)
    if arm_column is not None:
        for directions in (np.arange(size), size + np.array(curved, dtype=np.intp)):
            groups += [Modifiers(arm_column, directions)] * bool(len(directions))
    return Basis(span, axes, np.array(indexes).reshape(-1, 2 * size), tuple(groups))


class _Index(NamedTuple):
    """A linear fit on the axes, or on those and their magnitudes."""

    inputs: Floats
    slopes: Floats
    target_range: float = 1.0
    is_link: bool = False
    units_needed: int = UNITS_FOR_CURVES


def _indexes(
    placed: Floats,
    outcome: Floats,
    counts: Floats,
    learn: Floats,
    predict: Floats,
    weights: Floats,
    *,
    in_detail: bool,
) -> Iterator[_Index]:
    if len(placed) < 2:
        return
    # Outcomes often bend along their own linear index.
    link = weighted_slopes(placed, outcome, learn / learn.sum())
    yield _Index(placed, link, float(np.ptp(outcome)), is_link=True)
    # Bias comes from the direction in which the matches differ from the units they stand for.
    yield _Index(placed, weighted_slopes(placed, predict / (predict + learn), weights))
    if in_detail:
        # Confounding runs through the chance of treatment, which need not be linear either.
        inputs, n_units = with_magnitudes(placed), counts.sum()
        selection = weighted_slopes(inputs, np.sign(predict), counts / n_units, ridge=3 / n_units)
        yield _Index(inputs, selection, units_needed=UNITS_FOR_DETAIL)


def _products(axes: Iterable[int], order: int, units_needed: int) -> list[Products]:
    sets = list(itertools.combinations(axes, order))
    return [Products(np.array(sets), units_needed)] if sets else []


def _steps(knots_by_axis: Sequence[Floats]) -> Iterator[Steps]:
    for axis in [n for n, knots in enumerate(knots_by_axis) if len(knots)][:MOST_STEPPED]:
        yield Steps(axis, knots_by_axis[axis], None)
        for times in range(min(len(knots_by_axis), MOST_STEPPED)):
            if times != axis:
                yield Steps(axis, knots_by_axis[axis][1::3], times)


def is_affordable(group: Group, df_resid: float, n_events: float) -> bool:
    """Whether so many units, and for a 0/1 outcome so many events, can support it."""
    is_link = isinstance(group, Curve) and group.is_link
    return min(df_resid, np.inf if is_link else n_events / EVENTS_PER_UNIT) >= group.units_needed

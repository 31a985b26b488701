"""The curves and interactions that the flexible regression may use, in groups.

A group is some columns that share one ridge penalty. Each is a function of the terms' axes (their
standardised values), of the axes' magnitudes (their distances from 0), or of *indexes* (weighted
sums of both). `Basis.place` stacks these three in that order, and a group names one by its row
there.

Every group has a ``width``, which is its number of columns; a ``fill``, which writes each of them
into a row of ``out``; and ``units_needed``, the residual degrees of freedom that it takes to use
it.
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
    """A spline along one axis: the axis itself, and its smoothed distance from each knot."""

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
    """Interactions: a column for each row of ``sets``, which is the product of the axes in it."""

    sets: Ints
    units_needed: int

    @property
    def width(self) -> int:
        return len(self.sets)

    def fill(self, axes: Floats, out: Floats) -> None:
        for product, (first, second, *others) in zip(out, self.sets.tolist(), strict=True):
            np.multiply(axes[first], axes[second], out=product)
            for other in others:
                product *= axes[other]


class Steps(NamedTuple):
    """Steep steps along an axis, in the outcome's level or in its slope on another axis."""

    axis: int
    knots: Floats
    # The axis that multiplies the steps; None for steps in the level.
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
    """A threshold in a gap between an axis's values.

    Called on the axes, it is 1 from ``inside`` onwards, 0 from ``outside`` onwards, and a ramp
    between the two.
    """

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
    """A slope on one of `Basis.directions` for each level of a factor, such as the strata.

    The terms' ``column`` numbers each row's level from 0, and has -1 for a row without a slope.
    """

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
    """Effect modification: the dummy in the terms' ``column``, times some of `Basis.directions`."""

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
    """The columns of the flexible regression, as a function of the terms.

    Called on raw terms, a row for each unit, it gives a constant, the linear terms and then each
    group's columns. Any columns that `Slopes` read follow the span's own among the raw terms.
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
    def group_of_column(self) -> Ints:
        """The group of each column after the linear ones."""
        return np.repeat(np.arange(len(self.groups)), [group.width for group in self.groups])

    def linear(self, raw: Floats) -> Floats:
        return self.span.design(raw[:, : len(self.span.scale)])

    def place(self, raw: Floats) -> Floats:
        """The axes, their magnitudes and the indexes, a row each, for units with these terms."""
        axes = with_magnitudes(placed_on(self.axes, raw))
        return np.vstack([axes, self.indexes @ axes])

    def directions(self, raw: Floats, placed: Floats) -> Floats:
        """The variables whose slopes may differ by stratum or by arm, a row each.

        ``raw`` holds the terms, a row for each unit. ``placed``, from `place`, has a row for each
        axis (a term that is standardised, clipped and perhaps logged), then for the axes' distances
        from 0, then for some weighted sums of both. The result is ``placed`` with each axis
        replaced by its term, which is standardised but neither logged nor clipped.
        """
        columns = [axis.column for axis in self.axes]
        terms = self.span.standardised(raw[:, : len(self.span.scale)]).T[columns]
        return np.vstack([terms, placed[len(columns) :]])

    def __call__(self, raw: Floats) -> Floats:
        """The design matrix for the units whose terms are the rows of ``raw``.

        Its columns are a constant, the linear terms, and then those of each group (a curve, a set
        of products and so on). It is built transposed, so that each group fills adjacent memory.
        """
        z = np.empty((self.width, len(raw)))
        start = self.n_linear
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
    """All groups of curves and interactions on offer, before penalties choose among them.

    A group is a set of columns of the flexible regression that share one ridge penalty. Each of the
    strongest terms becomes an axis: the term made symmetric, standardised and clipped. There is
    then a spline in each axis and in a few indexes (weighted sums of the axes), and there are
    products of two and three axes. An axis's magnitude is its distance from 0, and a focal unit is
    one that looked for matches.

    Parameters
    ----------
    span
        The linear span of the terms, which says which of them are not collinear.
    terms, outcome, counts
        For each row: its covariates, its outcome, and the number of units that it stands for.
    learn, predict
        Each row's total weight as a match to learn from, and as a focal unit to predict for.
    in_detail
        Whether to add steps, products of the axes' magnitudes, and an index for treatment.
    arm_column
        If the rows come from both arms, the term that tells them apart. It gets no axis, but
        interacts with the others.
    """
    # The two roles count alike in placing the knots.
    weights = learn / learn.sum() + predict / (predict.sum() or 1)
    weights /= weights.sum()
    columns, clear_pairs = Ranking(span.kept, [])
    if len(columns) > MOST_STEPPED:
        # By the roots of the weights, as in the fit: a few much-used matches would hide a term.
        columns, clear_pairs = rank_terms(span, terms, outcome, np.sqrt(learn * counts), counts)
    columns = [column for column in columns if column != arm_column]
    # A rare term may be constant in the share of a large sample that is seen here.
    columns = [column for column in columns[:MOST_CURVED] if np.ptp(terms[:, column])]
    if not columns:
        return Basis(span, (), np.empty((0, 0)), ())
    described = (describe_axis(column, terms[:, column], weights) for column in columns)
    axes, curve_knots, step_knots = zip(*described, strict=True)
    n_axes = len(axes)
    curved = [axis for axis, knots in enumerate(curve_knots) if len(knots)]
    # The axes' magnitudes are numbered after the axes.
    magnitudes = [n_axes + axis for axis in curved]

    placed = placed_on(axes, terms)
    proposed = _indexes(placed, outcome, counts, learn, predict, weights, in_detail=in_detail)
    index_curves, indexes = _curves_in_indexes(proposed, weights, n_axes)

    groups: list[Group] = [Curve(axis, curve_knots[axis]) for axis in curved]
    groups += index_curves
    groups += _interactions(columns, clear_pairs)
    if in_detail:
        groups += _products(magnitudes[:MOST_IN_TRIPLES], 2, UNITS_FOR_DETAIL)
        groups += _steps(step_knots)
    if arm_column is not None:
        groups.append(Modifiers(arm_column, np.arange(n_axes)))
        if magnitudes:
            groups.append(Modifiers(arm_column, np.array(magnitudes, dtype=np.intp)))
    return Basis(span, axes, indexes, tuple(groups))


class _Index(NamedTuple):
    """A weighted sum of the axes, or of those and their magnitudes, from a linear regression."""

    inputs: Floats
    slopes: Floats
    # The range of what was regressed on the inputs, against which tiny slopes are rounding error.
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
    """The weighted sums of the covariates along which the outcome is offered a curve.

    Each sum (an index) comes from a linear regression on the axes, as in a single-index model. The
    first regression is of the outcome. The second is of the share of a row's weight that it has as
    a focal unit (one that looked for matches). If ``in_detail``, a third regresses a dummy for
    being focal on the axes and their magnitudes (distances from 0). A single axis gets no index,
    because it has a curve already.

    Parameters
    ----------
    placed
        The standardised covariates (axes), a row for each, with a column for each row of data.
    outcome, counts
        Each row's outcome, and the number of units that it stands for.
    learn, predict
        Each row's total weight as a match to learn from, and as a focal unit to predict for.
    weights
        Those two weights together, summing to 1.
    """
    if len(placed) < 2:
        return
    # Outcomes often bend along their own linear index.
    link = weighted_slopes(placed, outcome, learn / learn.sum())
    yield _Index(placed, link, float(np.ptp(outcome)), is_link=True)
    # Bias comes from the direction in which the matches differ from the units they stand for.
    yield _Index(placed, weighted_slopes(placed, predict / (predict + learn), weights))
    if in_detail:
        # Confounding runs through the chance of treatment, which need not be linear either.
        inputs = with_magnitudes(placed)
        n_units = counts.sum()
        selection = weighted_slopes(inputs, np.sign(predict), counts / n_units, ridge=3 / n_units)
        yield _Index(inputs, selection, units_needed=UNITS_FOR_DETAIL)


def _curves_in_indexes(
    proposed: Iterable[_Index], weights: Floats, n_axes: int
) -> tuple[list[Curve], Floats]:
    """A spline in each index (a weighted sum of the axes) that varies, and the indexes' slopes.

    The axes are the ``n_axes`` standardised terms. An index that varies only by rounding error is
    left out. The slopes have a row for each index that is kept, with an entry for each axis and
    then for each axis's magnitude (its distance from 0). The slopes are scaled so that the index
    has variance 1 under ``weights``, which sum to 1.
    """
    curves: list[Curve] = []
    slopes: list[Floats] = []
    for index in proposed:
        values = index.slopes @ index.inputs
        mean = dot(weights, values)
        sd = np.sqrt(dot(weights, (values - mean) ** 2))
        sizes = np.abs(index.slopes)
        exceeds_rounding = sd > 1e-9 * sizes.sum() and sizes.max() > 1e-12 * index.target_range
        if exceeds_rounding:
            # Indexes are numbered after the axes and their magnitudes.
            number = 2 * n_axes + len(slopes)
            curves.append(Curve(number, INDEX_KNOTS + mean / sd, index.is_link, index.units_needed))
            slopes.append(np.r_[index.slopes / sd, np.zeros(2 * n_axes - len(sizes))])
    return curves, np.array(slopes).reshape(-1, 2 * n_axes)


def _interactions(columns: list[int], clear_pairs: list[tuple[int, int]]) -> list[Products]:
    """The groups of products: the strongest axes' pairs, their triples, and the clear pairs.

    An axis is a standardised term, and a group's columns share one ridge penalty. ``columns`` gives
    the term behind each axis, the strongest first. ``clear_pairs`` are pairs of terms whose product
    clearly predicts the outcome. They get a group of their own, because the penalty that suits the
    many useless products would shrink these few too far.
    """
    groups = _products(range(min(len(columns), MOST_IN_PAIRS)), 2, UNITS_FOR_PRODUCTS)
    groups += _products(range(min(len(columns), MOST_IN_TRIPLES)), 3, UNITS_FOR_DETAIL)
    with_axes = [pair for pair in clear_pairs if set(pair) <= set(columns)]
    if with_axes:
        sets = [[columns.index(column) for column in pair] for pair in with_axes]
        groups.append(Products(np.array(sets), UNITS_FOR_PRODUCTS))
    return groups


def _products(axes: Iterable[int], order: int, units_needed: int) -> list[Products]:
    """One group with every product of ``order`` different axes; none if the axes are too few."""
    sets = list(itertools.combinations(axes, order))
    return [Products(np.array(sets), units_needed)] if sets else []


def _steps(knots_by_axis: Sequence[Floats]) -> Iterator[Steps]:
    """Steps along the strongest axes: in the level, and at every third knot in others' slopes."""
    for axis in [n for n, knots in enumerate(knots_by_axis) if len(knots)][:MOST_STEPPED]:
        yield Steps(axis, knots_by_axis[axis], None)
        for times in range(min(len(knots_by_axis), MOST_STEPPED)):
            if times != axis:
                yield Steps(axis, knots_by_axis[axis][1::3], times)


def is_affordable(group: Group, df_resid: float, n_events: float) -> bool:
    """Whether so many residual degrees of freedom, and so many events, can support the group.

    ``n_events`` counts the rarer value of a two-valued outcome, and is infinite for any other. The
    curve in the outcome's own index needs no events, since a probability must bend along it.
    """
    is_link = isinstance(group, Curve) and group.is_link
    return min(df_resid, np.inf if is_link else n_events / EVENTS_PER_UNIT) >= group.units_needed

"""Find sharp jumps in the outcome: at a cut in one axis, in several at once, or in a weighted sum.

Eligibility rules make these. Smooth columns blur the edge, and so leave a bias just where the
chance of treatment jumps too.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, Ints
from te_match.estimation.flexible.basis import Basis, Cut, Jump
from te_match.estimation.flexible.constants import (
    CLEAR_JUMP,
    EDGE_STIFFNESS,
    EDGE_WIDTHS,
    MOST_CUT_AXES,
    MOST_CUTS,
    MOST_JUMPS,
    PRICE_OF_A_CUT,
    PRICE_OF_A_SLOPE,
    PROMISING_JUMP,
    ROWS_PER_COEFFICIENT,
)
from te_match.estimation.flexible.leftover import Leftover


class _Rule(NamedTuple):
    # The plain squared z of its dummy.
    gain: float
    cuts: tuple[Cut, ...]
    price: float = 0.0
    # The slopes of any new index that it cuts.
    indexes: tuple[Floats, ...] = ()

    @property
    def merit(self) -> float:
        return self.gain - self.price


_NO_RULE = _Rule(-np.inf, ())


def with_jumps(basis: Basis, terms: Floats, left: Leftover, negligible: float) -> Basis:
    """Add the clearest jump for as long as there is a clear one; the same basis if none is.

    ``negligible`` is a residual variance that is not worth explaining.
    """
    size, starts, n_positions = len(basis.axes), basis.indexes, _n_distinct(terms)
    negligible = max(negligible, 1e-3 * left.variance)
    for _ in range(MOST_JUMPS):
        # Where the fit nearly passes through the data, many rules would complete it equally well.
        if left.variance <= negligible or n_positions < ROWS_PER_COEFFICIENT * left.edf:
            break
        axes = basis.place(terms)
        corner = _best_corner(axes[: min(size, MOST_CUT_AXES)], left)
        slanted = (_best_slant(axes[: 2 * size], len(axes), start, left) for start in starts)
        rule = _best_of(corner, *slanted)
        if not rule.cuts:
            break
        jump, indexes = Jump(rule.cuts), np.vstack([basis.indexes, *rule.indexes])
        grown = replace(basis, indexes=indexes, groups=(*basis.groups, jump))
        left, evidence = left.adding(jump.dummy(grown.place(terms)))
        if not evidence - rule.price > CLEAR_JUMP:
            break
        basis = grown
    return basis


def _n_distinct(terms: Floats) -> int:
    return len({row.tobytes() for row in terms + 0.0})  # the sum turns -0 into 0


def _best_corner(axes: Floats, left: Leftover) -> _Rule:
    """To either side of each axis's best cut add another, then move or add one cut at a time."""
    orders, numbers = np.argsort(axes, axis=1), range(len(axes))

    def narrowed(cuts: tuple[Cut, ...], axis: int) -> _Rule:
        others = tuple(cut for cut in cuts if cut.axis != axis)
        return _NO_RULE if len(others) == MOST_CUTS else with_cut(others, axis)

    @cache
    def with_cut(others: tuple[Cut, ...], axis: int) -> _Rule:
        rows = orders[axis]
        if others:
            rows = rows[Jump(others).dummy(axes)[rows] > 0.5]
        last = _best_cut(axis, axes[axis], rows, left)
        return _Rule(last.gain, others + last.cuts, PRICE_OF_A_CUT * len(others))

    singles = [narrowed((), axis) for axis in numbers]
    sides = [side for rule in singles for cut in rule.cuts for side in (cut, cut.flipped())]
    pairs = [narrowed((cut,), axis) for cut in sides for axis in numbers if axis != cut.axis]
    best = _best_of(_NO_RULE, *singles, *pairs)
    if best.merit > PROMISING_JUMP:
        for axis in [*numbers] * 2:
            best = _best_of(best, narrowed(best.cuts, axis))
    return best


def _best_of(*rules: _Rule) -> _Rule:
    return rules[_first_best(np.array([rule.merit for rule in rules]))]


def _first_best(merits: Floats) -> int:
    # Several rules may part the same units, and noise in the last digits must not choose.
    return int(np.argmax(merits >= merits.max() - 1e-4 * abs(merits.max())))


def _best_cut(axis: int, values: Floats, rows: Ints, left: Leftover) -> _Rule:
    """Among these rows, which are sorted along the axis."""
    values = values[rows]
    ends = np.flatnonzero(np.diff(values) > 1e-9)
    if not len(ends) or not (gains := left.split_gains(rows, ends)).any():
        return _NO_RULE
    is_above, number = divmod(_first_best(gains.ravel()), len(ends))
    below = Cut(axis, values[ends[number]], values[ends[number] + 1])
    return _Rule(float(gains.max()), (below.flipped() if is_above else below,))


def _best_slant(axes: Floats, number: int, slopes: Floats, left: Leftover) -> _Rule:
    """Turn an index of the axes and magnitudes until a cut in it follows the outcome's edge."""
    index = slopes @ axes
    gain, cuts, *_ = _best_cut(number, index, np.argsort(index), left)
    if not gain > PROMISING_JUMP:
        return _NO_RULE
    inputs = np.vstack([axes, np.ones(len(index))])
    edge = np.r_[slopes, -(cuts[0].inside + cuts[0].outside) / 2]
    prior = np.diag(np.r_[np.repeat([1, EDGE_STIFFNESS], len(axes) // 2), 1])
    for blur in EDGE_WIDTHS:
        step = np.tanh(edge @ inputs / blur)
        gram, scores = left.cross_products(np.vstack([step, (1 - step**2) / blur * inputs]))
        height = scores[0] / max(gram[0, 0], 1e-6 * left.mass.sum())
        # Gauss-Newton, under a prior that the edge moves by about the blur.
        curvature = height**2 * gram[1:, 1:] + left.variance / blur**2 * prior
        edge += np.linalg.solve(curvature, height * (scores[1:] - height * gram[1:, 0]))
        edge *= np.linalg.norm(slopes) / np.linalg.norm(edge[:-1])
    index = edge[:-1] @ axes
    rule = _best_cut(number, index, np.argsort(index), left)
    return rule._replace(price=PRICE_OF_A_SLOPE * len(axes) / 2, indexes=(edge[:-1],))

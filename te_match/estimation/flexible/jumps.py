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
from te_match.estimation.flexible.residuals import RidgeResiduals


class _Rule(NamedTuple):
    """A proposed jump: the region inside all of some cuts, and the evidence for it."""

    # The homoskedastic squared z of its dummy.
    gain: float
    cuts: tuple[Cut, ...]
    # What is taken off that for the further cuts or slopes that were chosen to fit the data.
    price: float = 0.0
    # The slopes of any new index that it cuts.
    indexes: tuple[Floats, ...] = ()

    @property
    def merit(self) -> float:
        return self.gain - self.price


_NO_RULE = _Rule(-np.inf, ())


def with_jumps(basis: Basis, terms: Floats, fit: RidgeResiduals, negligible: float) -> Basis:
    """The basis with a dummy for each clear jump in the outcome; the same object if there is none.

    This is forward selection. Each round finds the region that best explains the residuals: either
    a corner, bounded by thresholds in single covariates, or one side of a slanted edge, which is a
    threshold in a weighted sum of them. The region's dummy is kept if its squared z statistic, less
    a penalty (``price``) for the region's complexity, exceeds `CLEAR_JUMP`.

    ``terms`` are the covariates of the rows that are searched, and ``fit`` has those rows'
    residuals without jumps. ``negligible`` is a residual variance that is not worth explaining.
    """
    n_axes = len(basis.axes)
    first_indexes = basis.indexes
    n_positions = _n_distinct(terms)
    negligible = max(negligible, 1e-3 * fit.variance)
    for _ in range(MOST_JUMPS):
        # Where the fit nearly passes through the data, many rules would complete it equally well.
        if fit.variance <= negligible or n_positions < ROWS_PER_COEFFICIENT * fit.edf:
            break
        # A row for each standardised covariate, then for their magnitudes (distances from 0), then
        # for the indexes (weighted sums of both).
        axes = basis.place(terms)
        corner = _best_corner(axes[: min(n_axes, MOST_CUT_AXES)], fit)
        inputs = axes[: 2 * n_axes]
        slanted = (_best_slant(inputs, len(axes), start, fit) for start in first_indexes)
        rule = _best_of(corner, *slanted)
        if not rule.cuts:
            break
        jump = Jump(rule.cuts)
        indexes = np.vstack([basis.indexes, *rule.indexes])
        grown = replace(basis, indexes=indexes, groups=(*basis.groups, jump))
        fit, squared_z = fit.adding(jump.dummy(grown.place(terms)))
        if not squared_z - rule.price > CLEAR_JUMP:
            break
        basis = grown
    return basis


def _n_distinct(terms: Floats) -> int:
    return len({row.tobytes() for row in terms + 0.0})  # the sum turns -0 into 0


def _best_corner(axes: Floats, fit: RidgeResiduals) -> _Rule:
    """The region, such as "age over 65 and income under 2", whose dummy best fits the residuals.

    ``axes`` has a row for each standardised covariate, and a cut is a threshold in one of them. The
    search is greedy, like a regression tree's. It takes each axis's best cut, and tries a second
    cut on either side of the first. If the best rule so far is promising, coordinate ascent then
    moves or adds one cut at a time. A rule is a set of cuts. Rules are compared by their ``merit``:
    the squared z statistic of the region's dummy, less a penalty for each cut after the first. The
    result has no cuts if none is usable.
    """
    sorted_rows = np.argsort(axes, axis=1)
    every_axis = range(len(axes))

    def recut(cuts: tuple[Cut, ...], axis: int) -> _Rule:
        """These cuts, with the one in this axis chosen afresh, or added if there is room."""
        others = tuple(cut for cut in cuts if cut.axis != axis)
        return _NO_RULE if len(others) == MOST_CUTS else with_cut(others, axis)

    @cache
    def with_cut(others: tuple[Cut, ...], axis: int) -> _Rule:
        """The other cuts, and the best cut in this axis among the rows inside them."""
        rows = sorted_rows[axis]
        if others:
            rows = rows[Jump(others).dummy(axes)[rows] > 0.5]
        last = _best_cut(axis, axes[axis], rows, fit)
        return _Rule(last.gain, others + last.cuts, PRICE_OF_A_CUT * len(others))

    singles = [recut((), axis) for axis in every_axis]
    sides = [side for rule in singles for cut in rule.cuts for side in (cut, cut.flipped())]
    pairs = [recut((cut,), axis) for cut in sides for axis in every_axis if axis != cut.axis]
    best = _best_of(_NO_RULE, *singles, *pairs)
    if best.merit > PROMISING_JUMP:
        for _sweep in range(2):
            for axis in every_axis:
                best = _best_of(best, recut(best.cuts, axis))
    return best


def _best_of(*rules: _Rule) -> _Rule:
    return rules[_first_best(np.array([rule.merit for rule in rules]))]


def _first_best(merits: Floats) -> int:
    """The position of the first merit that is within a small tolerance of the largest."""
    # Several rules may split the units alike, and noise in the last digits must not choose.
    return int(np.argmax(merits >= merits.max() - 1e-4 * abs(merits.max())))


def _best_cut(axis: int, values: Floats, rows: Ints, fit: RidgeResiduals) -> _Rule:
    """The rule with one threshold in ``values`` whose dummy best explains the fit's residuals.

    This is one step in the search for jumps in the outcome. The dummy can be 1 only in ``rows``,
    which come sorted by ``values``. Every gap between distinct values is tried, with the dummy on
    either side. ``axis`` is the number by which the rule names this variable. The rule holds the
    dummy's squared z statistic and its cut (the threshold). It has no cut if no gap is usable.
    """
    values = values[rows]
    gaps = np.flatnonzero(np.diff(values) > 1e-9)
    if not len(gaps):
        return _NO_RULE
    # Squared z statistics: a row for the dummies below each gap, and one for those above.
    gains = fit.split_gains(rows, gaps)
    if not gains.any():
        return _NO_RULE
    is_above, best = divmod(_first_best(gains.ravel()), len(gaps))
    below = Cut(axis, inside=values[gaps[best]], outside=values[gaps[best] + 1])
    return _Rule(float(gains.max()), (below.flipped() if is_above else below,))


def _best_slant(axes: Floats, number: int, slopes: Floats, fit: RidgeResiduals) -> _Rule:
    """A threshold in a weighted sum of the covariates that best explains the fit's residuals.

    ``axes`` has a row for each standardised covariate, and then one for each of their magnitudes
    (distances from 0). The sum (an index) starts with these ``slopes`` on those rows. If a
    threshold in the index is promising, the slopes are refined to follow the jump in the outcome,
    and the threshold is chosen again; otherwise the rule is empty. The rule holds the refined
    slopes, and a penalty (``price``) for each covariate, since the slopes were fitted to the data.
    ``number`` is the row that the new index will have in the result of `Basis.place`.
    """
    index = slopes @ axes
    rough = _best_cut(number, index, np.argsort(index), fit)
    if not rough.gain > PROMISING_JUMP:
        return _NO_RULE
    threshold = (rough.cuts[0].inside + rough.cuts[0].outside) / 2
    turned = _turned_to_edge(axes, slopes, threshold, fit)
    index = turned @ axes
    rule = _best_cut(number, index, np.argsort(index), fit)
    return rule._replace(price=PRICE_OF_A_SLOPE * len(axes) / 2, indexes=(turned,))


def _turned_to_edge(axes: Floats, slopes: Floats, threshold: float, fit: RidgeResiduals) -> Floats:
    """The slopes of a weighted sum of ``axes``, refined so that a step in it fits the residuals.

    The step starts where ``slopes @ axes`` equals ``threshold``. A sharp step has no gradient, so
    this is a continuation method: the step is smoothed to a tanh, which gets one damped
    Gauss-Newton update at each of a series of ever smaller widths.

    The first half of the rows of ``axes`` are standardised covariates. The second half are their
    magnitudes (distances from 0). Slopes on the magnitudes bend the edge, which is the surface on
    which the step lies, and so their updates are damped more.
    """
    inputs = np.vstack([axes, np.ones(axes.shape[1])])
    edge = np.r_[slopes, -threshold]
    prior = np.diag(np.r_[np.repeat([1, EDGE_STIFFNESS], len(axes) // 2), 1])
    for width in EDGE_WIDTHS:
        step = np.tanh(edge @ inputs / width)
        # The normal equations of the step, and then of its derivatives in the edge's coefficients.
        gram, scores = fit.cross_products(np.vstack([step, (1 - step**2) / width * inputs]))
        height = scores[0] / max(gram[0, 0], 1e-6 * fit.mass.sum())
        # The damping is a prior that the edge moves by about the width.
        hessian = height**2 * gram[1:, 1:] + fit.variance / width**2 * prior
        edge += np.linalg.solve(hessian, height * (scores[1:] - height * gram[1:, 0]))
        # The slopes keep their length, so that only the width sets the steepness.
        edge *= np.linalg.norm(slopes) / np.linalg.norm(edge[:-1])
    return edge[:-1]

"""Rank the terms, when there are too many for all to get curves and interactions.

A term with no linear effect may still confound through its square or a product, so every such
column is scored against the linear fit's residuals.
"""

from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, Ints, dot, ratio
from te_match.common.span import Span
from te_match.estimation.flexible.constants import EDGE, MOST_CLEAR_PAIRS, RARE_DUMMY


class Ranking(NamedTuple):
    """The terms in order of promise, and the pairs of them that interact, by their columns."""

    # The most promising first.
    columns: list[int]
    # Pairs of columns whose product clearly matters, the clearest first.
    pairs: list[tuple[int, int]]


def rank_terms(span: Span, terms: Floats, outcome: Floats, mass: Floats, counts: Floats) -> Ranking:
    """The terms in the order in which they deserve curves and interactions, and any clear pairs.

    This is marginal screening. The outcome is regressed on the standardised terms, and every square
    and product of them is score-tested against the residuals. A square or product is clear if it
    passes that test. Terms in a clear square or product come first, the rest follow by the size of
    their slope, and rare dummies come last.

    ``span`` says which columns of ``terms`` are not collinear. ``mass`` is each row's total weight
    in the regression, and ``counts`` the number of units that it stands for.
    """
    rows = np.flatnonzero(mass)
    kept = np.array(span.kept)
    shares = mass[rows] / mass.sum()
    outcome = outcome[rows]
    values = span.standardised(terms[rows]).T[kept]
    is_rare = np.array([_is_rare_dummy(column, shares) for column in values])
    np.clip(values, -EDGE, EDGE, out=values)
    values -= (values @ shares)[:, None]
    slopes = weighted_slopes(values, outcome, shares)
    centred = outcome - dot(shares, outcome)
    residuals = centred - slopes @ values
    by_slope = _strongest_first(np.abs(slopes))
    rare_last = by_slope[np.argsort(is_rare[by_slope], kind="stable")]
    clear = np.empty((0, 2), dtype=np.intp)
    # After an exact fit the residuals are only rounding error.
    if dot(shares, residuals**2) > 1e-9 * dot(shares, centred**2):
        clear = _clear_products(values, shares * residuals, counts[rows])
    without_repeats = list(dict.fromkeys(kept[np.r_[clear.ravel(), rare_last]].tolist()))
    return Ranking(without_repeats, [(a, b) for a, b in kept[clear].tolist() if a != b])


def weighted_slopes(rows: Floats, values: Floats, shares: Floats, ridge: float = 1e-6) -> Floats:
    """The slopes of a weighted regression of ``values`` on a constant and some variables.

    ``rows`` has a row for each variable, and each variable has a variance of roughly 1. ``shares``
    are the weights, and sum to 1. A small ``ridge`` penalty lets the variables be collinear.
    """
    means = rows @ shares
    gram = (rows * shares) @ rows.T - np.outer(means, means) + ridge * np.eye(len(rows))
    return np.asarray(
        np.linalg.solve(gram, rows @ (shares * (values - dot(shares, values)))), float
    )


def _clear_products(values: Floats, scores: Floats, counts: Floats) -> Ints:
    """The pairs of variables whose product clearly predicts the residuals, the clearest first.

    Each product gets a heteroskedasticity-robust score test. A product is clear if its squared z
    exceeds 2 log(m) + 2, a little above the largest of m tests on noise. For a square, m is the
    number of variables; otherwise it is the number of pairs. The result has a row for each clear
    pair, up to `MOST_CLEAR_PAIRS` of them; a square is a variable paired with itself.

    ``values`` has a row for each centred variable. For each row of data, ``scores`` is its residual
    times its total weight, and ``counts`` the number of units that it stands for.
    """
    first, second = np.triu_indices(len(values))
    totals = ((values * scores) @ values.T)[first, second]
    squares = values**2
    squares *= np.abs(scores) / np.sqrt(counts)
    evidence = ratio(totals**2, (squares @ squares.T)[first, second])
    # Chance has far fewer squares than products to draw from.
    evidence /= 2 * np.log(np.where(first == second, len(values), len(first))) + 2
    best = _strongest_first(evidence)[:MOST_CLEAR_PAIRS]
    best = best[evidence[best] > 1]
    return np.column_stack([first[best], second[best]])


def _is_rare_dummy(values: Floats, shares: Floats) -> bool:
    """Whether a term has only two values, one of which holds a small share of the weight."""
    is_low = values == values.min()
    is_high = values == values.max()
    return bool((is_low | is_high).all()) and not RARE_DUMMY < shares[is_low].sum() < 1 - RARE_DUMMY


def _strongest_first(sizes: Floats) -> Ints:
    # Rounded, so that noise in the last digits cannot reorder equals.
    return np.argsort(-(sizes / (sizes.max() or 1)).round(9), kind="stable")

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
    # The most promising first.
    columns: list[int]
    # Pairs of columns whose product clearly matters, the clearest first.
    pairs: list[tuple[int, int]]


def rank_terms(span: Span, terms: Floats, outcome: Floats, mass: Floats, counts: Floats) -> Ranking:
    """Terms in a clear square or product come first, then by slope, and rare dummies last."""
    rows, kept = np.flatnonzero(mass), np.array(span.kept)
    shares, outcome = mass[rows] / mass.sum(), outcome[rows]
    values = span.standardised(terms[rows]).T[kept]
    is_rare = np.array([_is_rare_dummy(column, shares) for column in values])
    np.clip(values, -EDGE, EDGE, out=values)
    values -= (values @ shares)[:, None]
    slopes, centred = weighted_slopes(values, outcome, shares), outcome - dot(shares, outcome)
    residuals = centred - slopes @ values
    order = _strongest_first(np.abs(slopes))
    order = order[np.argsort(is_rare[order], kind="stable")]
    clear = np.empty((0, 2), dtype=np.intp)
    if dot(shares, residuals**2) > 1e-9 * dot(shares, centred**2):
        clear = _clear_products(values, shares * residuals, counts[rows])
    columns = dict.fromkeys(kept[np.r_[clear.ravel(), order]].tolist())
    return Ranking(list(columns), [(a, b) for a, b in kept[clear].tolist() if a != b])


def weighted_slopes(rows: Floats, values: Floats, shares: Floats, ridge: float = 1e-6) -> Floats:
    """The regression of the values on a constant and these rows, whose variances are about 1."""
    means = rows @ shares
    gram = (rows * shares) @ rows.T - np.outer(means, means) + ridge * np.eye(len(rows))
    return np.asarray(
        np.linalg.solve(gram, rows @ (shares * (values - dot(shares, values)))), float
    )


def _clear_products(values: Floats, scores: Floats, counts: Floats) -> Ints:
    """Pairs of rows, or a row twice, whose robust z passes the largest that chance would give."""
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
    is_low, is_high = values == values.min(), values == values.max()
    return bool((is_low | is_high).all()) and not RARE_DUMMY < shares[is_low].sum() < 1 - RARE_DUMMY


def _strongest_first(sizes: Floats) -> Ints:
    # Rounded, so that noise in the last digits cannot reorder equals.
    return np.argsort(-(sizes / (sizes.max() or 1)).round(9), kind="stable")

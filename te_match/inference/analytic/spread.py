"""From a linear estimate's terms q and weights a to its variance and degrees of freedom."""

from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, Ints, dot, effective_size, sum_by
from te_match.data.sample import Sample

# An arm's variance is an average of squared residuals, spread over at least this many units.
_LEAST_UNITS = 12
_FEW_EVENTS = 25
_CONTROLS, _TREATED, _MIXED = range(3)


class Spread(NamedTuple):
    variance: float
    freedom: float
    # Independent terms whose products, with another estimate's, sum to the covariance.
    terms: Floats


def independent_terms(
    terms: Floats,
    weights: Floats,
    sample: Sample,
    group: Ints | None,
    *,
    are_clusters: bool,
    events: Floats | None,
) -> Spread:
    """V = Σ q², with q summed within groups; the rest guards it where few units matter.

    ``events`` is the outcome, if that is 0/1.
    """
    counts, squares, kind = sample.counts, weights**2, sample.treated.astype(np.intp)
    extra = 0.0 if events is None else _one_more_event(events, squares, sample)
    if group is not None:
        terms, squares, counts, kind = _grouped(terms, weights, sample, group, are_clusters)
    terms, found, expected, freedoms = terms.copy(), [], [], []
    for number in (_CONTROLS, _TREATED, _MIXED):
        rows = np.flatnonzero((kind == number) & (squares > 0))
        if not len(rows):
            continue
        own, times = squares[rows], counts[rows]
        shares = own if are_clusters else _levelled(own, times)
        terms[rows] *= np.sqrt(shares / own * dot(times, own) / dot(times, shares))
        size = effective_size(shares, times)
        found.append(dot(times, terms[rows] ** 2))
        expected.append(dot(times, own))
        freedoms.append(max(size - 1, size / 2))
    terms *= np.sqrt(counts)
    freedom = min(_satterthwaite(shares, freedoms) for shares in (found, expected) if any(shares))
    return Spread(dot(terms, terms) + extra, freedom, terms)


def _one_more_event(events: Floats, squares: Floats, sample: Sample) -> float:
    """Without events an arm has no residuals, so it is credited with one; less once it has many."""
    extra = 0.0
    for arm in (False, True):
        counts = sample.counts * (sample.treated == arm) * (squares > 0)
        if counts.any():
            n_rarer = min(dot(counts, events), dot(counts, 1 - events))
            size = dot(counts, squares**2) / dot(counts, squares)
            extra += size * _FEW_EVENTS / max(n_rarer, _FEW_EVENTS)
    return extra


def _satterthwaite(variances: list[float], freedoms: list[float]) -> float:
    shares = np.array(variances) / sum(variances)
    return float(1 / np.sum(shares**2 / freedoms))


def _levelled(squares: Floats, counts: Floats) -> Floats:
    """The squared weights, with the largest cut down if they would leave too few units."""
    wanted = min(_LEAST_UNITS, counts.sum() / 2)
    if effective_size(squares, counts) >= wanted:
        return squares
    low, high = np.log(squares.min()), np.log(squares.max())
    for _ in range(40):
        middle = (low + high) / 2
        if effective_size(np.minimum(squares, np.exp(middle)), counts) >= wanted:
            low = middle
        else:
            high = middle
    return np.minimum(squares, np.exp(low))


def _grouped(
    terms: Floats, weights: Floats, sample: Sample, group: Ints, are_clusters: bool
) -> tuple[Floats, Floats, Floats, Ints]:
    """Each group's term, its expected square, its number of copies and its kind."""
    # A row with a count is one group if it is a cluster, and else that many.
    is_single = (np.bincount(group) == 1) & (not are_clusters)
    copies = np.where(is_single, sum_by(group, sample.counts), 1)
    counts = sample.counts / copies[group]
    totals, squares = sum_by(group, counts * terms), sum_by(group, counts * weights**2)
    # A shared shock adds in proportion to the products of different units' weights.
    products = sum_by(group, counts * weights) ** 2 - squares
    alone = sum_by(group, counts * terms**2)
    correlation = 0.0
    if products.sum() > 0 and alone.any():
        correlation = (totals**2 - alone).sum() / products.sum() / (alone.sum() / squares.sum())
    squares = squares + np.clip(correlation, 0, 0.9) * products
    has = [
        sum_by(group, 1.0 * (weights != 0) * (sample.treated == arm)) > 0 for arm in (False, True)
    ]
    return totals, squares, copies, np.where(has[0] & has[1], _MIXED, has[1])

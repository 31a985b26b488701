"""Guard the variance Σ q² where few units carry the weight, and find its degrees of freedom."""

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, effective_size, sum_by
from te_match.data.outcome import Outcome
from te_match.inference.influence import Units

# An arm's variance is an average of squared residuals, spread over at least this many units.
_LEAST_UNITS = 12
_FEW_EVENTS = 25
_CONTROLS, _TREATED, _MIXED = range(3)


def steadied_terms(
    terms: Floats, weights: Floats, treated: Bools, units: Units, copies: Floats | float
) -> tuple[Floats, float]:
    """The terms, rescaled so that a few units cannot decide the variance; and its df.

    With a the weights, each arm has (Σa²)² / Σa⁴ - 1, and Satterthwaite's rule combines them.
    ``copies`` is the number of a row's units that make one observation.
    """
    totals = units.totals(terms)
    squares, kind = _expected_squares(terms, weights, treated, units, copies)
    scale = np.ones(len(totals))
    found = []
    expected = []
    df_by_kind = []
    for number in (_CONTROLS, _TREATED, _MIXED):
        rows = np.flatnonzero((kind == number) & (squares > 0))
        if not len(rows):
            continue
        own = squares[rows]
        times = units.copies[rows]
        shares = own if units.are_clusters else _levelled(own, times)
        scale[rows] = np.sqrt(shares / own * dot(times, own) / dot(times, shares))
        size = effective_size(shares, times)
        found.append(dot(times, (scale * totals)[rows] ** 2))
        expected.append(dot(times, own))
        df_by_kind.append(max(size - 1, size / 2))
    df = min(_satterthwaite(shares, df_by_kind) for shares in (found, expected) if any(shares))
    df = units.df_within_strata(df, squares)
    return terms * (scale if units.group is None else scale[units.group]), df


def one_more_event(outcome: Outcome, weights: Floats, treated: Bools, counts: Floats) -> float:
    """Without events an arm has no residuals, so it is credited with one; less once it has many."""
    low, high = outcome.limits or (0.0, 0.0)
    event_size = outcome.event_size or high - low
    if not event_size:
        return 0.0
    is_high = outcome.values == high if outcome.events is None else ~outcome.events
    extra = 0.0
    squares = weights**2
    for arm in (False, True):
        used = counts * (treated == arm) * (squares > 0)
        if used.any():
            n_rarer = min(used[is_high].sum(), used[~is_high].sum())
            size = dot(used, squares**2) / dot(used, squares)
            extra += size * _FEW_EVENTS / max(n_rarer, _FEW_EVENTS)
    return extra * event_size**2


def _satterthwaite(variances: list[float], df: list[float]) -> float:
    shares = np.array(variances) / sum(variances)
    return float(1 / np.sum(shares**2 / df))


def _levelled(squares: Floats, counts: Floats) -> Floats:
    """The squared weights, with the largest cut down if they would leave too few units."""
    wanted = min(_LEAST_UNITS, counts.sum() / 2)
    if effective_size(squares, counts) >= wanted:
        return squares
    low = np.log(squares.min())
    high = np.log(squares.max())
    for _ in range(40):
        middle = (low + high) / 2
        if effective_size(np.minimum(squares, np.exp(middle)), counts) >= wanted:
            low = middle
        else:
            high = middle
    return np.minimum(squares, np.exp(low))


def _expected_squares(
    terms: Floats, weights: Floats, treated: Bools, units: Units, copies: Floats | float
) -> tuple[Floats, Ints]:
    """Each group's expected squared term, up to a factor, and which arms it holds."""
    if units.group is None:
        return weights**2, treated.astype(np.intp)
    squares = units.totals(copies * weights**2)
    alone = units.totals(copies * terms**2)
    # A shared shock adds in proportion to the products of different units' weights.
    products = units.totals(weights) ** 2 - squares
    correlation = 0.0
    if products.sum() > 0 and alone.any():
        shared = (units.totals(terms) ** 2 - alone).sum() / products.sum()
        correlation = shared / (alone.sum() / squares.sum())
    has = [sum_by(units.group, 1.0 * (weights != 0) * (treated == a)) > 0 for a in (False, True)]
    kind = np.where(has[0] & has[1], _MIXED, has[1])
    return squares + np.clip(correlation, 0, 0.9) * products, kind


def level_variances(terms: Floats, strata: Ints, clusters: Ints) -> Floats:
    """For each stratum, the sum of the squares of its clusters' totals of these terms."""
    rows = np.flatnonzero(terms)
    size = strata.max() + 1
    keys, part = np.unique(clusters[rows] * size + strata[rows], return_inverse=True)
    return sum_by(keys % size, sum_by(part, terms[rows], len(keys)) ** 2, size)


def variance_from_levels(
    variances: Floats, mass: Floats, scale: Floats, served: Floats, strata: Ints, clusters: Ints
) -> float:
    """What levels with these ``variances`` add to the focal units' squared terms.

    A focal unit's term is measured from its stratum's level, which is a mean of its matches'
    residuals. With one focal unit and four matches in a stratum, as in a panel with few events,
    that term already holds all of the matches' noise. Their own terms would add it again, and make
    the variance a fifth too large.

    A row's term is its ``mass`` times ``scale`` times its deviation from the focal units' mean.
    ``served`` is 1 where that deviation holds the stratum's level.
    """
    inside = level_variances(mass * scale * served, strata, clusters)
    everywhere = np.sum(sum_by(clusters, mass * scale) ** 2)
    # The mean holds this share of each level, and takes it from every row.
    in_mean = sum_by(strata, mass * served) / mass.sum()
    return dot(variances, inside * (1 - 2 * in_mean) + everywhere * in_mean**2)

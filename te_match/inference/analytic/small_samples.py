"""Small-sample corrections to the sandwich variance, and its degrees of freedom."""

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, effective_size, sum_by
from te_match.data.outcome import Outcome
from te_match.inference.influence import Units

# An arm's variance is an average of squared residuals, spread over at least this many units.
_LEAST_UNITS = 12
# Up to this many events, an arm's variance is credited with a whole further one.
_FEW_EVENTS = 25
# The kinds of independent group, by the arms that its weighted units are in.
_CONTROLS, _TREATED, _MIXED = range(3)


def steadied_terms(
    terms: Floats, weights: Floats, treated: Bools, units: Units, copies: Floats | float
) -> tuple[Floats, float]:
    """The terms, rescaled so that a few units cannot decide the variance; and its df.

    The sandwich variance sums the squared totals of the terms in independent groups (units or
    clusters), so it is in effect a weighted mean of squared residuals. Unless the groups are
    clusters, the largest weights in that mean are capped, and all are scaled to keep their sum.

    Three kinds of group are treated separately: those of controls, of treated units, and of both.
    Write a for the groups' weights in the estimate, after capping. Each kind has the effective size
    n = (Σa²)² / Σa⁴, and n - 1 degrees of freedom, or n / 2 if that is more. Satterthwaite's rule
    combines the kinds, once by their observed variances and once by those expected if all units
    were equally noisy. The lower result is used.

    Parameters
    ----------
    terms, weights
        For each row, what each of its units adds to the estimate's error, and its weight there.
    units
        Which rows form an independent group.
    copies
        The number of a row's units that make one observation.
    """
    totals = units.totals(terms)
    squares, kinds = _expected_squares(terms, weights, treated, units, copies)
    scale = np.ones(len(totals))
    observed = []
    expected = []
    df_by_kind = []
    for kind in (_CONTROLS, _TREATED, _MIXED):
        groups = np.flatnonzero((kinds == kind) & (squares > 0))
        if not len(groups):
            continue
        uncapped = squares[groups]
        counts = units.copies[groups]
        capped = uncapped if units.are_clusters else _capped(uncapped, counts)
        scale[groups] = np.sqrt(capped / uncapped * dot(counts, uncapped) / dot(counts, capped))
        size = effective_size(capped, counts)
        observed.append(dot(counts, (scale * totals)[groups] ** 2))
        expected.append(dot(counts, uncapped))
        df_by_kind.append(max(size - 1, size / 2))
    df = min(
        _satterthwaite(variances, df_by_kind)
        for variances in (observed, expected)
        if any(variances)
    )
    df = units.df_within_strata(df, squares)
    return terms * (scale if units.group is None else scale[units.group]), df


def one_more_event(outcome: Outcome, weights: Floats, treated: Bools, counts: Floats) -> float:
    """The variance that one more event in each arm would add; 0 for an outcome without events.

    An arm with no events has no residuals, and would seem to have no variance. So, much as in the
    Agresti-Caffo interval, each arm is credited with one event, at a typical unit's squared weight.
    Once the rarer of the outcome's two results, event or no event, is seen in an arm more than
    ``_FEW_EVENTS`` times, the credit shrinks in proportion. ``weights`` is an observation's weight
    in the estimate, and ``counts`` the number of observations, for each row.
    """
    low, high = outcome.limits or (0.0, 0.0)
    event_size = outcome.event_size or high - low
    if not event_size:
        return 0.0
    # It does not matter which of the two results this marks, since the rarer is counted.
    has_one_result = outcome.values == high if outcome.events is None else ~outcome.events
    extra = 0.0
    squares = weights**2
    for arm in (False, True):
        used = counts * (treated == arm) * (squares > 0)
        if used.any():
            n_rarer = min(used[has_one_result].sum(), used[~has_one_result].sum())
            typical_square = dot(used, squares**2) / dot(used, squares)
            extra += typical_square * _FEW_EVENTS / max(n_rarer, _FEW_EVENTS)
    return extra * event_size**2


def _satterthwaite(variances: list[float], df: list[float]) -> float:
    """The degrees of freedom of a sum of independent variance estimates, each with its ``df``."""
    shares = np.array(variances) / sum(variances)
    return float(1 / np.sum(shares**2 / df))


def _capped(squares: Floats, counts: Floats) -> Floats:
    """The squared weights, capped just enough to leave a fair effective sample size.

    The cap keeps a few units from deciding the variance. The effective size is Kish's, (Σs)² / Σs²
    for the squares s, with each square counted ``counts`` times. It must reach ``_LEAST_UNITS``, or
    half of the units if that is fewer. A lower cap makes the squares more even and the size larger,
    so the highest cap that will do is found by bisection on its logarithm.
    """
    least_size = min(_LEAST_UNITS, counts.sum() / 2)
    if effective_size(squares, counts) >= least_size:
        return squares
    low = np.log(squares.min())
    high = np.log(squares.max())
    for _ in range(40):
        middle = (low + high) / 2
        if effective_size(np.minimum(squares, np.exp(middle)), counts) >= least_size:
            low = middle
        else:
            high = middle
    return np.minimum(squares, np.exp(low))


def _expected_squares(
    terms: Floats, weights: Floats, treated: Bools, units: Units, copies: Floats | float
) -> tuple[Floats, Ints]:
    """For each independent group: its expected squared total up to a factor, and its kind.

    The groups are those of ``units``, such as clusters, and a total is the sum of a group's
    ``terms`` in the estimate's error. The kind is ``_CONTROLS``, ``_TREATED`` or ``_MIXED``, by the
    arms of the group's weighted units. The expectation is under a working model of equal variances
    and one correlation r within groups, as with a random intercept. If a stands for the units'
    ``weights`` in the estimate, the expectation is Σ a_i² + r Σ a_i a_j over a group's distinct
    units. r is a moment estimate from the influence ``terms``, kept between 0 and 0.9. ``copies``
    is the number of a row's units that make one observation.
    """
    if units.group is None:
        return weights**2, treated.astype(np.intp)
    squared_weights = units.totals(copies * weights**2)
    squared_terms = units.totals(copies * terms**2)
    weight_products = units.totals(weights) ** 2 - squared_weights
    correlation = 0.0
    if weight_products.sum() > 0 and squared_terms.any():
        covariance = (units.totals(terms) ** 2 - squared_terms).sum() / weight_products.sum()
        variance = (units.copies * squared_terms).sum() / (units.copies * squared_weights).sum()
        correlation = covariance / variance
    has_controls, has_treated = (
        sum_by(units.group, 1.0 * (weights != 0) * (treated == arm)) > 0 for arm in (False, True)
    )
    kinds = np.where(has_controls & has_treated, _MIXED, has_treated)
    return squared_weights + np.clip(correlation, 0, 0.9) * weight_products, kinds


def level_variances(terms: Floats, strata: Ints, clusters: Ints) -> Floats:
    """For each stratum, the sum of the squares of its clusters' totals of these terms."""
    rows = np.flatnonzero(terms)
    n_strata = strata.max() + 1
    # One key for each pair of a cluster and a stratum.
    keys, key_of_row = np.unique(clusters[rows] * n_strata + strata[rows], return_inverse=True)
    return sum_by(keys % n_strata, sum_by(key_of_row, terms[rows], len(keys)) ** 2, n_strata)


def variance_from_levels(
    variances: Floats, mass: Floats, scale: Floats, served: Floats, strata: Ints, clusters: Ints
) -> float:
    """What the error in the strata's estimated levels adds to the focal units' clustered variance.

    A focal unit is one that looks for matches. Its influence term (what it adds to the estimate's
    error) is measured from its stratum's level, which is a mean of its matches' residuals. With one
    focal unit and four matches in a stratum, as in a panel with few events, that term already holds
    all of the matches' noise. The matches' own terms would add it again, and make the variance a
    fifth too large.

    A row's term is its ``mass`` times ``scale`` times its deviation from the focal units' mean. An
    error in a level enters that deviation times (1 - m) for the rows that use the level, and times
    -m for the others, where m is the level's share of the mean. The result is the expected sum of
    the clusters' squared totals of those errors.

    Parameters
    ----------
    variances
        The variance of each stratum's estimated level.
    mass, scale
        The total weight that each row's units have as focal units, and the factor that scales up
        the row's term for its leverage.
    served
        1 for the rows whose deviation holds their stratum's level, and 0 for the others.
    """
    in_stratum = level_variances(mass * scale * served, strata, clusters)
    in_all_strata = np.sum(sum_by(clusters, mass * scale) ** 2)
    # The mean holds this share of each level, and takes it from every row.
    share_of_mean = sum_by(strata, mass * served) / mass.sum()
    return dot(variances, in_stratum * (1 - 2 * share_of_mean) + in_all_strata * share_of_mean**2)

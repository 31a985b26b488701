"""The noise that the sandwich would count twice in strata with few focal units.

A focal unit's term is measured from its stratum's level, which is a mean of its matches'
residuals. With one focal unit and four matches in a stratum, as in a panel with few events, that
term already holds all of the matches' noise. Their own terms then add it again, which makes the
variance a fifth too large.
"""

import numpy as np

from te_match.common.arrays import Floats, Ints, dot, sum_by


def level_variances(terms: Floats, strata: Ints, clusters: Ints) -> Floats:
    """For each stratum, the sum of the squares of its clusters' totals of these terms."""
    rows, size = np.flatnonzero(terms), strata.max() + 1
    keys, part = np.unique(clusters[rows] * size + strata[rows], return_inverse=True)
    return sum_by(keys % size, sum_by(part, terms[rows], len(keys)) ** 2, size)


def variance_from_levels(
    variances: Floats, mass: Floats, scale: Floats, served: Floats, strata: Ints, clusters: Ints
) -> float:
    """What levels with these ``variances`` add to the focal units' squared terms.

    A row's term is its ``mass`` times ``scale`` times its deviation from the focal units' mean.
    ``served`` is 1 where that deviation holds the stratum's level.
    """
    inside = level_variances(mass * scale * served, strata, clusters)
    everywhere = np.sum(sum_by(clusters, mass * scale) ** 2)
    # The mean holds this share of each level, and takes it from every row.
    in_mean = sum_by(strata, mass * served) / mass.sum()
    return dot(variances, inside * (1 - 2 * in_mean) + everywhere * in_mean**2)

"""The influence terms of an estimate that is the plain mean of several others."""

from collections.abc import Sequence

import numpy as np

from te_match.common.arrays import Bools, Ints
from te_match.estimation.estimate import Estimate
from te_match.inference.influence import Influence, Linearised, Units, joint_distribution


def mean_influence(
    estimate: Estimate,
    parts: Sequence[Linearised],
    units: Units,
    slopes: dict[bool, float],
    members: Bools | None,
) -> Influence:
    """Its variance is that of the mean under the parts' joint covariance.

    A part that has none of the ``members`` is left out.
    """
    terms = np.zeros(len(estimate.sample))
    weights = np.zeros(len(estimate.sample))
    allowances = []

    def placed(part: Linearised, rows: Ints, own_members: Bools | None) -> Influence:
        own = part.influence(slopes, own_members)
        own_terms, own_weights = np.zeros((2, len(terms)))
        # Any allowance for bias is taken to be correlated like the noise.
        own_terms[rows] = own.terms * np.sqrt(own.variance / (part.units.variance(own.terms) or 1))
        own_weights[rows] = own.weights
        terms[:] += own_terms
        weights[:] += own_weights
        allowances.append(own.allowance)
        return own._replace(terms=own_terms, weights=own_weights)

    influences = (
        placed(linearised, part.rows, part.own(members))
        for linearised, part in zip(parts, estimate.parts, strict=True)
        if part.has_any(members)
    )
    joint = joint_distribution(influences, units)
    size = len(joint.values)
    df = getattr(joint.combination(np.ones(size)), "df", np.inf)
    return Influence(
        float(joint.values.mean()),
        terms / size,
        weights / size,
        units.variance(terms / size),
        np.nan if np.isnan(joint.df).any() else df,
        float(np.mean(allowances)),
    )

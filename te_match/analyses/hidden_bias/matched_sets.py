"""The disjoint matched sets that Rosenbaum's bounds need, each with a single unit in one arm."""

from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import NotApplicableError

OTHER_MEASURES = "robustness_value() and e_value() judge hidden bias for any design."


class SetsOfOneSize(NamedTuple):
    """All the matched sets that have the same number of units."""

    # A row for each set. The first column is its single unit: the one that is alone in its arm.
    outcomes: Floats
    # Each set's share of the focal units, which is its weight in the estimate.
    shares: Floats


def matched_sets(estimate: Estimate) -> list[SetsOfOneSize]:
    """The matched sets' outcomes, less any bias regression, grouped by the size of the set.

    They are the input to Rosenbaum's bounds. A set is a connected component of the matches: all the
    units that are linked, directly or through shared matches. It is an error unless each set has a
    single unit in one of the arms. That unit comes first, and if it is a control, the set's
    outcomes are negated, so that a positive effect always raises the first outcome against the
    others. Each set's weight is its share of the focal units (those that look for matches).
    """
    _require_bounds_apply(estimate)
    estimate = estimate.by_unit()
    design = estimate.design
    rows = np.flatnonzero(design.component >= 0)
    component = design.component[rows]
    treated = estimate.sample.treated[rows]
    sizes = np.bincount(component)
    n_treated = np.bincount(component, treated)
    if n_mixed := int(np.sum((n_treated > 1) & (sizes - n_treated > 1))):
        raise NotApplicableError(
            "Rosenbaum's bounds need matched sets with a single unit in one arm, but shared or "
            "tied matches put several treated units and several controls in "
            f"{counted(n_mixed, 'set')}. Use replace=False, or n_neighbors=1 with "
            f"ties='random'. {OTHER_MEASURES}"
        )
    single_is_treated = (n_treated == 1)[component]
    residuals = estimate.residuals[estimate.spec.reservoir_arms[0]]
    outcomes = np.where(single_is_treated, 1, -1) * residuals[rows]
    # By the set's size, then by set, and within a set the single unit first.
    order = np.lexsort((treated != single_is_treated, component, sizes[component]))
    sets = []
    for size in np.unique(sizes):
        units = order[sizes[component[order]] == size].reshape(-1, size)
        shares = design.component_sizes[component[units[:, 0]]] / design.n_focal
        sets.append(SetsOfOneSize(outcomes[units], shares))
    return sets


def _require_bounds_apply(estimate: Estimate) -> None:
    """Raise an error, with what to use instead, if Rosenbaum's bounds do not cover the estimate.

    The bounds need disjoint sets of observed outcomes, in which the matches count equally.
    """
    # Full matching makes disjoint sets for the ATE too, but has a bias regression in each arm.
    if estimate.spec.estimand == "ATE" and (estimate.adjustment or not estimate.spec.is_full):
        raise NotApplicableError(
            "Rosenbaum's bounds need disjoint matched sets, which the ATE's two-way matches do not "
            "form. Use MatchATET or MatchATC, or assignment='full' without bias adjustment. "
            f"{OTHER_MEASURES}"
        )
    if estimate.sample.spells is not None:
        raise NotApplicableError(
            "Rosenbaum's bounds need disjoint sets of observed outcomes, which a cohort "
            "lacks. Use e_value()."
        )
    if estimate.sample.sampling_weights is not None:
        raise NotApplicableError(
            f"Rosenbaum's bounds do not take sampling_weights. {OTHER_MEASURES}"
        )
    if estimate.outcome.statistic is not None:
        raise NotApplicableError(
            f"Rosenbaum's bounds compare observed outcomes, so they do not cover "
            f"the {estimate.outcome.statistic}. {OTHER_MEASURES}"
        )
    if not estimate.design.matches.links.are_equal():
        raise NotApplicableError(
            f"Rosenbaum's bounds need the matches in a set to count equally. {OTHER_MEASURES}"
        )

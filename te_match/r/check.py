"""Refit in R, and tabulate both fits."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from te_match.arrays import Floats, Ints, sum_by
from te_match.estimation.estimate import Estimate
from te_match.inference.analytic.abadie_imbens import DEFAULT_NEIGHBORS, AbadieImbens
from te_match.inference.base import apply_method
from te_match.r.session import RMatch, run_match
from te_match.r.translation import match_arguments
from te_match.report.rows import row_pairs
from te_match.views import estimate_of

if TYPE_CHECKING:
    from te_match.results import MatchResults

_TOLERANCE = 1e-8


def cross_check(res: "MatchResults") -> pd.DataFrame:
    """Refit ``res`` with R's ``Matching::Match`` and compare the two.

    R has only the Abadie-Imbens variance with any score taken as known, so that is the standard
    error compared. R's time grows with the square of the number of rows.

    Returns
    -------
    DataFrame
        Rows ``estimate``, ``std_error`` and ``pairs``; columns ``te_match``, ``R``,
        ``difference``, ``agrees`` (to a relative 1e-8) and ``note``, which names any deliberate
        difference that applies. For ``pairs`` the values are counts, and the difference is the
        largest in any pair's weight.
    """
    estimate, fitted = estimate_of(res).by_unit(), res.inference.method
    method = fitted if isinstance(fitted, AbadieImbens) else AbadieImbens()
    method = replace(method, known_score=estimate.spec.uses_propensity)
    theirs = refit_in_r(estimate, method)
    found = apply_method(method, estimate)

    unit, match, _, weight = row_pairs(estimate.design)
    is_treated = estimate.sample.treated[unit]
    ours = RMatch(
        estimate.value,
        found.std_error,
        np.where(is_treated, unit, match),
        np.where(is_treated, match, unit),
        weight,
    )
    table = pd.DataFrame(
        {
            "te_match": [ours.estimate, ours.std_error, len(ours.weight)],
            "R": [theirs.estimate, theirs.std_error, len(theirs.weight)],
            "difference": [
                ours.estimate - theirs.estimate,
                ours.std_error - theirs.std_error,
                np.abs(_weight_gaps(ours, theirs, len(estimate.sample))).max(),
            ],
        },
        index=["estimate", "std_error", "pairs"],
    )
    # An estimate of 0 has no size of its own.
    sizes = [np.abs(estimate.effects).mean(), ours.std_error, 1]
    table["agrees"] = table["difference"].abs() <= _TOLERANCE * np.array(sizes)
    tie_note = "" if estimate.spec.replace else "R breaks ties at random."
    error_notes = _variance_differences(estimate, method)
    if not np.isclose(found.std_error, res.inference.std_error, rtol=1e-12, atol=0):
        error_notes.insert(0, f"Compared on '{found.label}', as R lacks the fitted method.")
    warned = [f"R warned: {' '.join(text.split())}" for text in theirs.warnings]
    notes = [[tie_note, *warned], [*error_notes, *warned], [tie_note]]
    for own, agrees in zip(notes, table["agrees"], strict=True):
        if not agrees and not any(own):
            own.append(_reason_for_disagreement(estimate, table["agrees"]))
    if not table["agrees"]["estimate"] and not table["agrees"]["std_error"]:
        notes[1].append("The estimates differ too.")
    table["note"] = [" ".join(filter(None, own)) for own in notes]
    return table


def refit_in_r(estimate: Estimate, method: AbadieImbens) -> RMatch:
    arguments, order = match_arguments(estimate, method)
    found = run_match(arguments)
    return found._replace(treated=order[found.treated], control=order[found.control])


def _reason_for_disagreement(estimate: Estimate, agrees: pd.Series) -> str:
    if not agrees["pairs"]:
        return (
            "The matches differ. R ties all squared distances within 1e-10, and rounds at a "
            "caliper's edge; if neither applies here, suspect a fault."
        )
    if estimate.regression_notes:
        return "The bias regression leaves out terms or fits exactly, which R handles otherwise."
    return "No known difference from R explains this; suspect a fault."


def _weight_gaps(ours: RMatch, theirs: RMatch, n_rows: int) -> Floats:
    keys: Ints = np.concatenate([side.treated * n_rows + side.control for side in (ours, theirs)])
    return sum_by(np.unique(keys, return_inverse=True)[1], np.r_[ours.weight, -theirs.weight])


def _variance_differences(estimate: Estimate, method: AbadieImbens) -> list[str]:
    spec = estimate.spec
    if not spec.replace:
        comparable = spec.n_neighbors == 1 and not method.conditional
        return [] if comparable else ["R treats all pairs as independent."]
    differences = {
        "R counts unmatched units in the variance.": estimate.design.n_unmatched > 0,
        "R also applies the caliper to the variance's neighbours.": spec.has_caliper
        and not method.homoskedastic,
        "R gives a variance of 0 to units with too few same-arm neighbours in the stratum.": (
            not method.homoskedastic
            and _has_thin_stratum(estimate, method.variance_neighbors or DEFAULT_NEIGHBORS)
        ),
    }
    return [text for text, applies in differences.items() if applies]


def _has_thin_stratum(estimate: Estimate, n_neighbors: int) -> bool:
    sample = estimate.sample
    group = sample.treated + (0 if sample.strata is None else 2 * sample.strata)
    return bool((np.bincount(group)[group][estimate.design.unit_weights > 0] <= n_neighbors).any())

"""Refit in R, and tabulate both fits."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats, Ints, sum_by
from te_match.estimation.estimate import Estimate
from te_match.inference.analytic.abadie_imbens import DEFAULT_NEIGHBORS, AbadieImbens
from te_match.inference.base import apply_method
from te_match.inference.cautions import lone_unit
from te_match.matching.design import MatchedDesign
from te_match.matching.scores import PROPENSITY
from te_match.r.session import RMatch, run_match
from te_match.r.translation import match_arguments, sends_tickets
from te_match.report.rows import row_pairs
from te_match.results.views import estimate_of

if TYPE_CHECKING:
    from te_match.analyses.one_effect import MatchResults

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
        difference that applies, R's warnings, and the reason for any disagreement. For ``pairs``
        the values are counts, and the difference is the largest in any pair's weight.

    Raises
    ------
    NotApplicableError
        If R cannot express the model, such as optimal matching or a partial set.

    References
    ----------
    Sekhon (2011), "Multivariate and propensity score matching software with automated balance
    optimization: the Matching package for R", Journal of Statistical Software 42.

    Examples
    --------
    This needs R, its package Matching, and the ``[r]`` extra.

    >>> import te_match
    >>> data = te_match.simulation.FermanDesign(n_treated=100, n_controls=500).sample(0)
    >>> res = te_match.MatchATET.from_formula("y ~ d | x", data).fit()
    >>> te_match.r.cross_check(res)["agrees"].tolist()
    [True, True, True]
    """
    estimate, fitted = estimate_of(res).by_unit(), res.inference.method
    method = fitted if isinstance(fitted, AbadieImbens) else AbadieImbens()
    method = replace(method, known_score=estimate.spec.metric.score == PROPENSITY)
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
    error_notes = _variance_differences(estimate, method)
    reasons = _reasons(estimate, theirs, table["agrees"], bool(error_notes))
    if not np.isclose(found.std_error, res.inference.std_error, rtol=1e-12, atol=0):
        error_notes.insert(0, f"Compared on '{found.label}', as R lacks the fitted method.")
    warned = [f"R warned: {text}" for text in theirs.warnings]
    trimming = ["R got only the units left after trimming."] * bool(
        estimate.design.geometry.trimmed.any()
    )
    notes = {"estimate": warned, "std_error": [*error_notes, *warned], "pairs": trimming}
    table["note"] = [" ".join([*reasons.get(row, []), *notes[row]]) for row in table.index]
    return table


def refit_in_r(estimate: Estimate, method: AbadieImbens) -> RMatch:
    arguments, rows = match_arguments(estimate, method)
    found = run_match(arguments)
    return found._replace(treated=rows[found.treated], control=rows[found.control])


def _reasons(
    estimate: Estimate, theirs: RMatch, agrees: pd.Series, variances_differ: bool
) -> dict[str, list[str]]:
    """Why each row disagrees. The first cause found explains the rows that depend on it."""
    warned = " ".join(theirs.warnings)
    if not agrees["pairs"]:
        known = "R ties all squared distances within 1e-10"
        if sends_tickets(estimate.design):
            known = "Ties were broken for R by a tiny extra distance, which can reorder near ties"
        cause = f"The matches differ. {known}; if that does not apply here, suspect a fault."
    elif "BiasAdjust" in warned:
        cause = "R turned the bias adjustment off."
    elif not agrees["estimate"] and (estimate.regression_notes or "singular" in warned):
        cause = "The bias regression leaves out terms or fits exactly, which R handles otherwise."
    elif agrees["estimate"] and variances_differ:
        return {}
    else:
        cause = "No known difference from R explains this; suspect a fault."
    return {row: [cause] for row in agrees.index[~agrees]}


def _weight_gaps(ours: RMatch, theirs: RMatch, n_rows: int) -> Floats:
    keys: Ints = np.concatenate([side.treated * n_rows + side.control for side in (ours, theirs)])
    return sum_by(np.unique(keys, return_inverse=True)[1], np.r_[ours.weight, -theirs.weight])


def _variance_differences(estimate: Estimate, method: AbadieImbens) -> list[str]:
    spec, design = estimate.spec, estimate.design
    if lone_unit(estimate):
        return ["Too few units for a standard error."]
    if not spec.replace:
        comparable = spec.n_neighbors == 1 and not method.conditional
        return [] if comparable else ["R treats all pairs as independent."]
    differences = {"R counts unmatched units in the variance.": design.n_unmatched > 0}
    if not method.homoskedastic:
        differences |= {
            "R also applies the caliper to the variance's neighbours.": spec.has_caliper,
            "R takes every unit in the caliper as such a neighbour.": spec.n_neighbors is None,
            "R also breaks ties among the variance's neighbours.": sends_tickets(design),
            "R gives a variance of 0 to units with too few same-arm neighbours in the stratum.": (
                _has_thin_stratum(design, method.variance_neighbors or DEFAULT_NEIGHBORS)
            ),
        }
    return [text for text, applies in differences.items() if applies]


def _has_thin_stratum(design: MatchedDesign, n_neighbors: int) -> bool:
    sample = design.sample
    group = sample.treated + (0 if sample.strata is None else 2 * sample.strata)
    sizes = np.bincount(group, ~design.geometry.trimmed)
    return bool((sizes[group][design.unit_weights > 0] <= n_neighbors).any())

"""Set a result beside R's, whatever its kind."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from te_match.analyses.match_results import MatchResults
from te_match.estimation.arms import ArmComparison
from te_match.estimation.estimate import AveragedEstimate, Estimate
from te_match.exceptions import NotApplicableError
from te_match.inference.base import Method
from te_match.inference.references import Normal
from te_match.inference.rubin import pooled_distribution
from te_match.r.refit import TOLERANCE, Refit, Row
from te_match.r.session import call
from te_match.results.internals import fits_of
from te_match.results.result import Result
from te_match.results.study import Fit

_COLUMNS = ["te_match", "R", "difference", "agrees", "note", "r_computed", "r_was_handed"]
_RUBIN = """function(estimate, error) {
    sqrt(mean(error^2) + (1 + 1 / length(estimate)) * var(estimate))
}"""

# The rows for one estimate, by quantity.
Check = dict[str, Row]


def cross_check(res: Result[Any]) -> pd.DataFrame:
    """Repeat a result in R, and compare the two.

    R's ``Matching::Match`` finds the matches, and fits a linear bias regression. For any other
    regression it is handed our residuals. A quantile, a rate or a survival statistic is computed
    in R from the matches' weights. R has only the Abadie-Imbens variance with any score taken as
    known, so that is the standard error compared. R's time grows with the square of the number of
    rows.

    Parameters
    ----------
    res : MatchResults, Effects or Survival
        A result of matching two arms, pooled or not.

    Returns
    -------
    DataFrame
        Rows ``estimate``, ``std_error`` and ``pairs``, under each label if there are several
        estimates. A row that R cannot give, such as a subgroup's error, is left out. The columns
        are ``te_match``, ``R``, ``difference``, ``agrees`` (to a relative 1e-8), ``note``,
        ``r_computed`` and ``r_was_handed``. The note names any deliberate difference that applies,
        R's warnings, and the reason for any disagreement. For ``pairs`` the values are counts, and
        the difference is the largest in any pair's weight. A pooled row agrees only if it does in
        every imputation.

    Raises
    ------
    NotApplicableError
        If R would have nothing to compute: for a mean, on a design that it cannot express, such as
        optimal matching. Also for `MatchArms` and for the crude comparison.

    References
    ----------
    Sekhon (2011), "Multivariate and propensity score matching software with automated balance
    optimization: the Matching package for R", Journal of Statistical Software 42.

    Examples
    --------
    This needs R, its package Matching, and the ``[r]`` extra.

    >>> import te_match
    >>> data = te_match.simulation.FermanDesign(n_treated=100, n_controls=500).sample(0)
    >>> res = te_match.MatchATET.from_formula("y ~ d | x", data, preset="recommended").fit()
    >>> te_match.r.cross_check(res)["agrees"].tolist()
    [True, True, True]
    """
    if not isinstance(res, Result):
        raise NotApplicableError(
            f"cross_check takes a result, such as model.fit(); got {type(res).__name__}."
        )
    fit_set = fits_of(res)
    refits: dict[tuple[Estimate, Method], Refit] = {}
    tables = []
    for fits, value in zip(fit_set.by_label, fit_set.values, strict=True):
        checks = [_check(fit, refits) for fit in fits]
        tables.append(_table(_pooled(checks, value) if fit_set.is_pooled else checks[0]))
    if isinstance(res, MatchResults):
        return tables[0]
    index = fit_set.first.index
    return pd.concat(tables, keys=index, names=[*index.names, "quantity"])


def _check(fit: Fit, refits: dict[tuple[Estimate, Method], Refit]) -> Check:
    """The comparison with R for one fit: a row for its estimate, standard error and pairs.

    An estimate that is the mean of others, as over a panel's leads, is checked through each of
    those that has units in the fit's subgroup, and gets no row for its standard error. ``refits``
    is a cache of R's runs by estimate and method. It is filled here, so that R matches only once
    for all the subgroups of one estimate.
    """
    if isinstance(fit.estimate, ArmComparison):
        raise NotApplicableError("R's Matching compares two arms, so it cannot check MatchArms.")
    if not fit.rows.any():
        raise NotApplicableError(
            "One of these levels has no matches, so R has nothing to check there. Merge it with "
            "another level."
        )
    if fit.terms[0].fit is not fit:
        return _summed(fit, [_check(term.fit, refits)["estimate"] for term in fit.terms])
    if terms := [term for term in fit.estimate.averaged if term.has_any(fit.members)]:
        return _averaged([_check(_fit_of(term, fit), refits) for term in terms], fit.value)
    return refits.setdefault((fit.estimate, fit.found.method), Refit(fit)).rows(fit)


def _summed(fit: Fit, rows: Sequence[Row]) -> Check:
    """The comparison for a linear combination, from a row for each estimate that it sums."""
    theirs = sum(term.weight * row.theirs for term, row in zip(fit.terms, rows, strict=True))
    return {"estimate": _combined(rows, fit.value, theirs)}


def _fit_of(term: AveragedEstimate, mean: Fit) -> Fit:
    """The fit of one of the estimates that ``mean`` averages, in the same subgroup if any."""
    members = term.focal_among(mean.members)
    value = term.estimate.value if members is None else term.estimate.among(members).value
    study = replace(mean.study, found_estimate=term.estimate)
    return Fit(study, replace(mean.found, center=value), members)


def _averaged(checks: Sequence[Check], value: float) -> Check:
    """The comparison for a mean of estimates, from the comparison of each.

    Each of the ``checks`` maps a quantity, such as "estimate", to its values here and in R.
    ``value`` is our mean, and R's is the mean of R's estimates. If every check compares the matched
    pairs, their counts are added up, and the difference shown is the largest in any pair's weight.
    The result has no standard error.
    """
    rows = [check["estimate"] for check in checks]
    averaged = {"estimate": _combined(rows, value, float(np.mean([row.theirs for row in rows])))}
    if all("pairs" in check for check in checks):
        rows = [check["pairs"] for check in checks]
        total = _combined(rows, sum(row.ours for row in rows), sum(row.theirs for row in rows))
        averaged["pairs"] = total._replace(difference=max(row.difference for row in rows))
    return averaged


def _pooled(checks: Sequence[Check], value: float) -> Check:
    """The comparison for a result pooled over imputations, from that in each imputation.

    ``value`` is our pooled estimate. For the standard error, each program applies Rubin's rules to
    its own estimates and errors.
    """
    averaged = _averaged(checks, value)
    if not all("std_error" in check for check in checks):
        return averaged
    errors = [check["std_error"] for check in checks]
    ours = [Normal(check["estimate"].ours, check["std_error"].ours) for check in checks]
    theirs = {
        "estimate": np.array([check["estimate"].theirs for check in checks]),
        "error": np.array([row.theirs for row in errors]),
    }
    error = _combined(errors, pooled_distribution(ours).std_error, float(call(_RUBIN, theirs)[0]))
    error = error._replace(computed=(*error.computed, "Rubin's rules"))
    return {"estimate": averaged["estimate"], "std_error": error, "pairs": averaged["pairs"]}


def _combined(rows: Sequence[Row], ours: float, theirs: float) -> Row:
    """The row for a quantity that is computed from other ``rows``, such as their mean.

    ``ours`` and ``theirs`` are the quantity's values here and in R. It agrees only if every one of
    the ``rows`` agrees, so that their errors cannot cancel, and if its own difference is no larger
    than the largest of theirs, allowing for rounding. It carries the rows' descriptions and notes,
    each once.
    """
    tolerance = max(abs(row.difference) + TOLERANCE * abs(row.ours) for row in rows)
    return Row(
        ours,
        theirs,
        ours - theirs,
        agrees=all(row.agrees for row in rows) and abs(ours - theirs) <= tolerance,
        computed=tuple(dict.fromkeys(text for row in rows for text in row.computed)),
        handed=tuple(dict.fromkeys(text for row in rows for text in row.handed)),
        notes=tuple(dict.fromkeys(text for row in rows for text in row.notes)),
    )


def _table(check: Check) -> pd.DataFrame:
    """A comparison as the data frame that `cross_check` returns."""
    records = [
        (
            row.ours,
            row.theirs,
            row.difference,
            row.agrees,
            " ".join(row.notes),
            "; ".join(row.computed),
            "; ".join(row.handed),
        )
        for row in check.values()
    ]
    return pd.DataFrame(records, list(check), _COLUMNS)

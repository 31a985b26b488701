"""The estimator written the slow, obvious way, from the formulas and with no library code."""

from types import SimpleNamespace

import numpy as np

FOCAL_ARMS = {"ATET": [1], "ATC": [0], "ATE": [0, 1]}


def metric_matrix(x, metric):
    if not isinstance(metric, str):
        return np.asarray(metric)
    covariance = np.atleast_2d(np.cov(x.T))
    if metric == "mahalanobis":
        return np.linalg.pinv(covariance, 1e-10)
    if metric == "inverse-variance":
        return np.linalg.pinv(np.diag(np.diag(covariance)))
    return np.eye(x.shape[1])


def squared_distances(x, matrix):
    gaps = x[:, None] - x
    return np.einsum("ijk,kl,ijl->ij", gaps, matrix, gaps)


def nearest(distances, allowed, number, tolerance=0):
    candidates = np.flatnonzero(allowed)
    if len(candidates) <= number:
        return candidates
    last = np.sort(distances[candidates])[number - 1]
    return candidates[distances[candidates] <= (last + tolerance) * (1 + 1e-11) + 1e-24]


def match(
    y,
    d,
    x,
    estimand="ATET",
    n_neighbors=1,
    metric="mahalanobis",
    exact=None,
    caliper=None,
    bias_adjust=False,
    bias_sample="matched",
    tie_tolerance=0,
    widths=None,
):
    """``caliper`` is in standard deviations, by column; ``widths`` gives it in raw units."""
    y, d, n = np.asarray(y, float), np.asarray(d, int), len(y)
    x = np.asarray(x, float).reshape(n, -1)
    distances = squared_distances(x, metric_matrix(x, metric))
    strata = np.zeros(n) if exact is None else np.asarray(exact)
    if widths is None:
        widths = np.inf if caliper is None else np.asarray(caliper) * x.std(axis=0, ddof=1)
    shares = np.zeros((n, n))
    for i in np.flatnonzero(np.isin(d, FOCAL_ARMS[estimand])):
        allowed = (d != d[i]) & (strata == strata[i]) & (np.abs(x - x[i]) <= widths).all(axis=1)
        found = nearest(distances[i], allowed, n_neighbors, tie_tolerance)
        if len(found) >= n_neighbors:
            shares[i, found] = 1 / len(found)
    focal, usage = shares.any(axis=1), shares.sum(axis=0)

    residuals = {0: y, 1: y}
    terms = np.column_stack(
        [np.ones(n), x if bias_adjust is True else bias_adjust + np.zeros((n, 1))]
    )
    for arm in (0, 1) if bias_adjust is not False else ():
        root = np.sqrt((d == arm) * (usage if bias_sample == "matched" else 1))
        residuals[arm] = y - terms @ np.linalg.lstsq(terms * root[:, None], y * root, rcond=None)[0]
    differences = np.array(
        [(2 * d[i] - 1) * (residuals[1 - d[i]][i] - residuals[1 - d[i]]) for i in range(n)]
    )
    effects = (shares * differences).sum(axis=1)[focal]
    return SimpleNamespace(
        y=y,
        d=d,
        x=x,
        strata=strata,
        distances=distances,
        tolerance=tie_tolerance,
        shares=shares,
        focal=focal,
        usage=usage,
        residuals=residuals,
        differences=differences,
        effects=effects,
        estimate=effects.mean() if focal.any() else np.nan,
    )


def std_error(fit, conditional=False, homoskedastic=False, variance_neighbors=2):
    n, n_focal = len(fit.y), fit.focal.sum()
    w = getattr(fit, "w", np.ones(n))
    if homoskedastic:
        variances = (
            np.sum(w[:, None] * fit.shares * (fit.differences - fit.estimate) ** 2) / n_focal / 2
        )
    else:
        variances = np.full(n, np.nan)
        for i in range(n):
            allowed = (fit.d == fit.d[i]) & (fit.strata == fit.strata[i]) & (np.arange(n) != i)
            near = nearest(fit.distances[i], allowed, variance_neighbors, fit.tolerance)
            if len(near):
                variances[i] = np.var(fit.y[[i, *near]], ddof=1)
        for arm in (0, 1):
            variances[np.isnan(variances) & (fit.d == arm)] = np.nanmean(variances[fit.d == arm])
    if conditional:
        return np.sqrt(np.sum(variances * (w * fit.focal + fit.usage) ** 2)) / n_focal
    shared = fit.usage**2 + 2 * w * fit.focal * fit.usage - w**2 @ fit.shares**2
    spread = np.sum((w[fit.focal] * (fit.effects - fit.estimate)) ** 2)
    return np.sqrt(spread + np.sum(variances * shared)) / n_focal


def components(fit):
    """The sets of units linked by matches."""
    sets = []
    for i in np.flatnonzero(fit.focal):
        linked = {i, *np.flatnonzero(fit.shares[i])}
        touching = [other for other in sets if other & linked]
        sets = [other for other in sets if not other & linked] + [linked.union(*touching)]
    return [np.array(sorted(members)) for members in sets]

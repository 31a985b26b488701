"""Data with several arms, and the estimator written as a plain loop over units."""

import numpy as np
import pandas as pd

COVARIATES = ["a", "b", "c"]


def trial(n=240, levels="ABC", seed=0):
    """Arms that depend on the covariates, with outcomes, times, strata, weights and clusters."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    pull = np.linspace(-0.5, 0.5, len(levels))
    number = np.argmax(x[:, :1] * pull + rng.gumbel(size=(n, len(levels))), axis=1)
    mean = x @ [1, 0.5, 0] + number * (0.5 + 0.3 * x[:, 1])
    failure = rng.exponential(5 * np.exp(-0.3 * mean))
    end = rng.uniform(2, 12, n)
    frame = pd.DataFrame(x, columns=COVARIATES).assign(
        arm=np.array(list(levels))[number],
        y=mean + rng.normal(size=n),
        t=np.ceil(10 * np.minimum(failure, end)) / 10,
        e=1 * (failure < end),
        g=rng.integers(2, size=n),
        small=rng.integers(n // 12, size=n),
        clinic=rng.integers(n // 4, size=n),
        w=rng.uniform(0.5, 2, n),
        f=rng.integers(1, 4, n),
    )
    return frame.assign(high=1 * (frame["y"] > 0.5))


def nearest(distances, number):
    """The positions of the ``number`` smallest distances, with any that tie with the last."""
    return np.flatnonzero(distances <= np.sort(distances)[number - 1] + 1e-10)


def plain_loop(data, n_neighbors=1, among=None, scores=None, calipers=None, outcome="y"):
    """Each unit's outcome under each level, each unit's K and K', and its outcome's variance.

    The distance is Mahalanobis's, or the gap in each level's column of ``scores``. ``calipers`` are
    raw widths by column. Outcomes are only returned for the units that every level can match.
    """
    x = data[COVARIATES].to_numpy()
    inverse = np.linalg.inv(np.cov(x.T))
    y = data[outcome].to_numpy()
    arm = data["arm"].to_numpy()
    levels = sorted(set(arm))

    def distances(unit, others, level):
        if scores is not None:
            return np.abs(scores[level].to_numpy()[others] - scores[level].iloc[unit])
        gaps = x[others] - x[unit]
        return np.einsum("ij,jk,ik->i", gaps, inverse, gaps)

    def matches(unit, level):
        is_eligible = arm == level
        for name, width in (calipers or {}).items():
            is_eligible &= np.abs(data[name] - data[name].iloc[unit]).to_numpy() <= width
        others = np.flatnonzero(is_eligible)
        if len(others) < n_neighbors:
            return None
        return others[nearest(distances(unit, others, level), n_neighbors)]

    outcomes = {}
    usage = np.zeros((2, len(data)))
    for unit in np.flatnonzero((arm == among) | (among is None)):
        found = {level: matches(unit, level) for level in levels if level != arm[unit]}
        if all(rows is not None for rows in found.values()):
            outcomes[unit] = {arm[unit]: y[unit]} | {k: y[rows].mean() for k, rows in found.items()}
            for rows in found.values():
                usage[:, rows] += [[1 / len(rows)], [1 / len(rows) ** 2]]
    variances = np.zeros(len(data))
    for unit in range(len(data)):
        own = np.flatnonzero(arm == arm[unit])
        variances[unit] = y[own[nearest(distances(unit, own, arm[unit]), 3)]].var(ddof=1)
    return pd.DataFrame.from_dict(outcomes, orient="index")[levels], usage, variances


def plain_contrast(data, weights, **options):
    """The estimate of a weighted sum of the levels' means, and its Abadie-Imbens variance."""
    outcomes, (k, k_squares), variances = plain_loop(data, **options)
    effects = sum(weight * outcomes[level] for level, weight in weights.items())
    is_kept = np.isin(np.arange(len(data)), outcomes.index)
    squared_weights = data["arm"].map(weights).fillna(0).to_numpy() ** 2
    noise = np.sum(squared_weights * variances * (k**2 + 2 * is_kept * k - k_squares))
    return effects.mean(), (np.sum((effects - effects.mean()) ** 2) + noise) / len(effects) ** 2

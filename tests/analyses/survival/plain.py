"""Simulated survival data, and slow, plain versions of the statistics."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq

FORMULA = "~ d | a + b"


def patients(n=300, seed=0, step=None):
    """Times t with events e, a cost y, covariates a and b, groups g, counts k and weights w."""
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal((2, n))
    d = 1 * (rng.logistic(size=n) < 0.4 * a - 0.5)
    lifetime = 5 * rng.exponential(size=n) * np.exp(0.4 * d - 0.4 * a - 0.2 * b)
    censoring = rng.uniform(0, 20, n)
    t = np.minimum(lifetime, censoring)
    return pd.DataFrame(
        {
            "t": t if step is None else np.ceil(t / step) * step,
            "e": 1 * (lifetime <= censoring),
            "y": a + b + d + rng.standard_normal(n),
            "d": d,
            "a": a,
            "b": b,
            "g": rng.integers(2, size=n),
            "k": rng.integers(1, 4, n),
            "w": rng.uniform(0.5, 2, n),
        }
    )


def cohort(n=300, seed=0, step=None):
    """As `patients`, with a status s that is 2 for a competing event, and a delayed entry."""
    data = patients(n, seed, step)
    rng = np.random.default_rng(seed + 1000)
    entry = np.maximum(rng.uniform(-3, 3, n), 0)
    entry = entry if step is None else np.floor(entry / step) * step
    competes = rng.logistic(size=n) < 0.5 * data["b"] - 0.7
    data = data.assign(s=data["e"] * (1 + competes), entry=entry)
    return data[data["entry"] < data["t"]].reset_index(drop=True)


def risk(t, s, w, time, entry=-1.0):
    """Of status 1 by that time, one risk set at a time."""
    free = 1.0
    total = 0.0
    for u in np.unique(t[(s > 0) & (t <= time)]):
        if at_risk := w[(entry < u) & (t >= u)].sum():
            total += free * w[(t == u) & (s == 1)].sum() / at_risk
            free *= 1 - w[(t == u) & (s > 0)].sum() / at_risk
    return total


def median(t, s, w, entry=-1.0):
    return next(u for u in np.unique(t) if risk(t, 1 * (s > 0), w, u, entry) >= 0.5 - 1e-12)


def survival_at(t, e, w, time):
    height = 1.0
    for u in np.unique(t[(e == 1) & (t <= time)]):
        height *= 1 - w[(t == u) & (e == 1)].sum() / w[t >= u].sum()
    return height


def restricted_mean(t, e, w, time):
    edges = np.r_[0, np.unique(t[t < time]), time]
    return sum(survival_at(t, e, w, u) * gap for u, gap in zip(edges, np.diff(edges), strict=False))


def log_hazard_ratio(t, e, w, d, entry=-1.0):
    """The root of Cox's score with Breslow's ties, one risk set at a time."""
    events = np.flatnonzero((e == 1) & (w != 0))
    at_risk = (t[None] >= t[events, None]) & (entry < t[events, None])

    def score(log):
        risks = at_risk * w * np.exp(log * d)
        return w[events] @ (d[events] - risks @ d / risks.sum(axis=1))

    return brentq(score, -5, 5, xtol=1e-14)


def derivatives(statistic, w, rows, step=1e-5):
    """Of ``statistic(w)`` with respect to these rows' weights, by central differences."""
    nudges = np.eye(len(w))[rows] * step
    return np.array(
        [(statistic(w + nudge) - statistic(w - nudge)) / (2 * step) for nudge in nudges]
    )


def arrays(model, data):
    """The times, events, the design's weights and the treatment."""
    return (
        data["t"].to_numpy(),
        data["e"].to_numpy(),
        model.weights.to_numpy(),
        data["d"].to_numpy(),
    )


def statistics(survival, time=4, *how, **options):
    return [
        survival.at(time, *how, **options),
        survival.restricted_mean(time, *how, **options),
        survival.log_hazard_ratio(*how, **options),
    ]


def arms(res):
    return res.contrasts().loc[["treated", "control"], "estimate"].to_numpy()

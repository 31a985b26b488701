"""The data that the programs analyse."""

import numpy as np
import pandas as pd


def cross_section(seed, n, share=0.35, tied=False, imputation=0):
    """A frame of n units, of which about `share` are treated (d).

    The covariates are a, b, c = b**2, x1 to x6 and a factor f; `tied` rounds a and b. There are a
    known score ps, strata g, counts w, survey weights s, households h and clusters k. The outcomes
    are y, a skewed cost, a binary z and a count of visits. The survival time t has an entry time,
    an event e, and a status with two causes. Each `imputation` has other values in a tenth of b.
    """
    rng = np.random.default_rng(seed)
    a, b = rng.integers(-3, 4, (2, n)) / 2 if tied else rng.standard_normal((2, n))
    chance = np.clip(share + 0.25 * np.tanh(a), 0.03, 0.97)
    d = 1 * (rng.random(n) < chance)
    data = pd.DataFrame({"d": d, "a": a, "b": b, "c": b**2})
    for number in range(1, 7):
        data[f"x{number}"] = rng.standard_normal(n) if number < 5 else rng.integers(2, size=n)
    data["f"] = rng.choice(["low", "middle", "high"], n)
    data["ps"] = chance.round(2) if tied else chance * rng.uniform(0.9, 1, n)
    data["g"] = rng.integers(3, size=n)
    data["w"] = rng.integers(1, 4, n)
    data["s"] = rng.uniform(0.3, 3, n)
    data["h"] = rng.integers(n // 4, size=n)
    data["k"] = rng.integers(rng.choice([8, 30, n // 3]), size=n)

    mean = a + b**2 / 2 + a * b / 2 + data["g"] + d * (1 + a / 2)
    data["y"] = mean + rng.standard_normal(n)
    data["cost"] = np.exp(data["y"] / 1.5)
    data["z"] = 1 * (rng.logistic(size=n) < a + d / 2 - 0.5)
    time = np.minimum(rng.exponential(5 * np.exp(d / 3 - a / 3)), 12)
    censoring = rng.uniform(1, 12, n)
    data["t"] = np.minimum(time, censoring)
    if tied:
        data["t"] = np.ceil(data["t"] * 2) / 2
    data["e"] = 1 * (time < censoring)
    data["status"] = data["e"] * rng.choice([1, 1, 2], n)
    data["entry"] = data["t"] * rng.uniform(0, 0.5, n) * rng.integers(2, size=n)
    data["visits"] = rng.poisson(data["t"] * np.exp(a / 3 - 1))
    if imputation:
        other = np.random.default_rng([seed, imputation])
        data.loc[: n // 10, "b"] = other.permutation(b[: n // 10 + 1])
    data.index = rng.permutation(n) + 100
    return data


def many_covariates(seed, n):
    """A cross-section with 16 more normal covariates, u0 to u15."""
    values = np.random.default_rng([seed, 1]).standard_normal((16, n))
    return cross_section(seed, n).assign(**{f"u{j}": column for j, column in enumerate(values)})


def panel(seed, n_units, gaps=False, reversals=False):
    """Ten periods of units that start treatment (d) at different times, or never.

    It has an outcome y, covariates x and v, and each unit's stratum g, cluster k and weight s.
    With `gaps` some rows are missing, and with `reversals` some units leave treatment.
    """
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(n_units), 10)
    period = np.tile(np.arange(10), n_units)
    level = rng.standard_normal(n_units)
    start = np.where(rng.logistic(size=n_units) < level - 0.5, rng.integers(4, 8, n_units), 99)
    end = start + (rng.integers(2, 8, n_units) if reversals else 99)
    d = 1 * ((period >= start[unit]) & (period < end[unit]))
    x, v, noise = rng.standard_normal((3, len(unit)))
    x += level[unit]
    data = pd.DataFrame({"unit": unit, "period": period, "d": d, "x": x, "v": v.round()})
    data["y"] = level[unit] * (1 + period / 10) + x / 2 + d + noise
    data["g"] = unit % 2
    data["k"] = unit // 3
    data["s"] = rng.uniform(0.5, 2, n_units)[unit]
    return data[rng.random(len(data)) > 0.04] if gaps else data

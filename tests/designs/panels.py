"""Staggered panels with known effects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

N_PERIODS = 14
# The periods in which events have the whole window, and a few cohorts of which only one has it.
_INNER_PERIODS = tuple(range(3, 11))
_FOUR_COHORTS = (2, 6, 11, 13)


class Case(NamedTuple):
    n_events: int
    n_untreated: int
    options: dict[str, Any]
    cohorts: tuple[int, ...] = _INNER_PERIODS
    # Without covariates in the formula, trends do not depend on them.
    covariates: str = "x1 + x2"
    last_lead: int = 3
    serial_correlation: float = 0.6
    # Each region's share of the units, and the standard deviation of its noise.
    region_shares: tuple[float, ...] = (0.5, 0.5)
    region_noise: tuple[float, ...] = (1.0, 1.0)
    # How much the logarithm of that standard deviation varies between units.
    noise_spread: float = 0.0
    has_heavy_tails: bool = False


PRESET = {"preset": "recommended"}
LINEAR = {"n_neighbors": 4, "bias_adjust": True}
_UNBALANCED = {"balanced": False}
CASES = {
    "10 events, 40 others, preset": Case(10, 40, PRESET),
    "20 events, 30 others, linear": Case(20, 30, LINEAR),
    "80 events, 200 others, preset": Case(80, 200, PRESET),
    "Unbalanced, 30 and 40, all candidates": Case(30, 40, _UNBALANCED, tuple(range(1, 14)), "1"),
    "Unbalanced, 120 and 200, preset": Case(120, 200, PRESET | _UNBALANCED, _FOUR_COHORTS),
    "Unbalanced, 120 and 200, linear, anticipation": Case(
        120, 200, LINEAR | _UNBALANCED | {"anticipation": 1}, _FOUR_COHORTS
    ),
}


def mean_effect(start: Any, lead: Any, anticipation: int) -> Any:
    """It grows with the lead, and is larger in the earlier cohorts."""
    size = np.where(lead >= 0, 1 + lead / 2, 0.5 * (lead >= -anticipation))
    return size * (1.5 - start / N_PERIODS)


def draw(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    """A staggered panel, with a shock in each period and regions whose effects do not differ."""
    n_units = case.n_events + case.n_untreated
    time = np.arange(N_PERIODS)
    x1, x2, level, response, log_noise = rng.standard_normal((5, n_units, 1))
    # Units with higher covariates are likelier to be treated.
    ranking = np.argsort(-(0.5 * x1 + 0.4 * x2).ravel() - rng.gumbel(size=n_units))
    start = np.full((n_units, 1), 10 * N_PERIODS)
    start[ranking[: case.n_events], 0] = rng.choice(case.cohorts, case.n_events)
    unit = np.arange(n_units)[:, None]
    region = np.searchsorted(np.cumsum(case.region_shares), (unit + 0.5) / n_units)
    shape = (n_units, N_PERIODS)
    noise = rng.standard_t(6, shape) if case.has_heavy_tails else rng.standard_normal(shape)
    for period in time[1:]:
        noise[:, period] *= np.sqrt(1 - case.serial_correlation**2)
        noise[:, period] += case.serial_correlation * noise[:, period - 1]
    noise *= np.take(case.region_noise, region) * np.exp(case.noise_spread * log_noise)
    trend = (case.covariates != "1") * (0.3 * x1 + 0.2 * x2) * time
    effect = mean_effect(start, time - start, case.options.get("anticipation", 0))
    shocks = 5 * rng.standard_normal(N_PERIODS)
    columns = {
        "unit": unit,
        "region": region,
        "time": time,
        "x1": x1,
        "x2": x2,
        "d": 1 * (time >= start),
        "cohort_effect": effect,
        "y": level + x1 + shocks + trend + effect * (1 + 0.3 * response) + noise,
    }
    return pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()})

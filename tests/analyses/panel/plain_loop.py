"""Messy panels, and an event study on them by a plain loop that shares no code with the library."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from te_match import MatchPanel


def random_panel(seed=0, n_units=60, n_periods=10, holes=0.0, switch_off=0.0):
    """Shuffled rows. ``holes`` is the share of rows that are absent, and of values missing."""
    rng, records = np.random.default_rng(seed), []
    for unit in range(n_units):
        level, d, start_rate = rng.normal(), 0, rng.choice([0, 0, 0.3])
        first, last = (rng.integers(2), n_periods - rng.integers(2)) if holes else (0, n_periods)
        for time in range(first, last):
            d = int(rng.random() < (1 - switch_off if d else start_rate))
            x, z, noise = rng.normal(size=3)
            records.append((unit, time, d, level + x, z, level + time / 3 + d + z + noise))
    data = pd.DataFrame(records, columns=["unit", "time", "d", "x", "z", "y"])
    for name in ("d", "x", "y") if holes else ():
        data[name] = data[name].mask(rng.random(len(data)) < holes / 2)
    return data.sample(frac=1 - holes, random_state=seed)


def build(data, formula="y ~ d | x", **options):
    return MatchPanel.from_formula(
        formula, data, **{"unit": "unit", "time": "time", "leads": [-2, 0, 1]} | options
    )


class Looped(NamedTuple):
    # By an event's unit and period: what became of it, its matches, and its effect at each lead.
    statuses: dict
    matches: dict
    effects: pd.DataFrame


def plain_loop(
    data, leads, history=1, controls="clean", covariates=(), n_neighbors=1, anticipation=0
):
    """``covariates`` are pairs of a column and a lag, and the distance is Euclidean."""
    cells = {(row["unit"], row["time"]): row for row in data.to_dict("records")}
    units = sorted(set(data["unit"]))
    ever_treated = set(data.loc[data["d"] == 1, "unit"])
    last_lead = max(*leads, 0)
    last_time = data["time"].max()
    history += anticipation
    covariates = [(name, lag + anticipation) for name, lag in covariates]
    reach = max(history, -min(leads), *(lag for _, lag in covariates))

    def value(name, unit, time):
        return cells[unit, time][name] if (unit, time) in cells else np.nan

    def past(unit, time):
        return [value("d", unit, time - lag) for lag in range(1, history + 1)]

    def point(unit, time):
        return np.array([value(name, unit, time - lag) for name, lag in covariates])

    def changes(unit, time):
        base = value("y", unit, time - 1 - anticipation)
        return np.array([value("y", unit, time + lead) - base for lead in leads])

    def is_complete(unit, time):
        return not np.isnan([*past(unit, time), *point(unit, time), *changes(unit, time)]).any()

    def stays_untreated(unit, time):
        span = max((0 if controls == "current" else max(leads)) + anticipation, 0)
        if controls == "never" and unit in ever_treated:
            return False
        return all(value("d", unit, t) == 0 for t in range(time, min(time + span, last_time) + 1))

    statuses = {}
    matches = {}
    effects = {}
    for event in sorted(cells):
        unit, time = event
        if (value("d", unit, time - 1), value("d", unit, time)) != (0, 1):
            continue
        candidates = [
            other
            for other in units
            if past(other, time) == past(unit, time)
            and is_complete(other, time)
            and stays_untreated(other, time)
        ]
        if time - reach < data["time"].min() or time + last_lead > last_time:
            statuses[event] = "outside the window"
        elif not is_complete(unit, time):
            statuses[event] = "gap"
        elif not candidates:
            statuses[event] = "no candidates"
        elif len(candidates) < n_neighbors:
            statuses[event] = "unmatched"
        else:
            if covariates:
                candidates.sort(key=lambda c: np.linalg.norm(point(c, time) - point(unit, time)))
                candidates = candidates[:n_neighbors]
            statuses[event], matches[event] = "used", set(candidates)
            effects[event] = changes(*event) - np.mean([changes(c, time) for c in candidates], 0)
    return Looped(statuses, matches, pd.DataFrame(effects, index=leads).T)


def lead_by_lead(data, leads, **options):
    """Each event's effect at each lead that it has, and NaN at the others."""
    return pd.concat([plain_loop(data, [lead], **options).effects for lead in leads], axis=1)

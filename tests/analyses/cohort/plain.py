"""Random cohorts, and a plain loop that matches and follows them without the library."""

from collections import defaultdict

import numpy as np
import pandas as pd


def random_cohort(seed, n=70, *, start_stop=False, discrete=False):
    """People with late entry and tied dates, or their start-stop rows with a changing ``x``."""
    rng = np.random.default_rng(seed)
    draw = (lambda: rng.integers(4)) if discrete else rng.standard_normal
    rows = []
    for person in range(n):
        entry = rng.integers(8) * (rng.random() < 0.5)
        exit = entry + 1 + rng.integers(30)
        treated_at = rng.integers(-1, 24) if rng.random() < 0.6 else np.nan
        fixed = {
            "id": person,
            "z": draw(),
            "sex": rng.integers(2),
            "home": rng.integers(6),
            "w": rng.uniform(0.5, 2),
        }
        status = rng.choice(3, p=[0.3, 0.5, 0.2])
        cuts = {entry, exit}
        if start_stop:
            cuts |= {t for t in (treated_at, *rng.integers(30, size=2)) if entry < t < exit}
        cuts = sorted(cuts)
        for start, stop in zip(cuts, cuts[1:]):  # noqa: B905, RUF007
            row = {"entry": start, "exit": stop, "x": draw(), "status": status * (stop == exit)}
            if start_stop:
                row["d"] = int(treated_at <= start)
            else:
                row |= {"d": int(treated_at == treated_at), "at": treated_at}
            rows.append(fixed | row)
    data = pd.DataFrame(rows).sample(frac=1, random_state=seed, ignore_index=True)
    return data.assign(died=1 * (data["status"] > 0))


def clock(data):
    """The arguments that tell MatchCohort how to read such data."""
    whose = {"treated_at": "at"} if "at" in data else {"unit": "id"}
    return {"entry": "entry", "exit": "exit"} | whose


def dates_of_treatment(data):
    dates = (
        data.set_index("id")["at"] if "at" in data else data[data.d == 1].groupby("id").entry.min()
    )
    return defaultdict(lambda: np.inf, dates.dropna().to_dict())


def risk_sets(data):
    """For each start of treatment, by date and row: its date, its row and its candidates' rows."""
    at = dates_of_treatment(data)
    rows = list(data.itertuples())
    return [
        (date, row, [c for c in rows if c.entry <= date < c.exit and at[c.id] > date])
        for row in sorted(rows, key=lambda row: at[row.id])
        if row.entry <= (date := at[row.id]) < row.exit
    ]


def plain_matches(data, k=1, *, allowed=None, ties="all", replace=True, weights=None):
    """For each matched person, the share of each of its matches, by Mahalanobis in x and z."""
    inverse = np.linalg.inv(np.cov(data[["x", "z"]].T))
    matches = {}
    used = set()
    for _, row, candidates in risk_sets(data):
        found = []
        for other in candidates:
            if other.id not in used and (allowed is None or allowed(row, other)):
                gap = np.array([row.x - other.x, row.z - other.z])
                found.append((round(gap @ inverse @ gap, 10), other.Index, other))
        if len(found) < k:
            continue
        found.sort()
        kept = [f for f in found if f[0] <= found[k - 1][0]] if ties == "all" else found[:k]
        sizes = {other.id: getattr(other, weights) if weights else 1 for *_, other in kept}
        matches[row.id] = {person: size / sum(sizes.values()) for person, size in sizes.items()}
        if not replace:
            used |= set(sizes)
    return matches


def plain_follow_up(data, matches, crossover, induction=0, weights=None):
    """A row for each pair and each replacement, with its weight, entry, time and status."""
    at = dates_of_treatment(data)
    last = data.sort_values("exit").groupby("id").last()
    end = last["exit"].to_dict()
    status = last["status"].to_dict()
    rows = []

    def add(origin, arm, person, weight, entry, limit):
        zero = at[origin]
        seen = status[person] if end[person] <= limit else 0
        time = min(end[person], limit) - zero
        rows.append((origin, arm, person, weight, max(entry - zero, induction), time, seen))

    def add_matches(origin, seeker, weight):
        for person, share in matches.get(seeker, {}).items():
            crosses = crossover != "ignore" and at[person] < end[person]
            limit = at[person] if crosses else np.inf
            add(origin, 0, person, weight * share, at[seeker], limit)
            if seeker == origin:
                add(origin, 1, origin, weight * share, at[origin], limit if censors else np.inf)
            if crosses and crossover == "replace":
                add_matches(origin, person, weight * share)

    censors = crossover == "censor"
    for person in matches:
        add_matches(person, person, last[weights][person] if weights else 1.0)
    columns = ["origin", "arm", "id", "weight", "entry", "time", "status"]
    return pd.DataFrame(rows, columns=columns).query("time > entry")


def plain_risks(rows, until, causes=(1, 2)):
    """The treated and the control arm's Aalen-Johansen risk of these causes."""
    risks = []
    for arm in (1, 0):
        _, _, _, weight, entry, time, status = rows[rows.arm == arm].to_numpy().T
        risk = 0
        free = 1
        for t in np.unique(time[time <= until]):
            at_risk = weight[(entry < t) & (t <= time)].sum()
            risk += free * weight[(time == t) & np.isin(status, causes)].sum() / at_risk
            free *= 1 - weight[(time == t) & (status > 0)].sum() / at_risk
        risks.append(risk)
    return risks


def plain_log_hazard_ratio(rows):
    """The root of Breslow's weighted score, by bisection."""
    _, arm, _, weight, entry, time, status = rows.to_numpy().T
    events = np.flatnonzero(status > 0)
    at_risk = (entry < time[events, None]) & (time[events, None] <= time)
    low = -5
    high = 5
    while high - low > 1e-12:
        middle = (low + high) / 2
        hazard = weight * np.exp(middle * arm)
        score = weight[events] @ (arm[events] - at_risk @ (hazard * arm) / (at_risk @ hazard))
        if score > 0:
            low = middle
        else:
            high = middle
    return low

"""Every follow-up crossed with every complication; and the coverage of joint inference.

Each run draws new coefficients. The average effect is 0 in every subgroup, but varies by unit.
"""

import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit

from docs.replication.coverage import percent
from docs.replication.studies import Cell, Runner
from te_match import MatchATE, MatchATET, MatchWarning, NotApplicableError, joint

_N_ROWS, _LEVELS, _HORIZONS = 900, 3, ("h1", "h2", "h3", "h4")
_FORMULA = "~ d | a + b + c + z"


class Setting(NamedTuple):
    """How the data arise, and the options that tell the model so."""

    options: dict[str, Any]
    n_clusters: int = 0
    treats_whole_clusters: bool = False
    is_survey: bool = False
    model: Any = MatchATET


def _forest() -> dict[str, Any]:
    from sklearn.ensemble import ExtraTreesRegressor

    regressor = ExtraTreesRegressor(15, min_samples_leaf=3, random_state=0)
    return {"n_neighbors": 4, "bias_model": regressor}


_PROPENSITY = {"metric": "propensity"}
SETTINGS = {
    "3 strata": Setting({}),
    "3 strata, ATE": Setting({}, model=MatchATE),
    "60 strata": Setting({"exact": ["g", "place"]}),
    "propensity score": Setting(_PROPENSITY),
    "survey weights": Setting({"sampling_weights": "weight"}, is_survey=True),
    "60 clusters, treated whole": Setting({"cluster": "cluster"}, 60, True),
    "20 clusters, treated whole": Setting({"cluster": "cluster"}, 20, True),
    "60 clusters, treated within": Setting({"cluster": "cluster"}, 60),
    "15 clusters, treated within": Setting({"cluster": "cluster"}, 15),
    "score, clusters and weights": Setting(
        _PROPENSITY | {"cluster": "cluster", "sampling_weights": "weight"}, 60, True, True
    ),
}
ANALYSES: dict[str, Callable[[], dict[str, Any]]] = {
    "recommended": lambda: {"preset": "recommended"},
    "default": dict,
    "linear": lambda: {"n_neighbors": 2, "bias_adjust": True},
    "forest": _forest,
}
JOINT_ANALYSES: dict[str, dict[str, Any]] = {
    "right terms": {"n_neighbors": 4, "bias_adjust": "a + b + c + z + I(a**2)"},
    "recommended": {"preset": "recommended"},
}
_FOR_FOREST = ("3 strata", "survey weights", "60 clusters, treated whole")


def crossed(run: Runner) -> Iterator[Cell]:
    """The share of samples in which a follow-up misses the truth and nothing warns."""
    for analysis in ANALYSES:
        # The forest is slow, so it meets only the settings that could trouble cross-fitting.
        for row in _FOR_FOREST if analysis == "forest" else SETTINGS:
            for column, events in _repeat(run, _silent_misses, row, analysis).items():
                yield "crossed", analysis, row, column, *percent(events.dropna())


def joint_coverage(run: Runner) -> Iterator[Cell]:
    for analysis in JOINT_ANALYSES:
        for row in ("3 strata", "60 clusters, treated whole", "60 clusters, treated within"):
            for column, events in _repeat(run, _jointly_covered, row, analysis).items():
                yield "joint", analysis, row, column, *percent(events.dropna())


def _repeat(run: Runner, trial: Callable[..., dict[str, Any]], *names: str) -> pd.DataFrame:
    print(trial.__name__, *names, flush=True)
    seed = zlib.crc32(" ".join(names).encode())
    runs = (joblib.delayed(trial)(*names, [seed, number]) for number in range(run.n_runs))
    return pd.DataFrame(joblib.Parallel(run.n_jobs)(runs), dtype=float)


def draw(rng: np.random.Generator, setting: Setting, slopes: Any, n: int) -> pd.DataFrame:
    """``slopes`` has, for treatment and for the outcome, each level's slopes on a, b and c."""
    n_clusters = setting.n_clusters * n // _N_ROWS or n
    cluster, g = np.arange(n) % n_clusters, rng.integers(_LEVELS, size=n)
    x, z = rng.standard_normal((n, 3)), rng.standard_normal(n_clusters)
    selection, trend = np.einsum("kij,ij->ki", slopes[:, g], x)
    d = rng.random(n) < expit(0.4 * selection + 0.3 * z[cluster] - 1.1)
    if setting.treats_whole_clusters:
        d = (np.argsort(np.argsort(0.4 * z + rng.logistic(size=n_clusters))) >= 0.7 * n_clusters)[
            cluster
        ]
        x += 0.25 * d[:, None] * slopes[0, g]
        trend = np.einsum("ij,ij->i", slopes[1, g], x)
    mean = trend + x[:, 0] ** 2 / 4 + z[cluster] / 2

    def noise() -> Any:
        shock, effect = rng.standard_normal((2, n_clusters))[:, cluster]
        return 0.4 * (shock + d * effect / 2) + rng.standard_normal(n)

    data = pd.DataFrame(x, columns=["a", "b", "c"]).assign(z=z[cluster], g=g, d=d, cluster=cluster)
    data = data.assign(place=rng.integers(20, size=n), y=mean + noise(), risk=expit(mean / 2 - 1.5))
    data["event"] = rng.random(n) < data["risk"]
    level = noise()
    for name in _HORIZONS:
        level = 0.8 * level + 0.6 * noise()
        data[name] = mean + level
    data["weight"] = 1 / (0.2 + 0.8 * expit(2 * x[:, 1])) if setting.is_survey else 1.0
    return data[rng.random(n) < 1 / data["weight"]]


def _silent_misses(row: str, analysis: str, seed: list[int]) -> dict[str, Any]:
    rng, setting = np.random.default_rng(seed), SETTINGS[row]
    slopes = rng.standard_normal((2, 1, 3)) * 0.6 + rng.standard_normal((2, _LEVELS, 3)) * 0.5
    data, everyone = (draw(rng, setting, slopes, n) for n in (_N_ROWS, 40 * _N_ROWS))
    focal = everyone if setting.model is MatchATE else everyone[everyone["d"]]
    risk = np.average(focal["risk"], weights=focal["weight"])
    options = {"exact": "g"} | ANALYSES[analysis]() | setting.options
    build = partial(setting.model.from_formula, data=data, **options)
    misses: dict[str, Any] = {}

    def attempt(call: Callable[[], Any], warned: bool = False) -> tuple[Any, bool]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MatchWarning)
            try:
                return call(), warned or bool(caught)
            except NotApplicableError:
                return None, True

    design, doubted = attempt(lambda: build(_FORMULA))
    res, warned = attempt(lambda: design.with_outcome("y").fit(), doubted)
    misses["estimate"] = not warned and res.pvalues.item() <= 0.05
    groups, in_groups = attempt(lambda: res.subgroups("g"), warned)
    misses["a subgroup"] = 0 if in_groups else (groups.pvalues <= 0.05).mean()
    misses["equal subgroups"] = not in_groups and groups.equality_pvalue <= 0.05
    table, in_table = attempt(lambda: design.with_outcome("event").fit().contrasts(), doubted)
    for column, name, truth in (("control risk", "control", risk), ("risk ratio", "ratio", 1)):
        lower, upper = table.loc[name, ["ci_lower", "ci_upper"]]
        misses[column] = not in_table and not lower <= truth <= upper
    if setting.model is MatchATET and not setting.is_survey:
        pairs = partial(build, "y " + _FORMULA, replace=False, n_neighbors=1)
        bounds, in_bounds = attempt(lambda: pairs().fit().sensitivity([1]))
        misses["sensitivity"] = not in_bounds and bounds["pvalue"].item() <= 0.05
    # The other two analyses are biased on these data, so there the check is meant to reject.
    if analysis in ("recommended", "forest"):
        rates, _ = attempt(lambda: res.placebo(None, 2, rng=rng, n_jobs=1))
        misses["placebo"] = np.nan if rates is None else rates["rejection_rate"].item()
    return misses


def _jointly_covered(row: str, analysis: str, seed: list[int]) -> dict[str, Any]:
    warnings.simplefilter("ignore", MatchWarning)
    rng, setting = np.random.default_rng(seed), SETTINGS[row]
    slopes = rng.standard_normal((2, 1, 3)).repeat(_LEVELS, axis=1) * 0.7
    data = draw(rng, setting, slopes, _N_ROWS)
    build: Callable[..., MatchATET] = partial(MatchATET.from_formula, _FORMULA, data, exact="g")
    options = JOINT_ANALYSES[analysis] | setting.options
    design = build(**options)
    fits = {name: design.with_outcome(name).fit("auto") for name in _HORIZONS}
    other = build(**options | _PROPENSITY).with_outcome("h1").fit("auto")
    horizons, designs = joint(fits), joint({"one": fits["h1"], "other": other})

    def all_cover(effects: Any) -> bool:
        return bool((effects.conf_int(simultaneous=True).prod(axis=1) <= 0).all())

    try:
        keeps_null, is_refused = horizons.wald_test(np.eye(4)).pvalue > 0.05, False
    except NotApplicableError:
        keeps_null, is_refused = np.nan, True
    return {
        "mean of 4 horizons": horizons.t_test(" + ".join(_HORIZONS)).pvalue > 0.05,
        "Wald test of all 4": keeps_null,
        "Wald test refused": is_refused,
        "simultaneous, horizons": all_cover(horizons),
        "simultaneous, subgroups": all_cover(fits["h1"].subgroups("g")),
        "two designs agree": designs.t_test("one = other").pvalue > 0.05,
    }

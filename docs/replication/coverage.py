"""Whether the recommended interval covers, and whether other models miss in silence."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from docs.replication.studies import Cell, NoisyTreated, Runner
from te_match import MatchATC, MatchATE, MatchATET
from te_match.simulation import (
    AbadieImbensDesign,
    ClusterDesign,
    DeLunaDesign,
    FermanDesign,
    HardDesign,
)

RECOMMENDED: dict[str, Any] = {"preset": "recommended"}
FLEXIBLE: dict[str, Any] = {"n_neighbors": 4, "bias_model": "flexible"}
_DESIGNS = (
    "kang-schafer",
    "kang-schafer-warped",
    "curved",
    "ten-covariates",
    "binary",
    "rare",
    "poor-overlap",
    "cps",
    "nhefs",
    "skewed",
    "varying",
    "three-way",
    "radial",
    "ridge",
    "threshold",
)
_OTHER_MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "linear": {"n_neighbors": 4, "bias_adjust": True},
    "propensity": {"metric": "propensity"},
}


def recommended(run: Runner) -> Iterator[Cell]:
    cases: dict[str, tuple[Any, dict[str, str]]] = {
        name: (HardDesign(name), {}) for name in _DESIGNS
    }
    for n_treated in (6, 10, 50):
        design = ClusterDesign(n_treated, max(n_treated, 30))
        cases[f"{n_treated} treated clusters"] = design, {"cluster": "cluster"}
    for row, (design, options) in cases.items():
        for model in (MatchATET, MatchATE):
            label = f"recommended {row} {model.estimand}"
            runs = run(
                label, design, "auto", model, model_options=RECOMMENDED, by_run=True, **options
            )
            found = _rates(runs)
            yield "recommended", "", row, f"{model.estimand} covers", *found["covers"]
            yield "recommended", "", row, f"{model.estimand} ±", *found["±"]


def other_models(run: Runner) -> Iterator[Cell]:
    for model in (MatchATET, MatchATE):
        for row in _DESIGNS:
            for name, options in _OTHER_MODELS.items():
                label, design = f"other {row} {name} {model.estimand}", HardDesign(row)
                runs = run(label, design, ["ai", "auto"], model, model_options=options, by_run=True)
                ai, auto = (_rates(runs[runs["method"] == method]) for method in ("ai", "auto"))
                place = "other models", model.estimand, row
                yield *place, f"{name}: ai covers", *ai["covers"]
                for measure in ("covers", "warns", "silent"):
                    yield *place, f"{name}: {measure}", *auto[measure]


def variants(run: Runner) -> Iterator[Cell]:
    """Further model options on the curved design, and the papers' designs."""
    pairs: dict[str, Any] = {"replace": False, "bias_model": "flexible"}
    models: dict[str, Any] = {
        "ATC": partial(_curved_model, MatchATC, **FLEXIBLE),
        "1 neighbour": partial(_curved_model, MatchATET, bias_model="flexible"),
        "caliper": partial(_curved_model, MatchATET, **FLEXIBLE, caliper=1),
        "20 strata": partial(_curved_model, MatchATET, **FLEXIBLE, n_strata=20),
        "200 strata": partial(_curved_model, MatchATET, bias_model="flexible", n_strata=200),
        "pairs": partial(_curved_model, MatchATET, **pairs),
        "propensity": partial(_curved_model, MatchATET, **FLEXIBLE, metric="propensity"),
        "pairs, not adjusted": partial(_curved_model, MatchATET, replace=False),
        "prognostic, not adjusted": partial(_curved_model, MatchATET, metric="prognostic"),
        "radius, not adjusted": partial(
            _curved_model, MatchATET, metric="propensity", n_neighbors="all", caliper=0.2
        ),
    }
    for row, model in models.items():
        runs = run(f"variant {row}", HardDesign("curved"), "auto", model, by_run=True)
        yield from (("variants", "", row, name, *value) for name, value in _rates(runs).items())
    papers: dict[str, Any] = {
        "AI 1000/200": AbadieImbensDesign(1000, 200),
        "AI 200/1000": AbadieImbensDesign(200, 1000),
        "dL 1a": DeLunaDesign("1a"),
        "dL 3a": DeLunaDesign("3a"),
        "F 5/500": FermanDesign(5, 500),
        "F 5/500, selection": FermanDesign(5, 500, True),
        "F 5/50, selection": FermanDesign(5, 50, True),
        "F 5/500, noisy": NoisyTreated(5, 500),
        "F 10/500, k=4": FermanDesign(10, 500, True, n_covariates=4),
        "F 25/50, selection": FermanDesign(25, 50, True),
        "F 200/500, k=4": FermanDesign(200, 500, True, n_covariates=4),
    }
    for row, design in papers.items():
        runs = run(f"papers {row}", design, "auto", model_options=FLEXIBLE, by_run=True)
        yield from (("papers", "", row, name, *value) for name, value in _rates(runs).items())
        # The interval moves with the estimate, so a larger effect needs no new runs.
        null = runs["truth"] - 2.5 * runs["estimate"].std()
        yield (
            "papers",
            "",
            row,
            "power",
            *percent(~null.between(runs["ci_lower"], runs["ci_upper"])),
        )


def percent(events: Any) -> tuple[float, float]:
    rate = float(np.mean(events))
    return 100 * rate, 100 * np.sqrt(rate * (1 - rate) / len(events))


def _curved_model(kind: Any, data: pd.DataFrame, n_strata: int = 0, **options: Any) -> Any:
    """Strata, if any, are slices of the last covariate, with outcomes that lie far apart."""
    if n_strata:
        stratum = pd.qcut(data["x4"], n_strata, labels=False)
        data, options = data.assign(y=data["y"] + 10 * (stratum % 7)), options | {"exact": stratum}
    return kind.from_formula(HardDesign("curved").formula, data, **options)


def _rates(runs: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """Over the runs that gave an interval; NaN if a tenth did not."""
    done = runs[runs["failure"] == ""]
    if len(done) < 0.9 * len(runs):
        return dict.fromkeys(["covers", "±", "warns", "silent"], (np.nan, np.nan))
    misses = done["pvalue_at_truth"] <= 0.05
    return {
        "covers": percent(~misses),
        "±": (float((done["ci_upper"] - done["ci_lower"]).median() / 2), 0),
        "warns": percent(done["warned"]),
        "silent": percent(misses & ~done["warned"]),
    }

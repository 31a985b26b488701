"""Small data sets, each with a valid random combination of the matching options."""

import numpy as np

from tests.helpers import simulated
from tests.plain_matcher import KERNELS

_SCORES = ("propensity", "prognostic")
_METRICS = ("mahalanobis", "pooled-mahalanobis", "inverse-variance", "euclidean", "matrix")


def random_model(seed):
    """A frame, an estimand and options. The frame adds a term c and a score ps to `simulated`."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    tied, estimand = pick(True, False), pick("ATET", "ATC", "ATE")
    share = {"ATET": pick(0.3, 0.5), "ATC": pick(0.7, 0.5), "ATE": 0.5}[estimand]
    data = simulated(int(rng.integers(40, 70)), seed, tied, share)
    data["c"] = data["b"] ** 2
    chance = 0.1 + 0.8 / (1 + np.exp(-data["a"] - rng.standard_normal(len(data))))
    data["ps"] = (chance * 20).round() / 20 if tied else chance
    data.index = rng.permutation(len(data)) + 100

    metric = pick(*_METRICS, "prognostic", "propensity", "propensity", "propensity")
    options = {"metric": [[2, 0.5], [0.5, 1]] if metric == "matrix" else metric}
    options |= pick({}, {}, {"exact": "g"})
    options |= pick({}, {}, {"freq_weights": "w"})
    options |= pick({}, {}, {}, {"trim": "common"}, {"trim": (0.25, 0.7)})
    options |= pick({}, {}, {"bias_adjust": True}, {"bias_adjust": "a + c"})
    options |= pick({}, {}, {"bias_sample": "all"}) if "bias_adjust" in options else {}
    widths = [0.8, {"a": 0.5}, {"propensity": 0.1}, {"propensity": 0.3, "b": 1}]
    if caliper := pick(None, None, 0.1 if metric in _SCORES else 1, *widths):
        options |= {"caliper": caliper, "caliper_units": pick("sd", "raw")}
    options |= _sets(pick, estimand, bool(caliper))

    is_measured = metric == "propensity" or (isinstance(caliper, dict) and "propensity" in caliper)
    orders_by_it = options.get("order") in ("largest", "smallest") and metric != "prognostic"
    if is_measured:
        options["score_scale"] = pick("probability", "linear")
    if is_measured or orders_by_it or "trim" in options:
        options |= pick({}, {"score": "ps"}, {"score_terms": "a + c"})
        if "score" not in options or options.get("score_scale") == "linear":
            options["link"] = pick("logit", "probit")
    elif metric == "prognostic":
        options |= pick({}, {"score_terms": "a + c"})
    return data, estimand, options


def random_design(seed):
    """As `random_model`, with bins, a kernel, full or genetic matching, or forbidden pairs.

    The frame adds households h, and survey weights s.
    """
    data, estimand, options = random_model(seed)
    rng = np.random.default_rng([seed, 1])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def drop(*names):
        for name in names:
            options.pop(name, None)

    # Households are drawn at random, or hold the very units that would be each other's matches.
    n_rows = len(data)
    data["h"] = pick(
        *(rng.integers(k, size=n_rows) for k in (3, 25)), data["a"].round(), data["b"] > 0
    )
    data["s"] = rng.uniform(0.3, 3, n_rows)
    kind = pick("neighbours", "neighbours", "strata", "kernel", "full", "full", "genetic")
    options |= pick({}, {}, {"sampling_weights": "s"})
    if pick(True, False, kind == "neighbours"):
        options["forbid"] = "h"
    if kind == "strata" or pick(True, False, False):
        bins = [{"a": 3}, {"a": "q3", "b": [-0.5, 0.5]}, {"propensity": pick("q4", 3), "b": 2}]
        options["coarsen"] = pick(*bins, {"propensity": "q5"}, *[True] * (kind == "strata"))

    if kind in ("strata", "kernel", "full"):
        drop(
            "n_neighbors",
            "min_neighbors",
            "replace",
            "assignment",
            "order",
            "ties",
            "tie_tolerance",
        )
    if kind in ("strata", "kernel"):
        options |= {"n_neighbors": "all", "min_neighbors": pick(None, None, 3)}
    if kind == "strata":
        drop("caliper", "caliper_units")
        options["metric"] = "mahalanobis"
    elif kind == "kernel":
        options["metric"] = metric = pick("propensity", "propensity", options["metric"])
        widths = (
            [0.2, 0.5, {metric: 0.3, "b": 1}]
            if metric in _SCORES
            else [{"a": 1}, {"propensity": 0.3}]
        )
        options |= {"kernel": pick(*KERNELS, "normal", "normal"), "caliper": pick(*widths)}
    elif kind == "full":
        options |= {"assignment": "full", "ties": pick(None, "first")}
        options["metric"] = pick("propensity", options["metric"])
    elif kind == "genetic" and options["n_neighbors"] != "all":
        options["metric"] = "genetic"

    # The score's options are kept only if the new design still uses them.
    named = [
        name
        for key in ("caliper", "coarsen")
        if isinstance(options.get(key), dict)
        for name in options[key]
    ]
    if "propensity" not in (options["metric"], *named):
        drop("score_scale")
        if "trim" not in options:
            drop("score", "score_terms", "link")
    if "score" in options and options.get("score_scale") != "linear":
        drop("link")
    return data, estimand, options


def _sets(pick, estimand, has_caliper):
    if has_caliper and pick(True, *[False] * 5):
        return {"n_neighbors": "all", "min_neighbors": pick(None, 3)}
    most = pick(1, 1, 2, 3)
    options = {"n_neighbors": most, "min_neighbors": pick(None, 1, min(most, 2))}
    if estimand == "ATE" or pick(True, False, False):
        return options | {"ties": pick(None, "first", "random"), "tie_tolerance": pick(0, 0, 0.037)}
    assignment = pick("optimal", "greedy", "rounds")
    options |= {"replace": False, "assignment": assignment, "ties": pick(None, "first")}
    if assignment != "optimal":
        options["order"] = pick("nearest", "largest", "smallest", "data", "random")
    return options

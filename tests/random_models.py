"""Small data sets, each with a valid random combination of the matching options."""

import numpy as np

from tests.helpers import simulated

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

"""The unweighted replications of Abadie and Imbens's program in Matching's demo.

Each is keyed by its number there and written twice: as R's call, and as ours.
"""

from typing import Any

import numpy as np
import pandas as pd

from r_validation.cases import MODELS
from te_match import MatchResults

_FOUR = ["age", "educ", "re74", "re75"]
_BOTH = "married + age"

# Number: R's arguments besides the data, our model's options, and our fit's.
DEMO: dict[int, tuple[dict[str, Any], dict[str, Any], dict[str, Any]]] = {
    1: ({"X": ["age"]}, {}, {}),
    2: ({}, {}, {}),
    4: ({"M": 3}, {"n_neighbors": 3}, {}),
    5: ({"estimand": "ATT"}, {}, {}),
    6: ({"estimand": "ATC"}, {}, {}),
    7: ({"Weight": 2}, {"metric": "mahalanobis", "tie_tolerance": 1e-5 * 444 / 445}, {}),
    8: ({"Weight": 3, "Weight.matrix": np.eye(4)}, {}, {}),
    9: ({"BiasAdjust": True}, {"bias_adjust": True}, {}),
    10: ({"BiasAdjust": True, "Z": ["married", "age"]}, {"bias_adjust": _BOTH}, {}),
    11: ({"exact": True}, {"exact": _FOUR}, {}),
    12: ({"exact": True}, {"exact": _FOUR}, {}),
    13: ({"sample": False}, {}, {"conditional": False}),
    14: ({"Var.calc": 3}, {}, {"homoskedastic": False, "variance_neighbors": 3}),
}


def r_arguments(number: int, lalonde: pd.DataFrame) -> dict[str, Any]:
    given = {"X": _FOUR, "estimand": "ATE", "sample": True} | DEMO[number][0]
    data = {"Y": lalonde["re78"].to_numpy() / 1000, "Tr": lalonde["treat"].to_numpy()}
    return data | {k: lalonde[v].to_numpy() if k in "XZ" else v for k, v in given.items()}


def our_fit(number: int, lalonde: pd.DataFrame) -> MatchResults:
    in_r, model_options, fit_options = DEMO[number]
    model = MODELS[in_r.get("estimand", "ATE").replace("ATT", "ATET")].from_formula(
        "I(re78 / 1000) ~ treat | " + " + ".join(in_r.get("X", _FOUR)),
        lalonde,
        preset="matching",
        **model_options,
    )
    return model.fit("ai", **{"conditional": True, "homoskedastic": True} | fit_options)

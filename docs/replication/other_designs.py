"""Whether coarsened, kernel, full and genetic matching, and forbidden pairs, cover or warn."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from docs.replication.coverage import _DESIGNS, _rates
from docs.replication.studies import Cell, Runner
from te_match import MatchATE, MatchATET
from te_match.simulation import HardDesign

# Each model's options, from the covariates of a sample. A fit that leaves a unit unmatched always
# warns, and could then never miss in silence. So the bins are wide, and the kernel has no cut-off.
_MODELS: dict[str, Callable[[pd.DataFrame], dict[str, Any]]] = {
    "coarsened": lambda x: {"coarsen": dict.fromkeys(x.columns[:3], "q3"), "n_neighbors": "all"},
    "subclasses": lambda x: {"coarsen": {"propensity": "q6"}, "n_neighbors": "all"},
    "kernel": lambda x: {
        "metric": "propensity",
        "n_neighbors": "all",
        "kernel": "normal",
        "caliper": 0.03,
        "caliper_units": "raw",
    },
    "full": lambda x: {"metric": "propensity", "assignment": "full"},
    "forbid": lambda x: {"forbid": x["x1"].rank(method="first") // 10},
    "genetic": lambda x: {"metric": "genetic"},
}
_ANALYSES: dict[str, tuple[Any, dict[str, Any]]] = {
    "ATET": (MatchATET, {}),
    "ATE": (MatchATE, {}),
    "adjusted": (MatchATET, {"bias_model": "flexible", "bias_sample": "both"}),
}


def other_designs(run: Runner) -> Iterator[Cell]:
    for analysis in _ANALYSES:
        # A genetic search takes 25 times as long as the rest of a run.
        for name in (name for name in _MODELS if name != "genetic" or analysis == "ATET"):
            for row in _DESIGNS:
                yield from design_cells(run, analysis, name, row)


def design_cells(run: Runner, analysis: str, name: str, row: str) -> Iterator[Cell]:
    design = HardDesign(row)
    model = partial(_model, design.formula, analysis, name)
    rates = _rates(run(f"designs {analysis} {name} {row}", design, "auto", model, by_run=True))
    panel = name if name == "genetic" else analysis
    for measure in ("covers", "warns", "silent"):
        yield "other designs", panel, row, f"{name}: {measure}", *rates[measure]


def _model(formula: str, analysis: str, name: str, data: pd.DataFrame) -> Any:
    kind, options = _ANALYSES[analysis]
    return kind.from_formula(formula, data, **options, **_MODELS[name](data.filter(like="x")))

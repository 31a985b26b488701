"""Named sets of defaults."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from te_match.common.checks import check_choice
from te_match.exceptions import OptionError
from te_match.results.study import RECOMMENDED

# Only the first may change between releases. The others are those programs' own defaults.
PRESETS: dict[str, dict[str, Any]] = {
    RECOMMENDED: {
        "n_neighbors": 4,
        "bias_adjust": True,
        "bias_model": "flexible",
        "bias_sample": "both",
    },
    "matchit": {
        "metric": "propensity",
        "replace": False,
        "assignment": "rounds",
        "order": "largest",
        "ties": "first",
        "min_neighbors": 1,
    },
    "psmatch2": {"metric": "propensity", "link": "probit", "ties": "first", "min_neighbors": 1},
    "matching": {"metric": "inverse-variance", "tie_tolerance": 1e-5},
}
# What a preset stands for in a panel besides. A late period often has only a few candidates left,
# and to require a full set of neighbours there would drop the whole cohort.
_IN_PANELS: dict[str, dict[str, Any]] = {RECOMMENDED: {"min_neighbors": 1}}


def preset_options(estimand: str, given: Mapping[str, Any], has_covariates: bool) -> dict[str, Any]:
    """The options that the preset adds: those that ``given`` neither overrides nor makes moot."""
    if (preset := given.get("preset")) is None:
        return {}
    check_choice("preset", preset, PRESETS)
    added = {name: value for name, value in PRESETS[preset].items() if name not in given}

    def is_set(name: str, *values: Any) -> bool:
        return _is_among((added | dict(given)).get(name), *values)

    def drop(*names: str) -> None:
        for name in names:
            added.pop(name, None)

    if is_set("n_neighbors", "all") or is_set("assignment", "full"):
        drop("n_neighbors", "min_neighbors", "replace", "ties", "tie_tolerance")
    if is_set("ties", "all") or given.get("tie_tolerance"):
        drop("replace")
    if is_set("replace", False):
        drop("tie_tolerance")
    else:
        drop("assignment", "order")
    if is_set("assignment", "optimal", "full"):
        drop("order")
    if "order" in added and estimand == "ATC":
        added["order"] = "smallest"  # the controls that are hardest to match
    caliper = given.get("caliper")
    coarsen = given.get("coarsen")
    if is_set("n_neighbors", "all") and caliper is None:
        drop("metric")  # units are matched to whole strata
    has_propensity = (
        is_set("metric", "propensity")
        or any(isinstance(names, Mapping) and "propensity" in names for names in (caliper, coarsen))
        or any(given.get(name) is not None for name in ("score", "score_terms", "trim"))
    )
    if given.get("score") is not None:
        drop("link", "metric")
    if not has_propensity:
        drop("link")
        if "order" in added:
            added["order"] = "data"  # MatchIt's own default when it has no score
    has_terms = has_covariates or given.get("score_terms") is not None
    if is_set("bias_adjust", False) or not (has_terms or "bias_adjust" in given):
        drop("bias_adjust", "bias_model", "bias_sample")
    if is_set("bias_model", "flexible"):
        drop("bias_adjust")
    else:
        drop("bias_sample")
    if estimand == "ATE" and "replace" in added:
        raise OptionError(
            f"preset={preset!r} matches without replacement, which cannot give the ATE. "
            "Add replace=True, or use MatchATET."
        )
    return added


def panel_preset_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the preset adds in a panel, beyond those of `preset_options`."""
    if (preset := given.get("preset")) is None:
        return {}
    check_choice("preset", preset, PRESETS)
    # Where every candidate is a match, one is enough already.
    if _is_among(given.get("n_neighbors"), "all") or _is_among(given.get("assignment"), "full"):
        return {}
    return {name: value for name, value in _IN_PANELS.get(preset, {}).items() if name not in given}


def _is_among(value: Any, *choices: Any) -> bool:
    """Whether an option is one of these words or flags. It may be an array, which is none."""
    return isinstance(value, str | bool | np.bool_) and value in choices

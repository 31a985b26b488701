"""Named sets of defaults, and the record of the options that a model was built with."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from te_match.common.checks import check_choice
from te_match.estimation.adjustment import Adjustment
from te_match.exceptions import OptionError
from te_match.model.options import DEFAULTS

RECOMMENDED = "recommended"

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


@dataclass(frozen=True)
class Settings:
    """A model's options as Python text, which holds none of the caller's data."""

    preset: str | None
    # Those that came from the preset, and all that differ from the plain defaults.
    from_preset: Mapping[str, str]
    explicit: Mapping[str, str]
    # The outcome that was given to `with_outcome` or `survival`, if one of them was used.
    later_outcome: str | None = None
    # After `survival`, the method that gave the statistic.
    survival_statistic: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any], options: Mapping[str, Any]) -> "Settings":
        """``options`` are those in force: the defaults, a preset's, and those ``given``."""
        texts = {name: as_code(value) for name, value in options.items() if name != "preset"}
        explicit = {name: text for name, text in texts.items() if text != as_code(DEFAULTS[name])}
        if options["score"] is not None and "metric" in given:
            explicit["metric"] = texts["metric"]  # without it, the score would be matched on
        from_preset = {name: text for name, text in explicit.items() if name not in given}
        return cls(options["preset"], from_preset, explicit)

    def after(
        self,
        outcome: str,
        adjustment: Adjustment | None,
        given: Mapping[str, Any],
    ) -> "Settings":
        """The record once `with_outcome`, with the options ``given``, has made this adjustment."""
        explicit = dict(self.explicit) | {name: as_code(value) for name, value in given.items()}
        if adjustment is None:
            explicit = {name: explicit[name] for name in explicit if not name.startswith("bias_")}
        else:
            explicit["bias_sample"] = as_code(adjustment.sample)
            if adjustment.regression.is_least_squares:
                explicit.setdefault("bias_adjust", "True")
        explicit = {
            name: text
            for name, text in explicit.items()
            if name == "metric" or text != as_code(DEFAULTS[name])
        }
        kept = {name: text for name, text in self.from_preset.items() if explicit.get(name) == text}
        return Settings(self.preset, kept, explicit, outcome)

    @property
    def preset_line(self) -> str:
        """What the preset stood for, for a summary; empty without one."""
        if self.preset is None:
            return ""
        meaning = ", ".join(f"{name}={text}" for name, text in self.from_preset.items())
        return f"{self.preset} ({meaning or 'every option overridden'})"


def as_code(value: Any) -> str:
    """Python for an option's value. Data, which have no short form, become ``...``."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | float | None):
        return repr(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{as_code(k)}: {as_code(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple) and len(value) <= 30:
        items = ", ".join(map(as_code, value))
        return f"[{items}]" if isinstance(value, list) or len(value) < 2 else f"({items})"
    return " ".join(repr(value).split()) if hasattr(value, "get_params") else "..."


def preset_options(estimand: str, given: Mapping[str, Any], has_covariates: bool) -> dict[str, Any]:
    """The options that the preset adds: those that ``given`` neither overrides nor makes moot."""
    if (preset := given.get("preset")) is None:
        return {}
    check_choice("preset", preset, PRESETS)
    added = {name: value for name, value in PRESETS[preset].items() if name not in given}

    def is_set(name: str, *values: Any) -> bool:
        value = (added | dict(given)).get(name)
        return isinstance(value, str | bool | np.bool_) and value in values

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

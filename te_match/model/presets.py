"""Named sets of defaults."""

from collections.abc import Mapping
from typing import Any, NamedTuple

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
    """The options that the preset named in ``given`` adds; none if there is no preset.

    ``given`` are the options that the user typed. They override the preset's, and any option of the
    preset that they make pointless or contradictory is dropped. ``has_covariates`` says whether the
    formula has covariates, which a bias regression could use as its terms. A preset that matches
    without replacement is refused if the ``estimand`` is the ATE.
    """
    if (preset := given.get("preset")) is None:
        return {}
    check_choice("preset", preset, PRESETS)
    added = {name: value for name, value in PRESETS[preset].items() if name not in given}
    options = _Options(given, added)
    _adapt_assignment(options, estimand)
    _adapt_score(options)
    _adapt_bias_regression(options, has_covariates)
    if estimand == "ATE" and "replace" in options.added:
        raise OptionError(
            f"preset={preset!r} matches without replacement, which cannot give the ATE. "
            "Add replace=True, or use MatchATET."
        )
    return options.added


class _Options(NamedTuple):
    """The options that the user gave, and those that a preset still adds to them."""

    given: Mapping[str, Any]
    added: dict[str, Any]

    def is_set(self, name: str, *values: Any) -> bool:
        """Whether the user or the preset sets this option to one of these words or flags."""
        return _is_among(self.given.get(name, self.added.get(name)), *values)

    def drop(self, *names: str) -> None:
        """Take these out of the preset's options. The user's own always stay."""
        for name in names:
            self.added.pop(name, None)


def _adapt_assignment(options: _Options, estimand: str) -> None:
    """Drop the preset's rules for assigning matches that do not apply beside the user's options.

    It changes ``options.added``, the preset's options, in place. For the ATC it is the controls
    that seek matches, so a preset that would serve the largest propensity score first serves the
    smallest.
    """
    # Where every eligible unit is a match, there is no number of matches and no choice among ties.
    if options.is_set("n_neighbors", "all") or options.is_set("assignment", "full"):
        options.drop("n_neighbors", "min_neighbors", "replace", "ties", "tie_tolerance")
    # Ties can be kept only with replacement, and units compete for matches only without it.
    if options.is_set("ties", "all") or options.given.get("tie_tolerance"):
        options.drop("replace")
    if options.is_set("replace", False):
        options.drop("tie_tolerance")
    else:
        options.drop("assignment", "order")
    if options.is_set("assignment", "optimal", "full"):
        options.drop("order")
    if "order" in options.added and estimand == "ATC":
        options.added["order"] = "smallest"  # the controls that are hardest to match


def _adapt_score(options: _Options) -> None:
    """Drop the preset's metric, link or order by score where the user's options leave it no use.

    It changes ``options.added``, the preset's options, in place. There is no link (logit or probit)
    to choose if the user supplies the propensity score, or if nothing uses one. If nothing does,
    units cannot be served in the order of their scores either, so they are served in the data's
    order.
    """
    given = options.given
    caliper = given.get("caliper")
    coarsen = given.get("coarsen")
    if options.is_set("n_neighbors", "all") and caliper is None:
        options.drop("metric")  # units are matched to whole strata
    has_propensity = (
        options.is_set("metric", "propensity")
        or any(isinstance(names, Mapping) and "propensity" in names for names in (caliper, coarsen))
        or any(given.get(name) is not None for name in ("score", "score_terms", "trim"))
    )
    if given.get("score") is not None:
        options.drop("link", "metric")
    if not has_propensity:
        options.drop("link")
        if "order" in options.added:
            options.added["order"] = "data"  # MatchIt's own default when it has no score


def _adapt_bias_regression(options: _Options, has_covariates: bool) -> None:
    """Drop the preset's bias regression if the user turned it off, or if it would have no terms."""
    has_terms = has_covariates or options.given.get("score_terms") is not None
    if options.is_set("bias_adjust", False) or not (has_terms or "bias_adjust" in options.given):
        options.drop("bias_adjust", "bias_model", "bias_sample")
    # bias_model="flexible" implies bias_adjust=True, which need not be spelt out. No other
    # regression can take the preset's bias_sample="both".
    if options.is_set("bias_model", "flexible"):
        options.drop("bias_adjust")
    else:
        options.drop("bias_sample")


def panel_preset_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The further options that the preset named in ``given`` adds in a panel.

    They come on top of the preset's options for a cross-section, and let an event (a unit's start
    of treatment) stay in the analysis with fewer matches than were asked for. ``given`` are the
    options that the user typed, which take precedence.
    """
    if (preset := given.get("preset")) is None:
        return {}
    check_choice("preset", preset, PRESETS)
    # Where every eligible control is a match, min_neighbors is 1 already.
    if _is_among(given.get("n_neighbors"), "all") or _is_among(given.get("assignment"), "full"):
        return {}
    return {name: value for name, value in _IN_PANELS.get(preset, {}).items() if name not in given}


def _is_among(value: Any, *choices: Any) -> bool:
    """Whether an option is one of these words or flags. It may be an array, which is none."""
    return isinstance(value, str | bool | np.bool_) and value in choices

"""Option values: their defaults, and checks with messages that show the way out."""

import difflib
import math
import re
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from te_match.exceptions import OptionError

# Their repr is a call, such as Interval(0, 1, closed='right'), which does not belong in a sentence.
_WRITTEN_BARE = (pd.Timestamp, pd.Period, pd.Interval)
KINDS_OF_WEIGHTS = (
    "A model takes survey weights as sampling_weights=, and counts of identical rows as "
    "freq_weights=. Survey weights given as counts make standard errors far too small."
)
# Other tools' names for either. R's Weight.matrix is a metric.
_WEIGHT_NAME = re.compile(r"(?!.*matrix).*(weig?h?t|wg?ts?$|wgt|svy|survey|^[afips]?w$)", re.I)
# Our option for each of those in MatchIt, R's Matching and Stata.
_OTHER_NAMES = {
    "n_neighbors": ("ratio", "m", "k", "neighbor", "nneighbor", "nn"),
    "metric": ("distance", "weight.matrix", "weight_matrix"),
    "assignment": ("method",),
    "order": ("m.order", "m_order"),
    "trim": ("discard", "common", "commonsupport"),
    "exact": ("ematch",),
    "score": ("pscore", "ps"),
    "caliper_units": ("std.caliper", "std_caliper"),
}
# Options that are easily given in the wrong place, or confused with another.
_HINTS = {
    "strata": " A model takes strata to match within as exact=, and a survey's as survey_strata=.",
    "survey_strata": " Give it to the model.",
    "exposure": " For a rate, use design.with_outcome(count, exposure=...).",
}


def label_text(label: Any) -> str:
    """A label as people write it, so a date has no time of day if that is midnight."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    is_date = isinstance(label, pd.Timestamp) and label == label.normalize()
    return str(label.date() if is_date else label)


def listed(values: Iterable[Any], most: int = 30) -> str:
    """The values as a comma-separated list, cut short if long."""
    plain = (v.item() if isinstance(v, np.generic) else v for v in values)
    shown = [label_text(v) if isinstance(v, _WRITTEN_BARE) else repr(v) for v in plain]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def suggestion(name: Any, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    folded = {candidate.strip().casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise OptionError unless the option called ``name`` is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise OptionError(
            f"{name} must be one of {listed(choices)}; got {value!r}.{suggestion(value, choices)}"
        )


def check_covariate(option: str, name: Any, known: Collection[str]) -> None:
    """Raise OptionError unless ``name``, which the user gave in ``option``, is a known one."""
    if name not in known:
        raise OptionError(
            f"{option} names {name!r}, which is not a covariate.{suggestion(name, known)} "
            f"Choose from {listed(known)}."
        )


def check_known(owner: str, given: Iterable[str], valid: Collection[str]) -> None:
    """Raise OptionError, with a hint at what was meant, if a given option's name is not valid.

    ``given`` holds the names of the options that the user passed, and ``valid`` holds the names
    that are accepted. ``owner`` names the model or method that takes the options, as the message
    should print it.
    """
    for name in given:
        if name not in valid:
            is_weight = _WEIGHT_NAME.match(name)
            hint = f" {KINDS_OF_WEIGHTS}" if is_weight else _option_meant(name, valid)
            raise OptionError(
                f"{owner} has no option {name!r}.{_HINTS.get(name, hint)} "
                f"Valid options: {', '.join(valid)}."
            )


def _option_meant(name: str, valid: Collection[str]) -> str:
    """A sentence that offers our name for another tool's option, or else the nearest spelling."""
    meant = [ours for ours in valid if name.casefold() in _OTHER_NAMES.get(ours, ())]
    return suggestion(meant[0] if meant else name, valid)


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False; got {value!r}.")


def check_text(**options: Any) -> None:
    for name, value in options.items():
        if not isinstance(value, str | None):
            raise OptionError(f"{name} must be text; got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name} must be an integer of at least {least}; got {value!r}.")


def check_number(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise OptionError(f"{name} must be a finite number; got {value!r}.")


def check_fraction(name: str, value: Any) -> None:
    check_number(name, value)
    if not 0 < value < 1:
        raise OptionError(f"{name} must lie strictly between 0 and 1; got {value!r}.")


class Default(str):
    """A default name, which unlike the same one typed by the user gives way to other options."""


class DefaultNumber(int):
    """A default integer, which can be told from the same one typed by the user."""

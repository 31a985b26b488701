"""What the options of a model mean in a cohort, and those that a cohort cannot take."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from te_match.data.sample import Sample
from te_match.exceptions import OptionError
from te_match.matching.specification import HAZARD, Specification, specify

_IN_ORDER_OF_DATES = (
    "it would choose a date's controls with an eye on later dates, and so on who survives until "
    "then. With replace=False, use assignment='greedy', which takes the dates in order"
)
# For an option: the values that are refused, or None for any, and the reason.
_REFUSED: dict[str, dict[str | None, str]] = {
    "metric": {
        "prognostic": "that score is fitted to an outcome at the time of matching. Give your own "
        "as score=",
        "genetic": "its search for weights knows nothing of the dates. Give weights of your own "
        "as a matrix",
    },
    "assignment": {"optimal": _IN_ORDER_OF_DATES, "full": _IN_ORDER_OF_DATES},
    "kernel": {None: "each pair needs a row of follow-up. Use n_neighbors with a caliper"},
    "freq_weights": {None: "each person is a cluster, and needs a row. Repeat the rows instead"},
    "bias_sample": {
        "all": "a candidate that was never matched has no date to be followed from. Use 'matched'"
    },
}


def refuse_unsuitable(options: Mapping[str, Any]) -> None:
    """Raise an OptionError if one of these options, as the user gave them, suits no cohort."""
    for name, reasons in _REFUSED.items():
        value = options.get(name)
        word = value if isinstance(value, str) and None not in reasons else None
        if value is not None and word in reasons:
            option = name if word is None else f"{name}={word!r}"
            raise OptionError(f"A cohort cannot take {option}: {reasons[word]}.")


def cohort_specification(sample: Sample, options: Mapping[str, Any]) -> Specification:
    """The rules for matching a cohort, from every option with its default filled in.

    Without replacement the assignment is greedy. A fitted propensity score is a log relative
    hazard, so it has no link and is no probability.
    """
    if not options["replace"] and options["assignment"] == "optimal":
        options = {**options, "assignment": "greedy"}
    spec = specify("ATET", sample, options)
    if spec.assignment == "rounds" and spec.min_neighbors > 1:
        raise OptionError(
            "In a cohort, assignment='rounds' needs min_neighbors=1. Or use assignment='greedy'."
        )
    if not spec.uses_propensity or sample.given_score is not None:
        return spec
    is_hazard = "A cohort's propensity score is the log relative hazard from a Cox model, so"
    if spec.link != "logit":
        raise OptionError(
            f"{is_hazard} it has no {spec.link} link. Leave out link=, and any preset that sets it."
        )
    if isinstance(spec.trim, tuple):
        raise OptionError(f"{is_hazard} it has no probabilities to trim at. Use trim='common'.")
    return replace(spec, link=HAZARD, score_scale="linear")

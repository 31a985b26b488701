"""The crude comparison, which a formula without covariates asks for."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from te_match.common.checks import listed
from te_match.data.build import read_data
from te_match.data.formula import Formula
from te_match.data.in_use import DataOptions
from te_match.data.source import Source
from te_match.exceptions import FormulaError
from te_match.matching.match import match
from te_match.matching.specification import CRUDE, specify
from te_match.model.build import first_study, working_copies
from te_match.model.options import DEFAULTS
from te_match.results.call import Call
from te_match.results.code import is_same_setting
from te_match.results.crude_study import CrudeStudy

# The options that describe the sample. Every other says how to match or to adjust.
_ABOUT_SAMPLE = (
    "treated",
    "missing",
    "freq_weights",
    "sampling_weights",
    "cluster",
    "survey_strata",
)


def is_crude(formula: Formula, given: Mapping[str, Any]) -> bool:
    """Whether neither the formula nor the ``given`` options name anything to match on."""
    options = (given.get(name) for name in ("exact", "score", "score_terms"))
    return not formula.covariates and all(option is None for option in options)


def crude_study(
    model_class: Any,
    source: Source,
    formula: Formula,
    environment: Any,
    given: Mapping[str, Any],
    call: Call,
    formula_text: str | None,
) -> CrudeStudy:
    """The study that compares all the treated with all the controls, whatever the model's estimand.

    The arguments are those of `te_match.model.build.matched_study`. Any option that says how to
    match or to adjust is refused.
    """
    _refuse_options_for_matching(formula, given)
    options = DEFAULTS | dict(given)
    data_options = DataOptions(*(options[name] for name in DataOptions._fields))
    copies = partial(working_copies, options)
    sample, outcome, _ = read_data(
        source, formula, environment, data_options, copies, needs_terms=False
    )
    # Without covariates every control ties as a treated unit's nearest, and all ties are kept.
    design = match(sample, replace(specify("ATET", sample, options), estimand=CRUDE))
    return first_study(CrudeStudy, design, None, outcome, call, model_class, formula_text)


def _refuse_options_for_matching(formula: Formula, given: Mapping[str, Any]) -> None:
    """Raise `FormulaError` if any option about matching or adjusting is not at its default."""
    refused = [
        name
        for name, value in given.items()
        if name not in _ABOUT_SAMPLE and not is_same_setting(value, DEFAULTS[name])
    ]
    # A formula that lacks its '|' gets its own error when the data are read.
    if refused and formula.without_bar is None:
        raise FormulaError(
            f"There is nothing to match on, so {listed(refused)} cannot apply. Add covariates "
            "after '|', or exact=. For the crude comparison of all treated units with all "
            f"controls, give only options that describe the sample: {', '.join(_ABOUT_SAMPLE)}."
        )

"""What a paper's table shows of a regression from statsmodels."""

import re
from typing import Any

import numpy as np

from te_match.common.checks import listed
from te_match.data.formula import bare_name
from te_match.data.sample import Description
from te_match.exceptions import OptionError
from te_match.report.variable_labels import Labels
from te_match.results.paper_columns import (
    EFFECT,
    USUAL_LEVELS,
    Column,
    Entry,
    Line,
    Naming,
    interaction_doubts,
)

# The table's word for each of statsmodels' values of ``cov_type``.
_COVARIANCES = {
    "nonrobust": "Conventional",
    "fixed scale": "Conventional",
    "naive": "Conventional",
    "cluster": "Clustered",
    "robust": "Robust",
    "bias_reduced": "Robust",
}


def regression_column(
    heading: Any,
    result: Any,
    term: str | None,
    matched: list[Description],
    labels: Labels,
    alpha: float,
) -> Column:
    """The column of a paper's table for one coefficient of a ``result`` from statsmodels.

    The coefficient is ``term`` or, if that is None, that of the treatment in the table's matching
    analyses, whose variables ``matched`` describes. Its interval has the significance level
    ``alpha``. A Cox model's coefficient is shown as a hazard ratio. Beneath the estimate stand any
    link function, the number of observations and the kind of standard error. ``labels`` has the
    user's words for variables, and ``heading`` names the column in errors.
    """
    model: Any = getattr(result, "model", None)
    if not hasattr(model, "exog_names") or np.ndim(getattr(result, "params", 0)) != 1:
        raise OptionError(
            f"{heading!r} is a {type(result).__name__}. A column takes a result of te_match, or of "
            "statsmodels for one equation. If it is a model, call fit() first."
        )
    names = list(model.exog_names)
    place = _place_of_term(heading, names, term, matched)
    columns = (result.params, result.bse, result.pvalues, result.conf_int(alpha))
    figures = [np.asarray(column)[place] for column in columns]
    covariance = getattr(result, "cov_type", None) or "nonrobust"
    link = getattr(model, "link", None) or getattr(getattr(model, "family", None), "link", None)
    scale = type(link).__name__.lower()
    entry = Entry(EFFECT, Naming.PLAIN, labels.of_factor(str(model.endog_names)), None, *figures)
    if type(model).__name__ == "PHReg":
        entry = entry._replace(row="Hazard ratio", naming=Naming.STATISTIC, ratio="hazard ratio")
        covariance = "nonrobust" if model.groups is None else "cluster"
    errors = _COVARIANCES.get(covariance.lower(), f"Robust ({covariance})")
    lines: dict[Line | str, str] = {
        Line.LINK: "" if link is None or scale == "identity" else scale.capitalize(),
        Line.OBSERVATIONS: f"{len(model.endog):,}" if hasattr(model, "endog") else "",
        Line.ERRORS: "Rubin's rules" if hasattr(result, "frac_miss_info") else errors,
    }
    variable = _variable_of(names[place].partition("[T.")[0])
    is_other_variable = matched and variable not in [
        _variable_of(description.treatment) for description in matched
    ]
    remarks = (f"The estimate is the coefficient of {labels.of_factor(names[place])}.",)
    doubts = interaction_doubts(names[place], names)
    return Column([entry], lines, doubts, remarks if is_other_variable else ())


def _place_of_term(
    heading: Any, names: list[str], term: str | None, matched: list[Description]
) -> int:
    """The position, among a regression's coefficient ``names``, of the one that a table shows.

    ``term`` is the user's choice of a coefficient or a variable. Without it, the variable is the
    treatment of the matching analyses that ``matched`` describes. patsy names a factor's
    coefficient as in "arm[T.drug]", and such a coefficient serves only if its level is the treated
    one. Another level's would give the wrong sign, and raises `OptionError`, as does finding no
    coefficient. Interactions, whose names have a colon, are passed over unless ``term`` names one.
    ``heading`` names the column in errors.
    """
    treated_levels = {description.treatment: description.treated_level for description in matched}
    candidates = [term] if term in names else names
    if term is not None and term not in names:
        treated_levels = {term: treated_levels.get(term)}
    wrong_levels = []
    for name in candidates:
        factor, _, level = name.removesuffix("]").partition("[T.")
        for treatment, treated in treated_levels.items():
            if ":" in name or _variable_of(factor) != _variable_of(treatment):
                continue
            if level == treated or {level, treated or ""} <= USUAL_LEVELS:
                return names.index(name)
            wrong_levels.append(f"{name!r} is not the effect of {treatment} = {treated or 1}")
    if wrong_levels:
        raise OptionError(
            f"In {heading!r}, {wrong_levels[0]}, which is the treated level of the matching. Fit "
            "the regression on a column that is 1 for the treated, and give its name as term=."
        )
    if term in names:
        return names.index(term)
    sought = (
        f"has no coefficient for {listed(list(treated_levels))}"
        if treated_levels
        else "needs a term"
    )
    raise OptionError(f"{heading!r} {sought}. Give term= one of its own: {listed(names, 12)}.")


def _variable_of(factor: str) -> str:
    """The variable in a factor of a formula, such as 'arm' in "C(arm, Treatment('placebo'))"."""
    return bare_name(re.sub(r"^C\(([^,]+),.*\)$", r"\1", factor))

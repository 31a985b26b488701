"""What a paper's table shows of one analysis: one of ours, or a regression from statsmodels."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.checks import listed
from te_match.common.notes import Note, TextNote, across_imputations
from te_match.data.formula import bare_name
from te_match.data.sample import Description
from te_match.exceptions import AssumptionWarning, OptionError
from te_match.report.balance import measure_balance
from te_match.report.tables import format_pvalue
from te_match.report.variable_labels import Labels
from te_match.results.effects import Effects
from te_match.results.result import Result, fits_of
from te_match.results.study import Fit, NoStandardError
from te_match.results.summary import hypothesis_sentences

# The row of a plain difference in means.
EFFECT = "Effect"
# The lines beneath the estimates.
OUTCOME = "Outcome"
ESTIMAND = "Estimand"
IMBALANCE = "Largest imbalance"
_ERRORS = "Standard error"
# A coefficient with one of these levels, or with none, is that of a treatment coded 1.
_USUAL_LEVELS = {"", "1", "1.0", "True"}
_COVARIANCES = {
    "nonrobust": "Conventional",
    "fixed scale": "Conventional",
    "naive": "Conventional",
    "cluster": "Clustered",
    "robust": "Robust",
    "bias_reduced": "Robust",
}


class Entry(NamedTuple):
    """One estimate. If it has the name of a ``ratio``, its figures are the logs of that."""

    row: str
    subject: str
    ratio: str | None
    value: float
    std_error: float
    pvalue: float
    ends: Iterable[float]
    doubts: tuple[Note, ...] = ()
    # A lead or quantile has its place among those of the other columns.
    rank: float = np.inf
    # The number of units that it is averaged over, if that differs between the rows.
    size: str = ""


class Column(NamedTuple):
    entries: list[Entry]
    # The lines beneath the estimates, by their names.
    lines: dict[str, str]
    doubts: tuple[Note, ...] = ()
    remarks: tuple[str, ...] = ()


def matching_column(result: Result[Any], labels: Labels, alpha: float) -> Column:
    fits = fits_of(result)
    index = fits.first.index
    is_numbered = index.dtype.kind in "if" and index.name not in (
        None,
        *fits.first.studies[0].frame,
    )
    n_matched = fits.n_matched
    names = [_names(fit, labels) for fit in fits.first.fits]
    entries = []
    for place, (label, own) in enumerate(zip(index, fits.by_label, strict=True)):
        row, subject = names[place]
        if is_numbered:
            row = labels.of_factor(f"{str(index.name).capitalize()} {label}")
        elif isinstance(result, Effects):
            row = fits.first.row_name(place, labels)
        found = fits.findings[place]
        figures = fits.values[place], found.std_error, found.pvalue, found.interval(alpha)
        # A test lacks a standard error as a matter of course; anything else needs its reason.
        lacks = (NoStandardError,) if np.isnan(found.pvalue) else ()
        notes = across_imputations([fit.notes for fit in own])
        doubts = tuple(note for note in notes if note.warning or isinstance(note, lacks))
        rank = label if is_numbered else np.inf
        ratio = own[0].study.statistic.ratio_name
        size = f"{n_matched[place]:,.0f}" if np.ptp(n_matched) else ""
        entries.append(Entry(row, subject, ratio, *figures, doubts, rank, size))
    by_design = list(zip(*result._all_studies, strict=False))
    sizes = np.array([np.mean([s.headcount().analysed for s in own], 0) for own in by_design])
    balances = [measure_balance(study.design) for own in by_design for study in own]
    gaps = pd.Series(
        abs(gap)
        for balance in balances
        for gap, variable in zip(balance.frame["after", "std_diff"], balance.variables, strict=True)
        if not variable.is_score
    ).dropna()
    levels = {own[0].design.sample.description.treated_level or "" for own in by_design}
    kinds = {row for row, _ in names}
    # Rows that are named after their levels do not say what was estimated.
    is_unsaid = len(kinds) == 1 and kinds.isdisjoint([EFFECT, *(e.row for e in entries)])
    lines = {
        "Estimate": kinds.pop() if is_unsaid else "",
        "Treated level": ", ".join(sorted(levels - _USUAL_LEVELS)),
        ESTIMAND: ", ".join(dict.fromkeys(own[0].design.spec.estimand for own in by_design)),
        "Observations": "",
        "Matched treated": _span(sizes[:, 0]),
        "Matched controls": _span(sizes[:, 1]),
        IMBALANCE: f"{gaps.max():.2f}" if len(gaps) else "",
        "Imputations": f"{len(fits.imputations):,}" if fits.is_pooled else "",
        # What stands in brackets after a method's name is its tuning.
        _ERRORS: re.sub(r" \(.*?\)", "", fits.inference),
    }
    for null, pvalue, _ in result._joint_tests(labels):
        lines[f"{null[0].upper()}{null[1:]}, p-value"] = format_pvalue(pvalue)
    doubts = tuple(note for entry in entries for note in entry.doubts)
    doubts += tuple(note for note in result._notes if note.warning)
    notes = [note for fit in fits.first.fits for note in fit.notes]
    notes += [note for note in result._notes if not any(own.kind == note.kind for own in notes)]
    remarks = [n.for_paper or n.finding for n in notes if n.qualifies]
    # The first says what counts as a unit, where that is not a row of the data.
    remarks += by_design[0][0].balance_remarks[:1]
    return Column(entries, lines, doubts, (*hypothesis_sentences(fits), *remarks))


def _span(counts: Any) -> str:
    return " to ".join(dict.fromkeys(f"{count:,.0f}" for count in (min(counts), max(counts))))


def _names(fit: Fit, labels: Labels) -> tuple[str, str]:
    """The row of an estimate that has no label, and what it is an effect on."""
    statistic = fit.study.statistic
    outcome = fit.estimate.outcome
    # A study may analyse something that is made from its outcome, such as the change.
    if outcome.statistic is None and outcome.name == fit.study.outcome_name:
        return EFFECT, statistic.subject(labels)
    row = statistic.labelled_name(fit.estimate, labels)
    row = row.replace("log ", "", 1) if statistic.ratio_name else row
    return labels.of_factor(row[0].upper() + row[1:]), statistic.subject(labels)


def regression_column(
    label: Any,
    result: Any,
    term: str | None,
    ours: list[Description],
    labels: Labels,
    alpha: float,
) -> Column:
    """``ours`` describes the table's own analyses, whose treatment is the default ``term``."""
    model: Any = getattr(result, "model", None)
    if not hasattr(model, "exog_names") or np.ndim(getattr(result, "params", 0)) != 1:
        raise OptionError(
            f"{label!r} is a {type(result).__name__}. A column takes a result of te_match, or of "
            "statsmodels for one equation. If it is a model, call fit() first."
        )
    names = list(model.exog_names)
    place = _place_of_term(label, names, term, ours)
    columns = (result.params, result.bse, result.pvalues, result.conf_int(alpha))
    figures = [np.asarray(column)[place] for column in columns]
    covariance = getattr(result, "cov_type", None) or "nonrobust"
    link = getattr(model, "link", None) or getattr(getattr(model, "family", None), "link", None)
    scale = type(link).__name__.lower()
    entry = Entry(EFFECT, labels.of_factor(str(model.endog_names)), None, *figures)
    if type(model).__name__ == "PHReg":
        entry = entry._replace(row="Hazard ratio", ratio="hazard ratio")
        covariance = "nonrobust" if model.groups is None else "cluster"
    errors = _COVARIANCES.get(covariance.lower(), f"Robust ({covariance})")
    lines = {
        "Link": "" if link is None or scale == "identity" else scale.capitalize(),
        "Observations": f"{len(model.endog):,}" if hasattr(model, "endog") else "",
        _ERRORS: "Rubin's rules" if hasattr(result, "frac_miss_info") else errors,
    }
    variable = _variable_of(names[place].partition("[T.")[0])
    is_other = ours and variable not in [_variable_of(own.treatment) for own in ours]
    remarks = (f"The estimate is the coefficient of {labels.of_factor(names[place])}.",)
    doubts = _interaction_doubts(names[place], names)
    return Column([entry], lines, doubts, remarks if is_other else ())


def _place_of_term(label: Any, names: list[str], term: str | None, ours: list[Description]) -> int:
    """A factor's coefficient serves only for the treated level; another has the wrong sign."""
    wanted = {own.treatment: own.treated_level for own in ours}
    candidates = [term] if term in names else names
    if term is not None and term not in names:
        wanted = {term: wanted.get(term)}
    reversals = []
    for name in candidates:
        factor, _, level = name.removesuffix("]").partition("[T.")
        for treatment, treated in wanted.items():
            if ":" in name or _variable_of(factor) != _variable_of(treatment):
                continue
            if level == treated or {level, treated or ""} <= _USUAL_LEVELS:
                return names.index(name)
            reversals.append(f"{name!r} is not the effect of {treatment} = {treated or 1}")
    if reversals:
        raise OptionError(
            f"In {label!r}, {reversals[0]}, which is the treated level of the matching. Fit the "
            "regression on a column that is 1 for the treated, and give its name as term=."
        )
    if term in names:
        return names.index(term)
    sought = f"has no coefficient for {listed(list(wanted))}" if wanted else "needs a term"
    raise OptionError(f"{label!r} {sought}. Give term= one of its own: {listed(names, 12)}.")


def _variable_of(factor: str) -> str:
    """'arm', from "C(arm, Treatment('placebo'))"."""
    return bare_name(re.sub(r"^C\(([^,]+),.*\)$", r"\1", factor))


def _interaction_doubts(name: str, names: list[str]) -> tuple[Note, ...]:
    if not any(name in other.split(":") for other in names if other != name):
        return ()
    text = (
        "The regression interacts the treatment with other terms, so this is its effect where "
        "those are 0, and not an average."
    )
    return (TextNote("interacted treatment", text, AssumptionWarning),)

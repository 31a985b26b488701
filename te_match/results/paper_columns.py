"""What a paper's table shows of one analysis, and how that is read from one of our results."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.notes import Note
from te_match.common.words import capitalised, joined
from te_match.exceptions import AssumptionWarning
from te_match.inference.following import is_test
from te_match.matching.arms import ArmsDesign
from te_match.matching.design import MatchedDesign
from te_match.report.balance import measure_balance
from te_match.report.clusters import n_clusters, row_noun, shared_clusters
from te_match.report.design_summary import ESTIMANDS
from te_match.report.methods.words import level_name
from te_match.report.tables import format_pvalue
from te_match.report.variable_labels import Labels
from te_match.results.effects import Effects
from te_match.results.fits import FitSet
from te_match.results.internals import all_notes_of, all_studies_of, fits_of, joint_tests_of
from te_match.results.result import Result
from te_match.results.row_doubts import doubts_by_row, qualifiers_by_row
from te_match.results.study import Fit, Study
from te_match.results.summary import hypothesis_sentences

# The row of a plain difference in means.
EFFECT = "Effect"
# A coefficient with one of these levels, or with none, is that of a treatment coded 1.
USUAL_LEVELS = {"", "1", "1.0", "True"}


class Line(Enum):
    """The lines beneath the estimates, in the order in which they are shown."""

    OUTCOME = "Outcome"
    ESTIMATE = "Estimate"
    TREATED_LEVEL = "Treated level"
    REFERENCE = "Reference arm"
    ESTIMAND = "Estimand"
    AMONG = "Averaged over"
    OBSERVATIONS = "Observations"
    # The arms of a crude comparison.
    ALL_TREATED = "All treated"
    ALL_CONTROLS = "All controls"
    TREATED = "Matched treated"
    CONTROLS = "Matched controls"
    TREATED_CLUSTERS = "Treated clusters"
    CONTROL_CLUSTERS = "Control clusters"
    IMBALANCE = "Largest imbalance"
    IMPUTATIONS = "Imputations"
    ERRORS = "Standard error"
    LINK = "Link"


class ArmLine(str):
    """The name of a line that counts one of several arms, which stands with the other counts."""


class Naming(Enum):
    """What an estimate's row is named after."""

    # Nothing: it is a plain difference in means, or a coefficient.
    PLAIN = 1
    # What was estimated, such as "Hazard ratio until 5".
    STATISTIC = 2
    # A level, a lead or the user's label, which does not say what was estimated.
    LABEL = 3
    # The user's choice for a regression's coefficient, which need not be an effect at all.
    CHOSEN = 4


class Entry(NamedTuple):
    """One estimate. If it has the name of a ``ratio``, its figures are the logs of that."""

    row: str
    naming: Naming
    subject: str
    ratio: str | None
    value: float
    std_error: float
    pvalue: float
    ends: Iterable[float]
    doubts: tuple[Note, ...] = ()
    # The notes that are no warnings, but without which it would mislead.
    qualifiers: tuple[Note, ...] = ()
    # A lead or quantile has its place among those of the other columns.
    rank: float = np.inf
    # The number of units that it is averaged over, if that differs between the rows.
    size: str = ""
    # A subgroup's own largest standardised difference.
    imbalance: float = np.nan
    # Its label in its result's ``params``, and what that counts if it is a lead or a quantile.
    label: Any = None
    numbered_by: str = ""


class Column(NamedTuple):
    """One analysis: its estimates, what stands beneath them, and what the notes say of it."""

    entries: list[Entry]
    # The key of a joint test's line is its name.
    lines: dict[Line | str, str]
    doubts: tuple[Note, ...] = ()
    # Sentences for the legend, and the notes without which the estimates would mislead.
    remarks: tuple[Note | str, ...] = ()
    estimands: tuple[str, ...] = ()


@dataclass(frozen=True)
class InteractedTreatment(Note):
    """A regression's coefficient is that of a term which also enters an interaction."""

    short_label = "interacted treatment"
    warning = AssumptionWarning
    finding = (
        "The regression interacts the treatment with other terms, so this is its effect where "
        "those are 0, and not an average."
    )


def entries_in(columns: Iterable[Column]) -> list[Entry]:
    """All the estimates of these columns, one column after another."""
    return [entry for column in columns for entry in column.entries]


def estimands_in(columns: Iterable[Column]) -> list[str]:
    """The distinct estimands of these columns, in the usual order."""
    named = {name for column in columns for name in column.estimands}
    return [name for name in ESTIMANDS if name in named]


def needs_estimand_line(columns: Sequence[Column]) -> bool:
    """Whether a table must give each column's estimand, as one sentence on matching cannot."""
    others = [column for column in columns if Line.TREATED not in column.lines]
    return len(estimands_in(columns)) > 1 or bool(estimands_in(others))


def shows_interval(entry: Entry, intervals: bool) -> bool:
    """Whether an estimate's interval is shown. Without a standard error to show, it always is."""
    return intervals or not shows_error(entry)


def shows_error(entry: Entry) -> bool:
    """Whether an estimate is shown with a standard error, which a ratio never is."""
    return bool(entry.std_error >= 0 and not entry.ratio)


def numbered_row(counted: str, number: Any, labels: Labels) -> str:
    """The name of the row for a lead or a quantile, such as "Lead 2", in the user's words."""
    return labels.of_factor(f"{counted.capitalize()} {number}")


def matching_column(result: Result[Any], labels: Labels, alpha: float) -> Column:
    """The column of a paper's table for one of our results.

    It has the estimates with their intervals at the significance level ``alpha``; the lines beneath
    them, such as the numbers matched and the largest imbalance; the warnings, which become
    footnotes; and the remarks for the legend. ``labels`` has the user's words for variables. Counts
    are means over any imputations. A joint result may rest on several designs, and a count that
    differs between them is shown as a range. Imbalance is a covariate's absolute standardised
    difference after matching.
    """
    fits = fits_of(result)
    entries = _entries(result, labels, alpha)
    # For each design, its study in each imputation.
    by_design = list(zip(*all_studies_of(result), strict=False))
    n_units = [np.mean([study.n_observations for study in studies]) for studies in by_design]
    levels = {studies[0].design.sample.description.treated_level or "" for studies in by_design}
    # With several arms there are no "treated", and a line names the population instead.
    of_two_arms = [
        first.design for first, *_ in by_design if not isinstance(first.design, ArmsDesign)
    ]
    estimands = tuple(dict.fromkeys(design.spec.estimand for design in of_two_arms))
    imbalance = _largest([entry.imbalance for entry in entries])
    if any(term.fit.members is None for fit in fits.first.fits for term in fit.terms):
        designs = [study.design for studies in by_design for study in studies]
        imbalance = _largest([imbalance, *map(largest_imbalance, designs)])
    all_fits = [fit for imputations in fits.by_label for fit in imputations]
    cluster_lines, cluster_remarks = _cluster_lines(fits, labels)
    lines: dict[Line | str, str] = {
        Line.ESTIMATE: _unsaid_statistic(fits, entries, labels),
        Line.TREATED_LEVEL: ", ".join(sorted(levels - USUAL_LEVELS)),
        Line.ESTIMAND: ", ".join(estimands),
        Line.OBSERVATIONS: _span(np.array(n_units)),
        **_matched_lines(by_design, labels),
        Line.IMBALANCE: "" if np.isnan(imbalance) else f"{imbalance:.2f}",
        Line.IMPUTATIONS: f"{len(fits.imputations):,}" if fits.is_pooled else "",
        Line.ERRORS: "; ".join(dict.fromkeys(map(_source_of_error, all_fits))),
    }
    lines.update(cluster_lines)
    for test in joint_tests_of(result, labels):
        lines[f"{capitalised(test.null)}, p-value"] = format_pvalue(test.pvalue)
    doubts = [note for entry in entries for note in entry.doubts]
    doubts += _of_other_kinds([note for note in all_notes_of(result) if note.warning], doubts)
    qualifiers = [note for entry in entries for note in entry.qualifiers]
    qualifiers += _of_other_kinds(
        [note for note in all_notes_of(result) if note.qualifies], qualifiers + doubts
    )
    remarks: list[Note | str] = [
        *hypothesis_sentences(fits),
        *qualifiers,
        # The first remark on balance says what counts as a unit, if that is not a row of the data.
        *by_design[0][0].balance_remarks[:1],
        *cluster_remarks,
    ]
    return Column(entries, lines, tuple(doubts), tuple(remarks), estimands)


def _matched_lines(by_design: Sequence[Sequence[Study]], labels: Labels) -> dict[Line | str, str]:
    """The lines that count each arm's matched units, as a range if the designs differ in them.

    ``by_design`` has each design's study in each imputation, over which the counts are averaged. A
    design with several arms has a line for each, and lines that name its reference and population.
    """
    named: dict[Line | str, list[str]] = {}
    sizes: dict[Line | str, list[float]] = {}
    for studies in by_design:
        design = studies[0].design
        keys: list[Line | str] = [Line.TREATED, Line.CONTROLS]
        if design.spec.is_crude:
            keys = [Line.ALL_TREATED, Line.ALL_CONTROLS]
        elif isinstance(design, ArmsDesign):
            names = [level_name(design.arms.name, level, labels) for level in design.arms.levels]
            keys = [ArmLine(f"Matched, {name}") for name in names]
            named.setdefault(Line.REFERENCE, []).append(names[design.reference])
            population = "All units" if design.target is None else names[design.target]
            named.setdefault(Line.AMONG, []).append(population)
        counts = np.mean([study.headcount().analysed for study in studies], 0)
        for key, count in zip(keys, counts, strict=True):
            sizes.setdefault(key, []).append(count)
    lines = {key: joined(texts) for key, texts in named.items()}
    return lines | {key: _span(np.array(counts)) for key, counts in sizes.items()}


def _entries(result: Result[Any], labels: Labels, alpha: float) -> list[Entry]:
    """A table entry for each estimate of a result, with the name of the row that it goes on.

    A lead (a number of periods since treatment began) or a quantile is named as in "Lead 2", and
    that number, its ``rank``, orders the table's rows. Any other of several estimates is named by
    its label. A lone estimate is named by its statistic, or "Effect" if that is a plain difference
    in means. ``labels`` has the user's words, and ``alpha`` is the intervals' significance level.
    """
    fits = fits_of(result)
    index = fits.first.index
    are_levels = any(fit.members is not None for fit in fits.first.fits)
    # Leads and quantiles have an order, whereas the numbers that label subgroups may be only codes.
    is_numbered = index.dtype.kind in "if" and index.name is not None and not are_levels
    n_matched = fits.n_matched
    doubts = doubts_by_row(fits)
    qualifiers = qualifiers_by_row(fits)
    entries = []
    for place, (label, imputations) in enumerate(zip(index, fits.by_label, strict=True)):
        statistic = imputations[0].study.statistic
        findings = fits.findings[place]
        naming = Naming.LABEL
        if is_numbered:
            row = numbered_row(str(index.name), label, labels)
        elif isinstance(result, Effects):
            row = fits.first.row_name(place, labels)
        elif name := _statistic_name(imputations[0], labels):
            row = name
            naming = Naming.STATISTIC
        else:
            row = EFFECT
            naming = Naming.PLAIN
        entry = Entry(
            row=row,
            naming=naming,
            subject=statistic.subject(labels),
            ratio=statistic.ratio_name,
            value=fits.values[place],
            std_error=findings.std_error,
            pvalue=findings.pvalue,
            ends=findings.interval(alpha),
            doubts=doubts[place],
            qualifiers=qualifiers[place],
            rank=label if is_numbered else np.inf,
            size=f"{n_matched[place]:,.0f}" if np.ptp(n_matched) else "",
            imbalance=_largest(
                [imbalance_in_level(term.fit) for fit in imputations for term in fit.terms]
            ),
            label=label,
            numbered_by=str(index.name) if is_numbered else "",
        )
        entries.append(entry)
    return entries


def _statistic_name(fit: Fit, labels: Labels) -> str:
    """What was estimated; empty for a plain difference in the outcome's means."""
    outcome = fit.estimate.outcome
    # A study may analyse something that is made from its outcome, such as the change.
    if outcome.statistic is None and outcome.name == fit.study.outcome_name:
        return ""
    return labels.of_factor(capitalised(fit.study.statistic.labelled_name(fit.estimate, labels)))


def _unsaid_statistic(fits: FitSet, entries: Sequence[Entry], labels: Labels) -> str:
    """What all the rows estimate, if they are named after something else, such as their levels."""
    names = {_statistic_name(fit, labels) for fit in fits.first.fits}
    are_labelled = all(entry.naming is Naming.LABEL for entry in entries)
    return names.pop() if are_labelled and len(names) == 1 else ""


def _source_of_error(fit: Fit) -> str:
    """The method's name for the line on standard errors, which says so if it is only a test."""
    return f"None ({fit.found.label})" if is_test(fit.found.method) else fit.found.label


def imbalance_in_level(fit: Fit) -> float:
    """The largest imbalance between a subgroup's units and their matches.

    It is NaN for a whole fit, and for a level so small that it has no p-value.
    """
    if fit.members is None or np.isnan(fit.found.pvalue):
        return np.nan
    return largest_imbalance(fit.estimate.design.among(fit.members))


def largest_imbalance(design: MatchedDesign) -> float:
    """A covariate's largest absolute standardised difference after matching; NaN without any."""
    if design.spec.is_crude:
        return np.nan
    # As in the warning of poor balance, a subgroup is standardised by its own matched rows.
    before = None if design.members is None else design.unit_weights > 0
    balance = measure_balance(design, before=before)
    pairs = zip(balance.frame["after", "std_diff"], balance.variables, strict=True)
    return _largest([abs(gap) for gap, variable in pairs if not variable.is_score])


def _largest(values: Sequence[float]) -> float:
    return float(pd.Series(values, dtype=float).max())


def _cluster_lines(fits: FitSet, labels: Labels) -> tuple[dict[Line | str, str], list[str]]:
    """The table's lines that count each arm's matched clusters, and the legend's sentence on them.

    The counts are means over the imputations, and a range if they differ between the estimates.
    There are no lines and no sentence unless, in every fit, some cluster holds several rows.
    ``labels`` has the user's word for the variable that defines the clusters.
    """
    by_fit = [[_matched_clusters(fit) for fit in imputations] for imputations in fits.by_label]
    counts = np.mean(by_fit, axis=1)
    if np.isnan(counts).any():
        return {}, []
    first = fits.first.fits[0]
    assert first.found.clusters is not None
    name = labels.of_factor(first.found.clusters.name)
    noun = row_noun(first.estimate.sample)
    lines: dict[Line | str, str] = {
        Line.TREATED_CLUSTERS: _span(counts[:, 0]),
        Line.CONTROL_CLUSTERS: _span(counts[:, 1]),
    }
    numbers = "counts" if first.estimate.spec.is_crude else "numbers matched"
    return lines, [f"The {numbers} are of {noun}s, and a cluster ({name}) may have several."]


def _matched_clusters(fit: Fit) -> list[float]:
    """Each arm's number of clusters with a matched row; NaN unless rows share clusters."""
    design = fit.estimate.design
    clusters = shared_clusters(design.sample, fit.found.clusters)
    # Several arms have no one count of treated clusters.
    if clusters is None or isinstance(fit.study.design, ArmsDesign):
        return [np.nan, np.nan]
    is_used = design.unit_weights > 0
    return [n_clusters(clusters, is_used & (design.sample.treated == arm)) for arm in (True, False)]


def _of_other_kinds(notes: Iterable[Note], known: Iterable[Note]) -> list[Note]:
    """The ``notes`` whose kinds are not among those of the ``known`` ones."""
    kinds = {note.kind for note in known}
    return [note for note in notes if note.kind not in kinds]


def _span(counts: Floats) -> str:
    """The range of the counts, as in "150 to 185", or one number if its ends print alike."""
    return " to ".join(dict.fromkeys(f"{count:,.0f}" for count in (min(counts), max(counts))))

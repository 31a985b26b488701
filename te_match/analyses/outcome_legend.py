"""The paragraph beneath a table of outcomes, which says what its counts and figures are."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

import numpy as np

from te_match.analyses.arms.study import ArmsStudy
from te_match.analyses.outcome_rows import Row, own_weights
from te_match.analyses.subgroups.notes import LevelFit
from te_match.common.words import capitalised, joined
from te_match.matching.arms import ArmsDesign
from te_match.report.design_summary import ESTIMANDS
from te_match.report.methods.words import level_name
from te_match.report.variable_labels import Labels
from te_match.results.paper_columns import USUAL_LEVELS, Column
from te_match.results.paper_notes import remarks_of
from te_match.results.study import Fit

# A row's label, after those of the headings that it stands under.
Path = tuple[str, ...]


def legend_of(rows: Mapping[Path, Row], columns: Mapping[str, Column], labels: Labels) -> str:
    """The paragraph that says how to read a table of outcomes.

    ``rows`` has each estimate, and ``columns`` each result's remarks, both by their full labels.
    ``labels`` has the user's words.
    """
    about_estimates = [
        lambda row: _arms_clause(row, labels),
        lambda row: _estimand_clause(row, labels),
        _adjustment_clause,
        _pooling_clause,
    ]
    sentences = [
        *_where_true(rows, about_estimates),
        *_count_sentences(rows),
        *_where_true(rows, [_method_clause]),
        *remarks_of(list(columns), list(columns.values())),
    ]
    return " ".join(sentences)


def _where_true(rows: Mapping[Path, Row], topics: Iterable[Callable[[Row], str]]) -> Iterator[str]:
    """The sentences about the rows, each of which names its rows unless it holds for all.

    Each of the ``topics`` gives a row's clause, which may be empty. Clauses that hold for the same
    rows share a sentence. If every row has a clause on a topic, the longest list of rows is
    replaced by "the other rows".
    """
    clauses_by_scope: dict[str, list[str]] = {}
    for clause_for in topics:
        paths_by_clause: dict[str, list[Path]] = {}
        for path, row in rows.items():
            paths_by_clause.setdefault(clause_for(row), []).append(path)
        clauses = sorted(paths_by_clause, key=lambda clause: len(paths_by_clause[clause]))
        for clause in filter(None, clauses):
            names = _shortest_names(paths_by_clause[clause], rows)
            if len(clauses) == 1:
                yield f"{capitalised(clause)}."
            elif clause == clauses[-1] and all(clauses) and len(names) > 1:
                yield from _sentences(clauses_by_scope)
                clauses_by_scope.clear()
                yield f"In the other rows: {capitalised(clause)}."
            else:
                clauses_by_scope.setdefault(joined(names), []).append(clause)
    yield from _sentences(clauses_by_scope)


def _sentences(clauses_by_scope: Mapping[str, list[str]]) -> list[str]:
    return [
        f"In {scope}: {capitalised('; '.join(clauses))}."
        for scope, clauses in clauses_by_scope.items()
    ]


def _shortest_names(paths: list[Path], all_paths: Collection[Path]) -> list[str]:
    """The fewest names that pick out just these rows: their own labels, their headings, or both."""
    # A heading stands for its rows if all of them are among these.
    others = {path[0] for path in all_paths if path not in paths}
    mixed = (", ".join(path) if path[0] in others else path[0] for path in paths)
    names = list(dict.fromkeys(mixed))
    own = list(dict.fromkeys(path[-1] for path in paths))
    picks_just_these = paths == [path for path in all_paths if path[-1] in own]
    return own if picks_just_these and len(own) < len(names) else names


def _arms_clause(row: Row, labels: Labels) -> str:
    """Which level of the treatment the first arm has, unless it is coded 1."""
    description = row.fits[0].estimate.sample.description
    if isinstance(design := row.fits[0].study.design, ArmsDesign):
        reference = level_name(design.arms.name, design.arms.levels[design.reference], labels)
        return f"the first arm is the row's own level, and the second is {reference}"
    if (description.treated_level or "") in USUAL_LEVELS:
        return ""
    treatment = labels.of_factor(description.treatment)
    return f"the treated are those whose {treatment} is {description.treated_level}"


def _estimand_clause(row: Row, labels: Labels) -> str:
    if isinstance(study := row.fits[0].study, ArmsStudy):
        return f"matching estimates the average effects among {study.population(labels)}"
    spec = row.fits[0].estimate.spec
    if spec.is_crude:
        return "all treated units are compared with all controls, and nothing is adjusted for"
    return f"matching estimates the {ESTIMANDS[spec.estimand]}"


def _count_sentences(rows: Mapping[Path, Row]) -> Iterator[str]:
    """The sentences that say what is counted, and why an arm's figure may not be events over units.

    A fit with ``members`` is a subgroup's, and ``n_outside`` counts its matches from other
    subgroups. A row has pseudo-outcomes if its figure is not a plain mean, as for a survival curve.
    """
    fits = [fit for row in rows.values() for fit in row.fits]
    if weighted := list(filter(_has_uneven_weights, fits)):
        yield "The estimates are weighted, and the counts are not."
    if any(fit.estimate.spec.replace and not fit.estimate.spec.is_crude for fit in weighted):
        yield "A unit counts once, however often it serves as a match."
    if any(fit.members is not None and not fit.estimate.spec.is_crude for fit in fits):
        yield "A subgroup counts its own units and their matches."
    if any(isinstance(fit, LevelFit) and fit.n_outside for fit in fits):
        yield "A match counts in every subgroup that it serves."
    if any(row.measure.is_share and _is_pseudo(row) for row in rows.values()):
        yield "A percentage from a survival curve allows for censoring."


def _has_uneven_weights(fit: Fit) -> bool:
    """Whether the units of an arm differ in their weights, which the counts leave out."""
    weights = own_weights(fit)
    treated = fit.estimate.sample.treated
    in_arms = [weights[(weights > 0) & (treated == arm)] for arm in (True, False)]
    return not all(np.allclose(of_arm, of_arm[:1], rtol=1e-9, atol=0) for of_arm in in_arms)


def _is_pseudo(row: Row) -> bool:
    return row.fits[0].estimate.outcome.statistic is not None


def _adjustment_clause(row: Row) -> str:
    is_adjusted = row.fits[0].estimate.adjustment is not None
    return "a regression adjusts for the imbalance that is left" if is_adjusted else ""


def _pooling_clause(row: Row) -> str:
    if len(row.fits) == 1:
        return ""
    return f"the estimates are pooled over {len(row.fits):,} imputations, and the counts are means"


def _method_clause(row: Row) -> str:
    return f"the intervals' method is {joined(fit.found.label for fit in row.fits)}"

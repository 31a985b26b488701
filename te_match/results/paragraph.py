"""What ``describe()`` writes: the methods paragraph, the doubts, the call and the references."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from te_match.common.notes import Note
from te_match.common.statements import note_texts
from te_match.common.version import VERSION
from te_match.common.words import capitalised, counted, in_runs, joined
from te_match.inference.base import Resampling
from te_match.inference.cautions import ScoreTakenAsKnown
from te_match.report.methods import analysis
from te_match.report.methods.citations import Manuscript
from te_match.report.methods.counts import balance_sentences, match_sentences
from te_match.report.methods.design import design_sentences
from te_match.results.call import program
from te_match.results.choices import adjustment_choices
from te_match.results.fits import Fits, FitSet
from te_match.results.study import Fit
from te_match.results.views import balance_of

_DOUBTS = "Doubts to settle before submitting"


@dataclass(frozen=True)
class NoSeed(Note):
    """A method that makes random draws was given no seed."""

    is_doubt = True
    finding = "The random draws had no seed, so a rerun may give another interval."
    advice = "Give the method rng=."


def describe(
    fits: FitSet, results: Sequence[str], notes: Sequence[Note], labels: Manuscript
) -> str:
    """The four parts, with a blank line between them. ``results`` are the sentences on those."""
    sentences = [
        *_methods(fits, labels),
        *_evidence(fits.first),
        *_pooling(fits, labels),
        *results,
        _assumptions(fits, labels),
        _software(fits.first),
    ]
    parts = [" ".join(sentences)]
    doubts = [note for note in (*notes, *_seed_notes(fits.first)) if note.is_doubt]
    if doubts:
        parts.append("\n".join([_DOUBTS, *(f"- {text}" for text in note_texts(doubts))]))
    parts.append(program([own.steps for own in fits.imputations]))
    if sources := labels.references:
        parts.append("\n".join(["References", *sources]))
    return "\n\n".join(parts)


def estimate_sentences(fits: FitSet, alpha: float, labels: Manuscript) -> Iterator[str]:
    """A sentence for each estimate. Their statistics' names must tell them apart."""
    for fit, value, found in zip(fits.first.fits, fits.values, fits.findings, strict=True):
        statistic = fit.study.statistic
        name = statistic.labelled_name(fit.estimate, labels)
        yield analysis.effect_sentence(name, value, found, alpha, statistic.ratio_name is not None)


def _methods(fits: FitSet, labels: Manuscript) -> Iterator[str]:
    """For each design in turn: its aim, its sample, its matches, and how it was analysed."""
    first = fits.first
    if fits.is_pooled:
        yield (
            f"We repeated the analysis in each of {len(fits.imputations):,} imputed data sets, "
            "and give the mean of their counts and balance."
        )
    for study in first.studies:
        rows = [row for row, fit in enumerate(first.fits) if fit.study.has_design_of(study)]
        if len(first.studies) > 1:
            yield f"The analysis for {_names(first, rows, labels)} was as follows."
        yield from _design(fits, rows, labels)
        yield from _estimator(fits, rows, labels)
        yield from _inference(fits, rows, labels)


def _design(fits: FitSet, rows: list[int], labels: Manuscript) -> Iterator[str]:
    """The sentences on the one design that the estimates in these ``rows`` share."""
    studies = [fit.study for fit in fits.by_label[rows[0]]]
    subject = joined(fits.first.fits[row].study.statistic.subject(labels) for row in rows)
    yield from studies[0].opening(subject, labels)
    yield from studies[0].sample_sentences(studies, labels)
    yield from design_sentences(studies[0].design, labels)
    yield from match_sentences([study.design for study in studies], labels)
    yield from balance_sentences(balance_of(studies), labels)


def _estimator(fits: FitSet, rows: list[int], labels: Manuscript) -> Iterator[str]:
    """How the statistics in these ``rows`` were estimated, and adjusted for bias."""
    first = fits.first
    lacking = {
        round(np.mean([fit.study.n_lacking_outcome for fit in fits.by_label[row]])) for row in rows
    }
    if max(lacking):
        bound = "up to " if len(lacking) > 1 else ""
        yield (
            f"The analysis left out {bound}{counted(max(lacking), 'unit')} outside every match "
            "for lack of the outcome or an adjustment term."
        )
    own = [first.fits[row] for row in rows]
    yield from dict.fromkeys(
        sentence for fit in own for sentence in fit.study.statistic.sentences(fit.estimate, labels)
    )
    for alike in _grouped(first, rows, lambda fit: adjustment_choices(fit.estimate.adjustment)):
        clause = analysis.adjustment_clause(first.fits[alike[0]].estimate, labels)
        yield _sentence(clause, "" if alike == rows else _names(first, alike, labels))


def _inference(fits: FitSet, rows: list[int], labels: Manuscript) -> Iterator[str]:
    first = fits.first
    for alike in _grouped(first, rows, lambda fit: (fit.found.label, fit.found.target)):
        findings = [fit.found for row in alike for fit in fits.by_label[row]]
        clause = analysis.inference_clause(first.fits[alike[0]].estimate, findings, labels)
        yield _sentence(clause, "" if alike == rows else _names(first, alike, labels))
        yield from analysis.inference_remarks(findings, labels)
        notes = [*first.remarks, *(note for found in findings for note in found.remarks)]
        if any(isinstance(note, ScoreTakenAsKnown) for note in notes):
            yield "It takes the score as known."


def _grouped(fits: Fits, rows: list[int], choices: Callable[[Fit], object]) -> list[list[int]]:
    """The ``rows`` in groups whose fits have equal ``choices``."""
    seen: list[object] = []
    groups: list[list[int]] = []
    for row in rows:
        own = choices(fits.fits[row])
        if own not in seen:
            seen.append(own)
            groups.append([])
        groups[seen.index(own)].append(row)
    return groups


def _names(fits: Fits, rows: list[int], labels: Manuscript) -> str:
    """The estimates in these rows, with the user's labels for them."""
    if fits.index.nlevels == 1 and fits.index.name is not None and fits.index.dtype.kind == "i":
        return f"{labels.of_factor(str(fits.index.name))} = {in_runs(fits.index[rows])}"
    return joined(fits.row_name(row, labels) for row in rows)


def _sentence(clause: str, estimates: str) -> str:
    """The clause as a sentence, which names the ``estimates`` if it holds for only some."""
    return f"For {estimates}, {clause}." if estimates else f"{capitalised(clause)}."


def _evidence(fits: Fits) -> Iterator[str]:
    parts = joined(p for fit in fits.fits for p in analysis.unproven_parts(fit.estimate, fit.found))
    if parts:
        yield f"Support for {parts} comes from simulations, not from a theorem."


def _pooling(fits: FitSet, labels: Manuscript) -> Iterator[str]:
    if not fits.is_pooled:
        return
    source = labels.cite_in_text("Barnard and Rubin 1999")
    yield f"We pooled the results by Rubin's rules, with the degrees of freedom of {source}."
    bound = "at most " if len(fits.findings) > 1 else ""
    largest = np.nanmax([0, *fits.missing_information])
    yield f"The fraction of missing information was {bound}{largest:.2f}."


def _assumptions(fits: FitSet, labels: Manuscript) -> str:
    """The sentence on the assumptions. One that only some of the estimates need names those."""
    first = fits.first
    needed_by: dict[str, list[int]] = {}
    for row, fit in enumerate(first.fits):
        for clause in dict.fromkeys([*fit.study.assumptions(), *fit.study.statistic.assumptions()]):
            needed_by.setdefault(clause, []).append(row)
    clauses = [
        clause if len(rows) == len(first.fits) else f"{clause} (for {_names(first, rows, labels)})"
        for clause, rows in needed_by.items()
    ]
    if fits.is_pooled:
        clauses.append("the imputation model is right")
    return f"A causal reading assumes {joined(f'that {clause}' for clause in clauses)}."


def _software(fits: Fits) -> str:
    presets = {fit.study.call.preset for fit in fits.fits}
    if len(presets) == 1 and (preset := presets.pop()):
        return f"We used te_match {VERSION} with its {preset} preset."
    return f"We used te_match {VERSION}."


def _seed_notes(fits: Fits) -> list[Note]:
    """A note if a method made random draws without a seed. Listing all arrangements makes none."""
    methods = [
        fit.found.method
        for fit in fits.fits
        if not fit.found.draws_are_exhaustive or getattr(fit.found.method, "randomized", False)
    ]
    is_unseeded = any(isinstance(method, Resampling) and method.rng is None for method in methods)
    return [NoSeed()] if is_unseeded else []

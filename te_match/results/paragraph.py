"""What ``describe()`` writes: the methods paragraph, the doubts, the call and the references."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from te_match.common.arrays import Bools
from te_match.common.notes import Note
from te_match.common.statements import note_texts
from te_match.common.version import VERSION
from te_match.common.words import capitalised, counted, in_runs, joined
from te_match.inference.base import Resampling
from te_match.inference.cautions import ScoreTakenAsKnown
from te_match.report.methods import analysis
from te_match.report.methods.citations import Manuscript
from te_match.report.methods.counts import balance_sentences, dropping_sentences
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
    fits: FitSet,
    result_sentences: Sequence[str],
    notes: Sequence[Note],
    labels: Manuscript,
    methods: FitSet | None = None,
) -> str:
    """The text of ``describe()``: the methods paragraph, any doubts, the call and the references.

    A blank line separates them. ``result_sentences`` say what was found, and go in the paragraph.
    The doubts are those among the result's ``notes``. ``labels`` has the user's words for
    variables, and collects the references as the sentences cite them. ``methods`` are the fits
    whose design and inference are described, if those are not ``fits`` themselves.
    """
    # A linear combination's methods and assumptions are those of the estimates that it sums.
    made = FitSet(tuple(each.with_sums_expanded(labels) for each in (methods or fits).imputations))
    sentences = [
        *_method_sentences(made, labels),
        *_sentence_on_evidence(made.first),
        *_sentences_on_pooling(fits, labels),
        *result_sentences,
        *_sentences_on_assumptions(made, labels),
        _sentence_on_software(made.first),
    ]
    sections = [" ".join(sentences)]
    doubts = [note for note in (*notes, *_seed_notes(made.first)) if note.is_doubt]
    if doubts:
        sections.append("\n".join([_DOUBTS, *(f"- {text}" for text in note_texts(doubts))]))
    sections.append(program([imputation.steps for imputation in fits.imputations]))
    if sources := labels.references:
        sections.append("\n".join(["References", *sources]))
    return "\n\n".join(sections)


def estimate_sentences(fits: FitSet, alpha: float, labels: Manuscript) -> Iterator[str]:
    """A sentence that reports each estimate, with its interval at the level ``alpha``.

    Each is called by its statistic's name alone, so those names must tell them apart.
    """
    for fit, value, findings in zip(fits.first.fits, fits.values, fits.findings, strict=True):
        statistic = fit.study.statistic
        name = statistic.labelled_name(fit.estimate, labels)
        yield analysis.effect_sentence(
            name, value, findings, alpha, statistic.ratio_name is not None
        )


def _method_sentences(fits: FitSet, labels: Manuscript) -> Iterator[str]:
    """The paragraph's sentences on the design, the estimator and the inference.

    Estimates that share a design are described together. If there are several designs, each is
    introduced by the names of its estimates, in the user's words from ``labels``.
    """
    first = fits.first
    if fits.is_pooled:
        is_crude = all(study.design.spec.is_crude for study in first.studies)
        averaged = "counts" if is_crude else "counts and balance"
        yield (
            f"We repeated the analysis in each of {len(fits.imputations):,} imputed data sets, "
            f"and give the mean of their {averaged}."
        )
    for study in first.studies:
        rows = [row for row, fit in enumerate(first.fits) if fit.study.has_design_of(study)]
        if len(first.studies) > 1:
            yield f"The analysis for {_names_of_estimates(first, rows, labels)} was as follows."
        yield from _sentences_on_design(fits, rows, labels)
        yield from _sentences_on_estimator(fits, rows, labels)
        yield from _sentences_on_inference(fits, rows, labels)


def _sentences_on_design(fits: FitSet, rows: list[int], labels: Manuscript) -> Iterator[str]:
    """The sentences on one design: its aim, sample, options, matches and balance.

    ``rows`` are the positions of the estimates that share the design. Counts and balance are
    averaged over any imputations. ``labels`` has the user's words for variables, and records what
    is cited.
    """
    studies = [fit.study for fit in fits.by_label[rows[0]]]
    subject = joined(fits.first.fits[row].study.statistic.subject(labels) for row in rows)
    yield from studies[0].opening(subject, labels)
    yield from studies[0].sample_sentences(studies, labels)
    yield from studies[0].design_sentences(studies, labels)
    yield from dropping_sentences([study.design for study in studies])
    if not studies[0].design.spec.is_crude:
        yield from balance_sentences(balance_of(studies), labels)


def _sentences_on_estimator(fits: FitSet, rows: list[int], labels: Manuscript) -> Iterator[str]:
    """The sentences on how the estimates at the positions ``rows`` were made.

    They belong to the methods paragraph, and give any units left out for lack of an outcome, how
    each statistic (such as a quantile) was computed, and the bias adjustment. If the estimates were
    adjusted in different ways, each sentence on an adjustment names the estimates that had it.
    ``labels`` has the user's words for variables, and records what is cited.
    """
    first = fits.first
    left_out = {
        round(np.mean([fit.study.n_lacking_outcome for fit in fits.by_label[row]])) for row in rows
    }
    if max(left_out):
        bound = "up to " if len(left_out) > 1 else ""
        yield (
            f"The analysis left out {bound}{counted(max(left_out), 'unit')} outside every match "
            "for lack of the outcome or an adjustment term."
        )
    row_fits = [first.fits[row] for row in rows]
    yield from dict.fromkeys(
        sentence
        for fit in row_fits
        for sentence in fit.study.statistic.sentences(fit.estimate, labels)
    )
    if row_fits[0].estimate.spec.is_crude:
        return
    for alike in _grouped(first, rows, lambda fit: adjustment_choices(fit.estimate.adjustment)):
        clause = analysis.adjustment_clause(first.fits[alike[0]].estimate, labels)
        yield _sentence(clause, "" if alike == rows else _names_of_estimates(first, alike, labels))


def _sentences_on_inference(fits: FitSet, rows: list[int], labels: Manuscript) -> Iterator[str]:
    """The sentences on the inference for the estimates at the positions ``rows``.

    They belong to the methods paragraph. Estimates share a sentence if they have the same method
    and the same target, such as the sample's effect or the population's. The sentence names its
    estimates unless it covers all of ``rows``, and is followed by any remarks on that method.
    ``labels`` has the user's words for variables, and records what is cited.
    """
    first = fits.first
    for alike in _grouped(first, rows, lambda fit: (fit.found.label, fit.found.target)):
        findings = [fit.found for row in alike for fit in fits.by_label[row]]
        clause = analysis.inference_clause(first.fits[alike[0]].estimate, findings, labels)
        yield _sentence(clause, "" if alike == rows else _names_of_estimates(first, alike, labels))
        yield from analysis.inference_remarks(findings, labels)
        notes = [*first.remarks, *(note for found in findings for note in found.remarks)]
        if any(isinstance(note, ScoreTakenAsKnown) for note in notes):
            yield "It takes the score as known."


def _grouped(fits: Fits, rows: list[int], choices: Callable[[Fit], object]) -> list[list[int]]:
    """The positions ``rows``, in groups for whose fits ``choices`` returns equal values.

    The values may be dicts, which cannot be hashed, so they are looked up in a list.
    """
    seen: list[object] = []
    groups: list[list[int]] = []
    for row in rows:
        chosen = choices(fits.fits[row])
        if chosen not in seen:
            seen.append(chosen)
            groups.append([])
        groups[seen.index(chosen)].append(row)
    return groups


def _names_of_estimates(fits: Fits, rows: list[int], labels: Manuscript) -> str:
    """The estimates in these rows, with the user's labels for them."""
    if fits.index.nlevels == 1 and fits.index.name is not None and fits.index.dtype.kind == "i":
        return f"{labels.of_factor(str(fits.index.name))} = {in_runs(fits.index[rows])}"
    return joined(fits.row_name(row, labels) for row in rows)


def _sentence(clause: str, estimates: str) -> str:
    """The clause as a sentence, which names the ``estimates`` if it holds for only some."""
    return f"For {estimates}, {clause}." if estimates else f"{capitalised(clause)}."


def _sentence_on_evidence(fits: Fits) -> Iterator[str]:
    """A sentence that names whatever in the analysis has no theorem behind it, if anything."""
    unproven = joined(
        feature for fit in fits.fits for feature in analysis.unproven_parts(fit.estimate, fit.found)
    )
    if unproven:
        yield f"Support for {unproven} comes from simulations, not from a theorem."


def _sentences_on_pooling(fits: FitSet, labels: Manuscript) -> Iterator[str]:
    """The sentences on Rubin's rules and the missing information; none without imputation."""
    if not fits.is_pooled:
        return
    source = labels.cite_in_text("Barnard and Rubin 1999")
    yield f"We pooled the results by Rubin's rules, with the degrees of freedom of {source}."
    bound = "at most " if len(fits.findings) > 1 else ""
    largest = np.nanmax([0, *fits.missing_information])
    yield f"The fraction of missing information was {bound}{largest:.2f}."


def _sentences_on_assumptions(fits: FitSet, labels: Manuscript) -> Iterator[str]:
    """The sentences that say what the estimates assume. A crude one has no causal reading."""
    is_crude = np.array([fit.estimate.spec.is_crude for fit in fits.first.fits])
    if not is_crude.all():
        yield f"A causal reading assumes {_assumptions(fits, ~is_crude, labels)}."
    if is_crude.any():
        yield "A crude comparison describes the arms, which may differ in more than the treatment."
        if assumptions := _assumptions(fits, is_crude, labels):
            yield f"It assumes {assumptions}."


def _assumptions(fits: FitSet, is_chosen: Bools, labels: Manuscript) -> str:
    """The assumptions of the chosen estimates, as a list of clauses that start with "that".

    An assumption that only some of them need is followed by their names, in the user's words from
    ``labels``.
    """
    first = fits.first
    needed_by: dict[str, list[int]] = {}
    for row, fit in compress(enumerate(first.fits), is_chosen):
        for clause in dict.fromkeys([*fit.study.assumptions(), *fit.study.statistic.assumptions()]):
            needed_by.setdefault(clause, []).append(row)
    clauses = [
        clause
        if len(rows) == is_chosen.sum()
        else f"{clause} (for {_names_of_estimates(first, rows, labels)})"
        for clause, rows in needed_by.items()
    ]
    if fits.is_pooled:
        clauses.append("the imputation model is right")
    return joined(f"that {clause}" for clause in clauses)


def _sentence_on_software(fits: Fits) -> str:
    presets = {fit.study.call.preset for fit in fits.fits}
    if len(presets) == 1 and (preset := presets.pop()):
        return f"We used te_match {VERSION} with its {preset} preset."
    return f"We used te_match {VERSION}."


def _seed_notes(fits: Fits) -> list[Note]:
    """A note if a method made random draws without a seed.

    A permutation test that lists every arrangement of the treatment draws nothing at random, and so
    needs no seed, unless its option ``randomized`` is set.
    """
    methods = [
        fit.found.method
        for fit in fits.fits
        if not fit.found.draws_are_exhaustive or getattr(fit.found.method, "randomized", False)
    ]
    is_unseeded = any(isinstance(method, Resampling) and method.rng is None for method in methods)
    return [NoSeed()] if is_unseeded else []

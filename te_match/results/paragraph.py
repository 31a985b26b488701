"""The methods paragraph of any result, the call that repeats it, and its references."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from te_match.common.checks import label_text
from te_match.common.notes import Note
from te_match.common.statements import note_texts
from te_match.common.version import VERSION
from te_match.common.words import counted, joined
from te_match.estimation.estimate import Estimate, estimate_effect
from te_match.estimation.regression import Linear
from te_match.inference.base import Resampling
from te_match.report.methods import analysis
from te_match.report.methods.citations import Manuscript, references
from te_match.report.methods.design import design_sentences
from te_match.report.methods.words import after_preface, rounding, with_short_numbers
from te_match.report.tables import method_facts
from te_match.results.call import has_placeholder, program
from te_match.results.fits import Fits, FitSet
from te_match.results.study import Fit

# With more estimates than this, the paragraph leaves them to the table.
_MOST_ESTIMATES = 8
_DOUBTS = "Doubts to settle before submitting"


def describe(
    fits: FitSet, findings: Sequence[str], notes: Sequence[Note], labels: Manuscript
) -> str:
    """``findings`` are the result's own sentences on what was estimated."""
    first = fits.first
    code = program(first.steps, fits.is_pooled)
    sentences = [
        *_methods(fits, labels),
        *_pooling(fits, labels),
        *findings,
        *_evidence(first),
        _assumptions(fits, labels),
        *_software(fits, code),
    ]
    paragraph = " ".join(sentences)
    parts = [paragraph]
    if doubts := note_texts(note for note in notes if note.is_doubt):
        parts.append("\n".join([_DOUBTS, *(f"- {text}" for text in doubts)]))
    parts.append(code)
    if sources := sorted({*references(paragraph), *labels.references}, key=str.casefold):
        parts.append("\n".join(["References", *sources]))
    return "\n\n".join(parts)


def estimate_sentences(fits: FitSet, alpha: float, labels: Manuscript) -> Iterator[str]:
    first = fits.first
    if len(first.fits) > _MOST_ESTIMATES:
        yield f"The {len(first.fits):,} estimates are given in the table."
        return
    names = [fit.study.statistic.labelled_name(fit.estimate, labels) for fit in first.fits]
    are_distinct = len(set(names)) == len(names) and len(first.studies) == 1
    has_one_subject = len({fit.study.statistic.subject(labels) for fit in first.fits}) == 1
    for row, (fit, found) in enumerate(zip(first.fits, fits.findings, strict=True)):
        name = with_short_numbers(names[row])
        ratio_name = fit.study.statistic.ratio_name
        text = analysis.effect_sentence(name, fits.values[row], found, alpha, ratio_name)
        own_words = fit.study.statistic.effect_name(fit.estimate).split()
        says_its_label = set(label_text(first.index[row]).split()) <= set(own_words)
        is_clear = are_distinct and (has_one_subject or says_its_label)
        yield text if is_clear else after_preface(f"For {first.row_name(row, labels)}", text)
    if len(first.fits) == 1:
        yield from _beside_linear_adjustment(fits)


def _methods(fits: FitSet, labels: Manuscript) -> Iterator[str]:
    """For each design in turn: its aim, its sample, its matches, and how it was analysed."""
    first = fits.first
    for study in first.studies:
        rows = [row for row, fit in enumerate(first.fits) if fit.study.has_design_of(study)]
        own = [first.fits[row] for row in rows]
        subject = with_short_numbers(joined(fit.study.statistic.subject(labels) for fit in own))
        aim, *sample = study.opening(subject, labels)
        yield aim if len(first.studies) == 1 else _for_rows(first, rows, aim, labels)
        if fits.is_pooled and study is first.studies[0]:
            yield (
                f"We repeated the analysis in each of {len(fits.imputations):,} imputed data sets, "
                "and give the counts and balance of the first."
            )
        yield from sample
        yield from design_sentences(study.design, labels)
        said = (text for fit in own for text in _outcome_sentences(fit, labels))
        yield from map(with_short_numbers, dict.fromkeys(said))
        for part in (_adjustment, _inference):
            ways: dict[tuple[str, ...], list[int]] = {}
            for row in rows:
                ways.setdefault(tuple(part(fits, first.fits[row], labels)), []).append(row)
            for (opening, *rest), analysed in ways.items():
                yield opening if len(ways) == 1 else _for_rows(first, analysed, opening, labels)
                yield from rest


def _for_rows(fits: Fits, rows: list[int], sentence: str, labels: Manuscript) -> str:
    named = joined(fits.row_name(row, labels) for row in rows)
    return after_preface(f"For {named}", sentence)


def _outcome_sentences(fit: Fit, labels: Manuscript) -> Iterator[str]:
    if lost := fit.study.n_lacking_outcome:
        yield (
            f"The analysis left out {counted(lost, 'unit')} outside every match for lack of the "
            "outcome or an adjustment term."
        )
    yield from fit.study.statistic.sentences(fit.estimate, labels)


def _adjustment(fits: FitSet, fit: Fit, labels: Manuscript) -> Iterator[str]:
    yield analysis.adjustment_sentence(fit.estimate, labels)
    if len(fits.first.fits) == 1 and not fits.is_pooled:
        yield from analysis.shape_sentences(fit.estimate, labels)


def _inference(fits: FitSet, fit: Fit, labels: Manuscript) -> Iterator[str]:
    """A figure that differs between the estimates or the imputations is left out."""
    every = [own.found for part in fits.imputations for own in part.fits]
    alike = [method_facts(found) for found in every if found.name == fit.found.name]
    facts = [fact for fact in method_facts(fit.found) if all(fact in own for own in alike)]
    if fits.is_pooled:
        facts = [fact for fact in facts if "degrees of freedom" not in fact]
    return analysis.inference_sentences(fit.estimate, fit.found, labels, facts)


def _pooling(fits: FitSet, labels: Manuscript) -> Iterator[str]:
    if not fits.is_pooled:
        return
    df = "the degrees of freedom of Barnard and Rubin (1999)"
    missing = f"at most {np.nanmax([0, *fits.missing_information]):.2f}"
    if len(fits.findings) == 1:
        missing = missing.removeprefix("at most ")
        if (freedom := fits.findings[0].degrees_of_freedom) is not None:
            df = f"{freedom:,.1f} degrees of freedom (Barnard and Rubin 1999)"
    yield f"We pooled the results by Rubin's rules, with {df}."
    yield f"The fraction of missing information was {missing}."


def _beside_linear_adjustment(fits: FitSet) -> Iterator[str]:
    [own] = fits.by_label
    adjustment = own[0].estimate.adjustment
    if adjustment is None or adjustment.regression.is_least_squares:
        return
    value = float(np.mean([_with_linear_adjustment(fit.estimate) for fit in own]))
    number = rounding([fits.std_errors[0], value / 10])
    if own[0].study.statistic.ratio_name is not None:
        value = np.exp(value)
        number = rounding([value])
    yield f"With a linear regression on the matches it was {number(value)}."


def _with_linear_adjustment(estimate: Estimate) -> float:
    if estimate.parts:
        return float(np.mean([_with_linear_adjustment(part.estimate) for part in estimate.parts]))
    if estimate.adjustment is None:
        return estimate.value
    linear = replace(estimate.adjustment, regression=Linear(), sample="matched")
    return estimate_effect(estimate.design, estimate.outcome, linear).value


def _evidence(fits: Fits) -> Iterator[str]:
    parts = joined(p for fit in fits.fits for p in analysis.unproven_parts(fit.estimate, fit.found))
    if parts:
        yield f"Support for {parts} comes from simulations, not from a theorem."


def _assumptions(fits: FitSet, labels: Manuscript) -> str:
    """One that only some of the estimates rest on says which."""
    first = fits.first
    needed_by: dict[str, list[str]] = {}
    for row, fit in enumerate(first.fits):
        for clause in dict.fromkeys([*fit.study.assumptions(), *fit.study.statistic.assumptions()]):
            needed_by.setdefault(clause, []).append(first.row_name(row, labels))
    clauses = [
        clause if len(names) == len(first.fits) else f"{clause} (for {joined(names)})"
        for clause, names in needed_by.items()
    ]
    if fits.is_pooled:
        clauses.append("the imputation model is right")
    return f"A causal reading assumes {joined(f'that {clause}' for clause in clauses)}."


def _software(fits: FitSet, code: str) -> Iterator[str]:
    first = fits.first
    presets = {fit.study.call.preset for fit in first.fits}
    if len(presets) == 1 and (preset := presets.pop()):
        yield f"We used te_match {VERSION} with its {preset} preset, spelt out below."
    else:
        yield f"We used te_match {VERSION}, with the call below."
    if has_placeholder([code]):
        yield "There, ... stands for values that were not given by name, and must be supplied."
    if any(own.steps != first.steps for own in fits.imputations):
        yield "The call differed between imputations, and this is that of the first."
    methods = [fit.found.method for fit in first.fits]
    if any(isinstance(method, Resampling) and method.rng is None for method in methods):
        yield "The random draws had no seed, so a rerun may give another interval."

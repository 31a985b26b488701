"""The whole text: the paragraph, the call that repeats the analysis, and the references."""

from collections.abc import Iterator, Sequence

from te_match.common.notes import Note, counted
from te_match.data.outcome import LOG_HAZARD_RATIO
from te_match.estimation.estimate import Estimate, model_notes
from te_match.inference.base import Findings
from te_match.matching.design import MatchedDesign
from te_match.report.design_summary import ESTIMANDS, findings
from te_match.report.methods import analysis
from te_match.report.methods.citations import references
from te_match.report.methods.design import design_sentences, method_with_source, sample_sentences
from te_match.report.methods.survival import survival_sentences


def describe(
    design: MatchedDesign,
    estimate: Estimate,
    found: Findings,
    alpha: float,
    *,
    software: str,
    call: str,
    opening: Sequence[str] = (),
    assumption: str = "there is no unmeasured confounding",
    result: Sequence[str] = (),
    notes: Sequence[Note] | None = None,
) -> str:
    """``design`` has every row that could be matched; the estimate's may lack some unused ones.

    ``software`` is the closing sentence, which leads into the ``call``. ``opening`` replaces
    the sentences on the aim and the sample, and ``result`` and ``notes`` replace this fit's own.
    """
    if notes is None:
        notes = [*model_notes(design, estimate.adjustment, estimate), *found.remarks]
    sentences = [
        *(opening or [aim(estimate), *sample_sentences(design)]),
        *design_sentences(design),
        *_rows_without_outcome(design, estimate),
        *survival_sentences(estimate),
        *analysis.adjustment_sentences(estimate),
        *analysis.inference_sentences(estimate, found),
        *(result or analysis.result_sentences(estimate, found, alpha)),
        *_doubts(notes),
        *analysis.evidence_sentences(estimate, found),
        f"A causal reading assumes that {assumption}, and that the arms overlap in the covariates.",
        software,
    ]
    paragraph = " ".join(sentences)
    sources = list(references(paragraph))
    return "\n\n".join([paragraph, call, *["\n".join(["References", *sources])] * bool(sources)])


def aim(estimate: Estimate) -> str:
    spec, names = estimate.spec, estimate.sample.description
    level = "" if names.treated_level is None else f" = {names.treated_level}"
    outcome = estimate.outcome
    name = "survival" if outcome.kind == LOG_HAZARD_RATIO else outcome.name
    return (
        f"We estimated the effect of {names.treatment}{level} on {name} by "
        f"{method_with_source(estimate.design)}. The estimand was the {ESTIMANDS[spec.estimand]} "
        f"({spec.estimand}){_narrowing(estimate.design)}."
    )


def _narrowing(design: MatchedDesign) -> str:
    steps = ["trimming"] * bool(design.n_trimmed) + ["matching"] * bool(design.n_unmatched)
    kept = f", restricted to the {design.spec.focal_noun}s that remained after "
    return kept + " and ".join(steps) if steps else ""


def _rows_without_outcome(design: MatchedDesign, estimate: Estimate) -> Iterator[str]:
    if lost := design.sample.n_units - estimate.sample.n_units:
        yield (
            f"The analysis left out {counted(lost, 'unit')} outside every match for lack of the "
            "outcome or an adjustment term."
        )


def _doubts(notes: Sequence[Note]) -> Iterator[str]:
    """Every note of the summary, in its own words and without the advice to the analyst."""
    warned = findings(note for note in notes if note.warning)
    noted = findings(n for n in notes if not n.warning and n.brief != "trimmed units")
    if warned:
        yield f"The software gave {counted(len(warned), 'warning')}: {_quoted(warned)}"
    else:
        yield "The software's checks gave no warning."
    if noted:
        yield f"It {'also ' * bool(warned)}noted: {_quoted(noted)}"


def _quoted(texts: list[str]) -> str:
    return " ".join(f'"{text}"' for text in texts)

"""Which doubts a table or a figure marks on each of several estimates."""

from dataclasses import dataclass

import numpy as np

from te_match.common.notes import Note, across_imputations
from te_match.inference.cautions import NoStandardError, ScoreTakenAsKnown
from te_match.results.fits import Fits, FitSet
from te_match.results.study import Fit


@dataclass(frozen=True)
class NoteOnSomeFits(Note):
    """The base class of the notes on a set of fits that need not concern all of them."""

    def concerns(self, fit: Fit) -> bool:
        raise NotImplementedError


def doubts_by_row(fits: FitSet) -> list[tuple[Note, ...]]:
    """For each estimate, the notes to mark on its row of a table or a figure.

    They are its warnings, merged over the imputations, and the reason if it has no p-value.
    """
    by_imputation = [_notes_by_row(imputation) for imputation in fits.imputations]
    doubts = []
    for findings, notes in zip(fits.findings, zip(*by_imputation, strict=True), strict=True):
        # A randomization test has a p-value but never a standard error, which needs no mark. So the
        # note on a missing standard error is marked only if the p-value is missing too.
        reasons = (NoStandardError,) if np.isnan(findings.pvalue) else ()
        merged = across_imputations(notes)
        doubts.append(tuple(note for note in merged if note.warning or isinstance(note, reasons)))
    return doubts


def qualifiers_by_row(fits: FitSet) -> list[tuple[Note, ...]]:
    """For each estimate, the notes that are no warnings, but without which it would mislead."""
    by_imputation = [_notes_by_row(imputation) for imputation in fits.imputations]
    return [
        tuple(note for note in across_imputations(notes) if note.qualifies and not note.warning)
        for notes in zip(*by_imputation, strict=True)
    ]


def inference_notes_by_row(fits: FitSet) -> list[list[Note]]:
    """For each estimate, the notes of its method of inference, merged over the imputations.

    They are shown where methods are compared. Some remarks belong to a whole set of estimates, such
    as all the subgroups. Of those, an estimate inherits the warnings that concern it, and the note
    that its standard error ignores the estimation of the score.
    """
    by_imputation = []
    for imputation in fits.imputations:
        rows = []
        for fit, shared in zip(imputation.fits, shared_by_row(imputation), strict=True):
            inherited = [
                note for note in shared if note.warning or isinstance(note, ScoreTakenAsKnown)
            ]
            rows.append([*fit.found.remarks, *inherited])
        by_imputation.append(rows)
    return [across_imputations(notes) for notes in zip(*by_imputation, strict=True)]


def _notes_by_row(fits: Fits) -> list[list[Note]]:
    """Each fit's notes, with those about the whole of its set."""
    return [
        [*fit.notes, *shared] for fit, shared in zip(fits.fits, shared_by_row(fits), strict=True)
    ]


def shared_by_row(fits: Fits) -> list[list[Note]]:
    """For each fit, the remarks on the whole of its set, such as one variable's levels."""
    shared: list[list[Note]] = []
    for block in fits.blocks or [fits]:
        for fit in block.fits:
            shared.append([note for note in block.remarks if _concerns(note, fit)])
    return shared


def _concerns(remark: Note, fit: Fit) -> bool:
    """Whether a remark on a set of fits is to be marked on this one.

    A remark that names its own rows is not, since it is left to the notes of the whole result.
    """
    if remark.rows:
        return False
    return remark.concerns(fit) if isinstance(remark, NoteOnSomeFits) else True

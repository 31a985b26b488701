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
    """For each estimate: its warnings, and the reason if it has no interval."""
    by_imputation = [_notes_by_row(own) for own in fits.imputations]
    doubts = []
    for found, notes in zip(fits.findings, zip(*by_imputation, strict=True), strict=True):
        # A test lacks a standard error as a matter of course; anything else needs its reason.
        reasons = (NoStandardError,) if np.isnan(found.pvalue) else ()
        merged = across_imputations(notes)
        doubts.append(tuple(note for note in merged if note.warning or isinstance(note, reasons)))
    return doubts


def qualifiers_by_row(fits: FitSet) -> list[tuple[Note, ...]]:
    """For each estimate, the notes that are no warnings, but without which it would mislead."""
    by_imputation = [_notes_by_row(own) for own in fits.imputations]
    return [
        tuple(note for note in across_imputations(notes) if note.qualifies and not note.warning)
        for notes in zip(*by_imputation, strict=True)
    ]


def inference_notes_by_row(fits: FitSet) -> list[list[Note]]:
    """For each estimate, its method's notes, with any that it inherits from a whole fit."""
    by_imputation = []
    for own in fits.imputations:
        rows = []
        for fit, shared in zip(own.fits, _shared_by_row(own), strict=True):
            inherited = [n for n in shared if n.warning or isinstance(n, ScoreTakenAsKnown)]
            rows.append([*fit.found.remarks, *inherited])
        by_imputation.append(rows)
    return [across_imputations(notes) for notes in zip(*by_imputation, strict=True)]


def _notes_by_row(fits: Fits) -> list[list[Note]]:
    """Each fit's notes, with those about the whole of its set."""
    return [[*fit.notes, *own] for fit, own in zip(fits.fits, _shared_by_row(fits), strict=True)]


def _shared_by_row(fits: Fits) -> list[list[Note]]:
    """For each fit, the remarks on the whole of its set, such as one variable's levels."""
    shared: list[list[Note]] = []
    for block in fits.blocks or [fits]:
        for fit in block.fits:
            shared.append([note for note in block.remarks if _concerns(note, fit)])
    return shared


def _concerns(remark: Note, fit: Fit) -> bool:
    """A remark that names its own rows is left to the notes of the whole result."""
    if remark.rows:
        return False
    return remark.concerns(fit) if isinstance(remark, NoteOnSomeFits) else True

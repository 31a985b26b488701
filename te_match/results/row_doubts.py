"""Which doubts a table or a figure marks on each of several estimates."""

import numpy as np

from te_match.common.notes import Note, across_imputations
from te_match.results.fits import Fits, FitSet
from te_match.results.study import NoStandardError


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


def _notes_by_row(fits: Fits) -> list[list[Note]]:
    """Each fit's notes, with those about the whole of its set, such as one variable's levels."""
    by_row = []
    for block in fits.blocks or [fits]:
        shared = [note for note in block.remarks if not note.rows]
        by_row += [shared] * len(block.fits)
    return [[*fit.notes, *shared] for fit, shared in zip(fits.fits, by_row, strict=True)]

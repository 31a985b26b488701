"""The check for imbalance that matching has left between any two of several arms."""

from collections.abc import Iterable

import numpy as np

from te_match.common.arrays import Ints
from te_match.common.checks import label_text
from te_match.common.notes import Label, Note
from te_match.matching.arms import ArmsDesign
from te_match.matching.balance import (
    LARGE_GAP,
    PoorBalance,
    balance_notes,
    heavy_reuse_note,
    sd_across_arms,
)
from te_match.matching.balance_variables import matched_on


def notes_on_balance(
    design: ArmsDesign, adjusted_for: Iterable[str], clusters: Ints | None
) -> list[Note]:
    """The notes on poorly balanced pairs of arms, and on any arm whose matches are heavily reused.

    The two arms that are furthest apart in a variable get the check for two arms, if that gap is
    large. ``adjusted_for`` and ``clusters`` are as for `balance_notes`.
    """
    arms = design.arms
    shares = design.unit_weights * design.sample.counts / design.n_focal
    pairs = set()
    for variable in matched_on(design):
        values = variable.values - variable.values[0]
        means = arms.totals(shares * values)
        if np.ptp(means) > LARGE_GAP * sd_across_arms(design, values):
            pairs.add(tuple(sorted([int(means.argmin()), int(means.argmax())])))
    notes: list[Note] = []
    for one, other in sorted(pairs):
        label = Label(f"{arms.in_words(other)} against {label_text(arms.levels[one])}")
        found = balance_notes(design.pair(other, one), adjusted_for, clusters)
        notes += [note.about(label) for note in found if isinstance(note, PoorBalance)]
    for number, level in enumerate(design.levels):
        notes += arms.about(number, filter(None, [heavy_reuse_note(level)]))
    return notes

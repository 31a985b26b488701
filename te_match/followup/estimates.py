"""Several estimates with their joint distribution, and the words that a table of them needs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.checks import check_fraction, listed
from te_match.common.notes import Note
from te_match.inference.joint_distribution import JointDistribution
from te_match.matching.design import MatchedDesign


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """What the public class `Effects` shows."""

    distribution: JointDistribution
    # The estimates' labels; its name heads their column.
    index: pd.Index
    title: str
    # What is estimated, for a plot's axis, and the name of the inference method.
    quantity: str
    inference: str
    # Each estimate's null, and the alternative that all share.
    nulls: Floats
    alternative: str
    # The number of matched focal units behind each.
    n_matched: Floats
    notes: tuple[Note, ...] = ()
    # The designs behind them, whose balance is judged when imputations are pooled.
    designs: tuple[MatchedDesign, ...] = ()
    # The places of those that are log hazard ratios, which a table also shows as ratios.
    log_ratios: tuple[int, ...] = ()

    @property
    def pvalues(self) -> list[float]:
        references = zip(self.distribution.references(), self.nulls, strict=True)
        return [reference.pvalue(null, self.alternative) for reference, null in references]

    def intervals(self, alpha: float, *, simultaneous: bool = False) -> Floats:
        """A row of two limits for each estimate."""
        check_fraction("alpha", alpha)
        if simultaneous:
            two_sided = self.alternative == "two-sided"
            alpha = self.distribution.pointwise_level(alpha, two_sided=two_sided)
        references = self.distribution.references()
        return np.array([reference.interval(alpha, self.alternative) for reference in references])


def labelled_notes(
    notes_by_label: Iterable[tuple[Any, Iterable[Note]]], noun: str = ""
) -> list[Note]:
    """Notes that say which estimates they are about. Each kind is spelt out only once."""
    by_kind: dict[tuple[str, Any], list[tuple[Any, Note]]] = {}
    for label, notes in notes_by_label:
        for note in notes:
            by_kind.setdefault((note.brief or note.finding, note.warning), []).append((label, note))
    merged = []
    for (label, first), *others in by_kind.values():
        same = [label, *(other for other, note in others if note.finding == first.finding)]
        rest = [other for other, note in others if note.finding != first.finding]
        text = f"For {noun}{listed(same, 8)}: {first.finding}"
        if rest:
            text += f" The same doubt holds for {noun}{listed(rest, 8)}."
        merged.append(replace(first, finding=text))
    return merged

"""Labelled fits by imputation, which are all that any result holds.

A plain fit is one label by one imputation. `joint` adds labels, and `pool` adds imputations.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.checks import check_fraction, listed
from te_match.common.notes import Note
from te_match.inference.base import Findings
from te_match.inference.joint_distribution import JointDistribution
from te_match.inference.rubin import marginals, pooled_findings, pooled_notes, rubins_rules
from te_match.results.call import Steps
from te_match.results.joining import join
from te_match.results.pooling import frame_notes, more_imputations_notes
from te_match.results.study import NO_STANDARD_ERROR, Fit, Study

# Beyond this many, a doubt names the further estimates that it is about without their figures.
_MOST_SPELT_OUT = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class Fits:
    """Labelled fits to one frame."""

    fits: tuple[Fit, ...]
    # Its name heads the column of labels.
    index: pd.Index
    title: str
    # What is estimated, for a plot's axis.
    quantity: str
    # The calls that repeat them.
    steps: Steps
    # What is said of them all, beside each fit's own notes.
    remarks: tuple[Note, ...] = ()
    # Their joint distribution, if the analysis has found it on the way.
    known_distribution: JointDistribution | None = None

    @classmethod
    def single(cls, fit: Fit) -> "Fits":
        estimate = fit.estimate
        return cls(
            fits=(fit,),
            index=pd.Index([estimate.spec.estimand]),
            title=f"{fit.study.statistic.title(estimate)}, by {estimate.spec.method_name}",
            quantity=f"{estimate.spec.estimand} on {estimate.outcome.name}",
            steps=fit.study.call.to_result(fit.found.method),
        )

    @cached_property
    def distribution(self) -> JointDistribution:
        if self.known_distribution is not None:
            return self.known_distribution
        if len(self.fits) == 1:
            return marginals([self.fits[0].value], [self.fits[0].found])
        return join(dict(zip(self.index, self.fits, strict=True)))

    @cached_property
    def studies(self) -> list[Study]:
        """One for each different design."""
        distinct: list[Study] = []
        for fit in self.fits:
            if not any(fit.study.has_design_of(study) for study in distinct):
                distinct.append(fit.study)
        return distinct

    @cached_property
    def notes(self) -> list[Note]:
        """A note that every fit has stands as it is. Any other says which fits it is about."""
        by_fit = [fit.notes for fit in self.fits]
        shared = [note for note in by_fit[0] if all(note in notes for notes in by_fit)]
        own = [
            (label, [note for note in notes if note not in shared and _matters_alone(note, fit)])
            for label, fit, notes in zip(self.index, self.fits, by_fit, strict=True)
        ]
        noun = "" if self.index.name is None else f"{self.index.name} = "
        return [*shared, *self.remarks, *labelled_notes(own, noun)]


@dataclass(frozen=True, eq=False)
class FitSet:
    """The same `Fits` in each imputed frame, pooled by Rubin's rules; or in the only frame."""

    imputations: tuple[Fits, ...]

    @property
    def first(self) -> Fits:
        return self.imputations[0]

    @property
    def is_pooled(self) -> bool:
        return len(self.imputations) > 1

    @cached_property
    def by_label(self) -> list[tuple[Fit, ...]]:
        """For each label, its fit in each imputation."""
        return list(zip(*(fits.fits for fits in self.imputations), strict=True))

    @cached_property
    def values(self) -> Floats:
        return np.array([np.mean([fit.value for fit in fits]) for fits in self.by_label])

    @cached_property
    def findings(self) -> list[Findings]:
        """For each label: its standard error, p-value and interval, and how they were found."""
        return [
            pooled_findings([fit.value for fit in fits], [fit.found for fit in fits])
            for fits in self.by_label
        ]

    @property
    def std_errors(self) -> Floats:
        return np.array([found.std_error for found in self.findings])

    @property
    def nulls(self) -> Floats:
        return np.array([found.null for found in self.findings])

    @property
    def alternative(self) -> str:
        return self.findings[0].alternative

    @property
    def inference(self) -> str:
        """The method's name in words."""
        return "; ".join(dict.fromkeys(found.label for found in self.findings))

    @property
    def missing_information(self) -> Floats:
        return np.array([found.missing_information for found in self.findings])

    @property
    def n_matched(self) -> Floats:
        return np.array([np.mean([fit.n_matched for fit in fits]) for fits in self.by_label])

    @property
    def arm_figures(self) -> Floats:
        """A row for each label, with the treated arm's figure and then the controls'."""
        return np.array([np.mean([fit.arm_figures for fit in fits], 0) for fits in self.by_label])

    @cached_property
    def distribution(self) -> JointDistribution:
        if not self.is_pooled:
            return self.first.distribution
        return rubins_rules([fits.distribution for fits in self.imputations]).distribution

    @cached_property
    def notes(self) -> list[Note]:
        if not self.is_pooled:
            return self.first.notes
        return [
            *frame_notes([fits.studies for fits in self.imputations]),
            *pooled_notes([fits.notes for fits in self.imputations]),
            *more_imputations_notes(len(self.imputations), self.missing_information),
        ]

    def intervals(self, alpha: float, *, simultaneous: bool = False) -> Floats:
        """A row of two limits for each label."""
        check_fraction("alpha", alpha)
        if simultaneous:
            two_sided = self.alternative == "two-sided"
            alpha = self.distribution.pointwise_level(alpha, two_sided=two_sided)
        return np.array([found.interval(alpha) for found in self.findings])


def labelled_notes(
    notes_by_label: Iterable[tuple[Any, Iterable[Note]]], noun: str = ""
) -> list[Note]:
    """One note of each kind, which says what was found for which estimates."""
    by_kind: dict[tuple[str, Any], list[tuple[Any, Note]]] = {}
    for label, notes in notes_by_label:
        for note in notes:
            by_kind.setdefault((note.brief or note.finding, note.warning), []).append((label, note))
    return [_merged(same_kind, noun) for same_kind in by_kind.values()]


def _merged(notes: Sequence[tuple[Any, Note]], noun: str) -> Note:
    labels_by_finding: dict[str, list[Any]] = {}
    for label, note in notes:
        labels_by_finding.setdefault(note.finding, []).append(label)
    findings = list(labels_by_finding)
    # The sentences that close every finding alike are said once, at the end.
    sentences = [re.split(r"(?<=\.) (?=[A-Z])", finding) for finding in findings]
    closing = [text for text in sentences[0][1:] if all(text in own for own in sentences)]
    texts = []
    for finding, own in zip(findings[:_MOST_SPELT_OUT], sentences, strict=False):
        particular = " ".join(text for text in own if text not in closing)
        texts.append(f"For {noun}{listed(labels_by_finding[finding], 8)}: {particular}")
    if rest := [label for text in findings[_MOST_SPELT_OUT:] for label in labels_by_finding[text]]:
        texts.append(f"The same kind of doubt, with other figures, holds for {listed(rest, 8)}.")
    return replace(notes[0][1], finding=" ".join([*texts, *closing]))


def _matters_alone(note: Note, fit: Fit) -> bool:
    """Among several estimates, a routine remark on one of them would only crowd the table."""
    is_about_outcome = note in fit.estimate.outcome.notes
    return bool(note.warning) or is_about_outcome or note.brief == NO_STANDARD_ERROR

"""One imputation's matched study with its survival times, and the risks estimated from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from te_match.analyses.contrasts import (
    Distribution,
    NoRatio,
    contrast_distributions,
)
from te_match.analyses.survival import arms
from te_match.analyses.survival.adjusted_risk import Risks, adjusted_risks
from te_match.analyses.survival.incidence import Incidence
from te_match.analyses.survival.risk import Risk
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools
from te_match.common.cache import fingerprint
from te_match.common.notes import Label, Note
from te_match.estimation.estimate import Estimate, estimate_effect
from te_match.inference.base import Findings, Method, apply_method, linearised
from te_match.inference.diagnosis import FewEvents
from te_match.inference.registry import build_method
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NAMES
from te_match.results.study import Fit, Study

Inference = str | Method | None
# At one anchor: the distribution of each arm's risk, by the arm's name.
Anchor = dict[str, Distribution]


@dataclass(frozen=True, eq=False)
class FollowUp:
    """One imputation's matched study, which awaits a statistic, and its survival times.

    Data that were not imputed have just one.
    """

    study: Study
    observed: EventTimes

    def __post_init__(self) -> None:
        arms.require_events(self.design, self.times)

    @cached_property
    def times(self) -> EventTimes:
        """The observed times, with a shared set of the warnings that were raised about them.

        The design caches that set under a hash of the times. A warning that should come only once
        is then not repeated by a later analysis of the same times on this design.
        """
        observed = self.observed
        columns = [observed.time, observed.event]
        if observed.entry is not None:
            columns.append(observed.entry)
        key = ("warned of times", *map(fingerprint, columns))
        return replace(observed, warned=self.study.design.cache.get_or_compute(key, set))

    @property
    def design(self) -> MatchedDesign:
        return self.study.analysed_design

    @property
    def is_adjusted(self) -> bool:
        return self.study.analysed_adjustment is not None

    @cached_property
    def risks(self) -> Risks:
        """Each arm's risk of the event of interest at each distinct time, after any adjustment."""
        return adjusted_risks(self.design, self.times, self.study.analysed_adjustment)

    @cached_property
    def risks_of_any_event(self) -> Risks:
        """As `risks`, for an event of any kind."""
        if self.times.competing is None:
            return self.risks
        return adjusted_risks(self.design, self.times.of_any_event, self.study.analysed_adjustment)

    def first_event(self, rows: Bools) -> float:
        """The earliest time among the matched rows that ``rows`` marks."""
        return float(self.times.time[rows & (self.design.unit_weights > 0)].min())

    def risks_at_anchors(
        self, anchors: Sequence[float], checked_at: float, inference: Inference
    ) -> tuple[list[Anchor], list[Note]]:
        """The sampling distribution of each arm's risk at each time in ``anchors``, and warnings.

        The anchors are the times at which the curves' bands are estimated. The method of
        ``inference``, or the study's default, is fitted in full only to the risk at ``checked_at``,
        and the warnings are those of that fit. Checks at every anchor would raise many false
        alarms. The other times reuse that fit's way of computing variances.
        """
        design = self.design
        start = arms.start_of_follow_up(design, self.times)
        checked = Risk(self.times, checked_at, on_curve=True, risks=self.risks, start=start)
        study = self.study.estimating(checked)
        checked_estimate = study.estimate
        method = build_method(study.default_inference if inference is None else inference, {})
        findings = apply_method(method, checked_estimate)
        linearised(checked_estimate, findings, "curves")  # refuses a method without influence terms
        notes = [*checked_estimate.regression_notes, *findings.remarks]
        _, about_arms = contrast_distributions(Fit(study, findings))
        notes += [note for note in about_arms if not isinstance(note, NoRatio)]
        curves = arms.incidences(design, self.times)
        distributions = [
            self._risks_at(time, curves, checked_estimate, checked_at, findings) for time in anchors
        ]
        label = Label(f"the curves up to {self.times.clock.about(checked_at)}")
        return distributions, [
            note.about(label) if isinstance(note, FewEvents) else note
            for note in dict.fromkeys(notes)
            if note.warning
        ]

    def _risks_at(
        self,
        time: float,
        curves: dict[bool, Incidence],
        fitted: Estimate,
        fitted_at: float,
        findings: Findings,
    ) -> Anchor:
        """The sampling distribution of each arm's risk at this time, by the arm's name.

        ``fitted`` is the estimate of the risk at the time ``fitted_at``, and ``findings`` is its
        inference. Each row's pseudo-outcome at ``time`` is its arm's risk on the unadjusted
        ``curves``, plus the row's influence on that risk. The pseudo-outcomes get the same kind of
        bias adjustment and variance as ``fitted``. Each distribution is then centred on the
        adjusted curve.
        """
        statistic = Risk(self.times, time)
        values = statistic.pseudo_outcomes(curves, self.design.sample.treated)
        events = self.times.is_cause & (self.times.time <= self.times.as_stored(time))
        is_idle = arms.idle_rows(self.design, self.times, time)
        outcome = replace(fitted.outcome, values=values, events=events, is_idle=is_idle)
        estimate = fitted
        if time != fitted_at:
            estimate = estimate_effect(self.design, outcome, fitted.adjustment)
        linearisation = linearised(estimate, findings, "curves")
        anchor = {}
        for arm, name in ARM_NAMES.items():
            influence = linearisation.influence({arm: 1.0, not arm: 0.0})
            anchor[name] = influence._replace(value=statistic.figure(self.risks[arm])).reference
        return anchor

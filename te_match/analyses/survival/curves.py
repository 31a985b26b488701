"""Whole curves of risk with their bands, pooled over any imputations.

The bands are estimated at some anchor times, just as for one time alone. Between those, their
widths are interpolated as multiples of a rough standard error, which with one cause is Greenwood's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from te_match.analyses.contrasts import (
    Distribution,
    NoRatio,
    contrast_distributions,
    contrast_table,
)
from te_match.analyses.survival import arms
from te_match.analyses.survival.adjusted_risk import Risks, adjusted_risks
from te_match.analyses.survival.anchors import choose_anchors, round_times
from te_match.analyses.survival.risk import Risk
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools, Floats, Ints, sum_by
from te_match.common.cache import Cache, fingerprint
from te_match.common.notes import Label, Note, across_imputations
from te_match.common.progress import slow_step
from te_match.estimation.estimate import estimate_effect
from te_match.exceptions import NotApplicableError
from te_match.inference.base import Method, apply_method, linearised
from te_match.inference.diagnosis import FewEvents
from te_match.inference.registry import build_method
from te_match.inference.rubin import pooled_distribution
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NAMES
from te_match.results.study import Fit, Study

# The table's default time has this share of each arm at risk, and comes after this share of steps.
_AT_RISK_BY_DEFAULT = 0.25
_STEPS_BY_DEFAULT = 0.05

Inference = str | Method | None
# At one anchor: the distribution of each arm's risk, by the arm's name.
Anchor = dict[str, Distribution]


@dataclass(frozen=True, eq=False)
class FollowUp:
    """One frame's study, which awaits a statistic, and its times."""

    study: Study
    observed: EventTimes

    def __post_init__(self) -> None:
        arms.require_events(self.design, self.times)

    @cached_property
    def times(self) -> EventTimes:
        """The times, with the record of warnings that all their analyses on this design share."""
        own = self.observed
        columns = (column for column in (own.time, own.event, own.entry) if column is not None)
        key = ("warned of times", *map(fingerprint, columns))
        return replace(own, warned=self.study.design.cache.get_or_compute(key, set))

    @property
    def design(self) -> MatchedDesign:
        return self.study.analysed_design

    @property
    def is_adjusted(self) -> bool:
        return self.study.analysed_adjustment is not None

    @cached_property
    def risks(self) -> Risks:
        """The one curve of the event of interest."""
        return adjusted_risks(self.design, self.times, self.study.analysed_adjustment)

    @cached_property
    def risks_of_any_event(self) -> Risks:
        if self.times.others is None:
            return self.risks
        return adjusted_risks(self.design, self.times.of_any_event, self.study.analysed_adjustment)

    def first_event(self, kind: np.ndarray) -> float:
        """The time of the first of these rows that is matched."""
        return float(self.times.time[kind & (self.design.unit_weights > 0)].min())

    def anchored(
        self, anchors: Sequence[float], checked_at: float, inference: Inference
    ) -> tuple[list[Anchor], list[Note]]:
        """The risks at these times, and the doubts about the curves up to ``checked_at``.

        The checks run there alone. At every anchor they would raise many false alarms.
        """
        design = self.design
        start = arms.start_of_follow_up(design, self.times)
        checked = Risk(self.times, checked_at, on_curve=True, risks=self.risks, start=start)
        study = self.study.estimating(checked)
        last = study.estimate
        method = build_method(study.default_inference if inference is None else inference, {})
        found = apply_method(method, last)
        linearised(last, found, "curves")
        notes = [*last.regression_notes, *found.remarks]
        _, about_arms = contrast_distributions(Fit(study, found))
        notes += [note for note in about_arms if not isinstance(note, NoRatio)]
        curves = arms.incidences(design, self.times)
        distributions = []
        for time in anchors:
            statistic = Risk(self.times, time)
            values = statistic.values(curves, design.sample.treated)
            events = self.times.is_cause & (self.times.time <= self.times.as_stored(time))
            outcome = replace(last.outcome, values=values, events=events)
            own = last if time == checked_at else estimate_effect(design, outcome, last.adjustment)
            parts = linearised(own, found, "curves")
            anchor = {}
            for arm, name in ARM_NAMES.items():
                influence = parts.influence({arm: 1.0, not arm: 0.0})
                anchor[name] = influence._replace(value=statistic.figure(self.risks[arm])).reference
            distributions.append(anchor)
        until = Label(f"the curves up to {self.times.clock.about(checked_at)}")
        return distributions, [
            note.about(until) if isinstance(note, FewEvents) else note
            for note in dict.fromkeys(notes)
            if note.warning
        ]


@dataclass(frozen=True, eq=False)
class Curves:
    """They are given at 0, at each step, and at the end of follow-up."""

    parts: Sequence[FollowUp]

    @cached_property
    def times(self) -> Floats:
        end = min(arms.end_of_follow_up(part.design, part.times) for part in self.parts)
        steps = [np.array([0, end])]
        for part in self.parts:
            own = part.times
            steps.append(own.time[own.is_cause & (part.design.unit_weights > 0)])
            # A regression may give a weight to the events of unmatched units too.
            steps += [own.distinct[np.diff(risk, prepend=0) > 0] for risk in part.risks.values()]
        times = np.unique(np.concatenate(steps))
        return times[times <= end]

    def table(
        self,
        alpha: float,
        inference: Inference,
        until: float | None = None,
        ticks: Sequence[float] = (),
    ) -> tuple[pd.DataFrame, list[Note]]:
        """The curves and bands up to a time, and the doubts about that much of them.

        The ``ticks`` are among the anchors, as are `round_times` and the times midway between.
        """
        if not self._can_anchor.any():
            raise NotApplicableError(
                "The arms have no time in common at which there has been an event and both still "
                "have survivors, so the curves cannot be compared."
            )
        end = float(self.times[-1]) if until is None else until
        as_stored = self.parts[0].times.as_stored
        end = as_stored(end)
        n_shown = int(np.searchsorted(self.times, end, "right"))
        places = np.flatnonzero(self._can_anchor[:n_shown])
        anchors: dict[int, float] = {}
        found: list[Anchor] = []
        notes: list[Note] = []
        if len(places):
            checked_at = float(self.times[self._well_followed(places)[-1]])
            wanted = [*ticks, end, *round_times(self.start, end, halved=True), *self._first_moves]
            anchors = choose_anchors(self.times, places, [as_stored(t) for t in wanted if t <= end])
            times = tuple(anchors.values())
            found, notes = self._cache.get_or_compute(
                (repr(inference), times, checked_at),
                lambda: self._anchored(times, checked_at, inference),
            )
        tables = [contrast_table(anchor, alpha, "two-sided", (0.0, 1.0)) for anchor in found]
        columns = {}
        for arm, name in ARM_NAMES.items():
            anchored = np.array([table.loc[name] for table in tables]).reshape(-1, 4)
            columns[arm] = self._with_bands(arm, np.array(list(anchors), np.intp), anchored)
        return self.framed(self.times, columns).iloc[:n_shown], notes

    def framed(self, times: Floats, columns: dict[bool, Floats]) -> pd.DataFrame:
        """``columns`` holds each arm's risk, error and limits. Without a cause, show survival."""
        if self.parts[0].times.cause is None:
            columns = {
                arm: np.c_[1 - own[:, 0], own[:, 1], 1 - own[:, 3], 1 - own[:, 2]]
                for arm, own in columns.items()
            }
        at_risk = self.numbers_at_risk(times)
        table = {name: np.clip(columns[arm][:, 0], 0, 1) for arm, name in ARM_NAMES.items()}
        for arm, name in ARM_NAMES.items():
            table[f"{name}_std_err"] = columns[arm][:, 1]
            table[f"{name}_lower"] = np.clip(columns[arm][:, 2], 0, 1)
            table[f"{name}_upper"] = np.clip(columns[arm][:, 3], 0, 1)
            table[f"{name}_at_risk"] = np.rint(at_risk[arm]).astype(int)
        return pd.DataFrame(table, pd.Index(times, name="time"))

    @cached_property
    def start(self) -> float:
        return min(arms.start_of_follow_up(part.design, part.times) for part in self.parts)

    @cached_property
    def first_event(self) -> float:
        """The time by which every imputation has an event among its matches."""
        return max(part.first_event(part.times.is_cause) for part in self.parts)

    def before_events(self, time: float) -> pd.DataFrame:
        """The arms' rows, as in a table of contrasts, at a time when nothing varies yet."""
        place = np.searchsorted(self.times, time, "right") - 1
        risks = [self._mean([part.risks[arm] for part in self.parts])[place] for arm in ARM_NAMES]
        return pd.DataFrame(np.outer(risks, [1, 0, 1, 1]), list(ARM_NAMES.values()))

    def numbers_at_risk(self, times: Floats) -> dict[bool, Floats]:
        """The matched units of each arm that are under observation then, on average."""
        numbers = {arm: np.zeros(len(times)) for arm in ARM_NAMES}
        order = np.argsort(times)
        for part in self.parts:
            own = part.times
            # Each row is at risk for a run of these times. Those who enter first count at once.
            last = np.searchsorted(times[order], own.distinct + own.rounding, "right")[own.rank]
            first = np.full(len(last), np.searchsorted(times[order], self.start))
            if own.entry is not None:
                later = np.searchsorted(times[order], own.entry + own.rounding, "right")
                first = np.where(own.entry > self.start, later, first)
            for arm, rows in arms.matched_arms(part.design).items():
                counts = part.design.sample.counts * rows
                net = sum_by(first, counts, len(times) + 1) - sum_by(last, counts, len(times) + 1)
                numbers[arm][order] += np.cumsum(net)[:-1]
        return {arm: total / len(self.parts) for arm, total in numbers.items()}

    def clusters_at_risk(self, times: Floats) -> dict[bool, Floats]:
        """The clusters that have any of the units of `numbers_at_risk`, on average."""
        numbers = {arm: np.zeros(len(times)) for arm in ARM_NAMES}
        for part in self.parts:
            own = part.times
            clusters = part.design.sample.clusters
            assert clusters is not None
            entry = np.zeros(len(own.time)) if own.entry is None else own.entry
            for place, time in enumerate(times):
                has_entered = np.where(
                    entry > self.start, entry + own.rounding < time, self.start <= time
                )
                is_at_risk = has_entered & (time <= own.time + own.rounding)
                for arm, rows in arms.matched_arms(part.design).items():
                    numbers[arm][place] += len(np.unique(clusters.codes[rows & is_at_risk]))
        return {arm: total / len(self.parts) for arm, total in numbers.items()}

    def default_time(self) -> Floats:
        """A round time with a quarter of each arm at risk; none if no event comes so early."""
        if not self._can_anchor.any():
            return np.empty(0)
        places = self._well_followed(np.flatnonzero(self._can_anchor))
        earliest = self.times[places[int(np.ceil(_STEPS_BY_DEFAULT * len(places))) - 1]]
        shares = np.minimum(*(numbers / numbers.max() for numbers in self._at_risk.values()))
        latest = self.times[(shares >= _AT_RISK_BY_DEFAULT) & self._has_survivors].max(initial=0)
        if latest <= earliest:
            return np.empty(0)
        step = 10.0 ** np.floor(np.log10(latest - self.start))
        rounded = float(f"{np.floor(latest / step) * step:.12g}")
        return np.array([rounded if earliest < rounded <= latest else latest])

    @cached_property
    def _cache(self) -> Cache:
        return Cache()

    @cached_property
    def _at_risk(self) -> dict[bool, Floats]:
        return self.numbers_at_risk(self.times)

    @cached_property
    def _has_survivors(self) -> np.ndarray:
        """Whether both arms have a unit that is known to be free of events after each time."""
        found = np.ones(len(self.times), dtype=bool)
        for part in self.parts:
            for rows in arms.matched_arms(part.design).values():
                last = part.times.time[rows].max()
                if part.times.event[rows & (part.times.time == last)].all():
                    found &= self.times < last
        return found

    @cached_property
    def _plain(self) -> dict[bool, tuple[Floats, Floats]]:
        """Each arm's risk before any adjustment, and its rough standard error."""
        curves = [arms.incidences(part.design, part.times) for part in self.parts]
        return {
            arm: (
                self._mean([own[arm].risk for own in curves]),
                self._mean([own[arm].rough_error for own in curves]),
            )
            for arm in ARM_NAMES
        }

    @cached_property
    def _can_anchor(self) -> Bools:
        """Whether the risks have a standard error at each of the `times`."""
        return np.asarray(self._has_survivors & (self.times >= self.first_event))

    @cached_property
    def _first_moves(self) -> list[float]:
        """Each arm's first event and the step before it, between which its band changes at once."""
        firsts = [int(np.argmax(risk > 0)) for risk, _ in self._plain.values()]
        return [
            float(self.times[place]) for first in firsts for place in (max(first - 1, 0), first)
        ]

    def _well_followed(self, places: Ints) -> Ints:
        """Those of these places in `times` with enough at risk in both arms; failing any, all."""
        has_enough = np.minimum(*self._at_risk.values())[places] >= arms.FEW_AT_RISK
        return places[has_enough] if has_enough.any() else places

    def _mean(self, curves: Sequence[Floats]) -> Floats:
        """At `times`, of a curve for each imputation that is given at its own distinct times."""
        places = (np.searchsorted(part.times.distinct, self.times, "right") for part in self.parts)
        heights = [np.r_[0, curve][own] for curve, own in zip(curves, places, strict=True)]
        return np.asarray(np.mean(heights, axis=0))

    @slow_step("Estimating the curves")
    def _anchored(
        self, times: Sequence[float], checked_at: float, inference: Inference
    ) -> tuple[list[Anchor], list[Note]]:
        """The pooled risks at these times, and the doubts about the curves."""
        found = [part.anchored(times, checked_at, inference) for part in self.parts]
        by_imputation, notes = zip(*found, strict=True)
        anchors = [
            {name: pooled_distribution([own[name] for own in every]) for name in every[0]}
            for every in zip(*by_imputation, strict=True)
        ]
        return anchors, across_imputations(notes)

    def _with_bands(self, arm: bool, places: Ints, anchored: Floats) -> Floats:
        """The risk, standard error and limits at every time, from those four at these places."""
        curve = self._mean([part.risks[arm] for part in self.parts])
        if not len(places):  # the table ends before the first event
            return np.outer(curve, [1, 0, 1, 1])
        risk, scale = self._plain[arm]
        # An arm that has had no event yet has a band too, once the other has had one.
        first_scale = next(iter(scale[scale > 0]), 1.0)
        scale = np.where(scale > 0, scale, first_scale) * (self.times >= self.first_event)
        # A band changes with its own arm's events. The small slope orders anchors between them.
        progress = risk + np.linspace(0, 1e-6, len(risk))
        height, error, lower, upper = anchored.T
        error, below, above = (
            scale * np.interp(progress, progress[places], np.maximum(width, 0) / scale[places])
            for width in (error, height - lower, upper - height)
        )
        # A risk that has reached 1 is not known to be 1.
        unknown = np.where(risk < 1, 0, np.nan)
        return np.c_[curve, error + unknown, curve - below + unknown, curve + above]

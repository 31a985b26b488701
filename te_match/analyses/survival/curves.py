"""Whole curves of risk with their bands, pooled over any imputations.

The bands are estimated at some anchor times, just as for one time alone. Between those, their
widths are interpolated as multiples of a rough standard error, which with one cause is Greenwood's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from te_match.analyses.contrasts import (
    contrast_table,
)
from te_match.analyses.survival import arms
from te_match.analyses.survival.anchors import choose_anchors, round_times
from te_match.analyses.survival.follow_up import Anchor, FollowUp, Inference
from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.cache import Cache
from te_match.common.notes import Note, across_imputations
from te_match.common.progress import slow_step
from te_match.exceptions import NotApplicableError
from te_match.inference.rubin import pooled_distribution
from te_match.matching.specification import ARM_NAMES

# The table's default time has this share of each arm at risk, and comes after this share of steps.
_AT_RISK_BY_DEFAULT = 0.25
_STEPS_BY_DEFAULT = 0.05


@dataclass(frozen=True, eq=False)
class Curves:
    """Both arms' curves with their bands and numbers at risk, pooled over any imputations."""

    imputations: Sequence[FollowUp]

    @cached_property
    def times(self) -> Floats:
        """The times at which the curves are given: 0, each step, and the end of follow-up.

        The steps are those of either arm in any imputation. Follow-up ends when any arm's does.
        """
        end = min(
            arms.end_of_follow_up(imputation.design, imputation.times)
            for imputation in self.imputations
        )
        steps = [np.array([0, end])]
        for imputation in self.imputations:
            observed = imputation.times
            steps.append(observed.time[observed.is_cause & (imputation.design.unit_weights > 0)])
            # A regression may give a weight to the events of unmatched units too.
            steps += [
                observed.distinct[np.diff(risk, prepend=0) > 0]
                for risk in imputation.risks.values()
            ]
        times = np.unique(np.concatenate(steps))
        return times[times <= end]

    def table(
        self,
        alpha: float,
        inference: Inference,
        until: float | None = None,
        ticks: Sequence[float] = (),
    ) -> tuple[pd.DataFrame, list[Note]]:
        """A frame of the curves, bands and numbers at risk by time, and the warnings about them.

        The frame ends at ``until``, or by default at the end of follow-up. The bands have the
        significance level ``alpha``, and come from the method ``inference``. They are costly, so
        they are estimated only at some times, the anchors, and interpolated between. The anchors
        include the plot's ``ticks``, the end, round times and each arm's first event. The warnings
        come from one fit, at the last time shown at which both arms have enough units at risk.
        """
        if not self._can_anchor.any():
            raise NotApplicableError(
                "The arms have no time in common at which there has been an event and both still "
                "have survivors, so the curves cannot be compared."
            )
        end = float(self.times[-1]) if until is None else until
        as_stored = self.imputations[0].times.as_stored
        end = as_stored(end)
        n_shown = int(np.searchsorted(self.times, end, "right"))
        eligible = np.flatnonzero(self._can_anchor[:n_shown])
        anchors: dict[int, float] = {}
        distributions: list[Anchor] = []
        notes: list[Note] = []
        if len(eligible):
            checked_at = float(self.times[self._well_followed(eligible)[-1]])
            requested = [
                *ticks,
                end,
                *round_times(self.start, end, halved=True),
                *self._around_first_events,
            ]
            anchors = choose_anchors(
                self.times, eligible, [as_stored(t) for t in requested if t <= end]
            )
            times = tuple(anchors.values())
            distributions, notes = self._cache.get_or_compute(
                (repr(inference), times, checked_at),
                lambda: self._pooled_anchors(times, checked_at, inference),
            )
        tables = [
            contrast_table(anchor, alpha, "two-sided", (0.0, 1.0)) for anchor in distributions
        ]
        columns = {}
        for arm, name in ARM_NAMES.items():
            at_anchors = np.array([table.loc[name] for table in tables]).reshape(-1, 4)
            columns[arm] = self._with_bands(arm, np.array(list(anchors), np.intp), at_anchors)
        return self.as_frame(self.times, columns).iloc[:n_shown], notes

    def as_frame(self, times: Floats, columns: dict[bool, Floats]) -> pd.DataFrame:
        """The frame that the user gets: each arm's curve, error, limits and number at risk.

        For each arm, ``columns`` has a row for each of ``times``, with the risk, its standard
        error, and its lower and upper limits. They are turned into survival unless a cause was
        named.
        """
        if self.imputations[0].times.cause is None:
            columns = {arm: _as_survival(risks) for arm, risks in columns.items()}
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
        """The time at which the curves start: 0, or with delayed entry the first matched entry."""
        return min(
            arms.start_of_follow_up(imputation.design, imputation.times)
            for imputation in self.imputations
        )

    @cached_property
    def first_event(self) -> float:
        """The time by which every imputation has an event among its matches."""
        return max(
            imputation.first_event(imputation.times.is_cause) for imputation in self.imputations
        )

    def before_events(self, time: float) -> pd.DataFrame:
        """Each arm's risk, error of 0 and two limits equal to the risk, before the first event."""
        place = np.searchsorted(self.times, time, "right") - 1
        risks = [
            self._mean_curve([imputation.risks[arm] for imputation in self.imputations])[place]
            for arm in ARM_NAMES
        ]
        return pd.DataFrame(np.outer(risks, [1, 0, 1, 1]), list(ARM_NAMES.values()))

    def numbers_at_risk(self, times: Floats) -> dict[bool, Floats]:
        """Each arm's number of matched units at risk at these times, averaged over imputations."""
        numbers = {arm: np.zeros(len(times)) for arm in ARM_NAMES}
        order = np.argsort(times)
        for imputation in self.imputations:
            observed = imputation.times
            # Those who enter first count at once, so that the first number is not 0.
            past_last = np.searchsorted(
                times[order], observed.distinct + observed.rounding, "right"
            )[observed.rank]
            first = np.full(len(past_last), np.searchsorted(times[order], self.start))
            if observed.entry is not None:
                after_entry = np.searchsorted(
                    times[order], observed.entry + observed.rounding, "right"
                )
                first = np.where(observed.entry > self.start, after_entry, first)
            by_arm = arms.units_in_runs(imputation.design, observed, first, past_last, len(times))
            for arm, at_risk in by_arm.items():
                numbers[arm][order] += at_risk
        return {arm: total / len(self.imputations) for arm, total in numbers.items()}

    def clusters_at_risk(self, times: Floats) -> dict[bool, Floats]:
        """How many clusters have a matched unit of each arm at risk at each of these times.

        The numbers are averages over any imputations. A row is at risk after its entry, up to and
        including its own time, allowing for rounding. Those who enter first count from the start.
        """
        numbers = {arm: np.zeros(len(times)) for arm in ARM_NAMES}
        for imputation in self.imputations:
            observed = imputation.times
            clusters = imputation.design.sample.clusters
            assert clusters is not None
            entry = np.zeros(len(observed.time)) if observed.entry is None else observed.entry
            for place, time in enumerate(times):
                has_entered = np.where(
                    entry > self.start, entry + observed.rounding < time, self.start <= time
                )
                is_at_risk = has_entered & (time <= observed.time + observed.rounding)
                for arm, rows in arms.matched_arms(imputation.design).items():
                    numbers[arm][place] += len(np.unique(clusters.codes[rows & is_at_risk]))
        return {arm: total / len(self.imputations) for arm, total in numbers.items()}

    def default_time(self) -> Floats:
        """The time that the summary reports by default, in an array that is empty if none suits.

        It is the last time at which each arm has survivors and a quarter of its greatest number at
        risk, rounded down to a round number. Among the steps of the curves at which both arms have
        enough units at risk, the first twentieth are too early to report. The time is left
        unrounded if rounding would put it that early, and no time suits if even the unrounded one
        is that early.
        """
        if not self._can_anchor.any():
            return np.empty(0)
        places = self._well_followed(np.flatnonzero(self._can_anchor))
        earliest = self.times[places[int(np.ceil(_STEPS_BY_DEFAULT * len(places))) - 1]]
        shares = np.minimum(*(numbers / numbers.max() for numbers in self._at_risk.values()))
        latest = self.times[(shares >= _AT_RISK_BY_DEFAULT) & self._has_survivors].max(initial=0)
        if latest <= earliest:
            return np.empty(0)
        power_of_ten = 10.0 ** np.floor(np.log10(latest - self.start))
        rounded = float(f"{np.floor(latest / power_of_ten) * power_of_ten:.12g}")
        return np.array([rounded if earliest < rounded <= latest else latest])

    @cached_property
    def _cache(self) -> Cache:
        return Cache()

    @cached_property
    def _at_risk(self) -> dict[bool, Floats]:
        return self.numbers_at_risk(self.times)

    @cached_property
    def _has_survivors(self) -> np.ndarray:
        """Whether each of `times` comes before the point at which either arm dies out.

        An arm dies out at its last time if all its matched rows that end then have an event. This
        must not have happened in any imputation.
        """
        has_survivors = np.ones(len(self.times), dtype=bool)
        for imputation in self.imputations:
            for rows in arms.matched_arms(imputation.design).values():
                last = imputation.times.time[rows].max()
                if imputation.times.event[rows & (imputation.times.time == last)].all():
                    has_survivors &= self.times < last
        return has_survivors

    @cached_property
    def _unadjusted(self) -> dict[bool, tuple[Floats, Floats]]:
        """Each arm's risk before bias adjustment, and its rough standard error, at `times`.

        Both are averages over any imputations. The error is Greenwood's, if there is one cause.
        """
        curves = [
            arms.incidences(imputation.design, imputation.times) for imputation in self.imputations
        ]
        return {
            arm: (
                self._mean_curve([by_arm[arm].risk for by_arm in curves]),
                self._mean_curve([by_arm[arm].rough_error for by_arm in curves]),
            )
            for arm in ARM_NAMES
        }

    @cached_property
    def _can_anchor(self) -> Bools:
        """Whether the risks have a standard error at each of the `times`."""
        return np.asarray(self._has_survivors & (self.times >= self.first_event))

    @cached_property
    def _around_first_events(self) -> list[float]:
        """Each arm's first event and the step before it, between which its band changes at once."""
        firsts = [int(np.argmax(risk > 0)) for risk, _ in self._unadjusted.values()]
        return [
            float(self.times[place]) for first in firsts for place in (max(first - 1, 0), first)
        ]

    def _well_followed(self, places: Ints) -> Ints:
        """Those of these places in `times` with enough at risk in both arms; failing any, all."""
        has_enough = np.minimum(*self._at_risk.values())[places] >= arms.FEW_AT_RISK
        return places[has_enough] if has_enough.any() else places

    def _mean_curve(self, curves: Sequence[Floats]) -> Floats:
        """The mean at `times` of a step curve for each imputation, given at its distinct times."""
        places = (
            np.searchsorted(imputation.times.distinct, self.times, "right")
            for imputation in self.imputations
        )
        heights = [np.r_[0, curve][place] for curve, place in zip(curves, places, strict=True)]
        return np.asarray(np.mean(heights, axis=0))

    @slow_step("Estimating the curves")
    def _pooled_anchors(
        self, times: Sequence[float], checked_at: float, inference: Inference
    ) -> tuple[list[Anchor], list[Note]]:
        """The distribution of each arm's risk at each of these times, and the warnings.

        The imputations' distributions are pooled by Rubin's rules. The warnings come from the fits
        at the one time ``checked_at``.
        """
        results = [
            imputation.risks_at_anchors(times, checked_at, inference)
            for imputation in self.imputations
        ]
        by_imputation, notes = zip(*results, strict=True)
        anchors = [
            {
                name: pooled_distribution([anchor[name] for anchor in at_one_time])
                for name in at_one_time[0]
            }
            for at_one_time in zip(*by_imputation, strict=True)
        ]
        return anchors, across_imputations(notes)

    def _with_bands(self, arm: bool, places: Ints, at_anchors: Floats) -> Floats:
        """An arm's risk, standard error, lower limit and upper limit, at each of `times`.

        The anchors are the few times at which the band was estimated, and the band is interpolated
        between them. ``at_anchors`` has the same four columns at the anchors, whose indexes in
        `times` are ``places``. The error and the distances to the limits are divided by a rough
        (Greenwood) standard error, interpolated linearly against the unadjusted risk, and
        multiplied by the rough error again. They thus keep the shape of a Kaplan-Meier band, and
        agree with the estimates at the anchors. Once the unadjusted risk reaches 1, the error and
        the lower limit are NaN.
        """
        curve = self._mean_curve([imputation.risks[arm] for imputation in self.imputations])
        if not len(places):  # the table ends before the first event
            return np.outer(curve, [1, 0, 1, 1])
        risk, scale = self._unadjusted[arm]
        # An arm that has had no event yet has a band too, once the other has had one.
        first_scale = next(iter(scale[scale > 0]), 1.0)
        scale = np.where(scale > 0, scale, first_scale) * (self.times >= self.first_event)
        # A band changes with its own arm's events. The small slope orders anchors between them.
        progress = risk + np.linspace(0, 1e-6, len(risk))
        height, error, lower, upper = at_anchors.T
        error, below, above = (
            scale * np.interp(progress, progress[places], np.maximum(width, 0) / scale[places])
            for width in (error, height - lower, upper - height)
        )
        # A risk that has reached 1 is not known to be 1.
        unknown = np.where(risk < 1, 0, np.nan)
        return np.c_[curve, error + unknown, curve - below + unknown, curve + above]


def _as_survival(columns: Floats) -> Floats:
    """Columns of survival, its error and its lower and upper limits, from those of the risk."""
    risk, error, lower, upper = columns.T
    return np.c_[1 - risk, error, 1 - upper, 1 - lower]

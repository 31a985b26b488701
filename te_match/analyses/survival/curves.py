"""Whole survival curves with bands, from the engine's estimates at a few anchor times.

Between the anchors, an arm's curve steps where its weighted Kaplan-Meier curve does. Its height is
interpolated as a function of that curve's height, so without bias adjustment the two are the same.
The band's widths are interpolated as multiples of Greenwood's standard error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from te_match.analyses.contrasts import Distribution, contrast_distributions
from te_match.analyses.survival.kaplan_meier import sums_from_end
from te_match.analyses.survival.statistics import (
    FEW_AT_RISK,
    RestrictedMean,
    SurvivalAt,
    end_of_follow_up,
    kaplan_meier_curves,
    matched_arms,
    survival_values,
)
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Floats, ratio, sum_by
from te_match.common.notes import Note
from te_match.estimation.estimate import estimate_effect
from te_match.exceptions import NotApplicableError
from te_match.inference.base import Method, apply_method, linearised
from te_match.inference.registry import build_method
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NAMES
from te_match.results.study import Fit, Study

# The anchors are the times by which these shares of the events have happened.
_ANCHOR_SHARES = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1.0])
_AT_RISK_BY_DEFAULT = 0.25

Followed = tuple[MatchedDesign, EventTimes]


@dataclass(frozen=True, eq=False)
class PlainCurves:
    """The weighted Kaplan-Meier curves, averaged over any imputations.

    They are given at 0, at each event of a matched unit, and at the end of follow-up.
    """

    times: Floats
    survival: dict[bool, Floats]
    greenwood_error: dict[bool, Floats]
    # The number of matched units at risk, not their weight.
    at_risk: dict[bool, Floats]
    # The places in ``times`` where the engine is asked.
    anchors: list[int]

    @classmethod
    def of(cls, samples: Sequence[Followed]) -> "PlainCurves":
        end = min(end_of_follow_up(*sample) for sample in samples)
        events = [own.time[own.event & (design.unit_weights > 0)] for design, own in samples]
        times = np.unique(np.concatenate([[0, end], *events]))
        times = times[times <= end]
        survival, errors = ({arm: np.zeros(len(times)) for arm in ARM_NAMES} for _ in range(2))
        can_anchor = np.ones(len(times), dtype=bool)
        for (design, own), own_events in zip(samples, events, strict=True):
            latest = np.searchsorted(own.distinct, times, "right")
            can_anchor &= times >= own_events.min()
            for arm, curve in kaplan_meier_curves(design, own).items():
                heights = np.r_[1, curve.survival][latest]
                can_anchor &= heights > 0
                survival[arm] += heights
                errors[arm] += np.r_[0, curve.greenwood_error][latest] / len(samples)
        survival = {arm: total / len(samples) for arm, total in survival.items()}
        at_risk = numbers_at_risk(samples, times)
        has_enough = can_anchor & (np.minimum(*at_risk.values()) >= FEW_AT_RISK)
        places = np.flatnonzero(has_enough if has_enough.any() else can_anchor)
        if len(places) > len(_ANCHOR_SHARES):
            places = places[np.ceil(_ANCHOR_SHARES * len(places)).astype(np.intp) - 1]
        # An arm whose events all come late still needs an anchor after one of them.
        both_fell = np.flatnonzero(can_anchor & (np.maximum(*survival.values()) < 1))
        if len(both_fell) and both_fell[0] > places[-1]:
            places = np.r_[places, both_fell[0]]
        return cls(times, survival, errors, at_risk, np.unique(places).tolist())

    def through(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """The curves that agree with these tables of the arms' means, one for each anchor."""
        columns = {}
        for arm, name in ARM_NAMES.items():
            anchored = pd.DataFrame([table.loc[name] for table in tables])
            columns[arm] = self._arm_through(arm, anchored)
        return curve_table(self.times, columns, self.at_risk)

    def _arm_through(self, arm: bool, anchored: pd.DataFrame) -> Floats:
        """The estimate, standard error and limits at every time, in four columns."""
        risk, scale = 1 - self.survival[arm], self.greenwood_error[arm]
        # Anchors between which this arm's curve is flat count as one; it is exactly 1 at first.
        known, first = np.unique(risk[self.anchors], return_index=True)
        first, known = first[known > 0], known[known > 0]
        estimate, error, lower, upper = anchored.to_numpy()[first].T
        heights = np.minimum.accumulate(np.clip(estimate, 0, 1))
        curve = np.interp(risk, np.r_[0, known, 1], np.r_[1, heights, 0])
        if not len(known):
            return np.c_[curve, np.full((len(curve), 3), np.nan)]
        error, below, above = (
            scale * np.interp(risk, known, ratio(width, scale[self.anchors][first]))
            for width in (error, np.maximum(heights - lower, 0), np.maximum(upper - heights, 0))
        )
        # A curve that has fallen to 0 is not known to be 0.
        unknown = np.where(risk < 1, 0, np.nan)
        return np.c_[curve, error + unknown, curve - below, curve + above + unknown]


def arms_at(
    study: Study, times: EventTimes, inference: str | Method, anchors: Floats
) -> tuple[list[dict[str, Distribution]], list[Note]]:
    """Each arm's survival at these times, and the doubts about the curves up to the last.

    The checks run once, on the area under the curves. At every anchor they would raise many
    false alarms.
    """
    if not len(anchors):
        raise NotApplicableError(
            "The arms have no time in common at which there has been an event and both still have "
            "survivors, so the curves cannot be compared."
        )
    design = study.analysed_design
    # An area needs an event before its limit, which a lone anchor may not have.
    until = anchors[-1] if len(anchors) > 1 else end_of_follow_up(design, times)
    kind = RestrictedMean if until > anchors[0] else SurvivalAt
    study = study.estimating(kind(times, until))
    whole = study.estimate
    found = apply_method(build_method(inference, {}), whole)
    linearised(whole, found, "curves")
    notes = [*whole.regression_notes, *found.remarks, *contrast_distributions(Fit(study, found))[1]]
    curves = kaplan_meier_curves(design, times)
    arms = []
    for time in anchors:
        at_time = replace(
            whole.outcome,
            values=survival_values(design, curves, time),
            bounds=(0.0, 1.0),
            events=times.event & (times.time <= time),
        )
        parts = linearised(estimate_effect(design, at_time, whole.adjustment), found, "curves")
        arms.append(
            {
                name: parts.influence({arm: 1.0, not arm: 0.0}).reference
                for arm, name in ARM_NAMES.items()
            }
        )
    return arms, [note for note in dict.fromkeys(notes) if note.warning]


def default_time(curves: PlainCurves) -> Floats:
    """A round time at which a quarter of each arm is at risk; none if no event comes so early."""
    if not curves.anchors:
        return np.empty(0)
    shares = np.minimum(*(numbers / numbers[0] for numbers in curves.at_risk.values()))
    is_open = np.minimum(*curves.survival.values()) > 0
    latest = curves.times[(shares >= _AT_RISK_BY_DEFAULT) & is_open].max(initial=0)
    if latest <= (earliest := curves.times[curves.anchors[0]]):
        return np.empty(0)
    step = 10.0 ** np.floor(np.log10(latest))
    rounded = float(f"{np.floor(latest / step) * step:.12g}")
    return np.array([rounded if earliest < rounded <= latest else latest])


def numbers_at_risk(samples: Sequence[Followed], times: Floats) -> dict[bool, Floats]:
    """The matched units of each arm that are followed at least this long, on average."""
    numbers = {arm: np.zeros(len(times)) for arm in ARM_NAMES}
    for design, own in samples:
        earliest = np.searchsorted(own.distinct, times)
        for arm, rows in matched_arms(design).items():
            leaving = sum_by(own.rank, design.sample.counts * rows, len(own.distinct) + 1)
            numbers[arm] += sums_from_end(leaving)[earliest]
    return {arm: total / len(samples) for arm, total in numbers.items()}


def curve_table(
    times: Floats, columns: dict[bool, Floats], at_risk: dict[bool, Floats]
) -> pd.DataFrame:
    """``columns`` holds each arm's estimate, standard error and two limits."""
    table = {name: np.clip(columns[arm][:, 0], 0, 1) for arm, name in ARM_NAMES.items()}
    for arm, name in ARM_NAMES.items():
        table[f"{name}_std_err"] = columns[arm][:, 1]
        table[f"{name}_lower"], table[f"{name}_upper"] = np.clip(columns[arm][:, 2:], 0, 1).T
        table[f"{name}_at_risk"] = np.rint(at_risk[arm]).astype(int)
    return pd.DataFrame(table, pd.Index(times, name="time"))

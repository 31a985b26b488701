"""The survival curves of several arms, each of which comes from its own level's design."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from te_match.analyses.arms.study import ArmsStudy
from te_match.analyses.survival.arms import start_of_follow_up
from te_match.analyses.survival.curves import Curves
from te_match.analyses.survival.follow_up import Anchor, FollowUp, Inference
from te_match.analyses.survival.risk import Risk
from te_match.common.arrays import Floats
from te_match.common.checks import label_text
from te_match.common.notes import Note
from te_match.estimation.arms import ArmEstimates, LevelMean
from te_match.exceptions import DataError
from te_match.inference.arms import method_for_arms, terms_by
from te_match.inference.registry import build_method
from te_match.matching.arms import ArmView
from te_match.matching.specification import ARM_NAMES

_BANDS = ("_std_err", "_lower", "_upper")


@dataclass(frozen=True, eq=False)
class ArmsFollowUp(FollowUp):
    """One imputation's study of several arms, with its survival times."""

    study: ArmsStudy

    def __post_init__(self) -> None:
        design = self.study.analysed_design
        events = design.arms.totals(design.unit_weights * self.times.is_cause)
        if not events.all():
            raise DataError(
                f"The arm {design.arms.in_words(int(events.argmin()))} has no events among its "
                "matched units, so its curve has no standard error and its hazard ratio is 0. "
                f"Check how {self.times.event_name!r} marks the event, or merge that level with "
                "another."
            )

    @cached_property
    def risks(self) -> Any:
        """None, so that a statistic finds each level's adjusted curve on that level's design."""
        return None

    @cached_property
    def risks_of_any_event(self) -> Any:
        return None


@dataclass(frozen=True, eq=False)
class _LevelFollowUp(FollowUp):
    """The times on one level's design, in which that level is the treated arm."""

    study: ArmsStudy
    level: int

    @property
    def design(self) -> ArmView:
        return self.study.analysed_design.levels[self.level]

    def risks_at_anchors(
        self, anchors: Sequence[float], checked_at: float, inference: Inference
    ) -> tuple[list[Anchor], list[Note]]:
        """The distribution of the level's risk at each anchor, and its warnings at ``checked_at``.

        The other arms' curves are read from their own designs, so this one's stands in for them.
        """
        study = self.study
        whole = study.analysed_design
        method = method_for_arms(build_method(inference or study.default_inference, {}))
        start = start_of_follow_up(self.design, self.times)
        weights = np.eye(len(whole.arms))[self.level]
        distributions = []
        for time in anchors:
            risk = Risk(self.times, time, on_curve=True, risks=self.risks, start=start)
            mean = LevelMean(self.level, 1.0, risk.estimate(self.design, study.analysed_adjustment))
            figures = tuple((mean,) if weight else () for weight in weights)
            influence = terms_by(method, ArmEstimates(whole, figures)).influence(weights)
            distributions.append(dict.fromkeys(ARM_NAMES.values(), influence.reference))
        notes = Risk(self.times, checked_at, start=start).outcome(self.design).notes
        own = [note for note in notes if note.warning and getattr(note, "arm", True)]
        return distributions, whole.arms.about(self.level, own)


@dataclass(frozen=True, eq=False)
class ArmCurves:
    """Every arm's curve, with the members of `Curves` that a survival analysis uses."""

    imputations: Sequence[Any]

    @cached_property
    def by_level(self) -> dict[str, Curves]:
        """The curves on each level's design, by that level's name as a column."""
        return {
            label_text(label): Curves(
                [_LevelFollowUp(each.study, each.observed, level) for each in self.imputations]
            )
            for level, label in enumerate(self.imputations[0].study.design.arms.levels)
        }

    @property
    def start(self) -> float:
        return min(curves.start for curves in self.by_level.values())

    @cached_property
    def times(self) -> Floats:
        """The times of all the steps, until the first arm's follow-up ends."""
        of_levels = [curves.times for curves in self.by_level.values()]
        times = np.unique(np.concatenate(of_levels))
        return times[times <= min(each[-1] for each in of_levels)]

    def default_time(self) -> Floats:
        """The earliest of the levels' default times; none if any level has none."""
        defaults = [curves.default_time() for curves in self.by_level.values()]
        return min(defaults, key=lambda times: times.max(initial=-1))

    def table(
        self, alpha: float, inference: Inference, until: Any = None, ticks: Sequence[float] = ()
    ) -> tuple[pd.DataFrame, list[Note]]:
        """The frame of `Curves.table` with columns for each level, and the warnings about it."""
        end = self.times[-1] if until is None else self.imputations[0].times.as_stored(until)
        index = pd.Index(self.times[self.times <= end], name="time")
        heights = {}
        bands: dict[str, Any] = {}
        notes = []
        for name, curves in self.by_level.items():
            table, doubts = curves.table(alpha, inference, end, ticks)
            table = table.reindex(index, method="ffill")
            heights[name] = table[ARM_NAMES[True]]
            bands |= {name + suffix: table[ARM_NAMES[True] + suffix] for suffix in _BANDS}
            at_risk = curves.numbers_at_risk(index.to_numpy())[True]
            bands[f"{name}_at_risk"] = np.rint(at_risk).astype(int)
            notes += doubts
        if clashes := heights.keys() & bands.keys():
            raise DataError(
                f"The level {min(clashes)!r} has the name of one of another level's columns in the "
                "table of curves. Rename that level."
            )
        return pd.DataFrame(heights | bands, index), notes

    def numbers_at_risk(self, times: Floats) -> dict[str, Floats]:
        return {name: each.numbers_at_risk(times)[True] for name, each in self.by_level.items()}

    def clusters_at_risk(self, times: Floats) -> dict[str, Floats]:
        return {name: each.clusters_at_risk(times)[True] for name, each in self.by_level.items()}

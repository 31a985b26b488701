"""The design for several arms: a two-arm design for each level, all for one population.

In a level's design its own units are "the treated", and supply the matches. The other units of the
target population look for matches among them (Yang, Imbens, Cui, Faries and Kadziola 2016). The
level's own units in that population are focal too, and stand for themselves. The mean "with
treatment" of that design is then the level's mean in the population.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, sum_by
from te_match.common.cache import Cache
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.arms import Arms
from te_match.data.sample import Sample
from te_match.exceptions import NotApplicableError
from te_match.matching.design import MatchedDesign
from te_match.matching.design_notes import TiesBroken, TrimmedUnits, UnmatchedUnits
from te_match.matching.specification import Specification


@dataclass(frozen=True, eq=False)
class ArmSpecification(Specification):
    """The rules for matching several arms. The estimand is the ATET if there is a target arm."""

    seeking: tuple[bool, ...]

    @property
    def focal_arms(self) -> tuple[bool, ...]:
        return self.seeking

    @property
    def focal_noun(self) -> str:
        return "unit" if self.estimand == "ATE" else "target unit"


@dataclass(frozen=True)
class UnmatchedInSomeArm(UnmatchedUnits):
    """Some units of the population found too few matches in an arm, and leave every arm's mean."""

    # Each such arm's name, and the number of units that it could not match.
    by_arm: tuple[tuple[str, int], ...]

    @property
    def _fate(self) -> str:
        shortage = "no match" if self.min_neighbors == 1 else "too few matches"
        counts = ", ".join(f"{arm} could not match {number:,}" for arm, number in self.by_arm)
        return f"found {shortage} in some arm ({counts}), and are left out of every arm's mean"


@dataclass(frozen=True)
class TrimmedFromArms(TrimmedUnits):
    """Trimming on the arms' probabilities removed some units. ``n_treated`` counts them all."""

    @property
    def finding(self) -> str:
        text = f"Trimming removed {counted(self.n_treated, 'unit')}."
        if self.changes_estimand:
            text += f" The effects are for the {self.noun}s that remain."
        return text


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmView(MatchedDesign):
    """One level's matches, beside the weights that other levels' designs give to their units.

    Checks and statistics that take two weighted arms then compare the level with those others.
    """

    members: Bools
    arms: Arms
    # The number of the level whose units are the population; None if that is everyone.
    target: int | None
    all_weights: Floats
    all_usage: Floats

    @property
    def is_subgroup(self) -> bool:
        """False, since its members are the study's whole population."""
        return False

    @cached_property
    def unit_weights(self) -> Floats:
        return self.all_weights

    @cached_property
    def usage(self) -> Floats:
        return self.all_usage

    @cached_property
    def component_sizes(self) -> Floats:
        """The number of focal units in each component. Those without any link are left out."""
        rows = self.focal_rows[self.component[self.focal_rows] >= 0]
        return sum_by(self.component[rows], self.sample.counts[rows])

    def among(self, members: Bools) -> MatchedDesign:
        raise NotApplicableError(
            "A design with several arms is not divided into subgroups. Build a model for each "
            "subgroup with subset=."
        )

    def _take(self, rows: Ints, sample: Sample) -> MatchedDesign:
        """The view on these rows, for which ``sample`` is the sample."""
        taken = super()._take(rows, sample)
        assert isinstance(taken, ArmView)
        return replace(
            taken,
            members=self.members[rows],
            arms=self.arms.take(rows),
            all_weights=self.all_weights[rows],
            all_usage=self.all_usage[rows],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmsDesign(ArmView):
    """The designs of all the levels. Each row's weight is the one in its own level's mean."""

    # In each of these, the other levels together have the same total weight as the level itself.
    levels: tuple[ArmView, ...]
    # The number of the level that the others are compared with.
    reference: int
    # For each level, the number of the population's units that it could not match.
    n_unmatched_by_level: tuple[int, ...]

    @property
    def is_sought(self) -> Bools:
        """Which rows belong to the target population, whether or not they found their matches."""
        return in_population(self.arms, self.target) & ~self.geometry.trimmed

    @property
    def compared(self) -> list[int]:
        """The numbers of the levels other than the reference."""
        return [level for level in range(len(self.arms)) if level != self.reference]

    @property
    def roles(self) -> dict[str, Any]:
        """The levels, and those that were given as ``reference`` and as ``among``."""
        levels = self.arms.levels
        among = None if self.target is None else levels[self.target]
        return {"levels": levels, "reference": levels[self.reference], "among": among}

    @cached_property
    def component(self) -> Ints:
        raise NotApplicableError(
            "Each of several arms has matched sets of its own, so no one column numbers them. "
            "Leave out sets=, or see matches."
        )

    def pair(self, level: int, other: int) -> ArmView:
        """Two levels as a design in which the first is treated, and only these two have weights."""
        view = self.levels[level]
        in_pair = np.isin(self.arms.codes, [level, other])
        return replace(
            view,
            spec=self.spec,
            geometry=self.geometry,
            cache=Cache(),
            all_weights=self.all_weights * in_pair,
            all_usage=self.all_usage * in_pair,
        )

    def pair_in_words(self, level: int) -> str:
        """Who a message on this level's comparison with the reference means by its two arms."""
        treated, controls = map(self.arms.in_words, (level, self.reference))
        return f"{treated} as the treated and {controls} as the controls"

    def on_rows(self, rows: Ints) -> Self:
        taken = super().on_rows(rows)
        if taken is self:
            return self
        levels = tuple(level.on_rows(rows) for level in self.levels)
        return replace(taken, levels=levels)  # type: ignore

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """The notes on the data, on the metric, on the units that were lost, and on any ties."""
        sample = self.sample
        noun = self.spec.focal_noun
        notes = [*sample.description.notes, *self.geometry.notes]
        if self.spec.coarsening is not None:
            notes += self.spec.coarsening.notes(sample.covariates.names)
        if n_trimmed := round(sample.counts[self.geometry.trimmed].sum()):
            notes.append(TrimmedFromArms(n_trimmed, 0, noun, self.n_trimmed > 0))
        if self.n_unmatched:
            by_arm = tuple(
                (self.arms.in_words(level), number)
                for level, number in enumerate(self.n_unmatched_by_level)
                if number
            )
            least = self.spec.min_neighbors
            notes.append(UnmatchedInSomeArm(self.n_unmatched, self.n_focal, 0, least, noun, by_arm))
        for number, level in enumerate(self.levels):
            ties = [note for note in level.notes if isinstance(note, TiesBroken)]
            notes += self.arms.about(number, ties)
        return tuple(notes)


def in_population(arms: Arms, target: int | None) -> Bools:
    """Which rows the effects are to be averaged over: those of the ``target`` level, or all."""
    return np.ones(len(arms.codes), dtype=bool) if target is None else arms.codes == target

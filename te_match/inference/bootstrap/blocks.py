"""The block bootstraps of de Luna, Johansson and Sjöstedt-de Luna (2010)."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from te_match.common.arrays import Floats
from te_match.common.checks import check_choice, check_count
from te_match.common.notes import Note
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.inference import cautions
from te_match.inference.base import Findings, Resampling
from te_match.inference.bootstrap.multipliers import resampled_sums
from te_match.inference.profile import Profile, Wording
from te_match.inference.references import Bootstrap, Normal, Reference
from te_match.matching.lottery import lottery

_FEW_BLOCKS = 10
_DE_LUNA = "de Luna, Johansson and Sjöstedt-de Luna 2010"


@dataclass(frozen=True)
class FewBlocks(Note):
    """The effects fill fewer than ten blocks."""

    short_label = "few blocks"
    warning = SmallSampleWarning

    n_blocks: int
    block_size: int

    @property
    def finding(self) -> str:
        return (
            f"Only {self.n_blocks} blocks of {self.block_size:,} fit, so the test may reject too "
            "often."
        )


@dataclass(frozen=True)
class ShortBlocks(Note):
    """The user's blocks cannot hold the largest set of units that shared matches link."""

    short_label = "short blocks"
    warning = AssumptionWarning

    block_size: int
    largest_component: int

    @property
    def finding(self) -> str:
        return (
            f"Blocks of {self.block_size:,} are shorter than the largest component "
            f"({self.largest_component:,}), so they miss part of the dependence between effects."
        )


@dataclass(frozen=True)
class TooWideIfEffectsVary(Note):
    """The plain block bootstrap was used, which counts variation in the effect as noise."""

    short_label = "too wide if effects vary"
    finding = "The block bootstrap overstates the variance when effects vary."
    advice = "'block-difference' does not."


@dataclass(frozen=True, kw_only=True, eq=False)
class _Blocks(Resampling):
    """The base class of the circular block bootstraps of the unit-level effects."""

    label: ClassVar[str]
    # The notes that every fit by the method gets.
    caveats: ClassVar[tuple[Note, ...]] = ()

    block_size: int | None = None
    interval: Literal["bootstrap", "normal"] = "bootstrap"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("interval", self.interval, ("bootstrap", "normal"))
        if self.block_size is not None:
            check_count("block_size", self.block_size)

    @abstractmethod
    def _terms(self, sums: Floats, block_size: int) -> Floats:
        """The n terms to resample, from the sums of the n circular blocks of centred effects.

        They have mean 0, and their mean square is n times the estimate's variance.
        """

    def _infer(self, estimate: Estimate) -> Findings:
        """The findings of a circular block bootstrap of the unit-level effects.

        Sorted by the one matching variable, effects that share matches lie close together, like
        dependent terms of a time series. So by default a block is 1.5 times as long as the largest
        component (set of units linked by shared matches). The standard error is a closed form in
        the blocks' sums, and draws are made only for a bootstrap interval.

        It refuses the ATE, a design with several matching variables, and blocks so long that three
        do not fit among the effects.
        """
        cautions.require_one_focal_arm(estimate, self.name)
        cautions.require_variation(estimate, self.name)
        if estimate.design.cells.points.coordinates.shape[1] > 1:
            raise self._refusal(
                "needs a single matching variable. Use metric='propensity' or metric='prognostic'."
            )
        estimate = estimate.by_unit()
        n_effects = estimate.design.n_focal
        largest_component = int(estimate.design.component_sizes.max())
        block_size = self.block_size or math.ceil(1.5 * largest_component)
        if 3 * block_size > n_effects:
            raise self._refusal(
                f"needs room for three blocks, but they hold {block_size:,} of the {n_effects:,} "
                f"effects (the largest component has {largest_component:,}). Use 'ai', fewer "
                "neighbours or a smaller block_size."
            )
        residuals = _in_matching_order(estimate) - estimate.value
        terms = self._terms(_circular_sums(residuals, block_size), block_size) / n_effects
        std_error = float(np.sqrt(np.sum(terms**2)))
        reference: Reference = Normal(estimate.value, std_error)
        draws = None
        if self.interval == "bootstrap":
            draws = self._draw(partial(resampled_sums, terms), n_effects)
            reference = Bootstrap(estimate.value, draws)
        return self._record(
            self.label,
            "sample",
            reference,
            [
                *_size_notes(block_size, largest_component, n_effects),
                *self.caveats,
                *cautions.large_sample_notes(estimate),
            ],
            std_error=std_error,
            draws=draws,
            facts=[f"blocks of {block_size:,}"],
            tuning={"block_size": block_size, "largest_component": largest_component},
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Block(_Blocks):
    """``"block"``: resample circular blocks of effects, ordered by the matching variable.

    Parameters
    ----------
    block_size : int, optional
        By default 1.5 times the largest component, rounded up.
    interval : {"bootstrap", "normal"}
        The standard error is a closed form either way.

    References
    ----------
    de Luna, Johansson and Sjöstedt-de Luna (2010), "Bootstrap inference for K-nearest neighbour
    matching estimators", working paper.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.Block(interval="normal"))
    >>> print(f"{res.bse.item():.2f}")
    0.13
    """

    name: ClassVar[str] = "block"
    _profile: ClassVar[Profile] = Profile(
        position=80,
        description=Wording("the block bootstrap of {}", _DE_LUNA),
    )
    label: ClassVar[str] = "Block bootstrap"
    caveats: ClassVar[tuple[Note, ...]] = (TooWideIfEffectsVary(),)

    def _terms(self, sums: Floats, block_size: int) -> Floats:
        return sums / math.sqrt(block_size)


@dataclass(frozen=True, kw_only=True, eq=False)
class BlockDifference(_Blocks):
    """``"block-difference"``: a block bootstrap that allows the effect to vary.

    It resamples the differences between nearby blocks of effects. Its options are those of `Block`.

    References
    ----------
    de Luna, Johansson and Sjöstedt-de Luna (2010), "Bootstrap inference for K-nearest neighbour
    matching estimators", working paper.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.BlockDifference(interval="normal"))
    >>> print(f"{res.bse.item():.2f}")
    0.11
    """

    name: ClassVar[str] = "block-difference"
    _profile: ClassVar[Profile] = Profile(
        position=90,
        description=Wording("the block-difference bootstrap of {}", _DE_LUNA),
    )
    label: ClassVar[str] = "Block-difference bootstrap"

    def _terms(self, sums: Floats, block_size: int) -> Floats:
        return (sums - np.roll(sums, -2 * block_size)) / math.sqrt(2 * block_size)


def _circular_sums(values: Floats, block_size: int) -> Floats:
    """The sum of the ``block_size`` values that start at each one, wrapping round at the end."""
    running_total = np.cumsum(np.r_[0, values, values[: block_size - 1]])
    return running_total[block_size:] - running_total[:-block_size]


def _in_matching_order(estimate: Estimate) -> Floats:
    """The unit-level effects, sorted by any exact stratum and then by the one matching variable.

    In this order, effects that share matches lie close together, so that a block of the bootstrap
    can hold them. Ties are broken by a seeded lottery, so that the order of the data's rows does
    not matter.
    """
    rows = estimate.design.focal_rows
    points = estimate.design.cells.points
    # Identical rows share a cell, which holds their coordinates and stratum.
    cell = estimate.design.cells.of_row[rows]
    matching_variable = points.coordinates[cell, 0]
    # np.lexsort sorts by its last key first.
    keys = [matching_variable]
    if points.stratum is not None:
        keys.append(points.stratum[cell])
    if len(np.unique(matching_variable)) < len(rows):
        keys.insert(0, lottery(estimate.sample.labels, estimate.spec.seed)[rows])
    return estimate.effects[np.lexsort(keys)]


def _size_notes(block_size: int, largest_component: int, n_effects: int) -> list[Note]:
    """Warnings if the blocks are too long or too short for the ``n_effects`` effects.

    Blocks are too long if fewer than `_FEW_BLOCKS` fit. They are too short if one cannot hold the
    largest component (set of units linked by shared matches), whose effects are dependent.
    """
    notes: list[Note] = []
    if n_effects < _FEW_BLOCKS * block_size:
        notes.append(FewBlocks(n_effects // block_size, block_size))
    if block_size < largest_component:
        notes.append(ShortBlocks(block_size, largest_component))
    return notes

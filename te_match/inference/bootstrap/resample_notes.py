"""Doubts about the resamples of the bootstraps that match again."""

from dataclasses import dataclass

import numpy as np

from te_match.common.arrays import Floats
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, MatchWarning, SmallSampleWarning
from te_match.matching.specification import ARM_NOUNS

_SMALL_RESAMPLE = 10
_FEW_UNITS_PER_COEFFICIENT = 5
_LARGE_SHARE = 0.2
_LARGER = "Raise gamma or sizes."


@dataclass(frozen=True)
class SmallResamples(Note):
    """A resample holds fewer than ten units of one arm."""

    short_label = "small resamples"
    warning = SmallSampleWarning
    advice = _LARGER

    arm: bool
    size: int

    @property
    def finding(self) -> str:
        return (
            f"Each resample holds only {counted(self.size, ARM_NOUNS[self.arm])}, which tends to "
            "understate the variance."
        )


@dataclass(frozen=True)
class NoisyBiasRegression(Note):
    """A resample has fewer than five units for each coefficient of its bias regression."""

    short_label = "noisy bias regression"
    finding = "The bias regression is refitted on few units, which inflates the variance."
    warning = SmallSampleWarning
    advice = _LARGER


@dataclass(frozen=True)
class LargeResamples(Note):
    """A resample takes more than a fifth of an arm."""

    short_label = "large resamples"
    warning = AssumptionWarning

    share: float

    @property
    def finding(self) -> str:
        return f"Resamples take {self.share:.0%} of an arm; the theory needs a small share."


@dataclass(frozen=True)
class FailedDraws(Note):
    """Some resamples gave no estimate. It warns if there is more than one for 20 that did."""

    n_failed: int
    n_resamples: int

    @property
    def short_label(self) -> str:
        return counted(self.n_failed, "failed draw")

    @property
    def finding(self) -> str:
        return (
            f"{self.n_failed:,} of {self.n_resamples:,} resamples are left out, because nobody "
            "was matched or the score had no solution."
        )

    @property
    def warning(self) -> type[MatchWarning] | None:
        are_many = self.n_failed > 0.05 * (self.n_resamples - self.n_failed)
        return AssumptionWarning if are_many else None


@dataclass(frozen=True)
class ResamplesLoseMatches(Note):
    """The resamples match a clearly smaller share of their focal units than the sample does."""

    short_label = "resamples lose matches"
    warning = AssumptionWarning
    advice = "Use 'sandwich' or 'ai'."

    # The arm that looks for matches; None if both do.
    arm: bool | None
    share_in_resamples: float
    share_in_sample: float

    @property
    def finding(self) -> str:
        noun = "unit" if self.arm is None else ARM_NOUNS[self.arm]
        return (
            f"Resamples match {self.share_in_resamples:.0%} of their {noun}s and the sample "
            f"{self.share_in_sample:.0%}, so they describe another population."
        )


def size_notes(estimate: Estimate, sizes: dict[bool, int]) -> list[Note]:
    """The notes on resamples that are too small, or too large a share of the sample.

    ``sizes`` has the number of units that a resample draws from the treated (True) and the controls
    (False). Too few units in an arm tend to understate the variance, and too few to refit the bias
    regression inflate it. The method's theory also needs a resample to be a small share of each
    arm.
    """
    notes: list[Note] = []
    smaller = min(sizes, key=sizes.__getitem__)
    if sizes[smaller] < _SMALL_RESAMPLE:
        notes.append(SmallResamples(smaller, sizes[smaller]))
    if units_per_coefficient(estimate, sizes) < _FEW_UNITS_PER_COEFFICIENT:
        notes.append(NoisyBiasRegression())
    share = max(size / estimate.sample.arm_size(arm) for arm, size in sizes.items())
    if share > _LARGE_SHARE:
        notes.append(LargeResamples(share))
    return notes


def loss_notes(
    estimate: Estimate, sizes: dict[bool, int], n_matched: Floats, n_failed: int
) -> list[Note]:
    """The notes on resamples that failed, or that left many more units unmatched than the sample.

    ``sizes`` has the number of units drawn from the treated (True) and the controls (False).
    ``n_matched`` has, for each resample that gave an estimate, the number of units that found
    matches. ``n_failed`` counts the other resamples. The second note is raised if the matched share
    in the resamples is below nine tenths of that in the sample, since the resamples then describe
    another population.
    """
    notes: list[Note] = []
    if n_failed:
        notes.append(FailedDraws(n_failed, n_failed + len(n_matched)))
    arms = estimate.spec.focal_arms
    in_sample = estimate.design.n_focal / sum(map(estimate.sample.arm_size, arms))
    in_draws = float(n_matched.mean()) / sum(sizes[arm] for arm in arms)
    if in_draws < 0.9 * in_sample:
        notes.append(ResamplesLoseMatches(arms[0] if len(arms) == 1 else None, in_draws, in_sample))
    return notes


def units_per_coefficient(estimate: Estimate, sizes: dict[bool, int]) -> float:
    """Roughly how many units a resample has for each coefficient of its bias regression.

    This serves to check that the resamples are large enough to refit that regression. ``sizes`` has
    the number of units drawn from the treated (True) and the controls (False). The regression is
    fitted in each arm that supplies matches. If it is fitted only to the matches, its units are
    also limited to the number of units that look for matches times the neighbours that each asks
    for. The intercept counts as a coefficient. Without a regression the result is infinite.
    """
    spec = estimate.spec
    adjustment = estimate.adjustment
    if adjustment is None:
        return np.inf
    n_units = [sizes[arm] for arm in spec.reservoir_arms]
    if adjustment.on_matches:
        n_units += [sizes[arm] * (spec.n_neighbors or 1) for arm in spec.focal_arms]
    return min(n_units) / (len(adjustment.terms.names) + 1)

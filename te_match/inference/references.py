"""Reference distributions. Each gives a p-value and the interval that agrees with it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from te_match.common.arrays import Floats

ALTERNATIVES = ("two-sided", "greater", "less")


@dataclass(frozen=True, eq=False)
class Reference(ABC):
    center: float

    @abstractmethod
    def pvalue(self, null: float, alternative: str) -> float: ...

    @abstractmethod
    def reach(self, alpha: float, side: int, alternative: str) -> float:
        """How far the interval runs below the centre, for a ``side`` of -1, or above it, for 1."""

    def interval(self, alpha: float, alternative: str) -> tuple[float, float]:
        """The nulls with a p-value above alpha."""
        center = self.center
        lower = -np.inf if alternative == "less" else center - self.reach(alpha, -1, alternative)
        upper = np.inf if alternative == "greater" else center + self.reach(alpha, 1, alternative)
        return lower, upper


class EqualTailed(Reference):
    """A distribution for the error ``center - effect``, with half of alpha in each tail."""

    @abstractmethod
    def tail(self, error: float, sign: int) -> float:
        """The chance that ``sign`` times the error is at least ``error``."""

    @abstractmethod
    def critical(self, level: float, sign: int) -> float:
        """The value above which ``tail`` is at most ``level``."""

    def pvalue(self, null: float, alternative: str) -> float:
        error = self.center - null
        if alternative == "two-sided":
            return float(np.minimum(1, 2 * np.minimum(self.tail(error, 1), self.tail(-error, -1))))
        return self.tail(error, 1) if alternative == "greater" else self.tail(-error, -1)

    def reach(self, alpha: float, side: int, alternative: str) -> float:
        return self.critical(alpha / 2 if alternative == "two-sided" else alpha, -side)


@dataclass(frozen=True, eq=False)
class Normal(EqualTailed):
    std_error: float

    def tail(self, error: float, sign: int) -> float:
        if self.std_error == 0:
            return float(error <= 0)
        return float(special.ndtr(-error / self.std_error))

    def critical(self, level: float, sign: int) -> float:
        return float(-special.ndtri(level) * self.std_error)


@dataclass(frozen=True, eq=False)
class Student(EqualTailed):
    std_error: float
    df: float

    def tail(self, error: float, sign: int) -> float:
        if self.std_error == 0:
            return float(error <= 0)
        return float(special.stdtr(self.df, -error / self.std_error))

    def critical(self, level: float, sign: int) -> float:
        return float(-special.stdtrit(self.df, level) * self.std_error)


def normal_or_student(center: float, std_error: float, df: float) -> Normal | Student:
    return Student(center, std_error, df) if np.isfinite(df) else Normal(center, std_error)


@dataclass(frozen=True, eq=False)
class Bootstrap(EqualTailed):
    """Draws of the error. The sample counts as one more, so a p-value is never 0."""

    errors: Floats

    def floor(self, alternative: str) -> float:
        return (2 if alternative == "two-sided" else 1) / (1 + len(self.errors))

    def tail(self, error: float, sign: int) -> float:
        return (1 + np.count_nonzero(sign * self.errors >= error)) / (1 + len(self.errors))

    def critical(self, level: float, sign: int) -> float:
        rank = min(math.floor(level * (1 + len(self.errors)) + 1e-9), len(self.errors))
        return float(np.partition(sign * self.errors, -rank)[-rank]) if rank else np.inf


@dataclass(frozen=True, eq=False)
class Randomization(Reference):
    """Under the null ``center + s``, the statistic is ``-s`` and draw b is ``offset - s * slope``.

    Slopes lie in [-1, 1], so each draw is at least as extreme as the statistic up to some
    distance from the centre and not beyond. P-values count those distances, and intervals are
    their quantiles. The sample's own arrangement is among the draws.
    """

    offset: Floats
    slope: Floats
    tolerance: float
    # The share of tied draws that count: 1, or a uniform number for the randomized test.
    tie_share: float

    def draws(self, null: float) -> Floats:
        return self.offset - (null - self.center) * self.slope

    def pvalue(self, null: float, alternative: str) -> float:
        shift = null - self.center
        upward = alternative == "less" or (alternative == "two-sided" and shift > 0)
        side = 1 if upward else -1
        return self._share_beyond(side * shift, side, alternative)

    def smallest_pvalue(self, alternative: str) -> float:
        sides = {"two-sided": (-1, 1), "greater": (-1,), "less": (1,)}[alternative]
        return min(self._share_beyond(np.inf, side, alternative) for side in sides)

    def _share_beyond(self, distance: float, side: int, alternative: str) -> float:
        ends, weights = self._ends(side, alternative)
        return float(weights[ends >= distance].sum() / len(self.offset))

    def reach(self, alpha: float, side: int, alternative: str) -> float:
        ends, weights = self._ends(side, alternative)
        order = np.argsort(-ends)
        accepted = np.cumsum(weights[order]) / len(self.offset) > alpha
        end = float(ends[order][accepted.argmax()])
        return max(end, 0.0) if alternative == "two-sided" else end

    def _ends(self, side: int, alternative: str) -> tuple[Floats, Floats]:
        """How far to one side each draw stays as extreme as the statistic, and its weight."""
        parts = [(self.tolerance, self.tie_share)]
        if self.tie_share < 1:
            parts.append((-self.tolerance, 1 - self.tie_share))
        ends = []
        for tolerance, _ in parts:
            end = _ratio(tolerance - side * self.offset, 1 - self.slope)
            if alternative == "two-sided":
                end = np.maximum(end, _ratio(tolerance + side * self.offset, 1 + self.slope))
            ends.append(end)
        return np.concatenate(ends), np.repeat([share for _, share in parts], len(self.offset))


def _ratio(room: Floats, rate: Floats) -> Floats:
    """The largest s with ``s * rate <= room``, for rates of 0 or more."""
    never_or_always = np.where(room >= 0, np.inf, -np.inf)
    return np.divide(room, rate, out=never_or_always, where=rate > 1e-11)

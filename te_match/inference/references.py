"""Reference distributions. Each gives a p-value and the interval that agrees with it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from te_match.common.arrays import Floats

ALTERNATIVES = ("two-sided", "greater", "less")


class Reference(Protocol):
    @property
    def center(self) -> float: ...

    def pvalue(self, null: float, alternative: str) -> float: ...

    def interval(self, alpha: float, alternative: str) -> tuple[float, float]:
        """The nulls with a p-value above alpha."""


@dataclass(frozen=True, eq=False)
class EqualTailed(ABC):
    """A distribution for the error ``center - effect``, with half of alpha in each tail."""

    center: float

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

    def interval(self, alpha: float, alternative: str) -> tuple[float, float]:
        level = alpha / 2 if alternative == "two-sided" else alpha
        lower = -np.inf if alternative == "less" else self.center - self.critical(level, 1)
        upper = np.inf if alternative == "greater" else self.center + self.critical(level, -1)
        return lower, upper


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

"""Reference distributions. Each gives a p-value and the interval that agrees with it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from te_match.common.arrays import Floats
from te_match.common.cache import Cache

ALTERNATIVES = ("two-sided", "greater", "less")

# The distances from the estimate, in rough standard errors, at which a studentised test is tried
# before an end of its interval is sought between two of them. The last stands for infinity.
_DISTANCES = np.r_[2.0 ** np.arange(-1, 5, 0.5), 2.0 ** np.arange(5, 9), 2.0**12, 2.0**24]
_HALVINGS = 42
# The shares of their sizes below which a variance is 0, and two statistics are tied.
_ZERO_VARIANCE = 1e-13
_TIE = 1e-9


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

    @property
    def std_error(self) -> float:
        return float(self.errors.std(ddof=1))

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


@dataclass(frozen=True, eq=False)
class Studentised(Reference):
    """Under the null ``center + u``, each arrangement's t statistic is (a - u b) / √variance.

    The variance is c - 2 u d + u² e. The share of arrangements that are as extreme as the sample
    need not fall steadily as the null moves away. A null's p-value is therefore the largest share
    at it or at any of some fixed nulls farther out, and the interval ends where that last falls to
    alpha, which is found by bisection.
    """

    # The rows a and b, and the rows c, d and e. The first column is the sample's own arrangement.
    numerators: Floats
    variances: Floats
    # The rough sizes of the numerator's two parts. They set the scale of the search and of ties.
    sizes: Floats
    # The share of tied draws that count: 1, or a uniform number for the randomized test.
    tie_share: float = 1.0
    _cache: Cache = field(default_factory=Cache, init=False, repr=False)

    @classmethod
    def of(cls, center: float, table: Floats, own: Floats, sizes: Floats) -> "Studentised":
        """From a row of a to e for each arrangement, and the c to e that the sample has instead.

        What the residuals leave of the estimate is the regression's part, which no shuffle moves.
        """
        numerators = (table[:, :2] - table[0, :2] + [0, 1]).T.copy()
        variances = table[:, 2:].T.copy()
        variances[:, 0] = own
        for row, size in ((0, sizes[0]), (2, sizes[1])):
            is_zero = variances[row] <= _ZERO_VARIANCE * size**2
            variances[row, is_zero] = 0
            variances[1, is_zero] = 0
        return cls(center, numerators, variances, sizes)

    def draws(self, null: float) -> Floats:
        """The t statistics, rescaled so that the sample's is the estimate less the null."""
        shift = null - self.center
        numerators, errors = self._imputations(shift)
        # An infinite statistic could not be plotted, so it stands just beyond all the others.
        is_finite = errors > 0
        draws = numerators * np.divide(
            errors[0], errors, out=np.zeros(len(errors)), where=is_finite
        )
        beyond = max(np.abs(draws).max(), abs(shift))
        return np.where(is_finite, draws, np.sign(numerators) * beyond)

    def pvalue(self, null: float, alternative: str) -> float:
        shift = null - self.center
        upward = alternative == "less" or (alternative == "two-sided" and shift > 0)
        side = 1 if upward else -1
        distances, shares = self._profile(side, alternative)
        farther = shares[distances > side * shift].max(initial=0)
        return max(self._share(shift, alternative), float(farther))

    def smallest_pvalue(self, alternative: str) -> float:
        """The p-value of an infinitely distant null."""
        sides = {"two-sided": (-1, 1), "greater": (-1,), "less": (1,)}[alternative]
        return min(float(self._profile(side, alternative)[1][-1]) for side in sides)

    def reach(self, alpha: float, side: int, alternative: str) -> float:
        key = ("reach", alpha, side, alternative)
        return self._cache.get_or_compute(key, lambda: self._reach(alpha, side, alternative))

    def _reach(self, alpha: float, side: int, alternative: str) -> float:
        distances, shares = self._profile(side, alternative)
        accepted = np.flatnonzero(shares > alpha)
        if not len(accepted):
            return 0.0 if alternative == "two-sided" else -np.inf
        if accepted[-1] == len(distances) - 1:
            return np.inf
        inside, outside = distances[accepted[-1] : accepted[-1] + 2]
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            if self._share(side * middle, alternative) > alpha:
                inside = middle
            else:
                outside = middle
        return float(inside)

    def _profile(self, side: int, alternative: str) -> tuple[Floats, Floats]:
        """Fixed distances to one side, in rising order, and the share of extreme draws at each."""

        def work() -> tuple[Floats, Floats]:
            behind = [] if alternative == "two-sided" else -_DISTANCES[::-1]
            distances = np.r_[behind, 0, _DISTANCES] * (self.sizes[0] or 1.0)
            return distances, np.array([self._share(side * d, alternative) for d in distances])

        return self._cache.get_or_compute(("profile", side, alternative), work)

    def _share(self, shift: float, alternative: str) -> float:
        """The share of arrangements that are as extreme as the sample, for a null this far off."""
        numerators, errors = self._imputations(shift)
        with np.errstate(divide="ignore"):
            statistics = numerators / np.where(numerators == 0, 1, errors)
        if alternative == "two-sided":
            statistics = np.abs(statistics)
        elif alternative == "less":
            statistics = -statistics
        own = statistics[0]
        margin = _TIE * (1 + abs(own)) if np.isfinite(own) else 0.0
        n_beyond = np.count_nonzero(statistics > own + margin)
        n_tied = np.count_nonzero(statistics >= own - margin) - n_beyond
        return float((n_beyond + self.tie_share * n_tied) / len(statistics))

    def _imputations(self, shift: float) -> tuple[Floats, Floats]:
        """Each arrangement's numerator and standard error, with rounding errors set to 0."""
        numerators = self.numerators[0] - shift * self.numerators[1]
        numerators[np.abs(numerators) <= 1e-11 * (self.sizes[0] + abs(shift))] = 0
        squares = self.variances[0] + shift**2 * self.variances[2]
        variances = squares - 2 * shift * self.variances[1]
        variances[variances <= _ZERO_VARIANCE * squares] = 0
        return numerators, np.sqrt(variances)

"""Reference distributions. Each gives a p-value and the interval that agrees with it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from te_match.common.arrays import Floats
from te_match.common.cache import Cache

ALTERNATIVES = ("two-sided", "greater", "less")
# The sides of the estimate, -1 for below and 1 for above, on which each test rejects far nulls.
_REJECTING_SIDES = {"two-sided": (-1, 1), "greater": (-1,), "less": (1,)}
_OPPOSITE = {"two-sided": "two-sided", "greater": "less", "less": "greater"}

# The distances from the estimate, in rough standard errors, at which a studentised test is tried
# before an end of its interval is sought between two of them. The last stands for infinity.
_DISTANCES = np.r_[2.0 ** np.arange(-1, 5, 0.5), 2.0 ** np.arange(5, 9), 2.0**12, 2.0**24]
_HALVINGS = 42
# The shares of their sizes below which a variance is 0, and two statistics are tied.
_ZERO_VARIANCE = 1e-13
_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Reference(ABC):
    """The distribution that the estimate ``center`` is referred to, for p-values and intervals."""

    center: float

    @abstractmethod
    def pvalue(self, null: float, alternative: str) -> float:
        """The p-value for the hypothesis that the effect equals ``null``."""

    @abstractmethod
    def margin_of_error(self, alpha: float, side: int, alternative: str) -> float:
        """How far the interval runs below the centre, for a ``side`` of -1, or above it, for 1."""

    def interval(self, alpha: float, alternative: str) -> tuple[float, float]:
        """The lower and upper confidence limits: the range of nulls with a p-value above alpha."""
        center = self.center
        lower = (
            -np.inf
            if alternative == "less"
            else center - self.margin_of_error(alpha, -1, alternative)
        )
        upper = (
            np.inf
            if alternative == "greater"
            else center + self.margin_of_error(alpha, 1, alternative)
        )
        return lower, upper


@dataclass(frozen=True, eq=False)
class Multiple(Reference):
    """The distribution of a ``factor`` times an estimate, which keeps that estimate's own test.

    If the factor is negative, "greater" and "less" change places in that test.
    """

    unscaled: Reference
    factor: float
    unscaled_error: float

    @property
    def std_error(self) -> float:
        return abs(self.factor) * self.unscaled_error

    def pvalue(self, null: float, alternative: str) -> float:
        return self.unscaled.pvalue(null / self.factor, self._side(alternative))

    def margin_of_error(self, alpha: float, side: int, alternative: str) -> float:
        lower, upper = self.interval(alpha, alternative)
        return self.center - lower if side < 0 else upper - self.center

    def interval(self, alpha: float, alternative: str) -> tuple[float, float]:
        ends = self.unscaled.interval(alpha, self._side(alternative))
        lower, upper = sorted(self.factor * end for end in ends)
        return lower, upper

    def _side(self, alternative: str) -> str:
        return alternative if self.factor > 0 else _OPPOSITE[alternative]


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

    def margin_of_error(self, alpha: float, side: int, alternative: str) -> float:
        return self.critical(alpha / 2 if alternative == "two-sided" else alpha, -side)


@dataclass(frozen=True, eq=False)
class Normal(EqualTailed):
    """A normal distribution for the estimate's error."""

    std_error: float

    def tail(self, error: float, sign: int) -> float:
        if self.std_error == 0:
            return float(error <= 0)
        return float(special.ndtr(-error / self.std_error))

    def critical(self, level: float, sign: int) -> float:
        return float(-special.ndtri(level) * self.std_error)


@dataclass(frozen=True, eq=False)
class Student(EqualTailed):
    """Student's t distribution for the estimate's error over its standard error."""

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
        """The smallest p-value that so many draws can give."""
        return (2 if alternative == "two-sided" else 1) / (1 + len(self.errors))

    def tail(self, error: float, sign: int) -> float:
        return (1 + np.count_nonzero(sign * self.errors >= error)) / (1 + len(self.errors))

    def critical(self, level: float, sign: int) -> float:
        """The order statistic of the signed draws that cuts off ``level``; infinite if too few."""
        rank = min(math.floor(level * (1 + len(self.errors)) + 1e-9), len(self.errors))
        return float(np.partition(sign * self.errors, -rank)[-rank]) if rank else np.inf


@dataclass(frozen=True, eq=False)
class Randomization(Reference):
    """The randomization distribution of an estimate, under every null at once.

    Under the null ``center + s``, the statistic is ``-s``, and each rearrangement of the sample
    gives the draw ``offset - s * slope``. Slopes lie in [-1, 1], so each draw is at least as
    extreme as the statistic up to some distance from the centre and not beyond. P-values count
    those distances, and intervals are their quantiles. The sample's own arrangement is among the
    draws.
    """

    offset: Floats
    slope: Floats
    # A draw that is this close to the statistic is tied with it.
    tolerance: float
    # The share of tied draws that count: 1, or a uniform number for the randomized test.
    tie_share: float

    def draws(self, null: float) -> Floats:
        """Each rearrangement's statistic under this null."""
        return self.offset - (null - self.center) * self.slope

    def pvalue(self, null: float, alternative: str) -> float:
        shift = null - self.center
        side = _side_tested(shift, alternative)
        return self._share_beyond(side * shift, side, alternative)

    def smallest_pvalue(self, alternative: str) -> float:
        """The p-value of an infinitely distant null."""
        sides = _REJECTING_SIDES[alternative]
        return min(self._share_beyond(np.inf, side, alternative) for side in sides)

    def _share_beyond(self, distance: float, side: int, alternative: str) -> float:
        """The share of draws that are still extreme for a null at this distance to one side."""
        ends, weights = self._extreme_until(side, alternative)
        return float(weights[ends >= distance].sum() / len(self.offset))

    def margin_of_error(self, alpha: float, side: int, alternative: str) -> float:
        """The distance from the centre to the interval's lower (``side`` -1) or upper (1) end.

        This inverts the test: the end is the farthest null at which more than ``alpha`` of the
        draws are still as extreme as the sample's statistic. A draw is the statistic of one
        rearrangement of the sample. A two-sided interval always holds the estimate.
        """
        ends, weights = self._extreme_until(side, alternative)
        order = np.argsort(-ends)
        accepted = np.cumsum(weights[order]) / len(self.offset) > alpha
        end = float(ends[order][accepted.argmax()])
        return max(end, 0.0) if alternative == "two-sided" else end

    def _extreme_until(self, side: int, alternative: str) -> tuple[Floats, Floats]:
        """How far the null can move while each draw stays as extreme as the statistic, and weights.

        A draw is the statistic of one rearrangement of the sample. The first array has each draw's
        greatest distance, and the second its weight in a p-value. The null moves from the estimate
        by a distance s, down for a ``side`` of -1 and up for 1. The statistic is then
        ``-side * s``, and a draw is ``offset - side * s * slope``, so each comparison is a linear
        inequality in s. A two-sided test also counts the opposite tail.

        Each draw has the weight 1. If only ``tie_share`` of the ties count, it is listed twice:
        with that weight where a tie counts as extreme, and with the rest where it does not.
        """
        tolerances = [self.tolerance]
        weights = [self.tie_share]
        if self.tie_share < 1:
            tolerances.append(-self.tolerance)
            weights.append(1 - self.tie_share)
        ends = []
        for tolerance in tolerances:
            end = _largest_step(tolerance - side * self.offset, 1 - self.slope)
            if alternative == "two-sided":
                end = np.maximum(end, _largest_step(tolerance + side * self.offset, 1 + self.slope))
            ends.append(end)
        return np.concatenate(ends), np.repeat(weights, len(self.offset))


def _side_tested(shift: float, alternative: str) -> int:
    """The end of the interval, -1 or 1, that decides on the null at ``shift`` from the estimate."""
    is_upper = alternative == "less" or (alternative == "two-sided" and shift > 0)
    return 1 if is_upper else -1


def _largest_step(room: Floats, rate: Floats) -> Floats:
    """The largest s with ``s * rate <= room``, for rates of 0 or more."""
    never_or_always = np.where(room >= 0, np.inf, -np.inf)
    return np.divide(room, rate, out=never_or_always, where=rate > 1e-11)


@dataclass(frozen=True, eq=False)
class Studentised(Reference):
    """The permutation distribution of a t statistic, under every null at once.

    Under the null ``center + u``, an arrangement's t statistic is (a - u b) / √(c - 2 u d + u² e).
    The share of arrangements that are as extreme as the sample need not fall steadily as the null
    moves away. A null's p-value is therefore the largest share at it or at any of some fixed nulls
    farther out, and the interval ends where that last falls to alpha, which is found by bisection.
    """

    # The rows a and b, and the rows c, d and e. The first column is the sample's own arrangement.
    numerators: Floats
    variances: Floats
    # The rough sizes of the numerator's a and b. They set the scale of the search and of ties.
    sizes: Floats
    # The share of tied draws that count: 1, or a uniform number for the randomized test.
    tie_share: float = 1.0
    _cache: Cache = field(default_factory=Cache, init=False, repr=False)

    @classmethod
    def of(
        cls, center: float, table: Floats, sample_variance: Floats, sizes: Floats
    ) -> "Studentised":
        """The reference distribution from the coefficients of each arrangement's t statistic.

        Under the null ``center + u``, that statistic is (a - u b) / √(c - 2 u d + u² e). An
        arrangement is one shuffle of the residuals. All numerators are shifted alike, so that the
        sample's is -u, the estimate less the null. The shift is the regression's share of the
        estimate, which no shuffle of residuals moves.

        Parameters
        ----------
        center : float
            The estimate.
        table : array
            A row of a, b, c, d and e for each arrangement. The sample's own comes first.
        sample_variance : array
            The c, d and e that replace those in the sample's row of ``table``. They are larger,
            because the sample's residuals understate the estimate's error.
        sizes : array
            The rough sizes of a and b. A c or an e that is negligible beside the square of its size
            is rounding error, and is set to 0 together with d.
        """
        numerators = (table[:, :2] - table[0, :2] + [0, 1]).T.copy()
        variances = table[:, 2:].T.copy()
        variances[:, 0] = sample_variance
        for row, size in ((0, sizes[0]), (2, sizes[1])):
            is_zero = variances[row] <= _ZERO_VARIANCE * size**2
            variances[row, is_zero] = 0
            variances[1, is_zero] = 0
        return cls(center, numerators, variances, sizes)

    def draws(self, null: float) -> Floats:
        """Each arrangement's t statistic under this null, times the sample's standard error.

        An arrangement is one shuffle of the residuals, and the sample's own comes first. The
        product is on the scale of the effect, where the sample's statistic is the estimate less the
        null.
        """
        shift = null - self.center
        numerators, errors = self._numerators_and_errors(shift)
        # An infinite statistic could not be plotted, so it stands just beyond all the others.
        is_finite = errors > 0
        draws = numerators * np.divide(
            errors[0], errors, out=np.zeros(len(errors)), where=is_finite
        )
        beyond = max(np.abs(draws).max(), abs(shift))
        return np.where(is_finite, draws, np.sign(numerators) * beyond)

    def pvalue(self, null: float, alternative: str) -> float:
        """The largest share of extreme arrangements at this null or at a grid point farther out."""
        shift = null - self.center
        side = _side_tested(shift, alternative)
        distances, shares = self._shares_on_grid(side, alternative)
        farther = shares[distances > side * shift].max(initial=0)
        return max(self._extreme_share(shift, alternative), float(farther))

    def smallest_pvalue(self, alternative: str) -> float:
        """The p-value of an infinitely distant null."""
        sides = _REJECTING_SIDES[alternative]
        return min(float(self._shares_on_grid(side, alternative)[1][-1]) for side in sides)

    def margin_of_error(self, alpha: float, side: int, alternative: str) -> float:
        key = ("interval end", alpha, side, alternative)
        return self._cache.get_or_compute(key, lambda: self._invert_test(alpha, side, alternative))

    def _invert_test(self, alpha: float, side: int, alternative: str) -> float:
        """The distance from the centre to the interval's lower (``side`` -1) or upper (1) end.

        A null is accepted if more than ``alpha`` of the arrangements (shuffles of the residuals)
        are as extreme as the sample. The end is found by bisection, between the farthest accepted
        null on a fixed grid and the next. The distance is infinite if the grid's last null is
        accepted. If no null is accepted, a two-sided interval ends at the estimate, and a one-sided
        interval is empty, with a distance of minus infinity.
        """
        distances, shares = self._shares_on_grid(side, alternative)
        accepted = np.flatnonzero(shares > alpha)
        if not len(accepted):
            return 0.0 if alternative == "two-sided" else -np.inf
        if accepted[-1] == len(distances) - 1:
            return np.inf
        inside, outside = distances[accepted[-1] : accepted[-1] + 2]
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            if self._extreme_share(side * middle, alternative) > alpha:
                inside = middle
            else:
                outside = middle
        return float(inside)

    def _shares_on_grid(self, side: int, alternative: str) -> tuple[Floats, Floats]:
        """A rising grid of distances to nulls, and the share of extreme arrangements at each.

        An arrangement (a shuffle of the residuals) is extreme if its t statistic is at least as
        extreme as the sample's. The grid brackets the interval's ends. The nulls lie below the
        estimate for a ``side`` of -1, and above it for 1. A one-sided interval can end on the other
        side of the estimate, so its grid has negative distances too. The result is cached.
        """

        def compute() -> tuple[Floats, Floats]:
            other_side = [] if alternative == "two-sided" else -_DISTANCES[::-1]
            distances = np.r_[other_side, 0, _DISTANCES] * (self.sizes[0] or 1.0)
            return distances, np.array(
                [self._extreme_share(side * d, alternative) for d in distances]
            )

        return self._cache.get_or_compute(("grid", side, alternative), compute)

    def _extreme_share(self, shift: float, alternative: str) -> float:
        """The share of arrangements whose t statistic is at least as extreme as the sample's.

        An arrangement is one shuffle of the residuals. The null is the estimate plus ``shift``, and
        the sample is the first arrangement. Statistics within rounding error of the sample's are
        ties, each of which counts as ``tie_share``.
        """
        numerators, errors = self._numerators_and_errors(shift)
        with np.errstate(divide="ignore"):
            statistics = numerators / np.where(numerators == 0, 1, errors)
        if alternative == "two-sided":
            statistics = np.abs(statistics)
        elif alternative == "less":
            statistics = -statistics
        observed = statistics[0]
        margin = _TIE * (1 + abs(observed)) if np.isfinite(observed) else 0.0
        n_beyond = np.count_nonzero(statistics > observed + margin)
        n_tied = np.count_nonzero(statistics >= observed - margin) - n_beyond
        return float((n_beyond + self.tie_share * n_tied) / len(statistics))

    def _numerators_and_errors(self, shift: float) -> tuple[Floats, Floats]:
        """The numerator and the standard error of each arrangement's t statistic.

        The null is the estimate plus ``shift``. Values that are only rounding error are set to 0.
        """
        numerators = self.numerators[0] - shift * self.numerators[1]
        numerators[np.abs(numerators) <= 1e-11 * (self.sizes[0] + abs(shift))] = 0
        squares = self.variances[0] + shift**2 * self.variances[2]
        variances = squares - 2 * shift * self.variances[1]
        variances[variances <= _ZERO_VARIANCE * squares] = 0
        return numerators, np.sqrt(variances)

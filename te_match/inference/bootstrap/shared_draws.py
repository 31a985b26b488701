"""The wild bootstrap's multipliers, kept so that any number of estimates can share them."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from te_match.common.arrays import Floats, dot
from te_match.estimation.estimate import Estimate
from te_match.inference.base import Resampling, clusters_for
from te_match.inference.bootstrap.combinations import GroupedTerms
from te_match.inference.bootstrap.groups import Groups

# The lower point, the upper point, and the chance of the upper.
_TWO_POINTS = {
    "mammen": ((1 - 5**0.5) / 2, (1 + 5**0.5) / 2, (5 - 5**0.5) / 10),
    "rademacher": (-1.0, 1.0, 0.5),
}
# Six equally likely points give few clusters many more distinct draws than two points do.
_WEBB_POINTS = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1]
DISTRIBUTIONS = (*_TWO_POINTS, "normal", "webb")


@dataclass(frozen=True, eq=False)
class Multipliers:
    """One multiplier for each group in each draw, the same whenever it is asked for.

    They would fill much memory, so they are made again each time, from two random streams. The
    first serves the groups that enter the first estimate, which is all that a single fit needs.
    The second serves the other groups.
    """

    method: Resampling
    distribution: str
    groups: Groups
    # Whether a mean of estimates, such as a panel's leads, takes the mean of their terms.
    averages_terms: bool
    # The first estimate's deviation in each group; all 0 if no estimate came first.
    first: Floats
    # The user's generator as it was before any draws. Only copies of it are used.
    start: np.random.Generator

    @classmethod
    def seeded(
        cls,
        method: Resampling,
        distribution: str,
        groups: Groups,
        averages_terms: bool,
        first: Floats,
    ) -> "Multipliers":
        """New wild-bootstrap multipliers, stored as a copy of the state of the method's ``rng``.

        A multiplier is the random factor that a draw gives to one of the ``groups`` of units, and
        ``distribution`` names its distribution, such as "mammen". If the user gave a generator, the
        generator is advanced, so that the user's next fit gets other draws.

        ``first`` has what each group adds to the error of the first estimate that the multipliers
        will serve, or zeros if there is none yet. ``averages_terms`` says whether the error terms
        of a mean of estimates, such as a panel's leads, are the means of those estimates' own
        terms.
        """
        generator = np.random.default_rng(method.rng)
        start = deepcopy(generator)
        generator.integers(2**63, size=2)
        return cls(method, distribution, groups, averages_terms, first, start)

    def terms(self, estimate: Estimate) -> GroupedTerms:
        """The terms of an estimate on some or all of the rows, in these multipliers' groups."""
        clusters = clusters_for(self.method, estimate.sample)
        return GroupedTerms(estimate, clusters, self.groups, self.averages_terms)

    def draws(self, deviations: Floats) -> Floats:
        """The bootstrap draws of an error: the sum over groups of a multiplier times a deviation.

        ``deviations`` has what each group of units adds to an estimate's error, and a multiplier is
        a random factor with mean 0 and variance 1. Every call starts from the same random state, so
        all estimates get the same multipliers. The groups that enter the first estimate (the one
        that the multipliers were seeded for) take their multipliers from one random stream, and the
        other groups from the next.
        """
        method = replace(self.method, rng=deepcopy(self.start))
        is_first = self.first != 0
        if self.distribution == "normal":
            return self._normal_draws(method, deviations)
        draws = _sums(method, deviations[is_first], self.distribution)
        if deviations[~is_first].any():
            draws += _sums(method, deviations[~is_first], self.distribution)
        return draws

    def _normal_draws(self, method: Resampling, deviations: Floats) -> Floats:
        """The draws of the sum of ``deviations``, one for each group, times normal multipliers.

        A deviation is what a group of units adds to an estimate's error. The draws must be
        correlated rightly with those of the first estimate, for which the multipliers were seeded.
        So the deviations are split into their projection on the first estimate's deviations and a
        remainder at right angles. Normal multipliers give independent sums along those two
        directions. The first sum is a multiple of the first estimate's draws, which take only one
        random number each. The remainder gets a multiplier for each group, from the next random
        stream of ``method``.
        """
        draws = _sums(method, self.first[self.first != 0], "normal")
        if np.array_equal(deviations, self.first):
            return draws
        slope = dot(deviations, self.first) / (dot(self.first, self.first) or 1)
        orthogonal = deviations - slope * self.first
        return slope * draws + method._draw(partial(_normal_sums, orthogonal), len(orthogonal))


def wild_sums(terms: Floats, multiplier: str, rng: np.random.Generator, size: int) -> Floats:
    """``size`` wild-bootstrap draws: the sum of the terms, each times an independent multiplier.

    A multiplier is a random factor. The argument ``multiplier`` names the factors' distribution,
    which has mean 0 and variance 1: "normal", Webb's six points, or the two points of "mammen" or
    "rademacher".
    """
    if multiplier == "normal":
        # A sum of independent normal terms is itself exactly normal.
        return np.sqrt(np.sum(terms**2)) * rng.standard_normal(size)
    if multiplier == "webb":
        return np.einsum("ij,j->i", rng.choice(_WEBB_POINTS, (size, len(terms))), terms)
    lower, upper, chance = _TWO_POINTS[multiplier]
    is_upper = coin_flips(rng, chance, size, len(terms))
    return lower * terms.sum() + (upper - lower) * np.einsum("ij,j->i", is_upper, terms)


def coin_flips(rng: np.random.Generator, chance: float, size: int, n_coins: int) -> Floats:
    """A ``size`` by ``n_coins`` array of independent zeros and ones, each 1 with this ``chance``.

    Each takes 32 random bits, at half the cost of a uniform float.
    """
    words = rng.bit_generator.random_raw((size * n_coins + 1) // 2).view(np.uint32)
    heads = words[: size * n_coins] < np.uint32(round(chance * 2**32))
    return heads.reshape(size, n_coins).astype(float)


def _sums(method: Resampling, terms: Floats, distribution: str) -> Floats:
    """All of the method's draws of `wild_sums`, from its next random stream."""
    return method._draw(partial(wild_sums, terms, distribution), len(terms))


def _normal_sums(terms: Floats, rng: np.random.Generator, size: int) -> Floats:
    """``size`` draws of the sum of the terms, with an explicit normal multiplier for each."""
    return np.einsum("ij,j->i", rng.standard_normal((size, len(terms))), terms)

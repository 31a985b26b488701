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
    # Whether a mean of estimates is taken part by part.
    by_parts: bool
    # The first estimate's deviation in each group; all 0 if no estimate came first.
    first: Floats
    # The user's generator as it was before any draws. Only copies of it are used.
    start: np.random.Generator

    @classmethod
    def seeded(
        cls, method: Resampling, distribution: str, groups: Groups, by_parts: bool, first: Floats
    ) -> "Multipliers":
        """New multipliers from the method's ``rng``. A generator moves on, as after any draws."""
        generator = np.random.default_rng(method.rng)
        start = deepcopy(generator)
        generator.integers(2**63, size=2)
        return cls(method, distribution, groups, by_parts, first, start)

    def terms(self, estimate: Estimate) -> GroupedTerms:
        """The terms of an estimate on some or all of the rows, in these multipliers' groups."""
        clusters = clusters_for(self.method, estimate.sample)
        return GroupedTerms(estimate, clusters, self.groups, self.by_parts)

    def draws(self, deviations: Floats) -> Floats:
        """For each draw, the sum over the groups of their multipliers times ``deviations``."""
        method = replace(self.method, rng=deepcopy(self.start))
        is_first = self.first != 0
        if self.distribution == "normal":
            return self._normal_draws(method, deviations)
        draws = _sums(method, deviations[is_first], self.distribution)
        if deviations[~is_first].any():
            draws += _sums(method, deviations[~is_first], self.distribution)
        return draws

    def _normal_draws(self, method: Resampling, deviations: Floats) -> Floats:
        """Normal multipliers are independent along any directions at right angles.

        So the first stream needs only one number for each draw, along the first estimate's
        deviations. The second stream serves what is left of these ones.
        """
        draws = _sums(method, self.first[self.first != 0], "normal")
        if np.array_equal(deviations, self.first):
            return draws
        slope = dot(deviations, self.first) / (dot(self.first, self.first) or 1)
        rest = deviations - slope * self.first
        return slope * draws + method._draw(partial(_normal_sums, rest), len(rest))


def wild_sums(terms: Floats, multiplier: str, rng: np.random.Generator, size: int) -> Floats:
    """``size`` draws of the sum of the terms, each times an independent multiplier."""
    if multiplier == "normal":
        # A sum of independent normal terms is itself exactly normal.
        return np.sqrt(np.sum(terms**2)) * rng.standard_normal(size)
    if multiplier == "webb":
        return np.einsum("ij,j->i", rng.choice(_WEBB_POINTS, (size, len(terms))), terms)
    lower, upper, chance = _TWO_POINTS[multiplier]
    is_upper = coin_flips(rng, chance, size, len(terms))
    return lower * terms.sum() + (upper - lower) * np.einsum("ij,j->i", is_upper, terms)


def coin_flips(rng: np.random.Generator, chance: float, size: int, n_coins: int) -> Floats:
    """Ones and zeros from 32 random bits each, at half the cost of uniform floats."""
    words = rng.bit_generator.random_raw((size * n_coins + 1) // 2).view(np.uint32)
    heads = words[: size * n_coins] < np.uint32(round(chance * 2**32))
    return heads.reshape(size, n_coins).astype(float)


def _sums(method: Resampling, terms: Floats, distribution: str) -> Floats:
    return method._draw(partial(wild_sums, terms, distribution), len(terms))


def _normal_sums(terms: Floats, rng: np.random.Generator, size: int) -> Floats:
    return np.einsum("ij,j->i", rng.standard_normal((size, len(terms))), terms)

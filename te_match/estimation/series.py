"""Functions z of the terms, computed for a few rows at a time to save memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, ratio, sum_by
from te_match.common.memory import Memory, fingerprint

_VALUES_AT_ONCE, _VALUES_KEPT = 2**18, 2**20


@dataclass(frozen=True, eq=False)
class Series:
    features: Callable[[Floats], Floats]
    width: int
    terms: Floats
    # Each row's stratum, and the mean z that is taken from each stratum's rows.
    strata: Ints | None = None
    means: Floats | None = None
    # Every row's z, if that is little.
    whole: Floats | None = None
    # Any further variables, a row for each, and each stratum's slopes of z on them, taken likewise.
    along: Floats | None = None
    slopes: Floats | None = None
    _totals: Memory = field(default_factory=Memory, init=False)

    def __post_init__(self) -> None:
        if self.whole is None and len(self.terms) * self.width <= _VALUES_KEPT:
            object.__setattr__(self, "whole", self.features(self.terms))

    def blocks(self, rows: Ints | None = None) -> Iterator[tuple[slice, Floats]]:
        """Stretches of ``rows``, or of all rows, with their z."""
        step = max(1024, _VALUES_AT_ONCE // self.width)
        for start in range(0, len(self.terms if rows is None else rows), step):
            part = slice(start, start + step)
            which = part if rows is None else rows[part]
            z = self.features(self.terms[which]) if self.whole is None else self.whole[which]
            if self.strata is not None and self.means is not None:
                z = z - self.means[self.strata[which]]
                if self.along is not None and self.slopes is not None:
                    for values, slopes in zip(self.along, self.slopes, strict=True):
                        z -= values[which, None] * slopes[self.strata[which]]
            yield part, z

    def within(self, strata: Ints, rows: Ints, mass: Floats) -> "Series":
        """The same less each stratum's weighted mean in ``rows``."""
        # Strata without such rows share one mean of 0.
        used, number = np.unique(strata[rows], return_inverse=True)
        renumbered = np.full(strata.max() + 1, len(used))
        renumbered[used] = np.arange(len(used))
        strata, means = renumbered[strata], np.zeros((len(used) + 1, self.width))
        for names, sums in self.group_totals(strata, rows, mass):
            means[names] = sums
        means = ratio(means, sum_by(number, mass, len(means))[:, None])
        return replace(self, strata=strata, means=means)

    def narrowed(self, features: Callable[[Floats], Floats], kept: Bools) -> "Series":
        """With only the ``kept`` columns, which ``features`` computes."""
        parts = self.means, self.whole, self.slopes
        means, whole, slopes = (None if z is None else z[..., kept] for z in parts)
        width = int(kept.sum())
        return Series(features, width, self.terms, self.strata, means, whole, self.along, slopes)

    def gram(self, rows: Ints, mass: Floats, outcome: Floats) -> Floats:
        """The weighted cross-products of z and, last, the outcome."""
        gram = np.zeros((self.width + 1, self.width + 1))
        for part, z in self.blocks(rows):
            root, scaled = np.sqrt(mass[part]), np.empty((self.width + 1, len(z)))
            np.multiply(z.T, root, out=scaled[:-1])
            np.multiply(outcome[rows[part]], root, out=scaled[-1])
            gram += scaled @ scaled.T
        return gram

    def total(self, amounts: Floats) -> Floats:
        """The sum of the amounts times z."""
        return self._totals.recall(fingerprint(amounts), lambda: self._total(amounts))

    def _total(self, amounts: Floats) -> Floats:
        rows = np.flatnonzero(amounts)
        parts = (np.einsum("i,ij->j", amounts[rows[part]], z) for part, z in self.blocks(rows))
        return sum(parts, np.zeros(self.width))

    def group_totals(self, group: Ints, rows: Ints, mass: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Some groups and their sums of mass times z. A group's last appearance is its total."""
        order = np.argsort(group[rows], kind="stable")
        rows, mass = rows[order], mass[order]
        open_group, open_sum = -1, np.zeros(self.width)
        for part, z in self.blocks(rows):
            names, starts = np.unique(group[rows[part]], return_index=True)
            sums = np.add.reduceat(z * mass[part, None], starts)
            if names[0] == open_group:
                sums[0] += open_sum
            open_group, open_sum = names[-1], sums[-1]
            yield names, sums

    def times(self, coefficients: Floats, rows: Ints | None = None) -> Floats:
        parts = [np.einsum("ij,j->i", z, coefficients) for _, z in self.blocks(rows)]
        return np.concatenate([np.empty(0), *parts])

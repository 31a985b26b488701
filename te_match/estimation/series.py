"""The design matrix of a series regression, computed a few rows at a time to save memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, nonzero_rows, ratio, sum_by
from te_match.common.cache import Cache, fingerprint

_VALUES_AT_ONCE = 2**18
_VALUES_KEPT = 2**20


@dataclass(frozen=True, eq=False)
class Series:
    """A design matrix that is computed on demand: ``width`` functions z of each row's terms.

    It may be centred within strata, and have the strata's own slopes partialled out.
    """

    # Turns some rows of the terms into those rows of z.
    features: Callable[[Floats], Floats]
    width: int
    terms: Floats
    # Each row's stratum, and the mean z that is taken from each stratum's rows.
    strata: Ints | None = None
    means: Floats | None = None
    # Every row's z before any centring, if that takes little memory.
    whole: Floats | None = None
    # Any further variables, a row for each, and each stratum's slopes of z on them, taken likewise.
    along: Floats | None = None
    slopes: Floats | None = None
    _totals: Cache = field(default_factory=Cache, init=False)

    def __post_init__(self) -> None:
        if self.whole is None and len(self.terms) * self.width <= _VALUES_KEPT:
            object.__setattr__(self, "whole", self.features(self.terms))

    def blocks(self, rows: Ints | None = None) -> Iterator[tuple[slice, Floats]]:
        """The design matrix z of these rows, or of all, in blocks that fit in a little memory.

        Each block comes with its slice of ``rows``. Where the series has them, each stratum's means
        are subtracted, and then the stratum's slopes times the variables on which strata have
        slopes of their own (``along``).
        """
        for block in self._slices(len(self.terms if rows is None else rows)):
            selected = block if rows is None else rows[block]
            z = self.features(self.terms[selected]) if self.whole is None else self.whole[selected]
            yield block, self._centred(z, selected)

    def _slices(self, n_rows: int) -> Iterator[slice]:
        step = max(1024, _VALUES_AT_ONCE // self.width)
        return (slice(start, start + step) for start in range(0, n_rows, step))

    def _centred(self, z: Floats, rows: Ints | slice, out: Floats | None = None) -> Floats:
        """These rows' z less any means and slopes of their strata."""
        if self.strata is not None and self.means is not None:
            z = np.subtract(z, self.means[self.strata[rows]], out=out)
            if self.along is not None and self.slopes is not None:
                for values, slopes in zip(self.along, self.slopes, strict=True):
                    z -= values[rows, None] * slopes[self.strata[rows]]
        return z

    def within(self, strata: Ints, rows: Ints, mass: Floats) -> "Series":
        """The same design matrix less each stratum's mean: the within transformation.

        ``strata`` covers every row. The means are taken over ``rows``, whose weights are ``mass``.
        The strata are renumbered. All strata with none of ``rows`` share the last number, whose
        mean is 0, so their rows are not centred.
        """
        used, stratum_of_row = np.unique(strata[rows], return_inverse=True)
        renumbered = np.full(strata.max() + 1, len(used))
        renumbered[used] = np.arange(len(used))
        strata = renumbered[strata]
        means = np.zeros((len(used) + 1, self.width))
        for strata_in_block, sums in self.group_totals(strata, rows, mass):
            means[strata_in_block] = sums
        means = ratio(means, sum_by(stratum_of_row, mass, len(means))[:, None])
        return replace(self, strata=strata, means=means)

    def narrowed(self, features: Callable[[Floats], Floats], kept: Bools) -> "Series":
        """The same design matrix with only the ``kept`` columns, which ``features`` computes."""
        stored = (self.means, self.whole, self.slopes)
        means, whole, slopes = (None if z is None else z[..., kept] for z in stored)
        width = int(kept.sum())
        return Series(features, width, self.terms, self.strata, means, whole, self.along, slopes)

    def gram(self, rows: Ints, mass: Floats, outcome: Floats) -> Floats:
        """The weighted cross-products over ``rows`` of the design matrix z and, last, the outcome.

        ``mass`` has a weight for each of ``rows``, and ``outcome`` a value for every row.
        """
        gram = np.zeros((self.width + 1, self.width + 1))
        for block in self._slices(len(rows)):
            selected = rows[block]
            # A row for each column, filled in place: copies would take longer than the product.
            scaled = np.empty((self.width + 1, len(selected)))
            columns = scaled[:-1]
            if self.whole is None:
                columns[:] = self.features(self.terms[selected]).T
            else:
                self.whole.T.take(selected, axis=1, out=columns, mode="clip")  # "raise" would copy
            self._centred(columns.T, selected, out=columns.T)
            scaled[-1] = outcome[selected]
            scaled *= np.sqrt(mass[block])
            gram += scaled @ scaled.T
        return gram

    def total(self, amounts: Floats) -> Floats:
        """The sum over rows of each row's amount times its z, which is Z' ``amounts``."""
        return self._totals.get_or_compute(fingerprint(amounts), lambda: self._total(amounts))

    def _total(self, amounts: Floats) -> Floats:
        rows = nonzero_rows(amounts)
        sums = (np.einsum("i,ij->j", amounts[rows[block]], z) for block, z in self.blocks(rows))
        return sum(sums, np.zeros(self.width))

    def group_totals(self, group: Ints, rows: Ints, mass: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Each group's weighted sum of the design matrix z over ``rows``, a block at a time.

        ``group`` covers every row, and ``mass`` has a weight for each of ``rows``. Each block
        yields the numbers of its groups and their sums. A group that runs on into the next block
        appears again with its sum carried over, so its last appearance is its total.
        """
        order = np.argsort(group[rows], kind="stable")
        rows = rows[order]
        mass = mass[order]
        open_group = -1
        open_sum = np.zeros(self.width)
        for block, z in self.blocks(rows):
            groups, starts = np.unique(group[rows[block]], return_index=True)
            sums = np.add.reduceat(z * mass[block, None], starts)
            if groups[0] == open_group:
                sums[0] += open_sum
            open_group = groups[-1]
            open_sum = sums[-1]
            yield groups, sums

    def times(self, coefficients: Floats, rows: Ints | None = None) -> Floats:
        """The design matrix of these rows, or of all, times the coefficients."""
        products = [np.einsum("ij,j->i", z, coefficients) for _, z in self.blocks(rows)]
        return np.concatenate([np.empty(0), *products])

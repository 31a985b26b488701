"""Draw resamples within each arm and estimate the effect on each."""

from contextlib import suppress

import numpy as np

from te_match.arrays import Floats, Ints, sum_by
from te_match.estimation import Estimate, bias_weights, estimate_effect
from te_match.exceptions import DataError
from te_match.inference.bootstrap.batch_search import Batch, NeighborLists, match_by_search
from te_match.matching.moments import linear_fit, standardise

# Above this share of the pool, most units find their match among a few fixed neighbours.
_DENSE_SHARE = 0.3


class Resampler:
    """Gives each resample's estimate, NaN if it fails, and its number of matched focal units."""

    def __init__(self, estimate: Estimate, sizes: dict[bool, int], with_replacement: bool) -> None:
        sample, spec = estimate.sample, estimate.spec
        self.sample, self.spec, self.cells = sample.without_source(), spec, estimate.cells
        self.scales = estimate.geometry.scales
        self.sizes, self.with_replacement = sizes, with_replacement
        self.arm_rows = {arm: np.flatnonzero(sample.treated == arm) for arm in sizes}
        self.outcome = sample.outcome - sample.outcome.mean()
        self.bias_terms = (
            None if sample.bias_terms is None else standardise(sample.bias_terms).values
        )
        share = min(sizes[arm] / len(self.arm_rows[arm]) for arm in spec.pool_arms)
        self.lists = None
        if share > _DENSE_SHARE and not spec.uses_score:
            self.lists = NeighborLists(self.cells, spec, share)
        self.width = sum(sizes.values()) * max(2, spec.n_neighbors)
        if spec.uses_score:
            self.width = max(self.width, 2**14)  # each draw is slow, so keep batches short

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        return self.estimates(self.draw_rows(rng, size))

    def draw_rows(self, rng: np.random.Generator, size: int) -> Ints:
        """The rows in each of ``size`` resamples: controls, then treated."""
        parts = []
        for arm, rows in self.arm_rows.items():
            if self.with_replacement:
                picks = rng.integers(len(rows), size=(size, self.sizes[arm]))
            else:
                picks = np.array(
                    [rng.choice(len(rows), self.sizes[arm], False) for _ in range(size)]
                )
            parts.append(rows[picks])
        return np.hstack(parts)

    def estimates(self, rows: Ints) -> Floats:
        if self.spec.uses_score:
            return np.array([self._refit(resample) for resample in rows])
        drawn = self.cells.of_row[rows]
        batch = self.lists.match(drawn) if self.lists else None
        batch = batch or match_by_search(self.cells, self.spec, drawn)
        return self._evaluate(batch, rows)

    def _refit(self, rows: Ints) -> tuple[float, float]:
        """A refitted score moves every unit, so nothing carries over but the scales."""
        with suppress(DataError):
            estimate = estimate_effect(self.sample.units(rows), self.spec, self.scales)
            return estimate.value, estimate.n_focal
        return np.nan, 0

    def _evaluate(self, batch: Batch, rows: Ints) -> Floats:
        node, count, source, target = batch
        set_size = sum_by(source, count[target], len(count))
        focal = (set_size > 0)[node]
        usage = sum_by(target, count[source] / set_size[source], len(count))[node]
        signs = np.repeat([-1.0, 1.0], [self.sizes[False], self.sizes[True]])
        outcome = self.outcome[rows]
        totals = np.einsum("ij,ij,j->i", focal + usage, outcome, signs)
        n_matched = np.count_nonzero(focal, axis=1)
        for draw in np.flatnonzero(n_matched) if self.bias_terms is not None else ():
            assert self.bias_terms is not None
            terms = self.bias_terms[rows[draw]]
            for arm in self.spec.pool_arms:
                in_arm = (signs > 0) == arm
                if usage[draw, in_arm].any():
                    weights = bias_weights(self.spec, in_arm, usage[draw])
                    slopes = linear_fit(terms, outcome[draw], weights)[1]
                    balance = signs * np.where(in_arm, usage[draw], focal[draw])
                    totals[draw] -= np.einsum("i,ij,j->", balance, terms, slopes)
        values = np.divide(totals, n_matched, out=np.full(len(rows), np.nan), where=n_matched > 0)
        return np.column_stack([values, n_matched])

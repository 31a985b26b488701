"""Draw resamples within each arm and estimate the effect on each."""

from contextlib import suppress

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, sum_by
from te_match.estimation.estimate import Estimate, Recipe
from te_match.estimation.regression import Problem
from te_match.exceptions import DataError
from te_match.inference.bootstrap.batch_search import Batch, NeighborLists, match_by_search

# Above this share of the reservoir, most units find their match among a few fixed neighbours.
_DENSE_SHARE = 0.3


class Resampler:
    """Draws resamples within each arm, matches each one afresh, and estimates its effect."""

    def __init__(self, estimate: Estimate, sizes: dict[bool, int], with_replacement: bool) -> None:
        """Prepare to draw ``sizes[True]`` treated units and ``sizes[False]`` controls at a time.

        Each row of the estimate's sample must be a single unit. There are three ways to match a
        resample. If a resample only changes the counts of the sample's cells (groups of identical
        rows), a whole batch is matched at once: from fixed lists of neighbours if resamples are
        large, and else by one search. Otherwise, as when a score must be refitted, each resample is
        fitted from scratch.
        """
        sample = estimate.sample
        spec = estimate.spec
        design = estimate.design
        self.recipe = Recipe(sample.without_source(), spec, estimate.outcome, estimate.adjustment)
        self.spec = spec
        self.cells = design.cells
        self.scales = design.geometry.scales
        self.sizes = sizes
        self.with_replacement = with_replacement
        self.arm_rows = {arm: np.flatnonzero(sample.treated == arm) for arm in sizes}
        self.outcome = estimate.outcome.values - estimate.level
        # Under the plain rules, a resample is only new counts on the sample's cells.
        self.on_cells = (
            not design.geometry.scores
            and spec.keeps_ties
            and spec.coarsening is None
            and sample.forbidden is None
            and spec.min_neighbors == spec.n_neighbors
        )
        share = min(sizes[arm] / len(self.arm_rows[arm]) for arm in spec.reservoir_arms)
        self.lists = None
        if share > _DENSE_SHARE and self.on_cells:
            self.lists = NeighborLists(self.cells, spec, share)
        # About how many values one resample takes, which sets the size of a batch.
        self.width = sum(sizes.values()) * max(2, spec.min_neighbors)
        if not self.on_cells:
            self.width = max(self.width, 2**14)  # each draw is slow, so keep batches short

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """The estimate and the number of matched focal units in each of ``size`` new resamples."""
        return self.estimates(self.draw_rows(rng, size))

    def draw_rows(self, rng: np.random.Generator, size: int) -> Ints:
        """The sample's row numbers in ``size`` random resamples, with one resample to a row.

        Each arm is drawn separately, to its fixed size. The controls come first, then the treated.
        """
        drawn_by_arm = []
        for arm, rows in self.arm_rows.items():
            if self.with_replacement:
                picks = rng.integers(len(rows), size=(size, self.sizes[arm]))
            else:
                picks = np.array(
                    [rng.choice(len(rows), self.sizes[arm], False) for _ in range(size)]
                )
            drawn_by_arm.append(rows[picks])
        return np.hstack(drawn_by_arm)

    def estimates(self, rows: Ints) -> Floats:
        """For each resample in ``rows``, its estimate and its number of matched focal units.

        ``rows`` has one resample to a row, as row numbers of the sample. Focal units are those that
        look for matches. The result has a row for each resample, which is NaN and 0 if the resample
        fails.
        """
        if not self.on_cells:
            return np.array([self._refit(resample) for resample in rows])
        drawn = self.cells.of_row[rows]
        batch = self.lists.match(drawn) if self.lists else None
        batch = batch or match_by_search(self.cells, self.spec, drawn)
        return self._estimates_from_matches(batch, rows)

    def _refit(self, rows: Ints) -> tuple[float, float]:
        """One resample's estimate and number of matched focal units, or NaN and 0 if it fails.

        It is fitted from scratch, with nothing carried over but the metric's scales.
        """
        with suppress(DataError):
            estimate = self.recipe.take(rows).run(self.scales)
            return estimate.value, estimate.design.n_focal
        return np.nan, 0

    def _estimates_from_matches(self, batch: Batch, rows: Ints) -> Floats:
        """For each resample, its matching estimate and its number of matched focal units.

        ``rows`` has a row of the sample's row numbers for each resample, controls first. ``batch``
        has their matches, as links between nodes (identical units within one resample). Focal units
        are those that have matches, and a unit's usage is the sum of its shares as a match (1 / M
        each time that it is one of M matches).

        The estimate is Σ sign (focal + usage) outcome, less any regression adjustment, over the
        number of focal units. The sign is 1 for the treated and -1 for controls. The estimate is
        NaN if nobody was matched.
        """
        node, count, source, target = batch
        set_size = sum_by(source, count[target], len(count))
        focal = (set_size > 0)[node]
        usage = sum_by(target, count[source] / set_size[source], len(count))[node]
        signs = np.repeat([-1.0, 1.0], [self.sizes[False], self.sizes[True]])
        outcome = self.outcome[rows]
        totals = np.einsum("ij,ij,j->i", focal + usage, outcome, signs)
        n_matched = np.count_nonzero(focal, axis=1)
        if self.recipe.adjustment:
            for draw in np.flatnonzero(n_matched):
                totals[draw] -= self._bias(rows[draw], signs, focal[draw], usage[draw])
        values = np.divide(totals, n_matched, out=np.full(len(rows), np.nan), where=n_matched > 0)
        return np.column_stack([values, n_matched])

    def _bias(self, rows: Ints, signs: Floats, focal: Bools, usage: Floats) -> float:
        """The regression estimate of one resample's matching bias, summed over its focal units.

        The bias regression is refitted in each arm that supplies matches. The bias is the gap
        between its predictions for the focal units and for their matches, as treated less control.

        Parameters
        ----------
        rows : array
            The sample's row for each drawn unit.
        signs : array
            1 for each treated unit, and -1 for each control.
        focal : array
            Whether each unit looked for matches and found some.
        usage : array
            The sum of each unit's shares as a match: 1 / M each time that it is one of M matches.
        """
        sample = self.recipe.sample
        adjustment = self.recipe.adjustment
        ones = np.ones(len(rows))
        assert adjustment is not None
        bias = 0.0
        for arm in self.spec.reservoir_arms:
            reservoir = (signs > 0) == arm
            problem = Problem(
                adjustment.terms.values[rows],
                self.outcome[rows],
                self.recipe.outcome.values[rows],
                weights=reservoir * usage,
                targets=1.0 * (focal & ~reservoir),
                counts=ones,
                reservoir=reservoir,
                strata=None if sample.strata is None else sample.strata[rows],
                labels=sample.labels.take(rows),
                seed=self.spec.seed,
                periods=None if sample.periods is None else sample.periods.codes[rows],
            )
            if problem.weights.any():
                predictions = adjustment.fit(problem, ones).predictions
                bias += dot(signs * (problem.weights + problem.targets), predictions)
        return bias

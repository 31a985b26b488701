"""The studentised permutation test, which is about the average effect."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from te_match.common.arrays import Floats, Ints, effective_size
from te_match.common.checks import DefaultNumber
from te_match.common.parallel import run_seeded
from te_match.data.sample import Clusters
from te_match.estimation.estimate import Estimate
from te_match.inference import cautions
from te_match.inference.base import Clustered, Findings, clusters_for
from te_match.inference.diagnosis import allowance_notes
from te_match.inference.randomization import doubts
from te_match.inference.randomization.arrangements import Orders, in_blocks
from te_match.inference.randomization.methods import RandomizationTest
from te_match.inference.randomization.moments import Moments, moments_of
from te_match.inference.randomization.residuals import Residuals, blind_residuals
from te_match.inference.references import Studentised
from te_match.inference.survey import clusters_in_words, survey_notes
from te_match.matching.specification import ARM_NOUNS

# With more units than this, a shuffle of them all for every draw would take seconds.
_MANY_UNITS = 5000
# They are then dealt into this many blocks, provided that so many units share the variance and that
# the blocks' sums fit in memory. Otherwise the default number of draws is cut.
_N_BLOCKS = 50
_LEAST_SHARING = 500
_MOST_SUMS_KEPT = 2**23
_FEWER_DRAWS = 999
_LEAST_SHUFFLES_A_BLOCK = 100
_VALUES_AT_ONCE = 2**18


@dataclass(frozen=True, kw_only=True, eq=False)
class PermutationT(RandomizationTest, Clustered):
    """``"permutation-t"``: shuffle residuals within each component, and compare t statistics.

    Dividing each arrangement's estimate by its own standard error makes this a test of the average
    effect, even if treatment changes the outcome's spread. It takes every estimand, regression and
    statistic, sampling weights and clusters. It gives a p-value and an interval, and no standard
    error.

    Parameters
    ----------
    n_resamples : int
        If there are no more distinct arrangements than this, all are enumerated. The default falls
        to 999 if over 5,000 units have very uneven weights or over 400 clusters.
    randomized : bool
        Break ties with the statistic at random.
    cluster : str or array, optional
        A column's name, or a label for each row of the data. By default, the model's clusters.

    References
    ----------
    Chung and Romano (2013), "Exact and asymptotically robust permutation tests", Annals of
    Statistics 41, 484-507.

    Examples
    --------
    >>> from te_match import MatchATE, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=300).sample(0)
    >>> model = MatchATE.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.PermutationT(rng=0))
    >>> res.conf_int().round(1).iloc[0].tolist()
    [-0.3, 0.3]
    """

    name: ClassVar[str] = "permutation-t"
    label: ClassVar[str] = "Studentised permutation test"
    _takes_sampling_weights: ClassVar[bool] = True
    _takes_pseudo_outcomes: ClassVar[bool] = True
    _takes_mixed_designs: ClassVar[bool] = True
    _tests_subgroups: ClassVar[bool] = True
    _needs_two_clusters: ClassVar[bool] = False

    n_resamples: int = DefaultNumber(9999)

    def _infer(self, estimate: Estimate) -> Findings:
        clusters = clusters_for(self, estimate.sample)
        if clusters is not None:
            self._refuse_one_large_cluster(estimate, clusters)
        residuals = blind_residuals(estimate, clusters)
        moments = moments_of(residuals)
        rng = np.random.default_rng(self.rng)
        table, exact = self._statistics(moments, rng)
        own_variance = moments.of_sample()
        reference = Studentised.of(estimate.value, table, own_variance, _sizes(estimate, residuals))

        notes = cautions.constant_effects(estimate) if estimate.design.n_focal > 1 else []
        notes += doubts.few_unit_notes(estimate, clusters)
        notes += allowance_notes(estimate, np.sqrt(own_variance[0]), residuals.allowance)
        if estimate.adjustment is None or not estimate.adjustment.covers(estimate.sample):
            notes += cautions.matching_notes(estimate)
        label = self.label
        facts = []
        tuning = {}
        is_matched = estimate.design.unit_weights > 0
        if clusters is not None:
            label += ", clustered"
            tuning["n_clusters"] = len(np.unique(clusters.codes[is_matched]))
            facts.append(clusters_in_words(clusters, tuning["n_clusters"]))
            notes += survey_notes(clusters, estimate.sample)
        # One unit says nothing of its arm's spread, which must then be that of the other.
        target = "population" if cautions.lone_unit(estimate) is None else "sharp"
        n_components = len(np.unique(estimate.design.component[is_matched]))
        found = self._findings(label, target, reference, notes, n_components, exact, rng)
        return replace(
            found,
            facts=(*found.facts, *facts),
            tuning={**found.tuning, **tuning},
            allowance=residuals.allowance,
        )

    def _refuse_one_large_cluster(self, estimate: Estimate, clusters: Clusters) -> None:
        """Shuffles of single units cannot mimic the shock that all of an arm's units share."""
        sample = estimate.sample
        if doubts.are_panel_units(sample, clusters):
            return
        for arm, noun in ARM_NOUNS.items():
            rows = (estimate.design.unit_weights > 0) & (sample.treated == arm)
            if sample.counts[rows].sum() > 1 and np.ptp(clusters.codes[rows]) == 0:
                raise self._refusal(
                    f"cannot tell the effect from the shock of the one cluster that holds all "
                    f"matched {noun}s. Make the cluster the unit: take each one's means, and match "
                    "those with 20 neighbours or more."
                )

    def _statistics(self, moments: Moments, rng: np.random.Generator) -> tuple[Floats, bool]:
        """Each arrangement's five numbers, the sample's first; and whether none is left out."""
        residuals = moments.residuals
        everyone = np.arange(len(residuals.weights))
        orders = Orders(everyone, residuals.component)
        listed = orders.enumerate(_kinds_of_place(residuals), self.n_resamples)
        if listed is not None:
            return np.vstack([_arranged(moments, orders, sources) for sources in listed]), True
        method = replace(self, rng=rng)
        own = _arranged(moments, orders, orders.places[None])
        if len(everyone) > _MANY_UNITS:
            is_even = effective_size(residuals.weights**2) >= _LEAST_SHARING
            if is_even and moments.n_sums * self.n_resamples <= _MOST_SUMS_KEPT:
                return np.vstack([own, method._from_blocks(moments, rng)]), False
            if isinstance(self.n_resamples, DefaultNumber):
                method = replace(method, n_resamples=_FEWER_DRAWS)
        drawn = method._draw(partial(_shuffled, moments, orders), len(everyone))
        return np.vstack([own, drawn]), False

    def _from_blocks(self, moments: Moments, rng: np.random.Generator) -> Floats:
        """Draws that each combine one of a few shuffles of every block.

        A block's own order is among its shuffles. The sample is then as likely to be any one of
        the combinations, so the test is as valid as with a fresh shuffle for every draw.
        """
        blocks = in_blocks(moments.residuals.component, _N_BLOCKS, rng)
        n_shuffles = max(-(-self.n_resamples // _N_BLOCKS), _LEAST_SHUFFLES_A_BLOCK)
        pools = run_seeded(
            partial(_sums_of_block, moments, blocks, n_shuffles),
            len(blocks),
            rng=rng,
            n_jobs=self.n_jobs,
            progress=self.progress,
            label=f"{self.name} (blocks)",
        )
        combining = replace(self, n_jobs=1, progress=False)
        return combining._draw(partial(_combined, moments, pools), moments.n_sums)


def _sizes(estimate: Estimate, residuals: Residuals) -> Floats:
    """For each of the residuals' two parts, the size that their rounding errors are a share of."""
    sizes = np.sqrt(np.sum((residuals.weights * residuals.values) ** 2, axis=1))
    # A regression that fits exactly leaves residuals that are themselves only rounding.
    sizes[0] += 1e4 * estimate.rounding * np.sqrt(np.sum(residuals.weights**2))
    return np.asarray(sizes)


def _kinds_of_place(residuals: Residuals) -> Floats:
    """A row for each unit. Swapping the residuals of units with equal rows changes no statistic."""
    weights = np.round(residuals.weights / np.abs(residuals.weights).max(), 10)
    units = residuals.units
    cluster = np.zeros(len(weights)) if units.group is None else units.group
    if units.group is not None and units.strata is None:
        cluster = np.where(np.bincount(units.group)[units.group] > 1, units.group, -1)
    return np.column_stack([residuals.treated, weights, cluster])


def _arranged(moments: Moments, orders: Orders, sources: Ints) -> Floats:
    return moments.statistics(moments.sums(orders.places, sources))


def _shuffled(moments: Moments, orders: Orders, rng: np.random.Generator, size: int) -> Floats:
    return _arranged(moments, orders, orders.draw(rng, size))


def _sums_of_block(
    moments: Moments, blocks: list[Orders], n_shuffles: int, number: int, rng: np.random.Generator
) -> Floats:
    """A row of sums for the block's own order, and for each of its other shuffles."""
    orders = blocks[number]
    sums = [moments.sums(orders.places, orders.places[None])]
    step = max(1, _VALUES_AT_ONCE // len(orders.places))
    for done in range(1, n_shuffles, step):
        sources = orders.draw(rng, min(step, n_shuffles - done))
        sums.append(moments.sums(orders.places, sources))
    return np.vstack(sums)


def _combined(moments: Moments, pools: list[Floats], rng: np.random.Generator, size: int) -> Floats:
    sums = np.zeros((size, moments.n_sums))
    for pool in pools:
        sums += pool[rng.integers(len(pool), size=size)]
    return moments.statistics(sums)

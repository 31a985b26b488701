"""The studentised permutation test, which is about the average effect."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from te_match.common.arrays import Floats, effective_size
from te_match.common.checks import DefaultNumber
from te_match.common.notes import Note
from te_match.common.parallel import run_seeded
from te_match.data.sample import Clusters
from te_match.estimation.estimate import Estimate
from te_match.inference import cautions
from te_match.inference.base import Clustered, Findings, clusters_for
from te_match.inference.diagnosis import allowance_notes
from te_match.inference.profile import MainRow, Profile, Role, Wording
from te_match.inference.randomization import doubts
from te_match.inference.randomization.arrangements import Orders, in_blocks
from te_match.inference.randomization.methods import RandomizationTest
from te_match.inference.randomization.moments import Moments, Sums, moments_of
from te_match.inference.randomization.residuals import Residuals, blind_residuals
from te_match.inference.references import Studentised
from te_match.inference.survey import clusters_in_words, survey_notes
from te_match.matching.specification import ARM_NOUNS

# With more units than this, a shuffle of them all for every draw would take seconds.
_MANY_UNITS = 5000
# They are then dealt into this many blocks, which are shuffled apart.
_N_BLOCKS = 50
# Blocks need the variance to be shared by an effective number of units that is at least this,
_LEAST_SHARING = 500
# and their sums to fit in this many values.
_MOST_SUMS_KEPT = 2**23
# Where blocks cannot be used, the default number of draws is cut to this.
_FEWER_DRAWS = 999
_MIN_SHUFFLES_PER_BLOCK = 100
# The shuffles of a block are made in batches of about this many values.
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
    [-0.3, 0.4]
    """

    name: ClassVar[str] = "permutation-t"
    _profile: ClassVar[Profile] = Profile(
        position=110,
        description=Wording(
            "inverting a permutation test, studentised as in {}", "Chung and Romano 2013"
        ),
        role=Role.LAST_RESORT,
        rank=120,
        merit="it needs neither many units nor equal spreads",
        main_row=MainRow.STUDENTISED_TEST,
        is_in_fixed_main=True,
    )
    label: ClassVar[str] = "Studentised permutation test"
    _takes_sampling_weights: ClassVar[bool] = True
    _takes_pseudo_outcomes: ClassVar[bool] = True
    _takes_crude: ClassVar[bool] = True
    _takes_mixed_designs: ClassVar[bool] = True
    _tests_subgroups: ClassVar[bool] = True
    _needs_two_clusters: ClassVar[bool] = False

    n_resamples: int = DefaultNumber(9999)

    def _unproven(self, estimate: Estimate, findings: Findings) -> str | None:
        return "this test of an average effect" if findings.target == "population" else None

    def _infer(self, estimate: Estimate) -> Findings:
        """The test's findings, from which a p-value for any null, and so an interval, follow.

        The outcomes are first regressed on the covariates without regard to the arm (Freedman and
        Lane 1983). The residuals are shuffled among like units while the estimate's weights stay in
        place, and the sample's t statistic is ranked among those of the shuffles.
        """
        clusters = clusters_for(self, estimate.sample)
        if clusters is not None:
            self._refuse_one_large_cluster(estimate, clusters)
        residuals = blind_residuals(estimate, clusters)
        moments = moments_of(residuals)
        rng = np.random.default_rng(self.rng)
        table, is_exhaustive = self._statistics(moments, rng)
        # The coefficients of a quadratic in the null. The first is its value at the estimate.
        observed_variance = moments.of_sample()
        scales = _rounding_scales(estimate, residuals)
        reference = Studentised.of(estimate.value, table, observed_variance, scales)

        notes = _notes(estimate, clusters, np.sqrt(observed_variance[0]), residuals.allowance)
        label = self.label
        facts = []
        tuning = {}
        is_matched = estimate.design.unit_weights > 0
        if clusters is not None:
            label += ", clustered"
            tuning["n_clusters"] = len(np.unique(clusters.codes[is_matched]))
            facts.append(clusters_in_words(clusters, tuning["n_clusters"]))
        # One unit says nothing of its arm's spread, which must then be that of the other.
        target = "population" if cautions.lone_unit(estimate) is None else "sharp"
        n_components = len(np.unique(estimate.design.component[is_matched]))
        findings = self._findings(label, target, reference, notes, n_components, is_exhaustive, rng)
        return replace(
            findings,
            facts=(*findings.facts, *facts),
            tuning={**findings.tuning, **tuning},
            allowance=residuals.allowance,
        )

    def _refuse_one_large_cluster(self, estimate: Estimate, clusters: Clusters) -> None:
        """Raise `Refusal` if an arm has several matched units, and one cluster holds them all.

        Shuffles of single units cannot mimic the shock that they share. A panel's own units are
        exempt as clusters, so that a single treated unit can be tested.
        """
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
        """A row for each arrangement of the residuals, and whether the rows cover all of them.

        An arrangement is one shuffle of the residuals. The sample's own arrangement comes first. A
        row has the five numbers, worked out by ``moments``, that give its t statistic under any
        null: two for the numerator and three for the variance. All arrangements are listed if there
        are at most ``n_resamples``, and otherwise ``n_resamples`` of them are drawn. A large sample
        is shuffled in blocks, for speed. If its weights are too uneven for blocks, or the blocks'
        sums would fill too much memory, the default number of draws is cut instead.
        """
        residuals = moments.residuals
        n_units = len(residuals.weights)
        orders = Orders(np.arange(n_units), residuals.component)
        all_orders = orders.enumerate(_exchange_keys(residuals), self.n_resamples)
        sums_of = moments.sums_at(orders.places)
        if all_orders is not None:
            return np.vstack([moments.statistics(sums_of(batch)) for batch in all_orders]), True
        method = replace(self, rng=rng)
        observed = moments.statistics(sums_of(orders.places[None]))
        if n_units > _MANY_UNITS:
            has_even_weights = effective_size(residuals.weights**2) >= _LEAST_SHARING
            if has_even_weights and moments.n_sums * self.n_resamples <= _MOST_SUMS_KEPT:
                return np.vstack([observed, method._from_blocks(moments, rng)]), False
            if isinstance(self.n_resamples, DefaultNumber):
                method = replace(method, n_resamples=_FEWER_DRAWS)
        drawn = method._draw(partial(_statistics_of_shuffles, moments, sums_of, orders), n_units)
        return np.vstack([observed, drawn]), False

    def _from_blocks(self, moments: Moments, rng: np.random.Generator) -> Floats:
        """The terms of the t statistic in ``n_resamples`` random arrangements of a large sample.

        An arrangement is one shuffle of the residuals. Each has a row of five numbers, which give
        its t statistic under any null. The units are dealt into blocks, and each block is shuffled
        a limited number of times. The statistic depends only on sums that add up over the blocks,
        so a draw picks one shuffle of every block and adds their sums, which is far cheaper than
        shuffling all the units.

        A block's unshuffled order is among its shuffles. The sample is then as likely to be any one
        of the combinations, so the test is as valid as with a fresh shuffle for every draw.
        """
        blocks = in_blocks(moments.residuals.component, _N_BLOCKS, rng)
        n_shuffles = max(math.ceil(self.n_resamples / _N_BLOCKS), _MIN_SHUFFLES_PER_BLOCK)
        sums_by_block = run_seeded(
            partial(_sums_of_block, moments, blocks, n_shuffles),
            len(blocks),
            rng=rng,
            n_jobs=self.n_jobs,
            progress=self.progress,
            label=f"{self.name} (blocks)",
        )
        combining = replace(self, n_jobs=1, progress=False)
        return combining._draw(
            partial(_statistics_of_combinations, moments, np.array(sums_by_block)), moments.n_sums
        )


def _notes(
    estimate: Estimate, clusters: Clusters | None, std_error: float, allowance: float
) -> list[Note]:
    """The test's notes on equal effects, few units, leftover bias, scores and a survey's design.

    ``std_error`` is the denominator of the sample's t statistic, and ``allowance`` the leftover
    bias whose square was added to the sample's variance. An estimated score gets no note if a
    regression adjusts for every covariate.
    """
    notes = cautions.constant_effects(estimate) if estimate.design.n_focal > 1 else []
    notes += doubts.few_unit_notes(estimate, clusters)
    notes += allowance_notes(estimate, std_error, allowance)
    if estimate.adjustment is None or not estimate.adjustment.covers(estimate.sample):
        notes += cautions.matching_notes(estimate)
    if clusters is not None:
        notes += survey_notes(clusters, estimate.sample)
    return notes


def _rounding_scales(estimate: Estimate, residuals: Residuals) -> Floats:
    """The two magnitudes against which the statistic's rounding errors and ties are judged.

    They are the norms of the weighted residuals of the outcome, and of those of the treatment.
    """
    scales = np.sqrt(np.sum((residuals.weights * residuals.values) ** 2, axis=1))
    # A regression that fits exactly leaves residuals that are themselves only rounding.
    scales[0] += 1e4 * estimate.rounding * np.sqrt(np.sum(residuals.weights**2))
    return np.asarray(scales)


def _exchange_keys(residuals: Residuals) -> Floats:
    """A row for each unit with its arm, its weight in the estimate and its cluster.

    Swapping the residuals of two units with equal rows changes no statistic, so such swaps are
    skipped when all the permutations are listed. Weights are rounded so that equal ones compare
    equal. Without a survey's strata, the units that are alone in their clusters are alike too, so
    they share the label -1.
    """
    weights = np.round(residuals.weights / np.abs(residuals.weights).max(), 10)
    units = residuals.units
    cluster = np.zeros(len(weights)) if units.group is None else units.group
    if units.group is not None and units.strata is None:
        cluster = np.where(np.bincount(units.group)[units.group] > 1, units.group, -1)
    return np.column_stack([residuals.treated, weights, cluster])


def _statistics_of_shuffles(
    moments: Moments, sums_of: Sums, orders: Orders, rng: np.random.Generator, size: int
) -> Floats:
    """The terms of the t statistic for ``size`` random orders of the units."""
    return moments.statistics(sums_of(orders.draw(rng, size)))


def _sums_of_block(
    moments: Moments,
    blocks: list[Orders],
    n_shuffles: int,
    block_number: int,
    rng: np.random.Generator,
) -> Floats:
    """One block's share of the sums behind the t statistic, in ``n_shuffles`` orders of its units.

    ``blocks`` divides a large sample into sets of units that are shuffled separately, and
    ``block_number`` picks one. There is a row for each order. The first order is the observed one,
    and the others are drawn at random, in batches that bound the memory. ``moments`` turns an order
    into its sums.
    """
    orders = blocks[block_number]
    sums_of = moments.sums_at(orders.places)
    sums = [sums_of(orders.places[None])]
    batch_size = max(1, _VALUES_AT_ONCE // len(orders.places))
    for n_done in range(1, n_shuffles, batch_size):
        sources = orders.draw(rng, min(batch_size, n_shuffles - n_done))
        sums.append(sums_of(sources))
    return np.vstack(sums)


def _statistics_of_combinations(
    moments: Moments, sums_by_block: Floats, rng: np.random.Generator, size: int
) -> Floats:
    """The terms of the t statistic for ``size`` draws that each pick one shuffle of every block.

    ``sums_by_block`` holds, for each block of units, a row of sums for each of its shuffles. The
    picked rows add up to the whole sample's sums, from which ``moments`` works out the terms: five
    numbers that give a draw's t statistic under any null.
    """
    from scipy import sparse

    n_blocks, n_shuffles, n_sums = sums_by_block.shape
    picks = [block * n_shuffles + rng.integers(n_shuffles, size=size) for block in range(n_blocks)]
    columns = np.column_stack(picks).ravel()
    # A product with a matrix that has a 1 for each pick adds the rows without copying them.
    is_picked = sparse.csr_array(
        (np.ones(len(columns)), columns, n_blocks * np.arange(size + 1)),
        shape=(size, n_blocks * n_shuffles),
    )
    return moments.statistics(is_picked @ sums_by_block.reshape(-1, n_sums))

"""Differential evolution on the logarithms of the covariates' weights."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from te_match.common.arrays import Floats
from te_match.common.notes import Note
from te_match.common.progress import Progress
from te_match.common.words import counted
from te_match.data.sample import Sample
from te_match.exceptions import DataError
from te_match.matching.design import MatchedDesign
from te_match.matching.genetic.imbalance import loss_of
from te_match.matching.genetic.shortlists import Loss, Shortlists
from te_match.matching.lottery import lottery
from te_match.matching.metrics import Genetic
from te_match.matching.specification import Specification

Matcher = Callable[[Sample, Specification], MatchedDesign]

# The most rows that a search uses, if each trial must match afresh.
MAX_REMATCHED_ROWS = 1000

# A weight may be up to e^4, about 55, times larger or smaller than the middle of the range.
_LOG_RANGE = 4.0
# More trials than these gained little on LaLonde's, the NHEFS and the 401(k) data.
_POPULATION = 80
_ROUNDS = 4
_GENERATIONS = 20
_REMATCHED_POPULATION = 16
_REMATCHED_GENERATIONS = 24
# The range of a mutation's size, and the chance that a weight takes it: scipy's defaults.
_STEP = (0.5, 1.0)
_CROSSOVER = 0.7


@dataclass(frozen=True)
class SearchedOnSome(Note):
    """The sample was too large for the search to use all its units."""

    n_used: int
    n_all: int
    # What those units are called.
    noun: str

    @property
    def finding(self) -> str:
        units = counted(self.n_all, self.noun)
        return f"The genetic weights were searched on {self.n_used:,} of {units}, drawn by lot."

    advice = "Another rng would change them."


@dataclass(frozen=True)
class EqualWeightsKept(Note):
    """The search did not improve on equal weights."""

    finding = "The genetic search found no weights that balance better than equal ones."


def with_best_weights(sample: Sample, spec: Specification, match: Matcher) -> MatchedDesign:
    """The design from genetic matching: under the covariates' weights that balance them best.

    Differential evolution searches for each covariate's weight in the distance. With replacement, a
    trial of some weights only ranks a shortlist of each unit's plausible matches. Without
    replacement, or in full matching, each trial matches afresh. Either search may use only a random
    subsample, so the best weights found are kept only if they beat equal weights on the whole
    sample. ``match`` is the function that matches under given weights.
    """

    def design_with(weights: Floats, *notes: Note) -> MatchedDesign:
        return match(sample, replace(spec, metric=Genetic(weights, notes)))

    varies = np.ptp(sample.covariates.values, axis=0) > 0
    equal = design_with(1.0 * varies)
    # Only the ratios of the weights matter, so one covariate leaves nothing to search for.
    if varies.sum() < 2:
        return equal
    search = _Search(varies, spec.seed)
    if spec.replace and not spec.is_full:
        n_used = _search_on_shortlists(search, equal)
        noun = spec.focal_noun
        n_all = equal.n_focal
    else:
        subsample = _subsample(equal.sample, spec.seed)
        # Greedy pairs stand in for optimal ones, which take ten times as long.
        quick_spec = replace(spec, assignment="greedy") if spec.assignment == "optimal" else spec
        _search_by_rematching(
            search, lambda w: match(subsample, replace(quick_spec, metric=Genetic(w)))
        )
        n_used = subsample.n_units
        n_all = sample.n_units
        noun = "unit"
    notes = [SearchedOnSome(n_used, n_all, noun)] if n_used < n_all else []
    best = design_with(search.best, *notes)
    if loss_of(best) < loss_of(equal):
        return best
    geometry = replace(equal.geometry, notes=(*equal.geometry.notes, EqualWeightsKept()))
    return replace(equal, geometry=geometry)


class _Search:
    """A population of log weights for the covariates that vary, and the best weights so far."""

    def __init__(self, varies: np.ndarray, seed: int) -> None:
        self.varies = varies
        self.rng = np.random.default_rng(seed)
        self.best = 1.0 * varies
        self.least_loss = np.inf
        self.population = np.zeros((1, varies.sum()))

    def weights(self, logs: Floats) -> Floats:
        """The covariates' weights from their logarithms, with a row for each trial.

        They average 1 over the covariates that vary, and are 0 for the others.
        """
        weights = np.zeros((len(logs), len(self.varies)))
        weights[:, self.varies] = np.exp(logs) / np.exp(logs).mean(axis=1, keepdims=True)
        return weights

    def evolve(self, loss: Loss, size: int, n_generations: int, progress: Progress) -> Floats:
        """Evolve the population of log weights under this loss, and return its best weights.

        This is differential evolution, in Storn and Price's scheme "best/1/bin". ``loss`` maps rows
        of covariate weights to the imbalance that each row leaves. The first of the
        ``n_generations`` fills the population up to ``size`` members at random. In each later
        generation, a member's trial takes some of its log weights from a mutant (the best member
        plus a multiple of the difference between two random ones), and replaces the member if its
        loss is no higher.

        scipy has the scheme too, but draws its random numbers differently from one version to the
        next, and a seed must give the same matches.
        """
        rng = self.rng
        n_terms = self.population.shape[1]
        newcomers = rng.normal(0, _LOG_RANGE / 3, (size - len(self.population), n_terms))
        population = np.vstack([self.population, newcomers.clip(-_LOG_RANGE, _LOG_RANGE)])
        losses = loss(self.weights(population))
        for _ in range(n_generations - 1):
            progress.advance()
            first, second = (population[rng.permutation(size)] for _ in range(2))
            mutants = population[losses.argmin()] + rng.uniform(*_STEP) * (first - second)
            is_crossed = rng.random((size, n_terms)) < _CROSSOVER
            is_crossed[np.arange(size), rng.integers(n_terms, size=size)] = True
            trials = np.where(is_crossed, mutants.clip(-_LOG_RANGE, _LOG_RANGE), population)
            trial_losses = loss(self.weights(trials))
            wins = trial_losses <= losses
            population[wins] = trials[wins]
            losses[wins] = trial_losses[wins]
        progress.advance()
        # Up to half the population, best first, is kept for the next call. Members with equal
        # losses are taken to give the same matches, so only one of them is kept.
        self.population = population[np.unique(losses, return_index=True)[1][: size // 2]]
        return self.weights(self.population[:1])[0]

    def offer(self, weights: Floats, loss: float) -> None:
        """Keep these weights as the best if their loss is the least so far."""
        if loss < self.least_loss:
            self.best = weights
            self.least_loss = loss


def _search_on_shortlists(search: _Search, design: MatchedDesign) -> int:
    """Search for weights for matching with replacement, and return the number of units used.

    The weights are those of the covariates in the distance, and the best are left in ``search``.
    ``design`` is the matching under equal weights. A trial need not match afresh: it only ranks a
    shortlist of plausible matches for each focal unit (one that looks for matches), or for a random
    subsample of them. After each round of evolution the lists are drawn again under the round's
    best weights, which also gives the true loss of those weights.
    """
    shortlists = Shortlists(design)
    with Progress("Searching for weights", _ROUNDS * _GENERATIONS) as progress:
        weights = search.best
        for number in range(_ROUNDS + 1):
            loss = shortlists.loss_around(weights)
            search.offer(weights, loss(weights[None])[0])
            if number < _ROUNDS:
                weights = search.evolve(loss, _POPULATION, _GENERATIONS, progress)
    return round(shortlists.count.sum())


def _search_by_rematching(search: _Search, design_with: Callable[[Floats], MatchedDesign]) -> None:
    """Search for weights by matching afresh in each trial, and leave the best in ``search``.

    The weights are those of the covariates in the distance, and the best leave the least imbalance.
    ``design_with`` returns the matched design under the weights that it is given.
    """

    def loss(trials: Floats) -> Floats:
        return np.array([loss_of(design_with(weights)) for weights in trials])

    # If nobody in the subsample can be matched, the weights stay equal.
    with suppress(DataError), Progress("Searching for weights", _REMATCHED_GENERATIONS) as progress:
        search.best = search.evolve(loss, _REMATCHED_POPULATION, _REMATCHED_GENERATIONS, progress)


def _subsample(sample: Sample, seed: int) -> Sample:
    """A random subsample that is small enough to match afresh in every trial of a search.

    The rows are put in a random order, set by ``seed``, and the first ``MAX_REMATCHED_ROWS`` are
    kept. If that would leave under roughly 20 rows for each stratum, whole strata are taken in a
    random order instead, since thinning every stratum would leave few units with a possible match.
    The whole sample is returned if it is small already, or if the draw holds only one arm.
    """
    if len(sample) <= MAX_REMATCHED_ROWS:
        return sample
    priority = lottery(sample.labels, seed)
    if sample.strata is not None and sample.strata.max() > MAX_REMATCHED_ROWS / 20:
        stratum_priority = np.random.default_rng(seed).permutation(sample.strata.max() + 1)
        priority = stratum_priority[sample.strata] * len(sample) + priority
    rows = np.sort(np.argsort(priority)[:MAX_REMATCHED_ROWS])
    return sample.take(rows) if 0 < sample.treated[rows].sum() < len(rows) else sample

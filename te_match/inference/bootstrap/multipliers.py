"""The multiplier bootstraps of Otsu and Rai (2017): matches stay fixed, units are reweighted."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from te_match.common.arrays import Bools, Floats
from te_match.common.checks import check_choice
from te_match.data.sample import Clusters, Sample
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.inference.analytic.abadie_imbens import plain_std_error
from te_match.inference.base import Clustered, Findings, Resampling, clusters_for
from te_match.inference.bootstrap.combinations import Combination, GroupedTerms
from te_match.inference.bootstrap.groups import Groups, mixes_designs
from te_match.inference.bootstrap.multiplier_notes import misfit_notes
from te_match.inference.bootstrap.shared_draws import DISTRIBUTIONS, Multipliers
from te_match.inference.cautions import FEW_UNITS, large_sample_notes, require_variation
from te_match.inference.influence import Influence, Units
from te_match.inference.references import Bootstrap
from te_match.inference.survey import clusters_in_words, survey_notes

Sampler = Callable[[np.random.Generator, int], Floats]


@dataclass(frozen=True, kw_only=True, eq=False)
class _Multiplier(Resampling):
    label: ClassVar[str]
    _takes_pseudo_outcomes: ClassVar[bool] = True

    def _own_terms(self, estimate: Estimate, clusters: Clusters | None) -> GroupedTerms:
        """The estimate's terms, in groups that are made for it."""
        require_variation(estimate, self.name)
        groups = Groups.of_estimate(estimate, clusters)
        return GroupedTerms(estimate, clusters, groups, mixes_designs(estimate))

    def _findings(self, terms: GroupedTerms, whole: Combination, draws: Floats) -> Findings:
        """The findings from the draws of the ``whole`` estimate's error."""
        estimate = terms.estimate
        clusters = terms.clusters
        notes = [*large_sample_notes(estimate), *whole.notes]
        tuning = {}
        facts = []
        if clusters is not None:
            tuning["n_clusters"] = whole.n_groups
            facts.append(clusters_in_words(clusters, whole.n_groups))
            notes += survey_notes(clusters, estimate.sample)
        elif estimate.design.n_focal >= FEW_UNITS:
            exact_std_error = float(np.linalg.norm(whole.deviations))
            notes += misfit_notes(exact_std_error, plain_std_error(estimate.by_unit()))
        return self._record(
            self.label if clusters is None else f"{self.label}, clustered",
            "population",
            Bootstrap(estimate.value, draws),
            notes,
            std_error=draws.std(ddof=1),
            draws=draws,
            facts=facts,
            tuning=tuning,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Reweighting(_Multiplier):
    """A bootstrap whose multipliers have a fixed sum, so that even terms of 0 count."""

    @abstractmethod
    def _sampler(self, terms: Floats, n_zero: int) -> Sampler:
        """Draws of the multipliers' inner product with the terms and ``n_zero`` zeros."""

    def _infer(self, estimate: Estimate) -> Findings:
        terms = self._own_terms(estimate, None)
        whole = terms.combination(DIFFERENCE)
        used = whole.deviations[whole.deviations != 0]
        n_groups = int(np.count_nonzero(np.bincount(terms.groups.numbers)))
        draws = self._draw(self._sampler(used, n_groups - len(used)), n_groups)
        return self._findings(terms, whole, draws)


@dataclass(frozen=True, kw_only=True, eq=False)
class Wild(_Multiplier, Clustered):
    """``"wild"``: an independent multiplier for each unit, or each cluster.

    The matches stay fixed. It takes sampling weights and a survey's strata. Its interval tends to
    be too short with few units or clusters, and a note then says so.

    Parameters
    ----------
    multiplier : {"mammen", "rademacher", "normal", "webb"}
        "webb" has six points, so a few clusters still give many distinct draws. It does not make
        up for their noisy variance, as the degrees of freedom of "sandwich" do.
    cluster : str or array, optional
        A column's name, or a label for each row of the data.

    References
    ----------
    Otsu and Rai (2017), "Bootstrap inference of matching estimators for average treatment
    effects", Journal of the American Statistical Association 112.

    Webb (2013), "Reworking wild bootstrap based inference for clustered errors", Queen's Economics
    Department Working Paper 1315.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.Wild(multiplier="rademacher", rng=0))
    >>> print(f"{res.bse.item():.2f}")
    0.15
    """

    name: ClassVar[str] = "wild"
    label: ClassVar[str] = "Wild bootstrap"
    _takes_sampling_weights: ClassVar[bool] = True
    _takes_mixed_designs: ClassVar[bool] = True

    multiplier: Literal["mammen", "rademacher", "normal", "webb"] = "mammen"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("multiplier", self.multiplier, DISTRIBUTIONS)

    def _infer(self, estimate: Estimate) -> Findings:
        found, multipliers = self._infer_with(estimate, None)
        return replace(found, shared=_SharedMultipliers(self, multipliers))

    def _infer_with(
        self, estimate: Estimate, multipliers: Multipliers | None
    ) -> tuple[Findings, Multipliers]:
        """The findings from these multipliers or else from new ones, and those that were used."""
        if multipliers is None:
            terms = self._own_terms(estimate, clusters_for(self, estimate.sample))
            whole = terms.combination(DIFFERENCE)
            multipliers = Multipliers.seeded(
                self, self.multiplier, terms.groups, terms.by_parts, whole.deviations
            )
        else:
            require_variation(estimate, self.name)
            terms = multipliers.terms(estimate)
            whole = terms.combination(DIFFERENCE)
        if not whole.varies:
            raise self._refusal(
                "has no variance to estimate: all matched units share one multiplier. "
                "Use 'sandwich' or 'permutation-t'."
            )
        return self._findings(terms, whole, multipliers.draws(whole.deviations)), multipliers

    def _shared_draws(self, sample: Sample) -> "_SharedMultipliers":
        return _SharedMultipliers(self, self._multipliers_for(sample))

    def _multipliers_for(self, sample: Sample) -> Multipliers:
        """New multipliers for several estimates on this sample's rows, of which none is first."""
        groups = Groups.of_sample(sample, clusters_for(self, sample))
        return Multipliers.seeded(self, self.multiplier, groups, True, np.zeros(groups.size))


@dataclass(frozen=True, eq=False)
class _SharedMultipliers:
    """The wild bootstrap's `SharedDraws`."""

    method: Wild
    multipliers: Multipliers

    def infer(self, estimate: Estimate) -> Findings:
        return replace(self.method._infer_with(estimate, self.multipliers)[0], shared=self)

    def linearise(self, estimate: Estimate) -> "_DrawnTerms":
        return _DrawnTerms(self.multipliers.terms(estimate), self.multipliers)


@dataclass(frozen=True, eq=False)
class _DrawnTerms:
    """The wild bootstrap's `Linearised`, whose variances are those of its draws."""

    terms: GroupedTerms
    multipliers: Multipliers

    @property
    def units(self) -> Units:
        return self.terms.units

    def influence(self, slopes: dict[bool, float], members: Bools | None = None) -> Influence:
        own = self.terms.combination(slopes, members)
        draws = self.multipliers.draws(own.deviations)
        variance = float(draws.var(ddof=1))
        df = np.inf if own.varies else np.nan
        notes = tuple(own.notes)
        return Influence(own.value, own.terms, own.weights, variance, df, draws=draws, notes=notes)


@dataclass(frozen=True, kw_only=True, eq=False)
class Weighted(_Reweighting):
    """``"weighted"``: the multiplier bootstrap with multinomial counts as the units' weights.

    The matches stay fixed. Its options are those of `Method`.

    References
    ----------
    Otsu and Rai (2017), "Bootstrap inference of matching estimators for average treatment
    effects", Journal of the American Statistical Association 112.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.Weighted(rng=0))
    >>> print(f"{res.bse.item():.2f}")
    0.14
    """

    name: ClassVar[str] = "weighted"
    label: ClassVar[str] = "Weighted bootstrap"

    def _sampler(self, terms: Floats, n_zero: int) -> Sampler:
        return partial(resampled_sums, np.r_[terms, np.zeros(n_zero)])


@dataclass(frozen=True, kw_only=True, eq=False)
class Bayesian(_Reweighting):
    """``"bayesian"``: the multiplier bootstrap with flat Dirichlet weights on the units.

    The matches stay fixed. Its options are those of `Method`.

    References
    ----------
    Otsu and Rai (2017), "Bootstrap inference of matching estimators for average treatment
    effects", Journal of the American Statistical Association 112.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.Bayesian(rng=0))
    >>> print(f"{res.bse.item():.2f}")
    0.14
    """

    name: ClassVar[str] = "bayesian"
    label: ClassVar[str] = "Bayesian bootstrap"

    def _sampler(self, terms: Floats, n_zero: int) -> Sampler:
        return partial(_dirichlet_sums, terms, n_zero)


def resampled_sums(terms: Floats, rng: np.random.Generator, size: int) -> Floats:
    """``size`` draws of the sum of as many terms, picked with replacement."""
    return terms[rng.integers(len(terms), size=(size, len(terms)))].sum(axis=1)


def _dirichlet_sums(terms: Floats, n_zero: int, rng: np.random.Generator, size: int) -> Floats:
    weights = rng.standard_exponential((size, len(terms)))
    total = weights.sum(axis=1) + rng.standard_gamma(n_zero, size)
    return (len(terms) + n_zero) * np.einsum("ij,j->i", weights, terms) / total

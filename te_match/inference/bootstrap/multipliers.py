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
from te_match.inference.profile import MainRow, Profile, Role, Wording
from te_match.inference.references import Bootstrap
from te_match.inference.survey import clusters_in_words, survey_notes

_OTSU_RAI = "Otsu and Rai 2017"

# Makes so many draws from a generator.
Sampler = Callable[[np.random.Generator, int], Floats]


@dataclass(frozen=True, kw_only=True, eq=False)
class _Multiplier(Resampling):
    """The base class of the bootstraps that multiply the terms of the estimate's error at random.

    The error is written as a sum with a term for each unit. A draw multiplies the terms by random
    numbers and sums them again, so no unit is ever matched again.
    """

    label: ClassVar[str]
    _takes_pseudo_outcomes: ClassVar[bool] = True

    def _grouped_terms(self, estimate: Estimate, clusters: Clusters | None) -> GroupedTerms:
        """The terms of the estimate's error, grouped by the units that share a multiplier."""
        require_variation(estimate, self.name)
        groups = Groups.of_estimate(estimate, clusters)
        return GroupedTerms(estimate, clusters, groups, mixes_designs(estimate))

    def _findings(self, terms: GroupedTerms, difference: Combination, draws: Floats) -> Findings:
        """The bootstrap's standard error, interval and notes, from its draws.

        Without clusters, and with enough units, the bootstrap's standard error is also compared
        with that of Abadie and Imbens, since a poor outcome regression makes the draws too wide.

        Parameters
        ----------
        terms
            The terms of the estimate's error, with the estimate and any clusters.
        difference
            Those terms for the treated mean less the control mean. A draw multiplies each of its
            ``deviations`` by a random factor of variance 1 and sums them, so their norm is the
            standard error of infinitely many draws.
        draws
            The draws of the estimate's error.
        """
        estimate = terms.estimate
        clusters = terms.clusters
        notes = [*large_sample_notes(estimate), *difference.notes]
        tuning = {}
        facts = []
        if clusters is not None:
            tuning["n_clusters"] = difference.n_groups
            facts.append(clusters_in_words(clusters, difference.n_groups))
            notes += survey_notes(clusters, estimate.sample)
        elif estimate.design.n_focal >= FEW_UNITS:
            exact_std_error = float(np.linalg.norm(difference.deviations))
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
    """A bootstrap whose multipliers have a fixed sum, so that even terms of 0 take a share.

    These refuse and warn whenever 'wild' does, so they have no row in ``compare("main")``.
    """

    @abstractmethod
    def _sampler(self, terms: Floats, n_zero: int) -> Sampler:
        """A function that draws randomly weighted sums of ``terms`` and ``n_zero`` zeros."""

    def _infer(self, estimate: Estimate) -> Findings:
        """The findings from reweighting the terms of the estimate's error at random.

        There is a term for each unit, or each group of units that must share a weight. The weights
        have a fixed sum. Terms of 0 add nothing to a draw but take a share of that sum, so the
        sampler is only told how many there are.
        """
        terms = self._grouped_terms(estimate, None)
        difference = terms.combination(DIFFERENCE)
        nonzero = difference.deviations[difference.deviations != 0]
        n_groups = int(np.count_nonzero(np.bincount(terms.groups.numbers)))
        draws = self._draw(self._sampler(nonzero, n_groups - len(nonzero)), n_groups)
        return self._findings(terms, difference, draws)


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
    _profile: ClassVar[Profile] = Profile(
        position=20,
        description=Wording("the wild bootstrap of {}", _OTSU_RAI),
        role=Role.MANY_UNITS,
        rank=30,
        main_row=MainRow.BOOTSTRAP,
        is_in_fixed_main=True,
    )
    label: ClassVar[str] = "Wild bootstrap"
    _takes_sampling_weights: ClassVar[bool] = True
    _takes_mixed_designs: ClassVar[bool] = True
    _takes_crude: ClassVar[bool] = True

    multiplier: Literal["mammen", "rademacher", "normal", "webb"] = "mammen"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("multiplier", self.multiplier, DISTRIBUTIONS)

    def _infer(self, estimate: Estimate) -> Findings:
        """The findings from new multipliers, which they keep for any further estimates."""
        findings, multipliers = self._infer_with(estimate, None)
        return replace(findings, shared=_SharedMultipliers(self, multipliers))

    def _infer_with(
        self, estimate: Estimate, multipliers: Multipliers | None
    ) -> tuple[Findings, Multipliers]:
        """The wild bootstrap's findings for an estimate, and the multipliers that gave them.

        A draw is the sum of the terms of the estimate's error, each times the multiplier (a random
        factor with mean 0 and variance 1) of its unit or cluster. With ``multipliers`` None, new
        ones are seeded. Passing those of another estimate on the same rows gives the two estimates'
        draws their covariance. It refuses if too few units or clusters are independent to give a
        variance.
        """
        if multipliers is None:
            terms = self._grouped_terms(estimate, clusters_for(self, estimate.sample))
            difference = terms.combination(DIFFERENCE)
            multipliers = Multipliers.seeded(
                self, self.multiplier, terms.groups, terms.averages_terms, difference.deviations
            )
        else:
            require_variation(estimate, self.name)
            terms = multipliers.terms(estimate)
            difference = terms.combination(DIFFERENCE)
        if not difference.varies:
            raise self._refusal(
                "has no variance to estimate: all matched units share one multiplier. "
                "Use 'sandwich' or 'permutation-t'."
            )
        return self._findings(
            terms, difference, multipliers.draws(difference.deviations)
        ), multipliers

    def _shared_draws(self, sample: Sample) -> "_SharedMultipliers":
        return _SharedMultipliers(self, self._multipliers_for(sample))

    def _multipliers_for(self, sample: Sample) -> Multipliers:
        """New multipliers for this sample's units or clusters, to serve any estimates on it."""
        groups = Groups.of_sample(sample, clusters_for(self, sample))
        no_first_estimate = np.zeros(groups.size)
        return Multipliers.seeded(self, self.multiplier, groups, True, no_first_estimate)


@dataclass(frozen=True, eq=False)
class _SharedMultipliers:
    """The wild bootstrap's `SharedDraws`: one set of multipliers that serves several estimates."""

    method: Wild
    multipliers: Multipliers

    def infer(self, estimate: Estimate) -> Findings:
        findings, _ = self.method._infer_with(estimate, self.multipliers)
        return replace(findings, shared=self)

    def linearise(self, estimate: Estimate) -> "_DrawnTerms":
        return _DrawnTerms(self.multipliers.terms(estimate), self.multipliers)


@dataclass(frozen=True, eq=False)
class _DrawnTerms:
    """The wild bootstrap's `Linearised`: influence terms whose variance is that of the draws."""

    terms: GroupedTerms
    multipliers: Multipliers

    @property
    def units(self) -> Units:
        return self.terms.units

    def influence(self, slopes: dict[bool, float], members: Bools | None = None) -> Influence:
        """A linear combination of the arms' means, with its influence terms and bootstrap draws.

        An influence term is what a unit adds to the combination's error. ``slopes`` holds each
        mean's coefficient, with the key True for the treated. ``members`` marks the focal rows
        (those that look for matches) to average over; None takes them all. The variance is that of
        the draws. The degrees of freedom are infinite, or NaN if too few units are independent for
        a variance.
        """
        combination = self.terms.combination(slopes, members)
        draws = self.multipliers.draws(combination.deviations)
        variance = float(draws.var(ddof=1))
        df = np.inf if combination.varies else np.nan
        return Influence(
            combination.value,
            combination.terms,
            combination.weights,
            variance,
            df,
            draws=draws,
            notes=tuple(combination.notes),
        )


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
    _profile: ClassVar[Profile] = Profile(
        position=30,
        description=Wording("the weighted bootstrap of {}, with multinomial weights", _OTSU_RAI),
        role=Role.MANY_UNITS,
        rank=40,
    )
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
    _profile: ClassVar[Profile] = Profile(
        position=40,
        description=Wording("the weighted bootstrap of {}, with Dirichlet weights", _OTSU_RAI),
        role=Role.MANY_UNITS,
        rank=50,
    )
    label: ClassVar[str] = "Bayesian bootstrap"

    def _sampler(self, terms: Floats, n_zero: int) -> Sampler:
        return partial(_dirichlet_sums, terms, n_zero)


def resampled_sums(terms: Floats, rng: np.random.Generator, size: int) -> Floats:
    """``size`` draws of the sum of ``len(terms)`` terms, picked with replacement."""
    return terms[rng.integers(len(terms), size=(size, len(terms)))].sum(axis=1)


def _dirichlet_sums(terms: Floats, n_zero: int, rng: np.random.Generator, size: int) -> Floats:
    """``size`` draws of a weighted sum of the terms and ``n_zero`` zeros, with Dirichlet weights.

    Flat Dirichlet weights are exponential draws divided by their total, and here are scaled to have
    mean 1. The zeros' draws enter only that total, so one gamma draw stands for them all.
    """
    weights = rng.standard_exponential((size, len(terms)))
    total = weights.sum(axis=1) + rng.standard_gamma(n_zero, size)
    return (len(terms) + n_zero) * np.einsum("ij,j->i", weights, terms) / total

"""The multiplier bootstraps of Otsu and Rai (2017): matches stay fixed, units are reweighted."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from te_match.common.arrays import Floats, Ints, effective_size, sum_by
from te_match.common.checks import check_choice
from te_match.data.sample import Clusters
from te_match.estimation.estimate import Estimate
from te_match.inference.analytic.abadie_imbens import plain_std_error
from te_match.inference.base import Clustered, Findings, Resampling, clusters_for
from te_match.inference.bootstrap.multiplier_notes import (
    NeedsBiasAdjustment,
    few_group_notes,
    misfit_notes,
)
from te_match.inference.bootstrap.terms import influence_terms
from te_match.inference.cautions import (
    FEW_UNITS,
    large_sample_notes,
    require_variation,
)
from te_match.inference.influence import Units
from te_match.inference.references import Bootstrap
from te_match.inference.survey import clusters_in_words, survey_notes

Sampler = Callable[[np.random.Generator, int], Floats]

# The lower point, the upper point, and the chance of the upper.
_TWO_POINTS = {
    "mammen": ((1 - 5**0.5) / 2, (1 + 5**0.5) / 2, (5 - 5**0.5) / 10),
    "rademacher": (-1.0, 1.0, 0.5),
}
# Six equally likely points give few clusters many more distinct draws than two points do.
_WEBB_POINTS = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1]


@dataclass(frozen=True, kw_only=True, eq=False)
class _Multiplier(Resampling):
    label: ClassVar[str]
    _takes_pseudo_outcomes: ClassVar[bool] = True

    @abstractmethod
    def _sampler(self, terms: Floats, n_zero: int) -> Sampler:
        """Draws of the multipliers' inner product with the terms and ``n_zero`` zeros."""

    def _infer(self, estimate: Estimate) -> Findings:
        require_variation(estimate, self.name)
        estimate = estimate.by_unit()
        clusters = clusters_for(self, estimate.sample) if isinstance(self, Clustered) else None
        codes = None if clusters is None else clusters.codes
        terms, group, correction = influence_terms(estimate, codes)
        notes = large_sample_notes(estimate)
        tuning = {}
        facts = []
        if group is not None:
            weights = sum_by(group, estimate.design.unit_weights)
            if np.count_nonzero(weights) < 2:
                raise self._refusal(
                    "gives one multiplier to each cluster and each small stratum, "
                    "and all matched units are in one, or linked into one. Use clusters that hold "
                    "whole strata, or 'ai'."
                )
            units = Units(np.ones(len(group)), group, True, _strata_of_groups(group, clusters))
            terms = units.deviations(terms)
            if units.strata is None:
                terms = terms[np.bincount(group) > 0]
            number = units.df_within_strata(effective_size(weights), weights)
            notes += few_group_notes(number, clusters is not None, estimate.design.n_focal)
            if clusters is not None:
                tuning["n_clusters"] = int(np.count_nonzero(weights))
                facts.append(clusters_in_words(clusters, tuning["n_clusters"]))
                notes += survey_notes(clusters, estimate.sample)
        used = terms[terms != 0] / estimate.design.n_focal
        width = len(used) if isinstance(self, Wild) else len(terms)
        draws = self._draw(self._sampler(used, len(terms) - len(used)), width)
        sd = float(np.sqrt(np.sum(used**2)))
        if abs(correction) > sd / 2 > 0:
            notes.append(NeedsBiasAdjustment(correction))
        if clusters is None and estimate.design.n_focal >= FEW_UNITS:
            notes += misfit_notes(sd, plain_std_error(estimate))
        return self._record(
            self.label + (", clustered" if clusters is not None else ""),
            "population",
            Bootstrap(estimate.value, draws),
            notes,
            std_error=draws.std(ddof=1),
            draws=draws,
            facts=facts,
            tuning=tuning,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Wild(_Multiplier, Clustered):
    """``"wild"``: an independent multiplier for each unit, or each cluster.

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

    multiplier: Literal["mammen", "rademacher", "normal", "webb"] = "mammen"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("multiplier", self.multiplier, (*_TWO_POINTS, "normal", "webb"))

    def _sampler(self, terms: Floats, n_zero: int) -> Sampler:
        return partial(wild_sums, terms, self.multiplier)


@dataclass(frozen=True, kw_only=True, eq=False)
class Weighted(_Multiplier):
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
class Bayesian(_Multiplier):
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


def wild_sums(terms: Floats, multiplier: str, rng: np.random.Generator, size: int) -> Floats:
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


def resampled_sums(terms: Floats, rng: np.random.Generator, size: int) -> Floats:
    return terms[rng.integers(len(terms), size=(size, len(terms)))].sum(axis=1)


def _dirichlet_sums(terms: Floats, n_zero: int, rng: np.random.Generator, size: int) -> Floats:
    weights = rng.standard_exponential((size, len(terms)))
    total = weights.sum(axis=1) + rng.standard_gamma(n_zero, size)
    return (len(terms) + n_zero) * np.einsum("ij,j->i", weights, terms) / total


def _strata_of_groups(group: Ints, clusters: Clusters | None) -> Ints | None:
    """The survey's stratum for each group that shares a multiplier, and then each empty cluster.

    Clusters that small matching strata link into one group leave their strata, and stand alone.
    """
    if clusters is None or clusters.stratum is None:
        return None
    present, first_row = np.unique(clusters.codes, return_index=True)
    own = group[first_row]
    is_single = np.bincount(own)[own] == 1
    strata = clusters.stratum.max() + 1 + np.arange(group.max() + 1)
    strata[own[is_single]] = clusters.stratum[present[is_single]]
    return np.concatenate([strata, np.delete(clusters.stratum, present)])

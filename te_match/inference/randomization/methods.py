"""Ferman's (2018) randomization tests for few treated units."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from te_match.common.checks import check_flag
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.sample import Sample
from te_match.estimation.estimate import Estimate
from te_match.inference import cautions
from te_match.inference.base import Findings, Resampling
from te_match.inference.randomization import doubts
from te_match.inference.randomization.arrangements import Shuffles, Signs
from te_match.inference.references import Randomization, Studentised

_TIE_TOLERANCE = 1e-11
_USUAL_LEVEL = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class RandomizationTest(Resampling):
    """A test that sets the sample among its rearrangements."""

    label: ClassVar[str]

    n_resamples: int = 9999
    randomized: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("randomized", self.randomized)

    def _findings(
        self,
        label: str,
        target: str,
        reference: Randomization | Studentised,
        notes: list[Note],
        n_components: int,
        exact: bool,
        rng: np.random.Generator,
    ) -> Findings:
        """The record of a test. Unless it is ``exact``, the first arrangement is the sample's."""
        smallest = reference.smallest_pvalue(self.alternative)
        if self.randomized:
            reference = replace(reference, tie_share=rng.random())
            label += ", randomized"
            notes = [*notes, doubts.TiesBrokenAtRandom()]
        elif smallest > _USUAL_LEVEL:
            notes = [doubts.CannotReject(smallest, exact), *notes]
        draws = reference.draws(self.null)
        return self._record(
            label,
            target,
            reference,
            notes,
            draws=draws if exact else draws[1:],
            facts=[
                counted(n_components, "component"),
                f"smallest attainable p-value {smallest:.2g}",
            ],
            tuning={"exact": exact, "n_components": n_components, "min_pvalue": smallest},
            draws_are_exhaustive=exact,
            pvalue_floor=0.0 if exact or self.randomized else 1 / len(draws),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _FermanTest(RandomizationTest):
    """A test whose statistic is the estimate itself."""

    target: ClassVar[str]

    @abstractmethod
    def _arrangements(self, estimate: Estimate) -> Shuffles | Signs: ...

    @abstractmethod
    def _notes(self, estimate: Estimate) -> list[Note]: ...

    def _infer(self, estimate: Estimate) -> Findings:
        if estimate.spec.estimand == "ATE":
            raise self._refusal("covers the ATET and ATC only. For the ATE use 'permutation-t'.")
        estimate = estimate.by_unit()
        design = estimate.design
        rng = np.random.default_rng(self.rng)
        arrangements = self._arrangements(estimate)
        exact = arrangements.at_most(self.n_resamples)
        if exact:
            table = arrangements.enumerate()
        else:
            drawn = replace(self, rng=rng)._draw(arrangements.draw, arrangements.width)
            table = np.vstack([(0.0, 1.0), drawn])
        outcomes = estimate.residuals[estimate.spec.reservoir_arms[0]][design.component >= 0]
        reference = Randomization(
            estimate.value,
            offset=table[:, 0].copy(),
            slope=table[:, 1].copy(),
            tolerance=_TIE_TOLERANCE * (float(np.abs(outcomes).mean()) or 1.0),
            tie_share=1.0,
        )
        notes = self._notes(estimate) + cautions.matching_notes(estimate)
        n_components = len(design.component_sizes)
        return self._findings(self.label, self.target, reference, notes, n_components, exact, rng)


@dataclass(frozen=True, kw_only=True, eq=False)
class Permutation(_FermanTest):
    """``"permutation"``: shuffle outcomes within each component, keeping the weights.

    Parameters
    ----------
    n_resamples : int
        If there are no more distinct arrangements than this, all are enumerated.
    randomized : bool
        Break ties with the statistic at random, which makes the size exact.

    References
    ----------
    Ferman (2018), "Matching estimators with few treated and many control observations", MPRA
    Paper 85013.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=10, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.Permutation(rng=0))
    >>> res.conf_int().round(1).iloc[0].tolist()
    [-1.4, 0.3]
    """

    name: ClassVar[str] = "permutation"
    label: ClassVar[str] = "Permutation test"
    target: ClassVar[str] = "sharp"
    # Only for a mean of observed outcomes over several designs, as that of a panel's leads is.
    _takes_pseudo_outcomes: ClassVar[bool] = True
    _takes_mixed_designs: ClassVar[bool] = True

    def _infer(self, estimate: Estimate) -> Findings:
        for own in [part.estimate for part in estimate.averaged] or [estimate]:
            if (statistic := own.outcome.statistic) is not None:
                raise self._refusal(
                    f"works on observed outcomes, so it cannot give {statistic}. "
                    "Use 'permutation-t'."
                )
        return super()._infer(estimate)

    def _checks_clusters(self, sample: Sample) -> bool:
        """Whether its own notes say when the model's clusters matter, as for a panel's units."""
        return sample.clusters is not None and doubts.are_panel_units(sample, sample.clusters)

    def _arrangements(self, estimate: Estimate) -> Shuffles:
        if estimate.spec.kernel is not None:
            raise self._refusal(
                "needs small sets of like units to shuffle outcomes within, but a kernel links "
                "unlike units into one. Use 'permutation-t', 'sandwich' or 'efron'."
            )
        rows = np.flatnonzero(estimate.design.component >= 0)
        treated = estimate.sample.treated[rows]
        weights = (
            np.where(treated, 1, -1) * estimate.design.unit_weights[rows] / estimate.design.n_focal
        )
        outcome = (
            estimate.residuals[estimate.spec.reservoir_arms[0]][rows] - estimate.value * treated
        )
        return Shuffles(
            estimate.design.component[rows], weights, np.column_stack([outcome, treated])
        )

    def _notes(self, estimate: Estimate) -> list[Note]:
        notes = [*doubts.spread_notes(estimate), *doubts.large_component_notes(estimate)]
        if self._checks_clusters(estimate.sample):
            notes += doubts.panel_notes(estimate)
        return notes


@dataclass(frozen=True, kw_only=True, eq=False)
class SignChange(_FermanTest):
    """``"sign-change"``: a test that flips the signs of the effects in each component.

    A component is a set of units that are linked by shared matches. The test keeps its size with
    few treated units if the errors are symmetric. Its options are those of `Permutation`.

    References
    ----------
    Ferman (2018), "Matching estimators with few treated and many control observations", MPRA
    Paper 85013.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=10, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.SignChange(rng=0))
    >>> res.conf_int().round(1).iloc[0].tolist()
    [-1.4, 0.3]
    """

    name: ClassVar[str] = "sign-change"
    label: ClassVar[str] = "Sign-change test"
    target: ClassVar[str] = "symmetric"

    def _arrangements(self, estimate: Estimate) -> Signs:
        component = estimate.design.component[estimate.design.focal_rows]
        totals = np.bincount(component, estimate.effects - estimate.value)
        return Signs(
            np.column_stack([totals, estimate.design.component_sizes]) / estimate.design.n_focal
        )

    def _notes(self, estimate: Estimate) -> list[Note]:
        if len(estimate.design.component_sizes) > estimate.design.n_focal / 2:
            return []
        return cautions.few_component_notes(estimate, cautions.FewComponentsToFlip)

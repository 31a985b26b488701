"""Ferman's (2018) randomization tests for few treated units."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from te_match.common.checks import check_flag
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.inference import cautions
from te_match.inference.base import Findings, Resampling
from te_match.inference.randomization import doubts
from te_match.inference.randomization.arrangements import Shuffles, Signs
from te_match.inference.references import Randomization

_TIE_TOLERANCE = 1e-11
_USUAL_LEVEL = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class _RandomizationTest(Resampling):
    label: ClassVar[str]
    target: ClassVar[str]

    n_resamples: int = 9999
    randomized: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("randomized", self.randomized)

    @abstractmethod
    def _arrangements(self, estimate: Estimate) -> Shuffles | Signs: ...

    @abstractmethod
    def _notes(self, estimate: Estimate) -> list[Note]: ...

    def _infer(self, estimate: Estimate) -> Findings:
        cautions.require_one_focal_arm(estimate, self.name)
        estimate = estimate.by_unit()
        rng = np.random.default_rng(self.rng)
        arrangements = self._arrangements(estimate)
        exact = arrangements.at_most(self.n_resamples)
        if exact:
            table = arrangements.enumerate()
        else:
            drawn = replace(self, rng=rng)._draw(arrangements.draw, arrangements.width)
            table = np.vstack([(0.0, 1.0), drawn])
        outcomes = estimate.residuals[estimate.spec.reservoir_arms[0]][
            estimate.design.component >= 0
        ]
        reference = Randomization(
            estimate.value,
            offset=table[:, 0].copy(),
            slope=table[:, 1].copy(),
            tolerance=_TIE_TOLERANCE * (float(np.abs(outcomes).mean()) or 1.0),
            tie_share=1.0,
        )
        smallest = reference.smallest_pvalue(self.alternative)
        notes, n_components = self._notes(estimate), len(estimate.design.component_sizes)
        if self.randomized:
            reference = replace(reference, tie_share=rng.random())
            notes.append(doubts.TiesBrokenAtRandom())
        elif smallest > _USUAL_LEVEL:
            notes.insert(0, doubts.CannotReject(smallest, exact))
        return self._record(
            self.label + ", randomized" * self.randomized,
            self.target,
            reference,
            notes + cautions.matching_notes(estimate),
            draws=reference.draws(self.null)[0 if exact else 1 :],
            facts=[
                counted(n_components, "component"),
                f"smallest attainable p-value {smallest:.2g}",
            ],
            tuning={"exact": exact, "n_components": n_components, "min_pvalue": smallest},
            draws_are_exhaustive=exact,
            pvalue_floor=0.0 if exact or self.randomized else 1 / len(table),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Permutation(_RandomizationTest):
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

    def _arrangements(self, estimate: Estimate) -> Shuffles:
        if estimate.spec.kernel is not None:
            raise self._refusal(
                "needs small sets of like units to shuffle outcomes within, but a kernel links "
                "unlike units into one. Use 'sandwich' or 'efron'."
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
        return [*doubts.spread_notes(estimate), *doubts.large_component_notes(estimate)]


@dataclass(frozen=True, kw_only=True, eq=False)
class SignChange(_RandomizationTest):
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

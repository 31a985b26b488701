"""Ferman's (2018) randomization tests for few treated units."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from te_match.common.arrays import effective_size
from te_match.common.checks import check_flag
from te_match.common.notes import Note, TextNote
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.inference import cautions
from te_match.inference.base import Findings, Resampling
from te_match.inference.randomization.arrangements import Shuffles, Signs
from te_match.inference.references import Randomization
from te_match.matching.graph import GroupMoments

_TIE_TOLERANCE = 1e-11
_USUAL_LEVEL = 0.05
_LEAST_FOR_SPREAD = 4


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
            notes.append(_RANDOMIZED)
        elif smallest > _USUAL_LEVEL:
            notes.insert(0, _powerless_note(smallest, exact))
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
        return [*_spread_notes(estimate), *_large_component_notes(estimate)]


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
        # Unlike a bootstrap, the test stays valid, so this is no warning.
        notes = cautions.component_notes(estimate, "the test has little power")
        return [replace(note, warning=None) for note in notes]


_RANDOMIZED = TextNote("", "Ties are broken at random, so the p-value and interval depend on rng.")


def _spread_notes(estimate: Estimate) -> list[Note]:
    """Under the sharp null the matched arms have the same spread; say so if they clearly do not."""
    sample, weights = estimate.sample, estimate.design.unit_weights
    outcome = estimate.residuals[estimate.spec.reservoir_arms[0]]
    arms = GroupMoments.of_rows(sample.treated.astype(np.intp), outcome, weights)
    sizes = np.array([effective_size(weights[sample.treated == arm]) for arm in (False, True)])
    if sizes.min() < _LEAST_FOR_SPREAD:
        return []
    smaller, larger = np.sort(arms.squares / arms.count)
    # Twice the variance, and three standard errors of a log ratio for normal outcomes.
    if larger <= smaller * max(2, np.exp(3 * np.sqrt(np.sum(2 / (sizes - 1))))):
        return []
    text = (
        "The outcome's spread differs between the matched arms, so this test may reject even if "
        "the average effect equals the null."
    )
    advice = "'sandwich' allows for that."
    return [TextNote("spreads differ", text, AssumptionWarning, advice, demotes=True)]


def _large_component_notes(estimate: Estimate) -> list[Note]:
    largest = estimate.design.component_sizes.max()
    if largest < 10 or largest < estimate.design.n_focal / 4:
        return []
    text = (
        f"Shared matches link {counted(largest, estimate.spec.focal_noun)} into one component, so "
        "outcomes are shuffled between units that may not be alike."
    )
    return [TextNote("one component dominates", text, advice="Fewer neighbours would help.")]


def _powerless_note(smallest: float, exact: bool) -> Note:
    advice = "'sandwich' or randomized=True"
    return TextNote(
        f"p is never below {smallest:.3f}",
        f"The smallest attainable p-value is {smallest:.3g}, so the test cannot reject at 5% and "
        f"its 95% interval is infinite.",
        SmallSampleWarning,
        f"Try {'' if exact else 'more draws, '}{advice}.",
    )

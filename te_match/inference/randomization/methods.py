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
from te_match.inference.profile import MainRow, Profile, Role, Wording
from te_match.inference.randomization import doubts
from te_match.inference.randomization.arrangements import Shuffles, Signs
from te_match.inference.references import Randomization, Studentised

# Statistics are tied if they differ by less than this share of the outcomes' mean size.
_TIE_TOLERANCE = 1e-11
# A test that cannot reject at this level gets a note.
_USUAL_LEVEL = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class RandomizationTest(Resampling):
    """The base class of the tests that rank a statistic among those of rearranged samples."""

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
        is_exhaustive: bool,
        rng: np.random.Generator,
    ) -> Findings:
        """A randomization test's findings, with its smallest attainable p-value.

        An arrangement is a shuffle or a sign flip of the sample. A ``randomized`` test counts a
        random share, drawn from ``rng``, of the arrangements whose statistic ties with the
        sample's. Any other test gets a note, besides its own ``notes``, if it can never reject at
        5%.

        Parameters
        ----------
        label, target
            How a summary names the test, and its kind of null hypothesis, such as "sharp".
        reference
            The statistic in each arrangement of the sample, as a function of the null.
        n_components
            The number of sets of units linked by shared matches.
        is_exhaustive
            Whether every arrangement was listed. If not, the first is the sample's own, which
            counts in the p-value but is not reported as a draw.
        """
        smallest_pvalue = reference.smallest_pvalue(self.alternative)
        if self.randomized:
            reference = replace(reference, tie_share=rng.random())
            label += ", randomized"
            notes = [*notes, doubts.TiesBrokenAtRandom()]
        elif smallest_pvalue > _USUAL_LEVEL:
            notes = [doubts.CannotReject(smallest_pvalue, is_exhaustive), *notes]
        draws = reference.draws(self.null)
        return self._record(
            label,
            target,
            reference,
            notes,
            draws=draws if is_exhaustive else draws[1:],
            facts=[
                counted(n_components, "component"),
                f"smallest attainable p-value {smallest_pvalue:.2g}",
            ],
            tuning={
                "exact": is_exhaustive,
                "n_components": n_components,
                "min_pvalue": smallest_pvalue,
            },
            draws_are_exhaustive=is_exhaustive,
            pvalue_floor=0.0 if is_exhaustive or self.randomized else 1 / len(draws),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _FermanTest(RandomizationTest):
    """A test whose statistic is the estimate itself."""

    target: ClassVar[str]

    @abstractmethod
    def _arrangements(self, estimate: Estimate) -> Shuffles | Signs:
        """The rearrangements of the sample that are equally likely under the null."""

    @abstractmethod
    def _notes(self, estimate: Estimate) -> list[Note]:
        """The notes that are particular to this test."""

    def _infer(self, estimate: Estimate) -> Findings:
        """A randomization test's findings, which give a p-value for any null, and so an interval.

        The estimate is ranked among its values in the sample's arrangements: the shuffles or sign
        flips that are equally likely under the null. All the arrangements are listed if there are
        at most ``n_resamples``, and otherwise ``n_resamples`` of them are drawn. An arrangement's
        statistic is linear in the null, so two numbers serve for every null: its value when the
        null is the estimate (the offset), and how fast it falls as the null rises (the slope).
        """
        if estimate.spec.estimand == "ATE":
            raise self._refusal("covers the ATET and ATC only. For the ATE use 'permutation-t'.")
        estimate = estimate.by_unit()
        design = estimate.design
        rng = np.random.default_rng(self.rng)
        arrangements = self._arrangements(estimate)
        is_exhaustive = arrangements.at_most(self.n_resamples)
        if is_exhaustive:
            table = arrangements.enumerate()
        else:
            drawn = replace(self, rng=rng)._draw(arrangements.draw, arrangements.width)
            observed = (0.0, 1.0)  # the sample's own statistic is the estimate less the null
            table = np.vstack([observed, drawn])
        # The matched units' outcomes, less any bias regression, set the scale of a tie.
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
        return self._findings(
            self.label, self.target, reference, notes, n_components, is_exhaustive, rng
        )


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
    _profile: ClassVar[Profile] = Profile(
        position=100,
        description=Wording("inverting the permutation test of {}", "Ferman 2021"),
        role=Role.FEW_UNITS,
        rank=100,
        main_row=MainRow.PLAIN_TEST,
        is_in_fixed_main=True,
    )
    label: ClassVar[str] = "Permutation test"
    target: ClassVar[str] = "sharp"
    # Only for a mean of observed outcomes over several designs, as that of a panel's leads is.
    _takes_pseudo_outcomes: ClassVar[bool] = True
    _takes_mixed_designs: ClassVar[bool] = True

    def _infer(self, estimate: Estimate) -> Findings:
        """The permutation test's findings, after refusing any statistic other than a mean.

        Such a statistic, like a quantile, replaces the observed outcomes by values that this test
        cannot shuffle. If the estimate is an average of several, each of them is checked.
        """
        estimates = [averaged.estimate for averaged in estimate.averaged] or [estimate]
        for single in estimates:
            if (statistic := single.outcome.statistic) is not None:
                raise self._refusal(
                    f"works on observed outcomes, so it cannot give the {statistic}. "
                    "Use 'permutation-t'."
                )
        return super()._infer(estimate)

    def _checks_clusters(self, sample: Sample) -> bool:
        """Whether its own notes say when the model's clusters matter, as for a panel's units."""
        return sample.clusters is not None and doubts.are_panel_units(sample, sample.clusters)

    def _arrangements(self, estimate: Estimate) -> Shuffles:
        """The shuffles of outcomes within each component (units linked by shared matches).

        The estimate is a sum of signed weights times outcomes, and the weights stay in place. Two
        values move with each unit: its outcome with the estimated effect taken out, and its
        treatment, which gives the change in that outcome under any other null. Kernel matching is
        refused, since it links unlike units into one component.
        """
        if estimate.spec.kernel is not None:
            raise self._refusal(
                "needs small sets of like units to shuffle outcomes within, but a kernel links "
                "unlike units into one. Use 'permutation-t', 'sandwich' or 'efron'."
            )
        design = estimate.design
        rows = np.flatnonzero(design.component >= 0)  # the matched units
        treated = estimate.sample.treated[rows]
        weights = np.where(treated, 1, -1) * design.unit_weights[rows] / design.n_focal
        # The outcomes less any bias regression, which is fitted to the arm that supplies matches.
        adjusted = estimate.residuals[estimate.spec.reservoir_arms[0]]
        untreated_outcomes = adjusted[rows] - estimate.value * treated
        values = np.column_stack([untreated_outcomes, treated])
        return Shuffles(design.component[rows], weights, values)

    def _notes(self, estimate: Estimate) -> list[Note]:
        """The doubts about unequal spreads, very large components and a panel's repeated units."""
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
    _profile: ClassVar[Profile] = Profile(
        position=120,
        description=Wording("inverting the sign-change test of {}", "Ferman 2021"),
        role=Role.FEW_UNITS,
        rank=90,
        needs_many_components=True,
        main_row=MainRow.PLAIN_TEST,
        is_in_fixed_main=True,
    )
    label: ClassVar[str] = "Sign-change test"
    target: ClassVar[str] = "symmetric"

    def _arrangements(self, estimate: Estimate) -> Signs:
        """The sign flips of the effects in each component (units linked by shared matches).

        A component's sign multiplies two values, each divided by the number of effects: the total
        of its effects less the estimate, and its number of effects, which gives the change in that
        total under any other null.
        """
        component = estimate.design.component[estimate.design.focal_rows]
        totals = np.bincount(component, estimate.effects - estimate.value)
        return Signs(
            np.column_stack([totals, estimate.design.component_sizes]) / estimate.design.n_focal
        )

    def _notes(self, estimate: Estimate) -> list[Note]:
        """A note on low power, if shared matches leave at most half as many signs as effects."""
        if len(estimate.design.component_sizes) > estimate.design.n_focal / 2:
            return []
        return cautions.few_component_notes(estimate, cautions.FewComponentsToFlip)

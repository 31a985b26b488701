"""Bootstraps that draw units within each arm and match them again."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from te_match.common.arrays import Floats
from te_match.common.checks import check_choice, check_count, check_fraction
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import InvalidBootstrapWarning, OptionError
from te_match.inference import cautions
from te_match.inference.base import Findings, Resampling
from te_match.inference.bootstrap.resample_notes import (
    loss_notes,
    size_notes,
    units_per_coefficient,
)
from te_match.inference.bootstrap.resamples import Resampler
from te_match.inference.profile import Profile, Role, Wording
from te_match.inference.references import Normal
from te_match.matching.design import rematching_notes
from te_match.matching.specification import ARM_NOUNS

# By default, a small resample of N units holds N to this power.
_DEFAULT_GAMMA = 0.6
# If most resamples fail, the rest are unusual ones. This many, and a fifth, must then remain.
_FEW_DRAWS = 100


@dataclass(frozen=True)
class InvalidForMatching(Note):
    """The ordinary bootstrap was applied to a fixed number of neighbours."""

    short_label = "invalid for matching"
    finding = (
        "The Efron bootstrap is invalid for matching with a fixed number of neighbours "
        "(Abadie and Imbens 2008): its variance can be too large or too small."
    )
    warning = InvalidBootstrapWarning
    advice = "Use 'sandwich'."


@dataclass(frozen=True, kw_only=True, eq=False)
class _Rematching(Resampling):
    """The base class of the methods that resample each arm and repeat the matching.

    They are slow, so they have no row in ``compare("main")``.
    """

    label: ClassVar[str]
    with_replacement: ClassVar[bool] = True

    center: Literal["mean", "estimate"] = "mean"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("center", self.center, ("estimate", "mean"))

    def _sizes(self, estimate: Estimate) -> dict[bool, int]:
        """The number of units to draw from each arm, with the key True for the treated."""
        return {arm: estimate.sample.arm_size(arm) for arm in (False, True)}

    def _label(self, estimate: Estimate) -> str:
        return self.label

    @abstractmethod
    def _notes(self, estimate: Estimate, sizes: dict[bool, int]) -> list[Note]:
        """The notes that are particular to this method, for resamples of these sizes."""

    def _infer(self, estimate: Estimate) -> Findings:
        """A normal interval whose variance comes from matching again in each resample.

        A variance is inversely proportional to the number of matched focal units (those that look
        for matches). So the resampled estimates' variance is scaled by the mean number of those
        units in a resample, divided by their number in the sample. A score that the model fitted is
        refitted in each resample, so the variance allows for the score's estimation error.
        """
        self._refuse_unsuitable_design(estimate)
        cautions.require_variation(estimate, self.name)
        estimate = estimate.by_unit()
        sizes = self._sizes(estimate)
        draws, n_matched = self._resampled_estimates(estimate, sizes)
        n_failed = self.n_resamples - len(draws)
        mean_square_about_estimate = np.mean((draws - estimate.value) ** 2)
        variance = draws.var(ddof=1) if self.center == "mean" else mean_square_about_estimate
        std_error = math.sqrt(variance * n_matched.mean() / estimate.design.n_focal)
        return self._record(
            self._label(estimate),
            "population",
            Normal(estimate.value, std_error),
            [
                *self._notes(estimate, sizes),
                *rematching_notes(estimate.spec),
                *loss_notes(estimate, sizes, n_matched, n_failed),
                *cautions.large_sample_notes(
                    estimate, score_adjusted=estimate.sample.given_score is None
                ),
            ],
            std_error=std_error,
            draws=draws,
            facts=[f"resamples of {sizes[True]:,} treated and {sizes[False]:,} controls"],
            tuning={"sizes": (sizes[True], sizes[False]), "n_failed": n_failed},
            draws_are_estimates=True,
            is_invalid=isinstance(self, Efron) and estimate.spec.n_neighbors is not None,
        )

    def _refuse_unsuitable_design(self, estimate: Estimate) -> None:
        """Raise `Refusal` unless the matching can be repeated in a resample.

        That rules out full matching, matching without replacement, and a sample in which some
        units that a resample might match have no outcome.
        """
        if estimate.spec.is_full:
            raise self._refusal(
                "does not cover full matching, whose sets are too small to be drawn again. "
                "Use 'sandwich', or 'wild-component', which resamples whole sets."
            )
        if not estimate.spec.replace:
            raise self._refusal(
                "is for matching with replacement. Use 'ai', which clusters on the matched set."
            )
        if estimate.design.is_partial:
            raise self._refusal("matches again, and some units lack the outcome.")

    def _resampled_estimates(
        self, estimate: Estimate, sizes: dict[bool, int]
    ) -> tuple[Floats, Floats]:
        """The estimate in each resample that has one, and the number of units matched in each.

        ``sizes`` holds the number of units to draw from the treated (True) and the controls
        (False). It refuses if fewer than two resamples give an estimate, since a variance needs
        two. If most resamples fail, those that succeed are unusual, so it then also refuses unless
        they number at least `_FEW_DRAWS` and at least a fifth of all the resamples.
        """
        resampler = Resampler(estimate, sizes, self.with_replacement)
        table = self._draw(resampler.draw, resampler.width)
        has_estimate = np.isfinite(table[:, 0])
        draws, n_matched = table[has_estimate].T.copy()
        n_failed = self.n_resamples - len(draws)
        if len(draws) < max(2, n_failed / 4, min(n_failed, _FEW_DRAWS)):
            raise self._refusal(
                f"failed in {n_failed:,} of {self.n_resamples:,} resamples: nobody "
                "was matched, or the score had no solution. Use larger resamples, or 'ai'."
            )
        return draws, n_matched


@dataclass(frozen=True, kw_only=True, eq=False)
class Efron(_Rematching):
    """``"efron"``: the ordinary bootstrap, invalid for a fixed number of neighbours.

    Parameters
    ----------
    center : {"estimate", "mean"}
        Measure the draws' spread about the estimate or about their own mean.

    References
    ----------
    Abadie and Imbens (2008), "On the failure of the bootstrap for matching estimators",
    Econometrica 76.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):  # it warns that it is invalid
    ...     res = model.fit(inference.Efron(n_resamples=99, rng=0))
    >>> print(f"{res.bse.item():.2f}")
    0.18
    """

    name: ClassVar[str] = "efron"
    _profile: ClassVar[Profile] = Profile(
        position=140,
        description=Wording("the ordinary bootstrap, with the matching repeated in each resample"),
    )
    label: ClassVar[str] = "Efron bootstrap (invalid)"

    center: Literal["mean", "estimate"] = "estimate"

    def _label(self, estimate: Estimate) -> str:
        return "Efron bootstrap" if estimate.spec.n_neighbors is None else self.label

    def _notes(self, estimate: Estimate, sizes: dict[bool, int]) -> list[Note]:
        return [] if estimate.spec.n_neighbors is None else [InvalidForMatching()]

    def _caveat(self, findings: Sequence[Findings]) -> Wording | None:
        if not findings[0].is_invalid:
            return None
        text = "That bootstrap is not valid for nearest-neighbour matching {}."
        return Wording(text, "Abadie and Imbens 2008")


@dataclass(frozen=True, kw_only=True, eq=False)
class MOutOfN(_Rematching):
    """``"m-out-of-n"``: small resamples with replacement (Walsh, Jentsch and Hossain 2021).

    Parameters
    ----------
    gamma : float, optional
        Resamples hold ``floor(N ** gamma)`` units, split as the arms are; 0.6 if not given.
    sizes : (int, int), optional
        The numbers of treated units and controls to draw, instead of ``gamma``.
    center : {"mean", "estimate"}
        Measure the draws' spread about their own mean or about the estimate.

    References
    ----------
    Walsh, Jentsch and Hossain (2021), "Nearest neighbor matching: does the M-out-of-N bootstrap
    work when the naive bootstrap fails?", SFB 823 Discussion Paper 5/2021.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.MOutOfN(gamma=0.7, rng=0))
    >>> print(f"{res.bse.item():.2f}")
    0.16
    """

    name: ClassVar[str] = "m-out-of-n"
    _profile: ClassVar[Profile] = Profile(
        position=60,
        description=Wording("the M-out-of-N bootstrap of {}", "Walsh, Jentsch and Hossain 2021"),
        role=Role.MANY_UNITS,
        rank=70,
    )
    label: ClassVar[str] = "M-out-of-N bootstrap"

    gamma: float | None = None
    sizes: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        """Check that at most one of ``gamma``, a fraction, and ``sizes``, two counts, is given."""
        super().__post_init__()
        if self.gamma is not None:
            check_fraction("gamma", self.gamma)
        if self.sizes is None:
            return
        if self.gamma is not None:
            raise OptionError("Give gamma or sizes, not both.")
        if np.shape(self.sizes) != (2,):
            raise OptionError(f"sizes must be (treated, controls); got {self.sizes!r}.")
        for size in self.sizes:
            check_count("each of sizes", size)

    def _sizes(self, estimate: Estimate) -> dict[bool, int]:
        """The number of units to draw from each arm, with the key True for the treated.

        They are the user's ``sizes``, or else N ** gamma of the N units, split as the arms are. It
        refuses a design without a fixed number of neighbours, and sizes that would not work.
        """
        sample = estimate.sample
        spec = estimate.spec
        if spec.n_neighbors is None:
            raise self._refusal(
                f"does not cover {spec.method_name}: a small resample holds fewer units within the "
                f"{'stratum' if spec.takes_whole_strata else 'caliper'}, so its variance does not "
                "scale up. Use 'sandwich', 'ai' or 'efron'."
            )
        if self.sizes is None:
            # The margin keeps a whole power from being rounded down by floating-point error.
            total = math.floor(len(sample) ** (self.gamma or _DEFAULT_GAMMA) + 1e-9)
            n_treated = total * sample.arm_size(True) // len(sample)
            sizes = {False: total - n_treated, True: n_treated}
        else:
            sizes = {False: int(self.sizes[1]), True: int(self.sizes[0])}
        self._refuse_unusable_sizes(estimate, sizes)
        return sizes

    def _refuse_unusable_sizes(self, estimate: Estimate, sizes: dict[bool, int]) -> None:
        """Raise `Refusal` if resamples with so many units in each arm would not work.

        ``sizes`` has the number of units to draw from the treated (True) and the controls (False).
        An arm that supplies matches must give a full set of neighbours, and no arm can give more
        units than it has. Any bias regression needs two units for each coefficient. Without
        replacement, a resample as large as the sample would give the same estimate every time.
        """
        sample = estimate.sample
        spec = estimate.spec
        for arm, size in sizes.items():
            min_size = spec.min_neighbors if arm in spec.reservoir_arms else 1
            if not min_size <= size <= sample.arm_size(arm):
                raise self._refusal(
                    f"would draw {counted(size, ARM_NOUNS[arm])}, but needs from "
                    f"{min_size} to {sample.arm_size(arm):,}. Change gamma or sizes, or use 'ai'."
                )
        if units_per_coefficient(estimate, sizes) < 2:
            raise self._refusal(
                f"would draw {sizes[True]:,} treated and {sizes[False]:,} controls, "
                "too few to refit the bias regression. Raise gamma or sizes, or use 'ai'."
            )
        if not self.with_replacement and sum(sizes.values()) == len(sample):
            raise self._refusal("needs subsamples smaller than the sample. Lower sizes.")

    def _notes(self, estimate: Estimate, sizes: dict[bool, int]) -> list[Note]:
        return size_notes(estimate, sizes)


@dataclass(frozen=True, kw_only=True, eq=False)
class Subsampling(MOutOfN):
    """``"subsampling"``: match again in small resamples that are drawn without replacement.

    Its options are those of `MOutOfN`.

    References
    ----------
    Walsh, Jentsch and Hossain (2021), "Nearest neighbor matching: does the M-out-of-N bootstrap
    work when the naive bootstrap fails?", SFB 823 Discussion Paper 5/2021.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.Subsampling(sizes=(15, 150), rng=0))
    >>> print(f"{res.bse.item():.2f}")
    0.15
    """

    name: ClassVar[str] = "subsampling"
    _profile: ClassVar[Profile] = Profile(
        position=70,
        description=Wording("subsampling, with the matching repeated in each subsample"),
        role=Role.MANY_UNITS,
        rank=80,
    )
    label: ClassVar[str] = "Subsampling"
    with_replacement: ClassVar[bool] = False

"""Differences between the arms' weighted quantiles.

An arm's quantile Q is the least outcome at which its weighted distribution function F reaches p.
Its pseudo-outcome is Q + (F(Q) - [y ≤ Q]) / f, where the density f at Q comes from the quantiles
at p - h and p + h, with the bandwidth h of Hall and Sheather (1988).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from te_match.common.arrays import Bools, Floats, effective_size, sum_by
from te_match.common.cache import Cache
from te_match.common.checks import check_fraction
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.outcome import Outcome
from te_match.estimation.estimate import Estimate
from te_match.exceptions import LimitError, NotApplicableError, OptionError, SmallSampleWarning
from te_match.inference.base import apply_method, linearised
from te_match.inference.following import require_follow_up
from te_match.matching.design import MatchedDesign
from te_match.matching.design_notes import NoteOnArm
from te_match.matching.specification import ARM_NAMES
from te_match.report.figures import axes, legend, mark_doubts, wrapped
from te_match.report.intervals import plot_estimates
from te_match.report.variable_labels import Labels
from te_match.results.call import Step, chained
from te_match.results.effects import Effects
from te_match.results.fits import Fits, FollowedBy
from te_match.results.statistic import Measure, RCode, Statistic
from te_match.results.study import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_QUANTILES = 200

# Hall and Sheather's bandwidth is tuned for a 95% interval.
_CRITICAL = 1.959964
# A mass point is a value that at least this many units share, with more weight than one standard
# error of F. Rounding to such a grid would take a 95% interval's coverage to 93%.
_LEAST_TIES = 5
# A quantile is refused if a mass point lies within this many standard errors of F.
_MASS_POINT_RADIUS = 2.0
# With fewer units beyond a quantile, its estimate is far from normal.
_FEW_BEYOND = 8
# Sums of weights that should equal p exactly may fall short of it by rounding.
_ROUNDING = 1e-11
_IN_R = """function(weight, treated, y, p) {
    in_arm <- function(rows) {
        reached <- cumsum(weight[rows][order(y[rows])]) / sum(weight[rows])
        sort(y[rows])[which(reached >= p - 1e-11)[1]]
    }
    in_arm(treated == 1) - in_arm(treated == 0)
}"""


@dataclass(frozen=True)
class FewBeyondQuantile(NoteOnArm):
    """An arm's effective sample size beyond a quantile is too small for a normal interval."""

    arm: bool
    n_beyond: int
    has_enough_at_median: bool

    short_label = "few beyond the quantile"
    warning = SmallSampleWarning

    @property
    def finding(self) -> str:
        units = counted(self.n_beyond, self.noun(self.arm))
        return (
            f"The effective sample size beyond this quantile is only {units}, so its interval is "
            "unreliable."
        )

    @property
    def advice(self) -> str:
        if self.has_enough_at_median:
            return "Stay nearer to the median."
        return "Compare the means instead."


class QuantileEffects(Effects):
    """The `Effects` on several quantiles, which `MatchResults.quantiles` returns.

    Its ``plot()`` draws them against their probabilities, with bands.

    Examples
    --------
    >>> from te_match import MatchATET, simulation
    >>> data = simulation.FermanDesign(n_treated=200, n_controls=2000, effect=1).sample(0)
    >>> effects = MatchATET.from_formula("y ~ d | x", data).fit().quantiles([0.25, 0.5, 0.75])
    >>> effects.params.round(1).to_dict()
    {0.25: 0.7, 0.5: 1.0, 0.75: 1.2}
    >>> effects.arms.loc[0.5].round(1).to_dict()
    {'treated': 1.0, 'control': -0.0}
    """

    _for_one_estimate = "Ask the fit that these quantiles came from, which is about the mean."

    @property
    def arms(self) -> pd.DataFrame:
        """Each arm's own quantiles, in the columns ``treated`` and ``control``."""
        index = self._fits.first.index.copy()
        return pd.DataFrame(self._fits.arm_figures, index, list(ARM_NAMES.values()))

    def _draw(self, ax: "Axes | None", bands: dict[str, Floats], **style: Any) -> "Axes":
        """Plot the differences against their probabilities, and return the axes.

        ``bands`` has, by its name in the legend, an interval's two limits at each probability. With
        several probabilities, the intervals are joined into ribbons. ``style`` has the label and
        the colour.
        """
        fits = self._fits
        probabilities = fits.first.index.to_numpy()
        order = np.argsort(probabilities)
        ax = axes(ax, 4.0)
        plot_estimates(
            ax,
            probabilities[order],
            fits.values[order],
            {name: ends[order] for name, ends in bands.items()},
            fits.nulls,
            upright=True,
            as_ribbons=len(order) > 1,
            **style,
        )
        ax.set(xlim=(0, 1), xlabel="Quantile", ylabel=wrapped(fits.first.quantity, 45))
        legend(ax)
        mark_doubts(ax, self._notes, style["label"])
        return ax


@dataclass(frozen=True, eq=False)
class Quantile(Statistic):
    """The statistic that is each matched arm's weighted quantile at one probability."""

    arm_label: ClassVar[str] = "quantile"

    observed: Outcome
    probability: float
    # The arms' distributions, which all the probabilities share.
    cache: Cache

    def arms(self, design: MatchedDesign) -> dict[bool, "_Distribution"]:
        """The weighted distribution of the outcome in each matched arm; True is the treated."""
        return self.cache.get_or_compute(
            design, lambda: {arm: _Distribution.of(design, self.observed, arm) for arm in ARM_NAMES}
        )

    def outcome(self, design: MatchedDesign) -> Outcome:
        """Each unit's pseudo-outcome: its own arm's quantile, plus the unit's influence on that.

        An arm's weighted mean of the pseudo-outcomes is its quantile, so the code for a difference
        in means gives the difference in quantiles and its standard error.
        """
        arms = self.arms(design)
        in_each_arm = [
            arm.pseudo_outcomes(self.observed.values, self.probability) for arm in arms.values()
        ]
        return Outcome(
            self.observed.name,
            np.where(design.sample.treated, *in_each_arm),
            statistic=f"difference in the {self.probability:g} quantile",
            notes=(*self.observed.notes, *_tail_notes(arms, self.probability)),
        )

    def subject(self, labels: Labels) -> str:
        return f"the quantiles of {labels.of_factor(self.observed.name)}"

    def sentences(self, estimate: Estimate, labels: Labels) -> Iterator[str]:
        if estimate.spec.is_crude:
            yield "Inference used each quantile's influence function."
            return
        yield (
            "We compared the arms' weighted quantiles, which are not quantiles of the units' own "
            "effects. Adjustment and inference used each quantile's influence function."
        )

    def measure(self, estimate: Estimate, labels: Labels) -> Measure:
        return Measure(self.arm_label, has_ratio=bool(self.observed.values.min() >= 0))

    def in_r(self) -> RCode:
        arguments = {"y": self.observed.values, "p": self.probability}
        return RCode(_IN_R, arguments, "weighted quantiles", "the outcome")


def quantile_fits(whole: Fits, given: Any) -> Fits:
    """A fit of the difference between the arms' quantiles at each of the ``given`` probabilities.

    ``whole`` holds the one fit of the mean outcome. Its matches, bias adjustment and method of
    inference are used again, and so are any random draws that the method can share.
    """
    [fit] = whole.fits
    outcome = fit.estimate.outcome
    if outcome.statistic is not None:
        raise NotApplicableError(
            f"quantiles() needs an observed outcome, and this result is the {outcome.statistic}. "
            "Use a fit of the outcome itself or, for a survival time, median() and curves()."
        )
    probabilities = _probabilities(given)
    require_follow_up(fit.found.method, "quantiles")
    if whole.has_covariance:
        linearised(fit.estimate, fit.found, "quantiles")  # refuses a fit without a variance
    cache = Cache()
    statistics = [Quantile(outcome, probability, cache) for probability in probabilities]
    # A quantile without a density is refused here, before the first slow regression.
    for statistic in statistics:
        for arm in statistic.arms(fit.estimate.design).values():
            arm.inverse_density(statistic.probability)
    studies = map(fit.study.estimating, statistics)
    title = f"Quantile treatment effects on {outcome.name} ({fit.estimate.spec.estimand})"
    if fit.estimate.spec.is_crude:
        title = f"Crude differences in the quantiles of {outcome.name}"
    return Fits(
        fits=tuple(
            Fit(study, apply_method(fit.found.method, study.estimate, shared=fit.found.shared))
            for study in studies
        ),
        index=pd.Index(probabilities, name="quantile"),
        title=title,
        quantity=f"Difference in quantiles of {outcome.name}",
        steps=chained(
            whole.steps, Step.of("res", ".quantiles", options={"probabilities": probabilities})
        ),
        repeat=FollowedBy(whole, quantile_fits, (probabilities,), "quantiles"),
    )


def _probabilities(given: Any) -> list[float]:
    """The user's one or more probabilities, as a list of distinct floats between 0 and 1."""
    try:
        probabilities = [given] if np.ndim(given) == 0 else list(given)
    except ValueError:  # a ragged list
        probabilities = [given]
    for p in probabilities:
        check_fraction("Each probability", p)
    if len(probabilities) > MAX_QUANTILES:
        raise LimitError(f"{len(probabilities):,} quantiles are past the limit of {MAX_QUANTILES}.")
    # Rounded, so that np.arange(0.1, 1, 0.1) gives the label 0.3.
    rounded = [float(f"{p:.12g}") for p in probabilities]
    if not rounded or len(set(rounded)) < len(rounded):
        raise OptionError("Give one or more different probabilities, such as [0.25, 0.5, 0.75].")
    return rounded


@dataclass(frozen=True, eq=False)
class _Distribution:
    """One matched arm's weighted distribution. The arrays are by distinct outcome, in order."""

    # For messages: the outcome's name, and what one of the arm's units is called.
    name: str
    noun: str
    values: Floats
    # The share of the weight at or below each value.
    cumulative: Floats
    # The share of the weight that ties add to a value's heaviest unit; 0 if the ties are few.
    tied_share: Floats
    effective_size: float

    @classmethod
    def of(cls, design: MatchedDesign, outcome: Outcome, arm: bool) -> "_Distribution":
        """The outcome's distribution among one arm's matched units, under the matching weights.

        ``arm`` is True for the treated. A row stands for as many units as its count. A value's
        ``tied_share`` is its share of the arm's weight, and serves to detect mass points (values
        that many units share). That share leaves out the value's heaviest unit, since a single
        match that is used often is no tie. It is 0 if fewer than `_LEAST_TIES` units have the
        value.
        """
        rows = np.flatnonzero((design.unit_weights > 0) & (design.sample.treated == arm))
        weights = design.unit_weights[rows]
        counts = design.sample.counts[rows]
        values, rank = np.unique(outcome.values[rows], return_inverse=True)
        mass = sum_by(rank, weights * counts)
        heaviest = np.zeros(len(values))
        np.maximum.at(heaviest, rank, weights)
        cumulative = np.cumsum(mass)
        has_many_ties = sum_by(rank, counts) >= _LEAST_TIES
        tied_share = (mass - heaviest) * has_many_ties / cumulative[-1]
        size = effective_size(weights, counts)
        noun = design.arm_noun(arm)
        return cls(outcome.name, noun, values, cumulative / cumulative[-1], tied_share, size)

    def position(self, p: float) -> int:
        """The position in ``values`` of the quantile at the probability p."""
        return int(np.searchsorted(self.cumulative, p - _ROUNDING))

    def pseudo_outcomes(self, outcomes: Floats, p: float) -> Floats:
        """Q + (F(Q) - [y ≤ Q]) / f(Q) for each outcome y, where Q is the quantile at p."""
        quantile = self.values[self.position(p)]
        reached = self.cumulative[self.position(p)]
        return np.asarray(quantile + (reached - (outcomes <= quantile)) * self.inverse_density(p))

    def inverse_density(self, p: float) -> float:
        """One over the outcome's density at its p quantile: the slope of the quantile function.

        The quantile's standard error is proportional to this slope. The slope is Siddiqui's
        difference quotient between the quantiles at p - h and p + h, with Hall and Sheather's
        bandwidth h. The window stops short of any mass point (a value that many units share), where
        the quantile function is flat. It is an error if the quantile is at or near a mass point, or
        if the outcome is constant over the window.
        """
        # The standard error of the distribution function at the quantile.
        std_error = np.sqrt(p * (1 - p) / self.effective_size)
        is_mass_point = self.tied_share > std_error
        # Each distinct value is the quantile for the probabilities from its start to its stop.
        starts = np.r_[0, self.cumulative[:-1]]
        stops = self.cumulative
        radius = _MASS_POINT_RADIUS * std_error
        self._refuse_mass_points(p, is_mass_point & (starts < p + radius) & (stops > p - radius))
        bandwidth = _hall_sheather_bandwidth(p, self.effective_size)
        low = stops[is_mass_point & (starts < p)].max(initial=max(p - bandwidth, 0))
        high = starts[is_mass_point & (starts > p)].min(initial=min(p + bandwidth, 1))
        rise = self.values[self.position(high)] - self.values[self.position(low)]
        if not rise:
            raise NotApplicableError(
                f"The {p:g} quantile has no standard error: too few {self.noun}s have outcomes "
                "near it. Use a probability nearer to 0.5, or more neighbours."
            )
        return float(rise / (high - low))

    def _refuse_mass_points(self, p: float, is_near: Bools) -> None:
        """Raise an error that names the mass point nearest to the p quantile, if any is near it.

        A mass point is an outcome that many units share. ``is_near`` marks, among the distinct
        outcomes, the mass points that are too close for the quantile's interval to cover.
        """
        if not is_near.any():
            return
        near = np.flatnonzero(is_near)
        position = near[np.abs(near - self.position(p)).argmin()]
        start, stop = np.r_[0, self.cumulative][[position, position + 1]]
        value = f"{self.values[position]:.10g}"
        shares = f', or compare the shares, as in with_outcome("I({self.name} > {value})")'
        raise NotApplicableError(
            f"The {p:g} quantile is at or near a mass point: {self.name} is exactly {value} for "
            f"{stop - start:.1%} of the {self.noun}s (the probabilities from {start:.3g} to "
            f"{stop:.3g}), so its interval would not cover. Use probabilities well outside that "
            f"range{shares if self.name.isidentifier() else ''}."
        )


def _hall_sheather_bandwidth(p: float, size: float) -> float:
    """Hall and Sheather's half-width, in probability, for the density at the p quantile.

    It takes the density's curvature from a normal distribution. ``size`` is the sample's.
    """
    z = special.ndtri(p)
    normal_shape = 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1)
    return float((_CRITICAL**2 * normal_shape / size) ** (1 / 3))


def _tail_notes(arms: dict[bool, _Distribution], p: float) -> list[Note]:
    """A note if the arm with the smaller effective size has too few units beyond the quantile."""
    size, arm = min((distribution.effective_size, arm) for arm, distribution in arms.items())
    if (n_beyond := size * min(p, 1 - p)) >= _FEW_BEYOND:
        return []
    return [FewBeyondQuantile(arm, round(n_beyond), size / 2 >= _FEW_BEYOND)]

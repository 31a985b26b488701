"""Rosenbaum's bounds: how much hidden bias it would take to explain the estimate.

Within a matched set, hidden bias may make one unit's odds of treatment up to Γ times another's.
Each set has a single unit that is alone in its arm. Unit j has the score q_j = Σ_l ψ(y_j - y_l),
scaled, where y_l are its set's outcomes and ψ is the identity or Huber's function. The statistic T
is the sum of the single units' scores. Set by set, the worst case gives the units with the highest
scores the weight Γ, and T is then about normal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from te_match.analyses.hidden_bias.matched_sets import OTHER_MEASURES, matched_sets
from te_match.common.arrays import Floats
from te_match.common.checks import check_choice, check_fraction, check_number
from te_match.common.notes import Note
from te_match.common.progress import Progress
from te_match.common.statements import raise_warnings
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import (
    AssumptionWarning,
    LimitError,
    NotApplicableError,
    OptionError,
    SmallSampleWarning,
)
from te_match.inference.analytic.sandwich import Sandwich
from te_match.inference.base import Findings, Refusal, undiagnosed_std_error
from te_match.inference.cautions import FEW_COMPONENTS
from te_match.report.figures import BLUE, GREY, axes, legend, wrapped
from te_match.report.intervals import axis_limits
from te_match.report.tables import confidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_HUBER_PAIRS = 20_000_000

_GAMMA = "\N{GREEK CAPITAL LETTER GAMMA}"
# Huber's function is flat beyond this many times the median absolute difference within sets.
_HUBER_TRIM = 3.0
_LARGEST_GAMMA = 1e9
# If the true standard error is this many times the bounds' own, a 95% interval covers 92%.
_TOO_NARROW = 1.12


@dataclass(frozen=True)
class BoundsTooNarrow(Note):
    """Without hidden bias, the bounds' standard error is well below the sandwich's."""

    std_error: float
    sandwich_error: float
    is_adjusted: bool

    short_label = "too narrow"
    warning = AssumptionWarning
    advice = "Use robustness_value() or e_value() on the results of fit('sandwich')."

    @property
    def finding(self) -> str:
        ignored = "that the arms' outcomes may differ in spread"
        if self.is_adjusted:
            ignored = f"the error of the bias regression, and {ignored}"
        return (
            f"These bounds are too narrow: they ignore {ignored}. Without any hidden bias their "
            f"standard error is {self.std_error:.3g}, where the sandwich's is "
            f"{self.sandwich_error:.3g}."
        )


@dataclass(frozen=True)
class BoundsIgnoreClusters(Note):
    """The fit has clusters, which Rosenbaum's bounds cannot allow for."""

    short_label = "ignores the clusters"
    warning = AssumptionWarning
    finding = "Rosenbaum's bounds take the matched sets as independent, and ignore the clusters."
    advice = OTHER_MEASURES


@dataclass(frozen=True)
class FewMatchedSets(Note):
    """There are too few matched sets for the bounds' normal approximation."""

    n_sets: int

    short_label = "few sets"
    warning = SmallSampleWarning

    @property
    def finding(self) -> str:
        sets = counted(self.n_sets, "set")
        return f"The bounds use a normal approximation, which is rough for {sets}."


class Bounds:
    """Rosenbaum's bounds on one fit's p-value, estimate and interval, at any hidden bias Γ.

    They take the fit's null and alternative, and its outcome less any bias regression. Throughout,
    a ``tail`` is 1 for the test against larger effects, and -1 for that against smaller ones.
    """

    def __init__(self, estimate: Estimate, findings: Findings, statistic: str) -> None:
        """Gather the estimate's matched sets, and warn of any doubts about bounds on them.

        ``findings`` is the fit's inference, which has the null and the alternative. ``statistic``
        is "mean" for the estimate itself, or "huber" for an M-statistic that limits outliers.
        """
        check_choice("statistic", statistic, ("mean", "huber"))
        self.estimate = estimate
        self.findings = findings
        self.is_huber = statistic == "huber"
        self.sets = matched_sets(estimate)
        n_pairs = sum(sets.outcomes.size * sets.outcomes.shape[1] for sets in self.sets)
        if self.is_huber and n_pairs > MAX_HUBER_PAIRS:
            raise LimitError(
                f"statistic='huber' compares all units within a set, which here makes over "
                f"{MAX_HUBER_PAIRS:,} pairs. Use statistic='mean'."
            )
        raise_warnings([*_doubts(estimate, findings), *self._narrowness_notes()])

    def table(self, gammas: Any, alpha: float) -> pd.DataFrame:
        """A row for each Γ, with the largest p-value, the range of estimates, and the interval.

        Γ is the most by which hidden bias may multiply a unit's odds of treatment within its
        matched set, and ``gammas`` is one such number or several. The interval has the level
        1 - ``alpha``, and one side or two as the fit's alternative has.
        """
        check_fraction("alpha", alpha)
        gammas = list(gammas) if np.iterable(gammas) and not isinstance(gammas, str) else [gammas]
        for gamma in gammas:
            check_number("Each gamma", gamma)
        if not gammas or not 1 <= min(gammas) <= max(gammas) <= _LARGEST_GAMMA:
            raise OptionError(
                "gammas are odds ratios from 1 (no hidden bias) up, such as [1, 1.5, 2]."
            )
        critical = -special.ndtri(alpha / len(self._tails))
        records = []
        with Progress("Bounding hidden bias", len(gammas)) as progress:
            for gamma in gammas:
                pvalue = self.pvalue(gamma)
                records.append([pvalue, *self._estimates(gamma), *self._interval(gamma, critical)])
                progress.advance()
        columns = ["pvalue", "estimate_lower", "estimate_upper", "ci_lower", "ci_upper"]
        return pd.DataFrame(records, pd.Index(gammas, float, name="gamma"), columns)

    def pvalue(self, gamma: float) -> float:
        """The largest p-value that a hidden bias of Γ allows; a two-sided one is doubled."""
        z = max(self._worst_case_z(self.findings.null, gamma, tail) for tail in self._tails)
        return min(1.0, len(self._tails) * float(special.ndtr(-z)))

    def value(self, alpha: float) -> float:
        """The Γ at which the p-value's bound reaches alpha; 1 if it is there already."""
        check_fraction("alpha", alpha)
        if self.pvalue(1) >= alpha:
            return 1.0

        def margin(log_gamma: float) -> float:
            return alpha - self.pvalue(np.exp(log_gamma))

        log_root = _root_of_decreasing(margin, start=0, step=0.5, radius=np.log(_LARGEST_GAMMA))
        return float(np.exp(log_root))

    def _narrowness_notes(self) -> list[Note]:
        """A note if, with no hidden bias, the bounds' standard error is well below the sandwich's.

        The bounds permute a matched set's outcomes as if those were independent and alike in
        spread, which the sandwich estimator does not assume. The bounds' variance is the sum over
        the sets of the variance of a set's scores, where a unit's score is its weighted difference
        from the rest of its set. There is no note if the sandwich does not apply, or if the fit has
        clusters, which get a separate warning.
        """
        estimate = self.estimate
        try:
            sandwich = undiagnosed_std_error(Sandwich(), estimate)
        except Refusal:
            return []
        by_size = self._mean_scores(estimate.value, tail=1)
        std_error = np.sqrt(sum(scores.var(axis=1).sum() for scores in by_size))
        if self.findings.clusters is not None or not sandwich > _TOO_NARROW * std_error > 0:
            return []
        return [BoundsTooNarrow(float(std_error), sandwich, estimate.adjustment is not None)]

    @property
    def _tails(self) -> tuple[int, ...]:
        """The tails that the fit's alternative tests: 1 for larger effects, and -1 for smaller."""
        return {"two-sided": (1, -1), "greater": (1,), "less": (-1,)}[self.findings.alternative]

    def _estimates(self, gamma: float) -> list[float]:
        """The least and the greatest Hodges-Lehmann estimate that a hidden bias of Γ allows."""
        return [self._effect_at(0.0, gamma, tail) for tail in (1, -1)]

    def _interval(self, gamma: float, critical: float) -> list[float]:
        """The interval's two limits for this critical z; infinite in an untested tail."""
        return [
            self._effect_at(critical, gamma, tail) if tail in self._tails else -tail * np.inf
            for tail in (1, -1)
        ]

    def _effect_at(self, z: float, gamma: float, tail: int) -> float:
        """The constant effect whose test has this z-statistic, under the worst hidden bias of Γ.

        This inverts the test. With ``tail`` 1, the test against larger effects, it gives a lower
        limit; with -1, an upper one. Γ (``gamma``) is the largest odds ratio of treatment within a
        matched set. The search starts at the estimate, and its steps are measured in mean absolute
        deviations of the units' effects, so that the outcome's scale does not matter. The result is
        infinite if no effect within the search's reach has this z-statistic.
        """
        center = self.estimate.value
        scale = float(np.abs(self.estimate.effects - center).mean()) or max(abs(center), 1.0) * 1e-9

        def excess(steps: float) -> float:
            return self._worst_case_z(center + tail * steps * scale, gamma, tail) - z

        return center + tail * scale * _root_of_decreasing(excess, start=0, step=0.5, radius=1e7)

    def _worst_case_z(self, effect: float, gamma: float, tail: int) -> float:
        """The z-statistic for the null of this constant effect, under the worst hidden bias of Γ.

        A unit's score measures how far its outcome exceeds the others in its matched set. The
        statistic is the sum over the sets of the score of the unit that is alone in its arm. The
        statistic is standardised by the sums of each set's worst-case mean and variance, and z is 0
        if there is no variance. ``tail`` is 1 to test against larger effects, and -1 against
        smaller.
        """
        excess = 0.0
        variance = 0.0
        for scores in self._scores(effect, tail):  # an array for each size of set, a row to a set
            means, variances = _worst_case_moments(scores, gamma)
            excess += np.sum(scores[:, 0] - means)
            variance += variances.sum()
        return float(excess / np.sqrt(variance)) if variance > 0 else 0.0

    def _outcomes_without_effect(self, effect: float, tail: int) -> list[Floats]:
        """The sets' outcomes, less ``effect`` in the first column, and then times ``tail``."""
        by_size = [tail * sets.outcomes for sets in self.sets]
        for outcomes in by_size:
            outcomes[:, 0] -= tail * effect
        return by_size

    def _mean_scores(self, effect: float, tail: int) -> list[Floats]:
        """Each unit's outcome less the mean of the rest of its set, times the set's weight.

        These are the scores that Rosenbaum's test permutes within each set. There is an array for
        each size of matched set, with a row for each set. The null's ``effect`` is taken out first,
        and a ``tail`` of -1 negates the scores. The first column, of the units that are alone in
        their arm, then sums to ``tail`` * (estimate - ``effect``).
        """
        scores = []
        for outcomes, sets in zip(
            self._outcomes_without_effect(effect, tail), self.sets, strict=True
        ):
            size = outcomes.shape[1]
            # size / (size - 1) turns a deviation from the set's mean into one from the others'.
            factors = size / (size - 1) * sets.shares
            scores.append((outcomes - outcomes.mean(axis=1, keepdims=True)) * factors[:, None])
        return scores

    def _scores(self, effect: float, tail: int) -> list[Floats]:
        """The units' scores under the null of this effect, with an array for each size of set."""
        return (
            self._huber_scores(effect, tail) if self.is_huber else self._mean_scores(effect, tail)
        )

    def _huber_scores(self, effect: float, tail: int) -> list[Floats]:
        """Each unit's mean trimmed difference from the units of its matched set: Huber's M-scores.

        There is an array for each size of set, with a row for each set. The null's ``effect`` is
        taken out first, and a ``tail`` of -1 negates the scores. Each difference is divided by a
        multiple of the median absolute difference within sets, and cut at ±1 to limit the pull of
        outliers. If that median is 0, there is no scale: testing the fit's own null then raises an
        error, and any other ``effect`` is tested with the differences' signs.
        """
        by_size = self._outcomes_without_effect(effect, tail)
        differences = [outcomes[:, :, None] - outcomes[:, None] for outcomes in by_size]
        # Each pair of units once.
        distances = [
            np.abs(pairs[:, *np.triu_indices(pairs.shape[1], 1)]).ravel() for pairs in differences
        ]
        scale = _HUBER_TRIM * np.median(np.concatenate(distances))
        if scale:
            return [np.clip(pairs / scale, -1, 1).mean(axis=2) for pairs in differences]
        if effect == self.findings.null:
            raise NotApplicableError(
                "statistic='huber' has no scale here: most outcomes within a set are equal. "
                "Use statistic='mean'."
            )
        return [np.sign(pairs).mean(axis=2) for pairs in differences]


def _worst_case_moments(scores: Floats, gamma: float) -> tuple[Floats, Floats]:
    """For each matched set, the mean and the variance of one unit's score under the worst bias.

    ``scores`` has a row for each set, from which one unit is drawn. Hidden bias may make some units
    up to ``gamma`` times as likely as the others. This is the separable approximation of Gastwirth,
    Krieger and Rosenbaum (2000): try every split of the sorted scores into low ones of weight 1 and
    high ones of weight ``gamma``, and take the largest mean. Among ties, take the largest variance.
    """
    size = scores.shape[1]
    ordered = np.sort(scores, axis=1)
    n_low = np.arange(1, size)
    total_weight = n_low + gamma * (size - n_low)

    def moment_by_split(power: int) -> Floats:
        sums = np.cumsum(ordered**power, axis=1)
        # Give every unit the weight gamma, and take the excess back from the low ones.
        return (gamma * sums[:, -1:] - (gamma - 1) * sums[:, :-1]) / total_weight

    means = moment_by_split(1)
    mean_squares = moment_by_split(2)
    largest_mean = means.max(axis=1)
    is_worst = means >= (largest_mean - 1e-12 * np.ptp(ordered, axis=1))[:, None]
    return largest_mean, np.where(is_worst, mean_squares - means**2, 0).max(axis=1)


def plot_sensitivity(bounds: Bounds, gammas: Any, alpha: float, ax: "Axes | None") -> "Axes":
    """Plot Rosenbaum's range of estimates and interval against the hidden bias Γ; return the axes.

    A dashed line marks the null, and a vertical line marks the Γ at which the test at level
    ``alpha`` stops rejecting. ``gammas`` are the values of Γ to plot, each an odds ratio of
    treatment within a matched set. If None, they run from 1 to somewhat past the vertical line. An
    infinite limit is drawn to the edge of the axes.
    """
    lost_at = bounds.value(alpha)
    if gammas is None:
        gammas = np.linspace(1, max(2, 1.3 * lost_at) if np.isfinite(lost_at) else 10, 21)
    table = bounds.table(gammas, alpha).sort_index()
    ax = axes(ax, 3.8)
    ranges = table[["estimate_lower", "estimate_upper", "ci_lower", "ci_upper"]].to_numpy()
    limits = axis_limits(np.array([bounds.findings.null]), ranges.reshape(-1, 2), outsize=np.inf)
    for kind, name, shade in (
        ("ci", f"{confidence(alpha)} interval", 0.2),
        ("estimate", "Range of estimates", 0.55),
    ):
        ends = (table[f"{kind}_{end}"].clip(*limits) for end in ("lower", "upper"))
        ax.fill_between(table.index, *ends, color=BLUE, alpha=shade, linewidth=0, label=name)
    ax.axhline(bounds.findings.null, color=GREY, linewidth=0.8, linestyle="--")
    if 1 < lost_at <= table.index[-1]:
        ax.axvline(lost_at, color="black", label=f"Finding lost at {_GAMMA} = {lost_at:.2f}")
    ax.margins(x=0)
    ax.set_ylim(*limits)
    ax.set_xlabel(f"Hidden bias {_GAMMA}: the largest odds ratio of treatment within a set")
    ax.set_ylabel(f"{bounds.estimate.spec.estimand} on {wrapped(bounds.estimate.outcome.name)}")
    legend(ax)
    return ax


def _doubts(estimate: Estimate, findings: Findings) -> list[Note]:
    """The doubts about Rosenbaum's bounds for a fit whose inference is ``findings``.

    They are any notes that make the estimate unfit to report by any method, a note if the fit has
    clusters (which the bounds ignore), and a note if the matched sets are too few for the bounds'
    normal approximation.
    """
    notes = [note for note in findings.remarks if note.disqualifies]
    n_sets = len(estimate.design.component_sizes)
    if findings.clusters is not None:
        notes.append(BoundsIgnoreClusters())
    if n_sets < FEW_COMPONENTS:
        notes.append(FewMatchedSets(n_sets))
    return notes


def _root_of_decreasing(
    function: Callable[[float], float], start: float, step: float, radius: float
) -> float:
    """Where a decreasing function crosses 0, or ±infinity if it does not near enough to ``start``.

    The root is bracketed by looking ``step`` away from the start, on the side that the function's
    sign points to, and doubling that distance while it is at most twice ``radius``. Brent's method
    then finds it. An infinite result has the sign of the side that was searched.
    """
    from scipy.optimize import brentq

    side = np.sign(function(start))
    near = start
    while side and step <= 2 * radius:
        far = start + side * step
        if side * function(far) <= 0:
            return float(brentq(function, *sorted([near, far]), xtol=1e-13))
        near = far
        step = 2 * step
    return float(side * np.inf) if side else start

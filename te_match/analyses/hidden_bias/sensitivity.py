"""Rosenbaum's bounds: how much hidden bias it would take to explain the estimate.

Within a matched set, hidden bias may make one unit's odds of treatment up to Γ times another's.
The statistic is T = Σ q over each set's single unit, with q_j = Σ_l ψ(y_j - y_l) scaled. Set by
set, the worst case gives the largest q the weight Γ, and T is then about normal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from te_match.common.arrays import Floats
from te_match.common.checks import check_choice, check_fraction, check_number
from te_match.common.notes import Note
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
from te_match.inference.base import Findings, Refusal
from te_match.inference.cautions import FEW_COMPONENTS
from te_match.report.figures import BLUE, GREY, axes, legend, wrapped
from te_match.report.intervals import axis_limits
from te_match.report.tables import confidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_HUBER_PAIRS = 20_000_000

_GAMMA = "\N{GREEK CAPITAL LETTER GAMMA}"
_HUBER_TRIM = 3.0
_LARGEST_GAMMA = 1e9
# If the true standard error is this many times the bounds' own, a 95% interval covers 92%.
_TOO_NARROW = 1.12
_ALTERNATIVES = "robustness_value() and e_value() judge hidden bias for any design."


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
    advice = _ALTERNATIVES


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
    """For the fit's null and alternative, on the outcome less any bias regression."""

    def __init__(self, estimate: Estimate, found: Findings, statistic: str) -> None:
        check_choice("statistic", statistic, ("mean", "huber"))
        self.estimate = estimate
        self.found = found
        self.is_huber = statistic == "huber"
        self.sets = _matched_sets(estimate)
        if self.is_huber and sum(y.size * y.shape[1] for y, _ in self.sets) > MAX_HUBER_PAIRS:
            raise LimitError(
                f"statistic='huber' compares all units within a set, which here makes over "
                f"{MAX_HUBER_PAIRS:,} pairs. Use statistic='mean'."
            )
        raise_warnings([*_doubts(estimate, found), *self._narrowness_notes()])

    def table(self, gammas: Any, alpha: float) -> pd.DataFrame:
        check_fraction("alpha", alpha)
        gammas = list(gammas) if np.iterable(gammas) and not isinstance(gammas, str) else [gammas]
        for gamma in gammas:
            check_number("Each gamma", gamma)
        if not gammas or not 1 <= min(gammas) <= max(gammas) <= _LARGEST_GAMMA:
            raise OptionError(
                "gammas are odds ratios from 1 (no hidden bias) up, such as [1, 1.5, 2]."
            )
        critical = -special.ndtri(alpha / len(self._tails))
        records = [
            [
                self.pvalue(gamma),
                *(self._effect_at(0.0, gamma, tail) for tail in (1, -1)),
                *(
                    self._effect_at(critical, gamma, tail)
                    if tail in self._tails
                    else -tail * np.inf
                    for tail in (1, -1)
                ),
            ]
            for gamma in gammas
        ]
        columns = ["pvalue", "estimate_lower", "estimate_upper", "ci_lower", "ci_upper"]
        return pd.DataFrame(records, pd.Index(gammas, float, name="gamma"), columns)

    def pvalue(self, gamma: float) -> float:
        deviate = max(self._deviate(self.found.null, gamma, tail) for tail in self._tails)
        return min(1.0, len(self._tails) * float(special.ndtr(-deviate)))

    def value(self, alpha: float) -> float:
        """The Γ at which the p-value's bound reaches alpha; 1 if it is there already."""
        check_fraction("alpha", alpha)
        if self.pvalue(1) >= alpha:
            return 1.0
        reach = np.log(_LARGEST_GAMMA)
        return float(np.exp(_root(lambda log: alpha - self.pvalue(np.exp(log)), 0, 0.5, reach)))

    def _narrowness_notes(self) -> list[Note]:
        """The bounds shuffle a set's outcomes as if those were alike in spread and independent."""
        estimate = self.estimate
        try:
            sandwich = Sandwich()._infer(estimate).std_error
        except Refusal:
            return []
        own = np.sqrt(sum(q.var(axis=1).sum() for q in self._mean_scores(estimate.value, 1)))
        if self.found.clusters is not None or not sandwich > _TOO_NARROW * own > 0:
            return []
        return [BoundsTooNarrow(float(own), sandwich, estimate.adjustment is not None)]

    @property
    def _tails(self) -> tuple[int, ...]:
        return {"two-sided": (1, -1), "greater": (1,), "less": (-1,)}[self.found.alternative]

    def _effect_at(self, deviate: float, gamma: float, tail: int) -> float:
        """The effect at which a tail's worst-case z equals ``deviate``."""
        effects, center = self.estimate.effects, self.estimate.value
        scale = float(np.abs(effects - center).mean()) or max(abs(center), 1.0) * 1e-9

        def excess(steps: float) -> float:
            return self._deviate(center + tail * steps * scale, gamma, tail) - deviate

        return center + tail * scale * _root(excess, 0, 0.5, 1e7)

    def _deviate(self, effect: float, gamma: float, tail: int) -> float:
        excess = variance = 0.0
        for q in self._scores(effect, tail):
            size, ordered = q.shape[1], np.sort(q, axis=1)
            n_low = np.arange(1, size)
            means, squares = (
                (gamma * sums[:, -1:] - (gamma - 1) * sums[:, :-1])
                / (n_low + gamma * (size - n_low))
                for sums in (np.cumsum(ordered**power, axis=1) for power in (1, 2))
            )
            worst = means.max(axis=1)
            is_worst = means >= (worst - 1e-12 * np.ptp(ordered, axis=1))[:, None]
            excess += np.sum(q[:, 0] - worst)
            variance += np.where(is_worst, squares - means**2, 0).max(axis=1).sum()
        return float(excess / np.sqrt(variance)) if variance > 0 else 0.0

    def _under_null(self, effect: float, tail: int) -> list[Floats]:
        adjusted = [tail * outcomes for outcomes, _ in self.sets]
        for outcomes in adjusted:
            outcomes[:, 0] -= tail * effect
        return adjusted

    def _mean_scores(self, effect: float, tail: int) -> list[Floats]:
        return [
            (y - y.mean(axis=1, keepdims=True)) * (y.shape[1] / (y.shape[1] - 1) * share)[:, None]
            for y, (_, share) in zip(self._under_null(effect, tail), self.sets, strict=True)
        ]

    def _scores(self, effect: float, tail: int) -> list[Floats]:
        if not self.is_huber:
            return self._mean_scores(effect, tail)
        adjusted = self._under_null(effect, tail)
        gaps = [y[:, :, None] - y[:, None] for y in adjusted]
        apart = [np.abs(g[:, *np.triu_indices(g.shape[1], 1)]).ravel() for g in gaps]
        scale = _HUBER_TRIM * np.median(np.concatenate(apart))
        if not scale and effect == self.found.null:
            raise NotApplicableError(
                "statistic='huber' has no scale here: most outcomes within a set are equal. "
                "Use statistic='mean'."
            )
        return [(np.clip(g / scale, -1, 1) if scale else np.sign(g)).mean(axis=2) for g in gaps]


def plot_sensitivity(bounds: Bounds, gammas: Any, alpha: float, ax: "Axes | None") -> "Axes":
    lost_at = bounds.value(alpha)
    if gammas is None:
        gammas = np.linspace(1, max(2, 1.3 * lost_at) if np.isfinite(lost_at) else 10, 21)
    table = bounds.table(gammas, alpha).sort_index()
    ax = axes(ax, 3.8)
    ranges = table[["estimate_lower", "estimate_upper", "ci_lower", "ci_upper"]].to_numpy()
    limits = axis_limits(np.array([bounds.found.null]), ranges.reshape(-1, 2), outsize=np.inf)
    for kind, name, shade in (
        ("ci", f"{confidence(alpha)} interval", 0.2),
        ("estimate", "Range of estimates", 0.55),
    ):
        ends = (table[f"{kind}_{end}"].clip(*limits) for end in ("lower", "upper"))
        ax.fill_between(table.index, *ends, color=BLUE, alpha=shade, linewidth=0, label=name)
    ax.axhline(bounds.found.null, color=GREY, linewidth=0.8, linestyle="--")
    if 1 < lost_at <= table.index[-1]:
        ax.axvline(lost_at, color="black", label=f"Finding lost at {_GAMMA} = {lost_at:.2f}")
    ax.margins(x=0)
    ax.set_ylim(*limits)
    ax.set_xlabel(f"Hidden bias {_GAMMA}: the largest odds ratio of treatment within a set")
    ax.set_ylabel(f"{bounds.estimate.spec.estimand} on {wrapped(bounds.estimate.outcome.name)}")
    legend(ax)
    return ax


def _matched_sets(estimate: Estimate) -> list[tuple[Floats, Floats]]:
    """By size: the sets' outcomes, the single unit's first, and their shares of the focal units.

    A set whose single unit is a control is negated, so that the effect always raises the first.
    """
    # Full matching makes disjoint sets for the ATE too, but has a bias regression in each arm.
    if estimate.spec.estimand == "ATE" and (estimate.adjustment or not estimate.spec.is_full):
        raise NotApplicableError(
            "Rosenbaum's bounds need disjoint matched sets, which the ATE's two-way matches do not "
            "form. Use MatchATET or MatchATC, or assignment='full' without bias adjustment. "
            f"{_ALTERNATIVES}"
        )
    if estimate.sample.sampling_weights is not None:
        raise NotApplicableError(
            f"Rosenbaum's bounds do not take sampling_weights. {_ALTERNATIVES}"
        )
    if estimate.outcome.statistic is not None:
        raise NotApplicableError(
            f"Rosenbaum's bounds compare observed outcomes, so they do not cover "
            f"{estimate.outcome.statistic}. {_ALTERNATIVES}"
        )
    if not estimate.design.matches.links.are_equal():
        raise NotApplicableError(
            f"Rosenbaum's bounds need the matches in a set to count equally. {_ALTERNATIVES}"
        )
    estimate = estimate.by_unit()
    design = estimate.design
    rows = np.flatnonzero(design.component >= 0)
    component, treated = design.component[rows], estimate.sample.treated[rows]
    sizes, n_treated = np.bincount(component), np.bincount(component, treated)
    if n_mixed := int(np.sum((n_treated > 1) & (sizes - n_treated > 1))):
        raise NotApplicableError(
            "Rosenbaum's bounds need matched sets with a single unit in one arm, but shared or "
            "tied matches put several treated units and several controls in "
            f"{counted(n_mixed, 'set')}. Use replace=False, or n_neighbors=1 with "
            f"ties='random'. {_ALTERNATIVES}"
        )
    single_is_treated = (n_treated == 1)[component]
    outcomes = (
        np.where(single_is_treated, 1, -1)
        * estimate.residuals[estimate.spec.reservoir_arms[0]][rows]
    )
    order = np.lexsort((treated != single_is_treated, component, sizes[component]))
    sets = []
    for size in np.unique(sizes):
        own = order[sizes[component[order]] == size].reshape(-1, size)
        sets.append((outcomes[own], design.component_sizes[component[own[:, 0]]] / design.n_focal))
    return sets


def _doubts(estimate: Estimate, found: Findings) -> list[Note]:
    notes = [note for note in found.remarks if note.disqualifies]
    n_sets = len(estimate.design.component_sizes)
    if found.clusters is not None:
        notes.append(BoundsIgnoreClusters())
    if n_sets < FEW_COMPONENTS:
        notes.append(FewMatchedSets(n_sets))
    return notes


def _root(falling: Callable[[float], float], start: float, step: float, reach: float) -> float:
    """Where a falling function crosses 0; infinite if that is not within ``reach`` of the start."""
    from scipy.optimize import brentq

    side, near = np.sign(falling(start)), start
    while side and step <= 2 * reach:
        far = start + side * step
        if side * falling(far) <= 0:
            return float(brentq(falling, *sorted([near, far]), xtol=1e-13))
        near, step = far, 2 * step
    return float(side * np.inf) if side else start

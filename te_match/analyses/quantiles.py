"""Differences between the arms' weighted quantiles.

An arm's quantile Q is the least outcome at which its weighted distribution function F reaches p.
Its pseudo-outcome is Q + (F(Q) - [y ≤ Q]) / f, where the density f at Q comes from the quantiles
at p - h and p + h, with the bandwidth h of Hall and Sheather (1988).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from te_match.analyses.contrasts import ARM_NAMES
from te_match.common.arrays import Bools, Floats, effective_size, sum_by
from te_match.common.checks import check_fraction
from te_match.common.notes import Note, counted, raise_warnings
from te_match.data.outcome import QUANTILE, Outcome
from te_match.estimation.estimate import Estimate, estimate_effect, model_notes
from te_match.exceptions import LimitError, NotApplicableError, OptionError, SmallSampleWarning
from te_match.followup.estimates import Estimates
from te_match.followup.joint import Fitted, join
from te_match.inference.base import Findings, apply_method, linearised
from te_match.matching.specification import ARM_NOUNS

MAX_QUANTILES = 200

# Hall and Sheather's bandwidth is tuned for a 95% interval.
_CRITICAL = 1.959964
# A mass point is a value that at least this many units share, with more weight than one standard
# error of F. Rounding to such a grid would take a 95% interval's coverage to 93%.
_LEAST_TIES = 5
# A quantile is refused if a mass point lies within this many standard errors of F.
_MASS_POINT_REACH = 2.0
# With fewer units beyond a quantile, its estimate is far from normal.
_FEW_BEYOND = 8
# Sums of weights that should equal p exactly may fall short of it by rounding.
_ROUNDING = 1e-11


class QuantileEstimates(NamedTuple):
    differences: Estimates
    # Each arm's own quantiles, with any bias adjustment.
    arms: pd.DataFrame


def quantile_estimates(estimate: Estimate, found: Findings, given: Any) -> QuantileEstimates:
    """The difference at each probability, by the fitted method, and their joint distribution."""
    outcome, design = estimate.outcome, estimate.design
    if outcome.statistic is not None:
        raise NotApplicableError(
            f"quantiles() needs an observed outcome, and this result is {outcome.statistic}. "
            "For the quantiles of a survival time, see curves()."
        )
    probabilities = _probabilities(given)
    linearised(estimate, found, "quantiles")
    arms = {arm: _Distribution.of(estimate, arm) for arm in ARM_NAMES}
    # All are made first, so that a refusal comes before any slow regression.
    slopes = {p: {arm: arms[arm].inverse_density(p) for arm in arms} for p in probabilities}
    fits = {}
    for p in probabilities:
        values = [arms[arm].pseudo_outcomes(outcome.values, p, slopes[p][arm]) for arm in arms]
        pseudo = Outcome(
            outcome.name,
            np.where(design.sample.treated, *values),
            statistic=f"the difference in the {p:g} quantile",
            notes=(*outcome.notes, *_tail_notes(arms, p)),
            kind=QUANTILE,
        )
        own = estimate_effect(design, pseudo, estimate.adjustment)
        fits[p] = Fitted(own, apply_method(found.method, own))
    joined = join(fits, "quantile")
    known = model_notes(design, estimate.adjustment, estimate)
    raise_warnings(note for note in joined.notes if note not in known)
    quantity = f"Difference in quantiles of {outcome.name}"
    title = f"Quantile treatment effects on {outcome.name} ({design.spec.estimand})"
    means = [fit.estimate.arm_means for fit in fits.values()]
    table = pd.DataFrame({n: [m[arm] for m in means] for arm, n in ARM_NAMES.items()}, joined.index)
    return QuantileEstimates(replace(joined, title=title, quantity=quantity), table)


def _probabilities(given: Any) -> list[float]:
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

    name: str
    noun: str
    values: Floats
    cumulative: Floats
    # The share of the weight that ties add to a value's heaviest unit; 0 if the ties are few.
    tied: Floats
    effective_size: float

    @classmethod
    def of(cls, estimate: Estimate, arm: bool) -> "_Distribution":
        sample, weights = estimate.sample, estimate.design.unit_weights
        rows = np.flatnonzero((weights > 0) & (sample.treated == arm))
        weights, counts = weights[rows], sample.counts[rows]
        values, rank = np.unique(estimate.outcome.values[rows], return_inverse=True)
        mass, heaviest = sum_by(rank, weights * counts), np.zeros(len(values))
        np.maximum.at(heaviest, rank, weights)
        cumulative = np.cumsum(mass)
        tied = (mass - heaviest) * (sum_by(rank, counts) >= _LEAST_TIES) / cumulative[-1]
        size = effective_size(weights, counts)
        noun = f"matched {ARM_NOUNS[arm]}"
        return cls(estimate.outcome.name, noun, values, cumulative / cumulative[-1], tied, size)

    def place(self, p: float) -> int:
        return int(np.searchsorted(self.cumulative, p - _ROUNDING))

    def pseudo_outcomes(self, outcomes: Floats, p: float, inverse_density: float) -> Floats:
        quantile, reached = self.values[self.place(p)], self.cumulative[self.place(p)]
        return np.asarray(quantile + (reached - (outcomes <= quantile)) * inverse_density)

    def inverse_density(self, p: float) -> float:
        """The slope of the quantile function, between the mass points on either side."""
        error = np.sqrt(p * (1 - p) / self.effective_size)
        is_mass_point, starts = self.tied > error, np.r_[0, self.cumulative[:-1]]
        reach = _MASS_POINT_REACH * error
        self._refuse_mass_points(
            p, is_mass_point & (starts < p + reach) & (self.cumulative > p - reach)
        )
        z = special.ndtri(p)
        curvature = 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1)
        bandwidth = (_CRITICAL**2 * curvature / self.effective_size) ** (1 / 3)
        low = self.cumulative[is_mass_point & (starts < p)].max(initial=max(p - bandwidth, 0))
        high = starts[is_mass_point & (starts > p)].min(initial=min(p + bandwidth, 1))
        rise = self.values[self.place(high)] - self.values[self.place(low)]
        if not rise:
            raise NotApplicableError(
                f"The {p:g} quantile has no standard error: too few {self.noun}s have outcomes "
                "near it. Use a probability nearer to 0.5, or more neighbours."
            )
        return float(rise / (high - low))

    def _refuse_mass_points(self, p: float, is_near: Bools) -> None:
        if not is_near.any():
            return
        near = np.flatnonzero(is_near)
        place = near[np.abs(near - self.place(p)).argmin()]
        start, stop = np.r_[0, self.cumulative][[place, place + 1]]
        value = f"{self.values[place]:.10g}"
        variable = self.name if self.name.isidentifier() else "y"
        raise NotApplicableError(
            f"The {p:g} quantile is at or near a mass point: {self.name} is exactly {value} for "
            f"{stop - start:.1%} of the {self.noun}s (the probabilities from {start:.3g} to "
            f"{stop:.3g}), so its interval would not cover. Use probabilities well outside that "
            f'range, or compare the shares, as in with_outcome("I({variable} > {value})").'
        )


def _tail_notes(arms: dict[bool, _Distribution], p: float) -> list[Note]:
    smaller = min(arms.values(), key=lambda arm: arm.effective_size)
    if (n_beyond := smaller.effective_size * min(p, 1 - p)) >= _FEW_BEYOND:
        return []
    text = (
        f"The effective sample size beyond this quantile is only "
        f"{counted(round(n_beyond), smaller.noun)}, so its interval is unreliable."
    )
    return [Note("few beyond the quantile", text, SmallSampleWarning, "Stay nearer to the median.")]

"""The variance of the estimate as a weighted sum of outcomes, with Student's t."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from te_match.common.arrays import Bools, sum_by
from te_match.common.notes import Note, counted
from te_match.estimation.bias import DIFFERENCE, remainder_bias
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning
from te_match.inference import cautions
from te_match.inference.analytic.linearisation import Linearisation, Terms
from te_match.inference.analytic.spread import Spread, independent_terms
from te_match.inference.base import Clustered, Findings
from te_match.inference.references import Student

_FEW_DEGREES = 3
# The regression's resolution is fixed, so with more matches than this in an arm, its bias can
# outgrow an allowance that is this share of the standard error.
_MANY_MATCHES, _LARGE_ALLOWANCE = 1000, 0.55


@dataclass(frozen=True, kw_only=True, eq=False)
class Sandwich(Clustered):
    """``"sandwich"``: the variance from each outcome's implied weight and its residual.

    The interval is Student's, with few degrees of freedom when few units carry the weight.

    Parameters
    ----------
    cluster : str or array, optional
        A column's name, or a label for each row of the data.
    """

    name: ClassVar[str] = "sandwich"
    _takes_sampling_weights: ClassVar[bool] = True

    def _infer(self, estimate: Estimate) -> Findings:
        cautions.require_variation(estimate, self.name)
        parts = linearise(self, estimate)
        tuning: dict[str, float] = {}
        if parts.clusters is not None:
            tuning["n_clusters"] = self._count_clusters(parts)
        spread = spread_of(parts, parts.terms(), DIFFERENCE)
        if not parts.varies_within(estimate.design.is_focal):
            raise self._refusal(
                "has no variance to estimate: all matched units are in one small stratum. "
                "Coarsen exact=, or raise n_neighbors."
            )
        allowance = bias_allowance(estimate, DIFFERENCE)
        std_error = float(np.sqrt(spread.variance + allowance**2))
        notes = cautions.constant_effects(estimate)
        if estimate.adjustment is None or not estimate.adjustment.covers(estimate.sample):
            notes += cautions.matching_notes(estimate, score_adjusted=parts.score_is_a_regression)
        notes += _allowance_notes(estimate, allowance, std_error)
        if spread.freedom < _FEW_DEGREES:
            text = "Very few units or clusters carry the weight, so the interval is very wide."
            notes.append(Note("few degrees of freedom", text))
        return self._record(
            "Sandwich" + ", clustered" * (parts.clusters is not None),
            "population",
            Student(estimate.value, std_error, spread.freedom),
            notes,
            std_error=std_error,
            facts=[counted(number, "cluster") for number in tuning.values()],
            tuning=tuning | {"df": spread.freedom},
            degrees_of_freedom=spread.freedom,
            allowance=allowance,
        )

    def _count_clusters(self, parts: Linearisation) -> int:
        assert parts.clusters is not None
        used, treated = parts.estimate.design.unit_weights > 0, parts.estimate.sample.treated
        for arm, name in ((True, "treated units"), (False, "controls")):
            if np.ptp(parts.clusters[used & (treated == arm)]) == 0:
                raise self._refusal(
                    f"needs two or more clusters in each arm, but all matched {name} are in one, "
                    "so its shock cannot be told from the effect."
                )
        return len(np.unique(parts.clusters[used]))


def _allowance_notes(estimate: Estimate, allowance: float, std_error: float) -> list[Note]:
    if not allowance > std_error / 3:
        return []
    text = (
        f"The outcome has fine detail that the regression may not fully resolve, so the "
        f"standard error includes an allowance of {allowance:.3g} for bias."
    )
    sample = estimate.sample
    n_matches = sum_by(1 * sample.treated, sample.counts * (estimate.design.usage > 0)).max()
    if n_matches <= _MANY_MATCHES or allowance < _LARGE_ALLOWANCE * std_error:
        return [Note("allows for bias", text)]
    text += " In a sample this large, the bias may be several times that."
    advice = "Try covariates on which the outcome is smoother, or a bias_model of your own."
    return [Note("matching bias", text, AssumptionWarning, advice, disqualifies=True)]


def linearise(method: Sandwich, estimate: Estimate) -> Linearisation:
    return Linearisation(estimate, method._clusters(estimate))


def spread_of(parts: Linearisation, arms: Terms, slopes: dict[bool, float]) -> Spread:
    """For the sum of the arms' means times these slopes."""
    estimate = parts.estimate
    terms = slopes[True] * arms.by_arm[True] + slopes[False] * arms.by_arm[False]
    weights = arms.weights * np.where(estimate.sample.treated, slopes[True], slopes[False])
    return independent_terms(
        terms,
        weights,
        estimate.sample,
        parts.group,
        are_clusters=parts.clusters is not None,
        events=estimate.outcome.values if estimate.outcome.is_binary else None,
    )


def bias_allowance(
    estimate: Estimate, slopes: dict[bool, float], members: Bools | None = None
) -> float:
    """The bias that a flexible regression expects to have left, beyond that figure's noise.

    Its parts may cancel by luck, so it is never taken to be less than their usual sum.
    """
    design = estimate.design
    value, noise, chance, _ = remainder_bias(estimate, slopes, members)
    total = design.n_focal if members is None else design.mass[members].sum()
    return float(np.sqrt(max(value**2 - noise**2, chance**2)) / total)

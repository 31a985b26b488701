"""The fitted method's variance, for other averages than the estimate itself."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, dot
from te_match.estimation.bias import DIFFERENCE
from te_match.estimation.estimate import Estimate
from te_match.exceptions import NotApplicableError
from te_match.inference.analytic.abadie_imbens import (
    AbadieImbens,
    unit_variances,
    variance_of_means,
)
from te_match.inference.analytic.linearisation import Linearisation
from te_match.inference.analytic.sandwich import (
    Sandwich,
    bias_allowance,
    linearise,
    spread_of,
)
from te_match.inference.base import Findings
from te_match.inference.references import Normal, Student


class Joint(NamedTuple):
    """For the effects in disjoint groups of focal rows; NaN where a group has no variance."""

    covariance: Floats
    # Infinite for the normal distribution.
    freedom: Floats


@dataclass(frozen=True, eq=False)
class _ByNeighbors:
    estimate: Estimate
    method: AbadieImbens

    def of_means(self, center: float, slopes: dict[bool, float]) -> Normal:
        return Normal(center, float(np.sqrt(variance_of_means(self.method, self.estimate, slopes))))

    def of_groups(self, groups: list[Bools], effects: Floats) -> Joint:
        """Σ s² a_g a_h, with a_g = f_g + K_g; a group's own effects replace its f² and K' terms."""
        from scipy import sparse

        estimate, design, counts = self.estimate, self.estimate.design, self.estimate.sample.counts
        noise = counts * unit_variances(self.method, estimate)
        weights, own = [], []
        for members, effect in zip(groups, effects, strict=True):
            focal = members * design.w
            weights.append(sparse.csr_array((focal + design.usage_by(members))[None]))
            spread = (counts * focal**2)[design.focal_rows] * (estimate.effects - effect) ** 2
            own.append(spread.sum() - dot(noise, focal**2 + design.usage_by(members, power=2)))
        stacked = sparse.vstack(weights)
        covariance = (stacked.multiply(noise) @ stacked.T).toarray()
        covariance += 0 if self.method.conditional else np.diag(own)
        totals = np.array([design.mass[members].sum() for members in groups])
        lone = np.array([counts[members].sum() < 2 for members in groups])
        return _joint(covariance / np.outer(totals, totals), np.where(lone, np.nan, np.inf))


@dataclass(frozen=True, eq=False)
class _ByResiduals:
    parts: Linearisation

    def of_means(self, center: float, slopes: dict[bool, float]) -> Student:
        spread = spread_of(self.parts, self.parts.terms(), slopes)
        allowance = bias_allowance(self.parts.estimate, slopes)
        return Student(center, float(np.sqrt(spread.variance + allowance**2)), spread.freedom)

    def of_groups(self, groups: list[Bools], effects: Floats) -> Joint:
        from scipy import sparse

        parts, terms, variances, freedom = self.parts, [], [], []
        for members in groups:
            spread = spread_of(parts, parts.terms(members), DIFFERENCE)
            terms.append(sparse.csr_array(spread.terms[None]))
            variances.append(
                spread.variance + bias_allowance(parts.estimate, DIFFERENCE, members) ** 2
            )
            freedom.append(spread.freedom if parts.varies_within(members) else np.nan)
        stacked = sparse.vstack(terms)
        covariance = (stacked @ stacked.T).toarray()
        np.fill_diagonal(covariance, variances)
        return _joint(covariance, np.array(freedom))


def variances_for(estimate: Estimate, found: Findings, task: str) -> _ByNeighbors | _ByResiduals:
    if isinstance(found.method, Sandwich):
        return _ByResiduals(linearise(found.method, estimate))
    if isinstance(found.method, AbadieImbens) and np.isfinite(found.std_error):
        return _ByNeighbors(estimate, found.method)
    raise NotApplicableError(
        f"{task}() follows the variance of 'sandwich' or 'ai', and this fit by {found.name!r} has "
        "none to follow. Use fit('sandwich'), which also takes cluster=."
    )


def _joint(covariance: Floats, freedom: Floats) -> Joint:
    unknown = np.isnan(freedom)
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0))  # against rounding
    covariance[unknown], covariance[:, unknown] = np.nan, np.nan
    return Joint(covariance, freedom)

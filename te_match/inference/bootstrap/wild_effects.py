"""Wild bootstraps that flip the signs of the unit-level effects' residuals."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from te_match.arrays import Floats, sum_by
from te_match.estimation import Estimate
from te_match.exceptions import InvalidBootstrapWarning, NotApplicableError
from te_match.inference import cautions
from te_match.inference.analytic.abadie_imbens import (
    effect_spread,
    noise_coefficients,
    plain_std_error,
)
from te_match.inference.base import Inference, Resampling
from te_match.inference.bootstrap.multipliers import wild_sums
from te_match.inference.references import Bootstrap
from te_match.matching.specification import ARM_NOUNS
from te_match.notes import Note


@dataclass(frozen=True, kw_only=True, eq=False)
class _SignFlips(Resampling):
    def _residuals(self, estimate: Estimate) -> Floats:
        cautions.require_one_focal_arm(estimate, self.name)
        cautions.require_variation(estimate, self.name)
        return (estimate.effects - estimate.value) / estimate.n_focal

    def _flip(
        self, estimate: Estimate, terms: Floats, label: str, notes: list[Note], **tuning: Any
    ) -> Inference:
        draws = self._draw(partial(wild_sums, terms, "rademacher"), len(terms))
        return self._record(
            label,
            "population",
            Bootstrap(estimate.value, draws),
            notes + cautions.large_sample_notes(estimate),
            std_error=draws.std(ddof=1),
            draws=draws,
            observed=estimate.value - self.null,
            **tuning,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class WildTreated(_SignFlips):
    """``"wild-treated"``: one sign for each focal unit. Too narrow when matches are shared."""

    name: ClassVar[str] = "wild-treated"

    def _infer(self, estimate: Estimate) -> Inference:
        estimate = estimate.by_unit()
        residuals = self._residuals(estimate)
        notes, missing, share = [], 0.0, 0.0
        if noise_coefficients(estimate, conditional=False).any():
            full = plain_std_error(estimate) ** 2
            missing = full - effect_spread(estimate) / estimate.n_focal**2
            share = missing / full if full else 0.0
            shared = ARM_NOUNS[estimate.spec.pool_arms[0]] + "s"
            size = f", here {missing:.4g} or {share:.0%} of the Abadie-Imbens variance"
            notes.append(
                Note(
                    f"too narrow: shared {shared}",
                    f"'wild-treated' leaves out the variance that comes from shared {shared}"
                    f"{size if share >= 0 else ''}. Use 'wild-component' or 'ai'.",
                    InvalidBootstrapWarning,
                )
            )
        label = "Wild bootstrap, by focal unit"
        return self._flip(estimate, residuals, label, notes, missing_variance=missing)


@dataclass(frozen=True, kw_only=True, eq=False)
class WildComponent(_SignFlips):
    """``"wild-component"``: one sign for each set of focal units that share matches."""

    name: ClassVar[str] = "wild-component"

    def _infer(self, estimate: Estimate) -> Inference:
        estimate = estimate.by_unit()
        residuals = self._residuals(estimate)
        terms = sum_by(estimate.component[estimate.focal_rows], residuals)
        if len(terms) < 2:
            raise NotApplicableError(
                "'wild-component' needs several components, but shared matches link all units "
                "into one. Use 'ai' or 'wild', or fewer neighbours."
            )
        notes = cautions.component_notes(estimate, "the standard error is too small and noisy")
        label = "Wild bootstrap, by component"
        return self._flip(estimate, terms, label, notes, n_components=len(terms))

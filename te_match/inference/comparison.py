"""Several methods on one estimate, and which of them to report."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from te_match.estimation.estimate import Estimate
from te_match.exceptions import LimitError, MatchError, NotApplicableError
from te_match.inference.base import Findings, Method, apply_method, is_clustered
from te_match.inference.cautions import FEW_UNITS
from te_match.notes import counted

# Best first, by size and then power in the simulations of docs/replication.md.
_MANY_UNITS = ("ai", "wild", "weighted", "bayesian", "wild-component", "m-out-of-n", "subsampling")
_FEW_UNITS = ("sign-change", "permutation", "rothe")
# With fewer components, sign changes have much less power than permutations.
_ENOUGH_SIGNS = 8


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each method's findings or its reason for refusing, by label."""

    rows: dict[str, Findings | MatchError]
    recommended: str | None
    advice: str
    has_clusters: bool

    @property
    def found(self) -> dict[str, Findings]:
        return {label: row for label, row in self.rows.items() if isinstance(row, Findings)}

    def ignores_clusters(self, row: Findings) -> bool:
        return self.has_clusters and not is_clustered(row.method)


def compare_methods(
    estimate: Estimate, methods: Mapping[str, Method], fitted: Findings, alpha: float
) -> Comparison:
    rows: dict[str, Findings | MatchError] = {}
    for label, method in methods.items():
        try:
            rows[label] = fitted if method is fitted.method else apply_method(method, estimate)
        except (NotApplicableError, LimitError) as refusal:
            rows[label] = refusal.with_traceback(None)
    usable = {
        label: row
        for label, row in rows.items()
        if isinstance(row, Findings) and np.isfinite(row.interval(alpha)).any()
        if not np.isnan(row.pvalue)
    }
    if any(is_clustered(method) for method in (fitted.method, *methods.values())):
        return Comparison(rows, *_recommend_clustered(usable), True)
    return Comparison(rows, *_recommend(estimate, usable), False)


def _is_demoted(row: Findings) -> bool:
    return any(note.demotes for note in row.remarks)


def _recommend_clustered(usable: dict[str, Findings]) -> tuple[str | None, str]:
    for label, row in usable.items():
        if is_clustered(row.method) and not any(note.warning for note in row.remarks):
            return label, f"Report {label!r}: no other method allows for the clusters."
    return None, (
        "None of these rows is safe to report: only 'wild' with cluster= allows for clusters, "
        "and it needs many clusters and many units in each arm."
    )


def _recommend(estimate: Estimate, usable: dict[str, Findings]) -> tuple[str | None, str]:
    """Choose from the design and the methods' own doubts, never from the p-values."""
    spec = estimate.spec
    size = counted(estimate.design.n_focal, f"matched {spec.focal_noun}")
    ranking: tuple[str, ...] = _MANY_UNITS
    reason = f"with {size}, large-sample methods apply"
    if spec.estimand == "ATE" and min(map(estimate.sample.arm_size, (False, True))) < FEW_UNITS:
        reason = (
            "with an arm this small it may reject too often, but no method for the ATE is safer"
        )
    elif spec.estimand != "ATE" and estimate.design.n_focal < FEW_UNITS:
        enough = len(estimate.design.component_sizes) >= max(
            _ENOUGH_SIGNS, estimate.design.n_focal / 2
        )
        ranking = _FEW_UNITS if enough else ("permutation", "rothe", "sign-change")
        reason = f"with only {size}, large-sample methods reject too often"
    ranked = [label for name in ranking for label, row in usable.items() if row.name == name]
    if ranked:
        best = min(ranked, key=lambda label: _is_demoted(usable[label]))
        return best, f"Report {best!r}: {reason}."
    if ranking is _MANY_UNITS:
        return None, "None of these rows is a first choice; add 'ai' or 'wild'."
    return None, (
        f"None of these rows is safe to report: {reason}. Use 'permutation', with more "
        "neighbours or randomized=True if it cannot reject."
    )

"""Several methods on one estimate, and which of them to report."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from te_match.estimation import Estimate
from te_match.exceptions import LimitError, NotApplicableError
from te_match.inference.base import Inference, Method
from te_match.inference.cautions import FEW_UNITS

# Best first, by size and then power in the simulations of docs/replication.md.
_MANY_UNITS = ("ai", "wild", "weighted", "bayesian", "wild-component", "m-out-of-n", "subsampling")
_FEW_UNITS = ("sign-change", "permutation", "rothe")
# With fewer components, sign changes have much less power than permutations.
_ENOUGH_SIGNS = 8


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each method's findings or its reason for refusing, by label."""

    rows: dict[str, Inference | str]
    recommended: str | None
    advice: str


def compare_methods(
    estimate: Estimate, methods: Mapping[str, Method], fitted: Inference, alpha: float
) -> Comparison:
    rows: dict[str, Inference | str] = {}
    for label, method in methods.items():
        try:
            rows[label] = fitted if method is fitted.method else method._infer(estimate)
        except (NotApplicableError, LimitError) as refusal:
            rows[label] = str(refusal)
    usable = {
        label: row
        for label, row in rows.items()
        if isinstance(row, Inference) and np.isfinite(row.interval(alpha)).any()
        if not np.isnan(row.pvalue)
    }
    if any(method._is_clustered for method in (fitted.method, *methods.values())):
        return Comparison(rows, *_recommend_clustered(usable))
    return Comparison(rows, *_recommend(estimate, usable))


def _is_demoted(row: Inference) -> bool:
    return any(note.demotes for note in row._notes)


def _recommend_clustered(usable: dict[str, Inference]) -> tuple[str | None, str]:
    for label, row in usable.items():
        if row.method._is_clustered and not any(note.warning for note in row._notes):
            return label, f"Report {label!r}: no other method allows for the clusters."
    return None, (
        "None of these rows is safe to report: only 'wild' with cluster= allows for clusters, "
        "and it needs many clusters and many units in each arm."
    )


def _recommend(estimate: Estimate, usable: dict[str, Inference]) -> tuple[str | None, str]:
    """Choose from the design and the methods' own doubts, never from the p-values."""
    spec = estimate.spec
    size = f"{estimate.n_focal:,} matched {spec.focal_noun}{'s' * (estimate.n_focal > 1)}"
    ranking: tuple[str, ...] = _MANY_UNITS
    reason = f"with {size}, large-sample methods apply"
    if spec.estimand == "ATE" and min(map(estimate.sample.arm_size, (False, True))) < FEW_UNITS:
        reason = (
            "with an arm this small it may reject too often, but no method for the ATE is safer"
        )
    elif spec.estimand != "ATE" and estimate.n_focal < FEW_UNITS:
        enough = len(estimate.component_sizes) >= max(_ENOUGH_SIGNS, estimate.n_focal / 2)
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

"""What the summary says."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from te_match.estimation import Estimate
from te_match.inference.base import HYPOTHESES, Inference
from te_match.inference.comparison import Comparison
from te_match.notes import counted
from te_match.report.render import Grid, MatchSummary
from te_match.report.tables import brief_notes, z_value

_ESTIMANDS = {
    "ATET": "Average treatment effect on the treated",
    "ATE": "Average treatment effect",
    "ATC": "Average treatment effect on the controls",
}
_METRICS = {
    "mahalanobis": "Mahalanobis",
    "inverse-variance": "Inverse variance",
    "euclidean": "Euclidean",
    "matrix": "Weight matrix",
    "propensity": "Propensity score ({link})",
    "prognostic": "Prognostic score",
}
_TUNING = {
    "variance_neighbors": lambda number: counted(number, "neighbour"),
    "sizes": lambda sizes: f"resamples of {sizes[0]:,} treated and {sizes[1]:,} controls",
    "block_size": lambda size: f"blocks of {size:,}",
    "n_clusters": lambda number: counted(number, "cluster"),
    "n_components": lambda number: counted(number, "component"),
    "min_pvalue": lambda smallest: f"smallest attainable p-value {smallest:.2g}",
}
_SIDES = {
    "two-sided": "",
    "greater": ", against a greater effect",
    "less": ", against a lesser effect",
}


def summarise(
    estimate: Estimate, inference: Inference, alpha: float, comparison: Comparison | None
) -> MatchSummary:
    number = _number_format(estimate, inference, alpha)
    grids = [
        _overview(estimate),
        _details(estimate, inference),
        _result(estimate, inference, alpha, number),
    ]
    notes = [*_dropped_note(estimate), *(note.text for note in estimate.notes), *inference.notes]
    if comparison is not None:
        grids.append(_comparison(comparison, alpha, number))
        notes = [comparison.advice, *notes, *_comparison_notes(comparison)]
    title = f"{_ESTIMANDS[estimate.spec.estimand]}, by nearest-neighbour matching"
    return MatchSummary(title, grids, list(dict.fromkeys(notes)))


def _overview(estimate: Estimate) -> Grid:
    sample, spec, names = estimate.sample, estimate.spec, estimate.sample.description
    level = "" if names.treated_level is None else f" = {names.treated_level}"
    left = {
        "Outcome": names.outcome,
        "Treatment": names.treatment + level,
        "Metric": _METRICS[spec.metric_name].format(link=spec.link),
        "Neighbours": f"{spec.n_neighbors}" + (", ties kept" if spec.replace else ""),
        "Replacement": "Yes" if spec.replace else f"No ({spec.assignment})",
        "Rows dropped": f"{names.n_dropped:,}",
    }
    used = sample.counts * (estimate.usage > 0)
    used_label = {"ATET": "Controls used", "ATC": "Treated used", "ATE": "Used as matches"}
    right = {
        "Observations": sample.n_units,
        "Treated": sample.arm_size(True),
        "Controls": sample.arm_size(False),
        "Matched": estimate.n_focal,
        "Unmatched": estimate.n_unmatched,
        used_label[spec.estimand]: used.sum(),
    }
    body = [
        [f"{name}:", text, f"{count_name}:", f"{count:,.0f}"]
        for (name, text), (count_name, count) in zip(left.items(), right.items(), strict=True)
    ]
    return Grid(None, body, "lwlr")


def _details(estimate: Estimate, inference: Inference) -> Grid:
    spec, names = estimate.spec, estimate.sample.description
    caliper = ""
    if isinstance(spec.caliper, Mapping):
        caliper = ", ".join(f"{width:g} SD on {name}" for name, width in spec.caliper.items())
    elif spec.caliper is not None:
        caliper = f"{spec.caliper:g} SD on {'the score' if spec.uses_score else 'each covariate'}"
    whole_arm = " (fitted on the whole arm)" * (spec.bias_sample == "all")
    lines = {
        "Covariates": ", ".join(dict.fromkeys(names.terms)) or "none",
        "Exact on": ", ".join(names.exact),
        "Caliper": caliper,
        "Tie tolerance": f"{spec.tie_tolerance:g}" if spec.tie_tolerance else "",
        "Bias terms": ", ".join(names.bias_terms) + whole_arm,
        "Frequencies": names.freq_weights or "",
        "Inference": _describe_method(inference),
        "Null": inference.hypothesis + _SIDES[inference.alternative],
    }
    return Grid(None, [[f"{name}:", text] for name, text in lines.items() if text], "lw")


def _describe_method(inference: Inference) -> str:
    tuning = inference.tuning
    facts = [describe(tuning[key]) for key, describe in _TUNING.items() if key in tuning]
    if inference.draws is not None:
        kind = "arrangement" if tuning.get("exact") else "draw"
        facts.insert(0, "all " * (kind != "draw") + counted(len(inference.draws), kind))
    return inference.label + (f" ({'; '.join(facts)})" if facts else "")


def _result(
    estimate: Estimate, inference: Inference, alpha: float, number: Callable[[float], str]
) -> Grid:
    z = z_value(estimate, inference, inference.null)
    row = [
        estimate.spec.estimand,
        number(estimate.value),
        number(inference.std_error),
        "" if np.isnan(z) else f"{z:.3f}",
        _pvalue(inference.pvalue),
        *map(number, inference.interval(alpha)),
    ]
    header = ["", "coef", "std err", "z", "p-value", *_bound_names(alpha, {inference.alternative})]
    return Grid(header, [row], "lrrrrrr")


def _comparison(comparison: Comparison, alpha: float, number: Callable[[float], str]) -> Grid:
    found = [row for row in comparison.rows.values() if isinstance(row, Inference)]
    shared = _shared_briefs(comparison)
    body = []
    for label, row in comparison.rows.items():
        if isinstance(row, str):
            body.append([label, "", "", "", "", "", "does not apply; see notes"])
            continue
        remarks = ["REPORT THIS"] * (label == comparison.recommended)
        if len({(other.null, other.alternative) for other in found}) > 1:
            remarks.append(f"null {row.null:g}, {row.alternative}")
        remarks += [brief for brief in brief_notes(row) if brief not in shared]
        numbers = [number(row.std_error), _pvalue(row.pvalue), *map(number, row.interval(alpha))]
        body.append([label, *numbers, row.target, "; ".join(remarks)])
    bounds = _bound_names(alpha, {row.alternative for row in found})
    return Grid(["method", "std err", "p-value", *bounds, "target", "note"], body, "lrrrrlw")


def _shared_briefs(comparison: Comparison) -> set[str]:
    """Remarks on every row are made once, below the table."""
    found = [
        set(brief_notes(row)) for row in comparison.rows.values() if isinstance(row, Inference)
    ]
    return set.intersection(*found) if len(found) > 1 else set()


def _comparison_notes(comparison: Comparison) -> list[str]:
    found = [row for row in comparison.rows.values() if isinstance(row, Inference)]
    shared = _shared_briefs(comparison)
    notes = [note.text for row in found[:1] for note in row._notes if note.brief in shared]
    # One note for all the methods that refuse in the same words.
    refusals = defaultdict(list)
    for label, row in comparison.rows.items():
        if isinstance(row, str):
            name, _, reason = row.partition("' ")
            refusals[reason if name.startswith("'") else row].append(label)
    notes += [
        f"{', '.join(map(repr, labels))}: {'each ' * (len(labels) > 1)}{reason}"
        for reason, labels in refusals.items()
    ]
    targets = dict.fromkeys((row.target, row.null) for row in found)
    legend = [f"{name}: {HYPOTHESES[name].format(null=f'{null:g}')}" for name, null in targets]
    if legend:
        sides = {row.alternative for row in found}
        against = _SIDES[sides.pop()] if len(sides) == 1 else ""
        notes.append(f"The null for each target{against}. {'. '.join(legend)}.")
    return notes


def _dropped_note(estimate: Estimate) -> list[str]:
    names = estimate.sample.description
    if not names.n_dropped:
        return []
    gaps = ", ".join(f"{number:,} in {name}" for name, number in names.missing_by_column)
    return [f"Dropped {counted(names.n_dropped, 'row')} with missing values ({gaps})."]


def _bound_names(alpha: float, alternatives: set[str]) -> list[str]:
    if len(alternatives) != 1:
        return [f"[{1 - alpha:.4g}", "interval]"]
    lower = {"two-sided": alpha / 2, "greater": alpha, "less": 0}[alternatives.pop()]
    return [f"[{lower:.6g}", f"{lower + 1 - alpha:.6g}]"]


def _number_format(
    estimate: Estimate, inference: Inference, alpha: float
) -> Callable[[float], str]:
    """One number of decimals for every figure in the outcome's units."""
    scales = [inference.std_error, *np.abs(inference.interval(alpha)), abs(estimate.value)]
    scale = next((value for value in scales if 0 < value < np.inf), 1.0)
    decimals = max(2 - math.floor(math.log10(scale)), 2 if scale >= 100 else 4)
    spec = f".{decimals}f" if decimals <= 10 and scale < 1e12 else ".4e"
    return lambda value: "" if np.isnan(value) else format(value, "z" + spec)


def _pvalue(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.0005 else f"{value:.3f}"

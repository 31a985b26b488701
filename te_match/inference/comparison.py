"""Several methods on one estimate, and which of them to report."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from te_match.common.notes import Note, counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, LimitError, MatchError, NotApplicableError
from te_match.inference.base import (
    Clustered,
    Findings,
    Method,
    apply_method,
    names_clusters,
    with_remarks,
)
from te_match.inference.cautions import FEW_UNITS

# Best first, by size and then power in the simulations of docs/choosing.md.
_MANY_UNITS = ("ai", "wild", "weighted", "bayesian", "wild-component", "m-out-of-n", "subsampling")
_FEW_UNITS = ("sign-change", "permutation", "rothe")
RANKED = ("sandwich", *_MANY_UNITS, *_FEW_UNITS)
# With fewer components, sign changes have much less power than permutations.
_ENOUGH_SIGNS = 8

# The families that "main" shows. The other multiplier bootstraps refuse and warn with 'wild', and
# those that match again are slow.
_FAMILIES = {
    "Abadie-Imbens variance": ("ai",),
    "bootstrap": ("wild", "wild-component"),
    "randomization test": ("sign-change", "permutation"),
}

Row = Findings | MatchError


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each method's findings or its reason for refusing, by label."""

    rows: dict[str, Row]
    recommended: str | None
    advice: str
    has_clusters: bool
    # The labels of methods that ignore the clusters and were not asked for by name. A summary
    # lists them in one note instead of giving each a row.
    set_aside: tuple[str, ...] = ()

    @property
    def found(self) -> dict[str, Findings]:
        return {label: row for label, row in self.rows.items() if isinstance(row, Findings)}

    def ignores_clusters(self, row: Findings) -> bool:
        return self.has_clusters and not row.is_clustered

    def with_clusters_first(self, methods: Mapping[str, Method]) -> "Comparison":
        """Lead with the row to report, and set aside the methods that ignore any clusters."""
        if not self.has_clusters:
            return self
        aside = tuple(label for label in self.rows if not isinstance(methods[label], Clustered))
        order = sorted(self.rows, key=lambda label: (label != self.recommended, label in aside))
        return replace(self, rows={label: self.rows[label] for label in order}, set_aside=aside)

    def without_set_aside(self) -> "Comparison":
        rows = {label: row for label, row in self.rows.items() if label not in self.set_aside}
        return replace(self, rows=rows)


class _Choice(NamedTuple):
    """The best row if any is usable, and what stands against reporting it."""

    label: str | None
    objection: str


def compare_methods(
    estimate: Estimate, methods: Mapping[str, Method], fitted: Findings, alpha: float
) -> Comparison:
    row_of = _runner(estimate, methods, fitted)
    rows = {label: row_of(label) for label in methods}
    has_clusters = _has_clusters(estimate, [fitted.method, *methods.values()])
    choice = _choose(estimate, methods, row_of, has_clusters, alpha)
    return _advised(estimate, rows, choice, has_clusters)


def compare_families(
    estimate: Estimate, methods: Mapping[str, Method], fitted: Findings, alpha: float
) -> Comparison:
    """The row to report, then the best of each family. ``methods`` are labelled by their names."""
    row_of = _runner(estimate, methods, fitted)
    has_clusters = _has_clusters(estimate, [fitted.method, *methods.values()])
    choice = _choose(estimate, methods, row_of, has_clusters, alpha)
    labels = [choice.label] if choice.label else []
    absences = []
    for family, names in _FAMILIES.items():
        if choice.label in names:
            continue
        allowed = [n for n in names if isinstance(methods[n], Clustered) or not has_clusters]
        if not allowed:
            absences.append(f"No {family} allows for the clusters.")
            continue
        if "permutation" in allowed and not _has_enough_signs(estimate):
            allowed.reverse()
        if best := _best_of(allowed, row_of, alpha):
            labels.append(best)
        else:
            absences.append(f"No {family} applies: {_why_unusable(row_of(allowed[0]))}")
    if not labels:
        raise NotApplicableError(f"No method applies: {_why_unusable(row_of('sandwich'))}")
    comparison = _advised(estimate, {n: row_of(n) for n in labels}, choice, has_clusters)
    return replace(comparison, advice=" ".join([comparison.advice, *absences]))


def _best_of(labels: list[str], row_of: Callable[[str], Row], alpha: float) -> str | None:
    """The first that can reject and is not demoted; or else the one that comes nearest to that."""
    flaws = {}
    for label in labels:
        row = row_of(label)
        if isinstance(row, Findings) and not np.isnan(row.pvalue):
            flaws[label] = (_is_powerless(row, alpha), _is_demoted(row))
            if not any(flaws[label]):
                return label
    return min(flaws, key=flaws.__getitem__, default=None)


def _why_unusable(row: Row) -> str:
    if isinstance(row, Findings):
        return " ".join([f"{row.name!r} gives no p-value here.", *row.notes])
    return str(row)


def _advised(
    estimate: Estimate, rows: dict[str, Row], choice: _Choice, has_clusters: bool
) -> Comparison:
    if choice.objection:
        advice = f"None of these rows is safe to report: {choice.objection}"
        return Comparison(rows, None, advice, has_clusters)
    assert choice.label is not None
    row = rows[choice.label]
    assert isinstance(row, Findings)
    advice = f"Report {choice.label!r}: {_reason(estimate, row.method, has_clusters)}."
    return Comparison(rows, choice.label, advice, has_clusters)


def best_method(estimate: Estimate, methods: Mapping[str, Method], alpha: float) -> Findings:
    """The row that `compare_methods` would recommend, running no more methods than it takes."""
    row_of = _runner(estimate, methods)
    has_clusters = _has_clusters(estimate, methods.values())
    label = _choose(estimate, methods, row_of, has_clusters, alpha).label
    if label is None:
        raise NotApplicableError(f"No method applies: {row_of('sandwich')}")
    found = row_of(label)
    assert isinstance(found, Findings)
    objection = _objection(found, alpha)
    if not objection or any(note.disqualifies for note in found.remarks):
        return found
    text = f"No method is safe here, and this is only the best of them: it {objection}"
    return with_remarks(found, [Note("not safe to report", text, AssumptionWarning)])


def _has_clusters(estimate: Estimate, methods: Iterable[Method]) -> bool:
    return estimate.sample.clusters is not None or any(map(names_clusters, methods))


def _runner(
    estimate: Estimate, methods: Mapping[str, Method], fitted: Findings | None = None
) -> Callable[[str], Row]:
    """A function from a label to its row, which runs each method once at most."""

    @cache
    def row_of(label: str) -> Row:
        if fitted is not None and methods[label] is fitted.method:
            return fitted
        try:
            return apply_method(methods[label], estimate)
        except (NotApplicableError, LimitError) as refusal:
            return refusal.with_traceback(None)

    return row_of


def _choose(
    estimate: Estimate,
    methods: Mapping[str, Method],
    row_of: Callable[[str], Row],
    has_clusters: bool,
    alpha: float,
) -> _Choice:
    """Choose from the design and the methods' own doubts, never from the p-values."""
    usable: dict[str, Findings] = {}
    for label in _ranked(estimate, methods, has_clusters):
        row = row_of(label)
        if not isinstance(row, Findings) or np.isnan(row.pvalue):
            continue
        usable[label] = row
        if fatal := [note.brief for note in row.remarks if note.disqualifies]:
            return _Choice(label, f"see the note on {' and on '.join(fatal)}.")
        if not _objection(row, alpha) and not _is_demoted(row):
            return _Choice(label, "")
    if not usable:
        if has_clusters:
            return _Choice(None, "they ignore the clusters. Add 'sandwich' with cluster=.")
        return _Choice(None, "none is a first choice here. Add 'sandwich'.")
    label = min(usable, key=lambda label: bool(_objection(usable[label], alpha)))
    objection = _objection(usable[label], alpha)
    return _Choice(label, f"{usable[label].name!r} {objection}" if objection else "")


def _ranked(estimate: Estimate, methods: Mapping[str, Method], has_clusters: bool) -> Iterable[str]:
    design = estimate.design
    ranking: tuple[str, ...] = _MANY_UNITS
    if has_clusters:
        on_model = estimate.sample.clusters is not None
        methods = {
            label: method
            for label, method in methods.items()
            if names_clusters(method) or (on_model and isinstance(method, Clustered))
        }
    elif estimate.spec.estimand != "ATE" and design.n_focal < FEW_UNITS:
        enough = _has_enough_signs(estimate)
        ranking = _FEW_UNITS if enough else ("permutation", "rothe", "sign-change")
    names = ("sandwich", *ranking)
    return [label for name in names for label, method in methods.items() if method.name == name]


def _has_enough_signs(estimate: Estimate) -> bool:
    design = estimate.design
    return len(design.component_sizes) >= max(_ENOUGH_SIGNS, design.n_focal / 2)


def _is_powerless(row: Findings, alpha: float) -> bool:
    return not np.isfinite(row.interval(alpha)).any()


def _objection(row: Findings, alpha: float) -> str:
    if _is_powerless(row, alpha):
        return "cannot reject any effect at this level."
    doubts = [note.brief for note in row.remarks if note.warning and not note.demotes]
    return f"has a doubt ({'; '.join(doubts)})." if doubts else ""


def _is_demoted(row: Findings) -> bool:
    return any(note.demotes for note in row.remarks)


def _reason(estimate: Estimate, method: Method, has_clusters: bool) -> str:
    if has_clusters:
        return "it allows for the clusters"
    if method.name == "sandwich":
        return "it allows for shared matches, any bias regression and uneven weights"
    size = counted(estimate.design.n_focal, f"matched {estimate.spec.focal_noun}")
    if method.name in _FEW_UNITS:
        return f"with only {size}, large-sample methods reject too often"
    return f"with {size}, large-sample methods apply"

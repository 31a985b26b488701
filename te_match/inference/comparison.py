"""Several methods on one estimate, and which of them to report."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.notes import Note
from te_match.common.words import counted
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
# It is recommended only where none of those gives a p-value.
_LAST_RESORT = "permutation-t"
RANKED = ("sandwich", *_MANY_UNITS, *_FEW_UNITS, _LAST_RESORT)
# With fewer components, sign changes have much less power than permutations.
_ENOUGH_SIGNS = 8

# The other multiplier bootstraps refuse and warn with 'wild', and those that match again are slow.
BOOTSTRAPS = ("wild", "wild-component")
# Only the first tests the average effect, whatever treatment does to the spread.
RANDOMIZATION_TESTS = ("permutation-t", "sign-change", "permutation")
# The rows that "main" shows for each family, each with the methods that may fill it.
_FAMILIES: dict[str, list[tuple[str, ...]]] = {
    "Abadie-Imbens variance": [("ai",)],
    "bootstrap": [BOOTSTRAPS],
    "randomization test": [RANDOMIZATION_TESTS[1:], RANDOMIZATION_TESTS[:1]],
}

Row = Findings | MatchError


@dataclass(frozen=True)
class NoSafeMethod(Note):
    """Every method that "auto" could take has a warning, or cannot reject."""

    # What stands against the one that it took.
    is_powerless: bool
    doubts: tuple[Note, ...]

    short_label = "not safe to report"
    warning = AssumptionWarning

    @property
    def finding(self) -> str:
        objection = _objection_in_words(self.is_powerless, self.doubts)
        return f"No method is safe here, and this is only the best of them: it {objection}"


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

    def without_set_aside(self) -> "Comparison":
        rows = {label: row for label, row in self.rows.items() if label not in self.set_aside}
        return replace(self, rows=rows)


class _Choice(NamedTuple):
    """The best row if any is usable, and what stands against reporting it."""

    label: str | None
    found: Findings | None
    objection: str


@dataclass(frozen=True, eq=False)
class Candidates:
    """Labelled methods for one estimate. Each runs only when it is needed, and once at most."""

    estimate: Estimate
    methods: Mapping[str, Method]
    alpha: float
    fitted: Findings | None = None
    _rows: dict[str, Row] = field(default_factory=dict)

    def compare_each(self) -> Comparison:
        return self._compared(list(self.methods))

    def compare_with_clusters_first(self) -> Comparison:
        """Lead with the row to report, and set aside the methods that ignore any clusters."""
        each = self.compare_each()
        if not self._has_clusters:
            return each
        aside = tuple(label for label in each.rows if label not in self._clustered)
        order = sorted(each.rows, key=lambda label: (label != each.recommended, label in aside))
        return replace(self._compared(order), set_aside=aside)

    def compare_families(self) -> Comparison:
        """The row to report, then the best of each family. The labels must be methods' names."""
        chosen = self._choice.label
        labels = [chosen] if chosen else []
        absences = []
        for family, places in _FAMILIES.items():
            allowed = [self._allowed(names) for names in places]
            best = [chosen if chosen in names else self._best_of(names) for names in allowed]
            labels += [label for label in best if label and label != chosen]
            if any(best):
                continue
            if allowed[-1]:
                absences.append(f"No {family} applies: {_why_unusable(self._row(allowed[-1][0]))}")
            else:
                absences.append(f"No {family} allows for the clusters.")
        if not labels:
            raise NotApplicableError(f"No method applies: {_why_unusable(self._row('sandwich'))}")
        comparison = self._compared(labels)
        return replace(comparison, advice=" ".join([comparison.advice, *absences]))

    def best(self) -> Findings:
        """The row that a comparison would recommend, running no more methods than it takes."""
        found = self._choice.found
        if found is None:
            raise NotApplicableError(f"No method applies: {self._row('sandwich')}")
        if not _objection(found, self.alpha) or any(note.disqualifies for note in found.remarks):
            return found
        note = NoSafeMethod(_is_powerless(found, self.alpha), _doubts(found))
        return with_remarks(found, [note])

    def best_of_family(self) -> Findings:
        """The best row that applies, when the labels are the names of one family, best first."""
        names = self._allowed(tuple(self.methods))
        row = self._row(self._best_of(names) or names[0])
        if not isinstance(row, Findings):
            raise row
        return row

    def _allowed(self, names: tuple[str, ...]) -> list[str]:
        """Those of these methods that allow for any clusters, in the order to try them."""
        allowed = [name for name in names if name in self._clustered or not self._has_clusters]
        if "sign-change" in allowed and not _has_enough_signs(self.estimate):
            allowed.sort(key=lambda name: name == "sign-change")
        return allowed

    def _compared(self, labels: list[str]) -> Comparison:
        rows = {label: self._row(label) for label in labels}
        label, found, objection = self._choice
        if found is None or objection:
            advice = f"None of these rows is safe to report: {objection}"
            return Comparison(rows, None, advice, self._has_clusters)
        advice = f"Report {label!r}: {_reason(self.estimate, found.method, self._has_clusters)}."
        return Comparison(rows, label, advice, self._has_clusters)

    def _row(self, label: str) -> Row:
        if self.fitted is not None and self.methods[label] is self.fitted.method:
            return self.fitted
        if label not in self._rows:
            try:
                self._rows[label] = apply_method(self.methods[label], self.estimate)
            except (NotApplicableError, LimitError) as refusal:
                self._rows[label] = refusal.with_traceback(None)
        return self._rows[label]

    def _usable(self, labels: list[str]) -> Iterator[tuple[str, Findings]]:
        """The rows that have a p-value. A method runs only when its turn comes."""
        for label in labels:
            row = self._row(label)
            if isinstance(row, Findings) and not np.isnan(row.pvalue):
                yield label, row

    def _best_of(self, labels: list[str]) -> str | None:
        """The first that can reject and is not demoted; or else the one that comes nearest."""
        flaws = {}
        for label, row in self._usable(labels):
            flaws[label] = (_is_powerless(row, self.alpha), _is_demoted(row))
            if not any(flaws[label]):
                return label
        return min(flaws, key=flaws.__getitem__, default=None)

    @cached_property
    def _choice(self) -> _Choice:
        """Choose from the design and the methods' own doubts, never from the p-values."""
        doubted = []
        for label, row in self._contenders():
            if fatal := [note.short_label for note in row.remarks if note.disqualifies]:
                return _Choice(label, row, f"see the note on {' and on '.join(fatal)}.")
            objection = _objection(row, self.alpha)
            if not objection and not _is_demoted(row):
                return _Choice(label, row, "")
            doubted.append(_Choice(label, row, f"{row.name!r} {objection}" if objection else ""))
        if doubted:
            return min(doubted, key=lambda choice: bool(choice.objection))
        if self._has_clusters:
            return _Choice(None, None, "they ignore the clusters. Add 'sandwich' with cluster=.")
        return _Choice(None, None, "none is a first choice here. Add 'sandwich'.")

    def _contenders(self) -> Iterator[tuple[str, Findings]]:
        """The usable rows that may be recommended, best first."""
        is_any_usable = False
        for contender in self._usable(self._ranked()):
            is_any_usable = True
            yield contender
        if not is_any_usable:
            labels = [label for label, own in self.methods.items() if own.name == _LAST_RESORT]
            for label, row in self._usable(labels):
                if row.is_clustered or not self._has_clusters:
                    yield label, row

    def _ranked(self) -> list[str]:
        estimate = self.estimate
        methods = self.methods
        ranking: tuple[str, ...] = _MANY_UNITS
        if self._has_clusters:
            on_model = estimate.sample.clusters is not None
            methods = {
                label: method
                for label, method in methods.items()
                if names_clusters(method) or (on_model and isinstance(method, Clustered))
            }
        elif estimate.spec.estimand != "ATE" and estimate.design.n_focal < FEW_UNITS:
            enough = _has_enough_signs(estimate)
            ranking = _FEW_UNITS if enough else ("permutation", "rothe", "sign-change")
        names = ("sandwich", *ranking)
        return [label for name in names for label in methods if methods[label].name == name]

    @cached_property
    def _clustered(self) -> set[str]:
        """The labels of the methods that can allow for clusters."""
        return {label for label, method in self.methods.items() if isinstance(method, Clustered)}

    @cached_property
    def _has_clusters(self) -> bool:
        if self.fitted is not None and names_clusters(self.fitted.method):
            return True
        on_model = self.estimate.sample.clusters is not None
        return on_model or any(map(names_clusters, self.methods.values()))


def _why_unusable(row: Row) -> str:
    if isinstance(row, Findings):
        return " ".join([f"{row.name!r} gives no p-value here.", *row.notes])
    return str(row)


def _has_enough_signs(estimate: Estimate) -> bool:
    design = estimate.design
    return len(design.component_sizes) >= max(_ENOUGH_SIGNS, design.n_focal / 2)


def _is_powerless(row: Findings, alpha: float) -> bool:
    return not np.isfinite(row.interval(alpha)).any()


def _doubts(row: Findings) -> tuple[Note, ...]:
    return tuple(note for note in row.remarks if note.warning and not note.demotes)


def _objection(row: Findings, alpha: float) -> str:
    """What stands against reporting this row, to follow its name; empty if nothing does."""
    return _objection_in_words(_is_powerless(row, alpha), _doubts(row))


def _objection_in_words(is_powerless: bool, doubts: tuple[Note, ...]) -> str:
    if is_powerless:
        return "cannot reject any effect at this level."
    return f"has a doubt ({'; '.join(note.short_label for note in doubts)})." if doubts else ""


def _is_demoted(row: Findings) -> bool:
    return any(note.demotes for note in row.remarks)


def _reason(estimate: Estimate, method: Method, has_clusters: bool) -> str:
    if has_clusters:
        return "it allows for the clusters"
    if method.name == "sandwich":
        return "it allows for shared matches, any bias regression and uneven weights"
    if method.name == _LAST_RESORT:
        return "it needs neither many units nor equal spreads"
    size = counted(estimate.design.n_focal, f"matched {estimate.spec.focal_noun}")
    if method.name in _FEW_UNITS:
        return f"with only {size}, large-sample methods reject too often"
    return f"with {size}, large-sample methods apply"

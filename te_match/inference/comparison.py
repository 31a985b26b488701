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
    profile_of,
    with_remarks,
)
from te_match.inference.catalogue import names_by_rank, names_for_row
from te_match.inference.cautions import FEW_UNITS
from te_match.inference.profile import MainRow, Role

# The names of the methods that may be recommended, best first.
RANKED = names_by_rank()
# If no method applies, this one's reason is given.
_FIRST_CHOICE = RANKED[0]
# With fewer components, sign changes have much less power than permutations.
_ENOUGH_COMPONENTS = 8

# The families that "main" shows, by the names that its advice gives them, and the rows of each.
_FAMILIES = {
    "Abadie-Imbens variance": [MainRow.ABADIE_IMBENS],
    "bootstrap": [MainRow.BOOTSTRAP],
    "randomization test": [MainRow.PLAIN_TEST, MainRow.STUDENTISED_TEST],
}

# A row of a comparison: a method's findings, or the error with which it refused.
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
    """Several methods' findings or refusals for one estimate, by label, and which to report."""

    rows: dict[str, Row]
    # The label of the row to report; None if no row is safe.
    recommended: str | None
    # The sentences that say which row to report and why.
    advice: str
    has_clusters: bool
    # The labels of methods that ignore the clusters and were not asked for by name. A summary
    # lists them in one note instead of giving each a row.
    set_aside: tuple[str, ...] = ()

    @property
    def found(self) -> dict[str, Findings]:
        """The findings of the methods that did not refuse, by label."""
        return {label: row for label, row in self.rows.items() if isinstance(row, Findings)}

    def ignores_clusters(self, row: Findings) -> bool:
        return self.has_clusters and not row.is_clustered

    def without_set_aside(self) -> "Comparison":
        """The same comparison without the rows that are set aside for ignoring the clusters."""
        rows = {label: row for label, row in self.rows.items() if label not in self.set_aside}
        return replace(self, rows=rows)


class _Choice(NamedTuple):
    """The best row if any is usable, and what stands against reporting it."""

    label: str | None
    findings: Findings | None
    objection: str


@dataclass(frozen=True, eq=False)
class Candidates:
    """Labelled methods for one estimate. Each runs only when it is needed, and once at most."""

    estimate: Estimate
    methods: Mapping[str, Method]
    alpha: float
    # The findings of the user's own fit, which are reused if its method is among these.
    fitted: Findings | None = None
    _rows: dict[str, Row] = field(default_factory=dict)

    def compare_each(self) -> Comparison:
        """A comparison with a row for every method, in the order given."""
        return self._compared(list(self.methods))

    def compare_with_clusters_first(self) -> Comparison:
        """A comparison with a row for every method, reordered if there are clusters.

        The recommended row then comes first. The methods that ignore the clusters come last, and
        are marked as set aside, so that a summary can leave them out.
        """
        comparison = self.compare_each()
        if not self._has_clusters:
            return comparison
        set_aside = tuple(label for label in comparison.rows if label not in self._clustered)
        order = sorted(
            comparison.rows, key=lambda label: (label != comparison.recommended, label in set_aside)
        )
        return replace(self._compared(order), set_aside=set_aside)

    def compare_families(self) -> Comparison:
        """The comparison for "main": the best method overall, and then the best of each family.

        A family, such as the bootstraps, has one or two rows in the table, and each row shows the
        best of several methods. The best method overall fills its own row, and is not shown twice.
        If a family has no usable method, the advice says why. The labels must be the methods'
        names. If no method at all applies, it raises NotApplicableError.
        """
        chosen = self._choice.label
        labels = [chosen] if chosen else []
        absences = []
        for family, rows in _FAMILIES.items():
            names_by_row = [self._allowed(names_for_row(row)) for row in rows]
            best = [chosen if chosen in names else self._best_of(names) for names in names_by_row]
            labels += [label for label in best if label and label != chosen]
            if not any(best):
                absences.append(self._why_absent(family, names_by_row[-1]))
        if not labels:
            reason = _why_unusable(self._row(_FIRST_CHOICE))
            raise NotApplicableError(f"No method applies: {reason}")
        comparison = self._compared(labels)
        return replace(comparison, advice=" ".join([comparison.advice, *absences]))

    def _why_absent(self, family: str, allowed: list[str]) -> str:
        """Why a family has no row, given those of its methods that allow for any clusters."""
        if not allowed:
            return f"No {family} allows for the clusters."
        return f"No {family} applies: {_why_unusable(self._row(allowed[0]))}"

    def best(self) -> Findings:
        """The findings of the best method, running no more methods than it takes to choose it.

        If even the best method has a warning or cannot reject any effect, a note says that no
        method is safe. That note is left out if another already says that the estimate is unfit to
        report by any method. If no method applies, it raises NotApplicableError.
        """
        findings = self._choice.findings
        if findings is None:
            raise NotApplicableError(f"No method applies: {self._row(_FIRST_CHOICE)}")
        is_safe = not _objection(findings, self.alpha)
        if is_safe or any(note.disqualifies for note in findings.remarks):
            return findings
        note = NoSafeMethod(_is_powerless(findings, self.alpha), _doubts(findings))
        return with_remarks(findings, [note])

    def best_of_family(self) -> Findings:
        """The findings of the best method, when the labels name those of one family, best first.

        A family is, for example, the bootstraps. If there are clusters, only the methods that allow
        for them count. If no method gives a p-value, the first stands for the family: its findings
        are returned, or its refusal is raised.
        """
        names = self._allowed(tuple(self.methods))
        row = self._row(self._best_of(names) or names[0])
        if not isinstance(row, Findings):
            raise row
        return row

    def _allowed(self, names: tuple[str, ...]) -> list[str]:
        """Those of these methods that allow for any clusters, in the order to try them."""
        allowed = [name for name in names if name in self._clustered or not self._has_clusters]
        return sorted(allowed, key=self._lacks_components)

    def _lacks_components(self, label: str) -> bool:
        """Whether the method needs more components (units linked by shared matches) for power."""
        if not profile_of(self.methods[label]).needs_many_components:
            return False
        design = self.estimate.design
        return len(design.component_sizes) < max(_ENOUGH_COMPONENTS, design.n_focal / 2)

    def _compared(self, labels: list[str]) -> Comparison:
        """A comparison with these methods' rows, and advice on which to report or why none is."""
        rows = {label: self._row(label) for label in labels}
        choice = self._choice
        if choice.findings is None or choice.objection:
            advice = f"None of these rows is safe to report: {choice.objection}"
            return Comparison(rows, None, advice, self._has_clusters)
        reason = _reason_to_report(self.estimate, choice.findings.method, self._has_clusters)
        advice = f"Report {choice.label!r}: {reason}."
        return Comparison(rows, choice.label, advice, self._has_clusters)

    def _row(self, label: str) -> Row:
        """The findings of the method with this label, or its refusal. It runs once at most."""
        if self.fitted is not None and self.methods[label] is self.fitted.method:
            return self.fitted
        if label not in self._rows:
            try:
                self._rows[label] = apply_method(self.methods[label], self.estimate)
            except (NotApplicableError, LimitError) as refusal:
                # A traceback would keep the method's arrays in memory.
                self._rows[label] = refusal.with_traceback(None)
        return self._rows[label]

    def _usable(self, labels: list[str]) -> Iterator[tuple[str, Findings]]:
        """The label and findings of each method that gives a p-value, run only as asked for."""
        for label in labels:
            row = self._row(label)
            if isinstance(row, Findings) and not np.isnan(row.pvalue):
                yield label, row

    def _best_of(self, labels: list[str]) -> str | None:
        """The label of the best of these methods, given best first; None if none has a p-value.

        It is the first that can reject some effect, and that has no note saying to prefer another
        method. Failing that, it is the first that can reject, then the first without such a note,
        and then the first of all.
        """
        flaws = {}
        for label, row in self._usable(labels):
            flaws[label] = (_is_powerless(row, self.alpha), _is_demoted(row))
            if not any(flaws[label]):
                return label
        return min(flaws, key=flaws.__getitem__, default=None)

    @cached_property
    def _choice(self) -> _Choice:
        """The method to recommend, with its findings and any objection to reporting them.

        The methods are run in order of rank. The first method is taken that can reject some effect,
        has no warning, and has no note saying to prefer another method ("demoted"). Failing that,
        the first whose only flaw is to be demoted is taken, or else the first of all. A note that
        the estimate is unfit to report by any method ends the search at once. The size of a p-value
        plays no part, so that the choice cannot favour significance.

        If no method can be recommended, the label and the findings are None. The objection is an
        empty string if the findings are safe to report.
        """
        fallbacks = []
        for label, row in self._contenders():
            if fatal := [note.short_label for note in row.remarks if note.disqualifies]:
                return _Choice(label, row, f"see the note on {' and on '.join(fatal)}.")
            objection = _objection(row, self.alpha)
            if not objection and not _is_demoted(row):
                return _Choice(label, row, "")
            fallbacks.append(_Choice(label, row, f"{row.name!r} {objection}" if objection else ""))
        if fallbacks:
            # The first without an objection, or else the first.
            return min(fallbacks, key=lambda choice: bool(choice.objection))
        if self._has_clusters:
            return _Choice(None, None, "they ignore the clusters. Add 'sandwich' with cluster=.")
        return _Choice(None, None, "none is a first choice here. Add 'sandwich'.")

    def _contenders(self) -> Iterator[tuple[str, Findings]]:
        """The label and findings of each method that may be recommended, best first.

        These are the methods that suit the sample and give a p-value. Only if there is no such
        method are those with the role of last resort tried. If there are clusters, a last resort
        too must allow for them.
        """
        is_any_usable = False
        for contender in self._usable(self._suitable()):
            is_any_usable = True
            yield contender
        if not is_any_usable:
            for label, row in self._usable(self._with_roles(Role.LAST_RESORT)):
                if row.is_clustered or not self._has_clusters:
                    yield label, row

    def _suitable(self) -> list[str]:
        """The labels of the methods that suit the sample's size and clusters, best first.

        With clusters, a method must allow for them: it uses the model's clusters, or if the model
        has none, the method must have been given its own. Without clusters, an ATET or ATC with few
        focal units (those that look for matches) takes the small-sample methods in place of the
        large-sample ones. A method comes last if shared matches link the units into too few
        independent sets for it to have much power.
        """
        estimate = self.estimate
        if self._has_clusters:
            labels = self._with_roles(Role.ANY_SIZE, Role.MANY_UNITS)
            if estimate.sample.clusters is None:
                return [label for label in labels if names_clusters(self.methods[label])]
            return [label for label in labels if label in self._clustered]
        has_few_units = estimate.spec.estimand != "ATE" and estimate.design.n_focal < FEW_UNITS
        role = Role.FEW_UNITS if has_few_units else Role.MANY_UNITS
        return sorted(self._with_roles(Role.ANY_SIZE, role), key=self._lacks_components)

    def _with_roles(self, *roles: Role) -> list[str]:
        """The labels of the methods that have one of these roles, in order of rank."""
        profiles = {label: profile_of(method) for label, method in self.methods.items()}
        labels = [label for label, profile in profiles.items() if profile.role in roles]
        return sorted(labels, key=lambda label: profiles[label].rank)

    @cached_property
    def _clustered(self) -> set[str]:
        """The labels of the methods that can allow for clusters."""
        return {label for label, method in self.methods.items() if isinstance(method, Clustered)}

    @cached_property
    def _has_clusters(self) -> bool:
        """Whether clusters were given to the model, to the fit or to any of these methods."""
        if self.fitted is not None and names_clusters(self.fitted.method):
            return True
        on_model = self.estimate.sample.clusters is not None
        return on_model or any(map(names_clusters, self.methods.values()))


def _why_unusable(row: Row) -> str:
    """Why a row has no p-value: the method's refusal, or else its notes."""
    if isinstance(row, Findings):
        return " ".join([f"{row.name!r} gives no p-value here.", *row.notes])
    return str(row)


def _is_powerless(row: Findings, alpha: float) -> bool:
    """Whether no effect can be rejected at this level, so that neither limit is finite."""
    return not np.isfinite(row.interval(alpha)).any()


def _doubts(row: Findings) -> tuple[Note, ...]:
    """The row's warnings, but for those that only say to prefer another method."""
    return tuple(note for note in row.remarks if note.warning and not note.demotes)


def _objection(row: Findings, alpha: float) -> str:
    """What stands against reporting this row, to follow its name; empty if nothing does."""
    return _objection_in_words(_is_powerless(row, alpha), _doubts(row))


def _objection_in_words(is_powerless: bool, doubts: tuple[Note, ...]) -> str:
    """The words that follow a method's name to say why it is unsafe; empty if it is safe."""
    if is_powerless:
        return "cannot reject any effect at this level."
    return f"has a doubt ({'; '.join(note.short_label for note in doubts)})." if doubts else ""


def _is_demoted(row: Findings) -> bool:
    """Whether a note says that another method should be preferred, if one applies."""
    return any(note.demotes for note in row.remarks)


def _reason_to_report(estimate: Estimate, method: Method, has_clusters: bool) -> str:
    """The clause that says why this method is recommended: clusters, its merit or sample size."""
    if has_clusters:
        return "it allows for the clusters"
    if estimate.spec.is_crude:
        return "it suits a comparison of two whole arms"
    profile = profile_of(method)
    if profile.merit:
        return profile.merit
    size = counted(estimate.design.n_focal, f"matched {estimate.spec.focal_noun}")
    if profile.role is Role.FEW_UNITS:
        return f"with only {size}, large-sample methods reject too often"
    return f"with {size}, large-sample methods apply"

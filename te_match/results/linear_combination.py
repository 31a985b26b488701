"""A linear combination of a result's estimates, as one further estimate.

Its distribution is the one that ``t_test`` uses, so the two agree, pooled or not. After a
randomization test, which gives no covariance, the sum is tested afresh.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats, dot, sum_by
from te_match.common.checks import check_text
from te_match.common.notes import Note, Row, across_rows
from te_match.common.words import joined
from te_match.data.one_frame import rows_in_one_frame
from te_match.data.outcome import Outcome
from te_match.estimation.estimate import Estimate
from te_match.exceptions import NotApplicableError, OptionError
from te_match.inference.base import Findings, Method, Refusal, apply_method, with_remarks
from te_match.inference.hypothesis import Hypothesis
from te_match.inference.references import Multiple, Normal, Student, normal_or_student
from te_match.matching.design import MatchedDesign
from te_match.report.methods.analysis import effect_sentence
from te_match.report.variable_labels import Labels
from te_match.results.call import Step, chained
from te_match.results.fits import Fits, FitSet, MethodFor
from te_match.results.restrictions import left_side, read_restrictions
from te_match.results.row_doubts import shared_by_row
from te_match.results.statistic import Statistic
from te_match.results.study import Fit, Term
from te_match.results.summed_estimate import can_be_summed, summed_estimate


@dataclass(frozen=True, eq=False)
class _Request:
    """The combination that the user asked for."""

    # One for each of the result's estimates.
    weights: Floats
    label: str | None
    # The call, for ``describe()`` to print.
    step: Step
    # The notes that the result's own class adds to those of its fits, such as a test of trends.
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class Combination(Statistic):
    """What reports say of a weighted sum of estimates. It has no outcome of its own."""

    source: Fits
    request: _Request

    def outcome(self, design: MatchedDesign) -> Outcome:
        raise NotApplicableError("A linear combination has no outcome of its own.")

    @property
    def ratio_name(self) -> str | None:  # type: ignore[override]
        """The name of the exponential, if the estimates are the logs of one kind of ratio.

        Weights that sum to 1 give such a ratio again, and the difference of two such sums gives a
        ratio of ratios. Any other combination stays on the log scale.
        """
        names = {statistic.ratio_name for statistic in self._statistics}
        if len(names) > 1 or (name := names.pop()) is None:
            return None
        weights = self.request.weights
        if np.isclose(weights.sum(), 1):
            return name
        is_difference = np.allclose([weights.sum(), weights[weights > 0].sum()], [0, 1])
        return f"ratio of {name}s" if is_difference else None

    def subject(self, labels: Labels) -> str:
        return joined(statistic.subject(labels) for statistic in self._statistics)

    def effect_name(self, estimate: Estimate) -> str:
        return self.labelled_name(estimate, Labels())

    def labelled_name(self, estimate: Estimate, labels: Labels) -> str:
        """The name of its ratio if it has one, or else of what its estimates are."""
        fits = [self.source.fits[position] for position in self._in_order]
        names = {fit.study.statistic.labelled_name(fit.estimate, labels) for fit in fits}
        if self.ratio_name or len(names) > 1:
            return self.ratio_name or "linear combination"
        return f"log {names.pop()}" if self._is_of_log_ratios else names.pop()

    def result_sentences(self, findings: Findings, alpha: float, labels: Labels) -> Iterator[str]:
        """The methods paragraph's sentences on what was combined, and on the ``findings``."""
        scale = ", on the log scale" if self._is_of_log_ratios else ""
        yield f"We took {self._definition(labels)}{scale}."
        name = self.ratio_name or ("difference" if self._is_difference else "combination")
        if self.request.label is not None:
            name += f" ({labels.of_factor(self.request.label)})"
        yield effect_sentence(name, findings.center, findings, alpha, self.ratio_name is not None)

    def _definition(self, labels: Labels) -> str:
        """The sum in words, as in "the estimate for sex = 1 minus that for sex = 0"."""
        weights = self.request.weights
        text = ""
        for position in self._in_order:
            size = abs(weights[position])
            multiple = "" if size == 1 else f"{size:.4g} times "
            sign = " minus " if weights[position] < 0 else " plus "
            noun = "that" if text else "the estimate"
            text += f"{sign}{multiple}{noun} for {self.source.row_name(position, labels)}"
        return text.removeprefix(" plus ").lstrip()

    @property
    def formula(self) -> str:
        """The sum in symbols, as in "(sex = 1) - (sex = 0)"."""
        weights = self.request.weights
        text = ""
        for position in self._in_order:
            name = self.source.row_name(position, Labels())
            size = abs(weights[position])
            multiple = "" if size == 1 else f"{size:.4g} "
            sign = " - " if weights[position] < 0 else " + "
            text += sign + multiple + (name if name.isidentifier() else f"({name})")
        return text[3:] if text.startswith(" + ") else f"-{text[3:]}"

    @property
    def _in_order(self) -> list[int]:
        """The positions of the estimates in the sum, with those that are added first."""
        weights = self.request.weights
        return [*np.flatnonzero(weights > 0), *np.flatnonzero(weights < 0)]

    @property
    def _is_difference(self) -> bool:
        weights = self.request.weights
        return sorted(weights[weights != 0]) == [-1, 1]

    @property
    def _is_of_log_ratios(self) -> bool:
        """Whether every estimate in the sum is the log of a ratio."""
        return all(statistic.ratio_name for statistic in self._statistics)

    @property
    def _statistics(self) -> list[Statistic]:
        return [self.source.fits[position].study.statistic for position in self._in_order]


@dataclass(frozen=True, eq=False, kw_only=True)
class CombinedFit(Fit):
    """A weighted sum of one frame's estimates. Its study is the first one's, but for the words."""

    combination: Combination
    # The notes that its estimates' studies have, each with the estimates that it concerns.
    study_notes: tuple[Note, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return _terms(self.combination.source, self.combination.request.weights)

    @property
    def value(self) -> float:
        return self.found.center

    @property
    def n_matched(self) -> float:
        """The number of units that any of its estimates is averaged over."""
        fits = [term.fit for term in self.terms]
        frame_rows = rows_in_one_frame(dict(enumerate(fit.estimate.sample for fit in fits)))
        counts = np.zeros(max(rows.max() for rows in frame_rows) + 1)
        for fit, rows in zip(fits, frame_rows, strict=True):
            units = sum_by(rows, fit.estimate.sample.units_counted(fit.rows), len(counts))
            counts = np.maximum(counts, units)
        return float(counts.sum())

    @property
    def arm_figures(self) -> list[float]:
        return [np.nan, np.nan]

    @property
    def study_remarks(self) -> tuple[Note, ...]:
        return self.study_notes

    @classmethod
    def pooled(cls, imputations: Sequence[Fit]) -> Findings:
        """The findings over all imputations, from the pooled distribution of the estimates.

        Rubin's rules give the same estimate and variance whether they come before the sum or after
        it. The degrees of freedom differ a little, and those of ``t_test`` are kept.
        """
        findings = super().pooled(imputations)
        if len(imputations) == 1:
            return findings
        combinations = [cast(CombinedFit, fit).combination for fit in imputations]
        sources = FitSet(tuple(combination.source for combination in combinations))
        return _with_distribution(findings, sources, combinations[0].request.weights)


def combined_fits(
    fits: FitSet, weights: Any, label: str | None, notes: Iterable[Note]
) -> list[Fits]:
    """For each imputation, the one fit that is a linear combination of these ``fits``.

    ``weights`` and ``label`` are as the user gave them to ``lincom``. ``notes`` are those of the
    whole result, of which any that its fits lack stay with the combination.
    """
    check_text(label=label)
    coefficients, null = _read_weights(weights, fits.first.index)
    used = np.flatnonzero(coefficients).tolist()
    if lacking := [position for position in used if np.isnan(fits.findings[position].pvalue)]:
        names = joined(fits.first.row_name(position, Labels()) for position in lacking)
        raise NotApplicableError(
            f"The combination has no interval, since there is none for {names}. The summary's "
            "notes say why. Leave that out of the combination."
        )
    shown = dict(weights) if isinstance(weights, Mapping | pd.Series) else weights
    shown = shown.tolist() if isinstance(shown, np.ndarray) else shown
    step = Step.of("res", ".lincom", [shown], {} if label is None else {"label": label})
    further = tuple(note for note in notes if note not in fits.notes and not note.rows)
    request = _Request(coefficients, label, step, further)
    return [_combined(source, request, null) for source in fits.imputations]


def _read_weights(weights: Any, index: pd.Index) -> tuple[Floats, float]:
    """A weight for each of the estimates that ``index`` labels, and the sum's value under the null.

    ``weights`` is a dict or Series by label, or one restriction in any form that ``t_test`` takes.
    """
    if not isinstance(weights, Mapping | pd.Series):
        matrix, constants = read_restrictions(weights, index)
        if len(matrix) > 1:
            raise OptionError(
                f"lincom takes one combination, and {weights!r:.80} has {len(matrix)}. Call it for "
                "each, and use te_match.joint to show them together."
            )
        return matrix[0], float(constants[0]) + 0.0  # patsy may give -0
    coefficients = np.zeros(len(index))
    for key, weight in weights.items():
        if not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise OptionError(f"The weight for {key!r} must be a finite number; got {weight!r}.")
        # As a restriction, this dict says that the one effect is 0, and so finds its position.
        [marks], _ = read_restrictions({key: 0}, index)
        coefficients += float(weight) * marks
    if not coefficients.any():
        raise OptionError("lincom needs a weight other than 0 for at least one effect.")
    return coefficients, 0.0


def _combined(source: Fits, request: _Request, null: float) -> Fits:
    """The combination of one frame's fits, with a test that it equals ``null``."""
    used = np.flatnonzero(request.weights).tolist()
    first = source.fits[used[0]]
    combination = Combination(source, request)
    method = first.found.method
    if method.null != null:
        method = replace(method, null=null)
    of_terms = _of_terms(source, {row: source.fits[row].found.remarks for row in used})
    if len(used) > 1 and not source.has_covariance:
        findings = _tested(_terms(source, request.weights), method, of_terms)
    else:
        label = "; ".join(dict.fromkeys(source.fits[position].found.label for position in used))
        findings = replace(first.found, method=method, label=label, remarks=of_terms)
        findings = _with_distribution(findings, FitSet((source,)), request.weights)
    fit = CombinedFit(
        replace(first.study, chosen_statistic=combination),
        findings.testing(Hypothesis(findings.target, null, "linear combination")),
        combination=combination,
        study_notes=_of_terms(source, {row: source.fits[row].study_remarks for row in used}),
    )
    shared = shared_by_row(source)
    rows = {source.row(position) for position in used}
    remarks = [note for position in used for note in shared[position]]
    remarks += [note for note in source.remarks if _names_any(note, rows)]
    return Fits(
        fits=(fit,),
        index=pd.Index([combination.formula if request.label is None else request.label]),
        title=f"{source.quantity}: {combination.formula}",
        quantity=f"{source.quantity}: {combination.formula}",
        steps=chained(source.steps, request.step),
        remarks=tuple(dict.fromkeys([*remarks, *request.notes])),
        repeat=partial(_combined_by_method, source, request, method),
    )


def _terms(source: Fits, weights: Floats) -> tuple[Term, ...]:
    """The estimates in a sum. One that is itself a sum is replaced by its own terms."""
    return tuple(
        Term(weights[position] * term.weight, term.fit, term.row or source.row(position))
        for position in np.flatnonzero(weights).tolist()
        for term in source.fits[position].terms
    )


def _tested(terms: Sequence[Term], method: Method, of_terms: Iterable[Note]) -> Findings:
    """A randomization test of the sum, with any further kinds of doubt that its terms have."""
    if not can_be_summed(terms):
        raise Refusal(
            method.name,
            "can test a sum only of estimates with the same units, matches and regression, since "
            "it gives no covariance. Use fit('sandwich') or fit('wild').",
        )
    findings = apply_method(method, summed_estimate(terms))
    known = {note.kind for note in findings.remarks}
    return with_remarks(findings, (note for note in of_terms if note.kind not in known))


def _combined_by_method(
    source: Fits, request: _Request, method: Method, method_for: MethodFor
) -> Fits:
    """The same combination, after its estimates are repeated by another method of inference."""
    return _combined(source.by_method(method_for), request, float(method_for(method).null))


def _with_distribution(findings: Findings, sources: FitSet, weights: Floats) -> Findings:
    """The findings with the distribution that ``t_test`` uses for this sum of the ``sources``."""
    left = left_side(sources, weights)
    used = np.flatnonzero(weights)
    value = dot(weights[used], sources.values[used])
    reference = Multiple(value, left.reference, float(left.multiple), left.std_error)
    if isinstance(left.reference, Normal | Student):
        scaled = normal_or_student(value, reference.std_error, left.df)
        return findings.restated(scaled, findings.remarks)
    # One estimate keeps its own bootstrap or randomization test, as a sum of several arms does.
    floor = sources.findings[used[0]].pvalue_floor
    return replace(findings.restated(reference, findings.remarks), pvalue_floor=floor)


def _of_terms(source: Fits, notes: Mapping[int, Sequence[Note]]) -> tuple[Note, ...]:
    """The notes of the estimates at some positions, each naming its estimates unless all have it.

    A note that only some have is kept if it is a doubt, or if a table would mislead without it.
    """
    merged = across_rows({source.row(position): own for position, own in notes.items()})
    return tuple(note for note in merged if not note.rows or note.is_doubt or note.qualifies)


def _names_any(note: Note, rows: set[Row]) -> bool:
    """Whether the note names any of these estimates, in whole or in part, as by its lead alone."""
    return any(set(named) <= set(row) for named in note.rows for row in rows)

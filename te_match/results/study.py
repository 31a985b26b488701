"""The immutable record of a study on one frame, and of one estimate with its inference."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats
from te_match.common.notes import Note, Row
from te_match.data.outcome import read_terms
from te_match.data.sample import Columns
from te_match.estimation.adjustment import Adjustment
from te_match.estimation.estimate import Estimate, model_notes
from te_match.exceptions import NotApplicableError, SmallSampleWarning
from te_match.inference.base import Findings
from te_match.inference.cautions import NoStandardError
from te_match.inference.following import is_test
from te_match.inference.rubin import pooled_findings
from te_match.matching.design import MatchedDesign
from te_match.report import design_summary, rows
from te_match.report.flow import Headcount, headcount
from te_match.report.grid import ForAnalyst, Grid
from te_match.report.methods.citations import Manuscript
from te_match.report.methods.counts import match_sentences, sample_sentences
from te_match.report.methods.design import aim_sentences, design_sentences
from te_match.report.overview import Overview
from te_match.results.call import Call, Step
from te_match.results.choices import Choices, adjustment_choices, design_choices
from te_match.results.statistic import Statistic

RECOMMENDED = "recommended"


@dataclass(frozen=True)
class MethodGivesNoError(NoStandardError):
    """The method is a pure test, or else found no variance."""

    is_test: bool

    @property
    def finding(self) -> str:
        reason = "is a test" if self.is_test else "found no variance"
        return f"There is no standard error, because this method {reason}."


@dataclass(frozen=True)
class LoneUnit(NoStandardError):
    """One of several estimates rests on a single unit or cluster."""

    warning = SmallSampleWarning
    finding = "One unit or cluster gives no standard error. Any joint test leaves it out."


@dataclass(frozen=True)
class NoTestPossible(NoStandardError):
    """A randomization test does not apply to one of several estimates."""

    # The method's reason. It may name calls, so only the advice shows it.
    refusal: str

    short_label = "no test"
    warning = SmallSampleWarning
    finding = "The test does not apply, so there is no p-value or interval."

    @property
    def advice(self) -> str:
        return self.refusal


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """The record of one matched frame: its design, its bias adjustment, and any estimate.

    It has no inference yet. This class is for a cross-section; another kind of study overrides the
    methods that describe it.
    """

    # What the rows of the design are, for a reader.
    rows_in_words: ClassVar[str] = "the rows"
    # What a reader must know to read its balance table.
    balance_remarks: ClassVar[tuple[str, ...]] = ()

    # The design and its bias adjustment, on every row that could be matched, so that they serve any
    # later outcome. If units were dropped for lack of this one, ``design.as_matched`` serves that.
    design: MatchedDesign
    adjustment: Adjustment | None
    # The same, without any unused rows that lack the present outcome.
    analysed_design: MatchedDesign
    analysed_adjustment: Adjustment | None
    call: Call
    # The public class that shows this study as a model, and that model's formula.
    model_class: Any
    formula: str | None
    # The outcome that the design was built with, which a prognostic score predicts.
    first_outcome: str | None = None
    # Parameters after the effect, which only statsmodels' MICE asks for.
    further_parameters: tuple[str, ...] = ()
    # What is compared between the arms, and its estimate. Both are None without an outcome.
    chosen_statistic: Statistic | None = None
    found_estimate: Estimate | None = None

    @property
    def statistic(self) -> Statistic:
        if self.chosen_statistic is None:
            raise _no_outcome()
        return self.chosen_statistic

    @property
    def estimate(self) -> Estimate:
        if self.found_estimate is None:
            raise _no_outcome()
        return self.found_estimate

    def estimating(self, statistic: Statistic, members: Bools | None = None) -> Self:
        """A copy of this study that holds the estimate of ``statistic``.

        ``members`` marks the rows of a subgroup, if the statistic's outcome is to be made for that
        subgroup and not for all the units that look for matches.
        """
        estimate = statistic.estimate(self.analysed_design, self.analysed_adjustment, members)
        return replace(self, chosen_statistic=statistic, found_estimate=estimate)

    def fitted_by(self, *steps: Step) -> Self:
        """The study whose result is asked for by these steps, in place of ``model.fit``."""
        return replace(self, call=replace(self.call, fitting=steps))

    @property
    def default_inference(self) -> str:
        """The name of the method of inference that ``fit()`` uses if it is given none."""
        if self.design.spec.is_crude:
            return "sandwich"
        if self.call.preset == RECOMMENDED:
            return "auto"
        is_plain = self.adjustment is None or self.adjustment.regression.is_least_squares
        return "ai" if is_plain and self.design.sample.clusters is None else "sandwich"

    @property
    def outcome_name(self) -> str | None:
        return None if self.found_estimate is None else self.found_estimate.outcome.name

    @property
    def endog(self) -> Floats | None:
        """A copy of the outcome in the rows of the analysed design; None without an outcome."""
        return None if self.found_estimate is None else self.found_estimate.outcome.values.copy()

    @property
    def n_observations(self) -> float:
        """The number of units in the estimation sample, matched or not."""
        return self.design.sample.n_units

    @property
    def n_lacking_outcome(self) -> int:
        """The units outside every match that lack the outcome or an adjustment term."""
        n_lacking = self.design.sample.n_units - self.estimate.sample.n_units
        if (dropped := self.design.dropped) is not None:
            n_lacking -= round(self.design.sample.counts[dropped.is_lacking].sum())
        return n_lacking

    @property
    def frame(self) -> pd.DataFrame:
        """The private copy of the user's data."""
        assert self.design.sample.source is not None
        return self.design.sample.source.supplied.frame

    @property
    def design_notes(self) -> tuple[Note, ...]:
        """The notes on dropped rows and on the design, which owe nothing to the outcome."""
        design = self.design
        terms = None if self.adjustment is None else self.adjustment.terms.terms
        checks = partial(model_notes, design, self.adjustment, None)
        doubts = design.cache.get_or_compute(("notes before the outcome", terms), checks)
        return (*design_summary.dropped_notes(design), *doubts)

    @property
    def notes(self) -> tuple[Note, ...]:
        """The notes that precede inference: those on the design and on any bias regression."""
        if self.found_estimate is None:
            return self.design_notes
        return (*self.design_notes, *self.found_estimate.regression_notes)

    @property
    def design_choices(self) -> Choices:
        """What was matched on and how, by the options that set it."""
        return design_choices(self.design)

    @property
    def choices(self) -> Choices:
        """What was matched on and how, and the bias adjustment, by the options that set them."""
        return self.design_choices | adjustment_choices(self.adjustment)

    def has_design_of(self, other: "Study") -> bool:
        """Whether both studies match the same rows in the same way, even if they were built apart.

        They must agree in their options, covariates and rows, and in the weight that matching gave
        each row.
        """
        ours = self.design
        theirs = other.design
        return ours is theirs or (
            self.design_choices == other.design_choices
            and ours.sample.covariates.names == theirs.sample.covariates.names
            and ours.sample.labels.equals(theirs.sample.labels)
            and np.array_equal(ours.unit_weights, theirs.unit_weights)
        )

    def headcount(self) -> Headcount:
        """What became of the units that were supplied."""
        return headcount(self.design)

    def pair_table(self) -> pd.DataFrame:
        """The matched pairs, under the caller's labels."""
        return rows.pair_table(self.design)

    def unmatched(self) -> pd.Index:
        """The labels of the rows that are left out for want of matches."""
        return rows.unmatched(self.design)

    def further_terms(self, terms: Any, environment: Any) -> list[Columns]:
        """The columns of a formula that a balance table is to add."""
        return read_terms(self.design.sample, terms, environment)

    @property
    def design_title(self) -> str:
        title = f"Matched design for the {design_summary.ESTIMANDS[self.design.spec.estimand]}"
        method = self.design.method_name
        return title if method == "nearest-neighbour matching" else f"{title}, by {method}"

    def overview(self, outcome: str | None) -> Overview:
        """The first table of a summary, which holds the counts."""
        return design_summary.overview(self.design, outcome)

    def details(self, lines: Mapping[str, str]) -> Grid:
        """The second table of a summary: the options, and then these ``lines``."""
        lines = {"Preset": ForAnalyst(self.call.preset_line), **lines}
        return design_summary.details(self.design, self.analysed_adjustment, lines)

    def opening(self, subject: str, labels: Manuscript) -> Iterator[str]:
        """The paragraph's first sentences: its aim, which is the effect on ``subject``."""
        yield from aim_sentences(self.design, subject, labels)

    @classmethod
    def sample_sentences(cls, studies: Sequence[Self], labels: Manuscript) -> Iterator[str]:
        """The size of the sample, from one study for each imputation."""
        return sample_sentences([study.design for study in studies], labels)

    @classmethod
    def design_sentences(cls, studies: Sequence[Self], labels: Manuscript) -> Iterator[str]:
        """How units were matched, and how many, from one study for each imputation."""
        yield from design_sentences(studies[0].design, labels)
        yield from match_sentences([study.design.as_matched for study in studies], labels)

    def require_matches(self, task: str) -> None:
        """Refuse the ``task``, such as "balance()", if the study has no matches to show."""

    def as_term_of_sum(self, weights: Sequence[float]) -> Self:
        """The study as reports see it when its estimate is summed with others by these weights.

        A kind of study overrides this if a sum may assume less than each of its terms does.
        """
        return self

    def assumptions(self) -> Iterator[str]:
        """The study's assumptions, as clauses that complete "a causal reading assumes that"."""
        yield "there is no unmeasured confounding"
        yield "the arms overlap in the covariates"
        if self.design.dropped is not None:
            yield "the lack of an outcome is unrelated to its value, given the arm and covariates"


class Term(NamedTuple):
    """One of the estimates in a linear combination."""

    weight: float
    fit: "Fit"
    # Its name in the result that it came from; empty for an estimate that stands alone.
    row: Row = ()


@dataclass(frozen=True, eq=False)
class Fit:
    """One estimate on one frame, with its inference."""

    study: Study
    # What the method of inference found: the standard error, p-value, interval and notes.
    found: Findings
    # The rows whose focal units the effect is averaged over; None for all of them.
    members: Bools | None = None

    @property
    def estimate(self) -> Estimate:
        """The estimate of the whole design, even if the fit is for some ``members``."""
        return self.study.estimate

    @property
    def terms(self) -> tuple[Term, ...]:
        """The estimates that it is a weighted sum of: only itself, unless ``lincom`` made it."""
        return (Term(1.0, self),)

    @classmethod
    def pooled(cls, imputations: Sequence["Fit"]) -> Findings:
        """The findings of one estimate's fits in all the imputations, by Rubin's rules."""
        values = [fit.value for fit in imputations]
        return pooled_findings(values, [fit.found for fit in imputations])

    @property
    def own_estimate(self) -> Estimate:
        """The estimate among the fit's ``members`` or, if it has none, of the whole design."""
        return self.estimate if self.members is None else self.estimate.among(self.members)

    @property
    def has_interval(self) -> bool:
        """Whether it has a positive standard error or, if its method is a test, a p-value."""
        found = self.found
        return not np.isnan(found.pvalue) if is_test(found.method) else found.std_error > 0

    @property
    def value(self) -> float:
        """The estimated effect, among the fit's ``members`` if it has any."""
        return self.estimate.value if self.members is None else self.found.center

    @property
    def rows(self) -> Bools:
        """The matched focal rows that the effect is averaged over."""
        return self.estimate.design.is_focal if self.members is None else self.members

    @property
    def n_matched(self) -> float:
        """The number of units that the effect is averaged over, with any frequency weights."""
        return self.estimate.sample.n_units_in(self.rows)

    @property
    def arm_figures(self) -> list[float]:
        """The statistic with treatment and without, whose difference is the estimate."""
        sum_of_means = self.estimate.sum_of_means
        return [sum_of_means({arm: 1.0, not arm: 0.0}, self.members) for arm in (True, False)]

    @property
    def study_remarks(self) -> tuple[Note, ...]:
        """Its notes that precede inference, which are those of its study."""
        return self.study.notes

    @property
    def notes(self) -> list[Note]:
        """The notes of the study and of the method, with a reason if there is no standard error."""
        notes = [*self.study_remarks, *self.found.remarks]
        is_explained = any(isinstance(note, NoStandardError) for note in notes)
        if np.isnan(self.found.std_error) and not is_explained:
            notes.append(MethodGivesNoError(is_test=bool(np.isfinite(self.found.pvalue))))
        return notes


def _no_outcome() -> NotApplicableError:
    return NotApplicableError(
        "This is a design without an outcome. Give it one first, as in "
        "design.with_outcome('y').fit()."
    )

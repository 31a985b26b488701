"""The record of a study with several arms, and how reports describe it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from te_match.analyses.survival.statistic import OffCurve
from te_match.common.arrays import Floats, effective_size
from te_match.common.checks import label_text
from te_match.common.notes import Note
from te_match.common.words import counted, joined
from te_match.data.outcome import Outcome
from te_match.estimation.arms import ArmComparison
from te_match.exceptions import MatchError
from te_match.matching.arm_balance import notes_on_balance
from te_match.matching.arms import ArmsDesign
from te_match.matching.scores import terms_of
from te_match.report import design_summary, rows
from te_match.report.flow import Headcount, UnmatchedButUsed
from te_match.report.grid import Grid
from te_match.report.methods.citations import Manuscript
from te_match.report.methods.design import design_sentences
from te_match.report.methods.words import level_label, level_name, term_names
from te_match.report.overview import Overview
from te_match.report.variable_labels import Labels
from te_match.results.statistic import Statistic
from te_match.results.study import Study

_SOURCE = "Yang, Imbens, Cui, Faries and Kadziola 2016"


@dataclass(frozen=True)
class RowsOfNoArm(Note):
    """Some of the rows that were left out have none of the levels that are analysed."""

    n_rows: int

    @property
    def finding(self) -> str:
        further = counted(self.n_rows, "further row")
        return f"No column holds the {further} whose treatment is unknown or of another level."


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmsStudy(Study):
    """One frame's designs for several arms. Its ``estimate`` is one of its ``comparisons``."""

    design: ArmsDesign
    analysed_design: ArmsDesign
    # Each level but the reference, against that.
    comparisons: tuple[ArmComparison, ...] = ()
    # Whether the report is of a difference in differences, of which this estimate is one term.
    is_in_double_difference: bool = False

    def estimating(self, statistic: Statistic, members: Any = None) -> Self:
        """A copy of this study that compares the arms' figures for ``statistic``."""
        design = self.analysed_design
        outcomes = {level: self._pair_outcome(statistic, level) for level in design.compared}
        estimates = statistic.across_arms(design, self.analysed_adjustment)
        is_off_curve = any(OffCurve() in mean.estimate.outcome.notes for mean in estimates.means)
        comparisons = tuple(
            estimates.comparison(
                level,
                replace(outcome, notes=(*outcome.notes, OffCurve())) if is_off_curve else outcome,
            )
            for level, outcome in outcomes.items()
        )
        return replace(
            self, chosen_statistic=statistic, found_estimate=comparisons[0], comparisons=comparisons
        )

    def _pair_outcome(self, statistic: Statistic, level: int) -> Outcome:
        """The statistic's outcome for one level and the reference, for its name and its checks."""
        design = self.analysed_design
        pair = design.pair(level, design.reference)
        try:
            return statistic.outcome(pair)
        except MatchError as error:
            raise type(error)(f"With {design.pair_in_words(level)}: {error}") from None

    @cached_property
    def design_notes(self) -> tuple[Note, ...]:
        """The notes on dropped rows, on the design, and on the arms' balance."""
        design = self.design
        terms = () if self.adjustment is None else self.adjustment.terms.terms
        clusters = None if design.sample.clusters is None else design.sample.clusters.codes
        notes = [*design_summary.dropped_notes(design), *design.notes]
        return (*notes, *notes_on_balance(design, terms, clusters))

    @property
    def index(self) -> pd.Index:
        """All the levels, under the treatment's name."""
        arms = self.design.arms
        return pd.Index(arms.levels, dtype=object, name=arms.name, tupleize_cols=False)

    def headcount(self) -> Headcount:
        """What became of each arm's units. Those analysed have a weight in their own arm's mean."""
        design = self.design
        is_used = design.unit_weights > 0
        is_trimmed = design.geometry.trimmed
        is_unmatched = design.is_sought & ~design.is_focal
        shortage = "No match" if design.spec.min_neighbors == 1 else "Too few matches"
        losses = {
            **design.arms.losses,
            "Trimmed": _sizes(design, is_trimmed),
            f"{shortage} in some arm": _sizes(design, is_unmatched & ~is_used),
            "Not used as a match": _sizes(design, ~(is_used | is_trimmed | is_unmatched)),
        }
        notes: list[Note] = []
        if design.arms.n_unassigned:
            notes.append(RowsOfNoArm(design.arms.n_unassigned))
        if n_serving := _sizes(design, is_unmatched & is_used).sum():
            notes.append(UnmatchedButUsed(n_serving))
        return Headcount(
            {reason: tuple(lost) for reason, lost in losses.items()},
            tuple(_sizes(design, is_used)),
            tuple(notes),
            self.index,
        )

    def pair_table(self) -> pd.DataFrame:
        """The matched pairs of the units that are in the population, with each match's ``arm``."""
        design = self.design
        serving = [level for number, level in enumerate(design.levels) if number != design.target]
        rows.refuse_too_many_pairs(serving)
        pairs = rows.RowPairs(*map(np.concatenate, zip(*map(rows.row_pairs, serving), strict=True)))
        kept = np.flatnonzero(design.is_focal[pairs.unit])
        kept = kept[np.argsort(pairs.unit[kept], kind="stable")]
        pairs = rows.RowPairs._make(values[kept] for values in pairs)
        table = rows.labelled_pairs(design.sample, pairs)
        return table.assign(arm=self.index.take(design.arms.codes[pairs.match]).infer_objects())

    def unmatched(self) -> pd.Index:
        design = self.design
        return rows.labels_where(design.sample, design.is_sought & ~design.is_focal)

    def population(self, labels: Labels) -> str:
        """The units that the effects are averaged over, in words."""
        design = self.design
        if design.target is None:
            return "all units"
        level = design.arms.levels[design.target]
        return f"the units with {level_name(design.arms.name, level, labels)}"

    @property
    def design_title(self) -> str:
        arms = self.design.arms
        return f"Matched design for {len(arms)} arms, among {self.population(Labels())}"

    def overview(self, outcome: str | None) -> Overview:
        """The first table of a summary, with the size of each arm and of the population."""
        design = self.design
        arms = design.arms
        facts = {
            "Outcome": "none yet" if outcome is None else outcome,
            "Treatment": arms.name,
            "Reference": label_text(arms.levels[design.reference]),
            **design_summary.matching_lines(design),
        }
        counts: dict[str, Sequence[float]] = {"Observations": [design.sample.n_units]}
        for level, size in zip(arms.levels, _sizes(design, True), strict=True):
            counts[f"Arm {label_text(level)}"] = [size]
        counts |= {"Matched": [design.n_focal], "Unmatched": [design.n_unmatched]}
        if design.spec.trim:
            counts["Trimmed"] = [design.n_trimmed]
        return Overview(facts, counts, {"Rows dropped": [design.sample.description.n_dropped]})

    def details(self, lines: Mapping[str, str]) -> Grid:
        """The second table of a summary. Any score is each arm's own."""
        design = self.design
        spec = design.spec
        if spec.uses_propensity:
            terms = ", ".join(dict.fromkeys(terms_of(design.sample).terms))
            scale = "the logit of " if spec.score_scale == "linear" else ""
            score = f"{scale}each arm's own probability, from a multinomial logit of {terms}"
            lines = {"Score": score, **lines}
        return super().details(lines)

    def opening(self, subject: str, labels: Manuscript) -> Iterator[str]:
        """The paragraph's aim: the levels that are compared, and the population."""
        design = self.design
        arms = design.arms
        names = [level_label(arms.name, level, labels) for level in arms.levels]
        yield (
            f"We estimated the effect of {labels.of_factor(arms.name)} on {subject} among "
            f"{self.population(labels)}, comparing {joined(names[n] for n in design.compared)} "
            f"with {names[design.reference]}, by {design.method_name} with several arms "
            f"{labels.cite(_SOURCE)}."
        )

    @classmethod
    def sample_sentences(cls, studies: Sequence[Self], labels: Manuscript) -> Iterator[str]:
        """The sentence on each arm's size, and on any rows that were dropped."""
        sizes = [_sizes(study.design, True) for study in studies]
        text = f"the sample held {_by_arm(studies[0].design, sizes, labels)}"
        description = studies[0].design.sample.description
        if description.freq_weights:
            weight = labels.of_factor(description.freq_weights)
            text += f", with each row counted as often as its frequency weight ({weight})"
        if n_dropped := _mean([study.design.sample.description.n_dropped for study in studies]):
            text = f"after we dropped {counted(n_dropped, 'row')} with missing values, {text}"
        yield f"{text[0].upper()}{text[1:]}."

    @classmethod
    def design_sentences(cls, studies: Sequence[Self], labels: Manuscript) -> Iterator[str]:
        """The sentences on the score, the rules, the units lost and the effective sample sizes.

        ``studies`` has one for each imputation, and the counts are their means.
        """
        designs = [study.design for study in studies]
        design = designs[0]
        spec = design.spec
        if spec.uses_propensity:
            yield (
                "Each arm had its own propensity score: the probability of that arm, from a "
                f"multinomial logit on {term_names(terms_of(design.sample), labels)}."
            )
        plain = replace(design, spec=replace(spec, uses_propensity=False))
        yield from design_sentences(plain, labels)
        if spec.trim is not None:
            kept = "that all arms share"
            if isinstance(spec.trim, tuple):
                kept = f"from {spec.trim[0]:g} to {spec.trim[1]:g}"
            lost = _mean([_sizes(each, each.geometry.trimmed).sum() for each in designs])
            yield f"Trimming every score to the range {kept} removed {counted(lost, 'unit')}."
        if n_unmatched := _mean([each.n_unmatched for each in designs]):
            lost_units = counted(n_unmatched, spec.focal_noun)
            yield f"Every arm's mean left out the {lost_units} with too few matches in some arm."
        if any(each.n_unmatched or each.n_trimmed for each in designs):
            kept = counted(_mean([each.n_focal for each in designs]), spec.focal_noun)
            yield f"The estimand is therefore the effect among the remaining {kept}."
        sizes = [_effective_sizes(each) for each in designs]
        yield f"The effective sample sizes were {_by_arm(design, sizes, labels)}."
        if (survey := design.sample.description.sampling_weights) is not None:
            yield f"Survey weights ({labels.of_factor(survey)}) weighted the estimates."

    def as_term_of_sum(self, weights: Sequence[float]) -> Self:
        """The study, marked if these weights make a difference in differences of four arms."""
        # Each estimate subtracts the reference, which so has the opposite of their total weight.
        of_arms = sorted(weight for weight in [*weights, -sum(weights)] if weight)
        return replace(self, is_in_double_difference=True) if of_arms == [-1, -1, 1, 1] else self

    def assumptions(self) -> Iterator[str]:
        """The clauses on what the estimates assume, which is less for a double difference."""
        if not self.is_in_double_difference:
            yield from super().assumptions()
            return
        yield (
            "any unmeasured confounding cancels between the two differences (in repeated "
            "cross-sections, parallel trends)"
        )
        yield "the arms overlap in the covariates"


def _sizes(design: ArmsDesign, marked: Any) -> Floats:
    """Each arm's number of units in the marked rows."""
    return design.arms.totals(design.sample.counts * marked)


def _effective_sizes(design: ArmsDesign) -> Floats:
    weights = (design.unit_weights * level.sample.treated for level in design.levels)
    return np.array([effective_size(of_arm, design.sample.counts) for of_arm in weights])


def _mean(counts: Sequence[float]) -> int:
    return round(float(np.mean(counts)))


def _by_arm(design: ArmsDesign, sizes: Sequence[Floats], labels: Manuscript) -> str:
    """The mean of each imputation's ``sizes`` in words, as in "10 units with drug = A and ..."."""
    arms = design.arms
    return joined(
        f"{counted(round(size), 'unit')} with {level_name(arms.name, level, labels)}"
        for level, size in zip(arms.levels, np.mean(sizes, axis=0), strict=True)
    )

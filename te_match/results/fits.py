"""Labelled fits by imputation, which are all that any result holds.

A plain fit is one label by one imputation. `joint` adds labels, and `pool` adds imputations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.checks import check_flag, check_fraction, label_text, listed
from te_match.common.notes import Label, Note, Row, across_imputations, across_rows
from te_match.common.statements import MOST_NAMED
from te_match.exceptions import NotApplicableError
from te_match.inference.base import Findings, Method, apply_method
from te_match.inference.cautions import NoStandardError
from te_match.inference.following import is_test, require_follow_up
from te_match.inference.joint_distribution import JointDistribution
from te_match.inference.rubin import as_joint, rubins_rules
from te_match.report.design_summary import quantity_name
from te_match.report.methods.words import level_name
from te_match.report.tables import confidence
from te_match.report.variable_labels import Labels
from te_match.results.call import Steps
from te_match.results.imputed_frames import frame_notes, more_imputations_notes
from te_match.results.joining import join, with_own_blocks
from te_match.results.study import Fit, Study

# A function from the method of inference that was fitted to the one to use in its place.
MethodFor = Callable[[Method], Method]


@dataclass(frozen=True, eq=False, kw_only=True)
class Fits:
    """One frame's estimates with their inference, their labels, and the words that head them."""

    fits: tuple[Fit, ...]
    # A label for each fit. The index's name heads the column of labels.
    index: pd.Index
    title: str
    # What is estimated, for a plot's axis.
    quantity: str
    # The calls that repeat them.
    steps: Steps
    # What is said of them all, beside each fit's own notes.
    remarks: tuple[Note, ...] = ()
    # Their joint distribution, if the analysis has found it on the way.
    known_distribution: JointDistribution | None = None
    # The smaller sets that these are made of, each of which keeps its own covariance.
    blocks: tuple["Fits", ...] = ()
    # The function that makes them again by another method. A plain fit needs none.
    repeat: Callable[[MethodFor], "Fits"] | None = None

    @classmethod
    def single(cls, fit: Fit) -> "Fits":
        """The set of just this fit, labelled by its estimand, as a plain ``fit()`` gives it."""
        estimate = fit.estimate
        return cls(
            fits=(fit,),
            index=pd.Index([estimate.spec.estimand]),
            title=f"{fit.study.statistic.title(estimate)}, by {estimate.design.method_name}",
            quantity=quantity_name([estimate.spec.estimand], estimate.outcome.name),
            steps=fit.study.call.to_result(fit.found.method),
        )

    def by_method(self, method_for: MethodFor) -> "Fits":
        """The same analysis, as it would be after a fit by another method of inference.

        ``method_for`` takes the method that was fitted, and returns the one to use instead. This
        serves ``compare()``. A set that an analysis made, such as subgroups, is made again by its
        function ``repeat``. Without that function the set is one plain fit.
        """
        if all(method_for(fit.found.method) is fit.found.method for fit in self.fits):
            return self
        if self.repeat is not None:
            return self.repeat(method_for)
        [fit] = self.fits
        return Fits.single(Fit(fit.study, apply_method(method_for(fit.found.method), fit.estimate)))

    @property
    def has_covariance(self) -> bool:
        """Whether the method gives one. A randomization test takes each estimate alone."""
        return not any(is_test(fit.found.method) for fit in self.fits)

    @cached_property
    def distribution(self) -> JointDistribution:
        """The estimates' joint distribution: their values, covariance and degrees of freedom.

        Unless the analysis has supplied it, it is found by joining the separate fits. If they came
        in ``blocks`` of several, such as the subgroups of one result, each block keeps the
        covariance that it had alone.
        """
        if self.known_distribution is not None:
            return self.known_distribution
        if len(self.fits) == 1:
            return as_joint(self.fits[0].found.about(self.fits[0].value))
        whole = join(dict(zip(self.index, self.fits, strict=True)))
        if not self.has_covariance or all(len(block.fits) == 1 for block in self.blocks):
            return whole
        return with_own_blocks(whole, [block.distribution for block in self.blocks])

    def row(self, position: int) -> Row:
        """The labels of the estimate at this position, as notes record them."""
        label = self.index[position]
        levels = label if isinstance(self.index, pd.MultiIndex) else [label]
        names = [None if name is None else str(name) for name in self.index.names]
        return tuple(map(Label, names, levels))

    def row_name(self, position: int, labels: Labels) -> str:
        """How a paper refers to the estimate at this position, as in "cost" or "sex = 1".

        ``labels`` has the user's words for variables and levels.
        """
        return _name_of(self.row(position), labels)

    def row_names(self, labels: Labels) -> list[str]:
        return [self.row_name(position, labels) for position in range(len(self.fits))]

    def with_sums_expanded(self, labels: Labels) -> "Fits":
        """The same set with each linear combination replaced by the estimates that it sums.

        It serves the reports on how estimates were made. If anything is replaced, all are labelled
        by their names in a paper, in the user's words from ``labels``.
        """
        if all(fit.terms[0].fit is fit for fit in self.fits):
            return self
        fits = []
        names = []
        for position, fit in enumerate(self.fits):
            weights = [term.weight for term in fit.terms]
            for term in fit.terms:
                study = term.fit.study.as_term_of_sum(weights)
                fits.append(term.fit if study is term.fit.study else replace(term.fit, study=study))
                names.append(_name_of(term.row or self.row(position), labels))
        return Fits(
            fits=tuple(fits),
            index=pd.Index(names),
            title=self.title,
            quantity=self.quantity,
            steps=self.steps,
            remarks=self.remarks,
        )

    @cached_property
    def studies(self) -> list[Study]:
        """A study for each different design among the fits, in their order."""
        distinct: list[Study] = []
        for fit in (term.fit for whole in self.fits for term in whole.terms):
            if not any(fit.study.has_design_of(study) for study in distinct):
                distinct.append(fit.study)
        return distinct

    @cached_property
    def notes(self) -> list[Note]:
        """The notes to show with these estimates, with those that several fits share merged.

        First come the notes that every fit has, and then the remarks on the whole set. Last come
        those that only some fits have, which record their ``rows``. One of these is kept only if it
        is about an outcome or matters to the reading of its estimate.
        """
        merged = across_rows(
            {self.row(position): fit.notes for position, fit in enumerate(self.fits)}
        )
        about_outcomes = {note.kind for fit in self.fits for note in fit.estimate.outcome.notes}
        # A routine remark on one of several estimates would only crowd the table.
        on_some_rows = [
            note
            for note in merged
            if note.rows and (_matters_alone(note) or note.kind in about_outcomes)
        ]
        return [*(note for note in merged if not note.rows), *self.remarks, *on_some_rows]


@dataclass(frozen=True, eq=False)
class FollowedBy:
    """The `Fits.repeat` of a follow-up: it repeats the fits before it, and then follows those."""

    earlier: Fits
    # It takes the earlier fits, and then the arguments.
    analysis: Callable[..., Fits]
    arguments: tuple[Any, ...]
    # The follow-up's name, if only some methods extend to it. The others are then not even run.
    task: str | None = None

    def __call__(self, method_for: MethodFor) -> Fits:
        if self.task is not None:
            require_follow_up(method_for(self.earlier.fits[0].found.method), self.task)
        return self.analysis(self.earlier.by_method(method_for), *self.arguments)


@dataclass(frozen=True, eq=False)
class FitSet:
    """The same `Fits` in each imputed frame, pooled by Rubin's rules; or in the only frame."""

    imputations: tuple[Fits, ...]

    @property
    def first(self) -> Fits:
        return self.imputations[0]

    @property
    def is_pooled(self) -> bool:
        return len(self.imputations) > 1

    @cached_property
    def by_label(self) -> list[tuple[Fit, ...]]:
        """For each label, its fit in each imputation."""
        return list(zip(*(fits.fits for fits in self.imputations), strict=True))

    @cached_property
    def values(self) -> Floats:
        """Each label's estimate, averaged over the imputations."""
        return np.array([np.mean([fit.value for fit in fits]) for fits in self.by_label])

    @cached_property
    def findings(self) -> list[Findings]:
        """For each label: its standard error, p-value and interval, and how they were found."""
        return [fits[0].pooled(fits) for fits in self.by_label]

    @property
    def std_errors(self) -> Floats:
        return np.array([found.std_error for found in self.findings])

    @property
    def nulls(self) -> Floats:
        return np.array([found.null for found in self.findings])

    @property
    def alternative(self) -> str:
        return self.findings[0].alternative

    @property
    def inference(self) -> str:
        """The method's name in words."""
        return "; ".join(dict.fromkeys(found.label for found in self.findings))

    @property
    def ratio_name(self) -> str | None:
        """The name of the ratio, such as "hazard ratio", if all the estimates are its logs."""
        names = {fit.study.statistic.ratio_name for fit in self.first.fits}
        return names.pop() if len(names) == 1 else None

    @property
    def missing_information(self) -> Floats:
        """For each label, the share of its variance that is due to imputing."""
        return np.array([found.missing_information for found in self.findings])

    @property
    def n_matched(self) -> Floats:
        """For each label, the number of units that its effect is averaged over."""
        return np.array([np.mean([fit.n_matched for fit in fits]) for fits in self.by_label])

    @property
    def count_name(self) -> str:
        """The heading for `n_matched`. A crude comparison counts its treated, and matches none."""
        is_crude = [fit.estimate.spec.is_crude for fit in self.first.fits]
        if any(is_crude):
            return "treated units" if all(is_crude) else "units"
        return "matched"

    @property
    def arm_figures(self) -> Floats:
        """A row for each label, with the treated arm's figure and then the controls'."""
        return np.array([np.mean([fit.arm_figures for fit in fits], 0) for fits in self.by_label])

    @cached_property
    def distribution(self) -> JointDistribution:
        """The estimates' joint distribution, pooled by Rubin's rules over any imputations."""
        if not self.is_pooled:
            return self.first.distribution
        pooled = rubins_rules([fits.distribution for fits in self.imputations]).distribution
        # A linear combination has its degrees of freedom from the estimates that it sums.
        is_sum = [len(fit.terms) > 1 for fit in self.first.fits]
        own_df = [found.degrees_of_freedom or np.inf for found in self.findings]
        return replace(pooled, df=np.where(is_sum, own_df, pooled.df))

    @cached_property
    def notes(self) -> list[Note]:
        """The notes of the fits, merged over any imputations, with those on the pooling itself."""
        if not self.is_pooled:
            return self.first.notes
        return [
            *frame_notes([fits.studies for fits in self.imputations]),
            *across_imputations([fits.notes for fits in self.imputations]),
            *more_imputations_notes(len(self.imputations), self.missing_information),
        ]

    def intervals(self, alpha: float, *, simultaneous: bool = False) -> Floats:
        """The confidence intervals at level 1 - ``alpha``: a row of two limits for each label.

        If ``simultaneous``, all the intervals cover their effects at once with probability 1 -
        ``alpha``. Each is then the ordinary interval at a smaller alpha, which is found from the
        estimates' joint distribution. Several estimates without a covariance are refused in that
        case.
        """
        check_fraction("alpha", alpha)
        if simultaneous and len(self.findings) > 1:
            self.require_covariance(
                "Simultaneous intervals",
                f"For Bonferroni's, use alpha={alpha / len(self.findings):.3g}.",
            )
        if simultaneous:
            two_sided = self.alternative == "two-sided"
            alpha = self.distribution.pointwise_level(alpha, two_sided=two_sided)
        return np.array([found.interval(alpha) for found in self.findings])

    def require_covariance(self, needed_by: str, otherwise: str) -> None:
        """Raise an error if the estimates have no covariance, as after a randomization test.

        ``needed_by`` is the message's plural subject, and ``otherwise`` its last piece of advice.
        """
        if not self.first.has_covariance:
            raise NotApplicableError(
                f"{needed_by} need the estimates' covariance, which a randomization test does not "
                f"give. Use fit('sandwich') or fit('wild'). {otherwise}"
            )

    def bands(self, alpha: float, simultaneous: bool) -> dict[str, Floats]:
        """The intervals for a plot to draw, by their names in its legend, widest first.

        Each has a row of two limits for each estimate. The ``simultaneous`` ones are added only if
        there are several estimates with a covariance.
        """
        check_flag("simultaneous", simultaneous)
        pointwise = self.intervals(alpha)
        level = confidence(alpha)
        if len(pointwise) == 1 or not simultaneous or not self.first.has_covariance:
            return {f"{level} interval": pointwise}
        return {
            f"{level} simultaneous interval": self.intervals(alpha, simultaneous=True),
            f"{level} pointwise interval": pointwise,
        }


def require_poolable(imputations: Sequence[Fits]) -> None:
    """Refuse to pool one analysis of several frames if they differ in their estimates' labels.

    That happens when a rare subgroup is absent from some imputation. Fits without a standard error
    are refused too. A single frame always passes.
    """
    first, *others = imputations
    for number, fits in enumerate(others, 2):
        require_std_error(fits.fits)
        if not fits.index.equals(first.index):
            unshared = listed(sorted({*fits.index} ^ {*first.index}, key=str), MOST_NAMED)
            raise NotApplicableError(
                f"Imputations 1 and {number} cannot be pooled, since only one of them has an "
                f"estimate for {unshared}. Merge each rare level with another."
            )


def require_std_error(fits: Sequence[Fit]) -> None:
    """Raise `NotApplicableError` if one frame's fits lack the standard errors that pooling needs.

    Fits by a randomization test are refused, and so is a lone fit without a standard error. Among
    several fits, some may lack a standard error without stopping the others.
    """
    first, *others = fits
    is_tested = any(is_test(fit.found.method) for fit in fits)
    if is_tested or not (others or np.isfinite(first.found.std_error)):
        raise NotApplicableError(
            f"Rubin's rules need a standard error, and {first.found.name!r} gives none. "
            "Use fit('sandwich') or fit('wild')."
        )


def _name_of(row: Row, labels: Labels) -> str:
    """How a paper refers to the estimate with this name, in the user's words from ``labels``."""
    return " and ".join(
        labels.of_factor(label_text(level))
        if variable is None
        else level_name(variable, level, labels)
        for variable, level in row
    )


def _matters_alone(note: Note) -> bool:
    """Whether a note is worth showing even if only one of several estimates has it."""
    return note.is_doubt or note.qualifies or isinstance(note, NoStandardError)

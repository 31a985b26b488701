"""The effects at each lead: an event study."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from te_match.analyses.match_results import MatchResults
from te_match.analyses.panel.arm_means import ArmMeans, arm_means
from te_match.analyses.panel.average import average_fits
from te_match.analyses.panel.changes import describe_leads
from te_match.analyses.panel.figures import EventStudyFigures
from te_match.analyses.panel.fits import (
    LeadFits,
    leads_behind,
    panel_heading,
    pooled_trend_test,
    trend_sentence_of,
)
from te_match.analyses.panel.groups import GroupEffects, group_fits
from te_match.analyses.panel.levels import DifferentLeads, with_panel_notes
from te_match.analyses.panel.plot import plot_event_study
from te_match.analyses.panel.study import PanelStudy
from te_match.analyses.panel.trends import (
    pvalue_of,
    trend_notes,
)
from te_match.analyses.panel.window import read_leads
from te_match.analyses.subgroups.effects import SubgroupEffects, SubgroupFits, subgroup_fits
from te_match.analyses.subgroups.rematch import check_rematch
from te_match.common.arrays import Floats
from te_match.common.notes import Label, Note
from te_match.common.progress import slow_step
from te_match.common.statements import raise_warnings
from te_match.exceptions import NotApplicableError, OptionError
from te_match.report.figures import axes
from te_match.report.grid import Grid
from te_match.report.methods.citations import Manuscript
from te_match.report.tables import format_pvalue, number_format
from te_match.report.variable_labels import Labels
from te_match.results import paragraph
from te_match.results.call import Step
from te_match.results.fits import Fits, FitSet, FollowedBy
from te_match.results.internals import all_notes_of, fits_of, from_imputations, model_of
from te_match.results.result import result_with_warnings
from te_match.results.summary import JointTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PanelEffects(EventStudyFigures):
    """The `Effects` by lead that `MatchPanel.fit` returns.

    Lead 0 is the period of the event. Each change starts in the base period, which has no row. In
    a restriction, write a lead as in ``"lead[0] = lead[2]"``.

    Examples
    --------
    >>> from causaldata import castle
    >>> from te_match import MatchPanel
    >>> states = castle.load_pandas().data
    >>> panel = MatchPanel.from_formula(
    ...     "l_homicide ~ post | 1", states, unit="sid", time="year", leads=range(-3, 2)
    ... )
    >>> print(f"{panel.fit().pretrend_pvalue:.2f}")
    0.10
    """

    _for_one_estimate = "Use average() first."

    @property
    def model(self) -> Any:
        """The `MatchPanel` that was fitted."""
        studies = [fits.study for fits in self._lead_fits]
        return model_of(studies)

    def average(self, leads: Iterable[int] | None = None) -> MatchResults:
        """The mean of the effects at some leads, each of which counts alike.

        Parameters
        ----------
        leads : iterable of int, optional
            By default, those from 0 on.

        Returns
        -------
        MatchResults
            Its rows are the events and their possible matches, labelled by unit and period. Its
            ``subgroups`` by the time variable are the effects by cohort.

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data
        >>> effects = MatchPanel.from_formula(
        ...     "l_homicide ~ post | 1", states, unit="sid", time="year", leads=[0, 1]
        ... ).fit()
        >>> print(f"{effects.average().params.item():.3f}, {effects.params.mean():.3f}")
        0.025, 0.025
        """
        return self._derived(self._average if leads is None else self._average_over(leads))

    def subgroups(self, by: Any, rematch: bool | None = None) -> GroupEffects:
        """An event study for each level of a variable, with the same matches.

        Parameters
        ----------
        by : str or array_like
            A column's name, or a value for each row of the panel. It is read in the period of the
            event, so the time column gives the cohorts; ``"lag(name)"`` reads the base period, from
            which changes are measured. Name the variable in the model's ``exact`` too, so that
            events are compared within their level.
        rematch : bool, optional
            True is refused, since only a cross-section can be matched again.

        Returns
        -------
        Effects
            By level and lead, with ``equality_pvalue``. Its ``plot()`` draws them side by side.

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data.eval("odd = sid % 2")
        >>> effects = MatchPanel.from_formula(
        ...     "l_homicide ~ post | 1", states, unit="sid", time="year", leads=[0, 1], exact="odd"
        ... ).fit()
        >>> effects.subgroups("odd").params.index.tolist()
        [(0, 0), (0, 1), (1, 0), (1, 1)]
        """
        check_rematch(rematch, self._lead_fits[0].study)
        groups = [group_fits(fits, by) for fits in self._lead_fits]
        if any(not fits.index.equals(groups[0].index) for fits in groups):
            raise NotApplicableError(
                "The imputed frames differ in which levels have events at which leads, so these "
                "cannot be pooled. Use coarser groups."
            )
        return self._derived(GroupEffects(groups))

    @property
    def pretrend_pvalue(self) -> float:
        """The p-value of Wald's test of parallel trends before the events.

        The null is no effect at any lead before the base period that was not matched on. NaN if
        there is no such lead, if there are too few events for it, or after a randomization test.
        """
        return pvalue_of(pooled_trend_test(self._lead_fits))

    @property
    def _lead_fits(self) -> tuple[LeadFits, ...]:
        return cast(tuple[LeadFits, ...], self._imputations)

    @cached_property
    def _average(self) -> MatchResults:
        """The result for the mean of the effects at the leads from 0 on."""
        if not (leads := self._lead_fits[0].study.events.window.later_leads):
            raise NotApplicableError(
                "The average is over the leads from 0 on, and all of these leads are negative. "
                "Name them, as in average(leads=[-2])."
            )
        step = Step("res", ".average")
        return from_imputations(
            AverageResults, (average_fits(fits, leads, step) for fits in self._lead_fits)
        )

    def _average_over(self, given: Any) -> MatchResults:
        """The result for the mean of the effects at the leads that the user has ``given``."""
        window = self._lead_fits[0].study.events.window
        # A range may pass over the base period, as it may for the model.
        leads = [lead for lead in read_leads(given) if lead != window.base]
        if not leads or not set(leads) <= set(window.leads):
            raise OptionError(
                f"leads must be among those that were estimated, {list(window.leads)}; got "
                f"{given!r:.60}."
            )
        step = Step.of("res", ".average", options={"leads": leads})
        return from_imputations(
            AverageResults, (average_fits(fits, leads, step) for fits in self._lead_fits)
        )

    def _derived(self, result: Any) -> Any:
        """The result, after a warning of each kind that this one did not give."""
        known = {note.kind for note in self._fits.notes if note.warning}
        raise_warnings(note for note in all_notes_of(result) if note.kind not in known)
        return result

    @property
    def _notes(self) -> list[Note]:
        """The leads' notes, and any further kind from the test of trends or from the average.

        The test of parallel trends is pooled over any imputations. Of the notes on the average over
        leads, only the warnings are added. Neither adds a kind of note that the leads already have.
        """
        average = self._shown_average()
        further = trend_notes(pooled_trend_test(self._lead_fits))
        for note in average.findings[0].remarks if average else ():
            if note.warning:
                further.append(note.about(Label("the average")))
        known = {note.kind for note in self._fits.notes}
        return [*self._fits.notes, *(note for note in further if note.kind not in known)]

    def _heading(self, yname: str | None) -> list[Grid]:
        return panel_heading(self._lead_fits, yname)

    def _main_result(self) -> FitSet | None:
        """The mean over the leads from 0 on; None if there is none, or if one has no error."""
        with suppress(NotApplicableError):
            return fits_of(self._average)
        return None

    def _shown_average(self) -> FitSet | None:
        """The mean over the leads from 0 on, for a summary; None unless there are several."""
        has_several = len(self._lead_fits[0].study.events.window.later_leads) > 1
        return self._main_result() if has_several else None

    def _joint_tests(self, labels: Labels) -> list[JointTest]:
        test = pooled_trend_test(self._lead_fits)
        return [test.for_tables] if test else []

    def _test_sentences(self) -> Iterator[str]:
        """The sentences under a summary's table: the mean over leads, and the test of trends."""
        window = self._lead_fits[0].study.events.window
        if average := self._shown_average():
            [findings] = average.findings
            number = number_format([findings.std_error, average.values[0]])
            error = (
                "" if np.isnan(findings.std_error) else f"std err {number(findings.std_error)}, "
            )
            yield (
                f"Average over {describe_leads(window.later_leads)}: {number(average.values[0])} "
                f"({error}p-value {format_pvalue(findings)})."
            )
        tests = list(super()._test_sentences())
        yield from tests
        if not tests and window.leads[0] < 0 and self._fits.first.has_covariance:
            yield "No negative lead is left to test parallel trends."

    def _result_sentences(self, alpha: float, labels: Manuscript) -> Iterator[str]:
        """The methods paragraph's sentences on the mean effect, and on the test of trends."""
        main = self._main_result()
        if main is not None:
            yield next(paragraph.estimate_sentences(main, alpha, labels))
        if main is None or len(self.params) > 1:
            yield "The estimate at each lead is given in the table."
        yield trend_sentence_of(self._lead_fits)

    def _draw(self, ax: "Axes | None", bands: dict[str, Floats], **style: Any) -> "Axes":
        ax = axes(ax, 4.0)
        leads = self._fits.first.index.to_numpy()
        plot_event_study(ax, self._whole_study, leads, self._fits.values, bands, **style)
        return ax

    @property
    def _whole_study(self) -> PanelStudy:
        return self._lead_fits[0].study

    def _arm_means(self, labels: Labels) -> list[ArmMeans]:
        leads = self._fits.first.index.to_numpy()
        return [arm_means(leads, [fits.fits for fits in self._lead_fits])]


class AverageResults(MatchResults):
    """The `MatchResults` for a mean over leads. Its paragraph reports their test of trends."""

    def subgroups(self, by: Any, rematch: bool | None = None) -> SubgroupEffects:
        """As `MatchResults.subgroups`. Each level is averaged over the leads that it has."""
        check_rematch(rematch, self._fits.first.fits[0].study)
        by_imputation = [_subgroups_of_average(whole, by) for whole in self._imputations]
        return result_with_warnings(SubgroupEffects, by_imputation, self._studies("subgroups()"))

    def _result_sentences(self, alpha: float, labels: Manuscript) -> Iterator[str]:
        yield from super()._result_sentences(alpha, labels)
        yield trend_sentence_of(leads_behind(self))


@slow_step("Estimating the groups")
def _subgroups_of_average(whole: Fits, by: Any) -> SubgroupFits:
    """The mean effect over leads in each level of ``by``, with the notes that a panel adds.

    ``whole`` is the fit of that mean for all events (starts of treatment). ``by`` may list several
    variables, and each has a block of fits for its levels. If some level has no events at some of
    the leads, the title says so.
    """
    subgroups = subgroup_fits(whole, by)
    blocks = tuple(map(with_panel_notes, subgroups.blocks))
    level_notes = [note for block in blocks for note in block.remarks]
    if any(isinstance(note, DifferentLeads) for note in level_notes):
        which = ", at the leads that each level has"
        subgroups = replace(
            subgroups, title=subgroups.title + which, quantity=subgroups.quantity + which
        )
    return replace(
        subgroups,
        fits=tuple(fit for block in blocks for fit in block.fits),
        blocks=blocks,
        remarks=tuple(dict.fromkeys([*whole.remarks, *level_notes])),
        repeat=FollowedBy(whole, _subgroups_of_average, (deepcopy(by),), "subgroups"),
    )

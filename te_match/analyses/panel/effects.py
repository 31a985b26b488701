"""The effects at each lead: an event study."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from te_match.analyses.one_effect import MatchResults
from te_match.analyses.panel.changes import describe_leads
from te_match.analyses.panel.events import read_leads
from te_match.analyses.panel.fits import (
    DIFFERENT_LEADS,
    TRENDS,
    DerivedFits,
    LeadFits,
    average_fits,
    for_panel,
    group_fits,
    trend_notes,
    trend_test,
)
from te_match.analyses.panel.plot import MOST_STUDIES, SPACING, plot_event_study
from te_match.analyses.subgroups.effects import SubgroupEffects, subgroup_fits
from te_match.common.arrays import Floats, Ints
from te_match.common.notes import Note, raise_warnings
from te_match.exceptions import LimitError, NotApplicableError, OptionError
from te_match.report.figures import axes
from te_match.report.grid import Grid
from te_match.report.intervals import axis_limits
from te_match.report.methods.words import after_preface, level_name, pvalue_clause
from te_match.report.tables import format_pvalue, number_format
from te_match.report.variable_labels import Labels
from te_match.results import paragraph, summary
from te_match.results.call import Step
from te_match.results.effects import Effects
from te_match.results.fits import Fits, FitSet
from te_match.results.result import Result, fits_of, warned_of
from te_match.results.summary import JointTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Groups share this much of the room between two leads.
_WIDEST = 0.7


class PanelEffects(Effects):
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
        return studies[0].model_class._holding(studies)

    def average(self, leads: Iterable[int] | None = None) -> MatchResults:
        """The mean of the effects at some leads, each of which counts alike.

        Parameters
        ----------
        leads : iterable of int, optional
            By default, those from 0 on.

        Returns
        -------
        MatchResults
            For the stacked rows, which are labelled by unit and period. Its ``subgroups`` by the
            time variable are the effects by cohort.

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

    def subgroups(self, by: Any) -> "GroupEffects":
        """An event study for each level of a variable, with the same matches.

        Parameters
        ----------
        by : str or array_like
            A column's name, or a value for each row of the panel. It is read in the period of the
            event, so the time column gives the cohorts; ``"lag(name)"`` reads the base period.
            Name it in the model's ``exact`` too, so that events are compared within their level.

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
        groups = [group_fits(fits, by) for fits in self._lead_fits]
        if any(not fits.index.equals(groups[0].index) for fits in groups):
            raise NotApplicableError(
                "The imputed frames differ in which levels have events at which leads, so these "
                "cannot be pooled. Use coarser groups."
            )
        return self._derived(GroupEffects._holding(groups))

    @property
    def pretrend_pvalue(self) -> float:
        """For the null of no effect at any lead before the base period that was not matched on.

        It is Wald's test. NaN if there is no such lead, or if there are too few events for it.
        """
        return _pvalue_of(_trend_test(self._lead_fits))

    @property
    def _lead_fits(self) -> tuple[LeadFits, ...]:
        return cast(tuple[LeadFits, ...], self._parts)

    @cached_property
    def _average(self) -> MatchResults:
        if not (leads := self._lead_fits[0].study.events.window.later_leads):
            raise NotApplicableError(
                "The average is over the leads from 0 on, and all of these leads are negative. "
                "Name them, as in average(leads=[-2])."
            )
        step = Step("res", ".average")
        return AverageResults._holding(average_fits(fits, leads, step) for fits in self._lead_fits)

    def _average_over(self, given: Any) -> MatchResults:
        window = self._lead_fits[0].study.events.window
        # A range may pass over the base period, as it may for the model.
        leads = [lead for lead in read_leads(given) if lead != window.base]
        if not leads or not set(leads) <= set(window.leads):
            raise OptionError(
                f"leads must be among those that were estimated, {list(window.leads)}; got "
                f"{given!r:.60}."
            )
        step = Step.of("res", ".average", options={"leads": leads})
        return AverageResults._holding(average_fits(fits, leads, step) for fits in self._lead_fits)

    def _derived(self, result: Any) -> Any:
        """The result, after a warning of each kind that this one did not give."""
        known = {note.brief for note in self._fits.notes if note.warning}
        raise_warnings(note for note in result._notes if note.brief not in known)
        return result

    @property
    def _notes(self) -> list[Note]:
        """With any doubt that only the average has, or only the pooled test of trends."""
        average = self._shown_average()
        further = trend_notes(_trend_test(self._lead_fits))
        for note in average.findings[0].remarks if average else ():
            if note.warning:
                finding = after_preface("For the average", note.finding)
                further.append(replace(note, finding=finding))
        known = {note.brief for note in self._fits.notes}
        return [*self._fits.notes, *(note for note in further if note.brief not in known)]

    def _heading(self) -> list[Grid]:
        return _heading(self._lead_fits)

    def _shown_average(self) -> FitSet | None:
        """None if it would only repeat a lead, or if a lead has no standard error."""
        if len(self._lead_fits[0].study.events.window.later_leads) > 1:
            with suppress(NotApplicableError):
                return fits_of(self._average)
        return None

    def _joint_tests(self, labels: Labels) -> list[JointTest]:
        test = _trend_test(self._lead_fits)
        return [test] if test else []

    def _test_sentences(self) -> Iterator[str]:
        window = self._lead_fits[0].study.events.window
        if average := self._shown_average():
            [found] = average.findings
            number = number_format([found.std_error, average.values[0]])
            yield (
                f"Average over {describe_leads(window.later_leads)}: {number(average.values[0])} "
                f"(std err {number(found.std_error)}, p-value {format_pvalue(found)})."
            )
        tests = list(super()._test_sentences())
        yield from tests
        if not tests and window.leads[0] < 0:
            yield "No negative lead is left to test parallel trends."

    def _result_sentences(self, alpha: float, labels: Labels) -> Iterator[str]:
        yield from super()._result_sentences(alpha, labels)
        if average := self._shown_average():
            yield next(paragraph.estimate_sentences(average, alpha, labels))
        yield from _trend_sentences(_trend_test(self._lead_fits), self._notes)

    def _draw(self, ax: "Axes | None", bands: dict[str, Floats], **style: Any) -> "Axes":
        ax = axes(ax, 4.0)
        leads = self._fits.first.index.to_numpy()
        plot_event_study(ax, self._lead_fits[0].study, leads, self._fits.values, bands, **style)
        return ax


class AverageResults(MatchResults):
    """The `MatchResults` for a mean over leads. Its paragraph reports their test of trends."""

    def subgroups(self, by: Any) -> SubgroupEffects:
        """As `MatchResults.subgroups`. Each level is averaged over the leads that it has."""
        parts = []
        for whole in self._parts:
            found = subgroup_fits(whole, by)
            blocks = tuple(map(for_panel, found.blocks))
            remarks = tuple(dict.fromkeys(note for block in blocks for note in block.remarks))
            is_short = any(note.brief == DIFFERENT_LEADS for note in remarks)
            if is_short:
                which = ", at the leads that each level has"
                found = replace(found, title=found.title + which, quantity=found.quantity + which)
            fits = tuple(fit for block in blocks for fit in block.fits)
            parts.append(replace(found, fits=fits, blocks=blocks, remarks=whole.remarks + remarks))
        return warned_of(SubgroupEffects, parts, self._studies("subgroups()"))

    def _result_sentences(self, alpha: float, labels: Labels) -> Iterator[str]:
        yield from super()._result_sentences(alpha, labels)
        yield from _trend_sentences(_trend_test(_leads_behind(self)), self._notes)


class GroupEffects(Effects):
    """The `Effects` by level and lead that `PanelEffects.subgroups` returns."""

    _for_one_estimate = "Use average() on the whole event study."

    @property
    def equality_pvalue(self) -> float:
        """The p-value for the null that at each lead from 0 on, all levels have the same effect.

        It is the F test of a repeated-measures analysis of variance, which keeps its level with
        few events. Estimates without a standard error are left out. NaN if no test is possible.
        """
        leads = self._fits.first.index.get_level_values(1)
        rows = np.flatnonzero((leads >= 0) & (self._fits.std_errors > 0))
        rows = rows[np.argsort(leads[rows], kind="stable")]
        differences = np.diff(np.eye(len(rows)), axis=0)
        return self._anova_pvalue(rows, differences[np.diff(leads[rows]) == 0])

    @property
    def pretrend_pvalue(self) -> float:
        """By the same test, for the null of no effect in any level before the base period."""
        return _pvalue_of(self._trend_test)

    def average(self, leads: Iterable[int] | None = None) -> MatchResults:
        """Only for the whole event study; see `PanelEffects.average`."""
        raise NotApplicableError(
            "For each level's average, use average().subgroups(by) on the whole event study."
        )

    def _heading(self) -> list[Grid]:
        return _heading(_leads_behind(self))

    def _anova_pvalue(self, rows: Ints, restrictions: Floats) -> float:
        sizes = self._fits.n_matched[rows]
        return self._fits.distribution.take(rows).anova_pvalue(restrictions, sizes)

    @cached_property
    def _trend_test(self) -> JointTest | None:
        leads = self._fits.first.index.get_level_values(1)
        is_tested = leads.isin(_leads_behind(self)[0].study.trend_leads)
        rows = np.flatnonzero(is_tested & (self._fits.std_errors > 0))
        if not len(rows):
            return None
        pvalue = self._anova_pvalue(rows, np.eye(len(rows)))
        scope = f"at {describe_leads(sorted(set(leads[rows])))}"
        return JointTest(f"{TRENDS} in each level", pvalue, scope)

    @property
    def _notes(self) -> list[Note]:
        """A failed test of the levels' trends adds a doubt only if the whole study passed its."""
        has_failed = trend_notes(_trend_test(_leads_behind(self)))
        return [*self._fits.notes, *([] if has_failed else trend_notes(self._trend_test))]

    def _joint_tests(self, labels: Labels) -> list[JointTest]:
        equality = JointTest("equal effects", self.equality_pvalue, "at each lead from 0 on")
        return [equality, *filter(None, [_trend_test(_leads_behind(self)), self._trend_test])]

    def _result_sentences(self, alpha: float, labels: Labels) -> Iterator[str]:
        name = labels.of_factor(str(self._fits.first.index.names[0]))
        yield f"We estimated the effects in each level of {name}, with the same matches."
        yield f"The {len(self.params):,} estimates are given in the table."
        if shown := format_pvalue(self.equality_pvalue):
            yield (
                "An F test of equal effects from lead 0 on, with the correction of Huynh and Feldt "
                f"(1976), gave {pvalue_clause(shown)}."
            )
        yield from _trend_sentences(_trend_test(_leads_behind(self)), self._notes)
        if not np.isnan(self.pretrend_pvalue):
            yield from _trend_sentences(self._trend_test, self._notes)

    def _draw(self, ax: "Axes | None", bands: dict[str, Floats], **style: Any) -> "Axes":
        index = self._fits.first.index
        levels = index.unique(0)
        if len(levels) > MOST_STUDIES:
            raise LimitError(
                f"A plot can tell {MOST_STUDIES} levels apart, and {index.names[0]!r} has "
                f"{len(levels):,}. Group them first, as in subgroups(pd.cut(data[name], 4))."
            )
        ax = axes(ax, 4.2 + 0.11 * len(levels))
        spacing = min(SPACING, _WIDEST / len(levels))
        limits = axis_limits(np.r_[self._fits.values, 0], next(iter(bands.values())))
        for number, level in enumerate(levels):
            rows = index.get_level_values(0) == level
            name = level_name(str(index.names[0]), level, Labels())
            plot_event_study(
                ax,
                _leads_behind(self)[0].study,
                index.get_level_values(1).to_numpy()[rows],
                self._fits.values[rows],
                {band: ends[rows] for band, ends in bands.items()},
                label=f"{style['label']}, {name}" if style["label"] else name,
                color=style["color"],
                limits=limits,
                shift=spacing * (number - (len(levels) - 1) / 2),
            )
        return ax


def _leads_behind(result: Result[Fits]) -> tuple[LeadFits, ...]:
    return tuple(cast(DerivedFits, fits).leads for fits in fits_of(result).imputations)


def _heading(imputations: tuple[LeadFits, ...]) -> list[Grid]:
    studies = [fits.study for fits in imputations]
    return summary.heading(studies, studies[0].outcome_name, {})


def _trend_test(imputations: tuple[LeadFits, ...]) -> JointTest | None:
    return trend_test(imputations[0].study, FitSet(imputations).distribution)


def _pvalue_of(test: JointTest | None) -> float:
    return np.nan if test is None else test.pvalue


def _trend_sentences(test: JointTest | None, notes: list[Note]) -> Iterator[str]:
    if test is None:
        yield "Parallel trends before the events were not tested."
    elif np.isnan(test.pvalue):
        yield f"There were too few events for Wald's test of {test.null} {test.scope}."
    # A failed test that stands among the doubts is reported there.
    elif not set(trend_notes(test)) & set(notes):
        shown = pvalue_clause(format_pvalue(test.pvalue))
        yield f"A test of {test.null} {test.scope} gave {shown}."

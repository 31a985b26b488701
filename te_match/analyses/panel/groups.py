"""An event study for each level of a variable, with the same matches."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from te_match.analyses.match_results import MatchResults
from te_match.analyses.panel.arm_means import ArmMeans, arm_means
from te_match.analyses.panel.figures import EventStudyFigures
from te_match.analyses.panel.fits import (
    DerivedFits,
    LeadFits,
    leads_behind,
    panel_heading,
    pooled_trend_test,
    study_title,
    trend_sentence_of,
    without_doubts_if_matched_on,
)
from te_match.analyses.panel.levels import with_panel_notes
from te_match.analyses.panel.plot import COLOURS, MOST_STUDIES, SPACING, plot_event_study
from te_match.analyses.panel.remarks import across_leads
from te_match.analyses.panel.study import PanelStudy
from te_match.analyses.panel.trends import TrendTest, pvalue_of, trend_notes, trend_sentence
from te_match.analyses.subgroups.levels import level_fits
from te_match.common.arrays import Floats, Ints
from te_match.common.notes import Note
from te_match.common.progress import slow_step
from te_match.exceptions import LimitError, NotApplicableError
from te_match.report.figures import axes
from te_match.report.grid import Grid
from te_match.report.intervals import axis_limits
from te_match.report.methods.citations import Manuscript
from te_match.report.methods.words import level_name, pvalue_clause
from te_match.report.tables import format_pvalue
from te_match.report.variable_labels import Labels
from te_match.results.call import Step, chained
from te_match.results.fits import Fits, FollowedBy
from te_match.results.study import Fit
from te_match.results.summary import JointTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Groups share this much of the room between two leads.
_WIDEST = 0.7


@slow_step("Estimating the groups")
def group_fits(whole: LeadFits, by: Any) -> DerivedFits:
    """The fits by level and lead: each lead's effect among each level's events.

    An event is a unit's start of treatment, and a lead is a number of periods since then. ``whole``
    has the fit at each lead for all events, and every event keeps the matches that it has there.
    ``by`` is the grouping variable, as a column's name or as values. The fits are in order of
    level, and then of lead.
    """
    sample = whole.study.design.sample
    assert sample.source is not None
    _, level_order = sample.source.groups(by, sample.positions[whole.study.design.focal_rows], "by")
    fits = {}
    notes_by_lead = {}
    for lead, fit in zip(whole.index, whole.fits, strict=True):
        # A lead without a standard error still has levels, each of which says that it has none.
        findings = replace(fit.found, std_error=float(np.nan_to_num(fit.found.std_error)))
        levels = level_fits(Fits.single(Fit(fit.study, findings)), by, len(whole.fits))
        for level, level_fit in zip(levels.index, levels.fits, strict=True):
            fits[level, lead] = without_doubts_if_matched_on(
                level_fit, lead in whole.study.leads_matched_on
            )
        notes_by_lead[lead] = with_panel_notes(levels).remarks
    labels = sorted(fits, key=lambda label: level_order.index(label[0]))
    index = pd.MultiIndex.from_tuples(labels, names=[levels.index.name, "lead"])
    if isinstance(dtype := sample.source.grouping(by, "by").dtype, pd.PeriodDtype):
        index = index.set_levels(index.levels[0].to_period(dtype.freq), level=0)
    return DerivedFits(
        fits=tuple(fits[label] for label in labels),
        index=index,
        title=study_title(whole.study, f"{levels.index.name} and lead"),
        quantity=whole.quantity,
        steps=chained(whole.steps, Step.of("res", ".subgroups", [by])),
        remarks=tuple(dict.fromkeys([*whole.remarks, *across_leads(notes_by_lead)])),
        repeat=FollowedBy(whole, group_fits, (deepcopy(by),), "subgroups"),
        leads=whole,
    )


class GroupEffects(EventStudyFigures):
    """The `Effects` by level and lead that `PanelEffects.subgroups` returns.

    Examples
    --------
    >>> from causaldata import castle
    >>> from te_match import MatchPanel
    >>> states = castle.load_pandas().data.eval("odd = sid % 2")
    >>> effects = MatchPanel.from_formula(
    ...     "l_homicide ~ post | 1", states, unit="sid", time="year", leads=[0, 1], exact="odd"
    ... ).fit()
    >>> bool(effects.subgroups("odd").equality_pvalue > 0.05)
    True
    """

    _for_one_estimate = "Use average() on the whole event study."

    @property
    def equality_pvalue(self) -> float:
        """The p-value for the null that at each lead from 0 on, all levels have the same effect.

        It is the F test of a repeated-measures analysis of variance, which keeps its nominal size
        even with few events. Estimates without a standard error are left out. NaN if no test is
        possible.
        """
        leads = self._fits.first.index.get_level_values(1)
        rows = np.flatnonzero((leads >= 0) & (self._fits.std_errors > 0))
        rows = rows[np.argsort(leads[rows], kind="stable")]
        # Each restriction is the difference between two neighbouring rows at the same lead.
        differences = np.diff(np.eye(len(rows)), axis=0)
        return self._anova_pvalue(rows, differences[np.diff(leads[rows]) == 0])

    @property
    def pretrend_pvalue(self) -> float:
        """The p-value of an F test of no effect in any level before the base period."""
        return pvalue_of(self._trend_test)

    def average(self, leads: Iterable[int] | None = None) -> MatchResults:
        """Only for the whole event study; see `PanelEffects.average`."""
        raise NotApplicableError(
            "For each level's average, use average().subgroups(by) on the whole event study."
        )

    def _heading(self, yname: str | None) -> list[Grid]:
        return panel_heading(leads_behind(self), yname)

    def _anova_pvalue(self, rows: Ints, restrictions: Floats) -> float:
        """The F test's p-value for the null that ``restrictions`` times these estimates is 0."""
        sizes = self._fits.n_matched[rows]
        return self._fits.distribution.take(rows).anova_pvalue(restrictions, sizes)

    @cached_property
    @slow_step("Testing the groups' trends")
    def _trend_test(self) -> TrendTest | None:
        """The F test of no effect in any level at the leads that can test for parallel trends.

        Estimates without a standard error are left out. None if that leaves none.
        """
        leads = self._fits.first.index.get_level_values(1)
        is_tested = leads.isin(leads_behind(self)[0].study.trend_leads)
        rows = np.flatnonzero(is_tested & (self._fits.std_errors > 0))
        if not len(rows):
            return None
        pvalue = self._anova_pvalue(rows, np.eye(len(rows)))
        return TrendTest(tuple(sorted(set(leads[rows].tolist()))), pvalue, is_by_level=True)

    @property
    def _notes(self) -> list[Note]:
        """The fits' notes, with a warning if the levels' test of parallel trends rejects.

        That warning is left out if the whole study's test rejects too, since the whole has its own.
        """
        has_failed = trend_notes(pooled_trend_test(leads_behind(self)))
        return [*self._fits.notes, *([] if has_failed else trend_notes(self._trend_test))]

    def _joint_tests(self, labels: Labels) -> list[JointTest]:
        """The tests of equal effects and of parallel trends, if the estimates have a covariance."""
        if not self._fits.first.has_covariance:
            return []
        equality = JointTest("equal effects", self.equality_pvalue, "at each lead from 0 on")
        of_trends = (pooled_trend_test(leads_behind(self)), self._trend_test)
        return [equality, *(test.for_tables for test in of_trends if test)]

    def _result_sentences(self, alpha: float, labels: Manuscript) -> Iterator[str]:
        """The methods paragraph's sentences on the levels, equal effects and earlier trends."""
        name = labels.of_factor(str(self._fits.first.index.names[0]))
        yield f"We estimated the effects in each level of {name}, with the same matches."
        yield f"The {len(self.params):,} estimates are given in the table."
        if shown := format_pvalue(self.equality_pvalue):
            source = labels.cite_in_text("Huynh and Feldt 1976")
            yield (
                f"An F test of equal effects from lead 0 on, with the correction of {source}, gave "
                f"{pvalue_clause(shown)}."
            )
        yield trend_sentence_of(leads_behind(self))
        if not np.isnan(self.pretrend_pvalue):
            yield trend_sentence(self._trend_test)

    def _draw(self, ax: "Axes | None", bands: dict[str, Floats], **style: Any) -> "Axes":
        """Draw each level's event study side by side, and return the axes.

        ``bands`` holds the ends of each kind of interval, with a row for each level and lead.
        ``style`` holds the user's ``label``, ``color`` and ``labels``.
        """
        index = self._fits.first.index
        levels = self._levels_to_draw(MOST_STUDIES)
        ax = axes(ax, 4.2 + 0.11 * len(levels))
        spacing = min(SPACING, _WIDEST / len(levels))
        limits = axis_limits(np.r_[self._fits.values, 0], *bands.values())
        for number, level in enumerate(levels):
            rows = index.get_level_values(0) == level
            name = level_name(str(index.names[0]), level, style["labels"])
            plot_event_study(
                ax,
                self._whole_study,
                index.get_level_values(1).to_numpy()[rows],
                self._fits.values[rows],
                {band: ends[rows] for band, ends in bands.items()},
                label=f"{style['label']}, {name}" if style["label"] else name,
                color=style["color"],
                labels=style["labels"],
                limits=limits,
                shift=spacing * (number - (len(levels) - 1) / 2),
            )
        return ax

    @property
    def _whole_study(self) -> PanelStudy:
        return leads_behind(self)[0].study

    def _arm_means(self, labels: Labels) -> list[ArmMeans]:
        """The arms' paths in each level: those of its events, and of all their matches."""
        index = self._fits.first.index
        paths = []
        for level in self._levels_to_draw(len(COLOURS)):
            rows = np.flatnonzero(index.get_level_values(0) == level)
            leads = index.get_level_values(1).to_numpy()[rows]
            imputations = [[fits.fits[row] for row in rows] for fits in self._imputations]
            name = level_name(str(index.names[0]), level, labels)
            paths.append(arm_means(leads, imputations, name))
        return paths

    def _levels_to_draw(self, most: int) -> pd.Index:
        """The levels, unless they are more than a figure can tell apart."""
        index = self._fits.first.index
        levels = index.unique(0)
        if len(levels) > most:
            raise LimitError(
                f"A plot can tell {most} levels apart, and {index.names[0]!r} has "
                f"{len(levels):,}. Group them first, as in subgroups(pd.cut(data[name], 4))."
            )
        return levels

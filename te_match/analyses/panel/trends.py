"""The tests of parallel trends before the events, and what is said of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from te_match.analyses.panel.changes import describe_leads
from te_match.analyses.panel.study import PanelStudy
from te_match.common.arrays import Floats, Ints
from te_match.common.notes import Note
from te_match.exceptions import AssumptionWarning
from te_match.inference.joint_distribution import JointDistribution
from te_match.report.methods.words import pvalue_clause
from te_match.report.tables import format_pvalue
from te_match.results.summary import JointTest

_TREND_LEVEL = 0.05
# A second test of trends has this level, so that it adds few false alarms.
_DRIFT_LEVEL = 0.01
_SEE_PLOT = "See plot(). If units act before the event, set anticipation."


class TrendTest(NamedTuple):
    """A test that there is no effect at these leads, overall or in any level of a variable."""

    leads: tuple[int, ...]
    # NaN if there are too few events for the test.
    pvalue: float
    is_by_level: bool = False

    @property
    def null(self) -> str:
        """The null hypothesis, in words."""
        return "parallel trends in each level" if self.is_by_level else "parallel trends"

    @property
    def scope(self) -> str:
        return f"at {describe_leads(self.leads)}"

    @property
    def for_tables(self) -> JointTest:
        return JointTest(self.null, self.pvalue, self.scope)

    @property
    def rejection(self) -> str:
        """The end of a sentence that says that the test rejects."""
        shown = pvalue_clause(format_pvalue(self.pvalue))
        return f"rejects {self.null} ({shown}), so the effects may be biased."


@dataclass(frozen=True)
class TrendsNotParallel(Note):
    """The reported test of parallel trends rejects at 5%."""

    short_label = "trends not parallel"
    warning = AssumptionWarning
    advice = _SEE_PLOT
    for_paper = "The earlier leads reject parallel trends."

    test: TrendTest

    @property
    def finding(self) -> str:
        return f"The test {self.test.scope} {self.test.rejection}"


@dataclass(frozen=True)
class DriftBeforeEvents(Note):
    """Wald's test of parallel trends does not reject, but the F test does at 1%."""

    short_label = "drift before the events"
    warning = AssumptionWarning
    advice = _SEE_PLOT

    test: TrendTest

    @property
    def finding(self) -> str:
        return (
            f"An F test {self.test.scope} (Huynh and Feldt 1976), which has more power than "
            f"Wald's against a steady drift, {self.test.rejection}"
        )


def _tested_leads(
    study: PanelStudy, distribution: JointDistribution
) -> tuple[Ints, tuple[int, ...]]:
    """The leads with a standard error that can test trends: their places, and their numbers."""
    leads = np.array(study.events.window.leads)
    rows = np.flatnonzero(np.isin(leads, study.trend_leads) & (distribution.std_errors > 0))
    return rows, tuple(leads[rows].tolist())


def trend_test(study: PanelStudy, distribution: JointDistribution) -> TrendTest | None:
    """Wald's test of parallel trends; None if no lead can test them."""
    rows, leads = _tested_leads(study, distribution)
    if not leads:
        return None
    return TrendTest(leads, distribution.take(rows).wald_pvalue(np.eye(len(rows))))


def trend_notes(test: TrendTest | None) -> list[Note]:
    """The warning, if this test rejects."""
    if test is None or not test.pvalue < _TREND_LEVEL:
        return []
    return [TrendsNotParallel(test)]


def drift_notes(study: PanelStudy, distribution: JointDistribution, sizes: Floats) -> list[Note]:
    """The warning, if an F test clearly rejects that the effects before the events are all 0.

    With many leads and few events, Wald's test misses even a drift that the plot makes plain. This
    is the test of a repeated-measures analysis of variance. ``distribution`` is that of the
    estimates at all leads, and ``sizes`` are their numbers of matched events.
    """
    rows, leads = _tested_leads(study, distribution)
    pvalue = distribution.take(rows).anova_pvalue(np.eye(len(rows)), sizes[rows])
    return [DriftBeforeEvents(TrendTest(leads, pvalue))] if pvalue < _DRIFT_LEVEL else []


def pvalue_of(test: TrendTest | None) -> float:
    return np.nan if test is None else test.pvalue


def trend_sentence(test: TrendTest | None) -> str:
    """What a methods paragraph says of this test."""
    if test is None:
        return "Parallel trends before the events were not tested."
    if np.isnan(test.pvalue):
        return f"There were too few events for Wald's test of {test.null} {test.scope}."
    return f"A test of {test.null} {test.scope} gave {pvalue_clause(format_pvalue(test.pvalue))}."

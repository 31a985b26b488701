"""The tests of parallel trends before the events, and what is said of them."""

from collections.abc import Iterator

import numpy as np

from te_match.analyses.panel.changes import describe_leads
from te_match.analyses.panel.study import PanelStudy
from te_match.common.arrays import Floats, Ints
from te_match.common.notes import Note, TextNote
from te_match.exceptions import AssumptionWarning
from te_match.inference.joint_distribution import JointDistribution
from te_match.report.methods.words import pvalue_clause
from te_match.report.tables import format_pvalue
from te_match.results.summary import JointTest

TRENDS = "parallel trends"
_TREND_LEVEL = 0.05
# A second test of trends has this level, so that it adds few false alarms.
_DRIFT_LEVEL = 0.01
_SEE_PLOT = "See plot(). If units act before the event, set anticipation."


def _trend_rows(study: PanelStudy, distribution: JointDistribution) -> tuple[Ints, str]:
    """The leads that test for parallel trends: their rows, and their name in words."""
    leads = np.array(study.events.window.leads)
    rows = np.flatnonzero(np.isin(leads, study.trend_leads) & (distribution.std_errors > 0))
    return rows, f"at {describe_leads(leads[rows].tolist())}" if len(rows) else ""


def trend_test(study: PanelStudy, distribution: JointDistribution) -> JointTest | None:
    rows, scope = _trend_rows(study, distribution)
    pvalue = distribution.take(rows).wald_pvalue(np.eye(len(rows)))
    return JointTest(TRENDS, pvalue, scope) if len(rows) else None


def trend_notes(test: JointTest | None) -> list[Note]:
    if test is None or not test.pvalue < _TREND_LEVEL:
        return []
    text = f"The test {test.scope} {_rejection(test.null, test.pvalue)}"
    return [TextNote("trends not parallel", text, AssumptionWarning, _SEE_PLOT)]


def drift_notes(study: PanelStudy, distribution: JointDistribution, sizes: Floats) -> list[Note]:
    """With many leads and few events, Wald's test misses even a drift that the plot makes plain."""
    rows, scope = _trend_rows(study, distribution)
    pvalue = distribution.take(rows).anova_pvalue(np.eye(len(rows)), sizes[rows])
    if not pvalue < _DRIFT_LEVEL:
        return []
    text = (
        f"An F test {scope} (Huynh and Feldt 1976), which has more power than Wald's against a "
        f"steady drift, {_rejection(TRENDS, pvalue)}"
    )
    return [TextNote("drift before the events", text, AssumptionWarning, _SEE_PLOT)]


def _rejection(null: str, pvalue: float) -> str:
    return f"rejects {null} ({pvalue_clause(format_pvalue(pvalue))}), so the effects may be biased."


def pvalue_of(test: JointTest | None) -> float:
    return np.nan if test is None else test.pvalue


def trend_sentences(test: JointTest | None, notes: list[Note]) -> Iterator[str]:
    if test is None:
        yield "Parallel trends before the events were not tested."
    elif np.isnan(test.pvalue):
        yield f"There were too few events for Wald's test of {test.null} {test.scope}."
    # A failed test that stands among the doubts is reported there.
    elif not set(trend_notes(test)) & set(notes):
        shown = pvalue_clause(format_pvalue(test.pvalue))
        yield f"A test of {test.null} {test.scope} gave {shown}."

"""The statistics as R's package survival finds them from the weights, for `cross_check`."""

import numpy as np

from te_match.analyses.survival.times import EventTimes
from te_match.results.statistic import RCode

# Each statistic supplies the R expression for an arm's ``figure``.
_FROM_CURVES = """function(weight, treated, entry, time, state, until) {
    in_arm <- function(arm) {
        rows <- data.frame(weight, entry, time, state, id = seq_along(time))
        rows <- rows[treated == arm & entry < time, ]
        competes <- any(rows$state == 2)
        rows$end <- if (competes) factor(rows$state, 0:2) else rows$state
        curve <- survival::survfit(
            survival::Surv(entry, time, end) ~ 1, rows,
            weights = weight, id = id, se.fit = FALSE, timefix = FALSE
        )
        at <- curve$time
        risk <- if (competes) curve$pstate[, 2] else 1 - curve$surv
        figure
    }
    in_arm(1) - in_arm(0)
}"""
_COX = """function(weight, treated, entry, time, state, until) {
    rows <- data.frame(weight, treated, entry, time, state)[entry < time, ]
    coef(survival::coxph(
        survival::Surv(entry, time, state == 1 & time <= until) ~ treated, rows,
        weights = weight, ties = "breslow", robust = FALSE,
        control = survival::coxph.control(eps = 1e-11, iter.max = 50, timefix = FALSE)
    ))
}"""


def from_curves(times: EventTimes, figure: str, until: float = np.inf) -> RCode:
    """R code for the difference between the arms in a figure read from each one's survfit curve.

    ``figure`` is an R expression in the curve's ``risk``, the times ``at`` its steps, and
    ``until``.
    """
    return _code(_FROM_CURVES.replace("figure", figure), "survfit", times, until)


def from_cox_model(times: EventTimes, until: float | None) -> RCode:
    """R code for the log hazard ratio, from the events up to ``until``, or all if it is None."""
    return _code(_COX, "coxph", times, np.inf if until is None else until)


def _code(function: str, name: str, times: EventTimes, until: float) -> RCode:
    """The source of an R ``function``, with the times and events that it takes as arguments.

    ``name`` is the routine of R's package survival that it calls. A row's state is 0 for censoring,
    1 for the event of interest and 2 for a competing event. ``until`` is infinite for no limit.
    """
    arguments = {
        # R needs an entry strictly before each time, and a time may be 0.
        "entry": np.full(len(times.time), -1.0) if times.entry is None else times.entry,
        "time": times.time,
        "state": np.where(times.is_cause, 1, 2 * times.event),
        "until": times.as_stored(until) if np.isfinite(until) else until,
    }
    return RCode(function, arguments, f"the statistic, by survival::{name}", "the times and events")

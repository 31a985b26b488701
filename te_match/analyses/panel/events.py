"""Find the events and their candidates, and account for the events that cannot be used."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.panel.layout import Panel
from te_match.common.arrays import Bools, Ints
from te_match.common.checks import check_choice, check_count
from te_match.common.notes import counted
from te_match.exceptions import DataError, OptionError

# A row's treatment is 0, 1 or this.
UNKNOWN = -1
CONTROLS = {
    "clean": "untreated through the last lead",
    "never": "never treated",
    "current": "untreated in the period of the event",
}
# What can become of an event, in the order in which that is decided.
WINDOW, GAP, NO_WEIGHT, NO_CANDIDATES, TRIMMED, UNMATCHED, USED = STATUSES = (
    "outside the window",
    "gap",
    "zero weight",
    "no candidates",
    "trimmed",
    "unmatched",
    "used",
)


@dataclass(frozen=True)
class Window:
    """The periods around an event that matter, and the rule for its candidates."""

    leads: tuple[int, ...]
    history: int
    controls: str

    @classmethod
    def of(cls, leads: Any, history: Any, controls: Any) -> "Window":
        check_count("history", history)
        check_choice("controls", controls, CONTROLS)
        given: list[Any] = list(leads) if isinstance(leads, Iterable) else [None]
        if not all(isinstance(lead, Integral) and not isinstance(lead, bool) for lead in given):
            raise OptionError(
                f"leads must list whole numbers of periods, as in [0] or range(-3, 5); got "
                f"{leads!r:.60}."
            )
        if not (kept := sorted({int(lead) for lead in given} - {-1})):
            raise OptionError(
                "leads needs a lead other than -1, the period that every change is measured from. "
                "The period of the event is lead 0."
            )
        return cls(tuple(kept), int(history), controls)

    @property
    def last(self) -> int:
        return max(self.leads[-1], 0)

    @property
    def later_leads(self) -> list[int]:
        return [lead for lead in self.leads if lead >= 0]

    def reach(self, deepest_lag: int) -> int:
        """How many periods before an event are read."""
        return max(self.history, -self.leads[0], deepest_lag)


class Stack(NamedTuple):
    """The panel's rows, each taken as a period t, that go to the matching."""

    rows: Ints
    is_event: Bools
    # The treatment over the periods before t, earliest first, as in "0100".
    histories: pd.Categorical
    # Every event's row, and its status as far as that is known before matching.
    events: Ints
    statuses: np.ndarray


def stack_events(
    panel: Panel,
    treatment: Ints,
    window: Window,
    deepest_lag: int,
    is_complete: Callable[[Ints], Bools],
    has_weight: Callable[[Ints], Bools],
) -> Stack:
    """The two functions say which rows have all the values they need, and a weight above 0."""
    rows = panel.rows[treatment[panel.rows] != UNKNOWN]
    rows = rows[panel.read(treatment, rows, -1, UNKNOWN) == 0]
    events = rows[treatment[rows] == 1]
    if not len(events):
        raise DataError(
            f"There are no events: no unit is untreated in one period and treated in the next (the "
            f"step of {panel.time_name!r} is {panel.periods.step}). The treatment must be 0 before "
            "a unit is treated, and 1 while it is."
        )
    period, statuses = panel.period[events], np.full(len(events), WINDOW, dtype=object)
    fits = (period >= window.reach(deepest_lag)) & (period + window.last < panel.n_periods)
    if not fits.any():
        raise _nothing_left(statuses, window, deepest_lag)
    statuses[fits] = GAP

    rows = rows[np.isin(panel.period[rows], np.unique(period[fits]))]
    rows = rows[(treatment[rows] == 1) | _stay_untreated(panel, treatment, rows, window)]
    for lag in range(2, window.history + 1):
        rows = rows[panel.read(treatment, rows, -lag, UNKNOWN) != UNKNOWN]
    rows = rows[is_complete(rows)]
    statuses[np.isin(events, rows)] = NO_WEIGHT
    rows = rows[has_weight(rows)]
    statuses[np.isin(events, rows)] = NO_CANDIDATES

    histories, is_event = _histories(panel, treatment, rows, window.history), treatment[rows] == 1
    strata = pd.factorize(panel.period[rows] * len(histories.categories) + histories.codes)[0]
    n_events, n_candidates = (np.bincount(strata, arm)[strata] for arm in (is_event, ~is_event))
    statuses[np.isin(events, rows[is_event & (n_candidates > 0)])] = UNMATCHED
    if UNMATCHED not in statuses:
        raise _nothing_left(statuses, window, deepest_lag)
    kept = n_events > 0
    return Stack(
        rows[kept], is_event[kept], histories[kept].remove_unused_categories(), events, statuses
    )


def account(statuses: np.ndarray) -> dict[str, int]:
    """The number of events with each status, the used ones first."""
    counts = pd.Series(statuses).value_counts()
    return {status: int(counts.get(status, 0)) for status in (USED, *STATUSES[:-1])}


def describe_losses(counts: dict[str, int]) -> str:
    reasons = {
        WINDOW: "too near the first or last period for the leads, lags and history",
        GAP: "with a missing period or value",
        NO_WEIGHT: "with a weight of 0",
        NO_CANDIDATES: "without candidates",
        TRIMMED: "trimmed",
        UNMATCHED: "with too few eligible matches",
    }
    return "; ".join(f"{counts[key]:,} {text}" for key, text in reasons.items() if counts[key])


def _stay_untreated(panel: Panel, treatment: Ints, rows: Ints, window: Window) -> Bools:
    """A unit whose treatment is missing in a period may have been treated in it."""
    stays = np.ones(len(rows), dtype=bool)
    if window.controls != "current":
        for lead in range(1, window.last + 1):
            stays &= panel.read(treatment, rows, lead, UNKNOWN) == 0
    if window.controls == "never":
        stays &= ~np.isin(panel.unit[rows], panel.unit[treatment == 1])
    return stays


def _histories(panel: Panel, treatment: Ints, rows: Ints, length: int) -> pd.Categorical:
    codes, names = np.zeros(len(rows), dtype=np.intp), [""]
    for lag in range(length, 1, -1):
        codes, found = pd.factorize(2 * codes + treatment[panel.shifted(rows, -lag)], sort=True)
        names = [f"{names[number // 2]}{number % 2}" for number in found]
    return pd.Categorical.from_codes(codes, pd.Index([f"{name}0" for name in names]))


def _nothing_left(statuses: np.ndarray, window: Window, deepest_lag: int) -> DataError:
    counts = account(statuses)
    advice = (
        f"An event needs {counted(window.reach(deepest_lag), 'period')} before it and "
        f"{window.last} after it. Try fewer leads or lags, or a shorter history"
    )
    if counts[NO_CANDIDATES] and window.controls != "current":
        looser = "clean" if window.controls == "never" else "current"
        advice += f", or controls={looser!r}"
    return DataError(
        f"No event can be used. Of {counted(len(statuses), 'event')}: {describe_losses(counts)}. "
        f"{advice}."
    )

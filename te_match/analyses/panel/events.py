"""Find the events and their candidates, and account for the events that cannot be used."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.panel.layout import Need, Panel
from te_match.common.arrays import Bools, Ints
from te_match.common.checks import check_choice, check_count, check_flag
from te_match.common.words import counted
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
# Why an event is left out, in words that follow a number of them.
LOSSES = {
    WINDOW: "too near the first or last period",
    GAP: "with a missing period or value",
    NO_WEIGHT: "with a weight of 0",
    NO_CANDIDATES: "without candidates",
    TRIMMED: "trimmed",
    UNMATCHED: "with too few matches",
}
# Why a candidate is lost, beside the columns that it may lack.
ABSENT = "missing period"
USABLE = "usable candidate"


@dataclass(frozen=True)
class Window:
    """The periods around an event that matter, and the rule for its candidates."""

    leads: tuple[int, ...]
    history: int
    controls: str
    balanced: bool
    anticipation: int

    @classmethod
    def of(
        cls, leads: Any, history: Any, controls: Any, balanced: Any, anticipation: Any
    ) -> "Window":
        check_count("history", history)
        check_choice("controls", controls, CONTROLS)
        check_flag("balanced", balanced)
        check_count("anticipation", anticipation, least=0)
        base = -1 - int(anticipation)
        if not (kept := sorted(set(read_leads(leads)) - {base})):
            raise OptionError(
                f"leads needs a lead other than {base}, the period that every change is measured "
                "from. The period of the event is lead 0."
            )
        return cls(tuple(kept), int(history), controls, bool(balanced), int(anticipation))

    @property
    def base(self) -> int:
        """The lead that every change is measured from."""
        return -1 - self.anticipation

    @property
    def last(self) -> int:
        return max(self.leads[-1], 0)

    @property
    def later_leads(self) -> list[int]:
        return [lead for lead in self.leads if lead >= 0]

    @property
    def shared_past(self) -> int:
        """For how many periods before t a candidate's treatment is the same as the event's."""
        return self.history + self.anticipation

    @property
    def untreated_through(self) -> int:
        """The last lead at which a candidate must be untreated."""
        last = 0 if self.controls == "current" else self.leads[-1]
        return max(last + self.anticipation, 0)

    def reach(self, deepest_lag: int) -> int:
        """How many periods before an event are read."""
        return max(self.shared_past, -self.leads[0], deepest_lag + self.anticipation)

    @property
    def candidates(self) -> str:
        """The rule for them, in words."""
        rule = CONTROLS[self.controls].replace("the last", "the last" if self.balanced else "each")
        if self.controls == "never" or not self.anticipation:
            return rule
        return f"{rule} and for {counted(self.anticipation, 'more period')}"

    def parts(self) -> list["Window"]:
        """The sets of leads that share their events and their matches."""
        return [self] if self.balanced else [replace(self, leads=(lead,)) for lead in self.leads]


def read_leads(leads: Any) -> list[int]:
    given: list[Any] = list(leads) if isinstance(leads, Iterable) else [None]
    if not all(isinstance(lead, Integral) and not isinstance(lead, bool) for lead in given):
        raise OptionError(
            f"leads must list whole numbers of periods, as in [0] or range(-3, 5); got "
            f"{leads!r:.60}."
        )
    return sorted({int(lead) for lead in given})


class Selection(NamedTuple):
    """The events and candidates that have all that some leads need."""

    leads: tuple[int, ...]
    # Which of the stacked rows they are.
    chosen: Bools
    # Every event's status, as far as that is known before matching.
    statuses: np.ndarray
    # What became of each row that may be a candidate at any lead, as a place among the stack's
    # ``fates``; -1 if it is none at these.
    candidates: np.ndarray


class Stack(NamedTuple):
    """The panel's rows, each taken as a period t, that go to the matching."""

    rows: Ints
    is_event: Bools
    # The treatment over the periods before t, earliest first, as in "0100".
    histories: pd.Categorical
    # Rows with the same period and history share a number.
    strata: Ints
    # Every event's row.
    events: Ints
    selections: tuple[Selection, ...]
    # The things that a candidate may lack, and then NO_WEIGHT and USABLE.
    fates: tuple[str, ...]
    # Whether an event, or a candidate, that a gap removes from a balanced window has all that one
    # of its leads needs.
    events_have_some_leads: bool = False
    candidates_have_some_leads: bool = False

    def selected(self, leads: Collection[tuple[int, ...]]) -> list[Selection]:
        """Those for these sets of leads. With all of them come those that found no event."""
        chosen = [own for own in self.selections if own.leads in leads]
        is_all = len(chosen) == sum(bool(own.leads) for own in self.selections)
        return list(self.selections) if is_all else chosen

    def candidates(self, leads: Collection[tuple[int, ...]]) -> dict[str, int]:
        """The number of candidates with each fate, at the lead where each got furthest."""
        places = np.max([own.candidates for own in self.selected(leads)], axis=0)
        counts = np.bincount(places[places >= 0], minlength=len(self.fates))
        return dict(zip(self.fates, counts.tolist(), strict=True))


def furthest(statuses: list[np.ndarray]) -> np.ndarray:
    """Each event's status at the lead where it got furthest."""
    ranks = [pd.Categorical(own, STATUSES).codes for own in statuses]
    return np.array(STATUSES, dtype=object)[np.max(ranks, axis=0)]


class _Screen:
    """The rows in the periods of the events that may be events or candidates."""

    def __init__(self, panel: Panel, treatment: Ints, name: str, needs: list[Need]) -> None:
        now = treatment[panel.rows]
        before = panel.read(treatment, panel.rows, -1, UNKNOWN)
        is_event = (before == 0) & (now == 1)
        if not is_event.any():
            raise DataError(
                "There are no events: no unit is untreated in one period and treated in the next "
                f"(the step of {panel.time_name!r} is {panel.periods.step}). The treatment must be "
                "0 before a unit is treated, and 1 while it is."
            )
        period = panel.period[panel.rows]
        kept = (is_event | ((before != 1) & (now != 1))) & np.isin(period, period[is_event])
        self.rows = panel.rows[kept]
        self.is_event = is_event[kept]
        self.period = period[kept]
        self._panel = panel
        self._treatment = treatment.astype(np.int8)
        self._name = name
        self._needs = needs
        self._shifted = cache(partial(panel.shifted, self.rows))
        self._cache: dict[Any, np.ndarray] = {}

    def treatment(self, offset: int) -> np.ndarray:
        return self._read(self._name, self._treatment, offset, UNKNOWN)

    def stays_untreated(self, window: Window) -> Bools:
        """Whether nothing that is known of its treatment rules a candidate out."""
        stays = np.ones(len(self.rows), dtype=bool)
        for lead in range(1, window.untreated_through + 1):
            stays &= self.treatment(lead) != 1
        if window.controls == "never":
            unit = self._panel.unit
            stays &= ~np.isin(unit[self.rows], unit[self._treatment == 1])
        return stays

    def reach(self, window: Window) -> int:
        """How many periods before an event this window reads."""
        lags = [-need.offset - window.anticipation for need in self._needs]
        return window.reach(max([1, *lags]))

    def eligible(self, window: Window) -> Bools:
        """The events whose window lies within the panel, and the rows that may be candidates."""
        fits = self.period >= self.reach(window)
        fits &= self.period + window.last < self._panel.n_periods
        return fits & (self.is_event | self.stays_untreated(window))

    def fates(self, outcome: Need | None) -> tuple[str, ...]:
        """The things that a candidate may lack, and then NO_WEIGHT and USABLE."""
        columns = [need.column for need in (*self._needs, outcome) if need is not None]
        return (*dict.fromkeys([ABSENT, self._name, *columns]), NO_WEIGHT, USABLE)

    def is_complete(self, window: Window, outcome: Need | None) -> Bools:
        """Whether each row has all that the window needs."""
        is_complete = np.ones(len(self.rows), dtype=bool)
        for _, lacks in self.gaps(window, outcome):
            is_complete &= ~lacks
        return is_complete

    def gaps(self, window: Window, outcome: Need | None) -> Iterator[tuple[str, Bools]]:
        """Each thing that the window needs, and the rows that lack it."""
        past = range(-window.shared_past, 1)
        needs = [*self._needs]
        if outcome is not None:
            needs += [outcome._replace(offset=lead) for lead in (window.base, *window.leads)]
        for offset in {*past, *window.leads, *(need.offset for need in needs)}:
            yield ABSENT, self._shifted(offset) < 0
        # A candidate whose treatment is missing in a period may have been treated in it. Past the
        # end of the panel nobody is known to be.
        for lead in range(1, window.untreated_through + 1):
            matters = ~self.is_event & (self.period + lead < self._panel.n_periods)
            yield ABSENT, matters & (self._shifted(lead) < 0)
            yield self._name, matters & (self.treatment(lead) == UNKNOWN)
        for offset in past:
            yield self._name, self.treatment(offset) == UNKNOWN
        for column, present, offset in needs:
            if not present.all():
                yield column, ~self._read((column, "is present"), present, offset, False)

    def _read(self, key: Any, values: np.ndarray, offset: int, absent: Any) -> np.ndarray:
        """As `Panel.read`, but only once for all the leads."""
        if (key, offset) not in self._cache:
            shifted = self._shifted(offset)
            self._cache[key, offset] = np.where(shifted < 0, absent, values[shifted])
        return self._cache[key, offset]


def stack_events(
    panel: Panel,
    treatment: Ints,
    treatment_name: str,
    window: Window,
    needs: list[Need],
    outcome: Need | None,
    has_weight: Callable[[Ints], Bools],
) -> Stack:
    """The events and candidates that go to the matching, and what became of the others.

    ``needs`` are those of every lead, and ``has_weight`` tells the rows that weigh above 0.
    """
    screen = _Screen(panel, treatment, treatment_name, needs)
    stack = _stack(screen, window, outcome, has_weight)
    if not len(stack.rows):
        remedies = [
            option
            for option, other in _looser_windows(window).items()
            if len(_stack(screen, other, outcome, has_weight).rows)
        ]
        raise _nothing_left(stack, window, screen.reach(window), remedies)
    if not window.balanced or len(window.leads) == 1:
        return stack
    is_lost = screen.eligible(window) & ~screen.is_complete(window, outcome)
    has_a_lead = np.zeros(len(is_lost), dtype=bool)
    if is_lost.any():
        for part in replace(window, balanced=False).parts():
            has_a_lead |= is_lost & screen.is_complete(part, outcome)
    return stack._replace(
        events_have_some_leads=bool(has_a_lead[screen.is_event].any()),
        candidates_have_some_leads=bool(has_a_lead[~screen.is_event].any()),
    )


def _stack(
    screen: _Screen, window: Window, outcome: Need | None, has_weight: Callable[[Ints], Bools]
) -> Stack:
    """The stack for this window. It has no rows if no event has a candidate."""
    is_event = screen.is_event
    parts = window.parts()
    eligible = [screen.eligible(part) for part in parts]
    fates = screen.fates(outcome)
    places = []
    for part, own in zip(parts, eligible, strict=True):
        place = np.where(own, len(fates) - 1, -1).astype(np.int16)
        for name, lacks in screen.gaps(part, outcome):
            place[lacks] = np.minimum(place[lacks], fates.index(name))
        places.append(place)
    ever_complete = np.max(places, axis=0) == len(fates) - 1
    usable = ever_complete.copy()
    usable[usable] = has_weight(screen.rows[usable])
    histories = _histories(screen, usable, window.shared_past)
    strata = np.zeros(len(usable), dtype=np.intp)
    strata[usable] = pd.factorize(
        screen.period[usable] * len(histories.categories) + histories.codes
    )[0]

    selections = []
    for part, fits, place in zip(parts, eligible, places, strict=True):
        is_complete = place == len(fates) - 1
        place[is_complete & ~usable] = fates.index(NO_WEIGHT)
        own = is_complete & usable
        has_event = np.bincount(strata, own & is_event)[strata] > 0
        has_candidate = np.bincount(strata, own & ~is_event)[strata] > 0
        passed = [stage[is_event] for stage in (fits, is_complete, own, own & has_candidate)]
        statuses = np.array([WINDOW, GAP, NO_WEIGHT, NO_CANDIDATES, UNMATCHED], dtype=object)
        found = statuses[np.sum(passed, axis=0)]
        selections.append(Selection(part.leads, own & has_event, found, place[~is_event]))

    # A lead that no event has gets no rows, but still says why its events were lost.
    selections = [
        own if UNMATCHED in own.statuses else own._replace(leads=(), chosen=own.chosen & False)
        for own in selections
    ]
    kept = np.any([selection.chosen for selection in selections], axis=0)
    return Stack(
        rows=screen.rows[kept],
        is_event=is_event[kept],
        histories=histories[kept[usable]].remove_unused_categories(),
        strata=pd.factorize(strata[kept])[0],
        events=screen.rows[is_event],
        selections=tuple(own._replace(chosen=own.chosen[kept]) for own in selections),
        fates=fates,
    )


def account(statuses: np.ndarray) -> dict[str, int]:
    """The number of events with each status, the used ones first."""
    counts = pd.Series(statuses).value_counts()
    return {status: int(counts.get(status, 0)) for status in (USED, *STATUSES[:-1])}


def describe_losses(counts: dict[str, int]) -> str:
    """The number of events that are left out for each reason, in words."""
    return "; ".join(f"{counts[key]:,} {text}" for key, text in LOSSES.items() if counts[key])


def _histories(screen: _Screen, rows: Bools, length: int) -> pd.Categorical:
    codes = np.zeros(rows.sum(), dtype=np.intp)
    names = [""]
    for lag in range(length, 1, -1):
        codes, found = pd.factorize(2 * codes + screen.treatment(-lag)[rows], sort=True)
        names = [f"{names[number // 2]}{number % 2}" for number in found]
    return pd.Categorical.from_codes(codes, pd.Index([f"{name}0" for name in names]))


def _looser_windows(window: Window) -> dict[str, Window]:
    """Windows that ask less of the events or their candidates, by the option that gives each."""
    looser = {
        "balanced=False": replace(window, balanced=False),
        "leads=[0]": replace(window, leads=(0,)),
        "history=1": replace(window, history=1),
    }
    if window.controls == "never":
        looser["controls='clean'"] = replace(window, controls="clean")
    else:
        looser["controls='current'"] = replace(window, controls="current")
    return {option: other for option, other in looser.items() if other != window}


def _nothing_left(stack: Stack, window: Window, reach: int, remedies: list[str]) -> DataError:
    """The refusal of a study without a usable event. Each of ``remedies`` would give it one."""
    counts = account(furthest([selection.statuses for selection in stack.selections]))
    sentences = [
        "No event can be used.",
        f"Of {counted(sum(counts.values()), 'event')}: {describe_losses(counts)}.",
    ]
    if window.balanced and counts[WINDOW]:
        before = counted(reach, "period")
        sentences.append(f"An event needs {before} before it and {window.last} after it.")
    if remedies:
        sentences.append(f"With {' or '.join(remedies)}, some event would have candidates.")
    return DataError(" ".join(sentences))

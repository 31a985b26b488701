"""Find the events and their candidates, and account for the events that cannot be used."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.panel.layout import Need, Panel
from te_match.analyses.panel.window import Window
from te_match.common.arrays import Bools, Ints
from te_match.common.words import counted
from te_match.exceptions import DataError

# A row's treatment is 0, 1 or this.
UNKNOWN = -1
# What can become of an event, in the order in which that is decided.
WINDOW = "outside the window"
GAP = "gap"
NO_WEIGHT = "zero weight"
NO_CANDIDATES = "no candidates"
TRIMMED = "trimmed"
UNMATCHED = "unmatched"
USED = "used"
STATUSES = (WINDOW, GAP, NO_WEIGHT, NO_CANDIDATES, TRIMMED, UNMATCHED, USED)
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


class Selection(NamedTuple):
    """The events and candidates that have all that some leads need."""

    # Empty if no event has a candidate at those leads.
    leads: tuple[int, ...]
    # Which of the stacked rows they are.
    chosen: Bools
    # Every event's status, as far as that is known before matching.
    statuses: np.ndarray
    # What became of each row that may be a candidate at any lead, as a place among the stack's
    # ``fates``; -1 if it is none at these.
    candidate_fates: np.ndarray


class Stack(NamedTuple):
    """The events and candidates that go to the matching, each a unit in one period t."""

    # Their rows in the panel, sorted by unit and period.
    rows: Ints
    is_event: Bools
    # The treatment over the periods before t, earliest first, as in "0100".
    histories: pd.Categorical
    # Rows with the same period and history share a number.
    strata: Ints
    # Every event's row in the panel, even if it cannot be used.
    events: Ints
    selections: tuple[Selection, ...]
    # The things that a candidate may lack, and then NO_WEIGHT and USABLE.
    fates: tuple[str, ...]
    # Whether an event, or a candidate, that a gap removes from a balanced window has all that one
    # of its leads needs.
    events_have_some_leads: bool = False
    candidates_have_some_leads: bool = False

    def selected(self, leads: Collection[tuple[int, ...]]) -> list[Selection]:
        """The selections for these sets of leads. All the sets also bring those without events."""
        chosen = [selection for selection in self.selections if selection.leads in leads]
        is_all = len(chosen) == sum(bool(selection.leads) for selection in self.selections)
        return list(self.selections) if is_all else chosen

    def candidate_counts(self, leads: Collection[tuple[int, ...]]) -> dict[str, int]:
        """The number of candidates with each fate, at the lead where each got furthest."""
        places = np.max([selection.candidate_fates for selection in self.selected(leads)], axis=0)
        counts = np.bincount(places[places >= 0], minlength=len(self.fates))
        return dict(zip(self.fates, counts.tolist(), strict=True))


def furthest_statuses(statuses: list[np.ndarray]) -> np.ndarray:
    """Each event's status at the lead where it got furthest.

    ``statuses`` has an array of all the events' statuses for each set of leads.
    """
    ranks = [pd.Categorical(at_leads, STATUSES).codes for at_leads in statuses]
    return np.array(STATUSES, dtype=object)[np.max(ranks, axis=0)]


class _Screen:
    """The rows that may be events or candidates, and the checks that a window makes of them.

    Each mask that a method returns has an element for each of ``rows``.
    """

    def __init__(
        self, panel: Panel, treatment: Ints, treatment_name: str, needs: list[Need]
    ) -> None:
        """Find the events, and the other rows in their periods that may be candidates.

        An event is untreated in period t - 1 and treated in t. A candidate is a unit that may serve
        as an event's match. At this stage, any unit that is not known to be treated in t - 1 or in
        t may be one. It is a DataError if there are no events.

        Parameters
        ----------
        treatment
            0, 1 or UNKNOWN, for each of the panel's rows.
        treatment_name
            The name under which a missing treatment is reported.
        needs
            The earlier values, such as covariates, that every event and candidate must have.
        """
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
        self._treatment_name = treatment_name
        self._needs = needs
        self._shifted = cache(partial(panel.shifted, self.rows))
        self._cache: dict[Any, np.ndarray] = {}

    def treatment(self, offset: int) -> np.ndarray:
        """The treatment of each row's unit ``offset`` periods later: 0, 1 or UNKNOWN."""
        return self._read(self._treatment_name, self._treatment, offset, UNKNOWN)

    def stays_untreated(self, window: Window) -> Bools:
        """Whether each row is free of any known treatment that would rule it out as a candidate."""
        stays = np.ones(len(self.rows), dtype=bool)
        for lead in range(1, window.untreated_through + 1):
            stays &= self.treatment(lead) != 1
        if window.controls == "never":
            unit = self._panel.unit
            stays &= ~np.isin(unit[self.rows], unit[self._treatment == 1])
        return stays

    def periods_before(self, window: Window) -> int:
        """How many periods before an event this window reads."""
        lags = [-need.offset - window.anticipation for need in self._needs]
        return window.periods_before(max([1, *lags]))

    def eligible(self, window: Window) -> Bools:
        """Which rows have their window within the panel, and are events or stay untreated."""
        is_within = self.period >= self.periods_before(window)
        is_within &= self.period + window.last < self._panel.n_periods
        return is_within & (self.is_event | self.stays_untreated(window))

    def fates(self, outcome: Need | None) -> tuple[str, ...]:
        """The things that a candidate may lack, and then NO_WEIGHT and USABLE."""
        columns = [need.column for need in (*self._needs, outcome) if need is not None]
        return (*dict.fromkeys([ABSENT, self._treatment_name, *columns]), NO_WEIGHT, USABLE)

    def is_complete(self, window: Window, outcome: Need | None) -> Bools:
        """Whether each row has all that the window needs."""
        is_complete = np.ones(len(self.rows), dtype=bool)
        for _, lacks in self.gaps(window, outcome):
            is_complete &= ~lacks
        return is_complete

    def gaps(self, window: Window, outcome: Need | None) -> Iterator[tuple[str, Bools]]:
        """Each thing that the window needs, as its name and a mask of the rows that lack it.

        The name is ABSENT if the unit has no row in a period that is read, and otherwise it is the
        name of the column with a missing value. A name is yielded once for each period in which it
        is needed. ``outcome``, if there is one, is needed in the base period and at every lead.
        """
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
            yield self._treatment_name, matters & (self.treatment(lead) == UNKNOWN)
        for offset in past:
            yield self._treatment_name, self.treatment(offset) == UNKNOWN
        for column, present, offset in needs:
            if not present.all():
                yield column, ~self._read((column, "is present"), present, offset, False)

    def _read(self, key: Any, values: np.ndarray, offset: int, absent: Any) -> np.ndarray:
        """Each row's value ``offset`` periods later, or ``absent`` in a gap; cached by ``key``."""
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

    An event is a unit in the period when it starts the treatment, and its candidates are the
    untreated units with the same period and history.

    If no event can be used, the error names the options that would give one. If all leads must use
    the same rows (``balanced=True``), the result also records whether matching each lead separately
    would keep any row that a missing period or value removes. A warning's advice depends on that.

    Parameters
    ----------
    treatment
        0, 1 or UNKNOWN, for each of the panel's rows.
    needs
        The earlier values, such as covariates, that a row must have whatever the lead.
    outcome
        Which rows have the outcome; None for a design without one.
    has_weight
        It takes rows of the panel, and tells which have a weight above 0.
    """
    screen = _Screen(panel, treatment, treatment_name, needs)
    stack = _stack(screen, window, outcome, has_weight)
    if not len(stack.rows):
        remedies = [
            option
            for option, other in _looser_windows(window).items()
            if len(_stack(screen, other, outcome, has_weight).rows)
        ]
        raise _no_usable_event_error(stack, window, screen.periods_before(window), remedies)
    if not window.balanced or len(window.leads) == 1:
        return stack
    is_lost = screen.eligible(window) & ~screen.is_complete(window, outcome)
    has_a_lead = np.zeros(len(is_lost), dtype=bool)
    if is_lost.any():
        for one_lead in replace(window, balanced=False).lead_windows():
            has_a_lead |= is_lost & screen.is_complete(one_lead, outcome)
    return stack._replace(
        events_have_some_leads=bool(has_a_lead[screen.is_event].any()),
        candidates_have_some_leads=bool(has_a_lead[~screen.is_event].any()),
    )


def _stack(
    screen: _Screen, window: Window, outcome: Need | None, has_weight: Callable[[Ints], Bools]
) -> Stack:
    """The events and candidates that some lead of this window can use; none if no lead has both.

    An event is a unit that starts the treatment, and its candidates are the untreated units that it
    may be matched to. ``screen`` holds the rows that may be either. The leads form sets that share
    matches: one set of all leads if the window is balanced, and otherwise a set for each lead.

    A row is usable if it has every value that at least one set needs, and if ``has_weight`` finds
    its weight above 0. Usable rows form strata by period and history of treatment, and each set of
    leads then selects its own rows. A row's fate is the first thing that it lacks, and is kept for
    the account of losses. ``outcome`` tells which of the panel's rows have the outcome, if there is
    one.
    """
    windows = window.lead_windows()
    eligible = [screen.eligible(lead_window) for lead_window in windows]
    fates = screen.fates(outcome)
    usable_code = len(fates) - 1
    fate_codes = [
        _fate_codes(screen, lead_window, outcome, is_eligible)
        for lead_window, is_eligible in zip(windows, eligible, strict=True)
    ]
    usable = np.max(fate_codes, axis=0) == usable_code
    usable[usable] = has_weight(screen.rows[usable])
    histories = _histories(screen, usable, window.shared_past)
    strata = np.zeros(len(usable), dtype=np.intp)
    strata[usable] = pd.factorize(
        screen.period[usable] * len(histories.categories) + histories.codes
    )[0]

    selections = []
    for lead_window, is_eligible, codes in zip(windows, eligible, fate_codes, strict=True):
        is_complete = codes == usable_code
        codes[is_complete & ~usable] = fates.index(NO_WEIGHT)
        chosen, statuses = _choose(screen.is_event, strata, is_eligible, is_complete, usable)
        selection = Selection(lead_window.leads, chosen, statuses, codes[~screen.is_event])
        if UNMATCHED not in statuses:
            # No event reaches the matching. The selection has no rows, but still says why.
            selection = selection._replace(leads=(), chosen=np.zeros_like(chosen))
        selections.append(selection)

    kept = np.any([selection.chosen for selection in selections], axis=0)
    return Stack(
        rows=screen.rows[kept],
        is_event=screen.is_event[kept],
        histories=histories[kept[usable]].remove_unused_categories(),
        strata=pd.factorize(strata[kept])[0],
        events=screen.rows[screen.is_event],
        selections=tuple(
            selection._replace(chosen=selection.chosen[kept]) for selection in selections
        ),
        fates=fates,
    )


def _fate_codes(
    screen: _Screen, window: Window, outcome: Need | None, is_eligible: Bools
) -> np.ndarray:
    """For each of the screen's rows, the first thing that it lacks of what this window needs.

    The code is a place in ``screen.fates``, which lists the things that a row may lack. A row that
    lacks nothing gets the last place, and one that is not eligible for the window gets -1.
    """
    fates = screen.fates(outcome)
    codes = np.where(is_eligible, len(fates) - 1, -1).astype(np.int16)
    for name, lacks in screen.gaps(window, outcome):
        codes[lacks] = np.minimum(codes[lacks], fates.index(name))
    return codes


def _choose(
    is_event: Bools, strata: Ints, is_eligible: Bools, is_complete: Bools, has_weight: Bools
) -> tuple[Bools, np.ndarray]:
    """A mask of the rows that one set of leads takes to the matching, and each event's status.

    Every argument has an element for each event and possible candidate. A row is eligible if its
    window lies within the panel, and complete if it also lacks no value there. A row is taken if it
    is complete and has a weight above 0, and if its stratum (its period and history of treatment)
    has an event that passes the same checks. An event's status names the first check that it fails.
    An event that passes them all is UNMATCHED for now, since the matching has yet to run.
    """
    is_usable = is_complete & has_weight
    has_event = np.bincount(strata, is_usable & is_event)[strata] > 0
    has_candidate = np.bincount(strata, is_usable & ~is_event)[strata] > 0
    # Each check implies those before it.
    checks = (is_eligible, is_complete, is_usable, is_usable & has_candidate)
    n_passed = np.sum([passes[is_event] for passes in checks], axis=0)
    statuses = np.array([WINDOW, GAP, NO_WEIGHT, NO_CANDIDATES, UNMATCHED], dtype=object)
    return is_usable & has_event, statuses[n_passed]


def count_statuses(statuses: np.ndarray) -> dict[str, int]:
    """The number of events with each status, the used ones first."""
    counts = pd.Series(statuses).value_counts()
    return {status: int(counts.get(status, 0)) for status in (USED, *STATUSES[:-1])}


def describe_losses(counts: dict[str, int]) -> str:
    """The number of events that are left out for each reason, in words."""
    return "; ".join(f"{counts[key]:,} {text}" for key, text in LOSSES.items() if counts[key])


def _histories(screen: _Screen, rows: Bools, length: int) -> pd.Categorical:
    """The treatment of the masked ``rows`` in the ``length`` periods before t, as in "0100".

    These histories are matched on exactly. The period t is the row's own. The earliest period comes
    first, and the last digit is 0, since no event or candidate is treated in t - 1. Each period
    appends a binary digit to the codes, which are then numbered afresh so that a long history
    cannot overflow.
    """
    codes = np.zeros(rows.sum(), dtype=np.intp)
    names = [""]
    for lag in range(length, 1, -1):
        codes, distinct = pd.factorize(2 * codes + screen.treatment(-lag)[rows], sort=True)
        names = [f"{names[number // 2]}{number % 2}" for number in distinct]
    return pd.Categorical.from_codes(codes, pd.Index([f"{name}0" for name in names]))


def _looser_windows(window: Window) -> dict[str, Window]:
    """Windows that ask less of the events or their candidates, by the option that gives each.

    They are tried when no event can be used, so that the error can name an option that would help.
    """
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


def _no_usable_event_error(
    stack: Stack, window: Window, n_before: int, remedies: list[str]
) -> DataError:
    """The error for a study without a usable event, which says why its events were lost.

    ``n_before`` is the number of periods that an event needs before it. ``remedies`` are options,
    as the user would type them, each of which would give some event a candidate.
    """
    counts = count_statuses(
        furthest_statuses([selection.statuses for selection in stack.selections])
    )
    sentences = [
        "No event can be used.",
        f"Of {counted(sum(counts.values()), 'event')}: {describe_losses(counts)}.",
    ]
    if window.balanced and counts[WINDOW]:
        before = counted(n_before, "period")
        sentences.append(f"An event needs {before} before it and {window.last} after it.")
    if remedies:
        sentences.append(f"With {' or '.join(remedies)}, some event would have candidates.")
    return DataError(" ".join(sentences))

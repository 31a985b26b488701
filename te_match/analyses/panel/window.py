"""The window of periods around an event, as the user's options set it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from te_match.common.checks import check_choice, check_count, check_flag
from te_match.common.words import counted
from te_match.exceptions import OptionError

CONTROLS = {
    "clean": "untreated through the last lead",
    "never": "never treated",
    "current": "untreated in the period of the event",
}


@dataclass(frozen=True)
class Window:
    """The periods around an event that matter, and the rule for its candidates.

    The fields are the arguments of `MatchPanel.from_formula`. The leads are sorted, and lack the
    base period.
    """

    leads: tuple[int, ...]
    history: int
    controls: str
    balanced: bool
    anticipation: int

    @classmethod
    def of(
        cls, leads: Any, history: Any, controls: Any, balanced: Any, anticipation: Any
    ) -> "Window":
        """The window for the user's arguments, after checking them.

        The arguments are those of `MatchPanel.from_formula`. The base period, from which every
        change is measured, is dropped from the leads, since its change is 0 by definition. It is an
        error if no lead is left.
        """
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
        """The last lead, or 0 if all are negative."""
        return max(self.leads[-1], 0)

    @property
    def later_leads(self) -> list[int]:
        """The leads from the period of the event on."""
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

    def periods_before(self, deepest_lag: int) -> int:
        """How many periods before an event are read, if covariates go back to this lag."""
        return max(self.shared_past, -self.leads[0], deepest_lag + self.anticipation)

    @property
    def candidate_rule(self) -> str:
        """When a candidate must be untreated, in words for a summary."""
        rule = CONTROLS[self.controls]
        if self.controls == "clean" and not self.balanced:
            rule = "untreated through each lead"
        if self.controls == "never" or not self.anticipation:
            return rule
        return f"{rule} and for {counted(self.anticipation, 'more period')}"

    def lead_windows(self) -> list["Window"]:
        """A window for each set of leads that share matches: one in all, or one for each lead."""
        return [self] if self.balanced else [replace(self, leads=(lead,)) for lead in self.leads]


def read_leads(leads: Any) -> list[int]:
    """The user's leads as distinct integers in order. Anything else is refused."""
    given: list[Any] = list(leads) if isinstance(leads, Iterable) else [None]
    if not all(isinstance(lead, Integral) and not isinstance(lead, bool) for lead in given):
        raise OptionError(
            f"leads must list whole numbers of periods, as in [0] or range(-3, 5); got "
            f"{leads!r:.60}."
        )
    return sorted({int(lead) for lead in given})

"""The record in which an inference method states its rank, its rows in tables and its citation."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


class Role(Enum):
    """The samples for which a comparison of methods may recommend a method."""

    ANY_SIZE = auto()
    MANY_UNITS = auto()
    # An ATET or ATC without clusters, and with few of the units that look for matches.
    FEW_UNITS = auto()
    # Those for which no method with a suitable role gives a p-value.
    LAST_RESORT = auto()


class MainRow(Enum):
    """A row of ``compare("main")``, which is filled by the best of the methods that name it."""

    ABADIE_IMBENS = auto()
    BOOTSTRAP = auto()
    # A randomization test whose statistic is the estimate itself.
    PLAIN_TEST = auto()
    # One whose statistic is divided by its standard error.
    STUDENTISED_TEST = auto()


class Wording(NamedTuple):
    """Words for a paper's methods paragraph. A citation of any ``source`` replaces their ``{}``."""

    text: str
    # A key of ``SOURCES`` in report/methods/citations.py, such as "Rothe 2017".
    source: str | None = None

    def with_citation(self, cite: Callable[[str], str]) -> str:
        """The finished words, given a function that turns the source's key into a citation."""
        return self.text if self.source is None else self.text.format(cite(self.source))


@dataclass(frozen=True, kw_only=True)
class Profile:
    """What the comparisons and the reports must know of a method, which holds it as ``_profile``.

    With the defaults, a method is listed last, is never recommended and is described by its label.
    Positions and ranks go in tens, so that a new method can come between two others.
    """

    # Its place among the rows of ``compare("all")``, lowest first.
    position: int = 1000
    # What completes "inference came from ..." in a methods paragraph.
    description: Wording | None = None
    # An option that has no default. "all" includes the method only if that option is given.
    required_option: str | None = None

    # When it may be recommended; None if never.
    role: Role | None = None
    # Among the methods with a role, the lowest rank is tried first. The order follows size and then
    # power in the simulations of docs/choosing.md.
    rank: int = 1000
    # Why it is recommended, if the reason is not the sample's size.
    merit: str | None = None
    # Whether it is tried last when shared matches link the units into few components.
    needs_many_components: bool = False

    # The row of "main" that it competes for, by its rank. It needs a role to do so.
    main_row: MainRow | None = None
    # Whether "main" includes it where the rows are fixed before any data are seen: in a simulation.
    is_in_fixed_main: bool = False

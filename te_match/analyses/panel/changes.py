"""The outcome's change from the period before an event to each lead."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from te_match.analyses.panel.lags import evaluate, has_lag, refuse_use_of_other_rows
from te_match.analyses.panel.layout import Panel
from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.words import in_runs
from te_match.data.columns import as_numbers, normalised
from te_match.data.formula import Factor
from te_match.data.options import RequiredColumns
from te_match.data.outcome import Outcome
from te_match.data.sample import Columns
from te_match.estimation.estimate import Estimate
from te_match.exceptions import FormulaError
from te_match.report.variable_labels import Labels
from te_match.results.statistic import Mean, Measure


class _Switches(Outcome):
    """The changes in a two-valued outcome that moves both ways.

    Any change, up or down, counts as an occurrence in the checks for a rare outcome.
    """

    @property
    def possibly_rare(self) -> dict[str, Bools]:
        # In a panel, "the event" would mean the start of treatment.
        return {"the outcome changes": self.values != 0}


@dataclass(frozen=True, eq=False)
class Changes:
    """An outcome in each of the panel's rows, from which its changes over time are taken."""

    panel: Panel
    name: str
    # The outcome itself, with NaN where it is missing.
    levels: Floats
    # The columns that it is computed from.
    variables: frozenset[str]

    @classmethod
    def of(
        cls, panel: Panel, factor: Factor, required: RequiredColumns, name: str | None = None
    ) -> "Changes":
        """The outcome that ``factor``, a column or an expression, gives in the panel's rows.

        The columns that it reads are added to ``required``. ``name`` replaces the factor's label.
        """
        values = read_variable(factor, required, "outcome")
        known = values.notna().to_numpy()
        levels = np.full(len(values), np.nan)
        levels[known] = as_numbers(normalised(values[known]), factor.label)
        variables = frozenset(factor.variables) & frozenset(required.columns)
        return cls(panel, name or factor.label, levels, variables)

    def mean_over(self, rows: Ints, leads: Sequence[int]) -> Floats:
        """The mean of y(t + lead) - y(base period), where each row is a period t."""
        base = self.at(rows, self.panel.offset_of(1))
        return np.asarray(sum(self.at(rows, lead) - base for lead in leads)) / len(leads)

    def label(self, leads: Sequence[int]) -> str:
        """The name of the change at these leads, such as 'mean change in y at leads 0 to 4'."""
        which = "change" if len(leads) == 1 else "mean change"
        return f"{which} in {self.name} at {describe_leads(leads)}"

    def outcome(self, lead: int, values: Floats) -> Outcome:
        """The `Outcome` whose ``values`` are the changes from the base period to this lead.

        A 0/1 outcome may change in both directions, which gives three values. Any change, up or
        down, then counts as an occurrence, so that rare changes get the same checks and warning as
        a rare outcome with two values.
        """
        outcome = Outcome(self.label([lead]), values)
        if self._gap_between_values is None or outcome.two_values is not None:
            return outcome
        return _Switches(
            outcome.name, values, events=values != 0, event_size=self._gap_between_values
        )

    @cached_property
    def _gap_between_values(self) -> float | None:
        """The gap between the outcome's two values; None unless it has just two."""
        limits = Outcome(self.name, self.levels[~np.isnan(self.levels)]).two_values
        return None if limits is None else limits[1] - limits[0]

    def lags_among(
        self,
        origins: Iterable[tuple[str, int]],
        matrices: Iterable[Columns],
        rows: Ints,
        deepest_lag: int,
    ) -> list[int]:
        """Each k for which lag(y, k) is matched on or adjusted for, where y is this outcome.

        The estimates at such periods are no test of parallel trends. A lag counts if all the
        columns that y is computed from were read at that lag. It also counts if some term has
        exactly the values of lag(y, k), as when the user made a lagged column under another name.

        Parameters
        ----------
        origins
            The panel's columns that the design conditions on, each with its lag.
        matrices
            The covariates and other terms, with a row for each of ``rows``.
        rows
            The panel's rows of the events and candidates.
        deepest_lag
            The largest k to try.
        """
        read = set(origins)
        columns = [column for matrix in matrices for column in matrix.values.T]
        lags = []
        for lag in range(1, deepest_lag + 1):
            offset = self.panel.offset_of(lag)
            # Comparing the first rows rules out most columns cheaply.
            first = self.at(rows[:50], offset)
            alike = (column for column in columns if np.array_equal(column[:50], first))
            is_copied = any(np.array_equal(column, self.at(rows, offset)) for column in alike)
            is_read = bool(self.variables) and all((name, lag) in read for name in self.variables)
            if is_copied or is_read:
                lags.append(lag)
        return lags

    def at(self, rows: Ints, offset: int) -> Floats:
        """y(t + offset), where each row is a period t."""
        return self.panel.read(self.levels, rows, offset, np.nan)


@dataclass(frozen=True, eq=False)
class Change(Mean):
    """The statistic of a panel: the mean change in an outcome at one lead, or over several."""

    contrast_heading: ClassVar[str] = "change since the base period"

    name: str
    leads: tuple[int, ...]
    # Whether it is for the levels of a variable, some of which lack some of the leads.
    varies_by_level: bool = False

    def subject(self, labels: Labels) -> str:
        return labels.of_factor(self.name)

    def event_counts(self, outcome: Outcome) -> Floats | None:
        """The occurrences of a binary change; None if it has both signs, and so gives no risk."""
        return super().event_counts(outcome) if outcome.events is None else None

    def measure(self, estimate: Estimate, labels: Labels) -> Measure:
        return Measure("mean change", has_ratio=False)

    def effect_name(self, estimate: Estimate) -> str:
        if self.varies_by_level:
            return "average effect over its own leads"
        which = "effect at" if len(self.leads) == 1 else "average effect over"
        return f"{which} {describe_leads(self.leads)}"

    def title(self, estimate: Estimate) -> str:
        return self.effect_name(estimate).capitalize()

    def sentences(self, estimate: Estimate, labels: Labels) -> Iterator[str]:
        if len(self.leads) > 1:
            yield f"We averaged the effects over {describe_leads(self.leads)}, with equal weights."


def read_variable(factor: Factor, required: RequiredColumns, role: str) -> Any:
    """The outcome or the treatment in each of the panel's rows, as a Series with any gaps.

    ``factor`` is its column or expression, and ``role`` says which of the two it is, for messages.
    The columns that it reads are added to ``required``.
    """
    if not factor.is_lookup and has_lag(factor.code):
        raise FormulaError(
            f"The {role} {factor.label!r} cannot use lag(). Give the {role} as it is in each "
            "period; the model takes the changes itself."
        )
    required.add_factor(factor, in_option=True)
    inputs = [required.columns[name] for name in factor.variables if name in required.columns]
    if any(column.isna().any() for column in inputs):
        # Only the complete rows are evaluated, so a row's neighbours are not those in the frame.
        refuse_use_of_other_rows(factor, factor, required.columns, required.environment)
    return evaluate(factor, required.columns, len(required.source), required.environment)


def describe_leads(leads: Sequence[int]) -> str:
    """'lead 0', 'leads -3 and -2', 'leads 0 to 4'."""
    return f"lead {leads[0]}" if len(leads) == 1 else f"leads {in_runs(leads)}"

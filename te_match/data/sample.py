"""The validated sample that is matched. The outcome is no part of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints, dot, effective_size, sum_by
from te_match.common.notes import Note
from te_match.data.source import Source
from te_match.exceptions import LimitError

MAX_REPEATED_ROWS = 20_000_000


class Levels(NamedTuple):
    """A factor: each row's level number, and the levels as text."""

    codes: Ints
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Clusters:
    """Groups of units that may share shocks: each row's number, and the labels numbered."""

    name: str
    codes: Ints
    # With strata, each label is a pair: the stratum, and the cluster's code within it.
    labels: pd.Index
    # A survey's strata, with a code for each of the source's rows: -1 if it has none.
    strata: "Clusters | None" = None

    @cached_property
    def stratum(self) -> Ints | None:
        """For each label, the number of the survey's stratum that it was sampled in."""
        return None if self.strata is None else pd.factorize(self.labels.get_level_values(0))[0]

    def take(self, rows: Ints) -> "Clusters":
        return replace(self, codes=self.codes[rows])


@dataclass(frozen=True, eq=False)
class Columns:
    """A formula's design columns, their names, and the term that each comes from."""

    values: Floats
    names: tuple[str, ...]
    terms: tuple[str, ...]
    factors: Mapping[str, Levels] = field(default_factory=dict)
    # The variables that were dates or durations, and are counted in days.
    in_days: frozenset[str] = frozenset()
    # For each variable that was dates, the date from which its days are counted.
    first_dates: Mapping[str, pd.Timestamp] = field(default_factory=dict)

    def take(self, rows: Ints) -> "Columns":
        factors = {name: f._replace(codes=f.codes[rows]) for name, f in self.factors.items()}
        return replace(self, values=self.values.T.take(rows, axis=1).T, factors=factors)

    def positions_by_name(self) -> dict[str, list[int]]:
        """The columns that each term, and each column's own name, stands for."""
        positions: dict[str, list[int]] = {}
        for position, names in enumerate(zip(self.terms, self.names, strict=True)):
            for name in dict.fromkeys(names):
                positions.setdefault(name, []).append(position)
        return positions


@dataclass(frozen=True, eq=False)
class Spells:
    """In a cohort: whose each row is, and on which dates of treatment it is a candidate.

    ``dates`` are the distinct times at which a treatment starts, in order. A row is a candidate on
    those numbered from ``start`` until just before ``stop``. A treated row's own date is the one
    numbered ``stop``.
    """

    dates: Floats
    # The same dates, as the user's data have them.
    date_labels: pd.Index
    person: Ints
    start: Ints
    stop: Ints
    # In follow-up, a treated row may only mark the handover from a control, who is then treated,
    # to that control's own matches. It is never at risk, and counts as nobody.
    is_handover: Bools
    # Where the person's own row is in the source. A handover's position is instead that of the
    # treated unit whose comparison it carries on, since it belongs to that unit's subgroups.
    own_positions: Ints

    def take(self, rows: Ints) -> "Spells":
        by_row = ("person", "start", "stop", "is_handover", "own_positions")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def total_by_date(self, weights: Floats) -> Floats:
        """For each date, the total of the ``weights`` of the rows that are candidates then."""
        size = len(self.dates) + 1
        changes = sum_by(self.start, weights, size) - sum_by(self.stop, weights, size)
        return np.cumsum(changes)[:-1]

    def total_by_row(self, values: Floats) -> Floats:
        """For each row, the total of the dates' ``values`` while it is a candidate."""
        running = np.r_[0, np.cumsum(values)]
        return np.asarray(running[self.stop] - running[self.start])


class Excluded(NamedTuple):
    """The counts of what ``subset=`` left out."""

    # The treated units and the controls.
    n_units: tuple[int, int] = (0, 0)
    # The rows of neither arm: their treatment is missing or cannot be computed, or is a third one.
    n_unknown: int = 0
    n_other_level: int = 0
    # The rows of either arm that lack a usable frequency weight, and count as one unit each.
    n_without_frequency: int = 0


@dataclass(frozen=True)
class Description:
    """The names and counts that reports need."""

    treatment: str
    # None when the treatment is 0/1 or boolean.
    treated_level: str | None
    # The columns that the treatment, and that the covariates and strata, are computed from.
    treatment_variables: frozenset[str]
    conditioned_on: frozenset[str]
    score: str | None
    freq_weights: str | None
    sampling_weights: str | None
    n_dropped: int
    missing_by_column: tuple[tuple[str, int], ...]
    notes: tuple[Note, ...] = ()
    # The units, treated and control, that were left out for a missing value or a weight of 0.
    n_incomplete: tuple[int, int] = (0, 0)
    n_weightless: tuple[int, int] = (0, 0)
    # The rows that were left out and cannot be put in either arm.
    n_unassigned: int = 0
    # The rows outside a subset are in none of the counts above.
    excluded: Excluded = field(default_factory=Excluded)


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete rows as arrays; each row stands for ``counts`` identical units."""

    treated: Bools
    covariates: Columns
    strata: Ints | None
    # Each exact variable's value in each stratum, as the strata were before any bins were added.
    exact: Mapping[str, pd.Series]
    counts: Floats
    sampling_weights: Floats | None
    clusters: Clusters | None
    # Units of one of these groups are never matched to each other.
    forbidden: Clusters | None
    # What scores come from: the user's values, terms other than the covariates, and the outcome
    # that a prognostic score predicts. Only a model with that metric has the last.
    given_score: Floats | None
    score_terms: Columns | None
    score_outcome: Floats | None
    # Where each row is in the source, and its label there.
    positions: Ints
    labels: pd.Index
    description: Description
    source: Source | None
    # In a panel, each row's period, within which the events have the same candidates.
    periods: Clusters | None
    # Once bins are added to the strata: those without them, so that a resample is cut afresh.
    uncut_strata: Ints | None = None
    # Only a cohort has these.
    spells: Spells | None = None

    def __len__(self) -> int:
        return len(self.treated)

    @cached_property
    def n_units(self) -> int:
        return round(self.counts.sum())

    @property
    def has_counts(self) -> bool:
        return self.n_units != len(self)

    @property
    def own_positions(self) -> Ints:
        """Where each row's unit is in the source. Only a cohort's differ from ``positions``."""
        return self.positions if self.spells is None else self.spells.own_positions

    @property
    def stratum(self) -> Ints:
        """Each row's stratum; 0 for all if there are none."""
        return np.zeros(len(self), dtype=np.intp) if self.strata is None else self.strata

    @cached_property
    def _n_treated(self) -> int:
        return int(self.counts[self.treated].sum() if self.has_counts else self.treated.sum())

    def exact_values(self, name: str, rows: Ints | slice = slice(None)) -> pd.Series:
        """The value, in these rows, of a variable that is matched on exactly."""
        strata = self.stratum if self.uncut_strata is None else self.uncut_strata
        return self.exact[name].iloc[strata[rows]]

    @property
    def may_be_control(self) -> Bools:
        """Which rows are untreated; in a cohort's own rows, which are candidates on some date.

        A cohort's row may be both treated and a candidate, or neither.
        """
        return ~self.treated if self.spells is None else self.spells.start < self.spells.stop

    def arm_size(self, arm: bool) -> int:
        """The number of treated units if ``arm`` is true, and else of controls."""
        return self._n_treated if arm else self.n_units - self._n_treated

    def n_units_in(self, rows: Bools) -> float:
        """The number of units in these rows. In a cohort, a person with several counts once."""
        if self.spells is None:
            return (
                dot(self.counts, rows.astype(float))
                if self.has_counts
                else float(np.count_nonzero(rows))
            )
        people = self.spells.person[rows & ~self.spells.is_handover]
        return float(np.count_nonzero(np.bincount(people)))

    def units_counted(self, rows: Bools, events: Floats | None = None) -> Floats:
        """For each of these rows its number of units, and 0 for the others.

        In a cohort a person counts once in each arm, in a row with one of the ``events`` if any.
        """
        if self.spells is None:
            return self.counts * rows
        kept = np.flatnonzero(rows & ~self.spells.is_handover)
        if events is not None:
            kept = kept[np.argsort(-events[kept], kind="stable")]
        first = np.unique((2 * self.spells.person + self.treated)[kept], return_index=True)[1]
        return np.bincount(kept[first], minlength=len(self)).astype(float)

    def effective_size(self, weights: Floats) -> float:
        """Kish's effective number of units with these weights; in a cohort, of people."""
        if self.spells is None:
            return effective_size(weights, self.counts)
        return effective_size(sum_by(self.spells.person, weights))

    def take(self, rows: Ints, counts: Floats | None = None) -> "Sample":
        """The sample of these rows, which may repeat, as in a resample.

        Each row of the result stands for one unit, whatever its frequency was before, unless
        ``counts`` gives it another frequency.
        """

        def pick(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[rows]

        return replace(
            self,
            treated=self.treated[rows],
            covariates=self.covariates.take(rows),
            strata=pick(self.strata),
            uncut_strata=pick(self.uncut_strata),
            counts=np.ones(len(rows)) if counts is None else counts,
            sampling_weights=pick(self.sampling_weights),
            clusters=self.clusters and self.clusters.take(rows),
            forbidden=self.forbidden and self.forbidden.take(rows),
            periods=self.periods and self.periods.take(rows),
            spells=self.spells and self.spells.take(rows),
            given_score=pick(self.given_score),
            score_terms=self.score_terms and self.score_terms.take(rows),
            score_outcome=pick(self.score_outcome),
            positions=self.positions[rows],
            labels=self.labels.take(rows),
        )

    def unit_rows(self) -> Ints:
        """The row of each unit: each row's number, repeated as often as its frequency weight."""
        if self.has_counts and self.n_units > MAX_REPEATED_ROWS:
            raise LimitError(
                f"This works unit by unit, and freq_weights sum to {self.n_units:,}; the limit is "
                f"{MAX_REPEATED_ROWS:,}. Matching with replacement and all ties, with 'ai' or "
                "'sandwich', has no such limit."
            )
        return np.repeat(np.arange(len(self)), self.counts.astype(np.intp))

    def without_source(self) -> "Sample":
        """A lighter copy to send to workers."""
        return replace(self, source=None, exact={})

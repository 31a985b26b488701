"""What became of every unit that was supplied."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools
from te_match.common.checks import label_text
from te_match.common.notes import Note, across_imputations
from te_match.common.words import counted
from te_match.data.sample import Excluded, Sample
from te_match.matching.design import MatchedDesign
from te_match.report.clusters import n_clusters, row_noun, shared_clusters
from te_match.report.grid import INDENT, Grid

if TYPE_CHECKING:
    from te_match.report.render import MatchSummary

_FORMATS = ("as_text", "as_latex", "as_html", "as_csv", "as_docx")


class Headcount(NamedTuple):
    """Numbers of treated units and of controls. Those supplied are the sum of them all."""

    # By reason for leaving, in the order in which they left.
    losses: Mapping[str, tuple[float, ...]]
    analysed: tuple[float, ...]
    # Any plain text is a legend, and is the same in every imputation.
    notes: tuple[Note | str, ...] = ()
    # The arms that are counted, if they are the levels of a treatment with several.
    arms: pd.Index | None = None


@dataclass(frozen=True)
class UnknownTreatment(Note):
    """Some rows lack the treatment, and so belong to neither arm."""

    n_rows: int

    @property
    def finding(self) -> str:
        rows = counted(self.n_rows, "further row")
        return f"Neither column holds the {rows} whose treatment is unknown."


@dataclass(frozen=True)
class ExcludedFromNeitherArm(Note):
    """Some rows outside the subset have a third level of the treatment, or an unknown one."""

    n_rows: int
    is_other_level: bool

    @property
    def kind(self) -> object:
        return (type(self), self.is_other_level)

    @property
    def finding(self) -> str:
        rows = counted(self.n_rows, "further row")
        treatment = "of another level" if self.is_other_level else "unknown"
        return f"Neither column holds the {rows} outside the subset whose treatment is {treatment}."


@dataclass(frozen=True)
class ExcludedWithoutFrequency(Note):
    """Some rows outside the subset have no frequency weight that is a count."""

    n_rows: int

    @property
    def finding(self) -> str:
        rows = counted(self.n_rows, "row")
        return f"A frequency of 1 is assumed for {rows} outside the subset without a valid one."


@dataclass(frozen=True)
class UnmatchedButUsed(Note):
    """For the ATE, some units found no match, but serve as the matches of others."""

    n_units: float

    @property
    def finding(self) -> str:
        units = counted(self.n_units, "unit")
        return f"Those analysed include {units} left unmatched, but used as matches."


@dataclass(frozen=True)
class AnalysedClusters(Note):
    """Rows share clusters, so their number is not that of the people or places."""

    variable: str
    n_treated: int
    n_controls: int
    n_in_all: int

    @property
    def finding(self) -> str:
        return (
            f"Those analysed belong to {counted(self.n_in_all, 'cluster')} ({self.variable}): "
            f"{self.n_treated:,} among the treated and {self.n_controls:,} among the controls."
        )


def headcount(design: MatchedDesign) -> Headcount:
    """How many units of each arm were analysed, and how many left for each reason.

    The counts are for the table that ``flow()`` returns. A unit is analysed if it has weight in the
    estimate. The focal arms are those that look for matches, and ``design.is_focal`` marks their
    rows that found some. Each count is a pair: the treated, and then the controls.
    """
    sample = design.sample
    description = sample.description
    is_analysed = design.unit_weights > 0
    is_used = design.as_matched.unit_weights > 0
    is_trimmed = design.geometry.trimmed & ~is_used
    seeks_matches = np.isin(sample.treated, design.spec.focal_arms) & ~is_trimmed
    is_unmatched = seeks_matches & ~design.as_matched.is_focal

    def by_arm(rows: Bools) -> tuple[float, float]:
        counts = sample.counts * rows
        return counts[sample.treated].sum(), counts[~sample.treated].sum()

    # A unit is crowded out if others took all its eligible matches. That happens only without
    # replacement, where one arm seeks matches, so all such units belong to the arm with losses.
    unmatched = np.array(by_arm(is_unmatched & ~is_used))
    crowded_out = design.n_crowded_out * (unmatched > 0)
    shortage = "No eligible match" if design.spec.min_neighbors == 1 else "Too few eligible matches"
    losses = {
        "Outside the subset": description.excluded.n_units,
        "Missing values": description.n_incomplete,
        "Weight of zero": description.n_weightless,
        "Trimmed": by_arm(is_trimmed),
        shortage: tuple(unmatched - crowded_out),
        "Matches taken by others": tuple(crowded_out),
        "Not used as a match": by_arm(~(is_used | is_trimmed | is_unmatched)),
    }
    if design.dropped is not None:
        _, is_lacking, is_stranded = design.dropped
        has_left = is_used & ~is_analysed
        losses["Lacks the outcome"] = by_arm(is_lacking)
        losses["All its matches lack the outcome"] = by_arm(has_left & is_stranded)
        losses["Match of units left out"] = by_arm(has_left & ~is_lacking & ~is_stranded)
    notes = [*_cluster_notes(sample, is_analysed), *subset_notes(description.excluded)]
    if description.n_unassigned:
        notes.append(UnknownTreatment(description.n_unassigned))
    if n_serving := sum(by_arm(seeks_matches & ~design.is_focal & is_analysed)):
        notes.append(UnmatchedButUsed(n_serving))
    return Headcount(losses, by_arm(is_analysed), tuple(notes))


def _cluster_notes(sample: Sample, is_used: Bools) -> list[Note | str]:
    """A legend, and the number of clusters among the rows analysed, if rows share clusters."""
    if not (clusters := shared_clusters(sample)):
        return []
    n_treated = n_clusters(clusters, is_used & sample.treated)
    n_controls = n_clusters(clusters, is_used & ~sample.treated)
    return [
        f"The counts are of {row_noun(sample)}s, and a cluster may have several.",
        AnalysedClusters(clusters.name, n_treated, n_controls, n_clusters(clusters, is_used)),
    ]


def subset_notes(excluded: Excluded) -> list[Note]:
    """The notes on those rows outside the subset that the table cannot count as it does others."""
    notes: list[Note] = []
    if excluded.n_other_level:
        notes.append(ExcludedFromNeitherArm(excluded.n_other_level, is_other_level=True))
    if excluded.n_unknown:
        notes.append(ExcludedFromNeitherArm(excluded.n_unknown, is_other_level=False))
    if excluded.n_without_frequency:
        notes.append(ExcludedWithoutFrequency(excluded.n_without_frequency))
    return notes


class Flow(pd.DataFrame):
    """A DataFrame of counts that prints as a table, and has the formats of a summary.

    The first row, less the rows for each reason for leaving, gives the last.
    """

    _metadata: ClassVar[list[str]] = ["_notes"]

    @classmethod
    def of(cls, counts: Sequence[Headcount]) -> "Flow":
        """The table of the units supplied, those lost for each reason, and those analysed.

        ``counts`` has one set of counts for each imputation, and the table holds their rounded
        means. A reason that lost nobody gets no row.
        """
        reasons = list(dict.fromkeys(reason for count in counts for reason in count.losses))
        nobody = np.zeros(len(counts[0].analysed))
        # Its axes are the imputation, the reason (and lastly those analysed), and the arm.
        by_imputation = np.array(
            [[*(count.losses.get(r, nobody) for r in reasons), count.analysed] for count in counts]
        )
        # Summing from the last row gives the numbers that remain before each loss. It is those
        # that are rounded, so that the losses add up.
        remaining = np.cumsum(by_imputation.mean(axis=0)[::-1], axis=0)[::-1].round().astype(int)
        rows = {"Supplied": remaining[0]}
        for reason, lost in zip(reasons, -np.diff(remaining, axis=0), strict=True):
            if lost.any():
                rows[reason] = lost
        rows["Analysed"] = remaining[-1]
        arms = counts[0].arms
        flow = cls(
            list(rows.values()), list(rows), ["treated", "control"] if arms is None else arms
        )
        legends = [note for note in counts[0].notes if isinstance(note, str)]
        records = [[note for note in count.notes if isinstance(note, Note)] for count in counts]
        flow._notes = [*legends, *across_imputations(records)]
        if np.ptp(by_imputation, axis=0).any():
            flow._notes.append(f"Counts are means over {len(counts)} imputed data sets, rounded.")
        return flow

    @property
    def _constructor(self) -> Callable[..., pd.DataFrame]:
        """The class of whatever pandas computes from this one, which is a plain frame."""
        return pd.DataFrame

    def summary(self) -> "MatchSummary":
        """The counts as a summary table, which can be edited, given notes and exported."""
        from te_match.report.render import MatchSummary

        # The losses are indented between the first row and the last.
        body = [
            [f"{INDENT if 0 < number < len(self) - 1 else ''}{name}", *map("{:,}".format, row)]
            for number, (name, *row) in enumerate(self.itertuples())
        ]
        header = ["", *(str(name).capitalize() for name in self.columns)]
        if self.columns.name is not None:
            header = [str(self.columns.name), *map(label_text, self.columns)]
        # The column of labels wraps ("w"), and the counts are aligned on the right ("r").
        grid = Grid(header, body, "w".ljust(len(header), "r"), n_footer=1)
        return MatchSummary("From the units supplied to those analysed", [grid], self._notes)

    def as_frame(self) -> pd.DataFrame:
        """The cells as they are printed, as text."""
        return self.summary().as_frame().set_axis(self.index)

    def __getattr__(self, name: str) -> Any:
        if name in _FORMATS:
            return getattr(self.summary(), name)
        return super().__getattr__(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_FORMATS]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

"""Detect one person's follow-up that has been split into a row for each period."""

from dataclasses import dataclass

import numpy as np

from te_match.common.arrays import Floats
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.sample import Clusters
from te_match.exceptions import AssumptionWarning

# Of the pairs of successive rows in a cluster, over half must join up, and at least this many.
_LEAST_JOINED = 5
# One person's periods do not overlap, but for errors in the data. A clinic's patients' mostly do.
_MOST_OVERLAPPING = 0.05
# A period may also start on the day after the last, if that gap is at most this share of the last.
_LONGEST_GAP = 0.05


@dataclass(frozen=True)
class SplitFollowUp(Note):
    """Within each cluster the rows follow one another in time, as one person's periods do."""

    cluster_name: str
    n_joined: int

    short_label = "split follow-up"
    warning = AssumptionWarning
    disqualifies = True
    for_paper = (
        "Periods of one follow-up were analysed as separate units, which can bias the result."
    )
    consequence = (
        "Each period counts as a unit, so nobody is followed from one period to the next, and the "
        "result can be badly biased."
    )
    advice = (
        "Give each unit one row, with its covariates and treatment at the first entry, and its "
        "time and event at the last exit. If treatment starts during follow-up, give these rows to "
        "MatchCohort.from_formula, with unit=, entry= and exit=."
    )

    @property
    def finding(self) -> str:
        return (
            f"Follow-up seems to be split into periods: in {counted(self.n_joined, 'row')}, the "
            f"entry is where another row with the same {self.cluster_name} ends."
        )


def split_follow_up_notes(clusters: Clusters, entry: Floats, time: Floats) -> list[Note]:
    """A note if each cluster seems to be one person, with a row for each period of follow-up.

    Each row is observed from its ``entry`` to its ``time``. Within a cluster, successive rows join
    up if the later begins where the earlier ends, or at most one unit of time (such as a day)
    later. The note is given if most pairs join up, at least `_LEAST_JOINED` do, and hardly any
    pairs overlap in time, as different people's rows would. Matching one person's periods as if
    they were separate units can bias the result.
    """
    order = np.lexsort((entry, clusters.codes))
    is_pair = np.diff(clusters.codes[order]) == 0
    earlier = order[:-1][is_pair]
    later = order[1:][is_pair]
    gaps = entry[later] - time[earlier]
    longest_gap = np.minimum(1, _LONGEST_GAP * (time - entry)[earlier])
    n_joined = int(np.sum((gaps >= 0) & (gaps <= longest_gap)))
    if n_joined < _LEAST_JOINED or 2 * n_joined <= len(gaps):
        return []
    if np.mean(gaps < 0) > _MOST_OVERLAPPING:
        return []
    return [SplitFollowUp(clusters.name, n_joined)]

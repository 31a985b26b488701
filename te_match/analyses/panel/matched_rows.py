"""The user's rows of each event and its matches, at each lead and in the base period."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.panel.study import PanelStudy
from te_match.common.arrays import Bools, Floats, Ints, sum_by
from te_match.common.checks import listed
from te_match.common.progress import slow_step
from te_match.exceptions import LimitError, OptionError
from te_match.matching.design import MatchedDesign
from te_match.report.rows import n_row_pairs, row_pairs

# About 4 GB, at eight bytes for each value.
MAX_VALUES = 500_000_000


class _SetMembers(NamedTuple):
    """The members of every matched set: the event, and then its matches."""

    # The set's event, as a place among all the panel's events.
    event: Ints
    # The member's row of the panel in the period of the event.
    row: Ints
    is_event: Bools
    weight: Floats


@slow_step("Listing the matched rows")
def matched_rows(study: PanelStudy, prefix: str) -> pd.DataFrame:
    """The frame that `MatchPanel.matched_panel` returns, with ``prefix`` before its new columns.

    Each set of leads that share matches gives a row for every member of a matched set at each of
    those leads and in the base period.
    """
    panel = study.events.panel
    window = study.events.window
    names = ["event", "lead", "is_event", "weight", *([] if window.balanced else ["matched_for"])]
    _check_prefix(study, prefix, names)
    _refuse_too_many_values(study, len(panel.source.names) + len(names))
    panel_rows = []
    tables = []
    for leads, (design, _) in study.lead_designs.items():
        members = _set_members(study, design)
        periods = sorted([window.base, *leads])
        panel_rows.append(np.column_stack([panel.shifted(members.row, f) for f in periods]).ravel())
        columns = {
            "event": members.event.repeat(len(periods)),
            "lead": np.tile(periods, len(members.row)),
            "is_event": members.is_event.repeat(len(periods)),
            "weight": members.weight.repeat(len(periods)),
            "matched_for": leads[0],
        }
        tables.append(pd.DataFrame({name: columns[name] for name in names}))
    rows = np.concatenate(panel_rows)
    # A unit that lacks one of these periods was never an event or a candidate.
    assert rows.min() >= 0
    matched = panel.source.frame.take(rows)
    added = pd.concat(tables)
    return matched.assign(**{prefix + name: added[name].to_numpy() for name in names})


def _set_members(study: PanelStudy, design: MatchedDesign) -> _SetMembers:
    """Each matched event of one design, followed by its matches in the order of their units.

    An event is a unit's start of treatment. Its weight is the sum of its matches' weights. If
    frequency weights made a row into several units for the matching, those are one member again.
    The design's positions refer to the ``stack``, which lists the panel's rows that are events or
    candidates. Its ``events`` are the panel's rows at which treatment starts.
    """
    stack = study.events.stack
    pairs = row_pairs(design)
    event = design.sample.positions[pairs.unit]
    match = design.sample.positions[pairs.match]
    # A key packs an event and a member into one integer. The event is its own member number 0.
    n_members = len(stack.rows) + 1
    keys, key_of_entry = np.unique(
        np.r_[event * n_members, event * n_members + match + 1], return_inverse=True
    )
    event, member = np.divmod(keys, n_members)
    is_event = member == 0
    return _SetMembers(
        event=pd.Index(stack.events).get_indexer(stack.rows[event]),
        row=stack.rows[np.where(is_event, event, member - 1)],
        is_event=is_event,
        weight=sum_by(key_of_entry, np.tile(pairs.weight, 2)),
    )


def _check_prefix(study: PanelStudy, prefix: str, names: list[str]) -> None:
    """Raise an error unless the prefix is text that gives the new columns unused names."""
    if not isinstance(prefix, str):
        raise OptionError("prefix is text to put before the new columns' names, such as 'match_'.")
    source = study.events.panel.source
    if taken := [prefix + name for name in names if source.has(prefix + name)]:
        raise OptionError(
            f"The data already have {listed(taken)}. Give the new columns a prefix, as in "
            f"matched_panel(prefix={'match_' + prefix!r})."
        )


def _refuse_too_many_values(study: PanelStudy, n_columns: int) -> None:
    """Raise `LimitError` if the frame would be too large for memory."""
    n_rows = sum(
        (n_row_pairs([design]) + len(design.focal_rows)) * (len(leads) + 1)
        for leads, (design, _) in study.lead_designs.items()
    )
    if n_rows * n_columns > MAX_VALUES:
        raise LimitError(
            f"Each event has its own copy of its matches' rows, which makes about {n_rows:,} rows "
            f"of {n_columns:,} columns; the limit is {MAX_VALUES:,} values. Build the model on "
            "fewer columns, or with fewer matches for each event. .weights and plot_means() have "
            "no such limit."
        )

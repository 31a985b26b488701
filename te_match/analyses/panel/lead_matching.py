"""Match each set of leads on the events and candidates that it can use."""

from dataclasses import replace

import numpy as np

from te_match.analyses.panel.changes import describe_leads
from te_match.analyses.panel.events import (
    UNMATCHED,
    Selection,
    Stack,
)
from te_match.analyses.panel.mean import Designs, PlacedDesign
from te_match.analyses.panel.stored_designs import stored_design
from te_match.common.arrays import Ints
from te_match.common.cores import one_blas_thread
from te_match.common.progress import Progress
from te_match.exceptions import DataError
from te_match.matching.design import MatchedDesign
from te_match.matching.match import match


def match_leads(stack: Stack, whole: MatchedDesign) -> tuple[Designs, tuple[int, ...]]:
    """The design of each set of leads that share matches, and the leads that cannot be matched.

    ``whole`` is the design on all the rows of ``stack``, which are the events (starts of treatment)
    and their possible matches at any lead. Each set of leads is matched by the same rules on the
    rows that it can use, and its design comes with those rows' places in ``whole``. If no lead can
    be matched, a DataError gives the reason for the first lead.
    """
    selections = [selection for selection in stack.selections if selection.leads]
    designs = {}
    refusals = {}
    # One at a time, since each search holds a lead's coordinates and trees, which set the peak of
    # memory. How BLAS rounds a score depends on its number of threads, so that is fixed.
    with Progress("Matching the leads", len(selections)) as bar, one_blas_thread():
        for selection in selections:
            try:
                designs[selection.leads] = _match_selection(stack, whole, selection)
            except DataError as error:
                refusals[selection.leads] = error
            bar.advance()
    if not designs:
        leads, reason = next(iter(refusals.items()))
        raise DataError(f"No lead can be matched. At {describe_leads(leads)}: {reason}")
    return designs, tuple(lead for leads in refusals for lead in leads)


def _match_selection(stack: Stack, whole: MatchedDesign, selection: Selection) -> PlacedDesign:
    """The design of one set of leads, and the places of its rows among those of ``whole``.

    ``whole`` is the design on all the stacked events and candidates, and ``selection`` says which
    of them these leads can use. The selected rows are matched afresh, unless they are all the rows
    of ``whole``, whose matches then stand.
    """
    statuses = selection.statuses
    design = whole
    rows = np.flatnonzero(selection.chosen[whole.sample.positions])
    if len(rows) < len(whole.sample):
        design = match(whole.sample.take(rows, whole.sample.counts[rows]), whole.spec)
    # Events without candidates have their own line in every count, so they leave the design.
    # Before matching, the events that do have candidates are those with the status UNMATCHED.
    stays = ~stack.is_event
    stays[np.isin(stack.rows, stack.events[statuses == UNMATCHED])] = True
    kept = np.flatnonzero(stays[design.sample.positions])
    is_as_matched = len(kept) == len(rows)
    if not is_as_matched:
        design = _with_others_set_aside(design, kept)
        rows = rows[kept]
    if len(stack.selections) > 1:
        design = stored_design(design, rows, whole, is_as_matched)
    return design, rows


def _with_others_set_aside(design: MatchedDesign, rows: Ints) -> MatchedDesign:
    """The design on only these rows, with its trimmed and unmatched events counted again.

    The other rows must be in no match. They are kept as ``set_aside``, since they helped to scale
    the distance metric. An event is a treated row, and ``n_focal`` is the number of matched events.
    """
    others = np.delete(np.arange(len(design.sample)), rows)
    set_aside = design.sample.take(others, design.sample.counts[others])
    design = replace(design.on_rows(rows), set_aside=set_aside)
    events = design.sample.counts * design.sample.treated
    n_trimmed = round(events[design.geometry.trimmed].sum())
    n_unmatched = round(events.sum()) - design.n_focal - n_trimmed
    return replace(design, n_trimmed=n_trimmed, n_unmatched=n_unmatched, is_partial=False)

"""Effects by level of a variable, with the covariance that shared matches give them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, dot, sum_by
from te_match.common.checks import listed
from te_match.common.notes import Note, raise_warnings
from te_match.data.outcome import LOG_HAZARD_RATIO
from te_match.estimation.estimate import DIFFERENCE, Estimate, estimate_effect
from te_match.exceptions import (
    AssumptionWarning,
    DataError,
    LimitError,
    MatchError,
    SmallSampleWarning,
)
from te_match.followup.estimates import Estimates, labelled_notes
from te_match.inference.base import Findings, linearised
from te_match.inference.cautions import VERY_FEW_UNITS, shared_match_notes
from te_match.inference.diagnosis import allowance_notes, diagnose
from te_match.inference.influence import Influence, joint_distribution
from te_match.matching.balance import balance_notes

MAX_SUBGROUPS = 200


def subgroups(estimate: Estimate, found: Findings, by: Any) -> Estimates:
    """The effect among each level's matched focal units, checked as if it stood alone."""
    parts, sample, rows = (
        linearised(estimate, found, "subgroups"),
        estimate.sample,
        estimate.design.focal_rows,
    )
    assert sample.source is not None
    codes, levels = sample.source.groups(by, sample.positions[rows], "by")
    name = by if isinstance(by, str) else getattr(by, "name", None) or "subgroup"
    if len(levels) > MAX_SUBGROUPS:
        raise LimitError(
            f"{name!r} has {len(levels):,} levels; the limit is {MAX_SUBGROUPS}. Group its "
            "values first, for example with pd.qcut."
        )
    level_of_row, doubts = np.full(len(sample), -1), []
    level_of_row[rows] = codes

    def influences() -> Iterator[Influence]:
        for number, level in enumerate(levels):
            members = level_of_row == number
            own = _for_level(estimate, members, f"{name} = {level!r}")
            own_parts = parts if own is estimate else linearised(own, found, "subgroups")
            influence = own_parts.influence(DIFFERENCE, members)
            doubts.append((level, _doubts(own.among(members), influence, found)))
            yield influence

    distribution = joint_distribution(influences(), parts.units)
    if not found.is_clustered:
        distribution = replace(distribution, overlap=None)  # the levels hold different units
    estimand, outcome = estimate.spec.estimand, estimate.outcome.name
    estimates = Estimates(
        distribution=distribution,
        index=pd.Index(levels, name=name),
        title=f"{estimand} on {outcome}, by {name}",
        quantity=f"{estimand} on {outcome}",
        inference=found.label,
        nulls=np.full(len(levels), found.null),
        alternative=found.alternative,
        n_matched=sum_by(codes, sample.counts[rows]),
        designs=(estimate.design,),
        log_ratios=tuple(range(len(levels))) if estimate.outcome.kind == LOG_HAZARD_RATIO else (),
    )
    notes = [*_crossing_notes(estimate, by, str(name)), *_size_notes(estimates)]
    notes += labelled_notes(doubts, f"{name} = ")
    if found.accounts_for_score:
        notes.append(Note("", "These standard errors take the score as known."))
    # A doubt about the whole fit holds for its parts, unless they have been given their own.
    own = {note.brief for note in notes if note.warning}
    if estimate.outcome.for_design is not None:
        own |= {note.brief for note in estimate.outcome.notes}
    notes += [note for note in found.remarks if note.warning and note.brief not in own]
    raise_warnings(notes)
    return replace(estimates, notes=tuple(notes))


def _for_level(estimate: Estimate, members: Bools, level: str) -> Estimate:
    """A pseudo-outcome is made afresh from the level's own curves. Any other serves as it is."""
    if estimate.outcome.for_design is None:
        return estimate
    try:
        outcome = estimate.outcome.for_design(estimate.design.among(members))
    except MatchError as error:
        raise type(error)(f"For {level}: {error}") from None
    return estimate_effect(estimate.design, outcome, estimate.adjustment)


def _doubts(part: Estimate, influence: Influence, found: Findings) -> list[Note]:
    """The warnings that a level would get alone."""
    if np.isnan(influence.std_error):
        return []
    sizes, clusters = (influence.std_error, influence.allowance), found.cluster_codes
    adjusted_for = () if part.adjustment is None else part.adjustment.terms.terms
    notes = [
        *diagnose(part, *sizes, clusters),
        *allowance_notes(part, *sizes),
        *balance_notes(part.design, adjusted_for, clusters),
        *(() if part.outcome.for_design is None else part.outcome.notes),
        *(shared_match_notes(part) if np.isinf(influence.df) else ()),
    ]
    return [note for note in notes if note.warning]


def _size_notes(estimates: Estimates) -> list[Note]:
    notes, df, index = [], estimates.distribution.df, estimates.index
    if (lone := np.isnan(df)).any():
        text = f"One unit or cluster gives no standard error: {listed(index[lone], 8)}."
        notes.append(Note("no standard error", text, SmallSampleWarning))
    if (few := np.isinf(df) & (estimates.n_matched < VERY_FEW_UNITS)).any():
        text = (
            f"With under {VERY_FEW_UNITS} units, these levels' tests reject too often: "
            f"{listed(index[few], 8)}."
        )
        notes.append(Note("small subgroups", text, SmallSampleWarning, "Use fit('sandwich')."))
    return notes


def _crossing_notes(estimate: Estimate, by: Any, name: str) -> list[Note]:
    sample, design = estimate.sample, estimate.design
    assert sample.source is not None
    used, crossing = np.flatnonzero(design.unit_weights), 0.0
    # A variable that only the focal units have, such as the kind of treatment, cannot be crossed.
    with suppress(DataError):
        level = np.full(len(sample), -1)
        level[used] = sample.source.groups(by, sample.positions[used], "by")[0]
        for number in np.unique(level[design.focal_rows]):
            usage = design.usage_by(design.is_focal & (level == number))
            crossing += dot(sample.counts * (level != number), usage) / design.n_focal
    if not crossing:
        return []
    text = (
        f"{max(crossing, 0.001):.1%} of the matches cross the levels of {name}, so units are not "
        "compared within their own subgroup."
    )
    return [Note("matches cross", text, AssumptionWarning, "Add the variable to exact=.")]

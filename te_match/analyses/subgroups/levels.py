"""Effects by level of a variable, with the covariance that shared matches give them."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from te_match.analyses.subgroups.notes import (
    LevelFit,
    LevelHasNoRatio,
    LevelNotEstimable,
    LevelsTakeScoreAsKnown,
    MatchesCross,
    NoMatchWithinLevel,
    SmallSubgroup,
)
from te_match.common.arrays import Bools, Ints, dot
from te_match.common.checks import listed
from te_match.common.notes import Note
from te_match.data.columns import missing_rows, normalised
from te_match.data.sample import Sample
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.exceptions import LimitError, MatchError
from te_match.inference.base import Findings, Refusal, apply_method, linearised, with_remarks
from te_match.inference.cautions import (
    VERY_FEW_UNITS,
    ScoreTakenAsKnown,
    degrees_of_freedom_notes,
    shared_match_notes,
)
from te_match.inference.diagnosis import allowance_notes, diagnose
from te_match.inference.following import require_follow_up
from te_match.inference.influence import Influence, Linearised, joint_distribution
from te_match.inference.references import Normal
from te_match.matching.balance import balance_notes
from te_match.results.call import Step, chained
from te_match.results.fits import Fits
from te_match.results.joining import without_covariance
from te_match.results.statistic import Ratio
from te_match.results.study import Fit, LoneUnit, NoTestPossible

MAX_SUBGROUPS = 200


def level_fits(whole: Fits, by: Any, n_together: int = 1) -> Fits:
    """The effect among each level's matched focal units, checked as if it stood alone."""
    [fit] = whole.fits
    estimate = fit.estimate
    found = fit.found
    require_follow_up(found.method, "subgroups")
    parts = linearised(estimate, found, "subgroups") if whole.has_covariance else None
    sample = estimate.sample
    rows = estimate.design.focal_rows
    assert sample.source is not None
    codes, levels = sample.source.groups(by, sample.positions[rows], "by")
    name = by if isinstance(by, str) else getattr(by, "name", None) or "subgroup"
    if len(levels) > MAX_SUBGROUPS:
        raise LimitError(
            f"{name!r} has {len(levels):,} levels; the limit is {MAX_SUBGROUPS}. Group its "
            "values first, for example with pd.qcut."
        )
    level_of_row = np.full(len(sample), -1)
    level_of_row[rows] = codes
    known_level = _known_levels(sample, by, str(name))
    fits: list[Fit] = []
    refusals = []

    # One at a time, since the terms of many levels would take much memory.
    def influences() -> Iterator[Influence]:
        for number in range(len(levels)):
            members = level_of_row == number
            is_match = estimate.design.usage_by(members) > 0
            is_outside = (known_level >= 0) & (known_level != known_level[members][0])
            try:
                if parts is None:
                    own = _tested_level(fit, members, n_together)
                    influence = _no_influence(sample)
                else:
                    own, influence = _level_fit(fit, parts, members, n_together)
            except LimitError:
                raise
            except MatchError as error:
                refusals.append(error)
                own, influence = _without_estimate(fit, members, error)
            fits.append(replace(own, n_outside=sample.counts[is_match & is_outside].sum()))
            yield influence

    if parts is None:
        deque(influences(), maxlen=0)  # a test has no terms, so only the fits are kept
        distribution = without_covariance(fits)
    else:
        distribution = joint_distribution(influences(), parts.units)
    if len(refusals) == len(levels):
        raise type(refusals[0])(f"For {name} = {listed([levels[0]])}: {refusals[0]}")
    if not found.is_clustered:
        distribution = replace(distribution, overlap=None)  # the levels hold different units
    return Fits(
        fits=tuple(fits),
        index=pd.Index(levels, name=name),
        title=f"{whole.quantity}, by {name}",
        quantity=whole.quantity,
        steps=chained(whole.steps, Step.of("res", ".subgroups", [by])),
        remarks=(*_crossing_notes(estimate, known_level, str(name)), *_inherited_notes(fit, fits)),
        known_distribution=distribution,
    )


def as_log_ratios(levels: Fits, ratio: Ratio) -> Fits:
    """The same fits for the log of a ratio between the arms, by the delta method."""
    parts = {
        fit.estimate: linearised(fit.estimate, fit.found, "ratio", needs_error=False)
        for fit in levels.fits
    }
    influences = []
    fits = []
    for fit in levels.fits:
        treated, control = fit.arm_figures
        edge = fit.estimate.rounding
        remarks = fit.found.remarks
        if all(ratio.floor + edge < own < ratio.ceiling - edge for own in (treated, control)):
            slopes = {True: ratio.slope(treated), False: -ratio.slope(control)}
            influence = parts[fit.estimate].influence(slopes, fit.members)
            influence = influence._replace(value=ratio.link(treated) - ratio.link(control))
        else:
            influence = _no_influence(fit.estimate.sample)
            if not np.isnan(fit.value):
                remarks += (LevelHasNoRatio(),)
        influences.append(influence)
        found = fit.found.restated(influence.reference, remarks)
        fits.append(replace(fit, found=found, members=fit.rows))
    distribution = joint_distribution(influences, parts[levels.fits[0].estimate].units)
    if levels.distribution.overlap is None:
        distribution = replace(distribution, overlap=None)
    return replace(levels, fits=tuple(fits), known_distribution=distribution)


def _level_fit(
    whole: Fit, parts: Linearised, members: Bools, n_together: int
) -> tuple[LevelFit, Influence]:
    """The fit among these focal rows, and its terms. ``parts`` gives the terms of the whole."""
    study = whole.study
    found = whole.found
    outcome_notes: tuple[Note, ...] = ()
    if not study.statistic.suits_any_subgroup:
        study = study.estimating(study.statistic.for_subgroup(), members)
        parts = linearised(study.estimate, found, "subgroups")
        outcome_notes = study.estimate.outcome.notes
    influence = parts.influence(DIFFERENCE, members)
    doubts = _doubts(study.estimate.among(members), influence, found, n_together)
    return LevelFit(
        study, _restated(found, influence, [*doubts, *outcome_notes]), members
    ), influence


def _tested_level(whole: Fit, members: Bools, n_together: int) -> LevelFit:
    """The fit among these focal rows, by a test of its own."""
    study = whole.study
    if not study.statistic.suits_any_subgroup:
        study = study.estimating(study.statistic.for_subgroup(), members)
    estimate = study.estimate.among(members)
    try:
        found = apply_method(whole.found.method, estimate, n_together)
    except Refusal as refusal:
        untested = Normal(estimate.value, np.nan)
        found = whole.found.restated(untested, [NoTestPossible(str(refusal))])
    else:
        serious = [note for note in _balance_notes(estimate, found) if note.warning]
        found = with_remarks(found, serious)
    return LevelFit(study, found, members)


def _balance_notes(level: Estimate, found: Findings) -> list[Note]:
    adjusted_for = () if level.adjustment is None else level.adjustment.terms.terms
    return list(balance_notes(level.design, adjusted_for, found.cluster_codes))


def _without_estimate(whole: Fit, members: Bools, error: MatchError) -> tuple[LevelFit, Influence]:
    """What stands for a level that cannot give the statistic, so that the other levels stand."""
    sample = whole.estimate.sample
    used = sample.counts * (whole.estimate.design.among(members).unit_weights > 0)
    treated = used * sample.treated
    controls = used * ~sample.treated
    events = whole.study.statistic.event_counts(whole.estimate.outcome)
    n_events = None if events is None else (dot(treated, events), dot(controls, events))
    reason = LevelNotEstimable((treated.sum(), controls.sum()), n_events, str(error))
    influence = _no_influence(sample)
    return LevelFit(whole.study, _restated(whole.found, influence, [reason]), members), influence


def _no_influence(sample: Sample) -> Influence:
    zeros = np.zeros(len(sample))
    return Influence(value=np.nan, terms=zeros, weights=zeros, variance=np.nan, df=np.nan)


def _restated(found: Findings, influence: Influence, notes: list[Note]) -> Findings:
    """The method's findings for a level, whose standard error takes any score as known."""
    return replace(found.restated(influence.reference, notes), accounts_for_score=False)


def _doubts(part: Estimate, influence: Influence, found: Findings, n_together: int) -> list[Note]:
    """The warnings that a level would get alone, and any allowance in its standard error."""
    if np.isnan(influence.std_error):
        return [LoneUnit()]
    sizes = influence.std_error, influence.allowance
    notes = [
        *diagnose(part, *sizes, found.cluster_codes, n_together),
        *_balance_notes(part, found),
        *influence.notes,
    ]
    if np.isinf(influence.df):
        notes += shared_match_notes(part)
    if np.isinf(influence.df) and part.design.n_focal < VERY_FEW_UNITS:
        notes.append(SmallSubgroup())
    serious = [note for note in notes if note.warning]
    return [*serious, *allowance_notes(part, *sizes), *degrees_of_freedom_notes(influence.df)]


def _inherited_notes(whole: Fit, levels: list[Fit]) -> Iterator[Note]:
    """The whole fit's warnings and its note on the score, unless the levels have their own."""
    if whole.found.accounts_for_score:
        yield LevelsTakeScoreAsKnown()
    own = {note.kind for fit in levels for note in fit.found.remarks}
    if not whole.study.statistic.suits_any_subgroup:
        own |= {note.kind for note in whole.estimate.outcome.notes}
    for note in whole.found.remarks:
        if (note.warning or isinstance(note, ScoreTakenAsKnown)) and note.kind not in own:
            yield note


def _known_levels(sample: Sample, by: Any, name: str) -> Ints:
    """A number for each row's level, in either arm; -1 where it is unknown."""
    assert sample.source is not None
    column = normalised(sample.source.grouping(by, "by").iloc[sample.positions])
    return np.where(missing_rows(column, name), -1, pd.factorize(column)[0])


def _crossing_notes(estimate: Estimate, level: Ints, name: str) -> list[Note]:
    """The note that matches cross the levels, if any do. One of unknown level does not count."""
    sample = estimate.sample
    design = estimate.design
    crossing = 0.0
    for number in np.unique(level[design.focal_rows]):
        usage = design.usage_by(design.is_focal & (level == number))
        crossing += dot(sample.counts * (level != number) * (level >= 0), usage) / design.n_focal
    if not crossing:
        return []
    # What no stratum has in both arms, such as a dose or a date of treatment, cannot be matched on.
    cell = sample.stratum * (level.max() + 2) + level + 1
    if not np.isin(cell[sample.treated & (level >= 0)], cell[~sample.treated]).any():
        return [NoMatchWithinLevel(name)]
    return [MatchesCross(name, crossing)]

"""Effects by level of a variable, with the covariance that shared matches give them.

A level's members are its focal rows: those of the units that look for matches. They keep the
matches that they have in the whole design, even where those belong to another level.
"""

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
    NobodyMatched,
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
from te_match.results.study import Fit, LoneUnit, NoTestPossible, Study

MAX_SUBGROUPS = 200


def grouping_name(by: Any) -> Any:
    """The name of a variable that is given by name or as values."""
    return by if isinstance(by, str) else getattr(by, "name", None) or "subgroup"


def can_rematch(study: Study) -> bool:
    """Whether the study is a plain cross-section, whose outcomes owe nothing to its matches."""
    return type(study) is Study and study.design.sample.periods is None


def level_fits(whole: Fits, by: Any, n_together: int = 1, rows: Ints | None = None) -> Fits:
    """A fit for each level of a variable, with the covariance that shared matches give them.

    A level's effect is the mean over its focal units (those that look for matches), which keep the
    matches that they have in the whole design. Each level is checked as if it stood alone. A level
    that cannot give the statistic is NaN with a note; if no level can, the first error is raised. A
    randomization test is run in each level apart, and gives no covariance.

    Parameters
    ----------
    whole
        It holds the one overall fit, whose method of inference the levels follow.
    by
        A column's name, or a value for each row of the data.
    n_together
        The number of estimates that are checked together, such as a panel's leads. The check for
        long tails makes a Bonferroni correction for that number.
    rows
        The rows whose levels get a fit; by default the matched focal rows, which they must include.
        A level in which none was matched is NaN.
    """
    [fit] = whole.fits
    estimate = fit.estimate
    findings = fit.found
    require_follow_up(findings.method, "subgroups")
    linearisation = linearised(estimate, findings, "subgroups") if whole.has_covariance else None
    sample = estimate.sample
    name = grouping_name(by)
    rows = estimate.design.focal_rows if rows is None else rows
    level_of_row, levels = _levels_in(sample, rows, by, name)
    known_level = known_levels(sample, by, str(name))
    fits: list[Fit] = []
    refusals = []

    def fit_each_level() -> Iterator[Influence]:
        """Yield each level's influence terms, and append its fit to ``fits`` on the way.

        The terms are each unit's contribution to the level's error. They come one level at a time,
        since those of many levels would take much memory. A level that cannot be estimated gets a
        NaN fit, and its error goes to ``refusals``. A randomization test has no ``linearisation``,
        so its levels yield terms of 0.
        """
        for number in range(len(levels)):
            members = (level_of_row == number) & estimate.design.is_focal
            if not members.any():
                fits.append(_without_matches(fit, level_of_row == number))
                yield _no_influence(sample)
                continue
            try:
                if linearisation is None:
                    level_fit = _tested_level(fit, members, n_together)
                    influence = _no_influence(sample)
                else:
                    level_fit, influence = _level_fit(fit, linearisation, members, n_together)
            except LimitError:
                raise
            except MatchError as error:
                refusals.append(error)
                level_fit, influence = _without_estimate(fit, members, error)
            n_outside = _n_matches_outside(estimate, members, known_level)
            fits.append(replace(level_fit, n_outside=n_outside))
            yield influence

    if linearisation is None:
        deque(fit_each_level(), maxlen=0)  # runs it to the end, only to fill `fits`
        distribution = without_covariance(fits)
    else:
        distribution = joint_distribution(fit_each_level(), linearisation.units)
    with_matches = [level for level, each in zip(levels, fits, strict=True) if each.rows.any()]
    if len(refusals) == len(with_matches):
        raise type(refusals[0])(f"For {name} = {listed(with_matches[:1])}: {refusals[0]}")
    if not findings.is_clustered:
        # The levels hold different units, so their variances count as separately estimated.
        distribution = replace(distribution, overlap=None)
    return Fits(
        fits=tuple(fits),
        index=pd.Index(levels, name=name),
        title=f"{whole.quantity}, by {name}",
        quantity=whole.quantity,
        steps=chained(whole.steps, Step.of("res", ".subgroups", [by])),
        remarks=(*_crossing_notes(fit.study, known_level, str(name)), *_inherited_notes(fit, fits)),
        known_distribution=distribution,
    )


def _levels_in(sample: Sample, rows: Ints, by: Any, name: Any) -> tuple[Ints, list[Any]]:
    """Each row's position among the levels of the variable ``by``, and those levels.

    Only these ``rows`` count, and any other has -1. ``name`` is what the error for too many levels
    calls the variable.
    """
    assert sample.source is not None
    codes, levels = sample.source.groups(by, sample.positions[rows], "by")
    if len(levels) > MAX_SUBGROUPS:
        raise LimitError(
            f"{name!r} has {len(levels):,} levels; the limit is {MAX_SUBGROUPS}. Group its "
            "values first, for example with pd.qcut."
        )
    level_of_row = np.full(len(sample), -1)
    level_of_row[rows] = codes
    return level_of_row, levels


def _n_matches_outside(estimate: Estimate, members: Bools, known_level: Ints) -> float:
    """How many of the units that serve as matches for one level's ``members`` are of another level.

    ``known_level`` numbers each row's level. A row with -1 has no known level, and does not count.
    """
    is_match = estimate.design.usage_by(members) > 0
    is_outside = (known_level >= 0) & (known_level != known_level[members][0])
    n_outside: float = estimate.sample.n_units_in(is_match & is_outside)
    return n_outside


def as_log_ratios(levels: Fits, ratio: Ratio) -> Fits:
    """The same subgroups' fits, for the log of a ratio between the arms in place of the difference.

    This is for a forest plot of ratios. ``ratio`` has the link, such as the log, that is applied to
    each arm's figure (its risk or rate), with the link's derivative and domain. Standard errors and
    covariances follow by the delta method. A level with a figure outside that domain is NaN, with a
    note.
    """
    linearisations = {
        fit.estimate: linearised(fit.estimate, fit.found, "ratio", needs_error=False)
        for fit in levels.fits
    }
    influences = []
    fits = []
    for fit in levels.fits:
        treated, control = fit.arm_figures
        margin = fit.estimate.rounding
        remarks = fit.found.remarks
        if all(
            ratio.floor + margin < figure < ratio.ceiling - margin for figure in (treated, control)
        ):
            slopes = {True: ratio.slope(treated), False: -ratio.slope(control)}
            influence = linearisations[fit.estimate].influence(slopes, fit.members)
            influence = influence._replace(value=ratio.link(treated) - ratio.link(control))
        else:
            influence = _no_influence(fit.estimate.sample)
            if not np.isnan(fit.value):
                remarks += (LevelHasNoRatio(),)
        influences.append(influence)
        findings = fit.found.restated(influence.reference, remarks)
        # With explicit members, even the overall fit takes its value from these findings.
        fits.append(replace(fit, found=findings, members=fit.rows))
    distribution = joint_distribution(influences, linearisations[levels.fits[0].estimate].units)
    if levels.distribution.overlap is None:
        distribution = replace(distribution, overlap=None)
    return replace(levels, fits=tuple(fits), known_distribution=distribution)


def _level_fit(
    whole: Fit, linearisation: Linearised, members: Bools, n_together: int
) -> tuple[LevelFit, Influence]:
    """The fit in one subgroup, and its influence terms: each unit's contribution to its error.

    Parameters
    ----------
    whole
        The overall fit, whose matches and method the subgroup keeps.
    linearisation
        It gives the influence terms of the overall estimate, among any of its rows.
    members
        A mask of the subgroup's focal rows, which are those that look for matches.
    n_together
        The number of estimates that are checked together, such as a panel's leads. The check for
        long tails makes a Bonferroni correction for that number.
    """
    study = whole.study
    findings = whole.found
    outcome_notes: tuple[Note, ...] = ()
    if not study.statistic.suits_any_subgroup:
        # Any statistic but a mean has pseudo-outcomes, which depend on the units that it is for.
        study = study.estimating(study.statistic.for_subgroup(), members)
        linearisation = linearised(study.estimate, findings, "subgroups")
        outcome_notes = study.estimate.outcome.notes
    influence = linearisation.influence(DIFFERENCE, members)
    doubts = _doubts(study.estimate.among(members), influence, findings, n_together)
    level_findings = _restated(findings, influence, [*doubts, *outcome_notes])
    return LevelFit(study, level_findings, members), influence


def _tested_level(whole: Fit, members: Bools, n_together: int) -> LevelFit:
    """The fit in one subgroup, from running the ``whole`` fit's randomization test on it alone.

    ``members`` is a mask of the subgroup's focal rows, which are those that look for matches. If
    the test refuses them, the estimate stands without a p-value, and a note says why. Otherwise any
    warnings about the subgroup's covariate balance are added. ``n_together`` is the number of
    estimates that are checked together, for a Bonferroni correction in the check for long tails.
    """
    study = whole.study
    if not study.statistic.suits_any_subgroup:
        # Any statistic but a mean has pseudo-outcomes, which depend on the units that it is for.
        study = study.estimating(study.statistic.for_subgroup(), members)
    estimate = study.estimate.among(members)
    try:
        findings = apply_method(whole.found.method, estimate, n_together)
    except Refusal as refusal:
        untested = Normal(estimate.value, np.nan)
        findings = whole.found.restated(untested, [NoTestPossible(str(refusal))])
    else:
        imbalances = [note for note in _balance_notes(estimate, findings) if note.warning]
        findings = with_remarks(findings, imbalances)
    return LevelFit(study, findings, members)


def _balance_notes(level: Estimate, findings: Findings) -> list[Note]:
    """The notes on one level's covariate balance, given the terms that a regression adjusts for."""
    adjusted_for = () if level.adjustment is None else level.adjustment.terms.terms
    return list(balance_notes(level.design, adjusted_for, findings.cluster_codes))


def _without_estimate(whole: Fit, members: Bools, error: MatchError) -> tuple[LevelFit, Influence]:
    """A NaN fit and empty influence terms, for a subgroup whose estimate raised this ``error``.

    The two are placeholders, so that the other subgroups can still be reported. ``whole`` is the
    overall fit, and ``members`` is a mask of the subgroup's focal rows (those that look for
    matches). The fit's note counts, in each arm, those units and their matches, and any events
    among them.
    """
    sample = whole.estimate.sample
    events = whole.study.statistic.event_counts(whole.estimate.outcome)
    used = sample.units_counted(whole.estimate.design.among(members).unit_weights > 0, events)
    treated = used * sample.treated
    controls = used * ~sample.treated
    n_events = None if events is None else (dot(treated, events), dot(controls, events))
    reason = LevelNotEstimable((treated.sum(), controls.sum()), n_events, str(error))
    influence = _no_influence(sample)
    return LevelFit(whole.study, _restated(whole.found, influence, [reason]), members), influence


def _without_matches(whole: Fit, unmatched: Bools) -> LevelFit:
    """A NaN fit without members, for a level whose focal rows are all ``unmatched``."""
    sample = whole.estimate.sample
    reason = NobodyMatched(round(sample.counts[unmatched].sum()), whole.estimate.spec.focal_noun)
    findings = _restated(whole.found, _no_influence(sample), [reason])
    return LevelFit(whole.study, findings, np.zeros(len(sample), dtype=bool))


def _no_influence(sample: Sample) -> Influence:
    """Influence terms of 0 with a NaN value and variance, for a level that has no terms."""
    zeros = np.zeros(len(sample))
    return Influence(value=np.nan, terms=zeros, weights=zeros, variance=np.nan, df=np.nan)


def _restated(findings: Findings, influence: Influence, notes: list[Note]) -> Findings:
    """The method's findings for a level, whose standard error takes any score as known."""
    return replace(findings.restated(influence.reference, notes), accounts_for_score=False)


def _doubts(
    level: Estimate, influence: Influence, findings: Findings, n_together: int
) -> list[Note]:
    """The notes on one subgroup's estimate: the warnings that it would get if it were fitted alone.

    After the warnings come a note if the standard error was widened to make room for bias, and a
    note if there are few degrees of freedom. A subgroup without a standard error gets only the note
    that says why.

    Parameters
    ----------
    level, influence
        The subgroup's estimate, and the record of its standard error and degrees of freedom.
    findings
        The overall fit's inference, which has the clusters.
    n_together
        The number of estimates that are checked together, such as a panel's leads. The check for
        long tails makes a Bonferroni correction for that number.
    """
    std_error = influence.std_error
    if np.isnan(std_error):
        return [LoneUnit()]
    notes = [
        *diagnose(level, std_error, influence.allowance, findings.cluster_codes, n_together),
        *_balance_notes(level, findings),
        *influence.notes,
    ]
    # Unlike Student's, a normal interval makes no room for a variance that rests on few units.
    if np.isinf(influence.df):
        notes += shared_match_notes(level)
        if level.design.n_focal < VERY_FEW_UNITS:
            notes.append(SmallSubgroup())
    return [
        *(note for note in notes if note.warning),
        *allowance_notes(level, std_error, influence.allowance),
        *degrees_of_freedom_notes(influence.df),
    ]


def _inherited_notes(whole: Fit, levels: list[Fit]) -> Iterator[Note]:
    """The notes of the overall fit that also apply to its subgroups, the ``levels``.

    They are the warnings of the overall fit, ``whole``, and any note that its standard error treats
    an estimated score (such as the propensity score) as known. A kind of note that some level
    already has is left out. If the overall standard error allowed for estimating the score, a
    further note says that the levels' standard errors do not.
    """
    if whole.found.accounts_for_score:
        yield LevelsTakeScoreAsKnown()
    covered_kinds = {note.kind for fit in levels for note in fit.found.remarks}
    if not whole.study.statistic.suits_any_subgroup:
        # Each level made its own pseudo-outcomes, so the notes on the overall ones do not apply.
        covered_kinds |= {note.kind for note in whole.estimate.outcome.notes}
    for note in whole.found.remarks:
        if (note.warning or isinstance(note, ScoreTakenAsKnown)) and note.kind not in covered_kinds:
            yield note


def known_levels(sample: Sample, by: Any, name: str) -> Ints:
    """A number for each row's level, in either arm; -1 where it is unknown."""
    assert sample.source is not None
    column = normalised(sample.source.grouping(by, "by").iloc[sample.positions])
    return np.where(missing_rows(column, name), -1, pd.factorize(column)[0])


def _crossing_notes(study: Study, level: Ints, name: str) -> list[Note]:
    """A note if some units are matched outside their own level of the variable called ``name``.

    ``level`` numbers each row's level, with -1 where the level is unknown. A match of unknown level
    does not count as crossing. The note gives the share of the matches' weight that crosses levels,
    and advises matching within them. If no unit could have been matched within its level, another
    note says that instead.
    """
    sample = study.estimate.sample
    design = study.estimate.design
    crossing_share = 0.0
    for number in np.unique(level[design.focal_rows]):
        # The weight with which each unit serves as a match for this level.
        usage = design.usage_by(design.is_focal & (level == number))
        units_of_other_levels = sample.counts * (level != number) * (level >= 0)
        crossing_share += dot(units_of_other_levels, usage) / design.n_focal
    if not crossing_share:
        return []
    if not shares_a_level(sample, level):
        return [NoMatchWithinLevel(name)]
    return [MatchesCross(name, crossing_share, can_rematch(study))]


def shares_a_level(sample: Sample, level: Ints) -> bool:
    """Whether any stratum has a level in both arms, as none has for a dose or a date of treatment.

    ``level`` numbers each row's level, with -1 where it is unknown.
    """
    stratum_and_level = sample.stratum * (level.max() + 2) + level + 1  # a number for each pair
    of_treated = stratum_and_level[sample.treated & (level >= 0)]
    return bool(np.isin(of_treated, stratum_and_level[~sample.treated]).any())

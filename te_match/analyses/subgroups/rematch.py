"""Subgroups whose units are matched again, each within its own level.

A score balances the covariates on average, and not pair by pair. So after matching on a score, a
level's units and their matches from other levels may differ in every covariate that the levels
differ in. Matching again with the variable held exact compares each level with itself.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from te_match.analyses.subgroups.levels import (
    can_rematch,
    grouping_name,
    known_levels,
    level_fits,
    shares_a_level,
)
from te_match.analyses.subgroups.notes import (
    LevelUnknown,
    OnlyWithOutcome,
    RematchedFit,
)
from te_match.common.arrays import Bools, Ints, are_nested
from te_match.common.cache import fingerprint
from te_match.common.checks import listed
from te_match.common.notes import Note
from te_match.data.columns import normalised
from te_match.estimation.estimate import estimate_effect
from te_match.exceptions import DataError, NotApplicableError, OptionError
from te_match.inference.base import apply_method
from te_match.inference.following import require_follow_up
from te_match.matching.design import MatchedDesign
from te_match.matching.pairing import count_crowded_out
from te_match.matching.within_levels import match_within
from te_match.results.fits import Fits
from te_match.results.study import Fit, Study


def check_rematch(rematch: Any, study: Study) -> None:
    """Refuse a ``rematch`` that is no flag, or that is true for a study that cannot do it."""
    if not (rematch is None or isinstance(rematch, bool | np.bool_)):
        raise OptionError(f"rematch must be True, False or None; got {rematch!r:.60}.")
    if rematch is not None and study.design.spec.is_crude:
        raise OptionError(
            "A crude comparison has no matches, and always compares the arms within each level. "
            "Leave out rematch."
        )
    if rematch and not can_rematch(study):
        raise NotApplicableError(
            "rematch=True is for a cross-section. In this design, who is matched also decides what "
            "is followed up, so add the variable to the model's exact= instead."
        )


def fits_by_level(whole: Fits, by: Any, rematch: bool | None) -> Fits:
    """A fit for each level of the variable ``by``, with new matches if ``rematch`` calls for them.

    ``whole`` holds the overall fit. None matches again only after matching on a score with no bias
    regression. The matches stay if they cannot cross the levels, as with a variable in ``exact``.
    By default they also stay if no level is in both arms, as with a dose.
    """
    [fit] = whole.fits
    if fit.estimate.spec.is_crude:
        return _crude_fits(whole, by)
    if not (_needs_new_matches(fit.study) if rematch is None else rematch):
        return level_fits(whole, by)
    require_follow_up(fit.found.method, "subgroups")
    sample = fit.estimate.sample
    assert sample.source is not None
    name = grouping_name(by)
    # This is called only for its errors, as when a matched unit has no level.
    sample.source.groups(by, sample.positions[fit.estimate.design.focal_rows], "by")
    level = known_levels(sample, by, str(name))
    if are_nested(sample.stratum, level):
        return level_fits(whole, by)
    if not shares_a_level(sample, level):
        if rematch is None:
            return level_fits(whole, by)
        raise NotApplicableError(
            f"No unit has a possible match in its own level of {name}, so the levels cannot be "
            "matched again. Leave out rematch=True, and each unit keeps its matches."
        )
    return _rematched_fits(whole, by, level)


def _crude_fits(whole: Fits, by: Any) -> Fits:
    """The crude comparison within each level of ``by``. Every level must have both arms."""
    [fit] = whole.fits
    require_follow_up(fit.found.method, "subgroups")
    sample = fit.estimate.sample
    assert sample.source is not None
    level, names = sample.source.groups(by, sample.positions, "by")
    if len(lone := np.setxor1d(level[sample.treated], level[~sample.treated])):
        raise DataError(
            f"Only one arm has {grouping_name(by)} = {listed([names[lone[0]]])}, so there is "
            "nothing to compare there. Merge that level with another."
        )
    study = _rematched_study(fit.study, by, level)
    overall = Fit(study, apply_method(fit.found.method, study.estimate))
    levels = level_fits(replace(whole, fits=(overall,)), by)
    dropped = fit.study.design.dropped
    return levels if dropped is None else replace(levels, remarks=(*levels.remarks, dropped.note))


def _needs_new_matches(study: Study) -> bool:
    """Whether it is a cross-section matched on a score alone, with no bias regression."""
    spec = study.design.spec
    is_on_score = spec.matched_score is not None and not spec.metric.measures_covariates
    return can_rematch(study) and is_on_score and study.estimate.adjustment is None


def _rematched_fits(whole: Fits, by: Any, level: Ints) -> Fits:
    """The fits in each level of ``by`` on new matches. ``level`` numbers each row's, or is -1."""
    [fit] = whole.fits
    study = _rematched_study(fit.study, by, level)
    design = study.design
    overall = Fit(study, apply_method(fit.found.method, study.estimate))
    is_eligible = np.isin(design.sample.treated, design.spec.focal_arms) & ~design.geometry.trimmed
    rows = np.flatnonzero(is_eligible & (level >= 0))
    levels = level_fits(replace(whole, fits=(overall,)), by, rows=rows)
    assert design.sample.source is not None
    numbers, _ = design.sample.source.groups(by, design.sample.positions[rows], "by")
    fits = tuple(
        _with_losses(level_fit, rows[(numbers == number) & ~design.is_focal[rows]])
        for number, level_fit in enumerate(levels.fits)
    )
    notes = _notes_on_rows(fit.study, str(levels.index.name), level < 0)
    return replace(levels, fits=fits, remarks=(*levels.remarks, *notes))


def _rematched_study(study: Study, by: Any, level: Ints) -> Study:
    """The study of the rows that have the outcome, matched within each level of ``by``.

    Its estimate keeps the outcome. Any pseudo-outcomes are then those of the old matches, which
    does no harm, since each level makes its own.
    """
    design = _rematched_design(study.analysed_design, by, level)
    if _n_without_outcome(study):
        design = _counting_as_incomplete(design, study.design)
    adjustment = study.analysed_adjustment
    return replace(
        study,
        design=design,
        analysed_design=design,
        adjustment=adjustment,
        found_estimate=estimate_effect(design, study.estimate.outcome, adjustment),
    )


def _rematched_design(design: MatchedDesign, by: Any, level: Ints) -> MatchedDesign:
    """The design matched within each level, which all its outcomes and methods then share."""
    sample = design.sample
    assert sample.source is not None
    column = normalised(sample.source.grouping(by, "by").iloc[sample.positions])
    # Values such as pd.cut(data.age, 3) have the name of a column that they are not.
    name = by if isinstance(by, str) else f"{grouping_name(by)} (levels)"
    key = ("matched within", name, fingerprint(level), tuple(map(str, column.unique())))
    try:
        return design.cache.get_or_compute(key, lambda: match_within(design, name, column, level))
    except DataError:
        raise DataError(
            f"No {design.spec.focal_noun} has enough eligible matches in its own level of "
            f"{grouping_name(by)}. Use fewer levels, or rematch=False to keep the matches."
        ) from None


def _counting_as_incomplete(design: MatchedDesign, whole: MatchedDesign) -> MatchedDesign:
    """The design, with the units that only the ``whole`` has counted as missing in ``flow()``."""
    sample = design.sample
    treated, controls = (
        known + whole.sample.arm_size(arm) - sample.arm_size(arm)
        for arm, known in zip((True, False), sample.description.n_incomplete, strict=True)
    )
    description = replace(sample.description, n_incomplete=(treated, controls))
    return replace(design, sample=replace(sample, description=description))


def _with_losses(fit: Fit, unmatched: Ints) -> RematchedFit:
    """A level's fit, with the counts of its rows that are ``unmatched``."""
    design = fit.estimate.design
    return RematchedFit(
        fit.study,
        fit.found,
        fit.members,
        n_unmatched=round(design.sample.counts[unmatched].sum()),
        n_crowded_out=count_crowded_out(design.sample, design.spec, design.cells, unmatched),
    )


def _notes_on_rows(study: Study, name: str, lacks_level: Bools) -> list[Note]:
    """The notes on units that the new matches could not use, for want of a level or an outcome."""
    notes: list[Note] = []
    if n_unknown := round(study.estimate.sample.counts[lacks_level].sum()):
        notes.append(LevelUnknown(name, n_unknown))
    if n_without_outcome := _n_without_outcome(study):
        notes.append(OnlyWithOutcome(n_without_outcome))
    return notes


def _n_without_outcome(study: Study) -> int:
    """The number of units that lack the outcome, whether or not they were matched at first."""
    return study.design.sample.n_units - study.analysed_design.sample.n_units

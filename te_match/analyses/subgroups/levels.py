"""Effects by level of a variable, with the covariance that shared matches give them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, dot
from te_match.common.checks import listed
from te_match.common.notes import Note, TextNote
from te_match.data.columns import missing_rows, normalised
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.exceptions import (
    AssumptionWarning,
    LimitError,
    MatchError,
    SmallSampleWarning,
)
from te_match.inference.base import Findings, linearised
from te_match.inference.cautions import VERY_FEW_UNITS, shared_match_notes
from te_match.inference.diagnosis import allowance_notes, diagnose
from te_match.inference.influence import Influence, joint_distribution
from te_match.matching.balance import balance_notes
from te_match.results.call import Step, chained
from te_match.results.fits import Fits
from te_match.results.statistic import Ratio
from te_match.results.study import Fit, LoneUnit, Study

MAX_SUBGROUPS = 200


def level_fits(whole: Fits, by: Any, n_together: int = 1) -> Fits:
    """The effect among each level's matched focal units, checked as if it stood alone."""
    [fit] = whole.fits
    estimate = fit.estimate
    found = fit.found
    parts = linearised(estimate, found, "subgroups")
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
    fits = []

    # One at a time, since the terms of many levels would take much memory.
    def influences() -> Iterator[Influence]:
        for number, level in enumerate(levels):
            members = level_of_row == number
            study = _for_level(fit.study, members, f"{name} = {listed([level])}")
            own = study.estimate
            own_parts = parts if own is estimate else linearised(own, found, "subgroups")
            influence = own_parts.influence(DIFFERENCE, members)
            doubts = _doubts(own.among(members), influence, found, n_together)
            if own is not estimate:
                doubts += own.outcome.notes
            # A level's standard error takes any score as known.
            restated = replace(
                found.restated(influence.reference, doubts), accounts_for_score=False
            )
            fits.append(Fit(study, restated, members))
            yield influence

    distribution = joint_distribution(influences(), parts.units)
    if not found.is_clustered:
        distribution = replace(distribution, overlap=None)  # the levels hold different units
    return Fits(
        fits=tuple(fits),
        index=pd.Index(levels, name=name),
        title=f"{whole.quantity}, by {name}",
        quantity=whole.quantity,
        steps=chained(whole.steps, Step.of("res", ".subgroups", [by])),
        remarks=(*_crossing_notes(estimate, by, str(name)), *_inherited_notes(fit, fits)),
        known_distribution=distribution,
    )


def as_log_ratios(levels: Fits, ratio: Ratio) -> Fits:
    """The same fits for the log of a ratio between the arms, by the delta method."""
    parts = {
        fit.estimate: linearised(fit.estimate, fit.found, "ratio", needs_error=False)
        for fit in levels.fits
    }
    influences = []
    for fit in levels.fits:
        treated, control = fit.arm_figures
        edge = fit.estimate.rounding
        if (
            ratio.floor + edge < min(treated, control)
            and max(treated, control) < ratio.ceiling - edge
        ):
            slopes = {True: ratio.slope(treated), False: -ratio.slope(control)}
            own = parts[fit.estimate].influence(slopes, fit.members)
            influences.append(own._replace(value=ratio.link(treated) - ratio.link(control)))
        else:
            own = parts[fit.estimate].influence(DIFFERENCE, fit.members)
            influences.append(own._replace(value=np.nan, df=np.nan))
    distribution = joint_distribution(influences, parts[levels.fits[0].estimate].units)
    if levels.distribution.overlap is None:
        distribution = replace(distribution, overlap=None)
    fits = (
        Fit(fit.study, fit.found.restated(own.reference, ()), fit.rows)
        for fit, own in zip(levels.fits, influences, strict=True)
    )
    return replace(levels, fits=tuple(fits), known_distribution=distribution)


def _for_level(study: Study, members: Bools, level: str) -> Study:
    if study.statistic.suits_any_subgroup:
        return study
    try:
        return study.estimating(study.statistic.for_subgroup(), members)
    except MatchError as error:
        raise type(error)(f"For {level}: {error}") from None


def _doubts(part: Estimate, influence: Influence, found: Findings, n_together: int) -> list[Note]:
    """The warnings that a level would get alone, and any allowance in its standard error."""
    if np.isnan(influence.std_error):
        return [LoneUnit()]
    sizes = influence.std_error, influence.allowance
    adjusted_for = () if part.adjustment is None else part.adjustment.terms.terms
    notes = [
        *diagnose(part, *sizes, found.cluster_codes, n_together),
        *balance_notes(part.design, adjusted_for, found.cluster_codes),
    ]
    if np.isinf(influence.df):
        notes += shared_match_notes(part)
    if np.isinf(influence.df) and part.design.n_focal < VERY_FEW_UNITS:
        text = f"With under {VERY_FEW_UNITS} units, a level's test rejects too often."
        notes.append(TextNote("small subgroups", text, SmallSampleWarning, "Use fit('sandwich')."))
    return [*(note for note in notes if note.warning), *allowance_notes(part, *sizes)]


def _inherited_notes(whole: Fit, levels: list[Fit]) -> Iterator[Note]:
    """A doubt about the whole fit holds for its parts, unless they have been given their own."""
    if whole.found.accounts_for_score:
        yield TextNote("", "These standard errors take the score as known.")
    own = {note.brief for fit in levels for note in fit.found.remarks}
    if not whole.study.statistic.suits_any_subgroup:
        own |= {note.brief for note in whole.estimate.outcome.notes}
    yield from (note for note in whole.found.remarks if note.warning and note.brief not in own)


def _crossing_notes(estimate: Estimate, by: Any, name: str) -> list[Note]:
    """A match whose level is unknown is not said to cross."""
    sample = estimate.sample
    design = estimate.design
    assert sample.source is not None
    column = normalised(sample.source.grouping(by, "by").iloc[sample.positions])
    level = np.where(missing_rows(column, name), -1, pd.factorize(column)[0])
    crossing = 0.0
    for number in np.unique(level[design.focal_rows]):
        usage = design.usage_by(design.is_focal & (level == number))
        crossing += dot(sample.counts * (level != number) * (level >= 0), usage) / design.n_focal
    if not crossing:
        return []
    # What no stratum has in both arms, such as a dose or a date of treatment, cannot be matched on.
    cell = sample.stratum * (level.max() + 2) + level + 1
    if not np.isin(cell[sample.treated & (level >= 0)], cell[~sample.treated]).any():
        return [TextNote("", f"No unit has a possible match in its own level of {name}.")]
    text = (
        f"{max(crossing, 0.001):.1%} of the matches cross the levels of {name}, so units are not "
        "compared within their own subgroup."
    )
    return [TextNote("matches cross", text, AssumptionWarning, "Add the variable to exact=.")]

"""The check that the focal units have counterparts at all, in the strata where they seek them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, ratio, sum_by, thinned
from te_match.common.memory import fingerprint
from te_match.common.notes import Note
from te_match.common.span import standardise
from te_match.common.words import counted
from te_match.exceptions import AssumptionWarning
from te_match.matching.design import MatchedDesign
from te_match.matching.remedies import CaliperSetting, caliper_setting
from te_match.matching.scores import PROPENSITY, terms_of
from te_match.matching.specification import ARM_NOUNS

# Pairs of a distance in standard deviations and a share. Overlap fails when more than that share of
# the focal units lie that far beyond all their possible matches.
_LIMITS = ((0.5, 0.15), (1.0, 0.05))
_LEAST_UNITS = 3
# About 2 / n of the units lie outside the range of n others by chance; this allows thrice that.
_OUTSIDE_BY_CHANCE = 6
# With fewer units for each term in an arm, some combination of the terms parts the arms by chance.
_UNITS_A_TERM = 5
# Stata's teffects stops at this score.
_CERTAIN = 1e-5
_INDEX_ROWS = 20_000


@dataclass(frozen=True)
class NoOverlap(Note):
    """The base class of the notes that many focal units have no counterparts."""

    # What the focal units are called.
    noun: str
    # What the advice rests on: a caliper that would leave them out, and whether trimming would.
    caliper: CaliperSetting | None
    can_trim: bool

    brief = "no overlap"
    for_paper = "The arms overlap poorly in the covariates."
    warning = AssumptionWarning
    disqualifies = True

    @property
    def kind(self) -> object:
        return NoOverlap

    @property
    def advice(self) -> str:
        remedy = "a caliper on the covariates that differ most in balance()"
        if self.caliper is not None:
            remedy = str(self.caliper)
        elif self.can_trim:
            remedy = "trim='common'"
        return f"See plot_overlap(), and leave such units out with {remedy}."


@dataclass(frozen=True)
class CertainScores(NoOverlap):
    """The fitted propensity score all but rules out the other arm for some focal units."""

    n_units: int

    @property
    def finding(self) -> str:
        units = counted(self.n_units, f"matched {self.noun}")
        return f"Overlap fails: the propensity score is within {_CERTAIN:g} of 0 or 1 for {units}."


@dataclass(frozen=True)
class BeyondRange(NoOverlap):
    """Many focal units lie far outside the range of their possible matches."""

    share: float
    # None for a combination of the covariates.
    variable: str | None
    reservoir_arms: tuple[bool, ...]
    within_strata: bool

    @property
    def finding(self) -> str:
        others = "the other arm"
        if len(self.reservoir_arms) == 1:
            others = f"every {ARM_NOUNS[self.reservoir_arms[0]]}"
        if self.within_strata:
            others += " of their stratum"
        return (
            f"Overlap fails: {self.share:.0%} of the matched {self.noun}s lie well beyond {others} "
            f"in {self.variable or 'a combination of the covariates'}, so their outcomes are "
            "extrapolated."
        )


class _Side(NamedTuple):
    """Focal rows, and the other arm's rows among which they seek matches."""

    served: Ints
    reservoir: Ints
    # By stratum: their numbers of units.
    n_served: Floats
    n_reservoir: Floats


def overlap_notes(design: MatchedDesign, clusters: Ints | None) -> list[Note]:
    """A warning if many of the focal units have no counterparts."""
    key = ("overlap", None if clusters is None else fingerprint(clusters))
    found = design.memory.recall(
        key, lambda: _certain_scores(design) or _beyond_range(design, clusters)
    )
    return list(found)


def _can_trim(design: MatchedDesign) -> bool:
    """Whether trimming may help. It cannot see a failure within strata."""
    return design.spec.trim is None and design.sample.strata is None


def _certain_scores(design: MatchedDesign) -> list[Note]:
    """A note if any focal unit's fitted propensity score is next to 0 or 1."""
    sample = design.sample
    score = design.geometry.scores.get(PROPENSITY)
    if score is None or score.values.min() < 0 or score.values.max() > 1:
        return []
    of_other_arm = np.where(sample.treated, 1 - score.values, score.values)
    number = sample.counts[design.is_focal & (of_other_arm < _CERTAIN)].sum()
    if not number or score.model is None:
        return []
    return [CertainScores(design.spec.focal_noun, None, _can_trim(design), round(number))]


def _beyond_range(design: MatchedDesign, clusters: Ints | None) -> list[Note]:
    """A note if many focal units lie far outside their reservoir's range."""
    sample = design.sample
    strata = sample.stratum
    sides = [_side(design, strata, arm) for arm in design.spec.reservoir_arms]
    is_judged = np.any(
        [(s.n_served > 0) & (s.n_reservoir > _OUTSIDE_BY_CHANCE) for s in sides], axis=0
    )
    judged = is_judged[strata]
    if not is_judged.any():
        return []
    for name, values in _directions(design, strata, judged):
        rows, excess = map(
            np.concatenate,
            zip(*(_outside(design, values, strata, side) for side in sides), strict=True),
        )
        if design.mass[rows].sum() < _LIMITS[-1][1] * design.n_focal:
            continue
        deviation = _deviation_within_strata(design, values, strata, judged)
        for distance, limit in _LIMITS:
            far = rows[excess > distance * deviation]
            share = design.mass[far].sum() / design.n_focal
            margin = 1.65 * _std_error_of_share(design, far, share, clusters)
            if share - margin > limit and sample.counts[far].sum() >= _LEAST_UNITS:
                return [_note_on_range(design, name, share)]
    return []


def _note_on_range(design: MatchedDesign, variable: str | None, share: float) -> BeyondRange:
    caliper = None
    if variable is not None and variable in design.sample.covariates.names:
        caliper = caliper_setting(design, variable, _LIMITS[0][0] / 2)
    return BeyondRange(
        noun=design.spec.focal_noun,
        caliper=caliper,
        can_trim=_can_trim(design),
        share=round(float(share), 2),
        variable=variable,
        reservoir_arms=design.spec.reservoir_arms,
        within_strata=design.sample.strata is not None,
    )


def _side(design: MatchedDesign, strata: Ints, arm: bool) -> _Side:
    sample = design.sample
    served = np.flatnonzero(design.is_focal & (sample.treated != arm))
    reservoir = np.flatnonzero(sample.treated == arm)
    sizes = (
        sum_by(strata[rows], sample.counts[rows], strata.max() + 1) for rows in (served, reservoir)
    )
    return _Side(served, reservoir, *sizes)


def _outside(
    design: MatchedDesign, values: Floats, strata: Ints, side: _Side
) -> tuple[Ints, Floats]:
    """The rows outside their reservoir's range, where chance would not explain it, and how far."""
    own = values[side.served]
    reservoir = values[side.reservoir]
    if design.sample.strata is None:
        gaps = np.maximum(own - reservoir.max(), reservoir.min() - own)
    else:
        lowest = np.full(len(side.n_reservoir), np.inf)
        highest = -lowest
        theirs = strata[side.reservoir]
        np.minimum.at(lowest, theirs, reservoir)
        np.maximum.at(highest, theirs, reservoir)
        gaps = np.maximum(own - highest[strata[side.served]], lowest[strata[side.served]] - own)
    rows = side.served[gaps > 0]
    gaps = gaps[gaps > 0]
    n_outside = sum_by(strata[rows], design.sample.counts[rows], len(side.n_reservoir))
    is_telling = (n_outside * side.n_reservoir > _OUTSIDE_BY_CHANCE * side.n_served)[strata[rows]]
    return rows[is_telling], gaps[is_telling]


def _deviation_within_strata(
    design: MatchedDesign, values: Floats, strata: Ints, judged: Bools
) -> float:
    values, strata, counts = values[judged], strata[judged], design.sample.counts[judged]
    deviations = []
    for weights in (counts, counts * design.unit_weights[judged]):
        means = ratio(sum_by(strata, weights * values), sum_by(strata, weights))
        deviations.append(standardise((values - means[strata])[:, None], weights).scale[0])
    # The second is among the matched units, so that a few wild values cannot hide a failure.
    return float(min(deviations[0], 2 * deviations[1]))


def _std_error_of_share(
    design: MatchedDesign, rows: Ints, share: float, clusters: Ints | None
) -> float:
    variance = share * max(1 - share, 0) / design.n_focal
    if clusters is not None:
        focal, size = design.focal_rows, clusters.max() + 1
        found, whole = (sum_by(clusters[some], design.mass[some], size) for some in (rows, focal))
        surplus = (found - share * whole) / design.n_focal
        variance = max(variance, dot(surplus, surplus))
    return float(np.sqrt(variance))


def _directions(
    design: MatchedDesign, strata: Ints, judged: Bools
) -> Iterator[tuple[str | None, Floats]]:
    """The variables whose ranges are compared, with their names.

    They are each covariate and then, without a name, the combination that best tells the arms
    apart, overall and within each stratum.
    """
    sample, terms = design.sample, terms_of(design.sample)
    yield from zip(terms.names, terms.values.T, strict=True)
    if len(terms.names) < 2:
        return
    if design.members is not None:
        judged = judged & (design.members | np.isin(sample.treated, design.spec.reservoir_arms))
    arms = [thinned(np.flatnonzero(judged & (sample.treated == a)), _INDEX_ROWS) for a in (0, 1)]
    rows, least = np.concatenate(arms), _UNITS_A_TERM * len(terms.names)
    treated, counts = sample.treated[rows], sample.counts[rows]
    if min(counts[treated].sum(), counts[~treated].sum()) < least:
        return
    weights = counts / np.where(treated, counts[treated].sum(), counts[~treated].sum())
    scaled = standardise(terms.values[rows], weights / weights.min())
    whitening, slopes = scaled.span.whitening, scaled.span.slopes
    overall = np.einsum("i,ij->j", np.where(treated, weights, -weights), scaled.values) @ whitening
    yield None, np.einsum("ij,j->i", terms.values, slopes @ overall)
    if sample.strata is None:
        return
    own, size = strata[rows], strata.max() + 1
    n_controls, n_treated = (sum_by(own, counts * (treated == a), size) for a in (False, True))
    large = np.flatnonzero(np.minimum(n_controls, n_treated) >= least)
    if len(large):
        signed = ratio(counts, np.where(treated, n_treated[own], -n_controls[own]))
        gaps = np.column_stack([sum_by(own, signed * x, size)[large] for x in scaled.values.T])
        directions = np.vstack([overall, gaps @ whitening])
        directions = ratio(directions, np.linalg.norm(directions, axis=1, keepdims=True))
        number = np.zeros(size, dtype=np.intp)
        number[large] = 1 + np.arange(len(large))
        which = number[strata]
        columns = zip(terms.values.T, slopes @ directions.T, strict=True)
        yield None, np.sum([x * slope[which] for x, slope in columns], axis=0)

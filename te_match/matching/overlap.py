"""The check that the focal units have counterparts at all, in the strata where they seek them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, ratio, sum_by, thinned
from te_match.common.cache import fingerprint
from te_match.common.notes import Note
from te_match.common.span import Standardised, standardise
from te_match.common.words import counted
from te_match.data.sample import Sample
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
# With fewer units for each term in an arm, some combination of the terms splits the arms by chance.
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

    short_label = "no overlap"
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
        """The share of matched units that lie beyond their possible matches, and in what."""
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
    """One direction of matching: the matched focal rows of one arm, and all rows of the other."""

    served: Ints
    reservoir: Ints
    # Their numbers of units in each stratum.
    n_served: Floats
    n_reservoir: Floats


def overlap_notes(design: MatchedDesign, clusters: Ints | None) -> list[Note]:
    """A warning if many of the focal units have no counterparts."""
    key = ("overlap", None if clusters is None else fingerprint(clusters))
    notes = design.cache.get_or_compute(
        key, lambda: _certain_scores(design) or _beyond_range(design, clusters)
    )
    return list(notes)


def _can_trim(design: MatchedDesign) -> bool:
    """Whether trimming may help. It cannot see a failure within strata."""
    return design.spec.trim is None and design.sample.strata is None


def _certain_scores(design: MatchedDesign) -> list[Note]:
    """A note if the fitted propensity score all but rules out the other arm for a matched unit.

    Such a unit has no real counterpart, so overlap fails. Only focal units (those that look for
    matches) count, and only if their fitted probability of the other arm is below ``_CERTAIN``. A
    score that the user supplied has no ``model`` and is not judged, since it need not be a
    probability.
    """
    sample = design.sample
    score = design.geometry.scores.get(PROPENSITY)
    if score is None or score.values.min() < 0 or score.values.max() > 1:
        return []
    of_other_arm = np.where(sample.treated, 1 - score.values, score.values)
    n_certain = sample.counts[design.is_focal & (of_other_arm < _CERTAIN)].sum()
    if not n_certain or score.model is None:
        return []
    return [CertainScores(design.spec.focal_noun, None, _can_trim(design), round(n_certain))]


def _beyond_range(design: MatchedDesign, clusters: Ints | None) -> list[Note]:
    """A note if many matched units lie far outside the range of their possible matches.

    Such units have no counterparts, so their matches' outcomes are extrapolated. The focal units
    (those that look for matches) are compared with the reservoir (the other arm) of their stratum,
    in each covariate and then in combinations of covariates that tell the arms apart.

    Each entry of ``_LIMITS`` is a distance in standard deviations and a share. A variable fails if
    more than that share of the focal units lie more than that distance beyond the reservoir's
    range, by a one-sided test at 5%, and they number at least ``_LEAST_UNITS``. The note is for the
    first variable that fails. Shares are weighted by ``design.mass``, each row's number of units
    times its sampling weight. ``clusters`` gives each row's cluster for the test, or is None.
    """
    sample = design.sample
    strata = sample.stratum
    sides = [_side(design, strata, arm) for arm in design.spec.reservoir_arms]
    # In a stratum with a small reservoir, any share could lie outside its range by chance.
    is_stratum_judged = np.any(
        [(side.n_served > 0) & (side.n_reservoir > _OUTSIDE_BY_CHANCE) for side in sides], axis=0
    )
    judged = is_stratum_judged[strata]
    if not is_stratum_judged.any():
        return []
    least_limit = min(limit for _, limit in _LIMITS)
    for name, values in _compared_variables(design, strata, judged):
        rows, excess = _outside_on_any_side(design, values, strata, sides)
        if design.mass[rows].sum() < least_limit * design.n_focal:
            continue
        deviation = _deviation_within_strata(design, values, strata, judged)
        for distance, limit in _LIMITS:
            far = rows[excess > distance * deviation]
            share = design.mass[far].sum() / design.n_focal
            margin = 1.65 * _std_error_of_share(design, far, share, clusters)
            if share - margin > limit and sample.counts[far].sum() >= _LEAST_UNITS:
                return [_note_on_range(design, name, share)]
    return []


def _outside_on_any_side(
    design: MatchedDesign, values: Floats, strata: Ints, sides: list[_Side]
) -> tuple[Ints, Floats]:
    """The rows outside the other arm's range and how far, for all directions of matching."""
    rows, excess = zip(*(_outside(design, values, strata, side) for side in sides), strict=True)
    return np.concatenate(rows), np.concatenate(excess)


def _note_on_range(design: MatchedDesign, variable: str | None, share: float) -> BeyondRange:
    """The note that this share of the matched units lie beyond their possible matches' range.

    ``variable`` is None for a combination of the covariates. For a single covariate, the note
    advises a caliper on that covariate. Its width is half the smallest distance, in standard
    deviations, at which the check of overlap counts a unit as far beyond the range.
    """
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
    """The rows with matches in ``arm``, that arm's rows, and their sizes by stratum."""
    sample = design.sample
    served = np.flatnonzero(design.is_focal & (sample.treated != arm))
    reservoir = np.flatnonzero(sample.treated == arm)

    def sizes(rows: Ints) -> Floats:
        if sample.strata is None:
            return sample.counts[rows].sum(keepdims=True)
        return sum_by(strata[rows], sample.counts[rows], strata.max() + 1)

    return _Side(served, reservoir, sizes(served), sizes(reservoir))


def _outside(
    design: MatchedDesign, values: Floats, strata: Ints, side: _Side
) -> tuple[Ints, Floats]:
    """The matched rows whose ``values`` lie outside the other arm's range, and how far outside.

    This serves the check of overlap. ``side`` holds one arm's rows that found matches (``served``)
    and all the other arm's rows (``reservoir``), with the number of units of each in every stratum.
    Ranges are taken within strata, and the distances are in the units of ``values``. Roughly 2 / n
    of the units lie outside the range of n others by chance, so a stratum's rows are returned only
    if the share outside is more than three times that.
    """
    served = values[side.served]
    reservoir = values[side.reservoir]
    if design.sample.strata is None:
        gaps = np.maximum(served - reservoir.max(), reservoir.min() - served)
    else:
        lowest = np.full(len(side.n_reservoir), np.inf)
        highest = -lowest
        reservoir_strata = strata[side.reservoir]
        np.minimum.at(lowest, reservoir_strata, reservoir)
        np.maximum.at(highest, reservoir_strata, reservoir)
        gaps = np.maximum(
            served - highest[strata[side.served]], lowest[strata[side.served]] - served
        )
    rows = side.served[gaps > 0]
    gaps = gaps[gaps > 0]
    n_outside = sum_by(strata[rows], design.sample.counts[rows], len(side.n_reservoir))
    is_beyond_chance = (n_outside * side.n_reservoir > _OUTSIDE_BY_CHANCE * side.n_served)[
        strata[rows]
    ]
    return rows[is_beyond_chance], gaps[is_beyond_chance]


def _deviation_within_strata(
    design: MatchedDesign, values: Floats, strata: Ints, judged: Bools
) -> float:
    """The standard deviation of the values around their strata's means, in the ``judged`` rows.

    This is the unit in which the check of overlap measures distances. ``judged`` masks the rows of
    the strata that are large enough to check. The result is capped at twice the same standard
    deviation under the matching weights, so that a few wild values among unmatched units cannot
    hide a failure of overlap.
    """
    values = values[judged]
    strata = strata[judged]
    counts = design.sample.counts[judged]
    deviations = []
    for weights in (counts, counts * design.unit_weights[judged]):
        means = ratio(sum_by(strata, weights * values), sum_by(strata, weights))
        deviations.append(standardise((values - means[strata])[:, None], weights).scale[0])
    among_all, among_matched = deviations
    return float(min(among_all, 2 * among_matched))


def _std_error_of_share(
    design: MatchedDesign, rows: Ints, share: float, clusters: Ints | None
) -> float:
    """The standard error of ``share``, the weighted share of matched focal units in ``rows``.

    Focal units are those that look for matches, and each row is weighted by its ``mass``: its
    number of units times its sampling weight. The standard error serves to test whether too many
    units lie beyond the other arm's range. It is the binomial standard error or, if ``clusters``
    gives each row's cluster, the cluster-robust one where that is larger.
    """
    variance = share * max(1 - share, 0) / design.n_focal
    if clusters is not None:
        focal = design.focal_rows
        n_clusters = clusters.max() + 1
        in_rows = sum_by(clusters[rows], design.mass[rows], n_clusters)
        in_all = sum_by(clusters[focal], design.mass[focal], n_clusters)
        residuals = (in_rows - share * in_all) / design.n_focal
        variance = max(variance, dot(residuals, residuals))
    return float(np.sqrt(variance))


def _compared_variables(
    design: MatchedDesign, strata: Ints, judged: Bools
) -> Iterator[tuple[str | None, Floats]]:
    """Yield the name and values of each variable in which the arms' ranges are compared.

    The comparison is the check of overlap. First come the covariates, or the score's terms if the
    score has its own. Then, with None for a name, comes the linear discriminant: the combination of
    those terms that best tells the arms apart. It is fitted with the arms weighted equally, on the
    rows that ``judged`` marks, which are those of the strata large enough to check. Last, also
    unnamed, comes a discriminant that is fitted within each large stratum.

    Both discriminants are left out if there is only one term, or if an arm has so few units for
    each term that some combination would separate the arms by chance.
    """
    sample = design.sample
    terms = terms_of(sample)
    yield from zip(terms.names, terms.values.T, strict=True)
    if len(terms.names) < 2:
        return
    if design.members is not None:  # a subgroup's own units, against all their possible matches
        judged = judged & (design.members | np.isin(sample.treated, design.spec.reservoir_arms))
    arms = [thinned(np.flatnonzero(judged & (sample.treated == a)), _INDEX_ROWS) for a in (0, 1)]
    rows = np.concatenate(arms)
    least_units = _UNITS_A_TERM * len(terms.names)
    treated = sample.treated[rows]
    counts = sample.counts[rows]
    if min(counts[treated].sum(), counts[~treated].sum()) < least_units:
        return
    weights = counts / np.where(treated, counts[treated].sum(), counts[~treated].sum())
    scaled = standardise(terms.values[rows], weights / weights.min())
    # In uncorrelated (whitened) coordinates, the discriminant is the difference in means.
    gaps = np.einsum("i,ij->j", np.where(treated, weights, -weights), scaled.values)
    overall = gaps @ scaled.span.whitening
    yield None, np.einsum("ij,j->i", terms.values, scaled.span.slopes @ overall)
    if sample.strata is None:
        return
    by_stratum = _discriminant_by_stratum(sample, rows, scaled, overall, least_units)
    if by_stratum is not None:
        yield None, by_stratum


def _discriminant_by_stratum(
    sample: Sample, rows: Ints, scaled: Standardised, overall: Floats, least_units: int
) -> Floats | None:
    """Every row's value of the combination of terms that tells the arms of its stratum apart.

    The check of overlap compares the arms' ranges in this combination. ``scaled`` holds the
    standardised terms (the covariates, or the score's own terms) in ``rows``, on which the
    combinations are fitted. Each stratum's combination is the direction, of length 1, of the
    difference between its arms' means in whitened (uncorrelated) coordinates. A stratum with fewer
    than ``least_units`` in either arm takes the whole sample's direction, ``overall``. The result
    is None if every stratum is that small.
    """
    strata = sample.stratum
    n_strata = strata.max() + 1
    stratum = strata[rows]
    treated = sample.treated[rows]
    counts = sample.counts[rows]
    n_controls = sum_by(stratum, counts * ~treated, n_strata)
    n_treated = sum_by(stratum, counts * treated, n_strata)
    large = np.flatnonzero(np.minimum(n_controls, n_treated) >= least_units)
    if not len(large):
        return None
    signed = ratio(counts, np.where(treated, n_treated[stratum], -n_controls[stratum]))
    gaps = np.column_stack(
        [sum_by(stratum, signed * column, n_strata)[large] for column in scaled.values.T]
    )
    directions = np.vstack([overall, gaps @ scaled.span.whitening])
    directions = ratio(directions, np.linalg.norm(directions, axis=1, keepdims=True))
    direction_of_stratum = np.zeros(n_strata, dtype=np.intp)
    direction_of_stratum[large] = 1 + np.arange(len(large))
    direction_of_row = direction_of_stratum[strata]
    terms = zip(terms_of(sample).values.T, scaled.span.slopes @ directions.T, strict=True)
    return np.sum([column * slopes[direction_of_row] for column, slopes in terms], axis=0)

"""Match one target population to each of several arms in turn."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from te_match.common.arrays import Bools, Floats, dot, sum_by
from te_match.common.span import standardise
from te_match.common.words import counted
from te_match.data.arms import Arms
from te_match.data.sample import Sample
from te_match.exceptions import DataError, OptionError
from te_match.matching.arms import ArmsDesign, ArmSpecification, ArmView, in_population
from te_match.matching.design import MatchedDesign
from te_match.matching.geometry import Geometry, place
from te_match.matching.graph import Matches
from te_match.matching.match import match
from te_match.matching.metrics import Genetic, PooledMahalanobis
from te_match.matching.multinomial import multinomial_probabilities
from te_match.matching.pairing import pair
from te_match.matching.scores import PROGNOSTIC, PROPENSITY, terms_of
from te_match.matching.search.cells import collapse
from te_match.matching.search.links import Links, ListedLinks
from te_match.matching.search.points import Pairs, Points
from te_match.matching.specification import Specification

# A fitted probability below this shows that the arms are separated.
_RULED_OUT = 1e-10
# Fitted scores that differ by less than this many standard deviations are tied.
_SCORE_ROUNDING = 1e-12

Placed = tuple[Sample, Specification, Points, Geometry]


@dataclass(frozen=True, eq=False)
class _PooledOverArms(PooledMahalanobis):
    """The Mahalanobis distance, with the covariance matrix pooled within all these arms."""

    arms: Arms

    def groups(self, sample: Sample) -> list[Bools]:
        return [self.arms.codes == level for level in range(len(self.arms))]


def match_arms(
    sample: Sample, arms: Arms, spec: Specification, reference: int, target: int | None
) -> ArmsDesign:
    """The design in which each unit of the population has matches in every arm but its own.

    The population is the level numbered ``target``, or everyone. A unit that is trimmed, or that
    any level cannot match, leaves the population of every level. An unmatched unit may still serve
    as a match. Distances and calipers are scaled by the whole sample.

    Each level has a two-arm design, whose "treated" are that level's units. They serve as matches
    for the population's other units.
    """
    _refuse_two_arm_rules(spec)
    _check_sizes(sample, arms, spec, target)
    # In the whole design, units of any arm may look for matches.
    spec = ArmSpecification(**vars(spec), seeking=(False, True))
    probabilities = None
    trimmed = np.zeros(len(sample), dtype=bool)
    notes = []
    if spec.uses_propensity:
        terms = terms_of(sample)
        span = standardise(terms.values, sample.counts).span
        if not span.kept:
            raise DataError("A propensity score needs at least one covariate that varies.")
        probabilities = multinomial_probabilities(
            span.design(terms.values), arms.codes, sample.counts
        )
        notes = span.notes(terms.names, "The propensity model")
        trimmed = _trimmed(probabilities, arms, spec)
    is_sought = in_population(arms, target) & ~trimmed
    if probabilities is not None:
        _refuse_separation(probabilities, arms, is_sought, sample.counts)
    designs = [
        _match_level(placed, arms, level, is_sought, trimmed)
        for level, placed in enumerate(_placements(sample, arms, spec, probabilities, is_sought))
    ]
    fails = [is_sought & ~design.is_focal & ~design.sample.treated for design in designs]
    members = is_sought & ~np.any(fails, axis=0)
    if not members.any():
        raise DataError(
            "No unit has matches in every arm. Widen any caliper, use coarser strata, or merge "
            "some levels."
        )
    counts = {
        "n_focal": round(dot(sample.counts, 1.0 * members)),
        "n_unmatched": round(sample.counts[is_sought & ~members].sum()),
        "n_trimmed": round(sample.counts[in_population(arms, target) & trimmed].sum()),
    }
    designs = [_for_members(design, members, counts) for design in designs]
    usage = np.sum([design.usage for design in designs], axis=0)
    weights = members * designs[0].w + usage
    # Each arm's weights sum to the population's size. Checks set one level against all the others
    # together, so the others' weights are scaled to have that same total.
    levels = tuple(
        ArmView(
            **_fields(design),
            arms=arms,
            target=target,
            all_weights=np.where(design.sample.treated, weights, weights / (len(arms) - 1)),
            all_usage=design.usage,
        )
        for design in designs
    )
    first = designs[0]
    shared: dict[str, Any] = {
        "spec": replace(spec, coarsening=first.spec.coarsening),
        "geometry": replace(first.geometry, scores={}, notes=(*first.geometry.notes, *notes)),
    }
    return ArmsDesign(
        **(_fields(first) | shared),
        all_weights=weights,
        all_usage=usage,
        arms=arms,
        levels=levels,
        reference=reference,
        target=target,
        n_unmatched_by_level=tuple(round(sample.counts[rows].sum()) for rows in fails),
    )


def _fields(design: MatchedDesign) -> dict[str, Any]:
    """The fields of a design, without its cache."""
    names = MatchedDesign.__dataclass_fields__.keys() - {"cache"}
    return {name: getattr(design, name) for name in names}


def _refuse_two_arm_rules(spec: Specification) -> None:
    """Raise OptionError for a rule of matching that is defined only for two arms."""
    if spec.metric.score == PROGNOSTIC:
        raise OptionError(
            "metric='prognostic' predicts the controls' outcome, and several arms have no one arm "
            "of controls. Use another metric, with bias_adjust=True to bring in the outcome."
        )
    if spec.is_full:
        raise OptionError(
            "Full matching makes sets from two arms. For several, leave out assignment='full'."
        )
    if spec.link != "logit":
        raise OptionError(
            f"With several arms the score comes from a multinomial logit, not a {spec.link}. "
            "Give link='logit'."
        )
    if spec.coarsening is not None and spec.coarsening.propensity is not None:
        raise OptionError(
            "Each arm has its own score, so bins of the score would not be the same strata for all "
            "arms. Use metric='propensity', with n_neighbors='all' and a caliper."
        )


def _check_sizes(sample: Sample, arms: Arms, spec: Specification, target: int | None) -> None:
    """Raise DataError, naming the arm, if one has too few units for its matches or its variance."""
    sizes = arms.totals(sample.counts)
    may_run_short = spec.may_run_short or spec.has_caliper or spec.trim or spec.coarsening
    for level, size in enumerate(sizes):
        needed = 1 if level == target else spec.min_neighbors
        advice = "Merge it with another level, or leave it out with subset=."
        if size >= 2:
            advice = f"Lower n_neighbors. Or {advice[0].lower()}{advice[1:]}"
        if target not in (None, level) and not spec.replace:
            if not (may_run_short or sample.strata is not None or sample.forbidden):
                needed *= round(sizes[target])
            advice = "Use replace=True, or min_neighbors=1 to match those that can be."
        if size < max(needed, 2):
            raise DataError(
                f"The arm {arms.in_words(level)} is too small to match: it has "
                f"{counted(size, 'unit')}, and needs {max(needed, 2):,}. {advice}"
            )


def _trimmed(probabilities: Floats, arms: Arms, spec: Specification) -> Bools:
    """Which rows have a probability of any arm that is outside the range that ``trim`` keeps.

    For "common", each arm's probability must lie in the range of it that all the arms share.
    """
    if spec.trim is None:
        return np.zeros(len(arms.codes), dtype=bool)
    low: Any
    high: Any
    if isinstance(spec.trim, tuple):
        low, high = spec.trim
    else:
        by_arm = [probabilities[:, arms.codes == level] for level in range(len(arms))]
        low = np.max([values.min(axis=1, keepdims=True) for values in by_arm], axis=0)
        high = np.min([values.max(axis=1, keepdims=True) for values in by_arm], axis=0)
    is_inside = (low * (1 - 1e-12) <= probabilities) & (probabilities <= high * (1 + 1e-12))
    trimmed = ~np.all(is_inside & (probabilities >= _RULED_OUT), axis=0)
    if not (left := arms.totals(1.0 * ~trimmed)).all():
        raise DataError(
            f"trim={spec.trim!r} leaves nobody in the arm {arms.in_words(int(left.argmin()))}. A "
            "unit stays only if its probability of every arm is in range. See the scores of a "
            "model without trim."
        )
    return np.asarray(trimmed)


def _refuse_separation(probabilities: Floats, arms: Arms, is_sought: Bools, counts: Floats) -> None:
    """Raise DataError if the score rules out an arm for any unit that must be matched in it."""
    for level, of_level in enumerate(probabilities):
        if n_units := counts[is_sought & (of_level < _RULED_OUT) & (arms.codes != level)].sum():
            raise DataError(
                f"The multinomial logit gives {counted(n_units, 'unit')} no chance of the arm "
                f"{arms.in_words(level)} (separation), as when that arm lacks a factor's level. "
                "Drop or coarsen the term, move it to exact=, or give trim='common'."
            )


def _placements(
    sample: Sample,
    arms: Arms,
    spec: ArmSpecification,
    probabilities: Floats | None,
    is_sought: Bools,
) -> Iterator[Placed]:
    """For each level, the rows in the metric's space, and the rules that it is matched by.

    The rows are placed only once, unless each level has its own score or genetic weights.
    """
    metric = _PooledOverArms(arms) if isinstance(spec.metric, PooledMahalanobis) else spec.metric
    one_sided = replace(spec, metric=metric, seeking=(False,), trim=None)
    placed = None
    for level in range(len(arms)):
        score = None if probabilities is None else probabilities[level].clip(1e-300, 1 - 1e-16)
        own = replace(sample, treated=arms.codes == level, given_score=score)
        if isinstance(spec.metric, Genetic):
            one_sided = replace(one_sided, metric=_genetic_metric(own, one_sided, is_sought))
        if placed is None or score is not None or isinstance(spec.metric, Genetic):
            placed = place(own, one_sided)
        with_bins, rules, points, geometry = placed
        if spec.metric.score == PROPENSITY:
            points = replace(points, rounding=points.rounding + _SCORE_ROUNDING)
        # The score has served its purpose, and no regression may take it for one of the user's.
        yield replace(with_bins, treated=own.treated, given_score=None), rules, points, geometry


def _genetic_metric(sample: Sample, spec: Specification, is_sought: Bools) -> Genetic:
    """The metric whose weights best balance one level, the treated, against those that it serves.

    The search sees only those units, so its weights are moved to the whole sample's scale.
    """
    scales = standardise(sample.covariates.values, sample.counts).scale
    if not (is_sought & ~sample.treated).any():
        return Genetic((scales > 0).astype(float))
    rows = np.flatnonzero(is_sought | sample.treated)
    searched = match(sample.take(rows, sample.counts[rows]), replace(spec, metric=Genetic()))
    metric = searched.spec.metric
    assert isinstance(metric, Genetic) and metric.weights is not None
    own_scales = searched.geometry.scales.covariates
    weights = metric.weights * (scales / np.where(own_scales > 0, own_scales, np.inf)) ** 2
    return Genetic(weights / weights[scales > 0].mean())


def _match_level(
    placed: Placed, arms: Arms, level: int, is_sought: Bools, trimmed: Bools
) -> MatchedDesign:
    """One level's matches for the units of the population that lack it, before any weighting."""
    sample, spec, points, geometry = placed
    is_seeking = is_sought & ~sample.treated
    is_idle = np.where(sample.treated, trimmed, ~is_seeking)
    if is_idle.any():
        # Each side's idle rows get a stratum of their own, in which nothing can be matched.
        apart = sample.stratum.max() + 1 + sample.treated
        points = replace(points, stratum=np.where(is_idle, apart, sample.stratum))
    cells = collapse(points, sample.treated, spec.tie_tolerance, geometry.radius)
    node = cells.of_row
    count = cells.points.count
    links: Links = ListedLinks.unweighted(Pairs.join([]))
    if is_seeking.any():
        try:
            node, count, links = pair(sample, spec, cells, geometry)
        except DataError:
            raise DataError(
                f"Nobody was matched in the arm {arms.in_words(level)}: no {spec.focal_noun} has "
                f"{counted(spec.min_neighbors, 'eligible neighbour')} there. Widen any caliper, "
                "use coarser strata, or merge that level with another."
            ) from None
    matches = Matches(node, links, count, count, count)
    w = np.broadcast_to(1.0, len(sample))
    geometry = replace(geometry, trimmed=trimmed)
    return MatchedDesign(sample, spec, geometry, cells, matches, w, 0, 0, 0)


def _for_members(design: MatchedDesign, members: Bools, counts: dict[str, Any]) -> MatchedDesign:
    """A level's design for the final population, with sampling weights that average 1 there."""
    sample = design.sample
    if sample.sampling_weights is not None:
        w = sample.sampling_weights / sample.sampling_weights.max()
        w *= counts["n_focal"] / dot(sample.counts * members, w)
        matches = design.matches
        mass, squared_mass = (sum_by(matches.node, sample.counts * w**power) for power in (1, 2))
        design = replace(
            design, w=w, matches=replace(matches, mass=mass, squared_mass=squared_mass)
        )
    return replace(design, members=members, **counts)

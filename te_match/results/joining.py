"""The joint distribution of separate fits to rows of one frame.

Each fit keeps its own standard error and degrees of freedom. Their correlations come from any draws
that they all share, or else from the sandwich's terms, laid side by side on the rows of the frame.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats, Ints, sum_by
from te_match.data.one_frame import rows_in_one_frame
from te_match.estimation.estimate import DIFFERENCE
from te_match.exceptions import DataError, NotApplicableError
from te_match.inference.analytic.linearisation import Linearisation
from te_match.inference.base import linearised
from te_match.inference.following import is_test, require_follow_up
from te_match.inference.influence import Influence, Units, joint_distribution, with_own_errors
from te_match.inference.joint_distribution import JointDistribution
from te_match.matching.graph import linked_sets
from te_match.results.study import Fit

# An eigenvalue of a correlation matrix below this is rounding error.
_SINGULAR = 1e-10


class _Placement(NamedTuple):
    """Which of a fit's rows stands at which place among the units of all the fits."""

    rows: Ints | slice
    places: Ints


def join(fits: Mapping[Any, Fit]) -> JointDistribution:
    """The joint distribution of these labelled fits; after a test, with a covariance of NaN."""
    if any(is_test(fit.found.method) for fit in fits.values()):
        return without_covariance(list(fits.values()))
    require_joinable(fits)
    shared = {fit.found.shared for fit in fits.values()}
    if len(shared) == 1 and None not in shared:
        return _from_draws(list(fits.values()))
    placements, counts = _placements(fits)
    # The levels of a subgroup analysis share one estimate, and so the costly part of their terms.
    by_estimate = {fit.estimate: sandwich_terms(fit) for fit in fits.values()}
    units = _common_units(
        fits, [by_estimate[f.estimate] for f in fits.values()], placements, counts
    )
    last_use = {fit.estimate: label for label, fit in fits.items()}

    def influences() -> Iterator[Influence]:
        for (label, fit), (rows, places) in zip(fits.items(), placements, strict=True):
            own = by_estimate[fit.estimate].influence(DIFFERENCE, fit.members)
            if last_use[fit.estimate] is label:
                del by_estimate[fit.estimate]  # its terms take much memory
            terms = sum_by(places, own.terms[rows], len(counts))
            weights = sum_by(places, own.weights[rows], len(counts))
            # Any allowance for bias is taken to be correlated like the noise.
            yield Influence(fit.value, terms, weights, units.variance(terms), np.inf)

    errors = np.array([fit.found.std_error for fit in fits.values()])
    df = np.array([fit.found.degrees_of_freedom or np.inf for fit in fits.values()])
    return with_own_errors(joint_distribution(influences(), units), errors, df)


def without_covariance(fits: Sequence[Fit]) -> JointDistribution:
    """What stands for the joint distribution of fits that were each tested alone."""
    size = len(fits)
    values = np.array([fit.value for fit in fits])
    return JointDistribution(values, np.full((size, size), np.nan), np.full(size, np.inf), None)


def _from_draws(fits: Sequence[Fit]) -> JointDistribution:
    """The joint distribution of fits whose bootstrap draws have the same multipliers."""
    drawn = [number for number, fit in enumerate(fits) if fit.found.draws is not None]
    covariance = np.full((len(fits), len(fits)), np.nan)
    if drawn:
        covariance[np.ix_(drawn, drawn)] = np.cov(np.array([fits[n].found.draws for n in drawn]))
    values = np.array([fit.value for fit in fits])
    return JointDistribution(values, covariance, np.full(len(fits), np.inf), None)


def with_own_blocks(
    joined: JointDistribution, blocks: Sequence[JointDistribution]
) -> JointDistribution:
    """Keep the covariance that each run of estimates had before it was joined to the others.

    Each run is turned to have its own correlations, which leaves the whole a valid covariance.
    """
    correlation = np.nan_to_num(joined.correlation)
    turn = np.eye(len(correlation))
    stops = np.cumsum([len(block.values) for block in blocks])
    runs = [slice(stop - len(b.values), stop) for b, stop in zip(blocks, stops, strict=True)]
    for block, run in zip(blocks, runs, strict=True):
        wanted = np.nan_to_num(block.correlation)
        turn[run, run] = _power(wanted, 0.5) @ _power(correlation[run, run], -0.5)
    covariance = turn @ correlation @ turn.T * np.outer(joined.std_errors, joined.std_errors)
    for block, run in zip(blocks, runs, strict=True):
        covariance[run, run] = block.covariance
    return replace(joined, covariance=covariance)


def _power(matrix: Floats, exponent: float) -> Floats:
    variances, axes = np.linalg.eigh(matrix)
    kept = variances > _SINGULAR
    return np.asarray(axes[:, kept] * variances[kept] ** exponent @ axes[:, kept].T)


def sandwich_terms(fit: Fit) -> Linearisation:
    """Those for the fit's own clusters and target, whichever method it used."""
    clusters = fit.found.clusters if fit.found.is_clustered else None
    is_conditional = fit.found.target == "sample"
    if clusters is None:
        return Linearisation(fit.estimate, None, is_conditional)
    return Linearisation(fit.estimate, clusters.codes, is_conditional, clusters.stratum)


def require_joinable(fits: Mapping[Any, Fit]) -> None:
    first_label, first = next(iter(fits.items()))
    for label, fit in fits.items():
        try:
            require_follow_up(fit.found.method, "joint")
            if not is_test(fit.found.method):
                linearised(fit.estimate, fit.found, "joint", needs_error=False)
        except NotApplicableError as error:
            raise NotApplicableError(f"{label!r} cannot be joined: {error}") from None
        found = fit.found
        are_tests = [is_test(found.method), is_test(first.found.method)]
        # A test's target also depends on the number of units.
        differ_in_target = found.target != first.found.target and not any(are_tests)
        differences = {
            "only one of them is a randomization test": are_tests[0] != are_tests[1],
            "only one of them allows for clusters": found.is_clustered != first.found.is_clustered,
            "only one of them has survey_strata": _has_strata(fit) != _has_strata(first),
            "only one of them has conditional=True": differ_in_target,
            "they have different alternatives": found.alternative != first.found.alternative,
        }
        for what, differs in differences.items():
            if differs:
                raise NotApplicableError(
                    f"{first_label!r} and {label!r} cannot be joined: {what}. Fit them alike."
                )


def _has_strata(fit: Fit) -> bool:
    return fit.found.clusters is not None and fit.found.clusters.strata is not None


def _placements(fits: Mapping[Any, Fit]) -> tuple[list[_Placement], Floats]:
    """Each fit's rows among the units of all, and how many units each place stands for."""
    samples = {label: fit.estimate.sample for label, fit in fits.items()}
    frame_rows = rows_in_one_frame(samples)
    # A row that every fit dropped gets no place, since it would be a group without units.
    is_used = np.zeros(max(rows.max() for rows in frame_rows) + 1, dtype=bool)
    for rows in frame_rows:
        is_used[rows] = True
    numbers = np.cumsum(is_used) - 1
    for rows in frame_rows:
        rows[:] = numbers[rows]
    counts = np.zeros(is_used.sum())
    for (label, sample), rows in zip(samples.items(), frame_rows, strict=True):
        own = sum_by(rows, sample.counts, len(counts))
        if ((counts != own) & (counts > 0) & (own > 0)).any():
            raise DataError(
                f"{label!r} cannot be joined: its freq_weights differ from the others'."
            )
        counts = np.maximum(counts, own)
    if not any((np.diff(sample.positions) == 0).any() for sample in samples.values()):
        return [_Placement(slice(None), rows) for rows in frame_rows], counts
    # Some design has matched a row's units one by one, so each unit needs a place of its own.
    starts = (np.cumsum(counts) - counts).astype(np.intp)
    placements = []
    for sample, rows in zip(samples.values(), frame_rows, strict=True):
        units = sample.unit_rows()
        turn = pd.Series(units).groupby(rows[units]).cumcount().to_numpy()
        placements.append(_Placement(units, starts[rows[units]] + turn))
    return placements, np.ones(round(counts.sum()))


def _common_units(
    fits: Mapping[Any, Fit],
    parts: list[Linearisation],
    placements: list[_Placement],
    counts: Floats,
) -> Units:
    """The clusters that all share; or else the sets of rows that any fit's small strata link."""
    if parts[0].clusters is not None:
        return _common_clusters(fits, placements, counts)
    places = []
    groups = []
    size = len(counts)
    for part, placement in zip(parts, placements, strict=True):
        if (group := part.units.group) is not None:
            places.append(placement.places)
            groups.append(size + group[placement.rows])
            size += group.max() + 1
    if not places:
        return Units(counts)
    linked = linked_sets(np.concatenate(places), np.concatenate(groups), size)
    return Units(counts, np.unique(linked[: len(counts)], return_inverse=True)[1])


def _common_clusters(
    fits: Mapping[Any, Fit], placements: list[_Placement], counts: Floats
) -> Units:
    known = pd.Index([])
    common = np.full(len(counts), -1)
    for (label, fit), (rows, places) in zip(fits.items(), placements, strict=True):
        clusters = fit.found.clusters
        assert clusters is not None
        new = clusters.labels[known.get_indexer(clusters.labels) < 0]
        known = known.append(new) if len(known) else new
        own = known.get_indexer(clusters.labels)[clusters.codes[rows]]
        if ((common[places] >= 0) & (common[places] != own)).any():
            raise NotApplicableError(
                f"{label!r} cannot be joined: its clusters differ from the others'. Give every "
                "model the same cluster=."
            )
        common[places] = own
    stratum = None if clusters is None else replace(clusters, labels=known).stratum
    return Units(counts, common, are_clusters=True, strata=stratum)

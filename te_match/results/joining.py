"""The joint distribution of separate fits to rows of one frame.

Each fit keeps its own standard error and degrees of freedom. Their correlations come from any draws
that they all share, or else from the sandwich's terms, laid side by side on the rows of the frame.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats, Ints, ratio, sum_by
from te_match.common.progress import slow_step
from te_match.data.one_frame import rows_in_one_frame
from te_match.estimation.estimate import DIFFERENCE
from te_match.exceptions import DataError, NotApplicableError
from te_match.inference.analytic.linearisation import Linearisation
from te_match.inference.arms import ComparisonTerms
from te_match.inference.base import linearised
from te_match.inference.following import is_test, require_follow_up
from te_match.inference.influence import Influence, Units, joint_distribution, with_std_errors
from te_match.inference.joint_distribution import JointDistribution
from te_match.matching.graph import linked_sets
from te_match.results.study import Fit

# An eigenvalue of a correlation matrix below this is rounding error.
_SINGULAR = 1e-10


class _Placement(NamedTuple):
    """Where one fit's rows stand among the rows or units of all the fits that are joined.

    The fit's row ``rows[i]`` has the common position, or place, ``places[i]``.
    """

    rows: Ints | slice
    places: Ints


@slow_step("Joining the estimates")
def join(fits: Mapping[Any, Fit]) -> JointDistribution:
    """The joint distribution of these labelled fits to one frame, as in Stata's ``suest``.

    Each fit keeps its own standard error and degrees of freedom, so only the correlations are new.
    They are those of the fits' wild bootstrap draws, if all the fits drew the same random
    multipliers for their units. Otherwise they are the sandwich estimator's: each fit's influence
    terms, which are its rows' contributions to its error, are laid on one common set of rows,
    called places. After a randomization test the covariance is NaN.
    """
    if any(is_test(fit.found.method) for fit in fits.values()):
        return without_covariance(list(fits.values()))
    if any(fit.terms[0].fit is not fit for fit in fits.values()):
        return _with_combinations(fits)
    require_joinable(fits)
    shared = {fit.found.shared for fit in fits.values()}
    if len(shared) == 1 and None not in shared:
        return _from_draws(list(fits.values()))
    placements, counts = _placements(fits)
    # The levels of a subgroup analysis share one estimate, and so the costly part of their terms.
    by_estimate = {fit.estimate: sandwich_terms(fit) for fit in fits.values()}
    units = _common_units(
        fits, [by_estimate[fit.estimate] for fit in fits.values()], placements, counts
    )
    last_use = {fit.estimate: label for label, fit in fits.items()}

    def influences() -> Iterator[Influence]:
        """Each fit's influence terms in turn, moved from its own rows to the common places."""
        for (label, fit), (rows, places) in zip(fits.items(), placements, strict=True):
            # A level in which nobody was matched has no error, so any terms may stand for its own.
            members = fit.members if fit.rows.any() else None
            influence = by_estimate[fit.estimate].influence(DIFFERENCE, members)
            if last_use[fit.estimate] is label:
                del by_estimate[fit.estimate]  # its terms take much memory
            terms = sum_by(places, influence.terms[rows], len(counts))
            weights = sum_by(places, influence.weights[rows], len(counts))
            # A standard error may have been widened to allow for matching bias. That extra part is
            # taken to have the same correlations as these terms. Only correlations are kept, so the
            # infinite degrees of freedom here are replaced below.
            yield Influence(fit.value, terms, weights, units.variance(terms), np.inf)

    errors = np.array([fit.found.std_error for fit in fits.values()])
    df = np.array([fit.found.degrees_of_freedom or np.inf for fit in fits.values()])
    return with_std_errors(joint_distribution(influences(), units), errors, df)


def _with_combinations(fits: Mapping[Any, Fit]) -> JointDistribution:
    """The joint distribution of fits of which some are linear combinations of other estimates.

    Those estimates are joined in their place, which gives the correlations. Two variances overlap
    as their terms' variances do, in proportion to each term's share.
    """
    by_fit = {term.fit: label for label, fit in fits.items() for term in fit.terms}
    places = {fit: place for place, fit in enumerate(by_fit)}
    terms = join({(label, places[fit]): fit for fit, label in by_fit.items()})
    weights = np.zeros((len(fits), len(places)))
    for row, fit in enumerate(fits.values()):
        for term in fit.terms:
            weights[row, places[term.fit]] += term.weight
    covariance = np.nan_to_num(terms.covariance)
    shares = weights**2 * np.diag(covariance)
    overlap = shares @ (np.eye(len(places)) if terms.overlap is None else terms.overlap) @ shares.T
    lengths = np.sqrt(np.diag(overlap))
    errors = np.array([fit.found.std_error for fit in fits.values()])
    df = np.array([fit.found.degrees_of_freedom or np.inf for fit in fits.values()])
    summed = JointDistribution(
        np.array([fit.value for fit in fits.values()]),
        weights @ covariance @ weights.T,
        df,
        ratio(overlap, np.outer(lengths, lengths)),
    )
    return with_std_errors(summed, errors, df)


def without_covariance(fits: Sequence[Fit]) -> JointDistribution:
    """What stands for the joint distribution of fits that were each tested alone."""
    size = len(fits)
    values = np.array([fit.value for fit in fits])
    return JointDistribution(values, np.full((size, size), np.nan), np.full(size, np.inf), None)


def _from_draws(fits: Sequence[Fit]) -> JointDistribution:
    """The joint distribution of fits whose wild bootstraps drew the same random multipliers.

    Their draws then correspond one to one, and the covariance is that of the draws. A fit without
    draws has NaN in its row and column. The degrees of freedom are infinite.
    """
    drawn = [number for number, fit in enumerate(fits) if fit.found.draws is not None]
    covariance = np.full((len(fits), len(fits)), np.nan)
    if drawn:
        covariance[np.ix_(drawn, drawn)] = np.cov(np.array([fits[n].found.draws for n in drawn]))
    values = np.array([fit.value for fit in fits])
    return JointDistribution(values, covariance, np.full(len(fits), np.inf), None)


def with_own_blocks(
    joined: JointDistribution, blocks: Sequence[JointDistribution]
) -> JointDistribution:
    """The ``joined`` distribution, with each block of estimates given its own covariance back.

    A block is a consecutive run of estimates, such as the subgroups of one result, whose tests
    should not change when that result is joined to others. ``blocks`` has each block's distribution
    from before the joining.

    Overwriting the diagonal blocks alone might not leave a positive semi-definite matrix. So the
    correlation matrix C becomes T C T', where T is block diagonal with blocks B^(1/2) J^(-1/2).
    Here B is the block's own correlation matrix, and J is its part of C.
    """
    correlation = np.nan_to_num(joined.correlation)
    transform = np.eye(len(correlation))
    stops = np.cumsum([len(block.values) for block in blocks])
    runs = [
        slice(stop - len(block.values), stop) for block, stop in zip(blocks, stops, strict=True)
    ]
    for block, run in zip(blocks, runs, strict=True):
        within_block = np.nan_to_num(block.correlation)
        transform[run, run] = _matrix_power(within_block, 0.5) @ _matrix_power(
            correlation[run, run], -0.5
        )
    covariance = (
        transform @ correlation @ transform.T * np.outer(joined.std_errors, joined.std_errors)
    )
    for block, run in zip(blocks, runs, strict=True):
        covariance[run, run] = block.covariance
    return replace(joined, covariance=covariance)


def _matrix_power(matrix: Floats, exponent: float) -> Floats:
    """A power of a correlation matrix. Zero eigenvalues stay zero, as in a pseudo-inverse."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    kept = eigenvalues > _SINGULAR
    return np.asarray(
        eigenvectors[:, kept] * eigenvalues[kept] ** exponent @ eigenvectors[:, kept].T
    )


def sandwich_terms(fit: Fit) -> Linearisation | ComparisonTerms:
    """The sandwich estimator's linearisation of a fit's estimate, which gives influence terms.

    It follows the fit's clusters and target, whichever method of inference the fit used.
    """
    clusters = fit.found.clusters if fit.found.is_clustered else None
    is_conditional = fit.found.target == "sample"
    if isinstance(fit.found.terms, ComparisonTerms):
        return fit.found.terms.by_sandwich()
    if clusters is None:
        return Linearisation(fit.estimate, None, is_conditional)
    return Linearisation(fit.estimate, clusters.codes, is_conditional, clusters.stratum)


def require_joinable(fits: Mapping[Any, Fit]) -> None:
    """Raise `NotApplicableError` unless these labelled fits can be joined in one result.

    Each one's method must extend to joint inference. All must agree with the first in whether they
    are randomization tests, in their use of clusters and survey strata, in their target (the
    sample's effect or the population's) and in their alternative.
    """
    first_label, first = next(iter(fits.items()))
    for label, fit in fits.items():
        try:
            require_follow_up(fit.found.method, "joint")
            if not is_test(fit.found.method):
                linearised(fit.estimate, fit.found, "joint", needs_error=False)
        except NotApplicableError as error:
            raise NotApplicableError(f"{label!r} cannot be joined: {error}") from None
        findings = fit.found
        are_tests = [is_test(findings.method), is_test(first.found.method)]
        # Randomization tests may differ in target, since theirs also depends on the number of
        # units.
        differ_in_target = findings.target != first.found.target and not any(are_tests)
        differences = {
            "only one of them is a randomization test": are_tests[0] != are_tests[1],
            "only one of them allows for clusters": findings.is_clustered
            != first.found.is_clustered,
            "only one of them has survey_strata": _has_strata(fit) != _has_strata(first),
            "only one of them has conditional=True": differ_in_target,
            "they have different alternatives": findings.alternative != first.found.alternative,
        }
        for what, differs in differences.items():
            if differs:
                raise NotApplicableError(
                    f"{first_label!r} and {label!r} cannot be joined: {what}. Fit them alike."
                )


def _has_strata(fit: Fit) -> bool:
    return fit.found.clusters is not None and fit.found.clusters.strata is not None


def _placements(fits: Mapping[Any, Fit]) -> tuple[list[_Placement], Floats]:
    """Where each fit's rows stand in one list for all the fits, and the units at each position.

    The fits may use different rows of one frame, and must be lined up before their covariance can
    be found. A position in the common list, or place, is a row of the frame that any fit uses. Its
    number of units is its frequency weight, and `DataError` is raised if the fits disagree on that.
    But if some design has split rows into their units, each place is a single unit.

    The first value returned has, for each fit, its rows and the place of each of those rows.
    """
    samples = {label: fit.estimate.sample for label, fit in fits.items()}
    frame_rows = rows_in_one_frame(samples)
    # A row that every fit dropped gets no place, since it would be a group without units.
    is_used = np.zeros(max(rows.max() for rows in frame_rows) + 1, dtype=bool)
    for rows in frame_rows:
        is_used[rows] = True
    numbers = np.cumsum(is_used) - 1
    for rows in frame_rows:
        rows[:] = numbers[rows]
    if any(sample.spells is not None for sample in samples.values()):
        # A cohort's rows of follow-up share the place of the row that they come from.
        return [_Placement(slice(None), rows) for rows in frame_rows], np.ones(is_used.sum())
    counts = np.zeros(is_used.sum())
    for (label, sample), rows in zip(samples.items(), frame_rows, strict=True):
        sample_counts = sum_by(rows, sample.counts, len(counts))
        if ((counts != sample_counts) & (counts > 0) & (sample_counts > 0)).any():
            raise DataError(
                f"{label!r} cannot be joined: its freq_weights differ from the others'."
            )
        counts = np.maximum(counts, sample_counts)
    # A position repeats where a design has split a row of the frame to match its units one by one.
    if not any((np.diff(sample.positions) == 0).any() for sample in samples.values()):
        return [_Placement(slice(None), rows) for rows in frame_rows], counts
    # Each unit then needs a place of its own.
    starts = (np.cumsum(counts) - counts).astype(np.intp)
    placements = []
    for sample, rows in zip(samples.values(), frame_rows, strict=True):
        units = sample.unit_rows()
        rank_in_row = pd.Series(units).groupby(rows[units]).cumcount().to_numpy()
        placements.append(_Placement(units, starts[rows[units]] + rank_in_row))
    return placements, np.ones(round(counts.sum()))


def _common_units(
    fits: Mapping[Any, Fit],
    linearisations: list[Linearisation | ComparisonTerms],
    placements: list[_Placement],
    counts: Floats,
) -> Units:
    """The independent groups of rows over which the covariance of joined fits is summed.

    The fits' rows are lined up in one common list, whose positions are called places. For each fit,
    ``placements`` maps its rows to places, and ``linearisations`` has the terms of its sandwich
    variance. ``counts`` has the number of units at each place.

    If the fits have clusters, those are the independent groups. If not, a fit's variance may still
    group some rows, such as those of a small stratum. Places then belong together if any fit's
    groups link them. So the result's groups are the connected components of a graph that has a node
    for each place, and then a node for each group of each fit.
    """
    if linearisations[0].clusters is not None:
        return _common_clusters(fits, placements, counts)
    places = []
    groups = []
    n_nodes = len(counts)
    for linearisation, placement in zip(linearisations, placements, strict=True):
        if (group := linearisation.units.group) is not None:
            places.append(placement.places)
            groups.append(n_nodes + group[placement.rows])
            n_nodes += group.max() + 1
    if not places:
        return Units(counts)
    linked = linked_sets(np.concatenate(places), np.concatenate(groups), n_nodes)
    return Units(counts, np.unique(linked[: len(counts)], return_inverse=True)[1])


def _common_clusters(
    fits: Mapping[Any, Fit], placements: list[_Placement], counts: Floats
) -> Units:
    """The clusters over which the covariance of joined fits is summed, with any survey strata.

    The fits' rows are lined up in one common list, whose positions are called places. Each fit's
    placement maps its rows to places, and ``counts`` has the number of units at each place. The
    fits number their clusters separately, so the clusters are identified by label and numbered
    afresh. Fits that put one place in different clusters are refused.
    """
    known_labels = pd.Index([])
    cluster_of_place = np.full(len(counts), -1)
    for (label, fit), (rows, places) in zip(fits.items(), placements, strict=True):
        clusters = fit.found.clusters
        assert clusters is not None
        new_labels = clusters.labels[known_labels.get_indexer(clusters.labels) < 0]
        known_labels = known_labels.append(new_labels) if len(known_labels) else new_labels
        codes = known_labels.get_indexer(clusters.labels)[clusters.codes[rows]]
        if ((cluster_of_place[places] >= 0) & (cluster_of_place[places] != codes)).any():
            raise NotApplicableError(
                f"{label!r} cannot be joined: its clusters differ from the others'. Give every "
                "model the same cluster=."
            )
        cluster_of_place[places] = codes
    stratum = None if clusters is None else replace(clusters, labels=known_labels).stratum
    return Units(counts, cluster_of_place, are_clusters=True, strata=stratum)

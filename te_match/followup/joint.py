"""The joint distribution of separate fits to rows of one frame.

Each fit keeps its own standard error and degrees of freedom. Their correlations come from the
sandwich's terms, which are laid side by side on the rows of the frame.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats, Ints, sum_by
from te_match.common.notes import Note
from te_match.data.one_frame import rows_in_one_frame
from te_match.data.outcome import LOG_HAZARD_RATIO
from te_match.estimation.estimate import DIFFERENCE, Estimate, model_notes
from te_match.exceptions import DataError, NotApplicableError
from te_match.followup.estimates import Estimates, labelled_notes
from te_match.inference.analytic.linearisation import Linearisation
from te_match.inference.base import Findings, linearised
from te_match.inference.influence import Influence, Units, joint_distribution, with_own_errors
from te_match.matching.graph import linked_sets


class Fitted(NamedTuple):
    estimate: Estimate
    found: Findings


class _Placement(NamedTuple):
    """Which of a fit's rows stands at which place among the units of all the fits."""

    rows: Ints
    places: Ints


def join(fits: Mapping[Any, Fitted], name: str = "") -> Estimates:
    """``name`` says what the labels are, such as "lead"."""
    labels, found = list(fits), [fit.found for fit in fits.values()]
    _refuse_mixed_inference(fits)
    placements, counts = _placements(fits)
    parts = [
        Linearisation(
            estimate, own.cluster_codes if own.is_clustered else None, own.target == "sample"
        )
        for estimate, own in fits.values()
    ]
    units = _common_units(fits, parts, placements, counts)

    def influences() -> Iterator[Influence]:
        for part, (rows, places) in zip(parts, placements, strict=True):
            own = part.influence(DIFFERENCE)
            terms, weights = (
                sum_by(places, v[rows], len(counts)) for v in (own.terms, own.weights)
            )
            # Any allowance for bias is taken to be correlated like the noise.
            yield Influence(own.value, terms, weights, units.variance(terms), np.inf)

    errors = np.array([own.std_error for own in found])
    df = np.array([own.degrees_of_freedom or np.inf for own in found])
    estimands = " and ".join(dict.fromkeys(fit.estimate.spec.estimand for fit in fits.values()))
    outcomes = list(dict.fromkeys(fit.estimate.outcome.name for fit in fits.values()))
    quantity = estimands + (f" on {outcomes[0]}" if len(outcomes) == 1 else "")
    kinds = [fit.estimate.outcome.kind for fit in fits.values()]
    return Estimates(
        distribution=with_own_errors(joint_distribution(influences(), units), errors, df),
        index=pd.Index(labels, name=name or None, tupleize_cols=False),
        title=f"{quantity}, estimated jointly",
        quantity=quantity,
        inference="; ".join(dict.fromkeys(own.label for own in found)),
        nulls=np.array([own.null for own in found]),
        alternative=found[0].alternative,
        n_matched=np.array([fit.estimate.design.n_focal for fit in fits.values()], dtype=float),
        notes=tuple(_notes(fits, name)),
        designs=tuple(dict.fromkeys(fit.estimate.design for fit in fits.values())),
        log_ratios=tuple(place for place, kind in enumerate(kinds) if kind == LOG_HAZARD_RATIO),
    )


def _refuse_mixed_inference(fits: Mapping[Any, Fitted]) -> None:
    (first_label, first), *others = fits.items()
    for label, (estimate, found) in fits.items():
        try:
            linearised(estimate, found, "joint")
        except NotApplicableError as error:
            raise NotApplicableError(f"{label!r} cannot be joined: {error}") from None
    for label, (_, found) in others:
        for differs, what in (
            (
                found.is_clustered != first.found.is_clustered,
                "only one of them allows for clusters",
            ),
            (found.target != first.found.target, "only one of them has conditional=True"),
            (found.alternative != first.found.alternative, "they have different alternatives"),
        ):
            if differs:
                raise NotApplicableError(
                    f"{first_label!r} and {label!r} cannot be joined: {what}. Fit them alike."
                )


def _placements(fits: Mapping[Any, Fitted]) -> tuple[list[_Placement], Floats]:
    """Each fit's rows among the units of all, and how many units each place stands for."""
    samples = {label: fit.estimate.sample for label, fit in fits.items()}
    frame_rows = rows_in_one_frame(samples)
    n_rows = max(rows.max() for rows in frame_rows) + 1
    counts = np.zeros(n_rows)
    for (label, sample), rows in zip(samples.items(), frame_rows, strict=True):
        own = sum_by(rows, sample.counts, n_rows)
        if ((counts != own) & (counts > 0) & (own > 0)).any():
            raise DataError(
                f"{label!r} cannot be joined: its freq_weights differ from the others'."
            )
        counts = np.maximum(counts, own)
    if not any((np.diff(sample.positions) == 0).any() for sample in samples.values()):
        return [_Placement(np.arange(len(rows)), rows) for rows in frame_rows], counts
    # Some design has matched a row's units one by one, so each unit needs a place of its own.
    starts, placements = (np.cumsum(counts) - counts).astype(np.intp), []
    for sample, rows in zip(samples.values(), frame_rows, strict=True):
        units = sample.unit_rows()
        turn = pd.Series(units).groupby(rows[units]).cumcount().to_numpy()
        placements.append(_Placement(units, starts[rows[units]] + turn))
    return placements, np.ones(round(counts.sum()))


def _common_units(
    fits: Mapping[Any, Fitted],
    parts: list[Linearisation],
    placements: list[_Placement],
    counts: Floats,
) -> Units:
    """The clusters that all share; or else the sets of rows that any fit's small strata link."""
    if parts[0].clusters is not None:
        return Units(counts, _common_clusters(fits, placements, len(counts)), are_clusters=True)
    places, groups, size = [], [], len(counts)
    for part, placement in zip(parts, placements, strict=True):
        if (group := part.units.group) is not None:
            places.append(placement.places)
            groups.append(size + group[placement.rows])
            size += group.max() + 1
    if not places:
        return Units(counts)
    linked = linked_sets(np.concatenate(places), np.concatenate(groups), size)
    return Units(counts, linked[: len(counts)])


def _common_clusters(fits: Mapping[Any, Fitted], placements: list[_Placement], size: int) -> Ints:
    known, common = pd.Index([]), np.full(size, -1)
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
    return np.maximum(common, 0)


def _notes(fits: Mapping[Any, Fitted], name: str) -> list[Note]:
    """Each fit's warnings; those that all share are given once, as they are."""
    by_label = {
        label: [
            note
            for note in (
                *model_notes(estimate.design, estimate.adjustment, estimate),
                *found.remarks,
            )
            if note.warning
        ]
        for label, (estimate, found) in fits.items()
    }
    every = list(by_label.values())
    shared = [note for note in every[0] if all(note in notes for notes in every)]
    own = ((label, [n for n in notes if n not in shared]) for label, notes in by_label.items())
    return [*shared, *labelled_notes(own, f"{name} " if name else "")]

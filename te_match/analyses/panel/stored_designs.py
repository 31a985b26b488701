"""Store each lead's design in little memory, when the leads are matched separately.

The leads have nearly the same rows, so whole designs would hold the data once for each lead. A
stored design keeps only its matches, its score and its rows' places among those of all leads. Any
other array with a value for each row is computed again, to the last bit, when it is read. The leads
are analysed one after another, so only the latest lead's arrays are kept.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from te_match.analyses.panel.recomputed import briefly_cached, recomputed, stored_as
from te_match.common.arrays import Ints, sum_by
from te_match.common.cores import one_blas_thread
from te_match.data.sample import Clusters, Columns, Sample
from te_match.estimation.near_and_far import near_against_far
from te_match.matching.binary import probability
from te_match.matching.design import MatchedDesign
from te_match.matching.geometry import Geometry, place
from te_match.matching.graph import Matches
from te_match.matching.scores import Score, propensity_rounding, terms_of
from te_match.matching.search.cells import Cells, collapse
from te_match.matching.specification import Specification


def _from_whole(name: str) -> Any:
    """A stand-in for the field of this name: that of the record ``whole``, at these ``rows``."""

    def take(record: Any) -> Any:
        values = getattr(record.whole, name)
        return None if values is None else values.take(record.rows)

    return recomputed(take)


class _StoredColumns(Columns):
    """Some ``rows`` of the columns ``whole``."""

    values = recomputed(lambda self: self.whole.take(self.rows).values)


class _StoredClusters(Clusters):
    """Some ``rows`` of the clusters ``whole``."""

    codes = _from_whole("codes")


class _StoredSample(Sample):
    """Some ``rows`` of the sample ``whole``."""

    strata = _from_whole("strata")
    uncut_strata = _from_whole("uncut_strata")
    counts = _from_whole("counts")
    sampling_weights = _from_whole("sampling_weights")
    given_score = _from_whole("given_score")
    score_outcome = _from_whole("score_outcome")
    positions = _from_whole("positions")
    labels = _from_whole("labels")


class _StoredScore(Score):
    """A propensity score that keeps only its linear index. It was fitted to ``terms``."""

    values = recomputed(lambda self: probability(self.index, self.link))
    measured = recomputed(lambda self: self.values)
    rounding = recomputed(
        lambda self: propensity_rounding(
            self.terms, self.model, self.index, self.link, linear=False
        )
    )


class _StoredMatches(Matches):
    """A graph of matches that keeps no sums by node, and keeps its nodes as ``small_nodes``."""

    node = recomputed(lambda self: self.small_nodes.astype(np.intp))
    squared_usage = briefly_cached(Matches, "squared_usage")
    _set_total = briefly_cached(Matches, "_set_total")


class _StoredCells(Cells):
    """Cells of identical rows that ``make`` gives again, and that keep no search tree."""

    _made = recomputed(lambda self: self.make())
    of_row = recomputed(lambda self: self._made.of_row)
    points = recomputed(lambda self: self._made.points)
    _reservoirs = briefly_cached(Cells, "_reservoirs")


class _StoredDesign(MatchedDesign):
    """A design that keeps no weights by row."""

    usage = briefly_cached(MatchedDesign, "usage")
    unit_weights = briefly_cached(MatchedDesign, "unit_weights")
    mass = briefly_cached(MatchedDesign, "mass")
    component = briefly_cached(MatchedDesign, "component")


def stored_design(
    design: MatchedDesign, rows: Ints, whole: MatchedDesign, is_as_matched: bool
) -> MatchedDesign:
    """A lead's design in little memory.

    ``whole`` is the design on the rows of all leads, and ``rows`` are the places of this lead's
    rows in it. ``is_as_matched`` says that no row has been set aside since the lead was matched.
    """
    if design is whole:
        return design
    spec = design.spec
    sample = _stored_sample(design.sample, whole.sample, rows)
    geometry = design.geometry
    if is_as_matched:
        scores = {name: _stored_score(s, sample, spec) for name, s in geometry.scores.items()}
        geometry = replace(geometry, scores=scores)
    if spec.keeps_ties and not spec.metric.score:
        # Run the check for matching bias among the candidates now, while the lead's own search tree
        # makes it quick. The design caches the result.
        near_against_far(design, False)
        # A copy of the cells lacks their search trees, which can then be freed.
        make = partial(_shared_cells, replace(whole.cells), sample, rows)
        cells = stored_as(_StoredCells, whole.cells, make=make)
    elif is_as_matched:
        make = partial(_own_cells, sample, spec, geometry)
        cells = stored_as(_StoredCells, design.cells, make=make)
    else:
        # The rows that were set aside helped to place these cells, so they cannot be made again.
        kept = design.cells
        cells = stored_as(_StoredCells, kept, of_row=kept.of_row, points=kept.points)
    matches = _stored_matches(design.matches, whole.sample)
    return stored_as(
        _StoredDesign, design, sample=sample, geometry=geometry, matches=matches, cells=cells
    )


def _stored_sample(sample: Sample, whole: Sample, rows: Ints) -> Sample:
    """The ``sample``, which is these ``rows`` of ``whole``, without its own copy of the data."""
    kinds: dict[str, type] = {
        "covariates": _StoredColumns,
        "score_terms": _StoredColumns,
        "clusters": _StoredClusters,
        "forbidden": _StoredClusters,
        "periods": _StoredClusters,
    }
    parts: dict[str, Any] = {
        name: stored_as(kind, part, whole=getattr(whole, name), rows=rows)
        for name, kind in kinds.items()
        if (part := getattr(sample, name)) is not None
    }
    if sample.uncut_strata is not None:
        # Each lead cuts its own bins.
        parts["strata"] = sample.strata
    return stored_as(_StoredSample, sample, whole=whole, rows=rows, **parts)


def _stored_score(score: Score, sample: Sample, spec: Specification) -> Score:
    """The score in less memory, if it is a fitted probability; any other stays as it is."""
    if score.index is None or score.measured is not score.values:
        return score
    return stored_as(_StoredScore, score, terms=terms_of(sample), link=spec.link)


def _stored_matches(matches: Matches, whole: Sample) -> Matches:
    """The graph of matches in less memory. Counts that are all 1 share those of ``whole``."""
    shared = {}
    if not whole.has_counts and (matches.count == 1).all():
        for name in ("count", "mass", "squared_mass"):
            if getattr(matches, name) is matches.count:
                shared[name] = whole.counts[: len(matches.count)]
    small_nodes = matches.node.astype(np.min_scalar_type(len(matches.count)))
    return stored_as(_StoredMatches, matches, small_nodes=small_nodes, **shared)


def _shared_cells(cells: Cells, sample: Sample, rows: Ints) -> Cells:
    """Cells for one lead that reuse the coordinates of all the leads' ``cells``, to save memory.

    A lead is a number of periods since treatment, and its ``sample`` is at these ``rows`` of the
    whole. Cells are the sets of identical rows, with their coordinates. The lead's own coordinates
    differ slightly, since they are scaled on its own rows. But once it is matched on its covariates
    with ties kept, only diagnostic checks search its cells again, and these are good enough.
    """
    of_row = cells.of_row[rows]
    points = replace(cells.points, count=sum_by(of_row, sample.counts, len(cells)))
    return replace(cells, of_row=of_row, points=points)


def _own_cells(sample: Sample, spec: Specification, geometry: Geometry) -> Cells:
    """The cells of identical rows in which a lead was matched, placed again by the same scores.

    The order in which units choose their matches, and the order of ties, need a lead's exact
    coordinates. So does any analysis of its own score.
    """
    # The lead was matched with one thread of BLAS, and more could round differently.
    with one_blas_thread():
        _, _, points, _ = place(sample, spec, geometry.scales, geometry.scores)
    return collapse(points, sample.treated, spec.tie_tolerance, geometry.radius)

"""Match a sample by a specification."""

from dataclasses import replace

import numpy as np

from te_match.common.arrays import Floats, Ints, dot, sum_by
from te_match.data.sample import Sample
from te_match.matching.design import MatchedDesign
from te_match.matching.genetic.search import with_best_weights
from te_match.matching.geometry import Geometry, Scales, place
from te_match.matching.graph import Matches
from te_match.matching.metrics import Genetic
from te_match.matching.pairing import check_reservoir_sizes, count_crowded_out, pair
from te_match.matching.search.cells import Cells, collapse
from te_match.matching.search.links import Links
from te_match.matching.specification import Specification


def match(sample: Sample, spec: Specification, scales: Scales | None = None) -> MatchedDesign:
    """The matched design of a sample: who is matched to whom, and how many were left out.

    The rows are placed in the metric's space, identical ones are collapsed into cells, and the
    matches are searched for among those. Sampling weights w are scaled to average 1 over the
    matched focal units (those that look for matches).

    ``scales`` are standard deviations to use for distances and calipers in place of the sample's
    own, so that a resample keeps those of the original data.
    """
    assert spec.keeps_ties or not sample.has_counts
    if isinstance(spec.metric, Genetic) and spec.metric.weights is None:
        # The genetic search calls this function again, with weights for the covariates.
        return with_best_weights(sample, spec, match)
    check_reservoir_sizes(sample, spec)
    sample, spec, points, geometry = place(sample, spec, scales)
    cells = collapse(points, sample.treated, spec.tie_tolerance, geometry.radius)
    del points
    return match_cells(sample, spec, geometry, cells)


def match_cells(
    sample: Sample, spec: Specification, geometry: Geometry, cells: Cells
) -> MatchedDesign:
    """The matched design of a sample whose rows already have coordinates, in ``geometry``.

    ``cells`` are the sets of identical rows, each of which is searched once. Without replacement,
    the design also counts the units that are unmatched only because others took their candidates.
    """
    node, count, links = pair(sample, spec, cells, geometry)
    design = linked_design(sample, spec, geometry, cells, node, count, links)
    if spec.replace or not design.n_unmatched:
        return design
    seeks_matches = np.isin(sample.treated, spec.focal_arms) & ~geometry.trimmed
    unmatched = np.flatnonzero(seeks_matches & ~design.is_focal)
    return replace(design, n_crowded_out=count_crowded_out(sample, spec, cells, unmatched))


def linked_design(
    sample: Sample,
    spec: Specification,
    geometry: Geometry,
    cells: Cells,
    node: Ints,
    count: Floats,
    links: Links,
) -> MatchedDesign:
    """The design that has these ``links`` between nodes, with its weights and its counts."""
    # A node is a set of interchangeable units, and ``node`` gives each row's. A node's mass is its
    # units' total sampling weight, and its squared mass is the total of their squared weights. Both
    # start as the count of units, which is right if there are no sampling weights.
    matches = Matches(node, links, count, mass=count, squared_mass=count)
    matched_focal_counts = sample.counts * matches.focal[node]
    w = np.broadcast_to(1.0, len(sample))
    if sample.sampling_weights is not None:
        w = sample.sampling_weights / sample.sampling_weights.max()
        w *= matched_focal_counts.sum() / dot(matched_focal_counts, w)
        masses = (sum_by(node, sample.counts * w**power) for power in (1, 2))
        matches = Matches(node, links, count, *masses)
    seeks_matches = np.any([sample.treated == arm for arm in spec.focal_arms], axis=0)
    left_out = np.flatnonzero(seeks_matches & (matched_focal_counts == 0))
    is_trimmed = geometry.trimmed[left_out]
    unmatched = left_out[~is_trimmed]
    return MatchedDesign(
        sample,
        spec,
        geometry,
        cells,
        matches,
        w,
        n_focal=round(matched_focal_counts.sum()),
        n_unmatched=round(sample.counts[unmatched].sum()),
        n_trimmed=round(sample.counts[left_out[is_trimmed]].sum()),
    )

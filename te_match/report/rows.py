"""Row-level results under the caller's own labels.

``sample`` is the model's. The estimate's sample differs from it only when counts were expanded
into units, to match without replacement.
"""

import numpy as np
import pandas as pd

from te_match.arrays import Bools, Floats, Ints, ranges, sum_by
from te_match.data.sample import Sample
from te_match.estimation import Estimate
from te_match.exceptions import LimitError, OptionError

MAX_TABLE_PAIRS = 50_000_000


def labels(sample: Sample, rows: Ints | slice = slice(None)) -> pd.Index:
    assert sample.source is not None
    return sample.source.frame.index.take(sample.positions[rows])


def weights(sample: Sample, estimate: Estimate) -> pd.Series:
    totals = _row_totals(sample, estimate, estimate.unit_weights)
    return pd.Series(totals, labels(sample), name="weight")


def effects(sample: Sample, estimate: Estimate) -> pd.Series:
    per_unit = np.zeros(len(estimate.sample))
    per_unit[estimate.focal_rows] = estimate.effects
    n_matched = _row_totals(sample, estimate, estimate.is_focal)
    rows = np.flatnonzero(n_matched)
    means = _row_totals(sample, estimate, per_unit)[rows] / n_matched[rows]
    return pd.Series(means, labels(sample, rows), name="effect")


def unmatched(sample: Sample, estimate: Estimate) -> pd.Index:
    left_out = np.isin(estimate.sample.treated, estimate.spec.focal_arms) & ~estimate.is_focal
    return labels(sample, np.flatnonzero(_row_totals(sample, estimate, left_out)))


def scores(sample: Sample, estimate: Estimate) -> pd.Series | None:
    score = estimate.geometry.score
    if score is None:
        return None
    values = np.empty(len(sample))
    values[_owners(sample, estimate)] = score.values
    return pd.Series(values, labels(sample), name=estimate.spec.metric_name)


def matched_data(sample: Sample, estimate: Estimate, column: str) -> pd.DataFrame:
    assert sample.source is not None
    if column in sample.source.names:
        raise OptionError(
            f"The data already have a column {column!r}. Name the new one, as in "
            "matched_data(weights='match_weight')."
        )
    totals = _row_totals(sample, estimate, estimate.unit_weights)
    matched = sample.source.frame.iloc[sample.positions[totals > 0]].copy()
    matched[column] = totals[totals > 0]
    return matched


def pair_table(estimate: Estimate) -> pd.DataFrame:
    unit, match, distance, weight = row_pairs(estimate)
    unit_labels, match_labels = (
        labels(estimate.sample, rows).to_flat_index().array for rows in (unit, match)
    )
    return pd.DataFrame(
        {"unit": unit_labels, "match": match_labels, "distance": distance, "weight": weight}
    )


def row_pairs(estimate: Estimate) -> tuple[Ints, Ints, Floats, Floats]:
    """Every matched pair of the estimate's rows with its distance and weight, in row order."""
    matches, counts = estimate.matches, estimate.sample.counts
    source, target, distance = matches.pairs
    n_rows = np.bincount(matches.node)
    sizes = n_rows[source] * n_rows[target]
    if sizes.sum() > MAX_TABLE_PAIRS:
        raise LimitError(
            f"Ties make {sizes.sum():,} matched pairs; a table may hold {MAX_TABLE_PAIRS:,}. "
            "Use .weights, .effects or .matched_data(), which need no pairs."
        )
    members, first = np.argsort(matches.node, kind="stable"), np.cumsum(n_rows) - n_rows
    link = np.repeat(np.arange(len(source)), n_rows[source])
    unit = members[ranges(first[source], n_rows[source])]
    order = np.argsort(unit, kind="stable")
    link, unit = link[order], unit[order]
    repeats = n_rows[target[link]]
    match = members[ranges(first[target[link]], repeats)]
    share = np.repeat(counts[unit] / matches.set_size[source[link]], repeats)
    return (
        np.repeat(unit, repeats),
        match,
        np.repeat(distance[link], repeats),
        share * counts[match],
    )


def _owners(sample: Sample, estimate: Estimate) -> Ints:
    return np.arange(len(sample)) if len(estimate.sample) == len(sample) else sample.unit_rows()


def _row_totals(sample: Sample, estimate: Estimate, per_unit: Floats | Bools) -> Floats:
    return sum_by(_owners(sample, estimate), per_unit * estimate.sample.counts)

"""Row-level results under the caller's own labels.

A row with a count may have been repeated into single units for matching; here it is one row again.
"""

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints, effective_size, ranges, sum_by
from te_match.common.notes import Note, TextNote
from te_match.common.statements import raise_warnings
from te_match.common.words import counted
from te_match.data.sample import Sample
from te_match.estimation.estimate import Estimate
from te_match.exceptions import LimitError, MatchWarning, OptionError, SmallSampleWarning
from te_match.matching.design import MatchedDesign
from te_match.matching.metrics import Genetic

MAX_TABLE_PAIRS = 50_000_000

# The usual rule of thumb for how many clusters of equal size a cluster-robust error needs.
_ENOUGH_SETS = 30

_REPEATED_LABELS = TextNote(
    "repeated labels",
    "The data's index repeats some labels, so .loc on 'unit' or 'match' picks other rows too.",
    MatchWarning,
    "Use .iloc with the columns 'unit_position' and 'match_position', or reset_index() first.",
)


def first_copies(sample: Sample) -> Ints:
    """The first of the sample's rows for each of the data's."""
    return np.flatnonzero(np.diff(sample.positions, prepend=-1))


def row_totals(sample: Sample, per_unit: Floats | Bools) -> Floats:
    return np.add.reduceat(per_unit * sample.counts, first_copies(sample))


def weights(design: MatchedDesign) -> pd.Series:
    totals = row_totals(design.sample, design.unit_weights)
    return pd.Series(totals, _labels(design.sample), name="weight")


def effects(estimate: Estimate) -> pd.Series:
    sample, design = estimate.sample, estimate.design
    per_unit = sum_by(design.focal_rows, estimate.effects, len(sample))
    n_matched = row_totals(sample, design.is_focal)
    rows = np.flatnonzero(n_matched)
    means = row_totals(sample, per_unit)[rows] / n_matched[rows]
    return pd.Series(means, _labels(sample, rows), name="effect")


def unmatched(design: MatchedDesign) -> pd.Index:
    sought = np.isin(design.sample.treated, design.spec.focal_arms) & ~design.geometry.trimmed
    return _labels_where(design.sample, sought & ~design.is_focal)


def trimmed(design: MatchedDesign) -> pd.Index:
    return _labels_where(design.sample, design.geometry.trimmed)


def scores(design: MatchedDesign) -> pd.Series | None:
    score, sample = design.geometry.score, design.sample
    if score is None:
        return None
    return pd.Series(score.values[first_copies(sample)], _labels(sample), name=score.name)


def genetic_weights(design: MatchedDesign) -> pd.Series | None:
    metric = design.spec.metric
    if not isinstance(metric, Genetic):
        return None
    return pd.Series(metric.weights, design.sample.covariates.names, name="weight", copy=True)


def matched_data(design: MatchedDesign, weights: str, sets: str | None) -> pd.DataFrame:
    sample = design.sample
    assert sample.source is not None
    for option, column, example in (("weights", weights, "match_weight"), ("sets", sets, "pair")):
        if column is not None and not isinstance(column, str):
            raise OptionError(f"{option} is the name of a new column, such as {example!r}.")
        if column in sample.source.names or (option == "sets" and column == weights):
            raise OptionError(
                f"The data already have a column {column!r}. Name the new one, as in "
                f"matched_data({option}={example!r})."
            )
    rows = np.flatnonzero(design.unit_weights)
    # Sets are numbered as they first appear. A row whose units are in several comes once for each.
    number = pd.factorize(design.component[rows])[0] if sets else np.zeros(len(rows), np.intp)
    keys, which = np.unique(sample.positions[rows] * len(rows) + number, return_inverse=True)
    matched = sample.source.frame.iloc[keys // len(rows)].copy()
    matched[weights] = sum_by(which, (design.unit_weights * sample.counts)[rows])
    if sets:
        matched[sets] = keys % len(rows)
        raise_warnings(_set_notes(design))
    return matched


def _set_notes(design: MatchedDesign) -> list[Note]:
    """Shared matches can chain most units into a few sets, which are too few to cluster on."""
    sizes = design.component_sizes
    n_effective = effective_size(sizes)
    if not design.spec.replace or sizes.max() == 1 or n_effective >= _ENOUGH_SETS:
        return []
    text = (
        f"Shared matches link the units into {counted(len(sizes), 'set')}, and the largest holds "
        f"{sizes.max() / design.n_focal:.0%} of the matched {design.spec.focal_noun}s. The "
        f"effective number of sets is only {round(n_effective)}, so standard errors clustered on "
        "them will be too small."
    )
    advice = (
        "Use fit('sandwich'), or the weights with robust errors that are not clustered on sets."
    )
    return [TextNote("few sets", text, SmallSampleWarning, advice)]


def pair_table(design: MatchedDesign) -> pd.DataFrame:
    sample = design.sample
    unit, match, distance, weight = row_pairs(design)
    ends = {"unit": unit, "match": match}
    columns = {name: sample.labels.take(rows).to_flat_index().array for name, rows in ends.items()}
    columns |= {"distance": distance, "weight": weight}
    assert sample.source is not None
    if not sample.source.frame.index.is_unique:
        raise_warnings([_REPEATED_LABELS])
        columns |= {f"{name}_position": sample.positions[rows] for name, rows in ends.items()}
    return pd.DataFrame(columns)


def row_pairs(design: MatchedDesign) -> tuple[Ints, Ints, Floats, Floats]:
    """Every matched pair of the sample's rows with its distance and weight, in row order."""
    matches, mass = design.matches, design.mass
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
    share = np.repeat(mass[unit] * matches.shares()[link], repeats)
    return np.repeat(unit, repeats), match, np.repeat(distance[link], repeats), share * mass[match]


def _labels(sample: Sample, rows: Ints | slice = slice(None)) -> pd.Index:
    return sample.labels.take(first_copies(sample)[rows])


def _labels_where(sample: Sample, chosen: Bools) -> pd.Index:
    return _labels(sample, np.flatnonzero(row_totals(sample, chosen)))

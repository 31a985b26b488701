"""Row-level results under the caller's own labels.

A row with a count may have been repeated into single units for matching; here it is one row again.
"""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints, effective_size, ranges, sum_by
from te_match.common.notes import Note
from te_match.common.statements import raise_warnings
from te_match.common.words import counted
from te_match.data.sample import Sample
from te_match.estimation.estimate import Estimate
from te_match.exceptions import (
    LimitError,
    MatchWarning,
    NotApplicableError,
    OptionError,
    SmallSampleWarning,
)
from te_match.matching.design import MatchedDesign
from te_match.matching.graph import Matches
from te_match.matching.metrics import Genetic
from te_match.matching.specification import ARM_NAMES

MAX_TABLE_PAIRS = 50_000_000

# The usual rule of thumb for how many clusters of equal size a cluster-robust error needs.
_ENOUGH_SETS = 30


@dataclass(frozen=True)
class RepeatedLabels(Note):
    """A table of pairs was made from data whose index is not unique."""

    short_label = "repeated labels"
    warning = MatchWarning
    finding = (
        "The data's index repeats some labels, so .loc on 'unit' or 'match' picks other rows too."
    )
    advice = (
        "Use .iloc with the columns 'unit_position' and 'match_position', or reset_index() first."
    )


@dataclass(frozen=True)
class FewSets(Note):
    """Shared matches chain most units into a few sets, which are too few to cluster on."""

    n_sets: int
    largest_share: float
    n_effective: int
    focal_noun: str
    has_clusters: bool

    short_label = "few sets"
    warning = SmallSampleWarning

    @property
    def finding(self) -> str:
        return (
            f"Shared matches link the units into {counted(self.n_sets, 'set')}, and the largest "
            f"holds {self.largest_share:.0%} of the matched {self.focal_noun}s. The effective "
            f"number of sets is only {self.n_effective}, so standard errors clustered on them "
            "will be too small."
        )

    @property
    def advice(self) -> str:
        if self.has_clusters:
            return "Use fit('sandwich'), which allows for the model's own clusters."
        return (
            "Use fit('sandwich'), or the weights with robust errors that are not clustered on sets."
        )


def first_copies(sample: Sample) -> Ints:
    """For each row of the caller's data, the first of the sample's rows that was made from it.

    A cohort's row may be in both arms, and then counts as two.
    """
    return np.flatnonzero(np.diff(2 * sample.positions + sample.treated, prepend=-1))


def row_totals(sample: Sample, per_unit: Floats | Bools) -> Floats:
    """For each row of the caller's data, the sum of a value over the units that it stands for."""
    return np.add.reduceat(per_unit * sample.counts, first_copies(sample))


def weights(design: MatchedDesign) -> pd.Series:
    """Each row's total weight in the matched sample, under the caller's labels."""
    totals = row_totals(design.sample, design.unit_weights)
    return pd.Series(totals, _with_arms(design.sample, first_copies(design.sample)), name="weight")


def effects(estimate: Estimate) -> pd.Series:
    """The unit-level effect of each row that looked for matches and found some.

    The index has the caller's labels. A row with a frequency weight may have been split into single
    units with different matches, and then gets the mean effect of those that were matched.
    """
    sample = estimate.sample
    design = estimate.design
    if sample.spells is not None:
        raise NotApplicableError(
            "A cohort's estimate rests on rows of follow-up, which give no effect for each person. "
            "Use subgroups() for the effect among some of the treated."
        )
    per_unit = sum_by(design.focal_rows, estimate.effects, len(sample))
    n_matched = row_totals(sample, design.is_focal)
    rows = np.flatnonzero(n_matched)
    means = row_totals(sample, per_unit)[rows] / n_matched[rows]
    return pd.Series(means, _labels(sample, rows), name="effect")


def unmatched(design: MatchedDesign) -> pd.Index:
    """The labels of the rows with a unit that looked for matches and got none."""
    sought = np.isin(design.sample.treated, design.spec.focal_arms) & ~design.geometry.trimmed
    return labels_where(design.sample, sought & ~design.as_matched.is_focal)


def trimmed(design: MatchedDesign) -> pd.Index:
    """The labels of the rows that were trimmed before matching."""
    sample = design.sample
    is_trimmed = design.geometry.trimmed
    if sample.spells is not None:
        # One of a cohort's rows may be in both arms, and is then listed once.
        is_trimmed = is_trimmed & ~pd.Index(sample.positions).duplicated()
    return labels_where(sample, is_trimmed)


def scores(design: MatchedDesign) -> pd.Series | None:
    """Each row's score, or None if the design has none."""
    score = design.geometry.score
    sample = design.sample
    if score is None:
        return None
    rows = first_copies(sample)
    return pd.Series(score.values[rows], _with_arms(sample, rows), name=score.name)


def genetic_weights(design: MatchedDesign) -> pd.Series | None:
    """The weight that genetic matching gave each covariate, or None for another metric."""
    metric = design.spec.metric
    if not isinstance(metric, Genetic):
        return None
    return pd.Series(metric.weights, design.sample.covariates.names, name="weight", copy=True)


def matched_data(design: MatchedDesign, weights: str, sets: str | None) -> pd.DataFrame:
    """A copy of the caller's rows that are in the matched sample, with their matching weights.

    ``weights`` names the new column of weights. ``sets``, if given, names a column that numbers the
    sets of units linked by shared matches, from 0 in order of first appearance. With ``sets``, a
    row whose frequency weight stands for units in several sets appears once for each set, and a
    warning is raised if the sets are too few to cluster standard errors on.
    """
    sample = design.sample
    assert sample.source is not None
    _check_new_columns(sample.source.names, weights, sets)
    rows = np.flatnonzero(design.unit_weights)
    set_number = pd.factorize(design.component[rows])[0] if sets else np.zeros(len(rows), np.intp)
    # A key is a position in the caller's frame, an arm and a set, packed into an integer.
    keys, first, key_of_row = np.unique(
        (2 * sample.positions + sample.treated)[rows] * len(rows) + set_number,
        return_index=True,
        return_inverse=True,
    )
    matched = sample.source.frame.iloc[sample.positions[rows[first]]].copy()
    if sample.spells is not None:
        matched.index = _with_arms(sample, rows[first])
    matched[weights] = sum_by(key_of_row, (design.unit_weights * sample.counts)[rows])
    if sets:
        matched[sets] = keys % len(rows)
        raise_warnings(_set_notes(design))
    return matched


def _check_new_columns(existing: Container[object], weights: str, sets: str | None) -> None:
    """Raise `OptionError` unless the names for the new columns are text, distinct and unused."""
    for option, column, example in (("weights", weights, "match_weight"), ("sets", sets, "pair")):
        if column is not None and not isinstance(column, str):
            raise OptionError(f"{option} is the name of a new column, such as {example!r}.")
        if column in existing or (option == "sets" and column == weights):
            raise OptionError(
                f"The data already have a column {column!r}. Name the new one, as in "
                f"matched_data({option}={example!r})."
            )


def _set_notes(design: MatchedDesign) -> list[Note]:
    """The warning that the matched sets are too few to cluster on, if they are.

    Matching with replacement can chain many units into one set through their shared matches. A
    set's size is its number of focal units (those that looked for matches). The sets are counted by
    Kish's effective number, (Σ size)² / Σ size², and the usual rule of thumb asks for 30. There is
    no warning without replacement, or if every size is 1, since no matches are then shared.
    """
    sizes = design.component_sizes
    n_effective = effective_size(sizes)
    if not design.spec.replace or sizes.max() == 1 or n_effective >= _ENOUGH_SETS:
        return []
    note = FewSets(
        n_sets=len(sizes),
        largest_share=float(sizes.max() / design.n_focal),
        n_effective=round(n_effective),
        focal_noun=design.spec.focal_noun,
        has_clusters=design.sample.clusters is not None,
    )
    return [note]


def pair_table(design: MatchedDesign) -> pd.DataFrame:
    """A table of the matched pairs: the unit's label, its match's, their distance and weight.

    If the caller's index repeats labels, it warns, and adds the two rows' positions in the data.
    """
    return labelled_pairs(design.sample, row_pairs(design))


def labelled_pairs(sample: Sample, pairs: "RowPairs") -> pd.DataFrame:
    """These pairs of the sample's rows as the table that `pair_table` describes."""
    unit, match, distance, weight = pairs
    ends = {"unit": unit, "match": match}
    columns = {name: sample.labels.take(rows).to_flat_index().array for name, rows in ends.items()}
    if sample.spells is not None:
        columns["date"] = sample.spells.date_labels.take(sample.spells.stop[unit]).array
    columns |= {"distance": distance, "weight": weight}
    assert sample.source is not None
    if not sample.source.supplied.frame.index.is_unique:
        raise_warnings([RepeatedLabels()])
        positions = sample.source.supplied_positions[sample.positions]
        columns |= {f"{name}_position": positions[rows] for name, rows in ends.items()}
    return pd.DataFrame(columns)


class RowPairs(NamedTuple):
    """Matched pairs of the sample's rows. Each array has an entry for each pair."""

    # The row that looked for matches, and the row that it was matched to.
    unit: Ints
    match: Ints
    distance: Floats
    # How much of the first row's weight goes to this match.
    weight: Floats


def row_pairs(design: MatchedDesign) -> RowPairs:
    """Every matched pair of the sample's rows with its distance and weight, in row order.

    The design stores links between nodes, each a group of interchangeable rows. A link runs from a
    source node, which looked for matches, to a target node of its matches. It stands for every pair
    of a source row and a target row, so it is expanded on one side and then on the other.

    A row's ``mass`` is its frequency weight times its sampling weight. The weights of a source
    row's pairs sum to its mass, which is divided among its matches in proportion to their masses
    and any kernel weights. Too many pairs for a table raise `LimitError`.
    """
    refuse_too_many_pairs([design])
    matches = design.matches
    mass = design.mass
    source, target, distance = matches.pairs
    # Node k has the n_rows[k] rows that begin at rows_by_node[first[k]].
    n_rows = np.bincount(matches.node)
    rows_by_node = np.argsort(matches.node, kind="stable")
    first = np.cumsum(n_rows) - n_rows

    # An entry for each link and each row of its source.
    link = np.repeat(np.arange(len(source)), n_rows[source])
    unit = rows_by_node[ranges(first[source], n_rows[source])]
    order = np.argsort(unit, kind="stable")
    link = link[order]
    unit = unit[order]

    # Each of those entries, once for each row of the link's target.
    repeats = n_rows[target[link]]
    match = rows_by_node[ranges(first[target[link]], repeats)]
    share = np.repeat(mass[unit] * matches.shares()[link], repeats)
    return RowPairs(
        np.repeat(unit, repeats), match, np.repeat(distance[link], repeats), share * mass[match]
    )


def refuse_too_many_pairs(designs: Iterable[MatchedDesign]) -> None:
    """Raise `LimitError` if these designs together have more pairs than a table may hold."""
    if (n_pairs := n_row_pairs(designs)) > MAX_TABLE_PAIRS:
        raise LimitError(
            f"This needs a list of at least {n_pairs:,} matched pairs; a table may hold "
            f"{MAX_TABLE_PAIRS:,}. Use .weights, or .matched_data() without sets, which need no "
            "pairs."
        )


def n_row_pairs(designs: Iterable[MatchedDesign]) -> int:
    """The number of matched pairs in these designs; a lower bound if no table could hold them."""
    graphs = [design.matches for design in designs]
    # A link joins two groups of identical rows, so it is one pair or more. The links are counted
    # first, since listing them to count their pairs is costly within a wide caliper.
    n_pairs = sum(len(graph.links) for graph in graphs)
    return sum(map(_count_pairs, graphs)) if n_pairs <= MAX_TABLE_PAIRS else n_pairs


def _count_pairs(matches: Matches) -> int:
    """The number of pairs of rows, from the links between groups of identical rows."""
    source, target, _ = matches.pairs
    n_rows = np.bincount(matches.node, minlength=len(matches.count))
    return int(np.sum(n_rows[source] * n_rows[target]))


def _labels(sample: Sample, rows: Ints | slice = slice(None)) -> pd.Index:
    """The caller's labels for all rows of their data in the sample, or for those at ``rows``."""
    return sample.labels.take(first_copies(sample)[rows])


def _with_arms(sample: Sample, rows: Ints) -> pd.Index:
    """The labels of these rows of the sample; in a cohort with a further level, ``arm``."""
    labels = sample.labels.take(rows)
    if sample.spells is None:
        return labels
    levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
    arms = np.where(sample.treated[rows], ARM_NAMES[True], ARM_NAMES[False])
    return pd.MultiIndex.from_arrays([*levels, arms], names=[*labels.names, "arm"])


def labels_where(sample: Sample, chosen: Bools) -> pd.Index:
    """The caller's labels for the rows of their data that have any ``chosen`` unit."""
    return _labels(sample, np.flatnonzero(row_totals(sample, chosen)))

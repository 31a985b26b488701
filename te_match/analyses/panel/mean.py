"""The mean over leads as one estimate, even if each lead has its own events and matches.

Each lead counts alike, so an event's weight is the mean of its weights at the leads, and so is a
match's. A row's outcome is the mean of its changes, by those weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats, Ints, ratio, sum_by
from te_match.common.cache import Cache
from te_match.data.outcome import Outcome
from te_match.estimation.adjustment import Adjustment
from te_match.estimation.estimate import AveragedEstimate, Estimate, estimate_effect
from te_match.estimation.regression import mean_by
from te_match.matching.design import MatchedDesign
from te_match.matching.graph import Matches
from te_match.matching.search.links import ListedLinks
from te_match.matching.search.points import Pairs
from te_match.report.rows import refuse_too_many_pairs, row_pairs

# A design, and where its rows are among those of all leads.
Placed = tuple[MatchedDesign, Ints]
# By the leads that share each.
Designs = dict[tuple[int, ...], Placed]


@dataclass(frozen=True, eq=False)
class _MixedLinks:
    """The links of several designs between the rows of one sample."""

    designs: Sequence[Placed]
    # Each row's total weight as an event, over the designs; and its own sampling weight and count.
    as_event: Floats
    w: Floats
    counts: Floats

    def __len__(self) -> int:
        return sum(len(design.matches.links) for design, _ in self.designs)

    def sum_at_sources(self, values: Floats) -> Floats:
        sums = np.zeros(len(values))
        per_unit = values / (self.w * self.counts)
        for design, rows in self.designs:
            sums[rows] += self._shares(design, rows) * design.imputed(per_unit[rows])
        return sums

    def sum_at_targets(self, values: Floats, power: int) -> Floats:
        if power != 1:
            return self.listed().sum_at_targets(values, power)
        sums = np.zeros(len(values))
        for design, rows in self.designs:
            matches = design.matches
            amounts = values[rows] * self._shares(design, rows)
            received = matches.handed_on(sum_by(matches.node, amounts, len(matches.count)))
            sums[rows] += received[matches.node] * design.w
        return sums / self.w

    def edges(self) -> tuple[Ints, Ints]:
        return self.listed().edges()

    def are_exact(self) -> bool:
        return all(design.matches.links.are_exact() for design, _ in self.designs)

    def are_equal(self) -> bool:
        return False

    def listed(self) -> ListedLinks:
        refuse_too_many_pairs(design for design, _ in self.designs)
        tables = []
        for design, rows in self.designs:
            event, match, distance, weight = row_pairs(design)
            weight = weight * ratio(self._shares(design, rows), design.mass)[event]
            columns = {"event": rows[event], "match": rows[match], "distance": distance}
            tables.append(pd.DataFrame(columns | {"weight": weight}))
        by_pair = pd.concat(tables).groupby(["event", "match"], as_index=False)
        table = by_pair.agg({"distance": "mean", "weight": "sum"})
        table = table.sort_values(["event", "distance"])
        pairs = Pairs(*(table[name].to_numpy() for name in ("event", "match", "distance")))
        return ListedLinks(pairs, table["weight"].to_numpy() / (self.w * self.counts)[pairs.target])

    def _shares(self, design: MatchedDesign, rows: Ints) -> Floats:
        """How much of each event's weight comes from this design."""
        return ratio(_as_event(design), self.as_event[rows])


def _as_event(design: MatchedDesign) -> Floats:
    return design.is_focal * design.w / design.n_focal


def mean_design(whole: MatchedDesign, designs: Designs) -> tuple[MatchedDesign, Ints, Designs]:
    """One design with the mean of these ones' weights, and its rows among those of ``whole``.

    The designs come back too, with their rows among its own.
    """
    as_event = np.zeros(len(whole.sample))
    n_designs = np.zeros(len(as_event))
    n_trimmed = np.zeros(len(as_event))
    for design, rows in designs.values():
        as_event[rows] += _as_event(design)
        n_designs[rows] += 1
        n_trimmed[rows] += design.geometry.trimmed
    kept = np.flatnonzero(n_designs)
    whole = whole.on_rows(kept)
    sample = whole.sample
    as_event = as_event[kept]
    is_trimmed = (n_trimmed == n_designs)[kept]
    n_focal = round(sample.counts[as_event > 0].sum())
    w = np.where(as_event > 0, as_event * n_focal / len(designs), whole.w)
    mass = w * sample.counts
    if len(kept) < len(n_designs):
        designs = {
            key: (design, kept.searchsorted(rows)) for key, (design, rows) in designs.items()
        }
    links = _MixedLinks(list(designs.values()), as_event, w, sample.counts)
    n_events_trimmed = round(sample.counts[is_trimmed & sample.treated].sum())
    mixed = replace(
        whole,
        geometry=replace(whole.geometry, trimmed=is_trimmed),
        matches=Matches(np.arange(len(sample)), links, sample.counts, mass, mass * w),
        w=w,
        n_focal=n_focal,
        n_unmatched=sample.arm_size(True) - n_focal - n_events_trimmed,
        n_trimmed=n_events_trimmed,
        n_crowded_out=0,
        is_partial=True,
        cache=Cache(),
    )
    return mixed, kept, designs


def mean_estimate(
    design: MatchedDesign,
    parts: Sequence[AveragedEstimate],
    name: str,
    adjustment: Adjustment | None,
) -> Estimate:
    """The plain mean of the parts' estimates, on their `mean_design`.

    It keeps the parts, since its variance is that of their mean. A fit of the mean change would
    give another, because a variance's trend and its guards are not linear in the outcome.
    """
    outcome = _mixed(design, parts, [part.estimate.outcome.values for part in parts])
    if all(part.estimate.design is design for part in parts):
        own = estimate_effect(design, Outcome(name, outcome), adjustment)
        # Only a linear regression of the mean change predicts the mean of the leads' predictions.
        is_linear = adjustment is None or adjustment.regression.is_least_squares
        if is_linear and all(part.estimate.adjustment is adjustment for part in parts):
            return replace(own, averaged=tuple(parts))
        residuals = np.mean([part.estimate.residuals[False] for part in parts], axis=0)
        fits = {False: replace(own.fits[False], predictions=outcome - own.level - residuals)}
    else:
        statistic = "the average effect"
        if len(parts) > 1:
            statistic = "the mean of the effects at the leads"
        own = estimate_effect(design, Outcome(name, outcome, statistic), None)
        residuals = _mixed(design, parts, [_within_periods(part.estimate) for part in parts])
        fits = {}
    by_row = [
        sum_by(estimate.design.focal_rows, estimate.effects, len(estimate.sample))
        for estimate, _ in parts
    ]
    return replace(
        own,
        adjustment=adjustment,
        fits=fits,
        residuals={False: residuals},
        effects=_mixed(design, parts, by_row)[design.focal_rows],
        value=fmean(part.estimate.value for part in parts),
        averaged=tuple(parts),
    )


def _mixed(
    design: MatchedDesign, parts: Sequence[AveragedEstimate], values: Sequence[Floats]
) -> Floats:
    """Each row's mean of the parts' values, by its weights in them, or equally if it has none."""
    totals = np.zeros(len(design.sample))
    weights = np.zeros(len(design.sample))
    is_unused = design.unit_weights == 0
    for (estimate, rows), own in zip(parts, values, strict=True):
        weight = estimate.design.unit_weights / estimate.design.n_focal + is_unused[rows]
        totals[rows] += weight * own
        weights[rows] += weight
    return totals / weights


def _within_periods(estimate: Estimate) -> Floats:
    """The residuals without their periods' levels, which differ from lead to lead."""
    sample = estimate.sample
    assert sample.periods is not None
    residuals = estimate.residuals[False]
    return residuals - mean_by(sample.periods.codes, residuals, ~sample.treated)

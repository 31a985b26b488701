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
PlacedDesign = tuple[MatchedDesign, Ints]
# By the leads that share each.
Designs = dict[tuple[int, ...], PlacedDesign]


@dataclass(frozen=True, eq=False)
class _MixedLinks:
    """The links from events to their matches in the mean of several leads' designs.

    It follows the `Links` protocol, with a node for each row. An event's matched set is a mixture
    of its sets in the designs, each by its share of the event's weight. Sums are taken design by
    design, so the pairs need not be listed.
    """

    designs: Sequence[PlacedDesign]
    # Each row's total weight as an event, over the designs; and its own sampling weight and count.
    as_event: Floats
    w: Floats
    counts: Floats

    def __len__(self) -> int:
        return sum(len(design.matches.links) for design, _ in self.designs)

    def sum_at_sources(self, values: Floats) -> Floats:
        """For each event, the sum over its links of their weights times their matches' values.

        ``values`` and the result have an element for each row. A link joins an event (a start of
        treatment) to one of its matches. The link's weight is the match's share of the event's
        matched set, divided by the match's sampling weight ``w`` and by its count of units.
        """
        sums = np.zeros(len(values))
        per_unit = values / (self.w * self.counts)
        for design, rows in self.designs:
            sums[rows] += self._shares(design, rows) * design.imputed(per_unit[rows])
        return sums

    def sum_at_targets(self, values: Floats, power: int) -> Floats:
        """For each match, the sum over links to it of weight ** power times the event's value.

        ``values`` and the result have an element for each row. A link joins an event (a start of
        treatment) to one of its matches. With a power of 1 the sum is linear, so each lead's design
        passes its share of an event's value to its own matches. A design stores its links between
        nodes, which are groups of interchangeable rows, so the values are summed by node first. Any
        other power needs each pair's total weight over the designs, and so the list of pairs.
        """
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
        """The links one by one, sorted by event and distance.

        A link joins an event (a start of treatment) to one of its matches. A pair that is in
        several leads' designs becomes one link, with the mean of its distances. The link's share of
        the event's matched set is the sum of its shares in those designs, each times the design's
        share of the event's weight. The weight stored is that share divided by the match's sampling
        weight ``w`` and count of units, because `Matches` multiplies by both again. It is an error
        if the pairs are too many to list.
        """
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
        return ratio(_event_weights(design), self.as_event[rows])


def _event_weights(design: MatchedDesign) -> Floats:
    """Each row's weight per unit in the design's mean over events; 0 unless a matched event."""
    return design.is_focal * design.w / design.n_focal


def mean_design(whole: MatchedDesign, designs: Designs) -> tuple[MatchedDesign, Ints, Designs]:
    """One design in which each row's weight is the mean of its weights in the leads' designs.

    This lets the mean effect over leads be analysed as one estimate. ``whole`` has the rows of all
    leads, and each of ``designs`` comes with its rows' places in ``whole``. A row counts as a
    matched event (a start of treatment) if any lead matches it. It counts as trimmed if every
    design that contains the row trims it.

    Returns the mean design, which has the rows that are in any of ``designs``; those rows' places
    in ``whole``; and ``designs`` again, with their rows' places in the mean design.
    """
    # For each row: its total weight as an event, and how many designs have it and trim it.
    as_event = np.zeros(len(whole.sample))
    n_designs = np.zeros(len(as_event))
    n_trimmed = np.zeros(len(as_event))
    for design, rows in designs.values():
        as_event[rows] += _event_weights(design)
        n_designs[rows] += 1
        n_trimmed[rows] += design.geometry.trimmed
    kept = np.flatnonzero(n_designs)
    whole = whole.on_rows(kept)
    sample = whole.sample
    as_event = as_event[kept]
    is_trimmed = (n_trimmed == n_designs)[kept]
    n_focal = round(sample.counts[as_event > 0].sum())
    # An event's mean weight becomes its sampling weight, scaled to average 1 over the events.
    w = np.where(as_event > 0, as_event * n_focal / len(designs), whole.w)
    mass = w * sample.counts
    if len(kept) < len(n_designs):
        designs = {
            key: (design, kept.searchsorted(rows)) for key, (design, rows) in designs.items()
        }
    links = _MixedLinks(list(designs.values()), as_event, w, sample.counts)
    n_events_trimmed = round(sample.counts[is_trimmed & sample.treated].sum())
    # Each row is its own node in the graph of matches, which elsewhere groups identical rows.
    # `Matches` also takes each node's count, total sampling weight, and total squared weight.
    mixed = replace(
        whole,
        geometry=replace(whole.geometry, trimmed=is_trimmed),
        # A copy of the cells lacks their search trees, which take much memory.
        cells=replace(whole.cells),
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
    lead_estimates: Sequence[AveragedEstimate],
    name: str,
    adjustment: Adjustment | None,
) -> Estimate:
    """The plain mean of the leads' estimates, as one estimate on their `mean_design`.

    A row's outcome is the mean of its changes at the leads. The matching estimate for that outcome
    serves as a template. Its value, unit-level effects and residuals are replaced by the means of
    the leads' own, unless they are sure to be equal already, as with one design and one linear
    regression.

    The result keeps the leads' estimates in ``averaged``, so that its variance can be computed as
    the variance of their mean. Treating the mean change as an ordinary outcome would give a
    different variance, because some steps in estimating a variance are not linear in the outcome.

    Parameters
    ----------
    lead_estimates
        Each lead's estimate, with its rows' places in ``design``.
    name
        The name of the mean change, as an outcome.
    adjustment
        The bias regression, if any lead has one.
    """
    # Residuals and fits are keyed by arm, and False is the arm of the candidates.
    outcome = _mean_by_row(
        design, lead_estimates, [lead.estimate.outcome.values for lead in lead_estimates]
    )
    if all(lead.estimate.design is design for lead in lead_estimates):
        template = estimate_effect(design, Outcome(name, outcome), adjustment)
        # Only a linear regression of the mean change predicts the mean of the leads' predictions.
        is_linear = adjustment is None or adjustment.regression.is_least_squares
        if is_linear and all(lead.estimate.adjustment is adjustment for lead in lead_estimates):
            return replace(template, averaged=tuple(lead_estimates))
        residuals = np.mean([lead.estimate.residuals[False] for lead in lead_estimates], axis=0)
        fits = {
            False: replace(template.fits[False], predictions=outcome - template.level - residuals)
        }
    else:
        statistic = "average effect"
        if len(lead_estimates) > 1:
            statistic = "mean of the effects at the leads"
        template = estimate_effect(design, Outcome(name, outcome, statistic), None)
        residuals = _mean_by_row(
            design, lead_estimates, [_within_periods(lead.estimate) for lead in lead_estimates]
        )
        fits = {}
    effects_by_row = [
        sum_by(estimate.design.focal_rows, estimate.effects, len(estimate.sample))
        for estimate, _ in lead_estimates
    ]
    return replace(
        template,
        adjustment=adjustment,
        fits=fits,
        residuals={False: residuals},
        effects=_mean_by_row(design, lead_estimates, effects_by_row)[design.focal_rows],
        value=fmean(lead.estimate.value for lead in lead_estimates),
        averaged=tuple(lead_estimates),
    )


def _mean_by_row(
    design: MatchedDesign, lead_estimates: Sequence[AveragedEstimate], values: Sequence[Floats]
) -> Floats:
    """For each row of the mean ``design``, the weighted mean of its values at the leads.

    ``values`` has an array for each lead's estimate, over that estimate's own rows. Each lead is
    weighted by the row's matching weight at that lead, as an event or a match, divided by the
    lead's number of matched events (``n_focal``). For a row that no lead uses, the leads that have
    it count equally.
    """
    totals = np.zeros(len(design.sample))
    weights = np.zeros(len(design.sample))
    is_unused = design.unit_weights == 0
    for (estimate, rows), at_lead in zip(lead_estimates, values, strict=True):
        weight = estimate.design.unit_weights / estimate.design.n_focal + is_unused[rows]
        totals[rows] += weight * at_lead
        weights[rows] += weight
    return totals / weights


def _within_periods(estimate: Estimate) -> Floats:
    """The residuals, less their mean among the candidates with the same period and history.

    That removes the periods' levels, which differ from lead to lead.
    """
    sample = estimate.sample
    assert sample.periods is not None
    residuals = estimate.residuals[False]
    return residuals - mean_by(sample.periods.codes, residuals, ~sample.treated)

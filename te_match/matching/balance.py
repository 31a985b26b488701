"""Measures of balance, and the check for imbalance that matching has left."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from te_match.common.arrays import (
    Bools,
    Floats,
    Ints,
    dot,
    effective_size,
    nonzero_rows,
    ratio,
    sum_by,
    typical,
)
from te_match.common.cache import fingerprint
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.sample import Spells
from te_match.exceptions import AssumptionWarning, MatchWarning
from te_match.matching.arms import ArmView
from te_match.matching.balance_variables import matched_on, score_variables
from te_match.matching.design import MatchedDesign
from te_match.matching.remedies import CaliperSetting, tighter_caliper
from te_match.matching.scores import PROGNOSTIC
from te_match.matching.specification import ARM_NOUNS

# Standardised differences that are large, and too large to leave to a regression.
LARGE_GAP = 0.25
_VERY_LARGE_GAP = 0.5
# How often chance alone may raise the warning.
_FALSE_ALARMS = 0.01
# One neighbour on a score commonly gives each match about this many units to serve.
_USUAL_REUSE = 3
# Matches are too few when their effective sample size is under the first number, and the focal
# units outnumber it by more than the second.
_FEW_MATCHES = 50
_HEAVY_REUSE = 10
# A note names this many of the largest gaps.
_MOST_GAPS_NAMED = 3


class Imbalance(NamedTuple):
    """A variable's standardised difference after matching."""

    name: str
    term: str
    # The name of the score that it is, as a caliper would name it.
    score: str | None
    std_diff: float

    @property
    def is_score(self) -> bool:
        return self.score is not None


@dataclass(frozen=True)
class FewEffectiveMatches(Note):
    """A few matches carry the comparison for many focal units."""

    # The arm that supplies the matches.
    arm: bool
    n_served: int
    effective_size: int

    short_label = "few effective matches"

    @property
    def finding(self) -> str:
        served = counted(self.n_served, ARM_NOUNS[not self.arm])
        return (
            f"The matches for {served} are reused so heavily that their effective sample size is "
            f"only {counted(self.effective_size, ARM_NOUNS[self.arm])}."
        )


@dataclass(frozen=True)
class PoorBalance(Note):
    """Matching leaves differences that are large, and more than chance would leave."""

    # The largest first.
    gaps: tuple[Imbalance, ...]
    reuse: FewEffectiveMatches | None
    # Whether the gaps are too large, or in the wrong terms, to leave to the bias regression.
    is_serious: bool
    # Whether the bias regression holds every covariate.
    is_adjusted: bool
    # What the advice rests on: a caliper that would help, and the design's options.
    caliper: CaliperSetting | None
    with_replacement: bool
    has_several_neighbors: bool
    in_panel: bool

    short_label = "poor balance"
    for_paper = "Matching left some covariates poorly balanced."
    is_doubt = True

    @property
    def warning(self) -> type[MatchWarning] | None:
        return AssumptionWarning if self.is_serious else None

    @property
    def finding(self) -> str:
        """The largest standardised differences, then any heavy reuse of matches or adjustment."""
        shown = [f"{gap.std_diff:.2f} in {gap.name}" for gap in self.gaps[:_MOST_GAPS_NAMED]]
        if n_more := len(self.gaps) - len(shown):
            shown.append(f"and {n_more} more above {LARGE_GAP}")
        text = f"Matching leaves poor balance: a standardised difference of {', '.join(shown)}."
        if self.reuse is not None:
            text += f" {self.reuse.finding}"
        if self.is_adjusted and not self.is_serious:
            text += " The bias regression adjusts for it."
        return text

    @property
    def advice(self) -> str:
        """For serious imbalance, where to look and which options might reduce it; else nothing."""
        if not self.is_serious:
            return ""
        remedies = [] if self.with_replacement else ["replace=True"]
        if self.caliper is not None:
            remedies.append(f"{self.caliper}, which leaves out units without close matches")
        if not remedies and self.has_several_neighbors:
            remedies.append("n_neighbors=1")
        step = f"try {' or '.join(remedies)}" if remedies else "the manual's page on poor balance"
        by = "" if self._subgroup_variable is None else f"by={self._subgroup_variable!r}"
        text = f"See balance_table({by}), and {step}."
        if not self.is_adjusted:
            text += " preset='recommended' adjusts for the gaps that remain."
        return text

    @property
    def _subgroup_variable(self) -> str | None:
        """The variable that defines the subgroups that this note concerns; None if there are none.

        The advice names this variable in its call to ``balance_table``. ``self.rows`` names the
        estimates that the note concerns, each by labels that hold a variable and its level. A
        panel's lead (the time since treatment) is such a label, but does not define a subgroup.
        """
        for row in self.rows:
            for label in reversed(row):
                # In a cross-section, "lead" is one of the user's variables.
                is_lead = self.in_panel and label.variable == "lead"
                if label.variable and label.level is not None and not is_lead:
                    return label.variable
        return None


def weights_before(design: MatchedDesign, among: Bools | None = None) -> Floats:
    """The weight of each row's units in a comparison of the arms before matching.

    The weight is the sampling weight, or 0 for a row outside the mask ``among``, if that is given.
    In a panel, the candidates (possible controls) of each period are reweighted to count as much as
    its events (starts of treatment) do, so that the arms are spread over the periods alike. In a
    cohort the candidates of each date are, and a row has the sum over the dates on which it is one.
    """
    sample = design.sample
    included = np.ones(len(sample)) if among is None else 1.0 * among
    if sample.spells is not None:
        return _weights_over_dates(sample.spells, sample.treated, design.w * included)
    if sample.periods is None:
        return design.w * included
    # In a mean over leads, the design's own weights depend on which leads matched an event.
    w = included if sample.sampling_weights is None else included * sample.sampling_weights
    periods = sample.periods.codes
    events = sum_by(periods, w * sample.counts * sample.treated)
    candidates = sum_by(periods, w * sample.counts * ~sample.treated)
    return np.where(sample.treated, w, w * ratio(events, candidates)[periods])


def _weights_over_dates(spells: Spells, treated: Bools, w: Floats) -> Floats:
    """The weights ``w``, with each date's candidates made to count as much as its treated."""
    candidates = w * ~treated
    treated_by_date = sum_by(spells.stop[treated], w[treated], len(spells.dates))
    # A running total of weights leaves rounding error where there is nobody, but a count does not.
    has_candidates = spells.total_by_date((candidates > 0).astype(float)) > 0
    shares = ratio(treated_by_date, spells.total_by_date(candidates) * has_candidates)
    return np.where(treated, w, w * spells.total_by_row(shares))


def standardising_sd(design: MatchedDesign, variances: dict[bool, float]) -> float:
    """The standard deviation that standardises a difference, from each arm's variance.

    ``variances`` maps each arm (True for the treated) to its variance before matching, so that a
    standardised difference shrinks only if the difference itself does. The result is the standard
    deviation of the arm that looks for matches. If both arms look for matches, or that arm is
    constant, it is the square root of the two arms' mean variance.
    """
    focal = [variances[arm] for arm in design.spec.focal_arms]
    return float(np.sqrt(np.mean(focal) or np.mean(list(variances.values()))))


def sd_across_arms(design: ArmView, values: Floats) -> float:
    """The same for several arms: that of any target arm, or the root of all arms' mean variance."""
    mass = design.mass * ~np.isnan(values)
    known = np.nan_to_num(values)
    variances = [
        moments(known, mass * (design.arms.codes == level), design.sample.counts)[1]
        for level in range(len(design.arms))
    ]
    of_target = 0.0 if design.target is None else variances[design.target]
    return float(np.sqrt(of_target or np.mean(variances)))


def moments(values: Floats, weights: Floats, counts: Floats | None = None) -> tuple[float, float]:
    """The weighted mean and variance; NaN for both if the weights sum to 0.

    A row may stand for several identical units, and its weight is then the sum of their weights. If
    ``counts`` gives the rows' numbers of units, the variance has Bessel's correction for weighted
    data, and otherwise it has no correction.
    """
    total = weights.sum()
    if not total:
        return np.nan, np.nan
    mean = dot(weights, values) / total
    if np.ptp(values[weights > 0]) == 0:
        return mean, 0.0
    correction = 0 if counts is None else dot(weights, weights / counts) / total
    return mean, dot(weights, (values - mean) ** 2) / (total - correction)


def effective_matches(design: MatchedDesign) -> dict[bool, float]:
    """Kish's effective sample size of the matches, for each arm whose units can be reused."""
    sizes = {}
    for arm in design.spec.reservoir_arms if design.spec.replace else ():
        rows = np.flatnonzero((design.usage > 0) & (design.sample.treated == arm))
        if len(rows) and design.sample.spells is not None:
            sizes[arm] = design.sample.effective_size(design.usage)
        elif len(rows):
            sizes[arm] = effective_size(design.usage[rows], design.sample.counts[rows])
    return sizes


def imbalances(design: MatchedDesign, clusters: Ints | None) -> list[Imbalance]:
    """The standardised differences left after matching that are large and beyond chance.

    Each variable that was matched on gets a z test of its weighted difference in means, against the
    standard error that random assignment would give that difference. The tests have an overall
    level of 1%, by Bonferroni's correction, and a standardised difference is large if it exceeds
    ``LARGE_GAP`` in size. If ``clusters`` gives each row's cluster, the clustered standard error is
    used where it is larger. The largest difference comes first.
    """
    sample = design.sample
    used = nonzero_rows(design.unit_weights)
    weights = design.unit_weights[used]
    treated = sample.treated[used]
    # Each row's share of its arm, so that the signed shares give a difference in means.
    shares = sample.counts[used] * weights / design.n_focal
    signed = np.where(treated, shares, -shares)
    # The factor is the units' sum of squared matching weights, divided by the number of units that
    # found matches (``n_focal``). It is capped at its value under a usual amount of reuse: heavy
    # reuse of a few matches makes large gaps likely, but does not excuse them.
    variance_factor = min(dot(shares, weights), _usual_variance_factor(design))
    std_error_per_sd = np.sqrt(variance_factor / design.n_focal)
    shares /= 2  # from here on, of both arms together
    before_matching = design.mass * _rows_before_matching(design)
    scores = {variable.name: name for name, variable in score_variables(design).items()}
    with_z = []
    n_variables = 0
    for variable in matched_on(design):
        n_variables += 1
        # Centred and scaled, so that squares neither overflow nor lose digits.
        level = typical(variable.values)
        scale = max(variable.values.max() - level, level - variable.values.min()) or 1
        centred = (variable.values[used] - level) / scale
        gap = dot(signed, centred)
        mean = dot(shares, centred)
        matched_sd = np.sqrt(max(dot(shares, centred**2) - mean**2, 0))
        std_error = std_error_per_sd * matched_sd
        # The critical value is above 2, so a gap within two standard errors cannot be significant,
        # and needs no further work.
        if clusters is not None and abs(gap) > 2 * std_error > 0:
            within_arm = centred - mean - np.where(treated, gap, -gap) / 2
            std_error = max(std_error, np.linalg.norm(sum_by(clusters[used], signed * within_arm)))
        if abs(gap) > 2 * std_error > 0:
            sd = _sd_before_matching(design, (variable.values - level) / scale, before_matching)
            std_diff = float(gap / (sd or matched_sd))
            score = scores[variable.name] if variable.is_score else None
            imbalance = Imbalance(variable.name, variable.term, score, std_diff)
            with_z.append((abs(gap) / std_error, imbalance))
    critical = -special.ndtri(_FALSE_ALARMS / 2 / max(n_variables, 1))
    significant = [imbalance for z, imbalance in with_z if z > critical]
    large = [imbalance for imbalance in significant if abs(imbalance.std_diff) > LARGE_GAP]
    return sorted(large, key=lambda imbalance: -abs(imbalance.std_diff))


def _sd_before_matching(design: MatchedDesign, values: Floats, weights: Floats) -> float:
    """The standard deviation that standardises a difference in these values, under row weights."""
    if isinstance(design, ArmView):
        return sd_across_arms(design, values)
    sample = design.sample
    variances = {
        arm: moments(values, weights * (sample.treated == arm), sample.counts)[1]
        for arm in (False, True)
    }
    return standardising_sd(design, variances)


def _usual_variance_factor(design: MatchedDesign) -> float:
    """The units' squared weights summed, per focal unit, if each match served a usual number."""
    focal = dot(design.mass * design.is_focal, design.w) / design.n_focal
    return focal * (1 + _USUAL_REUSE) * len(design.spec.reservoir_arms)


def _rows_before_matching(design: MatchedDesign) -> Bools | bool:
    """The rows behind the standard deviation: all, or a subgroup's units and their matches."""
    return design.members is None or design.unit_weights > 0


def balance_notes(
    design: MatchedDesign, adjusted_for: Iterable[str], clusters: Ints | None
) -> list[Note]:
    """A note on poor balance, or else on heavily reused matches, if there is either.

    ``adjusted_for`` names the terms of the regression that corrects the estimate for imbalance, and
    ``clusters`` gives each row's cluster, if any. A gap is a standardised difference that is large
    and beyond chance.

    Imbalance is serious, and so raises a warning, in three cases: a gap exceeds
    ``_VERY_LARGE_GAP``; the regression lacks a gap's term (for a gap in a score, lacks any
    covariate); or a few heavily reused matches carry the comparison. Otherwise the imbalance is
    noted without a warning.
    """
    key = ("imbalances", None if clusters is None else fingerprint(clusters))
    gaps = design.cache.get_or_compute(key, lambda: imbalances(design, clusters))
    reuse = heavy_reuse_note(design)
    if not gaps:
        return [reuse] if reuse else []
    adjusted = set(adjusted_for)
    covers_all = bool(adjusted) and adjusted >= set(design.sample.covariates.terms)
    is_serious = bool(reuse) or any(
        abs(gap.std_diff) > _VERY_LARGE_GAP
        or not (covers_all if gap.is_score else gap.term in adjusted)
        for gap in gaps
    )
    # Matching on a prognostic score aims to balance only that score, so gaps in the covariates
    # alone are not serious.
    is_serious &= design.spec.metric.score != PROGNOSTIC or any(gap.is_score for gap in gaps)
    note = PoorBalance(
        # Rounded as printed, so that estimates whose notes read alike share one note.
        gaps=tuple(gap._replace(std_diff=round(gap.std_diff, 2)) for gap in gaps),
        reuse=reuse,
        is_serious=is_serious,
        is_adjusted=covers_all,
        caliper=_helpful_caliper(design, gaps) if is_serious else None,
        with_replacement=design.spec.replace,
        has_several_neighbors=(design.spec.n_neighbors or 1) > 1,
        in_panel=design.sample.periods is not None,
    )
    return [note]


def heavy_reuse_note(design: MatchedDesign) -> FewEffectiveMatches | None:
    """A note if a few matches carry the comparison for many focal units."""
    sample = design.sample
    for arm, size in effective_matches(design).items():
        n_served = sample.n_units_in(design.is_focal & (sample.treated != arm))
        if size < min(_FEW_MATCHES, n_served / _HEAVY_REUSE):
            return FewEffectiveMatches(arm, round(n_served), round(size))
    return None


def _helpful_caliper(design: MatchedDesign, gaps: list[Imbalance]) -> CaliperSetting | None:
    """A caliper on one of the variables with the largest gaps, if one would leave matches."""
    if isinstance(design, ArmView):
        return None  # one arm's matches do not show whom the others would keep
    names = [gap.score or gap.name for gap in gaps[:_MOST_GAPS_NAMED]]
    known = {*design.sample.covariates.names, *design.geometry.scores}
    return tighter_caliper(design, [name for name in names if name in known])

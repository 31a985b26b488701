"""The variables whose balance is judged, and the check for imbalance that matching has left."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from te_match.common.arrays import Bools, Floats, Ints, dot, effective_size, ratio, sum_by, typical
from te_match.common.memory import fingerprint
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.columns import as_codes, as_numbers, is_labels
from te_match.data.sample import Columns, Levels
from te_match.exceptions import AssumptionWarning, MatchWarning
from te_match.matching.design import MatchedDesign
from te_match.matching.remedies import CaliperSetting, tighter_calipers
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
_MOST_EXACT_LEVELS = 100
# A note names this many of the largest gaps.
_MOST_GAPS_NAMED = 3


class Variable(NamedTuple):
    name: str
    # NaN where it is missing.
    values: Floats
    # The formula's term, and for a factor's indicator its level.
    term: str
    level: str | None = None
    level_number: int = 0
    is_score: bool = False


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

    brief = "few effective matches"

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

    brief = "poor balance"
    for_paper = "Matching left some covariates poorly balanced."
    is_doubt = True

    @property
    def warning(self) -> type[MatchWarning] | None:
        return AssumptionWarning if self.is_serious else None

    @property
    def finding(self) -> str:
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
        """The variable whose levels the note is about; None unless its rows are subgroups."""
        for row in self.rows:
            for label in reversed(row):
                # In a cross-section, "lead" is one of the user's variables.
                is_lead = self.in_panel and label.variable == "lead"
                if label.variable and label.level is not None and not is_lead:
                    return label.variable
        return None


def variables(design: MatchedDesign, further: Iterable[Columns] = ()) -> Iterator[Variable]:
    """The covariates and scores, then omitted levels, the score's terms, strata and ``further``."""
    seen = set()
    for group in (_matched_on(design), _strata(design), *map(_all_of, further)):
        for variable in group:
            key = variable.name if variable.level is None else (variable.term, variable.level)
            if key not in seen:
                seen.add(key)
                yield variable


def weights_before(design: MatchedDesign, among: Bools | None = None) -> Floats:
    """Each unit's weight before matching, in all rows or ``among`` some.

    In a panel, each period's candidates count as much as its events do.
    """
    sample = design.sample
    is_in = np.ones(len(sample)) if among is None else 1.0 * among
    if sample.periods is None:
        return design.w * is_in
    # In a mean over leads, the design's own weights depend on which leads matched an event.
    w = is_in if sample.sampling_weights is None else is_in * sample.sampling_weights
    periods = sample.periods.codes
    events = sum_by(periods, w * sample.counts * sample.treated)
    candidates = sum_by(periods, w * sample.counts * ~sample.treated)
    return np.where(sample.treated, w, w * ratio(events, candidates)[periods])


def yardstick(design: MatchedDesign, variances: dict[bool, float]) -> float:
    """The standard deviation that standardises a difference: the focal units' before matching.

    It is the same after matching, so that only a smaller difference looks like progress.
    """
    focal = [variances[arm] for arm in design.spec.focal_arms]
    return float(np.sqrt(np.mean(focal) or np.mean(list(variances.values()))))


def moments(values: Floats, weights: Floats, counts: Floats | None = None) -> tuple[float, float]:
    """The weighted mean and variance; unbiased if the rows' ``counts`` are given."""
    total = weights.sum()
    if not total:
        return np.nan, np.nan
    mean = dot(weights, values) / total
    if np.ptp(values[weights > 0]) == 0:
        return mean, 0.0
    lost = 0 if counts is None else dot(weights, weights / counts) / total
    return mean, dot(weights, (values - mean) ** 2) / (total - lost)


def effective_matches(design: MatchedDesign) -> dict[bool, float]:
    """Kish's effective sample size of the matches, for each arm whose units can be reused."""
    sizes = {}
    for arm in design.spec.reservoir_arms if design.spec.replace else ():
        rows = np.flatnonzero((design.usage > 0) & (design.sample.treated == arm))
        if len(rows):
            sizes[arm] = effective_size(design.usage[rows], design.sample.counts[rows])
    return sizes


def imbalances(design: MatchedDesign, clusters: Ints | None) -> list[Imbalance]:
    """The standardised differences that are large, and more than random assignment would leave."""
    sample = design.sample
    used = np.flatnonzero(design.unit_weights)
    weights = design.unit_weights[used]
    treated = sample.treated[used]
    shares = sample.counts[used] * weights / design.n_focal
    signed = np.where(treated, shares, -shares)
    # Heavy reuse of a few matches makes large gaps likely, but does not excuse them.
    by_chance = np.sqrt(min(dot(shares, weights), _most_chance(design)) / design.n_focal)
    shares /= 2
    before = design.mass * _rows_before_matching(design)
    scores = {variable.name: name for name, variable in _scores(design).items()}
    candidates = []
    n_variables = 0
    for variable in _matched_on(design):
        n_variables += 1
        level = typical(variable.values)
        scale = max(variable.values.max() - level, level - variable.values.min()) or 1
        centred = (variable.values[used] - level) / scale
        gap = dot(signed, centred)
        mean = dot(shares, centred)
        deviation = np.sqrt(max(dot(shares, centred**2) - mean**2, 0))
        noise = by_chance * deviation
        if clusters is not None and abs(gap) > 2 * noise > 0:
            within_arm = centred - mean - np.where(treated, gap, -gap) / 2
            noise = max(noise, np.linalg.norm(sum_by(clusters[used], signed * within_arm)))
        if abs(gap) > 2 * noise > 0:
            everyone = (variable.values - level) / scale
            variances = {
                arm: moments(everyone, before * (sample.treated == arm), sample.counts)[1]
                for arm in (False, True)
            }
            size = gap / (yardstick(design, variances) or deviation)
            score = scores[variable.name] if variable.is_score else None
            found = Imbalance(variable.name, variable.term, score, float(size))
            candidates.append((abs(gap) / noise, found))
    critical = -special.ndtri(_FALSE_ALARMS / 2 / max(n_variables, 1))
    large = [found for z, found in candidates if z > critical and abs(found.std_diff) > LARGE_GAP]
    return sorted(large, key=lambda found: -abs(found.std_diff))


def _most_chance(design: MatchedDesign) -> float:
    """Σ weight² / F if every match served ``_USUAL_REUSE`` units."""
    focal = dot(design.mass * design.is_focal, design.w) / design.n_focal
    return focal * (1 + _USUAL_REUSE) * len(design.spec.reservoir_arms)


def _rows_before_matching(design: MatchedDesign) -> Bools | bool:
    """The rows behind the standard deviation: all, or a subgroup's units and their matches."""
    return design.members is None or design.unit_weights > 0


def balance_notes(
    design: MatchedDesign, adjusted_for: Iterable[str], clusters: Ints | None
) -> list[Note]:
    """A note on poor balance or heavily reused matches, if there is either.

    A moderate gap in a term that the bias regression holds is noted without a warning.
    """
    key = ("imbalances", None if clusters is None else fingerprint(clusters))
    found = design.memory.recall(key, lambda: imbalances(design, clusters))
    reuse = _reuse(design)
    if not found:
        return [reuse] if reuse else []
    adjusted = set(adjusted_for)
    covers_all = bool(adjusted) and adjusted >= set(design.sample.covariates.terms)
    is_serious = bool(reuse) or any(
        abs(gap.std_diff) > _VERY_LARGE_GAP
        or not (covers_all if gap.is_score else gap.term in adjusted)
        for gap in found
    )
    # A prognostic score sets out to balance only itself.
    is_serious &= design.spec.metric.score != PROGNOSTIC or any(gap.is_score for gap in found)
    note = PoorBalance(
        # As printed, so that rows whose notes read alike share one.
        gaps=tuple(gap._replace(std_diff=round(gap.std_diff, 2)) for gap in found),
        reuse=reuse,
        is_serious=is_serious,
        is_adjusted=covers_all,
        caliper=_helpful_caliper(design, found) if is_serious else None,
        with_replacement=design.spec.replace,
        has_several_neighbors=(design.spec.n_neighbors or 1) > 1,
        in_panel=design.sample.periods is not None,
    )
    return [note]


def _reuse(design: MatchedDesign) -> FewEffectiveMatches | None:
    """A note if a few matches carry the comparison for many focal units."""
    sample = design.sample
    for arm, size in effective_matches(design).items():
        n_served = sample.counts[design.is_focal & (sample.treated != arm)].sum()
        if size < min(_FEW_MATCHES, n_served / _HEAVY_REUSE):
            return FewEffectiveMatches(arm, round(n_served), round(size))
    return None


def _helpful_caliper(design: MatchedDesign, found: list[Imbalance]) -> CaliperSetting | None:
    """A caliper on one of the variables with the largest gaps, if one would leave matches."""
    names = [gap.score or gap.name for gap in found[:_MOST_GAPS_NAMED]]
    known = {*design.sample.covariates.names, *design.geometry.scores}
    return next(tighter_calipers(design, [name for name in names if name in known]), None)


def _scores(design: MatchedDesign) -> dict[str, Variable]:
    """Each score as a variable, by its own name."""
    return {
        name: Variable(f"{name} score", score.values, f"{name} score", is_score=True)
        for name, score in design.geometry.scores.items()
    }


def _matched_on(design: MatchedDesign) -> Iterator[Variable]:
    sample = design.sample
    yield from _columns(sample.covariates)
    yield from _scores(design).values()
    yield from _omitted_levels(sample.covariates)
    if sample.score_terms is not None:
        yield from (v for v in _all_of(sample.score_terms) if v.term not in sample.covariates.terms)


def _all_of(columns: Columns) -> Iterator[Variable]:
    yield from _columns(columns)
    yield from _omitted_levels(columns)


def _columns(columns: Columns) -> Iterator[Variable]:
    indicators = _indicator_names(columns)
    for name, term, values in zip(columns.names, columns.terms, columns.values.T, strict=True):
        yield Variable(name, values, term, *indicators.get(name, (None, 0)))


def _indicator_names(columns: Columns) -> dict[str, tuple[str, int]]:
    """The level, and its number, behind each name that patsy might give to a level's own column."""
    return {
        name: (level, number)
        for factor, levels in columns.factors.items()
        for number, level in enumerate(levels.names)
        for name in (f"{factor}[T.{level}]", f"{factor}[{level}]")
    }


def _omitted_levels(columns: Columns) -> Iterator[Variable]:
    shown = set(columns.names)
    for factor, levels in columns.factors.items():
        for number, level in enumerate(levels.names):
            if not {f"{factor}[T.{level}]", f"{factor}[{level}]"} & shown:
                yield _indicator(factor, levels, number)


def _indicator(factor: str, levels: Levels, number: int) -> Variable:
    values = np.where(levels.codes < 0, np.nan, levels.codes == number)
    level = levels.names[number]
    return Variable(f"{factor}[T.{level}]", values, factor, level, number)


def _strata(design: MatchedDesign) -> Iterator[Variable]:
    periods = design.sample.periods
    for name in design.sample.exact:
        if periods is not None and name == periods.name:
            continue
        column = design.sample.exact_values(name)
        if not is_labels(column):
            yield Variable(name, as_numbers(column, name), name)
            continue
        codes, names = as_codes(column, name)
        levels = Levels(codes, tuple(map(str, names)))
        commonest = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_EXACT_LEVELS]
        yield from (_indicator(name, levels, number) for number in np.sort(commonest))

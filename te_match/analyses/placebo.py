"""A placebo check: how often each test rejects when some controls are relabelled as treated.

The reservoir is the arm that the check keeps, and from which it picks a false other arm. It is the
controls, except for the ATC.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats, Ints, are_nested, effective_size, sum_by
from te_match.common.notes import Note
from te_match.common.parallel import Seed
from te_match.common.statements import note_texts, raise_warnings
from te_match.common.words import counted
from te_match.data.sample import Sample
from te_match.estimation.estimate import Estimate, Recipe
from te_match.exceptions import AssumptionWarning, NotApplicableError, SmallSampleWarning
from te_match.inference.base import Method, clusters_for, names_clusters
from te_match.inference.trials import Trial, run_trials, summarise_runs
from te_match.matching.design import rematching_notes
from te_match.matching.scores import log_odds, terms_of
from te_match.matching.specification import ARM_NOUNS, Specification

# The columns kept from a simulation's summary, and their names here.
_COLUMNS = {
    "rejection_rate": "rejection_rate",
    "rejection_rate_mc_error": "mc_error",
    "bias": "bias",
    "n_runs": "n_runs",
    "n_failed": "n_failed",
}


@dataclass(frozen=True)
class ScaledDown(Note):
    """The reservoir is too small to give up as many units as the other arm has."""

    n_available: int
    # What is picked, such as "control" or "control cluster".
    noun: str
    n_picked: int
    n_real: int

    warning = SmallSampleWarning

    @property
    def short_label(self) -> str:
        return f"scaled down to {self.n_picked:,}"

    @property
    def finding(self) -> str:
        return (
            f"There are only {counted(self.n_available, self.noun)}, so each run picks "
            f"{self.n_picked:,} instead of {self.n_real:,}, which keeps the arms' ratio. The rates "
            "describe that smaller study."
        )


@dataclass(frozen=True)
class PenalisedOdds(Note):
    """The logit that gives each unit's odds of being picked has no maximum."""

    short_label = "penalised odds"
    finding = "The covariates separate the arms, so the odds come from a ridge-penalised logit."


@dataclass(frozen=True)
class OddsRestOnFewUnits(Note):
    """The odds of being picked are so uneven that most runs pick the same units."""

    n_picked: int
    effective_size: float
    noun: str

    short_label = "odds rest on few units"
    warning = AssumptionWarning
    consequence = (
        "The runs therefore repeat one another and use up the best matches, so the rates say "
        "little about the tests."
    )

    @property
    def finding(self) -> str:
        return (
            f"Each run picks {self.n_picked:,}, but only about "
            f"{counted(self.effective_size, self.noun)} resemble the other arm enough to be picked "
            "often."
        )


def placebo_check(
    estimate: Estimate,
    methods: Mapping[str, Method],
    n_simulations: int,
    alpha: float,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """A table of how often each method rejects, at level ``alpha``, in studies with no effect.

    The check keeps only the reservoir, which is the controls (for the ATC, the treated). Each of
    the ``n_simulations`` runs relabels some of its units as the other arm, picked in proportion to
    their fitted odds of being in that arm, and then matches and estimates again. Whole clusters are
    picked if whole clusters were treated. No outcome changes, so the true effect is 0, and each of
    the ``methods`` (by label) tests that null. ``rng`` seeds the runs, ``n_jobs`` is the number of
    workers, and ``progress`` says whether to show a bar.
    """
    if estimate.outcome.statistic is not None:
        raise NotApplicableError(
            "A placebo check relabels observed outcomes, so it cannot check "
            f"the {estimate.outcome.statistic}."
        )
    if estimate.design.is_partial:
        raise NotApplicableError("A placebo check matches again, and some units lack the outcome.")
    estimate = estimate.by_unit()
    sample = estimate.sample
    spec = estimate.spec
    # The ATC is the mirror image: pseudo-controls come from the treated.
    reservoir_arm = spec.estimand == "ATC"
    reservoir = np.flatnonzero(sample.treated == reservoir_arm)
    unit_of_row, noun = _units_of_assignment(sample, methods, reservoir_arm)
    n_other = len(np.unique(unit_of_row[sample.treated != reservoir_arm]))
    # From here on, only the reservoir's rows count, and its units are numbered from 0.
    unit_of_row = np.unique(unit_of_row[reservoir], return_inverse=True)[1]
    n_picked, notes = _number_to_pick(n_other, unit_of_row.max() + 1, spec, noun)
    odds, odds_notes = _odds_of_other_arm(sample, reservoir, reservoir_arm)
    odds = sum_by(unit_of_row, odds) / np.bincount(unit_of_row)  # a cluster has its rows' mean
    notes += odds_notes + _repetition_notes(odds, n_picked, noun) + rematching_notes(spec)
    raise_warnings(notes)

    # The user's data frame goes to the workers only if a method reads its own clusters from it.
    needs_columns = any(names_clusters(method) for method in methods.values())
    units = sample if needs_columns else sample.without_source()
    recipe = Recipe(units, spec, estimate.outcome, estimate.adjustment).take(reservoir)
    relabel = _Relabelling(recipe, reservoir_arm, unit_of_row, inclusion_chances(odds, n_picked))
    at_zero = {label: replace(method, null=0.0) for label, method in methods.items()}
    runs = run_trials(
        Trial(relabel, at_zero, _no_effect, alpha), n_simulations, rng, n_jobs, progress
    )
    return _rejection_table(summarise_runs(runs, alpha, with_power=False), notes, n_picked)


def _rejection_table(summary: pd.DataFrame, notes: list[Note], n_picked: int) -> pd.DataFrame:
    """The table that the user sees, from the ``summary`` of the runs, which has a row per method.

    Each row's note has the short labels of the check's ``notes``, and then any reason why that
    method failed. The notes in full, and the number of units relabelled in a run, go in ``attrs``.
    """
    table = summary[list(_COLUMNS)].rename(columns=_COLUMNS)
    short_labels = [note.short_label for note in notes if note.short_label]
    table["note"] = [
        "; ".join(filter(None, [*short_labels, failure])) for failure in summary["failure"]
    ]
    table.attrs = {"n_picked": n_picked, "notes": note_texts(notes)}
    return table


@dataclass(frozen=True, eq=False)
class _Relabelling:
    """One placebo run: calling it gives some units the other arm's label, and estimates again."""

    # How to match and estimate, on the rows of the reservoir: the one arm that is kept.
    recipe: Recipe
    reservoir_arm: bool
    # Each row's unit of assignment, and each such unit's chance of being picked.
    unit_of_row: Ints
    chances: Floats

    def __call__(self, rng: np.random.Generator) -> Estimate:
        treated = np.full(len(self.chances), self.reservoir_arm)
        treated[systematic_sample(self.chances, rng)] = not self.reservoir_arm
        sample = replace(self.recipe.sample, treated=treated[self.unit_of_row])
        return replace(self.recipe, sample=sample).run()


def inclusion_chances(odds: Floats, n_picked: int) -> Floats:
    """Each unit's chance of being among ``n_picked``, in proportion to its odds but at most 1.

    These are the inclusion probabilities of sampling in proportion to size. A unit whose chance
    would pass 1 is picked for certain, and the other places are shared out again among the rest.
    """
    certain = np.zeros(len(odds), dtype=bool)
    while True:
        chances = np.where(certain, 1, odds * (n_picked - certain.sum()) / odds[~certain].sum())
        if (chances <= 1 + 1e-12).all():
            return chances
        certain = chances >= 1


def systematic_sample(chances: Floats, rng: np.random.Generator) -> Ints:
    """The positions of a random sample of distinct units, each included with exactly its chance.

    This is randomised systematic sampling. The chances, which are at most 1 and sum to the sample's
    size, are laid end to end in random order, and the units under marks spaced 1 apart from a
    random start are picked. Drawing units one by one would give inclusion probabilities that are
    more even than ``chances``.
    """
    order = rng.permutation(len(chances))
    ends = np.cumsum(chances[order])
    marks = rng.random() + np.arange(round(ends[-1]))
    return order[np.minimum(np.searchsorted(ends, marks), len(order) - 1)]


def _units_of_assignment(
    sample: Sample, methods: Mapping[str, Method], reservoir_arm: bool
) -> tuple[Ints, str]:
    """A number for each row's unit of assignment, and the noun for one such unit in the reservoir.

    A unit of assignment is what a placebo run relabels as a whole. The units are clusters if one of
    the ``methods`` of inference has clusters that each lie wholly in one arm, and otherwise the
    units are rows. ``reservoir_arm`` is the arm from which a placebo check picks: True for the
    treated.
    """
    for method in methods.values():
        clusters = clusters_for(method, sample)
        if clusters is not None and are_nested(clusters.codes, 1 * sample.treated):
            return clusters.codes, "treated cluster" if reservoir_arm else "control cluster"
    return np.arange(len(sample)), ARM_NOUNS[reservoir_arm]


def _no_effect(estimand: str) -> float:
    return 0.0


def _number_to_pick(
    n_other: int, n_reservoir: int, spec: Specification, noun: str
) -> tuple[int, list[Note]]:
    """How many units each placebo run relabels, and a note if that is fewer than the real arm has.

    A run picks from the ``n_reservoir`` units of one arm, to imitate the ``n_other`` of the other.
    It picks ``n_other`` if that leaves enough units to be their matches: one for each picked unit
    or, without replacement, ``n_neighbors`` for each. Otherwise it splits the ``n_reservoir`` units
    in the ratio of the real arms, and raises an error if either part would be too small. ``noun``
    is what a message calls one unit.
    """
    # Without replacement, each picked unit also uses up its matches.
    needed_per_pick = 2 if spec.replace else 1 + (spec.n_neighbors or 1)
    if n_other * needed_per_pick <= n_reservoir:
        return n_other, []
    n_picked = n_reservoir * n_other // (n_reservoir + n_other)
    available = counted(n_reservoir, noun)
    if n_picked < 1 or n_reservoir - n_picked < spec.min_neighbors:
        raise NotApplicableError(f"A placebo check cannot be made from {available}.")
    return n_picked, [ScaledDown(int(n_reservoir), noun, int(n_picked), n_other)]


def _odds_of_other_arm(
    sample: Sample, reservoir: Ints, reservoir_arm: bool
) -> tuple[Floats, list[Note]]:
    """Each reservoir row's odds of being in the other arm, up to a factor; and any note on them.

    ``reservoir`` lists the rows of one arm, which is the treated if ``reservoir_arm`` is True. A
    placebo run relabels these rows in proportion to their odds. The odds come from a logit of the
    treatment, and are equal if the logit has no terms. The note says that the logit needed a
    penalty. The floors of -200 and 1e-100 keep every row's odds above 0.
    """
    if terms_of(sample).names:
        logits, is_penalised = log_odds(sample)
    else:
        logits = np.zeros(len(sample))
        is_penalised = False
    logits = -logits[reservoir] if reservoir_arm else logits[reservoir]
    odds = np.exp(np.maximum(logits - logits.max(), -200))
    if sample.strata is not None:
        # Each stratum of exact matching gets its real share of the other arm.
        strata = sample.strata[reservoir]
        n_other = sum_by(sample.strata, 1.0 * (sample.treated != reservoir_arm))
        odds *= np.maximum(n_other[strata], 1e-100) / sum_by(strata, odds)[strata]
    return odds, [PenalisedOdds()] if is_penalised else []


def _repetition_notes(odds: Floats, n_picked: int, noun: str) -> list[Note]:
    """A note if the odds are so uneven that most runs would pick the same units."""
    if (size := effective_size(odds)) >= max(2 * n_picked, 10):
        return []
    return [OddsRestOnFewUnits(n_picked, size, noun)]

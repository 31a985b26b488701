"""The sentences that count the sample and its matches, and that give their balance.

Each takes one design for each imputation, and gives the mean of their figures, as the tables do.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from te_match.common.words import counted, joined
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NOUNS
from te_match.report.balance import STAGES, Balance
from te_match.report.clusters import arm_in_words
from te_match.report.variable_labels import Labels

# A smaller standardised difference is printed as 0.00, and belongs to no variable in particular.
_LEAST_NAMED_GAP = 0.005

Designs = Sequence[MatchedDesign]


def sample_sentences(designs: Designs, labels: Labels) -> Iterator[str]:
    """A methods paragraph's sentence on the size of each arm, and on any rows that were dropped.

    There is a design for each imputed data set, or just one, and the counts are their means.
    """
    samples = [design.sample for design in designs]
    everyone = [np.ones(len(sample), dtype=bool) for sample in samples]
    arms = joined(arm_in_words(samples, arm, everyone) for arm in ARM_NOUNS)
    if weight := designs[0].sample.description.freq_weights:
        arms += (
            f", with each row counted as often as its frequency weight ({labels.of_factor(weight)})"
        )
    dropped = []
    if n_dropped := _mean_count(designs, lambda design: design.sample.description.n_dropped):
        dropped.append(f"{counted(n_dropped, 'row')} with missing values")
    if n_weightless := _mean_count(
        designs, lambda design: sum(design.sample.description.n_weightless)
    ):
        dropped.append(f"{counted(n_weightless, 'unit')} with a weight of zero")
    if dropped:
        yield f"After we dropped {joined(dropped)}, the sample held {arms}."
    else:
        yield f"The sample held {arms}."


def match_sentences(designs: Designs, labels: Labels) -> Iterator[str]:
    """A methods paragraph's sentences on who was trimmed or unmatched, and how many were matches.

    They also give Kish's effective sample size, (Σw)² / Σw² for the units' matching weights w, and
    the part that any survey weights played. There is a design for each imputed data set, or just
    one, and the counts are their means.
    """
    spec = designs[0].spec
    if spec.trim is not None:
        kept = "the range of propensity scores that both arms share"
        if isinstance(spec.trim, tuple):
            kept = f"propensity scores from {spec.trim[0]:g} to {spec.trim[1]:g}"
        yield f"Trimming to {kept} removed {_in_each_arm(designs, _n_trimmed)}."
    # For a panel or a cohort, earlier sentences have already counted those left out.
    if designs[0].sample.periods is None and designs[0].sample.spells is None:
        yield from _loss_sentences(designs)
    if spec.estimand == "ATE":
        yield f"The effective sample sizes were {_in_each_arm(designs, _effective_size)}."
    else:
        [arm] = spec.reservoir_arms
        n_used = _mean_count(designs, lambda design: design.sample.n_units_in(design.usage > 0))
        size = _mean_count(designs, partial(_effective_size, arm))
        effective = f" (effective sample size {size:,})" if size < n_used else ""
        are_used = [design.usage > 0 for design in designs]
        used = arm_in_words([design.sample for design in designs], arm, are_used)
        yield f"The matches used {used}{effective}."
    if (survey := designs[0].sample.description.sampling_weights) is not None:
        yield (
            f"Survey weights ({labels.of_factor(survey)}) weighted the estimate and the balance, "
            "but did not affect who was matched."
        )


def _loss_sentences(designs: Designs) -> Iterator[str]:
    """The sentences on the units that were left unmatched, and on the estimand that remains."""
    noun = designs[0].spec.focal_noun
    if n_unmatched := _mean_count(designs, lambda design: design.n_unmatched):
        yield f"Matching left out {counted(n_unmatched, noun)} with too few matches."
    if any(design.n_unmatched or design.n_trimmed for design in designs):
        kept = counted(_mean_count(designs, lambda design: design.n_focal), noun)
        yield f"The estimand is therefore the effect among the remaining {kept}."


def dropping_sentences(designs: Designs) -> Iterator[str]:
    """The sentences on the units that were left out after matching, for lack of the outcome."""
    notes = [design.dropped.note for design in designs if design.dropped is not None]
    if not notes:
        return

    def mean(counts: Iterable[int]) -> int:
        return round(sum(counts) / len(designs))

    yield replace(
        notes[0],
        n_treated=mean(note.n_treated for note in notes),
        n_controls=mean(note.n_controls for note in notes),
        n_stranded=mean(note.n_stranded for note in notes),
        n_kept=mean(design.n_focal for design in designs),
    ).finding


def balance_sentences(balance: Balance, labels: Labels) -> Iterator[str]:
    """The sentence that gives the largest standardised differences before and after matching.

    It covers the rows that the balance table shows, except scores, and names the worst variable
    after matching unless its difference rounds to 0 or it is the only one. There is no sentence if
    no difference is finite.
    """
    shown = labels.shown_rows(balance.variables)
    rows = [row for row in shown if not balance.variables[row].is_score]
    before, after = np.abs(balance.frame[[(s, "std_diff") for s in STAGES]].to_numpy()[rows]).T
    if not np.isfinite(after).any():
        return
    text = (
        f"The largest absolute standardised difference in means was {np.nanmax(before):.2f} "
        f"before matching and {np.nanmax(after):.2f} after"
    )
    if np.nanmax(after) >= _LEAST_NAMED_GAP and len(rows) > 1:
        worst = balance.variables[rows[np.nanargmax(after)]]
        text += f" (in {labels.of(worst) if worst.level is None else labels.of_factor(worst.term)})"
    yield f"{text}."


def _mean_count(designs: Designs, count: Callable[[MatchedDesign], float]) -> int:
    """The mean of a count over the designs of the imputed data sets, to a whole number."""
    return round(np.mean([count(design) for design in designs]))


def _in_each_arm(designs: Designs, count: Callable[[bool, MatchedDesign], float]) -> str:
    """A count for each arm, as in "10 treated units and 40 controls"."""
    return joined(
        counted(_mean_count(designs, partial(count, arm)), noun) for arm, noun in ARM_NOUNS.items()
    )


def _n_trimmed(arm: bool, design: MatchedDesign) -> float:
    sample = design.sample
    return sample.n_units_in(design.geometry.trimmed & (sample.treated == arm))


def _effective_size(arm: bool, design: MatchedDesign) -> float:
    sample = design.sample
    return sample.effective_size(design.unit_weights * (sample.treated == arm))

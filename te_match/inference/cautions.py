"""Conditions that several methods share: when to refuse, and when to add a note."""

import numpy as np

from te_match.common.arrays import effective_size
from te_match.common.notes import Note, TextNote
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, SmallSampleWarning
from te_match.inference.base import Refusal
from te_match.matching.balance import effective_matches
from te_match.matching.specification import ARM_NOUNS

# Large-sample tests reject somewhat too often below the first size, and clearly below the second.
FEW_UNITS = 50
VERY_FEW_UNITS = 25
FEW_COMPONENTS = 20
_FOR_ONE_UNIT = "'permutation' and 20 neighbours or more."


def require_one_focal_arm(estimate: Estimate, name: str) -> None:
    if estimate.spec.estimand == "ATE":
        raise Refusal(name, "covers the ATET and ATC only. For the ATE use 'ai' or 'wild'.")


def require_variation(estimate: Estimate, name: str) -> None:
    if reason := lone_unit(estimate):
        raise Refusal(name, f"has no variance to estimate: {reason}")


def lone_unit(estimate: Estimate) -> str | None:
    """Why no variance can be estimated, if an arm or the matched set is a single unit."""
    spec = estimate.spec
    if estimate.design.n_focal < 2:
        advice = "" if spec.estimand == "ATE" else f" Use {_FOR_ONE_UNIT}"
        return f"there is only one matched {spec.focal_noun}.{advice}"
    for arm, other_estimand in ((True, "MatchATET"), (False, "MatchATC")):
        if estimate.sample.arm_size(arm) < 2:
            return f"there is only one {ARM_NOUNS[arm]}. Use {other_estimand} with {_FOR_ONE_UNIT}"
    return None


def large_sample_notes(estimate: Estimate, *, score_adjusted: bool = False) -> list[Note]:
    """For the methods that need many units in both arms."""
    return [
        *_few_units(estimate),
        *constant_effects(estimate),
        *matching_notes(estimate, score_adjusted=score_adjusted),
    ]


def matching_notes(estimate: Estimate, *, score_adjusted: bool = False) -> list[Note]:
    """Say so if a method treats an estimated score as known."""
    score = estimate.spec.matched_score
    if score is None or score_adjusted:
        return []
    is_given = estimate.design.geometry.scores[score].model is None
    which = "the score that was given" if is_given else f"the {score} score"
    return [
        TextNote("score taken as known", f"This method ignores the estimation error of {which}.")
    ]


def component_notes(estimate: Estimate, consequence: str) -> list[Note]:
    """For the methods that treat components as the independent observations."""
    sizes, noun = estimate.design.component_sizes, estimate.spec.focal_noun
    found = f"The {counted(estimate.design.n_focal, noun)} form {counted(len(sizes), 'component')}"
    if len(sizes) < FEW_COMPONENTS:
        brief, text = "few components", f"{found} (sets linked by shared matches)"
    elif effective_size(sizes) < FEW_COMPONENTS:
        brief = "large components dominate"
        text = f"{found} (sets linked by shared matches), and the largest holds {sizes.max():,.0f}"
    else:
        return []
    return [TextNote(brief, f"{text}, so {consequence}.", SmallSampleWarning)]


def _few_units(estimate: Estimate) -> list[Note]:
    spec = estimate.spec
    if spec.estimand != "ATE" and estimate.design.n_focal < FEW_UNITS:
        arm, size = spec.focal_arms[0], estimate.design.n_focal
        advice = "Use fit('sandwich')" + " or fit('permutation')" * _can_permute(estimate) + "."
    else:
        arm = min((True, False), key=estimate.sample.arm_size)
        size, advice = estimate.sample.arm_size(arm), "Use fit('sandwich')."
    if size >= FEW_UNITS:
        return shared_match_notes(estimate)
    return [
        TextNote(
            "few treated" if arm else "few controls",
            f"With only {counted(size, ARM_NOUNS[arm])}, large-sample tests reject too often.",
            SmallSampleWarning if size < VERY_FEW_UNITS else None,
            advice,
        )
    ]


def _can_permute(estimate: Estimate) -> bool:
    """Whether the components surely have enough arrangements for a test to reject at 5%."""
    component, counts = estimate.design.component, estimate.sample.counts
    sizes = np.bincount(component[component >= 0], counts[component >= 0])
    return estimate.sample.sampling_weights is None and bool(np.log(sizes).sum() > np.log(40))


def shared_match_notes(estimate: Estimate) -> list[Note]:
    """A large arm is no help when a handful of its units serve as all the matches."""
    notes = []
    for arm, size in effective_matches(estimate.design).items():
        if size < min(FEW_COMPONENTS, estimate.design.n_focal / 4):
            notes.append(
                TextNote(
                    "heavily shared matches",
                    "Matches are reused so heavily that their effective sample size is only "
                    f"{counted(size, ARM_NOUNS[arm])}, so large-sample tests may reject too often.",
                    SmallSampleWarning,
                    "Check the overlap, raise n_neighbors, or use fit('sandwich').",
                )
            )
    return notes


def constant_effects(estimate: Estimate) -> list[Note]:
    if np.ptp(estimate.effects) > estimate.rounding:
        return []
    advice = "Check that no covariate was measured after treatment, or computed from the outcome."
    return [
        TextNote(
            "no variation",
            "All unit-level effects are equal, so the data say little about their variance.",
            AssumptionWarning,
            advice if estimate.adjustment is not None else "",
        )
    ]

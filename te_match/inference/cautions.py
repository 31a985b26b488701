"""Conditions that several methods share: when to refuse, and when to add a note."""

import numpy as np

from te_match.arrays import effective_size
from te_match.estimation import Estimate
from te_match.exceptions import AssumptionWarning, NotApplicableError, SmallSampleWarning
from te_match.matching.specification import ARM_NOUNS
from te_match.notes import Note, counted

# Large-sample tests reject somewhat too often below the first size, and clearly below the second.
FEW_UNITS = 50
VERY_FEW_UNITS = 25
FEW_COMPONENTS = 20


def require_one_focal_arm(estimate: Estimate, name: str) -> None:
    if estimate.spec.estimand == "ATE":
        raise NotApplicableError(
            f"{name!r} covers the ATET and ATC only. For the ATE use 'ai' or 'wild'."
        )


def require_variation(estimate: Estimate, name: str) -> None:
    if reason := lone_unit(estimate):
        raise NotApplicableError(f"{name!r} has no variance to estimate: {reason}")


def lone_unit(estimate: Estimate) -> str | None:
    """Why no variance can be estimated, if an arm or the matched set is a single unit."""
    spec = estimate.spec
    if estimate.n_focal < 2:
        advice = "" if spec.estimand == "ATE" else " Use 'permutation'."
        return f"there is only one matched {spec.focal_noun}.{advice}"
    for arm, other_estimand in ((True, "MatchATET"), (False, "MatchATC")):
        if estimate.sample.arm_size(arm) < 2:
            return f"there is only one {ARM_NOUNS[arm]}. Use {other_estimand} with 'permutation'."
    return None


def large_sample_notes(estimate: Estimate, *, score_adjusted: bool = False) -> list[Note]:
    """For the methods that need many units in both arms."""
    return [
        *_few_units(estimate),
        *_constant_effects(estimate),
        *matching_notes(estimate, score_adjusted=score_adjusted),
    ]


def matching_notes(estimate: Estimate, *, score_adjusted: bool = False) -> list[Note]:
    """For every method: what it leaves out about the matching itself."""
    spec, notes = estimate.spec, []
    if estimate.n_continuous > 1 and not spec.bias_adjust and estimate.matches.pairs.distance.any():
        notes.append(
            Note(
                "matching bias",
                f"Matches on {estimate.n_continuous} continuous covariates are inexact, which can "
                "bias the estimate by more than the interval allows. Consider bias_adjust=True.",
            )
        )
    if spec.uses_score and not score_adjusted:
        notes.append(
            Note(
                "score taken as known",
                f"This method ignores the estimation error of the {spec.metric_name} score.",
            )
        )
    return notes


def component_notes(estimate: Estimate, consequence: str) -> list[Note]:
    """For the methods that treat components as the independent observations."""
    sizes, noun = estimate.component_sizes, estimate.spec.focal_noun
    found = f"The {counted(estimate.n_focal, noun)} form {counted(len(sizes), 'component')}"
    if len(sizes) < FEW_COMPONENTS:
        brief, text = "few components", f"{found} (sets linked by shared matches)"
    elif effective_size(sizes) < FEW_COMPONENTS:
        brief = "large components dominate"
        text = f"{found} (sets linked by shared matches), and the largest holds {sizes.max():,.0f}"
    else:
        return []
    return [Note(brief, f"{text}, so {consequence}.", SmallSampleWarning)]


def _few_units(estimate: Estimate) -> list[Note]:
    spec = estimate.spec
    if spec.estimand != "ATE" and estimate.n_focal < FEW_UNITS:
        arm, size = spec.focal_arms[0], estimate.n_focal
        advice = " Use a randomization test: fit('permutation') or fit('sign-change')."
    else:
        arm = min((True, False), key=estimate.sample.arm_size)
        size, advice = estimate.sample.arm_size(arm), ""
    if size >= FEW_UNITS:
        return _few_matches(estimate)
    return [
        Note(
            "few treated" if arm else "few controls",
            f"With only {counted(size, ARM_NOUNS[arm])}, large-sample tests reject too often."
            + advice,
            SmallSampleWarning if size < VERY_FEW_UNITS else None,
        )
    ]


def _few_matches(estimate: Estimate) -> list[Note]:
    """A large arm is no help when a handful of its units serve as all the matches."""
    matches, notes = estimate.matches, []
    for arm in estimate.spec.pool_arms if estimate.spec.replace else ():
        span = estimate.cells.span(arm)
        if not matches.usage[span].any():
            continue
        size = effective_size(matches.usage[span], matches.count[span])
        if size < min(FEW_COMPONENTS, estimate.n_focal / 4):
            notes.append(
                Note(
                    "heavily shared matches",
                    f"Matches are reused so heavily that they are worth only "
                    f"{counted(size, ARM_NOUNS[arm])}, so large-sample tests may reject too "
                    "often. Check the overlap, or raise n_neighbors.",
                    SmallSampleWarning,
                )
            )
    return notes


def _constant_effects(estimate: Estimate) -> list[Note]:
    if np.ptp(estimate.effects) > 0:
        return []
    return [
        Note(
            "no variation",
            "All unit-level effects are equal, so the data say little about their variance.",
            AssumptionWarning,
        )
    ]

"""The sentences that a statistic of survival times adds to the methods paragraph."""

from collections.abc import Iterator

import numpy as np

from te_match.common.notes import counted
from te_match.data.outcome import LOG_HAZARD_RATIO, RESTRICTED_MEAN, SURVIVAL
from te_match.estimation.estimate import Estimate

_SOURCES = {
    SURVIVAL: "Each arm's survival came from its Kaplan-Meier curve, with the matching weights.",
    RESTRICTED_MEAN: (
        "Each arm's restricted mean was the area under its Kaplan-Meier curve, with the matching "
        "weights."
    ),
    LOG_HAZARD_RATIO: (
        "The marginal hazard ratio came from a Cox model of the treatment alone, with the matching "
        "weights and Breslow's rule for ties."
    ),
}


def survival_sentences(estimate: Estimate) -> Iterator[str]:
    outcome, sample = estimate.outcome, estimate.sample
    if outcome.kind not in _SOURCES or outcome.events is None:
        return
    seen = outcome.events & (estimate.design.unit_weights > 0)
    treated, control = (sample.counts[seen & (sample.treated == arm)].sum() for arm in (1, 0))
    yield _SOURCES[outcome.kind]
    yield (
        f"It rested on {counted(treated, 'event')} among the matched treated units and "
        f"{control:,.0f} among the matched controls, and assumed that censoring within each arm "
        "was unrelated to the event."
    )
    yield (
        "In what follows, a unit's outcome is that statistic plus the unit's influence on it, "
        "which is known as a pseudo-value."
    )


def hazard_ratio_sentence(log_ratio: float, interval: tuple[float, float], level: str) -> str:
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([log_ratio, *interval])
    return (
        f"The hazard ratio was {ratio:#.3g} ({level} confidence interval {lower:#.3g} to "
        f"{upper:#.3g})."
    )

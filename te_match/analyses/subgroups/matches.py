"""What reports say of the matches in levels that were matched again: their counts and balance."""

from collections.abc import Iterator, Sequence

import numpy as np

from te_match.analyses.subgroups.notes import RematchedFit
from te_match.common.words import counted, joined
from te_match.matching.specification import ARM_NAMES, ARM_NOUNS
from te_match.report.variable_labels import Labels
from te_match.results.fits import Fits, FitSet
from te_match.results.paper_columns import imbalance_in_level, largest_imbalance
from te_match.results.study import Fit


def is_rematched(levels: Fits) -> bool:
    """Whether the levels of one variable were matched again."""
    return isinstance(levels.fits[0], RematchedFit)


def matched_units(fit: Fit, events: np.ndarray | None = None) -> np.ndarray:
    """For each row, the number of its units in the fit's estimate, by which to count ``events``."""
    is_used = fit.estimate.design.among(fit.rows).unit_weights > 0
    return fit.estimate.sample.units_counted(is_used, events)


def worst_imbalance(imputations: Sequence[Fit]) -> float:
    """A covariate's largest absolute standardised difference in one estimate's matches.

    It is that of the worst imputation, as in a paper's table, and NaN if there is none to show.
    """
    gaps = [
        largest_imbalance(fit.estimate.design) if fit.members is None else imbalance_in_level(fit)
        for fit in imputations
    ]
    return float(np.fmax.reduce(gaps))


def imbalance_text(imputations: Sequence[Fit]) -> str:
    gap = worst_imbalance(imputations)
    return "" if np.isnan(gap) else f"{gap:.2f}"


def match_columns(fits: FitSet) -> dict[str, list[str]]:
    """The summary's columns on each level's matches, by heading. The counts are imputations' means.

    A level that kept the overall matches has no count of its unmatched units.
    """
    columns = {
        name: [f"{_n_in_arm(imputations, arm):,.0f}" for imputations in fits.by_label]
        for arm, name in ARM_NAMES.items()
    }
    unmatched = map(_n_unmatched, fits.by_label)
    columns["unmatched"] = ["" if np.isnan(number) else f"{number:,.0f}" for number in unmatched]
    columns["imbalance"] = list(map(imbalance_text, fits.by_label))
    return columns


def match_sentences(levels: FitSet, labels: Labels) -> Iterator[str]:
    """The methods paragraph's sentences on the new matches in the levels of one variable."""
    variable = labels.of_factor(str(levels.first.index.name))
    used = joined(
        counted(round(sum(_n_in_arm(imputations, arm) for imputations in levels.by_label)), noun)
        for arm, noun in ARM_NOUNS.items()
    )
    text = f"The matches within the levels of {variable} held {used}"
    if n_unmatched := round(sum(map(_n_unmatched, levels.by_label))):
        noun = levels.first.fits[0].estimate.spec.focal_noun
        text += f", and left {counted(n_unmatched, noun)} unmatched"
    gaps = np.array(list(map(worst_imbalance, levels.by_label)))
    if np.isfinite(gaps).any():
        worst = int(np.nanargmax(gaps))
        where = ", in the worst imputation" if levels.is_pooled else ""
        text += (
            f"; the largest absolute standardised difference in a level was {gaps[worst]:.2f} "
            f"(for {levels.first.row_name(worst, labels)}{where})"
        )
    yield f"{text}."


def _n_in_arm(imputations: Sequence[Fit], arm: bool) -> float:
    """The mean over the imputations of the number of an arm's units in one estimate."""
    counts = [matched_units(fit)[fit.estimate.sample.treated == arm].sum() for fit in imputations]
    return float(np.mean(counts))


def _n_unmatched(imputations: Sequence[Fit]) -> float:
    counts = [fit.n_unmatched if isinstance(fit, RematchedFit) else np.nan for fit in imputations]
    return float(np.mean(counts))

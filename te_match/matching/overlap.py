"""The check that the focal units have counterparts at all."""

from collections.abc import Iterator

import numpy as np

from te_match.common.arrays import Floats, thinned
from te_match.common.notes import Note, counted
from te_match.common.span import standardise
from te_match.exceptions import AssumptionWarning
from te_match.matching.design import MatchedDesign
from te_match.matching.scores import PROPENSITY, terms_of
from te_match.matching.specification import ARM_NOUNS

# Overlap fails when more than a share of the focal units lie so many standard deviations beyond
# all their possible matches: many a little, or a few far.
_LIMITS = ((0.5, 0.15), (1.0, 0.05))
_LEAST_UNITS = 3
# Stata's teffects stops at this score.
_CERTAIN = 1e-5
_INDEX_ROWS = 20_000


def overlap_notes(design: MatchedDesign) -> list[Note]:
    text = design.memory.recall("overlap", lambda: _certain_scores(design) or _beyond_range(design))
    if not text:
        return []
    advice = "See plot_overlap(), and leave such units out with trim= or a caliper."
    return [
        Note("no overlap", f"Overlap fails: {text}.", AssumptionWarning, advice, disqualifies=True)
    ]


def _certain_scores(design: MatchedDesign) -> str:
    sample, score = design.sample, design.geometry.scores.get(PROPENSITY)
    if score is None or score.values.min() < 0 or score.values.max() > 1:
        return ""
    of_other_arm = np.where(sample.treated, 1 - score.values, score.values)
    number = sample.counts[design.is_focal & (of_other_arm < _CERTAIN)].sum()
    if not number or score.model is None:
        return ""
    return (
        f"the propensity score is within {_CERTAIN:g} of 0 or 1 for "
        f"{counted(number, 'matched ' + design.spec.focal_noun)}"
    )


def _beyond_range(design: MatchedDesign) -> str:
    sample = design.sample
    arms = {arm: np.flatnonzero(sample.treated == arm) for arm in (False, True)}
    served = {arm: arms[not arm][design.is_focal[arms[not arm]]] for arm in design.spec.pool_arms}
    for name, values in _directions(design):
        excess, mass, counts = [], [], []
        for arm, rows in served.items():
            pool, own = values[arms[arm]], values[rows]
            gaps = np.maximum(own - pool.max(), pool.min() - own)
            outside = np.flatnonzero(gaps > 0)
            # In a small pool's sample, one unit in so many falls outside by chance.
            if sample.counts[rows[outside]].sum() * sample.arm_size(arm) > 6 * len(rows):
                excess += [gaps[outside]]
                mass += [design.mass[rows[outside]]]
                counts += [sample.counts[rows[outside]]]
        if not excess or sum(map(np.sum, mass)) < _LIMITS[-1][1] * design.n_focal:
            continue
        whole, matched = (
            standardise(values[:, None], sample.counts * w).scale[0]
            for w in (np.ones(len(sample)), design.unit_weights)
        )
        spread = min(whole, 2 * matched)  # a few wild values must not hide a failure
        for distance, share in _LIMITS:
            far = np.concatenate(excess) > distance * spread
            found = np.concatenate(mass)[far].sum() / design.n_focal
            margin = 1.65 * np.sqrt(found * max(1 - found, 0) / design.n_focal)
            if found - margin > share and np.concatenate(counts)[far].sum() >= _LEAST_UNITS:
                pool_noun = ARM_NOUNS[design.spec.pool_arms[0]]
                others = "the other arm" if len(served) > 1 else f"every {pool_noun}"
                return (
                    f"{found:.0%} of the matched {design.spec.focal_noun}s lie well beyond "
                    f"{others} in {name}, so their outcomes are extrapolated"
                )
    return ""


def _directions(design: MatchedDesign) -> Iterator[tuple[str, Floats]]:
    """Each covariate, and the combination of them that best tells the arms apart."""
    sample, terms = design.sample, terms_of(design.sample)
    yield from zip(terms.names, terms.values.T, strict=True)
    if len(terms.names) < 2:
        return
    rows = np.concatenate(
        [thinned(np.flatnonzero(sample.treated == arm), _INDEX_ROWS) for arm in (False, True)]
    )
    treated, counts = sample.treated[rows], sample.counts[rows]
    weights = counts / np.where(treated, counts[treated].sum(), counts[~treated].sum())
    # With many terms and few units, some combination parts the arms by chance.
    if min(counts[treated].sum(), counts[~treated].sum()) < 5 * len(terms.names):
        return
    scaled = standardise(terms.values[rows], weights / weights.min())
    gaps = np.einsum("i,ij->j", np.where(treated, weights, -weights), scaled.values)
    slopes = scaled.span.slopes @ (gaps @ scaled.span.whitening)
    yield "a combination of the covariates", np.einsum("ij,j->i", terms.values, slopes)

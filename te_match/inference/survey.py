"""What to report, and what to doubt, about clusters that come from a survey."""

import numpy as np

from te_match.common.checks import listed
from te_match.common.notes import Note, TextNote
from te_match.common.words import counted
from te_match.data.sample import Clusters, Sample
from te_match.exceptions import AssumptionWarning, SmallSampleWarning

# Public surveys number the sampling units 1, 2 and sometimes 3 or 4 within each stratum.
_REPEATING_CODES = {0, 1, 2, 3, 4}


def clusters_in_words(clusters: Clusters, n_matched: int) -> str:
    """Those with a matched unit count; within a survey's strata, all that were sampled do."""
    if clusters.stratum is None:
        return counted(n_matched, "cluster")
    n_strata = clusters.stratum.max() + 1
    strata = "one survey stratum" if n_strata == 1 else f"{n_strata:,} survey strata"
    return f"{counted(len(clusters.labels), 'cluster')} in {strata}"


def survey_notes(clusters: Clusters, sample: Sample) -> list[Note]:
    if clusters.stratum is None:
        return _repeating_code_notes(clusters, sample)
    is_alone = np.bincount(clusters.stratum)[clusters.stratum] == 1
    if not is_alone.any():
        return []
    text = (
        "These survey strata hold only one cluster: "
        f"{listed(clusters.labels.get_level_values(0)[is_alone], 5)}. Such a cluster is compared "
        "with the whole sample's mean, which tends to widen the interval."
    )
    advice = (
        "If the data are part of a survey, keep its other rows with a sampling weight of 0. "
        "Otherwise merge each of these strata with a similar one, keeping their clusters apart."
    )
    return [TextNote("strata with one cluster", text, SmallSampleWarning, advice)]


def _repeating_code_notes(clusters: Clusters, sample: Sample) -> list[Note]:
    if len(clusters.labels) > len(_REPEATING_CODES) or set(clusters.labels) - _REPEATING_CODES:
        return []
    text = (
        f"The clusters' only codes are {listed(clusters.labels)}. If those number a survey's "
        "sampling units within each stratum, then different units are taken for one."
    )
    # Without survey weights, they may well be a few clinics.
    warning = None if sample.sampling_weights is None else AssumptionWarning
    advice = "In that case, give the model the strata as survey_strata=."
    return [TextNote("cluster codes may repeat", text, warning, advice)]

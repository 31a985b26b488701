"""Choose the times at which the curves' bands are estimated, which are called anchors.

Each costs a bias regression and a variance, so a long curve cannot have one at every step.
"""

from collections.abc import Sequence

import numpy as np

from te_match.common.arrays import Floats, Ints

# A curve with no more steps than this has an anchor at each.
_FEW_STEPS = 24
# Bands change fastest over the first tenth of the steps, which gets this many anchors.
_EARLY_ANCHORS = 6
_MOST_INTERVALS = 8


def round_times(start: float, until: float, *, halved: bool = False) -> Floats:
    """Evenly spaced round times from ``start`` to ``until``, which are a plot's default ticks.

    The spacing is the smallest of 1, 2 or 5 times a power of ten that gives no more than
    `_MOST_INTERVALS` intervals. With ``halved``, the times midway between them are included.
    """
    least_spacing = (until - start) / _MOST_INTERVALS
    spacings = 10.0 ** np.floor(np.log10(least_spacing)) * np.array([1, 2, 5, 10])
    spacing = spacings[spacings >= least_spacing][0] / (2 if halved else 1)
    multiples = np.arange(np.floor(start / spacing), np.ceil(until / spacing) + 1)
    # Otherwise three times 0.1 would come just after an event at 0.3.
    times = np.array([float(f"{time:.12g}") for time in spacing * multiples])
    return np.asarray(times[(start <= times) & (times <= until)])


def choose_anchors(steps: Floats, eligible: Ints, requested: Sequence[float]) -> dict[int, float]:
    """The anchors, the times at which a curve's band is estimated rather than interpolated.

    Each anchor costs a bias regression and a variance, so a long curve cannot have one at every
    step. The result maps the index of a step to the time of its anchor, in order. A short curve
    gets an anchor at every eligible step. A long one gets several among its first tenth, where
    bands change fastest, one at its last step, and one in the middle of any tenth that has no
    anchor yet.

    Parameters
    ----------
    steps : array
        The times at which the curve steps, in order.
    eligible : array of int
        The indexes of the steps that may have an anchor.
    requested : sequence of float
        Times that become anchors if they lie on an eligible step. Of several on one step, the first
        prevails.
    """
    anchors: dict[int, float] = {}
    for time in requested:
        place = int(np.searchsorted(steps, time, "right")) - 1
        if place in eligible:
            anchors.setdefault(place, float(time))
    further = eligible
    if len(eligible) > _FEW_STEPS:
        early = np.geomspace(1, len(eligible) / 10, _EARLY_ANCHORS).round().astype(np.intp) - 1
        further = eligible[np.r_[early, -1]]
        for tenth in np.array_split(eligible, 10):
            if not np.isin(tenth, [*anchors, *further]).any():
                further = np.r_[further, tenth[len(tenth) // 2]]
    for place in further:
        anchors.setdefault(int(place), float(steps[place]))
    return dict(sorted(anchors.items()))

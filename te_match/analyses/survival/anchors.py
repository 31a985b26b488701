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
    """The default ticks: multiples of 1, 2 or 5 times a power of ten, or with those midway."""
    least = (until - start) / _MOST_INTERVALS
    spacings = 10.0 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
    spacing = spacings[spacings >= least][0] / (2 if halved else 1)
    multiples = np.arange(np.floor(start / spacing), np.ceil(until / spacing) + 1)
    # Otherwise three times 0.1 would come just after an event at 0.3.
    times = np.array([float(f"{time:.12g}") for time in spacing * multiples])
    return np.asarray(times[(start <= times) & (times <= until)])


def choose_anchors(steps: Floats, places: Ints, wanted: Sequence[float]) -> dict[int, float]:
    """The anchors in order, each by the place in ``steps`` of the step that it lies on.

    Only the steps at these ``places`` can have one. The ``wanted`` times are anchors, and the first
    of them prevails if several lie on one step. Further anchors leave no long run of steps bare.
    """
    anchors: dict[int, float] = {}
    for time in wanted:
        place = int(np.searchsorted(steps, time, "right")) - 1
        if place in places:
            anchors.setdefault(place, float(time))
    further = places
    if len(places) > _FEW_STEPS:
        early = np.geomspace(1, len(places) / 10, _EARLY_ANCHORS).round().astype(np.intp) - 1
        further = places[np.r_[early, -1]]
        for tenth in np.array_split(places, 10):
            if not np.isin(tenth, [*anchors, *further]).any():
                further = np.r_[further, tenth[len(tenth) // 2]]
    for place in further:
        anchors.setdefault(int(place), float(steps[place]))
    return dict(sorted(anchors.items()))

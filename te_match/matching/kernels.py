"""The kernels, as functions of a difference in bandwidths. Constant factors cancel in a set."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats

# Rounding must not take the weight from a pair that the search has found inside the bandwidth.
_JUST_INSIDE = 1 - 1e-12


class Kernel(NamedTuple):
    """A kernel: the weight of a match, as a function of its distance in bandwidths."""

    name: str
    title: str
    # The weight for a gap below one bandwidth, and its degree as a polynomial in the gap. The
    # normal kernel has neither: it weights every gap.
    profile: Callable[[Floats], Floats] | None
    degree: int | None

    @property
    def is_normal(self) -> bool:
        return self.profile is None

    def weights(self, gaps: Floats, nearest: Floats) -> Floats:
        """The weights for absolute gaps, given the gap to the same unit's nearest match."""
        if self.profile is not None:
            return self.profile(np.minimum(gaps, _JUST_INSIDE))
        # In proportion to the nearest match's, so that a remote unit's weights do not underflow.
        return np.exp((nearest - gaps) * (nearest + gaps) / 2)


def _epanechnikov(gaps: Floats) -> Floats:
    return 1 - gaps * gaps


def _biweight(gaps: Floats) -> Floats:
    return _epanechnikov(gaps) ** 2


def _tricube(gaps: Floats) -> Floats:
    base = 1 - gaps * gaps * gaps
    return base * base * base


KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("epanechnikov", "Epanechnikov", _epanechnikov, 2),
        Kernel("normal", "normal", None, None),
        Kernel("biweight", "biweight", _biweight, 4),
        Kernel("tricube", "tricube", _tricube, 9),
        Kernel("uniform", "uniform", np.ones_like, 0),
    )
}

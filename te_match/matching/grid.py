"""Round distances, so that rounding error does not decide between equal ones."""

import numpy as np

from te_match.arrays import Floats
from te_match.matching.cells import Cells


def diameter(cells: Cells) -> float:
    """A bound on every distance that does not depend on the order of the rows."""
    coordinates = cells.points.coordinates
    offsets = coordinates - np.average(coordinates, axis=0, weights=cells.points.count)
    return 2 * float(np.linalg.norm(offsets, axis=1).max()) or 1.0


def on_grid(distance: Floats, extent: float) -> Floats:
    """Distances as whole numbers, so that rounding error does not decide between equals."""
    return np.round(distance * (2.0**32 / extent))

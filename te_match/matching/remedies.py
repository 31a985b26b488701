"""Settings that would mend a design, spelt out so that they can be typed as they stand."""

from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, ratio, sum_by
from te_match.matching.design import MatchedDesign

# In standard deviations. The widest still halves a gap that is worth a warning.
_WIDTHS = (0.1, 0.25, 0.5)
# A caliper is only advised if this share of the focal units already has all its matches inside.
_SURELY_KEPT = 0.1


class CaliperSetting(NamedTuple):
    """A caliper to advise, with its width in the model's units. It prints as it would be typed."""

    name: str
    width: float
    # Whether the model has a caliper already, which this one would join.
    is_further: bool

    def __str__(self) -> str:
        entry = f"{self.name!r}: {self.width:.2g}"
        return f"{entry} in the caliper" if self.is_further else f"caliper={{{entry}}}"


def caliper_setting(design: MatchedDesign, name: str, width: float) -> CaliperSetting:
    """A caliper of so many standard deviations on a covariate or a score."""
    if design.spec.caliper_units == "raw":
        width *= _scale(design, name)
    return CaliperSetting(name, float(f"{width:.2g}"), design.spec.has_caliper)


def tighter_caliper(design: MatchedDesign, names: list[str]) -> CaliperSetting | None:
    """A caliper to advise, on the first of these covariates or scores for which one would help.

    The caliper is the narrowest of ``_WIDTHS``, in standard deviations, that meets two conditions.
    Some unit has a match outside it, so the caliper would change something. And at least the share
    ``_SURELY_KEPT`` of the matched rows have all their matches inside it, so those rows would be
    kept. A constant variable gets no caliper.
    """
    for name in names:
        values = _values(design, name)
        scale = _scale(design, name)
        if not scale:
            continue
        widest = _widest_gaps(design, values)[design.focal_rows] / scale
        for width in _WIDTHS:
            if _SURELY_KEPT <= np.mean(widest <= width) < 1:
                return caliper_setting(design, name, width)
    return None


def _values(design: MatchedDesign, name: str) -> Floats:
    """Each row's value of this covariate or score, on the scale of its caliper."""
    covariates = design.sample.covariates
    if name in covariates.names:
        return covariates.values[:, covariates.names.index(name)]
    return design.geometry.scores[name].measured


def _scale(design: MatchedDesign, name: str) -> float:
    """The standard deviation in which a caliper on this covariate or score is measured."""
    names = design.sample.covariates.names
    scales = design.geometry.scales
    return float(scales.covariates[names.index(name)] if name in names else scales.scores[name])


def _widest_gaps(design: MatchedDesign, values: Floats) -> Floats:
    """For each row with matches, the largest absolute difference in ``values`` from any of them.

    This shows which rows a caliper on ``values`` would leave untouched. Matches link nodes, which
    are sets of interchangeable rows. A row without matches gets minus infinity.
    """
    matches = design.matches
    size = len(design.matches.count)
    source, target, _ = matches.pairs
    # A node's rows can differ only in what was not matched on, and then their mean stands in.
    by_node = ratio(sum_by(matches.node, design.sample.counts * values, size), matches.count)
    highest = np.full(size, -np.inf)
    lowest = np.full(size, np.inf)
    np.maximum.at(highest, source, by_node[target])
    np.minimum.at(lowest, source, by_node[target])
    return np.maximum(highest[matches.node] - values, values - lowest[matches.node])

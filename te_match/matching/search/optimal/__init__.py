"""Matching without replacement that minimises the total distance.

``sets`` turns units into slots and back. ``line`` fills the slots when the cells lie on a line,
and ``space`` otherwise, as a cheapest ``flow`` along the links of a growing ``shortlist``.
"""

from te_match.matching.search.optimal.sets import match_optimally

__all__ = ["match_optimally"]

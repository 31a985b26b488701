"""Optimal matching without replacement: the most matches, at the least total distance.

Each focal unit has a *slot* for each match that it needs, and a reservoir unit can fill one.

- ``slots`` states that problem between cells of identical rows, and the form of its answer.
- ``sets`` is the entry point. It has the slots filled, drops the units whose sets stay too small,
  and turns the filling into pairs of rows.

When the cells lie on a line, as with a score:

- ``line`` finds the largest matchings by two sweeps, and chooses among them by dynamic programming
  on a convex cost, whose slopes ``line_costs`` keeps.

Otherwise it is a minimum-cost flow:

- ``space`` splits it into transportation problems, by the Dulmage-Mendelsohn decomposition.
- ``transport`` solves each by column generation: on the few links of a ``shortlist`` of nearest
  neighbours, to which it adds any link that could lower the total.
- ``flow`` finds the maximum and the minimum-cost flows on given links.
"""

from te_match.matching.search.optimal.sets import match_optimally

__all__ = ["match_optimally"]

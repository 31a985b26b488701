"""The searches for matches: nearest neighbours, and assignment without replacement.

Focal units look for matches, and the other arm, the reservoir, supplies them. A pair is
*admissible* if it is in one stratum, within every caliper and not barred by ``forbid``. Where a tie
must be broken, each row has a *priority*, and the lowest wins.

The records:

- ``points``: rows or cells in the metric's space, and pairs between them.
- ``cells``: identical rows collapsed into cells with counts. Every search runs on cells.
- ``links``: weighted links, and the sums over them. ``runs`` gives the same sums for links too many
  to list.

The nearest-neighbour search, from the bottom up:

- ``indexes``: the exact k nearest points, by binary search, a k-d tree or, in many dimensions, the
  matrix products of ``leaves``.
- ``reservoir``: counts, ties and calipers on top of an index. ``forbidden`` adds ``forbid``.

The ways to give single units their matches, among which ``matching.pairing`` chooses:

- ``ties``: with replacement, breaking ties by priority.
- ``greedy``: without replacement, one unit at a time. ``unused`` finds the nearest units left.
- ``optimal``: without replacement, at the least total distance.
- ``full``: optimal full matching, in which every unit that has an admissible match joins a set.
"""

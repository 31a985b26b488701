"""Links too many to list, held as runs: a source is linked to every node from a start to a stop.

A run is summed as a few aligned blocks of 1, 2, 4, ... nodes, whose totals all runs share. Over a
block a kernel is a polynomial in the nodes' positions, so its values at a few Chebyshev points
give it exactly; for the normal kernel, blocks are kept so narrow that they do to rounding error.
Time therefore grows with the number of nodes, not of links.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from te_match.common.arrays import Bools, Floats, Ints, ranges, ratio, sum_by
from te_match.common.progress import slow_step
from te_match.exceptions import LimitError
from te_match.matching.kernels import Kernel
from te_match.matching.search.cells import Cells
from te_match.matching.search.links import Links, ListedLinks
from te_match.matching.search.points import Pairs

MAX_LISTED_LINKS = 30_000_000

# Up to this many links, a list is quicker to sum.
_FEW_LINKS = 2**19
_NORMAL_POINTS = 16
_VALUES_AT_ONCE = 2**16


class Runs(NamedTuple):
    """Links from each ``source`` to all nodes from ``start`` up to, but not including, ``stop``.

    The runs of a ``RunLinks`` are never empty.
    """

    source: Ints
    start: Ints
    stop: Ints

    def select(self, which: Ints | Bools) -> "Runs":
        return Runs(self.source[which], self.start[which], self.stop[which])

    def nonempty(self) -> "Runs":
        return self.select(self.start < self.stop)

    @staticmethod
    def join(batches: "list[Runs]") -> "Runs":
        return Runs(*(np.concatenate(field) for field in zip(*batches, strict=True)))


class Weighting(NamedTuple):
    """A kernel, with each node's position and the gap to its nearest match, in bandwidths."""

    kernel: Kernel
    position: Floats
    nearest: Floats

    def weights(self, source: Ints, at: Floats) -> Floats:
        """The kernel weight that each source gives to a match at the position ``at``."""
        return self.kernel.weights(np.abs(at - self.position[source]), self.nearest[source])


class _Blocks(NamedTuple):
    """The blocks of consecutive nodes, all of one size, into which some runs are cut."""

    # For each use: the run's source, and the block's row in the arrays below.
    source: Ints
    block: Ints
    # The nodes of each block, in a row.
    nodes: Ints
    # The points that stand for each block's nodes, and the map from their values to the nodes'.
    points: Floats
    interpolation: Floats | None


@dataclass(frozen=True, eq=False)
class RunLinks:
    """Links stored as runs of consecutive nodes. ``Links`` explains the methods.

    Without a weighting, every link has the weight 1. With one, positions must rise along each run
    and stay on one side of its source, so that the kernel is smooth over the run.
    """

    runs: Runs
    nodes: Cells
    weighting: Weighting | None

    def __len__(self) -> int:
        return int((self.runs.stop - self.runs.start).sum())

    def simplest(self) -> Links:
        """The same links as a plain list if they are few, and else as they are."""
        return self.listed() if len(self) <= max(_FEW_LINKS, 2 * len(self.runs.source)) else self

    @slow_step("Weighting the matches")
    def sum_at_sources(self, values: Floats) -> Floats:
        """For each node, the sum over its links of the kernel weight times the target's value.

        A node is a set of interchangeable units, and a link leads from a source node to a target
        node that is its match. ``values`` has an entry for each node. A source's targets form runs
        of consecutive nodes, which are cut into blocks that many sources share. As in the fast
        multipole method, a large block's ``values`` are first condensed on to a few interpolation
        points, so a source evaluates its kernel there and not at every node.
        """
        totals = np.zeros(len(values))
        for blocks in self._blocks(1):
            at_points = values[blocks.nodes]
            if blocks.interpolation is not None:
                at_points = np.einsum("ij,ijk->ik", at_points, blocks.interpolation)
            sums = np.empty(len(blocks.source))
            for uses, weights in self._weights(blocks):
                sums[uses] = np.einsum("ij,ij->i", weights, at_points[blocks.block[uses]])
            totals += sum_by(blocks.source, sums, len(values))
        return totals

    @slow_step("Weighting the matches")
    def sum_at_targets(self, values: Floats, power: int) -> Floats:
        """For each node, the sum over links to it of weight ** power times the source's value.

        A node is a set of interchangeable units, and a link leads from a source node to a target
        node that is its match, with a kernel weight. ``values`` has an entry for each node. A
        source's targets form runs of consecutive nodes, which are cut into blocks that many sources
        share. As in the fast multipole method, the sources' contributions are added up at a few
        points of each block, and then interpolated to its nodes, so that no link is visited.
        """
        totals = np.zeros(len(values))
        for blocks in self._blocks(power):
            at_points = np.zeros(blocks.points.shape)
            for uses, weights in self._weights(blocks):
                block = blocks.block[uses]
                # A use is one source's link to one block. The uses are sorted by block, and
                # ``heads`` marks the first use of each block.
                heads = np.flatnonzero(np.diff(block, prepend=-1))
                flows = weights**power * values[blocks.source[uses], None]
                at_points[block[heads]] += np.add.reduceat(flows, heads)
            if blocks.interpolation is not None:
                at_points = np.einsum("ik,ijk->ij", at_points, blocks.interpolation)
            totals[blocks.nodes] += at_points
        # Rounding in the interpolation must not make a tiny weight negative.
        return np.maximum(totals, 0) if values.min() >= 0 else totals

    def edges(self) -> tuple[Ints, Ints]:
        """A few pairs of nodes that join the same components as the links do.

        They join each source to the start of its run, and each node of a run to the next.
        """
        source, start, stop = self.runs
        opened, closed = (np.bincount(ends, None, len(self.nodes)) for ends in (start, stop - 1))
        inside = np.flatnonzero(np.cumsum(opened - closed))
        return np.r_[source, inside], np.r_[start, inside + 1]

    def are_exact(self) -> bool:
        source, start, stop = self.runs
        return not any(self.nodes.distances(source, end).any() for end in (start, stop - 1))

    def are_equal(self) -> bool:
        return self.weighting is None

    def listed(self) -> ListedLinks:
        """The links one by one with their weights, or a LimitError if they are too many.

        A run links a source node (a set of interchangeable units) to a range of consecutive nodes,
        its matches, and is expanded into one pair for each. A list with no more than two links for
        each run is never refused. The pairs are sorted by source and then by distance.
        """
        if len(self) > max(MAX_LISTED_LINKS, 2 * len(self.runs.source)):
            raise LimitError(
                f"This needs a list of all {len(self):,} matched pairs, and the limit is "
                f"{MAX_LISTED_LINKS:,}. The weights, effects and matched_data(), 'sandwich' and "
                "the default 'ai' need no such list."
            )
        source, start, stop = self.runs
        source = source.repeat(stop - start)
        target = ranges(start, stop - start)
        pairs = Pairs(source, target, self.nodes.distances(source, target))
        if pairs.distance.any() or (np.diff(source) < 0).any():
            pairs = pairs.select(np.lexsort((pairs.distance, source)))
        if self.weighting is None:
            return ListedLinks.unweighted(pairs)
        positions = self.weighting.position[pairs.target]
        return ListedLinks(pairs, self.weighting.weights(pairs.source, positions))

    def _weights(self, blocks: _Blocks) -> Iterator[tuple[slice, Floats]]:
        """Batches of the uses of blocks: each batch's slice, and the kernel at its points."""
        step = _VALUES_AT_ONCE // blocks.points.shape[1]
        for uses in (slice(first, first + step) for first in range(0, len(blocks.source), step)):
            points = blocks.points[blocks.block[uses]]
            if self.weighting is None:
                yield uses, np.ones_like(points)
            else:
                yield uses, self.weighting.weights(blocks.source[uses, None], points)

    def _blocks(self, power: int) -> Iterator[_Blocks]:
        """The aligned blocks of 2**j nodes that make up the runs, a size at a time, largest first.

        A run is a range of consecutive nodes (sets of interchangeable units) that are all matches
        of one source. Cutting the runs into standard blocks lets many sources share the work of
        summing over a block. This is the dyadic decomposition of a segment tree. Each run starts
        with one block that covers it, whose first node is ``first``. A block is used if it lies
        inside its run; otherwise it is halved, and the halves that overlap the run are tried next.

        A polynomial kernel raised to ``power`` is interpolated exactly from ``n_points`` points.
        The normal kernel, whose degree is None, can only be approximated. So a block with more
        nodes than ``n_points`` is used only if the normal kernel changes little across it.
        """
        degree = 0 if self.weighting is None else self.weighting.kernel.degree
        n_points = _NORMAL_POINTS if degree is None else power * degree + 1
        # The smallest power of two at which every run's two ends are in the same block.
        size = 1 << int((self.runs.start ^ (self.runs.stop - 1)).max()).bit_length()
        runs = self.runs
        first = self.runs.start // size * size
        while len(first):
            usable = (first >= runs.start) & (first + size <= runs.stop)
            if degree is None and size > n_points:
                usable[usable] = self._is_narrow(runs.source[usable], first[usable], size)
            if usable.any():
                yield self._blocks_at(runs.source[usable], first[usable], size, n_points)
            size //= 2
            lower = np.flatnonzero(~usable & (first + size > runs.start))
            upper = np.flatnonzero(~usable & (first + size < runs.stop))
            runs = runs.select(np.r_[lower, upper])
            first = np.r_[first[lower], first[upper] + size]

    def _is_narrow(self, source: Ints, first: Ints, size: int) -> Bools:
        """Whether the normal kernel's logarithm changes by no more than about 3 over the block."""
        assert self.weighting is not None
        position = self.weighting.position
        low = position[first]
        high = position[first + size - 1]
        return (high - low) * (np.abs((low + high) / 2 - position[source]) + 3) <= 3

    def _blocks_at(self, source: Ints, first: Ints, size: int, n_points: int) -> _Blocks:
        """The distinct blocks of ``size`` nodes that these sources use, ready for interpolation.

        A node is a set of interchangeable units, and a block is a range of consecutive nodes over
        which kernel weights are to be summed. The node ``source[i]`` is matched to the whole block
        that begins at the node ``first[i]``. In a block of at most ``n_points`` nodes, the kernel
        is evaluated at the nodes' own positions. A larger block gets ``n_points`` Chebyshev points
        across its range, and the matrix that interpolates a polynomial from its values at those
        points to its values at the nodes.
        """
        order = np.argsort(first, kind="stable")
        is_new = np.diff(first[order], prepend=-1) > 0
        nodes = first[order][is_new, None] + np.arange(size)
        at = np.zeros(nodes.shape) if self.weighting is None else self.weighting.position[nodes]
        blocks = _Blocks(source[order], np.cumsum(is_new) - 1, nodes, at, None)
        if size <= n_points:
            return blocks
        middle = (at[:, -1:] + at[:, :1]) / 2
        half_width = (at[:, -1:] - at[:, :1]) / 2
        standard = chebyshev.chebpts1(n_points)
        to_coefficients = np.linalg.inv(chebyshev.chebvander(standard, n_points - 1))
        basis = chebyshev.chebvander(np.clip(ratio(at - middle, half_width), -1, 1), n_points - 1)
        return blocks._replace(
            points=middle + half_width * standard, interpolation=basis @ to_coefficients
        )

"""Break ties without regard to the order of the rows or the size of the outcome."""

import zlib

import numpy as np

from te_match.arrays import Ints
from te_match.data.sample import Sample
from te_match.matching.cells import Cells
from te_match.matching.grid import diameter, on_grid


def lottery(sample: Sample, cells: Cells, focal_arm: bool) -> Ints:
    """A pseudo-random rank for each row that depends only on the data as a set.

    Distinct rows are ranked from the design alone. Identical ones differ only in their outcomes,
    so those are put in order and then shuffled with their ranks as the seed: a fixed seed would
    favour the same rank in every sample.
    """
    focal = sample.treated == focal_arm
    position, extent = cells.points.coordinates[cells.of_row], diameter(cells)
    # Unlike the covariates themselves, distances do not depend on how they are coded.
    landmarks = [
        on_grid(np.linalg.norm(position - position[rows].mean(axis=0), axis=1), extent)
        for rows in (focal, ~focal)
    ]
    strata = [] if sample.strata is None else [sample.strata]
    design = np.array([*sample.covariates.T, *landmarks, *strata, focal])
    bias_terms = () if sample.bias_terms is None else sample.bias_terms.T
    order = np.lexsort((*bias_terms, sample.outcome, *design))
    kind = np.r_[0, np.cumsum(np.diff(design[:, order]).any(axis=0))]
    ranks = np.lexsort((sample.outcome[order], focal[order]))
    among_identical = _shuffled(len(order), zlib.crc32(ranks.astype("<i8").tobytes()))
    among_distinct = _shuffled(kind[-1] + 1, len(order))[kind]
    tickets = np.empty(len(order), dtype=np.intp)
    tickets[order[np.lexsort((among_identical, among_distinct))]] = np.arange(len(order))
    return tickets


def _shuffled(size: int, seed: int) -> Ints:
    # Raw bits, unlike a Generator's methods, are the same in every numpy version.
    return np.argsort(np.random.PCG64(seed).random_raw(size))

"""Break ties without regard to the order of the rows or the size of the outcome."""

import zlib

import numpy as np

from te_match.arrays import Floats, Ints
from te_match.data.sample import Sample


def lottery(sample: Sample, focal_arm: bool) -> Ints:
    """A pseudo-random rank for each row that depends only on the data as a set.

    Rows are put in a canonical order and shuffled, with the outcome's ranks as the seed: a fixed
    seed would favour the same rank in every sample. Changing units changes nothing.
    """
    focal = sample.treated == focal_arm
    strata = () if sample.strata is None else (sample.strata,)
    bias_terms = () if sample.bias_terms is None else sample.bias_terms.T
    keys = (*bias_terms, sample.outcome, *sample.covariates.T, *strata, focal)
    order = np.lexsort(keys)
    ranks = np.lexsort((sample.outcome[order], focal[order]))
    rng = np.random.default_rng(zlib.crc32(ranks.astype("<i8").tobytes()))
    tickets = np.empty(len(order), dtype=np.intp)
    tickets[order] = rng.permutation(len(order))
    return tickets


def on_grid(distance: Floats, extent: float) -> Floats:
    """Distances as whole numbers, so that rounding error does not decide between equals."""
    return np.round(distance * (2.0**32 / extent))

"""The multinomial logit, which gives each unit's probability of each of several arms."""

import itertools

import numpy as np
from scipy import special

from te_match.common.arrays import Floats, Ints, dot

_MOST_STEPS = 60
_MOST_HALVINGS = 30
# The fit has converged once a step moves no log odds by this much.
_LEAST_MOVE = 1e-8
# A direction with less than this share of the information is one in which the arms are separated.
_SINGULAR = 1e-13


def multinomial_probabilities(design: Floats, codes: Ints, counts: Floats) -> Floats:
    """The fitted probabilities, with a row for each arm and a column for each row of ``design``.

    ``design`` has a constant and independent columns, ``codes`` numbers each row's arm from 0, and
    ``counts`` are frequency weights. The likelihood is maximised by Newton's method, with steps
    halved until they raise it. Under separation some probabilities approach their limit of 0.
    statsmodels' MNLogit has this fit too, but takes no weights and fails under separation.
    """
    n_arms = codes.max() + 1
    is_own = np.arange(n_arms)[:, None] == codes

    def log_likelihood(log_probabilities: Floats) -> float:
        return dot(counts, log_probabilities[codes, np.arange(len(codes))])

    logs = np.full(is_own.shape, -np.log(n_arms))
    for _ in range(_MOST_STEPS):
        move = _newton_move(design, is_own, np.exp(logs), counts)
        # Near the maximum, rounding alone may lower the likelihood.
        least = log_likelihood(logs) * (1 + 1e-12)
        for _ in range(_MOST_HALVINGS):
            moved = special.log_softmax(logs + move, axis=0)
            if log_likelihood(moved) >= least:
                break
            move /= 2
        logs = moved
        if np.abs(move).max() < _LEAST_MOVE:
            break
    return np.exp(logs)


def _newton_move(design: Floats, is_own: Floats, probabilities: Floats, counts: Floats) -> Floats:
    """What one step of Newton's method adds to each arm's log odds against the first, by row."""
    n_free = len(probabilities) - 1
    n_terms = design.shape[1]
    free = probabilities[1:]
    gradient = (counts * (is_own[1:] - free)) @ design
    information = np.empty((n_free, n_terms, n_free, n_terms))
    for one, other in itertools.combinations_with_replacement(range(n_free), 2):
        weights = counts * free[one] * ((one == other) - free[other])
        information[[one, other], :, [other, one]] = (design.T * weights) @ design
    square = information.reshape(gradient.size, gradient.size)
    step = np.linalg.lstsq(square, gradient.ravel(), rcond=_SINGULAR)[0]
    return np.vstack([np.zeros(len(design)), step.reshape(gradient.shape) @ design.T])

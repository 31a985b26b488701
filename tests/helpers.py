"""Data and checks that many tests share."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATC, MatchATE, MatchATET

MODELS = {"ATET": MatchATET, "ATE": MatchATE, "ATC": MatchATC}
METRICS = [
    "mahalanobis",
    "pooled-mahalanobis",
    "inverse-variance",
    "euclidean",
    "propensity",
    "prognostic",
    [[2, 1], [1, 3]],
]
Described = namedtuple("Described", ["paragraph", "doubts", "code", "references"])
FORMULA = "y ~ d | a + b"
# For tests of arithmetic on small or poorly matched data. Anywhere else a warning is an error.
ignores_doubts = pytest.mark.filterwarnings("ignore::te_match.MatchWarning")


def design_of(model):
    return model._only_study("this").design


def simulated(n=120, seed=0, ties=False, share=0.35):
    """Outcome y, treatment d, covariates a and b, strata g and counts w."""
    rng = np.random.default_rng(seed)
    a, b = rng.integers(-3, 4, (2, n)) / 2 if ties else rng.standard_normal((2, n))
    d = 1 * (rng.random(n) < share + 0.15 * np.tanh(a))
    g, w = rng.integers(3, size=n), rng.integers(1, 4, n)
    y = a + b**2 / 2 + g + d * (1 + a / 2) + rng.standard_normal(n)
    return pd.DataFrame({"y": y, "d": d, "a": a, "b": b, "g": g, "w": w})


def fit(data, formula=FORMULA, inference="ai", estimand="ATET", **options):
    return MODELS[estimand].from_formula(formula, data, **options).fit(inference)


def numbers(res):
    return np.array([res.params.iloc[0], res.bse.iloc[0]])


def assert_same(res, other, rtol=1e-9):
    assert np.isfinite(numbers(res)).all()
    assert_allclose(numbers(res), numbers(other), rtol=rtol)


def share_matrix(res, n):
    """The matches of a fit on rows labelled 0 to n - 1, after checking what must always hold."""
    pairs, weights = res.matches, res.weights
    shares = np.zeros((n, n))
    shares[pairs["unit"], pairs["match"]] = pairs["weight"]
    assert len(pairs) == np.count_nonzero(shares)
    assert_allclose(shares.sum(axis=1)[res.effects.index], 1)
    assert_allclose((shares.sum(axis=0) + shares.sum(axis=1))[weights.index], weights)
    assert_allclose(res.effects.mean(), res.params.iloc[0], atol=1e-12)
    assert not set(res.unmatched) & set(pairs["unit"])
    return shares


def confounded(n=1000):
    """Strong selection on a and b, an age and counts w."""
    rng = np.random.default_rng(0)
    age, a, b = rng.integers(20, 60, n), rng.normal(size=n), rng.normal(size=n)
    data = pd.DataFrame({"age": age, "a": a, "b": b, "w": rng.integers(1, 5, n)})
    data["d"] = 1 * (rng.logistic(size=n) < a + b - 1)
    return data.assign(y=a + 3 * b + age / 10 + data["d"] + rng.normal(size=n))


def words(shown):
    """A summary's text without its line breaks."""
    return " ".join(str(shown).split())


def described(res, **options):
    """The four parts of ``describe()``: the paragraph, the doubts, the code and the references."""
    paragraph, *blocks = res.describe(**options).split("\n\n")
    doubts = blocks.pop(0).splitlines()[1:] if blocks[0].startswith("Doubts") else []
    references = blocks.pop().splitlines()[1:] if blocks[-1].startswith("References") else []
    return Described(paragraph, doubts, "\n\n".join(blocks), references)

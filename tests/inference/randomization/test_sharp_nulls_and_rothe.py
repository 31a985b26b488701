"""The randomization tests and Rothe's interval."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from te_match import MatchATET, NotApplicableError
from te_match.inference.analytic.rothe import OtherCenter
from te_match.inference.cautions import OnlyOneUnit
from te_match.inference.randomization.doubts import CannotReject, SpreadsDiffer
from te_match.simulation import FermanDesign, monte_carlo
from tests import brute_force
from tests.helpers import ignores_doubts, words
from tests.notes import note_of, warns

ALTERNATIVES = ["two-sided", "greater", "less"]
# The first two treated units share a control, so the controls' weights differ.
X = [0, 1.1, 10, 20, 0.5, -0.6, 1.9, 9, 10.5, 19, 21, 21]
D = np.repeat([1, 0], [4, 8])
Y = np.array([3.1, 2.2, 4.0, 1.3, 0.4, 1.7, -0.3, 2.1, 0.2, 1.0, 1.9, -1.2])


def share_as_extreme(statistics, observed, alternative):
    turn = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    return np.mean(turn(statistics) >= turn(observed) - 1e-12)


@ignores_doubts
@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("null", [0, 0.7, 2.9])
@pytest.mark.parametrize("bias_adjust", [False, True])
def test_exact_tests_equal_enumeration_by_hand(alternative, null, bias_adjust):
    plain = brute_force.match(Y, D, X, n_neighbors=2, bias_adjust=bias_adjust)
    outcome, weights = plain.residuals[0] - null * D, (D - plain.usage) / 4
    sets = brute_force.components(plain)
    shuffled = [[weights[s] @ outcome[list(p)] for p in itertools.permutations(s)] for s in sets]
    flipped = [np.array([1, -1]) * (weights[s] @ outcome[s]) for s in sets]
    model = MatchATET(Y, D, X, n_neighbors=2, bias_adjust=bias_adjust)
    for name, parts in (("permutation", shuffled), ("sign-change", flipped)):
        statistics = np.array([sum(choice) for choice in itertools.product(*parts)])
        res = model.fit(name, null=null, alternative=alternative)
        assert res.inference.tuning["exact"]
        assert np.isnan(res.bse.iloc[0])
        assert_allclose(
            res.pvalues, share_as_extreme(statistics, plain.estimate - null, alternative)
        )
        assert_allclose(res.inference.draws.var(), statistics.var())


@ignores_doubts
@pytest.mark.parametrize("name", ["permutation", "sign-change"])
def test_random_draws_approach_the_exact_test(name):
    design = FermanDesign(6 if name == "permutation" else 17, 3000, effect=0.4)
    model = MatchATET.from_formula(design.formula, design.sample(0), n_neighbors=5)
    exact = model.fit(name, n_resamples=10**6).inference
    drawn = model.fit(name, n_resamples=9999, rng=0).inference
    assert (exact.tuning["exact"], drawn.tuning["exact"]) == (True, False)
    assert abs(drawn.pvalue - exact.pvalue) < 4 * np.sqrt(exact.pvalue * (1 - exact.pvalue) / 9999)
    hits = np.sum(np.abs(drawn.draws) >= abs(model.fit().params.iloc[0]) - 1e-12)
    assert_allclose(drawn.pvalue, (1 + hits) / 10_000)


def test_shuffles_of_unequal_weights_and_sizes_are_uniform():
    model = MatchATET(Y, D, X, n_neighbors=2)
    exact = model.fit("permutation").inference.draws
    drawn = [
        model.fit("permutation", n_resamples=300, rng=seed).inference.draws for seed in range(20)
    ]
    assert stats.ks_2samp(exact.round(9), np.concatenate(drawn).round(9)).pvalue > 1e-3


@ignores_doubts
@pytest.mark.parametrize("name", ["permutation", "permutation-t", "sign-change"])
def test_five_pairs_cannot_reject(name):
    model = MatchATET([9, 8, 7, 9.5, 8.5, 0, 0, 0, 0, 0], [1] * 5 + [0] * 5, [1, 2, 3, 4, 5] * 2)
    with warns(CannotReject, smallest_pvalue=2 / 32, is_exact=True):
        res = model.fit(name)
    assert res.pvalues.iloc[0] == res.inference.tuning["min_pvalue"] == 2 / 32
    assert res.conf_int().to_numpy().tolist() == [[-np.inf, np.inf]]
    assert_allclose(res.conf_int(0.1), [[7, 9.5]])


@pytest.mark.slow
def test_randomizing_makes_the_size_exact():
    methods = ["permutation", "sign-change"]
    found = monte_carlo(
        FermanDesign(3, 200), MatchATET, methods, 1000, alpha=0.1, randomized=True, rng=0
    )
    assert_allclose(found["rejection_rate"], 0.1, atol=4 * np.sqrt(0.09 / 1000))


def test_one_treated_unit_has_an_estimate_and_a_permutation_test():
    model = MatchATET(np.r_[50, np.arange(30)], np.arange(31) == 0, np.arange(31), n_neighbors=24)
    with warns(OnlyOneUnit, arm=None):
        res = model.fit()
    assert res.params.iloc[0] == 50 - 11.5
    assert np.isnan([res.bse.iloc[0], res.pvalues.iloc[0], *res.conf_int().iloc[0]]).all()
    assert_allclose(model.fit("permutation").pvalues, 1 / 25)
    assert res.compare(rng=0).query("recommended").index.tolist() == ["permutation"]


def test_rothe_equals_its_closed_form():
    res = MatchATET(Y, D, X, n_neighbors=2).fit("rothe")
    cells = [(1, Y[:4]), (-2 / 4, Y[4:7]), (-1 / 4, Y[7:9]), (-1 / 4, Y[9:])]
    center = sum(weight * y.mean() for weight, y in cells)

    def half_width(alpha):
        parts = [weight * stats.sem(y) * stats.t.isf(alpha / 2, len(y) - 1) for weight, y in cells]
        return np.linalg.norm(parts)

    assert_allclose(res.conf_int(0.1), [[center - half_width(0.1), center + half_width(0.1)]])
    assert_allclose(half_width(res.pvalues.iloc[0]), abs(center))
    note = note_of(res, OtherCenter)
    assert f"{center:.6g}" in note.finding
    assert note.finding in words(res.summary())
    with pytest.raises(NotApplicableError, match="two controls in every component"):
        MatchATET(Y, D, X).fit("rothe")


@pytest.mark.parametrize(
    ("n_treated", "n_neighbors", "published"),
    [
        (5, 4, {"ai": 0.148, "permutation": 0.049, "rothe": 0.020, "wild": 0.101}),
        (10, 2, {"ai": 0.093, "permutation": 0.050, "sign-change": 0.050, "wild": 0.066}),
    ],
)
@pytest.mark.slow
def test_ferman_table_1(n_treated, n_neighbors, published):
    options = {"model_options": {"n_neighbors": n_neighbors}, "n_resamples": 399, "rng": 0}
    found = monte_carlo(FermanDesign(n_treated, 500), MatchATET, list(published), 1200, **options)
    rates = np.array(list(published.values()))
    assert (np.abs(found["rejection_rate"] - rates) < 4 * np.sqrt(rates * (1 - rates) / 1200)).all()


def test_permutation_doubts_a_sharp_null_that_the_spreads_contradict():
    data = FermanDesign(40, 500).sample(0)
    assert not MatchATET.from_formula("y ~ d | x", data).fit("permutation", rng=0).inference.notes
    with warns(SpreadsDiffer):
        MatchATET.from_formula("I(y * (1 + 2 * d)) ~ d | x", data).fit("permutation", rng=0)

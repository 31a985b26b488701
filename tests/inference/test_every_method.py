"""What every method promises."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATC, MatchATE, MatchATET, NotApplicableError
from te_match.inference import base
from te_match.inference.registry import METHODS, option_names
from tests.helpers import ignores_doubts, simulated

pytestmark = ignores_doubts

DATA = simulated(900, share=0.2).assign(a=lambda frame: frame["a"].round(2))
FORMULA = "y ~ d | a"
RANDOM = [name for name, method in METHODS.items() if "rng" in option_names(method)]
FOR_ATE = {"ai", "sandwich", "wild", "weighted", "bayesian", "m-out-of-n", "subsampling", "efron"}
DESIGNS = {
    "plain": {},
    "everything": {"exact": "g", "caliper": 0.1, "bias_adjust": "a + b"},
    "score": {"metric": "prognostic"},
}


def run(model, name, **options):
    defaults = (
        {"rng": 0, "n_resamples": 59 if model.scores is not None else 199} if name in RANDOM else {}
    )
    return model.fit(name, **defaults | options)


@pytest.fixture(scope="module")
def model():
    return MatchATET.from_formula(FORMULA, DATA, n_neighbors=2)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_the_interval_is_the_nulls_not_rejected(name, design, alternative):
    model = MatchATET.from_formula(FORMULA, DATA, n_neighbors=2, **DESIGNS[design])
    res = run(model, name, alternative=alternative)
    assert res.params.equals(model.fit().params)
    for alpha in (0.05, 0.2):
        ends = res.conf_int(alpha).iloc[0]
        assert list(np.isinf(ends)) == [alternative == "less", alternative == "greater"]
        for end, outward in zip(ends, (-1e-7, 1e-7), strict=True):
            if np.isfinite(end):
                assert (
                    res.inference.pvalue_at(end + outward)
                    <= alpha
                    < res.inference.pvalue_at(end - outward)
                )
    refit = run(model, name, alternative=alternative, null=1.3)
    assert refit.pvalues.iloc[0] == res.inference.pvalue_at(1.3) == res.t_test("ATET = 1.3").pvalue
    assert 0 < refit.pvalues.iloc[0] <= 1


@pytest.mark.parametrize("name", ["permutation", "permutation-t", "sign-change"])
@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_randomized_intervals_agree_too(name, alternative):
    model = MatchATET.from_formula(FORMULA, DATA.head(40), n_neighbors=1)
    found = run(model, name, randomized=True, alternative=alternative).inference
    lower = found.interval(0.3)[0]
    assert found.pvalue_at(lower - 1e-7) <= 0.3 < found.pvalue_at(lower + 1e-7)


@pytest.mark.parametrize("name", METHODS)
def test_a_null_is_a_shift_of_the_treated_outcomes(model, name):
    shifted = MatchATET.from_formula(
        FORMULA, DATA.assign(y=DATA["y"] - 1.2 * DATA["d"]), n_neighbors=2
    )
    assert_allclose(run(model, name, null=1.2).pvalues, run(shifted, name).pvalues, rtol=1e-7)


@pytest.mark.parametrize("name", METHODS)
def test_the_atc_mirrors_the_atet(model, name):
    mirror = MatchATC.from_formula(
        FORMULA, DATA.assign(d=1 - DATA["d"], y=-DATA["y"]), n_neighbors=2
    )
    many = {"n_resamples": 2999} if name in RANDOM else {}
    first, second = (run(m, name, **many).conf_int(0.3).to_numpy()[0] for m in (model, mirror))
    # Draws differ between the two, and so does the order of equal values in blocks.
    assert_allclose(first, second, atol=0.1 * np.ptp(first) if many else 1e-9)


@pytest.mark.parametrize("name", METHODS)
def test_the_ate_is_covered_or_refused_with_advice(name):
    model = MatchATE.from_formula(FORMULA, DATA, n_neighbors=2)
    if name in FOR_ATE:
        assert_allclose(run(model, name).bse, model.fit().bse, rtol=0.3)
    elif name == "permutation-t":
        lengths = [np.ptp(res.conf_int().to_numpy()) for res in (run(model, name), model.fit())]
        assert_allclose(*lengths, rtol=0.3)
    else:
        with pytest.raises(NotApplicableError, match="For the ATE use '"):
            run(model, name)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("choices", [{}, {"metric": "prognostic", "bias_adjust": True}])
def test_counts_equal_repeated_rows(name, choices):
    weighted = MatchATET.from_formula(FORMULA, DATA, n_neighbors=2, freq_weights="w", **choices)
    repeated = MatchATET.from_formula(
        FORMULA, DATA.loc[DATA.index.repeat(DATA["w"])], n_neighbors=2, **choices
    )
    assert_allclose(run(weighted, name).conf_int(), run(repeated, name).conf_int(), rtol=1e-8)


@pytest.mark.parametrize("name", RANDOM)
def test_draws_depend_on_rng_alone(monkeypatch, model, name):
    monkeypatch.setattr(base, "_BATCH_VALUES", 5000)
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    draws = run(model, name).inference.draws
    assert len(draws) == 199
    assert len(np.unique(draws)) > 190
    assert np.array_equal(draws, run(model, name, n_jobs=2).inference.draws)
    assert np.array_equal(draws, run(model, name, rng=np.random.default_rng(0)).inference.draws)
    assert not np.array_equal(draws, run(model, name, rng=1).inference.draws)
    assert not np.array_equal(draws, run(model, name, rng=None).inference.draws)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


@pytest.mark.parametrize("name", RANDOM)
def test_memory_does_not_grow_with_the_draws(monkeypatch, model, name):
    monkeypatch.setattr(base, "_BATCH_VALUES", 2**15)
    peaks = []
    for n_resamples in (400, 400, 2400):
        tracemalloc.start()
        run(model, name, n_resamples=n_resamples, progress=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping one float for each treated unit and draw would take five times this.
    assert peaks[2] - peaks[1] < 2000 * 256

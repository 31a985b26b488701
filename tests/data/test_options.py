"""Options given by name, as values or from the index, whatever names they share."""

import numpy as np
import pandas as pd
import pyarrow
import pytest
from pandas.testing import assert_frame_equal

from te_match import DataError, FormulaError, MatchATET
from tests.helpers import METRICS, MODELS, assert_same, fit, ignores_doubts, simulated

DATA = simulated(200)


@ignores_doubts
def test_strata_and_bias_terms_of_one_name():
    rng, n = np.random.default_rng(0), 1000
    age, a, b = rng.integers(20, 60, n), rng.normal(size=n), rng.normal(size=n)
    data = pd.DataFrame({"age": age, "a": a, "b": b, "w": rng.integers(1, 5, n)})
    data["d"] = 1 * (rng.logistic(size=n) < a + b - 1)
    data["y"] = a + 3 * b + age / 10 + data["d"] + rng.normal(size=n)
    arrays = data["y"], data["d"], data[["a", "b"]]
    res = MatchATET(*arrays, exact=data["age"] // 10, bias_adjust=data[["age", "a", "b"]]).fit()
    assert round(res.params.iloc[0], 3) == 0.929
    res = MatchATET(*arrays, exact=data["w"] > 2, freq_weights=data["w"]).fit()
    assert_same(res, fit(data.assign(big=data["w"] > 2), exact="big", freq_weights="w"))


@ignores_doubts
@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("metric", METRICS, ids=str)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_no_shared_name_changes_a_result(estimand, metric, seed):
    rng = np.random.default_rng([seed, METRICS.index(metric), len(estimand)])
    data = simulated(200, seed)
    values = {"exact": data["g"] > 0, "bias_adjust": data["a"] ** 2 + rng.normal(size=200)}
    values[["freq_weights", "sampling_weights"][seed % 2]] = data["w"]
    if metric == "propensity" and seed < 2:
        values["score"] = pd.Series(rng.uniform(0.2, 0.8, 200))
    elif metric in ("propensity", "prognostic"):
        values["score_terms"] = data["a"] + rng.normal(size=200)
    later = data["y"] + rng.normal(size=200)
    outside, k = data["b"].to_numpy(), 3  # noqa: F841

    # Every column has a name of its own here.
    plain = data.assign(later=later, cube=data["a"] ** 3, **values)
    expected = MODELS[estimand].from_formula(
        "y ~ d | cube + b", plain, metric=metric, **{option: option for option in values}
    )
    pool = ["y", "d", "a", "outside", "k", "np", "I", "z", "<exact>", "z (exact)"]
    for names in [*([name] for name in rng.choice(pool, 2)), ["z"], pool]:
        given = {option: v.rename(str(rng.choice(names))) for option, v in values.items()}
        by_formula = MODELS[estimand].from_formula(
            "y ~ d | I(np.power(a, k)) + outside", data, metric=metric, **given
        )
        by_arrays = MODELS[estimand](
            data["y"], data["d"], plain[["cube", "b"]], metric=metric, **given
        )
        for model in by_formula, by_arrays:
            assert_same(model.fit(), expected.fit())
            other = model.with_outcome(later.rename(str(rng.choice(names))))
            assert_same(other.fit(), expected.with_outcome("later").fit())


def test_an_options_terms_prefer_the_namespace_to_another_options_values():
    z, k = DATA["b"].to_numpy() ** 2, 2  # noqa: F841
    expected = fit(DATA, exact="g", bias_adjust="I(b**2)")
    for name, terms in ("z", "z"), ("k", "I(b**k)"):
        options = {"exact": DATA["g"].rename(name), "bias_adjust": terms}
        assert_same(MatchATET.from_formula("y ~ d | a + b", DATA, **options).fit(), expected)


def test_an_options_terms_may_use_another_options_values():
    w = "left over"  # noqa: F841
    res = MatchATET(DATA["y"], DATA["d"], DATA[["a", "b"]], exact=DATA["w"], bias_adjust="a + w")
    assert_same(res.fit(), fit(DATA, exact="w", bias_adjust="a + w"))


def test_lists_may_mix_names_and_values():
    band = pd.cut(DATA["a"], 3)
    expected = fit(DATA.assign(band=band), exact=["w", "band"])
    for exact in ["w", band], (band.array, "w"), [DATA["w"], band], [list(DATA["w"]), band]:
        assert_same(fit(DATA, exact=exact), expected)
    assert_same(fit(DATA, bias_adjust=["a", DATA["a"] ** 2]), fit(DATA, bias_adjust="a + I(a**2)"))
    with pytest.raises(DataError, match="index of exact differs"):
        fit(DATA, exact=["w", band.iloc[::-1]])


@pytest.mark.parametrize("levels", [["w"], ["g", "w"]])
@pytest.mark.parametrize(
    "options",
    [
        {"exact": "w"},
        {"exact": ["g", "w"]},
        {"freq_weights": "w"},
        {"sampling_weights": "w"},
        {"bias_adjust": "a + np.log(w)"},
        {"score_terms": "a + w", "metric": "propensity"},
    ],
)
def test_an_index_level_is_an_options_column(levels, options):
    data = DATA.assign(b=DATA["b"].mask(DATA.index == 3))
    assert_same(fit(data.set_index(levels), **options), fit(data, **options))


@ignores_doubts
def test_clusters_from_the_index_and_of_one_variable_only():
    data = DATA.assign(id=np.arange(200) // 4)
    model = fit(data.set_index(["g", "id"])).model
    expected = fit(data).model.fit("wild", cluster="id", rng=0)
    assert_same(model.fit("wild", cluster="id", rng=0), expected)
    for cluster in ["id", "w"], "id + w", ("w", data["id"].to_numpy()):
        with pytest.raises(DataError, match="cluster takes one variable, not 2"):
            model.fit("wild", cluster=cluster)
    with pytest.raises(FormulaError, match="Write cluster='id'"):
        model.fit("wild", cluster="~id")


@ignores_doubts
def test_edits_to_the_arrays_behind_the_data_do_not_reach_the_model():
    block, labels = DATA.to_numpy(float, copy=True), np.arange(200)
    data = pd.DataFrame(block, pd.Index(labels, copy=False), DATA.columns, copy=False)
    options = {
        "exact": DATA["g"].to_numpy(copy=True),
        "sampling_weights": DATA["w"].to_numpy(float, copy=True),
        "bias_adjust": DATA[["a", "b"]].to_numpy(copy=True),
        "score": np.linspace(0.1, 0.9, 200),
    }
    models = [
        MatchATET.from_formula("y ~ d | a + b", data),
        MatchATET(block[:, 0], block[:, 1], block[:, 2:4], **options),
    ]

    def results(model):
        res = model.with_outcome("I(y**2)").fit()
        return res.matched_data(), res.matches, res.balance(), model.fit().conf_int()

    before = [results(model) for model in models]
    for array in block, labels, *options.values():
        array[:] = array[::-1].copy()
    assert data["y"].iloc[0] == DATA["y"].iloc[-1]
    for model, tables in zip(models, before, strict=True):
        for found, expected in zip(results(model), tables, strict=True):
            assert_frame_equal(found, expected)


def test_edits_to_the_array_behind_an_arrow_column_do_not_reach_the_model():
    values, labels = DATA["y"].to_numpy(copy=True), np.arange(200)
    data = DATA.set_axis(pd.Index(pd.arrays.ArrowExtensionArray(pyarrow.array(labels))))
    data["later"] = pd.arrays.ArrowExtensionArray(pyarrow.array(values))
    design = MatchATET.from_formula("~ d | a + b", data)
    values *= 2
    labels += 1
    assert list(design.weights.index) == list(range(200))
    assert data["later"].iloc[0] == 2 * DATA["y"].iloc[0]
    assert_same(design.with_outcome("later").fit(), design.with_outcome("y").fit())

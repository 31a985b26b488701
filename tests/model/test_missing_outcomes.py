"""``with_outcome(missing="drop")``, against a plain loop and against matching complete rows."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match import (
    AssumptionWarning,
    DataError,
    MatchArms,
    MatchATC,
    MatchATE,
    MatchATET,
    NotApplicableError,
    OptionError,
    joint,
    pool,
)
from te_match.inference.registry import METHODS
from te_match.matching.search import runs
from tests.analyses.panel.plain_loop import build, random_panel
from tests.analyses.survival.plain import patients
from tests.helpers import ignores_doubts

DATA = patients(300).eval("coarse = floor(2 * a)\nsite = floor(b)")
DATA["seen"] = DATA["y"].where(np.random.default_rng(1).random(len(DATA)) > 0.35)
COMPLETE = DATA.dropna()
DESIGNS = {
    "nearest": (MatchATET, "a + b", {"n_neighbors": 2}),
    "ties": (MatchATET, "coarse", {"freq_weights": "k", "sampling_weights": "w"}),
    "pairs": (MatchATET, "a", {"replace": False, "caliper": 0.1}),
    "controls": (MatchATC, "a + b", {"sampling_weights": "w", "forbid": "site"}),
    "everyone": (MatchATE, "a + b", {"n_neighbors": 2, "caliper": 0.5}),
    "kernel": (MatchATET, "a", {"n_neighbors": "all", "caliper": 0.03, "kernel": "biweight"}),
    "full": (MatchATE, "a", {"assignment": "full"}),
}


@cache
def design(name):
    kind, covariates, options = DESIGNS[name]
    return kind.from_formula(f"~ d | {covariates}", DATA, **options)


def by_loop(model, values, predict=lambda arm, label: 0.0):
    """The estimate, each row's weight, and the units whose matches all lack the outcome."""
    total = 0.0
    weights = dict.fromkeys(DATA.index, 0.0)
    kept = []
    stranded = []
    for unit, pairs in model.matches.groupby("unit"):
        left = pairs[values[pairs["match"]].notna().to_numpy()]
        if np.isnan(values[unit]):
            continue
        if left.empty:
            stranded.append(unit)
            continue
        mass = pairs["weight"].sum()
        arm = 1 - DATA.at[unit, "d"]
        weights[unit] += mass
        kept.append(mass)
        for match, share in zip(left["match"], left["weight"] / left["weight"].sum(), strict=True):
            gap = values[unit] - predict(arm, unit) - values[match] + predict(arm, match)
            total += (1 - 2 * arm) * mass * share * gap
            weights[match] += mass * share
    return total / sum(kept), np.array(list(weights.values())) / sum(kept), stranded


@ignores_doubts
@pytest.mark.parametrize("name", DESIGNS)
def test_the_estimate_the_weights_and_the_counts_are_those_of_a_loop(name):
    value, weights, stranded = by_loop(design(name), DATA["seen"])
    res = design(name).with_outcome("seen", missing="drop").fit("sandwich")
    assert_allclose(res.params.item(), value)
    assert_allclose(res.weights / res.weights.sum() * 2, weights, atol=1e-12)
    units = DATA["k"] if name == "ties" else DATA["k"] * 0 + 1

    def by_arm(rows):
        return [units[rows & (DATA["d"] == arm)].sum() for arm in (1, 0)]

    flow = res.flow()
    assert flow.loc["Supplied"].tolist() == by_arm(True)
    assert flow.loc["Analysed"].tolist() == by_arm(weights > 0)
    lacking = by_arm((design(name).weights > 0) & DATA["seen"].isna())
    assert flow.loc["Lacks the outcome"].tolist() == lacking
    left = flow.reindex(["All its matches lack the outcome"], fill_value=0).iloc[0]
    assert left.tolist() == by_arm(DATA.index.isin(stranded) & (weights == 0))
    sentence = f"left out {lacking[0]} treated units and {lacking[1]} controls for lack"
    for text in (res.describe(), " ".join(res.summary().as_text().split())):
        assert sentence in text
        assert (f"and {units[stranded].sum()} " in text.split(sentence)[1][:30]) == bool(stranded)
    assert res.unmatched.equals(design(name).unmatched)
    covariate = DESIGNS[name][1].split()[0]
    mean = np.average(DATA[covariate], weights=weights * (1 - DATA["d"]))
    assert_allclose(res.balance().loc[covariate, ("after", "mean_control")], mean)


@ignores_doubts
@pytest.mark.parametrize("name", ["nearest", "everyone"])
def test_the_bias_regression_is_fitted_to_the_matches_that_are_left(name):
    model = design(name).with_outcome("seen", missing="drop", bias_adjust=True)
    usage = model.matches.groupby("match")["weight"].sum()
    terms = DATA[["a", "b"]].assign(one=1.0)
    predictions = {}
    for arm in DATA.loc[usage.index, "d"].unique():
        rows = usage.index[DATA.loc[usage.index, "d"] == arm]
        root = np.sqrt(usage[rows])
        x = terms.loc[rows].mul(root, axis=0)
        predictions[arm] = terms @ np.linalg.lstsq(x, root * DATA["seen"][rows], rcond=None)[0]
    value, *_ = by_loop(design(name), DATA["seen"], lambda arm, row: predictions[arm][row])
    assert_allclose(model.fit().params.item(), value)


@ignores_doubts
def test_a_rate_drops_a_unit_that_lacks_its_count_or_its_exposure():
    count = DATA["e"].where(DATA.index % 5 > 0)
    exposure = DATA["t"].where(DATA.index % 7 > 0)
    _, weights, _ = by_loop(design("nearest"), count * exposure)
    totals = DATA[["e", "t"]].mul(weights, axis=0).groupby(DATA["d"]).sum()
    res = design("nearest").with_outcome(count, exposure=exposure, missing="drop").fit()
    assert_allclose(res.contrasts()["estimate"][["control", "treated"]], totals["e"] / totals["t"])


@ignores_doubts
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [MatchATET, MatchATE])
def test_within_a_radius_each_method_agrees_with_matching_the_complete_rows(kind, method):
    """Where everyone within reach is a match, it is the same to drop rows before or after."""
    options = {"n_neighbors": "all", "caliper": 0.02, "caliper_units": "raw"}
    after = kind.from_formula("~ d | a", DATA, **options).with_outcome("seen", missing="drop")
    before = kind.from_formula("seen ~ d | a", COMPLETE, **options)
    found, expected = (
        model.fit("sandwich").compare([method], rng=0, n_resamples=199).iloc[0]
        for model in (after, before)
    )
    if method in ("efron", "m-out-of-n", "subsampling"):
        assert np.isnan(found["pvalue"])
    else:
        columns = ["estimate", "std_err", "ci_lower", "ci_upper"]
        assert_allclose(found[columns].astype(float), expected[columns].astype(float), rtol=1e-7)


@ignores_doubts
def test_links_that_are_too_many_to_list_give_the_same(monkeypatch):
    listed = design("kernel").with_outcome("seen", missing="drop").fit("sandwich")
    monkeypatch.setattr(runs.RunLinks, "simplest", lambda self: self)
    model = MatchATET.from_formula("~ d | a", DATA, **DESIGNS["kernel"][2])
    res = model.with_outcome("seen", missing="drop").fit("sandwich")
    assert_allclose(res.summary_frame(), listed.summary_frame())
    assert_allclose(res.matches, listed.matches)


@ignores_doubts
def test_a_later_outcome_has_all_the_matches_again():
    dropped = design("nearest").with_outcome("seen", missing="drop")
    whole = design("nearest").with_outcome("y").fit()
    assert_allclose(dropped.with_outcome("y").fit().summary_frame(), whole.summary_frame())
    assert dropped.survival("t", "e").flow().equals(whole.flow())
    complete = design("nearest").with_outcome("y", missing="drop").fit()
    assert "lack of an outcome" not in complete.describe()
    assert_allclose(complete.summary_frame(), whole.summary_frame())


@ignores_doubts
def test_it_joins_an_outcome_with_other_gaps():
    """In pairs, two estimates covary through the pairs that both keep."""
    pairs = design("pairs")
    both = joint({y: pairs.with_outcome(y, missing="drop").fit("sandwich") for y in ("seen", "y")})
    unit, match = pairs.matches[["unit", "match"]].to_numpy().T
    share = np.mean(DATA["seen"].notna()[unit].to_numpy() & DATA["seen"].notna()[match].to_numpy())
    correlation = both.cov_params().iloc[0, 1] / both.bse.prod()
    assert correlation == pytest.approx(np.sqrt(share), abs=0.1)


@ignores_doubts
def test_pooled_counts_are_means_and_the_printed_call_repeats_the_result():
    frames = [DATA, DATA.assign(a=DATA["a"] + np.sin(DATA.index))]
    model = pool(MatchATET.from_formula("~ d | a", frame) for frame in frames)
    res = model.with_outcome("seen", missing="drop").fit()
    paragraph, *_, code, _ = res.describe().rsplit("\n\n")
    assert f"remaining {res.flow().loc['Analysed', 'treated']} treated units" in paragraph
    assert "the lack of an outcome is unrelated to its value" in paragraph
    assert "missing='drop'" in code


@ignores_doubts
def test_subgroups_keep_the_matches_that_are_left_or_match_the_complete_rows_again():
    res = design("pairs").with_outcome("seen", missing="drop").fit()
    levels = res.subgroups("g")
    assert_allclose(levels.params, res.effects.groupby(DATA["g"]).mean())
    flow = res.subgroups("g", rematch=True).flow()
    assert flow.loc["Supplied"].sum() == len(DATA)
    assert flow.loc["Missing values"].sum() == len(DATA) - len(COMPLETE)


def test_dropping_warns_of_the_imbalance_that_it_makes():
    data = patients(2000).eval("seen = y")
    data.loc[(data["d"] == 0) & (data["a"] > -0.3), "seen"] = np.nan
    options = {"n_neighbors": "all", "coarsen": {"a": [-1, 0.5]}}
    with pytest.warns(AssumptionWarning, match="standardised difference"):
        MatchATET.from_formula("~ d | a", data, **options).with_outcome("seen", missing="drop")


@ignores_doubts
def test_refusals():
    model = design("nearest")
    with pytest.raises(DataError, match="missing='drop'"):
        model.with_outcome("seen")
    with pytest.raises(DataError, match="missing='drop'"):
        model.with_outcome("e", exposure=DATA["t"] + 0 * DATA["seen"])
    with pytest.raises(DataError, match="Fill them in"):
        MatchArms.from_formula("~ k | a", DATA).with_outcome("seen")
    with pytest.raises(OptionError, match="missing"):
        model.with_outcome("seen", missing="omit")
    with pytest.raises(DataError, match="all of its matches do"):
        model.with_outcome(DATA["y"].where(DATA["d"] == 1), missing="drop")
    with pytest.raises(DataError, match="Fill them in"):
        model.with_outcome("t", missing="drop", bias_adjust="seen")
    with pytest.raises(NotApplicableError, match="lack the outcome"):
        model.with_outcome("seen", missing="drop").fit().placebo()


@ignores_doubts
def test_a_call_that_cannot_drop_does_not_point_to_the_formulas_option():
    panel = build(random_panel())
    design = MatchATET.from_formula("~ d | a + b", DATA)
    for call in (
        lambda: panel.with_outcome("y", missing="drop"),
        lambda: design.survival("t", "e", missing="drop"),
    ):
        with pytest.raises(OptionError, match="takes no missing="):
            call()

"""Subgroups that are matched again, against fits to each level's rows alone."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import expit

from te_match import (
    DataError,
    MatchATC,
    MatchATE,
    MatchATET,
    NotApplicableError,
    OptionError,
    UnmatchedWarning,
    joint,
    outcome_table,
    pool,
    table,
)
from te_match.matching.design_notes import LackingOutcome
from tests.analyses.cohort.plain import random_cohort
from tests.analyses.cohort.test_against_plain_loop import cohort_of
from tests.analyses.panel.plain_loop import build, random_panel
from tests.helpers import MODELS, described, ignores_doubts, simulated, words
from tests.notes import note_of
from tests.released import record
from tests.released.corrections import CORRECTIONS
from tests.released.test_released import RELEASES

pytestmark = ignores_doubts
FORMULA = "~ d | x + z + g"
PAIRS = {"metric": "propensity", "replace": False, "assignment": "greedy", "order": "largest"}
CALIPER = {"caliper": 0.01, "caliper_units": "raw"}
DRAWS = {"rng": 0, "n_resamples": 99}


def people(n=600, seed=0):
    """The level g moves the outcome and the score, so a match from the other level is unlike."""
    rng = np.random.default_rng(seed)
    x, z, noise = rng.standard_normal((3, n))
    g = rng.integers(2, size=n)
    d = 1 * (rng.random(n) < expit(0.6 * x + 0.3 * z + 0.3 * g - 1.3))
    time = rng.exponential(np.exp(-0.4 * x - 0.7 * g))
    end = rng.uniform(1, 4, n)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": g,
            "k": rng.choice(list("abc"), n),
            "d": d,
            "y": x + 3 * g + noise,
            "high": 1 * (x + g + noise > 1),
            "t": np.minimum(time, end),
            "e": 1 * (time < end),
            "site": rng.integers(60, size=n),
            "w": rng.uniform(0.5, 2, n),
            "copies": rng.integers(1, 4, n),
        }
    )


DATA = people()


def alone(design, data, rows, options, model=MatchATET):
    """The design of these rows alone, on the score that the whole ``design`` fitted."""
    options = {name: value for name, value in options.items() if name != "metric"}
    with_score = data.assign(score=design.scores)[rows]
    return model.from_formula("~ d | x + z", with_score, score="score", **options)


def mean(model, *method, **options):
    return model.with_outcome("y").fit(*method, **options)


STATISTICS = {
    "mean": mean,
    "0/1": lambda model: model.with_outcome("high").fit(),
    "rate": lambda model: model.with_outcome("e", exposure="t").fit(),
    "survival": lambda model: model.survival("t", "e").at(1),
    "risk": lambda model: model.survival("t", "e").risk(1, on_curve=True),
    "restricted mean": lambda model: model.survival("t", "e").restricted_mean(1),
    "median": lambda model: model.survival("t", "e").median(),
    "hazard ratio": lambda model: model.survival("t", "e").log_hazard_ratio(),
}


@pytest.mark.parametrize("statistic", STATISTICS)
def test_each_level_is_the_fit_to_its_rows_with_the_whole_samples_score(statistic):
    fit = STATISTICS[statistic]
    design = MatchATET.from_formula(FORMULA, DATA, **PAIRS, **CALIPER)
    levels = fit(design).subgroups(["g", "k"])
    for (variable, level), row in levels.summary_frame().iterrows():
        own = fit(alone(design, DATA, DATA[variable] == level, PAIRS | CALIPER))
        assert_allclose(row, own.summary_frame().iloc[0], rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MatchATET, {"n_neighbors": 3}),
        (MatchATET, {"replace": False}),
        (MatchATET, {"replace": False, "assignment": "optimal", "n_neighbors": 1}),
        (MatchATET, {"assignment": "full"}),
        (MatchATET, {"n_neighbors": "all", "kernel": "epanechnikov", **CALIPER}),
        (MatchATET, {"exact": "k"}),
        (MatchATET, {"trim": (0.1, 0.4)}),
        (MatchATET, {"forbid": "site", "cluster": "site"}),
        (MatchATET, {"sampling_weights": "w"}),
        (MatchATET, {"freq_weights": "copies"}),
        (MatchATET, {"freq_weights": "copies", **PAIRS}),
        (MatchATC, {}),
        (MatchATE, CALIPER),
    ],
)
def test_the_new_matches_follow_every_option(model, options):
    design = model.from_formula(FORMULA, DATA, **{"metric": "propensity"} | options)
    levels = mean(design, "sandwich").subgroups("g")
    for level in (0, 1):
        own = mean(alone(design, DATA, DATA["g"] == level, options, model), "sandwich")
        assert_allclose(levels.params[level], own.params.item())


@pytest.mark.parametrize(
    ("options", "method", "settings"),
    [
        (PAIRS, "ai", {}),
        (PAIRS, "sandwich", {"cluster": "site", "null": 0.2}),
        (PAIRS | {"sampling_weights": "w"}, "bootstrap", DRAWS),
        (PAIRS | {"cluster": "site"}, "wild", DRAWS),
        (PAIRS, "permutation-t", DRAWS),
        ({"coarsen": {"propensity": 4}, "n_neighbors": "all"}, "sandwich", {}),
        ({"preset": "recommended"}, "sandwich", {}),
        ({"metric": "pooled-mahalanobis", "caliper": {"x": 0.1}}, "ai", {}),
    ],
)
def test_it_gives_what_exact_matching_on_the_variable_gives(options, method, settings):
    def levels(rematch, **more):
        design = MatchATET.from_formula(FORMULA, DATA, **options, **more)
        return mean(design, method, **settings).subgroups("k", rematch)

    expected = levels(False, exact="k")
    assert_allclose(levels(True).summary_frame(), expected.summary_frame(), rtol=1e-8)
    assert_allclose(levels(True).cov_params(), expected.cov_params(), rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "is_rematched"),
    [
        (PAIRS, True),
        ({"metric": "propensity", "n_neighbors": 2}, True),
        ({"metric": "prognostic"}, True),
        ({"score": "w"}, True),
        ({"coarsen": {"propensity": 4}, "n_neighbors": "all"}, True),
        (PAIRS | {"exact": "g"}, False),
        (PAIRS | {"bias_adjust": True}, False),
        ({}, False),
        ({"caliper": {"propensity": 0.3}}, False),
    ],
)
def test_the_default_is_to_match_again_after_a_score_alone(options, is_rematched):
    res = MatchATET.from_formula("y ~ d | x + z", DATA, **options).fit("sandwich")
    levels = res.subgroups("g")
    assert levels.params.equals(res.subgroups("g", rematch=is_rematched).params)
    assert ("matched again" in words(levels.summary())) == is_rematched
    kept = res.subgroups("g", rematch=False)
    assert_allclose(kept.params, res.effects.groupby(DATA["g"]).mean())
    assert np.allclose(kept.params, levels.params) != is_rematched


@pytest.fixture(scope="module")
def design():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return MatchATET.from_formula(FORMULA, DATA, **PAIRS, **CALIPER)


def test_levels_that_are_the_same_units_have_a_correlation_of_one(design):
    levels = mean(design).subgroups(["g", (1 - DATA["g"]).rename("other")])
    correlation = levels.cov_params() / np.outer(levels.bse, levels.bse)
    expected = [[1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 1, 0], [1, 0, 0, 1]]
    assert_allclose(correlation, expected, atol=1e-8)


def test_every_report_has_each_levels_own_counts_and_balance(design):
    res = design.with_outcome("high").fit()
    levels = res.subgroups(["g", "k"])
    rows = [[cell.data for cell in row] for row in levels.summary().tables[-1][1:]]
    figure = [text.get_text() for text in levels.plot().texts]
    pyplot.close("all")
    paper = words(table({"a": levels}))
    n_unmatched = {"g": 0, "k": 0}
    for row, (variable, level) in zip(rows, levels.params.index, strict=True):
        own = alone(design, DATA, DATA[variable] == level, PAIRS | CALIPER)
        matched = own.matched_data()
        treated, controls = (matched[matched["d"] == arm] for arm in (1, 0))
        terms = ["x", "z", "g"]
        gaps = (treated[terms].mean() - controls[terms].mean()) / treated[terms].std()
        imbalance = f"{gaps.abs().max():.2f}"
        counts = [len(treated), len(controls), len(own.unmatched)]
        assert [cell.strip() for cell in row[1:]] == [*map(str, counts), imbalance]
        assert {f"{controls['high'].sum()}/{len(controls)}", imbalance} <= set(figure)
        assert f"n = {len(treated)} imbalance {imbalance}" in paper
        lost = f"{len(own.unmatched)} of {len(own.unmatched) + len(treated)} treated units"
        assert lost in words(levels.summary())
        after = levels.balance(by=variable).loc[(level, "x"), "after"]
        assert after["mean_control"] == pytest.approx(controls["x"].mean())
        n_unmatched[variable] += len(own.unmatched)
    paragraph, _, code, _ = described(levels)
    assert "matched again within the level" in paragraph and "same matches" not in paragraph
    assert all(f"left {number} treated units unm" in paragraph for number in n_unmatched.values())
    assert described(res)[0].split("The estimated")[0] in paragraph
    exec(code, namespace := {"data": DATA})
    assert_allclose(namespace["res"].summary_frame(), levels.summary_frame())
    with pytest.raises(NotApplicableError, match="Ask the subgroups of one variable"):
        levels.matched_data()


def test_the_result_shows_the_new_matches_and_leaves_the_fit_alone(design):
    res = mean(design)
    before = res.matches
    with pytest.warns(UnmatchedWarning, match="For g = 0: .* within the level"):
        levels = res.subgroups("g")
    pairs = levels.matches
    assert (DATA["g"][pairs["unit"]].to_numpy() == DATA["g"][pairs["match"]].to_numpy()).all()
    assert len(levels.unmatched) + levels.nobs.sum() == DATA["d"].sum()
    assert res.matches.equals(before) and not pairs.equals(before)
    assert pickle.loads(pickle.dumps(levels)).params.equals(levels.params)


@pytest.mark.parametrize("rematch", [True, False])
def test_a_choice_is_kept_by_the_printed_call_and_by_compare(rematch):
    model = MatchATET.from_formula(FORMULA, DATA, **(PAIRS if not rematch else {}))
    levels = mean(model, "ai").subgroups("k", rematch)
    assert f"subgroups('k', rematch={rematch})" in described(levels)[2]
    by_wild = mean(model, "wild", **DRAWS).subgroups("k", rematch)
    assert_allclose(levels.compare(["wild"], **DRAWS)["std_err"], by_wild.bse)


@pytest.mark.parametrize("statistic", ["0/1", "hazard ratio"])
@pytest.mark.parametrize("n_controls", [0, 1])
def test_a_level_with_too_few_controls_is_nan_and_the_others_stand(statistic, n_controls):
    rare = DATA.index.isin(
        DATA.query("d == 1").index[:5].union(DATA.query("d == 0").index[:n_controls])
    )
    data = DATA.assign(part=np.where(rare, "rare", DATA["k"]))
    options = {"metric": "propensity", "n_neighbors": 2}
    design = MatchATET.from_formula(FORMULA, data, **options)
    res = STATISTICS[statistic](design)
    levels = res.subgroups(["part", "g"])
    assert levels.summary_frame().loc["part", "rare"].isna().all()
    assert levels.nobs["part", "rare"] == 0 and np.isfinite(levels.equality_pvalue).all()
    own = STATISTICS[statistic](alone(design, data, data["part"] == "a", options))
    assert_allclose(levels.params["part", "a"], own.params.item())
    assert "With 5 treated units, the level has too few" in words(levels.summary())
    assert "not estimable" in words(table({"a": levels}))
    assert "not estimable" in [text.get_text() for text in levels.plot(ratio=True).texts]
    pyplot.close("all")
    assert "left 5 treated units unmatched" in levels.describe()
    assert "not estimable" in words(outcome_table({"a": levels}))
    assert levels.cov_params().isna().sum().tolist() == [1, 1, 1, 6, 1, 1]
    assert np.isfinite(joint({"all": res, "by": levels}).t_test("all = by[g, 1]").pvalue)
    assert levels.compare("main", **DRAWS).loc["part", "a", "wild"]["std_err"] > 0


def test_a_control_without_a_level_is_no_match_and_a_matched_unit_without_one_is_refused():
    gaps = (DATA["d"] == 0) & (DATA.index % 3 == 0)
    data = DATA.assign(k=DATA["k"].mask(gaps), part=DATA["k"].mask(DATA.index % 3 == 0))
    design = MatchATET.from_formula(FORMULA, data, **PAIRS)
    levels = mean(design).subgroups("k")
    assert_allclose(levels.params["b"], mean(alone(design, data, data["k"] == "b", PAIRS)).params)
    for text in (levels.summary(), levels.describe(), table({"a": levels})):
        assert f"leave out {gaps.sum()} units for which it is missing" in words(text)
    assert "nan" not in words(levels.balance_table(detailed=True)).split()
    with pytest.raises(DataError, match="is missing in"):
        mean(design).subgroups("part")


def test_only_units_with_an_outcome_become_matches():
    whole = MatchATET.from_formula(FORMULA, DATA, **PAIRS)
    gaps = (whole.weights == 0) & (DATA.index % 2 == 0)
    data = DATA.assign(y=DATA["y"].mask(gaps))
    levels = mean(MatchATET.from_formula(FORMULA, data, **PAIRS)).subgroups("g")
    own = mean(alone(whole, data, (data["g"] == 1) & ~gaps, PAIRS))
    assert_allclose([levels.params[1], levels.bse[1]], [own.params.item(), own.bse.item()])
    assert f"the {gaps.sum()} units that the overall estimate dropped" in words(levels.summary())
    assert levels.flow().loc["Supplied"].sum() == len(DATA)


@pytest.mark.parametrize("of_controls", [0, np.nan])
def test_a_dose_keeps_its_matches_by_default_and_cannot_be_matched_again(of_controls):
    data = DATA.assign(dose=np.where(DATA["d"], 1 + DATA["g"], of_controls))
    res = mean(MatchATET.from_formula(FORMULA, data, **PAIRS))
    assert res.subgroups("dose").params.equals(res.subgroups("dose", rematch=False).params)
    paragraph = described(res.subgroups(["dose", "k"]))[0]
    assert "same matches, we estimated it in each level of dose." in paragraph
    assert "each level of k, we matched again" in paragraph
    with pytest.raises(NotApplicableError, match="No unit has a possible match in its own level"):
        res.subgroups("dose", rematch=True)


def test_it_is_refused_if_nobody_finds_a_match_in_any_level():
    data = pd.DataFrame(
        {"d": [1, 0] * 4, "s": np.repeat([1, 2, 3, 4], 2) / 5, "y": np.arange(8.0) ** 2}
    )
    data["g"] = [0, 1, 0, 1, 1, 0, 1, 0]
    res = MatchATET.from_formula("y ~ d | s", data, score="s", **CALIPER).fit("sandwich")
    with pytest.raises(DataError, match=r"own level of g\. Use fewer levels, or rematch=False"):
        res.subgroups("g")


def test_pooled_levels_are_matched_again_in_each_imputation():
    frames = [DATA.assign(x=DATA["x"] + shift * (DATA.index % 4 == 0)) for shift in (0, 0.5, -1)]
    designs = [MatchATET.from_formula(FORMULA, frame, **PAIRS) for frame in frames]
    levels = mean(pool(designs)).subgroups(["g", "k"])
    own = pool(
        mean(alone(design, frame, frame["k"] == "c", PAIRS))
        for design, frame in zip(designs, frames, strict=True)
    )
    assert_allclose(levels.summary_frame().loc["k", "c"], own.summary_frame().iloc[0])
    assert_allclose(levels.balance(by="k").loc[("c", "x")], own.balance().loc["x"])


def test_a_panel_keeps_its_matches_and_refuses_to_match_again():
    data = random_panel(n_units=90).eval("g = unit % 2")
    effects = build(data, "y ~ d | x", metric="propensity").fit()
    for res in (effects, effects.average()):
        levels = res.subgroups("g")
        assert levels.params.equals(res.subgroups("g", rematch=False).params)
        assert "rematch" not in words(levels.summary())
        with pytest.raises(NotApplicableError, match="add the variable to the model's exact="):
            res.subgroups("g", rematch=True)


def test_a_cohort_keeps_its_matches_with_a_warning_and_refuses_to_match_again():
    res = cohort_of(random_cohort(0, 200), metric="propensity").survival("exit", "died").risk(9)
    assert "cross the levels of sex" in words(res.subgroups("sex").summary())
    assert "rematch" not in words(res.subgroups("sex").summary())
    with pytest.raises(NotApplicableError, match="add the variable to the model's exact="):
        res.subgroups("sex", rematch=True)


def test_rematch_must_be_a_flag_and_the_method_must_extend_to_subgroups(design):
    with pytest.raises(OptionError, match="True, False or None"):
        mean(design).subgroups("g", "k")
    with pytest.raises(NotApplicableError, match="does not extend to subgroups"):
        mean(design, "sign-change", **DRAWS).subgroups("g")


@pytest.mark.parametrize("correction", [each for each in CORRECTIONS if each.part == "subgroups"])
def test_without_new_matches_the_released_numbers_stay(correction):
    _, estimand, options = record.cases()[correction.label]
    model = MODELS[estimand].from_formula(record.FORMULA, simulated(600, ties=True), **options)
    levels = model.fit("auto").subgroups("g", rematch=False)
    released = RELEASES[correction.version]["numbers"][correction.label]["subgroups"]
    assert_allclose([*levels.params, *levels.bse], released, rtol=1e-7)


def test_methods_can_be_compared_although_no_level_has_an_interval():
    data = pd.DataFrame({"x": [0, 1, 2, 0.1, 1.1, 2.1, 3], "y": [1, 4, 2, 0, 5, 3, 1]})
    data = data.assign(d=[1, 1, 1, 0, 0, 0, 0], g=[*"abcabab"])
    levels = MatchATET.from_formula("y ~ d | x", data).fit("sandwich").subgroups("g", rematch=True)
    assert set(levels.compare().index.get_level_values(0)) == {"a", "b", "c"}


def test_crude_subgroups_count_the_units_that_lack_the_outcome():
    data = simulated(200).assign(half=np.arange(200) % 2)
    data["y"] = data["y"].mask(data.index < 30)
    crude = MatchATE.from_formula("~ d | 1", data).with_outcome("y", missing="drop").fit()
    note = note_of(crude.subgroups("half"), LackingOutcome)
    assert (note.n_treated, note.n_controls) == (data["d"][:30].sum(), 30 - data["d"][:30].sum())

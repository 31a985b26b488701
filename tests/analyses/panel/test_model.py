"""A panel's options, its design without an outcome, and the effects that it fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose

from te_match import DataError, MatchATET, NotApplicableError, joint
from te_match.analyses.panel.fits import LeadsMatchedOn
from te_match.analyses.panel.remarks import LevelsDiffer, RegressionToTheMean
from te_match.analyses.panel.trends import TrendsNotParallel
from te_match.estimation.regression import Regression
from tests.analyses.panel.plain_loop import build, plain_loop, random_panel
from tests.helpers import described, ignores_doubts, words
from tests.notes import note_of, notes_of, warns

pytestmark = ignores_doubts

DATA = random_panel(2, n_units=120).eval("region = unit % 2\nfirm = unit // 3\nw = 1 + unit % 3")
LEADS = [-3, -2, 0, 1]


def stacked_by_hand():
    """Events and clean candidates in the complete panel, with the change at each lead."""
    data = DATA.sort_values(["unit", "time"], ignore_index=True)

    def at(name, offset):
        return data.groupby("unit")[name].shift(-offset)

    rows = data.assign(x=at("x", -1), z=at("z", -1), z2=at("z", -2))
    changes = pd.DataFrame({lead: at("y", lead) - at("y", -1) for lead in LEADS})
    kept = (at("d", -1) == 0) & ((data["d"] == 1) | (at("d", 1) == 0)) & changes.notna().all(axis=1)
    kept &= data["time"].isin(data.loc[kept & (data["d"] == 1), "time"])
    return rows[kept], changes[kept]


@pytest.fixture
def levels_count_once(monkeypatch):
    """A cross-section then treats the noise of its strata's levels as a panel always does."""
    monkeypatch.setattr(Regression, "counts_levels_once", True)


@pytest.mark.usefixtures("levels_count_once")
@pytest.mark.parametrize(
    "options",
    [
        {"n_neighbors": 3},
        {"preset": "recommended", "n_neighbors": 2, "bias_sample": "matched"},
        {"preset": "matchit"},
        {"metric": "propensity", "caliper": 0.5, "trim": "common"},
        {"exact": "region", "caliper": {"x": 0.5}},
        {"cluster": "firm", "forbid": "firm"},
        {"sampling_weights": "w"},
        {"freq_weights": "w", "n_neighbors": 2},
        {"coarsen": {"x": "q3"}, "n_neighbors": "all"},
        {"replace": False, "assignment": "optimal"},
    ],
    ids=str,
)
def test_options_act_as_on_rows_stacked_by_hand(options):
    rows, changes = stacked_by_hand()
    exact = ["time", *filter(None, [options.get("exact")])]
    design = MatchATET.from_formula(
        "~ d | x + z2", rows, **{"cluster": "unit"} | options | {"exact": exact}
    )
    expected = joint({lead: design.with_outcome(changes[lead]).fit("sandwich") for lead in LEADS})
    average = design.with_outcome(changes[[0, 1]].mean(axis=1)).fit("sandwich")

    effects = build(DATA, "y ~ d | x + lag(z, 2)", leads=LEADS, **options).fit()
    assert_allclose(effects.params, expected.params)
    assert_allclose(effects.cov_params(), expected.cov_params())
    error = np.sqrt(expected.cov_params().to_numpy()[2:, 2:].mean())
    assert effects.average().bse.item() == pytest.approx(error)
    if "bias_sample" not in options:  # the flexible regression of a mean is not the mean of theirs
        assert_allclose(effects.average().params, average.params)
    assert effects.pretrend_pvalue == pytest.approx(expected.wald_test(np.eye(4)[:2]).pvalue)


@pytest.mark.usefixtures("levels_count_once")
def test_the_linear_regression_measures_from_the_mean_of_each_period():
    rows, changes = stacked_by_hand()
    table = changes.assign(a=rows["x"], b=rows["z"] ** 2)
    means = table[rows["d"] == 0].groupby(rows["time"]).mean()
    table -= means.loc[rows["time"]].to_numpy()
    design = MatchATET.from_formula(
        "~ d | x + z2",
        rows.join(table[["a", "b"]]),
        exact="time",
        cluster="unit",
        n_neighbors=4,
        bias_adjust="a + b",
    )
    expected = joint({lead: design.with_outcome(table[lead]).fit() for lead in LEADS})
    effects = build(
        DATA, "y ~ d | x + lag(z, 2)", leads=LEADS, n_neighbors=4, bias_adjust="x + I(z**2)"
    ).fit()
    assert_allclose(effects.params, expected.params)
    assert_allclose(effects.cov_params(), expected.cov_params())


def test_one_cohort_with_all_candidates_is_a_difference_in_differences():
    data = DATA.assign(d=(DATA["unit"] < 40) & (DATA["time"] >= 4))
    wide = data.pivot(index="unit", columns="time", values="y")
    changes = wide[[2, 4, 5]].sub(wide[3], axis=0)
    treated, controls = changes[:40], changes[40:]
    effects = build(data, "y ~ d | 1").fit()
    assert_allclose(effects.params, treated.mean() - controls.mean())
    assert_allclose(effects.cov_params(), treated.cov() / 40 + controls.cov() / 80)


def test_terms_and_options_may_use_lags_and_values():
    plain = build(DATA.assign(e=np.exp(DATA["z"])), "y ~ d | x + lag(e, 2)", exact="region")
    for terms in ("lag(x) + lag(np.exp(z), 2)", "lag(x, k=1) + np.exp(lag(z,2))"):
        for exact in ("lag(region, 2)", DATA["region"], DATA["region"].to_numpy()):
            model = build(DATA, f"y ~ d | {terms}", exact=exact)
            pd.testing.assert_frame_equal(model.matches, plain.matches)


def test_an_outcome_may_be_given_later():
    design = build(DATA, "~ d | x", n_neighbors=3)
    assert design.endog_names is None
    assert "none yet" in words(design.summary())
    expected = build(DATA, "I(2 * y) ~ d | x", n_neighbors=3, bias_adjust="lag(z, 2)").fit()
    for outcome in ("I(2 * y)", 2 * DATA["y"], 2 * DATA["y"].to_numpy()):
        effects = design.with_outcome(outcome, bias_adjust="lag(z, 2)").fit()
        assert_allclose(effects.conf_int(), expected.conf_int())
        assert_allclose(effects.average().conf_int(), expected.average().conf_int())


def test_a_later_outcome_must_be_known_for_every_match():
    design = build(DATA, "~ d | x")
    time, unit = design.matches[["time", "match"]].iloc[0]
    lacking = DATA["y"].mask((DATA["unit"] == unit) & (DATA["time"] == time - 2))
    with pytest.raises(DataError, match="Name the outcome in the formula"):
        design.with_outcome(lacking)


def test_balance_by_lag():
    design = build(DATA, "~ d | x", leads=LEADS, n_neighbors=2)
    matches = plain_loop(DATA, LEADS, covariates=[("x", 1)], n_neighbors=2).matches
    assert design.balance_by_lag().index.tolist() == [("x", 1), ("x", 2), ("x", 3)]
    table, cells = design.balance_by_lag("x + y", [1, 3])["after"], DATA.set_index(["unit", "time"])
    assert len(table) == 4
    for (name, lag), found in table.iterrows():
        treated = [cells.at[(unit, time - lag), name] for unit, time in matches]
        controls = [cells.at[(m, t - lag), name] for (_, t), own in matches.items() for m in own]
        assert found["mean_treated"] == pytest.approx(np.mean(treated))
        assert found["mean_control"] == pytest.approx(np.mean(controls))


@pytest.mark.parametrize("term", ["lag(y, 2)", "last_year"])
def test_a_lead_that_was_matched_on_is_no_test_of_trends(term):
    data = DATA.assign(last_year=DATA.sort_values("time").groupby("unit")["y"].shift())
    effects = build(data, f"y ~ d | {term}", leads=LEADS, n_neighbors=3).fit()
    assert effects.pretrend_pvalue == pytest.approx(effects.pvalues[-3])
    assert note_of(effects, LeadsMatchedOn).leads == (-2,)
    assert not notes_of(effects, RegressionToTheMean)


def test_matching_on_the_last_outcome_is_remarked_on():
    model = build(DATA, "y ~ d | y + lag(y, 2)", n_neighbors=3, bias_adjust=True)
    effects = model.fit()
    for shown in (model, effects, effects.average()):
        assert note_of(shown, RegressionToTheMean).outcome == "y"
    # The regression holds both ends of this change, so it would hide the gap that is left.
    unadjusted = build(DATA, "y ~ d | y + lag(y, 2)", n_neighbors=3).fit()
    assert effects.conf_int().loc[-2].tolist() == pytest.approx(
        unadjusted.conf_int().loc[-2].tolist()
    )
    assert note_of(effects, LeadsMatchedOn).is_adjusted
    assert np.isnan(effects.pretrend_pvalue)


@pytest.mark.parametrize("term", ["y", "lag(y, 2)"])
def test_matching_on_past_outcomes_warns_if_the_arms_differ_in_level(term):
    is_ever_treated = DATA.groupby("unit")["d"].transform("max")
    with warns(LevelsDiffer, outcome="y"):
        build(DATA.assign(y=DATA["y"] + 2 * is_ever_treated), f"y ~ d | {term}")


def test_a_failed_test_of_trends_is_a_warning_that_follows_the_results():
    data = DATA.assign(y=DATA["y"] + 9 * DATA["time"] * DATA.groupby("unit")["d"].transform("max"))
    with warns(TrendsNotParallel):
        effects = build(data, "y ~ d | 1", leads=LEADS, controls="never").fit()
    average = effects.average()
    for result in (effects, average, effects.subgroups("region"), joint({"all": average})):
        finding = note_of(result, TrendsNotParallel).finding
        assert any(finding in doubt for doubt in described(result).doubts)


def test_balance_before_matching_is_among_the_candidates_of_each_period():
    data = DATA.eval("x = x + time")
    cells = data.set_index(["unit", "time"])["x"]
    candidates = plain_loop(data, [0]).matches
    means = [np.mean([cells[c, time - 1] for c in own]) for (_, time), own in candidates.items()]
    balance = build(data, leads=[0]).balance()
    assert balance.index.tolist() == ["x"]
    assert balance.loc["x", ("before", "mean_control")] == pytest.approx(np.mean(means))


def test_the_average_gives_the_effect_of_each_cohort():
    by_event = plain_loop(DATA, [0, 1]).effects.mean(axis=1)
    cohorts = build(DATA, "y ~ d | 1", leads=[0, 1]).fit().average().subgroups("time")
    assert cohorts.params.to_dict() == pytest.approx(by_event.groupby(level=1).mean().to_dict())


def test_the_plot_draws_the_estimates_and_both_intervals():
    effects = build(DATA, leads=LEADS).fit()
    ax = effects.plot(alpha=0.1)
    points = next(line for line in ax.lines if line.get_marker() == "o")
    assert_allclose(points.get_xydata(), np.c_[LEADS, effects.params])
    band, pointwise = (np.array(lines.get_segments())[:, :, 1] for lines in ax.collections)
    assert_allclose(pointwise, effects.conf_int(0.1))
    assert_allclose(band, effects.conf_int(0.1, simultaneous=True))
    assert len(effects.plot(simultaneous=False).collections) == 1
    pyplot.close("all")


def test_results_can_be_saved():
    effects = build(DATA, "y ~ d | x + lag(z, 2)").fit()
    assert str(pickle.loads(pickle.dumps(effects)).summary()) == str(effects.summary())


def test_matched_data_hold_the_base_period_and_say_so():
    data = DATA.eval("read_in = time")
    for anticipation in (0, 1):
        model = build(data, leads=[0], anticipation=anticipation)
        matched = model.matched_data().reset_index()
        assert (matched["read_in"] == matched["time"] - 1 - anticipation).all()
        assert matched["d"].sum() == (model.events["status"] == "used").sum()
    assert "base period" in model.matched_data.__doc__


def test_a_design_without_covariates_has_no_plot_of_balance():
    with pytest.raises(NotApplicableError, match="no covariates"):
        build(DATA, "y ~ d | 1").plot_balance()


def test_dollar_signs_in_names_are_drawn_as_text():
    # As mathematics, this name is an error.
    name = "$20k_to_$50k"
    data = DATA.assign(band=np.where(DATA["region"], name, "other"), **{name: DATA["y"]})
    effects = build(data, "~ d | x", exact="band").with_outcome(name).fit()
    for result in (effects, effects.subgroups("band"), effects.average().subgroups("band")):
        figure = result.plot().figure
        figure.canvas.draw()
        assert any(name.replace("$", r"\$") in text.get_text() for text in figure.findobj(Text))
    pyplot.close("all")

"""Leads with their own events, anticipation, averages and groups, beside a plain loop and did."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.neighbors import KNeighborsRegressor

from te_match import (
    DataError,
    MatchPanel,
    MatchResults,
    NotApplicableError,
    OptionError,
    joint,
    pool,
    table,
)
from te_match.analyses.panel import remarks
from te_match.analyses.panel.levels import DifferentLeads, GroupsChangeAtEvent
from te_match.analyses.panel.losses import LeadsWithoutEvents, MixOfEvents
from te_match.analyses.subgroups.notes import MatchesCross
from te_match.results.study import LoneUnit
from tests.analyses.panel.plain_loop import build, lead_by_lead, plain_loop, random_panel
from tests.helpers import described, ignores_doubts, words
from tests.notes import note_of, notes_of, warns

pytestmark = ignores_doubts

DATA = random_panel(7, n_units=120, holes=0.03).eval("region = unit % 2\nw = 1 + unit % 3")
LEADS = [-4, -2, 0, 1, 4]


@pytest.mark.parametrize("controls", ["clean", "never", "current"])
@pytest.mark.parametrize(("anticipation", "history"), [(0, 2), (1, 1), (2, 2)])
def test_a_plain_loop_agrees_on_messy_panels(controls, anticipation, history):
    data = random_panel(anticipation + len(controls), n_periods=12, holes=0.04, switch_off=0.4)
    leads = [lead for lead in (-4, -2, -1, 0, 2) if lead != -1 - anticipation]
    options = {"leads": leads, "history": history, "controls": controls}
    options |= {"anticipation": anticipation, "n_neighbors": 1 + anticipation % 2}
    covariates = [("x", 1), ("z", 2)]
    formula = "y ~ d | x + lag(z, 2)"

    expected = plain_loop(data, covariates=covariates, **options)
    model = build(data, formula, metric="euclidean", **options)
    assert model.events.set_index(["unit", "time"])["status"].to_dict() == expected.statuses
    assert_allclose(model.fit().params, expected.effects.mean())

    by_event = lead_by_lead(data, covariates=covariates, **options)
    model = build(data, formula, metric="euclidean", balanced=False, **options)
    effects = model.fit()
    assert_allclose(effects.params, by_event.mean())
    assert effects.nobs.to_dict() == by_event.count().to_dict()
    assert effects.average().params.item() == pytest.approx(by_event[[0, 2]].mean().mean())
    used = model.events.query("status == 'used'")
    assert set(zip(used["unit"], used["time"], strict=True)) == set(by_event.index)


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "recommended"},
        {"preset": "matchit"},
        {"metric": "propensity", "caliper": 0.5, "trim": "common"},
        {"n_neighbors": 3, "bias_adjust": True, "exact": "region", "sampling_weights": "w"},
        {"freq_weights": "w", "ties": "first"},
        {"coarsen": {"x": "q3"}, "n_neighbors": "all"},
    ],
    ids=str,
)
def test_unbalanced_leads_are_the_single_leads_taken_jointly(options):
    formula = "y ~ d | x + z"
    alone = {lead: build(DATA, formula, leads=[lead], **options).fit() for lead in LEADS}
    expected = joint({lead: own.average([lead]) for lead, own in alone.items()})
    effects = build(DATA, formula, leads=LEADS, balanced=False, **options).fit()
    assert_allclose(effects.params, expected.params)
    assert_allclose(effects.cov_params(), expected.cov_params())

    average = effects.average()
    assert average.bse.item() == pytest.approx(np.sqrt(expected.cov_params().values[2:, 2:].mean()))
    # Each lead counts alike, so the mean's balance is the mean of theirs.
    means = [("after", "mean_treated"), ("after", "mean_control")]
    each = [alone[lead].model.balance().loc[["x", "z"], means] for lead in (0, 1, 4)]
    assert_allclose(average.balance().loc[["x", "z"], means], np.mean(each, axis=0))
    assert average.matches["weight"].sum() == pytest.approx(average.weights.sum() / 2)


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("model", ["linear", "flexible", KNeighborsRegressor()], ids=str)
def test_the_average_is_the_mean_of_the_rows(model, balanced):
    options = {"n_neighbors": 4, "bias_adjust": True, "bias_model": model, "balanced": balanced}
    effects = build(DATA, "y ~ d | x + z", leads=[-2, 0, 1, 2], **options).fit()
    groups = effects.subgroups("region").params.unstack()
    for leads, rows in ((None, [0, 1, 2]), (range(1, 3), [1, 2]), ([-2], [-2])):
        average = effects.average(leads)
        mean = effects.params[rows].mean()
        assert isinstance(average, MatchResults)
        assert average.params.item() == pytest.approx(mean)
        assert average.contrasts().loc["difference", "estimate"] == pytest.approx(mean)
        assert_allclose(average.subgroups("region").params, groups[rows].mean(axis=1))


def test_a_lead_that_was_not_estimated_cannot_be_averaged():
    effects = build(DATA).fit()
    for leads in ([0, 5], [-1], [], "0"):
        with pytest.raises(OptionError, match="leads"):
            effects.average(leads)


def test_too_wide_a_window_points_to_unbalanced_leads():
    with pytest.raises(DataError, match="balanced=False"):
        build(DATA, "y ~ d | 1", leads=range(-5, 12))
    with warns(LeadsWithoutEvents, leads=(9, 10, 11)):
        effects = build(DATA, "y ~ d | 1", leads=range(-5, 12), balanced=False).fit()
    assert effects.params.index.tolist() == [-5, -4, -3, -2, *range(9)]
    mix = note_of(effects, MixOfEvents)
    assert (mix.fewest, mix.most) == (effects.nobs.min(), effects.nobs.max())


def test_a_lead_with_one_event_has_no_standard_error():
    start = DATA["unit"].map(lambda unit: 2 if unit == 0 else 6 if unit < 30 else 99)
    data = DATA.assign(d=1 * (DATA["time"] >= start))
    effects = build(data, "y ~ d | 1", leads=[0, 1, 5], balanced=False).fit()
    assert_allclose(effects.params, lead_by_lead(data, [0, 1, 5]).mean())
    assert effects.bse.isna().tolist() == [False, False, True]
    assert note_of(effects, LoneUnit).rows == ((("lead", 5),),)
    with pytest.raises(NotApplicableError, match=r"average\(leads=\[0, 1\]\)"):
        effects.average()
    assert effects.average(leads=[0, 1]).bse.item() > 0


@pytest.mark.parametrize("by", ["region", "time"])
def test_each_group_has_the_mean_of_its_own_events(by):
    by_event = lead_by_lead(DATA, LEADS).rename_axis(index=["unit", "time"], columns="lead")
    levels = by_event.index.to_frame().eval("region = unit % 2")[by]
    expected = by_event.groupby(levels).mean().unstack().swaplevel().dropna().sort_index()
    groups = build(DATA, "y ~ d | 1", leads=LEADS, balanced=False).fit().subgroups(by)
    assert groups.params.index.names == [by, "lead"]
    assert groups.params.to_dict() == pytest.approx(expected.to_dict())


def test_the_test_of_equal_groups_is_welchs_for_one_cohort_and_lead():
    data = random_panel(8, n_units=200).eval("d = (unit < 100) & (time >= 4)\ng = unit % 2")
    wide = data.pivot(index="unit", columns="time", values="y")
    changes = (wide[4] - wide[3])[:100]
    groups = build(data, "y ~ d | 1", leads=[-2, 0]).fit().subgroups("g")
    # The groups share their matches, whose noise cancels.
    welch = stats.ttest_ind(changes[::2], changes[1::2], equal_var=False)
    assert groups.equality_pvalue == pytest.approx(welch.pvalue, rel=0.02)


def test_anticipation_moves_the_base_and_leaves_the_test_of_trends():
    effects = build(DATA, "y ~ d | 1", leads=range(-3, 2), anticipation=1).fit()
    assert effects.params.index.tolist() == [-3, -1, 0, 1]
    assert effects.pretrend_pvalue == pytest.approx(effects.pvalues[-3])
    assert effects.average().params.item() == pytest.approx(effects.params[[0, 1]].mean())


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "epanechnikov", "metric": "propensity", "caliper": 1, "n_neighbors": "all"},
        {"assignment": "full", "replace": False},
        {"cluster": "firm", "forbid": "firm", "n_neighbors": 2},
        {"replace": False, "assignment": "optimal", "anticipation": 1},
    ],
    ids=str,
)
def test_other_designs_and_a_later_outcome(options):
    data = random_panel(9, n_units=120).eval("firm = unit // 3")
    options = {"leads": [-3, 0, 2], "balanced": False} | options
    expected = build(data, "y ~ d | x + z", **options, bias_adjust="lag(z, 1)").fit()
    design = pickle.loads(pickle.dumps(build(data, "~ d | x + z", **options)))
    effects = design.with_outcome("y", bias_adjust="lag(z, 1)").fit()
    assert_allclose(effects.conf_int(), expected.conf_int())
    assert_allclose(effects.average().conf_int(), expected.average().conf_int())
    assert design.matches.groupby("lead")["weight"].sum().to_dict() == pytest.approx(
        effects.nobs.to_dict()
    )


def test_pooling_loses_nothing():
    rng = np.random.default_rng(0)
    frames = [DATA.assign(x=DATA["x"] + rng.normal(size=len(DATA))) for _ in range(3)]
    models = [build(frame, leads=LEADS, balanced=False, exact="region") for frame in frames]
    each = [model.fit() for model in models]
    for pooled in (pool(models).fit(), pool(each)):
        assert_allclose(pooled.params, np.mean([own.params for own in each], axis=0))
        averages = [own.average([0, 4]) for own in each]
        within = np.mean([own.bse.item() ** 2 for own in averages])
        between = np.var([own.params.item() for own in averages], ddof=1)
        assert pooled.average([0, 4]).bse.item() ** 2 == pytest.approx(within + 4 / 3 * between)
        groups = pool(own.subgroups("region") for own in each)
        assert pooled.subgroups("region").equality_pvalue == pytest.approx(groups.equality_pvalue)
        trends = f"parallel trends at leads -4 and -2 gave p = {pooled.pretrend_pvalue:.3f}"
        assert trends in pooled.average().describe()


def test_studies_with_different_base_periods_can_be_joined():
    studies = {
        n: build(DATA, "y ~ d | x + lag(z, 2)", leads=[0], anticipation=n).fit() for n in (0, 1)
    }
    assert_allclose(joint(studies).bse, [own.bse.item() for own in studies.values()])


def test_the_paragraph_repeats_the_call():
    model = build(DATA, leads=range(-3, 3), balanced=False, anticipation=1, exact="region")
    effects = model.fit()
    for result in (effects, effects.average([1, 2]), effects.subgroups("region")):
        for phrase in ("difference in differences", "from t - 2 to t + f"):
            assert phrase in described(result).paragraph
        assert note_of(result, MixOfEvents).is_doubt
        assert "lack of the outcome" not in result.describe()
        scope = {"data": DATA}
        exec(described(result).code, scope)
        assert_allclose(scope["res"].conf_int(), result.conf_int())


def test_groups_and_studies_stand_side_by_side():
    effects = build(DATA, "y ~ d | 1", leads=LEADS, exact="region", balanced=False).fit()
    groups = effects.subgroups("region")
    points = {line.get_label(): line for line in groups.plot().lines}
    for level, side in ((0, -1), (1, 1)):
        places, values = points[f"region = {level}"].get_data()
        assert_allclose(values, groups.params[level])
        assert (np.sign(places - LEADS) == side).all()

    short = build(DATA, leads=[0]).fit()
    ax = short.plot(effects.plot(label="Long"), label="Short", color="red")
    points = {line.get_label(): line for line in ax.lines}
    assert points["Short"].get_color() == "red" != points["Long"].get_color()
    assert ax.get_xticks().tolist() == list(range(-4, 5))
    pyplot.close("all")


def test_cohorts_that_lack_some_leads_say_so():
    start = DATA["unit"].map(lambda unit: 5 if unit < 20 else 9 if unit < 40 else 99)
    data = DATA.assign(d=1 * (DATA["time"] >= start))
    effects = build(data, "y ~ d | 1", leads=[0, 1, 2], balanced=False).fit()
    cohorts = effects.average().subgroups("time")
    note = note_of(cohorts, DifferentLeads)
    assert note.leads_by_level == ((9, (0,)),)
    for shown in (cohorts.summary(), cohorts.describe(), table({"Cohorts": cohorts})):
        assert note.finding in words(shown)


@pytest.mark.parametrize("lead", [-2, 4])
def test_the_flow_of_one_lead_is_that_of_its_own_study(lead):
    effects = build(DATA, leads=[*LEADS, 20], balanced=False).fit()
    alone = build(DATA, leads=[lead])
    assert effects.average([lead]).flow().to_dict() == alone.flow().to_dict()


def test_groups_that_change_can_be_read_in_the_base_period():
    effects = build(DATA.eval("high = z > 0"), leads=[0], exact="high").fit()
    for result in (effects, effects.average()):
        with warns(GroupsChangeAtEvent, variable="high"):
            result.subgroups("high")
        assert not notes_of(result.subgroups("lag(high)"), MatchesCross)


def test_groups_have_no_average_of_their_own():
    groups = build(DATA, "y ~ d | 1", leads=[-2, 0], exact="region").fit().subgroups("region")
    with pytest.raises(NotApplicableError, match=r"average\(\).subgroups"):
        groups.average()


def test_a_papers_tables_keep_the_caveats_and_the_missing_shares():
    data = random_panel(3, switch_off=0.4)
    effects = build(data, leads=[-4, 0, 2], controls="current", anticipation=1, n_neighbors=8).fit()
    for kind in (remarks.Anticipation, remarks.MatchesTreatedLater, remarks.EarlierTreatment):
        note = note_of(effects, kind)
        assert (note.for_paper or note.finding) in words(table({"All": effects}))
    incomplete = data.assign(x=data["x"].mask(data["unit"] < 6))
    assert "10.0%" in words(effects.balance_table(detailed=True, incomplete=incomplete))


# From R's did 2.5.1 with base_period="universal": the estimate and analytic error at each lead,
# the same for their mean from 0 on, and each cohort's mean.
DID = {
    ("never", 0): (
        [
            0.0033063566925,
            0.0250218295976,
            0.0244587449712,
            -0.0199318167893,
            -0.0509573670652,
            -0.1372587388894,
            -0.1008113630854,
        ],
        [0.02445, 0.01812, 0.01424, 0.01183, 0.01689, 0.03644, 0.03436],
        (-0.077239821457, 0.01996),
        [-0.079749126575, -0.022909539250, -0.026054410719],
    ),
    ("clean", 0): (
        [
            0.0033063566925,
            0.0269565876589,
            0.0242689034145,
            -0.0189221990834,
            -0.0535893473848,
            -0.1362743463287,
            -0.1008113630854,
        ],
        [0.02445, 0.01758, 0.01446, 0.01204, 0.01695, 0.03540, 0.03436],
        (-0.077399313971, 0.01956),
        [-0.083694293038, -0.018281797613, -0.026054410719],
    ),
    ("never", 1): (
        [
            -0.02778076269718,
            0.00056308462639,
            -0.02445874497117,
            -0.04549331855204,
            -0.04397529029674,
        ],
        [0.01954, 0.01329, 0.01424, 0.01718, 0.02658],
        (-0.044734304424, 0.01861),
        [-0.025660358000, -0.057141530109],
    ),
    ("clean", 1): (
        [-0.0277807626972, 0.0026876842444, -0.0242689034145, -0.0454933185520, -0.0439752902967],
        [0.01954, 0.01344, 0.01446, 0.01718, 0.02658],
        (-0.044734304424, 0.01861),
        [-0.025660358000, -0.057141530109],
    ),
}


@pytest.mark.skipif("TE_MATCH_MPDTA" not in os.environ, reason="needs did's data `mpdta`")
@pytest.mark.parametrize(("controls", "anticipation"), DID)
def test_the_minimum_wage_and_teenage_employment(controls, anticipation):
    """TE_MATCH_MPDTA names a CSV file of the data `mpdta` from R's did."""
    estimates, errors, (mean, error), cohorts = DID[controls, anticipation]
    data = pd.read_csv(os.environ["TE_MATCH_MPDTA"]).rename(columns={"first.treat": "first_treat"})
    effects = MatchPanel.from_formula(
        "lemp ~ d | 1",
        data.eval("d = (first_treat > 0) & (year >= first_treat)"),
        unit="countyreal",
        time="year",
        leads=range(-4, 4),
        balanced=False,
        controls=controls,
        anticipation=anticipation,
    ).fit()
    assert_allclose(effects.params, estimates, rtol=0, atol=1e-11)
    assert_allclose(effects.bse, errors, rtol=0.03)
    average = effects.average()
    assert average.params.item() == pytest.approx(mean, abs=1e-11)
    assert average.bse.item() == pytest.approx(error, rel=0.03)
    assert_allclose(average.subgroups("year").params, cohorts, rtol=0, atol=1e-11)

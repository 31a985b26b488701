"""Subgroups of several variables, and a journal's forest plot of them."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from te_match import MatchATET, NotApplicableError, OptionError, outcome_table, pool, table
from te_match.analyses.subgroups.notes import LevelNotEstimable, MatchesCross
from te_match.common.notes import Label
from te_match.matching.balance import PoorBalance
from tests.analyses.survival.plain import patients
from tests.helpers import described, ignores_doubts, words
from tests.notes import note_of, warns

pytestmark = ignores_doubts
DATA = patients(900).assign(age=lambda frame: np.where(frame["b"] > 0, "old", "young"))
GROUPS = ["g", "age"]


@pytest.fixture(scope="module")
def design():
    return MatchATET.from_formula("~ d | a + b", DATA, exact=GROUPS, n_neighbors=2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def texts(ax):
    return [text.get_text() for text in ax.texts]


def footnotes(ax):
    return " ".join(texts(ax)[-1].split())


def cells(ax, row):
    """The text beside the intervals in one line of the figure, from left to right."""
    return [text.get_text() for text in ax.texts if text.xy[1] == row and not text.get_gid()]


def points(ax):
    return next(line for line in ax.lines if line.get_marker() == "o").get_xdata()


@pytest.mark.parametrize("inference", ["ai", "sandwich"])
def test_each_variable_is_as_it_would_be_alone(design, inference):
    res = design.with_outcome("y").fit(inference)
    both = res.subgroups(GROUPS)
    for name in GROUPS:
        alone = res.subgroups(name)
        assert_allclose(both.summary_frame().loc[name], alone.summary_frame())
        assert_allclose(both.cov_params().loc[name, name], alone.cov_params())
        assert both.equality_pvalue[name] == alone.equality_pvalue
        assert f"by {name}: p-value {alone.equality_pvalue:.3f}" in words(both.summary())
    assert both.t_test("g[0] = g[1]").pvalue == pytest.approx(both.equality_pvalue["g"], rel=1e-3)
    assert np.linalg.eigvalsh(both.cov_params()).min() > -1e-12
    assert res.subgroups(["g"]).equality_pvalue == res.subgroups("g").equality_pvalue
    with pytest.raises(OptionError, match="distinct names"):
        res.subgroups(["g", "g"])


def test_the_plot_has_the_overall_row_the_counts_and_the_tests(design):
    res = design.with_outcome("e").fit("sandwich")
    both = res.subgroups(GROUPS)
    ax = both.plot(labels={"age": "Age", "g: 1": "Women", "treated": "Drug"})
    names = [tick.get_text().strip() for tick in ax.get_yticklabels()]
    assert names == ["Overall", "g", "0", "Women", "Age", "old", "young"]
    assert_allclose(points(ax), [*res.params, *both.params])
    matched = DATA[res.weights > 0]
    for rows in (matched, matched.query("g == 1"), matched.query("age == 'old'")):
        for _, events in rows.groupby("d")["e"]:
            assert f"{events.sum()}/{len(events)}" in texts(ax)
    assert {f"{p:.3f}" for p in both.equality_pvalue} | {"Drug\nevents/units"} <= set(texts(ax))


@pytest.mark.parametrize("statistic", ["rate", "median", "log_hazard_ratio"])
def test_the_plot_and_the_table_of_outcomes_count_every_event(statistic):
    # Follow-up ends sooner for the treated, so some controls' events come after all of theirs.
    data = DATA.assign(visits=np.random.default_rng(0).poisson(2, len(DATA)))
    is_cut = (data["d"] == 1) & (data["t"] > data["t"].quantile(0.9))
    data = data.assign(t=data["t"].mask(is_cut, data["t"].quantile(0.9)), e=data["e"] * ~is_cut)
    design = MatchATET.from_formula("~ d | a + b", data, exact=GROUPS, n_neighbors=2)
    if statistic == "rate":
        res = design.with_outcome("visits", exposure="t").fit()
    else:
        res = getattr(design.survival("t", "e"), statistic)()
    levels = res.subgroups(["g"])
    in_plot = texts(levels.plot())
    in_table = words(outcome_table({"all": res, "levels": levels}))
    matched = data[res.weights > 0]
    for rows in (matched, matched.query("g == 0"), matched.query("g == 1")):
        for _, events in rows.groupby("d")["visits" if statistic == "rate" else "e"]:
            assert f"{events.sum():,}/{len(events)}" in in_plot
            assert f" {events.sum():,}/{len(events)} " in in_table


@pytest.mark.parametrize("inference", ["ai", "sandwich"])
def test_risk_ratios_are_those_of_each_level_alone(design, inference):
    res = design.with_outcome("e").fit(inference)
    ax = res.subgroups(["age"]).plot(ratio=True)
    rows = [res.contrasts().loc["ratio"]]
    weights = res.weights
    ratios = [
        np.divide(*(np.average(level["e"], weights=weights[level.index] * arm) for arm in arms))
        for _, level in DATA.groupby("age")
        for arms in [(level["d"], 1 - level["d"])]
    ]
    assert ax.get_xscale() == "log"
    assert_allclose(points(ax), [rows[0]["estimate"], *ratios])
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends[0], rows[0][["ci_lower", "ci_upper"]])
    # The levels share no unit, so the test follows from the two intervals that are drawn.
    errors = np.diff(np.log(ends[1:])).ravel() / 2 / stats.norm.ppf(0.975)
    pvalue = 2 * stats.norm.sf(abs(np.log(ratios[0] / ratios[1])) / np.hypot(*errors))
    assert float(texts(ax)[-2]) == pytest.approx(pvalue, abs=0.005)
    with pytest.raises(NotApplicableError, match="0/1 outcome"):
        design.with_outcome("y").fit().subgroups(GROUPS).plot(ratio=True)


def test_hazard_ratios_stand_on_a_log_axis_pooled_or_not(design):
    other = MatchATET.from_formula("~ d | a + b", DATA.round(1), exact=GROUPS, n_neighbors=2)
    for model in (design, pool([design, other])):
        ratio = model.survival("t", "e").log_hazard_ratio()
        ax = ratio.subgroups(GROUPS).plot()
        assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Hazard ratio")
        assert_allclose(points(ax), np.exp([*ratio.params, *ratio.subgroups(GROUPS).params]))
        lower, upper = np.exp(ratio.conf_int().iloc[0])
        assert f"{np.exp(ratio.params.item()):.2f} ({lower:.2f} to {upper:.2f})" in texts(ax)
        assert_allclose(points(ratio.subgroups("g").plot()), np.exp(ratio.subgroups("g").params))


def test_the_caption_says_when_the_levels_counts_exceed_the_whole(design):
    res = design.with_outcome("y").fit()
    assert "in every level" not in footnotes(res.subgroups(GROUPS).plot())
    assert "in every level" in footnotes(res.subgroups(["k"]).plot())


@pytest.mark.parametrize("options", [{}, {"conditional": True}])
def test_a_levels_risk_ratio_after_ai_has_the_interval_of_its_own_fit(options):
    def fitted(data):
        model = MatchATET.from_formula("e ~ d | a + b", data, exact="g", metric="euclidean")
        return model.fit("ai", **options)

    ax = fitted(DATA).subgroups("g").plot(ratio=True)
    ends = np.array(ax.collections[0].get_segments())[1:, :, 0]
    alone = [fitted(rows).contrasts().loc["ratio"] for _, rows in DATA.groupby("g")]
    assert_allclose(ends, [own[["ci_lower", "ci_upper"]] for own in alone])


def test_rows_whose_matches_are_of_other_levels_are_counted_and_marked():
    pairs = MatchATET.from_formula(
        "y ~ d | a + b", DATA, metric="propensity", replace=False, exact="g"
    )
    ax = pairs.fit().subgroups(GROUPS, rematch=False).plot()
    marks = {
        kind: footnotes(ax).partition(f" {kind.for_paper}")[0].split()[-1]
        for kind in (MatchesCross, PoorBalance)
    }
    own, theirs = (DATA.loc[pairs.matches[side], "age"].to_numpy() for side in ("unit", "match"))
    for row, level in ((5, "old"), (6, "young")):
        _, _, n_outside, _, shown = cells(ax, row)
        assert n_outside == str(np.sum((own == level) & (theirs != level)))
        assert set(marks.values()) <= set(shown.split())
    for row in (0, 2, 3):
        assert marks[MatchesCross] not in cells(ax, row)[4].split()
    assert cells(ax, 2)[2] == "0"


@pytest.mark.parametrize("inference", ["ai", "sandwich"])
@pytest.mark.parametrize("statistic", ["log_hazard_ratio", "median"])
def test_a_level_without_the_statistic_leaves_the_others_standing(design, statistic, inference):
    lone = DATA.index == DATA.query("d == 1 and e == 0").index[0]
    res = getattr(design.survival("t", "e"), statistic)(inference)
    with warns(LevelNotEstimable) as found:
        groups = res.subgroups(DATA["g"].mask(lone, 2).rename("site"))
    assert found[0].rows == ((Label("site", 2),),)
    assert (found[0].n_units, found[0].n_events[0]) == ((1, 2), 0)
    assert groups.summary_frame().isna().sum(axis=1).tolist() == [0, 0, 5]
    untouched = 1 - DATA.loc[lone, "g"].item()
    expected = res.subgroups("g").summary_frame().loc[untouched]
    assert_allclose(groups.summary_frame().loc[untouched], expected)
    assert groups.equality_pvalue == pytest.approx(groups.t_test("site[0] = site[1]").pvalue)
    assert np.isfinite(groups.conf_int(simultaneous=True).loc[:1]).all(axis=None)
    assert table({"A": groups}).as_frame().loc["site = 2", "A"].startswith("not estimable")
    assert "not estimable" in cells(groups.plot(labels={}), 4)
    assert note_of(groups, LevelNotEstimable).finding in footnotes(groups.plot())


def test_a_level_that_one_imputation_cannot_estimate_has_no_pooled_estimate():
    without = DATA.assign(e=DATA["e"].mask((DATA["g"] == 1) & (DATA["d"] == 1), 0))
    designs = [MatchATET.from_formula("~ d | a", frame, exact="g") for frame in (DATA, without)]
    groups = pool(designs).survival("t", "e").log_hazard_ratio().subgroups(["g", "k"])
    assert groups.params.isna().tolist() == groups.bse.isna().tolist() == [0, 1, 0, 0, 0]
    assert note_of(groups.summary(), LevelNotEstimable).imputations.numbers == (2,)
    assert np.isfinite(groups.equality_pvalue["k"])
    assert "not estimable" in cells(groups.plot(), 3)


def test_the_paragraph_leaves_the_levels_to_the_table(design):
    groups = design.with_outcome("y").fit().subgroups("g")
    paragraph = described(groups).paragraph
    assert paragraph.count("confidence interval") == 1
    assert f"p = {groups.equality_pvalue:.3f} for g" in paragraph

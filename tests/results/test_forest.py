"""Subgroups of several variables, and a journal's forest plot of them."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from te_match import MatchATET, NotApplicableError, OptionError, pool
from tests.helpers import ignores_doubts, words
from tests.outcomes.plain import patients

pytestmark = ignores_doubts
DATA = patients(900).assign(age=lambda frame: np.where(frame["b"] > 0, "old", "young"))
GROUPS = ["g", "age"]


@pytest.fixture(scope="module")
def design():
    yield MatchATET.from_formula("~ d | a + b", DATA, exact=GROUPS, n_neighbors=2)
    pyplot.close("all")


def texts(ax):
    return [text.get_text() for text in ax.texts]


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


def test_risk_ratios_are_those_of_each_level_alone(design):
    res = design.with_outcome("e").fit("sandwich")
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
    assert "in every level" not in texts(res.subgroups(GROUPS).plot())[-1]
    assert "in every level" in texts(res.subgroups(["k"]).plot())[-1]

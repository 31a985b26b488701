import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from te_match import MatchATC, MatchATET, NotApplicableError, OptionError
from tests.helpers import fit, ignores_doubts, simulated

pytestmark = ignores_doubts

DATA = simulated(300, share=0.2)


def plain_bound(sets, gamma, statistic):
    """The upper tail's p-value, trying every pattern of hidden bias in each (y, d) set."""
    scale = 3 * np.median([abs(a - b) for y, _ in sets for a, b in itertools.combinations(y, 2)])
    n_treated, excess, variance = sum(d.sum() for _, d in sets), 0, 0
    for y, d in sets:
        single, y = (d.argmax(), y) if d.sum() == 1 else (d.argmin(), -y)
        gaps = y[:, None] - y
        q = gaps.sum(axis=1) / (len(y) - 1) * d.sum() / n_treated
        if statistic == "huber":
            q = np.clip(gaps / scale, -1, 1).sum(axis=1) / len(y)
        mean, square = max(
            (np.average(q, weights=odds), np.average(q**2, weights=odds))
            for odds in itertools.product([1, gamma], repeat=len(y))
        )
        excess, variance = excess + q[single] - mean, variance + square - mean**2
    return stats.norm.sf(excess / np.sqrt(variance))


@pytest.mark.parametrize("statistic", ["mean", "huber"])
@pytest.mark.parametrize("options", [{"replace": False}, {"replace": False, "n_neighbors": 3}, {}])
def test_bounds_equal_a_search_over_every_hidden_bias(statistic, options):
    model = fit(DATA, **options).model
    matched = model.matched_data(sets="set")

    def bound(effect, sign, gamma=1.7):
        sets = [
            ((sign * (s["y"] - effect * s["d"])).to_numpy(), s["d"].to_numpy())
            for _, s in matched.groupby("set")
        ]
        return plain_bound(sets, gamma, statistic)

    row = model.fit(null=0.2).sensitivity([1.7], 0.1, statistic).iloc[0]
    assert_allclose(row["pvalue"], 2 * bound(0.2, 1))
    ends = [
        bound(row[name], sign) for name, sign in zip(row.index[1:], [1, -1, 1, -1], strict=True)
    ]
    assert_allclose(ends, [0.5, 0.5, 0.05, 0.05])
    lost_at = model.fit(alternative="greater").sensitivity_value(0.01, statistic)
    assert_allclose(bound(0, 1, lost_at), 0.01)


def test_without_hidden_bias_the_range_is_the_estimate():
    for options in ({}, {"replace": False, "bias_adjust": True, "freq_weights": "w"}):
        res = fit(DATA, **options)
        assert_allclose(
            res.sensitivity(1).iloc[0][["estimate_lower", "estimate_upper"]], res.params.item()
        )
    assert res.model.fit(null=res.params.item()).sensitivity_value() == 1


def test_the_atc_mirrors_the_atet():
    ours = fit(DATA, replace=False).model.fit(alternative="greater").sensitivity([1, 2])
    mirror = MatchATC.from_formula("y ~ d | a + b", DATA.assign(d=1 - DATA["d"]), replace=False)
    theirs = mirror.fit(alternative="less").sensitivity([1, 2])
    assert_allclose(ours, theirs.iloc[:, [0, 2, 1, 4, 3]] * [1, -1, -1, -1, -1])


def test_binary_pairs_give_mcnemars_bound():
    y = np.r_[np.tile([1, 0], 40), np.tile([0, 1], 15), np.ones(120)]
    data = pd.DataFrame({"y": y, "d": 1 - np.arange(230) % 2, "pair": np.arange(230) // 2})
    res = MatchATET.from_formula("y ~ d | 1", data, exact="pair").fit(alternative="greater")
    assert_allclose(
        res.sensitivity(2)["pvalue"], stats.norm.sf((40 - 55 * 2 / 3) / np.sqrt(55 * 2 / 9))
    )
    with pytest.raises(NotApplicableError, match="no scale"):
        res.sensitivity(2, statistic="huber")


def test_other_designs_are_told_which_options_give_sets():
    with pytest.raises(NotApplicableError, match="Use replace=False, or n_neighbors=1"):
        fit(DATA, n_neighbors=3).sensitivity(2)
    with pytest.raises(NotApplicableError, match="MatchATET or MatchATC"):
        fit(DATA, estimand="ATE").sensitivity(2)
    with pytest.raises(OptionError, match="from 1"):
        fit(DATA).sensitivity([0.5])


def test_the_plot_shows_the_bounds_and_where_the_finding_is_lost():
    res = fit(DATA, replace=False)
    ax = res.plot_sensitivity(gammas=[1, 2, 9])
    pyplot.close("all")
    assert_allclose(ax.lines[-1].get_xdata(), res.sensitivity_value())
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(
        [heights.min(), heights.max()], res.sensitivity(9).iloc[0][["ci_lower", "ci_upper"]]
    )

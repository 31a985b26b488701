import io

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from te_match import NotApplicableError, OptionError
from tests.helpers import fit, ignores_doubts, simulated

DATA = simulated(300, ties=True)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@ignores_doubts
@pytest.mark.parametrize(("estimand", "arms"), [("ATET", [1]), ("ATC", [0]), ("ATE", [0, 1])])
def test_balance_equals_plain_weighted_statistics(estimand, arms):
    res = fit(DATA, estimand=estimand, n_neighbors=15, caliper=1.0)
    after, treated, x, w = res.balance().loc["a", "after"], DATA["d"] == 1, DATA["a"], res.weights
    means = [np.average(x[arm], weights=w[arm]) for arm in (treated, ~treated)]
    spread = np.sqrt(DATA.groupby("d")["a"].var()[arms].mean())
    gaps = [w[treated & (x <= v)].sum() - w[~treated & (x <= v)].sum() for v in x.unique()]
    assert_allclose(after["std_diff"], (means[0] - means[1]) / spread)
    assert_allclose(after["ks"], np.abs(gaps).max() / w[treated].sum())
    assert_allclose(after["n_control"], w[~treated].sum() ** 2 / (w[~treated] ** 2).sum())
    before = res.balance().loc["a", "before"]
    assert_allclose(before["ks"], stats.ks_2samp(x[treated], x[~treated]).statistic)
    assert before["n_treated"] == treated.sum()


def test_the_love_plot_shows_the_table():
    res, (_, given) = fit(DATA, metric="propensity"), pyplot.subplots()
    assert res.plot_balance(given) is given
    names = [label.get_text() for label in given.get_yticklabels()]
    assert set(names) == {"a", "b", "propensity score"}
    for line, stage in zip(given.get_legend_handles_labels()[0], ("before", "after"), strict=True):
        assert_allclose(line.get_xdata(), res.balance().loc[names, (stage, "std_diff")])


@pytest.mark.parametrize("variable", [None, "a"])
def test_the_overlap_plot_shows_each_arms_shares(variable):
    ax = fit(DATA).plot_overlap(variable=variable)
    assert_allclose([patch.get_data().values.sum() for patch in ax.patches], [1, 1, -1, -1])
    assert ax.get_xlabel() == (variable or "Estimated propensity score")


def test_the_inference_plot_shows_intervals_or_draws():
    res = fit(DATA)
    ax = res.plot_inference(inference=["ai", "wild", "block"], rng=0)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["ai", "wild"]
    assert_allclose(
        ax.get_legend_handles_labels()[0][0].get_segments()[0][:, 0], res.conf_int().iloc[0]
    )
    ax = res.model.fit("permutation", null=0.5, rng=0).plot_inference()
    assert_allclose(ax.lines[0].get_xdata(), res.params.iloc[0] - 0.5)
    assert_allclose(sum(bar.get_height() for bar in ax.patches), 1)


def test_dollar_signs_are_not_mathematics():
    name = r"$\pay_ and $"
    res = fit(
        DATA.assign(**{name: DATA["a"], name + "2": DATA["y"]}),
        f"Q({name + '2'!r}) ~ d | Q({name!r})",
    )
    for ax in (res.plot_balance(), res.plot_overlap(), res.plot_inference()):
        ax.figure.savefig(file := io.BytesIO())
        assert file.getvalue().startswith(b"\x89PNG")


def test_nothing_to_plot():
    with pytest.raises(NotApplicableError, match="no covariates"):
        fit(DATA, "y ~ d | 1", exact="g").plot_overlap()
    with pytest.raises(OptionError, match="'a', 'b'"):
        fit(DATA).plot_overlap(variable="z")


@pytest.mark.parametrize("methods", ["all", ["sandwich", "lipschitz"]])
def test_one_huge_interval_leaves_the_others_readable(methods):
    res, options = fit(simulated(200)), {"slopes": 3000, "rng": 0, "n_resamples": 49}
    ax = res.plot_inference(inference=methods, **options)
    table = res.compare(["sandwich", "lipschitz"], **options)[["ci_lower", "ci_upper"]]
    widths = table["ci_upper"] - table["ci_lower"]
    assert widths["lipschitz"] > 20 * widths["sandwich"]
    assert widths["sandwich"] > 0.2 * np.ptp(ax.get_xlim())
    written = [float(text.get_text()) for text in ax.texts]
    assert_allclose(written, table.loc["lipschitz"], rtol=0.01)

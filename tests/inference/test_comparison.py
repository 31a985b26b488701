import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match import NotApplicableError, OptionError, SmallSampleWarning
from te_match.inference import MOutOfN, Wild, comparison
from te_match.inference.base import IgnoresClusters, apply_method
from te_match.inference.cautions import FewTreated
from te_match.inference.registry import METHODS
from te_match.matching.search.reservoir import Reservoir
from te_match.results.comparison import MethodsSetAside, Recommendation
from te_match.simulation import FermanDesign
from tests.helpers import fit, ignores_doubts, simulated, words
from tests.notes import note_of, notes_of, warns

SIXTY = np.arange(700) % 60
REMATCHING = {"m-out-of-n", "subsampling", "efron"}
OLDER = {"methods": ["ai", "wild", "permutation", "sign-change", "rothe"]}


def ferman(n_treated, n_controls=500, **choices):
    return fit(FermanDesign(n_treated, n_controls).sample(0), "y ~ d | x", **choices)


@ignores_doubts
def test_rows_equal_separate_fits():
    res = fit(simulated(400))
    table = res.compare(rng=0, n_resamples=99, null=1, alpha=0.1)
    assert list(table.index) == list(METHODS)
    for name in ("wild", "efron", "permutation"):
        alone = res.model.fit(name, rng=0, n_resamples=99, null=1)
        expected = [
            alone.params.iloc[0],
            alone.bse.iloc[0],
            alone.pvalues.iloc[0],
            *alone.conf_int(0.1).iloc[0],
        ]
        assert_allclose(table.loc[name].iloc[:5].astype(float), expected)
    assert np.isnan(table.loc["block", "pvalue"])
    assert "metric='propensity'" in table.loc["block", "note"]
    assert "invalid" in table.loc["efron", "note"]
    assert "shared controls" in table.loc["wild-treated", "note"]
    assert fit(simulated(400), bias_adjust=True).compare("ai").loc["ai", "note"] == ""


@pytest.mark.parametrize("on_model", [True, False])
def test_methods_that_allow_for_the_clusters_come_first(on_model):
    data = FermanDesign(200, 500).sample(0).assign(school=SIXTY)
    on, later = [{}, {"cluster": "school"}][:: -1 if on_model else 1]
    res = fit(data, "y ~ d | x", "sandwich", **on).model.fit("sandwich", **later)
    table = res.compare(rng=0, n_resamples=99)
    assert list(table.index[:3]) == ["sandwich", "wild", "permutation-t"]
    assert sorted(table.index) == sorted(METHODS)
    summary = res.summary(inference="all", rng=0, n_resamples=99)
    shown = words(summary)
    set_aside = note_of(summary, MethodsSetAside)
    assert set_aside.n_methods == 13
    assert set_aside.advice in shown
    assert "bayesian" not in shown
    # Methods that are named keep their rows and their order.
    assert list(res.compare(["ai", "sandwich"]).index) == ["ai", "sandwich"]
    assert IgnoresClusters.short_label in words(res.summary(inference=["ai", "sandwich"]))


@ignores_doubts
@pytest.mark.parametrize(
    ("n_treated", "options", "rows", "absence"),
    [
        (200, {}, ["sandwich", "ai", "wild", "sign-change"], ""),
        (5, {"n_neighbors": 4}, ["sandwich", "ai", "wild", "permutation"], ""),
        (200, {"estimand": "ATE"}, ["sandwich", "ai", "wild"], ""),
        (200, {"cluster": SIXTY}, ["sandwich", "wild"], "No Abadie-Imbens variance allows for"),
        (200, {"sampling_weights": 1 + SIXTY}, ["sandwich", "ai", "wild"], ""),
        (1, {"n_neighbors": 30}, ["permutation"], "No Abadie-Imbens variance applies"),
    ],
)
def test_main_has_a_full_row_for_each_family_that_applies(n_treated, options, rows, absence):
    res = ferman(n_treated, **options)
    rows = [*rows, "permutation-t"]
    table = res.compare("main", rng=0, n_resamples=199)
    assert list(table.index) == rows
    assert table["pvalue"].notna().all()
    everything = res.compare([*METHODS.keys() - REMATCHING], rng=0, n_resamples=199)
    assert table.equals(everything.loc[rows])
    summary = res.summary(inference="main", rng=0, n_resamples=199)
    shown = words(summary)
    recommendation = note_of(summary, Recommendation)
    assert absence in table.attrs["advice"]
    assert recommendation.comparison.advice == table.attrs["advice"]
    assert recommendation.advice in shown
    assert "No randomization test" not in shown
    assert "does not apply; see notes" not in shown


@ignores_doubts
def test_main_runs_only_the_methods_that_it_shows(monkeypatch):
    res = ferman(200, inference="sandwich")
    ran = []

    def counting(method, estimate):
        ran.append(method.name)
        return apply_method(method, estimate)

    monkeypatch.setattr(comparison, "apply_method", counting)
    assert list(res.compare("main", rng=0).index[1:]) == ran


def test_main_takes_clusters_and_refuses_idle_options():
    res = ferman(200)
    rows = res.compare("main", cluster=SIXTY, rng=0).index
    assert list(rows) == ["sandwich", "wild", "permutation-t"]
    with pytest.raises(OptionError, match="no option 'slopes'"):
        res.compare("main", slopes=1)


@ignores_doubts
def test_a_simulation_takes_the_main_methods_by_name():
    table = ferman(30).placebo("main", 2, rng=0, n_resamples=19)
    tests = ["sign-change", "permutation", "permutation-t"]
    assert list(table.index) == ["sandwich", "ai", "wild", *tests]


@ignores_doubts
@pytest.mark.parametrize(
    ("family", "n_treated", "options", "expected"),
    [
        ("bootstrap", 200, {}, "wild"),
        ("bootstrap", 200, {"cluster": SIXTY}, "wild"),
        ("randomization", 200, {}, "permutation-t"),
        ("randomization", 200, {"estimand": "ATE", "cluster": SIXTY}, "permutation-t"),
        ("randomization", 1, {"n_neighbors": 30}, "permutation-t"),
    ],
)
def test_a_familys_name_fits_its_best_method(family, n_treated, options, expected):
    model = ferman(n_treated, **options).model
    res = model.fit(family, rng=0, null=0.1)
    assert res.inference.name == expected
    assert res.conf_int().equals(model.fit(expected, rng=0, null=0.1).conf_int())
    assert res.pvalues.equals(
        res.compare("main", rng=0)["pvalue"][[expected]].set_axis(res.pvalues.index)
    )


@ignores_doubts
def test_a_family_takes_its_own_options_and_passes_on_a_refusal():
    model = ferman(200).model
    assert model.fit("randomization", cluster=SIXTY, n_resamples=99).inference.is_clustered
    assert model.fit("bootstrap", multiplier="webb").inference.method.multiplier == "webb"
    with pytest.raises(OptionError, match="no option 'multiplier'"):
        model.fit("randomization", multiplier="webb")
    with pytest.raises(OptionError, match=r"fit\('permutation-t', cluster"):
        model.fit("permutation", cluster=SIXTY)
    with pytest.raises(NotApplicableError, match="only one matched treated unit"):
        ferman(1).model.fit("bootstrap")


def test_the_fitted_method_and_hypothesis_carry_over():
    res = fit(simulated(400)).model.fit("wild", null=1, alternative="less")
    table = res.compare(["wild", "ai"])
    assert table.loc["wild", "pvalue"] == res.pvalues.iloc[0]
    assert table.loc["ai", "pvalue"] == res.model.fit(null=1, alternative="less").pvalues.iloc[0]


def test_labels_and_options():
    res = fit(simulated(400))
    twins = [MOutOfN(gamma=0.5), MOutOfN(gamma=0.7)]
    assert list(res.compare(twins, rng=0).index) == [
        "m-out-of-n(gamma=0.5)",
        "m-out-of-n(gamma=0.7)",
    ]
    assert list(res.compare({"mine": Wild(rng=0)}).index) == ["mine"]
    with pytest.raises(OptionError, match="no option 'gamma'"):
        res.compare(["ai", "wild"], gamma=0.5)
    with pytest.raises(OptionError, match="listed twice"):
        res.compare(["ai", "ai"])
    with pytest.raises(OptionError, match="would be ignored"):
        res.summary(rng=0)


@ignores_doubts
@pytest.mark.parametrize(
    ("res", "options", "expected"),
    [
        (lambda: ferman(200), {}, ["sandwich"]),
        (lambda: ferman(200), {"methods": ["wild", "ai"]}, ["ai"]),
        (lambda: ferman(200), {"cluster": SIXTY}, ["sandwich"]),
        (lambda: ferman(200), {"cluster": SIXTY, "methods": ["ai", "wild"]}, ["wild"]),
        (lambda: ferman(200), {"cluster": SIXTY % 3, "methods": ["ai", "wild"]}, []),
        (lambda: ferman(200).model.fit("wild", cluster=SIXTY), {"methods": "ai"}, []),
        (lambda: ferman(200).model.fit("wild", cluster=SIXTY), {}, ["sandwich"]),
        (lambda: ferman(5), {}, ["sandwich"]),
        (lambda: ferman(20), OLDER, ["sign-change"]),
        (lambda: ferman(5, n_neighbors=4), OLDER, ["permutation"]),
        (lambda: ferman(25, 50, n_neighbors=10), OLDER, ["permutation"]),
        (lambda: ferman(5), OLDER, []),
        (lambda: ferman(1, n_neighbors=30), {}, ["permutation"]),
        (lambda: ferman(20), {"methods": ["permutation-t", "sign-change"]}, ["sign-change"]),
        (lambda: ferman(20), {"methods": ["permutation-t", "efron"]}, ["permutation-t"]),
        (lambda: ferman(200), {"methods": ["efron", "wild-treated"]}, []),
    ],
)
def test_the_row_to_report(res, options, expected):
    assert (
        list(res().compare(rng=0, n_resamples=399, **options).query("recommended").index)
        == expected
    )


@ignores_doubts
def test_few_treated_are_pointed_to_randomization_tests():
    assert "permutation" in str(ferman(49).summary())
    assert not notes_of(ferman(50), FewTreated)
    assert not note_of(ferman(5), FewTreated).can_permute  # five pairs could never reject
    for n_treated in (5, 50):
        assert "permutation" not in str(ferman(n_treated).summary())
    with warns(FewTreated, n_units=10, can_permute=True):
        ferman(10)
    with pytest.warns(SmallSampleWarning) as caught:
        ferman(10)
    assert caught[0].filename.endswith("helpers.py")


@ignores_doubts
@pytest.mark.parametrize("options", [{}, {"bias_adjust": True, "freq_weights": "w"}])
def test_all_methods_share_one_search_for_variances(monkeypatch, options):
    model, searches, search = (
        fit(simulated(400), inference="sandwich", **options).model,
        [],
        Reservoir.nearest,
    )
    monkeypatch.setattr(Reservoir, "nearest", lambda *a, **k: searches.append(1) or search(*a, **k))
    fixed_matches = set(METHODS) - {"efron", "m-out-of-n", "subsampling"}
    model.fit().compare(sorted(fixed_matches), rng=0, n_resamples=19)
    assert len(searches) == 1

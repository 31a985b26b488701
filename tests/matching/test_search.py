"""Every search path gives brute force's matches, ties included."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import LimitError, MatchATE, MatchATET
from te_match.matching.search import cells, indexes
from te_match.matching.search import reservoir as search
from te_match.views import design_of
from tests import brute_force
from tests.helpers import fit, ignores_doubts, numbers, share_matrix, simulated


@ignores_doubts
@pytest.mark.parametrize(
    ("index", "n_columns"),
    [(indexes.SortedIndex, 1)]
    + [(index, k) for index in (indexes.TreeIndex, indexes.ProductIndex) for k in (1, 3, 12)],
)
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("extra", [{}, {"exact": True}, {"exact": True, "caliper": 1.9}])
def test_each_index_agrees_with_brute_force(monkeypatch, index, n_columns, ties, extra):
    monkeypatch.setattr(search, "build_index", index)
    monkeypatch.setattr(search, "_CANDIDATES_AT_ONCE", 500)
    monkeypatch.setattr(cells, "_CURVE_FROM_ROWS", 10)
    monkeypatch.setattr(indexes, "_PRODUCT_BLOCK", 5000)
    rng = np.random.default_rng(n_columns)
    x = rng.integers(3, size=(400, n_columns)) / 10 if ties else rng.normal(size=(400, n_columns))
    y, d = rng.normal(size=400), rng.random(400) < 0.4
    if extra:
        extra = extra | {"exact": np.minimum(rng.geometric(0.5, 400), 7)}
    choices = {"n_neighbors": 2, "metric": "euclidean"} | extra
    res = MatchATE(y, d, x, **choices).fit()
    expected = brute_force.match(y, d, x, "ATE", **choices)
    assert_allclose(share_matrix(res, 400), expected.shares)
    assert_allclose(res.bse.iloc[0], brute_force.std_error(expected))


def assert_finds_nearest(index, queries, reservoir):
    distances = np.linalg.norm(queries[:, None] - reservoir, axis=2)
    assert (index.query(queries, None, 3)[1] == np.argsort(distances, axis=1)[:, :3]).all()


@pytest.mark.parametrize("stray", [0, 9999])
@pytest.mark.parametrize("offset", [0, 1e-5, 1])
def test_products_settle_differences_too_small_for_float32(monkeypatch, stray, offset):
    monkeypatch.setattr(indexes, "TreeIndex", None)  # the products must do it alone
    rng = np.random.default_rng(0)
    reservoir = rng.normal(size=(200, 15)).repeat(6, axis=0) + 1e-7 * rng.normal(size=(1200, 15))
    queries = reservoir[1::7] + offset * rng.normal(size=reservoir[1::7].shape) / 4
    reservoir[0, 0] += stray
    assert_finds_nearest(indexes.build_index(reservoir, None), queries, reservoir)


def test_a_tree_takes_over_when_one_axis_dwarfs_the_others():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4300, 12))
    x[:, 0] = rng.lognormal(9, 1, len(x))
    reservoir, queries = x[300:], x[:300]
    assert 0 < np.isnan(indexes._nearest_by_products(queries, reservoir, 3)[0][:, 0]).mean() < 1
    assert_finds_nearest(indexes.ProductIndex(reservoir, None), queries, reservoir)


def test_a_stratified_tree_survives_a_rebuild_by_another_thread(monkeypatch):
    rng = np.random.default_rng(0)
    reservoir, stratum = rng.normal(size=(200, 2)), np.arange(200) // 50
    index, tree, interrupted = indexes.TreeIndex(reservoir, stratum), indexes.cKDTree, []

    def build(*args, **options):
        if not interrupted:
            interrupted.append(True)
            with ThreadPoolExecutor(1) as other:
                other.submit(index.query, 1e6 * reservoir, stratum, 1).result(timeout=30)
        return tree(*args, **options)

    monkeypatch.setattr(indexes, "cKDTree", build)
    for _ in range(2):
        assert (index.query(reservoir, stratum, 1)[1].ravel() == np.arange(200)).all()


@ignores_doubts
@pytest.mark.parametrize("ties", [False, True])
def test_a_narrow_caliper_on_one_covariate(ties):
    data = simulated(900, ties=ties).assign(a=lambda frame: np.arange(900) % 211 / 7)
    res = fit(data, caliper={"a": 0.01}, n_neighbors=3)
    expected = brute_force.match(
        data["y"], data["d"], data[["a", "b"]], n_neighbors=3, caliper=[0.01, np.inf]
    )
    assert len(res.unmatched) > 0
    assert_allclose(share_matrix(res, 900), expected.shares)


@ignores_doubts
def test_rounding_error_ties_but_a_real_difference_does_not():
    assert 0.2 - 0.1 != 0.3 - 0.2
    tied = MatchATET([0, 1, 3], [1, 0, 0], [0.2, 0.1, 0.3]).fit()
    apart = MatchATET([0, 1, 3], [1, 0, 0], [0.2, 0.1, 0.3 + 1e-11]).fit()
    assert (tied.params.iloc[0], apart.params.iloc[0]) == (-2, -1)


def test_an_outlier_does_not_blur_the_other_distances():
    data = simulated(200)
    far = pd.concat([data, data[data["d"] == 0].head(1).assign(a=1e14)], ignore_index=True)
    assert fit(far, "y ~ d | a").matches["match"].equals(fit(data, "y ~ d | a").matches["match"])


def test_many_identical_rows_are_a_few_cells():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(200_000, 4)), columns=["d", "a", "b", "c"])
    data["y"] = data["a"] * data["d"] + rng.normal(size=len(data))
    res = fit(data, "y ~ d | a + b + c")
    groups = data.groupby(["d", "a", "b", "c"])["y"]
    expected = np.average(groups.mean()[1] - groups.mean()[0], weights=groups.size()[1])
    assert_allclose(res.params.iloc[0], expected)
    assert len(design_of(res).cells) == 16
    assert_allclose(numbers(fit(data, "y ~ d | 1", exact=["a", "b", "c"])), numbers(res))
    with pytest.raises(LimitError, match=r"matched pairs.*\.weights"):
        _ = res.matches


def test_a_tolerance_that_ties_everything_is_refused(monkeypatch):
    monkeypatch.setattr(search, "MAX_CELL_PAIRS", 1000)
    with pytest.raises(LimitError, match="Lower tie_tolerance"):
        fit(simulated(200), tie_tolerance=1e6)


def test_a_sample_of_the_queries_is_enough_to_refuse_a_tolerance(monkeypatch):
    searched, closest = [], search.Reservoir._closest

    def counting(reservoir, queries, k, calipers):
        searched.append(len(queries) * k)
        return closest(reservoir, queries, k, calipers)

    monkeypatch.setattr(search.Reservoir, "_closest", counting)
    monkeypatch.setattr(search, "MAX_CELL_PAIRS", 1_000_000)
    with pytest.raises(LimitError, match="Lower tie_tolerance"):
        fit(simulated(30_000), tie_tolerance=1e6)
    assert sum(searched) < search.MAX_CELL_PAIRS / 10


def test_a_large_pool_in_tight_clumps_goes_straight_to_the_tree(monkeypatch):
    monkeypatch.setattr(indexes, "_PROBED_VALUES", 0)
    rng = np.random.default_rng(0)
    spread = rng.standard_normal((6000, 30))
    clumped = 100 * np.eye(30)[np.arange(6000) % 30] + spread * (np.arange(30) == 0)
    assert isinstance(indexes.build_index(spread, None), indexes.ProductIndex)
    index = indexes.build_index(clumped[50:], None)
    assert isinstance(index, indexes.TreeIndex)
    assert_finds_nearest(index, clumped[:50], clumped[50:])

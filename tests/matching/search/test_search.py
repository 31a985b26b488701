"""Every search path gives brute force's matches, ties included."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from te_match import LimitError, MatchATE, MatchATET
from te_match.common import cores
from te_match.matching.search import cells, indexes, leaves
from te_match.matching.search import reservoir as search
from tests import brute_force
from tests.helpers import design_of, fit, ignores_doubts, numbers, share_matrix, simulated


@ignores_doubts
@pytest.mark.parametrize(
    ("index", "n_columns"),
    [(indexes.SortedIndex, 1)]
    + [
        (index, k)
        for index in (indexes.TreeIndex, indexes.ForestIndex, indexes.ProductIndex)
        for k in (1, 3, 12)
    ],
)
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("extra", [{}, {"exact": True}, {"exact": True, "caliper": 1.9}])
def test_each_index_agrees_with_brute_force(monkeypatch, index, n_columns, ties, extra):
    monkeypatch.setattr(search, "build_index", index)
    monkeypatch.setattr(search, "_CANDIDATES_AT_ONCE", 500)
    monkeypatch.setattr(cells, "_CURVE_FROM_ROWS", 10)
    monkeypatch.setattr(indexes, "SMALLEST_LEAF", 1)
    monkeypatch.setattr(indexes, "QUERIES_AT_ONCE", 70)
    monkeypatch.setattr(leaves, "_PRODUCTS_AT_ONCE", 100)
    rng = np.random.default_rng(n_columns)
    x = rng.integers(3, size=(400, n_columns)) / 10 if ties else rng.normal(size=(400, n_columns))
    y = rng.normal(size=400)
    d = rng.random(400) < 0.4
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


@pytest.mark.parametrize("stray", [0, 9999, 1e14, 1e60])
@pytest.mark.parametrize("offset", [0, 1e-5, 1])
def test_products_settle_differences_too_small_for_float32(stray, offset):
    rng = np.random.default_rng(0)
    reservoir = rng.normal(size=(200, 15)).repeat(6, axis=0) + 1e-7 * rng.normal(size=(1200, 15))
    queries = reservoir[1::7] + offset * rng.normal(size=reservoir[1::7].shape) / 4
    reservoir[0, 0] += stray
    assert_finds_nearest(indexes.ProductIndex(reservoir, None), queries, reservoir)


def awkward_points(kind, n_points, rng):
    """Points in 12 dimensions of a kind that strains a search: skewed, clumped, tied or remote."""
    x = rng.normal(size=(n_points, 12))
    if kind == "income":
        x[:, 0] = rng.lognormal(9, 1, n_points)
    if kind == "clumps":
        x = 100 * np.eye(12)[np.arange(n_points) % 12] + x * (np.arange(12) == 0)
    if kind == "dummies":
        x[:, 2:] = 3 * (x[:, 2:] > 1.5)
    if kind == "lattice":
        x = np.round(x / 2) / 10
    if kind == "all scales":
        x *= 10.0 ** rng.integers(-60, 60, size=(n_points, 1))
    return x + 1e9 * (kind == "far off")


@pytest.mark.parametrize("k", [1, 5, 300])
@pytest.mark.parametrize(
    "kind", ["normal", "income", "clumps", "dummies", "lattice", "all scales", "far off"]
)
def test_products_find_the_nearest_distances_on_awkward_data(monkeypatch, kind, k):
    monkeypatch.setattr(indexes, "SMALLEST_LEAF", 1)
    queries, reservoir = np.split(awkward_points(kind, 3200, np.random.default_rng(k)), [200])
    distance, found = indexes.ProductIndex(reservoir, None).query(queries, None, k)
    every = cdist(queries, reservoir)
    assert_allclose(distance, np.sort(every)[:, :k], rtol=1e-14)
    assert_allclose(np.take_along_axis(every, found, 1), distance, rtol=1e-14)
    assert (np.diff(np.sort(found)) > 0).all()


def test_products_order_ties_alike_on_any_number_of_threads(monkeypatch):
    points = awkward_points("lattice", 5000, np.random.default_rng(0))
    found = []
    for n_cores in (1, 2):
        monkeypatch.setattr(cores, "usable_cores", lambda n_cores=n_cores: n_cores)
        found.append(indexes.ProductIndex(points[2500:], None).query(points[:2500], None, 4)[1])
    assert (found[0] == found[1]).all()


@pytest.mark.parametrize("kind", ["normal", "income", "clumps", "dummies"])
def test_products_are_chosen_only_where_the_points_fill_their_dimensions(kind):
    index = indexes.build_index(awkward_points(kind, 6000, np.random.default_rng(0)), None)
    assert isinstance(index, indexes.ProductIndex if kind == "normal" else indexes.TreeIndex)


def test_a_stratified_tree_survives_a_rebuild_by_another_thread(monkeypatch):
    rng = np.random.default_rng(0)
    reservoir = rng.normal(size=(200, 2))
    stratum = np.arange(200) // 50
    index = indexes.TreeIndex(reservoir, stratum)
    tree = indexes.cKDTree
    interrupted = []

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
    searched = []
    closest = search.Reservoir._closest

    def counting(reservoir, queries, k, calipers):
        searched.append(len(queries) * k)
        return closest(reservoir, queries, k, calipers)

    monkeypatch.setattr(search.Reservoir, "_closest", counting)
    monkeypatch.setattr(search, "MAX_CELL_PAIRS", 1_000_000)
    with pytest.raises(LimitError, match="Lower tie_tolerance"):
        fit(simulated(30_000), tie_tolerance=1e6)
    assert sum(searched) < search.MAX_CELL_PAIRS / 10

"""A search starts no more threads than it has been allowed."""

import os

import joblib
import numpy as np
import pytest

from te_match.common import cores
from te_match.matching.search import indexes


@pytest.fixture(autouse=True)
def six_of_many_cores(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    for name in cores._THREAD_LIMITS:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("limit", "expected"), [("", 6), ("2", 2), ("3,2", 3), ("40", 6), ("0", 6), ("many", 6)]
)
def test_a_tree_respects_affinity_and_thread_limits(monkeypatch, limit, expected):
    asked = []

    class Tree(indexes.cKDTree):
        def query(self, *args, workers, **options):
            asked.append(workers)
            return super().query(*args, **options)

    monkeypatch.setattr(indexes, "cKDTree", Tree)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    points = np.random.default_rng(0).normal(size=(2000, 2))
    indexes.TreeIndex(points, None).query(points, None, 2)
    assert asked == [expected]


def test_a_joblib_thread_uses_one_core():
    tasks = [joblib.delayed(cores.usable_cores)()] * 2
    assert joblib.Parallel(2, backend="threading")(tasks) == [1, 1]
    assert joblib.Parallel(1)(tasks) == [6, 6]
    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert cores.usable_cores() == 6


def test_a_dask_task_uses_one_core():
    distributed = pytest.importorskip("distributed")
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(processes=False, n_workers=1, **local) as client:
        assert client.submit(cores.usable_cores).result(timeout=60) == 1
        assert cores.usable_cores() == 6

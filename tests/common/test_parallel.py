import io
import os
import pickle
import sys

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from te_match.common.cores import one_blas_thread
from te_match.common.parallel import UNSET_JOBS, run_seeded
from te_match.inference import Wild
from tests.helpers import fit, ignores_doubts, simulated


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def process_ids(n_jobs=1, progress=False):
    options = {"rng": 0, "n_jobs": n_jobs, "progress": progress, "label": "runs"}
    return set(run_seeded(lambda *_: os.getpid(), 4, **options))


@pytest.mark.parametrize("stream", [Terminal, Notebook, io.StringIO])
@pytest.mark.parametrize("progress", [None, True, False])
@pytest.mark.parametrize("is_slow", [False, True])
def test_a_bar_shows_on_request_or_when_a_watched_run_is_slow(
    monkeypatch, stream, progress, is_slow
):
    monkeypatch.setattr("te_match.common.progress._QUIET_SECONDS", -1 if is_slow else float("inf"))
    monkeypatch.setattr(sys, "stderr", stream())
    process_ids(progress=progress)
    expected = is_slow and stream is not io.StringIO if progress is None else progress
    assert ("runs" in sys.stderr.getvalue()) == expected


@ignores_doubts
def test_a_resampling_method_labels_its_bar(capsys):
    fit(simulated()).model.fit("efron", n_resamples=99, rng=0, progress=True)
    assert "efron" in capsys.readouterr().err


@pytest.mark.parametrize("progress", [None, True])
def test_work_is_done_without_a_usable_error_stream(monkeypatch, progress):
    monkeypatch.setattr("te_match.common.progress._QUIET_SECONDS", -1)
    closed = Terminal()
    closed.close()
    for stream in None, closed:
        monkeypatch.setattr(sys, "stderr", stream)
        assert process_ids(progress=progress) == {os.getpid()}


def test_only_unset_jobs_follow_the_enclosing_configuration():
    here = {os.getpid()}
    unset = pickle.loads(pickle.dumps(UNSET_JOBS))
    assert repr(unset) == "1"
    assert process_ids(unset) == here
    with joblib.parallel_config(n_jobs=2):
        assert not process_ids(unset) & here
        assert process_ids(1) == here


def test_resampling_follows_the_configuration_unless_given_n_jobs(monkeypatch):
    model = fit(simulated()).model
    calls = []
    parallel = joblib.Parallel
    monkeypatch.setattr(joblib, "Parallel", lambda **given: calls.append(1) or parallel(**given))
    with joblib.parallel_config(backend="threading", n_jobs=2):
        local = model.fit("wild", rng=0, n_jobs=1)
        assert not calls
        assert model.fit(Wild(), rng=0).bse.equals(local.bse)
        assert calls


def test_unset_jobs_do_not_import_joblib(monkeypatch):
    monkeypatch.delitem(sys.modules, "joblib")
    assert process_ids(UNSET_JOBS) == process_ids(None) == {os.getpid()}
    assert "joblib" not in sys.modules


def blas_threads():
    """R, if it is loaded, has a BLAS of its own, which the library does not use."""
    own = [pool for pool in threadpool_info() if "site-packages" in pool["filepath"]]
    return {pool["num_threads"] for pool in own if pool["user_api"] == "blas"}


def test_runs_do_not_depend_on_the_number_of_blas_threads():
    def invert(_, rng):
        x = rng.normal(size=(1001, 250))
        return np.linalg.inv(x.T @ x)

    inverses = []
    for n_threads in 1, 2:
        with threadpool_limits(n_threads):
            inverses += run_seeded(invert, 1, rng=0, n_jobs=1, progress=False, label="")
    assert np.array_equal(*inverses)


def test_the_blas_limit_lasts_until_the_last_of_overlapping_runs_ends():
    with threadpool_limits(2):
        if blas_threads() != {2}:
            pytest.skip("this BLAS takes no limit")
        first = one_blas_thread()
        second = one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == {2}

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from te_match import NotApplicableError
from te_match.r import session

live = pytest.mark.usefixtures("live_r")
# Each treated unit's neighbour has an outcome lower by 1, 2 and 6.
PAIRS = {
    "Y": np.array([1.0, 2, 6, 0, 0, 0]),
    "Tr": np.array([1, 1, 1, 0, 0, 0]),
    "X": np.array([1, 5, 9, 1.1, 5.1, 9.1]),
}
START_R = """
import signal, sys, threading
import numpy as np
from te_match.r import session

caught = []
signal.signal(signal.SIGINT, lambda *_: caught.append("mine"))
arguments = {"Y": np.arange(6.0), "Tr": np.arange(6) % 2, "X": np.arange(6) // 2}
match = lambda: caught.append(round(session.run_match(arguments).estimate))
worker = threading.Thread(target=match)
if sys.argv[1] == "worker":
    worker.start(), worker.join(), match()
else:
    match(), worker.start(), worker.join()
signal.raise_signal(signal.SIGINT)
print(*caught)
"""


@live
@pytest.mark.parametrize("starter", ["main", "worker"])
def test_any_thread_may_start_r_and_the_interrupt_handler_stays(starter):
    command = [sys.executable, "-c", START_R, starter]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False
    )
    assert done.stdout.split() == ["1", "1", "mine"], done.stderr


@live
def test_threads_take_turns():
    def estimate(scale):
        return session.run_match(PAIRS | {"Y": scale * PAIRS["Y"]}).estimate

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(estimate, range(1, 41))) == pytest.approx(3 * np.arange(1, 41))


@live
def test_the_seed_is_left_as_it_was():
    tied = PAIRS | {"X": np.array([1, 1, 2, 1, 1, 2]), "replace": False, "ties": False}
    expected = session.call("function() { set.seed(1); runif(1) }", {})
    session.call("function() { set.seed(1); 0 }", {})
    session.run_match(tied)
    assert session.call("function() runif(1)", {}) == expected
    session.call("function() { rm('.Random.seed', envir = globalenv()); 0 }", {})
    session.run_match(tied)
    assert not session.call("function() exists('.Random.seed', globalenv())", {})[0]


@live
def test_warnings_are_returned():
    assert session.run_match(PAIRS).warnings == ()
    many = np.random.default_rng(0).normal(size=(6, 5))
    found = session.run_match(PAIRS | {"BiasAdjust": True, "Z": many})
    assert found.estimate == pytest.approx(3)
    assert "BiasAdjust" in " ".join(found.warnings)
    with pytest.raises(NotApplicableError, match=r"no valid matches\. .*caliper"):
        session.run_match(PAIRS | {"caliper": 1e-3})


@pytest.mark.skipif(os.name == "nt", reason="uses a shell script for R")
@pytest.mark.parametrize(("version", "wanted"), [("4.1.3", "==3.5.17"), ("4.6.0", "upgrade rpy2")])
def test_the_advice_suits_the_r_in_r_home(monkeypatch, tmp_path, version, wanted):
    monkeypatch.setenv("R_HOME", str(tmp_path))
    assert "not found in R_HOME" in session._what_to_install()
    program = tmp_path / "bin" / "R"
    program.parent.mkdir()
    program.write_text(f"#!/bin/sh\necho 'R version {version} (2000-01-01)'\n")
    program.chmod(0o755)
    problem, first, second = session._what_to_install().splitlines()
    assert f"R {version[:3]}." in problem
    assert first.strip() == "pip uninstall -y rpy2 rpy2-rinterface rpy2-robjects"
    assert second.endswith(wanted)


@pytest.mark.parametrize(
    ("r_version", "platform", "arguments"),
    [
        ((4, 4), "darwin", "rpy2==3.5.17"),
        ((4, 2), "win32", "rpy2==3.6.6 rpy2-rinterface==3.6.5 rpy2-robjects==3.6.4"),
        ((4, 5), "win32", "--upgrade rpy2"),
    ],
)
def test_the_advice_suits_the_system(r_version, platform, arguments):
    assert session._suitable_rpy2(r_version, platform) == arguments

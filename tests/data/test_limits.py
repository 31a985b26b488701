"""Inside a limit the job finishes; outside it, the refusal comes before the memory is taken."""

import subprocess
import sys
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from te_match import LimitError, MatchATET
from te_match.data import capacity
from te_match.model.build import working_copies
from te_match.model.options import DEFAULTS
from tests.helpers import FORMULA, fit, ignores_doubts, simulated

UNDER_A_CAP = """
import resource, numpy as np, te_match
from tests.data.test_limits import wide

data, formula = wide(100_000), "y ~ d | a + C(g)"
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 640 * 2**20,) * 2)
try:
    te_match.MatchATET.from_formula(formula, data)
except te_match.LimitError as error:
    print("exact=" in str(error))
print(te_match.MatchATET.from_formula("y ~ d | a", data, exact="g").fit().nobs)
print(te_match.MatchATET.from_formula(formula, data.head(10_000)).fit().nobs)
"""


def wide(n_rows, n_levels=200):
    rows = np.arange(n_rows)
    data = pd.DataFrame({"id": rows, "g": rows % n_levels, "q": rows % 97, "w": 1 + rows % 3})
    return data.assign(y=np.sin(rows), a=np.cos(rows), d=rows // n_levels % 10 == 0)


@contextmanager
def peak_below(n_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < n_bytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("n_rows", "terms", "message"),
    [
        (300_000, "C(id)", r"'C\(id\)' has 300,000 levels.*exact="),
        (300_000, "C(g):C(q)", "design columns; the limit is 1,000"),
        (1_100_000, "C(g):C(w) + C(g) + C(q) + a:C(q)", "limit of 1,000,000,000 values.*exact="),
    ],
)
def test_limits_come_before_memory_is_taken(n_rows, terms, message):
    data = wide(n_rows)
    # Each design would take at least 900 values for each row.
    with peak_below(30 * 8 * n_rows), pytest.raises(LimitError, match=message):
        fit(data, f"y ~ d | {terms}")


def test_arrays_are_refused_before_they_are_copied(monkeypatch):
    data = wide(20_000)
    monkeypatch.setattr(capacity, "free_bytes", lambda: 2**28)
    for n_columns, message in (3000, "3,000 design columns"), (900, "0.25 GiB is free"):
        covariates = np.broadcast_to(0.0, (20_000, n_columns))
        with peak_below(10**7), pytest.raises(LimitError, match=message):
            MatchATET(data["y"], data["d"], covariates)


def test_the_limit_on_values_is_inclusive(monkeypatch):
    monkeypatch.setattr(capacity, "MAX_DESIGN_VALUES", 240)
    assert fit(simulated(120)).nobs == 120
    with pytest.raises(LimitError, match="121 rows of 2 design columns"):
        fit(simulated(121))


@ignores_doubts
def test_identifiers_and_huge_counts():
    data = simulated(120)
    with pytest.raises(LimitError, match="identifier"):
        fit(data.assign(name=[f"person {i}" for i in range(120)]), "y ~ d | a + name")
    census = MatchATET.from_formula(FORMULA, data, freq_weights=data["w"] * 10**7)
    assert census.fit().bse.iloc[0] > 0
    with peak_below(10**7), pytest.raises(LimitError, match="unit by unit"):
        census.fit("wild")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metric": "propensity", "bias_adjust": True},
        {"metric": "prognostic"},
        {"caliper": 0.5, "replace": False, "assignment": "greedy", "freq_weights": "w"},
    ],
    ids=str,
)
def test_the_estimate_of_memory_covers_the_real_peak(options):
    data = wide(12_000)
    counts = data["w"].to_numpy(float) if "freq_weights" in options else None
    copies = working_copies(DEFAULTS | options, counts)
    # Searches take a fixed 16 MiB or so besides.
    with peak_below(copies * 8 * 12_000 * 201 + 2**24):
        fit(data, "y ~ d | a + C(g)", **options).balance()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_under_ulimit_the_advice_and_a_smaller_job_work():
    command = [sys.executable, "-c", UNDER_A_CAP]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False
    )
    assert done.stdout.split() == ["True", "100000", "10000"], done.stderr


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step\n",
            "sys/fs/cgroup/job/step/memory.max": "max\n",
            "sys/fs/cgroup/job/memory.max": "9000\n",
            "sys/fs/cgroup/job/memory.current": "5000\n",
            "sys/fs/cgroup/job/memory.stat": "anon 4000\ninactive_file 700\nactive_file 300\n",
        },
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/abc\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "9000\n",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": "5000\n",
            "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 1000\n",
        },
    ],
)
def test_a_cap_on_an_enclosing_cgroup_counts(monkeypatch, tmp_path, files):
    for name, text in (files | {"proc/meminfo": "MemAvailable:  100 kB\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(capacity, "_ROOT", tmp_path)
    assert capacity.free_bytes() == 5000
    (tmp_path / "proc/self/cgroup").unlink()
    assert capacity.free_bytes() == 102_400

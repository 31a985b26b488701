"""Time `joint` on many models of one frame, and print its table for docs/performance.md."""

import numpy as np

from te_match import joint
from tests.benchmarks import workloads as w
from tests.benchmarks.tables import alone, duration, row, table


def time_joint(rows, sizes):
    """Seconds to join each of these numbers of fits. Each has its own outcome and its own model."""
    data = w.make_data(rows)
    rng = np.random.default_rng(1)
    frames = (data.assign(y=data["y"] + rng.standard_normal(rows)) for _ in range(max(sizes)))
    results = [w.whole_call(frame)() for frame in frames]
    return [w.median_seconds(lambda n=n: joint(dict(enumerate(results[:n])))) for n in sizes]


def joining():
    table("Rows", "`joint` of 10 models", "Of 100", "Ratio")
    for rows in (2_000, 20_000):
        few, many = alone(time_joint, rows, (10, 100))
        row(f"{rows:,}", duration(few), duration(many), f"{many / few:.1f}")

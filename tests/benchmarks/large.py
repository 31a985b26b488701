"""Time the two costliest large jobs, by processor time on one thread.

That compares the work done, whatever else the machine is running.
"""

import os
import time
import warnings
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit

from te_match import MatchATC, MatchATET, MatchWarning
from te_match.inference.analytic import estimated_score
from tests.benchmarks import workloads as w
from tests.benchmarks.tables import SCORE, alone, duration, row, table


def on_one_thread(function, *args):
    with patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"):
        return alone(function, *args)


def in_turn(*calls):
    """The least processor time of each call, over two rounds of them all."""
    times = np.empty((2, len(calls)))
    for place in np.ndindex(times.shape):
        started = time.process_time()
        calls[place[1]]()
        times[place] = time.process_time() - started
    return times.min(axis=0)


def time_score(n_rows, kind):
    data = w.make_data(n_rows, 20, kind)
    return in_turn(*(w.whole_call(data, "ai", SCORE, known_score=known) for known in (False, True)))


def score():
    table("Rows", "Outcome", "Default `fit()`", "`known_score=True`", "Ratio")
    for n_rows, kind, name in (
        (100_000, "normal", "Linear"),
        (200_000, "normal", "Linear"),
        (400_000, "normal", "Linear"),
        (800_000, "normal", "Linear"),
        (400_000, "costs", "Skewed costs, with an effect that varies"),
    ):
        default, known = on_one_thread(time_score, n_rows, kind)
        row(f"{n_rows:,}", name, duration(default), duration(known), f"{default / known:.1f}")


def time_search(n_rows, n_covariates, with_faiss):
    """Our whole design against faiss's search alone, on data that are ready in float32."""
    data = w.make_data(n_rows, n_covariates)
    names = w.covariates_of(data)
    calls = [lambda: MatchATET.from_formula("~ d | " + " + ".join(names), data, n_neighbors=4)]
    if with_faiss:
        import faiss

        arms = [np.ascontiguousarray(data[names][data["d"] == arm], "float32") for arm in (1, 0)]
        calls.append(lambda: faiss.knn(*arms, 4))
    return in_turn(*calls)


def search():
    table("Covariates", "te_match", "faiss's `knn`", "Ratio")
    for n_covariates in (6, 7, 8, 9, 10, 12, 20):
        with_faiss = n_covariates in (10, 20) and find_spec("faiss") is not None
        ours, *theirs = on_one_thread(time_search, 160_000, n_covariates, with_faiss)
        peer = [duration(theirs[0]), f"{ours / theirs[0]:.2f}"] if theirs else ["", ""]
        row(str(n_covariates), duration(ours), *peer)


def random_study(rng):
    """Covariates and a treatment, and outcomes of five kinds."""
    n_covariates = rng.choice([3, 6, 10, 20])
    n_rows = 400_000 if n_covariates == 3 else 120_000
    x = rng.standard_normal((n_rows, n_covariates))
    if rng.random() < 0.5:
        x[:, 2::2] = x[:, 2::2] > 0.7
        x[:, 1] = np.exp(x[:, 1] / 2)
    selection, level, effect = rng.normal(0, n_covariates**-0.5, (3, n_covariates)) @ x.T
    treated = rng.random(n_rows) < expit(rng.uniform(-3.5, 0.5) + rng.uniform(0.2, 1.2) * selection)
    noise = rng.standard_normal(n_rows)
    outcomes = {
        "Linear, with a constant effect": level + treated + noise,
        "An effect that varies far more than the noise": level + 3 * treated * effect + noise,
        "Curved, with a jump": np.sin(2 * level) + treated * (effect**2 + (level > 0)) + noise / 3,
        "Skewed costs": np.exp(level / 2 + treated * effect / 2 + 1.5 * noise),
        "A rare event": 1.0 * (rng.random(n_rows) < expit(-5 + level + treated * effect)),
    }
    return x, treated, outcomes


def sampling_errors(seed):
    """By outcome, the relative change in the standard error from matching only a sample."""
    warnings.simplefilter("ignore", MatchWarning)
    rng = np.random.default_rng(seed)
    x, treated, outcomes = random_study(rng)
    model = (MatchATET, MatchATC)[seed % 2]
    options = SCORE | {"n_neighbors": int(rng.choice([1, 1, 4]))}
    options["link"] = str(rng.choice(["logit", "probit"]))
    std_errors = []
    for limit in (estimated_score._ALL_MATCHED_UP_TO, np.inf):
        with patch.object(estimated_score, "_ALL_MATCHED_UP_TO", limit):
            design = model(None, treated, x, **options)
            fits = {name: design.with_outcome(y).fit() for name, y in outcomes.items()}
        std_errors.append(pd.Series({name: fit.bse.item() for name, fit in fits.items()}))
    return (std_errors[0] / std_errors[1] - 1).abs()


def sampling():
    changes = pd.DataFrame([sampling_errors(seed) for seed in range(24)])
    table("Outcome, on 24 designs", "Median change in the standard error", "Largest")
    for name, change in changes.items():
        row(name, f"{change.median():.3%}", f"{change.max():.3%}")

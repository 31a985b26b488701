"""Variants of Ferman's procedures that account for the cells where the library departs from him."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import joblib
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from docs.replication.studies import FERMAN_COLUMNS, Cell, Runner
from te_match import MatchATET, MatchWarning
from te_match.simulation import FermanDesign

Test = Callable[[np.ndarray, np.ndarray, list[np.ndarray], np.ndarray, np.random.Generator], bool]

_DESIGNS = {
    1: partial(FermanDesign),
    2: partial(FermanDesign, effect=0.5),
    3: partial(FermanDesign, selection=True),
    4: partial(FermanDesign, selection=True, n_covariates=2),
    5: partial(FermanDesign, selection=True),
}


def departures(run: Runner) -> Iterator[Cell]:
    """A cell's table is the published one to compare with, a slash, and the variant."""
    variants = (
        ("200 random signs", "sign-change", _few_random_signs, 5, (1, 2), (2, 6)),
        ("Plain component means", "permutation", _plain_means, 50, (2, 3, 4, 5), (5, 7)),
    )
    for variant, method, test, n_treated, tables, columns in variants:
        for table in tables:
            for column in columns:
                one_run = joblib.delayed(partial(_rejects, test, table, n_treated, column))
                found = np.array(joblib.Parallel(run.n_jobs)(map(one_run, range(run.n_runs))))
                error = found.std(ddof=1) / np.sqrt(run.n_runs)
                yield f"ferman {table}/{variant}", method, n_treated, column, found.mean(), error
    for column in (1, 3, 5, 7):
        n_neighbors, n_controls = FERMAN_COLUMNS[column - 1]
        options = {"n_neighbors": n_neighbors, "bias_adjust": True, "bias_sample": "all"}
        wild = run(f"wild {column}", FermanDesign(50, n_controls), "wild", model_options=options)
        rate, error = wild.loc["wild", ["rejection_rate", "rejection_rate_mc_error"]]
        yield "ferman 1/Bias-adjusted estimate", "wild", 50, column, rate, error


def _rejects(test: Test, table: int, n_treated: int, column: int, number: int) -> bool:
    n_neighbors, n_controls = FERMAN_COLUMNS[column - 1]
    rng = np.random.default_rng([table, n_treated, column, number])
    design = _DESIGNS[table](n_treated, n_controls)
    data = design.sample(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MatchWarning)
        res = MatchATET.from_formula(design.formula, data, n_neighbors=n_neighbors).fit()
    outcome, treated, weights = (
        data["y"].to_numpy(),
        data["d"].to_numpy() == 1,
        res.weights.to_numpy(),
    )
    if table == 5:
        x, used = data["x"].to_numpy(), ~treated & (weights > 0)
        outcome = outcome - x * np.polyfit(x[used], outcome[used], 1, w=np.sqrt(weights[used]))[0]
    pairs = res.matches
    graph = sparse.coo_matrix((pairs["weight"], (pairs["unit"], pairs["match"])), (len(data),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    components = [np.flatnonzero(labels == label) for label in np.unique(labels[treated])]
    return test(outcome, treated, components, np.where(treated, 1, -weights), rng)


def _few_random_signs(
    outcome: np.ndarray,
    treated: np.ndarray,
    components: list[np.ndarray],
    weights: np.ndarray,
    rng: np.random.Generator,
) -> bool:
    """Reject when the statistic exceeds the 95th percentile of 200 draws."""
    totals = np.array([weights[units] @ outcome[units] for units in components])
    draws = np.abs(rng.choice([-1, 1], (200, len(totals))) @ totals)
    return bool(np.mean(draws >= abs(totals.sum()) - 1e-12) <= 0.05)


def _plain_means(
    outcome: np.ndarray,
    treated: np.ndarray,
    components: list[np.ndarray],
    weights: np.ndarray,
    rng: np.random.Generator,
) -> bool:
    """Permute with equal weights on a component's controls, as in his equation 15."""
    statistics = np.zeros(1000)
    for units in components:
        own = treated[units]
        shuffled = np.tile(outcome[units], (1000, 1))
        shuffled[1:] = rng.permuted(shuffled[1:], axis=1)
        statistics += shuffled @ np.where(own, 1, -own.sum() / (~own).sum())
    return bool(np.mean(np.abs(statistics) >= abs(statistics[0]) - 1e-12) <= 0.05)

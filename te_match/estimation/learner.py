"""Any regressor with scikit-learn's ``fit`` and ``predict``, cross-fitted."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from te_match.arrays import Floats, Ints
from te_match.estimation.regression import Fit, Problem, Regression
from te_match.exceptions import DataError, OptionError
from te_match.matching.lottery import label_keys, lottery
from te_match.notes import counted

_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Learner(Regression):
    """Trained on the whole arm, whose units are each predicted by the copy that left them out."""

    regressor: Any

    @property
    def title(self) -> str:
        return f"{type(self.regressor).__name__}, cross-fitted on the whole arm"

    def fit(self, problem: Problem) -> Fit:
        pool, others = np.flatnonzero(problem.pool), np.flatnonzero(~problem.pool)
        if len(pool) < 2 * _FOLDS:
            raise DataError(
                f"Cross-fitting bias_model needs {2 * _FOLDS} rows in the arm that supplies "
                f"matches, which has {counted(len(pool), 'row')}. Use bias_adjust=True."
            )
        pool, fold = _folds(problem, pool)
        # The regressor sees the outcome itself, since it may need it to be positive or 0/1.
        outcome, predictions = problem.original, np.zeros(len(problem.pool))
        for number in range(_FOLDS):
            training, held_out = pool[fold != number], pool[fold == number]
            training = np.repeat(training, problem.counts[training].astype(np.intp))
            regressor = copy.deepcopy(self.regressor)
            regressor.fit(problem.terms[training], outcome[training])
            predictions[held_out] = _predictions(regressor, problem.terms[held_out])
            predictions[others] += _predictions(regressor, problem.terms[others]) / _FOLDS
        return Fit(predictions - (outcome[0] - problem.outcome[0]))


def _folds(problem: Problem, pool: Ints) -> tuple[Ints, Ints]:
    """The rows in the order of their tickets, and their folds. Copies of a row stay together."""
    assert problem.labels is not None
    labels = problem.labels.take(pool)
    rank = np.unique(label_keys(labels, problem.seed), return_inverse=True)[1]
    if rank.max() + 1 < 2 * _FOLDS:
        rank = lottery(labels, problem.seed)
    order = np.argsort(rank, kind="stable")
    return pool[order], rank[order] % _FOLDS


def _predictions(regressor: Any, terms: Floats) -> Floats:
    # A classifier's ``predict`` would round the mean to 0 or 1.
    if hasattr(regressor, "predict_proba") and hasattr(regressor, "classes_"):
        values = regressor.predict_proba(terms) @ np.asarray(regressor.classes_, dtype=float)
    else:
        values = np.asarray(regressor.predict(terms), dtype=float).reshape(-1)
    if values.shape != (len(terms),) or not np.isfinite(values).all():
        raise OptionError("bias_model's predict must give one finite number for each row.")
    return np.asarray(values)

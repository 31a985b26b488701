"""Any regressor with scikit-learn's ``fit`` and ``predict``, cross-fitted."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats, Ints
from te_match.common.checks import listed
from te_match.common.words import counted
from te_match.data.formula import bare_name
from te_match.data.sample import MAX_REPEATED_ROWS, Columns
from te_match.estimation.regression import Problem, Regression, RegressionFit
from te_match.exceptions import DataError, LimitError, OptionError
from te_match.matching.lottery import label_keys, lottery

_FOLDS = 5
# The fold of a row whose outcome, and whose cluster's, no copy of the regressor sees.
_NO_FOLD = -1
_FACTOR_DTYPES = ("category", "object", "string")

# Gives some rows of the terms, in the form that the regressor takes.
Features = Callable[[Ints], Any]


@dataclass(frozen=True, eq=False)
class Learner(Regression):
    """The user's own regressor as the bias regression, cross-fitted on the whole arm."""

    has_implied_weights = False
    is_cross_fitted = True

    regressor: Any

    @property
    def title(self) -> str:
        return f"{type(self.regressor).__name__}, cross-fitted on the whole arm"

    def fit(self, problem: Problem) -> RegressionFit:
        """Cross-fitted predictions of the outcome for every row, from the user's regressor.

        The arm that supplies matches (the reservoir) is split into folds. Each fold is predicted by
        a copy of the regressor that was trained on the other folds, with rows repeated by their
        counts. A row in no fold, such as one of the other arm, gets the mean of all the copies'
        predictions.
        """
        _check_size(problem)
        reservoir, fold = _folds(problem)
        n_folds = fold.max() + 1
        unseen = np.flatnonzero(fold == _NO_FOLD)
        forms = list(_forms(problem, self.regressor))
        predictions = np.zeros(len(fold))
        for number in range(n_folds):
            held_out = np.flatnonzero(fold == number)
            training = reservoir[fold[reservoir] != number]
            training = np.repeat(training, problem.counts[training].astype(np.intp))
            regressor, features = self._trained(problem, training, forms)
            # Later folds use the form of the terms (array or frame) that the first accepted.
            forms = [features]
            predictions[held_out] = _predictions(regressor, features(held_out))
            if len(unseen):
                predictions[unseen] += _predictions(regressor, features(unseen)) / n_folds
        # The regressor saw the outcome as given, but predictions are of the centred outcome.
        return RegressionFit(predictions - (problem.original[0] - problem.outcome[0]))

    def _trained(self, problem: Problem, rows: Ints, forms: list[Features]) -> tuple[Any, Features]:
        """A copy of the regressor fitted to these rows, and the form of the terms that it took.

        Each of ``forms`` gives rows of the terms in one format, such as an array or a data frame.
        The formats are tried in turn. If the regressor accepts none, a `DataError` quotes the
        regressor's last error.
        """
        # The regressor sees the outcome itself, since it may need it to be positive or 0/1.
        outcome = problem.original[rows]
        for features in forms:
            regressor = unfitted_copy(self.regressor)
            try:
                regressor.fit(features(rows), outcome)
            except Exception as error:
                failure = error
            else:
                return regressor, features
        if np.ptp(outcome) == 0:
            cause = f"Every outcome there is {outcome[0]:g}: use bias_model='flexible' instead."
        else:
            names = () if problem.named is None else problem.named.names
            cause = f"It is given the columns {listed(names)}."
        raise DataError(
            f"bias_model could not be fitted to a training fold of {counted(len(rows), 'unit')}. "
            f"{cause} {type(self.regressor).__name__} says: {failure}"
        ) from failure


def is_regressor(candidate: Any) -> bool:
    """Whether it has ``fit`` and ``predict``. A stack shows ``predict`` only once it is fitted."""
    return all(
        any(callable(getattr(owner, method, None)) for owner in (candidate, type(candidate)))
        for method in ("fit", "predict")
    )


def unfitted_copy(regressor: Any) -> Any:
    """A clone by scikit-learn's protocol, which forgets any earlier fit; or else a deep copy."""
    follows_protocol = hasattr(regressor, "get_params") or hasattr(regressor, "__sklearn_clone__")
    if not (follows_protocol and find_spec("sklearn")):
        return copy.deepcopy(regressor)
    try:
        return import_module("sklearn.base").clone(regressor)
    except (AttributeError, RuntimeError, TypeError):
        # Its constructor does not keep its parameters as the protocol requires.
        return copy.deepcopy(regressor)


def _check_size(problem: Problem) -> None:
    """Refuse an arm with too few rows for the folds, or too many units to repeat row by row."""
    n_rows = int(problem.reservoir.sum())
    n_units = problem.counts[problem.reservoir].sum()
    if n_rows < 2 * _FOLDS:
        raise DataError(
            f"Cross-fitting bias_model needs {2 * _FOLDS} rows in the arm that supplies "
            f"matches, which has {counted(n_rows, 'row')}. Use bias_adjust=True."
        )
    if n_units > max(MAX_REPEATED_ROWS, n_rows):
        raise LimitError(
            f"A regressor of your own is trained unit by unit, and freq_weights sum to "
            f"{n_units:,.0f} in the arm that supplies matches; the limit is {MAX_REPEATED_ROWS:,}. "
            "bias_model='flexible' has no such limit."
        )


def _folds(problem: Problem) -> tuple[Ints, Ints]:
    """The rows to train on, in a seeded random order, and every row's fold for cross-fitting.

    The rows to train on are the reservoir: the arm that supplies matches. Their order and folds
    come from a hash of their labels, so the data's order does not matter. Rows with one label stay
    in one fold, unless there are fewer than two distinct labels for each fold. With clusters, whole
    clusters are dealt into folds instead, together with their units of the other arm. A `DataError`
    is raised if the reservoir lies in a single cluster. A row that is dealt into no fold gets
    `_NO_FOLD`.
    """
    assert problem.labels is not None
    reservoir = np.flatnonzero(problem.reservoir)
    fold = np.full(len(problem.reservoir), _NO_FOLD)
    labels = problem.labels.take(reservoir)
    rank = np.unique(label_keys(labels, problem.seed), return_inverse=True)[1]
    if rank.max() + 1 < 2 * _FOLDS:
        # This gives every row a rank of its own, even among equal labels.
        rank = lottery(labels, problem.seed)
    fold[reservoir] = rank % _FOLDS
    if (clusters := problem.clusters) is not None:
        present = np.unique(clusters.codes[reservoir])
        if len(present) < 2:
            raise DataError(
                "Cross-fitting bias_model leaves out whole clusters, but the arm that supplies "
                "matches lies in a single one."
            )
        fold_of_cluster = np.full(len(clusters.labels), _NO_FOLD)
        fold_of_cluster[present] = lottery(clusters.labels.take(present), problem.seed) % _FOLDS
        fold = fold_of_cluster[clusters.codes]
    return reservoir[np.argsort(rank, kind="stable")], fold


def _forms(problem: Problem, regressor: Any) -> Iterator[Features]:
    """The formats in which to offer the terms to the user's regressor, in the order to try them.

    Each is a function from row numbers to those rows' terms: as an array; as a frame of the same
    columns; and as a frame in which each factor is one column, not several indicators. A regressor
    that picks its factors by dtype gets only the last format, because that regressor would accept a
    frame of indicators too, and find no factor there.
    """
    named = problem.named
    if named is not None and (dtype := _factor_dtype(regressor, named)):
        yield lambda rows: _with_factors(named.take(rows), dtype)
        return
    yield lambda rows: problem.terms[rows]
    if named is not None:
        yield lambda rows: pd.DataFrame(named.values[rows], columns=list(named.names))
        if named.factors:
            yield lambda rows: _with_factors(named.take(rows), "category")


def _factor_dtype(regressor: Any, terms: Columns) -> str | None:
    """The dtype by which a scikit-learn pipeline recognises factors; None if it uses none.

    A ``ColumnTransformer`` at any depth may pick its columns with a function, such as
    ``make_column_selector``. Each dtype is tried on one row of the terms. A dtype is the right one
    if some selector then picks a column that the selector would not pick if all columns were
    numbers.
    """
    parameters = regressor.get_params() if hasattr(regressor, "get_params") else {}
    selectors = [
        step[-1]
        for name, steps in parameters.items()
        if name.rpartition("__")[2] == "transformers" and isinstance(steps, list)
        for step in steps
        if isinstance(step, tuple) and callable(step[-1])
    ]
    if not (selectors and terms.factors):
        return None
    for dtype in _FACTOR_DTYPES:
        frame = _with_factors(terms.take(np.arange(1)), dtype)
        numbers = pd.DataFrame(0.0, frame.index, frame.columns)
        if any(_picked(select, frame) - _picked(select, numbers) for select in selectors):
            return dtype
    return None


def _picked(select: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> set[str]:
    """The columns that a selector picks, by name, position or mask."""
    try:
        picks = np.asarray(select(frame))
        return set(frame.columns[picks] if picks.dtype.kind in "biu" else picks)
    except Exception:  # it wants other columns; fitting will say so if no form suits it
        return set()


def _with_factors(terms: Columns, dtype: str) -> pd.DataFrame:
    """The terms as a frame in which each factor's indicators are one column of this dtype."""
    columns = {}
    for name, term, values in zip(terms.names, terms.terms, terms.values.T, strict=True):
        if levels := terms.factors.get(term):
            factor = pd.Categorical.from_codes(levels.codes, levels.names)
            columns[bare_name(term)] = pd.Series(factor).astype(dtype)
        else:
            columns[name] = values
    return pd.DataFrame(columns)


def _predictions(regressor: Any, features: Any) -> Floats:
    """A fitted regressor's mean outcome for each row of ``features``, checked to be finite.

    For a classifier this is the mean of its classes under their predicted probabilities. A
    regressor that fails to predict causes a `DataError`, and one that does not give a finite number
    for each row causes an `OptionError`.
    """
    try:
        # A classifier's ``predict`` would round the mean to 0 or 1.
        if hasattr(regressor, "predict_proba") and hasattr(regressor, "classes_"):
            values = regressor.predict_proba(features) @ np.asarray(regressor.classes_, dtype=float)
        else:
            values = np.asarray(regressor.predict(features), dtype=float).reshape(-1)
    except Exception as error:
        raise DataError(
            "bias_model was fitted, but could not predict the units that were left out of its "
            f"training fold. {type(regressor).__name__} says: {error}"
        ) from error
    if values.shape != (len(features),) or not np.isfinite(values).all():
        raise OptionError("bias_model's predict must give one finite number for each row.")
    return np.asarray(values)

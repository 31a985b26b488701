"""Present arrays as a table and a formula, so that both constructors share one path."""

from typing import Any

import pandas as pd

from te_match.data.capacity import PLAIN_COPIES, check_capacity
from te_match.data.formula import Formula, lookup
from te_match.data.source import Source, as_series, as_table
from te_match.exceptions import DataError


def table_and_formula(endog: Any, treatment: Any, exog: Any) -> tuple[Source, Formula]:
    """One table of the outcome, the treatment and the covariates, and the formula that names them.

    This lets a model that is built from arrays be read like one that is built from a formula. The
    outcome ``endog`` and the covariates ``exog`` may each be None. Arguments whose lengths or
    pandas indexes differ are refused.
    """
    roles = {} if endog is None else {"outcome": as_series(endog, "endog")}
    roles["treatment"] = as_series(treatment, "treatment")
    covariates = pd.DataFrame() if exog is None else as_table(exog, "exog")
    check_capacity(len(covariates), covariates.shape[1], PLAIN_COPIES)
    index = _shared_index([endog, treatment, exog], default=roles["treatment"].index)
    lengths = [*map(len, roles.values()), *([] if exog is None else [len(covariates)])]
    if len(set(lengths)) > 1:
        raise DataError(
            f"endog, treatment and exog must have the same number of rows; got "
            f"{', '.join(f'{n:,}' for n in lengths[:-1])} and {lengths[-1]:,}."
        )
    columns = [*roles.values(), *(column for _, column in covariates.items())]
    names = _distinct_names(columns, list(roles))
    frame = pd.DataFrame(dict(enumerate(column.array for column in columns)), index, copy=False)
    frame.columns = names
    factors = [lookup(name) for name in names]
    outcome = None if endog is None else factors.pop(0)
    terms = tuple((factor,) for factor in factors[1:])
    return Source(frame), Formula(outcome, factors[0], terms)


def _shared_index(arguments: list[Any], default: pd.Index) -> pd.Index:
    """The index that all the pandas objects among these must have; ``default`` without any."""
    labelled = [values for values in arguments if isinstance(values, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else default
    if any(not other.index.equals(index) for other in labelled[1:]):
        raise DataError(
            "endog, treatment and exog have different lengths or indexes. Align them, "
            "or pass .to_numpy() to pair rows by position."
        )
    return index


def _distinct_names(columns: list[pd.Series], roles: list[str]) -> list[str]:
    """A name for each column: its own if it has one, and else y, treatment, x1, x2 and so on.

    The first columns have the ``roles`` "outcome", if there is one, and "treatment". The rest are
    covariates. A name that is used twice gets the role or a number after it, in brackets. If the
    outcome or the treatment shares both its name and its values with a later column, that is an
    error.
    """
    defaults = ["y" if role == "outcome" else role for role in roles]
    defaults += [f"x{number + 1}" for number in range(len(columns) - len(roles))]
    names = [
        column.name if isinstance(column.name, str) and column.name else default
        for column, default in zip(columns, defaults, strict=True)
    ]
    for position, role in enumerate(roles):
        if names[position] in names[position + 1 :]:
            namesake = columns[names.index(names[position], position + 1)]
            if namesake.equals(columns[position]):
                raise DataError(f"The {role} {names[position]!r} is also a covariate. Remove it.")
            names[position] = f"{names[position]} ({role})"
    return [name if name not in names[:n] else f"{name} ({n - 1})" for n, name in enumerate(names)]

"""Present arrays as a table and a formula, so that both constructors share one path."""

from typing import Any

import pandas as pd

from te_match.data.capacity import PLAIN_COPIES, check_capacity
from te_match.data.formula import Formula, lookup
from te_match.data.source import Source, as_series, as_table
from te_match.exceptions import DataError


def table_and_formula(endog: Any, treatment: Any, exog: Any) -> tuple[Source, Formula]:
    roles = {} if endog is None else {"outcome": as_series(endog, "endog")}
    roles["treatment"] = as_series(treatment, "treatment")
    covariates = pd.DataFrame() if exog is None else as_table(exog, "exog")
    check_capacity(len(covariates), covariates.shape[1], PLAIN_COPIES)
    labelled = [v for v in (endog, treatment, exog) if isinstance(v, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else roles["treatment"].index
    if any(not other.index.equals(index) for other in labelled[1:]):
        raise DataError(
            "endog, treatment and exog have different lengths or indexes. Align them, "
            "or pass .to_numpy() to pair rows by position."
        )
    lengths = [*map(len, roles.values()), *([] if exog is None else [len(covariates)])]
    if len(set(lengths)) > 1:
        raise DataError(
            f"endog, treatment and exog must have the same number of rows; got "
            f"{', '.join(f'{n:,}' for n in lengths[:-1])} and {lengths[-1]:,}."
        )
    columns = [*roles.values(), *(column for _, column in covariates.items())]
    defaults = [role.replace("outcome", "y") for role in roles]
    defaults += [f"x{number + 1}" for number in range(covariates.shape[1])]
    names = [
        column.name if isinstance(column.name, str) and column.name else default
        for column, default in zip(columns, defaults, strict=True)
    ]
    for position, role in enumerate(roles):
        if names[position] in names[position + 1 :]:
            if columns[names.index(names[position], position + 1)].equals(columns[position]):
                raise DataError(f"The {role} {names[position]!r} is also a covariate. Remove it.")
            names[position] = f"{names[position]} ({role})"
    names = [name if name not in names[:n] else f"{name} ({n - 1})" for n, name in enumerate(names)]
    frame = pd.DataFrame(dict(enumerate(column.array for column in columns)), index, copy=False)
    frame.columns = names
    factors = [lookup(name) for name in names]
    outcome = None if endog is None else factors.pop(0)
    return Source(frame), Formula(outcome, factors[0], tuple((f,) for f in factors[1:]))

"""Balance and counts over several imputed frames."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from te_match.report.balance import Balance, BalanceByLevel, measure_balance
from te_match.results.study import Study

Record = TypeVar("Record", bound=tuple[Any, ...])


def balance_across(frames: Sequence[Sequence[pd.DataFrame]]) -> pd.DataFrame:
    """Each variable's mean and worst standardised difference over the imputations, as a frame.

    ``frames`` has, for each imputation, the balance frame of each of its designs. The result gives
    the means before and after matching, the difference after matching that is furthest from 0, and
    the number, from 1, of the imputation that has it.
    """
    gaps: dict[Any, list[tuple[float, float, int]]] = {}
    for number, of_imputation in enumerate(frames, 1):
        for frame in of_imputation:
            for label, (before, after) in frame.xs("std_diff", axis=1, level=1).iterrows():
                gaps.setdefault(label, []).append((before, after, number))
    records = []
    for of_variable in gaps.values():
        before, after, imputation_numbers = np.transpose(of_variable)
        worst = np.nan_to_num(np.abs(after)).argmax()
        records.append((before.mean(), after.mean(), after[worst], int(imputation_numbers[worst])))
    index = pd.Index(list(gaps)).set_names(frames[0][0].index.names)
    columns = ["mean_before", "mean_after", "worst_after", "worst_imputation"]
    return pd.DataFrame(records, index, columns)


def worst_balance(studies: Sequence[Sequence[Study]]) -> str:
    """The largest standardised difference after matching, with its variable and imputation.

    The result is a phrase for a summary, and is empty if there are no covariates. ``studies`` has,
    for each imputation, a study for each of its designs.
    """
    if all(study.design.spec.is_crude for study in studies[0]):
        return ""
    balance = balance_across(
        [
            [measure_balance(study.design).frame for study in of_imputation]
            for of_imputation in studies
        ]
    )
    gaps = balance["worst_after"].dropna()
    if gaps.empty:
        return ""
    name = gaps.abs().idxmax()
    return (
        f"a standardised difference of {gaps[name]:z.2f} in {name}, in imputation "
        f"{balance.loc[name, 'worst_imputation']}"
    )


def mean_balance(balances: Sequence[Balance]) -> Balance:
    """The mean of one design's balance in each imputation.

    Each variable's figures are averaged over the imputations that have it, since a rare level of a
    factor may be absent from some.
    """
    if len(balances) == 1:
        return balances[0]
    # For each variable, the imputations' balances that have it, and its position in each.
    rows: dict[str, list[tuple[Balance, int]]] = {}
    for balance in balances:
        for place, variable in enumerate(balance.variables):
            rows.setdefault(variable.name, []).append((balance, place))
    stacked = pd.concat([balance.frame for balance in balances])
    by_arm = [balance.by_arm for balance in balances if balance.by_arm]
    return balances[0]._replace(
        by_arm=balances[0].by_arm
        and {arm: mean_balance([each[arm] for each in by_arm]) for arm in by_arm[0]},
        frame=stacked.groupby(level=0, sort=False).mean(),
        variables=[balance.variables[place] for (balance, place), *_ in rows.values()],
        particulars=[
            _mean([balance.particulars[place] for balance, place in occurrences])
            for occurrences in rows.values()
        ],
        n_units=np.mean([balance.n_units for balance in balances], axis=0),
        effective_sizes=np.mean([balance.effective_sizes for balance in balances], axis=0),
    )


def mean_balance_by_level(imputations: Sequence[BalanceByLevel]) -> BalanceByLevel:
    """The balance within each level of a variable, averaged over the imputations that have it."""
    names = dict.fromkeys(level for balance in imputations for level in balance.levels)
    levels = {
        name: mean_balance([each.levels[name] for each in imputations if name in each.levels])
        for name in names
    }
    matches_cross = any(balance.matches_cross for balance in imputations)
    return imputations[0]._replace(levels=levels, matches_cross=matches_cross)


def _mean(records: Sequence[Record]) -> Record:
    """The mean of some named tuples, field by field. A flag is true if it is true in all."""
    fields: Any = [
        all(values) if isinstance(values[0], bool) else np.mean(values, axis=0)
        for values in zip(*records, strict=True)
    ]
    mean: Record = type(records[0])(*fields)
    return mean

"""Balance and counts over several imputed frames."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from te_match.report.balance import Balance, BalanceByLevel, measure_balance
from te_match.results.study import Study

Record = TypeVar("Record", bound=tuple[Any, ...])


def balance_across(frames: Sequence[Sequence[pd.DataFrame]]) -> pd.DataFrame:
    """Each row's mean and worst standardised difference, from each imputation's balance frames."""
    gaps: dict[Any, list[tuple[float, float, int]]] = {}
    for number, own in enumerate(frames, 1):
        for frame in own:
            for label, (before, after) in frame.xs("std_diff", axis=1, level=1).iterrows():
                gaps.setdefault(label, []).append((before, after, number))
    records = []
    for found in gaps.values():
        before, after, numbers = np.transpose(found)
        worst = np.nan_to_num(np.abs(after)).argmax()
        records.append((before.mean(), after.mean(), after[worst], int(numbers[worst])))
    index = pd.Index(list(gaps)).set_names(frames[0][0].index.names)
    columns = ["mean_before", "mean_after", "worst_after", "worst_imputation"]
    return pd.DataFrame(records, index, columns)


def worst_balance(studies: Sequence[Sequence[Study]]) -> str:
    """The largest standardised difference, in words; empty if there are no covariates."""
    balance = balance_across([[measure_balance(s.design).frame for s in own] for own in studies])
    gaps = balance["worst_after"].dropna()
    if gaps.empty:
        return ""
    name = gaps.abs().idxmax()
    return (
        f"a standardised difference of {gaps[name]:z.2f} in {name}, in imputation "
        f"{balance.loc[name, 'worst_imputation']}"
    )


def mean_balance(balances: Sequence[Balance]) -> Balance:
    """Each row is averaged over the imputations that have it, as a rare level may not."""
    if len(balances) == 1:
        return balances[0]
    rows: dict[str, list[tuple[Balance, int]]] = {}
    for balance in balances:
        for place, variable in enumerate(balance.variables):
            rows.setdefault(variable.name, []).append((balance, place))
    stacked = pd.concat([balance.frame for balance in balances])
    return balances[0]._replace(
        frame=stacked.groupby(level=0, sort=False).mean(),
        variables=[balance.variables[place] for (balance, place), *_ in rows.values()],
        particulars=[_mean([b.particulars[place] for b, place in own]) for own in rows.values()],
        n_units=np.mean([balance.n_units for balance in balances], axis=0),
        effective_sizes=np.mean([balance.effective_sizes for balance in balances], axis=0),
    )


def mean_balance_by_level(found: Sequence[BalanceByLevel]) -> BalanceByLevel:
    names = dict.fromkeys(level for own in found for level in own.levels)
    levels = {n: mean_balance([own.levels[n] for own in found if n in own.levels]) for n in names}
    return found[0]._replace(levels=levels, matches_cross=any(own.matches_cross for own in found))


def _mean(records: Sequence[Record]) -> Record:
    """Field by field. A flag holds if it holds in all."""
    fields: Any = [
        all(values) if isinstance(values[0], bool) else np.mean(values, axis=0)
        for values in zip(*records, strict=True)
    ]
    made: Record = type(records[0])(*fields)
    return made

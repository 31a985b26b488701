"""What is said of imputed frames: whether they belong together, and their balance."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.checks import listed
from te_match.common.notes import Note, TextNote
from te_match.exceptions import AssumptionWarning
from te_match.report.balance import Balance, BalanceByLevel, measure_balance
from te_match.report.grid import Grid
from te_match.results.study import Study

# With more missing information than this for each imputation, another run of the imputations would
# visibly change the standard error.
_MISSING_FOR_EACH = 0.02

Record = TypeVar("Record", bound=tuple[Any, ...])


def frame_notes(studies: Sequence[Sequence[Study]]) -> list[Note]:
    """Doubts that these are the same analysis of imputations of one frame.

    Each imputation has one study for each of its designs.
    """
    if len(studies) == 1:
        return []
    frames = [own[0].frame for own in studies]
    return [*_frame_doubts(frames), *_analysis_doubts(studies)]


def _frame_doubts(frames: Sequence[pd.DataFrame]) -> Iterator[Note]:
    sizes = [len(frame) for frame in frames]
    if min(sizes) < max(sizes):
        text = (
            f"The frames have from {min(sizes):,} to {max(sizes):,} rows. Rubin's rules are for "
            "imputations of one frame, and cannot combine separate studies."
        )
        yield TextNote("different frames", text, AssumptionWarning)
        return
    if all(frames[0].equals(frame) for frame in frames[1:]):
        text = (
            f"All {len(frames):,} frames are the same, so the standard error leaves out the "
            "uncertainty of any imputed values."
        )
        advice = (
            "MICEData.next_sample() returns one frame that it goes on changing, so keep a copy of "
            "each, as in next_sample().copy()."
        )
        yield TextNote("identical frames", text, AssumptionWarning, advice)
    has_gaps = [set(frame.columns[frame.isna().any().to_numpy()]) for frame in frames]
    for number, own in enumerate(has_gaps, 1):
        filled = {
            name
            for frame, gaps in zip(frames, has_gaps, strict=True)
            for name in own - gaps
            if name in frame.columns
        }
        if filled:
            text = (
                f"Frame {number} has missing values in {listed(sorted(filled, key=str), 6)}, "
                "which other frames have filled in, so it is not one of the imputations."
            )
            advice = "Leave out the incomplete frame, which mice and Stata number 0."
            yield TextNote("incomplete frame", text, AssumptionWarning, advice)
            return


def _analysis_doubts(studies: Sequence[Sequence[Study]]) -> Iterator[Note]:
    first = _choices(studies[0])
    for number, own in enumerate(studies[1:], 2):
        if different := sorted(first ^ _choices(own)):
            text = (
                f"Imputations 1 and {number} were not analysed alike: only one of them has "
                f"{' or '.join(different[:6])}. The variance between them is then not due to "
                "imputing alone."
            )
            advice = "Use the same formula and options for every frame."
            yield TextNote("different analyses", text, AssumptionWarning, advice)
            return


def _choices(studies: Sequence[Study]) -> set[str]:
    """The covariates and the options, other than the seed."""
    choices = set()
    for study in studies:
        choices |= {f"the covariate {term}" for term in study.design.sample.covariates.terms}
        arguments = (text for step in study.call.steps for text in step.arguments)
        options = {text for text in arguments if text.partition("=")[0].isidentifier()}
        choices |= {text for text in options if not text.startswith("rng=")}
    return choices


def more_imputations_notes(n_imputations: int, missing: Floats) -> list[Note]:
    largest = np.nanmax([0, *missing])
    if not largest:
        return [
            TextNote("", "The estimates are the same in every imputation, so pooling adds nothing.")
        ]
    if (wanted := int(np.ceil(largest / _MISSING_FOR_EACH))) <= n_imputations:
        return []
    advice = f"With this much missing information, use at least {wanted} imputations."
    return [TextNote("", "", advice=advice)]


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


def with_ranges(grids: Sequence[Grid]) -> Grid:
    """The imputations' overviews as one, with a range for each count that differs."""
    first = grids[0]
    if any(len(grid.body) != len(first.body) for grid in grids):
        return first
    body = []
    for rows in zip(*(grid.body for grid in grids), strict=True):
        cells = []
        for texts in zip(*rows, strict=True):
            ordered = sorted(set(texts), key=lambda text: (len(text), text))
            is_range = len(ordered) > 1 and all(t.replace(",", "").isdigit() for t in ordered)
            cells.append(f"{ordered[0]} to {ordered[-1]}" if is_range else " or ".join(ordered))
        body.append(cells)
    return Grid(None, body, first.align)

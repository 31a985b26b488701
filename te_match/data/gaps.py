"""Drop the rows with missing values, and say when that may change the answer."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools
from te_match.common.checks import listed
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.columns import by_column, missing_rows
from te_match.data.formula import Factor
from te_match.exceptions import AssumptionWarning, DataError

# Dropping this share of the rows, or shares of the arms that differ by this much and by three
# standard errors, earns a warning.
_LARGE_SHARE = 0.3
_LARGE_DIFFERENCE = 0.1


@dataclass(frozen=True)
class ManyRowsDropped(Note):
    """Missing values removed many rows, or more of one arm than of the other."""

    # The column with the most gaps, and whether it holds groups, which nobody should impute.
    column: str
    holds_groups: bool
    share: float
    # The shares of the treated and of the controls; empty if the dropped rows' arms are unknown.
    arm_shares: tuple[float, ...]

    short_label = "many rows dropped"
    for_paper = "Missing values removed many rows, or more of one arm than the other."
    warning = AssumptionWarning
    consequence = (
        "The estimate is for the complete rows only, and is biased if going missing depends on "
        "the outcome."
    )

    @property
    def finding(self) -> str:
        removed = f"{self.share:.0%} of the rows"
        if self.arm_shares:
            treated, control = self.arm_shares
            removed = f"{treated:.0%} of the treated units and {control:.0%} of the controls"
        return f"Missing values, most often in {self.column!r}, removed {removed}."

    @property
    def advice(self) -> str:
        if self.holds_groups:
            return _advice_on_blank_groups(self.column)
        return "Consider imputing them, and combining the results with te_match.pool."


@dataclass(frozen=True)
class BlankGroups(Note):
    """Blanks in the column of ``forbid`` removed some rows."""

    column: str
    n_rows: int

    short_label = "blank groups"
    warning = AssumptionWarning

    @property
    def finding(self) -> str:
        return (
            f"A blank in {self.column!r}, which marks the units that may not be matched to each "
            f"other, removed {counted(self.n_rows, 'row')}."
        )

    @property
    def advice(self) -> str:
        return _advice_on_blank_groups(self.column)


def loss_notes(
    complete: Bools, arms: Mapping[str, Bools], worst_column: str, groups: Collection[Any] = ()
) -> list[Note]:
    """A warning if missing values removed many rows, or more of one arm than of the other.

    Many rows means a share of at least `_LARGE_SHARE`. The arms' losses are uneven if the shares
    that they lose differ by more than `_LARGE_DIFFERENCE`, and also by more than three standard
    errors of a difference in two proportions.

    Parameters
    ----------
    complete : array of bool
        Whether each row has every value.
    arms : dict of arrays of bool
        Marks the treated rows and then the controls, complete or not. Empty if those are unknown.
    worst_column : str
        The column with the most missing values.
    groups : collection of str
        The columns of ``cluster`` and ``forbid``, for which the advice is not to impute.
    """
    lost = 1 - complete.mean()
    sizes = np.array([rows.sum() for rows in arms.values()])
    shares = np.array([1 - complete[rows].mean() for rows in arms.values()])
    is_uneven = False
    if len(shares) == 2:
        overall = np.average(shares, weights=sizes)
        std_error = np.sqrt(overall * (1 - overall) * np.sum(1 / sizes))
        is_uneven = np.ptp(shares) > max(_LARGE_DIFFERENCE, 3 * std_error)
    if lost < _LARGE_SHARE and not is_uneven:
        return []
    by_arm = tuple(shares.tolist())
    return [ManyRowsDropped(worst_column, worst_column in groups, float(lost), by_arm)]


def blank_group_notes(gaps: Iterable[tuple[str, int]], forbid: str | None) -> list[Note]:
    """A warning if the column ``forbid`` has any gaps, since it is often blank on purpose.

    ``gaps`` pairs each column's name with its number of missing values.
    """
    number = dict(gaps).get(forbid or "")
    if forbid is None or not number:
        return []
    return [BlankGroups(forbid, number)]


def _advice_on_blank_groups(name: str) -> str:
    """The advice on keeping the rows that are blank in this column of groups."""
    return (
        f"If a blank in {name!r} means that the unit is in no group, keep it by giving it a group "
        "of its own: replace that column with [f'row {i}' if pd.isna(v) or not str(v).strip() "
        "else str(v) for i, v in enumerate(column)]."
    )


def refuse_lost_arm(
    treatment: Factor, level: Any, columns: dict[str, pd.Series], weight_names: list[str | None]
) -> None:
    """Raise an error that says why only one arm is left, if dropping rows took the other away.

    The error counts the lost rows by cause: a missing value in some column, or a weight of 0. If
    the dropped rows cannot explain the missing arm, the function returns without an error.

    Parameters
    ----------
    level : object
        The treatment's one value in the rows that were kept.
    columns : dict of Series
        The columns in use, before any row was dropped.
    weight_names : list
        The columns of weights, in which a 0 drops a row; None for a kind that was not given.
    """
    name = treatment.label
    kept = listed([level])
    gaps = {column: missing_rows(values, column) for column, values in columns.items()}
    causes = {f"missing {column!r}": gap for column, gap in gaps.items()}
    causes |= {f"0 in {w!r}": (columns[w] == 0).to_numpy() for w in weight_names if w}
    lost = np.any(list(causes.values()), axis=0)
    # Only a plain column shows which of the dropped rows were of the other arm.
    if treatment.is_lookup:
        lost &= ~gaps[name] & (columns[name] != level).to_numpy()
    if lost.any():
        counts = sorted(
            ((int((rows & lost).sum()), cause_name) for cause_name, rows in causes.items()),
            reverse=True,
        )
        raise DataError(
            f"Every row in which {name!r} is not {kept} was dropped: "
            f"{', '.join(f'{number:,} for {cause}' for number, cause in counts if number)}. "
            "Leave out a column that one arm lacks, or fill it in."
        )
    if gaps[name].any():
        raise DataError(
            f"The treatment {name!r} is blank in {counted(gaps[name].sum(), 'row')} and {kept} in "
            "all others. If blank marks the other arm, fill it in, as with .fillna(0)."
        )


def complete_rows(
    columns: dict[str, pd.Series], n_rows: int, missing: str, groups: Collection[Any] = ()
) -> tuple[Bools, tuple[tuple[str, int], ...]]:
    """Whether each row has a value in every column, and each incomplete column's count of gaps.

    The second result pairs the name of each column that has missing values with their number. With
    ``missing="raise"`` any missing value is an error. That error has further advice for the columns
    named in ``groups``, in which a blank may mean that the unit is in no group. It is always an
    error if no row is complete.
    """
    keep = np.ones(n_rows, dtype=bool)
    gaps = []
    for name, column in columns.items():
        absent = missing_rows(column, name)
        if absent.any():
            keep &= ~absent
            gaps.append((name, int(absent.sum())))
    if gaps and missing == "raise":
        advice = ["Fill them in, or pass missing='drop'."]
        advice += [_advice_on_blank_groups(name) for name, _ in gaps if name in groups]
        raise DataError(f"Missing values: {by_column(gaps)}. {' '.join(advice)}")
    if not keep.any():
        cause = f"each has a missing value ({by_column(gaps)})" if gaps else "the data are empty"
        raise DataError(f"No rows are left: {cause}.")
    return keep, tuple(gaps)

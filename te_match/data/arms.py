"""Read a treatment with several levels, and count the units that each level has lost."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Bools, Floats, Ints, sum_by
from te_match.common.checks import label_text, listed
from te_match.common.notes import Label, Note
from te_match.data.build import Data, read_data
from te_match.data.columns import as_codes
from te_match.data.excluded import frequencies_in, treatment_in
from te_match.data.formula import Formula
from te_match.data.gaps import ManyRowsDropped, loss_notes
from te_match.data.in_use import ColumnsInUse, DataOptions, columns_in_use
from te_match.data.kept_rows import KeptRows, kept_rows
from te_match.data.roles import ANY_LEVELS
from te_match.data.source import Source
from te_match.data.terms import Evaluator
from te_match.exceptions import DataError, LimitError, OptionError

MAX_ARMS = 20


@dataclass(frozen=True)
class RowsDroppedUnevenly(ManyRowsDropped):
    """Missing values removed many rows. ``arm_shares`` are the most and the least of any arm."""

    # The levels that lost those shares, as text.
    levels: tuple[str, ...]

    @property
    def finding(self) -> str:
        most, least = self.arm_shares
        return (
            f"Missing values, most often in {self.column!r}, removed {self.share:.0%} of the rows: "
            f"from {least:.0%} of the arm {self.levels[1]} to {most:.0%} of the arm "
            f"{self.levels[0]}."
        )


@dataclass(frozen=True, eq=False)
class Arms:
    """The treatment's name and levels, and the number of the level in each row of a sample."""

    name: str
    levels: tuple[Any, ...]
    codes: Ints
    # By reason, the units of each level that never entered the sample.
    losses: Mapping[str, Floats]
    # The rows left out that are in none of those counts, for lack of one of these levels.
    n_unassigned: int = 0

    def __len__(self) -> int:
        return len(self.levels)

    def take(self, rows: Ints) -> "Arms":
        return replace(self, codes=self.codes[rows])

    def totals(self, values: Floats) -> Floats:
        """The sum of the rows' values in each arm."""
        return sum_by(self.codes, values, len(self))

    def in_words(self, number: int) -> str:
        """One arm's name, as in "drug = B"."""
        return f"{self.name} = {label_text(self.levels[number])}"

    def about(self, number: int, notes: Any) -> list[Note]:
        """The notes of one arm's own design, each of which then names that arm."""
        return [note.about(Label(f"the arm {self.in_words(number)}")) for note in notes]

    def number_of(self, option: str, level: Any) -> int:
        """The number of the level that the user gave as this option."""
        is_several = np.ndim(level) and not isinstance(level, tuple)
        if is_several or level is pd.NA or level not in self.levels:
            raise OptionError(
                f"{option}={level!r:.60} is not a level of {self.name!r} in the rows in use, which "
                f"are {listed(self.levels, MAX_ARMS)}."
            )
        return self.levels.index(level)


def read_arms_data(
    source: Source,
    formula: Formula,
    environment: Any,
    options: DataOptions,
    working_copies: Callable[[Floats | None], float],
) -> tuple[Data, Arms]:
    """What `read_data` gives, for a treatment with several levels; and each row's arm.

    The sample's ``treated`` marks the first level, and only stands in until each level has its own.
    """
    in_use = columns_in_use(source, formula, environment, options)
    kept = kept_rows(in_use, options.missing)
    required = in_use.required
    counts = kept.numbers(in_use.freq_weights)
    evaluator = Evaluator.on(
        kept.columns, kept.labels, required.environment, [formula.treatment], counts
    )
    arms = _read_arms(evaluator.variable(formula.treatment), formula.treatment.label)
    arms, on_losses = _with_losses(arms, in_use, kept, options.freq_weights)
    data = read_data(
        source, formula, environment, options._replace(treated=ANY_LEVELS), working_copies
    )
    description = data.sample.description
    notes = [note for note in description.notes if not isinstance(note, ManyRowsDropped)]
    description = replace(description, treated_level=None, notes=(*notes, *on_losses))
    return data._replace(sample=replace(data.sample, description=description)), arms


def _read_arms(values: pd.Series, name: str) -> Arms:
    """The arms of the treatment ``name``, from its values in the rows in use."""
    codes, levels = as_codes(values, name)
    if (codes < 0).any():
        raise DataError(f"The treatment {name!r} is undefined in some rows.")
    if len(levels) < 2:
        raise DataError(
            f"The treatment {name!r} is {listed(levels)} in all the rows in use, so there is "
            "nothing to compare."
        )
    if len(levels) > MAX_ARMS:
        raise LimitError(
            f"The treatment {name!r} has {len(levels):,} levels ({listed(levels, 5)}), and the "
            f"limit is {MAX_ARMS}. Group its values first, for example with pd.qcut."
        )
    return Arms(name, tuple(levels), codes, {})


def _with_losses(
    arms: Arms, in_use: ColumnsInUse, kept: KeptRows, freq_weights: Any
) -> tuple[Arms, list[Note]]:
    """The arms with their counts of the units that were left out, and any warning about those.

    The treatment is computed again on all the rows that were supplied. If that changes the arm of a
    ``kept`` row, as it may for a quantile, the arms of the other rows count as unknown.
    ``freq_weights`` is the model's option as the user gave it.
    """
    source = in_use.required.source
    supplied = source.supplied
    if len(kept.positions) == len(supplied):
        return arms, []
    environment = in_use.required.environment
    values = treatment_in(supplied, in_use.formula.treatment, environment)
    codes = pd.Index(arms.levels, dtype=object).get_indexer(values)
    inside = source.supplied_positions
    if not np.array_equal(codes[inside[kept.positions]], arms.codes):
        codes[:] = -1
        values[:] = np.nan
    sizes = np.nan_to_num(frequencies_in(supplied, freq_weights, environment), nan=1)
    sizes[inside] = kept.sizes_of_all(in_use.freq_weights)
    lost = {
        "Outside the subset": np.setdiff1d(np.arange(len(supplied)), inside),
        "Missing values": inside[~kept.is_complete],
        "Weight of zero": inside[kept.is_complete & ~kept.is_kept],
    }
    losses = {
        reason: sum_by(codes[rows] + 1, sizes[rows], len(arms) + 1)[1:]
        for reason, rows in lost.items()
    }
    n_unassigned = sum(int(np.sum(codes[rows] < 0)) for rows in lost.values())
    notes = _loss_notes(values.iloc[inside], in_use, kept) if kept.n_incomplete else []
    return replace(arms, losses=losses, n_unassigned=n_unassigned), notes


def _loss_notes(values: pd.Series, in_use: ColumnsInUse, kept: KeptRows) -> list[Note]:
    """A warning if missing values removed many rows, or many more of one arm than of another.

    ``values`` has the treatment in every row, complete or not, so a level that lost all its rows
    counts too.
    """
    codes, levels = pd.factorize(values)
    by_level: dict[str, Bools] = {
        label_text(level): codes == number for number, level in enumerate(levels)
    }
    in_order = sorted(by_level, key=lambda level: kept.is_complete[by_level[level]].mean())
    extremes = {level: by_level[level] for level in in_order[:1] + in_order[-1:]}
    column = max(kept.missing_by_column, key=lambda entry: entry[1])[0]
    notes = loss_notes(kept.is_complete, extremes, column, in_use.optional_groups)
    return [
        RowsDroppedUnevenly(**vars(note), levels=tuple(extremes)) if extremes else note
        for note in notes
    ]

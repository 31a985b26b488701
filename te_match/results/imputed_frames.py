"""Notes on pooling: whether the frames are imputations of one frame, and whether they suffice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.checks import listed
from te_match.common.notes import Note
from te_match.common.words import joined
from te_match.exceptions import AssumptionWarning
from te_match.results.choices import differences
from te_match.results.study import Study

# With more missing information than this for each imputation, another run of the imputations would
# visibly change the standard error.
_MISSING_FOR_EACH = 0.02
# The manual's advice. Fewer estimate the missing information too roughly to say how many suffice.
_USUAL_IMPUTATIONS = 20


@dataclass(frozen=True)
class DifferentFrames(Note):
    """The pooled frames differ in length."""

    fewest_rows: int
    most_rows: int

    short_label = "different frames"
    warning = AssumptionWarning
    consequence = (
        "Rubin's rules are for imputations of one frame, and cannot combine separate studies."
    )

    @property
    def finding(self) -> str:
        return f"The frames have from {self.fewest_rows:,} to {self.most_rows:,} rows."


@dataclass(frozen=True)
class IdenticalFrames(Note):
    """The pooled frames are all equal."""

    n_frames: int

    short_label = "identical frames"
    warning = AssumptionWarning
    advice = (
        "MICEData.next_sample() returns one frame that it goes on changing, so keep a copy of "
        "each, as in next_sample().copy()."
    )

    @property
    def finding(self) -> str:
        return (
            f"All {self.n_frames:,} frames are the same, so the standard error leaves out the "
            "uncertainty of any imputed values."
        )


@dataclass(frozen=True)
class IncompleteFrame(Note):
    """One pooled frame has gaps that others have filled in."""

    number: int
    columns: tuple[object, ...]

    short_label = "incomplete frame"
    warning = AssumptionWarning
    advice = "Leave out the incomplete frame, which mice and Stata number 0."

    @property
    def finding(self) -> str:
        return (
            f"Frame {self.number} has missing values in {listed(self.columns, 6)}, which other "
            "frames have filled in, so it is not one of the imputations."
        )


@dataclass(frozen=True)
class DifferentAnalyses(Note):
    """One imputation was analysed with other covariates or options than the first."""

    number: int
    options: tuple[str, ...]

    short_label = "different analyses"
    warning = AssumptionWarning
    consequence = "The variance between them is then not due to imputing alone."
    advice = "Use the same formula and options for every frame."

    @property
    def finding(self) -> str:
        return (
            f"Imputations 1 and {self.number} were not analysed alike: they differ in "
            f"{joined(self.options)}."
        )


@dataclass(frozen=True)
class NothingImputed(Note):
    """Imputing changed no estimate."""

    finding = "The estimates are the same in every imputation, so pooling adds nothing."


@dataclass(frozen=True)
class FewImputations(Note):
    """The imputations are too few for the fraction of missing information."""

    n_imputations: int
    n_wanted: int

    is_doubt = True
    finding = ""

    @property
    def advice(self) -> str:
        return (
            f"With this much missing information, {self.n_imputations} imputations leave the "
            f"standard error to chance. Use at least {self.n_wanted}."
        )


def frame_notes(studies: Sequence[Sequence[Study]]) -> list[Note]:
    """Any warnings that what was pooled is not one analysis of imputations of one frame.

    ``studies`` has, for each imputation, a study for each of its designs.
    """
    if len(studies) == 1:
        return []
    frames = [of_imputation[0].frame for of_imputation in studies]
    return [*_frame_doubts(frames), *_analysis_doubts(studies)]


def more_imputations_notes(n_imputations: int, missing_information: Floats) -> list[Note]:
    """A note if imputing made no difference, or if more imputations are needed; else none.

    ``missing_information`` has each estimate's share of variance that is due to imputing. One
    imputation is needed for each 2% of the largest share, since with fewer another run of the
    imputations would visibly change the standard error. The note never asks for fewer than 20,
    since fewer estimate that share too roughly.
    """
    largest = np.nanmax([0, *missing_information])
    if not largest:
        return [NothingImputed()]
    n_wanted = int(np.ceil(largest / _MISSING_FOR_EACH))
    if n_wanted <= n_imputations:
        return []
    return [FewImputations(n_imputations, max(n_wanted, _USUAL_IMPUTATIONS))]


def _frame_doubts(frames: Sequence[pd.DataFrame]) -> Iterator[Note]:
    """The warnings that these frames do not look like imputations of one frame.

    The frames may differ in length, or all be equal. Or one frame may have missing values in a
    column that is complete in another, as the data before imputing would. Only the first such frame
    is named, by its number from 1.
    """
    sizes = [len(frame) for frame in frames]
    if min(sizes) < max(sizes):
        yield DifferentFrames(min(sizes), max(sizes))
        return
    if all(frames[0].equals(frame) for frame in frames[1:]):
        yield IdenticalFrames(len(frames))
    columns_with_gaps = [set(frame.columns[frame.isna().any().to_numpy()]) for frame in frames]
    for number, gaps in enumerate(columns_with_gaps, 1):
        filled = {
            name
            for frame, other_gaps in zip(frames, columns_with_gaps, strict=True)
            for name in gaps - other_gaps
            if name in frame.columns
        }
        if filled:
            yield IncompleteFrame(number, tuple(sorted(filled, key=str)))
            return


def _analysis_doubts(studies: Sequence[Sequence[Study]]) -> Iterator[Note]:
    """A warning about the first imputation, if any, whose options differ from imputation 1's."""
    for number, of_imputation in enumerate(studies[1:], 2):
        for first, other in zip(studies[0], of_imputation, strict=False):
            if options := differences(first.choices, other.choices):
                yield DifferentAnalyses(number, options)
                return

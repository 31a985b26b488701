"""Centre and scale columns without losing digits, and find their span.

Every fit in the library (a metric, a score, a regression) works in a `Span` made from its own rows
alone, so no offset, unit or row outside the fit can change it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import EPSILON, Bools, Floats, thinned, typical
from te_match.common.checks import listed
from te_match.common.notes import Note
from te_match.exceptions import AssumptionWarning

# All relative to a column's standard deviation. What earlier columns leave of it is surely real
# above the first size, and its square is then safe to work with. Below the other two it is the
# rounding error of earlier arithmetic on fractions, or of our own on whole numbers.
_CLEARLY_NEW = 1e-2
_FRACTION_NOISE = 1e-11
_WHOLE_NOISE = 1e-13
# Files keep about seven digits, so their rounding explains no more than this.
_FILE_NOISE = 1e-6
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class _OnTerms(Note):
    """The base class of the notes on some terms of one fit, which is named as in "The metric"."""

    fit: str
    names: tuple[str, ...]

    @property
    def kind(self) -> object:
        return (type(self), self.fit)


@dataclass(frozen=True)
class TermsLeftOut(_OnTerms):
    """A fit leaves out terms that are constant, or collinear with earlier ones."""

    @property
    def finding(self) -> str:
        return (
            f"{self.fit} leaves out what, in its rows, is constant or follows from earlier terms: "
            f"{listed(self.names, 40)}."
        )


@dataclass(frozen=True)
class DigitsLost(_OnTerms):
    """Rounding error may have decided whether a fit keeps these terms."""

    short_label = "digits lost"
    warning = AssumptionWarning
    advice = "Centre the variable first, as in I((year - 2010)**3)."

    @property
    def finding(self) -> str:
        return (
            f"{self.fit} cannot reliably tell {listed(self.names)} from earlier terms: the values "
            "are so far from zero that rounding hides the difference."
        )


@dataclass(frozen=True, eq=False)
class Standardised:
    """Columns centred and scaled, as ``values = (raw - center) / scale``, with their moments.

    ``center`` is a typical value and not the mean. A constant column is all 0, with scale 0.
    """

    raw: Floats
    weights: Floats | None
    values: Floats
    center: Floats
    scale: Floats
    # The mean of ``values``, and the divisor of their sums of squares.
    mean: Floats
    divisor: float
    correlation: Floats
    # The error with which float64 stores a column far from zero, on the scale of ``values``.
    storage_error: Floats

    @cached_property
    def span(self) -> "Span":
        return _find_span(self)


@dataclass(frozen=True, eq=False)
class Span:
    """The columns that earlier ones and a constant do not determine, and coordinates for them."""

    center: Floats
    scale: Floats
    mean: Floats
    storage_error: Floats
    kept: list[int]
    # From standardised columns to uncorrelated coordinates with variance 1.
    whitening: Floats
    # For each varying column left out, the combination of standardised columns that is constant.
    relations: Floats
    # Columns whose fate an offset's rounding error may have decided.
    imprecise: list[int]

    @property
    def dropped(self) -> list[int]:
        return sorted(set(range(len(self.scale))) - set(self.kept))

    @cached_property
    def slopes(self) -> Floats:
        """From raw columns less ``center`` to the coordinates."""
        return self.whitening / np.where(self.scale > 0, self.scale, 1)[:, None]

    def design(self, raw: Floats) -> Floats:
        """The design matrix for any rows: a constant, and then their uncorrelated coordinates."""
        design = np.ones((len(raw), len(self.kept) + 1), order="F")
        np.matmul(self.standardised(raw), self.whitening, out=design[:, 1:])
        return design

    def standardised(self, raw: Floats) -> Floats:
        """Any rows on the scale where the span's own have mean 0 and standard deviation 1."""
        values = np.subtract(raw, self.center, order="F")
        values /= np.where(self.scale > 0, self.scale, np.inf)
        values -= self.mean
        return values

    def outside(self, raw: Floats) -> Bools:
        """Which of these rows lie outside the span, so that a fit in it cannot predict them.

        The span is the linear subspace, shifted by a constant, that holds the rows of a fit.
        ``raw`` holds the rows to test, in their original units. A row outside the span differs, by
        more than rounding error, in a column that was constant in the rows that made the span, or
        breaks a linear relation that held among their columns.
        """
        constant = self.scale == 0
        level = self.center[constant]
        outside = (np.abs(raw[:, constant] - level) > 8 * EPSILON * np.abs(level)).any(axis=1)
        if self.relations.size:
            values = self.standardised(raw)
            sizes = (np.abs(values) + 1) @ np.abs(self.relations)
            outside |= (np.abs(values @ self.relations) > 1e-4 * sizes).any(axis=1)
        return outside

    def notes(self, names: Sequence[str], fit: str) -> list[Note]:
        """Notes on the columns that the span leaves out, or can barely tell from the others.

        ``names`` are the columns' names, and ``fit`` is the notes' subject, such as "The metric".
        """
        notes: list[Note] = []
        if self.dropped:
            notes.append(TermsLeftOut(fit, tuple(names[column] for column in self.dropped)))
        if self.imprecise:
            notes.append(DigitsLost(fit, tuple(names[column] for column in self.imprecise)))
        return notes


def standardise(raw: Floats, weights: Floats | None = None) -> Standardised:
    """The columns centred and divided by their standard deviations, with their correlations.

    ``weights`` are frequencies: the standard deviation (ddof 1) is that of the rows each repeated
    as often as its weight. The centre is the median of some evenly spaced rows and not the mean, so
    that subtracting it loses no precision even if there is a wild outlier. A column whose spread is
    within the error of storing it as float64 counts as constant: its values and its scale are 0.
    """
    center = typical(raw)
    values = np.subtract(raw, center, order="F")
    extent = np.maximum(values.max(axis=0), -values.min(axis=0))
    storage_error = 2 * EPSILON * np.abs(center)
    # Whole numbers are stored exactly. Check for them only where the error could matter.
    for column in np.flatnonzero(storage_error > 1e-13 * extent):
        if _is_whole(raw[:, column]):
            storage_error[column] = 0
    varies = extent > 2 * storage_error
    # Each column is first scaled to lie within -1 and 1, since the squares of very large or very
    # small values would overflow or vanish.
    values *= np.divide(1, extent, where=varies, out=np.zeros_like(extent))
    n_units = len(raw) if weights is None else weights.sum()
    totals, products = _sums(values, weights)
    mean = totals / n_units
    divisor = max(n_units - 1, 1)
    covariance = (products - n_units * np.outer(mean, mean)) / divisor
    deviation = np.sqrt(np.where(varies, np.diag(covariance), 1))
    values /= deviation
    scale = np.where(varies, extent * deviation, 0)
    return Standardised(
        raw=raw,
        weights=weights,
        values=values,
        center=center,
        scale=scale,
        mean=mean / deviation,
        divisor=divisor,
        correlation=covariance / np.outer(deviation, deviation),
        storage_error=np.divide(storage_error, scale, where=varies, out=np.zeros_like(scale)),
    )


def _sums(values: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """The weighted sums of the columns and of their products, without a weighted copy of all."""
    if weights is None:
        return values.sum(axis=0), values.T @ values
    products = np.zeros((values.shape[1],) * 2)
    for start in range(0, len(values), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        products += (values[rows].T * weights[rows]) @ values[rows]
    return np.einsum("i,ij->j", weights, values), products


class _Basis(NamedTuple):
    """The linearly independent columns, and what became of the others. See `Span`."""

    kept: list[int]
    # The inverse of the triangular factor of the kept columns' correlation matrix.
    inverse_root: Floats
    relations: list[Floats]
    imprecise: list[int]


def _find_span(columns: Standardised) -> Span:
    """The linearly independent columns, and the matrix that makes them uncorrelated (whitening).

    A regression or a metric then works in those uncorrelated coordinates, free of collinearity.
    Usually the Cholesky factor of the correlation matrix shows that every varying column is far
    from collinear with the earlier ones, and its inverse is the whitening. Otherwise the slower and
    more accurate Gram-Schmidt process decides which columns to keep.
    """
    varying = np.flatnonzero(columns.scale > 0)
    try:
        root = np.linalg.cholesky(columns.correlation[varying][:, varying]).T
        # The diagonal is each column's residual standard deviation, given the earlier ones.
        is_full_rank = np.diag(root).min(initial=1) > _CLEARLY_NEW
    except np.linalg.LinAlgError:
        is_full_rank = False
    if is_full_rank:
        basis = _Basis(varying.tolist(), np.linalg.inv(root), relations=[], imprecise=[])
    else:
        basis = _gram_schmidt(columns, varying.tolist())
    whitening = np.zeros((len(columns.scale), len(basis.kept)))
    whitening[basis.kept] = basis.inverse_root
    return Span(
        center=columns.center,
        scale=columns.scale,
        mean=columns.mean,
        storage_error=columns.storage_error,
        kept=basis.kept,
        whitening=whitening,
        relations=np.array(basis.relations).reshape(len(basis.relations), len(columns.scale)).T,
        imprecise=basis.imprecise,
    )


def _gram_schmidt(columns: Standardised, varying: list[int]) -> _Basis:
    """The columns, among those at the positions ``varying``, that earlier ones do not determine.

    This is the Gram-Schmidt process with reorthogonalisation, run on a triangular factor of the
    correlation matrix, whose columns have the same inner products as the data's. A column is kept
    if its residual on the columns kept so far is longer than rounding error could make it. For any
    other column, the result records its relation: the combination of columns that is constant. A
    column is also listed as imprecise if the error of storing values far from zero could have
    decided whether it is kept. The result also holds ``inverse_root``, the matrix that maps the
    kept columns to uncorrelated coordinates with variance 1.
    """
    root = _correlation_root(columns)
    size = len(varying)
    # Orthonormal axes for the kept columns, and each axis as a combination of those columns.
    axes = np.zeros((len(root), size))
    inverse = np.zeros((size, size))
    kept: list[int] = []
    relations = []
    imprecise = []
    for column in varying:
        rank = len(kept)
        residual = root[:, column].copy()
        along_axes = np.zeros(rank)
        for _ in range(2):  # the second pass removes the first one's rounding error
            projection = residual @ axes[:, :rank]
            residual -= axes[:, :rank] @ projection
            along_axes += projection
        length = float(np.linalg.norm(residual))
        # The residual as a combination of the columns: this one less its fit on the kept ones.
        relation = np.zeros(root.shape[1])
        relation[kept] = -inverse[:rank, :rank] @ along_axes
        relation[column] = 1
        noise = 0.0
        if length < _CLEARLY_NEW:
            storage_error = float(np.abs(relation) @ columns.storage_error)
            noise = max(storage_error, _rounding_noise(columns, relation, column))
            if storage_error > max(length / 100, _FRACTION_NOISE / 10):
                imprecise.append(column)
        if length > noise:
            kept.append(column)
            axes[:, rank] = residual / length
            inverse[: rank + 1, rank] = relation[kept] / length
        else:
            relations.append(relation)
    return _Basis(kept, inverse[: len(kept), : len(kept)], relations, imprecise)


def _correlation_root(columns: Standardised) -> Floats:
    """The upper triangular R for which R'R is the columns' correlation matrix.

    R serves to find collinear columns. It comes from a QR decomposition of the data, since forming
    the correlation matrix first would halve the number of accurate digits. Rows are taken a block
    at a time, to save memory. A leading constant column centres the others, and is then dropped.
    """
    triangle = np.zeros((0, len(columns.scale) + 1))
    for start in range(0, len(columns.values), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        block = np.insert(columns.values[rows], 0, 1, axis=1)
        if columns.weights is not None:
            block *= np.sqrt(columns.weights[rows])[:, None]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"), float)
    return triangle[1:, 1:] / np.sqrt(columns.divisor)


def _rounding_noise(columns: Standardised, relation: Floats, column: int) -> float:
    """The largest residual that rounding could leave of a column that is truly collinear.

    A column is dropped as collinear if its residual on the earlier columns is within this bound.
    ``relation`` holds the residual's coefficients on the standardised columns, and the coefficient
    at the position ``column`` is 1.

    The bound is in standard deviations, and is ordinarily the error of float64 arithmetic. The
    column may look as if it had been stored with fewer digits, as float32 or in a text file. The
    bound is then raised to the total error that such storage would cause in the columns involved,
    up to a cap set by ``_FILE_NOISE``.
    """
    rows = thinned(columns.raw, 200)
    sizes = np.abs(relation)
    relative_error = _WHOLE_NOISE if _is_whole(rows[:, column]) else _FRACTION_NOISE
    from_arithmetic = float(sizes.sum()) * relative_error
    if not _last_digit(rows[:, column], columns.scale[column]):
        return from_arithmetic
    involved = np.flatnonzero(sizes > _FILE_NOISE)
    from_cuts = sum(sizes[c] * _last_digit(rows[:, c], columns.scale[c]) for c in involved)
    cap = _FILE_NOISE * float(np.linalg.norm(relation)) * 2
    return max(from_arithmetic, min(float(from_cuts), cap))


def _last_digit(values: Floats, scale: float) -> float:
    """The size of the last digit of values that were cut off in storage, divided by ``scale``.

    This measures the rounding error of storage, so that it is not mistaken for real variation.
    Values look cut off if float32 holds them all exactly, or if they all have at most twelve
    significant decimal digits, as in a text file. The result is 0 for any other values, for whole
    numbers, for extreme magnitudes, and if the last digit is too coarse to be an error of storage.
    ``scale`` is the values' standard deviation.
    """
    extent = np.abs(values).max()
    if not 1e-30 < extent < 1e30 or _is_whole(values):
        return 0.0
    steps = []
    if (np.float32(values) == values).all():
        steps.append(float(np.finfo(np.float32).eps) * extent)
    nonzero = values[values != 0]
    mantissas = nonzero / 10.0 ** np.floor(np.log10(np.abs(nonzero)))
    for digits in range(12):
        if np.abs(mantissas - mantissas.round(digits)).max() < 1e-14:
            steps.append(10.0 ** (np.floor(np.log10(extent)) - digits))
            break
    # A coarser step, such as tenths, is how the variable was measured, not an error.
    return max((step / scale for step in steps if step / scale < 100 * _FILE_NOISE), default=0.0)


def _is_whole(values: Floats) -> bool:
    """Whether float64 holds the values exactly, as whole numbers."""
    return not (values % 1).any() and bool(np.abs(values).max() < 2**53)

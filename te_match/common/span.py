"""Centre and scale columns without losing digits, and find their span.

Every fit in the library (a metric, a score, a regression) works in a `Span` made from its own rows
alone, so no offset, unit or row outside the fit can change it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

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
    """A note on some of the terms of one fit, which is named as in "The metric"."""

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

    brief = "digits lost"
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
    """``values = (raw - center) / scale``; a constant column is all 0, with scale 0."""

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
        """A constant and the coordinates, for any rows."""
        design = np.ones((len(raw), len(self.kept) + 1), order="F")
        np.matmul(self.standardised(raw), self.whitening, out=design[:, 1:])
        return design

    def standardised(self, raw: Floats) -> Floats:
        values = np.subtract(raw, self.center, order="F")
        values /= np.where(self.scale > 0, self.scale, np.inf)
        values -= self.mean
        return values

    def outside(self, raw: Floats) -> Bools:
        """The rows that break a relation or constancy which held in the span's own rows."""
        constant = self.scale == 0
        level = self.center[constant]
        outside = (np.abs(raw[:, constant] - level) > 8 * EPSILON * np.abs(level)).any(axis=1)
        if self.relations.size:
            values = self.standardised(raw)
            sizes = (np.abs(values) + 1) @ np.abs(self.relations)
            outside |= (np.abs(values @ self.relations) > 1e-4 * sizes).any(axis=1)
        return outside

    def notes(self, names: Sequence[str], fit: str) -> list[Note]:
        """Name each column that ``fit`` leaves out, or can barely tell from the others."""
        notes: list[Note] = []
        if self.dropped:
            notes.append(TermsLeftOut(fit, tuple(names[column] for column in self.dropped)))
        if self.imprecise:
            notes.append(DigitsLost(fit, tuple(names[column] for column in self.imprecise)))
        return notes


def standardise(raw: Floats, weights: Floats | None = None) -> Standardised:
    """Scale by the standard deviation (ddof 1) of rows repeated ``weights`` times."""
    center = typical(raw)
    values = np.subtract(raw, center, order="F")
    extent = np.maximum(values.max(axis=0), -values.min(axis=0))
    storage_error = 2 * EPSILON * np.abs(center)
    for column in np.flatnonzero(storage_error > 1e-13 * extent):
        if _is_whole(raw[:, column]):
            storage_error[column] = 0
    varies = extent > 2 * storage_error
    # Squares of very large or small values would overflow or vanish.
    values *= np.divide(1, extent, where=varies, out=np.zeros_like(extent))
    n_units = len(raw) if weights is None else weights.sum()
    totals, products = _sums(values, weights)
    mean, divisor = totals / n_units, max(n_units - 1, 1)
    covariance = (products - n_units * np.outer(mean, mean)) / divisor
    deviation = np.sqrt(np.where(varies, np.diag(covariance), 1))
    values /= deviation
    scale = np.where(varies, extent * deviation, 0)
    return Standardised(
        raw,
        weights,
        values,
        center,
        scale,
        mean / deviation,
        divisor,
        covariance / np.outer(deviation, deviation),
        np.divide(storage_error, scale, where=varies, out=np.zeros_like(scale)),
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


def _find_span(columns: Standardised) -> Span:
    varying = np.flatnonzero(columns.scale > 0)
    relations: list[Floats] = []
    imprecise: list[int] = []
    try:
        root = np.linalg.cholesky(columns.correlation[varying][:, varying]).T
        is_clear = np.diag(root).min(initial=1) > _CLEARLY_NEW
    except np.linalg.LinAlgError:
        is_clear = False
    if is_clear:
        kept, inverse = varying.tolist(), np.linalg.inv(root)
    else:
        kept, inverse, relations, imprecise = _screen(columns, varying.tolist())
    whitening = np.zeros((len(columns.scale), len(kept)))
    whitening[kept] = inverse
    return Span(
        columns.center,
        columns.scale,
        columns.mean,
        columns.storage_error,
        kept,
        whitening,
        np.array(relations).reshape(len(relations), len(columns.scale)).T,
        imprecise,
    )


def _screen(
    columns: Standardised, varying: list[int]
) -> tuple[list[int], Floats, list[Floats], list[int]]:
    """Take the columns in order, keeping each that adds more than its rounding error."""
    root = _triangle(columns)
    size = len(varying)
    axes, inverse = np.zeros((len(root), size)), np.zeros((size, size))
    kept: list[int] = []
    relations, imprecise = [], []
    for column in varying:
        rank = len(kept)
        remainder, along = root[:, column].copy(), np.zeros(rank)
        for _ in range(2):  # the second pass removes the first one's rounding error
            part = remainder @ axes[:, :rank]
            remainder -= axes[:, :rank] @ part
            along += part
        length = float(np.linalg.norm(remainder))
        relation = np.zeros(root.shape[1])
        relation[kept], relation[column] = -inverse[:rank, :rank] @ along, 1
        noise = 0.0
        if length < _CLEARLY_NEW:
            from_offsets = float(np.abs(relation) @ columns.storage_error)
            noise = max(from_offsets, _other_noise(columns, relation, column))
            if from_offsets > max(length / 100, _FRACTION_NOISE / 10):
                imprecise.append(column)
        if length > noise:
            kept.append(column)
            axes[:, rank], inverse[: rank + 1, rank] = remainder / length, relation[kept] / length
        else:
            relations.append(relation)
    return kept, inverse[: len(kept), : len(kept)], relations, imprecise


def _triangle(columns: Standardised) -> Floats:
    """R with R'R the correlation matrix, from the data: squaring them would halve their digits."""
    triangle = np.zeros((0, len(columns.scale) + 1))
    for start in range(0, len(columns.values), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        block = np.insert(columns.values[rows], 0, 1, axis=1)
        if columns.weights is not None:
            block *= np.sqrt(columns.weights[rows])[:, None]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"), float)
    return triangle[1:, 1:] / np.sqrt(columns.divisor)


def _other_noise(columns: Standardised, relation: Floats, column: int) -> float:
    """How much of a column arithmetic, float32 or a text file's few digits could leave over."""
    sample, sizes = thinned(columns.raw, 200), np.abs(relation)
    noise = float(sizes.sum()) * (_WHOLE_NOISE if _is_whole(sample[:, column]) else _FRACTION_NOISE)
    if not _last_digit(sample[:, column], columns.scale[column]):
        return noise
    involved = np.flatnonzero(sizes > _FILE_NOISE)
    rounding = sum(sizes[c] * _last_digit(sample[:, c], columns.scale[c]) for c in involved)
    return max(noise, min(float(rounding), _FILE_NOISE * float(np.linalg.norm(relation)) * 2))


def _last_digit(values: Floats, scale: float) -> float:
    """The step, in ``scale``, of values cut off after many digits; 0 for any others."""
    extent = np.abs(values).max()
    if not 1e-30 < extent < 1e30 or _is_whole(values):
        return 0.0
    steps = [float(np.finfo(np.float32).eps) * extent] * bool((np.float32(values) == values).all())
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

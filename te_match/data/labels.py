"""Catch labels that would silently become the wrong factor."""

import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import pandas as pd

from te_match.common.checks import listed
from te_match.common.notes import Note
from te_match.data.formula import quoted
from te_match.exceptions import AssumptionWarning, DataError

_NUMBER_TEXT = re.compile(
    r"[-+\u2212(<>]?\s*(?:[A-Z]{0,2}[$€£¥]|USD|EUR|GBP)?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*"
    r"(?:[eE][-+]?\d+)?\s*(?:[$€£¥%]|USD|EUR|GBP)?[-)]?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_TEXT = re.compile(
    rf"(?:\d{{1,4}}[-/]\d\d?[-/]\d{{1,4}}|\d\d?\.\d\d?\.\d{{4}}|\d\d?[-/ ]?{_MONTH}[-/ ]?\d+"
    rf"|{_MONTH} \d\d?,? \d{{4}})(?:[ T].*)?",
    re.IGNORECASE,
)
_YEAR = r"(?:1[89]|20)\d\d"
# A month, quarter, week or half, by its number.
_IN_YEAR = r"(?:[mqwh]?\d\d?)"
_PERIOD_TEXT = re.compile(
    rf"{_YEAR}[-/ mqwh](?:{_IN_YEAR}|{_MONTH})|(?:{_IN_YEAR}[-/ ]|{_MONTH},?[-/ ]?){_YEAR}"
    rf"|{_MONTH}[-/ ']\d\d|\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?"
)
# With each number as "#": a number and its unit, but not a range, a rank or a numbered name.
_QUANTITY = re.compile(r"[-+~$€£]?#(?!st\b|nd\b|rd\b|th\b)(?: ?[^\W\d]|[°'\"]).*|aged? #")
_RANGE = re.compile(r"#\D*(?:-|\bto\b)\D*#")
_PLACEHOLDERS = {".", "..", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "missing"}
_PLAIN_MARKS = str.maketrans(
    "\u2018\u2019\u201c\u201d\u2010\u2013\u2014\u2212\u3002", "''\"\"----."
)
_WITHOUT_VALUE_LABELS = "read the file with convert_categoricals=False"
_LONG_SCALE = 20
# Up to these many levels, codes such as months, and doses such as "10 mg", are believed.
_MOST_CODES = 12
_MOST_QUANTITIES = 7

Scale = Literal["numbers", "times", "quantities"]


@dataclass(frozen=True)
class ScaleAsFactor(Note):
    """A column became a factor without C(), but its levels look like the points of a scale."""

    name: str
    n_levels: int
    scale: Scale
    examples: tuple[Any, ...]

    short_label = "scale as factor"
    warning = AssumptionWarning

    @property
    def kind(self) -> object:
        return (type(self), self.name)

    @property
    def finding(self) -> str:
        return (
            f"{self.name!r} is used as a factor with {self.n_levels:,} unordered levels, but they "
            f"look like {self.scale}, such as {listed(self.examples)}."
        )

    @property
    def advice(self) -> str:
        or_else = f"or, if it has value labels, {_WITHOUT_VALUE_LABELS}"
        remedy = {
            "numbers": f"Convert it with .astype(float) {or_else}",
            "times": "Convert it with pd.to_datetime",
            "quantities": f"Extract the numbers with .str.extract {or_else}",
        }[self.scale]
        return f"{remedy}. If they are categories, write C({quoted(self.name)})."


def is_blank(level: Any) -> bool:
    """Whether a level is text with nothing visible in it."""
    return isinstance(level, str | bytes) and not _plain(level)


def refuse_disguised_numbers(column: pd.Series, name: str, *, offer_labels: bool = True) -> None:
    """Refuse a column of text if at least half of its levels look like numbers, or like dates.

    Such a column would silently become a dummy for each value. Placeholders such as "n/a" are not
    counted, and only the first 1,000 levels are read. With ``offer_labels``, the error also
    suggests C(), in case the values are true categories. ``name`` is the column's name, for the
    error.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        # A categorical dtype is taken to be intended, unless it has many levels and some are not
        # numbers. That may be a numeric scale on which a few values have labels.
        column = pd.Series(column.unique(), dtype=object)
        if len(column) <= _LONG_SCALE or pd.to_numeric(column, errors="coerce").notna().all():
            return
    levels = [v for v in column.unique() if str(v).strip().casefold() not in _PLACEHOLDERS]
    for pattern, kind, converter in (
        (_DATE_TEXT, "dates", "pd.to_datetime"),
        (_NUMBER_TEXT, "numbers", "pd.to_numeric (or read_csv's decimal=, thousands=, na_values=)"),
    ):
        n_alike = sum(bool(pattern.fullmatch(str(level).strip())) for level in levels[:1000])
        if n_alike and 2 * n_alike >= len(levels[:1000]):
            values = pd.Series(column.unique(), dtype=object)
            unreadable = values[pd.to_numeric(values, errors="coerce").isna()]
            examples = dict.fromkeys([*unreadable[:3], *values[:3]])
            if _mixes_numbers_and_text(levels):
                converter += f" or, if these are value labels, {_WITHOUT_VALUE_LABELS}"
            as_labels = ""
            if offer_labels:
                as_labels = f", or write C({quoted(name)}) if they are categories"
            raise DataError(
                f"{name!r} is text that looks like {kind}, such as {listed(examples)}. "
                f"Convert it with {converter}{as_labels}."
            )


def refuse_near_duplicates(levels: list[Any], name: str) -> None:
    """Refuse the column ``name`` if two levels, such as "Male" and "male ", are spelt alike."""
    spellings = defaultdict(list)
    for level in levels:
        text = _plain(level)
        spellings[text.rstrip(". ") or text].append(level)
    if clashes := [level for group in spellings.values() if len(group) > 1 for level in group]:
        shown = listed(clashes, 8)
        if not unicodedata.is_normalized("NFKC", shown):  # they may look the same on screen
            shown = shown.encode("ascii", "backslashreplace").decode()
        raise DataError(
            f"{name!r} has labels that differ only by case, spaces, punctuation, Unicode form or "
            f"type: {shown}. Unify them, for example with "
            ".str.normalize('NFKC').str.strip(' .').str.lower(), or rename them."
        )


def scale_notes(column: pd.Series, name: str) -> list[Note]:
    """A warning if a categorical column's levels look like the points of a numeric scale.

    Such a column becomes a dummy for each level, which loses the levels' order. At least half of
    the levels must be numbers, or times, or quantities such as "10 mg". There must also be more
    such levels than a set of true categories, such as months or doses, would usually have.
    """
    levels = list(column.unique())
    texts = [text for text in map(_plain, levels) if text not in _PLACEHOLDERS]
    # A leading zero, as in "01", marks an identifying code and not a number.
    are_codes = any(re.match(r"0\d", text) for text in texts)
    n_numbers = 0 if are_codes else sum(bool(_NUMBER_TEXT.fullmatch(text)) for text in texts)
    n_times = sum(bool(_PERIOD_TEXT.fullmatch(t) or _DATE_TEXT.fullmatch(t)) for t in texts)
    declared = getattr(column.dtype, "categories", levels)
    # Numbers beside text are the mark of a scale with a few value labels, so fewer suffice.
    counts_and_limits: dict[Scale, tuple[int, int]] = {
        "numbers": (n_numbers, 2 if _mixes_numbers_and_text(declared) else _MOST_CODES),
        "times": (n_times, _MOST_QUANTITIES),
        "quantities": (_n_with_one_unit(texts), _MOST_QUANTITIES),
    }
    for scale, (number, most) in counts_and_limits.items():
        if number > most and 2 * number >= len(texts):
            return [ScaleAsFactor(name, len(levels), scale, tuple(levels[:3]))]
    return []


def _n_with_one_unit(texts: list[str]) -> int:
    """How many are a number with the commonest unit, as in "1 year" and "2 years"."""
    forms = (re.sub(r"\d[\d.,]*\d|\d", "#", text).removesuffix("s") for text in texts)
    forms = (re.sub(r"#(st|nd|rd|th) (?=grade|year)", "# ", form) for form in forms)
    units = Counter(f for f in forms if _QUANTITY.fullmatch(f) and not _RANGE.search(f))
    return max(units.values(), default=0)


def _mixes_numbers_and_text(levels: Any) -> bool:
    """Whether some levels are numbers and some text, as when only some values have labels."""
    return any(isinstance(v, Real) for v in levels) and any(isinstance(v, str) for v in levels)


def _plain(level: Any) -> str:
    """The label without the differences that a reader would not notice or mean."""
    text = level.decode(errors="surrogateescape") if isinstance(level, bytes) else str(level)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN_MARKS)
        text = "".join(c for c in text if c != "\0" and unicodedata.category(c) != "Cf")
    return " ".join(text.split()).casefold()

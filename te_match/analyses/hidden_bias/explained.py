"""A measure of hidden bias, as a number that explains itself when it is printed."""

import math
from typing import TYPE_CHECKING, Self

from te_match.common.statements import statements
from te_match.exceptions import NotApplicableError
from te_match.report.grid import Grid
from te_match.report.tables import confidence
from te_match.results.fits import FitSet
from te_match.results.summary import document

if TYPE_CHECKING:
    from te_match.report.render import MatchSummary


class Explained(float):
    """A float that prints as a small table. Arithmetic and format strings see only the number."""

    _title: str
    _grid: Grid
    _notes: list[str]

    @classmethod
    def explaining(
        cls, value: float, fits: FitSet, title: str, rows: list[list[str]], sentences: list[str]
    ) -> Self:
        """The float ``value``, made to print as a table with this title and notes beneath it.

        The first of the ``rows`` is the table's header. The notes are the ``sentences``, and then
        the warnings of the ``fits`` that ``value`` was computed from, since any doubt about those
        fits is a doubt about ``value`` too.
        """
        number = cls(value)
        header, *body = rows
        doubts = [statement.findings for statement in statements(fits.notes) if statement.warning]
        if fits.is_pooled:
            pooled = f"It is for the result pooled over {len(fits.imputations)} imputations."
            sentences = [*sentences, pooled]
        number._title = title
        # The first column wraps, and the others are aligned right.
        number._grid = Grid(header, body, align="w" + "r" * (len(header) - 1))
        number._notes = [*sentences, *doubts]
        return number

    def summary(self) -> "MatchSummary":
        """The table, with ``as_text``, ``as_latex``, ``as_docx`` and the other formats."""
        return document(self._title, [self._grid], self._notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __format__(self, spec: str) -> str:
        return format(float(self), spec)


def distance_from_null(fits: FitSet, alpha: float | None) -> float:
    """The bias that would bring the estimate or, with ``alpha``, its interval to the null."""
    [findings] = fits.findings
    judged = (
        fits.values[0] if alpha is None else nearest_to(findings.null, *findings.interval(alpha))
    )
    return float(abs(judged - findings.null))


def nearest_to(null: float, lower: float, upper: float) -> float:
    """The point of an interval that is nearest to the null: the null itself if it is inside."""
    if math.isnan(lower) or math.isnan(upper):
        raise NotApplicableError(
            "This fit has no interval, so it has no significance to lose. Leave out alpha."
        )
    return float(min(max(null, lower), upper))


def subject(fits: FitSet, alpha: float | None) -> str:
    """What a measure of hidden bias is for, in words: the effect, or its significance."""
    effect = f"the {fits.first.quantity}"
    return effect if alpha is None else f"the significance of {effect}"


def goal(fits: FitSet, alpha: float | None) -> str:
    """What a confounder must do, in words, such as "bring the estimate to the null"."""
    [null] = fits.nulls
    moved = "estimate" if alpha is None else f"{confidence(alpha)} interval"
    return f"bring the {moved} to " + (f"an effect of {null:g}" if null else "the null")


def nothing_to_lose(fits: FitSet, alpha: float | None) -> str:
    """The sentence for a result that is at the null even without a confounder."""
    if alpha is None:
        return f"The estimate is already {fits.nulls[0]:g}."
    return f"The {confidence(alpha)} interval already holds the null, so no confounder is needed."

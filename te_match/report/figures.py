"""What all figures share. Matplotlib is imported on use."""

import re
import textwrap
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from te_match.common.notes import Note
from te_match.common.statements import statements

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text
    from matplotlib.transforms import Bbox

# Distinct for colour-blind readers and in greyscale.
BLUE = "#0b5394"
ORANGE = "#d55e00"
GREY = "#777777"
# For the treated and the controls, in every figure.
ARM_COLOURS = {True: ORANGE, False: BLUE}
_LABEL_WIDTH = 40
_LABEL_LINES = 3
# The identifiers of a figure that `axes` made, and of the text beneath some axes.
_OWN_FIGURE = "te_match"
_FOOTNOTES = "footnotes"
# In points: the footnotes' type, a generous width of a character, a line, and the gap above them.
_FOOTNOTE_SIZE = 7
_FOOTNOTE_CHARACTER = 3.9
_FOOTNOTE_LINE = 8.8
_FOOTNOTE_GAP = 6


def axes(ax: "Axes | None", height: float, width: float = 6.4) -> "Axes":
    """The user's axes if given, or else those of a new figure of this size in inches."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install te_match's [plot] extra, or matplotlib itself."
        ) from error
    figure, new = pyplot.subplots(figsize=(width, height), layout="constrained")
    figure.set_gid(_OWN_FIGURE)
    new.spines[["top", "right"]].set_visible(False)
    return new


def axes_with_rows(ax: "Axes | None", names: list[str]) -> "Axes":
    """Axes with a labelled row for each name, from the bottom up, and room for them all."""
    names = [wrapped(name) for name in names]
    n_lines = max(name.count("\n") + 1 for name in names)
    longest = max(len(line) for name in names for line in name.split("\n"))
    ax = axes(ax, 1.4 + (0.14 + 0.16 * n_lines) * len(names), max(6.4, 4.8 + 0.1 * longest))
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(-0.6, len(names) - 0.4)
    return ax


def legend(ax: "Axes") -> None:
    """Put the legend above the axes, in two columns."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def guide(ax: "Axes", at: float) -> None:
    """Draw a dashed vertical line at this value."""
    ax.axvline(at, color=GREY, linewidth=0.8, linestyle="--")


def wrapped(name: str, width: int = _LABEL_WIDTH) -> str:
    """The name in up to three lines for a figure.

    A longer name loses its middle, since its end may be a factor's level.
    """
    lines = textwrap.wrap(name, width, break_on_hyphens=False) or [""]
    if len(lines) > _LABEL_LINES:
        lines[_LABEL_LINES - 1 :] = ["\N{HORIZONTAL ELLIPSIS}" + name[1 - width :]]
    return literal("\n".join(lines))


def literal(text: str) -> str:
    """The text with its dollar signs escaped, since matplotlib reads a pair as mathematics."""
    return re.sub(r"(?<!\\)\$", r"\\$", text)


def mark_doubts(ax: "Axes", notes: Iterable[Note], label: str | None = None) -> None:
    """Write beneath the axes the notes that warn, or that cast doubt on the estimate.

    The ``label`` says whose doubts they are, when several results share the axes.
    """
    doubts = (note for note in notes if note.warning or (note.is_doubt and note.qualifies))
    texts = [statement.in_words for statement in statements(doubts)]
    write_beneath(ax, [f"{label}. {text}" if label else text for text in texts])


def write_beneath(ax: "Axes", paragraphs: Iterable[str]) -> None:
    """Add paragraphs of small type beneath the axes, after any that are there, and make room.

    All the paragraphs are in one matplotlib text object, which remembers them so that none is
    written twice. Lengths are in points, of which an inch has 72.
    """
    block: Any = next((text for text in ax.texts if text.get_gid() == _FOOTNOTES), None)
    earlier = [] if block is None else block.paragraphs
    new = [text for text in dict.fromkeys(paragraphs) if text not in earlier]
    if not new:
        return
    width_in_points = 72 * ax.bbox.width / ax.figure.dpi
    n_characters = max(int(width_in_points / _FOOTNOTE_CHARACTER), 20)
    lines = [line for text in new for line in textwrap.wrap(text, n_characters)]
    added_points = _FOOTNOTE_LINE * len(lines)
    if block is None:
        block = _empty_footnotes(ax)
        added_points += _FOOTNOTE_GAP
    else:
        lines.insert(0, block.get_text())
    block.set_text("\n".join(lines))
    block.paragraphs = [*earlier, *new]
    _make_room_beneath(ax, block, inches=added_points / 72)


def _empty_footnotes(ax: "Axes") -> "Text":
    """A new, empty text that hangs just below the lower left corner of the axes and labels."""
    return ax.annotate(
        "",
        (0, 0),
        (0, -_FOOTNOTE_GAP),
        xycoords=partial(_extent_above_footnotes, ax),
        textcoords="offset points",
        va="top",
        fontsize=_FOOTNOTE_SIZE,
        annotation_clip=False,
        parse_math=False,
        gid=_FOOTNOTES,
    )


def _extent_above_footnotes(ax: "Axes", renderer: Any) -> "Bbox":
    """The box round the axes and their labels. It is found when drawn, so it follows the layout."""
    others = [text for text in ax.texts if text.get_gid() != _FOOTNOTES]
    box = ax.get_tightbbox(renderer, bbox_extra_artists=others)
    return ax.bbox if box is None else box


def _make_room_beneath(ax: "Axes", block: "Text", inches: float) -> None:
    """Make room beneath the axes for the ``block`` of footnotes, which has grown by ``inches``.

    A figure that the library made grows taller. A figure of the user's keeps its size, so the axes
    shrink instead, by at most 70% of their height. They are left alone if one of matplotlib's
    automatic layouts will make the room.
    """
    figure: Any = ax.figure.figure
    if figure.get_gid() == _OWN_FIGURE:
        figure.set_figheight(figure.get_figheight() + inches)
    elif not (figure.get_constrained_layout() or figure.get_tight_layout()):
        left, bottom, width, height = ax.get_position().bounds
        overflow = _FOOTNOTE_GAP - block.get_window_extent().y0
        share = min(max(inches * figure.dpi, overflow) / ax.bbox.height, 0.7)
        ax.set_position((left, bottom + share * height, width, (1 - share) * height))
        # Setting the position would otherwise exempt the axes from a later tight_layout().
        ax.set_in_layout(True)

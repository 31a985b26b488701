"""What all figures share. Matplotlib is imported on use."""

import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Distinct for colour-blind readers and in greyscale.
BLUE = "#0b5394"
ORANGE = "#d55e00"
GREY = "#777777"
# For the treated and the controls, in every figure.
ARM_COLOURS = {True: ORANGE, False: BLUE}
_LABEL_WIDTH = 40
_LABEL_LINES = 3


def axes(ax: "Axes | None", height: float, width: float = 6.4) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install te_match's [plot] extra, or matplotlib itself."
        ) from error
    _, new = pyplot.subplots(figsize=(width, height), layout="constrained")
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
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def guide(ax: "Axes", at: float) -> None:
    ax.axvline(at, color=GREY, linewidth=0.8, linestyle="--")


def wrapped(name: str, width: int = _LABEL_WIDTH) -> str:
    """A few lines of plain text. A name too long for them loses its middle, not its level."""
    lines = textwrap.wrap(name, width, break_on_hyphens=False) or [""]
    if len(lines) > _LABEL_LINES:
        lines[_LABEL_LINES - 1 :] = ["\N{HORIZONTAL ELLIPSIS}" + name[1 - width :]]
    # Matplotlib would read a pair of dollar signs as mathematics.
    return "\n".join(lines).replace("$", r"\$")

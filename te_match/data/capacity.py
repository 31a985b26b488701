"""Refuse a design that is too large, before its memory is taken."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from te_match.exceptions import LimitError

MAX_DESIGN_COLUMNS = 1000
MAX_DESIGN_VALUES = 10**9

# At their peak, a model, its fit and its balance hold some copies of the design and of a few more
# columns, and some buffers. These are measurements, rounded up.
PLAIN_COPIES = 5
USUAL_COPIES = 7
_MORE_COLUMNS = 10
_FIXED_BYTES = 2**27
# Threads and late imports reserve addresses that they never fill; ulimit counts those too.
_RESERVED_BYTES = 2**28
# Asking the system would be much of a small fit's time.
_SURELY_FREE_BYTES = 2**26
_ROOT = Path("/")
_ADVICE = "Move factors with many levels to exact=, or use fewer terms or rows."


def check_width(n_columns: int) -> None:
    """Refuse a design matrix with too many columns."""
    if n_columns > MAX_DESIGN_COLUMNS:
        raise LimitError(
            f"The covariates make {n_columns:,} design columns; the limit is "
            f"{MAX_DESIGN_COLUMNS:,}. Use fewer terms, or move a factor with many levels to exact=."
        )


def check_capacity(n_rows: int, n_columns: int, copies: float) -> None:
    """Refuse a design matrix that is too large, or whose ``copies`` would not fit in memory.

    ``copies`` is how many arrays of that size, in 8-byte floats, the analysis holds at its peak.
    """
    check_width(n_columns)
    design = f"{n_rows:,} rows of {n_columns:,} design columns"
    if n_rows * n_columns > MAX_DESIGN_VALUES:
        raise LimitError(f"{design} pass the limit of {MAX_DESIGN_VALUES:,} values. {_ADVICE}")
    # The analysis also holds a few further columns beside the design.
    needed = 8 * n_rows * copies * (n_columns + _MORE_COLUMNS)
    if needed > _SURELY_FREE_BYTES and needed + _FIXED_BYTES > (free := free_bytes()):
        raise LimitError(
            f"{design} need up to {(needed + _FIXED_BYTES) / 2**30:.2f} GiB of memory, and "
            f"{max(free, 0) / 2**30:.2f} GiB is free. {_ADVICE}"
        )


def free_bytes() -> float:
    """What this process can still take: the least that the machine, ulimit and cgroups allow."""
    return min([_free_in_machine(), *_free_under_ulimits(), *_free_in_cgroups()])


def _free_in_machine() -> float:
    """The bytes of available memory and swap on Linux; elsewhere all memory, or infinity."""
    if (available := _number("proc/meminfo", "MemAvailable:")) is not None:
        return 1024 * (available + (_number("proc/meminfo", "SwapFree:") or 0))
    with suppress(AttributeError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _free_under_ulimits() -> Iterator[int]:
    """The bytes left under each of Linux's limits on this process's memory that is set."""
    for kind, in_use in (("Max address space", "VmSize:"), ("Max data size", "VmData:")):
        if (limit := _number("proc/self/limits", kind)) is not None:
            yield limit - 1024 * (_number("proc/self/status", in_use) or 0) - _RESERVED_BYTES


def _free_in_cgroups() -> Iterator[int]:
    """The bytes left under each memory cap of the Linux control groups that hold this process.

    Containers set such caps, and a cap on any enclosing group applies too. Cached files count as
    free, since the kernel gives them up on demand.
    """
    for controller, group in re.findall(r"(?m)^\d+:(memory|):/(.*)$", _text("proc/self/cgroup")):
        # Only version 1 of cgroups names the controller, and its files have other names.
        cap = "memory.limit_in_bytes" if controller else "memory.max"
        in_use = "memory.usage_in_bytes" if controller else "memory.current"
        prefix = "total_" if controller else ""
        for level in (Path(group), *Path(group).parents):
            folder = Path("sys/fs/cgroup", controller, level)
            if (limit := _number(folder / cap)) is not None:
                kinds = (f"{prefix}active_file", f"{prefix}inactive_file")
                cached = sum(_number(folder / "memory.stat", kind) or 0 for kind in kinds)
                yield limit - (_number(folder / in_use) or 0) + cached


def _number(path: str | Path, label: str = "") -> int | None:
    """The number after the label that starts a line; None for "unlimited" or no such file."""
    match = re.search(rf"(?m)^{label}[ \t]*(\d+)", _text(path))
    return int(match[1]) if match else None


def _text(path: str | Path) -> str:
    """The text of a file under the root of the file system; empty if it cannot be read."""
    with suppress(OSError):
        return (_ROOT / path).read_text(errors="replace")
    return ""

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
PLAIN_COPIES, USUAL_COPIES = 5, 7
_MORE_COLUMNS, _FIXED_BYTES = 10, 2**27
# Threads and late imports reserve addresses that they never fill; ulimit counts those too.
_RESERVED_BYTES = 2**28
# Asking the system would be much of a small fit's time.
_SURELY_FREE_BYTES = 2**26
_ROOT = Path("/")
_ADVICE = "Move factors with many levels to exact=, or use fewer terms or rows."


def check_width(n_columns: int) -> None:
    if n_columns > MAX_DESIGN_COLUMNS:
        raise LimitError(
            f"The covariates make {n_columns:,} design columns; the limit is "
            f"{MAX_DESIGN_COLUMNS:,}. Use fewer terms, or move a factor with many levels to exact=."
        )


def check_capacity(n_rows: int, n_columns: int, copies: float) -> None:
    check_width(n_columns)
    design = f"{n_rows:,} rows of {n_columns:,} design columns"
    if n_rows * n_columns > MAX_DESIGN_VALUES:
        raise LimitError(f"{design} pass the limit of {MAX_DESIGN_VALUES:,} values. {_ADVICE}")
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
    if (available := _number("proc/meminfo", "MemAvailable:")) is not None:
        return 1024 * (available + (_number("proc/meminfo", "SwapFree:") or 0))
    with suppress(AttributeError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _free_under_ulimits() -> Iterator[int]:
    for kind, in_use in (("Max address space", "VmSize:"), ("Max data size", "VmData:")):
        if (limit := _number("proc/self/limits", kind)) is not None:
            yield limit - 1024 * (_number("proc/self/status", in_use) or 0) - _RESERVED_BYTES


def _free_in_cgroups() -> Iterator[int]:
    """A cap on any enclosing group counts. Cached files are given up on demand."""
    for controller, group in re.findall(r"(?m)^\d+:(memory|):/(.*)$", _text("proc/self/cgroup")):
        cap, in_use, prefix = "memory.max", "memory.current", ""
        if controller:  # version 1
            cap, in_use, prefix = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
        for level in (Path(group), *Path(group).parents):
            folder = Path("sys/fs/cgroup", controller, level)
            if (limit := _number(folder / cap)) is not None:
                kinds = (f"{prefix}active_file", f"{prefix}inactive_file")
                cached = sum(_number(folder / "memory.stat", kind) or 0 for kind in kinds)
                yield limit - (_number(folder / in_use) or 0) + cached


def _number(path: str | Path, label: str = "") -> int | None:
    """The number after the label that starts a line; None for "unlimited" or no such file."""
    found = re.search(rf"(?m)^{label}[ \t]*(\d+)", _text(path))
    return int(found[1]) if found else None


def _text(path: str | Path) -> str:
    with suppress(OSError):
        return (_ROOT / path).read_text(errors="replace")
    return ""

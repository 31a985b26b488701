"""A progress bar that stays out of sight until work has proved slow."""

import sys
from contextvars import ContextVar
from importlib import import_module
from importlib.util import find_spec
from time import monotonic
from typing import Any, Self

_QUIET_SECONDS = 2.0
_BUSY = ContextVar("busy", default=False)


class Progress:
    """Use in a ``with`` block, and call ``advance`` as work is done.

    With ``show=None`` the bar appears after two seconds, and only in a terminal or a notebook.
    """

    def __init__(self, label: str, total: int | None, show: bool | None = None) -> None:
        self.label, self.total, self.show = label, total, show
        self._done, self._started = 0, monotonic()
        self._bar: Any = None

    def __enter__(self) -> Self:
        # Work inside other work leaves the bar to that.
        self._is_inner, self._outside = _BUSY.get(), _BUSY.set(True)
        return self

    def __exit__(self, *_: object) -> None:
        _BUSY.reset(self._outside)
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif self._is_due():
            self._bar = _bar_type()(
                total=self.total, initial=self._done, desc=self.label, leave=False
            )

    def _is_due(self) -> bool:
        if sys.stderr is None or getattr(sys.stderr, "closed", False):
            return False
        if self.show is not None:
            return self.show
        if self._is_inner:
            return False
        unfinished = self.total is None or self._done < self.total
        return unfinished and monotonic() - self._started > _QUIET_SECONDS and _is_watched()


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or getattr(sys.stderr, "isatty", bool)()


def _bar_type() -> Any:
    # In a notebook without widgets, tqdm.auto warns before it falls back on text.
    return import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm

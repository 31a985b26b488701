"""A progress bar that stays out of sight until work has proved slow."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from importlib.util import find_spec
from threading import Event, Lock, Thread
from time import monotonic
from typing import Any, Self

_QUIET_SECONDS = 2.0
_TICK_SECONDS = 0.5
_INSIDE_PROGRESS = ContextVar("busy", default=False)
_DRAWING = Lock()


class Progress:
    """A progress bar: use it in a ``with`` block, and call ``advance`` as work is done.

    With ``show=None`` the bar appears after two seconds, and only in a terminal or a notebook.
    Without a total it shows the time alone.
    """

    def __init__(self, label: str, total: int | None, show: bool | None = None) -> None:
        self.label = label
        self.total = total
        self.show = show
        self._done = 0
        self._started = monotonic()
        self._bar: Any = None

    def __enter__(self) -> Self:
        """Settle whether a bar may be shown, and if so start the thread that keeps its clock."""
        # Unless a bar was asked for, show none inside another block, or if nobody can see it.
        if self.show is None and (_INSIDE_PROGRESS.get() or not _is_watched()):
            self.show = False
        self._context_token = _INSIDE_PROGRESS.set(True)
        self._finished = Event()
        if self.show is not False:
            Thread(target=self._keep_time, daemon=True).start()
        self.advance(0)
        return self

    def __exit__(self, *_: object) -> None:
        _INSIDE_PROGRESS.reset(self._context_token)
        with _DRAWING:
            self._finished.set()
            if self._bar is not None:
                self._bar.close()

    def advance(self, steps: int = 1) -> None:
        """Count so many more steps as done, and move the bar, or create it if it is now due.

        The lock is needed because a background thread also calls this, with no steps, to keep the
        elapsed time moving.
        """
        if self.show is False:
            return
        with _DRAWING:
            self._done += steps
            if self._bar is not None:
                self._bar.update(steps)
            elif self._is_due():
                self._bar = _bar_type()(
                    total=self.total,
                    initial=self._done,
                    desc=self.label,
                    leave=False,
                    miniters=0,
                    smoothing=0,
                    bar_format="{desc}: {elapsed}" if self.total is None else None,
                )

    def _keep_time(self) -> None:
        """Show the bar, and move its clock, while one long step has nothing to report."""
        while not self._finished.wait(_TICK_SECONDS):
            self.advance(0)

    def _is_due(self) -> bool:
        """Whether to show the bar now: it was asked for, or unfinished work has proved slow."""
        if self._finished.is_set() or not _can_write():
            return False
        unfinished = self.total is None or self._done < self.total
        return self.show or (unfinished and monotonic() - self._started > _QUIET_SECONDS)


@contextmanager
def slow_step(label: str) -> Iterator[None]:
    """A decorator or block for work that may take long, but has no steps to count."""
    with Progress(label, None):
        yield


def _can_write() -> bool:
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def _is_watched() -> bool:
    """Whether the error stream is a terminal or a notebook, where somebody would see a bar."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return _can_write() and (in_notebook or getattr(sys.stderr, "isatty", bool)())


def _bar_type() -> Any:
    # In a notebook without widgets, tqdm.auto warns before it falls back on text.
    return import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm

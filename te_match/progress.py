"""A progress bar that stays out of sight until work has proved slow."""

import sys
from time import monotonic
from typing import Any, Self

_QUIET_SECONDS = 2.0


class Progress:
    """Use in a ``with`` block, and call ``advance`` as work is done.

    With ``show=None`` the bar appears after two seconds, and only in a terminal or a notebook.
    """

    def __init__(self, label: str, total: int | None, show: bool | None = None) -> None:
        self.label, self.total, self.show = label, total, show
        self._done, self._started = 0, monotonic()
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif sys.stderr is not None and (self._is_due() if self.show is None else self.show):
            from tqdm.auto import tqdm

            # For tqdm, None means "unless the output is piped".
            hidden = False if self.show else None
            self._bar = tqdm(
                total=self.total, initial=self._done, desc=self.label, leave=False, disable=hidden
            )

    def _is_due(self) -> bool:
        unfinished = self.total is None or self._done < self.total
        return unfinished and monotonic() - self._started > _QUIET_SECONDS

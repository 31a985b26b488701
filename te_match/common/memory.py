"""Keep the result of costly work for whoever asks next."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

Found = TypeVar("Found")


def fingerprint(values: np.ndarray) -> int:
    """A 64-bit key for an array's contents."""
    return hash(values.tobytes())


class Memory:
    """Two threads may both do the work, but they get the same result."""

    def __init__(self) -> None:
        self._found: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memory, ()  # a pickle starts afresh

    def recall(self, key: Hashable, work: Callable[[], Found]) -> Found:
        if key not in self._found:
            self._found[key] = work()
        found: Found = self._found[key]
        return found

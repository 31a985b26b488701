"""Keep the result of costly work for whoever asks next."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")


def fingerprint(values: np.ndarray) -> int:
    """A 64-bit key for an array's contents."""
    return hash(values.tobytes())


class Cache:
    """A cache of results by key. Two threads may both compute one, but they get equal results."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()  # a pickle starts afresh

    def get_or_compute(self, key: Hashable, work: Callable[[], Value]) -> Value:
        """The result stored under the key, which ``work`` computes the first time."""
        if key not in self._values:
            self._values[key] = work()
        value: Value = self._values[key]
        return value

"""Records whose large arrays are computed again when they are read, instead of being kept."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

Record = TypeVar("Record")


class _Recomputed:
    """A cached property that keeps its value only for the instance that read it last.

    An instance's own attribute takes precedence. So `dataclasses.replace`, which sets every field,
    gives a record that holds its arrays as usual.
    """

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self._compute = compute
        self._latest: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        if (value := self._latest.get(instance)) is None:
            # The last value is freed before the next is made.
            self._latest = WeakKeyDictionary()
            value = self._compute(instance)
            self._latest = WeakKeyDictionary({instance: value})
        return value


def recomputed(compute: Callable[[Any], Any]) -> Any:
    """A stand-in for a parent class's field, whose value ``compute`` gives from the record."""
    return _Recomputed(compute)


def briefly_cached(parent: type, name: str) -> Any:
    """A stand-in for a parent class's cached property, kept only for the last record to read it."""
    return _Recomputed(getattr(parent, name).func)


def stored_as(kind: type[Record], record: Any, **attributes: Any) -> Record:
    """A dataclass ``record`` as its subclass ``kind``, without the fields that this recomputes.

    The ``attributes`` are added. They hold what the recomputing needs, or replace a field.
    """
    stored = object.__new__(kind)
    for field in fields(record):
        if not isinstance(getattr(kind, field.name, None), _Recomputed):
            vars(stored)[field.name] = getattr(record, field.name)
    vars(stored).update(attributes)
    return stored

"""Write the values that a user gave as Python, without any of the user's data."""

import datetime
import inspect
import itertools
import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# Stands for what cannot be written out, such as a value for each row.
_PLACEHOLDER = "..."

# A longer list is taken for data, unless the option never takes a value for each row.
_LONGEST_LIST = 30
_NEVER_DATA = ("metric", "coarsen", "caliper", "trim", "slopes", "sizes", "leads", "probabilities")
_EXPRESSION = re.compile(r"[~(+*:]")
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
# A name, unless it is an attribute or a keyword argument.
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*\b(?!\s*=[^=])")
_FORMULA_FUNCTIONS = ("C", "I", "Q", "lag")


class Verbatim(str):
    """Text that is code already, such as the name of a variable."""


class Needs(NamedTuple):
    """What a piece of code needs before it can run."""

    imports: tuple[str, ...] = ()
    definitions: tuple[str, ...] = ()
    # Whether the reader must supply a value.
    has_placeholder: bool = False


class CodeWriter:
    """A writer of values as code, which collects what that code `needs`."""

    def __init__(self) -> None:
        self._imports: list[str] = []
        self._definitions: list[str] = []
        self._has_placeholder = False

    @property
    def needs(self) -> Needs:
        return Needs(tuple(self._imports), tuple(self._definitions), self._has_placeholder)

    def option(self, name: str, value: Any) -> str:
        """The code for the value of the option with this name."""
        return self.value(value, is_setting=name in _NEVER_DATA)

    def value(self, value: Any, is_setting: bool = False) -> str:
        """Python code that gives this value, or ``...`` if it cannot or should not be written out.

        Arrays and long lists are taken for the user's data, and left out, unless ``is_setting``
        says that the value belongs to an option that never holds data, such as a metric's matrix.
        Any import that the code needs is recorded in `needs`.
        """
        if isinstance(value, datetime.date | np.datetime64):
            return self._date(pd.Timestamp(value))
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return self._duration(value)
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, str):
            return str(value) if isinstance(value, Verbatim) else str.__repr__(value)
        if isinstance(value, float) and not math.isfinite(value):
            return f"float('{value}')"
        if isinstance(value, int | float | range | None):
            return repr(value)
        if isinstance(value, Mapping):
            pairs = (f"{self.value(k)}: {self.value(v, is_setting)}" for k, v in value.items())
            return "{" + ", ".join(pairs) + "}"
        if is_setting and isinstance(value, np.ndarray | pd.Series | pd.Index | pd.DataFrame):
            return self.value(np.asarray(value).tolist(), is_setting)
        if isinstance(value, list | tuple) and (is_setting or len(value) <= _LONGEST_LIST):
            items = ", ".join(self.value(item, is_setting) for item in value)
            return f"[{items}]" if isinstance(value, list) or len(value) < 2 else f"({items})"
        if hasattr(value, "get_params") and not isinstance(value, type):
            return self._regressor(value)
        return self._imported(value) if callable(value) else self._placeholder()

    def define_names_in(self, text: Any, columns: Collection[str], environment: Any) -> None:
        """Record an import or a definition for each of the user's variables that a formula names.

        In ``"I(age > cutoff)"``, ``cutoff`` is not among the data's ``columns``, so its value is
        read from the user's namespace, ``environment``, and ``cutoff = 30`` is added to `needs`.
        The code that ``describe()`` prints can then run by itself. Nothing is done unless ``text``
        is a formula or an expression.
        """
        if not isinstance(text, str) or text in columns or not _EXPRESSION.search(text):
            return
        for name in _NAME.findall(_QUOTED.sub("", text)):
            if name in columns or name in _FORMULA_FUNCTIONS or name not in environment.namespace:
                continue
            value = environment.namespace[name]
            if inspect.ismodule(value):
                alias = "" if value.__name__ == name else f" as {name}"
                self._imports.append(f"import {value.__name__}{alias}")
            elif (code := self.value(value)) != name:
                self._definitions.append(f"{name} = {code}")

    def _date(self, stamp: pd.Timestamp) -> str:
        """The code for a date or a moment, with its time zone if that has a name."""
        self._imports.append("import pandas as pd")
        text = repr(stamp.isoformat().removesuffix("T00:00:00"))
        zone = getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)
        return f"pd.Timestamp({text}, tz={zone!r})" if zone else f"pd.Timestamp({text})"

    def _duration(self, value: datetime.timedelta | np.timedelta64) -> str:
        """The code for a duration as a ``pd.Timedelta``, in days if it is a whole number."""
        try:
            duration = pd.Timedelta(value)
        except ValueError:  # months and years, which the option itself refuses
            return self._placeholder()
        self._imports.append("import pandas as pd")
        if duration == pd.Timedelta(days=1) * (days := np.nan_to_num(duration.days)):
            return f"pd.Timedelta(days={days})"
        return f"pd.Timedelta({str(duration)!r})"

    def _regressor(self, regressor: Any) -> str:
        """The code that builds a scikit-learn regressor, or ``...`` if its class has no import.

        It names the parameters that differ from their defaults. The regressor's own ``repr`` will
        not do, since scikit-learn cuts it short and it then does not run.
        """
        if _public_module(type(regressor)) is None:
            return self._placeholder()
        name = self._imported(type(regressor))
        signature = inspect.signature(type(regressor)).parameters
        arguments = []
        for key, value in regressor.get_params(deep=False).items():
            default = signature[key].default if key in signature else None
            if value is not default and repr(value) != repr(default):
                arguments.append(f"{key}={self.value(value, is_setting=True)}")
        return f"{name}({', '.join(arguments)})"

    def _imported(self, value: Any) -> str:
        """The name of a class or function, whose import is recorded; ``...`` if it has none."""
        if (module := _public_module(value)) is None:
            return self._placeholder()
        self._imports.append(f"from {module} import {value.__name__}")
        return str(value.__name__)

    def _placeholder(self) -> str:
        self._has_placeholder = True
        return _PLACEHOLDER


def _public_module(value: Any) -> str | None:
    """The module from which a class or a function can be imported by name, if there is one.

    The path stops before its first private name, so ``sklearn.ensemble._forest`` gives
    ``sklearn.ensemble``, and ``__main__`` gives None.
    """
    name = getattr(value, "__qualname__", getattr(value, "__name__", ""))
    path = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
    public = itertools.takewhile(lambda name_part: name_part[0] != "_", (path or "_").split("."))
    module = ".".join(public)
    return module if module and name.isidentifier() else None


def is_same_setting(value: Any, other: Any) -> bool:
    """Whether two values of an option are equal. An array or a regressor equals no other."""
    plain = str | int | float | np.generic | None
    return isinstance(value, plain) and isinstance(other, plain) and bool(value == other)

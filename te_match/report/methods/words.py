"""Lists and names as they read within a sentence."""

from collections.abc import Iterable

from te_match.data.formula import bare_name
from te_match.data.sample import Columns

# A longer list is cut short; the call below the paragraph has every name.
_MOST_NAMES = 20


def joined(items: Iterable[str], most: int = _MOST_NAMES) -> str:
    """'a', 'a and b', 'a, b and c'."""
    names = list(dict.fromkeys(items))
    if len(names) > most + 1:
        names[most:] = [f"{len(names) - most} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def term_names(columns: Columns) -> str:
    return joined(map(bare_name, columns.terms))


def deviations(number: float) -> str:
    return f"{number:g} standard deviation" + "s" * (number != 1)

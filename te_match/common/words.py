"""Counts and lists as they read within a sentence."""

from collections.abc import Iterable
from itertools import groupby


def counted(number: float, noun: str) -> str:
    """A count with its noun, as in '1 row' or '2,000 rows'."""
    return f"{number:,.0f} {noun}" + ("" if number == 1 else "s")


def joined(items: Iterable[str], most: int | None = None) -> str:
    """The distinct items as 'a', 'a and b' or 'a, b and c'.

    Two or more items beyond the first ``most`` are only counted, as in 'a, b and 5 more'. Items
    with commas of their own, such as "Age, years", are set apart by semicolons.
    """
    names = list(dict.fromkeys(items))
    if most is not None and len(names) > most + 1:
        names[most:] = [f"{len(names) - most} more"]
    if len(names) > 2 and any(", " in name for name in names):
        return f"{'; '.join(names[:-1])}; and {names[-1]}"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def in_runs(numbers: Iterable[int]) -> str:
    """Integers with each run of three or more as a range, as in '-4 to -2, 0 and 1'."""
    texts = []
    # Within a run of consecutive integers, each exceeds its position by the same amount.
    for _, pairs in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [str(number) for _, number in pairs]
        texts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    return joined(texts)


def capitalised(phrase: str) -> str:
    """The phrase with a capital first letter. Unlike ``str.capitalize``, it lowers no other."""
    return phrase[:1].upper() + phrase[1:]

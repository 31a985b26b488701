"""Released numbers that were wrong, with their right values. A release's own file never changes.

When a number moves, `test_numbers_stay` prints the entry that would accept it. If the released
number was wrong, paste that entry below with its reason, and add a row to docs/upgrading.md.
"""

from typing import NamedTuple


class Correction(NamedTuple):
    """The right values for one list of numbers in a release's file."""

    version: str
    # The keys of that list under "numbers".
    label: str
    part: str
    # By position in the list. The other positions stay as they were released.
    values: dict[int, float]
    reason: str


CORRECTIONS: list[Correction] = []


def corrected(version, label, part, released):
    """The released list, with any corrections in place."""
    numbers = list(released)
    for correction in CORRECTIONS:
        if correction[:3] == (version, label, part):
            for place, value in correction.values.items():
                numbers[place] = value
    return numbers

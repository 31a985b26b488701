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


_TRIMMED = {"metric": "propensity", "score_scale": "linear", "trim": "common", "ties": "random"}
_KERNEL = {"metric": "propensity", "n_neighbors": "all", "kernel": "epanechnikov", "caliper": 0.3}
_MATCHES_CROSSED = (
    "After matching on a score, each unit kept matches from other levels, so the levels' own "
    "differences in the outcome passed for effects. Each level is now matched within itself."
)

CORRECTIONS: list[Correction] = [
    Correction(
        "0.2.0",
        f"auto ATET {_TRIMMED}",
        "subgroups",
        {
            0: 1.7282717168,
            1: 1.4019527519,
            2: 0.90352748823,
            3: 0.31373113015,
            4: 0.24674499792,
            5: 0.25864077442,
        },
        _MATCHES_CROSSED,
    ),
    Correction(
        "0.2.0",
        f"auto ATE {_TRIMMED}",
        "subgroups",
        {
            0: 1.3128821519,
            1: 1.1197605607,
            2: 0.89086596155,
            3: 0.19631968789,
            4: 0.23080141646,
            5: 0.22859692721,
        },
        _MATCHES_CROSSED,
    ),
    Correction(
        "0.2.0",
        f"auto ATC {_TRIMMED}",
        "subgroups",
        {
            0: 1.1003572582,
            1: 0.95686913329,
            2: 0.88232445546,
            3: 0.20447439325,
            4: 0.30242148895,
            5: 0.27671646604,
        },
        _MATCHES_CROSSED,
    ),
    Correction(
        "0.3.0",
        f"auto ATET {_KERNEL}",
        "subgroups",
        {
            0: 1.644570602,
            1: 1.3750160217,
            2: 1.1878960252,
            3: 0.19308290821,
            4: 0.19900047964,
            5: 0.18080168977,
        },
        _MATCHES_CROSSED,
    ),
    Correction(
        "0.3.0",
        f"auto ATE {_KERNEL}",
        "subgroups",
        {
            0: 1.2586226894,
            1: 1.0386331801,
            2: 1.0304534611,
            3: 0.18455415487,
            4: 0.172165095,
            5: 0.16900700117,
        },
        _MATCHES_CROSSED,
    ),
    Correction(
        "0.3.0",
        f"auto ATC {_KERNEL}",
        "subgroups",
        {
            0: 1.0611609667,
            1: 0.84446097064,
            2: 0.92424220748,
            3: 0.19557930646,
            4: 0.18880402618,
            5: 0.1847475496,
        },
        _MATCHES_CROSSED,
    ),
]


def corrected(version, label, part, released):
    """The released list, with any corrections in place."""
    numbers = list(released)
    for correction in CORRECTIONS:
        if correction[:3] == (version, label, part):
            for place, value in correction.values.items():
                numbers[place] = value
    return numbers

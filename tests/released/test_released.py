"""Programs written against a release keep working, with the same numbers."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATET
from tests.helpers import ignores_doubts
from tests.released import record
from tests.released.corrections import CORRECTIONS, corrected

RELEASES = {path.stem: json.loads(path.read_text()) for path in record.FOLDER.glob("*.json")}
TOLERANCE = {"rtol": 1e-8, "atol": 1e-11}
_HOW_TO_CORRECT = (
    "A released number moved. Only if it was wrong, add this to tests/released/corrections.py with "
    "the reason, and a row to docs/upgrading.md:"
)


@ignores_doubts
@pytest.mark.parametrize("version", RELEASES)
def test_names_and_arguments_stay(version):
    today = record.signatures()
    for name, arguments in RELEASES[version]["signatures"].items():
        current = {
            argument[0]: (place, *argument[1:]) for place, argument in enumerate(today[name])
        }
        for place, (argument, kind, default) in enumerate(arguments):
            assert current[argument][1] == kind, (name, argument)
            assert kind == "KEYWORD_ONLY" or current[argument][0] == place, (name, argument)
            assert "_empty" in default or current[argument][2] == default, (name, argument)
        added = set(current) - {argument[0] for argument in arguments}
        assert not [argument for argument in added if "_empty" in current[argument][2]], name


@ignores_doubts
@pytest.mark.parametrize(
    ("version", "label"), [(v, label) for v in RELEASES for label in RELEASES[v]["numbers"]]
)
def test_numbers_stay(version, label):
    call, *given = record.cases()[label]
    found = call(*given)
    moved = []
    for part, released in RELEASES[version]["numbers"][label].items():
        expected = corrected(version, label, part, released)
        assert len(found[part]) == len(expected), part
        if not np.allclose(found[part], expected, equal_nan=True, **TOLERANCE):
            moved.append(_entry(version, label, part, found[part], released))
    assert not moved, "\n".join([_HOW_TO_CORRECT, *moved])


def _entry(version, label, part, found, released):
    """The text of the correction that would accept these numbers."""
    is_same = np.isclose(found, released, equal_nan=True, **TOLERANCE)
    values = {int(place): float(f"{found[place]:.11g}") for place in np.flatnonzero(~is_same)}
    before = {place: released[place] for place in values}
    return f"Correction({version!r}, {label!r}, {part!r}, {values}, reason=...),  # was {before}"


def test_each_correction_changes_a_released_number_and_says_why():
    for version, label, part, values, reason in CORRECTIONS:
        released = RELEASES[version]["numbers"][label][part]
        assert reason.strip()
        for place, value in values.items():
            assert not np.isclose(value, released[place], **TOLERANCE), (label, part, place)


@ignores_doubts
def test_a_hazard_ratio_with_late_events_among_the_unmatched_is_as_in_0_3_0():
    data = {
        "d": [1, 1, 1, 1, 0, 0, 0, 0, 0, 0],
        "x": [1, 2, 3, 4, 1.1, 2.2, 2.9, 4.3, 6, 7],
        "t": [2, 4, 7, 9, 1, 3, 5, 6, 8, 8.5],
        "e": [1, 1, 1, 0, 1, 0, 1, 1, 1, 1],
    }
    design = MatchATET.from_formula("~ d | x", data, bias_adjust=True, bias_sample="all")
    res = design.survival("t", "e").log_hazard_ratio(inference="sandwich")
    assert_allclose([*res.params, *res.bse], [-0.75028336691, 0.64108008912], rtol=1e-8)


@ignores_doubts
def test_a_rare_outcome_whose_twins_agree_by_chance_is_as_in_0_4_0():
    rng = np.random.default_rng(0)
    school = np.arange(120) // 6
    a, b = rng.integers(2, size=120), rng.integers(2, size=120)
    data = pd.DataFrame({"school": school, "d": school % 2, "a": a, "b": b, "rare": 0})
    data.loc[data.index[~data.duplicated(keep=False)][:3], "rare"] = 1
    res = MatchATET.from_formula("rare ~ d | a + b", data, cluster="school").fit("sandwich")
    assert_allclose(res.bse, 0.04397, atol=5e-6)

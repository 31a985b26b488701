"""The comparison of commits sees a change in a number, a text, a warning or an error."""

import numpy as np
import pytest

from tests.compare_commits.differences import differences
from tests.compare_commits.programs import program
from tests.compare_commits.run import run


def last_record(options="", end=".fit()"):
    data = "data = cross_section(0, 400, 0.25)"
    return run([data, f"te_match.MatchATET.from_formula('y ~ d | a', data{options}){end}"])[1]


def test_a_program_repeats_itself():
    for first, second in zip(run(program(0, 1)), run(program(0, 1)), strict=True):
        assert differences(first, second) == []


def test_the_last_bit_counts_unless_there_is_a_tolerance():
    before = last_record()
    label = "value.bse['values']"
    after = before | {label: np.nextafter(before[label], 1)}
    (line,) = differences(before, after)
    assert line.startswith(label)
    assert differences(before, after, tolerance=1e-12) == []
    assert differences(before, before | {label: np.array([np.nan])}, tolerance=1e-12)


def test_text_counts_unless_it_is_left_out():
    before = last_record(end=".fit().summary()")
    after = last_record(end=".fit().summary(title='Another')")
    assert "Another" in differences(before, after)[0]
    assert differences(before, after, text=False) == []


@pytest.mark.parametrize(
    ("options", "expected"),
    [(", caliper=0.01", "UnmatchedWarning"), (", caliper=-1", "no error -> OptionError")],
)
def test_warnings_and_errors_count_even_without_text(options, expected):
    lines = differences(last_record(), last_record(options=options), text=False)
    assert any(expected in line for line in lines)

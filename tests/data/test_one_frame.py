"""Samples are refused exactly when some pair of them cannot come from one frame."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from te_match import DataError, MatchATET
from te_match.data import one_frame
from te_match.results.internals import studies_of
from tests.helpers import ignores_doubts

pytestmark = ignores_doubts


def whole_frame(rng, n_rows=40):
    frame = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["a", "b", "c"])
    return frame.assign(d=np.arange(n_rows) % 2)


def sample_of(frame, covariate, treatment="d"):
    design = MatchATET.from_formula(f"~ {treatment} | {covariate}", frame)
    return studies_of(design, "a test")[0].design.sample


def conflicts(parts):
    """Every pair of parts, with each column that either uses and in which they differ."""
    found = set()
    for (i, (one, x)), (j, (other, z)) in combinations(enumerate(parts), 2):
        rows = one.index.intersection(other.index)
        for name in {x, z} & {*one} & {*other}:
            if (one.loc[rows, name] != other.loc[rows, name]).any():
                found.add((str(i), str(j), name))
    return found


def test_a_changed_value_is_found_as_by_comparing_every_pair():
    rng = np.random.default_rng(0)
    n_refused = 0
    for _ in range(40):
        frame = whole_frame(rng)
        parts = []
        for _ in range(4):
            part = frame.iloc[rng.permutation(40)[:24]].copy()
            covariate, other, absent = map(str, rng.permutation(["a", "b", "c"]))
            if rng.random() < 0.4:
                part.loc[part.index[0], str(rng.choice([covariate, other]))] += 1
            parts.append((part.drop(columns=absent), covariate))
        samples = {number: sample_of(*part) for number, part in enumerate(parts)}
        if expected := conflicts(parts):
            n_refused += 1
            with pytest.raises(DataError) as raised:
                one_frame.rows_in_one_frame(samples)
            named = re.match(r"(\d) and (\d) .* differ in '(\w)'", str(raised.value))
            assert named.groups() in expected
        else:
            numbers = np.concatenate(one_frame.rows_in_one_frame(samples))
            labels = np.concatenate([part.index for part, _ in parts])
            assert np.array_equal(numbers[:, None] == numbers, labels[:, None] == labels)
    assert 10 < n_refused < 30


def test_frames_without_a_common_column_are_refused_only_if_they_share_rows():
    frame = whole_frame(np.random.default_rng(1))
    renamed = frame.add_suffix("2")
    first = sample_of(frame[:20], "a")
    with pytest.raises(DataError, match="no treatment or covariate in common"):
        one_frame.rows_in_one_frame({0: first, 1: sample_of(renamed[19:], "a2", "d2")})
    rows = one_frame.rows_in_one_frame({0: first, 1: sample_of(renamed[20:], "a2", "d2")})
    assert np.concatenate(rows).tolist() == list(range(40))


def test_each_model_on_one_frame_is_compared_with_only_one_other(monkeypatch):
    frame = whole_frame(np.random.default_rng(2))
    samples = {number: sample_of(frame, "a") for number in range(8)}
    compared = []
    monkeypatch.setattr(one_frame, "_are_equal", lambda one, _: not compared.append(one.name))
    one_frame.rows_in_one_frame(samples)
    assert compared == ["a"] * 7 + ["d"] * 7

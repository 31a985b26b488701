"""Follow-up that is very large, very short or overlapping, and levels that lie in one arm."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATE, MatchATET
from te_match.analyses.survival.censoring import DependentCensoring
from te_match.analyses.survival.split_rows import SplitFollowUp
from tests.helpers import ignores_doubts, simulated
from tests.notes import note_of, notes_of

pytestmark = ignores_doubts


def test_dependent_censoring_is_found_in_a_very_large_arm():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": 1 * (np.arange(22_000) < 21_000), "x": rng.normal(size=22_000)})
    is_lost = (data["d"] == 1) & (data["x"] > 0)
    data["time"] = np.where(is_lost, 1, rng.integers(2, 10, 22_000))
    data["event"] = 1 * ~is_lost
    res = MatchATET.from_formula("~ d | x", data).survival("time", "event").risk(5)
    note = note_of(res, DependentCensoring)
    assert note.arm
    assert note.covariate == "x"
    # The share is of the whole arm, although the check uses only part of it.
    assert_allclose(note.share_censored, is_lost.sum() / 21_000)


def test_a_covariate_that_is_constant_in_an_arm_cannot_predict_its_censoring():
    data = pd.DataFrame({"d": [1] * 40 + [0] * 60, "x": [0] * 80 + [1] * 20})
    data["time"] = np.tile([1, 2, 3, 5], 25)
    data["event"] = np.tile([0, 1, 0, 0], 25)
    res = MatchATET.from_formula("~ d | x", data).survival("time", "event").risk(4)
    assert not notes_of(res, DependentCensoring)
    # One in three of those who reach time 2 has the event.
    assert_allclose(res.contrasts().loc[["treated", "control"], "estimate"], 1 / 3)


@pytest.mark.parametrize("times", [[1] * 45 + [2, 3, 4, 5, 6], [1] * 50])
def test_no_time_is_reported_by_default_if_nearly_all_events_come_at_once(times):
    data = pd.DataFrame({"d": [1] * 50 + [0] * 50, "x": list(range(50)) * 2, "time": times * 2})
    survival = MatchATET.from_formula("~ d | x", data.assign(event=1)).survival("time", "event")
    assert "survival at" not in str(survival.summary()).lower()
    if max(times) > 2:
        assert "survival at" in str(survival.summary(times=[2])).lower()


@pytest.mark.parametrize(("n_overlapping", "expected"), [(0, [50]), (15, [])])
def test_rows_that_often_overlap_are_not_taken_for_split_follow_up(n_overlapping, expected):
    data = simulated(100).assign(family=np.arange(100) // 2, event=np.arange(100) % 2)
    is_second = data["event"] == 1
    data["time"] = np.where(is_second, 20 + data["family"], 10)
    data["entry"] = np.where(is_second, np.where(data["family"] < n_overlapping, 5, 10), 0)
    design = MatchATET.from_formula("~ d | a", data, cluster="family")
    res = design.survival("time", "event", entry="entry").risk(40)
    assert [note.n_joined for note in notes_of(res, SplitFollowUp)] == expected


def test_adjusted_restricted_means_in_levels_that_hold_one_arm_each():
    # Exact twins leave nothing to adjust, and without censoring the mean is a plain one.
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": np.repeat([0, 1], 80), "x": np.tile(rng.normal(size=80), 2)})
    data = data.assign(time=rng.exponential(1 + data["d"]), event=1, arm=data["d"])
    design = MatchATE.from_formula("~ d | x", data, bias_adjust=True)
    by_arm = design.survival("time", "event").restricted_mean(1, on_curve=True).subgroups("arm")
    means = data["time"].clip(upper=1).groupby(data["d"]).mean()
    assert_allclose(by_arm.params, [means[1] - means[0]] * 2)

"""Labels, scores and matched sets that could mislead in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.special import expit

from te_match import MatchATET
from te_match.matching.lottery import label_keys
from te_match.matching.scores import ScoreReversed
from te_match.report.rows import FewSets
from tests.helpers import FORMULA, ignores_doubts, simulated
from tests.notes import warns

DATES = pd.date_range("1965-01-01", periods=120, freq="37D").as_unit("ns")
INDEXES = {
    "dates": lambda unit: DATES.as_unit(unit),
    "a missing date": lambda unit: DATES.insert(3, pd.NaT).as_unit(unit),
    "durations": lambda unit: (DATES - DATES[50]).as_unit(unit),
    "time zone": lambda unit: DATES.tz_localize("UTC").tz_convert("Asia/Tokyo").as_unit(unit),
    "categories": lambda unit: pd.CategoricalIndex(DATES.as_unit(unit)),
    "levels": lambda unit: pd.MultiIndex.from_arrays(
        [np.arange(120) % 7, DATES.as_unit(unit), (DATES - DATES[0]).as_unit(unit)]
    ),
}


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("kind", INDEXES)
def test_dates_of_any_resolution_get_the_tickets_of_nanoseconds(kind, unit):
    hashed = pd.util.hash_pandas_object(INDEXES[kind]("ns"), index=False).to_numpy()
    assert_array_equal(
        label_keys(INDEXES[kind](unit), 5), pd.util.hash_array(hashed ^ np.uint64(5))
    )


def test_dates_beyond_the_range_of_nanoseconds_get_equal_tickets_too():
    remote = pd.DatetimeIndex(np.array(["1215-06-15", "2525-01-01"], dtype="M8[s]"))
    assert_array_equal(label_keys(remote, 5), label_keys(remote.as_unit("us"), 5))
    assert len(set(label_keys(remote, 5))) == 2


@ignores_doubts
def test_an_integer_index_may_hold_missing_labels():
    index = pd.Index([None, *range(1, 119), None], dtype="Int64")
    data = simulated(ties=True).set_axis(index)
    weights = MatchATET.from_formula(FORMULA, data, replace=False).weights
    assert weights.sum() == 2 * data["d"].sum()
    assert_array_equal(label_keys(index, 5)[1:-1], label_keys(pd.RangeIndex(1, 119), 5))


@pytest.mark.parametrize(
    "options",
    [{"trim": (0.1, 0.8)}, {"replace": False, "assignment": "greedy", "order": "largest"}],
)
def test_the_controls_probability_as_a_score_is_noticed_where_its_direction_matters(options):
    rng = np.random.default_rng(0)
    chance = expit(rng.standard_normal(600) / 1.5 - 1.5)
    data = pd.DataFrame({"d": rng.random(600) < chance, "right": chance, "wrong": 1 - chance})
    MatchATET.from_formula("~ d | 1", data, score="right", **options)
    MatchATET.from_formula("~ d | 1", data, score="wrong")
    with warns(ScoreReversed, name="wrong"):
        MatchATET.from_formula("~ d | 1", data, score="wrong", **options)


def test_sets_that_are_too_few_to_cluster_on_get_a_warning():
    data = simulated(600)
    chained = MatchATET.from_formula(FORMULA, data, n_neighbors=4)
    with warns(FewSets):
        chained.matched_data(sets="set")
    chained.matched_data()
    for options in ({}, {"replace": False}):
        rows = MatchATET.from_formula(FORMULA, data, **options).matched_data(sets="set")
        assert rows["set"].nunique() > 100

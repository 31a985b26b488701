"""The number needed to treat, in the contrasts of a risk."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import te_match
from te_match import MatchATET
from tests.analyses.survival.plain import FORMULA, patients
from tests.helpers import ignores_doubts

pytestmark = ignores_doubts

ROW = "number_needed_to_treat"
ENDS = ["ci_lower", "ci_upper"]


def trial(treated_deaths, control_deaths, **options):
    """Arms of 200, with everyone matched to the whole other arm."""
    died = np.r_[np.arange(200) < treated_deaths, np.arange(200) < control_deaths]
    data = pd.DataFrame({"died": died, "d": np.repeat([1, 0], 200), "all": 1})
    return MatchATET.from_formula("died ~ d | 1", data, exact="all").fit("sandwich", **options)


@pytest.mark.parametrize(("deaths", "expected"), [((40, 80), 5), ((80, 40), -5)])
def test_it_is_positive_for_fewer_events_and_negative_for_more(deaths, expected):
    table = trial(*deaths).contrasts()
    assert_allclose(table.loc[ROW, "estimate"], expected)
    assert_allclose(table.loc[ROW, ENDS], -1 / table.loc["difference", ENDS])
    assert table.loc[ROW, "ci_lower"] < expected < table.loc[ROW, "ci_upper"]


@pytest.mark.parametrize(("deaths", "expected"), [((76, 80), 50), ((80, 80), np.inf)])
def test_no_number_is_ruled_out_as_too_large_when_the_difference_may_be_0(deaths, expected):
    row = trial(*deaths).contrasts().loc[ROW]
    assert_allclose(row[["estimate", *ENDS]], [expected, -np.inf, np.inf])


def test_a_one_sided_interval_ends_at_1():
    table = trial(40, 80, alternative="less").contrasts()
    assert_allclose(table.loc[ROW, ENDS], [1, -1 / table.loc["difference", "ci_upper"]])


def test_survival_and_death_give_one_number():
    data = patients(1500).assign(e=1, t=lambda rows: rows["t"] * (1 + rows["d"]))
    design = MatchATET.from_formula(FORMULA, data)
    expected = design.with_outcome("I(t <= 4)").fit("sandwich").contrasts().loc[ROW]
    assert expected["ci_lower"] > 0
    survival = design.survival("t", "e")
    assert_allclose(survival.at(4, "sandwich").contrasts().loc[ROW], expected)
    assert ROW not in survival.restricted_mean(4).contrasts().index
    assert ROW not in design.with_outcome("t").fit().contrasts().index


def test_pooled_results_invert_the_pooled_difference():
    table = te_match.pool([trial(40, 80), trial(40, 90), trial(40, 100)]).contrasts()
    assert_allclose(table.loc[ROW, "estimate"], 4)
    assert_allclose(table.loc[ROW, ENDS], -1 / table.loc["difference", ENDS])

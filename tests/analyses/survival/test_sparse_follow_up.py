"""Follow-up from which the curves cannot be compared, and times that cannot be read."""

import numpy as np
import pandas as pd
import pytest

from te_match import DataError, MatchATET, NotApplicableError, OptionError
from te_match.analyses.contrasts import RatioUndefined
from tests.helpers import ignores_doubts, simulated
from tests.notes import warns

pytestmark = ignores_doubts

DATA = simulated().eval("time = exp(b)").eval("event = w > 1")


def survival(data, **options):
    return MatchATET.from_formula("~ d | a", data, bias_adjust=True).survival(
        "time", "event", **options
    )


def test_an_arm_that_dies_out_at_the_first_event():
    data = DATA.assign(time=np.where(DATA["d"] == 1, 1, 2 + DATA["time"]), event=True)
    with pytest.raises(NotApplicableError, match="no time in common"):
        survival(data).curves()


def test_an_infinite_origin():
    data = DATA.assign(start=np.where(DATA["d"] == 1, -1e308, 0), time=1e308)
    with pytest.raises(DataError, match="undefined in some rows"):
        survival(data, origin="start")


def test_a_time_that_is_no_date():
    start = pd.Timestamp("2020-01-01")
    data = DATA.assign(time=start + pd.to_timedelta(np.ceil(100 * DATA["time"]), unit="D"))
    with pytest.raises(OptionError, match="as a date like those in the data"):
        survival(data, origin=start).at(pd.Timestamp("2020-03-01", tz="UTC"))


def test_no_risk_ratio_before_an_arms_first_event():
    data = DATA.assign(time=DATA["time"] + DATA["d"])
    model = MatchATET.from_formula("~ d | a", data)
    with warns(RatioUndefined, name="risk_ratio", treated=1):
        contrasts = model.survival("time", "event").at(0.9).contrasts()
    assert np.isnan(contrasts.loc["risk_ratio"]).all()

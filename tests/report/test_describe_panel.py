"""The methods paragraph for a panel's average speaks of its events, and repeats its call."""

import pytest
from causaldata import castle

from te_match import MatchPanel
from tests.helpers import ignores_doubts
from tests.report.test_describe import assert_call_repeats

STATES = castle.load_pandas().data.assign(odd=lambda frame: frame["sid"] % 2)
WINDOW = {"unit": "sid", "time": "year", "leads": range(-2, 3)}
pytestmark = ignores_doubts


@pytest.mark.parametrize(
    ("covariates", "options"),
    [
        ("1", {"controls": "never", "history": 2}),
        ("poverty + lag(l_homicide, 2)", {"preset": "recommended"}),
        ("poverty", {"n_neighbors": 2, "exact": "odd", "sampling_weights": "popwt"}),
    ],
)
def test_the_average_is_described_as_a_panel(covariates, options):
    model = MatchPanel.from_formula(
        f"l_homicide ~ post | {covariates}", STATES, **WINDOW, **options
    )
    res = model.fit().average()
    n_events = (STATES.sort_values("year").groupby("sid")["post"].diff() == 1).sum()
    for phrase in (
        "effect of post on l_homicide",
        "a panel of 50 units (sid) over 11 periods (year)",
        "averaged the effects over leads 0 to 2",
        f"There were {n_events} events in all",
        "clustering by sid",
        "parallel",
    ):
        assert phrase in res.describe()
    assert_call_repeats(res, STATES)


def test_the_call_follows_a_later_outcome():
    design = MatchPanel.from_formula("~ post | poverty", STATES, **WINDOW, n_neighbors=3)
    model = design.with_outcome("burglary", bias_adjust="poverty + lag(unemployrt, 2)")
    assert_call_repeats(model.fit(conditional=True).average(), STATES)

"""The methods paragraph for a panel's average speaks of its events, and repeats its call."""

import pytest
from causaldata import castle

from te_match import MatchPanel
from tests.helpers import described, ignores_doubts
from tests.results.test_describe import assert_call_repeats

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
        f"Of the {n_events} events, we left out 3 too near",
        "clustering by sid",
        "parallel",
    ):
        assert phrase in described(res).paragraph
    assert_call_repeats(res, STATES)


def test_the_call_follows_a_later_outcome():
    design = MatchPanel.from_formula("~ post | poverty", STATES, **WINDOW, n_neighbors=3)
    model = design.with_outcome("burglary", bias_adjust="poverty + lag(unemployrt, 2)")
    assert_call_repeats(model.fit(conditional=True).average(), STATES)


@pytest.mark.parametrize(
    ("options", "rule"),
    [
        ({}, "the period before t and were untreated from t to t + 2."),
        ({"anticipation": 1}, "the 2 periods before t and were untreated from t to t + 3."),
        ({"leads": [-2]}, "were untreated in t."),
        ({"controls": "current", "history": 3}, "the 3 periods before t and were untreated in t."),
        ({"controls": "never"}, "were never seen to be treated."),
        ({"balanced": False}, "were untreated in t and until t + f."),
    ],
    ids=str,
)
def test_the_paragraph_gives_the_rule_for_candidates(options, rule):
    effects = MatchPanel.from_formula("l_homicide ~ post | 1", STATES, **WINDOW | options).fit()
    parts = described(effects)
    assert rule in parts.paragraph
    assert {"Abadie", "Callaway", "Imai"} <= {entry.split(",")[0] for entry in parts.references}

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from te_match import MatchATET
from te_match.analyses.placebo import (
    OddsRestOnFewUnits,
    PenalisedOdds,
    ScaledDown,
    inclusion_chances,
    systematic_sample,
)
from te_match.simulation import FermanDesign, monte_carlo
from tests.helpers import fit, ignores_doubts, simulated
from tests.notes import warns

pytestmark = ignores_doubts


@pytest.mark.slow
def test_it_finds_the_known_over_rejection():
    # Rates are conditional on one data set, so several are pooled.
    design = FermanDesign(5, 500, effect=3)
    fits = [fit(design.sample(seed), design.formula, n_neighbors=4) for seed in range(8)]
    rates = (
        sum(
            res.placebo(["ai", "permutation"], 200, rng=seed)["rejection_rate"]
            for seed, res in enumerate(fits)
        )
        / 8
    )
    assert abs(rates["ai"] - 0.148) < 0.04
    assert abs(rates["permutation"] - 0.05) < 0.025


def test_units_are_picked_in_proportion_to_their_odds():
    chances = inclusion_chances(np.array([1, 2, 3, 4, 90.0]), 3)
    assert_allclose(chances, [0.2, 0.4, 0.6, 0.8, 1])
    rng = np.random.default_rng(0)
    picks = np.array([systematic_sample(chances, rng) for _ in range(4000)])
    assert all(len(set(row)) == 3 for row in picks)
    assert_allclose(np.bincount(picks.ravel()) / 4000, chances, atol=0.03)


@pytest.mark.parametrize("bias_adjust", [False, True])
@pytest.mark.slow
def test_it_tracks_the_over_rejection_from_poor_matches(bias_adjust):
    design = FermanDesign(100, 1000, selection=True, n_covariates=6)
    choices = {"n_neighbors": 8, "bias_adjust": bias_adjust}
    truth = monte_carlo(design, MatchATET, "ai", 200, model_options=choices, rng=0).iloc[0]
    fits = [fit(design.sample(seed), design.formula, **choices) for seed in range(5)]
    rates = [res.placebo(n_simulations=40, rng=0)["rejection_rate"].iloc[0] for res in fits]
    assert (truth["rejection_rate"] > 0.2) != bias_adjust
    assert (
        abs(np.mean(rates) - truth["rejection_rate"])
        < 4 * 2**0.5 * truth["rejection_rate_mc_error"]
    )


def test_treated_outcomes_play_no_part_and_the_atc_mirrors():
    data = simulated(400, share=0.2)
    expected = fit(data, exact="g").placebo("ai", 30, rng=0)
    assert expected.attrs["n_picked"] == data["d"].sum()
    assert_frame_equal(
        fit(data.assign(y=data["y"] + 50 * data["d"]), exact="g").placebo("ai", 30, rng=0), expected
    )
    mirrored = fit(data.assign(d=1 - data["d"], y=-data["y"]), estimand="ATC", exact="g")
    assert_frame_equal(mirrored.placebo("ai", 30, rng=0), expected)


def test_scarce_controls_scale_the_check_down():
    with warns(ScaledDown, n_picked=50, n_real=100) as found:
        table = fit(FermanDesign(100, 100).sample(0), "y ~ d | x").placebo("ai", 5, rng=0)
    assert found[0].short_label in table.loc["ai", "note"]


def test_concentrated_odds_warn_even_under_separation():
    data = FermanDesign(20, 200).sample(0)
    res = fit(
        data.assign(
            x=np.where(data["d"], 50 + data["x"], data["x"].where(data.index % 60 > 0, 40))
        ),
        "y ~ d | x",
    )
    with warns(OddsRestOnFewUnits):
        assert PenalisedOdds.short_label in res.placebo("ai", 5, rng=0).loc["ai", "note"]

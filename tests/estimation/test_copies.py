"""Copies of a row within a cluster add weight, and no information."""

import numpy as np
import pandas as pd
import pytest
from causaldata import castle
from numpy.testing import assert_allclose

from te_match import MatchATE, MatchATET, MatchPanel
from te_match.estimation.copies import copies_in_clusters
from te_match.results.internals import fits_of
from tests.helpers import ignores_doubts, simulated

pytestmark = ignores_doubts

DATA = simulated(300).eval("place = index % 40\nhigh = y > 1.5")
REGRESSIONS = [
    {},
    {"bias_adjust": True},
    {"metric": "propensity"},
    {"bias_model": "flexible"},
    {"bias_model": "flexible", "bias_sample": "all"},
    {"bias_model": "flexible", "bias_sample": "both"},
]


def numbers(res):
    return [*res.params, *res.bse, *res.df]


@pytest.mark.parametrize("options", REGRESSIONS, ids=str)
def test_constant_weights_change_nothing_in_a_panel(options):
    def fitted(**weights):
        formula = "l_homicide ~ post | poverty + l_income"
        return MatchPanel.from_formula(
            formula, states, unit="sid", time="year", leads=range(3), **options, **weights
        ).fit()

    states = castle.load_pandas().data
    expected = numbers(fitted())
    for weight in (2, 10, 1000):
        states["w"] = weight
        assert_allclose(numbers(fitted(freq_weights="w")), expected, rtol=1e-6)


@pytest.mark.parametrize("options", REGRESSIONS, ids=str)
@pytest.mark.parametrize(
    ("model", "outcome", "conditional"), [(MatchATET, "y", True), (MatchATE, "high", False)]
)
def test_constant_weights_change_nothing_in_clusters(options, model, outcome, conditional):
    def fitted(data, **weights):
        design = model.from_formula(
            f"{outcome} ~ d | a + b", data, cluster="place", exact="g", **options, **weights
        )
        return design.fit("sandwich", conditional=conditional)

    weighted = fitted(DATA.assign(w=50), freq_weights="w")
    assert_allclose(numbers(weighted), numbers(fitted(DATA)), rtol=1e-6)


def test_the_clusters_of_the_method_count_too():
    weighted = MatchATET.from_formula("y ~ d | a + b", DATA.assign(w=50), freq_weights="w")
    plain = MatchATET.from_formula("y ~ d | a + b", DATA)
    assert_allclose(*(numbers(m.fit("sandwich", cluster="place")) for m in (weighted, plain)))


@pytest.mark.parametrize("options", REGRESSIONS, ids=str)
def test_weights_still_equal_repeated_rows(options):
    data = DATA.assign(w=np.random.default_rng(0).integers(1, 6, len(DATA)))
    repeated = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    options = options | {"cluster": "place"}
    weighted = MatchATET.from_formula("y ~ d | a + b", data, freq_weights="w", **options)
    plain = MatchATET.from_formula("y ~ d | a + b", repeated, **options)
    assert_allclose(numbers(weighted.fit("sandwich")), numbers(plain.fit("sandwich")), rtol=1e-6)


def test_the_people_in_a_table_of_counts_stay_different_people():
    """The guard of one more event is then one person's, and not a whole row's."""
    rng = np.random.default_rng(0)
    risk = np.repeat(rng.uniform(0.2, 0.4, 40), 200)
    people = pd.DataFrame({"place": np.repeat(np.arange(40), 200), "y": rng.random(8000) < risk})
    people = people.eval("d = place < 20").assign(x=rng.integers(2, size=8000))
    counts = people.value_counts().rename("n").reset_index()
    res = MatchATET.from_formula("y ~ d | x", counts, freq_weights="n", cluster="place").fit()
    means = people.groupby("place")["y"].mean()
    error = np.sqrt((means[:20].var() + means[20:].var()) / 20)
    assert res.bse.item() == pytest.approx(error, rel=0.03)
    assert (
        copies_in_clusters(
            fits_of(res).first.fits[0].estimate.sample,
            counts["y"].to_numpy(),
            counts["place"].to_numpy(),
        )
        is None
    )

"""The bias check sees an edge that the regression missed, by near against far neighbours."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from te_match import MatchATET, MatchPanel
from te_match.common.notes import Label
from te_match.estimation import near_and_far
from te_match.inference.diagnosis import (
    MissedPattern,
    NeighborsUnchecked,
)
from te_match.matching.search.cells import Cells
from te_match.results.internals import estimate_of
from te_match.simulation import ClusterDesign, HardDesign
from tests.designs.failures import HiddenZone
from tests.helpers import MODELS, ignores_doubts, simulated
from tests.notes import note_of, notes_of, warns

PRESET = {"preset": "recommended"}
SIGN = HiddenZone("x1 * x2 * x3 > 0", n_rows=2000)
CHEQUERS = HiddenZone("sin(3 * x1) * sin(3 * x2) * sin(3 * x3) > 0", 3000, n_covariates=3)


def sign_sample(design=SIGN):
    return design.sample(np.random.default_rng(0))


def z_in(res):
    return note_of(res, MissedPattern).z


@ignores_doubts
def test_the_z_score_is_that_of_a_plain_loop():
    data = sign_sample()
    res = MatchATET.from_formula(SIGN.formula, data, metric="euclidean", **PRESET).fit()
    x = data.filter(like="x").to_numpy()
    controls = np.flatnonzero(~data["d"])
    ranks = np.arange(1, 41) / 40
    by_rank = np.diff(np.r_[0, -ranks * np.log(ranks)])
    weights = np.zeros(len(data))
    for unit in np.flatnonzero(data["d"]):
        nearest = np.argsort(((x[controls] - x[unit]) ** 2).sum(axis=1))[:40]
        weights[controls[nearest]] += by_rank
    used = weights != 0
    residuals = estimate_of(res).residuals[False][used]
    residuals = residuals - residuals.mean()
    weights = weights[used]
    variance = max(weights**2 @ residuals**2, weights @ weights * residuals.var())
    assert_allclose(z_in(res), weights @ residuals / np.sqrt(variance), atol=0.051)


@pytest.mark.parametrize(
    ("estimand", "options"),
    [
        ("ATET", {}),
        ("ATC", {}),
        ("ATE", {}),
        ("ATET", {"exact": np.arange(3000) % 3}),
        ("ATET", {"cluster": np.arange(3000) % 40}),
        ("ATET", {"sampling_weights": 1 + np.arange(3000) % 3}),
        ("ATET", {"metric": "propensity"}),
        ("ATET", {"metric": "prognostic"}),
    ],
)
@ignores_doubts
def test_a_missed_edge_is_warned_of_on_the_side_of_the_error(estimand, options):
    model = MODELS[estimand].from_formula(
        CHEQUERS.formula, sign_sample(CHEQUERS), **options, **PRESET
    )
    with warns(MissedPattern):
        res = model.fit()
    assert z_in(res) > 0
    assert res.conf_int().iloc[0, 0] > 0
    assert res.inference.name == "sandwich"


@pytest.mark.parametrize(
    "options", [{}, {"bias_adjust": True}, {"bias_model": Ridge()}, {"metric": "propensity"}]
)
@ignores_doubts
def test_it_works_with_any_regression_or_none(options):
    model = MatchATET.from_formula(
        CHEQUERS.formula, sign_sample(CHEQUERS), n_neighbors=4, **options
    )
    with warns(MissedPattern) as found:
        assert model.fit("sandwich").conf_int().iloc[0, 0] > 0
    assert found[0].z > 0


def test_following_the_advice_removes_the_bias_and_the_warning():
    res = MatchATET.from_formula(f"{SIGN.formula} + I(x1 * x2 * x3 > 0)", sign_sample(), **PRESET)
    lower, upper = res.fit().conf_int().iloc[0]
    assert lower < 0 < upper


@ignores_doubts
def test_only_the_subgroup_with_the_edge_is_named():
    data = sign_sample(CHEQUERS)
    data = pd.concat([data.assign(g="edge"), data.assign(g="flat")], ignore_index=True)
    data["y"] -= 3 * data["inside"] * (data["g"] == "flat")
    res = MatchATET.from_formula(CHEQUERS.formula, data, exact="g", **PRESET).fit()
    with warns(MissedPattern) as found:
        res.subgroups("g")
    assert [note.rows for note in found] == [((Label("g", "edge"),),)]


@ignores_doubts
def test_survival_and_quantiles_are_checked():
    data = sign_sample().assign(days=lambda f: np.exp(f["y"] / 2), died=np.arange(2000) % 5 > 0)
    design = MatchATET.from_formula(SIGN.formula.removeprefix("y "), data, **PRESET)
    with warns(MissedPattern):
        design.survival("days", "died").at(2.0)
    res = design.with_outcome("y").fit()
    with warns(MissedPattern):
        res.quantiles([0.4])


@ignores_doubts
def test_a_panel_is_checked():
    units = sign_sample().rename_axis("unit").reset_index()
    before = units.assign(year=1, y=0.0, d=False)
    data = pd.concat([before, units.assign(year=2)], ignore_index=True)
    model = MatchPanel.from_formula(
        SIGN.formula, data, unit="unit", time="year", leads=[0], **PRESET
    )
    with warns(MissedPattern):
        model.fit()


@ignores_doubts
def test_counts_and_the_order_of_rows_do_not_matter():
    data = sign_sample().round(1).assign(w=1 + np.arange(2000) % 2)
    repeated = data.loc[data.index.repeat(data["w"])].iloc[::-1].reset_index(drop=True)
    counted = MatchATET.from_formula(SIGN.formula, data, freq_weights="w", **PRESET).fit()
    plain = MatchATET.from_formula(SIGN.formula, repeated, **PRESET).fit()
    assert_allclose(z_in(counted), z_in(plain))


@ignores_doubts
def test_a_large_sample_is_searched_in_part_and_once_for_all_outcomes(monkeypatch):
    searched = []
    search = Cells.neighbors

    def counting(self, cells, arm, needed):
        searched.append(len(cells))
        return search(self, cells, arm, needed)

    monkeypatch.setattr(Cells, "neighbors", counting)
    data = sign_sample(HiddenZone(SIGN.rule, n_rows=10_000))
    model = MatchATET.from_formula(SIGN.formula, data.assign(less=-data["y"]), **PRESET)
    for outcome, side in (("y", 1), ("less", -1)):
        with warns(MissedPattern):
            assert np.sign(z_in(model.with_outcome(outcome).fit())) == side
    assert searched == [1000 + round(data["d"].sum() / 50)]


def test_an_edge_that_close_matches_seldom_cross_is_not_material():
    """Far neighbours straddle these stripes, but the nearest are a twentieth of one away."""
    rng = np.random.default_rng(0)
    x = np.repeat(np.arange(400.0), 12) + rng.uniform(0, 0.05, 4800)
    inside = np.floor(x) % 2 == 0
    treated = np.arange(4800) % 12 < np.where(inside, 4, 1)
    res = MatchATET(3 * inside + rng.standard_normal(4800), treated, x, **PRESET).fit()
    estimate = estimate_of(res)
    rows, weights, _ = near_and_far.near_against_far(estimate.design, False)
    terms = weights * estimate.residuals[False][rows]
    assert terms.sum() > 4 * np.linalg.norm(terms)
    assert res.conf_int().iloc[0, 0] < 0 < res.conf_int().iloc[0, 1]


@ignores_doubts
@pytest.mark.parametrize(("covariates", "says_so"), [("a + b", True), ("pair", False)])
def test_it_says_when_inexact_matches_have_no_far_neighbours(covariates, says_so):
    data = simulated(200).assign(d=np.arange(200) % 2, pair=np.arange(200) // 2)
    res = MatchATET.from_formula(f"y ~ d | {covariates}", data, exact="pair").fit("sandwich")
    assert bool(notes_of(res, NeighborsUnchecked)) is says_so


@pytest.mark.slow
@ignores_doubts
@pytest.mark.parametrize(
    ("design", "options"),
    [
        (HardDesign("kang-schafer", 500), PRESET),
        (HardDesign("ten-covariates", 500), {"metric": "propensity", **PRESET}),
        (HardDesign("skewed", 500), {"metric": "propensity"}),
        (ClusterDesign(6, 30), {"cluster": "cluster", **PRESET}),
    ],
)
def test_it_seldom_fires_without_an_edge(design, options):
    fits = (MatchATET.from_formula(design.formula, design.sample(n), **options) for n in range(100))
    assert sum(bool(notes_of(model.fit(), MissedPattern)) for model in fits) <= 5

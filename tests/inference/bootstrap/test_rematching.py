import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from te_match import MatchATET, NotApplicableError
from te_match.inference import Efron, MOutOfN
from te_match.inference.bootstrap import batch_search
from te_match.inference.bootstrap.rematching import InvalidForMatching
from te_match.inference.bootstrap.resample_notes import FailedDraws, ResamplesLoseMatches
from te_match.inference.bootstrap.resamples import Resampler
from te_match.results.internals import estimate_of
from te_match.simulation import AbadieImbensDesign, monte_carlo
from tests import brute_force
from tests.helpers import FORMULA, MODELS, ignores_doubts, simulated
from tests.notes import note_of, warns

pytestmark = ignores_doubts

SCHEMES = {"efron": (1, True), "m-out-of-n": (0.25, True), "subsampling": (0.5, False)}


def resamples(model, scheme, size=6):
    share, with_replacement = SCHEMES[scheme]
    sizes = {arm: int(share * estimate_of(model).sample.arm_size(arm)) for arm in (False, True)}
    resampler = Resampler(estimate_of(model), sizes, with_replacement)
    rows = resampler.draw_rows(np.random.default_rng(0), size)
    assert (estimate_of(model).sample.treated[rows].sum(axis=1) == sizes[True]).all()
    assert (len(np.unique(rows[0])) < rows.shape[1]) == with_replacement
    return rows, resampler.estimates(rows)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("estimand", MODELS)
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
@pytest.mark.parametrize(
    "choices",
    [
        {},
        {"n_neighbors": 3, "tie_tolerance": 0.0513},
        {"n_neighbors": 2, "exact": "g", "caliper": 0.9},
        {"bias_adjust": True, "n_neighbors": 2},
        {"bias_adjust": True, "bias_sample": "all"},
    ],
)
def test_each_resample_equals_matching_it_from_scratch(scheme, estimand, ties, columns, choices):
    data = simulated(160, ties=ties)
    model = MODELS[estimand].from_formula("y ~ d | " + "+".join(columns), data, **choices)
    x = data[columns].to_numpy()
    fixed = {
        "metric": brute_force.metric_matrix(x, "mahalanobis"),
        "widths": choices.get("caliper", np.inf) * x.std(axis=0, ddof=1),
    }
    for rows, (estimate, n_matched) in zip(*resamples(model, scheme), strict=True):
        drawn = data.iloc[rows]
        plain = choices | fixed | {"exact": drawn["g"] if "exact" in choices else None}
        expected = brute_force.match(drawn["y"], drawn["d"], x[rows], estimand, **plain)
        assert_allclose([estimate, n_matched], [expected.estimate, expected.focal.sum()])


def test_lists_that_run_out_fall_back_on_a_search(monkeypatch):
    model = MatchATET.from_formula(FORMULA, simulated(200))
    expected = model.fit("efron", rng=0, n_resamples=20).inference.draws
    monkeypatch.setattr(batch_search, "_OVERRUN_CHANCE", 50)
    assert_allclose(model.fit("efron", rng=0, n_resamples=20).inference.draws, expected)


@pytest.mark.parametrize("metric", ["propensity", "prognostic"])
def test_a_score_is_refitted_and_its_scale_kept(metric):
    data = simulated(200)
    model = MatchATET.from_formula(FORMULA, data, metric=metric, caliper=0.05)
    for rows, (estimate, _) in zip(*resamples(model, "efron"), strict=True):
        drawn = data.iloc[rows]
        design = sm.add_constant(drawn[["a", "b"]]).to_numpy()
        controls = drawn["d"].to_numpy() == 0
        if metric == "propensity":
            score = sm.Logit(drawn["d"], design).fit(disp=0).predict()
        else:
            score = sm.OLS(drawn["y"][controls], design[controls]).fit().predict(design)
        width = 0.05 * model.scores.std()
        assert_allclose(
            estimate,
            brute_force.match(drawn["y"], drawn["d"], score.round(13), widths=width).estimate,
        )


def test_variances_and_sizes_follow_the_formulas():
    model = MatchATET.from_formula(FORMULA, data := simulated(500))
    n_treated = data["d"].sum()
    total = 41  # floor(500 ** 0.6)
    with warns(InvalidForMatching):
        res = model.fit("efron", rng=0, n_resamples=50)
    assert_allclose(res.bse**2, np.mean((res.inference.draws - res.params.iloc[0]) ** 2))
    assert_allclose(
        model.fit("efron", rng=0, n_resamples=50, center="mean").bse,
        res.inference.draws.std(ddof=1),
    )
    for name in ("m-out-of-n", "subsampling"):
        res = model.fit(name, rng=0)
        size = total * n_treated // 500
        assert res.inference.tuning["sizes"] == (size, total - size)
        assert_allclose(res.bse**2, size / n_treated * res.inference.draws.var(ddof=1))
        assert model.fit(name, rng=0, sizes=(size, total - size)).bse.equals(res.bse)


def test_failed_draws_are_counted():
    model = MatchATET.from_formula(FORMULA, simulated(300), caliper=0.2)
    found = model.fit("m-out-of-n", sizes=(4, 8), rng=0).inference
    assert 0 < found.tuning["n_failed"] == 999 - len(found.draws)
    assert note_of(found, FailedDraws) == FailedDraws(999 - len(found.draws), 999)
    lost = note_of(found, ResamplesLoseMatches)
    assert lost.share_in_sample == len(model.fit().effects) / simulated(300)["d"].sum()


def test_a_few_surviving_draws_are_refused():
    model = MatchATET.from_formula(FORMULA, simulated(300), caliper=0.05)
    with pytest.raises(NotApplicableError, match=r"failed in 1\d\d of 199 resamples"):
        model.fit("m-out-of-n", sizes=(6, 10), n_resamples=199, rng=0)


def test_resamples_too_small_to_match_are_refused():
    with pytest.raises(NotApplicableError, match="gamma or sizes"):
        MatchATET.from_formula(FORMULA, simulated(), n_neighbors=9).fit("m-out-of-n", gamma=0.3)
    with pytest.raises(NotApplicableError, match="too few to refit the bias regression"):
        MatchATET.from_formula(FORMULA, simulated(), bias_adjust=True).fit(
            "subsampling", sizes=(4, 30)
        )


@pytest.mark.parametrize(
    ("n_treated", "published"),
    [(1818, [14.00, 10.92, 14.65]), (1000, [2.97, 2.31, 2.52]), (333, [1.98, 1.19, 1.35])],
)
@pytest.mark.slow
def test_walsh_table_3(n_treated, published):
    methods = [Efron(), *(MOutOfN(gamma=gamma, center="estimate") for gamma in (0.4, 0.6))]
    design = AbadieImbensDesign(n_treated, 2000 - n_treated)
    found = monte_carlo(design, MatchATET, methods, 120, n_resamples=100, rng=0)
    gaps = n_treated * found["mean_variance"] - published
    assert (gaps.abs() < 4 * n_treated * found["mean_variance_mc_error"]).all()

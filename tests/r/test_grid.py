"""Pairs, weights, estimates and standard errors against R's Matching, live and frozen."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from r_validation import demo, harness
from r_validation.cases import CASES, COVARIATES, MATRIX, dataset
from te_match.r import session
from tests import brute_force
from tests.helpers import ignores_doubts, numbers

pytestmark = ignores_doubts

RTOL = 1e-8


@pytest.fixture(params=["frozen", "live"])
def r_output(request):
    """Gives R's output, from the file or from running ``run`` now."""
    if request.param == "frozen":
        return lambda name, run, case: harness.frozen(name)
    request.getfixturevalue("live_r")
    return lambda name, run, case: run(case)


def assert_same_pairs(res, treatment, output):
    pairs, n = res.matches, len(treatment)
    unit_is_treated = treatment.to_numpy()[pairs["unit"]] == 1
    treated = np.where(unit_is_treated, pairs["unit"], pairs["match"])
    ours = np.column_stack(
        [treated * n + (pairs["unit"] + pairs["match"] - treated), pairs["weight"]]
    )
    theirs = np.column_stack([output["pairs"].T.astype(int) @ [n, 1], output["weights"]])
    ours, theirs = (side[np.lexsort(side.T[::-1])] for side in (ours, theirs))
    assert np.array_equal(ours[:, 0], theirs[:, 0])
    assert_allclose(ours[:, 1], theirs[:, 1], rtol=RTOL)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_grid(case, r_output):
    output = r_output(str(case), harness.run_case, case)
    models = {adjusted: case.model(adjusted) for adjusted, _ in dict(case.fits).items()}
    assert_same_pairs(models[False].fit(), dataset(case.data)["d"], output)
    for (adjusted, variance), (estimate, error) in zip(case.fits, output["numbers"], strict=True):
        res = models[adjusted].fit(**variance, known_score=case.metric == "propensity")
        assert_allclose(res.params.iloc[0], estimate, rtol=RTOL)
        if case.variant == "weights":
            # Deliberate: R's variance is not that of repeated rows. See test_cross_check.py.
            assert not np.isclose(res.bse.iloc[0], error, rtol=1e-6)
        elif "caliper" in case.variant and "greedy" not in case.variant:
            assert_allclose(error_under_r_conventions(case, res, variance), error, rtol=RTOL)
        else:
            assert_allclose(res.bse.iloc[0], error, rtol=RTOL)


def error_under_r_conventions(case, res, variance):
    """Our matches and effects in R's variance, which differs deliberately when calipers bind.

    R counts an unmatched unit as focal with an effect of 0, and takes the variance's neighbours
    from inside the caliper only, with a variance of 0 where there are too few.
    """
    data, pairs, estimate = dataset(case.data), res.matches, res.params.iloc[0]
    is_focal = data["d"].isin(brute_force.FOCAL_ARMS[case.estimand]).to_numpy()
    usage, squares = (np.bincount(pairs["match"], pairs["weight"] ** k, len(data)) for k in (1, 2))
    if variance.get("homoskedastic"):
        ours = res.model.fit(conditional=True, homoskedastic=True).bse.iloc[0]
        noise = (ours * len(res.effects)) ** 2 / np.sum(res.weights**2)
    else:
        noise = variances_within_caliper(
            case, res.model.scores, variance.get("variance_neighbors", 2)
        )
    if variance.get("conditional"):
        return np.sqrt(np.sum(noise * (is_focal + usage) ** 2)) / is_focal.sum()
    spread = np.sum((res.effects - estimate) ** 2) + len(res.unmatched) * estimate**2
    return (
        np.sqrt(spread + np.sum(noise * (usage**2 + 2 * is_focal * usage - squares)))
        / is_focal.sum()
    )


def variances_within_caliper(case, scores, n_neighbors):
    data, caliper = dataset(case.data), case.options["caliper"]
    x = data[COVARIATES].to_numpy() if scores is None else scores.to_numpy()[:, None]
    metric = {"matrix": MATRIX, "propensity": "mahalanobis", "prognostic": "mahalanobis"}.get(
        case.metric, case.metric
    )
    distances = brute_force.squared_distances(x, brute_force.metric_matrix(x, metric))
    bounded, width = (
        (data[["a"]].to_numpy(), caliper["a"]) if isinstance(caliper, dict) else (x, caliper)
    )
    allowed = (np.abs(bounded[:, None] - bounded) <= width * bounded.std(axis=0, ddof=1)).all(
        axis=2
    )
    for column in ["d", "g"] if "exact" in case.options else ["d"]:
        allowed &= data[column].to_numpy()[:, None] == data[column].to_numpy()
    y = data["y"].to_numpy()
    sets = [brute_force.nearest(distances[i], allowed[i], n_neighbors + 1) for i in range(len(y))]
    return np.array([y[near].var(ddof=1) if len(near) > n_neighbors else 0 for near in sets])


def assert_demo_agrees(res, estimate, error):
    # The demo's exact matches leave units unmatched, which R still counts in the variance.
    n_focal, usage = len(res.effects) + len(res.unmatched), res.weights.copy()
    usage[res.effects.index] -= 1
    inflation = np.linalg.norm(1 + usage) / np.linalg.norm(res.weights) * len(res.effects) / n_focal
    assert_allclose(
        numbers(res) * [1, inflation if len(res.unmatched) else 1], [estimate, error], rtol=RTOL
    )


@pytest.mark.parametrize("number", demo.DEMO)
def test_demo(number, r_output):
    output, data = r_output(f"demo-{number}", harness.run_demo, number), harness.lalonde()
    res = demo.our_fit(number, data)
    assert_same_pairs(res, data["treat"], output)
    assert_demo_agrees(res, *output["numbers"])


@pytest.mark.usefixtures("live_r")
def test_the_installed_demo_itself():
    script = """function() {
        library(Matching)
        path <- system.file("demo/AbadieImbens.R", package = "Matching")
        capture.output(suppressWarnings(source(path)))
        list(as.vector(t(res)), as.vector(t(lalonde)), names(lalonde))
    }"""
    table, values, names = session.call(script, {})
    lalonde = pd.DataFrame(np.reshape(values, (-1, len(names))), columns=list(names))
    rows = {number: rest for number, *rest in np.reshape(table, (-1, 3))}
    for number in demo.DEMO:
        assert_demo_agrees(demo.our_fit(number, lalonde), *rows[number])


@pytest.mark.parametrize("case", harness.BALANCE_CASES, ids=str)
def test_balance(case, r_output):
    before, after = r_output(f"balance-{case}", harness.run_balance, case)["balance"]
    res, data = case.model().fit(), dataset(case.data)
    table = res.balance().loc[COVARIATES]
    shared = ["mean_treated", "mean_control", "var_ratio"]
    assert_allclose(table["before"][[*shared, "ks"]], before[:, [0, 1, 3, 4]], rtol=RTOL)
    assert_allclose(table["after"][shared], after[:, [0, 1, 3]], rtol=RTOL)
    if case.estimand == "ATET":
        assert_allclose(table["before", "std_diff"], before[:, 2], rtol=RTOL)
        assert_allclose(table["after", "std_diff"], after[:, 2], rtol=RTOL, atol=1e-12)
    # Deliberate: R's distance after matching ignores the pairs' weights, which ties make unequal.
    pairs = res.matches
    sides = np.sort(
        pairs[["unit", "match"]].to_numpy()
        + len(data) * data["d"].to_numpy(int)[pairs[["unit", "match"]]]
    ) % len(data)
    unweighted = [
        stats.ks_2samp(*data[name].to_numpy()[sides.T], method="asymp").statistic
        for name in COVARIATES
    ]
    assert_allclose(unweighted, after[:, 4], rtol=RTOL)
    if pairs["weight"].nunique() == 1:
        assert_allclose(table["after", "ks"], after[:, 4], rtol=RTOL)

"""Survey strata on an extract of NHANES, and rates, repeated by R's survey."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATET
from te_match.inference.influence import Units
from te_match.r import session
from tests.analyses.survival import rotterdam
from tests.helpers import ignores_doubts

pytestmark = [ignores_doubts, pytest.mark.usefixtures("live_r")]

COLUMNS = ["SDMVPSU", "SDMVSTRA", "WTMEC2YR", "HI_CHOL", "race", "agecat", "RIAGENDR"]
SVYGLM = """function(y, d, w, psu, stratum) {
    old <- options(survey.lonely.psu = "adjust")
    on.exit(options(old))
    rows <- data.frame(y, d, w, psu, stratum)
    design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = rows)
    fit <- survey::svyglm(y ~ d, subset(design, w > 0))
    c(coef(fit)[2], survey::SE(fit)[2])
}"""
# Each replicate leaves out one sampling unit, and weights the controls of each cell afresh.
JACKKNIFE = """function(y, d, w, psu, stratum, cell) {
    rows <- data.frame(y, d, w, psu, stratum, cell)
    design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = rows)
    atet <- function(w, rows) {
        w <- w * !is.na(y)
        y[is.na(y)] <- 0
        imputed <- ave(w * y * (1 - d), cell, FUN = sum) / ave(w * (1 - d), cell, FUN = sum)
        weighted.mean(y - imputed, w * d)
    }
    found <- survey::withReplicates(survey::as.svrepdesign(design, type = "JKn"), atet)
    c(coef(found), survey::SE(found))
}"""

POISSON = """function(y, exposure, d, set) {
    design <- survey::svydesign(~set, probs = ~1, data = data.frame(y, exposure, d, set))
    fit <- survey::svyglm(y ~ d + offset(log(exposure)), design, family = quasipoisson())
    c(exp(coef(fit)), survey::SE(fit)[2])
}"""


@pytest.fixture(scope="module")
def nhanes(live_r):
    r = session.connect().r
    r('data(nhanes, package = "survey", envir = (found <- new.env()))')
    data = pd.DataFrame({name: np.array(r(f"as.numeric(found$nhanes${name})")) for name in COLUMNS})
    return data.assign(d=1 * (data["race"] == 3))


def matched(data):
    return MatchATET.from_formula(
        "HI_CHOL ~ d | C(agecat) + RIAGENDR",
        data,
        sampling_weights="WTMEC2YR",
        cluster="SDMVPSU",
        survey_strata="SDMVSTRA",
    )


def in_r(function, *columns):
    r = session.connect()
    return np.array(r.r(function)(*(r.FloatVector(column.astype(float)) for column in columns)))


@pytest.mark.parametrize("case", ["as it is", "a unit has no outcomes", "a unit is alone"])
def test_given_the_weights_the_variance_is_that_of_svyglm(nhanes, case):
    first = (nhanes["SDMVSTRA"] == 75) & (nhanes["SDMVPSU"] == 1)
    data = {
        "as it is": nhanes,
        "a unit has no outcomes": nhanes.assign(HI_CHOL=nhanes["HI_CHOL"].mask(first)),
        "a unit is alone": nhanes[~first],
    }[case]
    res = matched(data).fit()
    weights = res.weights.reindex(data.index, fill_value=0)
    y = data["HI_CHOL"].fillna(0)
    expected = in_r(SVYGLM, y, data["d"], weights, data["SDMVPSU"], data["SDMVSTRA"])
    if case == "as it is":
        assert round(expected[1], 4) == 0.0106

    # svyglm's terms are each arm's weighted deviations from its own mean.
    shares = weights / weights.groupby(data["d"]).transform("sum")
    deviations = y - (shares * y).groupby(data["d"]).transform("sum")
    terms = ((2 * data["d"] - 1) * shares * deviations)[data["HI_CHOL"].notna()].to_numpy()
    clusters = res.inference.clusters
    units = Units(np.ones(len(terms)), clusters.codes, True, clusters.stratum)
    assert_allclose([res.params.item(), np.sqrt(units.variance(terms))], expected, rtol=1e-8)


def test_the_error_is_near_that_of_a_jackknife_that_matches_again(nhanes):
    """Unlike svyglm, both allow for the matching's having balanced age and sex."""
    res = matched(nhanes).fit()
    columns = [nhanes[name] for name in ("HI_CHOL", "d", "WTMEC2YR", "SDMVPSU", "SDMVSTRA")]
    estimate, error = in_r(JACKKNIFE, *columns, 10 * nhanes["agecat"] + nhanes["RIAGENDR"])
    assert_allclose(res.params, estimate, rtol=1e-8)
    # Ours also divides each cluster's terms by √(1 - its share of the weight).
    weights = res.weights[nhanes["d"] == 1]
    shares = weights.groupby([nhanes["SDMVSTRA"], nhanes["SDMVPSU"]]).sum() / weights.sum()
    assert error < res.bse.item() < error / np.sqrt(1 - shares.max())


def test_rates_are_those_of_a_poisson_regression_clustered_on_the_pair():
    design = rotterdam.design(**rotterdam.PAIRS)
    rows = design.matched_data("match_weight", "set")
    expected = in_r(POISSON, rows["death"], rows["dtime"] / 365.25, rows["hormon"], rows["set"])
    table = design.with_outcome("death", exposure="I(dtime / 365.25)").fit().contrasts()
    ratio, error = table.loc["ratio", ["estimate", "std_err"]]
    # R's variance has the factor n / (n - 1) for its 339 pairs.
    ours = [table.loc["control", "estimate"], ratio, error / ratio * np.sqrt(339 / 338)]
    assert_allclose(ours, expected, rtol=1e-5)

"""Clusters that a survey sampled within strata."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import te_match
from te_match import (
    DataError,
    MatchATET,
    MatchPanel,
    NotApplicableError,
    OptionError,
)
from te_match.inference.influence import Units
from te_match.inference.survey import ClusterCodesMayRepeat, StrataWithOneCluster
from tests.helpers import FORMULA, MODELS, assert_same, ignores_doubts, simulated
from tests.inference.bootstrap.test_multipliers import DRAWS, RTOL, otsu_rai_terms
from tests.notes import warns

SURVEY = {"cluster": "psu", "survey_strata": "stratum"}


def survey(n=600, seed=0, n_strata=10, gain=0.0):
    """Strata of two clusters, whose effects differ by about ``gain``."""
    data = simulated(n, seed)
    data["stratum"], data["psu"] = np.divmod(np.arange(n) % (2 * n_strata), 2)
    data["unique"] = 2 * data["stratum"] + data["psu"]
    data["y"] += gain * data["d"] * (data["stratum"] % 2 - 0.5)
    return data


def plain_variance(totals, strata):
    variance = 0.0
    for _, own in pd.Series(np.asarray(totals)).groupby(np.asarray(strata)):
        variance += len(own) * own.var() if len(own) > 1 else own.item() ** 2
    return variance


def test_units_centre_within_strata_of_any_size():
    rng = np.random.default_rng(0)
    strata = np.array([0, 0, 1, 1, 1, 2, 3, 3, 0, 1])
    # The clusters 3, 8 and 9 have no rows.
    group = rng.choice([0, 1, 2, 4, 5, 6, 7], 60)
    counts = 1.0 * rng.integers(1, 4, 60)
    terms = rng.standard_normal(60)
    expected = plain_variance(np.bincount(group, counts * terms, 10), strata)
    assert_allclose(Units(counts, group, True, strata).variance(terms), expected)


def test_the_degrees_of_freedom_are_satterthwaites():
    strata = np.array([0, 0, 1, 1, 1, 2, 3, 3])
    variances = np.array([9.0, 1, 2, 1, 1, 3, 1, 2])
    units = Units(np.ones(8), np.arange(8), True, strata)
    centring = np.column_stack([units.deviations(row) for row in np.eye(8)])
    form = centring.T @ centring * variances
    without_strata = variances.sum() ** 2 / (variances**2).sum()
    expected = np.trace(form) ** 2 / np.trace(form @ form)
    assert expected < 4
    assert_allclose(units.df_within_strata(without_strata, variances), expected)
    assert units.df_within_strata(100, variances) == 8 - 4


@ignores_doubts
@pytest.mark.parametrize("estimand", MODELS)
def test_a_code_counts_within_its_stratum_however_it_is_given(estimand):
    data = survey()

    def model(**options):
        return MODELS[estimand].from_formula(FORMULA, data, **options)

    res = model(**SURVEY).fit()
    assert_same(res, model(cluster="unique", survey_strata="stratum").fit())
    assert_same(res, model(survey_strata="stratum").fit("sandwich", cluster="psu"))
    as_text = {"cluster": data["psu"].map("p{}".format), "survey_strata": list(data["stratum"])}
    assert_same(res, model(**as_text).fit())
    assert res.params.equals(model().fit().params)
    assert res.inference.tuning["df"] <= 20 - 10
    assert "20 clusters in 10 survey strata" in str(res.summary())


@ignores_doubts
def test_the_wild_bootstrap_has_the_stratified_variance():
    data = survey(180, gain=3).astype({"y": float})
    totals = pd.Series(otsu_rai_terms(data, "ATET")).groupby(data["unique"]).sum()
    # A cluster without outcomes joins the first stratum.
    data = pd.concat([data.head(1).assign(y=np.nan, psu=7), data], ignore_index=True)
    expected = plain_variance([*totals, 0], [*totals.index // 2, 0])
    model = MatchATET.from_formula(FORMULA, data, n_neighbors=2, **SURVEY)
    assert_allclose(model.fit("wild", n_resamples=DRAWS, rng=0).bse, expected**0.5, rtol=RTOL)


@ignores_doubts
def test_clusters_that_small_matching_strata_link_share_a_multiplier_across_survey_strata():
    data = survey()
    rows = [data.index[(data["unique"] == 2 * arm) & (data["d"] == arm)][0] for arm in (0, 1)]
    data["pair"] = data.index.isin(rows)

    def error(frame):
        model = MatchATET.from_formula(FORMULA, frame, exact="pair", **SURVEY)
        return model.fit("wild", rng=0).bse

    assert_allclose(error(data.assign(y=data["y"] + 100 * data["pair"])), error(data))


def _survival(design, data):
    return design.survival(np.exp(data["y"] / 4), np.ones(len(data)))


ERRORS = {
    "sandwich": lambda model, data: model.fit().bse,
    "conditional": lambda model, data: model.fit("sandwich", conditional=True).bse,
    "wild": lambda model, data: model.fit("wild", rng=0).bse,
    "contrasts": lambda model, data: model.fit().contrasts().loc["treated", "std_err"],
    "subgroups": lambda model, data: model.fit().subgroups("g").bse,
    "quantiles": lambda model, data: model.fit().quantiles([0.4, 0.5]).bse,
    "survival": lambda model, data: _survival(model, data).at(1.5).bse,
    "hazard ratio": lambda model, data: _survival(model, data).log_hazard_ratio().bse,
    "pooled": lambda model, data: te_match.pool([model.fit(), model.fit()]).bse,
}


@ignores_doubts
@pytest.mark.parametrize("error", ERRORS)
def test_what_differs_between_strata_is_no_noise(error):
    data = survey(4000, gain=10)
    within = ERRORS[error](MatchATET.from_formula(FORMULA, data, **SURVEY), data)
    across = ERRORS[error](MatchATET.from_formula(FORMULA, data, cluster="unique"), data)
    assert np.all((within > 0) & (within < across / 2))


@ignores_doubts
def test_the_covariance_of_joint_fits_and_of_subgroups_is_stratified():
    data = survey(gain=10).assign(other=lambda rows: rows["y"] * rows["a"])
    design = MatchATET.from_formula("~ d | a + b", data, **SURVEY)
    fits = {name: design.with_outcome(name).fit() for name in ("y", "other")}
    total = design.with_outcome("I(y + other)").fit()
    assert_allclose(te_match.joint(fits).cov_params().sum().sum(), total.bse**2, rtol=0.02)
    # Clusters of one stratum, each in a subgroup of its own, bring no further degrees of freedom.
    assert fits["y"].subgroups("psu").wald_test([[1, 1]]).df_denom <= 10


@ignores_doubts
def test_fits_with_and_without_strata_cannot_be_joined():
    data = survey()
    options = {"with": SURVEY, "without": {"cluster": "unique"}}
    fits = {name: MatchATET.from_formula(FORMULA, data, **o).fit() for name, o in options.items()}
    with pytest.raises(NotApplicableError, match="survey_strata"):
        te_match.joint(fits)


@ignores_doubts
def test_a_panels_units_are_its_clusters_within_the_strata():
    rng = np.random.default_rng(0)
    data = pd.DataFrame([(unit, t) for unit in range(120) for t in range(6)], columns=["id", "t"])
    data["region"] = data["id"] % 4
    data["d"] = 1 * ((data["id"] < 40) & (data["t"] >= 3))
    data["x"] = rng.standard_normal(len(data))
    data["y"] = 10 * data["region"] * data["d"] + rng.standard_normal(len(data))

    def errors(**options):
        layout = {"unit": "id", "time": "t", "leads": [0, 1]}
        return MatchPanel.from_formula("y ~ d | x", data, **layout, **options).fit().bse

    # A region's effect is noise only through how many of its n = 30 units adopt, here a third.
    left = (1 - 1 / 3) * 30 / 29
    assert_allclose(errors(survey_strata="region"), np.sqrt(left) * errors(), rtol=0.02)


@ignores_doubts
def test_without_clusters_each_row_was_sampled_alone():
    data = survey().assign(row=lambda rows: rows.index)
    res = MatchATET.from_formula(FORMULA, data, survey_strata="stratum").fit()
    assert_same(res, MatchATET.from_formula(FORMULA, data, **SURVEY | {"cluster": "row"}).fit())
    with pytest.raises(OptionError, match="needs cluster="):
        MatchATET.from_formula(FORMULA, data, survey_strata="stratum", freq_weights="w")


@ignores_doubts
def test_counts_equal_repeated_rows_even_where_they_empty_a_cluster():
    data = survey(n_strata=6).assign(
        psu=lambda rows: rows["unique"], stratum=lambda r: r["unique"] % 3
    )
    data.loc[data["psu"] == 0, "w"] = 0
    counted = MatchATET.from_formula(FORMULA, data, freq_weights="w", **SURVEY).fit()
    repeated = data.loc[data.index.repeat(data["w"])]
    assert_same(counted, MatchATET.from_formula(FORMULA, repeated, **SURVEY).fit())
    assert "11 clusters in 3 survey strata" in str(counted.summary())


def test_a_stratum_with_one_cluster_is_named_and_the_advice_helps():
    data = survey().assign(weight=lambda rows: 1.0 * (rows["unique"] != 6))
    options = SURVEY | {"sampling_weights": "weight", "bias_adjust": "a + I(b**2)"}
    with warns(StrataWithOneCluster, strata=(3,)):
        MatchATET.from_formula(FORMULA, data.query("weight > 0"), **options).fit()
    whole = MatchATET.from_formula(FORMULA, data, **options).fit()
    assert "20 clusters in 10 survey strata" in str(whole.summary())


@ignores_doubts
def test_strata_that_hold_one_cluster_each_are_refused():
    data = survey()
    with pytest.raises(DataError, match="holds only one cluster"):
        MatchATET.from_formula(FORMULA, data, cluster="stratum", survey_strata="unique")
    with pytest.raises(DataError, match="holds only one cluster"):
        MatchATET.from_formula(FORMULA, data, **SURVEY).fit("sandwich", cluster="stratum")


def test_codes_that_repeat_across_strata_are_noticed_and_the_advice_helps():
    options = {"cluster": "psu", "sampling_weights": "w", "bias_adjust": "a + I(b**2)"}
    with warns(ClusterCodesMayRepeat, codes=(0, 1)):
        MatchATET.from_formula(FORMULA, survey(), **options).fit()
    res = MatchATET.from_formula(FORMULA, survey(), survey_strata="stratum", **options).fit()
    assert res.inference.tuning["n_clusters"] == 20


def test_an_option_under_another_name_or_in_another_place_is_shown_the_way():
    with pytest.raises(OptionError, match="a survey's as survey_strata="):
        MatchATET.from_formula(FORMULA, survey(), strata="stratum")
    with pytest.raises(OptionError, match="Give it to the model"):
        MatchATET.from_formula(FORMULA, survey()).fit("sandwich", survey_strata="stratum")

"""Counts with an exposure."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.rates import confint_poisson

import te_match
from te_match import DataError, MatchATET
from te_match.inference.diagnosis import FewEvents
from tests.analyses.survival import rotterdam
from tests.helpers import MODELS, assert_same, described, ignores_doubts, numbers, simulated
from tests.notes import warns

FORMULA = "~ d | a + b"
YEARS = "I(dtime / 365.25)"


def cohort(n=400, seed=0):
    data = simulated(n, seed)
    rng = np.random.default_rng(seed + 1)
    data["years"] = rng.uniform(0.2, 3, n) * (1 + data["d"])
    data["visits"] = rng.poisson(data["years"] * np.exp(0.3 * data["a"] - 0.4 * data["d"]))
    return data.assign(clinic=np.arange(n) % 40)


def rates(data, estimand="ATET", **options):
    design = MODELS[estimand].from_formula(FORMULA, data, **options)
    return design.with_outcome("visits", exposure="years")


@ignores_doubts
def test_the_rotterdam_pairs_have_the_rates_that_r_finds():
    table = (
        rotterdam.design(**rotterdam.PAIRS).with_outcome("death", exposure=YEARS).fit().contrasts()
    )
    assert list(table.index) == ["treated", "control", "difference", "ratio"]
    expected = [0.084367931477, 0.105115122532, 0.802624108161]
    assert_allclose(table.loc[["treated", "control", "ratio"], "estimate"], expected, rtol=1e-10)
    # R's error of the log has a correction for 339 pairs, which the live test allows for.
    log_error = table.loc["ratio", "std_err"] / table.loc["ratio", "estimate"]
    assert_allclose(log_error, 0.0871, rtol=1 / 339)


@ignores_doubts
@pytest.mark.parametrize("estimand", MODELS)
def test_the_rates_are_those_of_a_weighted_poisson_regression(estimand):
    data = cohort()
    res = rates(data, estimand, n_neighbors=3, sampling_weights="w", exact="g").fit()

    def poisson(rows):
        visits, treated, years = rows[["visits", "d", "years"]].to_numpy(float).T
        given = {"exposure": years, "var_weights": res.weights[rows.index].to_numpy()}
        model = sm.GLM(visits, sm.add_constant(treated), sm.families.Poisson(), **given)
        return np.exp(model.fit().params)

    used = data[res.weights > 0]
    assert_allclose(res.contrasts().loc[["control", "ratio"], "estimate"], poisson(used))
    by_level = [poisson(rows) for _, rows in used.groupby("g")]
    assert_allclose(res.subgroups("g").params, [base * (ratio - 1) for base, ratio in by_level])


@ignores_doubts
@pytest.mark.parametrize("options", [{}, {"bias_adjust": True, "cluster": "clinic"}])
def test_with_one_exposure_for_all_it_is_the_plain_outcome_on_another_scale(options):
    data = cohort().assign(years=4.0, visits=lambda rows: 1 * (rows["visits"] > 2))
    plain = MatchATET.from_formula("visits" + FORMULA, data, **options).fit()
    assert_allclose(4 * numbers(rates(data, **options).fit()), numbers(plain))


@ignores_doubts
def test_units_and_repeated_rows_change_nothing():
    data = cohort()
    res = rates(data, bias_adjust=True).fit("sandwich")
    durations = data.assign(years=pd.to_timedelta(data["years"], unit="D"))
    assert_same(res, rates(durations, bias_adjust=True).fit("sandwich"))
    costs = rates(data.assign(visits=data["visits"] / 8), bias_adjust=True).fit("sandwich")
    assert_allclose(8 * numbers(costs), numbers(res))
    repeated = data.loc[data.index.repeat(data["w"])]
    assert_same(rates(data, freq_weights="w").fit("sandwich"), rates(repeated).fit("sandwich"))


@ignores_doubts
def test_pooling_joining_the_e_value_and_the_printed_call():
    frames = [cohort(seed=seed) for seed in (0, 1)]
    fits = [rates(frame).fit("sandwich") for frame in frames]
    design = te_match.pool([MatchATET.from_formula(FORMULA, frame) for frame in frames])
    pooled = design.with_outcome("visits", exposure="years").fit("sandwich")
    assert_same(pooled, te_match.pool(fits))
    ratio = np.sqrt(np.prod([res.contrasts().loc["ratio", "estimate"] for res in fits]))
    assert_allclose(pooled.contrasts().loc["ratio", "estimate"], ratio)
    assert_allclose(pooled.e_value(), 1 / ratio + np.sqrt(1 / ratio * (1 / ratio - 1)))

    twice = fits[0].model.with_outcome("I(2 * visits)", exposure="years").fit("sandwich")
    joint = te_match.joint({"once": fits[0], "twice": twice})
    assert_allclose(joint.cov_params(), fits[0].bse.item() ** 2 * np.array([[1, 2], [2, 4]]))

    paragraph, _, code, _ = described(fits[0])
    assert "the rate of visits per unit of years" in paragraph
    namespace = {"data": frames[0]}
    exec(code, namespace)
    assert_same(namespace["res"], fits[0])


def test_few_events_warn_and_get_the_score_interval_of_a_poisson_count():
    data = cohort(2000).assign(years=2.0, visits=0)
    data.loc[data.index[data["d"] == 1][:4], "visits"] = 1
    with warns(FewEvents, number=0):
        res = rates(data).fit("sandwich")
    with pytest.warns(te_match.MatchWarning):
        table = res.contrasts()
    rate, error = table.loc["treated", ["estimate", "std_err"]]
    critical = (res.conf_int().iloc[0, 1] - res.params.item()) / res.bse.item()
    # The count and exposure that would have this rate and error.
    expected = confint_poisson((rate / error) ** 2, rate / error**2, method="score")
    assert_allclose(table.loc["treated", ["ci_lower", "ci_upper"]], expected, rtol=critical - 1.96)
    assert table.loc["control", "ci_lower"] == 0 < table.loc["control", "ci_upper"]
    assert table.loc["ratio"].isna().all()


@ignores_doubts
def test_the_exposure_may_be_matched_on_and_may_be_0_without_events():
    data = cohort()
    data.loc[data["visits"] == 0, "years"] = 0
    model = MatchATET.from_formula("~ d | a + years", data).with_outcome("visits", exposure="years")
    totals = data.query("d == 1").sum()
    rate = model.fit().contrasts().loc["treated", "estimate"]
    assert_allclose(rate, totals["visits"] / totals["years"])


@ignores_doubts
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"years": lambda f: f["years"] * (f["visits"] != 2)}, "positive where there are events"),
        ({"years": lambda f: f["years"] - 0.5}, "'years' is negative"),
        ({"visits": lambda f: f["visits"].replace(3, -9)}, "'visits' is negative"),
        ({"visits": 0}, "0 in every row"),
        ({"visits": lambda f: f["d"] * f["visits"], "years": lambda f: f["d"]}, "matched control"),
        ({"years": lambda f: f["years"].mask(f["d"] == 1)}, "missing values"),
        ({"years": np.inf}, "Infinite|infinite"),
        ({"years": "long"}, "must be numeric"),
        ({"years": lambda f: pd.to_datetime(f.index, unit="D")}, "holds dates"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(DataError, match=message):
        rates(cohort().assign(**change))

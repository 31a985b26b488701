"""Every kind of result, pooled or not, crossed with everything that a result does."""

import pickle
import re
from functools import cache, partial

import maketables
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from te_match import (
    MatchArms,
    MatchATET,
    MatchCohort,
    MatchResults,
    NotApplicableError,
    OptionError,
    joint,
    outcome_table,
    pool,
    table,
)
from tests.analyses.cohort.plain import clock, random_cohort
from tests.analyses.panel.plain_loop import build, random_panel
from tests.analyses.survival.plain import patients
from tests.helpers import described, ignores_doubts, words

pytestmark = ignores_doubts
MEANINGLESS = [
    ("hazard ratio", "contrasts"),
    ("median survival", "e_value"),
    ("crude", "robustness_value"),
    ("survival in a cohort", "robustness_value"),
]
COLUMNS = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]


def imputations(frame, column):
    gaps = np.arange(len(frame)) % 4 == 0
    noise = np.random.default_rng(1).normal(size=(3, len(frame)))
    return [frame.assign(**{column: frame[column] + gaps * draw}) for draw in noise]


PATIENTS = imputations(patients(400).eval("high = (y > 0.5) * 1\nolder = (b > 0) * 1"), "a")
DOSES = [frame.eval("d = d + d * g") for frame in PATIENTS]
PATIENTS = [frame.assign(seen=frame["y"].where(frame.index % 5 > 0)) for frame in PATIENTS]
PANELS = imputations(random_panel(n_units=90).eval("g = unit % 2"), "x")
COHORTS = imputations(
    random_cohort(0, 300, start_stop=True).eval("g = sex\nt = exit\ne = died"), "x"
)


def cohort(data):
    return MatchCohort.from_formula("~ d | x + z", data, **clock(data), bias_adjust=True)


def design(data):
    return MatchATET.from_formula("~ d | a + b", data, n_neighbors=2, bias_adjust=True, exact="g")


def on_score(data, **options):
    return MatchATET.from_formula("~ d | a + b", data, metric="propensity", **options)


def arms(data):
    return MatchArms.from_formula("~ d | a + b", data, n_neighbors=2, bias_adjust=True)


def crude(data):
    return MatchATET.from_formula("~ d | 1", data)


def panel(data):
    return build(data, "y ~ d | x", n_neighbors=2, exact="g")


def fit(model, outcome="y"):
    return model.with_outcome(outcome).fit("sandwich")


def survival(model):
    return model.survival("t", "e")


# Each makes its result from a model, which may be a pooled one.
KINDS = {
    "fit": (design, fit),
    "risk": (design, lambda m: fit(m, "high")),
    "dropped": (design, lambda m: m.with_outcome("seen", missing="drop").fit("sandwich")),
    "crude": (crude, lambda m: fit(m, "a")),
    "subgroups": (design, lambda m: fit(m).subgroups("g")),
    "subgroups by ai": (design, lambda m: m.with_outcome("y").fit("ai").subgroups("g")),
    "rate": (design, lambda m: m.with_outcome("e", exposure="t").fit()),
    "several subgroups": (design, lambda m: fit(m).subgroups(["g", "older"])),
    "rematched subgroups": (on_score, lambda m: fit(m).subgroups("g")),
    "several rematched": (on_score, lambda m: fit(m).subgroups(["older", "g"])),
    "quantiles": (design, lambda m: fit(m).quantiles([0.3, 0.6])),
    "joint": (design, lambda m: joint({"y": fit(m), "high": fit(m, "high")})),
    "joint of effects": (
        design,
        lambda m: joint({"y": fit(m).subgroups("g"), "h": fit(m, "high")}),
    ),
    "combination": (design, lambda m: fit(m).subgroups("g").lincom("g[1] - g[0]", "gap")),
    "combination of leads": (panel, lambda m: m.fit().lincom({0: -1, 1: 1})),
    "survival": (design, survival),
    "survival at a time": (design, lambda m: survival(m).at(3)),
    "median survival": (design, lambda m: survival(m).median()),
    "hazard ratio": (design, lambda m: survival(m).log_hazard_ratio()),
    "survival in a cohort": (cohort, lambda m: survival(m).risk(9)),
    "hazard ratios in a cohort": (cohort, lambda m: survival(m).log_hazard_ratio().subgroups("g")),
    "arms": (arms, fit),
    "hazard ratios of arms": (arms, lambda m: survival(m).log_hazard_ratio()),
    "event study": (panel, lambda m: m.fit()),
    "event studies by group": (panel, lambda m: m.fit().subgroups("g")),
    "panel average": (panel, lambda m: m.fit().average()),
}


def frames_of(kind):
    return {panel: PANELS, arms: DOSES, cohort: COHORTS}.get(KINDS[kind][0], PATIENTS)


@cache
def each(kind):
    make_model, make_result = KINDS[kind]
    return [make_result(make_model(frame)) for frame in frames_of(kind)]


@cache
def result(kind, is_pooled):
    return pool(each(kind)) if is_pooled else each(kind)[0]


every_kind = pytest.mark.parametrize("kind", KINDS)
pooled_or_not = pytest.mark.parametrize("is_pooled", [False, True], ids=["plain", "pooled"])


@every_kind
@pooled_or_not
def test_the_frame_the_summary_and_the_notebook_agree(kind, is_pooled):
    res = result(kind, is_pooled)
    frame = res.summary_frame(alpha=0.1)
    assert list(frame.columns) == COLUMNS and np.isfinite(frame.to_numpy()).all()
    assert_allclose(frame, np.c_[res.params, res.bse, res.pvalues, res.conf_int(0.1)])
    assert_allclose(np.diag(res.cov_params()), res.bse**2)
    shown = np.array(re.findall(r"-?\d+\.\d+", words(res.summary(alpha=0.1))), float)
    for number in frame.drop(columns="pvalue").to_numpy().ravel():
        assert np.abs(shown - number).min() < 6e-5
    assert res._repr_html_() == res.summary().as_html()
    assert ("Rubin" in words(res.summary())) == is_pooled
    assert_allclose(pickle.loads(pickle.dumps(res)).summary_frame(), res.summary_frame())


@every_kind
@pooled_or_not
def test_the_paragraph_has_its_own_assumptions_and_a_call_that_repeats_it(kind, is_pooled):
    res = result(kind, is_pooled)
    paragraph, _, code, _ = described(res)
    is_panel = frames_of(kind) is PANELS
    assert ("parallel trends" in paragraph) == is_panel == ("MatchPanel" in code)
    assert ("no unmeasured confounding" in paragraph) != (is_panel or kind == "crude")
    assert ("censoring" in paragraph) == ("survival" in kind or "hazard" in kind)
    assert ("the imputation model is right" in paragraph) == is_pooled
    assert not re.search(r"\bnan\b|None|  |\.\.|\{|\"", paragraph)
    frames = frames_of(kind)
    exec(code, namespace := {"imputed": frames} if is_pooled else {"data": frames[0]})
    # Without times, a survival analysis describes only its hazard ratio.
    reported = res.log_hazard_ratio() if kind == "survival" else res
    assert_allclose(namespace["res"].summary_frame(), reported.summary_frame(), rtol=1e-10)
    subject = "units with the law" if kind == "crude" else "effect of the law on"
    assert subject in res.describe(labels={"d": "the law"})


@every_kind
@pooled_or_not
def test_balance_is_that_of_the_design(kind, is_pooled):
    res = result(kind, is_pooled)
    if kind == "crude":
        with pytest.raises(NotApplicableError, match="no covariates"):
            res.balance()
        return
    if kind == "several rematched":
        assert res.balance(by="g").equals(result("rematched subgroups", is_pooled).balance(by="g"))
        return
    make_model = partial(on_score, exact="g") if "rematched" in kind else KINDS[kind][0]
    models = [make_model(frame) for frame in frames_of(kind)[: 3 if is_pooled else 1]]
    if kind == "dropped":
        models = [model.with_outcome("seen", missing="drop") for model in models]
    gaps = pd.concat([model.balance()["after", "std_diff"] for model in models], axis=1)
    found = res.balance()["mean_after" if is_pooled else ("after", "std_diff")]
    assert_allclose(found, gaps.mean(axis=1))
    assert f"{found.iloc[0]:z.2f}" in words(res.balance_table())
    ax = res.plot_balance()
    if "arms" in kind:  # each has a column of its own
        ax = ax.child_axes[0]
        found = sum(
            model.balance()["after"].filter(like="std_diff_").iloc[:, 0] for model in models
        )
        found /= len(models)
    drawn = ax.lines[-1].get_xdata()
    assert np.abs(drawn - found.iloc[0]).min() < 1e-12
    assert res.plot().has_data()
    pyplot.close("all")


@every_kind
@pooled_or_not
@pytest.mark.parametrize("name", ["contrasts", "subgroups", "e_value", "robustness_value"])
def test_follow_ups_answer_or_say_what_to_use(kind, is_pooled, name):
    res = result(kind, is_pooled)
    is_answered = isinstance(res, MatchResults) and (kind, name) not in MEANINGLESS
    is_answered |= (kind, name) == ("event study", "subgroups")
    if (kind, name) == ("arms", "contrasts"):
        own = res.summary_frame().drop(columns="pvalue")
        assert_allclose(res.contrasts().xs("difference", level=1), own)
        return
    arguments = ["g"] if name == "subgroups" else []
    if not is_answered:
        with pytest.raises(NotApplicableError, match=r"\. [A-Za-z].*\.$"):
            getattr(res, name)(*arguments)
        return
    found = getattr(res, name)(*arguments)
    if name == "contrasts":
        own = res.summary_frame().drop(columns="pvalue").iloc[0]
        assert_allclose(found.loc["difference"], own)
    elif name == "subgroups":
        assert found.n_imputations == res.n_imputations and 0 <= found.equality_pvalue <= 1
    else:
        # The interval is nearer to the null than the estimate is.
        assert getattr(res, name)(alpha=0.05) < found
        assert ("pooled over 3" in words(found.summary())) == is_pooled


@every_kind
def test_pooling_follows_rubins_rules_whenever_it_is_done(kind):
    pooled = result(kind, True)
    # A survival analysis chooses its default time from the data, so a frame's own may be another.
    rows = [row for row in pooled.params.index if all(row in res.params for res in each(kind))]
    assert len(rows) == len(pooled.params) or (kind == "survival" and rows)
    values = np.array([res.params.loc[rows] for res in each(kind)])
    within = sum(res.cov_params().loc[rows, rows].to_numpy() for res in each(kind)) / 3
    total = within + 4 / 3 * np.cov(values.T)
    assert_allclose(pooled.params.loc[rows], values.mean(axis=0))
    assert_allclose(pooled.cov_params().loc[rows, rows], total, atol=1e-14)
    assert type(pooled) is type(each(kind)[0]) and pooled.results == tuple(each(kind))
    make_model, make_result = KINDS[kind]
    from_designs = make_result(pool(make_model(frame) for frame in frames_of(kind)))
    assert_allclose(from_designs.summary_frame(), pooled.summary_frame())


@every_kind
@pooled_or_not
def test_joining_keeps_each_results_own_numbers(kind, is_pooled):
    res = result(kind, is_pooled)
    size = len(res.params)
    both = joint({"one": res, "again": res})
    assert_allclose(both.summary_frame(), np.tile(res.summary_frame(), (2, 1)))
    assert_allclose(both.cov_params(), np.tile(res.cov_params(), (2, 2)), atol=1e-9)
    assert both.n_imputations == res.n_imputations and len(set(both.params.index)) == 2 * size


@every_kind
@pooled_or_not
def test_its_summary_gives_its_printed_cells_as_a_frame(kind, is_pooled):
    summary = result(kind, is_pooled).summary()
    frame = summary.as_frame()
    assert frame.index.is_unique and frame.columns.is_unique and "std err" in frame
    assert set(" ".join(frame.to_numpy().ravel()).split()) <= set(summary.as_text().split())


@every_kind
@pooled_or_not
def test_the_table_of_outcomes_has_its_own_estimates_and_intervals(kind, is_pooled):
    res = result(kind, is_pooled)
    if "combination" in kind:
        with pytest.raises(NotApplicableError, match="no arms"):
            outcome_table({"row": res})
        return
    rows = outcome_table({"row": res}, digits=6).as_frame().tail(len(res.params))
    for cells, own in zip(rows.to_numpy(), np.c_[res.params, res.conf_int()], strict=True):
        first = next(cell for cell in cells if " to " in cell)
        shown = np.array(re.findall(r"-?[\d.]+", first), float)
        # A risk is a percentage, a rate may be per 100, and a hazard ratio is no log.
        assert any(np.allclose(shown, x, atol=1e-6) for x in (own, 100 * own, np.exp(own)))


@every_kind
@pooled_or_not
def test_maketables_takes_it(kind, is_pooled):
    res = result(kind, is_pooled)
    table = maketables.ETable([res]).df.to_string()
    assert all(f"({error:.3f})" in table for error in res.bse)
    assert "dtype" not in table


@every_kind
def test_what_belongs_to_one_frame_is_refused_once_pooled(kind):
    pooled = result(kind, True)
    for ask in (lambda: pooled.weights, lambda: pooled.matches, pooled.matched_data):
        with pytest.raises(NotApplicableError, match=r"cannot be pooled|no matches"):
            ask()
    with pytest.raises(NotApplicableError, match="numbers of imputations differ"):
        joint({"pooled": pooled, "plain": result(kind, False)})


def test_results_on_different_designs_have_no_one_balance():
    pairs = MatchATET.from_formula("y ~ d | a + b", PATIENTS[0], replace=False).fit("sandwich")
    both = joint({"nearest": result("fit", False), "pairs": pairs})
    with pytest.raises(NotApplicableError, match="different designs"):
        both.balance_table()
    text = both.describe()
    assert "analysis for nearest" in text and "without replacement" in text


def test_a_pooled_event_study_loses_nothing():
    pooled = result("event study", True)
    assert_allclose(pooled.average().summary_frame(), result("panel average", True).summary_frame())
    assert pooled.pretrend_pvalue == pytest.approx(pooled.pvalues[-2])
    assert "Periods since" in pooled.plot().get_xlabel()
    pyplot.close("all")


@pytest.mark.parametrize("kind", ["fit", "rate", "median survival", "panel average"])
@pooled_or_not
def test_a_model_and_its_inference_build_the_result_again(kind, is_pooled):
    make_model, make_result = KINDS[kind]
    models = [make_model(frame) for frame in frames_of(kind)]
    res = make_result(pool(models) if is_pooled else models[0])
    again = MatchResults(res.model, res.inference)
    assert_allclose(again.summary_frame(), res.summary_frame())
    assert again.model is res.model and again.inference.notes == res.inference.notes
    with pytest.raises(OptionError, match="not for this model"):
        MatchResults(res.model, fit(design(PATIENTS[0]), "older").inference)


DRAWS = {"rng": 0, "n_resamples": 99}
FAMILIES = {"bootstrap": "wild", "randomization": "permutation-t"}


def mean_by(model, method, outcome="y"):
    return model.with_outcome(outcome).fit(method, **DRAWS)


# Each makes the result of this kind from a model, by a method that makes random draws.
BY_METHOD = {
    "subgroups": lambda m, by: mean_by(m, by).subgroups("g"),
    "several subgroups": lambda m, by: mean_by(m, by).subgroups(["g", "older"]),
    "several rematched": lambda m, by: mean_by(m, by).subgroups(["older", "g"]),
    "quantiles": lambda m, by: mean_by(m, by).quantiles([0.3, 0.6]),
    "joint of effects": lambda m, by: joint(
        {"y": mean_by(m, by).subgroups("g"), "h": mean_by(m, by, "high")}
    ),
    "event study": lambda m, by: m.fit(by, **DRAWS),
    "event studies by group": lambda m, by: m.fit(by, **DRAWS).subgroups("g"),
}


@cache
def fitted_by(kind, family):
    return BY_METHOD[kind](KINDS[kind][0](frames_of(kind)[0]), family)


@every_kind
@pooled_or_not
def test_it_has_a_bootstrap_and_a_randomization_test_or_says_why_not(kind, is_pooled):
    res = result(kind, is_pooled)
    frame = res.compare("main", **DRAWS)
    assert list(frame.columns) == [*COLUMNS, "target", "recommended", "note", "detail"]
    methods = frame.index.get_level_values("method")
    is_sum = kind == "combination"  # of levels, which no one test covers
    has_test = not (is_pooled or is_sum or "arms" in kind)
    for name in FAMILIES.values() if has_test else ["wild"]:
        assert_allclose(frame.loc[methods == name, "estimate"], res.params)
        assert np.isfinite(frame.loc[methods == name, COLUMNS[2:]]).all(axis=None)
    assert ("permutation-t" in methods) == has_test
    assert ("sets of its own" in frame.attrs["advice"]) == ("arms" in kind and not is_pooled)
    assert ("gives no covariance" in frame.attrs["advice"]) == (is_sum and not is_pooled)
    assert ("Rubin's rules need" in frame.attrs["advice"]) == is_pooled
    assert " wild " in words(res.summary(inference=["wild"], **DRAWS))


@pytest.mark.parametrize("kind", BY_METHOD)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_methods_rows_are_those_of_a_fit_by_it(kind, family):
    res = fitted_by(kind, family)
    usual = result(kind, False)
    assert_allclose(res.params, usual.params)
    frame = usual.compare(["sandwich", FAMILIES[family]], **DRAWS)
    assert frame.index.names == [*res.params.index.names, "method"]
    assert_allclose(frame[COLUMNS].iloc[1::2], res.summary_frame())
    assert_allclose(frame[COLUMNS].iloc[::2], usual.summary_frame())
    paragraph, _, code, _ = described(res)
    assert not re.search(r"\bnan\b|not available", f"{paragraph} {words(res.summary())}")
    exec(code, namespace := {"data": frames_of(kind)[0]})
    assert_allclose(namespace["res"].summary_frame(), res.summary_frame())
    assert res.plot().has_data()
    pyplot.close("all")
    for shown in (summary_col([res]), maketables.ETable([res]).df.to_string()):
        assert f"{res.params.iloc[0]:.4f}"[:4] in str(shown)
    if kind in ("subgroups", "event study"):
        assert "nan" not in words(table({"effect": res})).split()


@pytest.mark.parametrize("kind", BY_METHOD)
def test_whatever_needs_a_covariance_is_refused_after_a_test(kind):
    res = fitted_by(kind, "randomization")
    every = np.eye(len(res.params))
    assert res.cov_params().isna().all(axis=None)
    for name in ("equality_pvalue", "pretrend_pvalue"):
        assert np.isnan(getattr(res, name, np.nan)).all()
    for ask in (
        lambda: res.conf_int(simultaneous=True),
        lambda: res.wald_test(every),
        lambda: res.t_test(every[0] - every[1]),
        lambda: pool([res, res]),
    ):
        with pytest.raises(NotApplicableError, match=r"Use fit\('sandwich'\)"):
            ask()
    assert_allclose(res.t_test(every).pvalue, res.pvalues)
    assert 0 <= fitted_by(kind, "bootstrap").wald_test(every).pvalue <= 1


def test_a_survival_table_is_fitted_by_one_method_or_compares_several():
    analysis = result("survival", False)
    tested = analysis.log_hazard_ratio("permutation-t", **DRAWS)
    row = analysis.compare(["randomization"], **DRAWS).loc["log hazard ratio", COLUMNS]
    assert_allclose(row, tested.summary_frame())
    text = words(analysis.summary(inference="randomization", **DRAWS))
    assert tested.cov_type in text and f"{tested.conf_int().iloc[0, 0]:.4f}" in text


RATIO_FITS = {
    "0/1": lambda m, by, **options: m.with_outcome("high").fit(by, **options),
    "rate": lambda m, by, **options: m.with_outcome("e", exposure="t").fit(by, **options),
    "risk": lambda m, by, **options: survival(m).risk(3, by, **options),
}


@cache
def patients_design(is_pooled):
    return pool(map(design, PATIENTS[:2])) if is_pooled else design(PATIENTS[0])


@pooled_or_not
@pytest.mark.parametrize("outcome", RATIO_FITS)
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ai", {}),
        ("ai", {"conditional": True}),
        ("ai", {"homoskedastic": True}),
        ("sandwich", {}),
        ("sandwich", {"cluster": np.arange(400) // 4}),
        ("wild", DRAWS),
    ],
)
def test_a_forest_of_ratios_follows_each_method(method, options, outcome, is_pooled):
    res = RATIO_FITS[outcome](patients_design(is_pooled), method, **options)
    ax = res.subgroups(["g", "older"]).plot(ratio=True)
    [points] = [line for line in ax.lines if line.get_marker() == "o"]
    assert_allclose(points.get_xdata()[0], res.contrasts().loc["ratio", "estimate"])
    assert np.isfinite(points.get_xdata()).all()
    pyplot.close("all")


def test_a_forest_of_ratios_is_refused_after_a_test():
    levels = mean_by(patients_design(False), "permutation-t", "high").subgroups("g")
    with pytest.raises(NotApplicableError, match="needs standard errors"):
        levels.plot(ratio=True)

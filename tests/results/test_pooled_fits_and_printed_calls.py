"""Inputs on which results, pooling and the printed call once went wrong."""

import ast
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from statsmodels.iolib.summary2 import summary_col

from te_match import DataError, MatchATET, NotApplicableError, joint, pool
from te_match.inference.registry import METHODS, option_names
from te_match.results.imputed_frames import DifferentAnalyses, IdenticalFrames, IncompleteFrame
from te_match.results.study import LoneUnit, NoStandardError
from tests.analyses.survival.plain import patients
from tests.helpers import MODELS, described, fit, ignores_doubts, simulated, words
from tests.notes import notes_of, warns
from tests.random_models import random_design, random_model

pytestmark = ignores_doubts
DATA = simulated(400).assign(site=np.arange(400) % 40, high=lambda f: 1 * (f["y"] > 2))
GAPS = np.arange(400) % 3 == 0
IMPUTED = [
    DATA.assign(a=DATA["a"] + GAPS * np.random.default_rng(seed).normal(size=400))
    for seed in range(1, 6)
]


def code_of(res):
    return described(res).code


def assert_repeats(res, data):
    exec(code_of(res), namespace := {"data": data})
    np.testing.assert_array_equal(namespace["res"].summary_frame(), res.summary_frame())


@pytest.mark.parametrize("row", [0, 7, 399])
@pytest.mark.parametrize("inference", ["ai", "sandwich"])
def test_a_dropped_row_among_small_strata_changes_nothing(row, inference):
    def several(data):
        design = MatchATET.from_formula("~ d | a + b", data, exact="site")
        fits = {name: design.with_outcome(name).fit(inference) for name in ("y", "high")}
        return joint(fits), fits["y"].quantiles([0.3, 0.6])

    gappy = DATA.assign(a=DATA["a"].mask(DATA.index == row))
    for found, expected in zip(several(gappy), several(gappy.dropna()), strict=True):
        assert np.isfinite(found.cov_params()).all(axis=None)
        assert_allclose(found.cov_params(), expected.cov_params())


@pytest.mark.parametrize("name", METHODS)
def test_a_missing_standard_error_is_explained(name):
    options = {"rng": 0, "n_resamples": 49} if "rng" in option_names(METHODS[name]) else {}
    n_neighbors = 4 if name == "rothe" else 1
    data = simulated(500, share=0.15)
    res = MatchATET.from_formula("y ~ d | a", data, n_neighbors=n_neighbors).fit(name, **options)
    explanations = notes_of(res.summary(), NoStandardError)
    assert np.isnan(res.bse.item()) == bool(explanations)
    assert all(note.finding in words(res.summary()) for note in explanations)


def test_a_lone_level_stays_explained_when_joined_and_pooled():
    lone = DATA["g"].mask(DATA.index == DATA["d"].idxmax(), 9)
    groups = [fit(frame.assign(g=lone)).subgroups("g") for frame in IMPUTED]
    for res in (groups[0], joint({"y": groups[0]}), pool(groups)):
        assert np.isnan(res.bse).tolist() == [False, False, False, True]
        assert LoneUnit.finding in words(res.summary())


def test_the_e_value_after_imputation_comes_from_the_pooled_ratio():
    fits = [fit(frame, "high ~ d | a + b") for frame in IMPUTED]
    rows = pd.DataFrame([res.contrasts().loc["ratio"] for res in fits])
    logs = np.log(rows["estimate"])
    within = np.mean((rows["std_err"] / rows["estimate"]) ** 2)
    total = within + 1.2 * logs.var()
    df = 4 / (1 - within / total) ** 2
    for alpha, log in (
        (None, logs.mean()),
        (0.05, stats.t.ppf(0.025, df, logs.mean(), total**0.5)),
    ):
        ratio = np.exp(log)
        assert pool(fits).e_value(alpha) == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))


def test_pooling_the_incomplete_frame_warns():
    incomplete = DATA.assign(a=DATA["a"].mask(GAPS))
    for make in (fit, lambda frame: fit(frame).model, lambda frame: fit(frame).subgroups("g")):
        with warns(IncompleteFrame, number=1, columns=("a",)) as found:
            pooled = pool(map(make, [incomplete, *IMPUTED]))
        assert found[0].finding in words(pooled.summary())


def test_pooling_one_frame_many_times_warns_and_the_advice_helps():
    from statsmodels.imputation.mice import MICEData

    imputer = MICEData(DATA[["y", "d", "a", "b"]].assign(a=DATA["a"].mask(GAPS)))
    frames = [imputer.next_sample() for _ in range(3)]
    with warns(IdenticalFrames, n_frames=3):
        pool(map(fit, frames))
    copies = [imputer.next_sample().copy() for _ in range(3)]
    assert not notes_of(pool(map(fit, copies)), IdenticalFrames)


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [("y ~ d | a", {}, "the covariates"), ("y ~ d | a + b", {"n_neighbors": 3}, "n_neighbors")],
)
def test_pooling_different_analyses_names_the_difference(formula, options, named):
    with warns(DifferentAnalyses, number=2, options=(named,)):
        pool([fit(IMPUTED[0]), fit(IMPUTED[1], formula, **options)])


def test_proper_imputations_pool_in_silence():
    fits = [fit(frame, rng=seed, ties="random") for seed, frame in enumerate(IMPUTED)]
    assert not notes_of(pool(fits), DifferentAnalyses | IdenticalFrames | IncompleteFrame)


def test_a_pooled_design_refuses_what_pooled_results_would():
    frames = [frame.assign(k=(frame["b"] > 0) * level) for level, frame in enumerate(IMPUTED, 1)]
    model = pool(MatchATET.from_formula("y ~ d | a + b", frame) for frame in frames)
    with pytest.raises(NotApplicableError, match="only one of them has an estimate for 1, 2"):
        model.fit().subgroups("k")
    with pytest.raises(NotApplicableError, match="need a standard error"):
        model.fit("sign-change", rng=0)


def test_subgroups_do_not_claim_the_wholes_allowance_for_the_score():
    res = fit(DATA, metric="propensity")
    assert "2016" in res.describe() and "2016" not in res.subgroups("g", rematch=False).describe()


def test_methods_are_compared_after_pooling():
    models = [MatchATET.from_formula("y ~ d | a + b", f, bias_adjust=True) for f in IMPUTED]
    table = pool(models).fit().compare(["ai", "sandwich", "sign-change"], rng=0)
    for name in ("ai", "sandwich"):
        expected = pool(model.fit(name) for model in models).summary_frame().iloc[0]
        assert_allclose(table.loc[name, expected.index].astype(float), expected)
    assert "Rubin's rules need" in table.loc["sign-change", "note"]
    with pytest.raises(NotApplicableError, match="cannot be pooled"):
        pool(models).fit().sensitivity(2)


def test_a_joint_doubt_gives_each_fits_own_figures():
    fits = {width: fit(DATA, caliper=width) for width in (0.1, 0.2)}
    text = words(joint(fits).summary())
    for width, res in fits.items():
        assert f"For {width}: {len(res.unmatched)} of" in text


def test_summary_col_tells_the_analytic_variances_apart():
    fits = [fit(DATA), fit(DATA, replace=False), fit(DATA, metric="propensity")]
    assert summary_col(fits).tables[0].loc["Inference"].nunique() == 3


def test_maketables_may_be_imported_after_the_fit():
    code = """if True:
        from te_match import MatchATET, simulation
        data = simulation.FermanDesign(100, 500).sample(0)
        effects = MatchATET.from_formula("y ~ d | x", data).fit().quantiles([0.25, 0.5])
        import maketables
        print(maketables.ETable([effects]).df.to_string())
    """
    table = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "quantile = 0.25" in table and "600" in table and "dtype" not in table


def random_fit(seed):
    data, estimand, options = (random_design if seed % 2 else random_model)(seed)
    rng = np.random.default_rng(seed)
    if isinstance(options["metric"], list):
        options["metric"] = np.array(options["metric"])
    options |= [{}, {"preset": "matching"}, {"preset": "recommended"}][seed % 3]
    options.pop("bias_sample", None)
    model = MODELS[estimand].from_formula("y ~ d | a + b", data, **options)
    if rng.random() < 0.5:
        model = model.with_outcome("I(y ** 2)", bias_adjust=bool(rng.random() < 0.5))
    return model.fit(["ai", "sandwich"][rng.integers(2)], null=rng.normal()), data


@pytest.mark.parametrize("first_seed", range(0, 60, 10))
def test_the_printed_call_repeats_a_fit_with_random_options(first_seed):
    fitted = []
    for seed in range(first_seed, first_seed + 10):
        # So few units under random rules may leave nothing to fit.
        with suppress(DataError, NotApplicableError):
            fitted.append(random_fit(seed))
    assert len(fitted) >= 7
    for res, data in fitted:
        assert_repeats(res, data)


CUTOFF = 0.5
AWKWARD = DATA.assign(**{"total cost": DATA["y"]})


@pytest.mark.parametrize(
    "make",
    [
        lambda: fit(AWKWARD, "Q('total cost') ~ d | a + b").model.with_outcome("y").fit(),
        lambda: fit(AWKWARD).model.with_outcome("total cost").fit(),
        lambda: fit(AWKWARD, coarsen={"a": [-np.inf, 0, np.inf]}),
        lambda: fit(AWKWARD, coarsen={"a": np.linspace(-2, 2, 41)}),
        lambda: fit(AWKWARD, inference="auto", bias_model=RidgeCV(np.logspace(-3, 3, 50))),
        lambda: fit(
            AWKWARD,
            inference="auto",
            bias_model=make_pipeline(FunctionTransformer(np.tanh), LinearRegression()),
        ),
        lambda: MatchATET.from_formula("I(y > CUTOFF) ~ d | np.exp(a) + b", AWKWARD).fit(),
    ],
)
def test_awkward_arguments_are_written_so_that_they_run(make):
    res = make()
    assert_repeats(res, AWKWARD)
    assert "not given by name" not in res.describe()


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_date_is_written_so_that_it_runs(zone):
    start = pd.Timestamp("2020-01-01", tz=zone)
    data = patients().assign(left=lambda f: start + pd.to_timedelta(100 * f["t"], "D"))
    design = MatchATET.from_formula("~ d | a + b", data)
    assert_repeats(design.survival("left", "e", origin=start).at(pd.Timedelta(days=300)), data)


def placeholders_in(res):
    return sum(getattr(node, "value", None) is ... for node in ast.walk(ast.parse(code_of(res))))


def test_only_the_part_that_cannot_be_written_is_left_to_the_reader():
    columns = make_column_transformer((OneHotEncoder(), make_column_selector("^none$")))
    pipeline = make_pipeline(columns.set_params(remainder="passthrough"), LinearRegression())
    res = fit(DATA, inference="sandwich", bias_model=pipeline)
    assert placeholders_in(res) == 1 and "# Supply" in code_of(res)
    part = joint({"all": fit(DATA), "part": fit(DATA.head(300))})
    assert placeholders_in(part) == 1

"""Bad input gets an error that names the column, the cause and the way out."""

import numpy as np
import pandas as pd
import pytest

from te_match import (
    DataError,
    FormulaError,
    LimitError,
    MatchATET,
    NotApplicableError,
    OptionError,
)
from tests.helpers import FORMULA, fit, simulated

DATA = simulated(120)


def cycle(*values):
    return pd.Series([values[i % len(values)] for i in range(len(DATA))], dtype=object)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (
            {"a": cycle("1,5", "2,5")},
            r"'a' is text that looks like numbers, such as '1,5'.*to_numeric.*C\(a\)",
        ),
        ({"a": cycle("$1,200", "$900")}, r"'\$1,200'"),
        ({"a": cycle("12", "13")}, "looks like numbers"),
        ({"a": cycle("12%", "1 300,5 €")}, "looks like numbers"),
        ({"a": cycle(1.5, 2, 3, 4, 5, ".")}, r"such as '\.'"),
        ({"a": cycle("0", "1", "n/a", "?", "-")}, "looks like numbers"),
        ({"a": cycle("2020-01-05", "2021-03-04")}, "looks like dates.*to_datetime"),
        ({"a": cycle("10.06.2020", "18.09.2021")}, "looks like dates"),
        ({"a": cycle("Jun 10, 2020", "01jan1960", "3 March 2021")}, "looks like dates"),
        ({"a": cycle(*range(30), "30 or older").astype("category")}, "'30 or older'"),
        ({"y": cycle("1,5", "2,5")}, "'y' is text that looks like numbers"),
        ({"y": cycle("low", "high")}, "'y' must be numeric"),
        ({"a": cycle([1], [2])}, "'a' holds lists"),
        ({"a": DATA["a"] * 1j}, "'a' holds complex"),
        (
            {"a": cycle("Yes", "yes ", "No")},
            "'a' has labels that differ only by case.*'Yes', 'yes '",
        ),
        ({"d": cycle("T", "t", "C")}, "'d' has labels that differ"),
        ({"d": DATA["d"] + 1}, "levels 1, 2, not 0 and 1.*treated=2"),
        ({"d": cycle("NSW", "CPS")}, "levels 'CPS', 'NSW'.*treated="),
        ({"d": 1}, r"'d' has 1 level in the rows in use \(1\)"),
        ({"d": DATA["g"]}, r"3 levels in the rows in use \(0, 1, 2\)"),
        ({"a": cycle(np.inf, *range(59)), "y": cycle(-np.inf, *range(119))}, "1 in 'y', 2 in 'a'"),
        ({"b": np.nan}, "No rows are left.*120 in 'b'"),
        (
            {"b": DATA["b"].where(DATA["d"] == 1)},
            rf"'d' is not 1 was dropped: {(DATA['d'] == 0).sum()} for missing 'b'",
        ),
        ({"y": DATA["y"].where(DATA["d"] == 0)}, "'d' is not 0 was dropped.*missing 'y'"),
        ({"d": DATA["d"].replace(0, np.nan)}, r"'d' is blank in \d+ rows and 1.0 in all.*fillna"),
        ({"d": cycle("x", "")}, "'d' is blank in 60 rows and 'x' in all"),
        ({"b": DATA["d"]}, "'b' is a copy of the treatment"),
    ],
)
def test_bad_columns(columns, message):
    with pytest.raises(DataError, match=message):
        fit(DATA.assign(**columns))


def test_number_like_text_may_be_declared_categorical():
    assert fit(DATA.astype({"g": str}), "y ~ d | C(g)").params.equals(
        fit(DATA, "y ~ d | C(g)").params
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ d + a", r"Did you mean 'y ~ d \| a'"),
        ("d ~ a + b", r"as in MatchIt, write '~ d \| a \+ b'.*outcome, write 'd ~ a \| b'"),
        ("I(g > 0) ~ a", r"write '~ I\(g > 0\) \| a'"),
        ("~ d + a", r"Did you mean '~ d \| a'"),
        ("y ~ d | a + i.g", r"Stata's notation. Write C\(g\)"),
        ("y ~ d | c.a + ib2.g", "Stata's notation. Write a"),
        ("y ~ d | i.g##c.a", r"C\(g\)\*x"),
        ("y ~ d | a b", "joined by '\\+'"),
        ("y ~ d", r"no '\|'"),
        ("d | a", "exactly one '~'"),
        ("y ~ d | a | g", r"exactly one '\|'.*exact="),
        ("y ~ d + g | a", "treatment must be one variable"),
        ("y - b ~ d | a", r"outcome must be one variable.*I\(\)"),
        ("y ~ | a", "no treatment"),
        ("y ~ d |", "no covariates"),
        ("y ~ d | a + a^2", r"Write I\(a\*\*2\)"),
        ("y ~ d | I(g^2)", r"Write I\(g\*\*2\)"),
        ("y ~ d | b + a**2", r"Write I\(a\*\*2\)"),
        ("y ~ d | np.exp(a) ** 2", r"Write I\(np.exp\(a\) \*\* 2\)"),
        ("y ~ d | a + a*a", r"Write I\(a\*\*2\)"),
        ("y ~ d | a + a:a", r"Write I\(a\*\*2\)"),
        ("y ~ d | factor(g)", r"Write C\(\)"),
        ("y ~ d | a - b", r"removes 'b'.*I\(a - b\)"),
        ("y ~ d | (a + b", "brackets"),
        ("y ~ d | a + + ", "Cannot read"),
        ("y ~ d | my column", r"Q\('my column'\)"),
        ("y ~ d | a + B", "no column 'B'. Did you mean 'b'"),
        ("y ~ d | np.log(income)", "no column 'income'"),
        ("y ~ d | a + id", "no column 'id'"),
        ("y ~ d | log(w)", "Cannot compute 'log"),
        ("Surv(y, w) ~ d | a", r"call .survival\(time, event\)"),
        ("y ~ d | np.mean(a)", "one value for each row"),
        ("y ~ d | a + y", "outcome 'y' is also among"),
        ("y ~ d | a + d:b", "treatment 'd' is also among"),
        ("d ~ d | a", "both the outcome and the treatment"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(FormulaError, match=message):
        fit(DATA, formula)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"n_neighbours": 2},
            OptionError,
            "Did you mean 'n_neighbors'.*Valid options: preset, n_neighbors",
        ),
        ({"n_neighbors": 1.5}, OptionError, "integer of at least 1"),
        ({"n_neighbors": 500}, DataError, r"more than the \d+ controls.*Lower n_neighbors"),
        ({"metric": "mahalonobis"}, OptionError, "Did you mean 'mahalanobis'"),
        ({"metric": None}, OptionError, "must be one of"),
        ({"metric": np.eye(3)}, OptionError, "2 by 2, for 'a', 'b'"),
        ({"metric": [[1, 2], [2, 1]]}, OptionError, "positive semi-definite"),
        ({"metric": [[1, 0.5], [0, 1]]}, OptionError, "symmetric"),
        ({"link": "probit"}, OptionError, "would be ignored.*metric='propensity'"),
        ({"assignment": "greedy"}, OptionError, "would be ignored.*replace=False"),
        ({"bias_sample": "all"}, OptionError, "would be ignored.*bias_adjust"),
        ({"replace": False, "tie_tolerance": 0.1}, OptionError, "would be ignored"),
        ({"replace": "no"}, OptionError, "True or False"),
        ({"caliper": 0}, OptionError, "positive.*exact="),
        ({"caliper": [1, 2]}, OptionError, "finite number"),
        ({"caliper": {"g": 1}}, OptionError, "not a covariate.*'a', 'b'"),
        (
            {"caliper": 1e-9},
            DataError,
            r"Nobody was matched: among \d+ treated units.*widen the caliper",
        ),
        ({"exact": "G"}, FormulaError, "Did you mean 'g'"),
        ({"exact": "g + w"}, FormulaError, r"Write exact=\['g', 'w'\]"),
        ({"exact": "g, w"}, FormulaError, r"Write exact=\['g', 'w'\]"),
        ({"exact": "~ C(g)"}, FormulaError, "Write exact='g'"),
        ({"freq_weights": 1 - DATA["d"]}, DataError, "is not 0 was dropped.*for 0 in"),
        ({"exact": "d"}, FormulaError, "treatment 'd' is also among"),
        ({"exact": np.zeros(5)}, DataError, "5 values for 120 rows"),
        ({"exact": DATA["g"].iloc[::-1]}, DataError, "index of exact differs"),
        ({"bias_adjust": "a + y"}, FormulaError, "outcome 'y' is also among"),
        ({"bias_adjust": DATA[["a", "y"]]}, DataError, "copy of the outcome"),
        ({"caliper": {}}, OptionError, "names no variable"),
        ({"treated": pd.NA}, OptionError, "the one level"),
        ({"freq_weights": np.full(120, 0.5)}, DataError, "whole numbers.*0.5.*sampling_w"),
        ({"freq_weights": np.full(120, -1)}, DataError, "whole numbers"),
        ({"treated": "yes"}, DataError, "not a level of 'd': 0, 1"),
        ({"missing": "none"}, OptionError, "'drop', 'raise'"),
    ],
)
def test_bad_model_options(options, error, message):
    with pytest.raises(error, match=message):
        fit(DATA, **options)


@pytest.mark.parametrize(
    ("method", "options", "error", "message"),
    [
        ("bootstrapped", {}, OptionError, "must be one of 'ai', 'wild'"),
        ("ai", {"rng": 0}, OptionError, "no option 'rng'.*conditional"),
        ("weighted", {"cluster": "g"}, OptionError, "no option 'cluster'"),
        ("ai", {"homoskedastic": True, "variance_neighbors": 3}, OptionError, "would be ignored"),
        ("ai", {"known_score": True}, OptionError, "would be ignored"),
        ("ai", {"alternative": "larger"}, OptionError, "'two-sided', 'greater', 'less'"),
        ("ai", {"null": np.nan}, OptionError, "finite"),
        ("wild", {"rng": "seed"}, OptionError, "Generator"),
        ("wild", {"n_jobs": 0}, OptionError, "non-zero"),
        ("wild", {"n_resamples": 10**8}, LimitError, "limit of 10,000,000"),
        ("wild", {"cluster": "school"}, FormulaError, "no column 'school'"),
        ("m-out-of-n", {"gamma": 1}, OptionError, "between 0 and 1"),
        ("m-out-of-n", {"gamma": 0.5, "sizes": (5, 5)}, OptionError, "not both"),
        ("subsampling", {"sizes": (5, 500)}, NotApplicableError, "would draw 500 controls"),
    ],
)
def test_bad_method_options(method, options, error, message):
    with pytest.raises(error, match=message):
        MatchATET.from_formula(FORMULA, DATA).fit(method, **options)


@pytest.mark.parametrize(
    "name", ["weights", "pweight", "sample_weight", "s.weights", "wt", "w", "fweights", "WGT"]
)
def test_weights_of_an_unknown_kind_are_explained_and_not_guessed(name):
    with pytest.raises(OptionError, match=r"survey weights as sampling_.*counts.*freq_") as caught:
        fit(DATA, **{name: "w"})
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    "name",
    ["Income (k$)", "Income (k)", "mother's age", "% poor", "2010", "re.74", "n.kids", "\u00b5g"],
)
def test_an_awkward_name_gets_a_spelling_that_works(name):
    data = DATA.rename(columns={"b": name})
    with pytest.raises(FormulaError) as caught:
        fit(data, f"y ~ d | a + {name}")
    assert f"Q({name!r})" in str(caught.value)
    assert fit(data, f"y ~ d | a + Q({name!r})").params.equals(fit(DATA).params)


def test_bad_tables():
    with pytest.raises(DataError, match="2 columns named 'a'"):
        fit(pd.concat([DATA, DATA[["a"]]], axis=1))
    with pytest.raises(DataError, match="the data are empty"):
        fit(DATA.head(0))
    with pytest.raises(DataError, match=r"Missing values: 60 in 'a'.*missing='drop'"):
        fit(DATA.assign(a=cycle(1, None)), missing="raise")
    with pytest.raises(DataError, match=r"'np.log\(a\)' is infinite or undefined in \d+ rows"):
        fit(DATA, "y ~ d | np.log(a)")
    with pytest.raises(DataError, match="must be a pandas or polars DataFrame"):
        fit("data.csv")
    with pytest.raises(FormulaError, match="right sep="):
        fit({"y;d;a;b": ["1;0;2;3"]})
    with pytest.raises(FormulaError, match="reset_index"):
        fit(DATA.set_index("a"))


def test_bad_arrays():
    y, d, x = DATA["y"], DATA["d"], DATA[["a", "b"]]
    with pytest.raises(DataError, match="same number of rows; got 120, 120 and 119"):
        MatchATET(y, d, x.to_numpy()[1:])
    with pytest.raises(DataError, match="different lengths or indexes"):
        MatchATET(y, d, x.iloc[::-1])
    with pytest.raises(DataError, match="endog must be one variable"):
        MatchATET(x, d, x)
    with pytest.raises(DataError, match="treatment 'd' is also a covariate"):
        MatchATET(y, d, DATA[["a", "d"]])
    with pytest.raises(OptionError, match="no option 'M'"):
        MatchATET(y, d, x, M=2)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize(
    ("column", "named"),
    [
        (DATA["d"] + DATA["b"] / 100, "'s'"),
        ((DATA["d"] == 1) & (DATA["b"] > 1), "'s'"),
        (3 * DATA["d"] + DATA["b"] / 100 - 9 * DATA["a"], "a combination of 'a', 's'"),
        (
            np.where((DATA["d"] == 1) & (DATA["b"] > 1), "base", cycle("p", "q")),
            "s at the level 'base'",
        ),
    ],
)
def test_separation_names_the_term(link, column, named):
    with pytest.raises(DataError, match=f"separation.*{named} predicts"):
        fit(DATA.assign(s=column), "y ~ d | a + s", metric="propensity", link=link)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("ratio", "n_neighbors"), ("M", "n_neighbors"), ("distance", "metric"), ("discard", "trim")],
)
def test_another_tools_option_points_to_ours(theirs, ours):
    with pytest.raises(OptionError, match=f"no option '{theirs}'. Did you mean '{ours}'"):
        MatchATET.from_formula("y ~ d | a", simulated(), **{theirs: 2})


@pytest.mark.parametrize(("column", "role"), [("y", "outcome"), ("d", "treatment")])
def test_a_score_that_copies_the_outcome_or_treatment_is_refused(column, role):
    data = simulated()
    with pytest.raises(DataError, match=f"'<score>' is a copy of the {role}"):
        MatchATET.from_formula("y ~ d | a", data, score=data[column].to_numpy())

"""A regressor of the user's own: its copies, its folds, its columns and its failures."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from te_match import DataError, LimitError, MatchATET
from te_match.inference.base import FoldsSplitClusters
from tests.helpers import FORMULA, assert_same, fit, ignores_doubts, simulated
from tests.notes import warns

DATA = simulated(400).assign(place=np.arange(400) % 20, kind=lambda f: f["g"].map("k{}".format))


class Memoriser:
    """Predicts 1,000 for a place that it was trained on, and otherwise 0."""

    def fit(self, x, y):
        self.places = set(x[:, 0])

    def predict(self, x):
        return 1000.0 * np.isin(x[:, 0], list(self.places)) * x[:, 1]


@ignores_doubts
def test_no_unit_is_predicted_by_a_copy_that_saw_its_cluster():
    options = {"bias_model": Memoriser(), "bias_adjust": "place + a", "inference": "sandwich"}
    plain = fit(DATA).params.item()
    assert fit(DATA, cluster="place", **options).params.item() == pytest.approx(plain)
    assert fit(DATA, **options).params.item() != pytest.approx(plain)


def test_clusters_given_only_to_fit_say_that_the_folds_split_them():
    model = MatchATET.from_formula(FORMULA, DATA, n_neighbors=4, bias_model=LinearRegression())
    with warns(FoldsSplitClusters):
        model.fit("auto", cluster="place")


@ignores_doubts
def test_a_fitted_regressor_is_cloned_without_its_fit():
    def forest():
        return RandomForestRegressor(5, warm_start=True, random_state=0)

    fitted = forest().fit(DATA[["a", "b"]].to_numpy(), 100 * DATA["b"])
    assert_same(fit(DATA, bias_model=fitted), fit(DATA, bias_model=forest()))
    assert len(fitted.estimators_) == 5


@ignores_doubts
@pytest.mark.parametrize(
    "columns",
    [
        [("passthrough", ["a", "kind[T.k1]", "kind[T.k2]"])],
        [("passthrough", ["a"]), (OneHotEncoder(drop="first"), ["kind"])],
    ],
)
def test_a_pipeline_may_pick_columns_by_name(columns):
    pipeline = make_pipeline(make_column_transformer(*columns), LinearRegression())
    formula = "y ~ d | a + b + kind"
    expected = fit(DATA, formula, bias_model=LinearRegression(), bias_adjust="a + kind")
    assert fit(DATA, formula, bias_model=pipeline).params.item() == pytest.approx(
        expected.params.item()
    )


@ignores_doubts
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    "dtypes",
    [{"dtype_include": "category"}, {"dtype_include": object}, {"dtype_exclude": "number"}],
)
@pytest.mark.parametrize("factor", ["kind", "C(g)"])
def test_a_pipeline_may_pick_its_factors_by_dtype(factor, dtypes, nested):
    factors = (OneHotEncoder(drop="first"), make_column_selector(**dtypes))
    pipeline = make_pipeline(
        make_column_transformer(("passthrough", ["a"]), factors), LinearRegression()
    )
    regressor = GridSearchCV(pipeline, {}, cv=2) if nested else pipeline
    options = {"bias_adjust": f"a + {factor}"}
    expected = fit(DATA, bias_model=LinearRegression(), **options).params.item()
    assert fit(DATA, bias_model=regressor, **options).params.item() == pytest.approx(expected)


@ignores_doubts
@pytest.mark.parametrize("selector", [{"dtype_include": "number"}, {"pattern": "^a|^C|^g"}])
def test_a_selector_that_seeks_no_factor_still_gets_the_indicators(selector):
    columns = make_column_transformer(("passthrough", make_column_selector(**selector)))
    pipeline = make_pipeline(columns, LinearRegression())
    options = {"bias_adjust": "a + C(g)"}
    expected = fit(DATA, bias_model=LinearRegression(), **options).params.item()
    assert fit(DATA, bias_model=pipeline, **options).params.item() == pytest.approx(expected)


@ignores_doubts
def test_a_stack_needs_no_final_estimator():
    steps = [("line", LinearRegression())]
    spelt_out = fit(DATA, bias_model=StackingRegressor(steps, RidgeCV()))
    assert_same(fit(DATA, bias_model=StackingRegressor(steps)), spelt_out)


def test_a_regressors_failures_are_explained():
    lone = DATA.assign(y=1 * (DATA.index == DATA["d"].idxmin()))
    with pytest.raises(DataError, match=r"Every outcome there is 0.*LogisticRegression says"):
        fit(lone, bias_model=LogisticRegression())
    misspelt = make_pipeline(make_column_transformer(("passthrough", ["age"])), LinearRegression())
    with pytest.raises(DataError, match="given the columns 'a', 'b'"):
        fit(DATA, bias_model=misspelt)


def test_counts_past_the_limit_are_refused_before_rows_are_repeated():
    with pytest.raises(LimitError, match="the limit is 20,000,000"):
        fit(DATA, bias_model=LinearRegression(), freq_weights=pd.Series(125_000, DATA.index))

"""Cross-fitting with a user's regressor that misbehaves, or with too little to cross-fit on."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from te_match import DataError
from tests.helpers import fit, ignores_doubts, simulated

pytestmark = ignores_doubts

# The outcome is exactly linear and the effect is 2, so any folds must give 2.
DATA = simulated().eval("y = a - 3 * b + 2 * d")


class CannotBeCloned(BaseEstimator):
    """Its constructor alters a parameter, which scikit-learn's ``clone`` refuses."""

    def __init__(self, names=()):
        self.names = list(names)

    def fit(self, features, outcome):
        self.line_ = LinearRegression().fit(features, outcome)
        return self

    def predict(self, features):
        return self.line_.predict(features)


class CannotPredict(LinearRegression):
    def predict(self, features):
        raise ValueError("an unknown category")


def test_a_regressor_that_cannot_be_cloned_is_copied():
    regressor = CannotBeCloned()
    assert fit(DATA, bias_model=regressor).params.iloc[0] == pytest.approx(2)
    assert not hasattr(regressor, "line_")


def test_a_failure_to_predict_is_passed_on_with_its_cause():
    with pytest.raises(DataError, match="CannotPredict says: an unknown category"):
        fit(DATA, bias_model=CannotPredict())


def test_rows_that_all_have_one_label_are_still_dealt_into_folds():
    data = DATA.set_axis(np.zeros(len(DATA), dtype=int))
    assert fit(data, bias_model=LinearRegression()).params.iloc[0] == pytest.approx(2)


def test_nine_controls_are_too_few_to_cross_fit():
    data = DATA.assign(d=1 * (DATA.index >= 9))
    with pytest.raises(DataError, match=r"needs 10 rows.*has 9 rows"):
        fit(data, bias_model=LinearRegression())


def test_controls_in_one_cluster_cannot_be_cross_fitted():
    data = DATA.eval("place = d * (1 + g)")
    with pytest.raises(DataError, match="lies in a single one"):
        fit(data, inference="sandwich", bias_model=LinearRegression(), cluster="place")


def test_a_selector_of_a_column_that_does_not_exist_is_reported():
    def absent_column(frame):
        return [frame["income"].name]

    columns = make_column_transformer(("passthrough", absent_column))
    with pytest.raises(DataError, match="income"):
        fit(DATA, "y ~ d | a + C(g)", bias_model=make_pipeline(columns, LinearRegression()))

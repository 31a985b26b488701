"""Survival statistics and their errors, repeated by R's survival on the matched data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match.r import session
from tests.helpers import MODELS, ignores_doubts
from tests.outcomes import rotterdam
from tests.outcomes.plain import FORMULA, arms, patients, statistics

pytestmark = [ignores_doubts, pytest.mark.usefixtures("live_r")]

# The errors are the infinitesimal jackknife's, clustered on the set, which suits pairs only.
IN_R = """function(time, event, arm, w, set, until) {
    y <- survival::Surv(time, event)
    # Written into the call, since residuals() looks for the data there.
    curves <- do.call(survival::survfit, list(y ~ arm, data.frame(y, arm), weights = w))
    cox <- survival::coxph(y ~ arm, weights = w, cluster = set, ties = "breslow")
    error <- function(type) {
        if (any(w != 1)) return(NA)
        pull <- drop(residuals(curves, times = until, type = type))
        sqrt(sum(rowsum(pull * (2 * arm - 1), set)^2))
    }
    c(
        rev(summary(curves, times = until)$surv),
        rev(summary(curves, rmean = until)$table[, "rmean"]),
        coef(cox),
        error("surv"), error("rmst"), sqrt(vcov(cox))
    )
}"""


def both_programs(model, columns, until):
    """Each program's five estimates and three errors. ``columns`` name the time, event and arm."""
    r, rows = session.connect(), model.matched_data("match_weight", "set")
    vectors = [r.FloatVector(rows[c].astype(float)) for c in (*columns, "match_weight", "set")]
    at, mean, ratio = fits = statistics(model.survival(*columns[:2]), until)
    ours = [*arms(at), *arms(mean), *ratio.params, *(res.bse.item() for res in fits)]
    return np.array(ours), np.array(r.r(IN_R)(*vectors, until))


def test_the_rotterdam_pairs_and_their_recorded_values():
    model = rotterdam.design(**rotterdam.PAIRS)
    ours, in_r = both_programs(model, ["dtime", "death", "hormon"], rotterdam.FIVE_YEARS)
    assert_allclose(ours, in_r, rtol=1e-6)
    recorded = [*rotterdam.SURVIVAL, *rotterdam.RESTRICTED_MEAN, rotterdam.LOG_HAZARD_RATIO]
    assert_allclose(in_r[:5], recorded, rtol=1e-8)
    assert_allclose(in_r[5:], rotterdam.ERRORS, rtol=1e-4)


def test_rotterdam_with_replacement_and_its_recorded_value():
    columns = ["dtime", "death", "hormon"]
    ours, in_r = both_programs(rotterdam.design(), columns, rotterdam.FIVE_YEARS)
    assert_allclose(ours[:5], in_r[:5], rtol=1e-7)
    assert_allclose(in_r[4], rotterdam.LOG_HAZARD_RATIO_WITH_REPLACEMENT, rtol=1e-8)


@pytest.mark.parametrize("estimand", MODELS)
def test_tied_times_shared_matches_and_survey_weights(estimand):
    data = patients(step=0.5)
    model = MODELS[estimand].from_formula(FORMULA, data, n_neighbors=3, sampling_weights="w")
    ours, in_r = both_programs(model, ["t", "e", "d"], 4.0)
    assert_allclose(ours[:5], in_r[:5], rtol=1e-7)

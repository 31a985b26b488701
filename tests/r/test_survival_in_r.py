"""Survival statistics and their errors, repeated by R's survival on the matched data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match.analyses.survival.clock import Clock
from te_match.analyses.survival.cox import Cox
from te_match.analyses.survival.times import EventTimes
from te_match.r import session
from tests.analyses.survival import rotterdam
from tests.analyses.survival.plain import FORMULA, arms, cohort, patients, statistics
from tests.helpers import MODELS, ignores_doubts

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


# The status is 1 for the cause and 2 for a competing event. Errors are clustered on the set.
COHORT_IN_R = """function(entry, time, status, arm, w, set, until) {
    library(survival)
    d <- data.frame(entry, time, status, arm, w, set, id = seq_along(w))
    in_arm <- function(own) {
        states <- survfit(Surv(entry, time, factor(status, 0:2)) ~ 1, own, weights = w, id = id)
        free <- survfit(Surv(entry, time, status > 0) ~ 1, own, weights = w)
        at <- summary(states, times = until)
        c(at$pstate[2], at$std.err[2], free$time[free$surv <= 0.5 + 1e-12][1])
    }
    arms <- sapply(1:0, function(a) in_arm(d[d$arm == a, ]))
    cox <- function(end) coxph(
        Surv(entry, time, status == 1 & time <= end) ~ arm, d, weights = w, cluster = set,
        ties = "breslow", control = coxph.control(eps = 1e-11)
    )
    whole <- cox(Inf)
    early <- cox(until)
    c(arms[1, ], arms[3, ], coef(whole), coef(early), arms[2, ], sqrt(c(vcov(whole), vcov(early))))
}"""


def cohort_in_both(model, time, status, arm, entry, until):
    """Two risks, two medians and two log ratios; then the risks' and the ratios' errors."""
    r = session.connect()
    rows = model.matched_data("match_weight", "set").assign(start=0)
    columns = [rows.eval(name) for name in (entry or "start", time, status, arm)]
    columns += [rows["match_weight"], rows["set"]]
    in_r = r.r(COHORT_IN_R)(*(r.FloatVector(column.astype(float)) for column in columns), until)
    survival = model.survival(time, f"I({status})", cause=1, entry=entry)
    risks = survival.risk(until).contrasts().iloc[:2]
    ratios = [survival.log_hazard_ratio(), survival.log_hazard_ratio(until=until)]
    ours = [*risks["estimate"], *arms(survival.median()), *(res.params.item() for res in ratios)]
    ours += [*risks["std_err"], *(res.bse.item() for res in ratios)]
    return np.array(ours), np.array(in_r)


def test_rotterdam_with_a_competing_event_and_by_age_and_the_recorded_values():
    model = rotterdam.design(**rotterdam.PAIRS)
    found = {}
    for name, (time, status, entry, until) in {
        "relapse": ("days", "recur + 2 * death * (1 - recur)", None, 1826),
        "death": ("dtime", "death", None, 1826),
        "by age": ("left", "death", "entered", 365 * 70),
    }.items():
        ours, found[name] = cohort_in_both(model, time, status, "hormon", entry, until)
        assert_allclose(ours[:6], found[name][:6], rtol=1e-8)
        assert_allclose(ours[8:], found[name][8:], rtol=0.01)
        if entry is None:
            assert_allclose(ours[6:8], found[name][6:8], rtol=0.01)
    assert_allclose(found["relapse"][:2], rotterdam.RISKS["relapse"], rtol=1e-10)
    assert_allclose(found["death"][2:4], rotterdam.MEDIANS)
    assert_allclose(found["relapse"][[4, 8]], rotterdam.RELAPSE_RATIO, atol=5e-5)
    assert_allclose(found["death"][[5, 9]], rotterdam.FIVE_YEAR_RATIO, atol=5e-5)
    assert_allclose(found["by age"][[4, 8]], rotterdam.RATIO_BY_AGE, atol=5e-5)


@pytest.mark.parametrize("estimand", MODELS)
def test_causes_and_entries_with_ties_shared_matches_and_survey_weights(estimand):
    data = cohort(step=0.5)
    model = MODELS[estimand].from_formula(FORMULA, data, n_neighbors=3, sampling_weights="w")
    ours, in_r = cohort_in_both(model, "t", "s", "d", "entry", 4.0)
    assert_allclose(ours[:6], in_r[:6], rtol=1e-7)


ZPH = """function(time, event, arm) {
    fit <- survival::coxph(survival::Surv(time, event) ~ arm, ties = "breslow")
    survival::cox.zph(fit)$table[1, "chisq"]
}"""


@pytest.mark.parametrize("columns", [("dtime", "death"), ("rtime", "recur")])
def test_the_trend_in_the_hazard_ratio_is_near_that_of_cox_zph(columns):
    """Ours has the robust variance, and R's the model's."""
    r = session.connect()
    model = rotterdam.design(**rotterdam.PAIRS)
    rows = model.matched_data()
    time, event, treated = (rows[name].to_numpy(float) for name in (*columns, "hormon"))
    times = EventTimes(time, event == 1, event == 1, Clock("time"), "event")
    ones = np.ones(len(rows))
    ours = Cox(times, times.event, treated == 1, ones, ones).trend(None)
    [in_r] = r.r(ZPH)(*map(r.FloatVector, (time, event, treated)))
    assert_allclose(abs(ours), np.sqrt(in_r), rtol=0.03)

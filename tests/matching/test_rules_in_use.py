"""Each matching option through the rest of the library: inference, reports and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from te_match import DataError, MatchATET, NotApplicableError, OptionError
from te_match.data.gap_codes import PossibleGapCodes
from te_match.inference.analytic.estimated_score import NoScoreCorrection
from te_match.inference.bootstrap.resample_notes import NoisyBiasRegression
from te_match.inference.cautions import ScoreTakenAsKnown
from te_match.matching.design_notes import TrimmedUnits, UnmatchedUnits
from tests.helpers import FORMULA, MODELS, assert_same, fit, ignores_doubts, numbers, simulated
from tests.notes import note_of, warns

ON_SCORE = {"metric": "propensity"}
GREEDY = {"replace": False, "assignment": "greedy"}
RADIUS = {"n_neighbors": "all", "caliper": 0.5}
DESIGNS = [
    {"score": "ps"},
    {"score": "ps", "score_scale": "linear", "estimand": "ATE", "freq_weights": "w"},
    ON_SCORE | {"score_terms": "a + I(b**2)", "score_scale": "linear", "estimand": "ATC"},
    {"caliper": {"propensity": 0.03}, "caliper_units": "raw", "bias_adjust": True},
    ON_SCORE | {"trim": (0.25, 0.45), "estimand": "ATE"},
    {"trim": "common", "exact": "g", "bias_model": "flexible"},
    {"n_neighbors": 3, "min_neighbors": 1, "caliper": 0.5},
    RADIUS,
    RADIUS | {"score": "ps", "caliper": 0.05, "min_neighbors": 2, "estimand": "ATE"},
    {"ties": "first", "metric": "pooled-mahalanobis", "freq_weights": "w"},
    {"ties": "random", "n_neighbors": 2, "estimand": "ATE", "freq_weights": "w"},
    GREEDY | {"assignment": "rounds", "order": "largest", "n_neighbors": 2, "min_neighbors": 1},
    GREEDY | {"order": "random", "score": "ps", "trim": "common", "estimand": "ATC"},
    {"replace": False, "n_neighbors": 2, "min_neighbors": 1, "caliper": {"propensity": 0.2}},
]


@pytest.fixture(scope="module")
def data():
    data = simulated(160)
    return data.assign(ps=1 / (1 + np.exp(0.6 - 0.5 * data["a"])), half=0.5)


def summary_text(fitted):
    return " ".join(str(fitted.summary()).split())


@ignores_doubts
@pytest.mark.parametrize("options", DESIGNS, ids=str)
def test_every_method_gives_a_number_or_its_reason(data, options):
    res = fit(data, **options)
    table = res.compare("all", n_resamples=20, rng=0)
    ran = table["pvalue"].notna()
    assert ran[["ai", "sandwich"]].all()
    assert (table["estimate"][ran] == res.params.iloc[0]).all()
    # All estimate the same spread, unless they say that small resamples wreck the regression.
    sound = table["std_err"][~table["note"].str.contains(NoisyBiasRegression.short_label)].dropna()
    assert (sound / res.bse.iloc[0]).between(1 / 4, 4).all()
    for method in table.index[~ran]:
        with pytest.raises(NotApplicableError, match=rf"'{method}' \w+ \w+") as refusal:
            res.model.fit(method)
        assert str(refusal.value) in table.loc[method, "note"] + table.loc[method, "detail"]
    placebo = res.placebo(["ai", "sandwich"], 4, rng=0)
    assert placebo[["n_runs", "n_failed"]].to_numpy().tolist() == [[4, 0]] * 2


@ignores_doubts
@pytest.mark.parametrize("options", DESIGNS, ids=str)
def test_a_design_survives_pickling_and_takes_its_outcome_later(data, options):
    res, options = fit(data, **options), dict(options)
    design = MODELS[options.pop("estimand", "ATET")].from_formula("~ d | a + b", data, **options)
    later = pickle.loads(pickle.dumps(design)).with_outcome("y").fit("ai")
    for other in (later, pickle.loads(pickle.dumps(res))):
        assert_same(other, res)
        assert_frame_equal(other.matches, res.matches)
        assert summary_text(other) == summary_text(res)

    # Balance, from the pairs alone.
    ends = pd.concat([res.matches.set_index(end)["weight"] for end in ("unit", "match")])
    for arm, column in enumerate(["mean_control", "mean_treated"]):
        weights = ends[data["d"][ends.index].to_numpy() == arm]
        mean = np.average(data["a"][weights.index], weights=weights)
        assert_allclose(design.balance().loc["a", ("after", column)], mean)


@pytest.mark.parametrize("estimand", MODELS)
def test_a_users_score_is_taken_as_known(data, estimand):
    fitted = fit(data, estimand=estimand, **ON_SCORE)
    given = fit(data, estimand=estimand, score=smf.logit("d ~ a + b", data).fit(disp=0).predict())
    assert_same(given, fitted.model.fit(known_score=True))
    assert "2016" in summary_text(fitted)
    assert not np.isclose(given.bse.iloc[0], fitted.bse.iloc[0])
    assert "2016" not in summary_text(given)
    assert given.model.score_model is None
    table = given.compare("all", n_resamples=20, rng=0).dropna(subset="pvalue")
    assert table["note"].str.contains(ScoreTakenAsKnown.short_label).all()


@pytest.mark.parametrize("method", ["ai", "sandwich"])
def test_a_users_score_is_matched_on_like_any_single_covariate(data, method):
    assert_same(fit(data, inference=method, score="ps"), fit(data, "y ~ d | ps", method))


@pytest.mark.parametrize("estimand", MODELS)
def test_the_2016_adjustment_follows_the_scores_own_terms(data, estimand):
    terms = "a + I(b**2)"
    apart = fit(data, estimand=estimand, score_terms=terms, **ON_SCORE)
    assert_same(apart, fit(data, f"y ~ d | {terms}", estimand=estimand, **ON_SCORE))
    assert "2016" in apart.inference.label


@pytest.mark.parametrize("options", [{"trim": (0.25, 0.45)}, RADIUS, GREEDY])
def test_the_2016_adjustment_is_not_claimed_outside_its_theory(data, options):
    res = fit(data, **ON_SCORE, **options)
    text = summary_text(res)
    assert "2016" not in text
    assert note_of(res, NoScoreCorrection).finding in text


@ignores_doubts
def test_trimmed_units_are_counted_apart_from_unmatched_ones():
    rows = {
        "low control": (0, 0.05, 1),
        "low treated": (1, 0.08, 2),
        "control": (0, 0.30, 3),
        "treated": (1, 0.32, 7),
        "other control": (0, 0.50, 1),
        "other treated": (1, 0.47, 9),
        "lonely": (1, 0.88, 4),
        "high control": (0, 0.91, 5),
        "high treated": (1, 0.95, 6),
    }
    frame = pd.DataFrame(list(rows.values()), list(rows), ["d", "ps", "y"])
    with warns(UnmatchedUnits, n_unmatched=1, n_matched=2):
        res = fit(frame, "y ~ d | 1", score="ps", trim=(0.1, 0.9), caliper=0.1, caliper_units="raw")
    assert list(res.trimmed) == ["low control", "low treated", "high control", "high treated"]
    assert list(res.unmatched) == ["lonely"]
    assert res.params.iloc[0] == (7 - 3 + 9 - 1) / 2
    trimmed = note_of(res, TrimmedUnits)
    assert (trimmed.n_treated, trimmed.n_controls) == (2, 2)
    for words in ("Matched: 2 ", "Unmatched: 1 ", "Trimmed: 2 ", trimmed.finding):
        assert words in summary_text(res)
        assert words in summary_text(res.model)


@pytest.mark.parametrize("method", ["ai", "sandwich", "wild"])
def test_trimmed_outcomes_change_nothing(data, method):
    options = {"score": "ps", "trim": (0.25, 0.45), "bias_adjust": True, "bias_sample": "all"}
    seed = {"rng": 0} if method == "wild" else {}
    whole = MatchATET.from_formula(FORMULA, data, **options).fit(method, **seed)
    spoilt = data.assign(y=data["y"].where(data["ps"].between(0.25, 0.45), 99))
    with warns(PossibleGapCodes):
        cut = MatchATET.from_formula(FORMULA, spoilt, **options).fit(method, **seed)
    assert len(whole.trimmed) > 20
    assert_allclose(numbers(cut), numbers(whole))


@ignores_doubts
def test_a_unit_alone_in_its_stratum_borrows_no_variance_from_trimmed_units():
    frame = pd.DataFrame(
        {
            "d": [1, 1, 0, 1, 1, 0, 0, 0, 0],
            "g": [0, 0, 0, 1, 1, 1, 1, 1, 1],
            "ps": [0.4, 0.5, 0.45, 0.4, 0.5, 0.42, 0.52, 0.02, 0.03],
            "y": [1, 4, 2, 5, 3, 9, 6, 0, 1000],
        }
    )
    res = fit(frame, "y ~ d | 1", score="ps", exact="g", trim=(0.1, 0.9))
    # The effects are -1, 2, -4 and -3. The lone control is used twice, and borrows 4.5.
    assert_allclose(res.bse.iloc[0], np.sqrt(21 + 4.5 * (2**2 - 2)) / 4)


@ignores_doubts
@pytest.mark.parametrize(
    ("options", "phrases"),
    [
        ({"score": "ps"}, ["Metric: Propensity score", "the score as given, ps, taken as known"]),
        (
            ON_SCORE | {"caliper": 0.2},
            [
                "from a logit model of the covariates",
                "0.2 SD ({p:.3g}) of the propensity as a prob",
            ],
        ),
        (
            {"caliper": {"propensity": 0.2}, "score_scale": "linear"},
            ["Metric: Mahalanobis", "0.2 SD ({index:.3g}) of the logit of the propensity"],
        ),
        (
            {"caliper": {"propensity": 0.05, "a": 1}, "caliper_units": "raw"},
            ["0.05 in the propensity as a probability, 1 in the units of a"],
        ),
        (
            ON_SCORE | {"score_terms": "a + g", "link": "probit", "score_scale": "linear"},
            ["Covariates: a, b", "the probit of the propensity, from a probit model of a, g"],
        ),
        ({"trim": (0.2, 0.5)}, ["Trimming: to propensity scores from 0.2 to 0.5"]),
        ({"n_neighbors": 3, "min_neighbors": 2, "ties": "first"}, ["2 to 3, first of any ties"]),
        (RADIUS, ["Neighbours: all within the caliper", "0.5 SD on each covariate"]),
        (
            GREEDY | {"assignment": "rounds", "order": "smallest", "metric": "pooled-mahalanobis"},
            ["pooled within arms", "No (rounds)", "smallest score first", "ties by lot"],
        ),
    ],
)
def test_the_summary_says_what_was_matched_on_and_in_which_units(data, options, phrases):
    logit = smf.logit("d ~ a + b", data).fit(disp=0)
    widths = {"p": 0.2 * logit.predict().std(ddof=1), "index": 0.2 * logit.fittedvalues.std()}
    res = fit(data, **options)
    for phrase in phrases:
        assert phrase.format(**widths) in summary_text(res)
        assert phrase.format(**widths) in summary_text(res.model)


@pytest.mark.parametrize("start", [0, 1e6, 1.7e9])
@pytest.mark.parametrize("step", [1, 0.1])
@pytest.mark.parametrize("role", ["score", "exog"])
def test_a_gap_of_exactly_a_raw_caliper_is_inside_it(start, step, role):
    values = start + step * np.arange(100)
    if role == "exog":
        values[60:] -= start  # half of the values are far from any centre
    treated, options = np.arange(100) % 2 == 0, {"n_neighbors": "all", "caliper_units": "raw"}
    design = MatchATET(None, treated, caliper=step, **{role: values}, **options)
    assert len(design.matches) == 99 - (role == "exog" and start > 0)
    with pytest.raises(DataError, match="Nobody was matched"):
        MatchATET(None, treated, caliper=0.9999 * step, **{role: values}, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": "ps", "metric": "mahalanobis", "caliper": 0.2}, "score would be ignored"),
        ({"score": "ps", "score_terms": "a"}, "score_terms would be ignored.*leave out score="),
        ({"score_terms": "a"}, "score_terms would be ignored"),
        ({"score": "ps", "link": "probit"}, "link='probit' would be ignored"),
        ({"score_scale": "linear", "trim": "common"}, "score_scale='linear' would be ignored"),
        ({"caliper_units": "raw"}, "caliper_units='raw' would be ignored"),
        ({"assignment": "rounds"}, "would be ignored: it needs replace=False"),
        ({"order": "largest", "replace": False}, "order='largest' would be ignored"),
        (ON_SCORE | {"score_scale": "logit"}, "'probability', 'linear'; got 'logit'"),
        ({"caliper": 1, "caliper_units": "std"}, "Did you mean 'sd'"),
        ({"caliper": {"distance": 1}}, "Choose from 'a', 'b', 'propensity'"),
        ({"score": "ps", "caliper": {"ps": 0.1, "propensity": 0.3}}, "names the score twice"),
        ({"metric": "ps"}, "To match on it: score='ps'"),
        *[({"trim": bad}, "trim must be") for bad in (0.1, "both", (0.9, 0.1), np.array(0.1))],
        ({"trim": (None, 0.9)}, "Each bound of trim"),
        ({"min_neighbors": 2}, "cannot exceed n_neighbors=1"),
        ({"min_neighbors": 0}, "min_neighbors must be an integer of at least 1"),
        ({"n_neighbors": "all"}, "give caliper="),
        (RADIUS | {"replace": False}, "Leave out replace"),
        (RADIUS | {"ties": "first"}, "Leave out replace, ties"),
        ({"ties": False}, "'all', 'random', 'first'; got False"),
        ({"ties": "all", "replace": False}, "ties='all' needs replace=True"),
        (GREEDY | {"order": "closest"}, "order must be one of 'nearest'"),
        (GREEDY | {"estimand": "ATE"}, "not MatchATE"),
    ],
)
def test_bad_and_idle_options(data, options, message):
    with pytest.raises(OptionError, match=message):
        fit(data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": "half"}, "'half' is 0.5 for every unit"),
        ({"score": "a", "score_scale": "linear"}, "strictly between 0 and 1"),
        ({"score": "a", "trim": (0.1, 0.9)}, "is in probabilities"),
        ({"trim": (0.98, 0.99)}, "leaves one arm empty"),
        (RADIUS | {"min_neighbors": 500}, "Lower min_neighbors"),
        (RADIUS | {"caliper": 1e-6}, "Nobody was matched.*widen the caliper"),
    ],
)
def test_options_that_the_data_cannot_meet(data, options, message):
    with pytest.raises(DataError, match=message):
        fit(data, **options)


def test_a_pooled_covariance_needs_variation_within_the_arms(data):
    with pytest.raises(DataError, match="pooled covariance is singular"):
        fit(data.assign(b=data["a"] + data["d"]), metric="pooled-mahalanobis")

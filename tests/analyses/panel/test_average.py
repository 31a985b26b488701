"""A mean over leads is the same estimate in every view: it has their covariance and doubts."""

import numpy as np
import pandas as pd
import pytest
from causaldata import castle
from numpy.testing import assert_allclose

from te_match import MatchPanel, pool
from te_match.common.notes import Label
from te_match.inference.cautions import ScoreTakenAsKnown
from te_match.inference.diagnosis import FewEvents
from te_match.results.internals import fits_of
from tests.analyses.panel.plain_loop import build, random_panel
from tests.helpers import described, ignores_doubts
from tests.notes import note_of, notes_of

pytestmark = ignores_doubts

CHOICES = [
    [{}, {"n_neighbors": 3}, {"metric": "propensity"}, {"metric": "prognostic"}],
    [{}, {}, {"bias_adjust": True}, {"bias_model": "flexible"}, {"preset": "recommended"}],
    [{}, {"freq_weights": "w"}, {"sampling_weights": "w"}],
    [{}, {"cluster": "firm"}, {"cluster": "firm", "survey_strata": "region"}],
    [{}, {}, {"exact": "region"}, {"anticipation": 1}],
    [{}, {}, {"balanced": False}],
]


def drawn_study(seed):
    """A small event study with options drawn at random; every fourth is pooled."""
    rng = np.random.default_rng(seed)
    data = random_panel(seed, rng.integers(50, 90), holes=rng.choice([0, 0.03]), switch_off=0.3)
    data = data.eval("firm = unit // 2\nregion = firm % 2\nw = 1 + unit % 3")
    if rng.random() < 0.3:
        data["y"] = (data["y"] > 3).astype(float).where(data["y"].notna())
    options = {}
    for group in CHOICES:
        options |= group[rng.integers(len(group))]
    formula = "y ~ d | " + rng.choice(["x + z", "x + lag(y, 3)"])
    frames = [data]
    if seed % 4 == 0:
        frames.append(data.assign(x=data["x"] + 0.3 * rng.normal(size=len(data))))
    conditional = bool(rng.random() < 0.2)
    fits = [
        build(frame, formula, leads=[-3, 0, 1, 2], **options).fit(conditional=conditional)
        for frame in frames
    ]
    return pool(fits) if len(fits) > 1 else fits[0]


@pytest.mark.parametrize("seed", range(24))
def test_a_mean_of_estimates_has_the_error_that_their_covariance_implies(seed):
    effects = drawn_study(seed)
    for leads in ([0, 1, 2], [-3, 1]):
        average = effects.average(leads)
        shares = effects.params.index.isin(leads) / len(leads)
        assert average.params.item() == pytest.approx(shares @ effects.params)
        assert average.bse.item() ** 2 == pytest.approx(shares @ effects.cov_params() @ shares)
        if seed % 4:
            test = effects.t_test(shares[None])
            assert average.df.item() == pytest.approx(test.df_denom)
            assert average.pvalues.item() == pytest.approx(test.pvalue)

    means = effects.average().subgroups("region")
    groups = effects.subgroups("region")
    level = groups.params.index.get_level_values(0).to_numpy()
    is_later = groups.params.index.get_level_values(1) >= 0
    shares = np.array([(level == own) & is_later for own in means.params.index], dtype=float)
    shares /= shares.sum(axis=1, keepdims=True)
    covariance = groups.cov_params().to_numpy()[np.ix_(is_later, is_later)]
    assert_allclose(means.params, shares @ groups.params)
    if not np.isnan(covariance).any():
        implied = shares[:, is_later] @ covariance @ shares[:, is_later].T
        assert_allclose(means.cov_params(), implied, atol=1e-12)


def test_the_average_on_castle_has_the_error_of_its_leads():
    effects = MatchPanel.from_formula(
        "l_homicide ~ post | poverty + l_income",
        castle.load_pandas().data,
        unit="sid",
        time="year",
        leads=range(3),
    ).fit()
    assert effects.average().bse.item() == pytest.approx(0.0729, abs=5e-5)


def exits(seed, returns=0.0):
    """Of 400 units, 40 are treated, to no effect. Each period, 1% of the outcomes turn to 1.

    ``returns`` is the share that turn back to 0.
    """
    rng = np.random.default_rng(seed)
    y = np.zeros((400, 6))
    y[:, 0] = rng.random(400) < 5 * returns
    for time in range(1, 6):
        draws = rng.random(400)
        y[:, time] = np.where(y[:, time - 1], draws >= returns, draws < 0.01)
    unit, time = np.divmod(np.arange(y.size), 6)
    data = pd.DataFrame({"unit": unit, "time": time, "d": (unit < 40) & (time >= 3)})
    return data.assign(y=y.ravel(), g=unit % 2)


@pytest.mark.parametrize("returns", [0, 0.02])
def test_rare_changes_in_a_0_1_outcome_do_not_make_a_true_null_fail(returns):
    pvalues = []
    for seed in range(40):
        effects = build(exits(seed, returns), "y ~ d | 1", leads=range(3)).fit()
        average = effects.average()
        assert average.pvalues.item() == pytest.approx(effects.t_test([[1, 1, 1]]).pvalue)
        pvalues.append([*effects.pvalues, average.pvalues.item()])
    # At a level of 5%, more than 5 of 40 reject with a chance of 1.4%.
    assert (np.array(pvalues) < 0.05).sum(axis=0).max() <= 5


@pytest.mark.parametrize("returns", [0, 0.02])
def test_an_average_and_its_levels_carry_the_leads_warning_of_few_events(returns):
    data = exits(0, returns)
    y = data["y"].to_numpy().reshape(400, 6)
    n_changed = (y[:40, 3:] != y[:40, [2]]).sum(axis=0)
    average = build(data, "y ~ d | 1", leads=range(3)).fit().average()
    counts = {
        row: note.number for note in notes_of(average, FewEvents) if note.arm for row in note.rows
    }
    assert counts[Label("lead", 2),] == n_changed[2]
    first = notes_of(average, FewEvents)[0]
    assert any(first.finding in doubt for doubt in described(average).doubts)
    for level, fit in enumerate(fits_of(average.subgroups("g")).first.fits):
        [note] = notes_of(fit.found, FewEvents)
        assert note.number == (y[level:40:2, 3] != y[level:40:2, 2]).sum()


def test_a_balanced_average_still_takes_other_methods_and_follow_ups():
    data = random_panel(1, n_units=90)
    effects = build(data, "y ~ d | x + z", bias_adjust=True).fit()
    average = effects.average()
    compared = average.compare(["sandwich", "wild", "ai"], rng=0)
    assert compared["std_err"].notna().all()
    assert compared.loc["sandwich", "std_err"] == pytest.approx(average.bse.item())
    assert average.contrasts().loc["difference", "std_err"] == pytest.approx(average.bse.item())


@pytest.mark.parametrize("metric", ["propensity", "prognostic"])
def test_the_score_is_said_to_be_taken_as_known_although_a_lead_was_matched_on(metric):
    data = random_panel(5, n_units=150).eval("g = unit % 2")
    effects = build(data, "y ~ d | x + lag(y, 2)", metric=metric).fit()
    average = effects.average()
    for res in (effects, average, effects.subgroups("g"), average.subgroups("g")):
        assert note_of(res, ScoreTakenAsKnown) == ScoreTakenAsKnown(metric)


def test_that_note_names_the_one_lead_without_a_regression():
    data = random_panel(5, n_units=150)
    effects = build(data, "y ~ d | x + lag(y, 2)", metric="propensity", bias_adjust=True).fit()
    assert note_of(effects, ScoreTakenAsKnown).rows == ((Label("lead", -2),),)


@pytest.mark.parametrize(
    ("leads", "main"), [([-2, 0, 1], "average effect over leads 0 and 1"), ([-2, 1], "at lead 1")]
)
def test_the_paragraph_gives_one_result_and_the_test_of_trends(leads, main):
    effects = build(random_panel(5), "y ~ d | 1", leads=leads).fit()
    paragraph = described(effects).paragraph
    assert paragraph.count("95%") == 1
    assert main in paragraph
    assert f"parallel trends at lead -2 gave p = {effects.pretrend_pvalue:.3f}" in paragraph

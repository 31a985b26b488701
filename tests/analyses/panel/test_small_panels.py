"""The tests of groups keep their level with few events, and checks at many leads stay quiet."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from te_match import MatchPanel, table
from te_match.analyses.panel.trends import DriftBeforeEvents, TrendsNotParallel, TrendTest
from te_match.common.notes import Label
from te_match.inference.diagnosis import MissedPattern
from te_match.inference.joint_distribution import JointDistribution
from te_match.inference.tails import SkewedOutcome
from te_match.results.internals import fits_of
from tests.analyses.panel.plain_loop import build
from tests.designs.panels import CASES, Case, draw
from tests.helpers import described, ignores_doubts, words
from tests.notes import note_of, notes_of, warns

pytestmark = ignores_doubts


def means_of(*groups):
    """The joint distribution of the columns' means in separate groups of rows."""
    sizes = np.concatenate([[len(group)] * group.shape[1] for group in groups])
    distribution = JointDistribution(
        np.concatenate([group.mean(axis=0) for group in groups]),
        linalg.block_diag(*(np.cov(group.T) / len(group) for group in groups)),
        sizes - 1.0,
        linalg.block_diag(*(np.ones((group.shape[1],) * 2) for group in groups)),
    )
    return distribution, sizes


def panel_of(changes, n_controls=30):
    """One cohort, whose changes from the base period are these columns at leads -2, 0, 1, ..."""
    rng = np.random.default_rng(0)
    levels = np.insert(changes, 1, 0, axis=1)
    levels = np.vstack([levels, rng.normal(size=(n_controls, levels.shape[1]))])
    data = pd.DataFrame(levels).rename_axis(index="unit", columns="time").stack().rename("y")
    return data.reset_index().eval(f"d = (unit < {len(changes)}) & (time >= 2)\ng = unit % 2")


def test_the_f_test_is_huynh_and_feldts():
    values = [[3, 1, 4, 1, 5, 9, 2, 6], [5, 3, 5, 2, 9, 9, 3, 8], [2, 3, 8, -4, 6, 12, 6, 4]]
    distribution, sizes = means_of(np.transpose(values) - 3)
    # From anova(lm(Y ~ 1), test = "Spherical") in R 4.2.2.
    assert distribution.anova_pvalue(np.eye(3), sizes) == pytest.approx(0.177714644078)


def test_the_f_test_keeps_its_level_with_groups_of_two_or_three():
    rng = np.random.default_rng(0)
    differences = np.kron(np.diff(np.eye(4), axis=0), np.eye(4))
    pvalues = []
    for _ in range(4000):
        groups = [rng.normal(size=(size, 4)).cumsum(axis=1) for size in (2, 2, 2, 3)]
        distribution, sizes = means_of(*groups)
        pvalues.append(distribution.anova_pvalue(differences, sizes))
    assert 0.03 < np.mean(np.array(pvalues) < 0.05) < 0.07


@pytest.mark.parametrize(("n_first", "n_second"), [(5, 5), (5, 20), (12, 8)])
def test_the_f_test_keeps_its_level_with_few_units(n_first, n_second):
    rng = np.random.default_rng(0)
    differences = np.hstack([np.eye(4), -np.eye(4)])
    pvalues = []
    for _ in range(2000):
        first = 1.5 * rng.normal(size=(n_first, 4)).cumsum(axis=1)
        distribution, sizes = means_of(first, rng.normal(size=(n_second, 4)).cumsum(axis=1))
        pvalues.append(distribution.anova_pvalue(differences, sizes))
    assert 0.03 < np.mean(np.array(pvalues) < 0.05) < 0.07


def test_a_panels_groups_get_that_test_of_their_events_changes():
    changes = np.random.default_rng(1).normal(size=(16, 4)).cumsum(axis=1)
    changes[::2, 1:] += 1.5
    groups = build(panel_of(changes), "y ~ d | 1", leads=[-2, 0, 1, 2]).fit().subgroups("g")
    # The groups share their matches, whose noise cancels in the statistic.
    first = changes[::2, 1:]
    second = changes[1::2, 1:]
    gaps = first.mean(axis=0) - second.mean(axis=0)
    covariance = (np.cov(first.T) + np.cov(second.T)) / 8
    rough = np.trace(covariance) ** 2 / np.sum(covariance**2)
    df = (15 * rough - 2) / (14 - rough)
    expected = stats.f.sf(gaps @ gaps / np.trace(covariance), df, 14 * df)
    assert groups.equality_pvalue == pytest.approx(expected, rel=0.1)
    assert "Huynh, H. and Feldt" in groups.describe()


def test_groups_with_more_leads_than_events_are_still_tested():
    changes = np.random.default_rng(2).normal(size=(6, 9))
    changes[::2, 1:] += 10
    groups = build(panel_of(changes), "y ~ d | 1", leads=range(-2, 8)).fit().subgroups("g")
    assert groups.equality_pvalue < 0.01


def test_trends_that_cancel_between_groups_are_reported_by_every_view():
    changes = np.random.default_rng(3).normal(size=(40, 2))
    changes[:, 0] += np.tile([2, -2], 20)
    effects = build(panel_of(changes), "y ~ d | 1", leads=[-2, 0]).fit()
    assert effects.pretrend_pvalue > 0.05
    with warns(TrendsNotParallel):
        groups = effects.subgroups("g")
    assert groups.pretrend_pvalue < 0.001
    note = note_of(groups, TrendsNotParallel)
    assert note.test == TrendTest((-2,), groups.pretrend_pvalue, is_by_level=True)
    assert note.finding in words(groups.summary())
    assert note.finding in " ".join(described(groups).doubts)
    shown = words(table({"By group": groups}))
    assert f"Parallel trends, p-value {effects.pretrend_pvalue:.3f}" in shown
    assert "Parallel trends in each level, p-value <0.001" in shown


def drifting(n_events, slope, seed):
    """The event study of a panel whose events start in its last period, after eight leads."""
    unit, time = np.divmod(np.arange(60 * 10), 10)
    is_event = unit < n_events
    y = slope * time * is_event + np.random.default_rng(seed).normal(size=len(unit))
    data = pd.DataFrame({"unit": unit, "time": time, "d": is_event & (time == 9), "y": y})
    return build(data, "y ~ d | 1", leads=range(-9, 1)).fit()


def test_a_drift_is_warned_of_with_too_few_events_for_walds_test():
    assert not notes_of(drifting(6, 0, 5), DriftBeforeEvents)
    with warns(DriftBeforeEvents):
        effects = drifting(6, 0.5, 5)
    note = note_of(effects, DriftBeforeEvents)
    assert note.test.leads == tuple(range(-9, -1))
    assert np.isnan(effects.pretrend_pvalue)
    for text in (effects.describe(), effects.average().describe(), words(table({"a": effects}))):
        assert note.finding in text
        assert "were not tested" not in text


@pytest.mark.slow
def test_a_drift_that_walds_test_mostly_misses_is_mostly_warned_of():
    fits = [drifting(9, 0.25, seed) for seed in range(40)]
    assert np.mean([fit.pretrend_pvalue < 0.05 for fit in fits]) < 0.5
    assert (
        np.mean([bool(notes_of(fit, (TrendsNotParallel, DriftBeforeEvents))) for fit in fits]) > 0.5
    )


def has_doubt(kind, case, data):
    """Whether any lead of the case's event study has a note of this kind."""
    model = MatchPanel.from_formula(
        f"y ~ d | {case.covariates}",
        data,
        unit="unit",
        time="time",
        leads=range(-3, 4),
        **case.options,
    )
    return bool([note for note in fits_of(model.fit()).notes if isinstance(note, kind)])


@pytest.mark.slow
def test_a_regressions_own_noise_is_not_taken_for_a_pattern_that_it_missed():
    case = CASES["10 events, 40 others, preset"]
    panels = (draw(case, np.random.default_rng(n)) for n in range(40))
    assert np.mean([has_doubt(MissedPattern, case, data) for data in panels]) <= 0.05


@pytest.mark.slow
def test_a_tail_is_seldom_seen_at_any_lead_by_chance_and_mostly_when_it_is_there():
    case = Case(30, 40, {}, covariates="1")
    by_chance = []
    with_tail = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        data = draw(case, rng)
        by_chance.append(has_doubt(SkewedOutcome, case, data))
        if seed < 30:
            data["y"] += data["d"] * 2 * np.exp(1.5 * rng.normal(size=70))[data["unit"]]
            with_tail.append(has_doubt(SkewedOutcome, case, data))
    assert np.mean(by_chance) < 0.07
    assert np.mean(with_tail) > 0.8


def test_a_doubt_that_only_the_average_has_is_given_beside_it():
    rng = np.random.default_rng(4)
    # Noise hides the effects' tail at each lead, and cancels in their mean.
    noise = 20 * rng.normal(size=30)
    effect = stats.lognorm(1.2).ppf(np.linspace(0.02, 0.98, 30))
    changes = np.column_stack([rng.normal(size=30), effect + noise, effect - noise])
    effects = build(panel_of(changes), "y ~ d | 1", leads=[-2, 0, 1]).fit()
    note = note_of(effects, SkewedOutcome)
    assert note.rows == ((Label("the average"),),)
    assert note.finding in words(effects.summary())
    assert note.finding in " ".join(described(effects).doubts)
    assert effects.average(leads=[0, 1]).effects.idxmax()[0] == 29

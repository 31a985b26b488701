"""The curves, their figure and the table."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from te_match import MatchATE, MatchATET
from tests.helpers import MODELS, ignores_doubts, words
from tests.outcomes import plain
from tests.outcomes.plain import FORMULA, patients

pytestmark = ignores_doubts
ARMS = {"treated": 1, "control": 0}


@pytest.mark.parametrize("estimand", MODELS)
def test_unadjusted_curves_are_kaplan_meiers(estimand):
    data = patients(150, step=0.25)
    model = MODELS[estimand].from_formula(FORMULA, data, n_neighbors=2, sampling_weights="w")
    t, e, w, d = plain.arrays(model, data)
    curves = model.survival("t", "e").curves()
    end = min(t[(w > 0) & (d == arm)].max() for arm in (0, 1))
    assert set(curves.index) == {0, end, *t[(e == 1) & (w > 0) & (t <= end)]}
    for name, arm in ARMS.items():
        rows = (d == arm) & (w > 0)
        expected = [plain.survival_at(t[rows], e[rows], w[rows], u) for u in curves.index]
        assert_allclose(curves[name], expected, atol=1e-12)
        assert curves[f"{name}_at_risk"].tolist() == [(t[rows] >= u).sum() for u in curves.index]


@pytest.mark.parametrize("regression", ["linear", "flexible"])
def test_adjusted_curves_follow_at(regression):
    """Matching on b alone leaves a gap in a, which the adjustment must close."""
    data = patients(900)
    model = MatchATET.from_formula("~ d | b", data, n_neighbors=4)
    adjusted = {"bias_adjust": "a + b", "bias_model": regression}
    survival, times = model.survival("t", "e", **adjusted), [0.7, 1.5, 3, 5, 8]
    exact, curves = survival.curves(times), survival.curves().reindex(times, method="ffill")
    assert_allclose(
        exact["treated"] - exact["control"], [survival.at(u).params.item() for u in times]
    )
    errors = exact["control_std_err"]
    unadjusted = model.survival("t", "e").curves(times)
    assert ((unadjusted["control"] - exact["control"]) / errors).abs().max() > 1
    for column in ("control", "control_lower", "control_upper"):
        assert ((curves[column] - exact[column]) / errors).abs().max() < 0.4
    assert_allclose(curves["control_std_err"], errors, rtol=0.1)


def test_with_few_distinct_times_the_curves_are_exactly_at():
    data = patients(500, step=1.0)
    data["e"], data["t"] = data["e"] * (data["t"] <= 6), np.minimum(data["t"], 6)
    survival = MatchATE.from_formula(FORMULA, data, bias_adjust=True).survival("t", "e")
    assert_allclose(survival.curves().iloc[1:], survival.curves(range(1, 7)))


@pytest.mark.parametrize("seed", range(12))
def test_curves_of_tiny_samples_stay_curves(seed):
    data = patients(15 + 5 * seed, seed, step=[None, 2.0][seed % 2])
    data["e"] |= seed % 3 == 0
    kind = list(MODELS.values())[seed % 3]
    survival = kind.from_formula(FORMULA, data, bias_adjust=True).survival("t", "e")
    curves = survival.curves()
    for name in ARMS:
        lower, curve, upper = (curves[name + end] for end in ("_lower", "", "_upper"))
        assert curve.iloc[0] == 1 and (np.diff(curve) <= 0).all()
        assert ((lower >= 0) & (lower <= curve)).all()
        assert ((curve <= upper) & (upper <= 1) | (curve == 0)).all()
    assert "hazard ratio" in str(survival.summary())


def test_the_figure_draws_the_curves_above_the_numbers_at_risk():
    data = patients()
    model = MatchATET.from_formula(FORMULA, data)
    survival = model.survival("t", "e")
    ax = survival.plot(until=8, ticks=[0, 4, 8], labels={"treated": "Drug"}, cumulative=True)
    curves, used = survival.curves().loc[:8], data[model.weights > 0]
    texts = [text.get_text() for text in ax.texts]
    for line, (name, arm), label in zip(ax.lines, ARMS.items(), ("Drug", "Control"), strict=True):
        assert_allclose(line.get_xydata()[:-1], np.c_[curves.index, 1 - curves[name]])
        expected = [str((used.loc[used["d"] == arm, "t"] >= u).sum()) for u in (0, 4, 8)]
        assert texts[texts.index(label) + 1 :][:3] == expected
    assert len(ax.collections) == 2 and ax.get_xlim() == (0, 8)
    assert not survival.plot(at_risk=False).texts
    pyplot.close("all")


def test_the_table_has_the_events_and_each_statistic():
    data = patients()
    model = MatchATET.from_formula(FORMULA, data)
    survival, used = model.survival("t", "e"), data[model.weights > 0]
    summary = survival.summary([2, 4])
    for name, arm in ARMS.items():
        events = used.loc[used["d"] == arm, "e"]
        assert f"{name} {len(events)} {events.sum()} {(1 - events).sum()}" in words(summary)
    for label, res in (
        ("survival at 2", survival.at(2)),
        ("restricted mean to 4", survival.restricted_mean(4)),
    ):
        row = next(r for r in summary.as_csv().splitlines() if r.startswith(label)).split(",")
        expected = [*res.contrasts()["estimate"].iloc[:3], *res.bse, *res.conf_int().iloc[0]]
        assert_allclose(np.array(row[1:5] + row[6:], float), expected, atol=6e-4)
    assert "hazard ratio" in summary.as_latex()

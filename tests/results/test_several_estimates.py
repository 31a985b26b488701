"""Doubts, names and errors stay true when results hold several estimates or imputations."""

import numpy as np
import pandas as pd
import pytest

from te_match import MatchATET, MatchError, joint, pool, table
from te_match.analyses.survival.statistic import DelayedStart
from te_match.inference.diagnosis import BiasAllowance, FewEvents, ImpossibleFigure
from te_match.results.study import LoneUnit
from tests.analyses.survival.plain import cohort, patients
from tests.helpers import confounded, ignores_doubts, simulated, words
from tests.notes import note_of, notes_of, warns

pytestmark = ignores_doubts

PATIENTS = patients(600).eval("other = 1 - e\nsex = index % 2")


def design(data=PATIENTS, **options):
    return MatchATET.from_formula("~ d | a + b", data, **options)


def test_an_impossible_risk_is_warned_of():
    x = np.r_[np.linspace(0, 1, 40), np.linspace(3, 4, 20)]
    treated = np.arange(60) >= 40
    data = pd.DataFrame({"x": x, "d": treated, "y": np.where(treated, np.arange(60) % 2, x < 0.5)})
    options = {"bias_adjust": True, "bias_sample": "all"}
    predicted = np.polyval(np.polyfit(x[:40], data["y"][:40], 1), [3.5, 1])
    # The one match has x = 1 and the outcome 0.
    expected = predicted[0] - predicted[1]
    with warns(ImpossibleFigure, arm=False, mean=pytest.approx(expected)) as found:
        MatchATET.from_formula("y ~ d | x", data, **options).fit()
    assert f"{expected:.3g}" in found[0].finding
    assert not notes_of(MatchATET.from_formula("y ~ d | x", data).fit(), ImpossibleFigure)


def test_a_table_names_different_events_at_different_times():
    first = design().survival("t", "e").risk(2)
    second = design().survival("t", "other").risk(3)
    text = words(table({"A": first, "B": second}, labels={"e": "death", "other": "relapse"}))
    assert "death" in text
    assert "relapse" in text


def test_a_doubt_about_a_level_in_a_later_imputation_is_kept():
    data = simulated(900).assign(level=np.arange(900) % 3)
    events = np.arange(900) // 3 % 2
    frames = [data.assign(y=events * ~data["level"].isin(rare)) for rare in ([0], [0, 2], [0, 2])]
    groups = pool(design(frame, exact="level").with_outcome("y").fit() for frame in frames)
    groups = groups.subgroups("level")
    found = {note.rows: note.imputations for note in notes_of(groups, FewEvents)}
    assert found == {((("level", 0),),): None, ((("level", 2),),): ((2, 3), 3)}
    assert "in at least one imputation" in words(table({"A": groups}))


def test_an_error_in_one_imputation_names_it():
    tied = PATIENTS.assign(y=PATIENTS["y"].clip(lower=PATIENTS["y"].quantile(0.9)))
    res = pool(design(frame).with_outcome("y").fit() for frame in (PATIENTS, tied))
    with pytest.raises(MatchError, match=r"^In imputation 2: "):
        res.quantiles([0.5])


def test_a_joint_result_says_that_an_error_allows_for_bias():
    data = confounded(300).assign(wave=lambda frame: 5 * np.sin(3 * frame["a"]) + frame["y"])
    matched = design(data, preset="recommended")
    fits = {name: matched.with_outcome(name).fit() for name in ("y", "wave")}
    allowance = note_of(fits["wave"], BiasAllowance)
    assert allowance.finding in words(fits["wave"].summary())
    assert allowance.finding in words(joint(fits).summary())
    assert "allows for leftover bias" in joint(fits).describe()


def test_a_table_says_once_where_the_curves_start():
    survival = design(cohort(500).eval("entry = entry + 0.1\nt = t + 0.1")).survival(
        "t", "e", entry="entry"
    )
    start = note_of(survival.summary(), DelayedStart)
    assert words(table({"A": survival})).count(start.finding) == 1


def test_a_paragraph_uses_the_labels_of_levels_and_of_the_worst_balance():
    data = simulated(900).assign(sex=np.where(np.arange(900) % 2, "m", "f"))
    data["y"] = (np.arange(900) // 2 % 2) * (data["sex"] == "f")
    frames = [data, data.assign(a=data["a"] * 1.01)]
    groups = pool(design(frame).with_outcome("y").fit() for frame in frames).subgroups("sex")
    labels = {"sex: m": "men", "sex: f": "women", "a": "Age", "b": "Income"}
    paragraph = groups.describe(labels=labels).split("\n\n")[0]
    assert " (in Age)" in paragraph or " (in Income)" in paragraph
    for raw in ("= 'm'", " in a,", " in b,"):
        assert raw not in paragraph


def test_a_doubt_names_a_band_as_the_table_does():
    data = simulated(300).assign(size=np.arange(300) % 3)
    data.loc[data.query("d == 1").index[0], "size"] = 5
    data["band"] = pd.cut(data["size"], [-1, 2, 5])
    groups = design(data).with_outcome("y").fit().subgroups("band")
    assert f"For band = (2, 5]: {LoneUnit.finding}" in words(groups.summary())


def test_a_paragraph_calls_a_cause_by_its_label_alone():
    status = np.select([PATIENTS["e"] == 0, PATIENTS["sex"] == 1], ["alive", "relapse"], "death")
    survival = design(PATIENTS.assign(status=status)).survival(
        "t", "status", cause="relapse", censored="alive"
    )
    paragraph = survival.describe(labels={"status: relapse": "recurrence"}, times=3).split("\n\n")[
        0
    ]
    assert "The estimated difference in risk of recurrence" in paragraph
    assert "relapse" not in paragraph

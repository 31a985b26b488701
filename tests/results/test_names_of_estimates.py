"""Tables, figures and paragraphs say what was estimated, and on whom."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

from te_match import MatchATET, NotApplicableError, OptionError, joint, table
from te_match.analyses.survival.statistic import OffCurve
from tests.analyses.survival.plain import patients
from tests.helpers import ignores_doubts, words
from tests.notes import note_of

pytestmark = ignores_doubts
DATA = patients(400)
DESIGN = MatchATET.from_formula("~ d | a + b", DATA, exact="g", preset="recommended")
SURVIVAL = DESIGN.survival("t", "e")


def test_a_table_of_subgroups_names_each_columns_statistic():
    columns = {"risk": SURVIVAL.risk(3).subgroups("g"), "alive": SURVIVAL.at(3).subgroups("g")}
    risk, alive = table(columns).as_frame().loc["Estimate"]
    assert "risk" in risk and "survival" in alive and "3" in risk and "3" in alive


def test_a_tables_title_does_not_speak_for_a_cox_models_outcome():
    cox = smf.phreg("w ~ d + a", DATA, status=DATA["e"].to_numpy()).fit()
    shown = table({"Cox": cox, "Ours": SURVIVAL.log_hazard_ratio()})
    assert shown.as_text().splitlines()[0].strip() == "Effect of d"
    assert shown.as_frame().loc["Outcome", "Cox"] == "w"


def test_a_log_ratio_among_differences_is_marked_and_described_in_whole_sentences():
    both = joint({"risk": SURVIVAL.risk(3), "hazard": SURVIVAL.log_hazard_ratio()})
    names = [tick.get_text() for tick in both.plot().get_yticklabels()]
    pyplot.close("all")
    assert names == ["risk", "hazard (log scale)"]
    assert "For 'risk'" not in both.describe()
    assert note_of(both, OffCurve).rows == (((None, "risk"),),)
    with pytest.raises(NotApplicableError, match="for one estimate"):
        both.contrasts()


def test_durations_give_a_rate_per_day():
    data = DATA.assign(followed=pd.to_timedelta(DATA["t"], unit="D"))
    res = MatchATET.from_formula("~ d | a", data).with_outcome("e", exposure="followed").fit()
    assert "per day of followed" in res.describe() and "per day" in words(res.summary())


def test_the_paragraph_counts_the_rows_without_weight():
    data = DATA.assign(w=np.where(DATA.index < 40, 0, DATA["w"]))
    res = MatchATET.from_formula("y ~ d | a", data, sampling_weights="w").fit()
    assert "dropped 40 units with a weight of zero" in res.describe()


def test_a_doubt_that_all_methods_share_is_printed_once():
    data = DATA.assign(a=DATA["a"] + 2 * DATA["d"], y=lambda frame: frame["y"] + 5 * frame["a"])
    res = MatchATET.from_formula("y ~ d | a + b", data).fit()
    [doubt] = [note for note in res.inference.notes if "bias" in note]
    assert words(res.summary(inference="main", rng=0)).count(doubt[:25]) == 1


def test_labels_in_the_place_of_terms_are_refused():
    with pytest.raises(OptionError, match="labels="):
        DESIGN.balance_table({"a": "Age"})

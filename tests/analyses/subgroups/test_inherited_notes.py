"""What subgroups keep of the whole fit's notes, and what they say of their own input."""

import pytest

from te_match import MatchATET, pool
from te_match.analyses.subgroups.notes import LevelsTakeScoreAsKnown
from te_match.data.imputed import OneImputationForAll
from te_match.inference.cautions import ScoreTakenAsKnown
from tests.analyses.panel.plain_loop import build, random_panel
from tests.analyses.survival.plain import patients
from tests.helpers import described, ignores_doubts
from tests.notes import note_of

pytestmark = ignores_doubts
DATA = patients(300)


@pytest.mark.parametrize(
    ("method", "kind"), [("wild", ScoreTakenAsKnown), ("ai", LevelsTakeScoreAsKnown)]
)
def test_subgroups_say_that_they_take_the_score_as_known(method, kind):
    res = MatchATET.from_formula("y ~ d | a + b", DATA, metric="propensity").fit(method)
    levels = res.subgroups("g", rematch=False)
    assert type(note_of(levels, ScoreTakenAsKnown)) is kind
    assert "takes the score as known" in described(levels).paragraph
    assert "levels' standard errors take the score as known" in res.subgroups("g").describe()


def test_pooled_subgroups_notice_the_levels_of_one_imputation():
    frames = [DATA, DATA.assign(g=DATA["g"].mask(DATA.index % 9 == 0, 0))]
    res = pool(MatchATET.from_formula("y ~ d | a + b", frame) for frame in frames).fit("sandwich")
    assert note_of(res.subgroups(frames[0]["g"]), OneImputationForAll)


def test_the_average_of_one_lead_is_not_called_a_mean_of_leads():
    effects = build(random_panel(n_units=60), "y ~ d | x", leads=[0, 1], balanced=False).fit()
    assert "the average effect" in effects.average([1]).inference.hypothesis
    assert "the mean of the effects" in effects.average().inference.hypothesis

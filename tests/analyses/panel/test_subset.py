"""In a panel, the rows outside ``subset=`` are absent."""

import numpy as np
import pandas as pd
import pytest

from te_match import DataError, MatchPanel, joint
from te_match.analyses.panel.study import RowsOutsideSubset
from tests.helpers import described, ignores_doubts
from tests.notes import note_of, notes_of

pytestmark = ignores_doubts


def draw(n_units=120, n_periods=8):
    rng = np.random.default_rng(35)
    unit = np.repeat(np.arange(n_units), n_periods)
    data = pd.DataFrame({"unit": unit, "t": np.tile(np.arange(n_periods), n_units)})
    data["d"] = (data["t"] >= rng.choice([3, 4, 5, 99, 99, 99], n_units)[unit]).astype(int)
    data["x"] = rng.normal(size=len(data))
    data["y"] = data["x"] + data["d"] + rng.normal(size=len(data))
    data["w"] = rng.uniform(0.5, 2, n_units)[unit]
    return data.assign(region=unit // 2, side=unit % 2).sample(frac=1, random_state=0)


DATA = draw()
MASK = (DATA["unit"] % 5 > 0) & (DATA["t"] < 7) & (DATA["x"] < 2)


def panel(data, formula="y ~ d | center(x) + lag(y, 2)", **options):
    return MatchPanel.from_formula(formula, data, unit="unit", time="t", leads=[0, 1], **options)


@pytest.mark.parametrize("form", [pd.Series, np.asarray])
def test_the_result_is_that_on_the_subset(form):
    junk = DATA.astype({"y": object, "d": object})
    junk.loc[~MASK, ["y", "d"]] = "refused"
    values = {"sampling_weights": form(DATA["w"]), "exact": form(DATA["side"])}
    model = panel(junk, subset=form(MASK), **values)
    expected = panel(DATA[MASK], sampling_weights="w", exact="side")
    pairs = [
        (model.fit(cluster=form(DATA["region"])), expected.fit(cluster="region")),
        (model.with_outcome(form(DATA["x"])).fit(), expected.with_outcome("x").fit()),
        (model.fit().subgroups(form(DATA["side"])), expected.fit().subgroups("side")),
    ]
    for one, other in pairs:
        np.testing.assert_array_equal(one.params, other.params)
        np.testing.assert_array_equal(one.cov_params(), other.cov_params())
    assert model.flow().equals(expected.flow())
    assert note_of(model.flow(), RowsOutsideSubset).n_rows == (~MASK).sum()
    assert not notes_of(expected.flow(), RowsOutsideSubset)


def test_two_subsets_are_joined_and_described():
    masks = {"one": MASK, "other": DATA["unit"] % 3 > 0}
    both = joint({name: panel(DATA, subset=m).fit().average() for name, m in masks.items()})
    apart = joint({name: panel(DATA[m]).fit().average() for name, m in masks.items()})
    np.testing.assert_array_equal(both.cov_params(), apart.cov_params())
    assert described(both).code.count("subset=...") == 2


def test_a_subset_without_events_is_refused():
    with pytest.raises(DataError):
        panel(DATA, subset=DATA["d"] == 0)

"""The notes below a flow table count the rows that its cells cannot show."""

import numpy as np
import pandas as pd

from te_match import MatchATE, MatchATET
from te_match.report.flow import (
    AnalysedClusters,
    ExcludedFromNeitherArm,
    ExcludedWithoutFrequency,
    UnmatchedButUsed,
)
from tests.helpers import ignores_doubts, simulated, words
from tests.notes import note_of, notes_of

pytestmark = ignores_doubts


def test_odd_rows_outside_the_subset():
    data = simulated().astype({"d": float, "w": float})
    data.loc[:2, "d"] = 2
    data.loc[3:4, "d"] = np.nan
    data.loc[5:8, "w"] = np.nan
    model = MatchATET.from_formula("~ d | a", data, subset=data.index >= 10, freq_weights="w")
    flow = model.flow()
    neither = {note.is_other_level: note.n_rows for note in notes_of(flow, ExcludedFromNeitherArm)}
    assert neither == {True: 3, False: 2}
    assert note_of(flow, ExcludedWithoutFrequency).n_rows == 4
    assert flow.loc["Outside the subset"].sum() == 4 + data.loc[9, "w"]
    for count in ("3 further rows", "2 further rows", "4 rows"):
        assert count in words(flow)


def test_a_unit_that_is_unmatched_but_serves_as_a_match():
    # The control at 1.8 has one treated unit within the caliper, and is that unit's second match.
    data = pd.DataFrame({"d": [1, 1, 0, 0, 0], "x": [0, 1, 0.3, 0.1, 1.8]})
    options = {"n_neighbors": 2, "caliper": {"x": 1}, "caliper_units": "raw"}
    flow = MatchATE.from_formula("~ d | x", data, **options).flow()
    assert note_of(flow, UnmatchedButUsed).n_units == 1
    assert "1 unit " in words(flow)


def test_the_clusters_of_those_analysed():
    data = simulated().assign(school=np.arange(120) // 3)
    model = MatchATET.from_formula("~ d | a", data, cluster="school")
    used = data[model.weights > 0]
    n_controls, n_treated = used.groupby("d")["school"].nunique()
    n_in_all = used["school"].nunique()
    expected = AnalysedClusters("school", n_treated, n_controls, n_in_all)
    assert note_of(model.flow(), AnalysedClusters) == expected
    assert f"{n_in_all} clusters" in words(model.flow())

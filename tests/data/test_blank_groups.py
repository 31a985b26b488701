"""A column of groups that is blank for the units in none."""

import re

import numpy as np
import pandas as pd
import pytest

from te_match import DataError, MatchATET
from te_match.data.gaps import BlankGroups, ManyRowsDropped
from tests.helpers import assert_same, fit, ignores_doubts, simulated
from tests.notes import note_of, notes_of, warns

DATA = simulated(200)
# Neighbours in a are siblings, so that forbidding them changes the matches.
FAMILY = DATA["a"].rank() // 2


def followed(advice, column):
    code = re.search(r"(\[.*?\(column\)\])", advice)[1]
    return eval(code, {"pd": pd, "column": column})


@ignores_doubts
@pytest.mark.parametrize("share", [0.05, 0.6])
@pytest.mark.parametrize("blank", [np.nan, "", " "])
def test_the_advice_for_a_blank_forbid_column_keeps_every_unit(blank, share):
    is_alone = np.random.default_rng(0).random(len(DATA)) < share
    family = (FAMILY.astype(str) if isinstance(blank, str) else FAMILY).mask(is_alone, blank)
    with warns(BlankGroups, n_rows=is_alone.sum()):
        model = MatchATET.from_formula("y ~ d | a", DATA.assign(family=family), forbid="family")
    advice = note_of(model, BlankGroups).advice
    assert all(note.advice == advice for note in notes_of(model, ManyRowsDropped))
    res = fit(DATA.assign(family=followed(advice, family)), "y ~ d | a", forbid="family")
    assert res.nobs == len(DATA)
    assert_same(
        res, fit(DATA, "y ~ d | a", forbid=FAMILY.mask(is_alone, -1 - DATA.index.to_numpy()))
    )
    assert res.params.item() != fit(DATA, "y ~ d | a").params.item()


@pytest.mark.parametrize("option", ["forbid", "cluster"])
def test_a_refusal_of_missing_groups_gives_the_same_advice(option):
    data = DATA.assign(family=FAMILY.mask(DATA.index < 20))
    with pytest.raises(DataError) as refusal:
        fit(data, missing="raise", **{option: "family"})
    assert len(set(followed(str(refusal.value), data["family"])[:20])) == 20

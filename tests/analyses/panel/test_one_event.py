"""A panel with one treated unit, against a plain loop over placebo units."""

import numpy as np
import pytest
from causaldata import organ_donations
from numpy.testing import assert_allclose

from te_match import MatchPanel, NotApplicableError
from te_match.inference.randomization.doubts import FewEventsMustBeAlike
from tests.helpers import ignores_doubts
from tests.notes import note_of

DONORS = organ_donations.load_pandas().data.eval(
    "active = (State == 'California') & (Quarter_Num >= 4)"
)


def california():
    return MatchPanel.from_formula(
        "Rate ~ active | 1", DONORS, unit="State", time="Quarter_Num", leads=range(-3, 3)
    )


def by_placebo_states(quarters):
    """California's estimate, and the share of states whose own is as large."""
    rates = DONORS.pivot(index="State", columns="Quarter_Num", values="Rate")
    changes = rates[quarters].mean(axis=1) - rates[3]
    placebos = {state: changes[state] - changes.drop(state).mean() for state in changes.index}
    own = placebos["California"]
    return own, np.mean(np.abs(list(placebos.values())) >= abs(own))


@ignores_doubts
@pytest.mark.parametrize("method", ["permutation-t", "permutation", "randomization"])
def test_each_lead_and_the_average_are_ranked_among_placebo_states(method):
    effects = california().fit(method)
    expected = [by_placebo_states([4 + lead]) for lead in effects.params.index]
    assert_allclose(np.c_[effects.params, effects.pvalues], expected)
    average = effects.average()
    assert_allclose([average.params.item(), average.pvalues.item()], by_placebo_states([4, 5, 6]))
    assert np.isfinite(effects.conf_int()).all(axis=None)
    assert note_of(effects, FewEventsMustBeAlike)


@pytest.mark.parametrize("method", ["sandwich", "wild"])
def test_a_method_that_needs_a_variance_points_to_the_test(method):
    with pytest.raises(NotApplicableError, match=r"one event\. Use fit\('permutation-t'\)"):
        california().fit(method)

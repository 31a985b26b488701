"""Rosenbaum's bounds refuse the designs that they do not cover, and warn where they are rough."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from te_match import LimitError, NotApplicableError
from te_match.analyses.hidden_bias.sensitivity import BoundsIgnoreClusters, FewMatchedSets
from tests.helpers import fit, ignores_doubts, simulated
from tests.notes import warns

pytestmark = ignores_doubts


def test_sampling_weights_are_refused():
    res = fit(simulated(), inference="sandwich", sampling_weights="w")
    with pytest.raises(NotApplicableError, match="do not take sampling_weights"):
        res.sensitivity([2])


def test_matches_of_unequal_weight_are_refused():
    res = fit(simulated(), "y ~ d | a", n_neighbors="all", caliper=0.5, kernel="biweight")
    with pytest.raises(NotApplicableError, match="count equally"):
        res.sensitivity([2])


def test_hubers_statistic_is_refused_for_huge_sets():
    data = simulated(9000)
    # Two treated units are each tied with half of the controls.
    data = data.assign(a=data.index % 2, d=data.index < 2)
    with pytest.raises(LimitError, match="statistic='mean'"):
        fit(data, "y ~ d | a", "sandwich").sensitivity([2], statistic="huber")


def test_clusters_are_said_to_be_ignored():
    data = simulated(300).assign(school=np.arange(300) // 3)
    res = fit(data, inference="sandwich", replace=False, cluster="school")
    with warns(BoundsIgnoreClusters):
        res.sensitivity([2])


def test_few_pairs_are_counted():
    data = simulated(24)
    with warns(FewMatchedSets, n_sets=data["d"].sum()):
        fit(data, replace=False).sensitivity([2])


def test_the_plot_runs_past_the_gamma_at_which_the_effect_is_lost():
    res = fit(simulated(300), replace=False)
    gammas = res.plot_sensitivity(Figure().subplots()).get_xlim()
    assert gammas[0] == 1
    assert gammas[-1] > res.sensitivity_value() > 2


def test_an_estimate_of_zero_leaves_nothing_to_explain():
    data = simulated().eval("y = g")
    value = fit(data, inference="sandwich", exact="g").e_value()
    assert value == 1
    assert "already 0" in value._repr_html_()

"""A subgroup's statistics are found just as those of the whole design are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATET
from tests.analyses.survival import rotterdam
from tests.analyses.survival.plain import FORMULA, cohort, patients
from tests.helpers import MODELS, ignores_doubts, numbers

pytestmark = ignores_doubts
ADJUSTMENTS = [
    {},
    {"bias_adjust": True},
    {"bias_adjust": True, "bias_sample": "all"},
    {"bias_model": "flexible"},
]


def test_rotterdams_median_is_the_same_in_a_subgroup_of_everyone():
    data = rotterdam.patients().assign(everyone=1)
    model = MatchATET.from_formula(rotterdam.FORMULA, data, preset="recommended")
    survival = model.survival("dtime", "death")
    treated, control = (survival.curves()[["treated", "control"]] <= 0.5).idxmax()
    assert treated - control == 875
    assert survival.median().subgroups("everyone").params.item() == pytest.approx(875)


@pytest.mark.parametrize("seed", range(12))
def test_a_subgroup_that_holds_everyone_equals_the_whole(seed):
    rng = np.random.default_rng(seed)
    data = cohort(300, seed, [None, 0.125][rng.integers(2)])
    data = data.assign(everyone=1, clinic=data.index % 25)
    optional = {
        "sampling_weights": "w",
        "freq_weights": "k",
        "cluster": "clinic",
        "exact": "g",
        "caliper": 1.0,
    }
    options = {name: value for name, value in optional.items() if rng.random() < 0.4}
    options |= ADJUSTMENTS[seed % 4]
    kind = list(MODELS.values())[seed % 3]
    model = kind.from_formula(FORMULA, data, n_neighbors=int(rng.integers(1, 5)), **options)
    survival = model.survival("t", "s", cause=1, entry=["entry", None][rng.integers(2)])
    method = "ai" if "cluster" not in options and rng.random() < 0.5 else "sandwich"
    fits = [
        survival.median(method),
        survival.log_hazard_ratio(method),
        survival.log_hazard_ratio(method, until=4),
        model.with_outcome("e", exposure="t").fit(method),
    ]
    for statistic in (survival.at, survival.risk, survival.restricted_mean):
        fits += [statistic(4, method, on_curve=on_curve) for on_curve in (False, True)]
    for res in fits:
        assert np.isfinite(numbers(res)).all()
        assert_allclose(numbers(res.subgroups("everyone")), numbers(res), rtol=1e-6, atol=1e-9)


def test_a_subgroups_median_is_read_from_its_own_adjusted_risks():
    """Matching on b alone leaves a gap in a, so the adjustment moves the medians."""
    data = patients(900, step=0.25)
    model = MatchATET.from_formula("~ d | b", data, exact="g", n_neighbors=4)
    survival = model.survival("t", "e", bias_adjust="a + b")
    times = np.arange(1, 8, 0.25)
    by_time = [survival.risk(time).subgroups("g")._fits.arm_figures for time in times]
    medians = times[(np.array(by_time) >= 0.5).argmax(axis=0)]
    found = survival.median().subgroups("g").params
    assert_allclose(found, medians[:, 0] - medians[:, 1])
    assert not np.allclose(found, model.survival("t", "e").median().subgroups("g").params)

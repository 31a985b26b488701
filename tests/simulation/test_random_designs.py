"""Designs drawn at random, and the Monte Carlo runner on them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from te_match import MatchATET, OptionError
from te_match.simulation import RandomDesign, monte_carlo


@pytest.mark.parametrize("seed", range(4))
def test_the_true_effects_are_the_means_of_the_units_effects(seed):
    design = RandomDesign(200_000, effects_vary=True).draw(seed)
    # The same draws, from a design whose effects are 0.
    idle = replace(design, _coefficients=design._coefficients * [[1], [1], [0]])
    data, untreated = design.sample(0), idle.sample(0)["y"]
    effects = (data["y"] - untreated)[data["d"] == 1]
    assert 0.15 < effects.std() < 1.6
    assert effects.mean() == pytest.approx(design.true_effect("ATET"), abs=0.02)
    share, (atet, atc, ate) = data["d"].mean(), map(design.true_effect, ["ATET", "ATC", "ATE"])
    assert share * atet + (1 - share) * atc == pytest.approx(ate, abs=0.005)
    assert 0.19 < 1 - 1 / untreated.var() < 0.81


def test_designs_differ_and_half_have_varying_effects():
    designs = [RandomDesign().draw(seed) for seed in range(30)]
    assert len({design.confounders for design in designs}) == 30
    assert 8 <= sum(design.effects_vary for design in designs) <= 22
    assert all((design.true_effect() != 1) == design.effects_vary for design in designs)
    assert all(500 <= design.n_rows <= 3000 for design in designs)


def test_each_run_has_its_own_formula_and_truth():
    def runs(**options):
        family = RandomDesign(300, effects_vary=True)
        return monte_carlo(family, MatchATET, "ai", 6, by_run=True, rng=0, **options)

    found = runs()
    assert found["truth"].nunique() == 6
    is_inside = found["truth"].between(found["ci_lower"], found["ci_upper"])
    assert np.array_equal(is_inside, found["pvalue_at_truth"] > 0.05)
    pd.testing.assert_frame_equal(found, runs(n_jobs=2))


def test_bad_families_are_refused():
    class Broken:
        def draw(self, rng):
            return None

    with pytest.raises(OptionError, match="design needs formula"):
        monte_carlo(Broken(), MatchATET, n_simulations=2, n_jobs=1)
    with pytest.raises(OptionError, match="effects_vary"):
        RandomDesign(effects_vary="yes")

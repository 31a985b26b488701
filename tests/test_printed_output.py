"""The manual's test excuses Monte Carlo error in seeded figures, and nothing else."""

import pytest

from tests.printed_output import disagreements

COMPARISON = """
sandwich      0.5055   <0.001  2.3419  4.3272  population  REPORT THIS
permutation            <0.001  2.3851  4.2808  sharp       one component dominates
sign-change             0.300  -0.500   1.500  symmetric
"""
FIT = "ATET  0.57  1.56\np = 0.0002"
RATES = "bias rejection_rate\nai 0.020 0.145\npermutation 0.030 0.051"
COMPARE = 'res.compare("main", rng=0)'
PERMUTE = 'model.fit("permutation", rng=0)'
PLACEBO = "res.placebo(n_simulations=1000)"


# With 9,999 draws an end may move by 3.9% of the width, and a p-value of 0.3 by 0.04.
@pytest.mark.parametrize(
    ("code", "shown", "old", "new", "is_excused"),
    [
        (COMPARE, COMPARISON, "2.3851", "2.4500", True),
        (COMPARE, COMPARISON, "2.3851", "2.4700", False),
        (COMPARE, COMPARISON, "0.300", "0.330", True),
        (COMPARE, COMPARISON, "0.300", "0.350", False),
        (COMPARE, COMPARISON, "2.3419", "2.3420", False),
        (COMPARE, COMPARISON, "2.3851", "NaN", False),
        (COMPARE, COMPARISON, "sharp", "sample", False),
        (COMPARE, COMPARISON, "symmetric", "symmetric\nmore", False),
        (PERMUTE, FIT, "0.57", "0.59", True),
        (PERMUTE, FIT, "0.57", "0.67", False),
        (PERMUTE, FIT, "0.0002", "0.0004", True),
        (PERMUTE, FIT, "0.0002", "0.0100", False),
        ('model.fit("wild", rng=0)', FIT, "0.57", "0.58", False),
        (PLACEBO, RATES, "0.051", "0.054", True),
        (PLACEBO, RATES, "0.051", "0.070", False),
        (PLACEBO, RATES, "0.030", "0.031", False),
        (PLACEBO, RATES, "0.145", "0.146", False),
    ],
)
def test_what_may_differ(code, shown, old, new, is_excused):
    assert (disagreements(code, shown, shown.replace(old, new)) == []) == is_excused

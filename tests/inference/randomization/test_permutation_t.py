"""The studentised permutation test, against a plain enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from te_match import MatchATE, MatchATET, MatchPanel, NotApplicableError
from te_match.analyses.panel.fits import _lead_studies
from te_match.inference import Permutation, PermutationT
from te_match.inference.base import apply_method
from te_match.inference.randomization import doubts, studentised
from te_match.results.internals import estimate_of
from te_match.simulation import FermanDesign
from tests.helpers import ignores_doubts
from tests.notes import note_of, notes_of, warns

# With two neighbours, each treated unit forms a component with the two controls that follow it.
SMALL = pd.DataFrame(
    {
        "d": [1, 0, 0] * 4,
        "x": [0, -0.6, 0.9, 10, 9, 10.5, 20, 19.3, 21.6, 30, 29.1, 30.2],
        "y": [3.1, 0.4, 1.7, 5.0, 2.1, 1.2, 3.3, 3.0, 1.9, 6.4, 2.2, 4.1],
        "w": [1, 2, 1, 3, 1, 1, 2, 1, 4, 1, 3, 2],
        "school": [0, 3, 1, 1, 2, 3, 2, 0, 3, 0, 1, 2],
    }
)
SETS = np.arange(12) // 3
TURNS = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}


def plain_pvalue(null, alternative, w, cluster, is_adjusted, cluster_strata=None):
    """The test as the manual states it, by a loop over all orders of every component."""
    d, x, y = SMALL[["d", "x", "y"]].to_numpy().T
    terms = np.column_stack([np.ones(12), x])
    focal = d * w / (d * w).sum()
    usage = (1 - d) * w / np.bincount(SETS, (1 - d) * w)[SETS] * np.bincount(SETS, focal)[SETS]
    a = focal - usage
    if is_adjusted:
        a = a - usage * (terms @ np.linalg.solve(terms.T * usage @ terms, terms.T @ a))
    shifted = y - null * d
    r = shifted - terms @ np.linalg.lstsq(terms, shifted, rcond=None)[0]
    within = x - np.bincount(SETS, x)[SETS] / 3
    leverage = np.bincount(cluster, within) ** 2 / np.bincount(cluster) / (12 * x.var())

    def statistic(arranged, inflation=1.0):
        means = [np.average(arranged[d == arm], weights=a[d == arm]) for arm in (0, 1)]
        totals = np.bincount(cluster, a * (arranged - np.where(d, means[1], means[0]))) * inflation
        if cluster_strata is not None:
            totals = np.sqrt(2) * (totals - np.bincount(cluster_strata, totals)[cluster_strata] / 2)
        return (a @ shifted + a @ (arranged - r)) / np.linalg.norm(totals)

    own = statistic(r, 1 / (1 - leverage))
    orders = itertools.product(*(itertools.permutations(range(s, s + 3)) for s in (0, 3, 6, 9)))
    found = np.array([statistic(r[np.ravel(order)]) for order in orders])
    # The sample's own arrangement, and any that only swaps two like units, ties with the sample.
    found[np.isclose(found, found[0], rtol=1e-11, atol=0)] = own
    return np.mean(TURNS[alternative](found) >= TURNS[alternative](own) - 1e-10)


@ignores_doubts
@pytest.mark.parametrize(
    ("options", "alternative"),
    [
        ({}, "two-sided"),
        ({}, "less"),
        ({"bias_adjust": True}, "two-sided"),
        ({"sampling_weights": "w"}, "greater"),
        ({"cluster": "school"}, "two-sided"),
        ({"cluster": "school", "sampling_weights": "w", "bias_adjust": True}, "two-sided"),
        ({"cluster": "school", "survey_strata": SMALL["school"] // 2}, "greater"),
    ],
)
def test_pvalues_and_interval_ends_equal_a_plain_enumeration(options, alternative):
    model = MatchATET.from_formula("y ~ d | x", SMALL, n_neighbors=2, **options)
    found = model.fit("permutation-t", alternative=alternative).inference
    assert found.tuning["exact"]
    assert np.isnan(found.std_error)
    setting = (
        alternative,
        SMALL["w"].to_numpy() if "sampling_weights" in options else np.ones(12),
        SMALL["school"].to_numpy() if "cluster" in options else np.arange(12),
        "bias_adjust" in options,
        np.arange(4) // 2 if "survey_strata" in options else None,
    )
    for null in (1.3, 3.0):
        assert_allclose(found.pvalue_at(null), plain_pvalue(null, *setting))
    ends = found.interval(0.2)
    assert list(np.isinf(ends)) == [alternative == "less", alternative == "greater"]
    for end, outward in zip(ends, (-1e-6, 1e-6), strict=True):
        if np.isfinite(end):
            assert plain_pvalue(end + outward, *setting) <= 0.2
            assert plain_pvalue(end - outward, *setting) > 0.2


@ignores_doubts
def test_without_covariates_it_is_scipys_permutation_test_of_a_t_statistic():
    y = np.array([3.1, 6.2, 4.0, 0.3, 5.5, 0.4, 1.7, -0.3, 2.1, 0.2, 1.0, 1.9])
    data = pd.DataFrame({"y": y, "d": 1 * (np.arange(12) < 5), "site": 0})

    def statistic(one, other):
        return (one.mean() - other.mean()) / np.sqrt(one.var() / 5 + other.var() / 7)

    expected = stats.permutation_test((y[:5], y[5:]), statistic, alternative="greater").pvalue
    for kind in (MatchATET, MatchATE):
        model = kind.from_formula("y ~ d | 1", data, exact="site")
        assert_allclose(model.fit("permutation-t", alternative="greater").pvalues, expected)


@ignores_doubts
def test_its_size_is_exact_under_a_sharp_null_with_exact_matches():
    """Every assignment within the sets is tried, so each p-value is as rare as it claims."""
    y = SMALL["y"].to_numpy()[:9]
    x = np.array([0.0, 1.0, 5.0])[SETS[:9]]
    pvalues = [
        MatchATET(y, np.isin(np.arange(9), np.add(chosen, [0, 3, 6])), x)
        .fit("permutation-t", alternative="greater")
        .pvalues.item()
        for chosen in itertools.product(range(3), repeat=3)
    ]
    assert_allclose(np.sort(pvalues), np.arange(1, 28) / 27)


@ignores_doubts
def test_the_draws_give_the_pvalue():
    model = MatchATET.from_formula("y ~ d | x", FermanDesign(30, 200).sample(0))
    res = model.fit("permutation-t", n_resamples=499, rng=0, null=0.2)
    hits = np.sum(np.abs(res.inference.draws) >= abs(res.params.item() - 0.2))
    assert_allclose(res.pvalues, (1 + hits) / 500)


def test_one_treated_unit_is_ranked_among_its_matches_with_a_warning():
    y = np.r_[50, np.arange(30) % 7]
    data = pd.DataFrame({"y": y, "d": 1 * (np.arange(31) == 0), "site": 0})
    with warns(doubts.TooFewToStudentise, arm=True, effective_size=1, are_clusters=False):
        res = MatchATET.from_formula("y ~ d | 1", data, exact="site").fit("permutation-t")
    assert_allclose(res.pvalues, 1 / 31)
    assert res.inference.target == "sharp"
    # Less the null, the treated outcome is the highest control's 6, or as far below the mean.
    lowest = (2 * y[1:].sum() - 31 * 6) / 29
    assert_allclose(res.conf_int(), [[50 - 6, 50 - lowest]])


@ignores_doubts
def test_one_treated_cluster_is_refused_with_advice_that_works():
    data = FermanDesign(10, 400).sample(0).sort_values("d").assign(school=np.arange(410) // 10)
    with pytest.raises(NotApplicableError, match="take each one's means"):
        MatchATET.from_formula("y ~ d | x", data, cluster="school").fit("permutation-t")
    means = MatchATET.from_formula("y ~ d | x", data.groupby("school").mean(), n_neighbors=25)
    assert np.isfinite(means.fit("permutation-t").conf_int().to_numpy()).all()


@ignores_doubts
def test_copies_within_a_cluster_add_no_information():
    """Whole schools are matched, and all pupils of a school have one outcome."""
    schools = FermanDesign(60, 600).sample(0).assign(school=np.arange(660), pupils=6)
    lengths = []
    for options in ({}, {"freq_weights": "pupils", "cluster": "school"}):
        model = MatchATET.from_formula("y ~ d | x", schools, **options)
        lengths.append(np.ptp(model.fit("permutation-t", rng=0).conf_int().to_numpy()))
    assert_allclose(*lengths, rtol=0.15)


@ignores_doubts
def test_a_part_of_an_estimate_is_tested_as_it_would_be_alone():
    data = FermanDesign(40, 300).sample(0).assign(site=np.arange(340) % 2)
    whole = estimate_of(MatchATET.from_formula("y ~ d | x", data, exact="site", n_neighbors=2))
    method = PermutationT(n_resamples=199, rng=0)
    part = apply_method(method, whole.among(data["site"].to_numpy() == 1))
    alone = MatchATET.from_formula("y ~ d | x", data.query("site == 1"), n_neighbors=2).fit(method)
    assert_allclose(part.interval(), alone.inference.interval())


@ignores_doubts
@pytest.mark.parametrize("cluster", [None, np.arange(26_400) % 200])
def test_blocks_of_a_large_sample_give_the_interval_of_plain_shuffles(monkeypatch, cluster):
    data = FermanDesign(2400, 24_000).sample(0)
    data["y"] *= 1 + data["d"]
    model = MatchATET.from_formula("y ~ d | x", data, n_neighbors=2, cluster=cluster)
    in_blocks = model.fit("permutation-t", rng=0).inference
    assert len(np.unique(in_blocks.draws)) == 9999
    monkeypatch.setattr(studentised, "_LEAST_SHARING", np.inf)
    plain = model.fit("permutation-t", rng=0).inference
    assert len(plain.draws) == 999
    # Four standard errors of a standard deviation from 999 draws.
    assert_allclose(in_blocks.draws.std(), plain.draws.std(), rtol=4 / np.sqrt(2 * 999))


@ignores_doubts
def test_an_effect_that_varies_widens_the_interval_even_in_large_components():
    """In an experiment with the effect 3x, the ATET's variance is known from the weights."""
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 2000))
    d = np.arange(2000) % 2
    res = MatchATET(3 * d * x + noise, d, x, n_neighbors=8).fit("permutation-t", rng=0)
    deviation = np.sqrt(9 * 1000 + np.sum(res.weights**2)) / 1000
    assert_allclose(np.ptp(res.conf_int().to_numpy()) / 2, 1.96 * deviation, rtol=0.1)


def staggered(starts, n_units=40, rng=0, **options):
    """A panel of random walks, in which the first units are treated from these periods on."""
    unit, time = np.divmod(np.arange(n_units * 12), 12)
    y = np.random.default_rng(rng).standard_normal((n_units, 12)).cumsum(axis=1).ravel()
    d = 1 * (time >= np.r_[starts, np.full(n_units - len(starts), 99)][unit])
    data = pd.DataFrame({"unit": unit, "time": time, "y": y, "d": d})
    return data, MatchPanel.from_formula("y ~ d | 1", data, unit="unit", time="time", **options)


def only_lead(model):
    [study] = model._imputations
    [(lead, _)] = _lead_studies(study, study.changes)
    return lead.estimate


@ignores_doubts
@pytest.mark.parametrize("kind", [Permutation, PermutationT])
def test_one_event_is_ranked_among_the_other_units_changes(kind):
    data, model = staggered([5], leads=[2])
    levels = data.pivot(index="unit", columns="time", values="y")
    changes = levels[7] - levels[4]
    found = apply_method(kind(alternative="greater"), only_lead(model))
    assert_allclose(found.pvalue, np.mean(changes >= changes[0]))
    assert note_of(found, doubts.FewEventsMustBeAlike).is_serious == (kind is PermutationT)


@ignores_doubts
@pytest.mark.parametrize("kind", [Permutation, PermutationT])
def test_an_average_of_leads_with_different_matches_is_tested(kind):
    _, model = staggered([3, 3, 6, 6, 8, 10, 11, 11], leads=[0, 1, 2], balanced=False)
    average = model.fit().average()
    estimate = estimate_of(average)
    assert estimate.averaged
    found = apply_method(kind(rng=0), estimate)
    assert found.center == average.params.item()
    assert_allclose(np.ptp(found.interval()), np.ptp(average.conf_int().to_numpy()), rtol=0.35)


@ignores_doubts
@pytest.mark.parametrize(("n_events", "is_doubted"), [(3, False), (90, True)])
def test_plain_shuffles_are_doubted_if_a_panels_controls_recur_too_often(n_events, is_doubted):
    """Changes over seven periods from adjacent starts share most of their steps."""
    _, model = staggered(2 + np.arange(n_events) % 3, n_events + 30, leads=[6])
    found = apply_method(Permutation(n_resamples=99, rng=0), only_lead(model))
    assert bool(notes_of(found, doubts.UnitsRecur)) == is_doubted

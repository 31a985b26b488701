"""Random combinations of all the matching options, against the plain matcher."""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from te_match import DataError
from te_match.estimation.adjustment import WeakBiasRegression
from te_match.matching import genetic
from te_match.matching.lottery import lottery
from te_match.matching.search import runs
from te_match.report.rows import genetic_weights
from tests import brute_force
from tests.helpers import FORMULA, MODELS, design_of, ignores_doubts, simulated
from tests.notes import notes_of
from tests.plain_matcher import PlainMatcher
from tests.random_models import random_design, random_model

pytestmark = ignores_doubts

N_MODELS = int(os.environ.get("TE_MATCH_RANDOM_MODELS", "200"))


def plain_twin(data, estimand, options):
    """The plain matcher on repeated rows. It takes the lottery's tickets as given."""
    options = dict(options)
    units = data.loc[data.index.repeat(data["w"] if options.pop("freq_weights", None) else 1)]
    seed = design_of(MODELS["ATET"].from_formula("~ d | a", data)).spec.seed
    return PlainMatcher(units, estimand, lottery(units.index, seed), **options)


def assert_optimal(plain, model):
    """Many sets are equally good, so the model's own are checked, and then analysed."""
    sets = {}
    for unit, match in zip(*design_of(model).matches.pairs[:2], strict=True):
        sets.setdefault(unit, []).append(match)
    pairs = [(unit, match) for unit, picks in sets.items() for match in picks]
    assert all(plain.admissible[pair] for pair in pairs)
    assert len({match for _, match in pairs}) == len(pairs)
    assert all(plain.least <= len(picks) <= plain.most for picks in sets.values())
    # Where a set needs several matches, the promise is the optimum among the units kept.
    best = plain.optimum(plain.seekers if plain.least == 1 else list(sets))
    total = sum(np.sqrt(plain.distances[pair]) for pair in pairs)
    assert_allclose((len(sets), len(pairs), total), best, rtol=1e-8, atol=1e-9)
    return sets


def assert_full(plain, model):
    """The model's own sets must be stars that hold every unit they can, at the least total."""
    links = np.zeros(plain.admissible.shape, dtype=bool)
    links[design_of(model).matches.pairs[:2]] = True
    sets = {unit: np.flatnonzero(links[unit]) for unit in plain.seekers if links[unit].any()}
    links |= links.T
    n_links = links.sum(axis=1)
    assert not (links & ~plain.admissible).any()
    assert ((n_links > 0) == plain.admissible.any(axis=1)).all()
    assert (np.minimum.outer(n_links, n_links)[links] == 1).all()
    total = np.sqrt(plain.distances[links]).sum() / 2
    assert_allclose(total, plain.cheapest_cover(), rtol=1e-8, atol=1e-9)
    return sets


def assert_refusal_is_right(plain, error):
    n_pool = np.count_nonzero(plain.d != plain.d[plain.seekers[0]]) if len(plain.seekers) else 0
    if "leaves one arm empty" in str(error):
        assert len(set(plain.d[~plain.trimmed])) < 2
    elif "Without replacement" in str(error):
        assert plain.least * len(plain.seekers) > n_pool
    else:
        assert "Nobody was matched" in str(error)
        assert plain.admissible[plain.seekers].sum(axis=1).max() < plain.least


@pytest.mark.parametrize("seed", range(N_MODELS))
def test_pairs_estimate_and_standard_error(seed):
    assert_agrees_with_the_plain_matcher(*random_model(seed))


@pytest.mark.parametrize("seed", range(N_MODELS))
def test_bins_kernels_forbidden_pairs_and_full_and_genetic_matching(seed, monkeypatch):
    if seed % 2:
        # Links are then summed in blocks, as in a large sample.
        monkeypatch.setattr(runs.RunLinks, "simplest", lambda links: links)
    # Any weights will do here.
    monkeypatch.setattr(genetic.search, "_GENERATIONS", 2)
    monkeypatch.setattr(genetic.search, "_REMATCHED_GENERATIONS", 1)
    assert_agrees_with_the_plain_matcher(*random_design(seed))


def assert_agrees_with_the_plain_matcher(data, estimand, options):
    is_genetic = options["metric"] == "genetic"
    plain = plain_twin(data, estimand, options | {"metric": "euclidean"} if is_genetic else options)
    try:
        model = MODELS[estimand].from_formula(FORMULA, data, **options)
    except DataError as error:
        assert_refusal_is_right(plain, error)
        return
    if is_genetic:
        matrix = np.diag(genetic_weights(design_of(model)) / plain.x.var(axis=0, ddof=1))
        plain = plain_twin(data, estimand, options | {"metric": matrix})
    check = {"optimal": assert_optimal, "full": assert_full}.get(options.get("assignment"))
    sets = check(plain, model) if check else plain.sets()
    expected, labels = plain.analyse(sets), plain.data.index

    unit, match = np.nonzero(expected.shares)
    pairs = pd.DataFrame({"unit": expected.units[unit], "match": expected.units[match]})
    pairs["distance"] = np.sqrt(expected.distances[unit, match])
    pairs["weight"] = expected.w[unit] * expected.shares[unit, match]
    ours, theirs = (
        table.groupby(["unit", "match"]).agg({"distance": "max", "weight": "sum"})
        for table in (model.matches, pairs)
    )
    if options.get("kernel") == "normal":
        ours, theirs = (table[table["weight"] > 1e-15] for table in (ours, theirs))
    assert ours.index.tolist() == theirs.index.tolist()
    assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)
    assert set(model.trimmed) == set(labels[plain.trimmed])
    assert set(model.unmatched) == {labels[i] for i in plain.seekers if i not in sets}

    if not expected.is_identified:
        weak = notes_of(model.fit(), WeakBiasRegression)
        assert any(note.left_out for note in weak) or len(sets) < 8
        return
    known = {"known_score": True} if options["metric"] == "propensity" else {}
    assert_allclose(model.fit(**known).params.iloc[0], expected.estimate, rtol=1e-8, atol=1e-10)
    variances = [{}, {"conditional": True, "variance_neighbors": 1}]
    variances += [{"homoskedastic": True}] * plain.rules.replace
    for variance in variances if len(sets) > 1 else ():
        error = brute_force.std_error(expected, **variance)
        assert_allclose(model.fit(**known, **variance).bse.iloc[0], error, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"ties": "random", "n_neighbors": 2},
        {"replace": False, "assignment": "rounds", "order": "random", "n_neighbors": 2},
        {"replace": False, "assignment": "greedy", "order": "largest"},
    ],
)
def test_a_lottery_follows_the_seed_and_the_labels_but_not_the_row_order(options):
    def pairs(data, rng):
        table = MODELS["ATET"].from_formula(FORMULA, data, rng=rng, **options).matches
        return set(zip(table["unit"], table["match"], strict=True))

    data = simulated(200, ties=True)
    assert pairs(data, 1) == pairs(data.sample(frac=1, random_state=0), 1) != pairs(data, 2)


@pytest.mark.parametrize("labels", [range(4), list("abcd"), [7, 7, 7, 7], [0.5, 1.5, "x", (1, 2)]])
def test_a_lottery_gives_every_unit_the_same_chance(labels):
    index, n_draws = pd.Index(labels), 600
    seeds = np.random.default_rng(0).integers(2**63, size=n_draws).tolist()
    wins = np.bincount([lottery(index, seed).argmin() for seed in seeds], minlength=4)
    # Four standard errors of a binomial count.
    assert np.abs(wins - n_draws / 4).max() < 4 * np.sqrt(n_draws * 3 / 16)

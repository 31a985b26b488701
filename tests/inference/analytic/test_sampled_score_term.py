"""On large data, one term of the 2016 variance matches only a sample of the rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match import MatchATC, MatchATET
from te_match.inference.analytic import estimated_score
from te_match.matching.search.cells import Cells
from tests.helpers import ignores_doubts

pytestmark = ignores_doubts


def study(n_rows, spread):
    """An effect that varies with x by ``spread``, which is what the sampled term measures."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_rows, 2))
    d = rng.logistic(size=n_rows) < 0.5 * x[:, 0] - 1
    y = np.sin(2 * x[:, 0]) + spread * d * (x[:, 1] + x[:, 0] ** 2) + rng.normal(size=n_rows)
    return y, d, x


@pytest.fixture
def n_matched(monkeypatch):
    """How many cells each search on the two raw covariates was asked about."""
    asked = []
    neighbors = Cells.neighbors

    def counting(cells, sources, arm, size):
        # The bias check searches those covariates too, for many more neighbours.
        if cells.points.coordinates.shape[1] == 2 and size < 10:
            asked.append(len(sources))
        return neighbors(cells, sources, arm, size)

    monkeypatch.setattr(Cells, "neighbors", counting)
    return asked


def std_error(model, *data, **options):
    return model(*data, metric="propensity", **options).fit().bse.item()


@pytest.mark.parametrize("model", [MatchATET, MatchATC])
@pytest.mark.parametrize("spread", [0, 3])
def test_a_sample_gives_the_standard_error_of_all_rows(monkeypatch, n_matched, model, spread):
    data = study(100_001, spread)
    sampled = std_error(model, *data)
    assert sum(n_matched) < 70_000
    monkeypatch.setattr(estimated_score, "_ALL_MATCHED_UP_TO", np.inf)
    assert_allclose(sampled, std_error(model, *data), rtol=0.005)


def test_all_of_100_000_rows_are_matched(n_matched):
    std_error(MatchATET, *study(100_000, 0))
    assert sum(n_matched) == 100_000


def test_the_sample_grows_to_every_row_if_need_be(monkeypatch, n_matched):
    data = study(3000, 3)
    exact = std_error(MatchATET, *data)
    monkeypatch.setattr(estimated_score, "_ALL_MATCHED_UP_TO", 0)
    monkeypatch.setattr(estimated_score, "_FIRST_SAMPLE", 100)
    monkeypatch.setattr(estimated_score, "_SAMPLING_ERROR", 0)
    n_matched.clear()
    assert_allclose(std_error(MatchATET, *data), exact, rtol=1e-12)
    assert len(n_matched) > 2
    assert sum(n_matched) == 3000


def test_the_sample_ignores_row_order_and_how_counts_are_given(monkeypatch, n_matched):
    monkeypatch.setattr(estimated_score, "_ALL_MATCHED_UP_TO", 0)
    monkeypatch.setattr(estimated_score, "_FIRST_SAMPLE", 500)
    monkeypatch.setattr(estimated_score, "_SAMPLING_ERROR", 1)
    data = study(3000, 3)
    counts = 1 + np.arange(3000) % 3
    weighted = std_error(MatchATET, *data, freq_weights=counts)
    assert sum(n_matched) < 1000
    rows = np.random.default_rng(1).permutation(np.arange(3000).repeat(counts))
    assert_allclose(std_error(MatchATET, *(part[rows] for part in data)), weighted, rtol=1e-9)

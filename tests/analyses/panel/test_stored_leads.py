"""A lead that is matched separately keeps few arrays, and gives the others back exactly."""

import gc
import pickle
import tracemalloc
import weakref
from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd
import pytest

from te_match.analyses.panel import fits, lead_matching
from te_match.common import progress
from tests.analyses.panel.plain_loop import build, random_panel
from tests.benchmarks.panels import make_panel
from tests.helpers import ignores_doubts

pytestmark = ignores_doubts
SCORE = {"metric": "propensity"}
OPTIONS = [
    {"bias_adjust": True, "sampling_weights": "w", "forbid": "k", "cluster": "k"},
    {"preset": "recommended", "freq_weights": "count"},
    {"bias_model": "flexible", "replace": False, "caliper": 1.0},
    {"ties": "random", "freq_weights": "count", "exact": "k", "history": 2},
    {"coarsen": {"x": "q3"}, "ties": "first"},
    SCORE | {"preset": "recommended", "trim": "common"},
    SCORE | {"score_terms": "x + C(count)", "link": "probit", "replace": False},
    SCORE | {"score_scale": "linear", "caliper": 0.5, "history": 2},
    SCORE | {"score": "p"},
    {"metric": "prognostic"},
]


@pytest.fixture(scope="module")
def data():
    rows = random_panel(1, n_units=150, holes=0.03, switch_off=0.2)
    unit = rows["unit"]
    return rows.assign(k=unit % 7, count=1 + unit % 3, w=2 + np.sin(unit), p=0.5 + np.cos(unit) / 3)


def assert_same(stored, original, path):
    """Every field holds the same values, of the same type and in the same order in memory."""
    if stored is original:
        return
    if is_dataclass(original):
        for field in fields(original):
            name = field.name
            assert_same(getattr(stored, name), getattr(original, name), f"{path}.{name}")
    elif isinstance(original, dict):
        assert stored.keys() == original.keys(), path
        for key in original:
            assert_same(stored[key], original[key], f"{path}[{key}]")
    elif isinstance(original, np.ndarray):
        np.testing.assert_array_equal(stored, original, path, strict=True)
        assert stored.flags.f_contiguous == original.flags.f_contiguous, path
    elif isinstance(original, pd.Index):
        assert stored.equals(original), path
    else:
        assert stored == original, path


def recording(monkeypatch, module, name):
    """A list that gathers each result of the function, with the record that it was given."""
    pairs = []
    store = getattr(module, name)

    def recorded(original, *arguments):
        pairs.append((stored := store(original, *arguments), original))
        return stored

    monkeypatch.setattr(module, name, recorded)
    return pairs


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_stored_leads_give_back_their_arrays(data, options, monkeypatch):
    designs = recording(monkeypatch, lead_matching, "stored_design")
    estimates = recording(monkeypatch, fits, "stored_estimate")
    outcomes = recording(monkeypatch, fits, "stored_outcome")
    build(data, "y ~ d | x + z", balanced=False, **options).fit()
    assert len(designs) == len(estimates) == len(outcomes) == 3
    for stored, original in designs:
        # With ties kept, matching on covariates borrows the cells of all the leads' rows.
        has_own_cells = original.spec.metric.score or not original.spec.keeps_ties
        for name in ("sample", "geometry", "matches", "usage", "unit_weights", "mass", "cells"):
            if name != "cells" or has_own_cells:
                assert_same(getattr(stored, name), getattr(original, name), name)
    for stored, original in estimates + outcomes:
        assert_same(stored, original, "estimate")


def test_stored_leads_can_be_pickled_and_are_freed(data):
    effects = build(data, "y ~ d | x + z", balanced=False, preset="recommended", **SCORE).fit()
    again = pickle.loads(pickle.dumps(effects))
    pd.testing.assert_frame_equal(
        again.subgroups("count").summary_frame(), effects.subgroups("count").summary_frame()
    )
    design, _ = again._lead_fits[0].study.lead_designs[0,]
    covariates = weakref.ref(design.sample.covariates.values)
    assert covariates() is not None
    del again, design
    gc.collect()
    assert covariates() is None


@pytest.mark.parametrize("options", [{}, SCORE, {"replace": False}], ids=str)
def test_a_further_lead_takes_less_memory_than_its_covariates(options):
    data = make_panel(1500)

    def held(leads):
        """The bytes that a model holds, and that the covariates of its stacked rows take."""
        tracemalloc.start()
        model = build(
            data, "y ~ d | x0 + x1 + x2 + x3 + x4", leads=leads, balanced=False, **options
        )
        gc.collect()
        size, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return size, model.exog.nbytes

    held([-2, 0])  # imports would otherwise count
    two_leads, _ = held([-2, 0])
    six_leads, covariates = held([-3, -2, 0, 1, 2, 3])
    assert (six_leads - two_leads) / 4 < covariates


def test_the_slow_steps_of_a_panel_show_progress(data, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1.0)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    effects = build(data, balanced=False).fit()
    effects.average()
    effects.subgroups("count")
    shown = capsys.readouterr().err
    for step in (
        "Finding the events",
        "Matching the leads",
        "Checking the design",
        "Finding the leads' covariance",
        "Averaging the leads:",
        "Estimating the groups",
    ):
        assert step in shown

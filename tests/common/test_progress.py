"""A long step shows that it is running, even if it has nothing to count."""

import threading

import pytest

from te_match import MatchATET, joint, simulation
from te_match.common import progress
from tests.helpers import ignores_doubts


@pytest.fixture
def bars(monkeypatch):
    """Every bar that is opened, with an event for when its clock moves."""
    opened = []

    class Bar:
        moved = threading.Event()

        def __init__(self, desc, **_):
            self.label = desc
            self.is_open = True
            opened.append(self)

        def update(self, steps):
            self.moved.set()

        def close(self):
            self.is_open = False

    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.001)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "_bar_type", lambda: Bar)
    return opened, Bar.moved


def test_a_silent_step_shows_one_clock_and_closes_it_after_an_error(bars):
    opened, moved = bars

    @progress.slow_step("Outer")
    def work():
        with progress.slow_step("Inner"):
            assert moved.wait(60)
        raise KeyError

    with pytest.raises(KeyError):
        work()
    assert [(bar.label, bar.is_open) for bar in opened] == [("Outer", False)]


@ignores_doubts
@pytest.mark.parametrize(
    ("step", "labels"),
    [
        (
            lambda _, data: MatchATET.from_formula("y ~ d | x", data),
            {"Reading the data", "Sorting the rows", "Searching", "Preparing the outcome"},
        ),
        (
            lambda res, data: res.model.fit("sandwich", cluster=data.index % 20),
            {"Reading the clusters", "Estimating the variance", "Checking for bias"},
        ),
        (lambda res, _: res.model.fit("wild", n_resamples=99), {"Finding the residuals"}),
        (lambda res, _: res.model.fit("permutation-t", n_resamples=99), {"Finding the residuals"}),
        (lambda res, _: res.balance(), {"Measuring balance"}),
        (lambda res, _: res.sensitivity([1, 2]), {"Bounding hidden bias"}),
        (lambda res, _: joint({"one": res, "other": res}), {"Joining the estimates"}),
    ],
)
def test_the_steps_that_are_slow_on_large_data_show_progress(bars, step, labels):
    opened, _ = bars
    data = simulation.FermanDesign(n_treated=40, n_controls=200).sample(0)
    res = MatchATET.from_formula("y ~ d | x", data).fit()
    opened.clear()
    step(res, data)
    assert labels <= {bar.label for bar in opened}
    assert not any(bar.is_open for bar in opened)

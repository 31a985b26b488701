"""A long step shows that it is running, even if it has nothing to count."""

import threading

import pytest

from te_match.common import progress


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

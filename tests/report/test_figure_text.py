"""The text of figures: the doubts beneath them, and the user's own words."""

import numpy as np
import pytest
from matplotlib import cbook, pyplot
from matplotlib.text import Text

from te_match import MatchATET, MatchPanel, NotApplicableError
from te_match.analyses.subgroups.notes import MatchesCross, NoMatchWithinLevel, SmallSubgroup
from te_match.common.notes import Label
from te_match.report.figures import axes, mark_doubts
from tests.helpers import ignores_doubts, simulated

pytestmark = ignores_doubts

DOLLARS = "$20k_to_$50k"
DATA = simulated(300).assign(band=lambda frame: np.array([DOLLARS, "high", "low"])[frame["g"]])
DOUBTS = [MatchesCross("sex", 0.5, False).about(Label("lead", 1)), SmallSubgroup()]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_nothing_is_written_without_a_warning():
    ax = axes(None, 3)
    mark_doubts(ax, [NoMatchWithinLevel("dose")])
    assert not ax.texts
    assert ax.figure.get_figheight() == 3


@pytest.mark.parametrize("layout", ["ours", None, "constrained", "tight"])
def test_the_doubts_of_several_results_stand_beneath_the_axes_and_within_the_figure(layout):
    ax = axes(None, 2) if layout == "ours" else pyplot.subplots(figsize=(4, 3), layout=layout)[1]
    ax.set_xlabel("Effect")
    mark_doubts(ax, DOUBTS, "First")
    mark_doubts(ax, DOUBTS, "First")
    mark_doubts(ax, DOUBTS[1:], "Second")
    ax.figure.draw_without_rendering()
    [block] = ax.texts
    assert " ".join(block.get_text().split()) == (
        f"First. For lead = 1: {MatchesCross.for_paper} First. {SmallSubgroup.finding} "
        f"Second. {SmallSubgroup.finding}"
    )
    box = block.get_window_extent()
    assert 0 <= box.y0 < box.y1 < ax.xaxis.label.get_window_extent().y0
    assert 0 <= box.x0 < box.x1 <= ax.figure.bbox.x1


def test_dollar_signs_stay_text():
    res = MatchATET.from_formula("y ~ d | a + band", DATA).fit()
    labels = {"a": DOLLARS, "band": DOLLARS, "y": DOLLARS, "treated": DOLLARS}
    figures = [
        res.plot(label=DOLLARS),
        res.plot_balance(labels=labels),
        res.plot_overlap(variable="a", labels=labels),
        res.plot_overlap(variable="band", labels=labels),
        res.subgroups("band").plot(label=DOLLARS),
        res.subgroups("band").plot(label=DOLLARS, labels=labels),
    ]
    for ax in figures:
        ax.figure.draw_without_rendering()
        with_dollars = [text for text in ax.figure.findobj(Text) if "20k" in text.get_text()]
        assert with_dollars
        for text in with_dollars:
            assert not (text.get_parse_math() and cbook.is_math_text(text.get_text()))


@pytest.mark.parametrize("plot", ["plot_balance", "plot_overlap"])
def test_a_design_without_variables_has_no_balance_or_overlap_to_plot(plot):
    unit, time = np.divmod(np.arange(120), 4)
    data = {"unit": unit, "time": time, "d": (unit < 10) & (time > 1), "y": np.sin(unit * time)}
    panel = MatchPanel.from_formula("y ~ d | 1", data, unit="unit", time="time", leads=[0])
    with pytest.raises(NotApplicableError, match="no covariates"):
        getattr(panel, plot)()

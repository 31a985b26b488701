"""The overlap plot where treated units are the matches, and are scarce."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from te_match import MatchATC
from tests.helpers import ignores_doubts


@ignores_doubts
def test_the_count_of_scarce_treated_units_is_written_above_the_bars():
    treated = np.r_[np.linspace(0, 1, 997), 10, 10, 10]
    controls = np.r_[np.linspace(0, 1, 100), np.full(100, 10)]
    data = pd.DataFrame({"d": [1] * 1000 + [0] * 200, "x": np.r_[treated, controls]})
    ax = MatchATC.from_formula("~ d | x", data).plot_overlap(variable="x")
    pyplot.close(ax.figure)
    [count] = [text for text in ax.texts if text.get_text() == "3"]
    x, y = ax.transData.inverted().transform(count.get_transform().transform(count.get_position()))
    assert x > 9
    assert ax.dataLim.y1 < y <= ax.get_ylim()[1]

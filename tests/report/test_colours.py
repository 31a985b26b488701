"""Each arm has one colour, which means nothing else in the figures of a design."""

import numpy as np
from matplotlib import pyplot
from matplotlib.colors import to_rgb

from te_match import MatchATET
from tests.helpers import ignores_doubts, simulated


def colours(ax):
    found = {}
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        artist = handle[0] if isinstance(handle, tuple) else handle
        if hasattr(artist, "get_color"):
            found[label.lower()] = to_rgb(artist.get_color())
        else:
            found[label.lower()] = to_rgb(
                artist.get_facecolor() if artist.get_fill() else artist.get_edgecolor()
            )
    return found


@ignores_doubts
def test_the_arms_keep_their_colours_in_every_figure():
    data = simulated(200).assign(time=lambda f: np.exp(f["y"] / 4), died=lambda f: f.index % 4 > 0)
    design = MatchATET.from_formula("~ d | a + C(g)", data)
    survival = design.survival("time", "died")
    figures = [design.plot_overlap(), design.plot_overlap(variable="g"), survival.plot()]
    shown = list(map(colours, figures))
    by_arm = [
        {colour for own in shown for label, colour in own.items() if arm in label}
        for arm in ("treated", "control")
    ]
    stages = set(colours(design.plot_balance()).values())
    pyplot.close("all")
    assert all(len(own) >= 2 for own in shown)
    assert list(map(len, by_arm)) == [1, 1]
    assert len(by_arm[0] | by_arm[1] | stages) == 4

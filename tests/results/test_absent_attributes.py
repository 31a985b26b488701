"""``hasattr`` answers no for a name that a result lacks, as notebooks and libraries expect."""

import pytest

from te_match import MatchATET, pool
from tests.analyses.panel.test_subset import DATA, panel
from tests.helpers import ignores_doubts, simulated

pytestmark = ignores_doubts


def model():
    data = simulated().eval("time = exp(b)").eval("event = w > 1")
    return MatchATET.from_formula("y ~ d | a + b", data)


HOLDERS = {
    "model": model,
    "flow": lambda: model().flow(),
    "fit": lambda: model().fit(),
    "subgroups": lambda: model().fit().subgroups("g"),
    "survival": lambda: model().survival("time", "event"),
    "pooled survival": lambda: pool([model(), model()]).survival("time", "event"),
    "panel": lambda: panel(DATA),
    "event study": lambda: panel(DATA).fit(),
    "average": lambda: panel(DATA).fit().average(),
}


@pytest.mark.parametrize("kind", HOLDERS)
def test_an_unknown_name_is_absent(kind):
    holder = HOLDERS[kind]()
    for name in ("x", "_x", "__wrapped__", "_repr_png_"):
        assert not hasattr(holder, name)
    assert hasattr(holder, "summary")


def test_a_flow_lists_its_formats():
    assert {"as_latex", "treated"} <= set(dir(model().flow()))

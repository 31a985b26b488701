import os

import matplotlib
import pytest
from hypothesis import settings

from te_match.r import session

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")

_R_SKIP = "live R test"


@pytest.fixture(scope="session")
def live_r():
    """Skip without R, unless TE_MATCH_REQUIRE_R is set."""
    try:
        session.connect()
    except ImportError as error:
        if os.environ.get("TE_MATCH_REQUIRE_R"):
            pytest.fail(f"The live R tests are required. {error}")
        pytest.skip(f"{_R_SKIP}: {error}")


def pytest_terminal_summary(terminalreporter):
    skipped = [r for r in terminalreporter.stats.get("skipped", []) if _R_SKIP in str(r.longrepr)]
    if skipped:
        terminalreporter.write_line(
            f"The {len(skipped)} LIVE R TESTS WERE SKIPPED: R, Matching or rpy2 is missing. "
            "The comparison with R's frozen output does not need them. See docs/development.md.",
            yellow=True,
            bold=True,
        )

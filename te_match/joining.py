"""Join separate results into one set of effects."""

from collections.abc import Mapping
from typing import Any

from te_match.effects import Effects
from te_match.exceptions import OptionError
from te_match.followup.joint import Fitted, join
from te_match.results import MatchResults


def joint(results: Mapping[Any, MatchResults]) -> Effects:
    """The joint covariance of several results from one frame, like Stata's ``suest``.

    The results may be for different outcomes, designs or estimands, and for different parts of
    the frame. Each keeps its own standard error.

    Parameters
    ----------
    results : dict
        ``{label: results}``, each fitted by "sandwich" or "ai", and all with the same clusters.

    Returns
    -------
    Effects
        With tests of any restriction, simultaneous intervals, a table and a forest plot.

    Raises
    ------
    DataError
        If rows with the same index label differ between the results' data.
    NotApplicableError
        If the results differ in their clusters, target or alternative, or have no standard error.

    Examples
    --------
    >>> import te_match
    >>> from causaldata import nhefs_complete
    >>> data = nhefs_complete.load_pandas().data
    >>> formula = "~ qsmk | sex + age + wt71"
    >>> design = te_match.MatchATET.from_formula(formula, data, preset="recommended")
    >>> both = te_match.joint({y: design.with_outcome(y).fit() for y in ("wt82_71", "death")})
    >>> bool(both.wald_test("wt82_71 = 0, death = 0").pvalue < 0.001)
    True
    """
    if not isinstance(results, Mapping) or not results:
        raise OptionError("joint takes a dict of results by label, such as {'cost': cost_results}.")
    for label, res in results.items():
        if not isinstance(res, MatchResults):
            raise OptionError(
                f"joint takes the results of fit(), but {label!r} is a {type(res).__name__}."
            )
    return Effects(
        join({label: Fitted(res._estimate, res._found) for label, res in results.items()})
    )

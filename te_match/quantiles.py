"""Quantile treatment effects."""

from typing import TYPE_CHECKING

import pandas as pd

from te_match.common.checks import check_flag
from te_match.effects import Effects
from te_match.followup.estimates import Estimates
from te_match.report.quantiles import plot_quantiles
from te_match.report.tables import number_format

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class QuantileEffects(Effects):
    """The `Effects` on several quantiles, which `MatchResults.quantiles` returns.

    Examples
    --------
    >>> from te_match import MatchATET, simulation
    >>> data = simulation.FermanDesign(n_treated=200, n_controls=2000, effect=1).sample(0)
    >>> effects = MatchATET.from_formula("y ~ d | x", data).fit().quantiles([0.25, 0.5, 0.75])
    >>> effects.params.round(1).to_dict()
    {0.25: 0.7, 0.5: 1.0, 0.75: 1.2}
    >>> effects.arms.loc[0.5].round(1).to_dict()
    {'treated': 1.0, 'control': -0.0}
    """

    def __init__(self, estimates: Estimates, arms: pd.DataFrame) -> None:
        self._estimates, self._arms = estimates, arms

    @property
    def arms(self) -> pd.DataFrame:
        """Each arm's own quantiles, in the columns ``treated`` and ``control``."""
        return self._arms.copy()

    def plot(
        self, ax: "Axes | None" = None, *, alpha: float = 0.05, simultaneous: bool = True
    ) -> "Axes":
        """The effects against their probabilities, with bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        alpha : float
            The bands' level.
        simultaneous : bool
            Whether to draw the band that covers all these quantiles at once behind the other.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from te_match import MatchATET, simulation
        >>> data = simulation.FermanDesign(n_treated=200, n_controls=2000, effect=1).sample(0)
        >>> effects = MatchATET.from_formula("y ~ d | x", data).fit().quantiles([0.25, 0.5, 0.75])
        >>> effects.plot().get_xlabel()
        'Quantile'
        """
        check_flag("simultaneous", simultaneous)
        return plot_quantiles(self._estimates, ax, alpha, simultaneous=simultaneous)

    def _columns(self) -> dict[str, list[str]]:
        number = number_format(sorted(self._estimates.distribution.std_errors))
        return super()._columns() | {arm: list(map(number, self._arms[arm])) for arm in self._arms}

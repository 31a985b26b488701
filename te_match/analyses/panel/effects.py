"""The effects at each lead: an event study."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from te_match.analyses.panel.changes import describe_leads
from te_match.common.checks import check_flag
from te_match.effects import Effects
from te_match.exceptions import NotApplicableError
from te_match.followup.estimates import Estimates
from te_match.report.event_study import plot_event_study
from te_match.report.tables import format_pvalue, number_format
from te_match.results import MatchResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from te_match.model.panel import MatchPanel
    from te_match.report.render import MatchSummary

# A standard error below this share of the largest is rounding error.
_ROUNDING = 1e-9


class PanelEffects(Effects):
    """The `Effects` by lead that `MatchPanel.fit` returns.

    Lead 0 is the period of the event. Lead -1 is where each change starts, so it has no row. In a
    restriction, write a lead as in ``"lead[0] = lead[2]"``.

    Attributes
    ----------
    model : MatchPanel

    Examples
    --------
    >>> from causaldata import castle
    >>> from te_match import MatchPanel
    >>> states = castle.load_pandas().data
    >>> panel = MatchPanel.from_formula(
    ...     "l_homicide ~ post | 1", states, unit="sid", time="year", leads=range(-3, 2)
    ... )
    >>> print(f"{panel.fit().pretrend_pvalue:.2f}")
    0.10
    """

    def __init__(
        self,
        model: "MatchPanel",
        estimates: Estimates,
        average: MatchResults | None,
        matched_on: Sequence[int],
    ) -> None:
        self.model, self._average = model, average
        self._is_matched_on = estimates.index.isin(matched_on)
        super().__init__(_without_rounding_error(estimates, self._is_matched_on))

    def average(self) -> MatchResults:
        """The effect on the mean change over the leads from 0 on.

        It is the mean of those leads' estimates. With a ``bias_model`` other than "linear" it can
        differ from that a little, because the mean change gets a regression of its own.

        Returns
        -------
        MatchResults
            For the stacked rows, which are labelled by unit and period. Its ``subgroups`` by the
            time variable are the effects by cohort.

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data
        >>> effects = MatchPanel.from_formula(
        ...     "l_homicide ~ post | 1", states, unit="sid", time="year", leads=[0, 1]
        ... ).fit()
        >>> print(f"{effects.average().params.item():.3f}, {effects.params.mean():.3f}")
        0.025, 0.025
        """
        if self._average is None:
            raise NotApplicableError(
                "The average is over the leads from 0 on, and all of these leads are negative."
            )
        return self._average

    @property
    def pretrend_pvalue(self) -> float:
        """For the null of no effect at any negative lead, other than those that were matched on.

        NaN if there is no such lead, or if there are too few events to test them together.
        """
        if len(tested := self._tested()):
            with suppress(NotApplicableError):
                distribution = self._estimates.distribution.take(tested)
                return distribution.wald(np.eye(len(tested)), np.zeros(len(tested))).pvalue
        return np.nan

    def summary(
        self, alpha: float = 0.05, simultaneous: bool = False, *, title: str | None = None
    ) -> "MatchSummary":
        """The design, what became of its events, and the effect at each lead.

        Parameters
        ----------
        alpha, simultaneous, title
            As for `Effects.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data
        >>> panel = MatchPanel.from_formula(
        ...     "l_homicide ~ post | 1", states, unit="sid", time="year", leads=range(-3, 2)
        ... )
        >>> print(panel.fit().summary().as_text().splitlines()[0].strip())
        Effect of post on l_homicide by lead, by matching
        """
        from te_match.report.panel_summary import headed_by

        return headed_by(self.model._grids(), super().summary(alpha, simultaneous, title=title))

    def plot(
        self, ax: "Axes | None" = None, *, alpha: float = 0.05, simultaneous: bool = True
    ) -> "Axes":
        """The event-study plot: the effect at each lead, with its intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        alpha : float
            The intervals' level.
        simultaneous : bool
            Whether to draw the band that covers all leads at once behind the pointwise one.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data
        >>> panel = MatchPanel.from_formula(
        ...     "l_homicide ~ post | 1", states, unit="sid", time="year", leads=range(-3, 2)
        ... )
        >>> panel.fit().plot().get_ylabel()
        'Effect on l_homicide'
        """
        check_flag("simultaneous", simultaneous)
        return plot_event_study(
            self._estimates, self._is_matched_on, ax, alpha, simultaneous=simultaneous
        )

    def _tested(self) -> np.ndarray:
        has_error = self._estimates.distribution.std_errors > 0
        return np.flatnonzero((self._estimates.index < 0) & ~self._is_matched_on & has_error)

    def _tests(self) -> list[str]:
        leads, sentences = self._estimates.index, []
        if self._average is not None and (leads >= 0).sum() > 1:
            value, found = self._average.params.item(), self._average._found
            number = number_format([found.std_error, value])
            sentences.append(
                f"Average over {describe_leads(leads[leads >= 0])}: {number(value)} (std err "
                f"{number(found.std_error)}, p-value {format_pvalue(found)})."
            )
        if len(tested := self._tested()):
            shown = format_pvalue(self.pretrend_pvalue) or "not available with so few events"
            sentences.append(
                f"Test of parallel trends at {describe_leads(leads[tested])}: p-value {shown}."
            )
        elif leads[0] < 0:
            sentences.append("No negative lead is left to test parallel trends.")
        return sentences


def _without_rounding_error(estimates: Estimates, is_matched_on: np.ndarray) -> Estimates:
    """A change that the bias regression holds among its terms is 0, and has nothing to test."""
    found = estimates.distribution
    size = _ROUNDING * np.nanmax(found.std_errors)
    is_zero = is_matched_on & (found.std_errors < size) & (np.abs(found.values) < size)
    covariance = np.where(is_zero | is_zero[:, None], np.nan, found.covariance)
    values = np.where(is_zero, 0, found.values)
    return replace(estimates, distribution=replace(found, values=values, covariance=covariance))

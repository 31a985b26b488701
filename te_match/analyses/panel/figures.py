"""The two figures of an event study, which the whole study and its groups both draw."""

from typing import TYPE_CHECKING, Any

from te_match.analyses.panel.arm_means import ArmMeans, plot_arm_means
from te_match.analyses.panel.plot import as_variable
from te_match.analyses.panel.study import PanelStudy
from te_match.common.checks import check_text
from te_match.report.figures import mark_doubts
from te_match.report.variable_labels import Labels
from te_match.results.effects import Effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EventStudyFigures(Effects):
    """The base class of the `Effects` by lead: it plots them, and the means behind them."""

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = True,
        label: str | None = None,
        color: Any = None,
        labels: Any = None,
    ) -> "Axes":
        """The event-study plot: the effect at each lead with its intervals, and any doubts beneath.

        Parameters
        ----------
        ax, alpha, simultaneous, label, color
            As for `Effects.plot`.
        labels : dict, optional
            The text to show for the outcome, the treatment and any groups, as for `balance_table`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data
        >>> effects = MatchPanel.from_formula(
        ...     "l_homicide ~ post | 1", states, unit="sid", time="year", leads=range(-3, 2)
        ... ).fit()
        >>> effects.plot(labels={"l_homicide": "log homicide rate"}).get_ylabel()
        'Effect on log homicide rate'
        """
        check_text(label=label)
        bands = self._fits.bands(alpha, simultaneous)
        ax = self._draw(ax, bands, label=label, color=color, labels=self._figure_labels(labels))
        mark_doubts(ax, self._notes, label)
        return ax

    def plot_means(self, ax: "Axes | None" = None, *, labels: Any = None) -> "Axes":
        """Plot the mean outcome of the events and their matches, at each lead and the base period.

        The gap between the two lines at a lead, less their gap in the base period, is that lead's
        estimate before any bias regression. If there is such a regression, a dotted line shows the
        matches after it, and gives the estimate in the same way. Any doubts are written beneath.

        With ``balanced=False`` each lead has its own events and matches, whose levels may differ
        from those of other leads. Each point is then the arm's mean change to that lead, added to
        the arm's base-period mean over all the leads.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        labels : dict, optional
            As for `plot`. The keys "treated" and "control" name the arms.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data
        >>> effects = MatchPanel.from_formula(
        ...     "homicide ~ post | 1", states, unit="sid", time="year", leads=[0, 1]
        ... ).fit()
        >>> treated, matches = effects.plot_means().lines[:2]
        >>> gaps = treated.get_ydata() - matches.get_ydata()
        >>> (gaps[1:] - gaps[0]).round(2).tolist() == effects.params.round(2).tolist()
        True
        """
        checked = self._figure_labels(labels)
        paths = self._arm_means(checked)
        ax = plot_arm_means(ax, self._whole_study, paths, checked, self.n_imputations)
        # Some doubts speak of intervals, which this figure lacks, so each says what it is about.
        mark_doubts(ax, self._notes, "Note on the estimates")
        return ax

    @property
    def _whole_study(self) -> PanelStudy:
        """The study of all leads and groups, in the first of any imputed frames."""
        raise NotImplementedError

    def _arm_means(self, labels: Labels) -> list[ArmMeans]:
        """The arms' paths in each group, or in the whole study."""
        raise NotImplementedError

    def _figure_labels(self, given: Any) -> Labels:
        """The user's labels, after a warning of any key that misspells a name in the figures."""
        study = self._whole_study
        names = [study.outcome_name, study.events.treatment_name, "treated", "control"]
        names += self._fits.first.index.names[:-1]
        return self._labels(given, [as_variable(str(name)) for name in names])

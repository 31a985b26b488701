"""The effects at each lead: an event study."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from te_match.analyses.one_effect import MatchResults
from te_match.analyses.panel import remarks
from te_match.analyses.panel.build import refuse_split_units
from te_match.analyses.panel.changes import describe_leads
from te_match.analyses.panel.study import PanelStudy
from te_match.common.arrays import Bools, Floats, Ints
from te_match.common.notes import Note
from te_match.data.outcome import Outcome
from te_match.exceptions import NotApplicableError
from te_match.inference.base import Method, apply_method
from te_match.inference.references import Normal
from te_match.report.figures import GREY, axes, legend, wrapped
from te_match.report.grid import Grid
from te_match.report.intervals import plot_estimates
from te_match.report.methods.words import pvalue_clause
from te_match.report.tables import format_pvalue, number_format
from te_match.report.variable_labels import Labels
from te_match.results import summary
from te_match.results.call import Step
from te_match.results.effects import Effects
from te_match.results.fits import Fits
from te_match.results.result import fits_of
from te_match.results.statistic import Mean
from te_match.results.study import NO_STANDARD_ERROR, Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A standard error below this share of the largest is rounding error.
_ROUNDING = 1e-9
_REFERENCE_LEAD = -1
# With more leads than this, matplotlib chooses which to label.
_MOST_TICKS = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class LeadFits(Fits):
    """The fit at each lead in one frame, with the study that they came from."""

    study: PanelStudy
    # For the mean change over the leads from 0 on; None if there are none.
    average: Fit | None


class PanelEffects(Effects):
    """The `Effects` by lead that `MatchPanel.fit` returns.

    Lead 0 is the period of the event. Lead -1 is where each change starts, so it has no row. In a
    restriction, write a lead as in ``"lead[0] = lead[2]"``.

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

    _for_one_estimate = "Use average() first."

    @property
    def model(self) -> Any:
        """The `MatchPanel` that was fitted."""
        studies = [fits.study for fits in self._lead_fits]
        return studies[0].model_class._holding(studies)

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
        averages = [fits.average for fits in self._lead_fits if fits.average is not None]
        if not averages:
            raise NotApplicableError(
                "The average is over the leads from 0 on, and all of these leads are negative."
            )
        return MatchResults._holding(map(Fits.single, averages))

    @property
    def pretrend_pvalue(self) -> float:
        """For the null of no effect at any negative lead, other than those that were matched on.

        NaN if there is no such lead, or if there are too few events to test them together.
        """
        return self._joint_pvalue(self._tested, np.eye(len(self._tested)))

    @property
    def _lead_fits(self) -> tuple[LeadFits, ...]:
        return cast(tuple[LeadFits, ...], self._parts)

    @property
    def _is_matched_on(self) -> Bools:
        return self._fits.first.index.isin(self._lead_fits[0].study.leads_matched_on)

    @property
    def _tested(self) -> Ints:
        is_earlier = self._fits.first.index < 0
        return np.flatnonzero(is_earlier & ~self._is_matched_on & (self._fits.std_errors > 0))

    def _heading(self) -> list[Grid]:
        studies = [fits.study for fits in self._lead_fits]
        return summary.heading(studies, studies[0].outcome_name, {})

    def _test_sentences(self) -> Iterator[str]:
        leads = self._fits.first.index
        if (leads >= 0).sum() > 1:
            average = fits_of(self.average())
            [found] = average.findings
            number = number_format([found.std_error, average.values[0]])
            yield (
                f"Average over {describe_leads(leads[leads >= 0])}: {number(average.values[0])} "
                f"(std err {number(found.std_error)}, p-value {format_pvalue(found)})."
            )
        if len(self._tested):
            shown = format_pvalue(self.pretrend_pvalue) or "not available with so few events"
            tested = describe_leads(leads[self._tested])
            yield f"Test of parallel trends at {tested}: p-value {shown}."
        elif leads[0] < 0:
            yield "No negative lead is left to test parallel trends."

    def _result_sentences(self, alpha: float, labels: Labels) -> Iterator[str]:
        yield from super()._result_sentences(alpha, labels)
        if shown := format_pvalue(self.pretrend_pvalue):
            leads = describe_leads(self._fits.first.index[self._tested])
            yield f"A test of parallel trends at {leads} gave {pvalue_clause(shown)}."

    def _draw(self, ax: "Axes | None", bands: dict[str, Floats], **style: Any) -> "Axes":
        fits = self._fits
        leads = fits.first.index.to_numpy()
        is_hollow = self._is_matched_on
        ax = axes(ax, 4.0)
        plot_estimates(
            ax, leads, fits.values, bands, np.zeros(1), upright=True, is_hollow=is_hollow, **style
        )
        ax.axvline(-0.5, color=GREY, linewidth=0.8, linestyle="--")
        ax.plot(_REFERENCE_LEAD, 0, "s", color=GREY, markersize=5, label="Reference period")
        if is_hollow.any():
            name = "Matched on: no test of trends"
            ax.plot([], [], "o", color=GREY, markerfacecolor="white", label=name)
        first = min(leads[0], _REFERENCE_LEAD)
        last = max(leads[-1], 0)
        if last - first < _MOST_TICKS:
            ax.set_xticks(range(first, last + 1))
        else:
            ax.locator_params("x", integer=True)
        ax.set_xlim(first - 0.6, last + 0.6)
        ax.set_xlabel("Periods since the treatment began")
        ax.set_ylabel(wrapped(fits.first.quantity))
        legend(ax)
        return ax


def lead_fits(study: PanelStudy, method: Method, stacked_class: type) -> LeadFits:
    """``stacked_class`` shows the stacked rows as a cross-section, which the average's model is."""
    found = apply_method(method, study.estimate)
    changes = study.changes
    assert changes is not None and found.clusters is not None
    positions = study.estimate.sample.positions
    refuse_split_units(study.events, positions, found.clusters.codes, found.clusters.name)
    window = study.events.window
    fits = []
    for lead in window.leads:
        values = changes.mean_over(study.events.stack.rows[positions], [lead])
        own = study.estimating(Mean(Outcome(changes.label([lead]), values)))
        fits.append(Fit(own, apply_method(method, own.estimate)))
    rounding = _ROUNDING * np.nanmax([fit.found.std_error for fit in fits])
    average = replace(study, model_class=stacked_class).fitted_by(
        Step("effects", ".fit"), Step("res", ".average")
    )
    return LeadFits(
        fits=tuple(
            _showing_balance(fit, rounding) if lead in study.leads_matched_on else fit
            for lead, fit in zip(window.leads, fits, strict=True)
        ),
        index=pd.Index(window.leads, name="lead"),
        title=f"Effect of {study.events.treatment_name} on {changes.name} by lead, by matching",
        quantity=f"Effect on {changes.name}",
        steps=study.call.to_result(method),
        remarks=tuple(remarks.outcome_notes(changes.name, study.outcome_lags, window.leads)[-1:])
        if study.leads_matched_on
        else (),
        study=study,
        average=Fit(average, found) if window.later_leads else None,
    )


def _showing_balance(fit: Fit, rounding: float) -> Fit:
    """Doubts about a lead's bias are beside the point if it only shows balance."""
    if not max(fit.found.std_error, abs(fit.value)) < rounding:
        return Fit(fit.study, replace(fit.found, remarks=()))
    text = "The bias regression holds this change among its terms, so it is 0 and has no error."
    found = fit.found.restated(Normal(0.0, np.nan), [Note(NO_STANDARD_ERROR, text)])
    return Fit(fit.study, found, fit.estimate.design.is_focal)

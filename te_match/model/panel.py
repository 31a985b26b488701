"""The model for panels. It makes the stacked rows, and `MatchATET` does the rest."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self, Unpack

import numpy as np
import pandas as pd
import patsy

from te_match.analyses.panel import remarks
from te_match.analyses.panel.average import AverageResults, first_step, outcome_step
from te_match.analyses.panel.balance import balance_by_lag, further_terms, with_lags
from te_match.analyses.panel.build import PanelEvents, has_terms, prepare, refuse_split_units
from te_match.analyses.panel.changes import Changes
from te_match.analyses.panel.effects import PanelEffects
from te_match.analyses.panel.events import Window
from te_match.analyses.panel.lags import Lags
from te_match.analyses.panel.layout import Panel
from te_match.common.arrays import Ints
from te_match.common.checks import check_choice, check_known
from te_match.common.notes import Note, counted, raise_warnings
from te_match.data.formula import lookup, missing_bar, parse_formula, single_factor, with_left_side
from te_match.data.options import Wanted
from te_match.data.outcome import Outcome
from te_match.data.sample import Columns
from te_match.data.source import Source
from te_match.estimation.estimate import estimate_effect, model_notes
from te_match.exceptions import DataError, FormulaError, NotApplicableError, OptionError
from te_match.explicit_call import Step
from te_match.followup.joint import Fitted, join
from te_match.inference.base import Method, apply_method
from te_match.inference.registry import build_method
from te_match.model.models import MatchATET
from te_match.model.options import DEFAULTS, ModelOptions, spelling_out_options
from te_match.report import rows
from te_match.views import DesignViews, estimate_of

if TYPE_CHECKING:
    from te_match.report.render import Grid, MatchSummary


class MatchPanel(DesignViews):
    """The effect of starting a treatment, for units that start it in different periods.

    An event is a unit that is untreated in period t - 1 and treated in t. It is matched to
    candidates in the same period with the same history of treatment, and the effect at a lead f
    compares their changes y(t + f) - y(t - 1). Build one with `from_formula`.

    Weights and other results by row are labelled by unit and period t. Every attribute returns a
    fresh copy.

    Attributes
    ----------
    formula : str

    Examples
    --------
    >>> from causaldata import castle
    >>> from te_match import MatchPanel
    >>> states = castle.load_pandas().data
    >>> panel = MatchPanel.from_formula(
    ...     "l_homicide ~ post | 1", states, unit="sid", time="year", leads=range(-3, 2)
    ... )
    >>> panel
    <MatchPanel: l_homicide ~ post | 1, 20 events>
    >>> panel.events.head(2)
       unit  time status
    0     1  2007   used
    1     2  2007   used
    """

    formula: str
    _study: PanelEvents
    _changes: Changes | None
    # The model on the stacked rows. Its outcome is the mean change over the leads from 0 on.
    _stacked: MatchATET
    _notes: list[Note]
    _leads_matched_on: list[int]
    # The calls that made it, for `describe`.
    _steps: list[Step]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        raise OptionError("Build the model with MatchPanel.from_formula(formula, data, ...).")

    @classmethod
    @spelling_out_options
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        unit: str,
        time: str,
        leads: Iterable[int],
        history: int = 1,
        controls: Literal["clean", "never", "current"] = "clean",
        eval_env: Any = 0,
        **options: Unpack[ModelOptions],
    ) -> Self:
        """Find the events in a panel, and match each to candidates in its period.

        Parameters
        ----------
        formula : str
            ``"outcome ~ treatment | covariates"``, where the treatment is 1 while a unit is
            treated. Covariates are read in the period before the event, and ``lag(v, k)`` is v
            k periods before the event. ``"| 1"`` takes all candidates, and
            ``"~ treatment | covariates"`` makes a design.
        data : DataFrame
            From pandas or polars, with a row for each unit and period, in any order. A period
            that a unit lacks is a gap. The data are never changed.
        unit, time : str
            The names of columns, or of levels of the index. Time may be numbers, dates or
            periods, at any regular step.
        leads : iterable of int
            The periods at which to estimate the effect, counted from the event, as in
            ``range(-3, 5)``. Lead -1 is left out. An event or candidate needs the outcome at all.
        history : int
            The number of periods before the event in which a candidate's treatment must be the
            same as the treated unit's.
        controls : {"clean", "never", "current"}
            Candidates stay untreated through the last lead, in every period, or only in the
            period of the event.
        eval_env : int or patsy.EvalEnvironment
            As for `MatchATET.from_formula`.
        **options

        Returns
        -------
        MatchPanel

        Raises
        ------
        DataError
            If a unit has two rows in one period, the step of time cannot be told, or no event
            can be used.

        Notes
        -----
        The columns and values that options name are read in the period before the event, and
        ``lag()`` may be used wherever a column is named. ``cluster`` is the unit by default, and
        may be any groups of whole units.

        References
        ----------
        Imai, K., Kim, I. S. and Wang, E. H. (2023). Matching methods for causal inference with
        time-series cross-sectional data. American Journal of Political Science 67, 587-605.

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data
        >>> panel = MatchPanel.from_formula(
        ...     "l_homicide ~ post | poverty + lag(unemployrt, 2)", states,
        ...     unit="sid", time="year", leads=range(-3, 3), n_neighbors=4, bias_adjust=True,
        ... )
        >>> panel.events["status"].value_counts().to_dict()
        {'used': 18, 'outside the window': 3}
        >>> panel.fit().params.index.tolist()
        [-3, -2, 0, 1, 2]
        """
        if not isinstance(formula, str):
            raise FormulaError(
                f"The first argument is the formula, such as 'y ~ d | x'; "
                f"got {type(formula).__name__}."
            )
        if (parsed := parse_formula(formula)).without_bar is not None:
            raise missing_bar(formula, left_is_binary=False)
        check_known(cls.__name__, options, [*DEFAULTS, "leads", "history", "controls"])
        check_choice("missing", missing := options.get("missing", "drop"), ("drop", "raise"))
        window = Window.of(leads, history, controls)
        if eval_env == -1:
            eval_env = patsy.EvalEnvironment([{}])
        environment = patsy.EvalEnvironment.capture(eval_env, reference=1)
        panel = Panel(Source(data), unit, time, missing)
        study, changes, call = prepare(panel, window, parsed, environment, options)
        stacked = MatchATET.__new__(MatchATET)
        stacked._match(call.source, call.formula, environment, call.options)
        sample = stacked._design.sample
        assert sample.clusters is not None
        refuse_split_units(study, sample.positions, sample.clusters.codes, sample.clusters.name)
        model = cls.__new__(cls)
        model._hold(formula, study, changes, stacked)
        model._steps = [first_step(formula, study, options, stacked)]
        raise_warnings(model._notes)
        return model

    def with_outcome(self, outcome: Any, **options: Any) -> Self:
        """A model for an outcome on these same matches.

        Parameters
        ----------
        outcome : str or array_like
            A column's name, an expression, or a value for each row of the panel. Every matched
            event and every match needs it at each lead and in the period before the event.
        **options
            ``bias_adjust``, ``bias_model`` and ``bias_sample``; those not given carry over.

        Returns
        -------
        MatchPanel

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data
        >>> design = MatchPanel.from_formula(
        ...     "~ post | poverty", states, unit="sid", time="year", leads=[0, 1], n_neighbors=4
        ... )
        >>> design.with_outcome("np.log(burglary)").fit().nobs.tolist()
        [20, 20]
        """
        study, environment = self._study, patsy.EvalEnvironment.capture(1)
        changes, step = self._read_changes(outcome, environment), outcome_step(outcome, options)
        stacked = copy.copy(self._stacked)
        if has_terms(options.get("bias_adjust")):
            lags = Lags(study.panel, environment)
            terms = lags.add_option_terms(options["bias_adjust"], "bias_adjust")
            stacked._design = with_lags(study, self._design, lags)
            study = replace(study, conditioned_on=study.conditioned_on | {*lags.origins.values()})
            options["bias_adjust"] = lags.text(terms)
        leads = study.window.later_leads or study.window.leads
        mean = changes.mean_over(study.stack.rows, leads)
        mean[~changes.are_known(study.stack.rows, study.window.leads)] = np.nan
        used = np.unique(self._design.sample.positions[self._design.unit_weights > 0])
        if len(lacking := used[np.isnan(mean[used])]):
            first = study.panel.describe(study.stack.rows[lacking[0]])
            raise DataError(
                f"{changes.name!r} is missing within the window for {len(lacking):,} of the events "
                f"and their matches, such as {first}. Leaving them out would change the matches. "
                "Name the outcome in the formula, and match again."
            )
        values = pd.Series(mean, study.panel.labels(study.stack.rows), name=changes.label(leads))
        model = copy.copy(self)
        formula = with_left_side(self.formula, changes.name)
        model._hold(formula, study, changes, stacked.with_outcome(values, **options))
        model._steps = [*self._steps, step]
        return model

    def fit(self, inference: str | Method = "sandwich", **options: Any) -> PanelEffects:
        """Estimate the effect at each lead, with their joint covariance.

        Parameters
        ----------
        inference : str or Method
            "sandwich", which is also what "auto" stands for, since no other method gives a joint
            covariance that allows for a unit's repeated rows. For other methods on the average,
            see ``fit().average().compare()``.
        **options
            That method's options: ``null``, ``alternative``, ``cluster`` or ``conditional``.

        Returns
        -------
        Effects
            By lead, with ``average()``, ``pretrend_pvalue`` and the event-study ``plot()``.

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data
        >>> effects = MatchPanel.from_formula(
        ...     "l_homicide ~ post | 1", states, unit="sid", time="year", leads=range(-3, 2)
        ... ).fit()
        >>> effects.params.round(2).to_dict()
        {-3: -0.01, -2: -0.09, 0: 0.04, 1: 0.01}
        """
        mean, changes, window = estimate_of(self), self._changes, self._study.window
        assert changes is not None
        method = build_method("sandwich" if inference == "auto" else inference, options)
        if method.name != "sandwich":
            raise NotApplicableError(
                "A panel needs a joint covariance of the leads that is clustered by unit, which "
                f"{method.name!r} does not give. Use fit(). For other methods, use "
                "fit().average().compare()."
            )
        found = apply_method(method, mean)
        assert found.clusters is not None
        positions = mean.sample.positions
        refuse_split_units(self._study, positions, found.clusters.codes, found.clusters.name)
        fits = {}
        for lead in window.leads:
            values = changes.mean_over(self._study.stack.rows[positions], [lead])
            outcome = Outcome(changes.label([lead]), values)
            estimate = estimate_effect(mean.design, outcome, mean.adjustment)
            own = apply_method(method, estimate)
            # Doubts about a lead's bias are beside the point if it only shows balance.
            own = replace(own, remarks=()) if lead in self._leads_matched_on else own
            fits[lead] = Fitted(estimate, own)
        joined = join(fits, name="lead")
        raised = model_notes(self._design, mean.adjustment, mean)
        raise_warnings(note for note in joined.notes if note not in raised)
        estimates = replace(
            joined,
            title=f"Effect of {self._study.treatment_name} on {changes.name} by lead, by matching",
            quantity=f"Effect on {changes.name}",
            notes=(*self._notes, *joined.notes),
        )
        average = AverageResults(self, found) if window.later_leads else None
        return PanelEffects(self, estimates, average, self._leads_matched_on)

    def summary(self) -> "MatchSummary":
        """The design: what became of every event, the options, the balance and any doubts.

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
        >>> print(panel.summary().as_text().splitlines()[0].strip())
        Matched design for the events in a panel
        """
        from te_match.report.panel_summary import summarise_panel

        notes = [*self._notes, *model_notes(self._design, self._stacked._adjustment, None)]
        return summarise_panel(self._grids(), self._design, notes)

    @property
    def events(self) -> pd.DataFrame:
        """A row for each event: its ``unit``, its ``time`` and its ``status``.

        The status is "used", or says why not: "outside the window", "gap", "zero weight",
        "no candidates", "trimmed" or "unmatched".
        """
        table = self._labels_of(self._study.stack.events)
        return table.assign(status=remarks.statuses(self._study, self._design).astype(str))

    @property
    def matches(self) -> pd.DataFrame:
        """A row for each pair: ``unit``, ``time``, ``match``, ``distance`` and ``weight``."""
        event, match, distance, weight = rows.row_pairs(self._design)
        placed = self._study.stack.rows[self._design.sample.positions]
        matched = self._labels_of(placed[match])["unit"]
        return self._labels_of(placed[event]).assign(
            match=matched, distance=distance, weight=weight
        )

    @property
    def scores(self) -> pd.Series | None:
        """The propensity or prognostic score of each event and candidate; None without one."""
        return self._stacked.scores

    @property
    def score_model(self) -> Any:
        """The statsmodels results behind a fitted score; otherwise None."""
        return self._stacked.score_model

    @property
    def covariate_names(self) -> list[str]:
        """The design columns, in the order that a weight matrix follows."""
        return self._stacked.covariate_names

    @property
    def endog_names(self) -> str | None:
        """The outcome's name; None for a design."""
        return None if self._changes is None else self._changes.name

    def balance_by_lag(self, terms: str | None = None, lags: Any = None) -> pd.DataFrame:
        """Balance in each of the periods before the events.

        Parameters
        ----------
        terms : str, optional
            The variables, as in ``"income + np.log(y)"``. By default, those of the covariates.
        lags : iterable of int, optional
            How many periods before the event. By default, from 1 to as far back as the history,
            the covariates or the leads reach.

        Returns
        -------
        DataFrame
            The columns of `balance`, with a row for each variable and lag. A unit that lacks a
            value is left out of that row.

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data
        >>> design = MatchPanel.from_formula(
        ...     "~ post | poverty", states, unit="sid", time="year", leads=[0], history=2
        ... )
        >>> design.balance_by_lag().index.tolist()
        [('poverty', 1), ('poverty', 2)]
        """
        environment = patsy.EvalEnvironment.capture(1)
        return balance_by_lag(self._study, self._design, terms, lags, environment)

    def __repr__(self) -> str:
        return f"<MatchPanel: {self.formula.strip()}, {counted(self._design.n_focal, 'event')}>"

    def _hold(
        self, formula: str, study: PanelEvents, changes: Changes | None, stacked: MatchATET
    ) -> None:
        self.formula, self._study, self._changes, self._stacked = formula, study, changes, stacked
        self._notes, self._leads_matched_on = remarks.design_notes(study, stacked._design), []
        if changes is not None:
            mean, window = estimate_of(stacked), study.window
            bias_terms = mean.adjustment.terms if mean.adjustment else None
            lags = changes.lags_among(
                study.conditioned_on,
                filter(None, (mean.sample.covariates, mean.sample.score_terms, bias_terms)),
                study.stack.rows[mean.sample.positions],
                window.reach(1),
            )
            self._leads_matched_on = [lead for lead in window.leads if -lead in lags]
            # The average repeats all but the note on the negative leads.
            notes = (*self._notes, *remarks.outcome_notes(changes.name, lags, ()))
            stacked._estimate = replace(mean, outcome=replace(mean.outcome, notes=notes))
            self._notes += remarks.outcome_notes(changes.name, lags, window.leads)
        super().__init__(stacked._design, stacked._estimate)

    def _read_changes(self, outcome: Any, environment: Any) -> Changes:
        panel = self._study.panel
        wanted, name = Wanted(panel.source, environment), None
        if isinstance(outcome, str):
            factor = (
                lookup(outcome) if panel.source.has(outcome) else single_factor(outcome, "outcome")
            )
        elif label := wanted.add_single(outcome, "outcome"):
            factor, name = lookup(label), str(getattr(outcome, "name", None) or "y")
        else:
            raise OptionError("with_outcome needs a column's name, an expression or values.")
        if factor.label == self._study.treatment_name:
            raise FormulaError(f"{factor.label!r} is both the outcome and the treatment.")
        return Changes.of(panel, factor, wanted, name)

    def _further(self, terms: Any) -> list[Columns]:
        if terms is None:
            return []
        lags = Lags(self._study.panel, patsy.EvalEnvironment.capture(2))
        return further_terms(self._study, self._design, lags, lags.add_option_terms(terms, "terms"))

    def _grids(self) -> list["Grid"]:
        from te_match.report.panel_summary import panel_grids

        study, design, stacked = self._study, self._design, self._stacked
        facts, counts = remarks.facts(study, self.endog_names), remarks.counts(study, design)
        preset = stacked._settings.preset_line
        return panel_grids(facts, counts, design, stacked._adjustment, preset)

    def _labels_of(self, rows: Ints) -> pd.DataFrame:
        return self._study.panel.labels(rows).to_frame(index=False, name=["unit", "time"])

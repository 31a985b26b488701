"""The model for panels. It makes the stacked rows, and matches those as a cross-section."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, Self, Unpack

import numpy as np
import pandas as pd
import patsy

from te_match.analyses.panel.balance import balance_by_lag, with_lags
from te_match.analyses.panel.build import has_terms, prepare, refuse_split_units
from te_match.analyses.panel.changes import Changes
from te_match.analyses.panel.effects import PanelEffects
from te_match.analyses.panel.fits import lead_fits
from te_match.analyses.panel.lags import Lags
from te_match.analyses.panel.layout import Panel
from te_match.analyses.panel.lead_matching import match_leads
from te_match.analyses.panel.matched_rows import matched_rows
from te_match.analyses.panel.study import PanelStudy
from te_match.analyses.panel.window import Window
from te_match.common.arrays import Ints
from te_match.common.checks import check_choice, check_known
from te_match.common.notes import across_imputations
from te_match.common.statements import raise_warnings
from te_match.common.words import counted
from te_match.data.formula import Formula, lookup, missing_bar, single_factor
from te_match.data.options import RequiredColumns
from te_match.data.outcome import read_variables, refuse_copies_among_terms
from te_match.data.source import Source
from te_match.exceptions import (
    DataError,
    FormulaError,
    OptionError,
)
from te_match.inference.base import Method
from te_match.inference.cov_type import without_cov_type
from te_match.inference.registry import build_method
from te_match.model import build
from te_match.model.base import Model
from te_match.model.models import MatchATET
from te_match.model.options import DEFAULTS, ModelOptions, spelling_out_options
from te_match.model.presets import panel_preset_options
from te_match.report import rows
from te_match.results.call import DATA, Call, Step
from te_match.results.pooling import balance_across
from te_match.results.result import result_with_warnings


class MatchPanel(Model[PanelStudy]):
    """The effect of starting a treatment, for units that start it in different periods.

    An event is a unit that is untreated in period t - 1 and treated in t. It is matched to
    candidates in the same period with the same history of treatment, and the effect at a lead f
    compares their changes y(t + f) - y(t - 1). Build one with `from_formula`.

    Weights and other results by row are labelled by unit and period t. Every attribute returns a
    fresh copy.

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
        balanced: bool = True,
        anticipation: int = 0,
        subset: Any = None,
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
            ``range(-3, 5)``. The base period, which is lead -1, is left out.
        history : int
            The number of periods before the event in which a candidate's treatment must be the
            same as the treated unit's.
        controls : {"clean", "never", "current"}
            Candidates stay untreated through the last lead, in every period, or only in the
            period of the event.
        balanced : bool
            If true, an event or candidate needs the outcome at every lead, and all leads share
            their matches. If false, each lead is matched separately, among the events that have it,
            as in Stata's csdid and R's did. A lead that cannot be matched is then left out, with a
            warning.
        anticipation : int
            The number of periods before an event in which the outcome may already respond. The
            base period and the covariates move back by that many, and candidates must stay
            untreated that much longer.
        subset : array_like, optional
            The rows to use, as a boolean for each row or as index labels. The others are absent,
            so they supply no lag, lead or history of treatment. Options and later arguments may
            still have a value for each row of ``data``.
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
        may be any groups of whole units. ``preset="recommended"`` also stands for
        ``min_neighbors=1``, so that a period with few candidates keeps its events.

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
        parsed, environment = build.read_formula(formula, eval_env)
        if parsed.without_bar is not None:
            raise missing_bar(formula, left_is_binary=False)
        window_options: dict[str, Any] = {
            "leads": leads,
            "history": history,
            "controls": controls,
            "balanced": balanced,
            "anticipation": anticipation,
        }
        check_known(cls.__name__, options, [*DEFAULTS, *window_options])
        check_choice("missing", missing := options.get("missing", "drop"), ("drop", "raise"))
        window = Window.of(**window_options)
        panel = Panel(Source(data).restricted_to(subset), unit, time, missing, window.anticipation)
        scope = (panel.source.names, environment)
        shown = _options_in_call(unit, time, window)
        step = Step.of("", "MatchPanel.from_formula", [formula, DATA], shown, scope)
        step = build.with_subset(step, panel.source)
        from_preset = panel_preset_options(options)
        given = from_preset | dict(options)
        call = build.first_call(step, MatchATET.estimand, parsed, given, scope)
        call = replace(call, from_preset={**call.from_preset, **from_preset})
        study = _matched_study(panel, window, parsed, environment, given, call)
        study = replace(study, model_class=cls, formula=formula).with_notes()
        raise_warnings(study.notes)
        return cls._from_imputations([study])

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
        environment = patsy.EvalEnvironment.capture(1)
        studies = [
            _with_outcome(study, outcome, options, environment) for study in self._imputations
        ]
        pairs = zip(studies, self._imputations, strict=True)
        new_notes = [
            [note for note in after.notes if note not in before.notes] for after, before in pairs
        ]
        raise_warnings(across_imputations(new_notes))
        return self._from_imputations(studies)

    def fit(self, inference: str | Method = "sandwich", **options: Any) -> PanelEffects:
        """Estimate the effect at each lead.

        Parameters
        ----------
        inference : str or Method
            "sandwich", which is also what "auto" stands for, or "wild", which "bootstrap" stands
            for. Both give the leads a joint covariance. "permutation-t", which "randomization"
            stands for, and "permutation" test each lead alone. They need only one event, but then
            assume that all units are about equally noisy.
        **options
            That method's options, such as ``null``, ``alternative`` and ``cluster``.

        Returns
        -------
        Effects
            By lead, with ``average()``, ``subgroups()``, ``pretrend_pvalue`` and ``plot()``.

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
        named, options = without_cov_type(inference, options)
        method = build_method("sandwich" if named in (None, "auto") else named, options)
        by_imputation = [lead_fits(study, method, MatchATET) for study in self._imputations]
        return result_with_warnings(PanelEffects, by_imputation, self._imputations)

    @property
    def exog_names(self) -> list[str]:
        """The estimates' names, as statsmodels' tables expect."""
        return [f"lead = {lead}" for lead in self._imputations[0].events.window.leads]

    @property
    def events(self) -> pd.DataFrame:
        """A row for each event: its ``unit``, its ``time`` and its ``status``.

        The status is "used", or says why not: "outside the window", "gap", "zero weight",
        "no candidates", "trimmed" or "unmatched". With ``balanced=False``, an event counts as used
        if any lead uses it.
        """
        self._only_study("events")
        [study] = self._imputations
        return _labels_of(study, study.events.stack.events).assign(
            status=study.statuses.astype(str)
        )

    @property
    def matches(self) -> pd.DataFrame:
        """A row for each pair: ``unit``, ``time``, ``match``, ``distance`` and ``weight``.

        With ``balanced=False`` each lead has its own pairs, and the column ``lead`` follows.
        """
        self._only_study("matches")
        [study] = self._imputations
        rows.refuse_too_many_pairs(design for design, _ in study.lead_designs.values())
        tables = []
        for leads, (design, _) in study.lead_designs.items():
            event, match, distance, weight = rows.row_pairs(design)
            panel_rows = study.events.stack.rows[design.sample.positions]
            matched = _labels_of(study, panel_rows[match])["unit"]
            pairs = _labels_of(study, panel_rows[event])
            pairs = pairs.assign(match=matched, distance=distance, weight=weight)
            tables.append(pairs if study.events.window.balanced else pairs.assign(lead=leads[0]))
        return pd.concat(tables, ignore_index=True)

    def matched_data(self, weights: str = "weight", sets: str | None = None) -> pd.DataFrame:
        """A row for each event and each match, with its weight and the values of its base period.

        A row is labelled by its unit and the period t of the event. The treatment is that of t.
        Every other column, the outcome included, is as it was in the base period: t - 1, or
        earlier with ``anticipation``. So the row for 1984 holds the values of 1983. For the
        rows of every lead, use `matched_panel`.

        Parameters
        ----------
        weights : str
            The name of the new column of weights.
        sets : str, optional
            The name of a further column that numbers the matched sets.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data.eval("read_in = year")
        >>> design = MatchPanel.from_formula(
        ...     "~ post | 1", states, unit="sid", time="year", leads=[0]
        ... )
        >>> design.matched_data().loc[(1, 2007), ["post", "read_in"]].astype(int).to_dict()
        {'post': 1, 'read_in': 2006}
        """
        return super().matched_data(weights, sets)

    def matched_panel(self, prefix: str = "") -> pd.DataFrame:
        """The data's rows of each event and its matches, at every lead and in the base period.

        Each event has its own copy of its matches' rows, as in a stacked event study. A weighted
        difference in differences on these rows gives each lead's estimate before any bias
        regression. The rows repeat, so any standard error must be clustered on the unit.

        Parameters
        ----------
        prefix : str
            Text to put before the names of the new columns, if the data already have one of them.

        Returns
        -------
        DataFrame
            A copy of those rows, with their labels and all their columns, and then:

            - ``event``: the event that the row belongs to, as a label of `events`.
            - ``lead``: the row's period, counted from that event.
            - ``is_event``: True for the event's own unit, and False for its matches.
            - ``weight``: 1 for the event's own unit, unless there are sampling or frequency
              weights. The weights of its matches sum to the same in each period.
            - ``matched_for``, only with ``balanced=False``: the lead whose estimate the row serves.
              Each lead then has its own events and matches, with their rows in the base period.

        Examples
        --------
        >>> from causaldata import castle
        >>> from te_match import MatchPanel
        >>> states = castle.load_pandas().data
        >>> design = MatchPanel.from_formula(
        ...     "~ post | poverty", states, unit="sid", time="year", leads=[0]
        ... )
        >>> rows = design.matched_panel()
        >>> rows[["sid", "year", "event", "lead", "is_event", "weight"]].head(4)
             sid  year  event  lead  is_event  weight
        6      1  2006      0    -1      True     1.0
        7      1  2007      0     0      True     1.0
        468   44  2006      0    -1     False     1.0
        469   44  2007      0     0     False     1.0
        """
        self._only_study("matched_panel()")
        [study] = self._imputations
        return matched_rows(study, prefix)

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
        frames = [
            balance_by_lag(study.events, study.design, terms, lags, environment)
            for study in self._imputations
        ]
        return frames[0] if len(frames) == 1 else balance_across([[frame] for frame in frames])

    def _pooling_facts(self) -> dict[str, Any]:
        """What the models of imputed frames must have in common to be pooled, with their leads."""
        leads = list(self._imputations[0].events.window.leads)
        return super()._pooling_facts() | {"the leads that they can estimate": leads}

    def __repr__(self) -> str:
        n_events = counted(self._imputations[0].design.n_focal, "event")
        pooled = f", {self.n_imputations} imputations" if self.n_imputations > 1 else ""
        return f"<MatchPanel: {str(self.formula).strip()}, {n_events}{pooled}>"


def _options_in_call(unit: str, time: str, window: Window) -> dict[str, Any]:
    """A panel's own arguments, for the printed call that would build the model again.

    ``balanced`` and ``anticipation`` are left out if they have their defaults.
    """
    options: dict[str, Any] = {"unit": unit, "time": time} | vars(window)
    options["leads"] = list(window.leads)
    if window.balanced:
        del options["balanced"]
    if not window.anticipation:
        del options["anticipation"]
    return options


def _matched_study(
    panel: Panel,
    window: Window,
    formula: Formula,
    environment: Any,
    options: Mapping[str, Any],
    call: Call,
) -> PanelStudy:
    """The matched study, as yet without notes, of those leads that can be matched.

    An event is a unit's start of treatment, its candidates are the units that may be its controls,
    and a lead is a number of periods since the event. The events and their candidates are stacked
    into a cross-section, which is matched as by `MatchATET`. Each set of leads then gets a design
    on the rows that it can use. A lead that cannot be matched is recorded in ``leads_not_matched``,
    and the study is built again without it.

    Parameters
    ----------
    window
        The leads, the length of the history, and the rule for candidates.
    environment
        Where the names in a formula that are not columns are looked up.
    options
        The user's options for the matching model.
    call
        The record of the user's call, which summaries print.
    """
    events, changes, stacked = prepare(panel, window, formula, environment, options)
    matched = build.matched_study(
        MatchATET, stacked.source, stacked.formula, environment, stacked.options, call, None
    )
    sample = matched.design.sample
    assert sample.clusters is not None
    refuse_split_units(events, sample.positions, sample.clusters.codes, sample.clusters.name)
    designs, refused = match_leads(events.stack, matched.design)
    if refused:
        # Starting again keeps the rows that only those leads had out of every count and term.
        others = replace(window, leads=tuple(lead for lead in window.leads if lead not in refused))
        study = _matched_study(panel, others, formula, environment, options, call)
        left_out = tuple(sorted([*refused, *study.events.leads_not_matched]))
        return replace(study, events=replace(study.events, leads_not_matched=left_out))
    # An estimate for a prognostic score's outcome is dropped: each lead gets its own in fit().
    fields: dict[str, Any] = vars(matched) | {"chosen_statistic": None, "found_estimate": None}
    study = PanelStudy(**fields, events=events, changes=changes, lead_designs={})
    return study.on_leads(designs)


def _with_outcome(
    study: PanelStudy, outcome: Any, given: Mapping[str, Any], environment: Any
) -> PanelStudy:
    """The study with a new outcome on the same matches, not yet fitted.

    ``outcome`` is a column's name, an expression or values, and ``given`` holds the user's options
    for the bias regression. Any new terms of that regression are read in the periods before each
    event (a unit's start of treatment). They are added as columns to the stacked rows, which are
    the cross-section of events and possible controls that was matched. ``environment`` holds the
    names in a formula that are not columns.
    """
    events = study.events
    changes = _read_changes(study, outcome, environment)
    step = build.next_step(study, "model", "with_outcome", [outcome], given, environment)
    options = dict(given)
    if has_terms(options.get("bias_adjust")):
        lags = Lags(events.panel, environment)
        terms = lags.add_option_terms(options["bias_adjust"], "bias_adjust")
        design = with_lags(events, study.design, lags)
        events = replace(events, conditioned_on=events.conditioned_on | {*lags.origins.values()})
        study = replace(study, design=design, events=events)
        options["bias_adjust"] = lags.text(terms)
    _refuse_missing_changes(study, changes)
    bias_terms = build.bias_terms_for(study, "with_outcome", options)
    needed = study.design.unit_weights > 0
    variables = read_variables(study.design.sample, {}, bias_terms, environment, needed)
    refuse_copies_among_terms(study.design.sample, variables, {})
    awaiting = build.awaiting_outcome(study, variables, options, step, changes.name)
    return replace(awaiting, changes=changes).with_notes()


def _refuse_missing_changes(study: PanelStudy, changes: Changes) -> None:
    """Raise an error if a matched event or a match lacks a new outcome where it is needed.

    An event is a unit's start of treatment, and its effect rests on the outcome's ``changes`` since
    the base period, which precedes it. So the outcome is needed in the base period, and at each
    lead (period counted from the event) for which the row is used.
    """
    events = study.events
    for leads, (design, _) in study.lead_designs.items():
        used = events.stack.rows[np.unique(design.sample.positions[design.unit_weights > 0])]
        if len(lacking := used[np.isnan(changes.mean_over(used, leads))]):
            raise DataError(
                f"{changes.name!r} is missing within the window for {len(lacking):,} of the events "
                f"and their matches, such as {events.panel.describe(lacking[0])}. Leaving them out "
                "would change the matches. Name the outcome in the formula, and match again."
            )


def _read_changes(study: PanelStudy, outcome: Any, environment: Any) -> Changes:
    """The outcome in each of the panel's rows, from a column's name, an expression or values.

    The outcome is returned as `Changes`, which gives its change from the base period before a start
    of treatment to any later or earlier period. ``environment`` holds the names in an expression
    that are not columns.
    """
    panel = study.events.panel
    required = RequiredColumns(panel.source, environment)
    name = None
    if isinstance(outcome, str):
        factor = lookup(outcome) if panel.source.has(outcome) else single_factor(outcome, "outcome")
    elif label := required.add_single(outcome, "outcome"):
        factor = lookup(label)
        name = str(getattr(outcome, "name", None) or "y")
    else:
        raise OptionError("with_outcome needs a column's name, an expression or values.")
    if factor.label == study.events.treatment_name:
        raise FormulaError(f"{factor.label!r} is both the outcome and the treatment.")
    return Changes.of(panel, factor, required, name)


def _labels_of(study: PanelStudy, rows: Ints) -> pd.DataFrame:
    """The ``unit`` and ``time`` of these rows of the panel, as two columns."""
    return study.events.panel.labels(rows).to_frame(index=False, name=["unit", "time"])

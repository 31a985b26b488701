"""Balance in the periods before the events, and other terms that are read after matching."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from te_match.analyses.panel.build import PanelEvents
from te_match.analyses.panel.lags import Lags, has_lag
from te_match.analyses.panel.stacked import StackedSource
from te_match.common.checks import check_count
from te_match.common.progress import slow_step
from te_match.data.formula import Factor, Term, lookup, parse_terms, single_factor
from te_match.data.outcome import read_terms
from te_match.data.sample import Columns
from te_match.exceptions import FormulaError, NotApplicableError, OptionError
from te_match.matching.design import MatchedDesign
from te_match.report.balance import measure_balance


def with_lags(panel_events: PanelEvents, design: MatchedDesign, lags: Lags) -> MatchedDesign:
    """The same design, on stacked rows that also hold the columns of ``lags``."""
    source = design.sample.source
    columns = lags.columns(panel_events.stack.rows)
    assert isinstance(source, StackedSource)
    columns.pop(panel_events.treatment_name, None)
    return replace(design, sample=replace(design.sample, source=source.with_columns(columns)))


def further_terms(
    panel_events: PanelEvents, design: MatchedDesign, lags: Lags, terms: Iterable[Term]
) -> list[Columns]:
    """The columns of these terms in the design's rows. They must have been added to ``lags``."""
    sample = with_lags(panel_events, design, lags).sample
    return read_terms(sample, lags.text(terms), lags.required.environment)


@slow_step("Measuring balance")
def balance_by_lag(
    panel_events: PanelEvents, design: MatchedDesign, terms: Any, periods: Any, environment: Any
) -> pd.DataFrame:
    """The balance table of some variables, with a row for each variable and lag.

    A lag k counts periods back from the start of treatment, and lag 1 is the base period, from
    which changes are measured. Each variable v becomes the terms ``lag(v, k)``, whose balance is
    measured on the design's matches. A categorical variable has such rows for each level.

    Parameters
    ----------
    terms
        The user's variables, as a formula's right-hand side; None for the covariates.
    periods
        The lags k. None means every lag from 1 to the earliest period that the design reads,
        whether for the history of treatment, a covariate or a negative lead.
    environment
        Where the names in a formula that are not columns are looked up.
    """
    if periods is None:
        deepest = max((lag for _, lag in panel_events.conditioned_on), default=1)
        periods = range(
            1, panel_events.window.periods_before(deepest) - panel_events.window.anticipation + 1
        )
    if not isinstance(periods, Iterable) or not (periods := list(periods)):
        raise OptionError("lags must list the numbers of periods before the event, as in [1, 2].")
    for period in periods:
        check_count("Each of lags", period)
    lags = Lags(panel_events.panel, environment)
    lagged = {
        (factor.label, int(period)): single_factor(f"lag({factor.code}, {period})", "term")
        for factor in _factors_to_lag(panel_events, terms)
        for period in periods
    }
    lagged_terms = [(factor,) for factor in lagged.values()]
    lags.add_terms(lagged_terms)
    balance = measure_balance(design, further_terms(panel_events, design, lags, lagged_terms))
    # Where each variable and lag is in the table, under the name that it has without lag().
    rows = {}
    for (name, period), factor in lagged.items():
        label = lags.stacked(factor).label
        for number, variable in enumerate(balance.variables):
            if variable.term == label:
                rows[variable.name.replace(label, name), period] = number
    names = list(dict.fromkeys(name for name, _ in rows))
    keys = sorted(rows, key=lambda key: names.index(key[0]))
    index = pd.MultiIndex.from_tuples(keys, names=["variable", "lag"])
    return balance.frame.iloc[[rows[key] for key in keys]].set_axis(index)


def _factors_to_lag(panel_events: PanelEvents, terms: Any) -> list[Factor]:
    """The distinct variables whose balance is shown at each lag.

    They are the variables in ``terms``, a formula's right-hand side from the user. If ``terms`` is
    None they are the model's covariates, except that a covariate which already calls ``lag()`` is
    replaced by the columns that it reads, since lags cannot be nested. It is an error if ``terms``
    calls ``lag()``, or if there are no variables.
    """
    if terms is not None:
        if not isinstance(terms, str) or has_lag(terms):
            raise FormulaError(
                "terms takes variables without lag(), as in 'income + np.log(y)'. Give the "
                "periods as lags=."
            )
        parsed = ((lookup(terms),),) if panel_events.panel.source.has(terms) else parse_terms(terms)
        factors = [factor for term in parsed for factor in term]
    else:
        factors = []
        for factor in (factor for term in panel_events.covariates for factor in term):
            names = [name for name in factor.variables if panel_events.panel.source.has(name)]
            if names and not has_lag(factor.code):
                factors.append(factor)
            else:
                factors.extend(map(lookup, names))
    if not factors:
        raise NotApplicableError(
            "There are no covariates to judge. Name some variables, as in balance_by_lag('y + x')."
        )
    return list({factor.label: factor for factor in factors}.values())

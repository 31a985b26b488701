"""Balance in the periods before the events, and other terms that are read after matching."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from te_match.analyses.panel.build import PanelEvents
from te_match.analyses.panel.lags import Lags, has_lag
from te_match.analyses.panel.stacked import StackedSource
from te_match.common.checks import check_count
from te_match.data.formula import Factor, Term, lookup, parse_terms, single_factor
from te_match.data.outcome import read_terms
from te_match.data.sample import Columns
from te_match.exceptions import FormulaError, NotApplicableError, OptionError
from te_match.matching.design import MatchedDesign
from te_match.report.balance import measure_balance


def with_lags(study: PanelEvents, design: MatchedDesign, lags: Lags) -> MatchedDesign:
    """The same design, on stacked rows that also hold the columns of ``lags``."""
    source = design.sample.source
    columns = lags.columns(study.stack.rows)
    assert isinstance(source, StackedSource)
    columns.pop(study.treatment_name, None)
    return replace(design, sample=replace(design.sample, source=source.with_columns(columns)))


def further_terms(
    study: PanelEvents, design: MatchedDesign, lags: Lags, terms: Iterable[Term]
) -> list[Columns]:
    sample = with_lags(study, design, lags).sample
    return read_terms(sample, lags.text(terms), lags.wanted.environment)


def balance_by_lag(
    study: PanelEvents, design: MatchedDesign, terms: Any, periods: Any, environment: Any
) -> pd.DataFrame:
    if periods is None:
        deepest = max((lag for _, lag in study.conditioned_on), default=1)
        periods = range(1, study.window.reach(deepest) - study.window.anticipation + 1)
    if not isinstance(periods, Iterable) or not (periods := list(periods)):
        raise OptionError("lags must list the numbers of periods before the event, as in [1, 2].")
    for period in periods:
        check_count("Each of lags", period)
    lags = Lags(study.panel, environment)
    lagged = {
        (factor.label, int(period)): single_factor(f"lag({factor.code}, {period})", "term")
        for factor in _variables(study, terms)
        for period in periods
    }
    own_terms = [(factor,) for factor in lagged.values()]
    lags.add_terms(own_terms)
    balance = measure_balance(design, further_terms(study, design, lags, own_terms))
    rows = {}
    for (name, period), factor in lagged.items():
        label = lags.stacked(factor).label
        for number, variable in enumerate(balance.variables):
            if variable.term == label:
                rows[variable.name.replace(label, name), period] = number
    order = list(dict.fromkeys(name for name, _ in rows))
    keys = sorted(rows, key=lambda key: order.index(key[0]))
    index = pd.MultiIndex.from_tuples(keys, names=["variable", "lag"])
    return balance.frame.iloc[[rows[key] for key in keys]].set_axis(index)


def _variables(study: PanelEvents, terms: Any) -> list[Factor]:
    """The factors of ``terms``; or else the covariates, without their lags."""
    if terms is not None:
        if not isinstance(terms, str) or has_lag(terms):
            raise FormulaError(
                "terms takes variables without lag(), as in 'income + np.log(y)'. Give the "
                "periods as lags=."
            )
        parsed = ((lookup(terms),),) if study.panel.source.has(terms) else parse_terms(terms)
        factors = [factor for term in parsed for factor in term]
    else:
        factors = []
        for factor in (factor for term in study.covariates for factor in term):
            names = [name for name in factor.variables if study.panel.source.has(name)]
            factors += [factor] if names and not has_lag(factor.code) else map(lookup, names)
    if not factors:
        raise NotApplicableError(
            "There are no covariates to judge. Name some variables, as in balance_by_lag('y + x')."
        )
    return list({factor.label: factor for factor in factors}.values())

"""The matching models."""

import copy
import inspect
from functools import cached_property
from typing import Any, ClassVar, Self

import pandas as pd
import patsy

from te_match.checks import check_known
from te_match.data.build import build_sample
from te_match.data.formula import Formula, parse_formula
from te_match.data.from_arrays import table_and_formula
from te_match.data.source import Source
from te_match.estimation import Estimate, estimate_effect
from te_match.exceptions import FormulaError
from te_match.inference.base import Method
from te_match.inference.registry import build_method
from te_match.matching.specification import Specification
from te_match.notes import raise_warnings
from te_match.report import rows, score_model
from te_match.results import MatchResults


class _MatchModel:
    """
    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        0/1 or boolean, or two labels with ``treated``.
    exog : array_like or None
        The covariates; None to match on ``exact`` alone.
    n_neighbors : int
        Matches for each unit. All ties at the last distance are kept.
    metric : str or matrix
        "mahalanobis", "inverse-variance", "euclidean", "propensity", "prognostic", or a
        matrix A for the squared distance (a - b)'A(a - b) on the raw covariates.
    link : {"logit", "probit"}
        The propensity score's model.
    exact : str, list of str or array_like, optional
        Columns that define strata; matches stay within a stratum.
    caliper : float or dict, optional
        The largest difference allowed, in standard deviations: one number for every covariate
        (or for the score), or ``{name: number}``.
    bias_adjust : bool, str or array_like
        Regression-adjust for the covariates (True), or for other terms such as
        ``"age + I(age**2)"``.
    bias_sample : {"matched", "all"}
        Fit that regression on the matches, weighted by use, or on their whole arm.
    replace : bool
        Whether a unit may serve as a match more than once.
    assignment : {"optimal", "greedy"}
        Without replacement: minimise the total distance, or serve the closest units first.
    tie_tolerance : float
        Squared distances within this of the last match's tie with it. Rounding error always ties.
    freq_weights : str or array_like, optional
        Counts; the same as repeating the rows.
    treated : optional
        The treatment's level that marks the treated.
    missing : {"drop", "raise"}
        What to do with rows that lack a value in a column in use.
    """

    estimand: ClassVar[str]
    formula: str | None = None

    def __init_subclass__(cls) -> None:
        cls.__doc__ = f"{cls.__doc__}\n\n{inspect.getdoc(_MatchModel)}"

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        exog: Any = None,
        *,
        n_neighbors: int = 1,
        metric: Any = "mahalanobis",
        link: str = "logit",
        exact: Any = None,
        caliper: float | dict[str, float] | None = None,
        bias_adjust: Any = False,
        bias_sample: str = "matched",
        replace: bool = True,
        assignment: str = "optimal",
        tie_tolerance: float = 0,
        freq_weights: Any = None,
        treated: Any = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        given = locals()
        options = {name: given[name] for name in _DEFAULTS} | unknown
        environment = patsy.EvalEnvironment.capture(1)
        self._match(*table_and_formula(endog, treatment, exog), environment, options)

    @classmethod
    def from_formula(cls, formula: str, data: Any, *, eval_env: Any = 0, **options: Any) -> Self:
        """Build the model from ``"outcome ~ treatment | covariates"`` and a data frame.

        Parameters
        ----------
        formula : str
            The covariates are patsy terms. A formula runs Python code: take none from strangers.
        data : DataFrame
            From pandas or polars, or a dict of columns. It is never changed.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns: 0 is the caller's namespace, 1 that
            one's caller's, and -1 none.
        **options
            As for the class.
        """
        if not isinstance(formula, str):
            raise FormulaError(
                f"The first argument is the formula, such as 'y ~ d | x'; "
                f"got {type(formula).__name__}."
            )
        if eval_env == -1:
            eval_env = patsy.EvalEnvironment([{}])
        environment = patsy.EvalEnvironment.capture(eval_env, reference=1)
        model = cls.__new__(cls)
        model.formula = formula
        model._match(Source(data), parse_formula(formula), environment, _DEFAULTS | options)
        return model

    def fit(self, inference: str | Method = "ai", **options: Any) -> MatchResults:
        """Apply an inference method to the model's matches. The estimate is always the same.

        Parameters
        ----------
        inference : str or Method
            A method's name, or an object from `te_match.inference`.
        **options
            That method's options, such as ``null``, ``alternative``, ``n_resamples`` or ``rng``.
        """
        found = build_method(inference, options)._infer(self._estimate)
        raise_warnings(found._notes)
        return MatchResults(self, found)

    @property
    def endog_names(self) -> str:
        return self._sample.description.outcome

    @property
    def exog_names(self) -> list[str]:
        """The parameters' names, as statsmodels' tables expect."""
        return [self.estimand]

    @property
    def covariate_names(self) -> list[str]:
        """The design columns, in the order that a weight matrix follows."""
        return list(self._sample.description.covariates)

    @property
    def scores(self) -> pd.Series | None:
        """Each row's propensity or prognostic score; None for the other metrics."""
        return rows.scores(self._sample, self._estimate)

    @cached_property
    def score_model(self) -> Any:
        """The fitted statsmodels results behind the score; None for the other metrics."""
        return score_model.fitted_model(self._sample, self._estimate)

    def __repr__(self) -> str:
        names = self._sample.description
        terms = " + ".join(dict.fromkeys(names.terms)) or "1"
        return f"<{type(self).__name__}: {names.outcome} ~ {names.treatment} | {terms}>"

    def _match(
        self, source: Source, formula: Formula, environment: Any, options: dict[str, Any]
    ) -> None:
        check_known(type(self).__name__, options, _DEFAULTS)
        data_options = {
            name: options.pop(name)
            for name in ("exact", "bias_adjust", "freq_weights", "treated", "missing")
        }
        self._sample = build_sample(source, formula, environment, **data_options)
        adjusted = self._sample.bias_terms is not None
        spec = Specification(self.estimand, bias_adjust=adjusted, **copy.deepcopy(options))
        self._estimate: Estimate = estimate_effect(self._sample, spec)
        raise_warnings(self._estimate.notes)


_DEFAULTS: dict[str, Any] = dict(_MatchModel.__init__.__kwdefaults__ or {})


class MatchATET(_MatchModel):
    """The average treatment effect on the treated, by nearest-neighbour matching."""

    estimand = "ATET"


class MatchATE(_MatchModel):
    """The average treatment effect, by nearest-neighbour matching."""

    estimand = "ATE"


class MatchATC(_MatchModel):
    """The average treatment effect on the controls, by nearest-neighbour matching."""

    estimand = "ATC"

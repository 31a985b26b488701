"""Results pooled over imputed frames. `te_match.pool` builds them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from te_match.analyses.contrasts import contrast_distributions, contrast_table
from te_match.common.checks import check_fraction, check_text
from te_match.common.notes import Note, quietly, raise_warnings
from te_match.effects import Effects, SubgroupResults
from te_match.estimation.estimate import model_notes
from te_match.exceptions import NotApplicableError
from te_match.followup.estimates import Estimates
from te_match.inference.references import normal_or_student
from te_match.inference.rubin import as_joint, pooled_distribution, pooled_notes, rubins_rules
from te_match.quantiles import QuantileEffects
from te_match.report import tables
from te_match.results import MatchResults

if TYPE_CHECKING:
    from te_match.report.render import MatchSummary


class PooledEffects(Effects):
    """`Effects` pooled by Rubin's rules. Every attribute returns a fresh copy.

    Examples
    --------
    Three roundings of a covariate stand in for three imputed frames here.

    >>> from te_match import MatchATET, pool, simulation
    >>> data = simulation.FermanDesign(n_treated=200, n_controls=2000, effect=1).sample(0)
    >>> frames = [data.assign(x=data["x"].round(digits)) for digits in (1, 2, 3)]
    >>> fits = [MatchATET.from_formula("y ~ d | x", frame).fit() for frame in frames]
    >>> pool([res.quantiles([0.25, 0.75]) for res in fits]).frac_miss_info.index.tolist()
    [0.25, 0.75]
    """

    def __init__(self, parts: Sequence[Estimates], notes: Sequence[Note] = ()) -> None:
        from te_match.report.imputations import more_imputations_notes

        _require_same_effects(parts)
        pooled = rubins_rules([part.distribution for part in parts])
        self._designs, self._missing = [part.designs for part in parts], pooled.missing_information
        self._estimates = replace(
            parts[0],
            distribution=pooled.distribution,
            inference="; ".join(dict.fromkeys(part.inference for part in parts)),
            n_matched=np.mean([part.n_matched for part in parts], axis=0),
            notes=(
                *notes,
                *pooled_notes([part.notes for part in parts]),
                *more_imputations_notes(len(parts), self._missing),
            ),
        )

    @property
    def n_imputations(self) -> int:
        """The number of results that were pooled."""
        return len(self._designs)

    @property
    def frac_miss_info(self) -> pd.Series:
        """The fraction of missing information: the share of each variance due to imputing.

        Each imputed frame is matched afresh, so it includes the noise of matching again.
        """
        return self._series(self._missing)

    @property
    def df(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom for each estimate."""
        return self._series(self._estimates.distribution.df)

    def balance(self) -> pd.DataFrame:
        """Each variable's standardised difference across the imputations.

        Returns
        -------
        DataFrame
            The mean before and after matching, the worst after matching, and the number of the
            imputation that has it, counted from 1.

        Examples
        --------
        Three roundings of a covariate stand in for three imputed frames here.

        >>> from te_match import MatchATET, pool, simulation
        >>> data = simulation.FermanDesign(n_treated=200, n_controls=2000, effect=1).sample(0)
        >>> frames = [data.assign(x=data["x"].round(digits)) for digits in (1, 2, 3)]
        >>> pooled = pool([MatchATET.from_formula("y ~ d | x", frame).fit() for frame in frames])
        >>> list(pooled.balance().columns)
        ['mean_before', 'mean_after', 'worst_after', 'worst_imputation']
        """
        return self._balance.copy()

    @cached_property
    def _balance(self) -> pd.DataFrame:
        from te_match.report.imputations import worst_balance

        return worst_balance(self._designs)

    def _columns(self) -> dict[str, list[str]]:
        return super()._columns() | {"FMI": [f"{share:.2f}" for share in self._missing]}

    def _tests(self) -> list[str]:
        from te_match.report.imputations import pooling_sentences

        return [*super()._tests(), *pooling_sentences(self.n_imputations, self._balance)]


class PooledSubgroups(PooledEffects, SubgroupResults):
    """The effect in each level of a variable, pooled by Rubin's rules."""


class PooledQuantiles(PooledEffects, QuantileEffects):
    """Quantile treatment effects, pooled by Rubin's rules."""

    def __init__(self, parts: Sequence[QuantileEffects]) -> None:
        super().__init__([part._estimates for part in parts])
        self._arms = sum(part._arms for part in parts) / len(parts)


class PooledResults(PooledEffects):
    """One effect pooled by Rubin's rules. It reads like the results that it pools.

    Attributes
    ----------
    results : tuple of MatchResults
        The fit in each imputed frame.
    model : MatchATET, MatchATE or MatchATC
        The first of their models, which statsmodels' tables ask for the names.

    References
    ----------
    Barnard and Rubin (1999), "Small-sample degrees of freedom with multiple imputation",
    Biometrika 86.

    Examples
    --------
    Three roundings of a covariate stand in for three imputed frames here.

    >>> from te_match import MatchATET, pool, simulation
    >>> data = simulation.FermanDesign(n_treated=200, n_controls=2000, effect=1).sample(0)
    >>> data["late"] = data.index % 2
    >>> frames = [data.assign(x=data["x"].round(digits)) for digits in (1, 2, 3)]
    >>> pooled = pool([MatchATET.from_formula("y ~ d | x", frame).fit() for frame in frames])
    >>> pooled.n_imputations, pooled.params.round(1).item()
    (3, 0.9)
    """

    def __init__(self, results: Sequence[MatchResults], notes: Sequence[Note] = ()) -> None:
        self.results, self.model = tuple(results), results[0].model
        super().__init__([as_estimates(res) for res in results], notes)

    @property
    def nobs(self) -> int:
        """The number of units in each estimation sample, on average."""
        return round(np.mean([res.nobs for res in self.results]))

    @property
    def cov_type(self) -> str:
        """The inference method's label."""
        return f"{self._estimates.inference}, {self.n_imputations} imputations"

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that statsmodels' ``summary_col`` adds unless it is given its own."""
        infos = tables.model_infos(self._n_matched, self.results[0]._found)
        return infos | {"Imputations": lambda _: f"{self.n_imputations:,}"}

    def contrasts(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table of `MatchResults.contrasts`. Ratios are pooled on the log scale.

        Parameters
        ----------
        alpha : float
            The intervals' level.

        Returns
        -------
        DataFrame

        Examples
        --------
        Three roundings of a covariate stand in for three imputed frames here.

        >>> from te_match import MatchATET, pool, simulation
        >>> data = simulation.FermanDesign(n_treated=200, n_controls=2000, effect=1).sample(0)
        >>> frames = [data.assign(x=data["x"].round(digits)) for digits in (1, 2, 3)]
        >>> pooled = pool([MatchATET.from_formula("y ~ d | x", frame).fit() for frame in frames])
        >>> print(f"{pooled.contrasts().loc['treated', 'estimate']:.1f}")
        1.0
        """
        check_fraction("alpha", alpha)
        found = [contrast_distributions(res._estimate, res._found) for res in self.results]
        raise_warnings(pooled_notes([notes for _, notes in found]))
        names = [name for name in found[0][0] if all(name in rows for rows, _ in found)]
        pooled = {name: pooled_distribution([rows[name] for rows, _ in found]) for name in names}
        limits = {res._estimate.outcome.limits for res in self.results}
        common = limits.pop() if len(limits) == 1 else None
        return contrast_table(pooled, alpha, self._estimates.alternative, common)

    def subgroups(self, by: Any) -> PooledSubgroups:
        """`MatchResults.subgroups` in each imputed frame, pooled.

        Parameters
        ----------
        by : str or array_like
            A column's name, or a value for each row of the data.

        Returns
        -------
        Effects

        Examples
        --------
        Three roundings of a covariate stand in for three imputed frames here.

        >>> from te_match import MatchATET, pool, simulation
        >>> data = simulation.FermanDesign(n_treated=200, n_controls=2000, effect=1).sample(0)
        >>> data["late"] = data.index % 2
        >>> frames = [data.assign(x=data["x"].round(digits)) for digits in (1, 2, 3)]
        >>> models = [MatchATET.from_formula("y ~ d | x", frame, exact="late") for frame in frames]
        >>> pool([model.fit() for model in models]).subgroups("late").params.round(1).to_dict()
        {0: 0.9, 1: 1.0}
        """
        with quietly():
            pooled = PooledSubgroups([res.subgroups(by)._estimates for res in self.results])
        raise_warnings(pooled._estimates.notes)
        return pooled

    def quantiles(self, probabilities: Any) -> PooledQuantiles:
        """`MatchResults.quantiles` in each imputed frame, pooled.

        Parameters
        ----------
        probabilities : float or list of float
            Each strictly between 0 and 1.

        Returns
        -------
        Effects

        Examples
        --------
        Three roundings of a covariate stand in for three imputed frames here.

        >>> from te_match import MatchATET, pool, simulation
        >>> data = simulation.FermanDesign(n_treated=200, n_controls=2000, effect=1).sample(0)
        >>> frames = [data.assign(x=data["x"].round(digits)) for digits in (1, 2, 3)]
        >>> pooled = pool([MatchATET.from_formula("y ~ d | x", frame).fit() for frame in frames])
        >>> pooled.quantiles([0.25, 0.75]).params.round(1).to_dict()
        {0.25: 0.8, 0.75: 1.0}
        """
        with quietly():
            pooled = PooledQuantiles([res.quantiles(probabilities) for res in self.results])
        raise_warnings(pooled._estimates.notes)
        return pooled

    def summary(  # type: ignore[override]
        self, alpha: float = 0.05, *, yname: str | None = None, title: str | None = None
    ) -> "MatchSummary":
        """The pooled estimate, the missing information, the worst balance and every doubt.

        Parameters
        ----------
        alpha : float
            The interval's level.
        yname, title : str, optional
            Replace the outcome's name and the heading.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        Examples
        --------
        Three roundings of a covariate stand in for three imputed frames here.

        >>> from te_match import MatchATET, pool, simulation
        >>> data = simulation.FermanDesign(n_treated=200, n_controls=2000, effect=1).sample(0)
        >>> frames = [data.assign(x=data["x"].round(digits)) for digits in (1, 2, 3)]
        >>> pooled = pool([MatchATET.from_formula("y ~ d | x", frame).fit() for frame in frames])
        >>> print(pooled.summary(title="Pooled").as_text().splitlines()[0].strip())
        Pooled
        """
        from te_match.report.imputations import Imputation, imputation_lines, summarise_pooled
        from te_match.report.summary import null_line

        check_fraction("alpha", alpha)
        check_text(yname=yname, title=title)
        df = self._estimates.distribution.df[0]
        df_text = f" ({df:,.{1 if df < 100 else 0}f} degrees of freedom)" * bool(np.isfinite(df))
        lines = {
            "Preset": self.model._settings.preset_line,
            "Inference": self._estimates.inference + df_text,
            "Null": null_line(self.results[0]._found),
        } | imputation_lines(self.n_imputations, self._balance)
        fits = [Imputation(res._design, res._estimate) for res in self.results]
        return summarise_pooled(
            fits, self._estimates, self._missing, lines, alpha, yname=yname, title=title
        )

    def describe(self, alpha: float = 0.05) -> str:
        """The methods paragraph of a paper, as in `MatchResults.describe`, with the pooled result.

        The method, the counts and the call are those of the first imputed frame. Add how you
        imputed, which the results cannot know.

        Parameters
        ----------
        alpha : float
            The significance level of the interval.

        Returns
        -------
        str

        Examples
        --------
        Three roundings of a covariate stand in for three imputed frames here.

        >>> from te_match import MatchATET, pool, simulation
        >>> data = simulation.FermanDesign(n_treated=200, n_controls=2000, effect=1).sample(0)
        >>> frames = [data.assign(x=data["x"].round(digits)) for digits in (1, 2, 3)]
        >>> pooled = pool([MatchATET.from_formula("y ~ d | x", frame).fit() for frame in frames])
        >>> "in each of 3 imputed data sets" in pooled.describe()
        True
        """
        from te_match.explicit_call import explicit_call
        from te_match.report.imputations import Imputation
        from te_match.report.methods.analysis import Result
        from te_match.report.methods.imputed import describe_pooled

        lower, upper = self.conf_int(alpha).iloc[0]
        pvalue, found = tables.format_pvalue(self.pvalues.item()), self.results[0]._found
        software, call = explicit_call(self.model, found)
        return describe_pooled(
            [Imputation(res._design, res._estimate) for res in self.results],
            found,
            self._estimates,
            Result(self.params.item(), self.bse.item(), (lower, upper), pvalue),
            alpha,
            missing_information=self._missing[0],
            balance=self._balance,
            software=software,
            call=call,
        )

    def __repr__(self) -> str:
        return (
            f"<PooledResults: {self.model.estimand} = {self.params.iloc[0]:.6g}, std err = "
            f"{self.bse.iloc[0]:.6g}, p = {self.pvalues.iloc[0]:.3g} "
            f"({self.n_imputations} imputations)>"
        )

    @property
    def _n_matched(self) -> int:
        return round(self._estimates.n_matched[0])


def as_estimates(res: MatchResults) -> Estimates:
    from te_match.report.design_summary import dropped_notes

    design, estimate, found = res._design, res._estimate, res._found
    if not np.isfinite(found.std_error):
        raise NotApplicableError(
            f"Rubin's rules need a standard error, and {found.name!r} gives none. "
            "Use fit('sandwich')."
        )
    own = normal_or_student(estimate.value, found.std_error, found.degrees_of_freedom or np.inf)
    quantity = f"{design.spec.estimand} on {estimate.outcome.name}"
    return Estimates(
        distribution=as_joint(own),
        index=res.params.index,
        title=quantity,
        quantity=quantity,
        inference=found.label,
        nulls=np.array([found.null]),
        alternative=found.alternative,
        n_matched=np.array([float(design.n_focal)]),
        notes=(
            *dropped_notes(design),
            *model_notes(design, estimate.adjustment, estimate),
            *found.remarks,
        ),
        designs=(design,),
    )


def _require_same_effects(parts: Sequence[Estimates]) -> None:
    def facts(part: Estimates) -> dict[str, Any]:
        return {
            "what they estimate": part.title,
            "their effects' labels": part.index.tolist(),
            "their nulls": part.nulls.tolist(),
            "their alternatives": part.alternative,
            "the treatment": sorted(
                {design.sample.description.treatment for design in part.designs}
            ),
        }

    require_alike([facts(part) for part in parts])


def require_alike(facts: Sequence[dict[str, Any]]) -> None:
    """Refuse to pool results that differ in any of these facts."""
    for number, own in enumerate(facts, 1):
        for name, value in own.items():
            if value != facts[0][name]:
                raise NotApplicableError(
                    f"Results 1 and {number} cannot be pooled, since they differ in {name}: "
                    f"{facts[0][name]!r} and {value!r}. pool takes the same analysis of each "
                    "imputed frame. To compare different analyses, use te_match.joint."
                )

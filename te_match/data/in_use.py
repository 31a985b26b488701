"""Find the columns that a model's formula and options use, and the role of each."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from te_match.data.columns import missing_rows, normalised
from te_match.data.formula import Factor, Formula, Term, factors_of, lookup, missing_bar
from te_match.data.options import RequiredColumns
from te_match.data.outcome import bias_terms_of, refuse_reuse
from te_match.data.source import Source
from te_match.exceptions import FormulaError, OptionError


class DataOptions(NamedTuple):
    """The model's options that say what to read from the data, as the user gave them."""

    exact: Any
    bias_adjust: Any
    score: Any
    score_terms: Any
    freq_weights: Any
    sampling_weights: Any
    treated: Any
    missing: str
    cluster: Any
    survey_strata: Any
    forbid: Any


@dataclass(frozen=True, eq=False)
class ColumnsInUse:
    """The columns that a model uses, and for each option the names of its columns or its terms."""

    required: RequiredColumns
    formula: Formula
    exact: list[str]
    freq_weights: str | None
    sampling_weights: str | None
    cluster: str | None
    survey_strata: str | None
    forbid: str | None
    score: str | None
    score_terms: tuple[Term, ...]
    bias_terms: tuple[Term, ...]

    @property
    def optional_groups(self) -> tuple[str | None, str | None]:
        """The columns of groups in which a blank may mean that the unit is in no group."""
        return (None if self.survey_strata else self.cluster, self.forbid)

    @property
    def conditioned_on(self) -> frozenset[str]:
        """The columns behind the covariates, the strata and the score."""
        plain = map(lookup, [*self.exact, *filter(None, [self.score])])
        return self.behind([*factors_of(self.formula.covariates + self.score_terms), *plain])

    def behind(self, factors: Iterable[Factor]) -> frozenset[str]:
        """The names of the columns that these factors are computed from."""
        # An option's values are nobody else's, whatever name they came with.
        shared = self.required.columns.keys() - self.required.given_names
        return frozenset(name for factor in factors for name in factor.variables if name in shared)


def columns_in_use(
    source: Source,
    formula: Formula,
    environment: Any,
    options: DataOptions,
    needs_terms: bool = True,
) -> ColumnsInUse:
    """The columns that the formula and the options name or give as values, with their roles.

    Names that are not columns are looked up in ``environment``, the caller's namespace. A model
    with its outcome or treatment among its terms is refused, as is one with nothing to match on if
    it ``needs_terms``. So are a formula without '|', and survey strata with frequency weights but
    no clusters.
    """
    if formula.without_bar is not None:
        raise missing_bar(formula.without_bar, _may_be_binary(formula.treatment, source))
    required = RequiredColumns(source, environment)
    for factor in filter(None, (formula.outcome, formula.treatment)):
        required.add_factor(factor)
    for factor in factors_of(formula.covariates):
        required.add_factor(factor)
    exact = required.add_option(options.exact, "exact")
    freq_weights = required.add_single(options.freq_weights, "freq_weights")
    sampling_weights = required.add_single(options.sampling_weights, "sampling_weights")
    cluster = required.add_groups(options.cluster, "cluster")
    survey_strata = required.add_groups(options.survey_strata, "survey_strata")
    if survey_strata and freq_weights and not cluster:
        raise OptionError(
            "With freq_weights, survey_strata needs cluster=, to say which units were sampled "
            "together. If they were sampled one by one, repeat the rows instead."
        )
    in_use = ColumnsInUse(
        required=required,
        formula=formula,
        exact=exact,
        freq_weights=freq_weights,
        sampling_weights=sampling_weights,
        cluster=cluster,
        survey_strata=survey_strata,
        forbid=required.add_groups(options.forbid, "forbid"),
        score=required.add_single(options.score, "score"),
        score_terms=required.add_terms(options.score_terms, "score_terms"),
        bias_terms=bias_terms_of(required, options.bias_adjust),
    )
    if needs_terms and not (formula.covariates or exact or in_use.score or in_use.score_terms):
        raise FormulaError("There is nothing to match on. Add covariates after '|', or exact=.")
    _refuse_two_roles(in_use)
    return in_use


def _refuse_two_roles(in_use: ColumnsInUse) -> None:
    """Refuse an outcome or treatment that is also conditioned on, or one variable used as both."""
    formula = in_use.formula
    in_terms = in_use.conditioned_on | in_use.behind(factors_of(in_use.bias_terms))
    for role, factor in (("outcome", formula.outcome), ("treatment", formula.treatment)):
        if factor is not None:
            refuse_reuse(role, factor.label, in_use.behind([factor]), in_terms)
    if formula.outcome and formula.outcome.label == formula.treatment.label:
        raise FormulaError(f"{formula.outcome.label!r} is both the outcome and the treatment.")


def _may_be_binary(factor: Factor, source: Source) -> bool:
    """False only if the factor is a column of the data that does not have two values."""
    if not factor.is_lookup or factor.label not in source.names:
        return True
    column = normalised(source.column(factor.label))
    return bool(column[~missing_rows(column, factor.label)].nunique() == 2)

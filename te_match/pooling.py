"""Pool the same analysis of several imputed frames."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, overload

from te_match.common.notes import Note, raise_warnings
from te_match.effects import Effects, SubgroupResults
from te_match.exceptions import AssumptionWarning, OptionError
from te_match.matching.design import MatchedDesign
from te_match.pooled import (
    PooledEffects,
    PooledQuantiles,
    PooledResults,
    PooledSubgroups,
    require_alike,
)
from te_match.quantiles import QuantileEffects
from te_match.results import MatchResults
from te_match.survival import PooledSurvival, Survival

_KINDS = (MatchResults, Survival, QuantileEffects, SubgroupResults, Effects)


@overload
def pool(results: Iterable[MatchResults]) -> PooledResults: ...
@overload
def pool(results: Iterable[Survival]) -> PooledSurvival: ...
@overload
def pool(results: Iterable[Effects]) -> PooledEffects: ...
def pool(results: Iterable[Any]) -> Any:
    """Rubin's rules for the same analysis of each of several imputed frames.

    Match within each frame, and pool the results. The estimate is their mean. Its variance adds
    that between the frames to their own, with the degrees of freedom of Barnard and Rubin.

    Parameters
    ----------
    results : list
        Two or more results of `fit`; or `Effects`; or survival analyses from `survival`.

    Returns
    -------
    PooledResults, PooledEffects or PooledSurvival
        It reads like one of the results. The first two also have ``frac_miss_info``, ``df`` and
        ``balance()``, which gives each variable's worst balance across the imputations.

    Raises
    ------
    NotApplicableError
        If the results differ in their estimand, outcome, labels, null or target, or if their
        method gives no standard error.

    Warns
    -----
    AssumptionWarning
        If the frames differ in length, so that they cannot be imputations of one frame.

    References
    ----------
    Barnard and Rubin (1999), "Small-sample degrees of freedom with multiple imputation",
    Biometrika.

    Examples
    --------
    >>> import numpy as np
    >>> import te_match
    >>> from causaldata import nhefs_complete
    >>> from statsmodels.imputation.mice import MICEData
    >>> columns = ["wt82_71", "qsmk", "age", "wt71", "cholesterol"]
    >>> imputer = MICEData(nhefs_complete.load_pandas().data[columns].astype(float))
    >>> formula = "wt82_71 ~ qsmk | age + wt71 + cholesterol"
    >>> pooled = te_match.pool(
    ...     te_match.MatchATET.from_formula(formula, imputer.next_sample(), bias_adjust=True).fit()
    ...     for _ in range(5)
    ... )
    >>> pooled.n_imputations, bool(pooled.pvalues["ATET"] < 0.001)
    (5, True)
    """
    parts, kind = _parts(results)
    if kind is MatchResults:
        require_alike([_facts(res) for res in parts])
        notes = _frame_notes([res._design for res in parts])
        raise_warnings(notes)
        return PooledResults(parts, notes)
    if kind is Survival:
        require_alike([part._facts() for part in parts])
        raise_warnings(_frame_notes([part._analyses[0].design for part in parts]))
        return PooledSurvival([part._analyses[0] for part in parts])
    if kind is QuantileEffects:
        return PooledQuantiles(parts)
    estimates = [part._estimates for part in parts]
    return PooledSubgroups(estimates) if kind is SubgroupResults else PooledEffects(estimates)


def _parts(results: Any) -> tuple[list[Any], type]:
    if isinstance(results, Mapping | str) or not isinstance(results, Iterable):
        raise OptionError(
            f"pool takes a list of results, one for each imputed frame; got a "
            f"{type(results).__name__}."
        )
    parts, kinds = list(results), []
    for number, part in enumerate(parts, 1):
        if isinstance(part, PooledEffects | PooledSurvival):
            raise OptionError(f"Result {number} is already pooled. Pool all the fits at once.")
        kind = next((kind for kind in _KINDS if isinstance(part, kind)), None)
        if kind is None:
            raise OptionError(
                f"pool takes the results of fit(), Effects or survival analyses, but number "
                f"{number} is a {type(part).__name__}."
            )
        kinds.append(kind)
    if len(parts) < 2:
        raise OptionError(
            f"pool needs the results of two or more imputed frames; got {len(parts)}. One "
            "imputation cannot show how uncertain the imputed values are."
        )
    require_alike([{"their kind": kind.__name__} for kind in kinds])
    return parts, kinds[0]


def _facts(res: MatchResults) -> dict[str, Any]:
    return {
        "the estimand": res.model.estimand,
        "the outcome": res._estimate.outcome.name,
        "the treated level": res._design.sample.description.treated_level,
        "their target": res.inference.target,
        "whether they allow for clusters": res._found.is_clustered,
    }


def _frame_notes(designs: Sequence[MatchedDesign]) -> list[Note]:
    sizes = [len(design.sample.source or ()) for design in designs]
    if min(sizes) == max(sizes):
        return []
    text = (
        f"The frames have from {min(sizes):,} to {max(sizes):,} rows. Rubin's rules are for "
        "imputations of one frame, and cannot combine separate studies."
    )
    return [Note("different frames", text, AssumptionWarning)]

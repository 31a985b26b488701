"""The methods paragraph for an analysis that is pooled over imputed data sets."""

from collections.abc import Sequence

import pandas as pd

from te_match.followup.estimates import Estimates
from te_match.inference.base import Findings
from te_match.report.imputations import Imputation, worst_gap
from te_match.report.methods.analysis import Result, effect_sentences
from te_match.report.methods.design import sample_sentences
from te_match.report.methods.paragraph import aim, describe


def describe_pooled(
    fits: Sequence[Imputation],
    found: Findings,
    pooled: Estimates,
    result: Result,
    alpha: float,
    *,
    missing_information: float,
    balance: pd.DataFrame,
    software: str,
    call: str,
) -> str:
    """The first imputation, with its ``found`` and ``call``, stands for the method of them all."""
    design, estimate = fits[0]
    opening = [
        aim(estimate),
        f"We repeated the whole analysis in each of {len(fits):,} imputed data sets, and describe "
        "it here with the counts and findings of the first.",
        *sample_sentences(design),
    ]
    pooling = [
        "We pooled the estimates and their standard errors by Rubin's rules, with "
        f"{pooled.distribution.df[0]:,.1f} degrees of freedom (Barnard and Rubin 1999).",
        f"The fraction of missing information was {missing_information:.2f}.",
    ]
    if worst := worst_gap(balance):
        pooling.append(f"The worst balance after matching was {worst}.")
    return describe(
        design,
        estimate,
        found,
        alpha,
        software=software,
        call=f"{call}\n# Repeat that for each imputed data set, and pass the results to pool().",
        opening=opening,
        result=[*pooling, *effect_sentences(result, [fit.estimate for fit in fits], found, alpha)],
        notes=pooled.notes,
        assumption="the imputation model is right, that there is no unmeasured confounding",
    )

"""The score's model as statsmodels results, in the terms' own names and units."""

from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.matching.design import MatchedDesign
from te_match.matching.scores import ScoreModel, terms_of
from te_match.report.rows import first_copies, row_totals


def fitted_model(design: MatchedDesign, outcome_name: str | None) -> Any:
    sample, score = design.sample, design.geometry.score
    if score is None or score.model is None:
        return None
    terms, kept = terms_of(sample), score.model.span.kept
    exog = pd.DataFrame(
        np.column_stack([np.ones(len(sample)), terms.values[:, kept]]),
        sample.labels,
        ["Intercept", *(terms.names[column] for column in kept)],
    )
    coefficients, covariance = _in_raw_units(score.model)
    if score.index is None:
        from statsmodels.regression.linear_model import OLS

        assert sample.score_outcome is not None
        rows = sample.unit_rows()
        rows = rows[~sample.treated[rows]]
        outcome = pd.Series(sample.score_outcome[rows], exog.index[rows], name=outcome_name)
        model = OLS(outcome, exog.iloc[rows], hasconst=True)
        # Statsmodels would judge the rank in raw units.
        model.df_model, model.df_resid = float(len(kept)), float(len(rows) - len(kept) - 1)
        results = model.fit(method="qr")
        results._results.normalized_cov_params = covariance
        return results
    rows, counts = first_copies(sample), row_totals(sample, np.ones(len(sample)))
    fitted = np.isfinite(score.index[rows])
    rows, counts = rows[fitted], counts[fitted]
    name = sample.description.treatment
    treatment = pd.Series(sample.treated[rows].astype(float), exog.index[rows], name=name)
    model = _binary_model(treatment, exog.iloc[rows], counts, design.spec.link)
    no_steps = {"method": "bfgs", "maxiter": 0, "gtol": np.inf, "warn_convergence": False}
    results = model.fit(coefficients, skip_hessian=True, disp=False, **no_steps)
    results._results.normalized_cov_params = covariance
    results.mle_retvals["converged"] = True
    return results


def _binary_model(treatment: pd.Series, exog: pd.DataFrame, counts: Floats, link: str) -> Any:
    """Statsmodels' logit or probit; its GLM when rows have counts, which only that accepts."""
    if (counts != 1).any():
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM

        family = families.Binomial(getattr(families.links, link.title())())
        model = GLM(treatment, exog, family, freq_weights=counts)
        model.df_model, model.df_resid = exog.shape[1] - 1, counts.sum() - exog.shape[1]
        return model
    from statsmodels.discrete.discrete_model import Logit, Probit

    return (Logit if link == "logit" else Probit)(treatment, exog, check_rank=False, hasconst=True)


def _in_raw_units(solution: ScoreModel) -> tuple[Floats, Floats]:
    """The coefficients and their covariance. Finding them in raw units would lose digits."""
    span = solution.span
    slopes = span.slopes[span.kept]
    to_raw = np.eye(len(slopes) + 1)
    to_raw[1:, 1:] = slopes
    to_raw[0, 1:] = -(span.center + span.mean * span.scale)[span.kept] @ slopes
    return to_raw @ solution.coefficients, to_raw @ solution.covariance @ to_raw.T

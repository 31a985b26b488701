"""The score's model as statsmodels results, in the terms' own names and units."""

from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.span import standardise
from te_match.matching.design import MatchedDesign
from te_match.matching.scores import ScoreModel, terms_of
from te_match.report.rows import first_copies, row_totals


def fitted_model(design: MatchedDesign, outcome_name: str | None) -> Any:
    """The statsmodels results of the score's model; None unless a score was fitted.

    A propensity score gives a logit or probit regression of the treatment. A prognostic score gives
    a linear regression, among the controls, of the outcome that is called ``outcome_name``.

    The results hold the solution that the matching used. Statsmodels is not asked to fit again,
    because in raw units it can fail on terms such as the cube of a year.
    """
    sample = design.sample
    score = design.geometry.score
    if score is None or score.model is None:
        return None
    terms = terms_of(sample)
    kept = score.model.span.kept
    exog = pd.DataFrame(
        np.column_stack([np.ones(len(sample)), terms.values[:, kept]]),
        sample.labels,
        ["Intercept", *(terms.names[column] for column in kept)],
    )
    coefficients, covariance = _in_raw_units(score.model)
    if score.index is None:  # a prognostic score, which is fitted to the controls
        assert sample.score_outcome is not None
        rows = sample.unit_rows()
        rows = rows[~sample.treated[rows]]
        outcome = pd.Series(sample.score_outcome[rows], exog.index[rows], name=outcome_name)
        return _ols_results(outcome, exog.iloc[rows], covariance)
    # The sample may repeat a row of the data, so take each once, with its number of units.
    rows = first_copies(sample)
    counts = row_totals(sample, np.ones(len(sample)))
    # The index is the linear predictor. It is infinite for rows whose treatment is predicted
    # perfectly, which were not in the fit.
    fitted = np.isfinite(score.index[rows])
    rows = rows[fitted]
    counts = counts[fitted]
    name = sample.description.treatment
    treatment = pd.Series(sample.treated[rows].astype(float), exog.index[rows], name=name)
    exog = exog.iloc[rows]
    link = design.spec.link
    if (counts != 1).any():
        return _glm_results(treatment, exog, counts, link, coefficients, covariance)
    return _binary_results(treatment, exog, link, coefficients, covariance)


def hazard_model(design: MatchedDesign) -> Any:
    """The statsmodels results of a cohort's Cox model of the start of treatment; None without one.

    Its clock counts the dates on which treatment starts, since only their order matters.
    Statsmodels finds the covariance, in a time that grows with the rows times those dates.
    """
    from statsmodels.duration.hazard_regression import PHReg, PHRegResults

    sample = design.sample
    score = design.geometry.score
    if score is None or sample.spells is None or not design.spec.fits_hazard:
        return None
    terms = terms_of(sample)
    span = standardise(terms.values).span
    exog = pd.DataFrame(terms.values[:, span.kept], columns=[terms.names[c] for c in span.kept])
    # A treated row is at risk on its own date alone, and a control's row on the dates before it.
    stop = sample.spells.stop + sample.treated
    entry = np.where(sample.treated, stop - 1, sample.spells.start) + 0.5
    centred = exog - exog.mean()
    model = PHReg(
        pd.Series(stop, name=sample.description.treatment), centred, sample.treated, entry
    )
    slopes = np.linalg.lstsq(span.design(terms.values), score.values, None)[0][1:]
    coefficients = span.slopes[span.kept] @ slopes
    return PHRegResults(model, coefficients, np.linalg.inv(-model.hessian(coefficients)))


def _ols_results(outcome: pd.Series, exog: pd.DataFrame, covariance: Floats) -> Any:
    """Statsmodels' results for the least squares regression of the outcome on ``exog``.

    ``exog`` has full rank, and includes the intercept. ``covariance`` is that of the coefficients,
    divided by the residual variance: the inverse of X'X.
    """
    from statsmodels.regression.linear_model import OLS, OLSResults, RegressionResultsWrapper

    model = OLS(outcome, exog, hasconst=True)
    # Statsmodels would compute the rank from the unscaled columns, and could get it wrong.
    model.df_model = exog.shape[1] - 1.0
    model.df_resid = float(len(exog) - exog.shape[1])
    coefficients = model.fit(method="qr").params.to_numpy()
    return RegressionResultsWrapper(OLSResults(model, coefficients, covariance))


def _binary_results(
    treatment: pd.Series, exog: pd.DataFrame, link: str, coefficients: Floats, covariance: Floats
) -> Any:
    """Statsmodels' results for a logit or probit ``link``, built round a solution already found.

    Nothing is fitted: the ``coefficients`` of ``exog`` and their ``covariance`` are wrapped as
    given.
    """
    from statsmodels.base.model import LikelihoodModelResults
    from statsmodels.discrete import discrete_model as discrete

    model_class, results_class = {
        "logit": (discrete.Logit, discrete.LogitResults),
        "probit": (discrete.Probit, discrete.ProbitResults),
    }[link]
    model = model_class(treatment, exog, check_rank=False, hasconst=True)
    solution = LikelihoodModelResults(model, coefficients, covariance)
    solution.mle_retvals = {"converged": True}
    solution.mle_settings = {"optimizer": "newton"}
    return discrete.BinaryResultsWrapper(results_class(model, solution))


def _glm_results(
    treatment: pd.Series,
    exog: pd.DataFrame,
    counts: Floats,
    link: str,
    coefficients: Floats,
    covariance: Floats,
) -> Any:
    """Statsmodels' results for a binomial GLM, built round a solution that was already found.

    Nothing is fitted: the ``coefficients`` of ``exog`` and their ``covariance`` are wrapped as
    given. ``link`` is "logit" or "probit". ``counts`` are the rows' frequency weights, which of
    statsmodels' binary models only the GLM takes.
    """
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper

    family = families.Binomial(getattr(families.links, link.title())())
    model = GLM(treatment, exog, family, freq_weights=counts)
    model.df_model = exog.shape[1] - 1
    model.df_resid = counts.sum() - exog.shape[1]
    results = GLMResults(model, coefficients, covariance, scale=1.0)
    # Its summary prints these.
    results.method = "newton"
    results.fit_history = {"iteration": 0}
    return GLMResultsWrapper(results)


def _in_raw_units(solution: ScoreModel) -> tuple[Floats, Floats]:
    """The model's coefficients, intercept first, and their covariance, in the terms' own units.

    The model was fitted to columns that were centred and whitened (made uncorrelated, with variance
    1), since raw units would lose digits. ``span`` records that linear change, and the matrix
    ``to_raw`` undoes it. Only the columns in ``span.kept``, which are not collinear with earlier
    ones, have coefficients.
    """
    span = solution.span
    slopes = span.slopes[span.kept]
    to_raw = np.eye(len(slopes) + 1)
    to_raw[1:, 1:] = slopes
    to_raw[0, 1:] = -(span.center + span.mean * span.scale)[span.kept] @ slopes
    return to_raw @ solution.coefficients, to_raw @ solution.covariance @ to_raw.T

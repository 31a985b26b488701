"""The score's model as statsmodels results, in the covariates' own names and units."""

from typing import Any

import numpy as np
import pandas as pd

from te_match.data.sample import Sample
from te_match.estimation import Estimate
from te_match.matching.moments import standardise
from te_match.matching.scores import binary_model
from te_match.report.rows import labels


def fitted_model(sample: Sample, estimate: Estimate) -> Any:
    score, names = estimate.geometry.score, sample.description
    if score is None:
        return None
    design = pd.DataFrame(
        np.column_stack([np.ones(len(sample)), sample.covariates[:, score.columns]]),
        labels(sample),
        ["Intercept", *(names.covariates[column] for column in score.columns)],
    )
    if estimate.spec.metric_name == "prognostic":
        from statsmodels.regression.linear_model import OLS

        rows = sample.unit_rows()
        rows = rows[~sample.treated[rows]]
        outcome = pd.Series(sample.outcome[rows], design.index[rows], name=names.outcome)
        return OLS(outcome, design.iloc[rows]).fit()
    # The score was fitted on standardised covariates; start from that solution.
    scaled = standardise(estimate.sample.covariates, estimate.sample.counts)
    slopes = score.coefficients[1:] / scaled.scale[score.columns]
    start = np.r_[score.coefficients[0] - slopes @ scaled.center[score.columns], slopes]
    treatment = pd.Series(sample.treated.astype(float), design.index, name=names.treatment)
    model = binary_model(treatment, design, sample, estimate.spec.link)
    return model.fit(start, method="newton", disp=False)

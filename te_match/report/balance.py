"""Covariate balance before and after matching."""

import numpy as np
import pandas as pd

from te_match.arrays import Bools, Floats, dot, effective_size, typical
from te_match.estimation import Estimate

_STATISTICS = (
    "mean_treated",
    "mean_control",
    "std_diff",
    "var_ratio",
    "ks",
    "n_treated",
    "n_control",
)


def balance_table(estimate: Estimate) -> pd.DataFrame:
    """A row for each variable; the columns are (before, after) by statistic."""
    sample, spec = estimate.sample, estimate.spec
    variables = dict(zip(sample.description.covariates, sample.covariates.T, strict=True))
    if estimate.geometry.score is not None:
        variables[f"{spec.metric_name} score"] = estimate.geometry.score.values
    arms = (sample.treated, ~sample.treated)
    stages = {"before": np.ones(len(sample)), "after": estimate.unit_weights}
    sizes = {
        stage: [effective_size(weights[arm], sample.counts[arm]) for arm in arms]
        for stage, weights in stages.items()
    }
    records = []
    for values in variables.values():
        level = float(typical(values))
        centred, order = values - level, np.argsort(values)
        record = []
        for stage, unit_weights in stages.items():
            weights = unit_weights * sample.counts
            # As in R's MatchBalance: ddof 1 before matching, and none for the matched weights.
            means, variances = np.transpose(
                [_moments(centred[arm], weights[arm], ddof=stage == "before") for arm in arms]
            )
            if stage == "before":
                # One yardstick for both stages, so that only a smaller gap looks like progress.
                focal = [variances[0 if arm else 1] for arm in spec.focal_arms]
                spread = np.sqrt(np.mean(focal) or np.mean(variances))
            gap = means[0] - means[1]
            if abs(gap) < 1e-12 * np.abs(means).max():  # exact balance, but for rounding
                gap = 0.0
            with np.errstate(all="ignore"):
                ratios = [gap / spread if gap else 0.0, variances[0] / variances[1]]
            distance = _ks_distance(values[order], weights[order], sample.treated[order])
            record += [*(means + level), *ratios, distance, *sizes[stage]]
        records.append(record)
    columns = pd.MultiIndex.from_product([list(stages), _STATISTICS])
    return pd.DataFrame(records, pd.Index(list(variables), name="variable"), columns, dtype=float)


def _moments(values: Floats, weights: Floats, *, ddof: bool) -> tuple[float, float]:
    total = weights.sum()
    mean = dot(weights, values) / total
    if np.ptp(values[weights > 0]) == 0:
        return mean, 0.0
    return mean, dot(weights, (values - mean) ** 2) / (total - ddof)


def _ks_distance(ordered: Floats, weights: Floats, treated: Bools) -> float:
    """The largest gap between the arms' weighted distribution functions."""
    shares = weights / np.where(treated, weights[treated].sum(), -weights[~treated].sum())
    return float(np.abs(np.cumsum(shares)[:-1][np.diff(ordered) > 0]).max(initial=0))

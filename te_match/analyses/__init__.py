"""Survival times and quantiles as pseudo-outcomes, and results pooled over imputations.

A statistic θ of an arm's weighted distribution gives each unit of the arm, matched or not, the
pseudo-outcome θ + Σw ∂θ/∂w_i. Its weighted mean is θ, and its spread is that of θ's error, so bias
adjustment, the variances and the checks all treat it as they would any other outcome.
"""

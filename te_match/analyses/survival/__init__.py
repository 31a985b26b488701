"""Times to an event, analysed as pseudo-outcomes on a matched design.

A statistic θ of an arm's weighted curve gives each row the *pseudo-outcome* θ + W ∂θ/∂w, where w is
the row's weight and W the arm's. Bias adjustment and inference treat that as any other outcome.

Reading the data:

- ``times``: each row's time, event and entry. ``clock`` is their unit and time 0.
- ``event_codes``: which values mean the event, a competing event and censoring.
- ``rounding``: removes floating-point error from times, so that ties are exact.
- ``follow_up``: one imputation's study with its times.

The estimators:

- ``risk_sets``: sums over the rows at risk at each distinct time.
- ``incidence``: one arm's Kaplan-Meier or Aalen-Johansen curve, and its pseudo-outcomes.
- ``adjusted_risk``: those curves after bias adjustment.
- ``cox``: the weighted Cox model of the treatment alone.

The statistics:

- ``risk``, ``restricted_mean``, ``median`` and ``hazard_ratio``. ``statistic`` is what they share.
- ``in_r``: R code that computes each of them, for a cross-check.

The checks:

- ``arms``: the matched arms' rows, curves and numbers at risk, and whether those are enough.
- ``censoring``: whether the covariates predict censoring.
- ``split_rows``: whether one person's follow-up was split into several rows.

What the user sees:

- ``analysis``: the `Survival` result.
- ``curves``: whole curves with bands. ``anchors`` chooses the times at which bands are estimated.
- ``table`` and ``plot``: the summary and the figure.
"""

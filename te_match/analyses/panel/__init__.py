"""Matching in panels: an event study, by difference in differences between matched units.

An event is a unit that is untreated in period t - 1 and treated in t. Its candidates are the
untreated units in t with the same history of treatment. The effect at lead f compares their changes
in the outcome from the base period, usually t - 1, to t + f. `MatchPanel`, in `model/panel.py`,
takes these steps:

1. Number the periods (`periods.py`), and index the rows by unit and period (`layout.py`).
2. Read the treatment and the outcome (`changes.py`), and find the earlier values that the
   covariates and options name (`lags.py`). `build.py` runs this step and the next two.
3. Find the events and candidates that have all that their window of periods needs (`window.py`,
   `events.py`).
4. Stack them, with a row for each unit and period t, so that they form a cross-section
   (`stacked.py`).
5. Match the stacked rows as `MatchATET` does, exactly on period and history. With
   ``balanced=False``, match each lead again on its own rows (`lead_matching.py`), and average the
   leads' weights into one design (`mean.py`). To save memory, such a lead keeps few arrays of its
   own (`stored_designs.py`, `stored_estimates.py`, `recomputed.py`).
6. Keep the design in a study (`study.py`), with notes on what was lost (`losses.py`) and on what is
   in doubt (`remarks.py`, `start_codes.py`). `balance.py` measures its balance in earlier periods.
7. Estimate the effect at each lead, with the leads' joint covariance (`fits.py`), and test for
   parallel trends before the events (`trends.py`).
8. Present the event study (`effects.py`). From it follow the mean over leads (`average.py`), and
   the effects in each level of a variable (`groups.py`, `levels.py`).
9. Draw the effects (`figures.py`, `plot.py`) and the arms' means (`arm_means.py`), and list the
   rows behind them (`matched_rows.py`).
"""

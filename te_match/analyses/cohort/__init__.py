"""Cohorts whose treatment starts during follow-up, matched at the date on which it does.

- ``timeline``: when each person is at risk and when their treatment starts, read and checked.
- ``options``: what the model's options mean in a cohort, and those that it refuses.
- ``follow_up``: the rows that a survival analysis weights, under each rule for ``crossover``.
- ``study``: the counts and sentences that describe it.

The matching itself is in ``matching/at_dates.py``.
"""

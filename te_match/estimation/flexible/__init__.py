"""The flexible regression: linear terms, plus curves, interactions and jumps under ridge penalties.

It is a penalised series regression of one arm's outcome on the terms of the bias adjustment.
`Flexible.fit` in ``fit.py`` takes these steps:

1. Weight each match by the square root of its use (``fit.py``).
2. If there are many terms, rank them, so that the strongest get the most columns
   (``screening.py``).
3. Put each term on an *axis*: made symmetric, standardised and clipped (``axes.py``).
4. Build the *basis*: *groups* of columns, each a curve, a set of products or a set of steps in the
   axes (``basis.py``).
5. Drop the groups that the sample is too small for, and form the cross-products within strata
   (``tuning.py``).
6. Give each group a ridge penalty by restricted maximum likelihood (``penalties.py``).
7. Add slopes for each stratum if score tests call for them, and repeat 5 and 6 (``strata.py``).
8. Search the residuals for sharp jumps, and repeat 5 and 6 with any that are found (``jumps.py``,
   which scores them with ``residuals.py``).
9. Drop the groups whose penalty is infinite, and solve for the coefficients (``fit.py``).
10. If strata are too many for step 7 but their slopes differ, repeat from 2 with random slopes
(``random_slopes.py``).

``both_arms.py`` combines two such fits for ``bias_sample="both"``. ``constants.py`` holds every
setting, with its reason.

Throughout, a row stands for ``counts`` identical units, and its ``mass`` is that count times each
unit's weight. A ``gram`` is the matrix of weighted cross-products of the basis's columns, with the
outcome as its last row and column.
"""

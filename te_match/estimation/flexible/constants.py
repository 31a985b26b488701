"""Every choice that shapes the flexible regression, with the reason for it.

Three kinds of evidence stand behind them, and each section says which:

- A *statistical rule* follows from a distribution or a paper.
- A *bound on time* only keeps large problems quick.
- A value *set by simulation* was judged on `te_match.simulation.HardDesign`, so those designs no
  longer test it. It is supported only as part of the whole, by the random designs and the ACIC data
  in docs/replication/yardsticks.md. Judge any change on those, and not on one design.

Changing a value changes released estimates. Tolerances for rounding error stay beside the code that
they guard.
"""

import numpy as np

# --- Putting a term on an axis. Set by simulation.

# Axes are clipped at this many standard deviations, so that no curve grows wildly beyond the data.
EDGE = 4.5
# A term is logged if one tail is this many times as long as the other.
SKEWED = 1.35
# The ratio of the tails is capped at this, which keeps the logarithm's shift away from 0.
MOST_SKEWED = 50.0
# A term with no more values than this gets a knot at each inner value, and no logarithm or steps.
FEW_VALUES = 5
# When one value holds this share of the units, the deciles say nothing of the other values.
NEARLY_ALL = 0.8
# The quantiles at which a curve has its knots, and at which steps may lie.
CURVE_QUANTILES = (np.arange(7) + 0.5) / 7
STEP_QUANTILES = (np.arange(18) + 0.5) / 18
# The knots of a curve in a weighted sum of terms, in standard deviations about its mean.
INDEX_KNOTS = np.linspace(-1.4, 1.4, 5)

# --- The size of the basis. Bounds on time: the work grows with the square of the columns.

# How many axes, the strongest first, get curves, products of two, products of three, and steps.
MOST_CURVED = 30
MOST_IN_PAIRS = 16
MOST_IN_TRIPLES = 7
MOST_STEPPED = 5
# At most this many products that clearly matter get a penalty of their own.
MOST_CLEAR_PAIRS = 20
# The basis and its penalties are chosen on about this many units. The coefficients use all.
TUNING_UNITS = 40_000
# Jumps are sought among about this many units.
SEARCHED_UNITS = 8_000

# --- What a small sample can support. Set by simulation.

# The residual degrees of freedom that each kind of group needs.
UNITS_FOR_CURVES = 20
UNITS_FOR_PRODUCTS = 40
UNITS_FOR_DETAIL = 100
# An outcome with two values needs this many events for each of those degrees of freedom.
EVENTS_PER_UNIT = 3
# A dummy for a smaller share of the units, such as one state of fifty, is ranked last.
RARE_DUMMY = 0.1

# --- The ridge penalties. The iteration is MacKay's (1992); its settings are set by simulation.

# The number of iterations.
PENALTY_ROUNDS = 10
# From this many units on there are four times as many, because a useless group fades more slowly.
SLOW_FADING_UNITS = 10_000
# Penalties as multiples of a group's variance: at the start, and at the least.
FIRST_PENALTY = 10.0
LEAST_PENALTY = 1e-3
# A group is dropped once its effective degrees of freedom are below this and still falling.
IDLE_DF = 0.1
# Each group is charged this many further degrees of freedom, so that noise seldom keeps it in.
EXTRA_DF = 0.5
# Bias matters more in an average than in a prediction, so the best predictor's penalty is halved.
UNDERSMOOTHING = 0.5
# A probability must bend along its linear index, even where events are too few to show it. That
# curve's penalty is at most LINK_PENALTY divided by the events' share, or by RARE_EVENT if that is
# smaller. This is a prior that a rare event's chance bends by about its own size.
LINK_PENALTY = 7.5
RARE_EVENT = 0.075
# What the steps still miss is taken to be this share of what they add to the rest of the basis.
STILL_MISSED = 0.6

# --- The search for jumps. Set by simulation, above all on the design "threshold".

# The most jumps in a fit, cuts in a jump, and axes that a jump may cut. These three bound the time.
MOST_JUMPS = 5
MOST_CUTS = 3
MOST_CUT_AXES = 7
# A jump bends the smooth columns, so none is sought unless they explain this many noise variances.
SOME_CURVATURE = 25.0
# The squared z that a jump must reach, which the search seldom finds in noise.
CLEAR_JUMP = 22.0
# The squared z at which a rough rule is worth refining.
PROMISING_JUMP = 6.0
# What each further cut, and each slope of a slanted cut, must add to that square.
PRICE_OF_A_CUT = 8.0
PRICE_OF_A_SLOPE = 4.0
# The search stops when there are fewer distinct rows than this for each effective coefficient.
ROWS_PER_COEFFICIENT = 4
# Each side of a cut needs this many units.
FEWEST_BESIDE_A_CUT = 10
# The fit must leave this share of the variance of a cut's dummy unexplained.
LEAST_NEW_VARIANCE = 0.01
# The widths of the ever steeper steps that close in on a slanted edge.
EDGE_WIDTHS = np.geomspace(0.4, 0.04, 10)
# A slanted edge may bend, as it must where an axis is logged, but with this much more penalty.
EDGE_STIFFNESS = 25.0
# All jumps are dropped if steps still explain this share of what the jumps leave.
LEFT_FOR_STEPS = 0.25

# --- Slopes that differ between strata.

# Statistical rules. With equal slopes, Bonferroni's test proposes any with this chance.
FALSE_ALARMS = 0.05
# The z at which a curve may differ too, once slopes do.
CLEAR_CURVE = 3.0
# The z for random slopes, which chance gives to one of ten directions in about 1% of samples.
CLEAR_RANDOM_SLOPE = 4.0
# A level with fewer matches than this shares the common slopes.
FEWEST_MATCHES = 5
# Bounds on time. Up to so many levels get columns of their own, and up to so many columns in all.
MOST_LEVELS = 60
MOST_SLOPE_COLUMNS = 400
# More levels get random slopes: on so many terms, along so many directions, in so many iterations.
MOST_RANDOM_TERMS = 10
MOST_RANDOM_DIRECTIONS = 5
RANDOM_SLOPE_ROUNDS = 8


# --- Learning from both arms. Set on random designs and the first replication of the ACIC data.

# The best blend for predicting single matches leans too far towards the one-arm fit, whose errors
# there are mostly noise that cancels in an average. So the two-arm fit's share is scaled by this.
TWO_ARM_SHARE_FACTOR = 2.0
# The standard error allows for this multiple of the penalties' expected squared bias. That figure
# assumes that the basis holds the truth, and that treatment does not follow the outcome's shapes.
# On 700 random designs, multiples of 0, 1, 4, 9 and 12 covered 91.9, 92.0, 92.7, 93.4 and 94.0%.
PRIOR_VARIANCES = 10.0
# A stratum's own mean effect counts for half when it rests on this many focal units.
UNITS_FOR_OWN_EFFECT = 10
# Bounds on time. From this many units on, unmatched ones are left out of the two-arm fit.
AMPLE_UNITS = 2000
# From this many units on, the mean leverage stands in for each unit's own.
UNITS_FOR_MEAN_LEVERAGE = 40_000

"""Compare what an example prints with what its page shows.

Every word must be the same, except the p-values and intervals of a few methods. Rounding decides
the order in which those draw, so another processor gives them other draws from the same seed.
"""

import math
import re
from itertools import zip_longest

from scipy.stats import norm

from te_match.inference import Permutation, PermutationT, SignChange, WildComponent

# The manual's examples leave the number of draws at its default.
N_DRAWS = {
    method.name: method().n_resamples
    for method in (Permutation, PermutationT, SignChange, WildComponent)
}
# Two runs differ by more than four standard errors once in 16,000 times.
STANDARD_ERRORS = 4
_RATES = ("rejection_rate", "coverage", "mc_error", "rejection_rate_mc_error")
_FITTED_METHOD = re.compile(r'\.fit\("([\w-]+)"')
_FIGURE = re.compile(r"<?(-?\d+\.(\d+))")


def disagreements(code, shown, printed):
    """The pairs of lines, as shown and as printed, that differ by more than they may."""
    if shown.split() == printed.split():
        return []
    header = shown.strip().partition("\n")[0].split()
    lines = zip_longest(_lines(shown), _lines(printed), fillvalue=[])
    return [
        (" ".join(old), " ".join(new))
        for old, new in lines
        if old != new and not _within_monte_carlo_error(code, header, old, new)
    ]


def _lines(text):
    return [line.split() for line in text.splitlines() if line.strip()]


def _within_monte_carlo_error(code, header, old, new):
    """Whether two lines differ only in seeded figures, and in those by chance alone."""
    if len(old) != len(new):
        return False
    tolerances = _tolerances(code, header, old)
    for position, (one, other) in enumerate(zip(old, new, strict=True)):
        if one == other:
            continue
        before = _FIGURE.fullmatch(one)
        after = _FIGURE.fullmatch(other)
        if position not in tolerances or after is None:
            return False
        last_digit = 10.0 ** -len(before[2])
        if abs(float(before[1]) - float(after[1])) > tolerances[position] + last_digit:
            return False
    return True


def _tolerances(code, header, words):
    """How far each seeded figure in a line may move, by its position among the words.

    The lines with such figures are a seeded method's row in a comparison of methods, whose last
    figures are any standard error, a p-value and an interval; and, in an example that fits such a
    method, the interval's row and "p = ...".
    """
    figures = {
        position: float(figure[1])
        for position, word in enumerate(words)
        if (figure := _FIGURE.fullmatch(word))
    }
    positions = list(figures)
    if words[0] in N_DRAWS:
        if "placebo(" in code or "monte_carlo(" in code:
            return _tolerances_of_rates(code, header, N_DRAWS[words[0]])
        n_draws = N_DRAWS[words[0]]
        errors = positions[-4:-3]
        pvalues = positions[-3:-2]
        ends = positions[-2:]
    elif n_draws := _draws_of_fit(code):
        errors = []
        pvalues = positions if words[:2] == ["p", "="] else []
        ends = positions if words[0] in ("ATE", "ATET", "ATC") and len(words) == 3 else []
    else:
        return {}

    # A standard deviation of n draws has the relative error 1 / sqrt(2n).
    error_of = {position: figures[position] / math.sqrt(2 * n_draws) for position in errors}
    error_of |= {position: _error_of_pvalue(figures[position], n_draws) for position in pvalues}
    if len(ends) == 2:
        width = figures[ends[1]] - figures[ends[0]]
        error_of |= dict.fromkeys(ends, _error_of_end(width, n_draws))
    # Both the page's figure and the new one have that error.
    return {at: STANDARD_ERRORS * math.sqrt(2) * error for at, error in error_of.items()}


def _tolerances_of_rates(code, header, n_draws):
    """How far a seeded method's rates may move in a simulation's table, by position in its row.

    The simulated samples stay the same. Other draws change a verdict only if the p-value is within
    its own error of 5%. Under a true null, the chance of that is the mean absolute difference
    between two p-values, which is 2 / sqrt(pi) times their error.
    """
    n_simulations = int(re.search(r"n_simulations=(\d+)", code)[1])
    changed = 2 / math.sqrt(math.pi) * _error_of_pvalue(0.05, n_draws)
    rates = [at for at, name in enumerate(header, 1) if name in _RATES]
    return dict.fromkeys(rates, STANDARD_ERRORS * math.sqrt(changed / n_simulations))


def _draws_of_fit(code):
    """The number of draws of the seeded method that an example fits; None if it fits none."""
    draws = N_DRAWS | {"randomization": N_DRAWS["permutation-t"]}
    return next((draws[name] for name in _FITTED_METHOD.findall(code) if name in draws), None)


def _error_of_pvalue(pvalue, n_draws):
    """The standard error of twice the share of draws in one tail."""
    tail = max(pvalue / 2, 1 / n_draws)
    return 2 * math.sqrt(tail * (1 - tail) / n_draws)


def _error_of_end(width, n_draws):
    """The standard error of a 95% interval's end, as the 97.5% quantile of normal draws."""
    z = norm.ppf(0.975)
    return width / (2 * z) * math.sqrt(0.025 * 0.975 / n_draws) / norm.pdf(z)

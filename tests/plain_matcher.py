"""Every matching option as a plain loop over units, from the manual's rules and no library code.

A frame has the outcome y, the treatment d and the covariates a and b, with one row for each unit.
"""

from types import SimpleNamespace

import numpy as np
import statsmodels.api as sm
from scipy import optimize, stats

from tests import brute_force

COVARIATES = ["a", "b"]
DEFAULTS = {
    "metric": None,
    "n_neighbors": 1,
    "min_neighbors": None,
    "score": None,
    "score_terms": None,
    "score_scale": "probability",
    "link": "logit",
    "exact": None,
    "caliper": None,
    "caliper_units": "sd",
    "trim": None,
    "replace": True,
    "assignment": "optimal",
    "order": "nearest",
    "ties": None,
    "tie_tolerance": 0,
    "bias_adjust": False,
    "bias_sample": "matched",
}
_LINKS = {"logit": (sm.Logit, stats.logistic), "probit": (sm.Probit, stats.norm)}


def at_most(value, limit):
    """Rounding error decides neither a tie nor the edge of a caliper."""
    return value <= limit + 1e-11 * np.abs(limit) + 1e-24


def in_order(units, values, tickets):
    """The units by value, and by ticket among equal values."""
    left, ordered = list(units), []
    while left:
        lowest = values[left].min()
        ordered += sorted((i for i in left if at_most(values[i], lowest)), key=tickets.__getitem__)
        left = [i for i in left if i not in ordered]
    return ordered


class PlainMatcher:
    """``lots`` ranks the units for whatever is left to chance."""

    def __init__(self, data, estimand, lots=None, **options):
        assert set(options) <= set(DEFAULTS)
        self.rules = rules = SimpleNamespace(**DEFAULTS | options)
        rules.metric = options.get("metric", "propensity" if rules.score else "mahalanobis")
        rules.ties = rules.ties or ("all" if rules.replace else "random")
        self.data, self.lots, n = data, lots, len(data)
        self.d, self.x = data["d"].to_numpy(), data[COVARIATES].to_numpy(float)
        self.most = n if rules.n_neighbors == "all" else rules.n_neighbors
        self.least = rules.min_neighbors or (1 if rules.n_neighbors == "all" else self.most)
        self.tickets = np.arange(n) if rules.ties == "first" else lots
        self.metric_name = rules.metric if isinstance(rules.metric, str) else "matrix"

        self.probability, self.variables = self._variables()
        self.trimmed = self._trimmed()
        self.strata = np.where(self.trimmed, -1, data[rules.exact] if rules.exact else 0)
        self.distances = self._squared_distances()
        self.admissible = (self.d[:, None] != self.d) & (self.strata[:, None] == self.strata)
        self.admissible &= self._within_calipers() & ~self.trimmed
        self.seekers = np.flatnonzero(
            np.isin(self.d, brute_force.FOCAL_ARMS[estimand]) & ~self.trimmed
        )

    def sets(self):
        """Each matched focal unit's matches, with replacement or greedily."""
        if self.rules.replace:
            found = {i: self._nearest(i, self.admissible[i], self.most) for i in self.seekers}
        else:
            found = self._greedy()
        return {i: sorted(picks) for i, picks in found.items() if len(picks) >= self.least}

    def optimum(self, units):
        """For these focal units: the most sets, then the most pairs, then the least distance."""
        slot = np.tile(np.arange(self.most), len(units))
        costs = np.sqrt(np.where(self.admissible, self.distances, 0))[np.repeat(units, self.most)]
        per_pair = 1 + len(slot) * costs.max()
        rewards = per_pair * (1 + (len(slot) + 1) * (slot < self.least))
        gains = (rewards[:, None] - costs) * self.admissible[np.repeat(units, self.most)]
        rows, columns = optimize.linear_sum_assignment(gains, maximize=True)
        real = gains[rows, columns] > 0
        n_sets = np.count_nonzero(slot[rows[real]] == self.least - 1)
        return n_sets, real.sum(), costs[rows, columns][real].sum()

    def analyse(self, sets):
        """The estimate, on the untrimmed units and in the form for `brute_force.std_error`."""
        y, d, n, rules = self.data["y"].to_numpy(float), self.d, len(self.d), self.rules
        shares = np.zeros((n, n))
        for i, picks in sets.items():
            shares[i, picks] = 1 / len(picks)
        focal, usage = shares.any(axis=1), shares.sum(axis=0)
        residuals, is_identified = {0: y, 1: y}, True
        for arm in np.unique(d[usage > 0]) if rules.bias_adjust else ():
            terms = self._design(None if rules.bias_adjust is True else rules.bias_adjust)
            root = np.sqrt((d == arm) * (~self.trimmed if rules.bias_sample == "all" else usage))
            slopes, _, rank, _ = np.linalg.lstsq(terms * root[:, None], y * root, rcond=1e-9)
            residuals[arm] = y - terms @ slopes
            is_identified &= rank == terms.shape[1]
        differences = np.array(
            [(2 * d[i] - 1) * (residuals[1 - d[i]][i] - residuals[1 - d[i]]) for i in range(n)]
        )
        effects = (shares * differences).sum(axis=1)[focal]
        kept = ~self.trimmed
        return SimpleNamespace(
            units=self.data.index[kept],
            y=y[kept],
            d=d[kept],
            strata=self.strata[kept],
            distances=self.distances[kept][:, kept],
            tolerance=rules.tie_tolerance,
            shares=shares[kept][:, kept],
            focal=focal[kept],
            usage=usage[kept],
            differences=differences[kept][:, kept],
            effects=effects,
            estimate=effects.mean(),
            is_identified=is_identified,
        )

    def _design(self, terms):
        names = terms.split(" + ") if terms else COVARIATES
        return np.column_stack([np.ones(len(self.d)), self.data[names]])

    def _variables(self):
        """The propensity as a probability, and all that a metric or a caliper can measure."""
        rules, terms = self.rules, self._design(self.rules.score_terms)
        model, distribution = _LINKS[rules.link]
        if rules.score:
            probability = self.data[rules.score].to_numpy()
            index = distribution.ppf(probability)
        else:
            index = (terms * model(self.d, terms).fit(disp=0, tol=1e-13).params).sum(axis=1)
            probability = distribution.cdf(index)
        slopes = np.linalg.lstsq(terms[self.d == 0], self.data["y"][self.d == 0], rcond=None)[0]
        return probability, dict(zip(COVARIATES, self.x.T, strict=True)) | {
            "propensity": index if rules.score_scale == "linear" else probability,
            "prognostic": (terms * slopes).sum(axis=1),
        }

    def _trimmed(self):
        arms = [self.probability[self.d == arm] for arm in (0, 1)]
        common = max(arm.min() for arm in arms), min(arm.max() for arm in arms)
        low, high = common if self.rules.trim == "common" else self.rules.trim or (0, 1)
        return ~(at_most(low, self.probability) & at_most(self.probability, high))

    def _squared_distances(self):
        x, metric = self.x, self.rules.metric
        if self.metric_name in self.variables:
            x, metric = self.variables[metric][:, None], "inverse-variance"
        elif self.metric_name == "pooled-mahalanobis":
            within = x - np.array([x[self.d == arm].mean(axis=0) for arm in self.d])
            metric = np.linalg.inv(np.cov(within.T))
        return brute_force.squared_distances(x, brute_force.metric_matrix(x, metric))

    def _within_calipers(self):
        widths = self.rules.caliper or {}
        if not isinstance(widths, dict):
            on_score = self.metric_name in self.variables
            widths = dict.fromkeys([self.metric_name] if on_score else COVARIATES, widths)
        within = True
        for name, width in widths.items():
            values = self.variables[name]
            unit = 1 if self.rules.caliper_units == "raw" else values.std(ddof=1)
            within = within & at_most(np.abs(values[:, None] - values), width * unit)
        return within

    def _nearest(self, unit, allowed, number):
        offers, distances = np.flatnonzero(allowed), self.distances[unit]
        if len(offers) <= number:
            return list(offers)
        last, tolerance = np.sort(distances[offers])[number - 1], self.rules.tie_tolerance
        near = [j for j in offers if at_most(distances[j], last + tolerance)]
        if self.rules.ties == "all":
            return near
        near.sort(key=lambda j: (at_most(last, distances[j] + tolerance), self.tickets[j]))
        return near[:number]

    def _queue(self):
        score = self.variables["prognostic" if self.metric_name == "prognostic" else "propensity"]
        values = {
            "nearest": np.where(self.admissible, self.distances, 1e300).min(axis=1),
            "largest": -score,
            "smallest": score,
            "data": np.arange(len(score)),
            "random": self.lots,
        }
        return in_order(self.seekers, values[self.rules.order], self.tickets)

    def _greedy(self):
        held = {i: [] for i in self._queue()}

        def serve_everyone(at_once):
            for i, picks in held.items():
                free = self.admissible[i].copy()
                free[[j for taken in held.values() for j in taken]] = False
                if len(picks) < self.most and len(picks) + free.sum() >= self.least:
                    picks += self._nearest(i, free, min(at_once, self.most - len(picks)))

        if self.rules.assignment == "rounds":
            for _ in range(self.most):
                serve_everyone(1)
            # Those left short give their matches back, for one last pass.
            held = {i: picks if len(picks) >= self.least else [] for i, picks in held.items()}
        serve_everyone(self.most)
        return held

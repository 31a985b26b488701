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
    "coarsen": None,
    "kernel": None,
    "forbid": None,
    "sampling_weights": None,
}
KERNELS = {
    "epanechnikov": lambda u: 3 / 4 * (1 - u**2),
    "biweight": lambda u: 15 / 16 * (1 - u**2) ** 2,
    "tricube": lambda u: 70 / 81 * (1 - u**3) ** 3,
    "uniform": lambda u: np.full(u.shape, 1 / 2),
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
        self.is_full = rules.assignment == "full"
        rules.ties = rules.ties or ("all" if rules.replace and not self.is_full else "random")
        self.data, self.lots, n = data, lots, len(data)
        self.d, self.x = data["d"].to_numpy(), data[COVARIATES].to_numpy(float)
        self.most = n if rules.n_neighbors == "all" else rules.n_neighbors
        self.least = rules.min_neighbors or (1 if rules.n_neighbors == "all" else self.most)
        self.tickets = np.arange(n) if rules.ties == "first" else lots
        self.metric_name = rules.metric if isinstance(rules.metric, str) else "matrix"

        self.probability, self.variables = self._variables()
        self.trimmed = self._trimmed()
        self.strata = np.where(self.trimmed, -1, self._strata(brute_force.FOCAL_ARMS[estimand]))
        self.distances = self._squared_distances()
        self.admissible = (self.d[:, None] != self.d) & (self.strata[:, None] == self.strata)
        self.admissible &= self._within_calipers() & ~self.trimmed
        if rules.forbid:
            self.admissible &= (
                data[rules.forbid].to_numpy()[:, None] != data[rules.forbid].to_numpy()
            )
        self.kernel_weights = self._kernel_weights()
        self.admissible &= self.kernel_weights > 0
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

    def cheapest_cover(self):
        """The least total distance of links that reach every unit they can, by linear programme."""
        first, second = np.nonzero(self.admissible & (self.d[:, None] > self.d))
        touches = np.zeros((len(self.d), len(first)))
        touches[first, np.arange(len(first))] = touches[second, np.arange(len(first))] = 1
        touches = touches[touches.any(axis=1)]
        return optimize.linprog(
            np.sqrt(self.distances[first, second]),
            A_ub=-touches,
            b_ub=-np.ones(len(touches)),
            options={"dual_feasibility_tolerance": 1e-10},
        ).fun

    def analyse(self, sets):
        """The estimate, on the untrimmed units and in the form for `brute_force.std_error`."""
        y, d, n, rules = self.data["y"].to_numpy(float), self.d, len(self.d), self.rules
        w = self.data[rules.sampling_weights].to_numpy() if rules.sampling_weights else np.ones(n)
        w, shares = w / w[list(sets)].mean(), np.zeros((n, n))
        for i, picks in sets.items():
            weights = self.kernel_weights[i, picks] * w[picks]
            shares[i, picks] = weights / weights.sum()
        focal, usage = shares.any(axis=1), w @ shares
        residuals, is_identified = {0: y, 1: y}, True
        for arm in np.unique(d[usage > 0]) if rules.bias_adjust else ():
            terms = self._design(None if rules.bias_adjust is True else rules.bias_adjust)
            root = np.sqrt(
                (d == arm) * (w * ~self.trimmed if rules.bias_sample == "all" else usage)
            )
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
            w=w[kept],
            estimate=np.average(effects, weights=w[focal]),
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

    def _strata(self, focal_arms):
        rules, n = self.rules, len(self.d)
        keys = [self.data[rules.exact] if rules.exact else np.zeros(n)]
        sturges = dict.fromkeys(COVARIATES, int(np.ceil(np.log2(n) + 1)))
        for name, bins in (sturges if rules.coarsen is True else rules.coarsen or {}).items():
            values, edges = self.variables[name], bins
            if isinstance(bins, int):
                edges = np.linspace(values.min(), values.max(), bins + 1)[1:-1]
            elif isinstance(bins, str):
                among = values[np.isin(self.d, focal_arms)] if name == "propensity" else values
                edges = np.quantile(among, np.linspace(0, 1, int(bins[1:]) + 1)[1:-1])
            keys.append(sum(edge <= values + 1e-13 for edge in edges))
        return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()

    def _squared_distances(self):
        x, metric = self.x, self.rules.metric
        if self.rules.n_neighbors == "all" and not self.rules.caliper:
            return np.zeros((len(x), len(x)))
        if self.metric_name in self.variables:
            x, metric = self.variables[metric][:, None], "inverse-variance"
        elif self.metric_name == "pooled-mahalanobis":
            within = x - np.array([x[self.d == arm].mean(axis=0) for arm in self.d])
            metric = np.linalg.inv(np.cov(within.T))
        return brute_force.squared_distances(x, brute_force.metric_matrix(x, metric))

    def _gaps(self):
        """For each variable with a caliper, every pair's difference in widths of it."""
        widths = self.rules.caliper or {}
        if not isinstance(widths, dict):
            on_score = self.metric_name in self.variables
            widths = dict.fromkeys([self.metric_name] if on_score else COVARIATES, widths)
        gaps = {}
        for name, width in widths.items():
            values = self.variables[name]
            unit = 1 if self.rules.caliper_units == "raw" else values.std(ddof=1)
            gaps[name] = np.abs(values[:, None] - values) / (width * unit)
        return gaps

    def _kernel_variable(self):
        return next(
            name for name in (self.metric_name, "propensity", *COVARIATES) if name in self._gaps()
        )

    def _within_calipers(self):
        gaps = self._gaps()
        if self.rules.kernel == "normal":
            del gaps[self._kernel_variable()]
        return np.all([at_most(gap, 1) for gap in gaps.values()], axis=0)

    def _kernel_weights(self):
        kernel = self.rules.kernel
        if kernel is None:
            return np.ones(self.admissible.shape)
        gaps = self._gaps()[self._kernel_variable()]
        if kernel != "normal":
            return KERNELS[kernel](gaps) * (kernel == "uniform" or ~at_most(1, gaps))
        # In logarithms, since a remote unit's densities would all round to 0.
        logs = np.where(self.admissible, stats.norm.logpdf(gaps), -1e300)
        return np.exp(logs - logs.max(axis=1, keepdims=True))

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

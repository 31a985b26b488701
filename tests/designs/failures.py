"""Designs on which the recommended interval fails: sharp zones, and long tails."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

# Each gives a rule on the first three of some shuffled covariates, from three numbers in (-1, 1).
_ZONES: dict[str, Callable[..., str]] = {
    "ball": lambda x, y, z, a, b, c: f"({x} - {a / 2})**2 + ({y} - {b / 2})**2 + {z}**2 < {2 + c}",
    "ring": lambda x, y, z, a, b, c: f"abs(({x} - {a / 2})**2 + {y}**2 - {1.5 + b / 2}) < 0.7",
    "signs": lambda x, y, z, a, b, c: f"({x} - {a / 2}) * ({y} - {b / 2}) * ({z} - {c / 2}) > 0",
    "stripes": lambda x, y, z, a, b, c: f"sin(2.5 * ({x} + {a} * {y} + {b} * {z}) + {3 * c}) > 0",
    "chequers": lambda x, y, z, a, b, c: f"sin(2 * {x} + {3 * a}) * sin(2 * {y} + {3 * b}) > 0",
    "wedges": lambda x, y, z, a, b, c: f"({x} + {a} * {y}) * ({z} + {b} * {y} + {c / 2}) > 0",
}


@dataclass(frozen=True)
class HiddenZone:
    """The outcome jumps in a zone where the chance of treatment is 0.6 instead of 0.2."""

    rule: str
    n_rows: int = 1000
    n_covariates: int = 4
    jump: float = 3.0
    # Whether the analyst knows the rule, and puts it in the formula.
    is_known: bool = False

    @property
    def formula(self) -> str:
        known = ["inside"] if self.is_known else []
        return "y ~ d | " + " + ".join(_names(self.n_covariates) + known)

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        values = rng.standard_normal((self.n_rows, self.n_covariates))
        data = pd.DataFrame(values, columns=_names(self.n_covariates))
        inside = data.eval(self.rule)
        treated = rng.random(len(data)) < np.where(inside, 0.6, 0.2)
        outcome = self.jump * inside + rng.standard_normal(len(data))
        return data.assign(d=treated, y=outcome, inside=inside)

    def true_effect(self, estimand: str) -> float:
        return 0.0


@dataclass(frozen=True)
class RandomZone:
    """A family of hidden zones, from which every run draws a new one."""

    is_known: bool = False

    def draw(self, rng: np.random.Generator) -> HiddenZone:
        n_covariates = int(rng.integers(3, 7))
        names = rng.permutation(_names(n_covariates))[:3]
        rule = _ZONES[rng.choice(list(_ZONES))](*names, *rng.uniform(-1, 1, 3).round(2))
        n_rows = round(500 * 6 ** rng.random())
        return HiddenZone(rule, n_rows, n_covariates, rng.uniform(2, 4), self.is_known)


@dataclass(frozen=True)
class LongTail:
    """300 rows, in which the effect is exp(1.5 z). A covariate may be z, or it may be unseen."""

    n_treated: int
    z_is_seen: bool
    cap: float = np.inf
    formula = "y ~ d | x1 + x2 + x3"

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        x1, x2, x3, unseen, noise = rng.standard_normal((5, 300))
        treated = np.arange(300) < self.n_treated
        x1 += treated / 2
        effect = np.exp(1.5 * (x3 if self.z_is_seen else unseen))
        outcome = np.minimum(x1 + x2 / 2 + treated * effect + noise, self.cap)
        return pd.DataFrame({"y": outcome, "d": treated, "x1": x1, "x2": x2, "x3": x3})

    def true_effect(self, estimand: str) -> float:
        return float(np.exp(1.5**2 / 2)) if np.isinf(self.cap) else self.difference_in(np.mean)

    def difference_in(self, statistic: Callable[[np.ndarray], float]) -> float:
        """Between the treated units' outcomes with and without treatment, in the population."""
        return _difference_in(statistic, self.cap)


@cache
def _difference_in(statistic: Callable[[np.ndarray], float], cap: float) -> float:
    x1, x2, z, noise = np.random.default_rng(0).standard_normal((4, 2_000_000))
    untreated = 0.5 + x1 + x2 / 2 + noise
    treated = untreated + np.exp(1.5 * z)
    return float(statistic(np.minimum(treated, cap)) - statistic(np.minimum(untreated, cap)))


def _names(n_covariates: int) -> list[str]:
    return [f"x{number + 1}" for number in range(n_covariates)]

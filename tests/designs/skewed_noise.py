"""Designs with lognormal noise in both arms, which is larger among the few treated units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class SkewedNoise:
    """A linear outcome in normal covariates, with an effect of 1."""

    n_treated: int
    n_controls: int
    slopes: tuple[float, ...]
    # How far the treated units' first covariate lies above the controls'.
    imbalance: float
    # The standard deviation of the noise's logarithm.
    sigma: float
    # The standard deviation of the treated units' noise. That of the controls' is 1.
    spread: float

    @property
    def formula(self) -> str:
        return "y ~ d | " + " + ".join(self._names)

    @property
    def _names(self) -> list[str]:
        return [f"x{number + 1}" for number in range(len(self.slopes))]

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        n_rows = self.n_treated + self.n_controls
        treated = np.arange(n_rows) < self.n_treated
        x = rng.standard_normal((n_rows, len(self.slopes)))
        x[:, 0] += self.imbalance * treated
        lognormal = rng.lognormal(-(self.sigma**2) / 2, self.sigma, n_rows)
        noise = (lognormal - 1) / np.sqrt(np.expm1(self.sigma**2))
        outcome = x @ self.slopes + treated + np.where(treated, self.spread, 1) * noise
        return pd.DataFrame(x, columns=self._names).assign(d=treated, y=outcome)

    def true_effect(self, estimand: str) -> float:
        return 1.0


@dataclass(frozen=True)
class RandomSkewedNoise:
    """A family of such designs, from which every run draws a new one."""

    spreads: tuple[float, float] = (2, 6)
    sigmas: tuple[float, float] = (0.75, 1.75)

    def draw(self, rng: np.random.Generator) -> SkewedNoise:
        return SkewedNoise(
            n_treated=int(rng.integers(30, 71)),
            n_controls=round(200 * 5 ** rng.random()),
            slopes=tuple(rng.uniform(-1, 1, rng.integers(2, 6)).tolist()),
            imbalance=rng.uniform(0, 0.7),
            sigma=rng.uniform(*self.sigmas),
            spread=rng.uniform(*self.spreads),
        )

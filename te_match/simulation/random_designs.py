"""Designs drawn at random, so that there is no one design to tune a method to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from te_match.common.arrays import Floats
from te_match.common.checks import check_choice, check_count, check_flag
from te_match.common.parallel import Seed

# The rows that fix a design's scales and its true effects. The error of those effects is about a
# thirtieth of a standard error in the largest sample that is drawn by default.
_POPULATION = 100_000

# From standard normal draws to a covariate, whose mean and variance are about 0 and 1.
_KINDS: dict[str, Callable[[Floats], Floats]] = {
    "normal": lambda z: z,
    "uniform": lambda z: np.sqrt(12) * (ndtr(z) - 0.5),
    "skewed": lambda z: (np.exp(0.6 * z) - 1.2) / 0.8,
    "count": lambda z: (np.floor(np.exp(0.8 + 0.5 * z)) - 2) / 1.4,
    "binary": lambda z: np.where(z > 0.4, 1.4, -0.7),
}
_KIND_SHARES = 0.35, 0.2, 0.15, 0.1, 0.2

# Each takes some covariates less their centres, a row for each, and a slope for each of them.
_SHAPES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "line": lambda x, slopes: slopes @ x,
    "bend": lambda x, slopes: np.maximum(slopes @ x, 0) ** 1.5,
    "wave": lambda x, slopes: np.sin(2 * slopes @ x),
    "product": lambda x, _: x.prod(axis=0) if len(x) > 1 else x[0] ** 2,
    "step": lambda x, slopes: (slopes @ x > 0).astype(float),
    "box": lambda x, slopes: np.prod(np.sign(slopes)[:, None] * x > -0.3, axis=0, dtype=float),
    "round zone": lambda x, _: 1.0 * ((x**2).mean(axis=0) < 0.7),
    "bump": lambda x, _: np.exp(-(x**2).mean(axis=0)),
    "maximum": lambda x, slopes: np.maximum((np.sign(slopes)[:, None] * x).max(axis=0), 0),
}


class _Feature(NamedTuple):
    """One of the ``_SHAPES`` in a few covariates. Calling it gives its value for each unit."""

    shape: str
    columns: list[int]
    centres: Floats
    slopes: Floats

    def __call__(self, x: Floats) -> Floats:
        return _SHAPES[self.shape](x[self.columns] - self.centres[:, None], self.slopes)


class _Covariates(NamedTuple):
    """The joint distribution of the covariates: a Gaussian copula with one common factor."""

    kinds: list[str]
    # Each covariate's loading on that factor.
    loadings: Floats

    def draw(self, rng: np.random.Generator, n_rows: int) -> Floats:
        """The covariates of ``n_rows`` units, with a row for each covariate."""
        common = rng.standard_normal(n_rows)
        loadings = self.loadings[:, None]
        specific = rng.standard_normal((len(loadings), n_rows))
        normal = loadings * common + np.sqrt(1 - loadings**2) * specific
        return np.array([_KINDS[kind](z) for kind, z in zip(self.kinds, normal, strict=True)])


@dataclass(frozen=True, eq=False)
class DrawnDesign:
    """One draw of a `RandomDesign`. Its noise is standard normal."""

    n_rows: int
    effects_vary: bool
    # The shapes that confound, such as "wave(x2, x5)".
    confounders: tuple[str, ...]
    _covariates: _Covariates = field(repr=False)
    _features: list[_Feature] = field(repr=False)
    # The untreated mean, the logit of treatment and the effect, on a constant and the features.
    _coefficients: Floats = field(repr=False)
    _truths: dict[str, float] = field(repr=False)

    @property
    def formula(self) -> str:
        return "y ~ d | " + " + ".join(_names(range(len(self._covariates.kinds))))

    def sample(self, rng: Seed = None) -> pd.DataFrame:
        """One data set, with the outcome ``y``, the treatment ``d`` and the covariates."""
        rng = np.random.default_rng(rng)
        x = self._covariates.draw(rng, self.n_rows)
        # A constant, and then the functions of the covariates (features) that the coefficients
        # multiply.
        features = np.array([np.ones(self.n_rows), *(feature(x) for feature in self._features)])
        mean, logit, effect = self._coefficients @ features
        treated = 1.0 * (rng.random(self.n_rows) < expit(logit))
        outcome = mean + treated * effect + rng.standard_normal(self.n_rows)
        covariates = dict(zip(_names(range(len(x))), x, strict=True))
        return pd.DataFrame({"y": outcome, "d": treated, **covariates})

    def true_effect(self, estimand: str = "ATET") -> float:
        check_choice("estimand", estimand, self._truths)
        return self._truths[estimand]


@dataclass(frozen=True)
class RandomDesign:
    """A family of confounded designs, from which `monte_carlo` draws a new one for every run.

    A design has 4 to 12 correlated covariates: normal, uniform, skewed, counts and dummies. Its
    outcome sums two to five shapes in one to three covariates each (lines, bends, waves, products,
    steps, boxes, round zones, bumps and maxima), which explain 20 to 80% of the untreated outcome's
    variance. The logit of treatment sums the same shapes, four in five with the same sign, and has
    a standard deviation of 0.4 to 1.1. Where effects vary, they follow one of those shapes and one
    other, with a standard deviation of 0.3 to 1 times the noise's.

    Parameters
    ----------
    n_rows : int, optional
        By default it is drawn too, from 500 to 3,000.
    effects_vary : bool, optional
        By default they vary in half of the designs, and are 1 for all units in the others.

    Examples
    --------
    >>> from te_match.simulation import RandomDesign
    >>> design = RandomDesign(n_rows=600, effects_vary=False).draw(0)
    >>> len(design.sample(1)), design.true_effect("ATET")
    (600, 1.0)
    """

    n_rows: int | None = None
    effects_vary: bool | None = None

    def __post_init__(self) -> None:
        if self.n_rows is not None:
            check_count("n_rows", self.n_rows, least=2)
        if self.effects_vary is not None:
            check_flag("effects_vary", self.effects_vary)

    def draw(self, rng: Seed = None) -> DrawnDesign:
        """Draw one design.

        Returns
        -------
        Design
            It has ``formula``, ``sample`` and ``true_effect``; and ``n_rows``, ``effects_vary`` and
            ``confounders``, which describe it.

        Examples
        --------
        >>> from te_match.simulation import RandomDesign
        >>> RandomDesign().draw(0).confounders
        ('bend(x3, x6)', 'step(x4, x5, x6)')
        """
        rng = np.random.default_rng(rng)
        # Both are drawn even if they were given, so that the rest of the design stays the same.
        n_rows = round(500 * 6 ** rng.random())
        varies = bool(rng.random() < 0.5)
        varies = varies if self.effects_vary is None else self.effects_vary
        n_covariates = rng.integers(4, 13)
        n_confounders = rng.integers(2, 6)
        kinds = rng.choice(list(_KINDS), n_covariates, p=_KIND_SHARES).tolist()
        covariates = _Covariates(kinds, rng.uniform(-0.7, 0.7, n_covariates))
        x = covariates.draw(rng, _POPULATION)
        # The last feature confounds nothing, and serves only to vary the effect.
        features, values = zip(
            *(_draw_feature(rng, x) for _ in range(n_confounders + 1)), strict=True
        )
        population = np.array([np.ones(_POPULATION), *values])
        coefficients = _draw_coefficients(rng, population, varies)
        _, logit, effect = coefficients @ population
        # A true effect is the mean in a large population, weighted by the chance of the arm.
        shares = {"ATET": expit(logit), "ATE": np.ones(_POPULATION), "ATC": expit(-logit)}
        truths = {name: 1 + float(np.average(effect - 1, weights=w)) for name, w in shares.items()}
        confounders = tuple(f"{f.shape}({', '.join(_names(f.columns))})" for f in features[:-1])
        return DrawnDesign(
            self.n_rows or n_rows,
            varies,
            confounders,
            covariates,
            list(features),
            coefficients,
            truths,
        )


def _names(columns: range | list[int]) -> list[str]:
    return [f"x{column + 1}" for column in columns]


def _draw_feature(rng: np.random.Generator, x: Floats) -> tuple[_Feature, Floats]:
    """A random shape in one to three of the covariates, and its value for each unit.

    A shape is one of the functions in `_SHAPES`, such as a wave or a step, from which a random
    design builds its outcome and its chance of treatment. ``x`` has a row for each covariate and a
    column for each unit. A shape that leaves 95% of the units or more at its lowest or its highest
    value is nearly constant, so another is drawn.
    """
    while True:
        columns = sorted(rng.choice(len(x), rng.integers(1, 4), replace=False).tolist())
        slopes = rng.choice([-1, 1], len(columns)) * rng.uniform(0.5, 1, len(columns))
        centres = rng.uniform(-0.6, 0.6, len(columns))
        shape = str(rng.choice(list(_SHAPES)))
        feature = _Feature(shape, columns, centres, slopes / np.linalg.norm(slopes))
        values = feature(x)
        if max(np.mean(values == values.min()), np.mean(values == values.max())) < 0.95:
            return feature, values


def _draw_coefficients(rng: np.random.Generator, population: Floats, effects_vary: bool) -> Floats:
    """Random coefficients, in three rows: of the untreated mean, treatment's logit and the effect.

    ``population`` has a column for each unit. Its rows, which the coefficients multiply, are a
    constant and then some features (functions of the covariates). All features but the last are
    confounders, and the last enters only the effect. Each confounder enters the outcome and the
    logit, with the same sign in both with probability 0.8. The effect has a mean of 1, and if
    ``effects_vary`` it follows the first confounder and the last feature.
    """
    features = population[1:]
    n_confounders = len(population) - 2

    def scaled(relative_sizes: Floats, mean: float, deviation: float) -> Floats:
        """An intercept and slopes whose predictions have this mean and standard deviation."""
        slopes = relative_sizes / features.std(axis=1)
        slopes *= deviation / (slopes @ features).std()
        return np.r_[mean - slopes @ features.mean(axis=1), slopes]

    signs = rng.choice([-1, 1], n_confounders)
    # The confounders' share of the untreated outcome's variance, where the noise has variance 1.
    explained = rng.uniform(0.2, 0.8)
    in_outcome = np.r_[signs * rng.uniform(0.3, 1, n_confounders), 0]
    agreement = rng.choice([1, -1], n_confounders, p=[0.8, 0.2])
    in_treatment = np.r_[signs * agreement * rng.uniform(0.3, 1, n_confounders), 0]
    in_effect = np.zeros(n_confounders + 1)
    in_effect[[0, -1]] = rng.choice([-1, 1], 2) * rng.uniform(0.3, 1, 2)
    return np.array(
        [
            scaled(in_outcome, 0, np.sqrt(explained / (1 - explained))),
            scaled(in_treatment, rng.uniform(-1.5, -0.3), rng.uniform(0.4, 1.1)),
            scaled(in_effect, 1, rng.uniform(0.3, 1) * effects_vary),
        ]
    )

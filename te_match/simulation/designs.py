"""Data-generating processes from the papers."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import special

from te_match.common.arrays import Floats
from te_match.common.checks import check_choice, check_count, check_flag, check_number
from te_match.common.parallel import Seed
from te_match.exceptions import OptionError

_FERMAN_NOISE = math.sqrt(0.1)


class Design(Protocol):
    """What `monte_carlo` needs of a design. Any object with these three members will do.

    Examples
    --------
    >>> import pandas as pd
    >>> from te_match import MatchATET
    >>> from te_match.simulation import monte_carlo
    >>> class Experiment:
    ...     formula = "y ~ d | x"
    ...     def sample(self, rng):
    ...         d, x = rng.random(300) < 0.3, rng.normal(size=300)
    ...         return pd.DataFrame({"d": d, "x": x, "y": 2 * d + rng.normal(x)})
    ...     def true_effect(self, estimand):
    ...         return 2.0
    >>> monte_carlo(Experiment(), MatchATET, n_simulations=5, rng=0)["n_runs"].item()
    5
    """

    @property
    def formula(self) -> str:
        """The model's formula for the frames that `sample` returns."""

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        """One data set."""

    def true_effect(self, estimand: str) -> float:
        """The true "ATET", "ATE" or "ATC"."""


@dataclass(frozen=True)
class TwoArms:
    """The base of designs whose arms have fixed sizes, with the treated first."""

    n_treated: int
    n_controls: int

    def __post_init__(self) -> None:
        check_count("n_treated", self.n_treated)
        check_count("n_controls", self.n_controls)

    @property
    def formula(self) -> str:
        return "y ~ d | x"

    @property
    def _treatment(self) -> Floats:
        return np.repeat([1.0, 0.0], [self.n_treated, self.n_controls])


@dataclass(frozen=True)
class AbadieImbensDesign(TwoArms):
    """Abadie and Imbens (2008): x is uniform, y(0) standard normal, and y(1) equals ``effect``.

    The variances are ``n_treated`` times that of the ATET with one neighbour.

    References
    ----------
    Abadie and Imbens (2008), "On the failure of the bootstrap for matching estimators",
    Econometrica 76.

    Examples
    --------
    >>> from te_match.simulation import AbadieImbensDesign
    >>> design = AbadieImbensDesign(n_treated=100, n_controls=400)
    >>> design.formula, design.sample(0).shape, design.true_effect("ATET")
    ('y ~ d | x', (500, 3), 1.0)
    >>> print(f"{design.exact_variance:.2f}, {design.bootstrap_limit:.2f}")
    1.37, 2.05
    """

    effect: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("effect", self.effect)

    def sample(self, rng: Seed = None) -> pd.DataFrame:
        rng = np.random.default_rng(rng)
        outcome = np.r_[np.full(self.n_treated, self.effect), rng.standard_normal(self.n_controls)]
        return pd.DataFrame({"y": outcome, "d": self._treatment, "x": rng.random(len(outcome))})

    def true_effect(self, estimand: str = "ATET") -> float:
        return self.effect

    @property
    def exact_variance(self) -> float:
        """``n_treated`` times the ATET's variance with one neighbour: their Lemma 3.1(i)."""
        n1 = self.n_treated
        n0 = self.n_controls
        return 1 + 1.5 * (n1 - 1) * (n0 + 8 / 3) / ((n0 + 1) * (n0 + 2))

    @property
    def limiting_variance(self) -> float:
        """The limit of `exact_variance` as both arms grow in proportion: their Lemma 3.1(ii)."""
        return 1 + 1.5 * self.n_treated / self.n_controls

    @property
    def bootstrap_limit(self) -> float:
        """What the Efron bootstrap's variance tends to instead: their Lemma 3.2."""
        # The chance that a unit is absent from a large resample.
        absent = math.exp(-1)
        slope = (5 * absent - 2 * absent**2) / (2 * (1 - absent))
        return 1 + slope * self.n_treated / self.n_controls + 2 * absent


@dataclass(frozen=True)
class FermanDesign(TwoArms):
    """Ferman (2018): x is normal, and z = logistic(sqrt(2) x) is the chance of treatment.

    Parameters
    ----------
    selection : bool
        If True, y(0) = 0.15 + 0.7 z plus noise of variance 0.1; else y(0) is standard normal.
    effect : float
        Added to the treated units' outcomes.
    n_covariates : int
        Covariates past the first are independent normals that only make matching harder.

    References
    ----------
    Ferman (2018), "Matching estimators with few treated and many control observations", MPRA
    Paper 85013.

    Examples
    --------
    >>> from te_match.simulation import FermanDesign
    >>> design = FermanDesign(n_treated=10, n_controls=500, selection=True)
    >>> design.formula, design.sample(0).shape, design.true_effect("ATET")
    ('y ~ d | x', (510, 3), 0.0)
    """

    selection: bool = False
    effect: float = 0.0
    n_covariates: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("selection", self.selection)
        check_number("effect", self.effect)
        check_count("n_covariates", self.n_covariates)

    @property
    def formula(self) -> str:
        return "y ~ d | " + " + ".join(self._covariates)

    def sample(self, rng: Seed = None) -> pd.DataFrame:
        """One data set, with the outcome ``y``, the treatment ``d`` and standard normal covariates.

        The arms have fixed sizes. The first covariate is drawn as it would be within each arm if
        the chance of treatment were z(x) = logistic(√2 x). With ``selection``, the outcome rises
        with z.
        """
        rng = np.random.default_rng(rng)
        treatment = self._treatment
        x = rng.standard_normal((self.n_covariates, len(treatment)))
        # The normal is symmetric and z(-x) = 1 - z(x), so a unit drawn into the wrong arm
        # becomes a draw from the right one by changing its sign.
        drawn_treated = special.expit(math.sqrt(2) * x[0]) > rng.random(len(treatment))
        x[0, drawn_treated != treatment] *= -1
        outcome = rng.standard_normal(len(treatment))
        if self.selection:
            outcome = 0.15 + 0.7 * special.expit(math.sqrt(2) * x[0]) + _FERMAN_NOISE * outcome
        columns = dict(zip(self._covariates, x, strict=True))
        return pd.DataFrame({"y": outcome + self.effect * treatment, "d": treatment, **columns})

    def true_effect(self, estimand: str = "ATET") -> float:
        return self.effect

    @property
    def _covariates(self) -> list[str]:
        return ["x", *(f"x{number}" for number in range(2, self.n_covariates + 1))]


@dataclass(frozen=True)
class DeLunaDesign:
    """The six mechanisms of de Luna, Johansson and Sjöstedt-de Luna (2010).

    Parameters
    ----------
    mechanism : {"1a", "1b", "2a", "2b", "3a", "3b"}
        The effect is 2 in 1 and 2, and 1 + 2x in 3. "a" has as many controls as treated units,
        and "b" ten times as many.
    n_treated : int
    covariate_seed : int or None
        As in the paper, x and the treatment are drawn once, from this seed, and the true effect
        is the one given them. None draws them anew and targets the population.

    References
    ----------
    de Luna, Johansson and Sjöstedt-de Luna (2010), "Bootstrap inference for K-nearest neighbour
    matching estimators", working paper.

    Examples
    --------
    >>> from te_match.simulation import DeLunaDesign
    >>> design = DeLunaDesign("1b", n_treated=50)
    >>> design.formula, design.sample(0).shape, design.true_effect("ATET")
    ('y ~ d | x', (550, 3), 2.0)
    """

    mechanism: str
    n_treated: int = 500
    covariate_seed: int | None = 0

    def __post_init__(self) -> None:
        check_choice("mechanism", self.mechanism, ("1a", "1b", "2a", "2b", "3a", "3b"))
        check_count("n_treated", self.n_treated)
        if self.covariate_seed is not None:
            check_count("covariate_seed", self.covariate_seed, least=0)

    @property
    def formula(self) -> str:
        return "y ~ d | x"

    @property
    def n_controls(self) -> int:
        return self.n_treated * (1 if self.mechanism.endswith("a") else 10)

    def sample(self, rng: Seed = None) -> pd.DataFrame:
        rng = np.random.default_rng(rng)
        x = self._draw_covariate(rng)
        treatment = np.repeat([1.0, 0.0], [self.n_treated, self.n_controls])
        # Only one potential outcome is seen, so mechanisms 1 and 2 give the same data.
        outcome = -1 + 2 * x + treatment * self._effect_at(x) + rng.standard_normal(len(x))
        return pd.DataFrame({"y": outcome, "d": treatment, "x": x})

    def true_effect(self, estimand: str = "ATET") -> float:
        """The true "ATET", "ATC" or "ATE": the mean effect in that arm, or in both by their sizes.

        The effect is linear in x, so an arm's mean effect is the effect at the arm's mean x. With a
        ``covariate_seed``, the mean x is that of the fixed sample. Without a seed it is the
        population mean, found by Gauss-Legendre quadrature over the uniform x, weighted by the
        chance of being in the arm.
        """
        shares = {"ATET": (1, 0), "ATC": (0, 1), "ATE": (self.n_treated, self.n_controls)}
        if estimand not in shares:
            raise OptionError(f"estimand must be 'ATET', 'ATE' or 'ATC'; got {estimand!r}.")
        if self.covariate_seed is None:
            nodes, weights = np.polynomial.legendre.leggauss(30)
            x = (nodes + 1) / 2
            means = [np.average(x, weights=weights * self._chance(x, arm)) for arm in (True, False)]
        else:
            # The seed replaces this generator.
            x = self._draw_covariate(np.random.default_rng())
            means = [x[: self.n_treated].mean(), x[self.n_treated :].mean()]
        return float(np.average(self._effect_at(np.array(means)), weights=shares[estimand]))

    def _effect_at(self, x: Floats) -> Floats:
        return 1 + 2 * x if self.mechanism.startswith("3") else np.full_like(x, 2.0)

    def _chance(self, x: Floats, arm: bool) -> Floats:
        """The chance that a unit with this x is in ``arm``, where True is the treated."""
        treated = special.expit(2 * x - 0.5) * (1 if self.mechanism.endswith("a") else 0.25)
        return treated if arm else 1 - treated

    def _draw_covariate(self, rng: np.random.Generator) -> Floats:
        """The treated units' x and then the controls', by rejection sampling.

        A uniform x is kept in proportion to its chance of being in the arm, until the arm is full.
        That chance is monotone in x, so its largest value (``ceiling``) is at x = 0 or x = 1. A
        ``covariate_seed`` replaces ``rng``, so that every sample has the same x.
        """
        if self.covariate_seed is not None:
            rng = np.random.default_rng(self.covariate_seed)
        arms = []
        for arm, size in ((True, self.n_treated), (False, self.n_controls)):
            ceiling = self._chance(np.array([0.0, 1.0]), arm).max()
            kept = np.empty(0)
            while len(kept) < size:
                x, uniform = rng.random((2, size))
                kept = np.r_[kept, x[uniform * ceiling < self._chance(x, arm)]]
            arms.append(kept[:size])
        return np.concatenate(arms)

"""Designs that are confounded, curved, skewed, binary or clustered, as real data are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from te_match.common.arrays import Floats
from te_match.common.checks import check_choice, check_count
from te_match.common.parallel import Seed
from te_match.common.span import standardise
from te_match.exceptions import OptionError
from te_match.matching.binary import fit_binary
from te_match.simulation.designs import TwoArms

_CPS = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
_NHEFS = ["sex", "race", "age", "school", "smokeintensity", "smokeyrs", "wt71"]


class _Units(NamedTuple):
    """Covariates in rows, each unit's chance of treatment, its untreated outcome and its effect."""

    x: Floats
    chance: Floats
    untreated: Floats
    effect: Floats | float = 0.0


class _Process(NamedTuple):
    """A data-generating process: how to draw n units, the usual n, and the number of covariates."""

    draw: Callable[[np.random.Generator, int], _Units]
    n_rows: int
    n_covariates: int


@dataclass(frozen=True)
class HardDesign:
    """A named design on which matching is hard. The manual describes each.

    Parameters
    ----------
    name : str
        "kang-schafer", "kang-schafer-warped", "curved", "ten-covariates", "binary", "rare",
        "poor-overlap", "skewed", "varying", "three-way", "radial", "ridge", "threshold", or "cps"
        and "nhefs", which draw real rows from the package causaldata. The effect is 0 in all but
        "varying".
    n_rows : int, optional
        By default, the design's usual size.

    Examples
    --------
    >>> from te_match.simulation import HardDesign
    >>> design = HardDesign("curved", n_rows=500)
    >>> design.formula, design.sample(0).shape, design.true_effect("ATET")
    ('y ~ d | x1 + x2 + x3 + x4', (500, 6), 0.0)
    """

    name: str
    n_rows: int | None = None

    def __post_init__(self) -> None:
        check_choice("name", self.name, _PROCESSES)
        if self.n_rows is not None:
            check_count("n_rows", self.n_rows, least=2)

    @property
    def formula(self) -> str:
        return "y ~ d | " + " + ".join(_names(_PROCESSES[self.name].n_covariates))

    def sample(self, rng: Seed = None) -> pd.DataFrame:
        rng = np.random.default_rng(rng)
        process = _PROCESSES[self.name]
        units = process.draw(rng, self.n_rows or process.n_rows)
        treated = rng.random(len(units.chance)) < units.chance
        return _frame(units.untreated + treated * units.effect, treated, units.x)

    def true_effect(self, estimand: str = "ATET") -> float:
        check_choice("estimand", estimand, ("ATET", "ATE", "ATC"))
        return _varying_effect(estimand) if self.name == "varying" else 0.0


@dataclass(frozen=True)
class ClusterDesign(TwoArms):
    """Treatment by cluster, with no effect. The sizes count clusters, which ``cluster`` numbers.

    Clusters hold 10 to 40 units, who share a shock with a fifth of the noise's variance and part
    of the first covariate, which is higher in treated clusters.

    Examples
    --------
    >>> from te_match.simulation import ClusterDesign
    >>> design = ClusterDesign(n_treated=10, n_controls=30)
    >>> design.formula, design.sample(0)["cluster"].nunique()
    ('y ~ d | x1 + x2', 40)
    """

    @property
    def formula(self) -> str:
        return "y ~ d | x1 + x2"

    def sample(self, rng: Seed = None) -> pd.DataFrame:
        """One data set, with ``y``, ``d``, two covariates and each row's ``cluster``."""
        rng = np.random.default_rng(rng)
        n_clusters = self.n_treated + self.n_controls
        cluster = np.repeat(np.arange(n_clusters), rng.integers(10, 41, n_clusters))
        treated = cluster < self.n_treated
        x = rng.standard_normal((2, len(cluster)))
        # What a cluster's units share in the first covariate, and in the outcome.
        location, shock = rng.standard_normal((2, n_clusters))[:, cluster] / 2
        x[0] += location + treated / 2
        outcome = x[0] + x[1] ** 2 / 2 + shock + rng.standard_normal(len(cluster))
        return _frame(outcome, treated, x).assign(cluster=cluster)

    def true_effect(self, estimand: str = "ATET") -> float:
        return 0.0


def _names(n_covariates: int) -> list[str]:
    return [f"x{number + 1}" for number in range(n_covariates)]


def _frame(outcome: Floats, treated: np.ndarray, x: Floats) -> pd.DataFrame:
    covariates = dict(zip(_names(len(x)), x, strict=True))
    return pd.DataFrame({"y": outcome, "d": treated.astype(float), **covariates})


def _kang_schafer(rng: np.random.Generator, n: int, warped: bool = False) -> _Units:
    """``n`` units from the design of Kang and Schafer (2007), with no effect.

    The logit of treatment and the outcome are both linear in four normal covariates. If ``warped``,
    the analyst sees only nonlinear transformations of the covariates, so linear models of the
    treatment and of the outcome are both wrong. The result holds the covariates as seen (a row for
    each), the chances of treatment and the untreated outcomes.
    """
    x = rng.standard_normal((4, n))
    x1, x2, x3, x4 = x
    chance = expit(-x1 + 0.5 * x2 - 0.25 * x3 - 0.1 * x4)
    outcome = 210 + 27.4 * x1 + 13.7 * (x2 + x3 + x4) + rng.standard_normal(n)
    seen = (
        np.exp(x1 / 2),
        x2 / (1 + np.exp(x1)) + 10,
        (x1 * x3 / 25 + 0.6) ** 3,
        (x2 + x4 + 20) ** 2,
    )
    return _Units(np.array(seen) if warped else x, chance, outcome)


def _curved(rng: np.random.Generator, n: int) -> _Units:
    """Units whose outcome has a square, a wave and a product of the covariates."""
    x = rng.standard_normal((4, n))
    x1, x2, x3, _ = x
    mean = x1 + x1**2 / 2 + np.sin(2 * x2) + x1 * x3 / 2
    return _Units(x, expit(-1 + 0.7 * x1 + 0.4 * x2), mean + rng.standard_normal(n))


def _ten_covariates(rng: np.random.Generator, n: int) -> _Units:
    """Units whose treatment and outcome follow one linear index of ten covariates."""
    x = rng.standard_normal((10, n))
    index = np.linspace(0.1, 0.5, 10) @ x
    return _Units(x, expit(index - 1.3), 2 * index + rng.standard_normal(n))


def _binary(rng: np.random.Generator, n: int, baseline: float) -> _Units:
    """Units with a 0/1 outcome, whose log odds are ``baseline`` where every covariate is 0."""
    x = np.vstack([rng.standard_normal((4, n)), rng.random((4, n)) < 0.4])
    index = np.tile([0.22, 0.41, 0.56, 0.69], 2) @ x
    return _Units(x, expit(index - 2), 1.0 * (rng.random(n) < expit(baseline + index)))


def _poor_overlap(rng: np.random.Generator, n: int) -> _Units:
    """Units with one covariate, which takes many chances of treatment near 0 or 1."""
    x = rng.standard_normal((1, n))
    chance = expit(2.2 * x[0])
    return _Units(x, chance, 0.15 + 0.7 * chance + 0.3 * rng.standard_normal(n))


def _skewed(rng: np.random.Generator, n: int) -> _Units:
    """Units with a lognormal outcome, three lognormal covariates and a dummy."""
    logs = rng.standard_normal((3, n))
    flag = rng.random(n) < 0.3
    chance = expit(-1.5 + 0.6 * logs[0] + 0.3 * logs[1] + 0.5 * flag)
    outcome = np.exp(0.5 * logs[0] + 0.3 * logs[2] + 0.4 * flag + 0.8 * rng.standard_normal(n))
    return _Units(np.vstack([np.exp(logs), flag]), chance, outcome)


def _varying(rng: np.random.Generator, n: int) -> _Units:
    """Units whose effect is 1 + x1 + x2, and whose noise grows with x1."""
    x = rng.standard_normal((3, n))
    x1, x2, x3 = x
    noise = np.exp(x1 / 3) * rng.standard_normal(n)
    return _Units(x, expit(0.8 * x1 - 0.7), np.abs(x1) + x2 * x3 + noise, 1 + x1 + x2)


def _varying_effect(estimand: str) -> float:
    """The true effect in the "varying" design, by Gauss-Hermite quadrature over x1."""
    x1, weights = np.polynomial.hermite_e.hermegauss(60)
    chance = expit(0.8 * x1 - 0.7)
    share = {"ATET": chance, "ATC": 1 - chance, "ATE": 1}[estimand]
    return float(np.average(1 + x1, weights=weights * share))


def _three_way(rng: np.random.Generator, n: int) -> _Units:
    """Units confounded only by the product of three covariates."""
    x = rng.standard_normal((3, n))
    product = x.prod(axis=0)
    return _Units(x, expit(0.7 * product - 1), product + rng.standard_normal(n))


def _radial(rng: np.random.Generator, n: int) -> _Units:
    """Units confounded by their distance from the origin."""
    x = rng.standard_normal((4, n))
    radius = np.linalg.norm(x, axis=0)
    return _Units(x, expit(0.3 * radius**2 - 2), 2 * radius + rng.standard_normal(n) / 2)


def _ridge(rng: np.random.Generator, n: int) -> _Units:
    """Units confounded along the curved ridge sin(π x1 x2)."""
    x = rng.random((6, n))
    x1, x2, x3, x4, x5, _ = x
    crest = np.sin(np.pi * x1 * x2)
    mean = crest + 2 * (x3 - 0.5) ** 2 + x4 + x5 / 2
    return _Units(x, np.clip(crest, 0.1, 0.9), mean + rng.standard_normal(n) / 2)


def _threshold(rng: np.random.Generator, n: int) -> _Units:
    """Units confounded by a rule of eligibility, at which treatment and outcome both jump."""
    x = rng.random((4, n))
    x1, x2, x3, _ = x
    is_eligible = (x1 > 0.6) & (x2 > 0.4)
    mean = 3 * is_eligible + 2 * (x3 > 0.5)
    return _Units(x, np.where(is_eligible, 0.6, 0.2), mean + rng.standard_normal(n))


def _real_rows(rng: np.random.Generator, n: int, source: str) -> _Units:
    """``n`` of a real study's untreated units, drawn without replacement."""
    units = _population(source)
    if n > len(units.chance):
        raise OptionError(f"The {source!r} design has only {len(units.chance):,} rows to draw.")
    rows = rng.choice(len(units.chance), n, replace=False)
    return _Units(units.x[:, rows], units.chance[rows], units.untreated[rows])


@cache
def _population(source: str) -> _Units:
    """A real study's untreated units, with their covariates, outcomes and chances of treatment.

    ``source`` is "cps" or "nhefs". Nobody here was treated, so a simulated treatment has no effect.
    The chances of treatment come from a logit of the study's real treatment, so that the
    confounding is realistic. That logit's linear predictor is multiplied by ``strength``, which
    sets how strong the confounding is, and is then shifted until the mean chance is
    ``treated_share``.
    """
    from scipy.optimize import brentq

    try:
        import causaldata
    except ImportError as error:
        raise ImportError(f"The {source!r} design needs the package causaldata.") from error
    if source == "cps":
        trainees = causaldata.nsw_mixtape.load_pandas().data.query("treat == 1")
        data = pd.concat([trainees, causaldata.cps_mixtape.load_pandas().data])
        columns = ["treat", "re78", *_CPS]
        strength = 0.7
        treated_share = 0.06
    else:
        data = causaldata.nhefs_complete.load_pandas().data
        columns = ["qsmk", "wt82_71", *_NHEFS]
        strength = 2.0
        treated_share = 0.25
    # The columns are the treatment, the outcome and then the covariates.
    table = data[columns].astype(float).to_numpy()
    treated = table[:, 0] == 1
    x = table[:, 2:]
    index = fit_binary(x, treated, np.ones(len(x)), "logit", standardise(x).span).index
    index = strength * index[~treated]
    shift = brentq(lambda level: expit(level + index).mean() - treated_share, -30, 30)
    return _Units(x[~treated].T, expit(shift + index), table[~treated, 1])


_PROCESSES = {
    "kang-schafer": _Process(_kang_schafer, 1000, 4),
    "kang-schafer-warped": _Process(partial(_kang_schafer, warped=True), 1000, 4),
    "curved": _Process(_curved, 1000, 4),
    "ten-covariates": _Process(_ten_covariates, 1000, 10),
    "binary": _Process(partial(_binary, baseline=-2.2), 2000, 8),
    "rare": _Process(partial(_binary, baseline=-4.9), 1500, 8),
    "poor-overlap": _Process(_poor_overlap, 500, 1),
    "skewed": _Process(_skewed, 1000, 4),
    "varying": _Process(_varying, 1000, 3),
    "three-way": _Process(_three_way, 1000, 3),
    "radial": _Process(_radial, 1000, 4),
    "ridge": _Process(_ridge, 1000, 6),
    "threshold": _Process(_threshold, 1000, 4),
    "cps": _Process(partial(_real_rows, source="cps"), 3000, len(_CPS)),
    "nhefs": _Process(partial(_real_rows, source="nhefs"), 800, len(_NHEFS)),
}

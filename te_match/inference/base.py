"""What every inference method takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from te_match.arrays import Floats
from te_match.checks import check_choice, check_count, check_fraction, check_number
from te_match.estimation import Estimate
from te_match.exceptions import LimitError
from te_match.inference.references import ALTERNATIVES, Reference
from te_match.notes import Note
from te_match.parallel import Seed, check_run_options, run_seeded

MAX_RESAMPLES = 10_000_000

# Batches this small stay in the processor's cache.
_BATCH_VALUES = 2**18

HYPOTHESES = {
    "population": "the average effect in the population equals {null}",
    "sample": "the average effect given this sample's covariates equals {null}",
    "sharp": "treatment shifts the outcome by {null} and changes nothing else",
    "symmetric": "the effect is {null} at every covariate value, with symmetric errors",
}


@dataclass(frozen=True, eq=False)
class Inference:
    """One method's findings; ``res.inference`` is one of these.

    Attributes
    ----------
    method : Method
        The method, with its options.
    label : str
        How the summary names it.
    target : str
        What it tests: "population", "sample", "sharp" or "symmetric". See ``hypothesis``.
    std_error : float
        NaN for a pure test.
    draws : ndarray or None
        Re-estimates for the methods that rematch, the statistic under the null for
        randomization tests, and draws of the estimation error for the other bootstraps.
    tuning : dict
        Values that the method chose or counted, such as a block size or failed draws.
    """

    method: "Method"
    label: str
    target: str
    std_error: float
    draws: Floats | None = field(repr=False)
    tuning: Mapping[str, Any]
    _reference: Reference = field(repr=False)
    _notes: tuple[Note, ...] = field(repr=False)
    # The sample's own value on the scale of the draws.
    _observed: float = field(repr=False)

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def null(self) -> float:
        return float(self.method.null)

    @property
    def alternative(self) -> str:
        return self.method.alternative

    @property
    def hypothesis(self) -> str:
        """The null hypothesis in words."""
        return HYPOTHESES[self.target].format(null=f"{self.null:g}")

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(note.text for note in self._notes)

    @property
    def pvalue(self) -> float:
        return self.pvalue_at(self.null)

    def pvalue_at(self, null: float) -> float:
        """The p-value for another null, from the same draws."""
        check_number("null", null)
        return self._reference.pvalue(null, self.alternative)

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """The nulls whose p-value exceeds ``alpha``."""
        check_fraction("alpha", alpha)
        return self._reference.interval(alpha, self.alternative)


@dataclass(frozen=True, kw_only=True, eq=False)
class Method(ABC):
    """Base class of the inference methods.

    Parameters
    ----------
    null : float
        The effect under the null hypothesis.
    alternative : {"two-sided", "greater", "less"}
        A one-sided test has a one-sided interval.
    """

    name: ClassVar[str]

    null: float = 0.0
    alternative: str = "two-sided"

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.integer):  # narrow ones overflow
                object.__setattr__(self, name, int(value))
        check_number("null", self.null)
        check_choice("alternative", self.alternative, ALTERNATIVES)

    @property
    def _is_clustered(self) -> bool:
        return False

    @abstractmethod
    def _infer(self, estimate: Estimate) -> Inference:
        """Apply the method, or raise NotApplicableError with what to use instead."""

    def _record(
        self,
        label: str,
        target: str,
        reference: Reference,
        notes: Iterable[Note],
        *,
        std_error: float = np.nan,
        draws: Floats | None = None,
        observed: float = np.nan,
        **tuning: Any,
    ) -> Inference:
        if draws is not None:
            draws.flags.writeable = False
        return Inference(
            self, label, target, float(std_error), draws, tuning, reference, tuple(notes), observed
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Resampling(Method):
    """A method that makes random draws."""

    n_resamples: int = 999
    rng: Seed = None
    n_jobs: int | None = 1
    progress: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_resamples", self.n_resamples, least=2)
        if self.n_resamples > MAX_RESAMPLES:
            raise LimitError(
                f"n_resamples={self.n_resamples:,} is past the limit of {MAX_RESAMPLES:,}. "
                "Even 99,999 draws fix a p-value to about 0.003."
            )
        check_run_options(self.rng, self.n_jobs, self.progress)

    def _draw(self, sampler: Callable[[np.random.Generator, int], Floats], width: int) -> Floats:
        """All draws, from ``sampler(rng, size)``; each takes about ``width`` values to make."""
        size = max(1, _BATCH_VALUES // max(width, 1))
        batches = run_seeded(
            partial(_draw_batch, sampler, size, self.n_resamples),
            -(-self.n_resamples // size),
            rng=self.rng,
            n_jobs=self.n_jobs,
            progress=self.progress,
            label=f"{self.name} (batches of {size:,})",
        )
        return np.concatenate(batches)


def _draw_batch(
    sampler: Callable[[np.random.Generator, int], Floats],
    size: int,
    total: int,
    number: int,
    rng: np.random.Generator,
) -> Floats:
    return sampler(rng, min(size, total - number * size))

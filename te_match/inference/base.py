"""What every inference method takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from te_match.common.arrays import Floats, Ints
from te_match.common.checks import check_choice, check_count, check_fraction, check_number
from te_match.common.notes import Note, counted
from te_match.common.parallel import UNSET_JOBS, Seed, check_run_options, run_seeded
from te_match.estimation.bias import matching_bias
from te_match.estimation.estimate import Estimate
from te_match.exceptions import LimitError, NotApplicableError
from te_match.inference.diagnosis import diagnose, rough_std_error
from te_match.inference.references import ALTERNATIVES, Bootstrap, Reference

MAX_RESAMPLES = 10_000_000

# Batches this small stay in the processor's cache.
_BATCH_VALUES = 2**18

_HYPOTHESES = {
    "population": "the average effect in the population equals {null:g}",
    "sample": "the average effect given this sample's covariates equals {null:g}",
    "sharp": "treatment shifts the outcome by {null:g} and changes nothing else",
    "symmetric": "the effect is {null:g} at every covariate value, with symmetric errors",
}
# When some focal units are left out.
_NARROWED = {
    "population": "the average effect among units like the {kept} equals {null:g}",
    "sample": "the average effect for the {kept}, given their covariates, equals {null:g}",
    "sharp": "for the {kept}, " + _HYPOTHESES["sharp"],
    "symmetric": "for the {kept}, " + _HYPOTHESES["symmetric"],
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
    hypothesis : str
        The null hypothesis in words.
    notes : tuple of str
        The doubts about these findings.
    """

    method: "Method"
    label: str
    target: str
    std_error: float
    draws: Floats | None = field(repr=False)
    tuning: Mapping[str, Any]
    hypothesis: str = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    _reference: Reference = field(repr=False)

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings(Inference):
    """An `Inference`, with what the reports and the recommendation need besides."""

    remarks: tuple[Note, ...] = field(repr=False)
    # The tuning values in words.
    facts: tuple[str, ...] = field(repr=False)
    # The value that the interval surrounds.
    center: float = field(repr=False)
    # Whether the draws are estimates on resamples, and not errors or statistics under the null.
    draws_are_estimates: bool = field(default=False, repr=False)
    draws_are_exhaustive: bool = field(default=False, repr=False)
    # A p-value this small only says that no draw was as extreme as the sample.
    pvalue_floor: float = field(default=0.0, repr=False)
    # The bias that the interval has made room for.
    allowance: float = field(default=0.0, repr=False)
    accounts_for_score: bool = field(default=False, repr=False)
    is_invalid: bool = field(default=False, repr=False)
    # Those of Student's t, if that is the reference.
    degrees_of_freedom: float | None = field(default=None, repr=False)

    @property
    def reference(self) -> Reference:
        return self._reference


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
    _takes_sampling_weights: ClassVar[bool] = False
    _chooses_another: ClassVar[bool] = False

    null: float = 0.0
    alternative: str = "two-sided"

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.integer):  # narrow ones overflow
                object.__setattr__(self, name, int(value))
        check_number("null", self.null)
        check_choice("alternative", self.alternative, ALTERNATIVES)

    @abstractmethod
    def _infer(self, estimate: Estimate) -> Findings:
        """Apply the method, or raise a refusal that says what to use instead."""

    def _refusal(self, reason: str) -> "Refusal":
        return Refusal(self.name, reason)

    def _record(
        self,
        label: str,
        target: str,
        reference: Reference,
        notes: Iterable[Note],
        *,
        std_error: float = np.nan,
        draws: Floats | None = None,
        facts: Iterable[str] = (),
        tuning: Mapping[str, Any] | None = None,
        **fields: Any,
    ) -> Findings:
        if draws is not None:
            draws.flags.writeable = False
        if isinstance(reference, Bootstrap):
            fields["pvalue_floor"] = reference.floor(self.alternative)
        return Findings(
            self,
            label,
            target,
            float(std_error),
            draws,
            dict(tuning or {}),
            "",
            (),
            reference,
            remarks=tuple(notes),
            facts=tuple(facts),
            center=reference.center,
            **fields,
        )


class Refusal(NotApplicableError):
    """A method's refusal. Its ``reason`` reads on from the method's name."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(name, reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.args[0]!r} {self.reason}"


def apply_method(method: Method, estimate: Estimate) -> Findings:
    """The one way in to a method: it adds what holds for all of them."""
    design = estimate.design
    if method._chooses_another:
        return method._infer(estimate)
    if estimate.sample.sampling_weights is not None and not method._takes_sampling_weights:
        raise Refusal(method.name, "does not take sampling_weights. Use 'sandwich' or 'ai'.")
    found = method._infer(estimate)
    wordings = _NARROWED if design.n_unmatched or design.n_trimmed else _HYPOTHESES
    kept = f"{counted(design.n_focal, estimate.spec.focal_noun)} kept"
    hypothesis = wordings[found.target].format(null=found.null, kept=kept)
    # A pure test has no standard error, so the effects' own stands in as the yardstick.
    yardstick = found.std_error if np.isfinite(found.std_error) else rough_std_error(estimate)
    tuning = {**found.tuning, "bias": float(matching_bias(estimate).value)}
    found = replace(found, hypothesis=hypothesis, tuning=tuning)
    return with_remarks(found, diagnose(estimate, yardstick, found.allowance))


def with_remarks(found: Findings, first: Iterable[Note]) -> Findings:
    remarks = (*first, *found.remarks)
    return replace(found, remarks=remarks, notes=tuple(note.text for note in remarks))


@dataclass(frozen=True, kw_only=True, eq=False)
class Clustered(Method):
    """A method that can allow for shocks shared within clusters."""

    cluster: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        # Later edits to the caller's array must not reach the results.
        is_fixed = isinstance(self.cluster, str | tuple | None)
        object.__setattr__(self, "cluster", self.cluster if is_fixed else deepcopy(self.cluster))

    def _clusters(self, estimate: Estimate) -> Ints | None:
        sample = estimate.sample
        if self.cluster is None:
            return None
        assert sample.source is not None
        return sample.source.groups(self.cluster, sample.positions, "cluster")[0]


def is_clustered(method: Method) -> bool:
    return isinstance(method, Clustered) and method.cluster is not None


@dataclass(frozen=True, kw_only=True, eq=False)
class Resampling(Method):
    """A method that makes random draws."""

    n_resamples: int = 999
    rng: Seed = None
    n_jobs: int | None = UNSET_JOBS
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

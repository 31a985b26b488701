"""What every inference method takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal, Protocol

import numpy as np

from te_match.common.arrays import Floats, Ints, are_nested
from te_match.common.checks import check_choice, check_count, check_fraction, check_number
from te_match.common.notes import Note
from te_match.common.parallel import UNSET_JOBS, Seed, check_run_options, run_seeded
from te_match.common.statements import note_texts
from te_match.data.roles import other_clusters
from te_match.data.sample import Clusters, Sample
from te_match.estimation.bias import matching_bias
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, LimitError, NotApplicableError
from te_match.inference.diagnosis import diagnose, rough_std_error
from te_match.inference.hypothesis import Hypothesis
from te_match.inference.influence import Linearised
from te_match.inference.references import (
    ALTERNATIVES,
    Bootstrap,
    Normal,
    Reference,
    Student,
    normal_or_student,
)
from te_match.matching.specification import ARM_NOUNS

MAX_RESAMPLES = 10_000_000

# Batches this small stay in the processor's cache.
_BATCH_VALUES = 2**18
# One method of each family that takes any weights, statistic or mean of designs.
_FOR_ANY_DESIGN = "Use 'sandwich', the bootstrap 'wild' or the test 'permutation-t'."


@dataclass(frozen=True)
class IgnoresClusters(Note):
    """The model has clusters, and the method makes no allowance for them."""

    short_label = "ignores the clusters"
    warning = AssumptionWarning
    finding = "This method ignores the model's clusters, so its interval may be far too short."
    for_paper = "The standard error ignores the clusters."
    advice = "Use fit('sandwich'), the bootstrap 'wild' or the test 'permutation-t'."


@dataclass(frozen=True)
class FoldsSplitClusters(Note):
    """A regressor was cross-fitted without knowing the clusters that the method uses."""

    short_label = "folds split the clusters"
    warning = AssumptionWarning
    disqualifies = True
    finding = (
        "The bias regression's cross-fitting folds split the clusters, so the regressor can learn "
        "their shocks, and the interval may be too short."
    )
    advice = "Give cluster= to the model instead of to fit()."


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

    Examples
    --------
    >>> from te_match import MatchATET, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> found = MatchATET.from_formula("y ~ d | x", data).fit("wild", rng=0).inference
    >>> found.name, found.target, len(found.draws)
    ('wild', 'population', 999)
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
        """The method's name, as ``fit`` takes it."""
        return self.method.name

    @property
    def null(self) -> float:
        """The effect under the null hypothesis."""
        return float(self.method.null)

    @property
    def alternative(self) -> str:
        """The alternative hypothesis: "two-sided", "greater" or "less"."""
        return self.method.alternative

    @property
    def pvalue(self) -> float:
        """The p-value for ``null`` against ``alternative``."""
        return self.pvalue_at(self.null)

    def pvalue_at(self, null: float) -> float:
        """The p-value for another null, from the same draws.

        Parameters
        ----------
        null : float
            The effect to test.

        Returns
        -------
        float
        """
        check_number("null", null)
        return self._reference.pvalue(null, self.alternative)

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """The confidence interval: the effects whose p-value exceeds ``alpha``.

        Parameters
        ----------
        alpha : float
            The significance level; 0.05 gives a 95% interval.

        Returns
        -------
        tuple of float
            The lower and upper limits.
        """
        check_fraction("alpha", alpha)
        return self._reference.interval(alpha, self.alternative)


class SharedDraws(Protocol):
    """A method's random draws, kept so that further estimates can be given the same ones."""

    def infer(self, estimate: Estimate) -> "Findings":
        """What `Method._infer` gives, from these draws."""

    def linearise(self, estimate: Estimate) -> Linearised:
        """What `Method._linearise` gives, from these draws."""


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
    # The method's own clusters or else the model's, whether or not the method allows for them.
    clusters: Clusters | None = field(default=None, repr=False)
    # The share of the variance that is due to imputing, if the findings are pooled.
    missing_information: float = field(default=0.0, repr=False)
    # The record behind ``hypothesis``, and the estimate that the method was applied to.
    tested: Hypothesis | None = field(default=None, repr=False)
    estimated: float = field(default=np.nan, repr=False)
    # The draws for any further estimate that is to be reported beside this one.
    shared: SharedDraws | None = field(default=None, repr=False)
    # Each imputation's own findings, if these are pooled.
    imputations: tuple["Findings", ...] = field(default=(), repr=False)

    def testing(self, hypothesis: Hypothesis) -> "Findings":
        """The same findings, with this as their null hypothesis."""
        return replace(self, tested=hypothesis, hypothesis=str(hypothesis))

    @property
    def is_clustered(self) -> bool:
        return self.clusters is not None and isinstance(self.method, Clustered)

    @property
    def cluster_codes(self) -> Ints | None:
        return None if self.clusters is None else self.clusters.codes

    @property
    def reference(self) -> Reference:
        return self._reference

    def about(self, value: float) -> Normal | Student:
        """The distribution that the standard error implies, whatever the method's own."""
        return normal_or_student(value, self.std_error, self.degrees_of_freedom or np.inf)

    def restated(
        self, reference: Normal | Student | Bootstrap, remarks: Iterable[Note]
    ) -> "Findings":
        """The same method's findings for a part of the estimate, or for a pool of estimates."""
        df = reference.df if isinstance(reference, Student) else None
        tuning = {name: value for name, value in self.tuning.items() if name not in ("bias", "df")}
        found = replace(
            self,
            _reference=reference,
            center=reference.center,
            std_error=float(reference.std_error),
            degrees_of_freedom=df,
            tuning=tuning if df is None else tuning | {"df": df},
            draws=None,
            pvalue_floor=0.0,
            remarks=(),
        )
        if isinstance(reference, Bootstrap):
            reference.errors.flags.writeable = False
            floor = reference.floor(self.alternative)
            found = replace(found, draws=reference.errors, pvalue_floor=floor)
        return with_remarks(found, remarks)


@dataclass(frozen=True, kw_only=True, eq=False)
class Method(ABC):
    """The base class of the inference methods. Pass an instance, or its name, to a model's ``fit``.

    Every method takes the first two options. Those that make random draws also take the others.

    Parameters
    ----------
    null : float
        The effect under the null hypothesis.
    alternative : {"two-sided", "greater", "less"}
        A one-sided test has a one-sided interval.

    Other Parameters
    ----------------
    n_resamples : int
        The number of draws.
    rng : int or Generator, optional
        Seeds the draws.
    n_jobs : int, optional
        The number of joblib workers. The results do not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default, a terminal shows one after two seconds.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.Sandwich(null=0.5, alternative="less"))
    >>> res.inference.hypothesis
    'the average effect in the population equals 0.5'
    """

    name: ClassVar[str]
    _takes_sampling_weights: ClassVar[bool] = False
    _takes_pseudo_outcomes: ClassVar[bool] = False
    # Whether it covers a mean of estimates that have different matches.
    _takes_mixed_designs: ClassVar[bool] = False
    # Whether it is a test that can be applied to the estimate among any of the matched units.
    _tests_subgroups: ClassVar[bool] = False
    _chooses_another: ClassVar[bool] = False
    # Whether it estimates a variance from the clusters, and so needs two in each arm.
    _needs_two_clusters: ClassVar[bool] = True

    null: float = 0.0
    alternative: Literal["two-sided", "greater", "less"] = "two-sided"

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.integer):  # narrow ones overflow
                object.__setattr__(self, name, int(value))
        check_number("null", self.null)
        check_choice("alternative", self.alternative, ALTERNATIVES)

    @abstractmethod
    def _infer(self, estimate: Estimate) -> Findings:
        """Apply the method, or raise a refusal that says what to use instead."""

    def _linearise(self, estimate: Estimate) -> Linearised | None:
        """The estimate's influence terms, if the method's variance is made of such."""
        return None

    def _shared_draws(self, sample: Sample) -> SharedDraws | None:
        """New draws for several estimates on this sample's rows, if the method can share any."""
        return None

    @property
    def _has_influence_terms(self) -> bool:
        """Whether it has `_linearise` or `_shared_draws`, which is known before it is run."""
        kind = type(self)
        has_own_terms = kind._linearise is not Method._linearise
        return has_own_terms or kind._shared_draws is not Method._shared_draws

    def _checks_clusters(self, sample: Sample) -> bool:
        """Whether its own notes say when the model's clusters matter, though it ignores them."""
        return False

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


def apply_method(
    method: Method, estimate: Estimate, n_together: int = 1, shared: SharedDraws | None = None
) -> Findings:
    """The one way in to a method: it adds what holds for all of them, and `diagnose`'s doubts."""
    design = estimate.design
    if method._chooses_another:
        return method._infer(estimate)
    if estimate.sample.sampling_weights is not None and not method._takes_sampling_weights:
        raise Refusal(method.name, f"does not take sampling_weights. {_FOR_ANY_DESIGN}")
    if estimate.outcome.statistic is not None and not method._takes_pseudo_outcomes:
        reason = f"works on observed outcomes, so it cannot give {estimate.outcome.statistic}."
        raise Refusal(method.name, f"{reason} {_FOR_ANY_DESIGN}")
    mixes_designs = any(part.estimate.design is not design for part in estimate.averaged)
    if mixes_designs and not method._takes_mixed_designs:
        reason = f"cannot average estimates that have different matches. {_FOR_ANY_DESIGN}"
        raise Refusal(method.name, reason)
    clusters = clusters_for(method, estimate.sample)
    if clusters is not None and isinstance(method, Clustered) and method._needs_two_clusters:
        _require_clusters_in_each_arm(method, estimate, clusters)
    found = method._infer(estimate) if shared is None else shared.infer(estimate)
    found = replace(found, clusters=clusters)
    hypothesis = Hypothesis.about(estimate, found.target, found.null)
    # A pure test has no standard error, so the effects' own stands in as the yardstick.
    yardstick = found.std_error if np.isfinite(found.std_error) else rough_std_error(estimate)
    tuning = {**found.tuning, "bias": float(matching_bias(estimate, found.cluster_codes).value)}
    found = replace(found.testing(hypothesis), tuning=tuning, estimated=estimate.value)
    doubts = diagnose(estimate, yardstick, found.allowance, found.cluster_codes, n_together)
    return with_remarks(found, [*doubts, *estimate.outcome.notes, *_cluster_notes(estimate, found)])


def linearised(
    estimate: Estimate, found: Findings, task: str, *, needs_error: bool = True
) -> Linearised:
    """The fitted method's influence terms, for a follow-up that goes by the name ``task``."""
    shared = found.shared
    parts = found.method._linearise(estimate) if shared is None else shared.linearise(estimate)
    if parts is None or (needs_error and not np.isfinite(found.std_error)):
        raise NotApplicableError(
            f"{task}() follows the variance of 'sandwich', 'ai' or 'wild', and this fit by "
            f"{found.name!r} has none to follow. Use fit('sandwich'), which also takes cluster=."
        )
    return parts


def _require_clusters_in_each_arm(method: Method, estimate: Estimate, clusters: Clusters) -> None:
    used, treated = estimate.design.unit_weights > 0, estimate.sample.treated
    for arm, noun in ARM_NOUNS.items():
        if np.ptp(clusters.codes[used & (treated == arm)]) == 0:
            raise method._refusal(
                f"needs two or more clusters in each arm, but all matched {noun}s are in one, "
                "so its shock cannot be told from the effect."
            )


def _cluster_notes(estimate: Estimate, found: Findings) -> list[Note]:
    """For clusters that the method, or a cross-fitted regressor, knows nothing of."""
    clusters, adjustment, folded_by = found.clusters, estimate.adjustment, estimate.sample.clusters
    if clusters is None:
        return []
    if not found.is_clustered:
        return [] if found.method._checks_clusters(estimate.sample) else [IgnoresClusters()]
    if adjustment is None or not adjustment.regression.is_cross_fitted:
        return []
    if folded_by is not None and are_nested(clusters.codes, folded_by.codes):
        return []
    return [FoldsSplitClusters()]


def with_remarks(found: Findings, first: Iterable[Note]) -> Findings:
    remarks = (*first, *found.remarks)
    return replace(found, remarks=remarks, notes=tuple(note_texts(remarks)))


@dataclass(frozen=True, kw_only=True, eq=False)
class Clustered(Method):
    """A method that can allow for shocks shared within clusters."""

    cluster: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        # Later edits to the caller's array must not reach the results.
        is_fixed = isinstance(self.cluster, str | tuple | None)
        object.__setattr__(self, "cluster", self.cluster if is_fixed else deepcopy(self.cluster))


def names_clusters(method: Method) -> bool:
    """Whether it was given clusters of its own, in place of any that the model has."""
    return isinstance(method, Clustered) and method.cluster is not None


def clusters_for(method: Method, sample: Sample) -> Clusters | None:
    if not isinstance(method, Clustered) or method.cluster is None:
        return sample.clusters
    return other_clusters(sample, method.cluster)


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

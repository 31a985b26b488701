"""What every inference method takes and gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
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
from te_match.inference.profile import Profile, Wording
from te_match.inference.references import (
    ALTERNATIVES,
    Bootstrap,
    Multiple,
    Normal,
    Reference,
    Student,
    normal_or_student,
)
from te_match.matching.specification import ARM_NOUNS

MAX_RESAMPLES = 10_000_000

# Draws are made in batches of about this many values, which stay in the processor's cache.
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
    """What one inference method found for an estimate; ``res.inference`` is one of these.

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
    >>> findings = MatchATET.from_formula("y ~ d | x", data).fit("wild", rng=0).inference
    >>> findings.name, findings.target, len(findings.draws)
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
        """The method's findings for this estimate, from these draws and no new ones."""

    def linearise(self, estimate: Estimate) -> Linearised:
        """The estimate's influence terms, with variances that come from these draws."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings(Inference):
    """An `Inference`, with what the reports and the recommendation need besides."""

    # The records behind ``notes``, which is their text.
    remarks: tuple[Note, ...] = field(repr=False)
    # The tuning values in words.
    facts: tuple[str, ...] = field(repr=False)
    # The value that the interval surrounds.
    center: float = field(repr=False)
    # Whether the draws are estimates on resamples, and not errors or statistics under the null.
    draws_are_estimates: bool = field(default=False, repr=False)
    # Whether the draws are all of a test's arrangements, and not a random sample of them.
    draws_are_exhaustive: bool = field(default=False, repr=False)
    # A p-value this small only says that no draw was as extreme as the sample.
    pvalue_floor: float = field(default=0.0, repr=False)
    # The bias that the interval has made room for.
    allowance: float = field(default=0.0, repr=False)
    # Whether the variance has the Abadie-Imbens correction for an estimated propensity score.
    accounts_for_score: bool = field(default=False, repr=False)
    # Whether the method is known to be invalid for this design.
    is_invalid: bool = field(default=False, repr=False)
    # The degrees of freedom, if the interval is Student's.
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
    # For a comparison among several arms, its influence terms, which come from all their designs.
    terms: Linearised | None = field(default=None, repr=False)
    # Each imputation's own findings, if these are pooled.
    imputations: tuple["Findings", ...] = field(default=(), repr=False)

    def testing(self, hypothesis: Hypothesis) -> "Findings":
        """The same findings, with this as their null hypothesis."""
        return replace(self, tested=hypothesis, hypothesis=str(hypothesis))

    @property
    def is_clustered(self) -> bool:
        """Whether there are clusters and the method allows for them."""
        return self.clusters is not None and isinstance(self.method, Clustered)

    @property
    def cluster_codes(self) -> Ints | None:
        return None if self.clusters is None else self.clusters.codes

    @property
    def reference(self) -> Reference:
        """The distribution from which the p-values and intervals are read."""
        return self._reference

    def about(self, value: float) -> Normal | Student:
        """A normal or Student distribution centred on ``value``, with this standard error."""
        return normal_or_student(value, self.std_error, self.degrees_of_freedom or np.inf)

    def restated(
        self, reference: Normal | Student | Bootstrap | Multiple, remarks: Iterable[Note]
    ) -> "Findings":
        """These findings with another distribution for the p-value and interval, and new notes.

        They then serve an estimate that was derived without running the method again, such as a
        subgroup's, or one pooled over imputations. The centre, standard error, degrees of freedom
        and any draws are those of ``reference``. The notes in ``remarks`` replace the old ones. The
        matching bias that ``tuning`` held belonged to the old estimate, so it is dropped.
        """
        df = reference.df if isinstance(reference, Student) else None
        tuning = {name: value for name, value in self.tuning.items() if name not in ("bias", "df")}
        restated = replace(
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
            restated = replace(restated, draws=reference.errors, pvalue_floor=floor)
        return with_remarks(restated, remarks)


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

    # This class is public, so its protocol for subclasses has private names. A subclass gives
    # ``name``, ``_profile`` and `_infer`, and overrides whichever other defaults do not fit it.
    # `apply_method` and the functions beside it call these members, and code outside this folder
    # goes through those functions.

    name: ClassVar[str]
    _profile: ClassVar[Profile] = Profile()
    _takes_sampling_weights: ClassVar[bool] = False
    # Whether it takes the values that stand in for the outcome when the statistic is not a mean.
    _takes_pseudo_outcomes: ClassVar[bool] = False
    # Whether it covers a mean of estimates that have different matches.
    _takes_mixed_designs: ClassVar[bool] = False
    # Whether it applies when all the treated are compared with all the controls.
    _takes_crude: ClassVar[bool] = False
    # Whether it is a test that can be applied to the estimate among any of the matched units.
    _tests_subgroups: ClassVar[bool] = False
    # Whether it only picks another method and returns that one's findings, as "auto" does.
    _chooses_another: ClassVar[bool] = False
    # Whether it estimates a variance from the clusters, and so needs two in each arm.
    _needs_two_clusters: ClassVar[bool] = True

    null: float = 0.0
    alternative: Literal["two-sided", "greater", "less"] = "two-sided"

    def __init_subclass__(cls, **options: Any) -> None:
        """Keep a method with a new name from inheriting its parent's rank and citation."""
        super().__init_subclass__(**options)
        if "name" in vars(cls) and "_profile" not in vars(cls):
            cls._profile = Profile()

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.integer):  # narrow ones overflow
                object.__setattr__(self, name, int(value))
        check_number("null", self.null)
        check_choice("alternative", self.alternative, ALTERNATIVES)

    @abstractmethod
    def _infer(self, estimate: Estimate) -> Findings:
        """The findings for this estimate, made by `_record`; or else it raises `_refusal`."""

    def _linearise(self, estimate: Estimate) -> Linearised | None:
        """Each unit's term in the estimate's error, if the variance is built from such terms."""
        return None

    def _shared_draws(self, sample: Sample) -> SharedDraws | None:
        """New draws for several estimates on this sample's rows, if the method can share any."""
        return None

    @property
    def _has_influence_terms(self) -> bool:
        """Whether the subclass overrides `_linearise` or `_shared_draws`."""
        kind = type(self)
        has_linearisation = kind._linearise is not Method._linearise
        return has_linearisation or kind._shared_draws is not Method._shared_draws

    def _checks_clusters(self, sample: Sample) -> bool:
        """Whether its own notes say when the model's clusters matter, though it ignores them."""
        return False

    def _unproven(self, estimate: Estimate, findings: Findings) -> str | None:
        """What a paper calls the method, if only simulations support this use of it."""
        return None

    def _caveat(self, findings: Sequence[Findings]) -> Wording | None:
        """A sentence that a paper must add about these findings of the method, if any."""
        return None

    def _refusal(self, reason: str) -> "Refusal":
        """The error to raise if the method does not apply. ``reason`` follows its name."""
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
        """This method's results as `Findings`, for a subclass's `_infer` to return.

        The hypothesis and the text of the notes are left blank, for `apply_method` to fill in.

        Parameters
        ----------
        label
            How a summary names the method.
        target
            The kind of null hypothesis: "population", "sample", "sharp" or "symmetric".
        reference
            The distribution that gives the p-values and intervals. A bootstrap distribution also
            sets the smallest p-value that its draws can give.
        notes
            The method's own doubts about its results.
        draws
            Any random draws. They are made read-only, since users see them.
        tuning, facts
            The values that the method chose or counted, by name and as phrases for a summary.
        **fields
            Any further fields of `Findings`.
        """
        if draws is not None:
            draws.flags.writeable = False
        if isinstance(reference, Bootstrap):
            fields["pvalue_floor"] = reference.floor(self.alternative)
        return Findings(
            method=self,
            label=label,
            target=target,
            std_error=float(std_error),
            draws=draws,
            tuning=dict(tuning or {}),
            hypothesis="",
            notes=(),
            _reference=reference,
            remarks=tuple(notes),
            facts=tuple(facts),
            center=reference.center,
            **fields,
        )


class Refusal(NotApplicableError):
    """The error that a method does not apply. Its ``reason`` reads on from the method's name."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(name, reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.args[0]!r} {self.reason}"


def apply_method(
    method: Method, estimate: Estimate, n_together: int = 1, shared: SharedDraws | None = None
) -> Findings:
    """A method's findings for an estimate, with the checks and notes that all methods share.

    It refuses data that the method does not take, runs the method, and adds the null hypothesis,
    the predicted matching bias and the doubts about the estimate and its clusters.

    Parameters
    ----------
    n_together
        The number of estimates that are checked together, as a panel's leads are. The more there
        are, the stronger the evidence must be for a warning of a long tail.
    shared
        Draws that were made for another estimate, to be used instead of new ones.
    """
    if method._chooses_another:
        # The chosen method comes through here itself.
        return method._infer(estimate)
    _refuse_unsupported_estimate(method, estimate)
    clusters = clusters_for(method, estimate.sample)
    if clusters is not None and isinstance(method, Clustered) and method._needs_two_clusters:
        _require_clusters_in_each_arm(method, estimate, clusters)
    findings = method._infer(estimate) if shared is None else shared.infer(estimate)
    findings = replace(findings, clusters=clusters)
    codes = findings.cluster_codes
    hypothesis = Hypothesis.about(estimate, findings.target, findings.null)
    std_error = findings.std_error
    if not np.isfinite(std_error):
        # A pure test has no standard error, but the checks need one to judge a bias against.
        std_error = rough_std_error(estimate)
    tuning = {**findings.tuning, "bias": float(matching_bias(estimate, codes).value)}
    findings = replace(findings.testing(hypothesis), tuning=tuning, estimated=estimate.value)
    doubts = diagnose(estimate, std_error, findings.allowance, codes, n_together)
    notes = [*doubts, *estimate.outcome.notes, *_cluster_notes(estimate, findings)]
    return with_remarks(findings, notes)


def _refuse_unsupported_estimate(method: Method, estimate: Estimate) -> None:
    """Raise `Refusal` if the estimate has a feature that the method does not declare it takes.

    The features are a cohort's rows, sampling weights, a statistic other than a mean, a crude
    comparison, and an average of estimates with different matches, as an event study's may be.
    """
    allows_for_people = isinstance(method, Clustered) and method._takes_sampling_weights
    if estimate.sample.spells is not None and not allows_for_people:
        reason = "cannot allow for a cohort's weighted rows, of which one person has several."
        raise Refusal(method.name, f"{reason} {_FOR_ANY_DESIGN}")
    if estimate.sample.sampling_weights is not None and not method._takes_sampling_weights:
        raise Refusal(method.name, f"does not take sampling_weights. {_FOR_ANY_DESIGN}")
    if estimate.outcome.statistic is not None and not method._takes_pseudo_outcomes:
        reason = f"works on observed outcomes, so it cannot give the {estimate.outcome.statistic}."
        raise Refusal(method.name, f"{reason} {_FOR_ANY_DESIGN}")
    # The other methods rest on matched sets or on neighbours, which a crude comparison lacks.
    if estimate.spec.is_crude and not method._takes_crude:
        raise Refusal(method.name, f"does not apply to a crude comparison. {_FOR_ANY_DESIGN}")
    mixes_designs = any(
        averaged.estimate.design is not estimate.design for averaged in estimate.averaged
    )
    if mixes_designs and not method._takes_mixed_designs:
        reason = f"cannot average estimates that have different matches. {_FOR_ANY_DESIGN}"
        raise Refusal(method.name, reason)


def undiagnosed_std_error(method: Method, estimate: Estimate) -> float:
    """The method's standard error alone, without the checks that `apply_method` adds."""
    return method._infer(estimate).std_error


def profile_of(method: Method | type[Method]) -> Profile:
    """The method's rank, its rows in comparisons and its description for a paper."""
    return method._profile


def unproven_method(estimate: Estimate, findings: Findings) -> str | None:
    """What a paper calls the fitted method, if no theorem covers this use of it."""
    return findings.method._unproven(estimate, findings)


def method_caveat(findings: Sequence[Findings]) -> Wording | None:
    """The sentence, if any, that a paper must add about these findings of one method."""
    return findings[0].method._caveat(findings)


def new_shared_draws(method: Method, sample: Sample) -> SharedDraws | None:
    """New draws for several estimates on this sample's rows; None if the method shares none."""
    return method._shared_draws(sample)


def answers_for_clusters(method: Method, sample: Sample) -> bool:
    """Whether the method allows for the sample's clusters, or itself says when they matter."""
    return isinstance(method, Clustered) or method._checks_clusters(sample)


def linearised(
    estimate: Estimate, findings: Findings, task: str, *, needs_error: bool = True
) -> Linearised:
    """The estimate's influence terms (each unit's share of its error) under the fitted method.

    A follow-up such as ``subgroups`` builds its variances from them, so that they agree with the
    fit's. If the fit kept its bootstrap draws, the terms use those. It raises NotApplicableError,
    naming the follow-up ``task``, if the method has no such terms, or if ``needs_error`` and the
    fit has no standard error.
    """
    linearisation = findings.terms
    if findings.shared is not None:
        linearisation = findings.shared.linearise(estimate)
    elif linearisation is None:
        linearisation = findings.method._linearise(estimate)
    if linearisation is None or (needs_error and not np.isfinite(findings.std_error)):
        raise NotApplicableError(
            f"{task}() follows the variance of 'sandwich', 'ai' or 'wild', and this fit by "
            f"{findings.name!r} has none to follow. Use fit('sandwich'), which also takes cluster=."
        )
    return linearisation


def _require_clusters_in_each_arm(method: Method, estimate: Estimate, clusters: Clusters) -> None:
    """Raise `Refusal` if all the matched treated units, or controls, are in one cluster."""
    is_matched = estimate.design.unit_weights > 0
    treated = estimate.sample.treated
    for arm in ARM_NOUNS:
        noun = estimate.design.arm_noun(arm)
        if np.ptp(clusters.codes[is_matched & (treated == arm)]) == 0:
            raise method._refusal(
                f"needs two or more clusters in each arm, but all {noun}s are in one, "
                "so its shock cannot be told from the effect."
            )


def _cluster_notes(estimate: Estimate, findings: Findings) -> list[Note]:
    """A warning, if one is due, that the method or the bias regression ignores the clusters.

    A method that does not allow for clusters gets the warning, unless its own notes say when the
    clusters matter. A cross-fitted regression keeps only the model's clusters whole within its
    folds. So the regression gets a warning if the method was given other clusters that do not nest
    within the model's, since the regression could then learn those clusters' shocks.
    """
    clusters = findings.clusters
    adjustment = estimate.adjustment
    model_clusters = estimate.sample.clusters
    if clusters is None:
        return []
    if not findings.is_clustered:
        return [] if findings.method._checks_clusters(estimate.sample) else [IgnoresClusters()]
    if adjustment is None or not adjustment.regression.is_cross_fitted:
        return []
    if model_clusters is not None and are_nested(clusters.codes, model_clusters.codes):
        return []
    return [FoldsSplitClusters()]


def with_remarks(findings: Findings, notes: Iterable[Note]) -> Findings:
    """The findings with these notes put before their own, both as records and as text."""
    remarks = (*notes, *findings.remarks)
    return replace(findings, remarks=remarks, notes=tuple(note_texts(remarks)))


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
    """Whether the method was given ``cluster=``, in place of any clusters that the model has."""
    return isinstance(method, Clustered) and method.cluster is not None


def clusters_for(method: Method, sample: Sample) -> Clusters | None:
    """The clusters that were given to the method, or else the model's, if there are any."""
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
        """The method's ``n_resamples`` random draws, stacked along the first axis.

        ``sampler(rng, size)`` makes ``size`` draws, each of which needs roughly ``width`` values in
        memory. The draws are made in batches that fit the processor's cache. Each batch has its own
        random stream, so the draws do not depend on the number of workers.
        """
        batch_size = max(1, _BATCH_VALUES // max(width, 1))
        n_batches = math.ceil(self.n_resamples / batch_size)
        batches = run_seeded(
            partial(_draw_batch, sampler, batch_size, self.n_resamples),
            n_batches,
            rng=self.rng,
            n_jobs=self.n_jobs,
            progress=self.progress,
            label=f"{self.name} (batches of {batch_size:,})",
        )
        return np.concatenate(batches)


def _draw_batch(
    sampler: Callable[[np.random.Generator, int], Floats],
    batch_size: int,
    n_draws: int,
    batch_number: int,
    rng: np.random.Generator,
) -> Floats:
    """One batch of the sampler's draws. The last batch is cut short, to make ``n_draws`` in all."""
    return sampler(rng, min(batch_size, n_draws - batch_number * batch_size))

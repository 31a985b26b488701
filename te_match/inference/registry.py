"""The table of method names, and the ways a user may ask for methods."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Literal

from te_match import inference
from te_match.common.checks import check_choice, check_fraction, check_known
from te_match.estimation.estimate import Estimate
from te_match.exceptions import OptionError
from te_match.inference.base import Clustered, Findings, Method, Resampling
from te_match.inference.comparison import (
    BOOTSTRAPS,
    RANDOMIZATION_TESTS,
    RANKED,
    Candidates,
    Comparison,
)

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        inference.AbadieImbens,
        inference.Wild,
        inference.Weighted,
        inference.Bayesian,
        inference.WildComponent,
        inference.MOutOfN,
        inference.Subsampling,
        inference.Block,
        inference.BlockDifference,
        inference.Permutation,
        inference.PermutationT,
        inference.SignChange,
        inference.Rothe,
        inference.Efron,
        inference.WildTreated,
        inference.Sandwich,
    )
}
# In "all" only when its slopes are given.
_FURTHER = {"lipschitz": inference.Lipschitz}
# What "main" stands for where the rows must be fixed before the data are seen, as in a simulation.
_MAIN = ("sandwich", "ai", "wild", "sign-change", "permutation", "permutation-t")

# The names again, as a type, so that an editor can complete them.
MethodName = Literal[
    "auto", "sandwich", "ai", "lipschitz", "wild", "weighted", "bayesian", "wild-component",
    "wild-treated", "m-out-of-n", "subsampling", "efron", "block", "block-difference",
    "permutation", "permutation-t", "sign-change", "rothe", "bootstrap", "randomization",
]  # fmt: skip
Methods = str | Method | Iterable[str | Method] | Mapping[str, str | Method]

# These say how to run, not what to compute, so a list may hold no method that takes them.
_RUN_OPTIONS = ("n_resamples", "rng", "n_jobs", "progress")
_AUTO_OPTIONS = ("null", "alternative", "cluster", "alpha", *_RUN_OPTIONS)


@dataclass(frozen=True, kw_only=True, eq=False)
class Auto(Resampling, Clustered):
    """``"auto"``: whichever method `compare` would recommend, given the same options."""

    name: ClassVar[str] = "auto"
    _chooses_another: ClassVar[bool] = True
    _among: ClassVar[str | tuple[str, ...]] = "all"

    alpha: float = 0.05
    # The options that were given, for the methods that have them.
    given: tuple[str, ...] = ()
    others: Mapping[str, Any] = field(default_factory=dict)

    def _infer(self, estimate: Estimate) -> Findings:
        return Candidates(estimate, self.candidates(), self.alpha).best()

    def candidates(self) -> dict[str, Method]:
        """The methods that it chooses from, by name, each with the options that it takes."""
        shared = {"null", "alternative", "cluster", "rng", "n_jobs", "progress", *self.given}
        return build_methods(self._among, {n: getattr(self, n) for n in shared} | dict(self.others))


@dataclass(frozen=True, kw_only=True, eq=False)
class _BestOfFamily(Auto):
    """The best method of one family that applies."""

    def _infer(self, estimate: Estimate) -> Findings:
        return Candidates(estimate, self.candidates(), self.alpha).best_of_family()


@dataclass(frozen=True, kw_only=True, eq=False)
class BestBootstrap(_BestOfFamily):
    """``"bootstrap"``: the bootstrap that ``"main"`` shows."""

    name: ClassVar[str] = "bootstrap"
    _among: ClassVar[tuple[str, ...]] = BOOTSTRAPS


@dataclass(frozen=True, kw_only=True, eq=False)
class BestRandomization(_BestOfFamily):
    """``"randomization"``: the studentised permutation test, or another if that cannot reject."""

    name: ClassVar[str] = "randomization"
    _among: ClassVar[tuple[str, ...]] = RANDOMIZATION_TESTS


_CHOOSERS = {kind.name: kind for kind in (Auto, BestBootstrap, BestRandomization)}


def _chooser(kind: type[Auto], options: Mapping[str, Any]) -> Auto:
    """A method that chooses another, with its own options apart from those of its candidates."""
    own = {name: options[name] for name in options if name in _AUTO_OPTIONS}
    others = {name: options[name] for name in options if name not in own}
    check_fraction("alpha", own.get("alpha", 0.05))
    method = kind(**own, given=tuple(set(own) & {"n_resamples"}), others=others)
    method.candidates()  # to refuse bad options at once
    return method


def option_names(method: Method | type[Method]) -> list[str]:
    """The options that a method takes."""
    return list(_AUTO_OPTIONS) if method._chooses_another else [f.name for f in fields(method)]


def build_method(method: str | Method, options: Mapping[str, Any]) -> Method:
    """One method from its name or an instance, with the options applied."""
    if not isinstance(method, Method):
        check_choice("inference", method, [*METHODS, *_FURTHER, *_CHOOSERS])
        if method in _CHOOSERS:
            return _chooser(_CHOOSERS[method], options)
        kind = (METHODS | _FURTHER)[method]
        _refuse_idle_clusters(kind, options)
        check_known(repr(method), options, option_names(kind))
        return kind(**options)
    _refuse_idle_clusters(type(method), options)
    check_known(repr(method.name), options, option_names(method))
    if isinstance(method, Auto) and "n_resamples" in options:
        method = replace(method, given=("n_resamples",))
    return replace(method, **options) if options else method


def _refuse_idle_clusters(method: type[Method], options: Mapping[str, Any]) -> None:
    if "cluster" in options and not issubclass(method, Clustered):
        raise OptionError(
            f"{method.name!r} has no option 'cluster': only 'sandwich', 'wild' and "
            "'permutation-t' allow for clusters. Use fit('sandwich', cluster=...), or "
            "fit('permutation-t', cluster=...) for a randomization test."
        )


def build_methods(
    methods: Methods, options: Mapping[str, Any], fitted: Method | None = None
) -> dict[str, Method]:
    """Several methods by label. Each takes those of the options that it has.

    A name stands for the ``fitted`` method if it is that one's, and else borrows its hypothesis
    and its clusters.
    """
    has_slopes = "slopes" in options or isinstance(fitted, inference.Lipschitz)
    if isinstance(methods, str):
        sets = {"all": [*METHODS, *(_FURTHER if has_slopes else ())], "main": list(_MAIN)}
        methods = sets.get(methods, [methods])
    elif isinstance(methods, Method) or not isinstance(methods, Iterable):
        methods = [methods]
    built = []
    valid = dict.fromkeys(_RUN_OPTIONS)
    for method in methods.values() if isinstance(methods, Mapping) else methods:
        base = _starting_point(method, options, fitted)
        own = option_names(base)
        valid |= dict.fromkeys(own)
        built.append(build_method(base, {k: v for k, v in options.items() if k in own}))
    if not built:
        raise OptionError("Name at least one inference method, or 'main' or 'all'.")
    check_known("This choice of methods", options, valid)
    labels = list(methods) if isinstance(methods, Mapping) else _labels(built)
    return dict(zip(labels, built, strict=True))


def compare(
    estimate: Estimate,
    fitted: Findings,
    methods: Methods,
    options: Mapping[str, Any],
    alpha: float,
) -> Comparison:
    """The methods that a user asked for, applied to the estimate, and which of them to report."""
    check_fraction("alpha", alpha)
    keyword = methods if isinstance(methods, str) else None
    built = build_methods(RANKED if keyword == "main" else methods, options, fitted.method)
    candidates = Candidates(estimate, built, alpha, fitted)
    if keyword == "main":
        return candidates.compare_families()
    if keyword == "all":
        return candidates.compare_with_clusters_first()
    return candidates.compare_each()


def _starting_point(
    method: str | Method, options: Mapping[str, Any], fitted: Method | None
) -> Method:
    if fitted is not None and method == fitted.name:
        return fitted
    if isinstance(method, Method):
        return method
    needed = {"slopes": options.get("slopes")} if method == inference.Lipschitz.name else {}
    base = build_method(method, needed)
    if fitted is None:
        return base
    if isinstance(base, Clustered) and isinstance(fitted, Clustered):
        base = replace(base, cluster=fitted.cluster)
    return replace(base, null=fitted.null, alternative=fitted.alternative)


def _labels(methods: list[Method]) -> list[str]:
    """Names, with the options that tell two methods of one name apart."""
    labels = []
    for method in methods:
        twins = [other for other in methods if other.name == method.name]
        shown = [
            f"{option.name}={value!r}"
            if isinstance(value, str | int | float | tuple)
            else option.name
            for option in fields(method)
            if (value := getattr(method, option.name)) is not option.default
            and any(repr(getattr(twin, option.name)) != repr(value) for twin in twins)
        ]
        labels.append(f"{method.name}({', '.join(shown)})" if shown else method.name)
    label, times = Counter(labels).most_common(1)[0]
    if times > 1:
        raise OptionError(f"{label!r} is listed twice. Drop one, or pass {{label: method}}.")
    return labels

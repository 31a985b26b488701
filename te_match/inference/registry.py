"""The ways in which a user may ask for inference methods: by name, by family or as instances."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Literal

from te_match.common.checks import check_choice, check_fraction, check_known
from te_match.estimation.estimate import Estimate
from te_match.exceptions import OptionError
from te_match.inference.base import Clustered, Findings, Method, Resampling, profile_of
from te_match.inference.catalogue import METHOD_CLASSES, names_by_rank, names_for_row
from te_match.inference.comparison import RANKED, Candidates, Comparison
from te_match.inference.profile import MainRow

# The methods that need no option, by name, in the order of the rows of "all".
METHODS = {
    name: kind for name, kind in METHOD_CLASSES.items() if not profile_of(kind).required_option
}
# What "main" stands for where the rows must be fixed before the data are seen, as in a simulation.
_FIXED_MAIN = names_by_rank(lambda profile: profile.is_in_fixed_main)

# The names as a type, only so that an editor can complete them. A test holds it to the classes.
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
    # The names of the methods that it chooses from.
    _among: ClassVar[str | tuple[str, ...]] = "all"

    # The level at which a method must be able to reject.
    alpha: float = 0.05
    # Holds "n_resamples" if the user gave it. Otherwise each method keeps its own default.
    given: tuple[str, ...] = ()
    # The options that only some of the methods take, such as "multiplier".
    others: Mapping[str, Any] = field(default_factory=dict)

    def _infer(self, estimate: Estimate) -> Findings:
        return Candidates(estimate, self.candidates(), self.alpha).best()

    def candidates(self) -> dict[str, Method]:
        """The methods that it chooses from, by name, each with the options that it takes."""
        shared = {"null", "alternative", "cluster", "rng", "n_jobs", "progress", *self.given}
        options = {name: getattr(self, name) for name in shared} | dict(self.others)
        return build_methods(self._among, options)


@dataclass(frozen=True, kw_only=True, eq=False)
class _BestOfFamily(Auto):
    """The best method of one family that applies."""

    def _infer(self, estimate: Estimate) -> Findings:
        return Candidates(estimate, self.candidates(), self.alpha).best_of_family()


@dataclass(frozen=True, kw_only=True, eq=False)
class BestBootstrap(_BestOfFamily):
    """``"bootstrap"``: the bootstrap that ``"main"`` shows."""

    name: ClassVar[str] = "bootstrap"
    _among: ClassVar[tuple[str, ...]] = names_for_row(MainRow.BOOTSTRAP)


@dataclass(frozen=True, kw_only=True, eq=False)
class BestRandomization(_BestOfFamily):
    """``"randomization"``: the studentised permutation test, or another if that cannot reject."""

    name: ClassVar[str] = "randomization"
    # Only the first kind tests the average effect, whatever treatment does to the spread.
    _among: ClassVar[tuple[str, ...]] = (
        *names_for_row(MainRow.STUDENTISED_TEST),
        *names_for_row(MainRow.PLAIN_TEST),
    )


_CHOOSERS = {kind.name: kind for kind in (Auto, BestBootstrap, BestRandomization)}


def _build_chooser(kind: type[Auto], options: Mapping[str, Any]) -> Auto:
    """An instance of a method that chooses another, such as "auto", with the user's options.

    The instance keeps the options that it has fields for, and passes the others on to the methods
    that it chooses from. Those keep their own default numbers of draws unless the user gave
    ``n_resamples``, which is therefore recorded in ``given``.
    """
    common = {name: value for name, value in options.items() if name in _AUTO_OPTIONS}
    others = {name: value for name, value in options.items() if name not in common}
    check_fraction("alpha", common.get("alpha", 0.05))
    given = ("n_resamples",) if "n_resamples" in common else ()
    method = kind(**common, given=given, others=others)
    method.candidates()  # to refuse bad options at once
    return method


def option_names(method: Method | type[Method]) -> list[str]:
    """The names of the options that a method takes."""
    if method._chooses_another:
        return list(_AUTO_OPTIONS)
    return [option.name for option in fields(method)]


def build_method(method: str | Method, options: Mapping[str, Any]) -> Method:
    """An inference method with these options, from its name or from an instance.

    An instance is copied with the options in place of its own, or returned as it is if there are
    none. An unknown name or option raises OptionError.
    """
    if not isinstance(method, Method):
        check_choice("inference", method, [*METHOD_CLASSES, *_CHOOSERS])
        if method in _CHOOSERS:
            return _build_chooser(_CHOOSERS[method], options)
        kind = METHOD_CLASSES[method]
        _refuse_unsupported_clusters(kind, options)
        check_known(repr(method), options, option_names(kind))
        return kind(**options)
    _refuse_unsupported_clusters(type(method), options)
    check_known(repr(method.name), options, option_names(method))
    if isinstance(method, Auto) and "n_resamples" in options:
        # Its candidates keep their own numbers of draws unless one is marked as given.
        method = replace(method, given=("n_resamples",))
    return replace(method, **options) if options else method


def _refuse_unsupported_clusters(method: type[Method], options: Mapping[str, Any]) -> None:
    """Raise OptionError if ``cluster=`` was given to a method that cannot allow for clusters."""
    if "cluster" in options and not issubclass(method, Clustered):
        raise OptionError(
            f"{method.name!r} has no option 'cluster': only 'sandwich', 'wild' and "
            "'permutation-t' allow for clusters. Use fit('sandwich', cluster=...), or "
            "fit('permutation-t', cluster=...) for a randomization test."
        )


def build_methods(
    methods: Methods, options: Mapping[str, Any], fitted: Method | None = None
) -> dict[str, Method]:
    """The inference methods that a user asked for, by the label of each one's row in a table.

    Parameters
    ----------
    methods
        A name or an instance, several of them, a mapping to them from labels, "all" or "main".
    options
        Each method takes the options that it has. An option that no method has raises OptionError,
        unless it only says how to run, as ``rng`` does.
    fitted
        The method of an existing fit. If ``methods`` has its name, that very method is used, with
        its options. A method of any other name borrows the fitted method's hypothesis and clusters.
    """
    methods = _as_collection(methods, options, fitted)
    built = []
    valid_options = dict.fromkeys(_RUN_OPTIONS)
    for method in methods.values() if isinstance(methods, Mapping) else methods:
        instance = _before_options(method, options, fitted)
        accepted = option_names(instance)
        valid_options |= dict.fromkeys(accepted)
        its_options = {name: value for name, value in options.items() if name in accepted}
        built.append(build_method(instance, its_options))
    if not built:
        raise OptionError("Name at least one inference method, or 'main' or 'all'.")
    check_known("This choice of methods", options, valid_options)
    labels = list(methods) if isinstance(methods, Mapping) else _labels(built)
    return dict(zip(labels, built, strict=True))


def _as_collection(
    methods: Methods, options: Mapping[str, Any], fitted: Method | None
) -> Iterable[str | Method] | Mapping[str, str | Method]:
    """The user's ``methods``, with "all" or "main" spelt out and a single method put in a list.

    "all" includes a method that requires an option only if that option is among ``options``, or
    the method is the one already ``fitted``.
    """
    if not isinstance(methods, str):
        if isinstance(methods, Method) or not isinstance(methods, Iterable):
            return [methods]
        return methods
    if methods == "all":
        return [
            name
            for name, kind in METHOD_CLASSES.items()
            if name in METHODS
            or profile_of(kind).required_option in options
            or isinstance(fitted, kind)
        ]
    return _FIXED_MAIN if methods == "main" else [methods]


def compare(
    estimate: Estimate,
    fitted: Findings,
    methods: Methods,
    options: Mapping[str, Any],
    alpha: float,
) -> Comparison:
    """A comparison of inference methods on one estimate, with advice on which to report.

    Parameters
    ----------
    fitted
        The findings of the existing fit. Other methods borrow its hypothesis and clusters, and its
        own method is not run again unless ``options`` change it.
    methods
        Names or instances; "all"; or "main", for the best method and the best of each family.
    options
        Each method takes those that it has.
    alpha
        The level at which a method must be able to reject, if it is to be recommended.
    """
    check_fraction("alpha", alpha)
    keyword = methods if isinstance(methods, str) else None
    built = build_methods(RANKED if keyword == "main" else methods, options, fitted.method)
    candidates = Candidates(estimate, built, alpha, fitted)
    if keyword == "main":
        return candidates.compare_families()
    if keyword == "all":
        return candidates.compare_with_clusters_first()
    return candidates.compare_each()


def _before_options(
    method: str | Method, options: Mapping[str, Any], fitted: Method | None
) -> Method:
    """An instance of the method, to which the caller then applies the user's ``options``.

    An instance is kept as it is, and the name of the already ``fitted`` method gives that one. Any
    other name gives a new instance with the fitted method's null, alternative and clusters, so that
    both test the same thing. Of the ``options``, only one that the method requires, such as the
    ``slopes`` of "lipschitz", is applied here.
    """
    if fitted is not None and method == fitted.name:
        return fitted
    if isinstance(method, Method):
        return method
    kind = METHOD_CLASSES.get(method) if isinstance(method, str) else None
    required = None if kind is None else profile_of(kind).required_option
    instance = build_method(method, {required: options.get(required)} if required else {})
    if fitted is None:
        return instance
    if isinstance(instance, Clustered) and isinstance(fitted, Clustered):
        instance = replace(instance, cluster=fitted.cluster)
    return replace(instance, null=fitted.null, alternative=fitted.alternative)


def _labels(methods: list[Method]) -> list[str]:
    """A label for each method: its name, with any options that tell it from others of that name.

    An example is "wild(multiplier='webb')". Two equal labels raise OptionError.
    """
    labels = []
    for method in methods:
        namesakes = [other for other in methods if other.name == method.name]
        shown = _distinguishing_options(method, namesakes)
        labels.append(f"{method.name}({', '.join(shown)})" if shown else method.name)
    label, times = Counter(labels).most_common(1)[0]
    if times > 1:
        raise OptionError(f"{label!r} is listed twice. Drop one, or pass {{label: method}}.")
    return labels


def _distinguishing_options(method: Method, namesakes: list[Method]) -> list[str]:
    """The options in which a method differs both from its default and from one of ``namesakes``.

    ``namesakes`` are the methods of the same name in one table, whose rows need different labels.
    Each option reads "name=value", or only "name" if the value, such as an array, is unfit for a
    label. Values are compared by their ``repr``, since ``!=`` on arrays gives no single answer.
    """
    shown = []
    for option in fields(method):
        value = getattr(method, option.name)
        if value is option.default:
            continue
        if any(repr(getattr(other, option.name)) != repr(value) for other in namesakes):
            is_printable = isinstance(value, str | int | float | tuple)
            shown.append(f"{option.name}={value!r}" if is_printable else option.name)
    return shown

"""The table of method names, and the ways a user may ask for methods."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

from te_match import inference
from te_match.checks import check_choice, check_known
from te_match.exceptions import OptionError
from te_match.inference.base import Method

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
        inference.SignChange,
        inference.Rothe,
        inference.Efron,
        inference.WildTreated,
    )
}

Methods = str | Method | Iterable[str | Method] | Mapping[str, str | Method]

# These say how to run, not what to compute, so a list may hold no method that takes them.
_RUN_OPTIONS = ("n_resamples", "rng", "n_jobs", "progress")


def option_names(method: Method | type[Method]) -> list[str]:
    return [field.name for field in fields(method)]


def build_method(method: str | Method, options: Mapping[str, Any]) -> Method:
    """One method from its name or an instance, with the options applied."""
    if not isinstance(method, Method):
        check_choice("inference", method, METHODS)
        check_known(repr(method), options, option_names(METHODS[method]))
        return METHODS[method](**options)
    check_known(repr(method.name), options, option_names(method))
    return replace(method, **options) if options else method


def build_methods(
    methods: Methods,
    options: Mapping[str, Any],
    fitted: Method | None = None,
) -> dict[str, Method]:
    """Several methods by label. Each takes those of the options that it has.

    A name stands for the ``fitted`` method if it is that one's, and else borrows its hypothesis.
    """
    if isinstance(methods, str | Method) or not isinstance(methods, Iterable):
        methods = list(METHODS) if methods == "all" else [methods]
    built = []
    valid = dict.fromkeys(_RUN_OPTIONS)
    for method in methods.values() if isinstance(methods, Mapping) else methods:
        if fitted is None or isinstance(method, Method):
            base = build_method(method, {})
        elif method == fitted.name:
            base = fitted
        else:
            base = build_method(method, {"null": fitted.null, "alternative": fitted.alternative})
        own = option_names(base)
        valid |= dict.fromkeys(own)
        built.append(build_method(base, {k: v for k, v in options.items() if k in own}))
    if not built:
        raise OptionError("Name at least one inference method, or 'all'.")
    check_known("This choice of methods", options, valid)
    labels = list(methods) if isinstance(methods, Mapping) else _labels(built)
    return dict(zip(labels, built, strict=True))


def _labels(methods: list[Method]) -> list[str]:
    """Names, with the options that tell two methods of one name apart."""
    labels = []
    for method in methods:
        twins = [other for other in methods if other.name == method.name]
        shown = [
            f"{field.name}={value!r}"
            if isinstance(value, str | int | float | tuple)
            else field.name
            for field in fields(method)
            if (value := getattr(method, field.name)) is not field.default
            and any(repr(getattr(twin, field.name)) != repr(value) for twin in twins)
        ]
        labels.append(f"{method.name}({', '.join(shown)})" if shown else method.name)
    label, times = Counter(labels).most_common(1)[0]
    if times > 1:
        raise OptionError(f"{label!r} is listed twice. Drop one, or pass {{label: method}}.")
    return labels

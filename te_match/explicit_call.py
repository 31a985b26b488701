"""The code that repeats a fit, with any preset and automatic choice spelt out."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import te_match
from te_match.data.formula import with_left_side
from te_match.inference.base import Findings, Resampling
from te_match.presets import as_code
from te_match.views import estimate_of

if TYPE_CHECKING:
    from te_match.models import MatchModel

_LINE_WIDTH = 88
# These say how to run, and do not change the result.
_RUN_OPTIONS = ("n_jobs", "progress")
_DATA = "..."


def explicit_call(model: "MatchModel", found: Findings) -> tuple[str, str]:
    """A sentence that names the software and introduces the code, and the code."""
    kind, options = f"Match{model.estimand}", dict(model._settings.explicit)
    later = _later_outcome(model, options)
    if model.formula is None:
        start, arguments = kind, [f"{name}={_DATA}" for name in ("endog", "treatment", "exog")]
    else:
        formula = model.formula
        if later:
            formula = with_left_side(formula, model._first_outcome or "").strip()
        start, arguments = f"{kind}.from_formula", [repr(formula), _rows(model, formula, options)]
    fit_options = _method_options(found)
    lines = [*_regressor_imports(model), f"from te_match import {kind}", ""]
    lines.append(_call(f"model = {start}", [*arguments, *_keywords(options)]))
    inference = [repr(found.name), *_keywords(fit_options)]
    if statistic := model._settings.survival_statistic:
        horizon = estimate_of(model).outcome.horizon
        time = [] if horizon is None else [repr(horizon).removesuffix(".0")]
        lines.append(_call("survival = model.survival", later))
        lines.append(_call(f"res = survival.{statistic}", [*time, *inference]))
    else:
        lines += [_call("model = model.with_outcome", later)] * bool(later)
        lines.append(_call("res = model.fit", inference))

    sentences = [f"The analysis used te_match {te_match.__version__}"]
    if preset := model._settings.preset:
        sentences[0] += f" with its {preset!r} preset, which the call below spells out."
    else:
        sentences[0] += ", with the call below."
    values = [*arguments, *later, *options.values(), *fit_options.values()]
    if any(re.search(r"(^|[=\[( ])\.\.\.($|[\]),}])", value) for value in values):
        sentences.append(f"There, {_DATA} stands for values that were not given by name.")
    if isinstance(found.method, Resampling) and found.method.rng is None:
        sentences.append("The random draws had no seed, so a rerun may give another interval.")
    return " ".join(sentences), "\n".join(lines)


def _later_outcome(model: "MatchModel", options: dict[str, str]) -> list[str]:
    """The arguments of `with_outcome`, taken out of ``options``; none if it was not used."""
    outcome = model._settings.later_outcome
    if outcome is None:
        return []
    bias = {name: options.pop(name) for name in list(options) if name.startswith("bias_")}
    return [outcome, *_keywords(bias)]


def _rows(model: "MatchModel", formula: str, options: Mapping[str, str]) -> str:
    """The data, less the rows that were dropped for a column that the call no longer names."""
    sample, named = model._design.sample, " ".join([formula, *options.values()])
    assert sample.source is not None
    unnamed = [
        name
        for name, _ in sample.description.missing_by_column
        if name in sample.source.names and not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", named)
    ]
    return f"data.dropna(subset={unnamed!r})" if unnamed else "data"


def _method_options(found: Findings) -> dict[str, str]:
    texts = {
        field.name: (as_code(getattr(found.method, field.name)), as_code(field.default))
        for field in dataclasses.fields(found.method)
        if field.name not in _RUN_OPTIONS
    }
    return {
        name: text for name, (text, default) in texts.items() if text != default or text == _DATA
    }


def _regressor_imports(model: "MatchModel") -> Iterator[str]:
    """Those that a scikit-learn regressor's own text needs, with any estimators inside it."""
    regressor = getattr(model._adjustment and model._adjustment.regression, "regressor", None)
    if regressor is None or not hasattr(regressor, "get_params"):
        return
    parts: list[Any] = [regressor, *regressor.get_params().values()]
    for kind in dict.fromkeys(type(part) for part in parts if hasattr(part, "get_params")):
        public = itertools.takewhile(lambda name: name[0] != "_", kind.__module__.split("."))
        if module := ".".join(public):
            yield f"from {module} import {kind.__name__}"


def _keywords(options: Mapping[str, str]) -> list[str]:
    return [f"{name}={text}" for name, text in options.items()]


def _call(start: str, arguments: list[str]) -> str:
    line = f"{start}({', '.join(arguments)})"
    if len(line) <= _LINE_WIDTH:
        return line
    return "\n".join([f"{start}(", *(f"    {argument}," for argument in arguments), ")"])

"""The code that repeats a fit, with any preset and automatic choice spelt out."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import te_match
from te_match.data.formula import with_left_side
from te_match.inference.base import Findings, Resampling
from te_match.model.presets import as_code
from te_match.views import estimate_of

if TYPE_CHECKING:
    from te_match.model.models import MatchModel

_LINE_WIDTH = 88
# These say how to run, and do not change the result.
_RUN_OPTIONS = ("n_jobs", "progress")
_DATA = "..."


class Step(NamedTuple):
    """A statement that ends in a call: all that precedes its bracket, and its arguments."""

    start: str
    arguments: list[str]

    def __str__(self) -> str:
        line = f"{self.start}({', '.join(self.arguments)})"
        if len(line) <= _LINE_WIDTH:
            return line
        return "\n".join([f"{self.start}(", *(f"    {text}," for text in self.arguments), ")"])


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
    steps = [Step(f"model = {start}", [*arguments, *keywords(options)])]
    if statistic := model._settings.survival_statistic:
        horizon = estimate_of(model).outcome.horizon
        time = [] if horizon is None else [repr(horizon).removesuffix(".0")]
        steps.append(Step("survival = model.survival", later))
        steps.append(Step(f"res = survival.{statistic}", [*time, *fit_arguments(found)]))
    else:
        steps += [Step("model = model.with_outcome", later)] * bool(later)
        steps.append(Step("res = model.fit", fit_arguments(found)))
    return written_out(kind, steps, model, found)


def written_out(
    kind: str, steps: list[Step], model: "MatchModel", found: Findings
) -> tuple[str, str]:
    """As `explicit_call`, for these steps, which begin by building the class named ``kind``."""
    lines = [*_regressor_imports(model), f"from te_match import {kind}", "", *map(str, steps)]
    sentences = [f"The analysis used te_match {te_match.__version__}"]
    if preset := model._settings.preset:
        sentences[0] += f" with its {preset!r} preset, which the call below spells out."
    else:
        sentences[0] += ", with the call below."
    values = [argument for step in steps for argument in step.arguments]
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
    return [outcome, *keywords(bias)]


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


def fit_arguments(found: Findings) -> list[str]:
    """The method's name, and the options that differ from its defaults."""
    arguments = [repr(found.name)]
    for field in dataclasses.fields(found.method):
        text = as_code(getattr(found.method, field.name))
        if field.name not in _RUN_OPTIONS and (text == _DATA or text != as_code(field.default)):
            arguments.append(f"{field.name}={text}")
    return arguments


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


def keywords(options: Mapping[str, str]) -> list[str]:
    return [f"{name}={text}" for name, text in options.items()]

"""The calls that made a result, recorded as they happen so that `describe` can print them."""

import dataclasses
import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from te_match.inference.base import Method
from te_match.results.code import CodeWriter, Needs, Verbatim, is_same_setting

# Stands for the user's frame among the values of a call.
DATA = Verbatim("data")

_LINE_WIDTH = 88
# These say how to run, and do not change the result.
_RUN_OPTIONS = ("n_jobs", "progress")


class Argument(NamedTuple):
    """One argument of a call, as code."""

    # None if it is given by position.
    name: str | None
    code: str
    needs: Needs = Needs()
    is_data: bool = False

    @classmethod
    def of(cls, name: str | None, value: Any, scope: Any = None) -> "Argument":
        """``scope`` is the data's columns, and the environment in which formulas were read."""
        writer = CodeWriter()
        code = writer.value(value) if name is None else writer.option(name, value)
        if scope is not None:
            writer.define_names_in(value, *scope)
        return cls(name, code, writer.needs, is_data=value is DATA)

    def __str__(self) -> str:
        return self.code if self.name is None else f"{self.name}={self.code}"


@dataclass(frozen=True)
class Step:
    """The statement ``target = function(arguments)``.

    A function such as ".fit" is a method of whatever the step before it made.
    """

    target: str
    function: str
    arguments: tuple[Argument, ...] = ()

    @classmethod
    def of(
        cls,
        target: str,
        function: str,
        values: Sequence[Any] = (),
        options: Mapping[str, Any] | None = None,
        scope: tuple[Collection[str], Any] | None = None,
    ) -> "Step":
        """The step with these ``values`` by position, and these ``options`` by name."""
        by_position = tuple(Argument.of(None, value, scope) for value in values)
        return cls(target, function, by_position).with_options(options or {}, scope)

    def with_options(self, options: Mapping[str, Any], scope: Any = None) -> "Step":
        further = (Argument.of(name, value, scope) for name, value in options.items())
        return replace(self, arguments=(*self.arguments, *further))

    def __str__(self) -> str:
        start = f"{self.target} = {self.function}("
        line = f"{start}{', '.join(map(str, self.arguments))})"
        if len(line) <= _LINE_WIDTH:
            return line
        return "\n".join([start, *(f"    {argument}," for argument in self.arguments), ")"])


Steps = tuple[Step, ...]


def chained(steps: Steps, *more: Step) -> Steps:
    """The steps and then ``more``, with each method called on what the step before it made."""
    for step in more:
        if step.function.startswith("."):
            step = replace(step, function=steps[-1].target + step.function)
        steps = (*steps, step)
    return steps


@dataclass(frozen=True)
class Call:
    """How a model was built, with any preset spelt out, and how its result is asked for."""

    steps: Steps
    preset: str | None = None
    # The options that the preset stands for here.
    from_preset: Mapping[str, Any] = field(default_factory=dict)
    # From the model to its result. The first of these takes the inference method.
    fitting: Steps = (Step("res", ".fit"),)

    @property
    def preset_line(self) -> str:
        """What the preset stood for, for a summary; empty without one."""
        if self.preset is None:
            return ""
        meaning = ", ".join(str(Argument.of(*option)) for option in self.from_preset.items())
        return f"{self.preset} ({meaning or 'every option overridden'})"

    @property
    def model_name(self) -> str:
        """The variable that holds the model after these steps."""
        return next(step.target for step in self.steps[::-1] if step.target in ("design", "model"))

    def to_result(self, method: Method) -> Steps:
        """All the steps, with the method's name and the options that differ from its defaults."""
        options = {
            option.name: getattr(method, option.name)
            for option in dataclasses.fields(method)
            if option.name not in _RUN_OPTIONS
            and not is_same_setting(getattr(method, option.name), option.default)
        }
        first, *rest = self.fitting
        # An argument by position cannot follow one by name.
        follows_name = any(argument.name for argument in first.arguments)
        inference = Argument.of("inference" if follows_name else None, method.name)
        first = replace(first, arguments=(*first.arguments, inference)).with_options(options)
        return chained(self.steps, first, *rest)


def joined_steps(steps_by_label: Mapping[Any, Steps]) -> Steps:
    """The steps of several results and then of their `joint`, with shared steps made once."""
    every = [step for steps in steps_by_label.values() for step in steps]
    n_inner = sum(step.function == "joint" for step in every)
    name = f"results{n_inner + 1}" if n_inner else "results"
    joined = [Step(name, "dict")]
    made_by: dict[str, Steps] = {}
    for label, steps in steps_by_label.items():
        done = [n for n in range(1, len(steps)) if made_by.get(steps[n - 1].target) == steps[:n]]
        for number in range(max(done, default=0), len(steps) - 1):
            joined.append(steps[number])
            made_by[steps[number].target] = steps[: number + 1]
        joined.append(replace(steps[-1], target=f"{name}[{CodeWriter().value(label)}]"))
    return (*joined, Step.of("res", "joint", [Verbatim(name)]))


def on_other_data(steps: Steps) -> Steps:
    """The same steps for a frame that the reader must supply."""
    unknown = Argument.of(None, ...)
    return tuple(
        replace(step, arguments=tuple(unknown if own.is_data else own for own in step.arguments))
        for step in steps
    )


def program(steps_by_imputation: Sequence[Steps]) -> str:
    """Code that reads ``data``, or the list of frames ``imputed``, and leaves ``res``."""
    steps, *others = steps_by_imputation
    needs = [argument.needs for step in steps for argument in step.arguments]
    comments = []
    if any(own.has_placeholder for own in needs):
        comments.append("# Supply the values marked ..., which were not given by name.")
    if any(own != steps for own in others):
        comments.append("# The call differed between imputations, and this is that of the first.")
    body = "\n".join(map(str, steps))
    owners = {step.function.partition(".")[0] for step in steps}
    names = {name for name in owners if name.startswith("Match") or name == "joint"}
    if others:
        loop = textwrap.indent(f"{body}\nfits.append(res)", "    ")
        body = f"fits = []\nfor data in imputed:\n{loop}\nres = pool(fits)"
        names.add("pool")
    imports = dict.fromkeys(line for own in needs for line in own.imports)
    definitions = dict.fromkeys(line for own in needs for line in own.definitions)
    ours = f"from te_match import {', '.join(sorted(names))}"
    return "\n".join([*imports, ours, "", *comments, *definitions, body])

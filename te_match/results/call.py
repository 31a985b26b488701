"""The calls that made a result, recorded as they happen so that `describe` can print them."""

import dataclasses
import re
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from te_match.inference.base import Method
from te_match.results.code import PLACEHOLDER, CodeWriter, Verbatim, option_code

DATA = Verbatim("data")

_LINE_WIDTH = 88
# These say how to run, and do not change the result.
_RUN_OPTIONS = ("n_jobs", "progress")
_HAS_PLACEHOLDER = re.compile(r"(?m)(^|[=\[( ])\.\.\.($|[\]),}])")


@dataclass(frozen=True)
class Step:
    """The statement ``target = function(arguments)``.

    A function such as ".fit" is a method of whatever the step before it made.
    """

    target: str
    function: str
    arguments: tuple[str, ...] = ()
    # The imports and definitions that it needs.
    preamble: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        target: str,
        function: str,
        values: Sequence[Any] = (),
        options: Mapping[str, Any] | None = None,
        scope: tuple[Collection[str], Any] | None = None,
    ) -> "Step":
        """``scope`` is the data's columns, and the environment in which formulas were read."""
        options = options or {}
        writer = CodeWriter()
        arguments = [writer.value(value) for value in values]
        arguments += [f"{name}={writer.option(name, value)}" for name, value in options.items()]
        if scope is not None:
            for value in (*values, *options.values()):
                writer.define_names_in(value, *scope)
        return cls(target, function, tuple(arguments), tuple(writer.preamble))

    def __str__(self) -> str:
        start = f"{self.target} = {self.function}("
        line = f"{start}{', '.join(self.arguments)})"
        if len(line) <= _LINE_WIDTH:
            return line
        return "\n".join([start, *(f"    {text}," for text in self.arguments), ")"])


Steps = tuple[Step, ...]


def chained(steps: Steps, *more: Step) -> Steps:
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
    # The options that the preset stands for here, as code.
    from_preset: Mapping[str, str] = field(default_factory=dict)
    # From the model to its result. The first of these takes the inference method.
    fitting: Steps = (Step("res", ".fit"),)

    @property
    def preset_line(self) -> str:
        """What the preset stood for, for a summary; empty without one."""
        if self.preset is None:
            return ""
        meaning = ", ".join(f"{name}={text}" for name, text in self.from_preset.items())
        return f"{self.preset} ({meaning or 'every option overridden'})"

    @property
    def model_name(self) -> str:
        """The variable that holds the model after these steps."""
        return next(step.target for step in self.steps[::-1] if step.target in ("design", "model"))

    def to_result(self, method: Method) -> Steps:
        """All the steps, with the method's name and the options that differ from its defaults."""
        options = {}
        for option in dataclasses.fields(method):
            value = getattr(method, option.name)
            code = option_code(option.name, value)
            is_given = code == PLACEHOLDER or code != option_code(option.name, option.default)
            if is_given and option.name not in _RUN_OPTIONS:
                options[option.name] = value
        first, *rest = self.fitting
        own = Step.of("", "", [method.name], options)
        # A method given by name could land on an optional argument that precedes it.
        named = f"inference={own.arguments[0]}"
        inference = named if any("=" in text for text in first.arguments) else own.arguments[0]
        first = replace(first, arguments=(*first.arguments, inference, *own.arguments[1:]))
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
    return (*joined, Step("res", "joint", (name,)))


def on_other_data(steps: Steps) -> Steps:
    """The same steps for a frame that the reader must supply."""
    return tuple(
        replace(step, arguments=tuple(PLACEHOLDER if a == DATA else a for a in step.arguments))
        for step in steps
    )


def program(steps_by_imputation: Sequence[Steps]) -> str:
    """Code that reads ``data``, or the list of frames ``imputed``, and leaves ``res``."""
    steps, *others = steps_by_imputation
    is_pooled = bool(others)
    body = "\n".join(map(str, steps))
    comments = []
    if has_placeholder([body, *(line for step in steps for line in step.preamble)]):
        comments.append("# Supply the values marked ..., which were not given by name.")
    if any(own != steps for own in others):
        comments.append("# The call differed between imputations, and this is that of the first.")
    starts = {step.function.partition(".")[0] for step in steps}
    names = {name for name in starts if name.startswith("Match") or name == "joint"}
    if is_pooled:
        loop = textwrap.indent(f"{body}\nfits.append(res)", "    ")
        body = f"fits = []\nfor data in imputed:\n{loop}\nres = pool(fits)"
        names.add("pool")
    preamble = dict.fromkeys(line for step in steps for line in step.preamble)
    imports = [line for line in preamble if line.startswith(("import ", "from "))]
    definitions = [line for line in preamble if line not in imports]
    ours = f"from te_match import {', '.join(sorted(names))}"
    return "\n".join([*imports, ours, "", *comments, *definitions, body])


def has_placeholder(lines: Iterable[str]) -> bool:
    return any(_HAS_PLACEHOLDER.search(line) for line in lines)

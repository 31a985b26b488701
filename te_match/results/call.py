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
        """The argument that passes ``value``, by ``name`` or, if that is None, by position.

        ``scope`` is a pair: the data's column names, and the environment in which formulas were
        read. With it, the argument also needs definitions of the user's variables that a formula
        names.
        """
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
        """The step with these ``values`` by position, and these ``options`` by name.

        ``target`` is the variable that it assigns, and ``function`` the name that it calls.
        ``scope`` is the data's column names and the user's namespace, from which any variables that
        a formula names are defined in the printed code.
        """
        by_position = tuple(Argument.of(None, value, scope) for value in values)
        return cls(target, function, by_position).with_options(options or {}, scope)

    def with_options(self, options: Mapping[str, Any], scope: Any = None) -> "Step":
        """The same step with these further arguments by name; ``scope`` is as for `of`."""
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
        """The steps that build the model and then get its result by this method of inference.

        The method's name, and those of its options that differ from their defaults, are added to
        the first of the ``fitting`` steps, such as ``model.fit``. Options that cannot change the
        result, such as ``n_jobs``, are left out.
        """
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
    """The steps of several labelled results and then of their `joint`, with shared steps made once.

    A step is one statement of the code that ``describe()`` prints. Each result's last step is
    changed so that it stores the result in a dict, under its label. Its earlier steps are skipped
    if a variable, such as ``design``, still holds what the very same steps made for an earlier
    result.
    """
    every = [step for steps in steps_by_label.values() for step in steps]
    # A joint result may itself be joined, and each needs a dict with a name of its own.
    n_nested = sum(step.function == "joint" for step in every)
    name = f"results{n_nested + 1}" if n_nested else "results"
    joined = [Step(name, "dict")]
    # For each variable, all the steps that led to its present value.
    made_by: dict[str, Steps] = {}
    for label, steps in steps_by_label.items():
        n_done = 0
        for count, step in enumerate(steps[:-1], 1):
            if _are_same(made_by.get(step.target, ()), steps[:count]):
                n_done = count
        for number in range(n_done, len(steps) - 1):
            joined.append(steps[number])
            made_by[steps[number].target] = steps[: number + 1]
        joined.append(replace(steps[-1], target=f"{name}[{CodeWriter().value(label)}]"))
    return (*joined, Step.of("res", "joint", [Verbatim(name)]))


def _are_same(steps: Steps, others: Steps) -> bool:
    """Whether two runs of steps are known to make the same thing.

    Any two values that cannot be written as code print alike, as ``...``. So two such arguments
    count as the same only if they are one `Argument` object, as they are in two results of one
    model.
    """
    return steps == others and all(
        argument is other_argument or not argument.needs.has_placeholder
        for step, other in zip(steps, others, strict=True)
        for argument, other_argument in zip(step.arguments, other.arguments, strict=True)
    )


def with_data_as(steps: Steps, placeholder: Argument) -> Steps:
    """The same steps with ``placeholder`` wherever they name the user's frame."""
    return tuple(
        replace(step, arguments=tuple(placeholder if a.is_data else a for a in step.arguments))
        for step in steps
    )


def program(steps_by_imputation: Sequence[Steps]) -> str:
    """The Python program that repeats an analysis, from its recorded steps in each imputation.

    The program has the imports, any comments and definitions, and then the steps, each of which is
    one statement. It reads the frame ``data`` and leaves the result in ``res``. With several
    imputations, it runs the first imputation's steps in a loop over the frames ``imputed``, and
    pools the results.
    """
    steps, *others = steps_by_imputation
    needs = [argument.needs for step in steps for argument in step.arguments]
    comments = []
    if any(need.has_placeholder for need in needs):
        comments.append("# Supply the values marked ..., which were not given by name.")
    if any(other != steps for other in others):
        comments.append("# The call differed between imputations, and this is that of the first.")
    body = "\n".join(map(str, steps))
    callers = {step.function.partition(".")[0] for step in steps}
    names = {name for name in callers if name.startswith("Match") or name == "joint"}
    if others:
        loop = textwrap.indent(f"{body}\nfits.append(res)", "    ")
        body = f"fits = []\nfor data in imputed:\n{loop}\nres = pool(fits)"
        names.add("pool")
    imports = dict.fromkeys(line for need in needs for line in need.imports)
    definitions = dict.fromkeys(line for need in needs for line in need.definitions)
    our_import = f"from te_match import {', '.join(sorted(names))}"
    return "\n".join([*imports, our_import, "", *comments, *definitions, body])

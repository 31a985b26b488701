"""From a model's arguments to the record of its study."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import patsy

from te_match.common.arrays import Floats
from te_match.common.checks import check_known
from te_match.data.build import read_data
from te_match.data.capacity import PLAIN_COPIES, USUAL_COPIES
from te_match.data.formula import Formula, parse_formula, quoted, with_left_side
from te_match.data.in_use import DataOptions
from te_match.data.outcome import Outcome, Reading
from te_match.data.sample import MAX_REPEATED_ROWS
from te_match.data.source import Source
from te_match.estimation.adjustment import Adjustment, adjustment_from
from te_match.exceptions import FormulaError, OptionError
from te_match.matching.design import MatchedDesign
from te_match.matching.match import match
from te_match.matching.scores import PROGNOSTIC
from te_match.matching.specification import specify
from te_match.model.options import BIAS_OPTIONS, DEFAULTS
from te_match.model.presets import preset_options
from te_match.results.call import Argument, Call, Step
from te_match.results.code import Needs, is_same_setting
from te_match.results.statistic import Mean
from te_match.results.study import Study

AnyStudy = TypeVar("AnyStudy", bound=Study)


class _RowsToSupply(str):
    """The code ``...`` for a subset's rows, which equals another only if the rows are the same.

    The program for a joint analysis builds equal models once, and two subsets make two models.
    """

    fingerprint: bytes

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _RowsToSupply) and self.fingerprint == other.fingerprint

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def with_subset(step: Step, source: Source) -> Step:
    """The recorded call, with ``subset=...`` for the reader to fill in if the source has one."""
    if not source.has_subset:
        return step
    code = _RowsToSupply("...")
    code.fingerprint = hashlib.sha256(source.supplied_positions.tobytes()).digest()
    argument = Argument("subset", code, Needs(has_placeholder=True))
    return replace(step, arguments=(*step.arguments, argument))


def read_formula(formula: Any, eval_env: Any) -> tuple[Formula, Any]:
    """The parsed formula, and the environment in which to look up names that are not columns.

    As in statsmodels, ``eval_env`` is a patsy environment, -1 for none, or a number of frames up
    the stack. 0 is the user's frame: the one that called ``from_formula``, which calls this.
    """
    if not isinstance(formula, str):
        raise FormulaError(
            f"The first argument is the formula, such as 'y ~ d | x'; got {type(formula).__name__}."
        )
    if eval_env == -1:
        eval_env = patsy.EvalEnvironment([{}])
    return parse_formula(formula), patsy.EvalEnvironment.capture(eval_env, reference=2)


def first_call(
    step: Step, estimand: str, formula: Formula, given: Mapping[str, Any], scope: Any
) -> Call:
    """The record of the call that builds a model, which ``describe()`` prints as code.

    The record spells out every option in force that is not a default, and remembers which of them a
    preset added. What the preset adds depends on the ``estimand``, and on whether the ``formula``
    has covariates.

    Parameters
    ----------
    step : Step
        The call so far, with its formula and data but without the model's options.
    given : dict
        The options that the user typed.
    scope : tuple
        The data's column names and the user's environment, for writing out an option's terms.
    """
    options = preset_options(estimand, given, bool(formula.covariates)) | dict(given)
    preset = options.pop("preset", None)
    shown = {
        name: options[name]
        for name, default in DEFAULTS.items()
        if name in options and not is_same_setting(options[name], default)
    }
    if options.get("score") is not None and "metric" in given:
        shown["metric"] = given["metric"]  # without it, the score would be matched on
    step = replace(step.with_options(shown, scope), target="model" if formula.outcome else "design")
    return Call((step,), preset, {name: shown[name] for name in shown if name not in given})


def matched_study(
    model_class: Any,
    source: Source,
    formula: Formula,
    environment: Any,
    given: Mapping[str, Any],
    call: Call,
    formula_text: str | None,
) -> Study:
    """The study of one data set: its matches, and the estimate if the formula has an outcome.

    It reads the data, checks the options, matches and estimates. Doubts are kept as notes, and no
    warning is raised.

    Parameters
    ----------
    model_class : type
        The model, such as `MatchATET`, which sets the estimand.
    source : Source
        The user's table.
    environment : patsy.EvalEnvironment
        Where the formula's names that are not columns are looked up.
    given : dict
        The options that the user typed. Any preset, and then the defaults, supply the rest.
    call, formula_text : Call, str or None
        The call and the formula as typed, which are kept for reports.
    """
    estimand = model_class.estimand
    options = DEFAULTS | preset_options(estimand, given, bool(formula.covariates)) | dict(given)
    data_options = DataOptions(*(options[name] for name in DataOptions._fields))
    sample, outcome, terms = read_data(
        source, formula, environment, data_options, partial(working_copies, options)
    )
    spec = specify(estimand, sample, options)
    adjustment = adjustment_from(sample, terms, *(options[name] for name in BIAS_OPTIONS))
    if spec.metric.score == PROGNOSTIC:
        if outcome is None:
            raise OptionError(
                "metric='prognostic' is fitted to an outcome, so it cannot make a design "
                "without one. Name the outcome, or use another metric."
            )
        sample = replace(sample, score_outcome=outcome.values)
    if sample.has_counts and not spec.keeps_ties:
        # The identical units of one row may then get different matches, so each needs a row.
        units = sample.unit_rows()
        sample = sample.take(units)
        outcome = outcome and outcome.take(units)
        adjustment = adjustment and adjustment.take(units)
    design = match(sample, spec)
    return first_study(Study, design, adjustment, outcome, call, model_class, formula_text)


def first_study(
    kind: type[AnyStudy],
    design: MatchedDesign,
    adjustment: Adjustment | None,
    outcome: Outcome | None,
    call: Call,
    model_class: Any,
    formula_text: str | None,
) -> AnyStudy:
    """The study of a new design, with the estimate for the formula's outcome if it has one."""
    study = kind(
        design=design,
        adjustment=adjustment,
        analysed_design=design,
        analysed_adjustment=adjustment,
        call=call,
        model_class=model_class,
        formula=formula_text,
        first_outcome=None if outcome is None else outcome.name,
    )
    return study if outcome is None else study.estimating(Mean(outcome))


def bias_terms_for(study: Study, method: str, options: Mapping[str, Any]) -> Any:
    """The ``bias_adjust`` for a new outcome: that in its ``options``, or else the study's terms.

    ``options`` were given to the model's ``method``, such as "with_outcome". Any but the bias
    options are refused, since the matches are fixed.
    """
    if "missing" in options:
        # from_formula has an option of this name too, but it is for another purpose.
        raise OptionError(
            f"This model's {method} takes no missing=, and needs the values of every matched unit. "
            "Impute them, or leave out those who lack them before matching."
        )
    if fixed := [name for name in options if name in DEFAULTS and name not in BIAS_OPTIONS]:
        raise OptionError(
            f"{fixed[0]} belongs to the design, which {method} cannot change. "
            "Give it to from_formula."
        )
    check_known(method, options, BIAS_OPTIONS)
    is_adjusted = not all(is_same_setting(options[name], DEFAULTS[name]) for name in options)
    if study.design.spec.is_crude and is_adjusted:
        raise OptionError(
            f"A crude comparison adjusts for nothing, so it takes no {next(iter(options))}. Put "
            "the covariates in the formula, after '|'."
        )
    return options.get("bias_adjust", None if study.adjustment is None else study.adjustment.terms)


def next_step(
    study: Study,
    target: str,
    method: str,
    values: Sequence[Any],
    options: Mapping[str, Any],
    environment: Any,
) -> Step:
    """The record of the statement ``target = model.method(*values, **options)``.

    ``describe()`` prints it as code, after the study's earlier steps. ``environment`` is the user's
    namespace, from which an expression among the arguments may take names.
    """
    scope = ([str(name) for name in study.frame.columns], environment)
    return Step.of(target, f"{study.call.model_name}.{method}", values, options, scope)


def awaiting_outcome(
    study: AnyStudy, reading: Reading[Any], options: Mapping[str, Any], step: Step, name: str
) -> AnyStudy:
    """A study with the same matches that is set up for a new outcome, but has no estimate yet.

    Parameters
    ----------
    reading : Reading
        The sample's rows that have the new outcome, and the terms of its bias regression.
    options : dict
        The bias options given with the outcome. Those not given carry over from ``study``.
    step : Step
        The call that asked for the outcome, which is added to the study's record of calls.
    name : str
        The outcome's name, which becomes the left side of the study's formula.
    """
    bias = _bias_options(study.adjustment, options, has_terms=reading.terms is not None)
    analysed = study.design.on_rows(reading.rows)
    # Keep the terms of all rows, since a further outcome may be known where this one is not.
    adjustment = adjustment_from(study.design.sample, reading.terms_for_all_rows, **bias)
    from_preset = {
        option: value
        for option, value in study.call.from_preset.items()
        if option not in BIAS_OPTIONS or _still_holds(option, value, options, adjustment)
    }
    left_side = quoted(name) if name in study.frame.columns else name
    return replace(
        study,
        adjustment=adjustment,
        analysed_design=analysed,
        analysed_adjustment=adjustment_from(analysed.sample, reading.terms, **bias),
        call=Call((*study.call.steps, step), study.call.preset, from_preset),
        formula=study.formula and with_left_side(study.formula, left_side),
        further_parameters=(),
        chosen_statistic=None,
        found_estimate=None,
    )


def _bias_options(
    earlier: Adjustment | None, given: Mapping[str, Any], has_terms: bool
) -> dict[str, Any]:
    """The bias options for a new outcome: those ``given``, then the earlier ones, then defaults.

    ``earlier`` is the bias regression of the model's present outcome, if any. Its ``bias_model``
    and ``bias_sample`` carry over only if the new outcome is adjusted too: that is, if terms have
    been read for it (``has_terms``), or if the given ``bias_adjust`` asks for the covariates.
    """
    bias = {option: DEFAULTS[option] for option in BIAS_OPTIONS}
    if earlier is not None and (has_terms or given.get("bias_adjust")):
        bias |= {"bias_model": earlier.regression, "bias_sample": earlier.sample}
        if earlier.sample == "both" and given.get("bias_model", "flexible") != "flexible":
            bias["bias_sample"] = "matched"  # only the flexible regression has that choice
    return bias | dict(given)


def _still_holds(
    option: str, value: Any, given: Mapping[str, Any], adjustment: Adjustment | None
) -> bool:
    """Whether the preset's ``value`` of a bias option holds for a new outcome's adjustment."""
    if adjustment is None:
        return False
    in_force = {**given, "bias_sample": adjustment.sample}
    return option not in in_force or is_same_setting(in_force[option], value)


def working_copies(options: Mapping[str, Any], counts: Floats | None) -> float:
    """How many copies of the covariates' matrix a model with these options holds at its peak.

    The figures are measurements, rounded up, for refusing a model that would not fit in memory. A
    fitted score, a caliper, a bias regression and a choice among ties each take more. ``counts``
    are the rows' frequency weights, if any. A choice among ties repeats each row by its count,
    which multiplies the memory by the mean count.
    """
    metric = options["metric"]
    caliper = options["caliper"]
    fits_score_or_covariance = (
        (isinstance(metric, str) and metric in ("propensity", "prognostic", "pooled-mahalanobis"))
        or (isinstance(caliper, Mapping) and "propensity" in caliper)
        or (isinstance(options["coarsen"], Mapping) and "propensity" in options["coarsen"])
        or options["trim"] is not None
        or options["order"] in ("largest", "smallest")
    )
    copies = USUAL_COPIES if fits_score_or_covariance else PLAIN_COPIES
    is_linear = isinstance(options["bias_model"], str) and options["bias_model"] == "linear"
    if caliper is not None:
        copies += 2
    if options["bias_adjust"] is not False or not is_linear:
        copies += 1
    keeps_ties = options["replace"] is True and options["ties"] in (None, "all")
    if keeps_ties and options["assignment"] != "full":
        return copies
    # Choosing among ties works unit by unit, so rows are repeated by their counts, up to a limit.
    if counts is None or counts.sum() > MAX_REPEATED_ROWS:
        return copies + 2
    return (copies + 2) * float(counts.mean())

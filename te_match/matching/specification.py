"""The validated options that say how to match."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from te_match.common.checks import (
    check_choice,
    check_count,
    check_flag,
    check_number,
    listed,
    suggestion,
)
from te_match.common.parallel import check_run_options
from te_match.data.sample import Sample
from te_match.exceptions import DataError, OptionError
from te_match.matching.metrics import Metric, metric_from
from te_match.matching.scores import PROPENSITY

# An arm is named by its value of "treated".
ARM_NOUNS = {True: "treated unit", False: "control"}
_FOCAL_ARMS = {"ATET": (True,), "ATC": (False,), "ATE": (False, True)}
_CHOICES = {
    "link": ("logit", "probit"),
    "score_scale": ("probability", "linear"),
    "caliper_units": ("sd", "raw"),
    "assignment": ("optimal", "greedy", "rounds"),
    "order": ("nearest", "largest", "smallest", "data", "random"),
}


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything about a design except its data."""

    estimand: str
    metric: Metric
    # None for every unit within the calipers.
    n_neighbors: int | None
    min_neighbors: int
    # Whether the user has accepted that the pool may run out.
    may_run_short: bool
    # Whether the metric, a caliper, trimming or the order needs a propensity score.
    uses_propensity: bool
    link: str
    score_scale: str
    # Widths by covariate's position, and by score's name.
    covariate_calipers: Mapping[int, float]
    score_calipers: Mapping[str, float]
    caliper_units: str
    trim: str | tuple[float, float] | None
    replace: bool
    assignment: str
    order: str
    ties: str
    tie_tolerance: float
    seed: int

    @property
    def focal_arms(self) -> tuple[bool, ...]:
        """The arms whose units look for matches."""
        return _FOCAL_ARMS[self.estimand]

    @property
    def pool_arms(self) -> tuple[bool, ...]:
        """The arms that supply matches."""
        return tuple(not arm for arm in self.focal_arms)

    @property
    def focal_noun(self) -> str:
        return "unit" if self.estimand == "ATE" else ARM_NOUNS[self.focal_arms[0]]

    @property
    def has_caliper(self) -> bool:
        return bool(self.covariate_calipers or self.score_calipers)

    @property
    def keeps_ties(self) -> bool:
        """If so, identical units are interchangeable, and matches link cells instead of units."""
        return self.ties == "all"


def specify(estimand: str, sample: Sample, options: Mapping[str, Any]) -> Specification:
    for name, choices in _CHOICES.items():
        check_choice(name, options[name], choices)
    check_flag("replace", replace := options["replace"])
    if not replace and estimand == "ATE":
        raise OptionError("replace=False is for MatchATET and MatchATC, not MatchATE.")
    check_number("tie_tolerance", tolerance := options["tie_tolerance"])
    if tolerance < 0:
        raise OptionError(f"tie_tolerance cannot be negative; got {tolerance!r}.")
    check_run_options(options["rng"], None, None)
    metric = metric_from(options["metric"], sample)
    by_covariate, by_score = _calipers(options["caliper"], metric, sample)
    n_neighbors, min_neighbors = _neighbors(options)
    trim = _trim(options["trim"])
    orders_by_propensity = options["order"] in ("largest", "smallest") and not metric.score
    spec = Specification(
        estimand=estimand,
        metric=metric,
        n_neighbors=n_neighbors,
        min_neighbors=min_neighbors,
        may_run_short=options["min_neighbors"] is not None or options["order"] != "nearest",
        uses_propensity=PROPENSITY in (metric.score, *by_score)
        or orders_by_propensity
        or bool(trim),
        covariate_calipers=by_covariate,
        score_calipers=by_score,
        trim=trim,
        replace=bool(replace),
        ties=_ties(options),
        tie_tolerance=tolerance,
        seed=int(np.random.default_rng(options["rng"]).bit_generator.random_raw()),
        **{name: options[name] for name in _CHOICES},
    )
    _refuse_ignored_options(spec, sample)
    if sample.given_score is not None and np.ptp(sample.given_score) == 0:
        raise DataError(
            f"The score {sample.description.score!r} is {sample.given_score[0]:g} for every unit, "
            "so it cannot tell a good match from a bad one."
        )
    return spec


def _neighbors(options: Mapping[str, Any]) -> tuple[int | None, int]:
    most, least = options["n_neighbors"], options["min_neighbors"]
    if least is not None:
        check_count("min_neighbors", least)
    if isinstance(most, str) and most == "all":
        if options["caliper"] is None:
            raise OptionError("n_neighbors='all' takes every unit within a caliper; give caliper=.")
        if (
            not options["replace"]
            or options["ties"] not in (None, "all")
            or options["tie_tolerance"]
        ):
            raise OptionError(
                "n_neighbors='all' gives each unit everyone within its caliper, so nothing is used "
                "up and no tie arises. Leave out replace, ties and tie_tolerance."
            )
        return None, int(least or 1)
    check_count("n_neighbors", most)
    if least is not None and least > most:
        raise OptionError(f"min_neighbors={least} cannot exceed n_neighbors={most}.")
    return int(most), int(least or most)  # numpy's integers can overflow


def _ties(options: Mapping[str, Any]) -> str:
    if options["ties"] is None:
        return "all" if options["replace"] else "random"
    check_choice("ties", options["ties"], ("all", "random", "first"))
    if options["ties"] == "all" and not options["replace"]:
        raise OptionError(
            "ties='all' needs replace=True: without replacement, a unit that took all its ties "
            "would leave none for others. Use ties='random' or 'first'."
        )
    return str(options["ties"])


def _trim(trim: Any) -> str | tuple[float, float] | None:
    if trim is None or (isinstance(trim, str) and trim == "common"):
        return trim
    trim = trim.tolist() if hasattr(trim, "tolist") else trim
    if isinstance(trim, list | tuple) and len(trim) == 2:
        for bound in trim:
            check_number("Each bound of trim", bound)
        if 0 <= trim[0] < trim[1] <= 1:
            return float(trim[0]), float(trim[1])
    raise OptionError(
        f"trim must be 'common', or the lowest and highest probability to keep, such as "
        f"(0.1, 0.9); got {trim!r}."
    )


def _calipers(
    caliper: Any, metric: Metric, sample: Sample
) -> tuple[dict[int, float], dict[str, float]]:
    """The widths by covariate's position, and by score's name."""
    if caliper is None:
        return {}, {}
    widths = caliper.values() if isinstance(caliper, Mapping) else [caliper]
    if not widths:
        raise OptionError("caliper names no variable. Leave it out, or pass None.")
    for width in widths:
        check_number("caliper (or each value of a {name: number} caliper)", width)
        if width <= 0:
            raise OptionError(
                f"A caliper must be positive; got {width!r}. For equal values use exact=."
            )
    covariates = sample.covariates
    if not isinstance(caliper, Mapping):
        if metric.score:
            return {}, {metric.score: caliper}
        if not covariates.names:
            raise OptionError("caliper would be ignored: the model has no covariates.")
        return dict.fromkeys(range(len(covariates.names)), caliper), {}
    columns: dict[str, list[int]] = {}
    for position, names in enumerate(zip(covariates.terms, covariates.names, strict=True)):
        for name in dict.fromkeys(names):
            columns.setdefault(name, []).append(position)
    scores = {name: PROPENSITY for name in (PROPENSITY, sample.description.score) if name}
    scores = {name: score for name, score in scores.items() if name not in columns}
    scores |= {metric.score: metric.score} if metric.score else {}
    by_covariate: dict[int, float] = {}
    by_score: dict[str, float] = {}
    for name, width in caliper.items():
        if scores.get(name) in by_score:
            raise OptionError(
                f"caliper names the score twice, as {sample.description.score!r} and as "
                f"{PROPENSITY!r}. Keep one."
            )
        if name in scores:
            by_score[scores[name]] = width
        elif name in columns:
            by_covariate |= dict.fromkeys(columns[name], float(width))
        else:
            known = [*columns, *scores]
            raise OptionError(
                f"caliper names {name!r}, which is not a covariate.{suggestion(name, known)} "
                f"Choose from {listed(known)}."
            )
    return by_covariate, by_score


def _refuse_ignored_options(spec: Specification, sample: Sample) -> None:
    a_propensity = "metric='propensity', a caliper on 'propensity', trim=, or an order by score"
    is_given, is_linear = sample.given_score is not None, spec.score_scale == "linear"
    is_measured = PROPENSITY in (spec.metric.score, *spec.score_calipers)
    is_fitted = spec.uses_propensity and not is_given
    for ignored, option, needs in (
        (is_given and not spec.uses_propensity, "score", a_propensity),
        (
            sample.score_terms is not None and not is_fitted and spec.metric.score != "prognostic",
            "score_terms",
            "a score to fit: leave out score=" if is_given else a_propensity,
        ),
        (
            spec.link != "logit" and not is_fitted and not (is_given and is_linear),
            f"link={spec.link!r}",
            "a score to fit, or score_scale='linear'" if is_given else a_propensity,
        ),
        (
            is_linear and not is_measured,
            "score_scale='linear'",
            "metric='propensity', or a caliper on 'propensity'",
        ),
        (spec.caliper_units == "raw" and not spec.has_caliper, "caliper_units='raw'", "caliper="),
        (
            spec.assignment != "optimal" and spec.replace,
            f"assignment={spec.assignment!r}",
            "replace=False",
        ),
        (
            spec.order != "nearest" and spec.assignment == "optimal",
            f"order={spec.order!r}",
            "replace=False and assignment='greedy' or 'rounds'",
        ),
        (
            spec.tie_tolerance > 0 and not spec.replace,
            f"tie_tolerance={spec.tie_tolerance!r}",
            "replace=True",
        ),
    ):
        if ignored:
            raise OptionError(f"{option} would be ignored: it needs {needs}.")

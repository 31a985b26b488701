"""The validated options that say how to match."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.checks import (
    Default,
    check_choice,
    check_count,
    check_covariate,
    check_flag,
    check_number,
)
from te_match.common.parallel import check_run_options
from te_match.data.sample import Sample
from te_match.exceptions import DataError, OptionError
from te_match.matching.coarsening import Coarsening, coarsening_from
from te_match.matching.kernels import KERNELS, Kernel
from te_match.matching.metrics import Genetic, Mahalanobis, Metric, WholeStratum, metric_from
from te_match.matching.scores import PROGNOSTIC, PROPENSITY

# An arm is named by its value of "treated".
ARM_NOUNS = {True: "treated unit", False: "control"}
# The same arms as the rows or columns of a table.
ARM_NAMES = {True: "treated", False: "control"}
# What stands for the estimand when all the treated are compared with all the controls.
CRUDE = "crude"
_FOCAL_ARMS = {"ATET": (True,), "ATC": (False,), "ATE": (False, True), CRUDE: (True,)}
# In place of a link, for a cohort's fitted score.
HAZARD = "hazard"
# numpy's durations in years, in months and without a unit.
_VAGUE_UNITS = ("Y", "M", "generic")
_CHOICES = {
    "link": ("logit", "probit"),
    "score_scale": ("probability", "linear"),
    "caliper_units": ("sd", "raw"),
    "assignment": ("optimal", "greedy", "rounds", "full"),
    "order": ("nearest", "largest", "smallest", "data", "random"),
}


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything about a design except its data."""

    estimand: str
    metric: Metric
    # None for every unit within the calipers, or in the unit's set under full matching.
    n_neighbors: int | None
    min_neighbors: int
    # Whether the user has accepted that the reservoir may run out.
    may_run_short: bool
    # Whether the metric, a caliper, bins, trimming or the order needs a propensity score.
    uses_propensity: bool
    link: str
    score_scale: str
    # Widths by covariate's position, and by score's name.
    covariate_calipers: Mapping[int, float]
    score_calipers: Mapping[str, float]
    caliper_units: str
    # The covariates whose widths were given as durations. They are in days, whatever the units.
    calipers_in_days: frozenset[int]
    trim: str | tuple[float, float] | None
    coarsening: Coarsening | None
    kernel: Kernel | None
    # Whether a unit may serve several others, as it may in full matching.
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
    def reservoir_arms(self) -> tuple[bool, ...]:
        """The arms that supply matches."""
        return tuple(not arm for arm in self.focal_arms)

    @property
    def is_crude(self) -> bool:
        return self.estimand == CRUDE

    @property
    def focal_noun(self) -> str:
        return "unit" if self.estimand == "ATE" else ARM_NOUNS[self.focal_arms[0]]

    @property
    def has_caliper(self) -> bool:
        return bool(self.covariate_calipers or self.score_calipers)

    @property
    def fits_hazard(self) -> bool:
        """Whether the propensity score is a log relative hazard of starting treatment."""
        return self.link == HAZARD

    @property
    def keeps_ties(self) -> bool:
        """Whether all tied matches are kept, so that identical units are interchangeable."""
        return self.ties == "all"

    @property
    def is_full(self) -> bool:
        return self.assignment == "full"

    @property
    def takes_whole_strata(self) -> bool:
        return isinstance(self.metric, WholeStratum)

    @property
    def matched_score(self) -> str | None:
        """The score that the metric, a caliper or the bins measure, if any."""
        is_cut = self.coarsening is not None and self.coarsening.propensity is not None
        return self.metric.score or next(iter(self.score_calipers), PROPENSITY if is_cut else None)

    @property
    def depends_on_score_direction(self) -> bool:
        """Whether an option takes a higher score to mean that treatment is more likely."""
        is_ordered = self.order in ("largest", "smallest") and self.metric.score != PROGNOSTIC
        bins = self.coarsening.propensity if self.coarsening else None
        return self.trim is not None or is_ordered or (bins is not None and bins.kind == "edges")

    @property
    def kernel_variable(self) -> str | int:
        """What a kernel measures: a score by its name, or else a covariate by its position."""
        if self.metric.score and self.metric.score in self.score_calipers:
            return self.metric.score
        variables: list[str | int] = [*self.score_calipers, *self.covariate_calipers]
        return variables[0]

    @property
    def method_name(self) -> str:
        """The design's usual name, as it reads within a sentence."""
        if self.takes_whole_strata:
            if self.coarsening is None:
                return "exact matching"
            if self.coarsening.has_covariates:
                return "coarsened exact matching"
            return "propensity score subclassification"
        is_genetic = isinstance(self.metric, Genetic)
        if self.is_full:
            name = "genetic full" if is_genetic else "full"
        elif self.n_neighbors is None:
            name = "radius" if self.kernel is None else "kernel"
        else:
            name = "genetic" if is_genetic else "nearest-neighbour"
        if self.coarsening is not None:
            return f"{name} matching within coarsened strata"
        return f"{name} matching"


def specify(estimand: str, sample: Sample, options: Mapping[str, Any]) -> Specification:
    """The rules for matching this sample, from the user's options, checked and resolved.

    ``estimand`` is "ATET", "ATC" or "ATE", and ``options`` holds every matching option of the
    model, with defaults filled in. Raises OptionError for an option that is invalid, conflicts with
    another or would be ignored, and DataError for a supplied score that is constant.
    """
    for name, choices in _CHOICES.items():
        check_choice(name, options[name], choices)
    check_flag("replace", replace := options["replace"])
    is_full = options["assignment"] == "full"
    if not (replace or is_full) and estimand == "ATE":
        raise OptionError("replace=False is for MatchATET and MatchATC, not MatchATE.")
    check_number("tie_tolerance", tolerance := options["tie_tolerance"])
    if tolerance < 0:
        raise OptionError(f"tie_tolerance cannot be negative; got {tolerance!r}.")
    check_run_options(options["rng"], None, None)
    metric = metric_from(options["metric"], sample)
    by_covariate, by_score, in_days = _calipers(options["caliper"], metric, sample)
    coarsening = coarsening_from(options["coarsen"], sample)
    kernel = _kernel(options)
    cuts_propensity = coarsening is not None and coarsening.propensity is not None
    has_strata = coarsening is not None or sample.strata is not None
    n_neighbors, min_neighbors = (
        _full_matching_limits(options) if is_full else _neighbor_limits(options, has_strata)
    )
    if n_neighbors is None and not is_full:
        metric = _metric_for_all_neighbors(options, metric, cuts_propensity)
    trim = _trim(options["trim"])
    orders_by_propensity = options["order"] in ("largest", "smallest") and not metric.score
    measures_propensity = PROPENSITY in (metric.score, *by_score) or cuts_propensity
    spec = Specification(
        estimand=estimand,
        metric=metric,
        n_neighbors=n_neighbors,
        min_neighbors=min_neighbors,
        # Giving min_neighbors or an order shows that the user accepts that, without replacement,
        # the matches may run out.
        may_run_short=options["min_neighbors"] is not None or options["order"] != "nearest",
        uses_propensity=measures_propensity or orders_by_propensity or bool(trim),
        covariate_calipers=by_covariate,
        score_calipers=by_score,
        calipers_in_days=in_days,
        trim=trim,
        coarsening=coarsening,
        kernel=kernel,
        replace=bool(replace) or is_full,
        ties=_ties(options),
        tie_tolerance=tolerance,
        seed=int(np.random.default_rng(options["rng"]).bit_generator.random_raw()),
        **{name: options[name] for name in _CHOICES},
    )
    _refuse_ignored_options(spec, sample)
    if kernel is not None and not by_score and (metric.score or len(by_covariate) > 1):
        raise OptionError(
            "A kernel weights the difference in one variable, whose caliper is the bandwidth. "
            "Use metric='propensity' with a caliper on that score, or a caliper on one covariate."
        )
    if sample.given_score is not None and np.ptp(sample.given_score) == 0:
        raise DataError(
            f"The score {sample.description.score!r} is {sample.given_score[0]:g} for every unit, "
            "so it cannot tell a good match from a bad one."
        )
    return spec


def _takes_all(options: Mapping[str, Any]) -> bool:
    return isinstance(options["n_neighbors"], str) and options["n_neighbors"] == "all"


def _kernel(options: Mapping[str, Any]) -> Kernel | None:
    """The kernel that the options name, or None. It needs a caliper, and all units within it."""
    if options["kernel"] is None:
        return None
    check_choice("kernel", options["kernel"], KERNELS)
    if options["assignment"] == "full":
        raise OptionError("Full matching weights a set's units equally. Leave out kernel.")
    if not _takes_all(options) or options["caliper"] is None:
        raise OptionError(
            "A kernel weights all the units within a bandwidth. Give n_neighbors='all', and the "
            "bandwidth as caliper=."
        )
    return KERNELS[options["kernel"]]


def _full_matching_limits(options: Mapping[str, Any]) -> tuple[None, int]:
    """The most and fewest matches for a unit in full matching: no limit (None), and 1.

    Raises OptionError if the user gave an option that full matching would ignore.
    """
    if not _takes_all(options):
        check_count("n_neighbors", options["n_neighbors"])
    for name, is_given in {
        "n_neighbors": options["n_neighbors"] not in (1, "all"),
        "min_neighbors": options["min_neighbors"] is not None,
        "order": options["order"] != "nearest",
        "ties": options["ties"] == "all",
        "tie_tolerance": options["tie_tolerance"] > 0,
    }.items():
        if is_given:
            raise OptionError(
                f"{name}={options[name]!r} would be ignored: full matching puts each unit in one "
                "set, and chooses the sets and their sizes for the least total distance."
            )
    return None, 1


def _metric_for_all_neighbors(
    options: Mapping[str, Any], metric: Metric, cuts_propensity: bool
) -> Metric:
    """The metric for ``n_neighbors="all"``, which matches everyone in a stratum and caliper.

    With a caliper, ``metric`` is returned unchanged, unless it is genetic. Otherwise the metric
    would have no effect on the matches, so it is replaced by `WholeStratum`, and a metric that the
    user chose raises OptionError. Two choices raise no error: Mahalanobis, which is the usual
    default, and the propensity score if that score is cut into bins (``cuts_propensity``).
    """
    if options["caliper"] is not None and not isinstance(metric, Genetic):
        return metric
    is_default = isinstance(options["metric"], Default) or type(metric) is Mahalanobis
    if not (is_default or (cuts_propensity and metric.score == PROPENSITY)):
        raise OptionError(
            f"metric={metric.name!r} would be ignored: with n_neighbors='all', a unit is matched "
            "to everyone in its stratum and caliper. Leave it out, or give n_neighbors a number."
        )
    return WholeStratum()


def _neighbor_limits(options: Mapping[str, Any], has_strata: bool) -> tuple[int | None, int]:
    """The most and the fewest matches for a unit, from ``n_neighbors`` and ``min_neighbors``.

    The most is None for ``n_neighbors="all"``, which needs a caliper or strata to limit the
    matches. ``has_strata`` says whether there are any strata, exact or coarsened. By default the
    fewest is the same as the most, or 1 for "all". Raises OptionError for a number that is invalid,
    and for options that conflict with "all".
    """
    most = options["n_neighbors"]
    least = options["min_neighbors"]
    if least is not None:
        check_count("min_neighbors", least)
    if _takes_all(options):
        if options["caliper"] is None and not has_strata:
            raise OptionError(
                "n_neighbors='all' takes every unit within a caliper or a stratum; give caliper=, "
                "coarsen= or exact=."
            )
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
    """The rule for tied matches: "all", "random" or "first".

    By default all tied matches are kept, except without replacement or in full matching, where ties
    are broken at random. "first" breaks ties by the order of the rows.
    """
    if options["ties"] is None:
        return "all" if options["replace"] and options["assignment"] != "full" else "random"
    check_choice("ties", options["ties"], ("all", "random", "first"))
    if options["ties"] == "all" and not options["replace"]:
        raise OptionError(
            "ties='all' needs replace=True: without replacement, a unit that took all its ties "
            "would leave none for others. Use ties='random' or 'first'."
        )
    return str(options["ties"])


def _trim(trim: Any) -> str | tuple[float, float] | None:
    """The option ``trim``, checked: None, "common", or the lowest and highest score to keep."""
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


class _Calipers(NamedTuple):
    """The widths by covariate's position and by score's name, and which of them are in days."""

    by_covariate: dict[int, float]
    by_score: dict[str, float]
    in_days: frozenset[int] = frozenset()


def _calipers(caliper: Any, metric: Metric, sample: Sample) -> _Calipers:
    """The option ``caliper``, checked and resolved into a width for each covariate and score.

    A single number applies to the metric's score if it has one, and else to every covariate. A
    mapping names covariates, terms with several columns, or scores. A duration is allowed only on a
    covariate that holds dates or durations, and is counted in days. The result holds the widths by
    covariate's position, the widths by score's name, and the positions of the covariates whose
    widths are in days. Raises OptionError for an invalid caliper.
    """
    if caliper is None:
        return _Calipers({}, {})
    covariates = sample.covariates
    if not isinstance(caliper, Mapping):
        if _is_duration(caliper):
            raise OptionError(
                "A duration is a caliper on one covariate, so name it, as in "
                "caliper={'start': pd.Timedelta(days=30)}."
            )
        width = _width(caliper)
        if metric.score:
            return _Calipers({}, {metric.score: width})
        if not covariates.names:
            raise OptionError("caliper would be ignored: the model has no covariates.")
        return _Calipers(dict.fromkeys(range(len(covariates.names)), width), {})
    if not caliper:
        raise OptionError("caliper names no variable. Leave it out, or pass None.")
    columns = covariates.positions_by_name()
    # ``scores`` maps each name that means a score to that score. A name that is also a covariate's
    # means the covariate, unless it is the name of the metric's own score.
    aliases = (PROPENSITY, sample.description.score)
    scores = {name: PROPENSITY for name in aliases if name and name not in columns}
    if metric.score:
        scores[metric.score] = metric.score
    by_covariate: dict[int, float] = {}
    by_score: dict[str, float] = {}
    in_days: set[int] = set()
    for name, given in caliper.items():
        width = _width(given)
        check_covariate("caliper", name, [*columns, *scores])
        if _is_duration(given):
            if name not in covariates.in_days:
                raise OptionError(
                    f"The caliper on {name!r} is a duration, but {name!r} holds no dates or "
                    "durations. Give a number, or convert the column with pd.to_datetime."
                )
            in_days.update(columns[name])
        if scores.get(name) in by_score:
            raise OptionError(
                f"caliper names the score twice, as {sample.description.score!r} and as "
                f"{PROPENSITY!r}. Keep one."
            )
        if name in scores:
            by_score[scores[name]] = width
        else:
            by_covariate |= dict.fromkeys(columns[name], width)
    return _Calipers(by_covariate, by_score, frozenset(in_days))


def _is_duration(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def _width(given: Any) -> float:
    """One caliper as a positive number; a duration is counted in days."""
    width = given
    if _is_duration(given):
        if isinstance(given, np.timedelta64) and np.datetime_data(given.dtype)[0] in _VAGUE_UNITS:
            raise OptionError(f"The caliper {given!r} has no fixed length. Give it in days.")
        width = pd.Timedelta(given) / pd.Timedelta(days=1)
    check_number("caliper (or each value of a {name: number} caliper)", width)
    if width <= 0:
        raise OptionError(
            f"A caliper must be positive; got {given!r}. For equal values use exact=."
        )
    return float(width)


def _refuse_ignored_options(spec: Specification, sample: Sample) -> None:
    """Raise OptionError for the first option that has no effect, and say what it needs."""

    def ignored(option: str, needs: str) -> OptionError:
        return OptionError(f"{option} would be ignored: it needs {needs}.")

    a_propensity = "metric='propensity', a caliper on 'propensity', trim=, or an order by score"
    # Whether the propensity score is the user's own, is fitted, and enters a distance or bins.
    is_given = sample.given_score is not None
    is_fitted = spec.uses_propensity and not is_given
    is_measured = PROPENSITY in (spec.metric.score, *spec.score_calipers) or bool(
        spec.coarsening and spec.coarsening.propensity
    )
    is_linear = spec.score_scale == "linear"
    if is_given and not spec.uses_propensity:
        raise ignored("score", a_propensity)
    if sample.score_terms is not None and not is_fitted and spec.metric.score != PROGNOSTIC:
        needs = "a score to fit: leave out score=" if is_given else a_propensity
        raise ignored("score_terms", needs)
    if spec.link != "logit" and not is_fitted and not (is_given and is_linear):
        needs = "a score to fit, or score_scale='linear'" if is_given else a_propensity
        raise ignored(f"link={spec.link!r}", needs)
    if is_linear and not is_measured:
        raise ignored("score_scale='linear'", "metric='propensity', or a caliper on 'propensity'")
    if spec.caliper_units == "raw" and not spec.has_caliper:
        raise ignored("caliper_units='raw'", "caliper=")
    if spec.assignment in ("greedy", "rounds") and spec.replace:
        raise ignored(f"assignment={spec.assignment!r}", "replace=False")
    if spec.order != "nearest" and spec.assignment == "optimal":
        raise ignored(f"order={spec.order!r}", "replace=False and assignment='greedy' or 'rounds'")
    if spec.tie_tolerance > 0 and not spec.replace:
        raise ignored(f"tie_tolerance={spec.tie_tolerance!r}", "replace=True")

"""The validated options that say how to match."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from te_match.checks import check_choice, check_count, check_flag, check_number
from te_match.exceptions import OptionError

SCORES = ("propensity", "prognostic")
METRICS = ("mahalanobis", "inverse-variance", "euclidean", *SCORES)

# An arm is named by its value of "treated".
ARM_NOUNS = {True: "treated unit", False: "control"}
_FOCAL_ARMS = {"ATET": (True,), "ATC": (False,), "ATE": (False, True)}


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything about a model except its data."""

    estimand: str
    n_neighbors: int
    metric: Any
    link: str
    caliper: float | Mapping[str, float] | None
    bias_adjust: bool
    bias_sample: str
    replace: bool
    assignment: str
    tie_tolerance: float

    def __post_init__(self) -> None:
        check_count("n_neighbors", self.n_neighbors)
        object.__setattr__(self, "n_neighbors", int(self.n_neighbors))  # numpy's can overflow
        if isinstance(self.metric, str) or not hasattr(self.metric, "__len__"):
            check_choice("metric (unless a weight matrix)", self.metric, METRICS)
        check_choice("link", self.link, ("logit", "probit"))
        check_choice("bias_sample", self.bias_sample, ("matched", "all"))
        check_choice("assignment", self.assignment, ("optimal", "greedy"))
        check_flag("replace", self.replace)
        check_number("tie_tolerance", self.tie_tolerance)
        if self.tie_tolerance < 0:
            raise OptionError(f"tie_tolerance cannot be negative; got {self.tie_tolerance!r}.")
        if not self.replace and self.estimand == "ATE":
            raise OptionError("replace=False is for MatchATET and MatchATC, not MatchATE.")
        self._check_caliper()
        self._refuse_ignored_options()

    @property
    def metric_name(self) -> str:
        return self.metric if isinstance(self.metric, str) else "matrix"

    @property
    def uses_score(self) -> bool:
        return self.metric_name in SCORES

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

    def _check_caliper(self) -> None:
        if self.caliper is None:
            return
        widths = self.caliper.values() if isinstance(self.caliper, Mapping) else [self.caliper]
        if not widths:
            raise OptionError("caliper names no variable. Leave it out, or pass None.")
        for width in widths:
            check_number("caliper (or each value of a {name: number} caliper)", width)
            if width <= 0:
                raise OptionError(
                    f"A caliper must be positive; got {width!r}. For equal values use exact=."
                )

    def _refuse_ignored_options(self) -> None:
        for ignored, option, needs in (
            (
                self.link != "logit" and self.metric_name != "propensity",
                "link",
                "metric='propensity'",
            ),
            (self.bias_sample != "matched" and not self.bias_adjust, "bias_sample", "bias_adjust"),
            (self.assignment != "optimal" and self.replace, "assignment", "replace=False"),
            (self.tie_tolerance > 0 and not self.replace, "tie_tolerance", "replace=True"),
        ):
            if ignored:
                raise OptionError(
                    f"{option}={getattr(self, option)!r} would be ignored: it needs {needs}."
                )

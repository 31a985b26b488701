"""The one way for the library's own code to get at the records inside a model or a result.

Users' objects keep their records under private names, so that they show no more than the manual
does. A class may use and override those names on ``self``. All other code calls these functions.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from te_match.common.notes import Note
    from te_match.estimation.estimate import Estimate
    from te_match.report.variable_labels import Labels
    from te_match.results.fits import FitSet
    from te_match.results.result import Result
    from te_match.results.study import Study
    from te_match.results.summary import JointTest
    from te_match.results.views import DesignViews

ModelOrResult = TypeVar("ModelOrResult", bound="DesignViews[Any]")


def from_imputations(kind: type[ModelOrResult], imputations: Iterable[Any]) -> ModelOrResult:
    """A model or result of this class that holds these finished records, one for each frame.

    It is for the classes whose constructors take something else: the models and `MatchResults`.
    """
    return kind._from_imputations(imputations)


def model_of(studies: Sequence["Study"]) -> Any:
    """The public model that shows these studies, one for each imputation, without rematching."""
    return from_imputations(studies[0].model_class, studies)


def pooled_from(members: Sequence[ModelOrResult]) -> ModelOrResult:
    """One model or result whose imputations are these ``members``, each of which has one frame."""
    pooled = members[0]._from_imputations(member._imputations[0] for member in members)
    pooled._pooled_from = tuple(members)
    return pooled


def pooling_facts_of(holder: "DesignViews[Any]") -> dict[str, Any]:
    """What others must share with this model or result to be pooled with it, keyed by its name."""
    return holder._pooling_facts()


def all_studies_of(holder: "DesignViews[Any]") -> list[Sequence["Study"]]:
    """For each imputation of a model or result, a study for each of its different designs."""
    return holder._all_studies


def studies_of(holder: "DesignViews[Any]", task: str) -> list["Study"]:
    """The study of each imputation. Several designs are refused, in words that name ``task``."""
    return holder._studies(task)


def estimate_of(holder: "DesignViews[Any]") -> "Estimate":
    """The estimate behind a model or result that has one design and one frame."""
    return holder._only_study("this").estimate


def fits_of(result: "Result[Any]") -> "FitSet":
    """A result's estimates and their inference, by label and by imputation."""
    return result._fits


def all_notes_of(result: "Result[Any]") -> list["Note"]:
    """The notes of a result's fits, with any that its analysis adds."""
    return result._notes


def joint_tests_of(result: "Result[Any]", labels: "Labels") -> list["JointTest"]:
    """A result's tests of several estimates together, worded with the user's ``labels``."""
    return result._joint_tests(labels)

"""What each method can do for an analysis that has several estimates.

A method with influence terms gives them a joint covariance. A randomization test gives each its own
p-value and interval, and no covariance.
"""

from te_match.inference.base import Method, Refusal
from te_match.inference.randomization.methods import RandomizationTest
from te_match.inference.registry import BestBootstrap, BestRandomization


def is_test(method: Method) -> bool:
    """Whether the method is a randomization test, and so gives no standard error or covariance."""
    return isinstance(method, RandomizationTest)


def for_several(method: Method) -> Method:
    """The one method to use for all of an analysis's estimates.

    That is the method itself, or for "bootstrap" and "randomization" the first-ranked of that
    family. Left to choose for each estimate, those could put different methods in one table.
    """
    if isinstance(method, BestBootstrap | BestRandomization):
        return next(iter(method.candidates().values()))
    return method


def require_follow_up(method: Method, task: str) -> None:
    """Raise `Refusal` unless the method can serve a follow-up that makes further estimates.

    The method must give influence terms (each unit's share of the estimate's error), or be a test
    that applies to any subgroup, or choose another method, as "auto" does. ``task`` names the
    follow-up in the message, as "subgroups" does.
    """
    if not (method._chooses_another or method._has_influence_terms or method._tests_subgroups):
        raise Refusal(
            method.name,
            f"does not extend to {task}(). Use fit('sandwich'), which also takes cluster=, or "
            "'wild' or 'permutation-t'.",
        )

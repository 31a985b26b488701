"""What each method can do for an analysis that has several estimates.

A method with influence terms gives them a joint covariance. A randomization test gives each its own
p-value and interval, and no covariance.
"""

from te_match.inference.base import Method, Refusal
from te_match.inference.randomization.methods import RandomizationTest
from te_match.inference.registry import BestBootstrap, BestRandomization


def is_test(method: Method) -> bool:
    """Whether it gives a p-value and an interval, but never a standard error or a covariance."""
    return isinstance(method, RandomizationTest)


def for_several(method: Method) -> Method:
    """The method itself; or for "bootstrap" and "randomization", the best of that family.

    Left to choose for each estimate, they could put different methods in one table.
    """
    if isinstance(method, BestBootstrap | BestRandomization):
        return next(iter(method.candidates().values()))
    return method


def require_follow_up(method: Method, task: str) -> None:
    """Refuse a method that the follow-up with the name ``task`` cannot extend to its estimates."""
    if not (method._chooses_another or method._has_influence_terms or method._tests_subgroups):
        raise Refusal(
            method.name,
            f"does not extend to {task}(). Use fit('sandwich'), which also takes cluster=, or "
            "'wild' or 'permutation-t'.",
        )

"""The inference methods that the package exports, in the orders that their profiles give."""

from collections.abc import Callable

from te_match import inference
from te_match.inference.base import Method, profile_of
from te_match.inference.profile import MainRow, Profile


def _exported_methods() -> list[type[Method]]:
    """The classes of the methods in ``te_match.inference``, in the order of the rows of "all"."""
    exported = [getattr(inference, name) for name in inference.__all__]
    methods = [kind for kind in exported if issubclass(kind, Method) and kind is not Method]
    return sorted(methods, key=lambda kind: profile_of(kind).position)


METHOD_CLASSES = {kind.name: kind for kind in _exported_methods()}


def names_by_rank(condition: Callable[[Profile], bool] = lambda _: True) -> tuple[str, ...]:
    """The names of the methods that may be recommended and meet the condition, best first."""
    profiles = {name: profile_of(kind) for name, kind in METHOD_CLASSES.items()}
    names = [name for name, profile in profiles.items() if profile.role and condition(profile)]
    return tuple(sorted(names, key=lambda name: profiles[name].rank))


def names_for_row(row: MainRow) -> tuple[str, ...]:
    """The names of the methods that may fill this row of ``compare("main")``, best first."""
    return names_by_rank(lambda profile: profile.main_row is row)

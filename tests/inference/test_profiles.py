"""Each inference method states its own rank and citation, and the tables of names follow."""

from typing import get_args

from te_match import inference
from te_match.inference.base import profile_of
from te_match.inference.catalogue import METHOD_CLASSES
from te_match.inference.profile import Profile
from te_match.inference.registry import MethodName
from te_match.report.methods.citations import SOURCES

PROFILES = [profile_of(kind) for kind in METHOD_CLASSES.values()]


def test_the_names_that_an_editor_completes_are_those_of_the_classes():
    names = [*METHOD_CLASSES, "auto", "bootstrap", "randomization"]
    assert sorted(get_args(MethodName)) == sorted(names)


def test_no_two_methods_share_a_position_or_a_rank():
    positions = [profile.position for profile in PROFILES]
    ranks = [profile.rank for profile in PROFILES if profile.role]
    assert len(set(positions)) == len(positions)
    assert len(set(ranks)) == len(ranks)


def test_every_source_that_a_method_cites_has_a_reference():
    cited = {profile.description.source for profile in PROFILES if profile.description}
    assert cited - {None} <= set(SOURCES)


def test_a_method_with_a_new_name_does_not_inherit_a_rank():
    class Variant(inference.Wild):
        name = "variant"

    assert profile_of(Variant) == Profile()

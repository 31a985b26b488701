"""Reports on a subset know the whole frame that it was taken from."""

import numpy as np

import te_match
from te_match import MatchATET
from te_match.results.imputed_frames import DifferentFrames
from tests.data.test_subset import DATA, FORMULA, MASK
from tests.helpers import described, ignores_doubts
from tests.notes import notes_of

pytestmark = ignores_doubts
RNG = np.random.default_rng(0)
WAS_MISSING = RNG.random(len(DATA)) < 0.2
FRAMES = [DATA.assign(a=DATA["a"] + WAS_MISSING * RNG.normal(size=len(DATA))) for _ in range(3)]


def test_a_subset_on_an_imputed_variable_does_not_make_the_frames_different():
    fits = [MatchATET.from_formula(FORMULA, f, subset=f["a"] > 0).fit() for f in FRAMES]
    assert not notes_of(te_match.pool(fits), DifferentFrames)


def test_the_call_for_two_subsets_reads_one_frame():
    masks = {"one": MASK, "other": ~MASK}
    fits = {k: MatchATET.from_formula(FORMULA, DATA, subset=m).fit() for k, m in masks.items()}
    assert described(te_match.joint(fits)).code.count("data, subset=...") == 2


def test_the_incomplete_frame_may_have_all_the_rows():
    incomplete = DATA.assign(a=DATA["a"].mask(WAS_MISSING))
    pooled = te_match.pool(MatchATET.from_formula(FORMULA, f, subset=MASK) for f in FRAMES)
    table = pooled.balance_table(detailed=True, incomplete=incomplete).as_text()
    assert f"{WAS_MISSING[MASK].mean():.1%}" in table

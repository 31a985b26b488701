"""Inference methods. Pass one of these, or its name, to ``fit``, ``compare`` or ``summary``."""

from te_match.inference.analytic.abadie_imbens import AbadieImbens
from te_match.inference.analytic.lipschitz import Lipschitz
from te_match.inference.analytic.rothe import Rothe
from te_match.inference.analytic.sandwich import Sandwich
from te_match.inference.base import Inference, Method
from te_match.inference.bootstrap.blocks import Block, BlockDifference
from te_match.inference.bootstrap.multipliers import Bayesian, Weighted, Wild
from te_match.inference.bootstrap.rematching import Efron, MOutOfN, Subsampling
from te_match.inference.bootstrap.wild_effects import WildComponent, WildTreated
from te_match.inference.randomization.methods import Permutation, SignChange
from te_match.inference.randomization.studentised import PermutationT

__all__ = [
    "AbadieImbens",
    "Bayesian",
    "Block",
    "BlockDifference",
    "Efron",
    "Inference",
    "Lipschitz",
    "MOutOfN",
    "Method",
    "Permutation",
    "PermutationT",
    "Rothe",
    "Sandwich",
    "SignChange",
    "Subsampling",
    "Weighted",
    "Wild",
    "WildComponent",
    "WildTreated",
]

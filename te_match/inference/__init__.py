"""Inference methods. Pass one of these, or its name, to ``fit``, ``compare`` or ``summary``."""

from te_match.inference.abadie_imbens import AbadieImbens
from te_match.inference.base import Inference, Method
from te_match.inference.blocks import Block, BlockDifference
from te_match.inference.multipliers import Bayesian, Weighted, Wild
from te_match.inference.randomization import Permutation, SignChange
from te_match.inference.rematching import Efron, MOutOfN, Subsampling
from te_match.inference.rothe import Rothe
from te_match.inference.wild_effects import WildComponent, WildTreated

__all__ = [
    "AbadieImbens",
    "Bayesian",
    "Block",
    "BlockDifference",
    "Efron",
    "Inference",
    "MOutOfN",
    "Method",
    "Permutation",
    "Rothe",
    "SignChange",
    "Subsampling",
    "Weighted",
    "Wild",
    "WildComponent",
    "WildTreated",
]

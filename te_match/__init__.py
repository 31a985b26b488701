"""Nearest-neighbour matching as a statsmodels-style model."""

from te_match.effects import Effects
from te_match.exceptions import (
    AssumptionWarning,
    DataError,
    FormulaError,
    InvalidBootstrapWarning,
    LimitError,
    MatchError,
    MatchWarning,
    NotApplicableError,
    OptionError,
    SmallSampleWarning,
    UnmatchedWarning,
)
from te_match.joining import joint
from te_match.model.models import MatchATC, MatchATE, MatchATET
from te_match.model.panel import MatchPanel
from te_match.pooling import pool
from te_match.results import MatchResults

from te_match import inference, r, simulation  # isort: skip

__version__ = "0.3.0"

__all__ = [
    "AssumptionWarning",
    "DataError",
    "Effects",
    "FormulaError",
    "InvalidBootstrapWarning",
    "LimitError",
    "MatchATC",
    "MatchATE",
    "MatchATET",
    "MatchError",
    "MatchPanel",
    "MatchResults",
    "MatchWarning",
    "NotApplicableError",
    "OptionError",
    "SmallSampleWarning",
    "UnmatchedWarning",
    "inference",
    "joint",
    "pool",
    "r",
    "simulation",
]

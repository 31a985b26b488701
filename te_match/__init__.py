"""Nearest-neighbour matching as a statsmodels-style model."""

from te_match.analyses.match_results import MatchResults
from te_match.analyses.outcome_table import outcome_table
from te_match.common.version import VERSION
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
from te_match.model.arms import MatchArms
from te_match.model.cohort import MatchCohort
from te_match.model.models import MatchATC, MatchATE, MatchATET
from te_match.model.panel import MatchPanel
from te_match.results.combine import joint, pool
from te_match.results.effects import Effects
from te_match.results.paper_table import table

from te_match import inference, r, simulation  # isort: skip

__version__ = VERSION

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
    "MatchArms",
    "MatchCohort",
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
    "outcome_table",
    "pool",
    "r",
    "simulation",
    "table",
]

"""Run every case in R and freeze the output, for machines without R."""

import warnings

from r_validation.harness import FROZEN, freeze
from te_match import MatchWarning

warnings.simplefilter("ignore", MatchWarning)
freeze()
print(f"Wrote {FROZEN}")

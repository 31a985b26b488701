"""The validated estimation sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from te_match.arrays import Bools, Floats, Ints
from te_match.exceptions import LimitError

if TYPE_CHECKING:
    from te_match.data.source import Source

MAX_REPEATED_ROWS = 20_000_000


@dataclass(frozen=True)
class Description:
    """The names and counts that reports need."""

    outcome: str
    treatment: str
    # None when the treatment is 0/1 or boolean.
    treated_level: str | None
    covariates: tuple[str, ...]
    # The formula term behind each covariate column.
    terms: tuple[str, ...]
    exact: tuple[str, ...]
    bias_terms: tuple[str, ...]
    freq_weights: str | None
    n_dropped: int
    missing_by_column: tuple[tuple[str, int], ...]


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete rows as arrays; each row stands for ``counts`` identical units."""

    outcome: Floats
    treated: Bools
    covariates: Floats
    strata: Ints | None
    bias_terms: Floats | None
    counts: Floats
    # Where each row is in the source.
    positions: Ints
    description: Description
    source: "Source | None"

    def __len__(self) -> int:
        return len(self.outcome)

    @cached_property
    def n_units(self) -> int:
        return round(self.counts.sum())

    @property
    def weighted(self) -> bool:
        return self.n_units != len(self)

    def arm_size(self, arm: bool) -> int:
        n_treated = self.counts[self.treated].sum() if self.weighted else self.treated.sum()
        return int(n_treated) if arm else self.n_units - int(n_treated)

    def units(self, rows: Ints) -> "Sample":
        """One unit for each entry of ``rows``."""
        return replace(
            self,
            outcome=self.outcome[rows],
            treated=self.treated[rows],
            covariates=np.asfortranarray(self.covariates[rows]),
            strata=None if self.strata is None else self.strata[rows],
            bias_terms=None if self.bias_terms is None else self.bias_terms[rows],
            counts=np.ones(len(rows)),
            positions=self.positions[rows],
        )

    def unit_rows(self) -> Ints:
        """The row of each unit: each row's number, repeated by its count."""
        if self.weighted and self.n_units > MAX_REPEATED_ROWS:
            raise LimitError(
                f"This works unit by unit, and freq_weights sum to {self.n_units:,}; the limit is "
                f"{MAX_REPEATED_ROWS:,}. Matching with replacement and 'ai' have no such limit."
            )
        return np.repeat(np.arange(len(self)), self.counts.astype(np.intp))

    def without_source(self) -> "Sample":
        """A lighter copy to send to workers."""
        return replace(self, source=None)

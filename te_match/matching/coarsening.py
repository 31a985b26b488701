"""Cut covariates, or the propensity score, into bins that become strata."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.arrays import EPSILON, Floats, Ints
from te_match.common.checks import check_covariate, check_number, listed
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.sample import Sample
from te_match.exceptions import AssumptionWarning, OptionError
from te_match.matching.scores import PROPENSITY, Score

MAX_BINS = 1_000_000

# Up to this many edges, comparing with each is quicker than a binary search.
_FEW_EDGES = 64
_QUANTILES = re.compile(r"q([0-9]{1,18})")
_BINS_ADVICE = "a number of bins, a list of edges, quantiles as in 'q4', or True"


@dataclass(frozen=True)
class BinsMerged(Note):
    """The base class of the notes that a variable is cut more coarsely than was asked."""

    # None for the propensity score.
    variable: str | None

    short_label = "bins merged"
    warning = AssumptionWarning

    @property
    def kind(self) -> object:
        return (type(self), self.variable)

    @property
    def _name(self) -> str:
        return "the propensity score" if self.variable is None else repr(self.variable)


@dataclass(frozen=True)
class SingleBin(BinsMerged):
    """The user's edges all lie outside the variable's range."""

    advice = "Give edges within its range."

    @property
    def finding(self) -> str:
        return f"The edges for {self._name} leave all units in one bin, so they restrict no match."


@dataclass(frozen=True)
class TiedQuantiles(BinsMerged):
    """Several of a variable's quantiles are equal."""

    n_asked: int
    n_filled: int

    advice = "Give coarsen a list of edges, with one just above each common value."

    @property
    def finding(self) -> str:
        return (
            f"Tied values of {self._name} merge its {self.n_asked:,} quantile bins into "
            f"{self.n_filled:,}, so the strata are coarser than was asked."
        )


@dataclass(frozen=True)
class Bins:
    """A rule for one variable's bins. Each bin holds its lower edge."""

    # "width", "quantiles", or "edges" for the user's own.
    kind: str
    number: int
    given_edges: tuple[float, ...] = ()
    # Once a sample is cut: how many of the bins hold units, and whether any holds unequal values.
    n_filled: int | None = None
    mixes_values: bool = False

    def __str__(self) -> str:
        if self.kind == "edges":
            cuts = "cut at " + ", ".join(f"{edge:g}" for edge in self.given_edges)
            return f"{cuts}, which leaves a single bin" if self.n_filled == 1 else cuts
        if self.kind == "width":
            return f"in {self.number:,} equal bins"
        if self.n_filled is None or self.n_filled == self.number:
            return f"in {self.number:,} quantile bins"
        return f"in {counted(self.n_filled, 'quantile bin')}, merged from {self.number:,} by ties"

    def filled_by(self, values: Floats, codes: Ints) -> "Bins":
        """The same rule, with the record of how these values fell into its bins."""
        n_filled = np.count_nonzero(np.bincount(codes))
        one_of_each = np.empty(codes.max() + 1)
        one_of_each[codes] = values
        mixes_values = bool((values != one_of_each[codes]).any())
        return replace(self, n_filled=int(n_filled), mixes_values=mixes_values)

    def notes(self, variable: str | None) -> list[Note]:
        """A note, which warns, if the variable was cut more coarsely than was asked.

        Either the user's edges left a single bin, or tied values merged some quantile bins. There
        is no note if every bin holds just one distinct value, since the matches in that variable
        are then exact. ``variable`` is the covariate's name, or None for the propensity score.
        """
        if not self.mixes_values:
            return []
        if self.kind == "edges" and self.n_filled == 1:
            return [SingleBin(variable)]
        if self.kind == "quantiles" and self.n_filled and self.n_filled < self.number:
            return [TiedQuantiles(variable, self.number, self.n_filled)]
        return []

    def edges(self, values: Floats, counts: Floats) -> Floats:
        """The inner edges of the bins: the user's own, equally spaced ones, or quantiles.

        Each value stands for ``counts`` units. Quantiles interpolate linearly between order
        statistics, as numpy's default does, as if each value were repeated by its count.
        """
        if self.kind == "edges":
            return np.array(self.given_edges)
        steps = np.arange(1, self.number)
        if self.kind == "width":
            return values.min() + np.ptp(values) / self.number * steps
        order = np.argsort(values)
        units_so_far = np.cumsum(counts[order])

        def order_statistics(ranks: Floats) -> Floats:
            return values[order.take(np.searchsorted(units_so_far, ranks, "right"), mode="clip")]

        # Of n units, the j-th edge has the fractional rank (n - 1) j / number, counted from 0.
        rank, remainder = np.divmod((units_so_far[-1] - 1) * steps, self.number)
        below = order_statistics(rank)
        above = order_statistics(rank + 1)
        return below + (above - below) * (remainder / self.number)


@dataclass(frozen=True)
class Coarsening:
    """The rules of coarsened matching: which variables are cut into bins, and which stay whole.

    Factors and covariates with two values join the strata as they are.
    """

    # By the covariate's position.
    columns: Mapping[int, Bins]
    two_valued: tuple[int, ...]
    factors: tuple[str, ...]
    propensity: Bins | None

    @property
    def has_covariates(self) -> bool:
        return bool(self.columns or self.two_valued or self.factors)

    def notes(self, names: tuple[str, ...]) -> list[Note]:
        """A warning for each variable that is cut more coarsely than was asked."""
        notes = [n for column, bins in self.columns.items() for n in bins.notes(names[column])]
        if self.propensity is not None:
            notes += self.propensity.notes(None)
        return notes


def coarsened(
    sample: Sample, coarsening: Coarsening, score: Score | None, focal_arms: tuple[bool, ...]
) -> tuple[Sample, Coarsening]:
    """The sample with its strata subdivided by bins, and the rules with a record of their use.

    ``coarsening`` holds the rules for cutting each variable into bins, and is returned with a
    record of how many bins hold units. Units share a new stratum if they share their exact
    variables and every bin. ``score`` is the propensity score, if there is one, and its quantiles
    are taken within ``focal_arms``, the arms that look for matches. The strata without bins are
    kept too, so that a resample can be cut afresh.
    """
    uncut = sample.stratum if sample.uncut_strata is None else sample.uncut_strata
    coarsening, bins_by_variable = _cut(sample, coarsening, score, focal_arms)
    strata = uncut
    # Each variable's bin is one more digit of the stratum's number, which must not overflow.
    for codes in bins_by_variable:
        n_codes = int(codes.max()) + 1
        if (int(strata.max()) + 1) * n_codes > 2**62:
            strata = _renumbered(strata)
        strata = strata * n_codes + codes
    return replace(sample, strata=_renumbered(strata), uncut_strata=uncut), coarsening


def _cut(
    sample: Sample, coarsening: Coarsening, score: Score | None, focal_arms: tuple[bool, ...]
) -> tuple[Coarsening, list[Ints]]:
    """The rules with a record of how their bins were filled, and each row's bin in each variable.

    ``coarsening`` holds the rules for cutting each variable into bins. The list has an array of the
    rows' bin numbers for each variable. A factor's bins are its levels, and a covariate with two
    values has a bin for each. Other covariates, and the propensity ``score``, are cut at their
    rules' edges. The score's quantiles are those within ``focal_arms``, the arms that look for
    matches.
    """
    covariates = sample.covariates
    codes = [covariates.factors[name].codes for name in coarsening.factors]
    for column in coarsening.two_valued:
        values = covariates.values[:, column]
        codes.append((values > values.min()).astype(np.intp))
    columns = {}
    for column, bins in coarsening.columns.items():
        values = covariates.values[:, column]
        edges = bins.edges(values, sample.counts)
        # A value on an edge belongs above it, whatever rounding has done to either.
        magnitude = max(-values.min(), values.max()) if bins.kind == "width" else np.abs(edges)
        codes.append(_edges_passed(values, edges - 4 * EPSILON * magnitude))
        # Empty bins of equal width are normal and get no note, so their filling is not recorded.
        columns[column] = bins if bins.kind == "width" else bins.filled_by(values, codes[-1])
    if (rule := coarsening.propensity) is not None:
        assert score is not None
        rows = np.isin(sample.treated, focal_arms) | (rule.kind != "quantiles")
        edges = rule.edges(score.measured[rows], sample.counts[rows])
        codes.append(_edges_passed(score.measured + score.rounding, edges))
        rule = rule.filled_by(score.measured[rows], codes[-1][rows])
    return replace(coarsening, columns=columns, propensity=rule), codes


def _edges_passed(values: Floats, edges: Floats) -> Ints:
    """Each value's bin: the number of the rising edges that it equals or exceeds."""
    if len(edges) > _FEW_EDGES:
        return np.searchsorted(edges, values, "right")
    passed = np.zeros(len(values), dtype=np.uint8)
    for edge in edges:
        passed += values >= edge
    return passed.astype(np.intp)


def _renumbered(codes: Ints) -> Ints:
    """The codes renumbered from 0 without gaps, in the same order."""
    if codes.max() > 8 * len(codes):
        return np.asarray(pd.factorize(codes, sort=True)[0], dtype=np.intp)
    is_used = np.zeros(codes.max() + 1, dtype=bool)
    is_used[codes] = True
    return (np.cumsum(is_used) - 1)[codes]


def coarsening_from(option: Any, sample: Sample) -> Coarsening | None:
    """The user's option ``coarsen``, checked and resolved into rules; None for no coarsening.

    The option is True, for every covariate, or a mapping from the names of covariates, or of the
    propensity score, to their bins. Factors are never cut, and nor is a covariate with two values
    unless edges are given for it: they are matched exactly. Raises OptionError if the option is
    malformed, names an unknown variable or gives bins for a factor.
    """
    covariates = sample.covariates
    if isinstance(option, bool | np.bool_ | None):
        if not option:
            return None
        if not covariates.names:
            raise OptionError("coarsen would be ignored: the model has no covariates.")
        option = dict.fromkeys(covariates.terms, True)
    if not isinstance(option, Mapping) or not option:
        raise OptionError(
            "coarsen must be True, for every covariate, or {name: bins}, such as "
            f"{{'age': [25, 35], 'income': 'q4'}}; got {option!r}."
        )
    positions = covariates.positions_by_name()
    scores = [
        name for name in (PROPENSITY, sample.description.score) if name and name not in positions
    ]
    columns = {}
    two_valued = []
    factors = []
    propensity = None
    for name, value in option.items():
        check_covariate("coarsen", name, [*positions, *scores])
        bins = _bins_from(name, value, sample.n_units)
        if name in scores:
            if propensity is not None:
                raise OptionError(f"coarsen names the score twice, as {listed(scores)}. Keep one.")
            propensity = bins
        elif name in covariates.factors:
            if not isinstance(value, bool | np.bool_):
                raise OptionError(
                    f"{name!r} is a factor, so it cannot be cut into bins. To match on its levels, "
                    f"use exact={name!r}; to merge some of them, recode it first."
                )
            factors.append(name)
        else:
            for column in positions[name]:
                if bins.kind != "edges" and _is_two_valued(covariates.values[:, column]):
                    two_valued.append(column)
                else:
                    columns[column] = bins
    return Coarsening(columns, tuple(two_valued), tuple(factors), propensity)


def _is_two_valued(values: Floats) -> bool:
    """Whether there are at most two distinct values, found without sorting."""
    others = values != values[0]
    return not (others & (values != values[others.argmax()])).any()


def _bins_from(name: str, value: Any, n_units: int) -> Bins:
    """The rule for the variable ``name``, from the user's entry for it in ``coarsen``.

    True gives bins of equal width, as many as Sturges' rule sets for a sample of ``n_units``. An
    integer gives that number of bins of equal width. Text such as "q4" gives quantile bins. A list
    gives the edges, and any infinite edge is ignored. Anything else raises OptionError.
    """
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is True:
        return Bins("width", math.ceil(math.log2(n_units) + 1))  # Sturges' rule
    if isinstance(value, list | tuple | range) and len(value):
        edges = [edge for edge in value if edge not in (-math.inf, math.inf)]
        for edge in edges:
            check_number(f"Each edge in coarsen for {name!r}", edge)
        if not edges or (np.diff(value) <= 0).any():
            raise OptionError(
                f"The edges in coarsen for {name!r} must rise, and one must be finite; "
                f"got {value!r}."
            )
        return Bins("edges", len(edges) + 1, tuple(map(float, edges)))
    if isinstance(value, str) and (quantiles := _QUANTILES.fullmatch(value)):
        bins = Bins("quantiles", int(quantiles[1]))
    elif isinstance(value, Integral) and value is not False:
        bins = Bins("width", int(value))
    else:
        raise OptionError(f"coarsen for {name!r} must be {_BINS_ADVICE}; got {value!r}.")
    if not 2 <= bins.number <= MAX_BINS:
        raise OptionError(
            f"coarsen for {name!r} needs from 2 to {MAX_BINS:,} bins; got {value!r}. A single edge "
            "goes in a list, and exact= matches on equal values."
        )
    return bins

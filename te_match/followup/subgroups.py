"""Effects by level of a variable, with the covariance that shared matches give them."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from te_match.common.arrays import Floats, dot, sum_by
from te_match.common.checks import check_fraction, listed
from te_match.common.notes import Note, raise_warnings
from te_match.estimation.estimate import Estimate
from te_match.exceptions import AssumptionWarning, DataError, LimitError, SmallSampleWarning
from te_match.followup.variances import Joint, variances_for
from te_match.inference.base import Findings
from te_match.inference.cautions import VERY_FEW_UNITS
from te_match.inference.references import Normal, Student
from te_match.report.tables import bound_names, format_pvalue, number_format

if TYPE_CHECKING:
    from te_match.report.render import MatchSummary

MAX_SUBGROUPS = 200


class SubgroupResults:
    """The effect among each level's matched focal units. Every attribute returns a fresh copy."""

    def __init__(self, estimate: Estimate, found: Findings, by: Any) -> None:
        variances, design = variances_for(estimate, found, "subgroups"), estimate.design
        sample, rows = estimate.sample, design.focal_rows
        assert sample.source is not None
        codes, levels = sample.source.groups(by, sample.positions[rows], "by")
        name = by if isinstance(by, str) else getattr(by, "name", None) or "subgroup"
        if len(levels) > MAX_SUBGROUPS:
            raise LimitError(
                f"{name!r} has {len(levels):,} levels; the limit is {MAX_SUBGROUPS}. Group its "
                "values first, for example with pd.qcut."
            )
        level = np.full(len(sample), -1)
        level[rows] = codes
        mass = design.mass[rows]
        self._estimate, self._found, self._index = estimate, found, pd.Index(levels, name=name)
        self._effects = sum_by(codes, mass * estimate.effects) / sum_by(codes, mass)
        self._sizes = sum_by(codes, sample.counts[rows])
        self._joint = variances.of_groups([level == n for n in range(len(levels))], self._effects)
        self._notes = [*_crossing_notes(estimate, by, str(name)), *self._size_notes()]
        if found.accounts_for_score:
            self._notes.append(Note("", "These standard errors take the score as known."))
        raise_warnings(self._notes)

    @property
    def params(self) -> pd.Series:
        return self._series(self._effects)

    @property
    def bse(self) -> pd.Series:
        """NaN for a level with a single unit, or in a single cluster."""
        return self._series(np.sqrt(np.diag(self._joint.covariance)))

    @property
    def pvalues(self) -> pd.Series:
        """For the fitted null and alternative."""
        found = self._found
        return self._series(
            [own.pvalue(found.null, found.alternative) for own in self._references()]
        )

    @property
    def nobs(self) -> pd.Series:
        """Each level's number of matched focal units."""
        return self._series(self._sizes).astype(int)

    @property
    def equality_pvalue(self) -> float:
        """For the null that the levels with a standard error all have the same effect."""
        return _equality_pvalue(self._effects, self._joint)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        check_fraction("alpha", alpha)
        ends = [own.interval(alpha, self._found.alternative) for own in self._references()]
        return pd.DataFrame(ends, self._index.copy(), [0, 1])

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._joint.covariance.copy(), self._index.copy(), self._index.copy())

    def summary(self, alpha: float = 0.05) -> "MatchSummary":
        from te_match.report.design_summary import findings, texts
        from te_match.report.render import Grid, MatchSummary

        found, ends, name = self._found, self.conf_int(alpha).to_numpy(), str(self._index.name)
        number = number_format([*np.sort(self.bse), *self._effects])
        body = [
            [
                str(level),
                f"{size:,}",
                number(effect),
                number(error),
                format_pvalue(p),
                *map(number, own),
            ]
            for level, size, effect, error, p, own in zip(
                self._index, self.nobs, self._effects, self.bse, self.pvalues, ends, strict=True
            )
        ]
        header = [
            name,
            "matched",
            "coef",
            "std err",
            "p-value",
            *bound_names(alpha, {found.alternative}),
        ]
        equal = format_pvalue(self.equality_pvalue) or "not available"
        notes = [Note("", f"Inference: {found.label}. Test of equal effects: p-value {equal}.")]
        notes += [*self._notes, *(note for note in found.remarks if note.disqualifies)]
        grids = [Grid(header, body, "wrrrrrr")]
        title = f"{self._estimate.spec.estimand} on {self._estimate.outcome.name}, by {name}"
        return MatchSummary(title, grids, texts(notes), paper=(grids, findings(notes)))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(np.array(values, dtype=float), self._index.copy())

    def _references(self) -> list[Normal | Student]:
        return [
            Student(effect, error, freedom) if np.isfinite(freedom) else Normal(effect, error)
            for effect, error, freedom in zip(
                self._effects, self.bse, self._joint.freedom, strict=True
            )
        ]

    def _size_notes(self) -> list[Note]:
        notes, freedom = [], self._joint.freedom
        if (lone := np.isnan(freedom)).any():
            text = f"One unit or cluster gives no standard error: {listed(self._index[lone], 8)}."
            notes.append(Note("no standard error", text, SmallSampleWarning))
        if (few := np.isinf(freedom) & (self._sizes < VERY_FEW_UNITS)).any():
            text = (
                f"With under {VERY_FEW_UNITS} units, these levels' tests reject too often: "
                f"{listed(self._index[few], 8)}."
            )
            notes.append(Note("small subgroups", text, SmallSampleWarning, "Use fit('sandwich')."))
        return notes


def _equality_pvalue(effects: Floats, joint: Joint) -> float:
    """Wald's test; with finite degrees of freedom, Welch's (1951) F approximation to it."""
    known = np.flatnonzero(np.diag(joint.covariance) > 0)
    size = len(known) - 1
    if size < 1:
        return np.nan
    covariance = joint.covariance[np.ix_(known, known)]
    against_first = np.c_[-np.ones(size), np.eye(size)]
    gaps, spread = against_first @ effects[known], against_first @ covariance @ against_first.T
    sizes = np.sqrt(np.diag(covariance))
    if np.linalg.eigvalsh(covariance / np.outer(sizes, sizes))[0] < 1e-10:
        return np.nan
    statistic, precisions = gaps @ np.linalg.solve(spread, gaps), 1 / np.diag(covariance)
    shares = precisions / precisions.sum()
    doubt = np.sum((1 - shares) ** 2 / joint.freedom[known]) / (size * (size + 2))
    if not doubt:
        return float(special.chdtrc(size, statistic))
    return float(
        special.fdtrc(size, 1 / (3 * doubt), statistic / size / (1 + 2 * (size - 1) * doubt))
    )


def _crossing_notes(estimate: Estimate, by: Any, name: str) -> list[Note]:
    sample, design = estimate.sample, estimate.design
    assert sample.source is not None
    used, crossing = np.flatnonzero(design.unit_weights), 0.0
    # A variable that only the focal units have, such as the kind of treatment, cannot be crossed.
    with suppress(DataError):
        level = np.full(len(sample), -1)
        level[used] = sample.source.groups(by, sample.positions[used], "by")[0]
        for number in np.unique(level[design.focal_rows]):
            usage = design.usage_by(design.is_focal & (level == number))
            crossing += dot(sample.counts * (level != number), usage) / design.n_focal
    if not crossing:
        return []
    text = (
        f"{max(crossing, 0.001):.1%} of the matches cross the levels of {name}, so units are not "
        "compared within their own subgroup."
    )
    return [Note("matches cross", text, AssumptionWarning, "Add the variable to exact=.")]

"""Rothe's (2017) finite-sample interval, on components as in Ferman (2018)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from te_match.common.arrays import Floats, dot, sum_by
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.inference import cautions
from te_match.inference.base import Findings, Method
from te_match.inference.profile import Profile, Role, Wording
from te_match.inference.references import EqualTailed
from te_match.matching.graph import GroupMoments
from te_match.matching.specification import ARM_NOUNS

# A tail probability is not sought below the exponential of this.
_LOG_SMALLEST_LEVEL = -100.0


@dataclass(frozen=True)
class OtherCenter(Note):
    """Rothe's interval surrounds an estimate of its own. Every such fit has this note."""

    center: float
    estimate: float

    @property
    def short_label(self) -> str:
        return f"centred on {self.center:.5g}"

    @property
    def finding(self) -> str:
        if np.isclose(self.center, self.estimate, rtol=1e-5, atol=0):
            return "Rothe's interval assumes normal outcomes."
        return (
            f"Rothe's interval is centred on {self.center:.6g}, the estimate that weights each "
            f"component's matches equally, not on {self.estimate:.6g}. It assumes normal outcomes."
        )


@dataclass(frozen=True)
class SmallCells(Note):
    """The focal units, or some component's matches, are only two or three."""

    # More neighbours enlarge only the groups of matches.
    are_matches: bool

    short_label = "very conservative"
    finding = "Cells of two or three units make the interval very wide."

    @property
    def advice(self) -> str:
        return "Use more neighbours." if self.are_matches else ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Rothe(Method):
    """``"rothe"``: a conservative interval for normal outcomes, valid in finite samples.

    It is centred on the estimate that weights each component's distinct matches equally,
    which is in ``res.inference.tuning["center"]``.

    References
    ----------
    Rothe (2017), "Robust confidence intervals for average treatment effects under limited
    overlap", Econometrica 85.

    Ferman (2018), "Matching estimators with few treated and many control observations", MPRA
    Paper 85013.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=10, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data, n_neighbors=4)
    >>> res = model.fit(inference.Rothe())
    >>> res.conf_int().round(1).iloc[0].tolist()
    [-1.2, 0.7]
    """

    name: ClassVar[str] = "rothe"
    _profile: ClassVar[Profile] = Profile(
        position=130,
        description=Wording("the method of {}, adapted to matching", "Rothe 2017"),
        role=Role.FEW_UNITS,
        rank=110,
    )

    def _infer(self, estimate: Estimate) -> Findings:
        """Rothe's interval, from the means of independent groups of normal outcomes.

        The focal units, which look for matches, form one group. The matches of each component
        (units linked by shared matches) form another. The centre is the difference between the
        focal units' mean and the other groups' means, each weighted by its component's share of the
        focal units. Each group's variance is scaled by the Student critical value for its own size,
        which is conservative whatever the true variances are. So every group needs two units, and
        the method refuses otherwise. It also refuses the ATE and kernel matching.
        """
        cautions.require_one_focal_arm(estimate, self.name)
        cautions.require_variation(estimate, self.name)
        if estimate.spec.kernel is not None:
            raise self._refusal(
                "weights all the matches of a component equally, which would undo the kernel. "
                "Use 'sandwich' or 'efron'."
            )
        sample = estimate.sample
        reservoir_arm = estimate.spec.reservoir_arms[0]
        rows = np.flatnonzero(estimate.design.component >= 0)
        # The first group holds the focal units, and each other one a component's matches.
        group = np.where(
            sample.treated[rows] == reservoir_arm, estimate.design.component[rows] + 1, 0
        )
        groups = GroupMoments.of_rows(
            group, estimate.residuals[reservoir_arm][rows], sample.counts[rows]
        )
        if n_single := np.count_nonzero(groups.count < 2):
            advice = "n_neighbors=4 or more" if estimate.spec.n_neighbors else "'sandwich'"
            raise self._refusal(
                f"needs two {ARM_NOUNS[reservoir_arm]}s in every component, and {n_single:,} "
                f"of {len(groups.count) - 1:,} have one. Use {advice}."
            )
        weights = np.r_[1, -estimate.design.component_sizes / estimate.design.n_focal]
        center = (-1 if reservoir_arm else 1) * dot(weights, groups.mean)
        variances = weights**2 * groups.squares / (groups.count - 1) / groups.count
        df, df_of_group = np.unique(groups.count - 1, return_inverse=True)
        notes: list[Note] = [OtherCenter(float(center), estimate.value)]
        if df[0] < 3:
            notes.append(SmallCells(are_matches=bool(groups.count[1:].min() < 4)))
        return self._record(
            "Rothe's interval",
            "population",
            _StudentGroups(center, df, sum_by(df_of_group, variances)),
            notes + cautions.matching_notes(estimate),
            facts=[counted(len(groups.count) - 1, "component")],
            tuning={"center": center, "n_components": len(groups.count) - 1},
        )


@dataclass(frozen=True, eq=False)
class _StudentGroups(EqualTailed):
    """The error of a sum of group means, each with its own Student critical value."""

    # The distinct degrees of freedom, and the total variance of the groups that have each.
    df: Floats
    variances: Floats

    def critical(self, level: float, sign: int) -> float:
        """√(Σ t² variance), with t each group's critical value; negative for a level above 1/2."""
        values = special.stdtrit(self.df, level)
        return float(np.sign(0.5 - level) * np.sqrt(dot(values**2, self.variances)))

    def tail(self, error: float, sign: int) -> float:
        """The chance of an error of at least ``error``: the level whose critical value it is.

        That level has no closed form, so Brent's method inverts `critical` on the logarithm of the
        level, down to a tiny floor. The distribution is symmetric, so ``sign`` makes no difference,
        and the chance for a negative error is 1 less the chance for its absolute value.
        """
        from scipy.optimize import brentq

        def excess(log_level: float) -> float:
            return self.critical(np.exp(log_level), sign) - abs(error)

        if excess(np.log(0.5)) >= 0:
            return 0.5
        log_level = _LOG_SMALLEST_LEVEL
        if excess(log_level) > 0:
            log_level = brentq(excess, log_level, np.log(0.5), xtol=1e-13)
        return float(np.exp(log_level) if error > 0 else -np.expm1(log_level))

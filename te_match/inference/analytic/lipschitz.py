"""Armstrong and Kolesár's (2021) interval, which allows for the worst matching bias."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from te_match.common.arrays import Floats, dot, sum_by
from te_match.common.checks import check_covariate, check_number, listed
from te_match.common.notes import Note
from te_match.estimation.estimate import Estimate
from te_match.estimation.imbalance import imbalance, serving_arms
from te_match.exceptions import OptionError
from te_match.inference import cautions
from te_match.inference.analytic.abadie_imbens import AbadieImbens, unit_variances
from te_match.inference.analytic.transport import earth_movers_distance
from te_match.inference.base import Findings, Method
from te_match.inference.profile import Profile, Wording
from te_match.inference.references import Normal, Reference


@dataclass(frozen=True)
class SlopesLeftOut(Note):
    """The slopes do not name every covariate."""

    covariates: tuple[str, ...]

    short_label = "some slopes are 0"

    @property
    def finding(self) -> str:
        return f"The bound takes the outcome not to depend on {listed(self.covariates, 12)}."


@dataclass(frozen=True)
class BiasBoundedFromAbove(Note):
    """The transport problem behind the worst bias is too large to solve."""

    short_label = "bias bounded from above"
    finding = (
        "The sample is too large to find the worst bias exactly, so the interval uses an upper "
        "bound."
    )


@dataclass(frozen=True)
class SlopeOnScore(Note):
    """A single slope was given, and the matching distance is a score's."""

    short_label = "slope on the score"
    finding = "One slope bounds the outcome as a function of the score alone."
    advice = "Give {covariate: slope} to allow for the covariates."


class _Space(NamedTuple):
    """The rows as points, between which the mean outcome changes by at most their distance."""

    points: Floats
    # scipy's name for that distance.
    norm: str
    notes: list[Note]


@dataclass(frozen=True, kw_only=True, eq=False)
class Lipschitz(Method):
    """``"lipschitz"``: valid for every mean outcome that changes no faster than you say.

    The worst bias, ``tuning["max_bias"]``, is the earth mover's distance between the focal units
    and their weighted matches. The target is the effect given the sample's covariates.

    Parameters
    ----------
    slopes : float or dict
        The most that the unseen arm's mean outcome can change: for each unit of the matching
        distance, or ``{covariate: slope}`` for each unit of each covariate. The data cannot tell.

    References
    ----------
    Armstrong and Kolesár (2021), "Finite-sample optimal estimation and inference on average
    treatment effects under unconfoundedness", Econometrica 89.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.Lipschitz(slopes={"x": 2}))
    >>> res.conf_int().round(1).iloc[0].tolist()
    [-0.3, 0.3]
    """

    name: ClassVar[str] = "lipschitz"
    _profile: ClassVar[Profile] = Profile(
        position=170,
        description=Wording(
            "the method of {}, which allows for the worst bias under a bound that we set on the "
            "outcome's slopes",
            "Armstrong and Kolesár 2021",
        ),
        required_option="slopes",
    )
    _takes_sampling_weights: ClassVar[bool] = True

    slopes: Any = None

    def __post_init__(self) -> None:
        """Check that ``slopes`` is a non-negative number, or a mapping of such, and copy it."""
        super().__post_init__()
        if self.slopes is None:
            raise OptionError(
                "'lipschitz' needs slopes=: how fast the mean outcome can change, as one number "
                "for the matching distance or as {covariate: slope}. The data cannot choose them."
            )
        if hasattr(self.slopes, "items"):
            object.__setattr__(self, "slopes", dict(self.slopes))
        for slope in self.slopes.values() if isinstance(self.slopes, dict) else [self.slopes]:
            check_number("slopes (or each value of {covariate: slope})", slope)
            if slope < 0:
                raise OptionError(
                    f"slopes bound the size of a change, so none is negative; got {slope}."
                )
        if self.slopes == {}:
            raise OptionError("slopes names no covariate.")

    def _infer(self, estimate: Estimate) -> Findings:
        """Armstrong and Kolesár's interval, which allows for both noise and the worst bias.

        The estimate is a weighted sum of outcomes, through the matches and any bias regression. Its
        standard error comes from those weights and nearest-neighbour outcome variances. Each arm
        that supplies matches adds the largest bias that could arise if the mean outcome changes no
        faster than ``slopes`` allows, or an upper bound on it if the sample is too large to find it
        exactly.

        It refuses a user's own regressor, which hides the outcomes' weights, and a sample in which
        no outcome variance can be estimated.
        """
        cautions.require_variation(estimate, self.name)
        if estimate.adjustment and not estimate.adjustment.regression.has_implied_weights:
            raise self._refusal("needs the outcomes' weights, which a regressor of your own hides.")
        design = estimate.design
        counts = estimate.sample.counts
        points, norm, notes = self._space(estimate)
        weights = design.unit_weights
        max_bias = 0.0
        for arm in serving_arms(estimate):
            # The focal units' weights, and the negatives of their matches' in this arm.
            contrast = imbalance(estimate, arm)
            regression_weights = np.zeros(len(counts))
            if arm in estimate.fits:
                regression_weights = estimate.fits[arm].implied_weights(counts * contrast)
            weights = weights + regression_weights
            arm_bias = self._worst_bias(
                estimate, points, counts * (contrast - regression_weights), norm
            )
            if arm_bias is None:
                arm_bias = _bound_on_worst_bias(
                    estimate, arm, points, counts * regression_weights, norm
                )
                notes.append(BiasBoundedFromAbove())
            max_bias += float(arm_bias / design.n_focal)
        variances = unit_variances(AbadieImbens(conditional=True), estimate, weights != 0)
        std_error = float(np.sqrt(dot(counts * weights**2, variances)) / design.n_focal)
        if np.isnan(std_error):
            raise self._refusal("has no variance to estimate: no stratum has two units of an arm.")
        return self._record(
            "Armstrong-Kolesár",
            "sample",
            _WorstCase(estimate.value, std_error, max_bias),
            [*dict.fromkeys(notes), *cautions.large_sample_notes(estimate, score_adjusted=True)],
            std_error=std_error,
            facts=[f"bias of up to {max_bias:.4g}"],
            tuning={"max_bias": max_bias},
            allowance=max_bias,
        )

    def _space(self, estimate: Estimate) -> _Space:
        """The rows as points, scaled so that their distance bounds the change in the mean outcome.

        A single slope multiplies the coordinates that the units were matched on, and the distance
        is Euclidean. A slope for each covariate multiplies that covariate, and the distance sums
        the absolute differences. A column takes the slope for its own name, or else for its term
        in the formula, or else 0, which gets a note.

        The result has the points, scipy's name for the distance, and any notes.
        """
        cells = estimate.design.cells
        covariates = estimate.sample.covariates
        if not isinstance(self.slopes, Mapping):
            if estimate.spec.takes_whole_strata and covariates.names:
                raise self._refusal(
                    "has no distance for a single slope to apply to, since units are matched to "
                    "whole strata. Give slopes={covariate: slope}."
                )
            notes: list[Note] = [SlopeOnScore()] if estimate.spec.metric.score else []
            return _Space(self.slopes * cells.points.coordinates[cells.of_row], "euclidean", notes)
        known = dict.fromkeys([*covariates.terms, *covariates.names])
        for name in self.slopes:
            check_covariate("slopes", name, known)
        columns = list(zip(covariates.names, covariates.terms, strict=True))
        slopes = np.array(
            [self.slopes.get(name, self.slopes.get(term, 0)) for name, term in columns]
        )
        absent = [name for name, term in columns if not {name, term} & set(self.slopes)]
        notes = [SlopesLeftOut(tuple(absent))] if absent else []
        # If every slope is 0, one column of zeros still gives the points a coordinate.
        used = np.flatnonzero(slopes) if slopes.any() else [0]
        return _Space(covariates.values[:, used] * slopes[used], "cityblock", notes)

    def _worst_bias(
        self, estimate: Estimate, points: Floats, mass: Floats, norm: str
    ) -> float | None:
        """The largest Σ mass * g(point) over functions g with a slope of at most 1 in ``norm``.

        g stands for the unknown mean outcome, and ``mass`` is each row's signed weight in the
        estimate's bias, so this is the worst bias times the number of units whose effects are
        averaged. By Kantorovich-Rubinstein duality, the answer is the earth mover's distance
        between the positive and negative masses. The mean outcome may differ by any amount between
        exact strata, so each stratum is solved apart. Unless the masses cancel within each stratum,
        the bias has no bound and the method refuses. The result is None if a stratum is too large
        to solve.
        """
        rows = np.flatnonzero(mass)
        strata = estimate.sample.strata
        rows_by_stratum = [rows]
        if strata is not None:
            if np.abs(sum_by(strata, mass)).sum() > 1e-7 * np.abs(mass).sum():
                raise self._refusal(
                    "has no bound here: the linear bias regression compares units across strata. "
                    "Use bias_model='flexible', or no adjustment."
                )
            rows = rows[np.argsort(strata[rows], kind="stable")]
            rows_by_stratum = np.split(rows, np.flatnonzero(np.diff(strata[rows])) + 1)
        total = 0.0
        for in_stratum in rows_by_stratum:
            if (
                distance := earth_movers_distance(points[in_stratum], mass[in_stratum], norm)
            ) is None:
                return None
            total += distance
        return total


def _bound_on_worst_bias(
    estimate: Estimate, arm: bool, points: Floats, regression_mass: Floats, norm: str
) -> float:
    """An upper bound on the earth mover's distance from the focal units to their matches in an arm.

    That distance gives the worst bias, and this bound serves when the sample is too large to find
    it. The distance is the cost of the cheapest transport plan, so the cost of any plan bounds it.
    This plan moves the weight of each focal unit (one that looks for matches) to its own matches.
    It moves ``regression_mass``, the further signed weight that the bias regression gives each row,
    through one central hub. A move costs the weight moved times the distance in ``norm`` between
    the rows' ``points``.
    """
    design = estimate.design
    matches = design.matches
    n_nodes = len(matches.count)
    # Matches link nodes of interchangeable rows. Under a score, a node's rows differ in their
    # covariates, so each goes through the node's centre.
    centres = np.column_stack([sum_by(matches.node, design.mass * x, n_nodes) for x in points.T])
    centres /= np.where(matches.mass > 0, matches.mass, 1)[:, None]
    is_other_arm = np.zeros(n_nodes, dtype=bool)
    is_other_arm[matches.node] = estimate.sample.treated != arm
    leads_into_arm = is_other_arm[matches.pairs.source]
    source, target, _ = matches.pairs.select(leads_into_arm)
    flows = matches.mass[source] * matches.mass[target] * matches.shares()[leads_into_arm]
    row_mass = np.abs(estimate.sample.counts * imbalance(estimate, arm))
    hub = np.average(points, axis=0, weights=row_mass)
    legs = (
        (flows, centres[source] - centres[target]),
        (row_mass, points - centres[matches.node]),
        (np.abs(regression_mass), points - hub),
    )
    order = {"euclidean": 2, "cityblock": 1}[norm]
    return sum(dot(mass, np.linalg.norm(steps, order, axis=1)) for mass, steps in legs)


@dataclass(frozen=True, eq=False)
class _WorstCase(Reference):
    """A normal error whose mean may be anywhere within ``max_bias`` of 0."""

    std_error: float
    max_bias: float

    def pvalue(self, null: float, alternative: str) -> float:
        """The largest p-value of ``null`` that any bias within the bound would give."""
        error = self.center - null
        normal = Normal(0.0, self.std_error)
        if alternative != "two-sided":
            return normal.tail((error if alternative == "greater" else -error) - self.max_bias, 1)
        return min(1.0, sum(normal.tail(abs(error) + sign * self.max_bias, 1) for sign in (-1, 1)))

    def margin_of_error(self, alpha: float, side: int, alternative: str) -> float:
        """The interval's half-width: the worst bias plus z standard errors, on either ``side``.

        For a one-sided interval z is the usual normal critical value. For a two-sided one, the
        worst bias b leaves one end z standard errors away and the other z + 2b / std_error. Brent's
        method finds the z at which those two tails sum to ``alpha``, which lies between the
        one-sided and the two-sided critical values.
        """
        from scipy.optimize import brentq

        z = -special.ndtri(alpha)
        if alternative == "two-sided" and self.std_error:
            shift = 2 * self.max_bias / self.std_error
            z = brentq(
                lambda trial_z: special.ndtr(-trial_z) + special.ndtr(-trial_z - shift) - alpha,
                z - 0.1,
                0.1 - special.ndtri(alpha / 2),
                xtol=1e-14,
            )
        return self.max_bias + z * self.std_error

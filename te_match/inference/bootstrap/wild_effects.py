"""Wild bootstraps that flip the signs of the unit-level effects' residuals."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from te_match.common.arrays import Floats, effective_size, sum_by
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.estimation.estimate import Estimate
from te_match.exceptions import InvalidBootstrapWarning
from te_match.inference import cautions
from te_match.inference.analytic.abadie_imbens import plain_std_error
from te_match.inference.analytic.variance_parts import effects_sum_of_squares, noise_coefficients
from te_match.inference.base import Findings, Resampling
from te_match.inference.bootstrap.shared_draws import wild_sums
from te_match.inference.profile import MainRow, Profile, Role, Wording
from te_match.inference.references import Bootstrap, Reference, Student
from te_match.matching.specification import ARM_NOUNS

# 'wild-component' refuses if one component holds more than this share of the focal units.
_DOMINANT_SHARE = 0.5


@dataclass(frozen=True)
class IgnoresSharedMatches(Note):
    """Matches are shared, and the bootstrap takes the units' effects to be independent."""

    warning = InvalidBootstrapWarning
    advice = "Use 'wild-component' or 'ai'."

    # The arm that supplies the matches.
    arm: bool
    missing_variance: float
    # Its share of the Abadie-Imbens variance.
    share: float

    @property
    def short_label(self) -> str:
        return f"too narrow: shared {ARM_NOUNS[self.arm]}s"

    @property
    def finding(self) -> str:
        """The sentence on the variance that is left out, with its size unless that is negative."""
        text = (
            f"This bootstrap leaves out the variance that comes from shared {ARM_NOUNS[self.arm]}s"
        )
        if self.share < 0:
            return f"{text}."
        return (
            f"{text}, here {self.missing_variance:.4g} or {self.share:.0%} of the Abadie-Imbens "
            "variance."
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _SignFlips(Resampling):
    """The base class of the wild bootstraps that give random signs to centred unit effects."""

    def _centred_effects(self, estimate: Estimate) -> Floats:
        """Each focal unit's effect less the estimate, divided by the number of those units.

        It refuses the ATE, and a sample too small for a variance.
        """
        cautions.require_one_focal_arm(estimate, self.name)
        cautions.require_variation(estimate, self.name)
        return (estimate.effects - estimate.value) / estimate.design.n_focal

    def _random_sign_sums(self, terms: Floats) -> Floats:
        """The draws of the sum of the terms, each with an independent random sign."""
        return self._draw(partial(wild_sums, terms, "rademacher"), len(terms))


@dataclass(frozen=True, kw_only=True, eq=False)
class WildTreated(_SignFlips):
    """``"wild-treated"``: a wild bootstrap with one random sign for each matched unit's effect.

    Its interval is too narrow when matches are shared. It is here to reproduce published results.

    References
    ----------
    Ferman (2018), "Matching estimators with few treated and many control observations", MPRA
    Paper 85013.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):  # it warns of shared matches
    ...     res = model.fit(inference.WildTreated(rng=0))
    >>> print(f"{res.bse.item():.2f}")
    0.14
    """

    name: ClassVar[str] = "wild-treated"
    _profile: ClassVar[Profile] = Profile(
        position=150,
        description=Wording(
            "a wild bootstrap that gave one random sign to each unit's matched difference"
        ),
    )

    def _infer(self, estimate: Estimate) -> Findings:
        """The findings from giving each focal unit's centred effect its own random sign.

        A focal unit is one that looks for matches. The signs treat their effects as independent,
        which is false if they share matches. The findings are then marked invalid, and a note gives
        what is missed: the Abadie-Imbens variance less that of independent effects.
        """
        estimate = estimate.by_unit()
        draws = self._random_sign_sums(self._centred_effects(estimate))
        notes: list[Note] = []
        missing_variance = 0.0
        if noise_coefficients(estimate.design, conditional=False).any():
            full_variance = plain_std_error(estimate) ** 2
            missing_variance = (
                full_variance - effects_sum_of_squares(estimate) / estimate.design.n_focal**2
            )
            share = missing_variance / full_variance if full_variance else 0.0
            notes.append(
                IgnoresSharedMatches(estimate.spec.reservoir_arms[0], missing_variance, share)
            )
        return self._record(
            "Wild bootstrap, by focal unit",
            "population",
            Bootstrap(estimate.value, draws),
            notes + cautions.large_sample_notes(estimate),
            std_error=draws.std(ddof=1),
            draws=draws,
            tuning={"missing_variance": missing_variance},
            is_invalid=bool(notes),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class WildComponent(_SignFlips):
    """``"wild-component"``: one sign for each set of focal units that share matches.

    With few or uneven components, their residuals are scaled up and the interval is Student's.

    References
    ----------
    Ferman (2018), "Matching estimators with few treated and many control observations", MPRA
    Paper 85013.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.WildComponent(rng=0))
    >>> print(f"{res.bse.item():.2f}")
    0.16
    """

    name: ClassVar[str] = "wild-component"
    _profile: ClassVar[Profile] = Profile(
        position=50,
        description=Wording(
            "a wild bootstrap that gave one random sign to each component, or set of units linked "
            "by shared matches"
        ),
        role=Role.MANY_UNITS,
        rank=60,
        main_row=MainRow.BOOTSTRAP,
    )

    def _unproven(self, estimate: Estimate, findings: Findings) -> str:
        return "this bootstrap"

    def _infer(self, estimate: Estimate) -> Findings:
        """The findings from a wild cluster bootstrap whose clusters are the components.

        A component is a set of units linked by shared matches, so different components' effects are
        independent. Each one's total of centred effects gets one random sign. If they are few or
        uneven, each total is divided by one less its share of the units, as in the jackknife, and
        the interval is Student's, with degrees of freedom from their effective number.
        """
        estimate = estimate.by_unit()
        residuals = self._centred_effects(estimate)
        design = estimate.design
        terms = sum_by(design.component[design.focal_rows], residuals)
        shares = design.component_sizes / design.n_focal
        if shares.max() > _DOMINANT_SHARE:
            raise self._refusal(
                f"needs several components, but shared matches link {shares.max():.0%} of the "
                "units into one. Use 'sandwich' or 'ai', or fewer neighbours."
            )
        notes = cautions.few_component_notes(estimate, cautions.FewComponentsToResample)
        df = None
        if notes:
            # Centring takes most from the largest components, whose terms weigh most.
            terms = terms / (1 - shares)
            df = max(effective_size(shares**1.5) - 1, 1.0)
        draws = self._random_sign_sums(terms)
        std_error = float(draws.std(ddof=1))
        reference: Reference = Bootstrap(estimate.value, draws)
        if df is not None:
            reference = Student(estimate.value, std_error, df)
        return self._record(
            "Wild bootstrap, by component",
            "population",
            reference,
            notes + cautions.large_sample_notes(estimate),
            std_error=std_error,
            draws=draws,
            facts=[counted(len(terms), "component")],
            tuning={"n_components": len(terms)},
            degrees_of_freedom=df,
        )

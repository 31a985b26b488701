"""The variance of the estimate as a weighted sum of outcomes, with Student's t."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from te_match.common.checks import check_flag
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.inference import cautions
from te_match.inference.analytic.linearisation import Linearisation
from te_match.inference.analytic.two_samples import TwoSamples
from te_match.inference.base import Clustered, Findings, clusters_for
from te_match.inference.diagnosis import allowance_notes
from te_match.inference.profile import Profile, Role, Wording
from te_match.inference.survey import clusters_in_words, survey_notes


@dataclass(frozen=True, kw_only=True, eq=False)
class Sandwich(Clustered):
    """``"sandwich"``: the variance from each outcome's implied weight and its residual.

    The interval is Student's, with few degrees of freedom when few units carry the weight. For a
    crude comparison the variance is the textbook one: Welch's, Greenwood's or a survey's.

    Parameters
    ----------
    cluster : str or array, optional
        A column's name, or a label for each row of the data. By default, the model's clusters.
        They count within the model's ``survey_strata``, if it has any.
    conditional : bool
        Target the effect given this sample's covariates, not the population's.

    References
    ----------
    Bell and McCaffrey (2002), "Bias reduction in standard errors for linear regression with
    multi-stage samples", Survey Methodology 28.

    Examples
    --------
    >>> from te_match import MatchATET, inference, simulation
    >>> data = simulation.FermanDesign(n_treated=100, n_controls=1000).sample(0)
    >>> model = MatchATET.from_formula("y ~ d | x", data)
    >>> res = model.fit(inference.Sandwich(conditional=True))
    >>> print(f"{res.bse.item():.2f}")
    0.15
    """

    name: ClassVar[str] = "sandwich"
    _profile: ClassVar[Profile] = Profile(
        position=160,
        description=Wording("a sandwich variance and Student's t"),
        role=Role.ANY_SIZE,
        rank=10,
        merit="it allows for shared matches, any bias regression and uneven weights",
        is_in_fixed_main=True,
    )
    _takes_sampling_weights: ClassVar[bool] = True
    _takes_pseudo_outcomes: ClassVar[bool] = True
    _takes_mixed_designs: ClassVar[bool] = True
    _takes_crude: ClassVar[bool] = True

    conditional: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("conditional", self.conditional)

    def _unproven(self, estimate: Estimate, findings: Findings) -> str | None:
        return None if estimate.spec.is_crude else "the sandwich variance"

    def _caveat(self, findings: Sequence[Findings]) -> Wording | None:
        if any(row.allowance for row in findings):
            return Wording("The standard error allows for leftover bias.")
        return None

    def _linearise(self, estimate: Estimate) -> Linearisation | TwoSamples:
        """The estimate as a sum of influence terms, within this method's clusters."""
        clusters = clusters_for(self, estimate.sample)
        if estimate.spec.is_crude:
            if self.conditional:
                raise self._refusal("has no covariates to condition on. Leave out conditional.")
            return TwoSamples(estimate, clusters)
        if clusters is None:
            return Linearisation(estimate, None, self.conditional)
        return Linearisation(estimate, clusters.codes, self.conditional, clusters.stratum)

    def _infer(self, estimate: Estimate) -> Findings:
        """The sandwich standard error of the estimate, with Student's interval and notes.

        The estimate's error is written as a sum of influence terms, one for each unit. Their
        squares, totalled first within any clusters, give the variance and its degrees of freedom.
        The note that an estimated score is taken as known is left out if a regression adjusts for
        every covariate. The method refuses if too few units are independent to give a variance.
        """
        cautions.require_variation(estimate, self.name)
        linearisation = self._linearise(estimate)
        influence = linearisation.influence(DIFFERENCE)
        if np.isnan(influence.df):
            raise self._refusal(
                "has no variance to estimate: all matched units are in one small stratum. "
                "Coarsen exact=, or raise n_neighbors."
            )
        notes = cautions.constant_effects(estimate)
        label = "Sandwich"
        if isinstance(linearisation, TwoSamples):
            label = "Welch" if linearisation.is_welch else label
        elif estimate.adjustment is None or not estimate.adjustment.covers(estimate.sample):
            notes += cautions.matching_notes(
                estimate, score_adjusted=linearisation.score_is_a_regression
            )
        notes += allowance_notes(estimate, influence.std_error, influence.allowance)
        notes += cautions.degrees_of_freedom_notes(influence.df)
        tuning = {}
        facts = []
        if (clusters := clusters_for(self, estimate.sample)) is not None:
            label += ", clustered"
            tuning["n_clusters"] = len(np.unique(clusters.codes[estimate.design.unit_weights > 0]))
            facts.append(clusters_in_words(clusters, tuning["n_clusters"]))
            notes += survey_notes(clusters, estimate.sample)
        return self._record(
            f"{label}, conditional" if self.conditional else label,
            "sample" if self.conditional else "population",
            influence.reference,
            notes,
            std_error=influence.std_error,
            facts=facts,
            tuning=tuning | {"df": influence.df},
            degrees_of_freedom=influence.df if np.isfinite(influence.df) else None,
            allowance=influence.allowance,
        )

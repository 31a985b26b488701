"""The findings of a method of inference for each comparison of several arms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from te_match.common.arrays import Bools, effective_size, sum_by
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.sample import Clusters
from te_match.estimation.arms import ArmComparison, ArmEstimates
from te_match.estimation.estimate import DIFFERENCE, Estimate
from te_match.exceptions import NotApplicableError, OptionError
from te_match.inference import cautions
from te_match.inference.analytic.abadie_imbens import DEFAULT_NEIGHBORS, AbadieImbens
from te_match.inference.analytic.sandwich import Sandwich
from te_match.inference.arm_terms import ArmTerms, NeighborTerms, SandwichTerms, WildTerms
from te_match.inference.base import Findings, Method, Refusal, clusters_for
from te_match.inference.bootstrap.combinations import few_in_one_arm_notes
from te_match.inference.bootstrap.multiplier_notes import (
    NeedsBiasAdjustment,
    few_group_notes,
)
from te_match.inference.bootstrap.multipliers import Wild
from te_match.inference.diagnosis import allowance_notes
from te_match.inference.following import for_several, is_test
from te_match.inference.influence import Influence, Units
from te_match.inference.registry import Auto
from te_match.inference.survey import clusters_in_words, survey_notes
from te_match.matching.overlap import overlap_notes
from te_match.matching.scores import PROPENSITY

_INSTEAD = "Use 'sandwich', 'ai' or 'wild'."


def method_for_arms(method: Method) -> Method:
    """The method itself, or the one that it stands for; a `Refusal` if that takes only two arms."""
    method = for_several(method)
    if isinstance(method, Auto):
        method = method.candidates()[Sandwich.name]
    if is_test(method):
        raise Refusal(
            method.name,
            "rearranges outcomes within the matched sets of two arms. Here each arm has matched "
            f"sets of its own, so no one arrangement serves a comparison. {_INSTEAD}",
        )
    if not isinstance(method, Sandwich | AbadieImbens | Wild):
        raise Refusal(method.name, f"covers two arms only. {_INSTEAD}")
    if isinstance(method, AbadieImbens) and method.homoskedastic:
        raise Refusal(
            method.name,
            "pools one variance from the pairs of two arms, and so does not take "
            "homoskedastic=True for several.",
        )
    if isinstance(method, Sandwich) and method.conditional:
        raise Refusal(
            method.name,
            "takes conditional=True only with two arms. Use fit('ai', conditional=True).",
        )
    return method


def terms_by(method: Method, estimates: ArmEstimates) -> ArmTerms:
    """The influence terms of the arms' figures, by a method that `method_for_arms` has passed."""
    design = estimates.design
    if isinstance(method, AbadieImbens):
        if method.known_score and design.spec.metric.score != PROPENSITY:
            raise OptionError("known_score would be ignored: it needs metric='propensity'.")
        return NeighborTerms(estimates, None, method)
    clusters = clusters_for(method, design.sample)
    if isinstance(method, Wild):
        return WildTerms(estimates, clusters, method)
    return SandwichTerms(estimates, clusters)


@dataclass(frozen=True, eq=False)
class ComparisonTerms:
    """One comparison's `Linearised`, whose two arms are a level and the reference."""

    terms: ArmTerms
    comparison: ArmComparison

    @property
    def units(self) -> Units:
        return self.terms.units

    @property
    def clusters(self) -> Clusters | None:
        return self.terms.clusters

    def influence(self, slopes: dict[bool, float], members: Bools | None = None) -> Influence:
        return self.terms.influence(self.comparison.weights(slopes))

    def by_sandwich(self) -> "ComparisonTerms":
        """The same comparison with the sandwich's terms, from which `joint` takes correlations."""
        terms = self.terms
        if isinstance(terms, NeighborTerms) and terms.method.conditional:
            raise NotApplicableError(
                "Results for several arms cannot be joined after conditional=True. Fit them "
                "without it."
            )
        if not isinstance(terms, SandwichTerms):
            terms = SandwichTerms(terms.estimates, terms.clusters)
        return replace(self, terms=terms)


@dataclass(frozen=True, eq=False)
class ArmInference:
    """One method's terms for all the arms. It gives `apply_method` each comparison's findings."""

    method: Method
    terms: ArmTerms

    def linearise(self, estimate: Estimate) -> ComparisonTerms:
        assert isinstance(estimate, ArmComparison)
        return ComparisonTerms(self.terms, estimate)

    def infer(self, estimate: Estimate) -> Findings:
        """The standard error and the interval of one comparison, with the method's own notes."""
        linearisation = self.linearise(estimate)
        influence = linearisation.influence(DIFFERENCE)
        method = self.method
        if np.isnan(influence.df) and not isinstance(method, AbadieImbens):
            raise Refusal(
                method.name,
                "has no variance to estimate: the population is one unit or cluster, or small "
                "strata link all its units. Coarsen exact=, or widen any caliper.",
            )
        notes = [*self._notes(linearisation.comparison, influence), *self._notes_on_arms()]
        tuning: dict[str, Any] = {}
        facts = []
        label = Wild.label if isinstance(method, Wild) else "Sandwich"
        is_conditional = getattr(method, "conditional", False)
        if isinstance(method, AbadieImbens):
            label = "Clustered on the matched set"
            if estimate.spec.replace or is_conditional:
                label = "Abadie-Imbens, robust"
                tuning["variance_neighbors"] = method.variance_neighbors or DEFAULT_NEIGHBORS
                facts.append(counted(tuning["variance_neighbors"], "neighbour"))
        elif (clusters := self.terms.clusters) is not None:
            label += ", clustered"
            is_used = self.terms.estimates.design.unit_weights > 0
            tuning["n_clusters"] = len(np.unique(clusters.codes[is_used]))
            facts.append(clusters_in_words(clusters, tuning["n_clusters"]))
            notes += survey_notes(clusters, estimate.sample)
        df = influence.df if np.isfinite(influence.df) else None
        return method._record(
            f"{label}, conditional" if is_conditional else label,
            "sample" if is_conditional else "population",
            influence.reference,
            notes,
            std_error=influence.std_error,
            draws=influence.draws,
            facts=facts,
            tuning=tuning if df is None else tuning | {"df": df},
            degrees_of_freedom=df,
            allowance=influence.allowance,
            terms=linearisation,
        )

    def _notes(self, comparison: ArmComparison, influence: Influence) -> list[Note]:
        """The method's doubts about one comparison, whose controls are the reference's units."""
        design = self.terms.estimates.design
        notes = cautions.constant_effects(comparison)
        adjustment = comparison.adjustment
        is_covered = adjustment is not None and adjustment.covers(design.sample)
        is_sandwich = isinstance(self.method, Sandwich)
        if design.spec.matched_score is not None and not (is_sandwich and is_covered):
            notes.append(cautions.ScoreTakenAsKnown(PROPENSITY))
        if is_sandwich:
            notes += allowance_notes(comparison, influence.std_error, influence.allowance)
            return notes + cautions.degrees_of_freedom_notes(influence.df)
        sizes = design.arms.totals(design.sample.counts * (design.unit_weights > 0))
        smaller = min(comparison.compared, design.reference, key=sizes.__getitem__)
        if sizes[smaller] < cautions.FEW_UNITS:
            kind = cautions.FewControls if smaller == design.reference else cautions.FewTreated
            notes.append(kind(float(sizes[smaller]), can_permute=False))
        else:
            notes += cautions.shared_match_notes(comparison)
        if isinstance(self.terms, WildTerms):
            notes += _multiplier_notes(self.terms, comparison, influence)
        return notes

    def _notes_on_arms(self) -> list[Note]:
        """The notes on each arm's overlap with the population, and on its outcome variances."""
        design = self.terms.estimates.design
        clusters = clusters_for(self.method, design.sample)
        notes = self.terms.variance_notes() if isinstance(self.terms, NeighborTerms) else []
        for number, level in enumerate(design.levels):
            if number != design.target:
                overlap = overlap_notes(level, None if clusters is None else clusters.codes)
                notes += design.arms.about(number, overlap)
        return list(dict.fromkeys(notes))


def _multiplier_notes(
    terms: WildTerms, comparison: ArmComparison, influence: Influence
) -> list[Note]:
    """The wild bootstrap's doubts: too few multipliers, or a regression that moves the estimate."""
    sample = comparison.sample
    notes: list[Note] = []
    if (group := terms.units.group) is not None:
        mass = np.abs(influence.weights) * sample.counts
        totals = sum_by(group, mass)
        number = terms.units.df_within_strata(effective_size(totals), totals)
        notes += few_group_notes(number, terms.clusters is not None, comparison.design.n_focal)
    if not any(note.warning for note in notes):
        weights = np.abs(influence.weights)
        notes = few_in_one_arm_notes(sample, terms.clusters, weights) or notes
    correction = terms.correction(comparison.weights(DIFFERENCE))
    if abs(correction) > influence.std_error / 2 > 0:
        notes.append(NeedsBiasAdjustment(correction))
    return notes

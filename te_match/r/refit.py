"""Repeat one fit in R, with as little of our own work as R needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, sum_by
from te_match.estimation.estimate import Estimate
from te_match.exceptions import NotApplicableError
from te_match.inference.analytic.abadie_imbens import DEFAULT_NEIGHBORS, AbadieImbens
from te_match.inference.base import apply_method
from te_match.inference.cautions import lone_unit
from te_match.matching.design import MatchedDesign
from te_match.matching.pairing import ties_were_broken
from te_match.matching.scores import PROPENSITY
from te_match.r import translation
from te_match.r.session import RMatch, call, run_match
from te_match.report.rows import row_pairs
from te_match.results.statistic import RCode
from te_match.results.study import Fit

TOLERANCE = 1e-8
_UNEXPLAINED = "No known difference from R explains this; suspect a fault."

# From R's pairs: the mean of the units' effects, and the term that their spread adds to the
# variance. As in Match with replacement, each of the unmatched counts there with an effect of 0.
_EFFECTS = """function(treated, control, focal, weight, for_treated, for_controls, n_sought) {
    gap <- function(y) y[treated] - y[control]
    effect <- rowsum(weight * ifelse(focal == treated, gap(for_treated), gap(for_controls)), focal)
    padded <- c(effect, numeric(n_sought - length(effect)))
    c(mean(effect), sum((padded - mean(effect))^2) / n_sought^2)
}"""


class Row(NamedTuple):
    """One quantity as we have it (``ours``) and as R has it (``theirs``)."""

    ours: float
    theirs: float
    difference: float
    agrees: bool
    # What R worked out for itself, and what it was given for that.
    computed: tuple[str, ...]
    handed: tuple[str, ...]
    notes: tuple[str, ...] = ()


class _UnitEffects(NamedTuple):
    """The mean of the focal units' effects, and what their spread adds to its variance."""

    mean: float
    variance_term: float


@dataclass(frozen=True, eq=False)
class Refit:
    """One estimate repeated by R's ``Match``, which is run once for all of its subgroups."""

    fit: Fit

    @cached_property
    def estimate(self) -> Estimate:
        """The estimate with a row for each unit, as R needs: frequency weights are expanded."""
        return self.fit.estimate.by_unit()

    @cached_property
    def method(self) -> AbadieImbens:
        """The Abadie-Imbens variance nearest to the fitted method, among those that R has."""
        method = self.fit.found.method
        if not isinstance(method, AbadieImbens):
            method = AbadieImbens()
        if not translation.r_has_regression(self.estimate):
            method = replace(method, homoskedastic=False)
        return replace(method, known_score=self.estimate.spec.metric.score == PROPENSITY)

    @cached_property
    def in_r(self) -> tuple[RMatch, tuple[str, ...]]:
        """What R's ``Match`` returned, and in words what it was handed to match on."""
        arguments, rows = translation.match_arguments(self.estimate, self.method)
        ours = translation.handed_for_matching(self.estimate.design, arguments)
        return run_match(arguments).renumbered(rows), (self.fit.study.rows_in_words, *ours)

    def rows(self, fit: Fit) -> dict[str, Row]:
        """The rows that compare a fit with R, by quantity: estimate, std_error and pairs.

        ``fit`` is a fit of this object's estimate, for all the units that seek matches or for a
        subgroup of them. R gives no standard error for a subgroup. If R cannot find the matches, it
        can still compute a statistic such as a quantile from our weights, and only the estimate is
        compared. For a difference in means R would then have nothing to check, so
        `NotApplicableError` is raised.
        """
        code = fit.study.statistic.in_r()
        if lacking := translation.what_r_lacks(self.estimate.design):
            if code is None:
                raise NotApplicableError(lacking)
            return {"estimate": _from_our_weights(fit, code, lacking)}
        members = None if fit.members is None else fit.members[fit.estimate.sample.unit_rows()]
        rows = {"estimate": self._estimate_row(fit, code, members)}
        if members is None:
            rows["std_error"] = self._error_row(fit)
        rows["pairs"] = self._pairs_row(members)
        return self._explained(rows)

    def _estimate_row(self, fit: Fit, code: RCode | None, members: Bools | None) -> Row:
        """Our estimate beside the one that R gets from its own matches.

        ``code`` is R's code for the statistic, or None for a difference in means. ``members`` marks
        a subgroup of the units that seek matches, or is None for all of them.

        R's difference in means is the estimate of ``Match`` itself, if there is no subgroup and R
        can fit any bias regression. Otherwise it is the mean difference in our residuals over R's
        pairs. Any other statistic is computed by ``code`` from R's weights, and the bias adjustment
        is added to it.
        """
        estimate = self.estimate
        r_match, handed = self.in_r
        pairs = r_match.of_focal_rows(members)
        computed: tuple[str, ...] = ("the matches",)
        values = _values_in_words(estimate)
        if members is None and translation.r_has_regression(estimate):
            theirs = r_match.estimate
            if estimate.adjustment is not None:
                computed += ("the bias regression",)
        else:
            theirs = self._effects(pairs, estimate.residuals).mean
            if estimate.adjustment is not None:
                values = "our regression's residuals"
        if code is None:
            return _row(fit, theirs, (*computed, "the mean difference"), (*handed, values))
        # So far ``theirs`` is the adjusted mean difference in pseudo-outcomes, the values by row
        # whose mean is the statistic. Less the unadjusted difference, it leaves the bias
        # adjustment.
        adjustment = theirs - self._effects(pairs, self._unadjusted).mean
        units = fit.estimate.sample.unit_rows()[np.r_[pairs.treated, pairs.control]]
        weights = sum_by(units, np.tile(pairs.weight, 2), len(fit.estimate.sample))
        handed += (code.handed,)
        if estimate.adjustment is not None:
            handed += ("our pseudo-outcomes and their residuals, for the bias adjustment only",)
        theirs = _statistic(fit, code, weights) + adjustment
        return _row(fit, theirs, (*computed, code.computed), handed)

    def _error_row(self, fit: Fit) -> Row:
        """Our Abadie-Imbens standard error beside R's, whichever method ``fit`` used.

        If R cannot fit our bias regression, R's standard error is that of the unadjusted estimate.
        One term of its variance is the spread of the units' effects, and we then replace that term
        by the one that our residuals give. A variance that is conditional on the covariates has no
        such term.
        """
        estimate = self.estimate
        r_match, handed = self.in_r
        handed += (_values_in_words(estimate),)
        theirs = r_match.std_error
        if not (translation.r_has_regression(estimate) or self.method.conditional):
            # A regression changes the spread of the effects, and no other term of the variance.
            adjusted = self._effects(r_match, estimate.residuals).variance_term
            unadjusted = self._effects(r_match, self._unadjusted).variance_term
            theirs = float(np.sqrt(max(theirs**2 + adjusted - unadjusted, 0)))
            handed += ("our regression's residuals",)
        ours = apply_method(self.method, estimate)
        notes = _variance_differences(estimate, self.method)
        if not np.isclose(ours.std_error, fit.found.std_error, rtol=1e-12, atol=0):
            notes.insert(0, f"Compared on '{ours.label}', as R lacks the fitted method.")
        gap = ours.std_error - theirs
        agrees = abs(gap) <= TOLERANCE * ours.std_error
        computed = ("the matches", "the Abadie-Imbens variance")
        return Row(ours.std_error, theirs, gap, agrees, computed, handed, tuple(notes))

    def _pairs_row(self, members: Bools | None) -> Row:
        """Our number of matched pairs beside R's, and the largest difference in a pair's weight.

        ``members`` marks a subgroup of the units that seek matches, and only their pairs are
        compared. It is None for all of them. A pair that only one program has counts with a weight
        of 0 in the other.
        """
        design = self.estimate.design
        r_match, handed = self.in_r
        unit, match, _, weight = row_pairs(design)
        is_treated = design.sample.treated[unit]
        treated = np.where(is_treated, unit, match)
        control = np.where(is_treated, match, unit)
        ours = RMatch(np.nan, np.nan, treated, control, unit, weight).of_focal_rows(members)
        theirs = r_match.of_focal_rows(members)
        gap = float(np.abs(_weight_gaps(ours, theirs, len(design.sample))).max())
        row = Row(
            len(ours.weight), len(theirs.weight), gap, gap <= TOLERANCE, ("the matches",), handed
        )
        if design.geometry.trimmed.any():
            return row._replace(notes=("R got only the units left after trimming.",))
        return row

    @property
    def _unadjusted(self) -> dict[bool, Floats]:
        """What the residuals would be with no bias regression: the centred outcome."""
        estimate = self.estimate
        return dict.fromkeys(estimate.residuals, estimate.outcome.values - estimate.level)

    def _effects(self, pairs: RMatch, residuals: dict[bool, Floats]) -> _UnitEffects:
        """The mean effect over these pairs and its term in the variance, as R computes them.

        A unit's effect is the treated less the control residual, averaged over its pairs. For each
        arm that supplies matches (True for the treated), ``residuals`` has every row's residual
        from that arm's bias regression. The term is the sum of the effects' squared deviations from
        their mean, divided by n². With replacement, R counts each unmatched unit in that sum and in
        n, with an effect of 0.
        """
        design = self.estimate.design
        arguments = {
            "treated": pairs.treated + 1,
            "control": pairs.control + 1,
            "focal": pairs.focal + 1,
            "weight": pairs.weight,
            # Treated units take the controls' regression (the key False), and controls take the
            # treated arm's (True). If only one arm supplies matches, both keys are that arm's.
            "for_treated": residuals[min(residuals)],
            "for_controls": residuals[max(residuals)],
            "n_sought": design.n_focal + (design.n_unmatched if design.spec.replace else 0),
        }
        return _UnitEffects(*(float(number) for number in call(_EFFECTS, arguments)))

    def _explained(self, rows: dict[str, Row]) -> dict[str, Row]:
        """The same rows, with R's warnings and the reason for any disagreement as notes."""
        warned = tuple(f"R warned: {text}" for text in self.in_r[0].warnings)
        cause = self._cause(rows["estimate"].agrees, rows["pairs"].agrees)
        explained = {}
        for name, row in rows.items():
            notes = row.notes if name == "pairs" else row.notes + warned
            explained[name] = row._replace(notes=notes if row.agrees else cause + notes)
        return explained

    def _cause(self, estimates_agree: bool, pairs_agree: bool) -> tuple[str, ...]:
        """The likely reason for a disagreement with R, as a tuple of at most one sentence.

        The matches are looked at first, then the bias regression, then the variance, since each
        depends on those before. The tuple is empty if the standard error's own notes already give
        the reason.
        """
        estimate = self.estimate
        warned = " ".join(self.in_r[0].warnings)
        if not pairs_agree:
            known = "R ties all squared distances within 1e-10"
            if ties_were_broken(estimate.design):
                known = (
                    "Ties were broken for R by a tiny extra distance, which can reorder near ties"
                )
            return (f"The matches differ. {known}; if that does not apply here, suspect a fault.",)
        if "BiasAdjust" in warned:
            return ("R turned the bias adjustment off.",)
        is_weak = translation.r_has_regression(estimate) and self.fit.estimate.regression_notes
        if not estimates_agree and (is_weak or "singular" in warned):
            return (
                "The bias regression leaves out terms or fits exactly, which R handles otherwise.",
            )
        if estimates_agree and _variance_differences(estimate, self.method):
            return ()
        return (_UNEXPLAINED,)


def _from_our_weights(fit: Fit, code: RCode, lacking: str) -> Row:
    """Our estimate beside R's, for a design whose matches R cannot find.

    R runs ``code``, which computes the statistic from our matching weights, and our bias adjustment
    is added to its result. That adjustment is our estimate less the weighted difference in the
    arms' mean outcomes. ``lacking`` is the sentence that says why R cannot match.
    """
    estimate = fit.estimate
    design = estimate.design if fit.members is None else estimate.design.among(fit.members)
    weights = design.model_weights * design.sample.counts
    theirs = _statistic(fit, code, weights)
    handed: tuple[str, ...] = ("our weights", code.handed)
    if estimate.adjustment is not None:
        signed = np.where(design.sample.treated, weights, -weights) / design.n_focal
        theirs += fit.value - dot(signed, estimate.outcome.values - estimate.level)
        handed += ("our bias adjustment",)
    row = _row(fit, theirs, (code.computed,), handed)
    return row._replace(notes=(lacking,) if row.agrees else (_UNEXPLAINED, lacking))


def _statistic(fit: Fit, code: RCode, weights: Floats) -> float:
    """The difference between the arms that R's ``code`` computes from the rows with a weight."""
    used = weights > 0
    arguments = {"weight": weights, "treated": fit.estimate.sample.treated, **code.arguments}
    for name, value in arguments.items():
        arguments[name] = value[used] if isinstance(value, np.ndarray) else value
    return float(call(code.function, arguments)[0])


def _row(fit: Fit, theirs: float, computed: tuple[str, ...], handed: tuple[str, ...]) -> Row:
    """The row for a fit's estimate beside ``theirs``, which is R's."""
    gap = fit.value - theirs
    # The tolerance is relative to the units' effects, since the estimate itself may be 0.
    agrees = abs(gap) <= TOLERANCE * np.abs(fit.estimate.effects).mean()
    return Row(fit.value, theirs, gap, agrees, computed, handed)


def _values_in_words(estimate: Estimate) -> str:
    return "the outcome" if estimate.outcome.statistic is None else "our pseudo-outcomes"


def _weight_gaps(ours: RMatch, theirs: RMatch, n_rows: int) -> Floats:
    """Our weight less R's, for each pair of rows that either program matched."""
    keys: Ints = np.concatenate([side.treated * n_rows + side.control for side in (ours, theirs)])
    return sum_by(np.unique(keys, return_inverse=True)[1], np.r_[ours.weight, -theirs.weight])


def _variance_differences(estimate: Estimate, method: AbadieImbens) -> list[str]:
    """A sentence for each known reason why R's standard error differs from ours in this fit.

    The sentences become notes in the table of `cross_check`. The variance's neighbours are the
    units of the same arm from which ``method`` estimates each unit's outcome variance.
    """
    spec = estimate.spec
    design = estimate.design
    if lone_unit(estimate):
        return ["Too few units for a standard error."]
    if not spec.replace:
        comparable = spec.n_neighbors == 1 and not method.conditional
        return [] if comparable else ["R treats all pairs as independent."]
    differences = {"R counts unmatched units in the variance.": design.n_unmatched > 0}
    if not method.homoskedastic:
        breaks_ties = ties_were_broken(design)
        differences |= {
            "R also applies the caliper to the variance's neighbours.": spec.has_caliper,
            "R takes every unit in the caliper as such a neighbour.": spec.n_neighbors is None,
            "R also breaks ties among the variance's neighbours.": breaks_ties,
            "R gives a variance of 0 to units with too few same-arm neighbours in the stratum.": (
                _has_thin_stratum(design, method.variance_neighbors or DEFAULT_NEIGHBORS)
            ),
        }
    return [text for text, applies in differences.items() if applies]


def _has_thin_stratum(design: MatchedDesign, n_neighbors: int) -> bool:
    """Whether a matched unit has fewer than ``n_neighbors`` others of its arm in its stratum."""
    sample = design.sample
    group = sample.treated + 2 * sample.stratum
    sizes = np.bincount(group, ~design.geometry.trimmed)
    return bool((sizes[group][design.unit_weights > 0] <= n_neighbors).any())

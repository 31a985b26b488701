"""Propensity and prognostic scores, fitted or the user's own."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from te_match.common.arrays import EPSILON, Bools, Floats, Ints, inverse_of, typical
from te_match.common.checks import listed
from te_match.common.notes import Note
from te_match.common.span import Span, Standardised, standardise
from te_match.common.words import counted
from te_match.data.sample import Columns, Sample
from te_match.exceptions import AssumptionWarning, DataError
from te_match.matching.binary import BinaryFit, density, fit_binary, probability

PROPENSITY = "propensity"
PROGNOSTIC = "prognostic"

_INDEX_ROUNDING = 1e-13
# How far beyond every other index a separated unit's is placed.
_FAR = 40.0
# In standard errors: a score that is unrelated to treatment passes this once in 700 samples.
_CLEARLY_LOWER = 3.0


class Separators(NamedTuple):
    """What predicts the treatment perfectly. It prints as the subject of a sentence."""

    # Each factor with its levels that are found in one arm only.
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()
    # The terms that split the arms alone; or else those that do so together.
    terms: tuple[str, ...] = ()
    combination: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.combination:
            return f"a combination of {listed(self.combination)}"
        named = [
            f"{factor} at the {'levels' if len(names) > 1 else 'level'} {listed(names, 100)}"
            for factor, names in self.levels
        ]
        return " and ".join([*named, *map(repr, self.terms)])


@dataclass(frozen=True)
class Separation(Note):
    """The propensity model predicts the treatment perfectly for some units that need no match."""

    separators: Separators
    n_units: int
    # Those units' scores: 0, 1 or both.
    scores: tuple[int, ...]

    @property
    def finding(self) -> str:
        return (
            f"In the propensity model, {self.separators} predicts the treatment perfectly for "
            f"{counted(self.n_units, 'unit')}. They keep the limiting score "
            f"{' or '.join(map(str, self.scores))}, and the model is fitted on the rest."
        )


@dataclass(frozen=True)
class ScoreReversed(Note):
    """The user's score is clearly lower among the treated, and an option needs its direction."""

    name: str | None
    treated_mean: float
    control_mean: float

    short_label = "score reversed"
    warning = AssumptionWarning
    consequence = "Trimming, bins and an order by score read it as the probability of treatment."
    advice = "If so, pass one minus that score."

    @property
    def finding(self) -> str:
        return (
            f"The treated score lower than the controls on {self.name!r} (means of "
            f"{self.treated_mean:.3g} and {self.control_mean:.3g}), so it may be the probability "
            "of being a control."
        )


@dataclass(frozen=True, eq=False)
class ScoreModel:
    """A fitted score's coefficients for the columns of ``span.design``, and their covariance."""

    span: Span
    coefficients: Floats
    # For a prognostic score, in units of the residual variance.
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Score:
    """Each row's propensity or prognostic score, with the model that gave it, if it was fitted."""

    name: str
    values: Floats
    # The score on the scale of distances and calipers, and its rounding error there.
    measured: Floats
    rounding: Floats
    # None for the user's own score, and for a cohort's, which is a log relative hazard.
    model: ScoreModel | None = None
    # A fitted propensity score's linear index, infinite in separated rows.
    index: Floats | None = None
    notes: tuple[Note, ...] = ()

    def take(self, rows: Ints) -> "Score":
        return replace(
            self,
            values=self.values[rows],
            measured=self.measured[rows],
            rounding=self.rounding[rows],
            index=None if self.index is None else self.index[rows],
        )


def terms_of(sample: Sample) -> Columns:
    """The columns that a score is fitted on: its own terms if it has any, else the covariates."""
    return sample.score_terms or sample.covariates


def given_score(sample: Sample, link: str, *, linear: bool) -> Score:
    """The user's own propensity score as a `Score`, with a bound on its rounding error.

    Distances are measured in the score itself or, if ``linear``, in its logit or probit, as
    ``link`` says. The rounding error is carried to that scale by the link's derivative. With
    ``linear``, DataError is raised unless every score lies strictly between 0 and 1.
    """
    values = sample.given_score
    assert values is not None
    if not linear:
        return Score(PROPENSITY, values, values, 4 * EPSILON * np.abs(values))
    if not 0 < values.min() <= values.max() < 1:
        raise DataError(
            f"score_scale='linear' needs probabilities strictly between 0 and 1, but the score "
            f"runs from {values.min():.3g} to {values.max():.3g}. If it is an index already, "
            "leave score_scale out."
        )
    index = special.logit(values) if link == "logit" else special.ndtri(values)
    return Score(PROPENSITY, values, index, 4 * EPSILON * values / density(index, link))


def direction_notes(sample: Sample) -> list[Note]:
    """A note, which warns, if the user's propensity score is clearly lower among the treated.

    A lower mean among the treated suggests that the score is the probability of being a control.
    The check is a one-sided z test of the difference between the arms' mean scores, with the
    critical value ``_CLEARLY_LOWER``.
    """
    values = sample.given_score
    counts = sample.counts
    assert values is not None
    arms = (sample.treated, sample.may_be_control)
    treated, control = (np.average(values[rows], weights=counts[rows]) for rows in arms)
    deviation = standardise(values[:, None], counts).scale[0]
    std_error = deviation * np.sqrt(sum(1 / counts[rows].sum() for rows in arms))
    if control - treated <= _CLEARLY_LOWER * std_error:
        return []
    return [ScoreReversed(sample.description.score, float(treated), float(control))]


def propensity_score(
    sample: Sample,
    scaled: Standardised,
    link: str,
    *,
    linear: bool,
    arms_to_match: Collection[bool],
) -> Score:
    """The propensity score, from a logit or probit of the treatment on the score's terms.

    Units whose treatment the terms predict perfectly (separation) get the limiting score, 0 or 1,
    and a note. Separation raises DataError instead if it affects every unit, or any unit in
    ``arms_to_match``: the arms (True for the treated) in which every unit needs a counterpart.

    ``scaled`` holds the standardised terms. If ``linear``, distances are measured in the linear
    index and not the probability, and a separated unit is placed far beyond all the others.
    """
    terms = terms_of(sample)
    refuse_constant_terms(scaled, PROPENSITY)
    fit = fit_binary(terms.values, sample.treated, sample.counts, link, scaled.span)
    separated = fit.separated
    notes = fit.span.notes(terms.names, "The propensity model")
    limit = np.where(sample.treated, np.inf, -np.inf)
    index = np.where(separated, limit, fit.index)
    if separated.any():
        culprits = _separating_terms(sample, fit)
        if separated.all() or np.isin(sample.treated[separated], list(arms_to_match)).any():
            raise DataError(
                f"The propensity model has no solution (separation): {culprits} predicts the "
                f"treatment perfectly for {counted(sample.counts[separated].sum(), 'unit')}. Drop "
                "or coarsen the term, move it to exact=, or use metric='mahalanobis'."
            )
        scores = tuple(int(arm) for arm in np.unique(sample.treated[separated]))
        notes.insert(0, Separation(culprits, round(sample.counts[separated].sum()), scores))
    values = probability(index, link)
    model = ScoreModel(fit.span, fit.coefficients, fit.covariance)
    rounding = propensity_rounding(terms, model, index, link, linear=linear)
    finite = fit.index[~separated]
    measured = np.clip(index, finite.min() - _FAR, finite.max() + _FAR) if linear else values
    return Score(PROPENSITY, values, measured, rounding, model, index, tuple(notes))


def propensity_rounding(
    terms: Columns, model: ScoreModel, index: Floats, link: str, *, linear: bool
) -> Floats:
    """A bound on each row's rounding error in a fitted probability or, if ``linear``, its index."""
    rounding = index_rounding(terms.values, model.span, model.coefficients) * np.isfinite(index)
    return rounding if linear else rounding * density(index, link)


def prognostic_score(sample: Sample, scaled: Standardised) -> Score:
    """The prognostic score: each row's outcome as predicted by least squares on the controls.

    ``scaled`` holds the score's terms, standardised over the whole sample. Raises DataError if a
    term is constant or collinear among the controls but not among the treated, whose predictions
    would then be arbitrary. The outcome is centred for the fit, so that a large mean causes no loss
    of precision.
    """
    assert sample.score_outcome is not None
    terms = terms_of(sample)
    controls = np.flatnonzero(~sample.treated)
    refuse_constant_terms(scaled, PROGNOSTIC)
    counts = sample.counts[controls]
    outcome = sample.score_outcome[controls]
    # The span holds the terms that are linearly independent among the controls.
    span = standardise(terms.values[controls], counts).span
    if span.dropped and span.outside(terms.values).any():
        culprits = [c for c in span.dropped if c in scaled.span.kept] or span.dropped
        raise DataError(
            "The prognostic score is not identified: among the controls, "
            f"{terms.names[culprits[0]]!r} is constant or collinear. "
            "Drop that term, or use another metric."
        )
    design = span.design(terms.values)
    level = float(typical(outcome))
    weighted = design[controls].T * counts
    inverse = inverse_of(weighted @ design[controls])
    coefficients = inverse @ np.einsum("ij,j->i", weighted, outcome - level)
    rounding = index_rounding(terms.values, span, coefficients)
    coefficients[0] += level
    values = np.einsum("ij,j->i", design, coefficients)
    notes = tuple(span.notes(terms.names, "The prognostic model"))
    return Score(
        PROGNOSTIC, values, values, rounding, ScoreModel(span, coefficients, inverse), None, notes
    )


def log_odds(sample: Sample) -> tuple[Floats, bool]:
    """Each row's fitted log odds of treatment, for diagnostics, and whether they are penalised.

    They come from a logit on the score's terms. If that predicts some units' treatment perfectly
    (separation), it is refitted with a ridge penalty, so that all the log odds are finite.
    """
    terms = terms_of(sample).values
    span = standardise(terms, sample.counts).span
    fit = fit_binary(terms, sample.treated, sample.counts, "logit", span)
    if not fit.separated.any():
        return fit.index, False
    # A standard normal prior on each slope, in uncorrelated coordinates.
    return fit_binary(terms, sample.treated, sample.counts, "logit", span, ridge=1).index, True


def refuse_constant_terms(scaled: Standardised, name: str) -> None:
    if not scaled.scale.any():
        raise DataError(f"A {name} score needs at least one covariate that varies.")


def index_rounding(terms: Floats, span: Span, coefficients: Floats) -> Floats:
    """A bound on the rounding error in each row's linear index, so that ties can be recognised."""
    slopes = np.abs(span.whitening) @ np.abs(coefficients[1:])
    common = _INDEX_ROUNDING * np.abs(coefficients).sum() + slopes @ span.storage_error
    return common + 8 * EPSILON * np.einsum("ij,j->i", np.abs(span.standardised(terms)), slopes)


def _separating_terms(sample: Sample, fit: BinaryFit) -> Separators:
    """What to blame for a propensity model's predicting some units' treatment perfectly.

    The result names the culprits for the note or error on separation. ``fit.separated`` marks the
    rows that are predicted perfectly. The simplest explanation is preferred. Factors' levels that
    occur in one arm only are tried first. If those do not explain every separated row, single
    numeric terms in which the arms do not overlap are added. If there are neither, a combination of
    terms is blamed.
    """
    terms = terms_of(sample)
    treated = sample.treated
    lone_levels = []
    explained = np.zeros(len(sample), dtype=bool)
    for factor, (codes, levels) in terms.factors.items():
        has_treated = np.bincount(codes[treated], minlength=len(levels)) > 0
        has_controls = np.bincount(codes[~treated], minlength=len(levels)) > 0
        is_all_separated = np.bincount(codes, ~fit.separated, len(levels)) == 0
        lone = (has_treated != has_controls) & is_all_separated
        if lone.any():
            lone_levels.append((factor, tuple(levels[number] for number in np.flatnonzero(lone))))
            explained |= lone[codes]
    if not (fit.separated & ~explained).any():
        return Separators(tuple(lone_levels))
    splitting = [
        name
        for name, term, column in zip(terms.names, terms.terms, terms.values.T, strict=True)
        if term not in terms.factors and _splits(column, treated)
    ]
    if lone_levels or splitting:
        return Separators(tuple(lone_levels), tuple(splitting))
    # The combination is of the terms that are collinear in the rows left in the fit, or else of
    # those whose standardised coefficients are at least a third of the largest.
    sizes = np.nan_to_num(np.abs(fit.span.whitening @ fit.coefficients[1:]))
    largest = np.flatnonzero(sizes >= sizes.max() / 3)
    collinear = np.flatnonzero((np.abs(fit.span.relations) > 1e-6).any(axis=1))
    columns = collinear if len(collinear) else largest
    return Separators(combination=tuple(terms.names[column] for column in columns))


def _splits(values: Floats, treated: Bools) -> bool:
    """Whether the values vary, and one arm's are all at least as high as the other's."""
    first = values[treated]
    second = values[~treated]
    return bool(np.ptp(values) > 0 and (first.min() >= second.max() or first.max() <= second.min()))

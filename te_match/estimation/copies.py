"""Copies of one observation within a cluster, which add weight and no information.

A frequency weight repeats a row. Without clusters the repeats are independent units. Within a
cluster they share one error, so a regression that chooses its own smoothness must not count them:
it would find a thousand equal residuals convincing, and fit the noise.
"""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats, Ints, sum_by
from te_match.data.sample import Sample
from te_match.estimation.regression import Problem, RegressionFit, Unresolved

# Up to this share of units may repeat another by coincidence, as they do with a discrete outcome.
_COINCIDENCES = 0.25
# Different people all agree with their twins by chance if, say, the outcome is very rare. Agreement
# counts as evidence of copying only if its chance is below this.
_LEAST_CHANCE = 1e-6


def copies_in_clusters(sample: Sample, outcome: Floats, clusters: Ints) -> Floats | None:
    """For each row, how many of its units make one observation; None if each unit is one.

    A regression that chooses its own smoothness must count duplicates of an observation only once,
    or it would fit their noise. Twins are units of one cluster and arm with the same covariates and
    outcome, whether they come from a frequency weight or from a repeated row. Each set of twins is
    one observation if many units have twins, and if units with equal covariates always have equal
    outcomes, which chance could hardly explain. Otherwise twins may be different people, as in a
    table of counts. The number of copies is then the greatest common divisor of the sets' sizes.

    In a cohort's follow-up, all the rows that one row of the data gives to an arm are one
    observation, since they end in the same event.
    """
    if sample.spells is not None:
        same = 2 * sample.own_positions + sample.treated
        sizes = np.bincount(same)[same].astype(float)
        return sizes if sizes.max() > 1 else None
    if not sample.has_counts and len(pd.unique(outcome)) == len(outcome):
        return None
    columns = [clusters, sample.treated, sample.stratum, *sample.covariates.values.T]
    if sample.score_terms is not None:
        columns += list(sample.score_terms.values.T)
    if sample.given_score is not None:
        columns.append(sample.given_score)
    alike = _number_equal_rows(columns)
    twins = _number_equal_rows([alike, outcome])
    sizes = sum_by(twins, sample.counts)
    # Adding the outcome splits no set of rows with equal covariates.
    have_one_outcome = alike.max() == twins.max()
    common_factor = float(np.gcd.reduce(sizes.astype(np.int64)))
    share_repeated = 1 - common_factor / sizes.mean()
    are_many = have_one_outcome and share_repeated > _COINCIDENCES
    if are_many and _chance_of_agreeing(outcome, sample.counts, sizes) < _LEAST_CHANCE:
        return sizes[twins]
    return np.full(len(twins), common_factor) if common_factor > 1 else None


def _chance_of_agreeing(outcome: Floats, counts: Floats, sizes: Floats) -> float:
    """Roughly the chance that independent outcomes are equal within sets of these sizes."""
    shares = sum_by(pd.factorize(outcome)[0], counts) / counts.sum()
    chance_for_two = float(shares @ shares)
    return chance_for_two ** float((sizes - 1).sum())


def _number_equal_rows(columns: list[np.ndarray]) -> Ints:
    """A number from 0 for each row, which rows share if they agree in every column."""
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return pd.factorize(pd.util.hash_pandas_object(frame, index=False).to_numpy())[0]


def without_copies(problem: Problem, copies: Floats | None) -> Problem:
    """The same regression with its copies as weights, so that its counts are of observations.

    ``copies`` says for each row how many of its units are duplicates of one observation, and is
    None if none are. Counting such duplicates once keeps a flexible regression from fitting their
    noise. Weight times count stays the same in every row, up to one common factor.
    """
    if copies is None:
        return problem
    weight = relative_weights(problem, copies)
    return problem._replace(
        weights=problem.weights * weight,
        targets=problem.targets * weight,
        counts=problem.counts / copies,
    )


def relative_weights(problem: Problem, copies: Floats) -> Floats:
    """The copies, scaled to a mean of 1 over the observations."""
    return copies * (problem.counts / copies).sum() / problem.counts.sum()


@dataclass(frozen=True, eq=False)
class FitWithCopies(RegressionFit):
    """A fit to a problem `without_copies`, which answers for the units as they were given."""

    on_observations: RegressionFit
    copies: Floats

    @classmethod
    def of(cls, fit: RegressionFit, copies: Floats) -> "FitWithCopies":
        shared = {field.name: getattr(fit, field.name) for field in fields(RegressionFit)}
        return cls(on_observations=fit, copies=copies, **shared)

    def unresolved(self, gaps: Floats, counts: Floats, residuals: Floats) -> Unresolved:
        return self.on_observations.unresolved(gaps * self.copies, counts / self.copies, residuals)

    def implied_weights(self, contrast: Floats) -> Floats:
        return self.on_observations.implied_weights(contrast) / self.copies

    def leverage(self, group: Ints | None = None) -> Floats:
        return self.on_observations.leverage(group)

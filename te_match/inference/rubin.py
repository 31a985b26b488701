"""Rubin's rules for estimates from m imputed frames.

With U the mean of their covariances and B the covariance between them, the mean estimate has the
covariance T = U + (1 + 1/m) B. The fraction of missing information is λ = (1 + 1/m) B / T. If the
fits have k degrees of freedom on average, the pooled ones are those of Barnard and Rubin (1999):

    1 / df = λ² / (m - 1) + (k + 3) / ((k + 1) k (1 - λ))
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from te_match.common.arrays import Floats, ratio
from te_match.common.notes import across_imputations
from te_match.inference.base import Findings
from te_match.inference.hypothesis import Hypothesis
from te_match.inference.joint_distribution import JointDistribution
from te_match.inference.references import Bootstrap, Normal, Student


class Pooled(NamedTuple):
    """The pooled estimates' distribution, and each one's fraction of missing information."""

    distribution: JointDistribution
    missing_information: Floats


def rubins_rules(fits: Sequence[JointDistribution]) -> Pooled:
    """The estimates of m ``fits``, one for each imputed frame, pooled by Rubin's rules.

    With U the mean of the fits' covariances and B the covariance between their estimates, the mean
    estimate has the covariance T = U + (1 + 1/m) B. The fraction of missing information is (1 +
    1/m) B / T. The degrees of freedom are those of Barnard and Rubin (1999), whose inverse is the
    sum of a term for B and a term for U.

    Joint tests also need the overlap, which says from 0 to 1 how far two estimated variances rest
    on the same data. The variances in B overlap fully, and those in U as they did in the fits. The
    pooled overlap mixes the two, by the shares of B's term and U's term in the inverse degrees of
    freedom.
    """
    m = len(fits)
    values = np.array([fit.values for fit in fits])
    # Measured from the first, so that equal estimates have no variance at all.
    between = (1 + 1 / m) * np.atleast_2d(np.cov(values - values[0], rowvar=False))
    total = np.mean([fit.covariance for fit in fits], axis=0) + between
    missing = ratio(np.diag(between).copy(), np.diag(total))
    df = np.mean([fit.df for fit in fits], axis=0)
    from_between = missing**2 / (m - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        from_within = np.where(np.isinf(df), 0, (1 + 2 / (df + 1)) / (df * (1 - missing)))
        # With no variance within the fits, only B is left to be uncertain about.
        inverse_df = from_between + np.where(missing == 1, 0, from_within)
        pooled_df = 1 / inverse_df
    # All the variances in B rest on the same m frames, and those in U overlap as they did.
    between_share = np.clip(ratio(from_between, inverse_df), 0, 1)
    within_overlap = np.mean(
        [np.eye(len(df)) if f.overlap is None else f.overlap for f in fits], axis=0
    )
    overlap = (
        np.sqrt(np.outer(between_share, between_share))
        + np.sqrt(np.outer(1 - between_share, 1 - between_share)) * within_overlap
    )
    are_independent = all(fit.overlap is None for fit in fits) and not between.any()
    return Pooled(
        JointDistribution(
            values.mean(axis=0), total, pooled_df, None if are_independent else overlap
        ),
        missing,
    )


def as_joint(fit: Normal | Student | Bootstrap) -> JointDistribution:
    """One estimate's distribution as a joint distribution of size one."""
    df = fit.df if isinstance(fit, Student) else np.inf
    return JointDistribution(
        np.array([fit.center]), np.array([[fit.std_error**2]]), np.array([df]), None
    )


def pooled_findings(values: Sequence[float], findings: Sequence[Findings]) -> Findings:
    """The inference on one effect, pooled over imputed frames by Rubin's rules.

    For each imputation, ``values`` has the estimate, and ``findings`` what the method of inference
    reported: its distribution, notes, label and facts (phrases for a summary, such as "30
    clusters"). The notes are merged, each distinct label is kept, and so are the facts that hold in
    every imputation. A single imputation is returned as it is.
    """
    first = findings[0]
    if len(findings) == 1:
        return first
    pooled = rubins_rules(
        [as_joint(each.about(value)) for value, each in zip(values, findings, strict=True)]
    )
    [reference] = pooled.distribution.references()
    notes = across_imputations([each.remarks for each in findings])
    hypothesis = Hypothesis.pooled([each.tested for each in findings if each.tested])
    return replace(
        first.restated(reference, notes).testing(hypothesis),
        imputations=tuple(findings),
        label="; ".join(dict.fromkeys(each.label for each in findings)),
        facts=tuple(fact for fact in first.facts if all(fact in each.facts for each in findings)),
        missing_information=float(pooled.missing_information[0]),
    )


def pooled_distribution(
    fits: Sequence[Normal | Student | Bootstrap],
) -> Normal | Student | Bootstrap:
    """One estimate's distribution by Rubin's rules, from its distribution in each imputation."""
    if len(fits) == 1:
        return fits[0]
    return rubins_rules([as_joint(fit) for fit in fits]).distribution.references()[0]

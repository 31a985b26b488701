"""The null hypothesis that a method tests, as a record and in words."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from te_match.common.words import counted
from te_match.estimation.estimate import Estimate

_WORDS = {
    "population": "{effect} in the population equals {null:g}",
    "sample": "{effect} given this sample's covariates equals {null:g}",
    "sharp": "treatment shifts the outcome by {null:g} and changes nothing else",
    "symmetric": "the effect is {null:g} at every covariate value, with symmetric errors",
}
# The same when some focal units were trimmed or left unmatched.
_WORDS_FOR_KEPT_UNITS = {
    "population": "{effect} among units like the {kept} equals {null:g}",
    "sample": "{effect} for the {kept}, given their covariates, equals {null:g}",
    "sharp": "for the {kept}, " + _WORDS["sharp"],
    "symmetric": "for the {kept}, " + _WORDS["symmetric"],
}


@dataclass(frozen=True)
class Hypothesis:
    """A null hypothesis. ``str`` gives it in words."""

    # "population", "sample", "sharp" or "symmetric".
    target: str
    null: float
    # The statistic that is compared between the arms; None for a mean.
    statistic: str | None = None
    # If some focal units were left out: what the others are called, and their number.
    kept_noun: str | None = None
    n_kept: int | None = None

    @classmethod
    def about(cls, estimate: Estimate, target: str, null: float) -> "Hypothesis":
        """The hypothesis about this estimate, narrowed to the units kept if any were left out."""
        design = estimate.design
        statistic = estimate.outcome.statistic
        if estimate.spec.is_crude:
            return cls(target, null, f"crude {statistic or 'difference in means'}")
        hypothesis = cls(target, null, statistic)
        if not (design.n_unmatched or design.n_trimmed or design.dropped):
            return hypothesis
        n_kept = round(design.sample.n_units_in(design.is_focal))
        return replace(hypothesis, kept_noun=estimate.spec.focal_noun, n_kept=n_kept)

    @classmethod
    def pooled(cls, hypotheses: Sequence["Hypothesis"]) -> "Hypothesis":
        """The imputations' hypotheses as one, which gives no number kept if theirs differ."""
        if len(set(hypotheses)) == 1:
            return hypotheses[0]
        narrowed = next(
            (hypothesis for hypothesis in hypotheses if hypothesis.kept_noun), hypotheses[0]
        )
        return replace(narrowed, n_kept=None)

    def __str__(self) -> str:
        """The hypothesis as a clause, such as "the average effect in the population equals 0"."""
        effect = f"the {self.statistic or 'average effect'}"
        if self.kept_noun is None:
            return _WORDS[self.target].format(effect=effect, null=self.null)
        units = f"{self.kept_noun}s"
        if self.n_kept is not None:
            units = counted(self.n_kept, self.kept_noun)
        words = _WORDS_FOR_KEPT_UNITS[self.target]
        return words.format(effect=effect, null=self.null, kept=f"{units} kept")

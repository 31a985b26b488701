"""The notes on who was left out of a design, and on what its matches depend on."""

from dataclasses import dataclass, field

from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.exceptions import UnmatchedWarning
from te_match.matching.specification import ARM_NOUNS


def arm_noun(arm: bool, is_crude: bool) -> str:
    """What a unit with a weight in this arm is called, such as "matched control"."""
    return ARM_NOUNS[arm] if is_crude else f"matched {ARM_NOUNS[arm]}"


@dataclass(frozen=True)
class NoteOnArm(Note):
    """The base class of the notes that speak of an arm's units, which need not be matched."""

    is_crude: bool = field(default=False, kw_only=True)

    def noun(self, arm: bool) -> str:
        return arm_noun(arm, self.is_crude)


@dataclass(frozen=True)
class LackingOutcome(Note):
    """Some units were left out because they, or all of their matches, lack the outcome."""

    n_treated: int
    n_controls: int
    # The units that look for matches and have the outcome, but whose matches all lack it.
    n_stranded: int
    n_kept: int
    # What a unit that looks for matches is called; None in a crude comparison.
    noun: str | None

    short_label = "missing outcomes"
    qualifies = True

    @property
    def finding(self) -> str:
        treated = counted(self.n_treated, ARM_NOUNS[True])
        controls = counted(self.n_controls, ARM_NOUNS[False])
        left_out = f"left out {treated} and {controls} for lack of the outcome"
        if self.noun is None:
            return f"The analysis {left_out}."
        if self.n_stranded:
            left_out += f", and {counted(self.n_stranded, self.noun)} whose matches all lacked it"
        return (
            f"After matching, the analysis {left_out}. The effect is that among the remaining "
            f"{counted(self.n_kept, self.noun)}."
        )


@dataclass(frozen=True)
class TrimmedUnits(Note):
    """Trimming on the score removed these numbers of units."""

    n_treated: int
    n_controls: int
    # What the focal units are called, and whether any of them were removed.
    noun: str
    changes_estimand: bool

    short_label = "trimmed units"
    for_paper = "Units outside a range of the score were trimmed."
    qualifies = True

    @property
    def finding(self) -> str:
        treated = counted(self.n_treated, ARM_NOUNS[True])
        text = f"Trimming removed {treated} and {counted(self.n_controls, ARM_NOUNS[False])}."
        if self.changes_estimand:
            text += f" The effect is for the {self.noun}s that remain."
        return text


@dataclass(frozen=True)
class UnmatchedUnits(Note):
    """Some focal units found too few matches, and are left out."""

    n_unmatched: int
    n_matched: int
    # Those of the unmatched whose eligible matches went to other units, without replacement.
    n_crowded_out: int
    min_neighbors: int
    # What the focal units are called.
    noun: str

    short_label = "unmatched units"
    for_paper = "Some units were left unmatched, so the effect is for the others."
    warning = UnmatchedWarning

    @property
    def finding(self) -> str:
        total = counted(self.n_unmatched + self.n_matched, self.noun)
        return (
            f"{self.n_unmatched:,} of {total} {self._fate}. "
            f"The estimand has changed: it is the effect for the other {self.n_matched:,}."
        )

    @property
    def _fate(self) -> str:
        """The words that follow "n of N units" to say why they were left unmatched.

        Either the units had too few eligible matches or, without replacement, other units took
        their matches (they were crowded out). If both happened, the words give a count for each.
        """
        least = self.min_neighbors
        shortage = "no eligible match" if least == 1 else f"fewer than {least} eligible matches"
        taken = "eligible matches that were taken by other units"
        n_short = self.n_unmatched - self.n_crowded_out
        if not self.n_crowded_out:
            return f"had {shortage} and are left out"
        if not n_short:
            return f"had {taken}, and are left out"
        return f"are left out: {self.n_crowded_out:,} had {taken}, and {n_short:,} had {shortage}"

    @property
    def advice(self) -> str:
        """What to do about the unmatched units: where they are listed, and what would keep some."""
        owner = "each imputation's " if self.imputations else ""
        text = f"For their labels, see {owner}.unmatched."
        if self.n_crowded_out:
            text += " Matching with replacement would keep those whose matches were taken."
        if self.min_neighbors > 1:
            text += " min_neighbors=1 would keep any that have a match at all."
        return text


@dataclass(frozen=True)
class TiesBroken(Note):
    """Some matches were chosen among identical units, by row order or else by lot."""

    n_pairs: int
    by_row_order: bool

    @property
    def _rule(self) -> str:
        return "row order" if self.by_row_order else "lot"

    @property
    def short_label(self) -> str:
        return f"ties broken by {self._rule}"

    @property
    def finding(self) -> str:
        pairs = counted(self.n_pairs, "pair")
        return f"In {pairs} the match was chosen by {self._rule} among identical units."

    @property
    def advice(self) -> str:
        lever = "order" if self.by_row_order else "rng"
        return f"Another {lever} would match as closely, and give another estimate."


@dataclass(frozen=True)
class GeneticWeightsHeld(Note):
    """Other units are matched under a genetic metric, without a new search."""

    finding = "Matching again holds the genetic weights fixed: the search is not repeated."


@dataclass(frozen=True)
class BinsCutAfresh(Note):
    """Other units are matched within coarsened strata."""

    finding = (
        "Matching again refits any score and cuts the bins afresh. The number of bins, and any "
        "edges that were given, are held fixed."
    )


@dataclass(frozen=True)
class KernelHeld(Note):
    """Other units are matched with a kernel."""

    finding = "Matching again refits any score, and holds the kernel and caliper fixed."

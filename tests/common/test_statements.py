"""How notes of one kind on several rows are put into words."""

from dataclasses import dataclass

from te_match import MatchWarning
from te_match.common.notes import Label, Note
from te_match.common.statements import note_texts, rows_in_words


@dataclass(frozen=True)
class Counted(Note):
    """A warning with one figure."""

    number: int
    warning = MatchWarning

    @property
    def finding(self):
        return f"There are {self.number}."


def test_rows_past_the_sixth_are_named_without_their_figures():
    [text] = note_texts(Counted(100 + site).about(Label("site", site)) for site in range(1, 10))
    assert [number for number in range(101, 110) if str(number) in text] == [*range(101, 107)]
    assert text.endswith("site = 7 to 9.")


def test_an_outer_label_may_be_a_name_alone():
    rows = [(Label(None, "wages"), Label("sex", 0)), (Label("hours", None), Label("sex", 1))]
    assert rows_in_words(rows) == "wages (sex = 0) and hours (sex = 1)"

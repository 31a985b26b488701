"""The footnotes of a paper's tables."""

from collections.abc import Iterable

from te_match.common.notes import Note

_MOST_FOOTNOTES = 4
# The commonest doubts, by their briefs, without any one fit's figures.
_SENTENCES = {
    "poor balance": "Matching left some covariates poorly balanced.",
    "matching bias": "Inexact matches may have left a bias that the interval does not allow for.",
    "no overlap": "The arms overlap poorly in the covariates.",
    "unmatched units": "Some units were left unmatched, so the effect is for the others.",
    "many rows dropped": "Missing values removed many rows, or more of one arm than the other.",
    "few treated": "There are too few treated units for the interval to be reliable.",
    "few controls": "There are too few controls for the interval to be reliable.",
    "few clusters": "There are too few clusters for the interval to be reliable.",
    "few events": "There are too few events for the interval to be reliable.",
    "few at risk": "Too few units were still at risk for the estimate to be reliable.",
    "heavily shared matches": "Matches are reused so often that the interval may be too short.",
    "skewed outcome": "The outcome is so skewed that the interval may not cover.",
    "dependent censoring": "The covariates predict censoring, which may bias the estimate.",
    "ignores the clusters": "The standard error ignores the clusters.",
    "matches cross": "Some units were matched outside their own subgroup.",
    "events left out": "Some events had no candidates, so the effects are for the others.",
    "many events lost to gaps": "Gaps in the data removed many events.",
    "many candidates lost to gaps": "Gaps in the data removed many possible controls.",
    "trends not parallel": "The earlier leads reject parallel trends.",
    "regression to the mean": "Matching on past outcomes may leave regression to the mean.",
}
# These are no warnings, but a table of bare estimates would mislead without them. Where there
# is no sentence, the note's own finding is printed.
QUALIFIERS = {
    "anticipation": "",
    "different leads": "",
    "matches treated later": "Some matches are themselves treated by the later leads.",
    "earlier treatment": "The negative leads may show the effect of an earlier treatment.",
    "changing hazard ratio": "The hazard ratio changes over time, so it is an average.",
    "allows for bias": "The standard error includes an allowance for leftover bias.",
    "delayed start": "",
    "trimmed units": "Units outside a range of the score were trimmed.",
    "leads matched on": "The leads that were matched on show balance, and are no test of trends.",
}


def plain_words(note: Note) -> str:
    return _SENTENCES.get(note.brief, note.finding)


def footnotes(notes: Iterable[Note]) -> list[str]:
    """The findings, without their advice. Too many make one of the remarks, and then the doubts."""
    is_doubt = {_once(note): bool(note.warning) for note in notes if note.finding}
    if len(is_doubt) <= _MOST_FOOTNOTES:
        return list(is_doubt)
    remarks = " ".join(text for text in is_doubt if not is_doubt[text])
    texts = list(filter(None, [remarks, *filter(is_doubt.get, is_doubt)]))
    last = min(len(texts), _MOST_FOOTNOTES) - 1
    return [*texts[:last], " ".join(texts[last:])]


def _once(note: Note) -> str:
    """A doubt with other figures for each of several estimates is said in words alone."""
    is_repeated = note.about and note.brief in _SENTENCES and not note.is_occasional
    return f"For {note.about}: {plain_words(note)}" if is_repeated else note.finding

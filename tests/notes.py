"""Ask for notes by their kind and figures, so that no test depends on their wording."""

import warnings
from contextlib import contextmanager

from te_match import MatchWarning
from te_match.common.notes import Note
from te_match.inference.base import Findings
from te_match.model.base import Model


def notes_of(holder, kind=Note):
    """The notes of this kind on a result, a model, a summary or one method's findings."""
    if isinstance(holder, Findings):
        notes = holder.remarks
    elif isinstance(holder, Model):
        notes = holder._design_notes
    else:
        notes = holder._notes
    return [note for note in notes if isinstance(note, kind)]


def note_of(holder, kind):
    """The one note of this kind."""
    [note] = notes_of(holder, kind)
    return note


@contextmanager
def warns(kind, **figures):
    """Expect a warning of this kind with these figures, and give the list of such notes.

    Any other warning is raised again afterwards, as by ``pytest.warns``.
    """
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MatchWarning)
        yield found
    others = []
    for warning in caught:
        own = [note for note in getattr(warning.message, "_notes", ()) if isinstance(note, kind)]
        found += own
        if not own:
            others.append(warning)
    assert any(
        all(getattr(note, name) == value for name, value in figures.items()) for note in found
    ), f"No {kind.__name__} with {figures} among {[str(own.message) for own in caught]}"
    for warning in others:
        warnings.warn(warning.message, stacklevel=3)

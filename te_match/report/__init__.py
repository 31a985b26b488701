"""Tables, figures and sentences. Nothing here knows any particular analysis."""

"""Matching in panels: stack the events with their candidates, and hand them to `MatchATET`."""

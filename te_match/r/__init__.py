"""Check a fit against R's package Matching. Needs R, Matching and the ``[r]`` extra."""

from te_match.r.check import cross_check

__all__ = ["cross_check"]

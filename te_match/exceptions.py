"""The errors and warnings that te_match raises."""


class MatchError(ValueError):
    """Base class of every error about the caller's input."""


class FormulaError(MatchError):
    """The formula cannot be read, or would not mean what it seems to."""


class DataError(MatchError):
    """The data cannot be used as they are."""


class OptionError(MatchError):
    """An option is unknown, out of range, or would be ignored."""


class LimitError(MatchError):
    """The request is past a documented size limit."""


class NotApplicableError(MatchError):
    """The method does not cover this model or these data."""


class MatchWarning(UserWarning):
    """Base class of every doubt about a result."""


class UnmatchedWarning(MatchWarning):
    """Some units found no match, so the estimand has changed."""


class SmallSampleWarning(MatchWarning):
    """There are too few units, components or clusters for the method."""


class InvalidBootstrapWarning(MatchWarning):
    """The bootstrap is known to give the wrong variance for matching."""


class AssumptionWarning(MatchWarning):
    """The data strain an assumption of the method."""

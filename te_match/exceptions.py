"""The errors and warnings that te_match raises."""


class MatchError(ValueError):
    """The base class of every error about the caller's input. It is a ``ValueError``."""


class FormulaError(MatchError):
    """The formula cannot be read, names an unknown column, or would not mean what it seems to."""


class DataError(MatchError):
    """The data cannot be used as they are, as when the treatment has more than two values."""


class OptionError(MatchError):
    """An option is unknown, out of range, or would be ignored."""


class LimitError(MatchError):
    """The request is past a documented size limit. The message says how to stay within it."""


class NotApplicableError(MatchError):
    """The method does not cover this model or these data. The message says what to use."""


class MatchWarning(UserWarning):
    """The base class of every warning about a result. Each is also a note in the summary.

    Examples
    --------
    To stop at the first such warning, turn it into an error.

    >>> import warnings
    >>> import te_match
    >>> data = te_match.simulation.FermanDesign(n_treated=10, n_controls=200).sample(0)
    >>> model = te_match.MatchATET.from_formula("y ~ d | x", data)
    >>> with warnings.catch_warnings(action="error", category=te_match.MatchWarning):
    ...     model.fit("ai")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    te_match.exceptions.SmallSampleWarning: With only 10 treated units, ...
    """

    # The records that its text was written from.
    _notes: tuple[object, ...] = ()


class UnmatchedWarning(MatchWarning):
    """Some units found no match, so the effect is for the remaining ones."""


class SmallSampleWarning(MatchWarning):
    """There are too few units, events, matched sets or clusters for the method."""


class InvalidBootstrapWarning(MatchWarning):
    """The bootstrap is known to give the wrong variance for matching.

    References
    ----------
    Abadie and Imbens (2008), "On the failure of the bootstrap for matching estimators",
    Econometrica 76.
    """


class AssumptionWarning(MatchWarning):
    """Balance, overlap or matching bias is poor, or the data strain another assumption."""

"""The errors and warnings that te_match raises."""


class MatchError(ValueError):
    """The base class of every error about the caller's input. It is a ``ValueError``.

    Examples
    --------
    >>> import te_match
    >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
    >>> try:
    ...     te_match.MatchATET.from_formula("~ d | age", data, n_neighbors=0)
    ... except te_match.MatchError as error:
    ...     print(type(error).__name__)
    OptionError
    """


class FormulaError(MatchError):
    """The formula cannot be read, names an unknown column, or would not mean what it seems to.

    Examples
    --------
    >>> import te_match
    >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
    >>> try:
    ...     te_match.MatchATET.from_formula("~ d | height", data)
    ... except te_match.FormulaError as error:
    ...     print(type(error).__name__)
    FormulaError
    """


class DataError(MatchError):
    """The data cannot be used as they are, as when the treatment has more than two values.

    Examples
    --------
    >>> import te_match
    >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
    >>> try:
    ...     te_match.MatchATET.from_formula("~ age | d", data)
    ... except te_match.DataError as error:
    ...     print(type(error).__name__)
    DataError
    """


class OptionError(MatchError):
    """An option is unknown, out of range, or would be ignored.

    Examples
    --------
    >>> import te_match
    >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
    >>> try:
    ...     te_match.MatchATET.from_formula("~ d | age", data, metric="nearest")
    ... except te_match.OptionError as error:
    ...     print(type(error).__name__)
    OptionError
    """


class LimitError(MatchError):
    """The request is past a documented size limit. The message says how to stay within it.

    Examples
    --------
    >>> import te_match
    >>> try:
    ...     te_match.inference.Wild(n_resamples=10**9)
    ... except te_match.LimitError as error:
    ...     print(str(error).split(". ")[0])
    n_resamples=1,000,000,000 is past the limit of 10,000,000
    """


class NotApplicableError(MatchError):
    """The method does not cover this model or these data. The message says what to use.

    Examples
    --------
    >>> import te_match
    >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
    >>> try:
    ...     te_match.MatchATET.from_formula("~ d | age", data).fit()
    ... except te_match.NotApplicableError as error:
    ...     print(type(error).__name__)
    NotApplicableError
    """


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


class UnmatchedWarning(MatchWarning):
    """Some units found no match or were trimmed, so the effect is for the remaining ones.

    Examples
    --------
    >>> import warnings
    >>> import te_match
    >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
    >>> with warnings.catch_warnings(record=True, action="ignore") as caught:
    ...     warnings.simplefilter("always", te_match.UnmatchedWarning)
    ...     design = te_match.MatchATET.from_formula("~ d | age", data, caliper=0.15)
    >>> print(str(caught[0].message).split(". ")[0])
    1 of 2 treated units had no eligible match and are left out
    """


class SmallSampleWarning(MatchWarning):
    """There are too few units, events, matched sets or clusters for the method.

    Examples
    --------
    >>> import warnings
    >>> import te_match
    >>> data = te_match.simulation.FermanDesign(n_treated=10, n_controls=200).sample(0)
    >>> model = te_match.MatchATET.from_formula("y ~ d | x", data)
    >>> with warnings.catch_warnings(record=True, action="ignore") as caught:
    ...     warnings.simplefilter("always", te_match.SmallSampleWarning)
    ...     res = model.fit("ai")
    >>> print(str(caught[0].message).split(". ")[0])
    With only 10 treated units, large-sample tests reject too often
    """


class InvalidBootstrapWarning(MatchWarning):
    """The bootstrap is known to give the wrong variance for matching.

    References
    ----------
    Abadie and Imbens (2008), "On the failure of the bootstrap for matching estimators",
    Econometrica 76.

    Examples
    --------
    >>> import warnings
    >>> import te_match
    >>> data = te_match.simulation.FermanDesign(n_treated=50, n_controls=200).sample(0)
    >>> model = te_match.MatchATET.from_formula("y ~ d | x", data)
    >>> with warnings.catch_warnings(record=True, action="ignore") as caught:
    ...     warnings.simplefilter("always", te_match.InvalidBootstrapWarning)
    ...     res = model.fit("efron", n_resamples=19, rng=0)
    >>> print(str(caught[0].message).split(" (")[0])
    The Efron bootstrap is invalid for matching with a fixed number of neighbours
    """


class AssumptionWarning(MatchWarning):
    """Balance, overlap or matching bias is poor, or the data strain another assumption.

    Examples
    --------
    >>> import warnings
    >>> import te_match
    >>> data = {"d": [1] * 30 + [0] * 30, "age": range(60)}
    >>> with warnings.catch_warnings(record=True, action="ignore") as caught:
    ...     warnings.simplefilter("always", te_match.AssumptionWarning)
    ...     design = te_match.MatchATET.from_formula("~ d | age", data)
    >>> print(str(caught[0].message).split(". ")[0])
    Matching leaves poor balance: a standardised difference of -1.76 in age
    """

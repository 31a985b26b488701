"""What models and results both show: the matches, their weights and their balance."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd
import patsy

from te_match.common.checks import check_flag
from te_match.data.outcome import read_terms
from te_match.data.sample import Columns
from te_match.estimation.estimate import Estimate
from te_match.exceptions import NotApplicableError
from te_match.matching.balance import Variable, variables
from te_match.matching.design import MatchedDesign
from te_match.report import design_plots, rows
from te_match.report.balance import measure_balance, measure_by_level
from te_match.report.variable_labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from te_match.report.render import MatchSummary


class DesignViews:
    """The part of a model and of its results that shows the design.

    Every attribute returns a fresh copy. The *focal* units are those that look for matches: the
    treated for the ATET, the controls for the ATC, and all units for the ATE.
    """

    def __init__(self, design: MatchedDesign, estimate: Estimate | None) -> None:
        self._design, self._estimate = design, estimate

    @property
    def matches(self) -> pd.DataFrame:
        """A DataFrame with a row for each matched pair.

        ``unit`` and ``match`` are the two rows' index labels, ``distance`` is the distance between
        them, and ``weight`` is the match's share of the unit's imputed outcome. If the data's
        labels repeat, ``unit_position`` and ``match_position`` follow.

        Examples
        --------
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
        >>> MatchATET.from_formula("~ d | age", data).matches[["unit", "match", "weight"]]
           unit  match  weight
        0     0      1     1.0
        1     3      4     1.0
        """
        return rows.pair_table(self._design)

    @property
    def weights(self) -> pd.Series:
        """Each row's weight, as a Series by the data's labels.

        Before any bias adjustment, the estimate is the difference of the arms' weighted means.
        Each arm's weights sum to the number of units that the effect is averaged over.

        Examples
        --------
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
        >>> MatchATET.from_formula("~ d | age", data).weights.tolist()
        [1.0, 1.0, 0.0, 1.0, 1.0, 0.0]
        """
        return rows.weights(self._design)

    @property
    def unmatched(self) -> pd.Index:
        """The index labels of the rows that found too few matches, and are left out.

        Examples
        --------
        >>> import warnings
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
        >>> with warnings.catch_warnings(action="ignore"):  # leaving a unit out always warns
        ...     design = MatchATET.from_formula("~ d | age", data, caliper=1.5, caliper_units="raw")
        >>> design.unmatched.tolist()
        [3]
        """
        return rows.unmatched(self._design)

    @property
    def trimmed(self) -> pd.Index:
        """The index labels of the rows, of either arm, that ``trim`` removed.

        Examples
        --------
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "p": [0.5, 0.52, 0.02, 0.7, 0.68, 0.6]}
        >>> MatchATET.from_formula("~ d | p", data, score="p", trim=(0.1, 0.9)).trimmed.tolist()
        [2]
        """
        return rows.trimmed(self._design)

    def matched_data(self, weights: str = "weight", sets: str | None = None) -> pd.DataFrame:
        """The rows of the data that enter the estimate, with their weights.

        Parameters
        ----------
        weights : str
            The name of the new column of weights.
        sets : str, optional
            The name of a further column that numbers the matched sets. A set holds the units that
            are linked by matches, directly or through other units.

        Returns
        -------
        DataFrame
            A copy of those rows, with all their columns.

        Examples
        --------
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
        >>> MatchATET.from_formula("~ d | age", data).matched_data(sets="pair")
           d  age  weight  pair
        0  1   30     1.0     0
        1  0   31     1.0     0
        3  1   40     1.0     1
        4  0   38     1.0     1
        """
        return rows.matched_data(self._design, weights, sets)

    def balance(self, terms: Any = None, *, by: Any = None) -> pd.DataFrame:
        """Balance before and after matching, with the effective sample sizes.

        Parameters
        ----------
        terms : str, optional
            Further columns to judge, as a formula such as ``"income + I(age**2)"``.
        by : str or array_like, optional
            Judge balance within each level of this variable. For the ATET, "after" compares the
            level's treated units with their matches. "Before" compares them with the level's own
            controls, or with all controls if those have no level.

        Returns
        -------
        DataFrame
            A row for each variable, under its level if ``by`` is given. Under "before" and "after"
            are the arms' means, the standardised difference ``std_diff``, the variance ratio
            ``var_ratio``, the Kolmogorov-Smirnov distance ``ks`` and the effective sample sizes.

        Examples
        --------
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20], "sex": list("FFFMMM")}
        >>> design = MatchATET.from_formula("~ d | age", data, exact="sex")
        >>> design.balance(by="sex").loc[("F", "age")].xs("mean_control", level=1).to_dict()
        {'before': 41.0, 'after': 31.0}
        """
        further = self._further(terms)
        if by is None:
            return measure_balance(self._design, further).frame
        return measure_by_level(self._design, further, by).frame

    def balance_table(
        self, terms: Any = None, labels: Any = None, *, by: Any = None, detailed: bool = False
    ) -> "MatchSummary":
        """A paper's Table 1. A factor with two levels gets one row.

        Parameters
        ----------
        terms, by
            As for `balance`.
        labels : dict, optional
            The text to show for variables, factors or single levels. A key is a name in the
            formula, or as the table prints it, such as ``"sex: 1"``.
        detailed : bool
            Show the mean (SD) of each measurement, and n (%) for each level or 0/1 variable.

        Returns
        -------
        Summary
            With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        Warns
        -----
        MatchWarning
            If a key of ``labels`` looks like a misspelling of a name that has no label.

        Examples
        --------
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20], "sex": list("FFFMMM")}
        >>> design = MatchATET.from_formula("~ d | age", data, exact="sex")
        >>> table = design.balance_table(labels={"sex: F": "Women"}, detailed=True)
        >>> print(table.as_csv().splitlines()[4])
        Women,1 (50.0%),2 (50.0%),0.00,1 (50.0%),1 (50.0%),0.00
        """
        from te_match.report.balance_table import balance_table, balance_table_by_level, level_rows

        check_flag("detailed", detailed)
        design, further = self._design, self._further(terms)
        if by is None:
            balance = measure_balance(design, further)
            return balance_table(design, balance, self._labels(labels, balance.variables), detailed)
        found = measure_by_level(design, further, by)
        named = [*next(iter(found.levels.values())).variables, *level_rows(found)]
        return balance_table_by_level(design, found, self._labels(labels, named), detailed)

    def plot_balance(
        self,
        ax: "Axes | None" = None,
        *,
        threshold: float | None = 0.1,
        terms: Any = None,
        labels: Any = None,
    ) -> "Axes":
        """A love plot: each variable's standardised difference before and after matching.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        threshold : float or None
            Draw guide lines at this standardised difference.
        terms : str, optional
            Further columns to judge, as for `balance`.
        labels : dict, optional
            The text to show for variables, as for `balance_table`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
        >>> ax = MatchATET.from_formula("~ d | age", data).plot_balance(labels={"age": "Age"})
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['Age']
        """
        balance = measure_balance(self._design, self._further(terms))
        checked = self._labels(labels, balance.variables)
        return design_plots.plot_balance(balance, ax, threshold, checked)

    def plot_overlap(
        self, ax: "Axes | None" = None, *, variable: str | None = None, labels: Any = None
    ) -> "Axes":
        """Plot both arms' distributions of the score, a covariate or a factor.

        Where one arm is common and the other's bar is too thin to see, its units are counted.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        variable : str, optional
            A covariate or factor. By default it is the model's score, or a propensity score that
            is fitted for the plot.
        labels : dict, optional
            The text to show for variables, as for `balance_table`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
        >>> MatchATET.from_formula("~ d | age", data).plot_overlap(variable="age").get_xlabel()
        'age'
        """
        chosen = design_plots.overlap_variables(self._design, variable)
        checked = self._labels(labels, itertools.chain(chosen, variables(self._design)))
        return design_plots.plot_overlap(self._design, ax, chosen, checked)

    def _labels(self, given: Any, named: Iterable[Variable]) -> Labels:
        labels, source = Labels(given), self._design.sample.source
        if given:
            labels.warn_of_slips(named, () if source is None else source.names)
        return labels

    def _further(self, terms: Any) -> list[Columns]:
        if terms is None:
            return []
        return read_terms(self._design.sample, terms, patsy.EvalEnvironment.capture(2))


def estimate_of(model: DesignViews) -> Estimate:
    """The analysis behind a model or its results."""
    if model._estimate is None:
        raise NotApplicableError(
            "This is a design without an outcome. Give it one first, as in "
            "design.with_outcome('y').fit()."
        )
    return model._estimate


def design_of(model: DesignViews) -> MatchedDesign:
    return model._design

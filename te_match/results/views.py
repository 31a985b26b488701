"""What models and results both show: the matches, their weights and their balance."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import pandas as pd
import patsy

from te_match.common.checks import check_flag
from te_match.data.sample import Columns
from te_match.exceptions import MatchError, NotApplicableError, OptionError
from te_match.inference.base import Refusal
from te_match.matching.arms import ArmsDesign
from te_match.matching.balance_variables import Variable, variables
from te_match.report import design_plots, rows
from te_match.report.balance import Balance, measure_balance, measure_by_level
from te_match.report.flow import Flow
from te_match.report.missing_shares import MissingShares, missing_shares
from te_match.report.variable_labels import Labels, level_row
from te_match.results.pooling import balance_across, mean_balance, mean_balance_by_level
from te_match.results.statsmodels_names import absent_attribute
from te_match.results.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from te_match.report.render import MatchSummary

# What an object holds for each imputed frame: a study for a model, and fits for a result.
PerFrame = TypeVar("PerFrame")
Output = TypeVar("Output")


class DesignViews(Generic[PerFrame]):
    """The part of every model and result that shows the design, pooled or not.

    Every attribute returns a fresh copy. The *focal* units are those that look for matches: the
    treated for the ATET, the controls for the ATC, and all units for the ATE.
    """

    # One for each imputed frame. Without imputation there is just one.
    _imputations: tuple[PerFrame, ...]
    # The very objects that `pool` was given, if it made this one.
    _pooled_from: tuple[Any, ...] = ()

    @classmethod
    def _from_imputations(cls, imputations: Iterable[PerFrame]) -> Self:
        """An instance that holds these finished records, one for each imputed frame.

        It bypasses the constructor, since a model's would read data and match afresh.
        """
        holder = cls.__new__(cls)
        holder._imputations = tuple(imputations)
        return holder

    # Hidden from type checkers, which would otherwise accept any attribute.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if error := absent_attribute(self, name):
                raise error
            return object.__getattribute__(self, name)

    @property
    def n_imputations(self) -> int:
        """The number of imputed frames that were pooled; 1 if nothing was."""
        return len(self._imputations)

    @property
    def matches(self) -> pd.DataFrame:
        """A DataFrame with a row for each matched pair.

        ``unit`` and ``match`` are the two rows' index labels, ``distance`` is the distance between
        them, and ``weight`` is the match's share of the unit's imputed outcome. If the data's
        labels repeat, ``unit_position`` and ``match_position`` follow.
        """
        self._require_matches("matches")
        return self._only_study("matches").pair_table()

    @property
    def weights(self) -> pd.Series:
        """Each row's weight, as a Series by the data's labels.

        Before any bias adjustment, the estimate is the difference of the arms' weighted means.
        Each arm's weights sum to the number of units that the effect is averaged over.
        """
        return rows.weights(self._only_study("weights").design)

    @property
    def unmatched(self) -> pd.Index:
        """The index labels of the rows that found too few matches, and are left out."""
        return self._only_study("unmatched").unmatched()

    @property
    def trimmed(self) -> pd.Index:
        """The index labels of the rows, of either arm, that ``trim`` removed."""
        return rows.trimmed(self._only_study("trimmed").design)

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
            A copy of those rows, with all their columns. In a panel a row is labelled by its unit
            and the period of the event, and every value but the treatment is the base period's.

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
        self._require_matches("matched_data()")
        return rows.matched_data(self._only_study("matched_data()").design, weights, sets)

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
            After `te_match.pool`, the columns are about the standardised difference across the
            imputations: ``mean_before``, ``mean_after``, ``worst_after`` and ``worst_imputation``.

        Examples
        --------
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20], "sex": list("FFFMMM")}
        >>> design = MatchATET.from_formula("~ d | age", data, exact="sex")
        >>> design.balance(by="sex").loc[("F", "age")].xs("mean_control", level=1).to_dict()
        {'before': 41.0, 'after': 31.0}
        """
        self._require_matches("balance()")
        environment = patsy.EvalEnvironment.capture(1)

        def measured(study: Study) -> pd.DataFrame:
            further = _further_columns(study, terms, environment)
            if by is None:
                return measure_balance(study.design, further).frame
            return measure_by_level(study.design, further, by).frame

        viewed = self._for_levels_of(by)
        if self.n_imputations == 1:
            return measured(viewed._only_study("balance()"))
        return balance_across([list(map(measured, studies)) for studies in viewed._all_studies])

    def balance_table(
        self,
        terms: Any = None,
        labels: Any = None,
        *,
        by: Any = None,
        detailed: bool = False,
        incomplete: Any = None,
    ) -> "MatchSummary":
        """A paper's Table 1. A factor with two levels gets one row.

        After `te_match.pool`, each figure is the mean over the imputations.

        Parameters
        ----------
        terms, by
            As for `balance`.
        labels : dict, optional
            The text to show for variables, factors or single levels. A key is a name in the
            formula, or as the table prints it, such as ``"sex: 1"``. The keys ``"treated"`` and
            ``"control"`` name the arms.
        detailed : bool
            Show the mean (SD) of each measurement, and n (%) for each level or 0/1 variable.
            A measurement whose skewness passes 1 in either arm gains its median and quartiles.
            Without ``by``, a last column has the share of each variable that was missing, if any.
        incomplete : DataFrame, optional
            The data before they were imputed, for the shares that were missing. Without it, they
            are judged from the values that differ between the imputed frames.

        Returns
        -------
        Summary
            With ``as_text``, ``as_latex``, ``as_docx``, ``as_html``, ``as_csv`` and ``as_frame``.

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
        from te_match.report.balance_table import balance_table, balance_table_by_level

        self._require_matches("balance_table()")
        check_flag("detailed", detailed)
        if incomplete is not None and (by is not None or not detailed):
            raise OptionError("incomplete= is for a table with detailed=True, and without by=.")
        environment = patsy.EvalEnvironment.capture(1)
        studies = self._for_levels_of(by)._studies("balance_table()")
        design = studies[0].design
        remarks = list(studies[0].balance_remarks)
        if len(studies) > 1:
            remarks.append(f"Each figure is the mean over {len(studies):,} imputations.")
        if by is not None:
            by_level = mean_balance_by_level(
                [
                    measure_by_level(study.design, _further_columns(study, terms, environment), by)
                    for study in studies
                ]
            )
            levels = [level_row(by_level.name, level) for level in by_level.levels]
            checked = self._labels(
                labels, [*next(iter(by_level.levels.values())).variables, *levels]
            )
            return balance_table_by_level(design, by_level, checked, detailed, remarks)
        balance = balance_of(studies, terms, environment)
        missing = MissingShares({}, "")
        if detailed:
            missing = missing_shares(
                [study.design.sample for study in studies], balance.variables, incomplete
            )
        checked = self._labels(labels, balance.variables)
        return balance_table(design, balance, checked, detailed, missing, remarks)

    def flow(self) -> Flow:
        """What became of the units, from those supplied to those analysed.

        Returns
        -------
        DataFrame
            The columns are ``treated`` and ``control``, or the levels of `MatchArms`. The first row
            is "Supplied" and the last "Analysed". Each row between them counts those left out for
            one reason. After `te_match.pool` they are means over the imputations. It prints as a
            table, and has ``as_text``, ``as_latex``, ``as_docx``, ``as_html``, ``as_csv`` and
            ``as_frame``.

        Examples
        --------
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, None]}
        >>> MatchATET.from_formula("~ d | age", data).flow()["control"].to_dict()
        {'Supplied': 4, 'Missing values': 1, 'Not used as a match': 1, 'Analysed': 2}
        """
        return Flow.of([study.headcount() for study in self._studies("flow()")])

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
        self._require_matches("plot_balance()")
        studies = self._studies("plot_balance()")
        balance = balance_of(studies, terms, patsy.EvalEnvironment.capture(1))
        checked = self._labels(labels, balance.variables)
        ax = design_plots.plot_balance(balance, ax, threshold, checked)
        if len(studies) > 1:
            ax.set_xlabel(f"{ax.get_xlabel()},\naveraged over {len(studies):,} imputations")
        return ax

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
        self._require_matches("plot_overlap()")
        design = self._only_study("plot_overlap()").design
        chosen = design_plots.overlap_variables(design, variable)
        checked = self._labels(labels, itertools.chain(chosen, variables(design)))
        return design_plots.plot_overlap(design, ax, chosen, checked)

    def _studies_in(self, imputation: PerFrame) -> Sequence[Study]:
        """A study for each different design in one imputation's record."""
        raise NotImplementedError

    def _for_levels_of(self, by: Any) -> "DesignViews[Any]":
        """What holds the matches for the levels of ``by``; only subgroups have several sets."""
        return self

    def _pooling_facts(self) -> dict[str, Any]:
        """What must be the same in all that are pooled, keyed by the words for an error."""
        raise NotImplementedError

    def _design_facts(self) -> dict[str, Any]:
        """What the designs of imputed frames must have in common for `pool` to accept them.

        Each key completes the error message "they differ in ...". The facts are read from this
        object's first imputation, which has several studies if results on different designs were
        joined.
        """
        studies = self._all_studies[0]
        descriptions = [study.design.sample.description for study in studies]
        clusters = studies[0].design.sample.clusters
        return {
            "the estimand": sorted({study.design.spec.estimand for study in studies}),
            "the treatment": sorted({description.treatment for description in descriptions}),
            "their arms, reference or among": [
                design.roles
                for design in (study.design for study in studies)
                if isinstance(design, ArmsDesign)
            ],
            "their crossover": [study.design_choices.get("crossover") for study in studies],
            "their induction": [study.design_choices.get("induction") for study in studies],
            "whether they have clusters": clusters is not None,
            "whether they have survey_strata": bool(clusters and clusters.strata),
            "the treated level": sorted(
                {description.treated_level or "" for description in descriptions}
            ),
        }

    @property
    def _all_studies(self) -> list[Sequence[Study]]:
        """For each imputation, a study for each of its different designs."""
        return [self._studies_in(imputation) for imputation in self._imputations]

    def _studies(self, task: str) -> list[Study]:
        """The study of each imputation. Several designs are refused, in words naming ``task``."""
        if any(len(studies) > 1 for studies in self._all_studies):
            raise NotApplicableError(
                f"These estimates rest on different designs, so {task} is not the same for all. "
                "Ask each of the results that you joined."
            )
        return [studies[0] for studies in self._all_studies]

    def _require_matches(self, task: str) -> None:
        for study in self._all_studies[0]:
            study.require_matches(task)

    def _in_each(self, work: Callable[[PerFrame], Output]) -> list[Output]:
        """What ``work`` returns for each imputation's record.

        If there are several, the message of any of the library's errors gains the number of the
        imputation in which it arose. A `Refusal`, which says that a method of inference does not
        apply, is passed on as it is.
        """
        outputs = []
        for number, imputation in enumerate(self._imputations, 1):
            try:
                outputs.append(work(imputation))
            except MatchError as error:
                if self.n_imputations == 1 or isinstance(error, Refusal):
                    raise
                raise type(error)(f"In imputation {number}: {error}") from None
        return outputs

    def _only_study(self, task: str) -> Study:
        """The study of one design on one frame. Any more are refused, in words naming ``task``."""
        if self.n_imputations > 1:
            raise NotApplicableError(
                f"Each imputed frame has its own matches, so {task} cannot be pooled. Ask one of "
                "the models or results that you pooled, such as results[0]."
            )
        return self._studies(task)[0]

    def _labels(self, given: Any, named: Iterable[Variable]) -> Labels:
        """The user's labels, after a warning of any key that misspells a ``named`` variable."""
        labels = Labels(given)
        if given:
            columns = self._all_studies[0][0].frame.columns
            labels.warn_of_slips(named, [str(name) for name in columns])
        return labels


def balance_of(studies: Sequence[Study], terms: Any = None, environment: Any = None) -> Balance:
    """The balance of one design, averaged over its ``studies``, one for each imputation.

    ``terms`` is a formula of further columns to judge, whose names are looked up in the data and
    then in ``environment``.
    """
    return mean_balance(
        [
            measure_balance(study.design, _further_columns(study, terms, environment))
            for study in studies
        ]
    )


def _further_columns(study: Study, terms: Any, environment: Any) -> list[Columns]:
    """The columns of the formula ``terms``, which a balance table is to add; none for None."""
    if isinstance(terms, Mapping) and terms and all(isinstance(v, str) for v in terms.values()):
        raise OptionError("The first argument is for further terms. Give labels as labels=.")
    return [] if terms is None else study.further_terms(terms, environment)

"""What every model shows of its study, pooled or not."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.notes import Note, across_imputations
from te_match.data.imputed import one_imputation_notes
from te_match.model.build import AnyStudy
from te_match.report import rows, score_model
from te_match.results import summary
from te_match.results.imputed_frames import frame_notes
from te_match.results.study import Study
from te_match.results.views import DesignViews, balance_of

if TYPE_CHECKING:
    from te_match.report.render import MatchSummary


class Model(DesignViews[AnyStudy]):
    """The base of every model: its formula, data, scores and the summary of its design.

    It holds a study, the record of one matched data set, for each imputed frame, and never changes
    them.
    """

    @property
    def formula(self) -> str | None:
        """The formula, with the present outcome on its left; None for a model of arrays."""
        return self._imputations[0].formula

    @property
    def endog_names(self) -> str | None:
        """The outcome's name, or None for a design without an outcome."""
        return self._imputations[0].outcome_name

    @property
    def endog(self) -> Floats | None:
        """The outcome as an array, with a value for each row of `exog`; None for a design."""
        return self._only_study("endog").endog

    @property
    def exog(self) -> Floats:
        """The covariates as an array, with the columns of `covariate_names` and no intercept.

        Its rows are those of the estimation sample, matched or not.
        """
        return np.array(self._only_study("exog").analysed_design.sample.covariates.values)

    @property
    def covariate_names(self) -> list[str]:
        """The names of the covariates' columns, in the order that a matrix ``metric`` follows."""
        return list(self._imputations[0].design.sample.covariates.names)

    @property
    def scores(self) -> pd.Series | None:
        """Each row's propensity score (as a probability) or prognostic score; None without one."""
        return rows.scores(self._only_study("scores").design)

    @cached_property
    def score_model(self) -> Any:
        """The statsmodels results behind a fitted score, or None if no score was fitted.

        They are a logit's or a probit's, a GLM's with ``freq_weights``, and those of least squares
        for a prognostic score.
        """
        study = self._only_study("score_model")
        return score_model.fitted_model(study.design, study.first_outcome)

    def summary(self) -> "MatchSummary":
        """The design's options, counts and balance, with a note for every doubt about it.

        It shows nothing of any outcome, so the design can be settled before an estimate is seen.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_latex``, ``as_docx``, ``as_html``, ``as_csv`` and ``as_frame``.

        Examples
        --------
        >>> from te_match import MatchATET
        >>> data = {"d": [1, 0, 0, 1, 0, 0], "age": [30, 31, 51, 40, 38, 20]}
        >>> summary = MatchATET.from_formula("~ d | age", data).summary()
        >>> print(summary.as_text().splitlines()[0].strip())
        Matched design for the average treatment effect on the treated
        """
        from te_match.report.balance_table import balance_grid, balance_legend

        first = self._imputations[0]
        grids = summary.heading(self._imputations, self.endog_names, {})
        if first.design.spec.is_crude:
            return summary.document(first.design_title, grids, self._design_notes)
        grids.append(balance_grid(balance_of(self._imputations)))
        legend = [balance_legend(first.design), *first.balance_remarks]
        if self.n_imputations > 1:
            legend.append("Each figure is the mean over the imputations.")
        return summary.document(first.design_title, grids, [" ".join(legend), *self._design_notes])

    @property
    def _design_notes(self) -> list[Note]:
        """The notes on the design and on any imputed frames, none of which uses an outcome."""
        by_imputation = [study.design_notes for study in self._imputations]
        return [*frame_notes(self._all_studies), *across_imputations(by_imputation)]

    def _one_imputation_notes(self, given: Mapping[str, Any]) -> tuple[Note, ...]:
        """The warnings that a pooled model was given one frame's values of an imputed column.

        ``given`` has the arguments of the user's call, by name.
        """
        sources = [study.design.sample.source for study in self._imputations]
        variables = {name: value for name, value in given.items() if name != "bias_model"}
        return one_imputation_notes([source for source in sources if source is not None], variables)

    def _studies_in(self, imputation: AnyStudy) -> Sequence[Study]:
        return [imputation]

    def _pooling_facts(self) -> dict[str, Any]:
        """What models must share in order to be pooled, keyed by the words for an error."""
        return self._design_facts() | {"the outcome": self.endog_names}

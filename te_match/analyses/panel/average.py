"""The results for a panel's mean over leads, whose methods paragraph must speak of events."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from te_match.analyses.panel import events, remarks
from te_match.analyses.panel.build import PanelEvents
from te_match.common.checks import check_fraction
from te_match.common.notes import counted
from te_match.explicit_call import Step, fit_arguments, keywords, written_out
from te_match.inference.base import Findings
from te_match.model.models import MatchATET
from te_match.model.presets import as_code
from te_match.report.methods.words import joined
from te_match.results import MatchResults

if TYPE_CHECKING:
    from te_match.model.panel import MatchPanel

# Why an event never reached the matching.
_LOSSES = {
    events.WINDOW: "too near an end of the panel",
    events.GAP: "with missing values",
    events.NO_WEIGHT: "with a weight of zero",
    events.NO_CANDIDATES: "without a candidate",
}
_ASSUMPTION = (
    "without treatment the events and their matches would have followed parallel trends, that "
    "no unit anticipated its treatment"
)


class AverageResults(MatchResults):
    """`MatchResults` for the stacked rows, which remember the panel that they came from."""

    def __init__(self, panel: "MatchPanel", inference: Findings) -> None:
        super().__init__(panel._stacked, inference)
        self._panel = panel

    def describe(self, alpha: float = 0.05) -> str:
        """As `MatchResults.describe`, with the panel's events and its own call."""
        from te_match.report.methods.paragraph import describe

        check_fraction("alpha", alpha)
        found, steps = self._found, list(self._panel._steps)
        steps += [
            Step("effects = model.fit", fit_arguments(found)),
            Step("res = effects.average", []),
        ]
        software, call = written_out("MatchPanel", steps, self.model, found)
        opening = list(self._opening())
        return describe(
            self._design,
            self._estimate,
            found,
            alpha,
            software=software,
            call=call,
            opening=opening,
            assumption=_ASSUMPTION,
        )

    def _opening(self) -> Iterator[str]:
        from te_match.report.methods.design import method_with_source, sample_sentences

        study, design = self._panel._study, self._design
        panel, window = study.panel, study.window
        yield (
            f"We estimated the effect of {study.treatment_name} on {self._panel.endog_names} by "
            f"{method_with_source(design)}, in a panel of "
            f"{counted(len(panel.unit_labels), 'unit')} ({panel.unit_name}) over "
            f"{counted(len(panel.periods.labels), 'period')} ({panel.time_name})."
        )
        history = "period" if window.history == 1 else f"{window.history} periods"
        yield (
            "An event was a unit that was untreated in period t - 1 and treated in t. Its "
            f"candidates shared its treatment in the {history} before t, "
            f"and were {events.CONTROLS[window.controls]}."
        )
        leads = window.later_leads
        over = "averaged over the leads" if len(leads) > 1 else "at the lead"
        yield (
            "The estimand was the average effect, among the events that were matched, on the "
            f"change from t - 1 to t + f, {over} f = {joined(map(str, leads))}."
        )
        if design.sample.covariates.names:
            yield "Covariates were read at t - 1, unless a lag is named."
        account = events.account(remarks.statuses(study, design))
        lost = joined(f"{account[s]:,} {why}" for s, why in _LOSSES.items() if account[s])
        left_out = f", of which we left out {lost}" * bool(lost)
        yield f"There were {counted(sum(account.values()), 'event')} in all{left_out}."
        yield (
            "In what follows, a treated unit is an event, and a control is a candidate in one "
            "period."
        )
        yield from sample_sentences(design)


def first_step(
    formula: str, study: PanelEvents, options: Mapping[str, Any], stacked: MatchATET
) -> Step:
    """The call that built the model, with any preset spelt out."""
    panel, window = study.panel, study.window
    texts = {"unit": repr(panel.unit_name), "time": repr(panel.time_name)}
    texts |= {"leads": repr(list(window.leads)), "history": repr(window.history)}
    texts |= {"controls": repr(window.controls), **stacked._settings.from_preset}
    texts |= {name: as_code(value) for name, value in options.items() if name != "preset"}
    return Step("model = MatchPanel.from_formula", [repr(formula), "data", *keywords(texts)])


def outcome_step(outcome: Any, options: Mapping[str, Any]) -> Step:
    texts = {name: as_code(value) for name, value in options.items()}
    return Step("model = model.with_outcome", [as_code(outcome), *keywords(texts)])

"""The robustness value and the E-value, as numbers that explain themselves when printed."""

from typing import TYPE_CHECKING, Self

import pandas as pd

from te_match.analyses.robustness import e_value, risk_ratio, robustness
from te_match.estimation.estimate import Estimate, model_notes
from te_match.inference.base import Findings

if TYPE_CHECKING:
    from te_match.report.render import MatchSummary

_BENCHMARKS_SHOWN = 3


class _Explained(float):
    """A float that prints as a small table. Arithmetic and format strings see only the number."""

    _title: str
    _rows: list[list[str]]
    _notes: list[str]

    def summary(self) -> "MatchSummary":
        """The table, with ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``."""
        from te_match.report.render import Grid, MatchSummary

        header, *body = self._rows
        grid = Grid(header, body, "w" + "r" * (len(header) - 1))
        return MatchSummary(self._title, [grid], self._notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __format__(self, spec: str) -> str:
        return format(float(self), spec)


class RobustnessValue(_Explained):
    """The share of residual variance that a hidden confounder must explain, as a float."""

    _benchmarks: pd.DataFrame

    @classmethod
    def of(cls, estimate: Estimate, found: Findings, alpha: float | None) -> Self:
        value, benchmarks = robustness(estimate, found, alpha)
        self = cls(value)
        self._benchmarks, strongest = benchmarks, benchmarks.head(_BENCHMARKS_SHOWN)
        self._title = f"Robustness value for {_subject(estimate, alpha)}: {value:.4f}"
        self._rows = [
            ["Share of residual variance explained", "treatment", "outcome", "equivalent"],
            ["A hidden confounder would need", *[_percent(value)] * 3],
            *([f"Observed: {name}", *map(_percent, row)] for name, row in strongest.iterrows()),
        ]
        meaning = (
            f"To {_goal(found, alpha)}, a hidden confounder must explain {_percent(value)} of the "
            "residual variance of both the treatment and the outcome (Cinelli and Hazlett 2020)."
        )
        self._notes = [meaning if value else _nothing_to_lose(found, alpha)]
        if len(strongest):
            self._notes.append(
                "Each of the strongest observed terms is shown as if it had been left out. Its "
                "share of the treatment is approximated from its imbalance before matching, and "
                "the last column is the robustness value that it would just reach."
            )
        self._notes += _doubts(estimate, found)
        return self

    @property
    def benchmarks(self) -> pd.DataFrame:
        """For each observed term, strongest first, what it would explain had it been hidden.

        ``treatment`` and ``outcome`` are its shares of their residual variances. ``both`` is the
        equal share of the two that causes the same bias: compare it with the robustness value.
        """
        return self._benchmarks.copy()


class EValue(_Explained):
    """The risk ratio that a hidden confounder must have with treatment and outcome, as a float."""

    @classmethod
    def of(cls, estimate: Estimate, found: Findings, alpha: float | None) -> Self:
        ratio = risk_ratio(estimate, found, alpha)
        self = cls(e_value(ratio.judged))
        self._title = f"E-value for {_subject(estimate, alpha)}: {self:.2f}"
        ratios = {"Estimate": ratio.estimate}
        if alpha is not None:
            ratios[f"Nearest to 1 in the {100 * (1 - alpha):.4g}% interval"] = ratio.judged
        self._rows = [
            ["", "approximate " * bool(ratio.approximation) + "risk ratio", "E-value"],
            *([name, f"{r:.2f}", f"{e_value(r):.2f}"] for name, r in ratios.items()),
        ]
        meaning = (
            f"To {_goal(found, alpha)}, a hidden confounder must be associated with both the "
            f"treatment and the outcome by a risk ratio of {self:.2f}, beyond the covariates "
            "(VanderWeele and Ding 2017)."
        )
        self._notes = [meaning if self > 1 else _nothing_to_lose(found, alpha)]
        if ratio.approximation:
            self._notes.append(f"The risk ratio is their approximation {ratio.approximation}.")
        self._notes += _doubts(estimate, found)
        return self


def _subject(estimate: Estimate, alpha: float | None) -> str:
    effect = f"the {estimate.spec.estimand} on {estimate.outcome.name}"
    return effect if alpha is None else f"the significance of {effect}"


def _goal(found: Findings, alpha: float | None) -> str:
    moved = "estimate" if alpha is None else f"{100 * (1 - alpha):.4g}% interval"
    return f"bring the {moved} to " + (f"an effect of {found.null:g}" if found.null else "the null")


def _nothing_to_lose(found: Findings, alpha: float | None) -> str:
    if alpha is None:
        return f"The estimate is already {found.null:g}."
    return (
        f"The {100 * (1 - alpha):.4g}% interval already holds the null, so no confounder is needed."
    )


def _doubts(estimate: Estimate, found: Findings) -> list[str]:
    """The fit's own warnings, since the value is no better than the estimate."""
    notes = [*model_notes(estimate.design, estimate.adjustment, estimate), *found.remarks]
    return list(dict.fromkeys(note.finding for note in notes if note.warning))


def _percent(share: float) -> str:
    return f"{share:.2%}" if 0 < share < 0.01 else f"{share:.1%}"

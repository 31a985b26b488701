"""The record of a crude comparison, and how summaries and the methods paragraph describe it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from te_match.exceptions import NotApplicableError
from te_match.report import design_summary
from te_match.report.grid import Grid
from te_match.report.methods.citations import Manuscript
from te_match.report.overview import Overview
from te_match.results.study import Study


@dataclass(frozen=True, eq=False, kw_only=True)
class CrudeStudy(Study):
    """A study that compares all the treated units with all the controls, and adjusts for nothing.

    Its design links every treated unit to every control. Each arm is one cell of identical rows, so
    that is a single link.
    """

    @property
    def design_title(self) -> str:
        return "Crude comparison of all treated units with all controls"

    def overview(self, outcome: str | None) -> Overview:
        """The first table of a summary, with the sizes of the arms and no count of matches."""
        facts = {**design_summary.variable_lines(self.design, outcome), "Adjusted for": "nothing"}
        counts = design_summary.arm_sizes(self.design.sample)
        if (dropped := self.design.dropped) is not None:
            counts["Lack the outcome"] = self.design.sample.counts[dropped.is_lacking].sum()
        return Overview(
            facts,
            {name: [count] for name, count in counts.items()},
            {"Rows dropped": [self.design.sample.description.n_dropped]},
        )

    def details(self, lines: Mapping[str, str]) -> Grid:
        return super().details({"Covariates": "none", **lines})

    def opening(self, subject: str, labels: Manuscript) -> Iterator[str]:
        """The paragraph's first sentence, which says that nothing was adjusted for."""
        names = self.design.sample.description
        treatment = labels.of_factor(names.treatment)
        if names.treated_level is not None:
            treatment += f" ({names.treated_level})"
        yield (
            f"We compared {subject} between all the units with {treatment} and all the controls. "
            "This comparison is crude: nothing was adjusted for."
        )

    @classmethod
    def design_sentences(cls, studies: Sequence[Self], labels: Manuscript) -> Iterator[str]:
        if (survey := studies[0].design.sample.description.sampling_weights) is not None:
            yield f"Each unit had its survey weight ({labels.of_factor(survey)})."

    def assumptions(self) -> Iterator[str]:
        """Only what the comparison needs in order to describe the arms. It claims no cause."""
        if self.design.dropped is not None:
            yield "within each arm, the lack of an outcome is unrelated to its value"

    def require_matches(self, task: str) -> None:
        raise NotApplicableError(
            f"A crude comparison has no covariates and no matches, so {task} does not apply. Ask "
            "the matched model, whose balance before matching is that of this comparison."
        )

"""Rates: each arm's weighted count of events over its weighted exposure.

With weights w, counts y and exposures T, the rate θ = Σwy / ΣwT has the pseudo-outcome
θ + (y - θT) / the weighted mean of T.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from te_match.common.arrays import Bools, Floats, dot
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.data.outcome import Outcome, Reading, read_variables, refuse_copies_among_terms
from te_match.data.sample import Sample
from te_match.estimation.estimate import Estimate
from te_match.exceptions import DataError
from te_match.matching.design import MatchedDesign
from te_match.matching.specification import ARM_NOUNS
from te_match.report.variable_labels import Labels
from te_match.results.statistic import Measure, RCode, RiskRow, Statistic

_IN_R = """function(weight, treated, count, exposure) {
    rate <- function(arm) sum((weight * count)[arm]) / sum((weight * exposure)[arm])
    rate(treated == 1) - rate(treated == 0)
}"""


@dataclass(frozen=True, eq=False)
class Rate(Statistic):
    """The statistic that is each matched arm's weighted count of events per unit of exposure."""

    arm_label: ClassVar[str] = "rate"

    count_name: str
    count: Floats
    exposure_name: str
    exposure: Floats
    # "day" if the exposure was given as durations.
    unit: str
    # Doubts about the counts and exposures, which every fit repeats.
    notes: tuple[Note, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.count_name} per {self.unit} of {self.exposure_name}"

    def outcome(self, design: MatchedDesign) -> Outcome:
        """Each unit's pseudo-outcome: its own arm's rate, plus the unit's influence on that.

        This is the linearisation of a ratio estimator, rate + (count - rate * exposure) / the arm's
        mean exposure. An arm's weighted mean of the pseudo-outcomes is its rate, so the code for a
        difference in means gives the difference in rates and its standard error. It is a DataError
        if a matched arm has no exposure at all.
        """
        values = np.empty(len(self.count))
        mean_exposures = []
        for arm in ARM_NOUNS:
            rows = design.sample.treated == arm
            weights = design.unit_weights * design.sample.counts * rows
            total_exposure = dot(weights, self.exposure)
            if not total_exposure:
                noun = design.arm_noun(arm)
                raise DataError(
                    f"{self.exposure_name!r} is 0 for every {noun}, so they have no rate."
                )
            rate = dot(weights, self.count) / total_exposure
            mean_exposures.append(total_exposure / weights.sum())
            values[rows] = rate + (self.count - rate * self.exposure)[rows] / mean_exposures[-1]
        events = self.count > 0
        return Outcome(
            self.name,
            values,
            statistic="difference in rates",
            notes=self.notes,
            events=events,
            bounds=(0.0, np.inf),
            # What the smallest count adds to a pseudo-outcome, in the less exposed arm.
            event_size=self.count[events].min() / min(mean_exposures),
        )

    def subject(self, labels: Labels) -> str:
        count, exposure = map(labels.of_factor, (self.count_name, self.exposure_name))
        return f"the rate of {count} per {self.unit} of {exposure}"

    def event_counts(self, outcome: Outcome) -> Floats:
        """Each row's count, since a unit may have several events."""
        return self.count

    def measure(self, estimate: Estimate, labels: Labels) -> Measure:
        name = "days" if self.unit == "day" else labels.of_factor(self.exposure_name)
        return Measure(self.arm_label, self.count, self.exposure, name)

    def risk_ratio_rule(self, estimates: Sequence[Estimate], effect: float) -> RiskRow:
        """The row of the contrasts that the E-value takes as its risk ratio: the ratio of rates.

        VanderWeele and Ding's bound holds for a ratio of rates as it does for one of risks.
        """
        return RiskRow("ratio")

    def sentences(self, estimate: Estimate, labels: Labels) -> Iterator[str]:
        if estimate.spec.is_crude:
            yield "Each arm's rate was its total count over its total exposure."
            yield "Inference made no Poisson assumption."
            return
        yield (
            "Each arm's rate was its weighted total count over its weighted total exposure. "
            "Adjustment and inference used its linearisation, with no Poisson assumption."
        )

    def assumptions(self) -> Iterator[str]:
        yield "the treatment was known when exposure began"

    def in_r(self) -> RCode:
        arguments = {"count": self.count, "exposure": self.exposure}
        return RCode(_IN_R, arguments, "each arm's rate", "the counts and exposures")


def read_rate(
    sample: Sample,
    count: Any,
    exposure: Any,
    bias_adjust: Any,
    environment: Any,
    needed: Bools,
    missing: str | None,
) -> Reading[Rate]:
    """The user's counts and exposures as a `Rate`, with the rows and bias terms that go with it.

    The result also has the positions of the rows without a missing value, and the terms of the bias
    regression. Dates, negative values, and events without exposure are refused. The exposure,
    unlike the count, may also be a covariate: a town's population may have been matched on.

    Parameters
    ----------
    count, exposure
        Each is a column's name, an expression, or values. Durations are read as days.
    bias_adjust
        The user's option of that name, or terms that were read for an earlier outcome, or None.
    environment
        Where names that are not columns are looked up.
    needed
        The sample's rows that the matches use, in which a missing value is an error.
    missing
        With "drop", even those rows may lack the count or the exposure.
    """
    given = {"outcome": count, "exposure": exposure}
    reading = read_variables(
        sample,
        given,
        bias_adjust,
        environment,
        needed,
        known_at_baseline=["exposure"],
        missing=missing,
    )
    variables = reading.outcome
    names = variables.labels
    values = {role: variables.numbers(role) for role in given}
    for role, name in names.items():
        if variables.column(role).dtype.kind == "M":
            raise DataError(f"{name!r} holds dates. An exposure is a duration: subtract its start.")
        if n_negative := int(np.sum(values[role] < 0)):
            raise DataError(
                f"{name!r} is negative in {counted(n_negative, 'row')}. A rate needs counts and "
                "exposures of 0 or more; if such values are codes for a gap, make them NaN."
            )
    is_duration = variables.column("exposure").dtype.kind == "m"
    rate = Rate(
        count_name=names["outcome"],
        count=values["outcome"],
        exposure_name=names["exposure"],
        exposure=values["exposure"],
        unit="day" if is_duration else "unit",
        notes=(*variables.code_notes("outcome"), *variables.code_notes("exposure")),
    )
    _require_events_with_exposure(rate)
    refuse_copies_among_terms(sample, reading, {"outcome": rate.count})
    return Reading(rate, reading.rows, reading.terms, reading.terms_for_all_rows)


def _require_events_with_exposure(rate: Rate) -> None:
    """Raise an error if there are no events at all, or if a row has events but no exposure."""
    if not rate.count.any():
        raise DataError(f"{rate.count_name!r} is 0 in every row, so there are no rates to compare.")
    if n_unexposed := np.sum((rate.count > 0) & (rate.exposure == 0)):
        raise DataError(
            f"The exposure must be positive where there are events, but {rate.exposure_name!r} is "
            f"0 in {counted(n_unexposed, 'such row')}. If it was rounded down, give them the time "
            "that they were at risk, such as half a day."
        )

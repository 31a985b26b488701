"""What a summary says about the design: exactly what was matched on, how, and who is left."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from te_match.common.arrays import sum_by
from te_match.common.notes import Note
from te_match.common.words import capitalised, counted
from te_match.data.roles import EACH_ROW
from te_match.data.sample import Columns, Sample
from te_match.estimation.adjustment import Adjustment
from te_match.matching.design import MatchedDesign
from te_match.matching.metrics import Genetic
from te_match.matching.scores import PROPENSITY, terms_of
from te_match.matching.specification import CRUDE, Specification
from te_match.report.clusters import n_clusters, row_noun, shared_clusters
from te_match.report.grid import Grid
from te_match.report.overview import Overview

ESTIMANDS = {
    "ATET": "average treatment effect on the treated",
    "ATE": "average treatment effect",
    "ATC": "average treatment effect on the controls",
    CRUDE: "crude difference in means",
}
POPULATIONS = {
    "ATET": "among the treated",
    "ATE": "among all units",
    "ATC": "among the controls",
    CRUDE: "in the whole sample",
}
_TIES = {"all": "ties kept", "random": "ties by lot", "first": "first of any ties"}
_ORDERS = {
    "nearest": "",
    "largest": "largest score first",
    "smallest": "smallest score first",
    "data": "as in the data",
    "random": "by lot",
}


def quantity_name(estimands: Iterable[str], outcome: str | None) -> str:
    """What is estimated, for a title or an axis, as in "ATET and ATE on wage"."""
    names = dict.fromkeys("crude difference" if name == CRUDE else name for name in estimands)
    quantity = capitalised(" and ".join(names))
    if outcome is None:
        return quantity
    return f"{quantity} {'in' if list(names) == ['crude difference'] else 'on'} {outcome}"


def overview(design: MatchedDesign, outcome: str | None) -> Overview:
    """The first table of a summary: the outcome, treatment and way of matching, beside the counts.

    ``outcome`` is the outcome's name, or None for a design that has none yet.
    """
    facts = variable_lines(design, outcome) | matching_lines(design)
    counts = {name: [count] for name, count in _counts(design).items()}
    return Overview(facts, counts, {"Rows dropped": [design.sample.description.n_dropped]})


def variable_lines(design: MatchedDesign, outcome: str | None) -> dict[str, str]:
    """The overview's lines that name the outcome and the treatment."""
    names = design.sample.description
    level = "" if names.treated_level is None else f" = {names.treated_level}"
    return {
        "Outcome": "none yet" if outcome is None else outcome,
        "Treatment": names.treatment + level,
    }


def arm_sizes(sample: Sample) -> dict[str, float]:
    """The overview's counts of the sample and its arms, with their clusters if rows share any."""
    clusters = shared_clusters(sample)
    if clusters is None:
        return {
            "Observations": sample.n_units,
            "Treated": sample.arm_size(True),
            "Controls": sample.arm_size(False),
        }
    rows = f"{row_noun(sample)}s"
    return {
        "Observations": sample.n_units,
        f"Treated {rows}": sample.arm_size(True),
        "Treated clusters": n_clusters(clusters, sample.treated),
        f"Control {rows}": sample.arm_size(False),
        "Control clusters": n_clusters(clusters, ~sample.treated),
    }


def _counts(design: MatchedDesign) -> dict[str, float]:
    """The counts in a summary's first table, by their printed names.

    They are the arms' sizes; the units that were matched, unmatched, trimmed or left out for a
    missing outcome, their own or their matches'; and the distinct units that serve as matches.
    If rows share clusters, the clusters are counted too.
    """
    sample = design.sample
    spec = design.spec
    is_match = design.usage > 0
    n_used = sample.counts[is_match].sum()
    matched = {"Matched": design.as_matched.n_focal, "Unmatched": design.n_unmatched}
    if spec.trim:
        matched["Trimmed"] = design.n_trimmed
    if design.dropped is not None:
        matched["Left out"] = design.as_matched.n_focal - design.n_focal
        matched["Analysed"] = design.n_focal
    clusters = shared_clusters(sample)
    if clusters is None:
        used = {"ATET": "Controls used", "ATC": "Treated used", "ATE": "Used as matches"}
        return {**arm_sizes(sample), **matched, used[spec.estimand]: n_used}
    rows = f"{row_noun(sample)}s"
    return {
        **arm_sizes(sample),
        **{f"{name} {rows}": count for name, count in matched.items()},
        f"{rows.capitalize()} used as matches": n_used,
        "Their clusters": n_clusters(clusters, is_match),
    }


def matching_lines(design: MatchedDesign) -> dict[str, str]:
    """The overview's lines on how matches are chosen, by their names without a colon."""
    spec = design.spec
    replacement = "Yes" if spec.replace else f"No ({spec.assignment})"
    return {
        "Metric": spec.metric.title,
        "Neighbours": _describe_neighbors(spec),
        "Replacement": "Only within a set" if spec.is_full else replacement,
    }


def details(design: MatchedDesign, adjustment: Adjustment | None, more: dict[str, str]) -> Grid:
    """The second table of a summary: a line of "Name:" and text for each option that is in use.

    ``adjustment`` is the bias regression, if there is one. ``more`` holds further lines by name,
    which are added at the end or replace those of the same name. Lines without text are left out.
    """
    sample = design.sample
    spec = design.spec
    names = design.sample.description
    clusters = sample.clusters
    trim = "to the common support of the score" if spec.trim else ""
    if isinstance(spec.trim, tuple):
        trim = f"to propensity scores from {spec.trim[0]:g} to {spec.trim[1]:g}"
    lines = {
        "Covariates": _term_list(sample.covariates) or "none",
        "Score": "; ".join(_describe_score(design, name) for name in design.geometry.scores),
        "Exact on": ", ".join(sample.exact),
        "Coarsened": _describe_coarsening(design),
        "Strata": _describe_strata(design) if spec.coarsening or spec.takes_whole_strata else "",
        "Never matched": f"units with the same {sample.forbidden.name}" if sample.forbidden else "",
        "Metric weights": _describe_genetic_weights(design),
        "Kernel": _describe_kernel(design),
        "Caliper": _describe_calipers(design),
        "Matched sets": _describe_sets(design) if spec.is_full else "",
        "Trimming": trim,
        "Order": _ORDERS[spec.order],
        "Tie tolerance": f"{spec.tie_tolerance:g}" if spec.tie_tolerance else "",
        "Bias terms": _describe_adjustment(adjustment, sample.covariates),
        "Frequencies": names.freq_weights or "",
        "Survey weight": names.sampling_weights or "",
        "Clusters": clusters.name if clusters and clusters.name != EACH_ROW else "",
        "Survey strata": clusters.strata.name if clusters and clusters.strata else "",
    } | more
    return Grid(None, [[f"{name}:", text] for name, text in lines.items() if text], "lw")


@dataclass(frozen=True)
class DroppedRows(Note):
    """Some rows were left out because they lack a value."""

    n_rows: int
    missing_by_column: tuple[tuple[str, int], ...]

    short_label = "dropped rows"

    @property
    def finding(self) -> str:
        gaps = ", ".join(f"{number:,} in {name}" for name, number in self.missing_by_column)
        return f"Dropped {counted(self.n_rows, 'row')} with missing values ({gaps})."


def dropped_notes(design: MatchedDesign) -> list[Note]:
    """The note of the rows that were dropped for missing values, if any were."""
    names = design.sample.description
    if not names.n_dropped:
        return []
    return [DroppedRows(names.n_dropped, tuple(names.missing_by_column))]


def _term_list(columns: Columns) -> str:
    """The columns' terms with commas between them, as in "age, region (4 levels)"."""
    sizes = {name: f" ({len(levels.names)} levels)" for name, levels in columns.factors.items()}
    return ", ".join(term + sizes.get(term, "") for term in dict.fromkeys(columns.terms))


def _describe_neighbors(spec: Specification) -> str:
    """How many matches each unit gets and what is done with ties, as in "4, ties kept"."""
    if spec.is_full:
        return f"all in the set, {_TIES[spec.ties]}"
    if spec.n_neighbors is not None:
        fewest = f"{spec.min_neighbors} to " if spec.min_neighbors < spec.n_neighbors else ""
        return f"{fewest}{spec.n_neighbors}, {_TIES[spec.ties]}"
    everyone = "all, weighted by a kernel" if spec.kernel else "all within the caliper"
    everyone = "all in the stratum" if spec.takes_whole_strata else everyone
    return f"{everyone}, at least {spec.min_neighbors}" if spec.min_neighbors > 1 else everyone


def _describe_coarsening(design: MatchedDesign) -> str:
    """How the variables were cut into bins to form strata, in words; empty if they were not.

    Variables with the same rule are listed together. Factors and variables with two values are not
    cut, and are listed as matched "exactly".
    """
    coarsening = design.spec.coarsening
    names = design.sample.covariates.names
    if coarsening is None:
        return ""
    by_rule: dict[str, list[str]] = {}
    for column, bins in coarsening.columns.items():
        by_rule.setdefault(str(bins), []).append(names[column])
    if coarsening.propensity is not None:
        by_rule.setdefault(str(coarsening.propensity), []).append("the score")
    if uncut := [*coarsening.factors, *(names[column] for column in coarsening.two_valued)]:
        by_rule["exactly"] = uncut
    return "; ".join(f"{', '.join(variables)} {rule}" for rule, variables in by_rule.items())


def _describe_strata(design: MatchedDesign) -> str:
    """The number of strata, and of those in which a unit found matches, in words."""
    strata = design.sample.strata
    assert strata is not None
    n_matched = np.count_nonzero(np.bincount(strata[design.is_focal]))
    n_all = np.count_nonzero(np.bincount(strata))
    return f"{n_all:,}, of which {n_matched:,} with matches"


def _describe_genetic_weights(design: MatchedDesign) -> str:
    metric = design.spec.metric
    if not isinstance(metric, Genetic) or metric.weights is None:
        return ""
    weights = zip(design.sample.covariates.names, metric.weights, strict=True)
    return ", ".join(f"{name} {weight:.3g}" for name, weight in weights)


def _describe_kernel(design: MatchedDesign) -> str:
    """The kernel and the score or covariate that it weights by, in words; empty without one."""
    if (kernel := design.spec.kernel) is None:
        return ""
    variable = design.spec.kernel_variable
    names = design.sample.covariates.names
    name = f"the {variable} score" if isinstance(variable, str) else names[variable]
    cut_off = ", and there is no cut-off" if kernel.is_normal else ""
    return f"{kernel.title}, on {name}; its caliper is the bandwidth{cut_off}"


def _describe_sets(design: MatchedDesign) -> str:
    """The number of sets in a full matching, and the most units of each arm in any, in words."""
    rows = np.flatnonzero(design.component >= 0)
    treated, controls = (
        sum_by(design.component[rows], 1.0 * (design.sample.treated[rows] == arm))
        for arm in (True, False)
    )
    largest = f"{counted(treated.max(), 'treated unit')} or {counted(controls.max(), 'control')}"
    return f"{len(treated):,}, with up to {largest}"


def _describe_score(design: MatchedDesign, name: str) -> str:
    """Where the score called ``name``, propensity or prognostic, comes from, in words."""
    sample = design.sample
    spec = design.spec
    terms = "the covariates" if sample.score_terms is None else _term_list(terms_of(sample))
    if name != PROPENSITY:
        return f"the controls' outcome, predicted linearly from {terms}"
    source = f"from a {'Cox' if spec.fits_hazard else spec.link} model of {terms}"
    if sample.given_score is not None:
        source = f"{sample.description.score}, taken as known"
    return f"{_score_scale(design)}, {source}"


def _score_scale(design: MatchedDesign) -> str:
    """The scale on which propensity scores are compared, in words."""
    if design.spec.fits_hazard:
        return "the log relative hazard of starting treatment"
    if design.spec.score_scale == "linear":
        return f"the {design.spec.link} of the propensity"
    is_given = design.sample.given_score is not None
    return "the score as given" if is_given else "the propensity as a probability"


def _describe_calipers(design: MatchedDesign) -> str:
    """The calipers (the largest differences allowed in a match), in words; empty without any.

    Calipers on scores come first. A width is given in standard deviations, unless the user gave raw
    units or a duration. A score's width in standard deviations is followed by the same width in the
    score's own units. A width that all the covariates share is given once.
    """
    spec = design.spec
    covariates = design.sample.covariates
    is_raw = spec.caliper_units == "raw"
    score_phrases = []
    for name, width in spec.score_calipers.items():
        scale = _score_scale(design) if name == PROPENSITY else f"the {name} score"
        raw_width = width * design.geometry.scales.scores[name]
        # With several arms there is no one score, and the width differs between theirs.
        size = f"{width:g} SD" + (f" ({raw_width:.3g})" if name in design.geometry.scores else "")
        score_phrases.append(f"{width:g} in {scale}" if is_raw else f"{size} of {scale}")
    unit = "in the units of" if is_raw else "SD on"
    widths = {}
    for column, width in spec.covariate_calipers.items():
        days = "day on" if width == 1 else "days on"
        column_unit = days if column in spec.calipers_in_days else unit
        widths[covariates.names[column]] = f"{width:g} {column_unit}"
    is_on_every_covariate = len(widths) == len(covariates.names)
    if is_on_every_covariate and len(widths) > 1 and len(set(widths.values())) == 1:
        widths = {"each covariate": widths[covariates.names[0]]}
    return ", ".join([*score_phrases, *(f"{width} {name}" for name, width in widths.items())])


def _describe_adjustment(adjustment: Adjustment | None, covariates: Columns) -> str:
    """The bias regression's terms and kind, in words; empty if there is none."""
    if adjustment is None:
        return ""
    whole_arm = "" if adjustment.on_matches else ", fitted on the whole arm"
    is_repeat = adjustment.terms.names == covariates.names and len(covariates.names) > 4
    terms = "the covariates" if is_repeat else _term_list(adjustment.terms)
    return f"{terms} ({adjustment.regression.title}{whole_arm})"

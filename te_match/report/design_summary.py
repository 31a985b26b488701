"""What a summary says about the design: exactly what was matched on, how, and who is left."""

from collections.abc import Iterable

from te_match.common.notes import Note, counted
from te_match.data.sample import Columns
from te_match.estimation.adjustment import Adjustment
from te_match.matching.design import MatchedDesign
from te_match.matching.scores import PROPENSITY, terms_of
from te_match.report.balance import measure_balance
from te_match.report.balance_table import balance_grid, balance_legend
from te_match.report.render import Grid, MatchSummary

ESTIMANDS = {
    "ATET": "average treatment effect on the treated",
    "ATE": "average treatment effect",
    "ATC": "average treatment effect on the controls",
}
_TIES = {"all": "ties kept", "random": "ties by lot", "first": "first of any ties"}
_ORDERS = {
    "nearest": "",
    "largest": "largest score first",
    "smallest": "smallest score first",
    "data": "as in the data",
    "random": "by lot",
}


def summarise_design(
    design: MatchedDesign,
    outcome: str | None,
    adjustment: Adjustment | None,
    notes: list[Note],
    preset: str,
) -> MatchSummary:
    grids = [
        overview(design, outcome),
        details(design, adjustment, {"Preset": preset}),
        balance_grid(measure_balance(design)),
    ]
    notes = [Note("", balance_legend(design)), *dropped_notes(design), *notes]
    title = f"Matched design for the {ESTIMANDS[design.spec.estimand]}"
    return MatchSummary(title, grids, texts(notes), paper=(grids, findings(notes)))


def texts(notes: Iterable[Note]) -> list[str]:
    return list(dict.fromkeys(note.text for note in notes))


def findings(notes: Iterable[Note]) -> list[str]:
    """The notes without their advice to the analyst."""
    return list(dict.fromkeys(note.finding for note in notes if note.finding))


def overview(design: MatchedDesign, outcome: str | None) -> Grid:
    sample, spec, names = design.sample, design.spec, design.sample.description
    level = "" if names.treated_level is None else f" = {names.treated_level}"
    neighbors = "all within the caliper"
    if spec.n_neighbors is not None:
        fewest = f"{spec.min_neighbors} to " * (spec.min_neighbors < spec.n_neighbors)
        neighbors = f"{fewest}{spec.n_neighbors}, {_TIES[spec.ties]}"
    elif spec.min_neighbors > 1:
        neighbors += f", at least {spec.min_neighbors}"
    left = {
        "Outcome:": "none yet" if outcome is None else outcome,
        "Treatment:": names.treatment + level,
        "Metric:": spec.metric.title,
        "Neighbours:": neighbors,
        "Replacement:": "Yes" if spec.replace else f"No ({spec.assignment})",
        "Rows dropped:": f"{names.n_dropped:,}",
    } | ({"": ""} if spec.trim else {})
    used_label = {"ATET": "Controls used", "ATC": "Treated used", "ATE": "Used as matches"}
    right = {
        "Observations": sample.n_units,
        "Treated": sample.arm_size(True),
        "Controls": sample.arm_size(False),
        "Matched": design.n_focal,
        "Unmatched": design.n_unmatched,
        **({"Trimmed": design.n_trimmed} if spec.trim else {}),
        used_label[spec.estimand]: sample.counts[design.usage > 0].sum(),
    }
    body = [
        [name, text, f"{count_name}:", f"{count:,.0f}"]
        for (name, text), (count_name, count) in zip(left.items(), right.items(), strict=True)
    ]
    return Grid(None, body, "lwlr")


def details(design: MatchedDesign, adjustment: Adjustment | None, more: dict[str, str]) -> Grid:
    sample, spec, names = design.sample, design.spec, design.sample.description
    trim = "to the scores that both arms' ranges hold" if spec.trim else ""
    if isinstance(spec.trim, tuple):
        trim = f"to propensity scores from {spec.trim[0]:g} to {spec.trim[1]:g}"
    lines = {
        "Covariates": _term_list(sample.covariates) or "none",
        "Score": "; ".join(_describe_score(design, name) for name in design.geometry.scores),
        "Exact on": ", ".join(sample.exact),
        "Caliper": _describe_calipers(design),
        "Trimming": trim,
        "Order": _ORDERS[spec.order],
        "Tie tolerance": f"{spec.tie_tolerance:g}" if spec.tie_tolerance else "",
        "Bias terms": _describe_adjustment(adjustment, sample.covariates),
        "Frequencies": names.freq_weights or "",
        "Survey weight": names.sampling_weights or "",
        "Clusters": sample.clusters.name if sample.clusters else "",
    } | more
    return Grid(None, [[f"{name}:", text] for name, text in lines.items() if text], "lw")


def dropped_notes(design: MatchedDesign) -> list[Note]:
    names = design.sample.description
    if not names.n_dropped:
        return []
    gaps = ", ".join(f"{number:,} in {name}" for name, number in names.missing_by_column)
    return [Note("", f"Dropped {counted(names.n_dropped, 'row')} with missing values ({gaps}).")]


def _term_list(columns: Columns) -> str:
    sizes = {name: f" ({len(levels.names)} levels)" for name, levels in columns.factors.items()}
    return ", ".join(term + sizes.get(term, "") for term in dict.fromkeys(columns.terms))


def _describe_score(design: MatchedDesign, name: str) -> str:
    sample, spec = design.sample, design.spec
    terms = "the covariates" if sample.score_terms is None else _term_list(terms_of(sample))
    if name != PROPENSITY:
        return f"the controls' outcome, predicted linearly from {terms}"
    source = f"from a {spec.link} model of {terms}"
    if sample.given_score is not None:
        source = f"{sample.description.score}, taken as known"
    return f"{_score_scale(design)}, {source}"


def _score_scale(design: MatchedDesign) -> str:
    if design.spec.score_scale == "linear":
        return f"the {design.spec.link} of the propensity"
    is_given = design.sample.given_score is not None
    return "the score as given" if is_given else "the propensity as a probability"


def _describe_calipers(design: MatchedDesign) -> str:
    spec, covariates = design.spec, design.sample.covariates
    is_raw, parts = spec.caliper_units == "raw", []
    for name, width in spec.score_calipers.items():
        scale = _score_scale(design) if name == PROPENSITY else f"the {name} score"
        size = width * design.geometry.scales.scores[name]
        parts.append(f"{width:g} in {scale}" if is_raw else f"{width:g} SD ({size:.3g}) of {scale}")
    widths = {covariates.names[column]: w for column, w in spec.covariate_calipers.items()}
    if len(widths) == len(covariates.names) > 1 == len(set(widths.values())):
        widths = {"each covariate": widths[covariates.names[0]]}
    unit = "in the units of" if is_raw else "SD on"
    return ", ".join([*parts, *(f"{width:g} {unit} {name}" for name, width in widths.items())])


def _describe_adjustment(adjustment: Adjustment | None, covariates: Columns) -> str:
    if adjustment is None:
        return ""
    whole_arm = ", fitted on the whole arm" * (not adjustment.on_matches)
    is_repeat = adjustment.terms.names == covariates.names and len(covariates.names) > 4
    terms = "the covariates" if is_repeat else _term_list(adjustment.terms)
    return f"{terms} ({adjustment.regression.title}{whole_arm})"

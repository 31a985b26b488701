"""Gather a survival analysis's results, pooled or not, into one table."""

from collections.abc import Mapping, Sequence

from te_match.analyses.survival.curves import Followed
from te_match.common.notes import Note
from te_match.data.outcome import LOG_HAZARD_RATIO
from te_match.followup.estimates import labelled_notes
from te_match.pooled import PooledResults, as_estimates
from te_match.report import design_summary, imputations
from te_match.report.render import MatchSummary
from te_match.report.survival import Row, events_grid, statistics_grid
from te_match.report.survival_statistics import POPULATIONS, hazard_ratio_grid, mean_arms
from te_match.results import MatchResults


def survival_table(
    samples: Sequence[Followed],
    results: Mapping[str, MatchResults | PooledResults],
    alpha: float,
    title: str | None,
) -> MatchSummary:
    """The last of the ``results`` is the log hazard ratio."""
    estimates = {
        label: res._estimates if isinstance(res, PooledResults) else as_estimates(res)
        for label, res in results.items()
    }
    rows = [_row(label, res, alpha) for label, res in results.items()]
    last, ratio = results[rows[-1].label], estimates[rows[-1].label]
    fits, times = _fits(last), samples[0][1]
    design = fits[0]._design
    lines = {
        "Preset": fits[0].model._settings.preset_line,
        "Time": times.clock.title,
        "Event": times.event_name,
        "Inference": "; ".join(dict.fromkeys(own.inference for own in estimates.values())),
    }
    if ratio.nulls.any() or ratio.alternative != "two-sided":
        lines["Null"] = f"each effect is {ratio.nulls[0]:g} (alternative: {ratio.alternative})"
    legend = [
        "The effects are the treated less the controls.",
    ]
    if isinstance(last, PooledResults):
        lines |= imputations.imputation_lines(len(fits), last._balance)
        legend.append(
            "The numbers of units and events are averages over the imputations. FMI is the "
            "fraction of missing information."
        )
    logs = [rows[-1].value, *rows[-1].interval]
    grids = [
        imputations.overview([fit._design for fit in fits], "survival"),
        design_summary.details(design, fits[0]._estimate.adjustment, lines),
        events_grid(samples),
        statistics_grid(rows, alpha, ratio.alternative),
        hazard_ratio_grid([("treated / control", logs)], alpha, ratio.alternative),
    ]
    notes = [Note("", " ".join(legend)), *_notes({k: own.notes for k, own in estimates.items()})]
    spec = design.spec
    return MatchSummary(
        title or f"Survival {POPULATIONS[spec.estimand]} ({spec.estimand}), by {spec.method_name}",
        grids,
        design_summary.texts(notes),
        paper=(grids, design_summary.findings(notes)),
    )


def _fits(res: MatchResults | PooledResults) -> Sequence[MatchResults]:
    return res.results if isinstance(res, PooledResults) else [res]


def _row(label: str, res: MatchResults | PooledResults, alpha: float) -> Row:
    estimates, arms = [fit._estimate for fit in _fits(res)], None
    if estimates[0].outcome.kind != LOG_HAZARD_RATIO:
        arms = mean_arms(estimates)
    missing = res.frac_miss_info.iloc[0] if isinstance(res, PooledResults) else None
    value, error, pvalue = (own.iloc[0] for own in (res.params, res.bse, res.pvalues))
    return Row(label, arms, value, error, pvalue, list(res.conf_int(alpha).iloc[0]), missing)


def _notes(by_label: Mapping[str, Sequence[Note]]) -> list[Note]:
    """A doubt says which rows it is about, unless it is about all of them."""
    every = list(by_label.values())
    shared = [note for note in every[0] if all(note in notes for notes in every)]
    own = {label: [n for n in notes if n not in shared] for label, notes in by_label.items()}
    doubts = labelled_notes((label, [n for n in notes if n.brief]) for label, notes in own.items())
    remarks = [note for notes in own.values() for note in notes if not note.brief and note.finding]
    advice = [note for notes in own.values() for note in notes if not note.finding]
    return [*shared, *doubts, *remarks, *advice[-1:]]

"""What a release promises: its names, arguments and numbers.

``python -m tests.released.record``, run at a release, writes that version's file, with the
numbers that no earlier one holds.
"""

import inspect
import itertools
import json
import warnings
from pathlib import Path

import numpy as np

import te_match
from tests.analyses.arms.plain import trial
from tests.analyses.cohort.plain import random_cohort
from tests.analyses.panel.plain_loop import build, random_panel
from tests.analyses.survival.plain import cohort, patients
from tests.helpers import FORMULA, MODELS, simulated

FOLDER = Path(__file__).parent
MODULES = (te_match, te_match.inference, te_match.simulation, te_match.r)
# Tied data appear only with replacement, where no lottery decides.
OPTIONS = [
    {},
    {"n_neighbors": 3, "bias_adjust": True},
    {"metric": "inverse-variance", "exact": "g", "tie_tolerance": 0.05},
    {"metric": "euclidean", "caliper": 0.4, "n_neighbors": 2},
    {"metric": [[2, 1], [1, 3]], "freq_weights": "w"},
    {"metric": "propensity", "n_neighbors": 2},
    {"metric": "propensity", "link": "probit", "caliper": {"propensity": 0.1, "b": 1}},
    {"metric": "prognostic", "bias_adjust": "a + I(b**2)", "bias_sample": "all"},
]
PAIRS = [{"replace": False}, {"replace": False, "assignment": "greedy", "caliper": 0.5}]
RECOMMENDED = [
    {},
    {"n_neighbors": 4, "bias_model": "flexible"},
    {"n_neighbors": 2, "bias_adjust": True, "exact": "g", "sampling_weights": "w"},
    {"metric": "propensity", "score_scale": "linear", "trim": "common", "ties": "random"},
]
PRESET = {"preset": "recommended"}
SCORE, ALL = {"metric": "propensity"}, {"n_neighbors": "all"}
RECOMMENDED += [
    PRESET,
    ALL | {"coarsen": {"a": "q3"}, "bias_adjust": True},
    SCORE | ALL | {"kernel": "epanechnikov", "caliper": 0.3},
    {"forbid": "w"},
]
DRAWN = ["wild", "weighted", "bayesian", "wild-component", "wild-treated", "m-out-of-n"]
DRAWN += ["subsampling", "efron", "block", "block-difference", "permutation", "sign-change"]


def signatures():
    """Each public name, with the name, kind and default of each of its arguments."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = _arguments(value)
            if inspect.isclass(value) and issubclass(value, Exception):
                found |= {f"{path} is a {base.__name__}": [] for base in value.__mro__}
            elif inspect.isclass(value):
                found |= _members(path, value)
    for call, result in _returned().items():
        found |= _members(call, type(result))
    for call, result in _returned_for_cohorts_and_groups().items():
        if "subgroups" in call:
            found |= _members(call, type(result))
    arms = _arms()
    found |= _members("MatchArms.fit()", type(arms.fit()))
    found |= _members("MatchArms.survival()", type(arms.survival("t", "e")))
    found |= _members("MatchCohort.survival()", type(_dated().survival("exit", "died")))
    found |= _members("lincom()", type(arms.fit().lincom({"B": 1, "C": -1})))
    found |= _members("outcome_table()", type(te_match.outcome_table({"a": arms.fit()})))
    return found | _members("table()", type(te_match.table({"a": _returned()["pool()"]})))


def _members(path, owner):
    names = {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}
    public = sorted(name for name in names if not name.startswith("_"))
    return {f"{path}.{name}": _arguments(getattr(owner, name, None)) for name in public}


def _returned():
    """Results whose classes are not exported, by the call that gives them."""
    frames = [patients(400, seed) for seed in range(2)]
    models = [te_match.MatchATET.from_formula(FORMULA, frame, **PRESET) for frame in frames]
    return {
        "survival()": models[0].survival("t", "e"),
        "quantiles()": models[0].fit().quantiles([0.25, 0.5]),
        "pool()": te_match.pool([model.fit() for model in models]),
        "MatchPanel.fit()": build(random_panel(), leads=[-2, 0, 1]).fit(),
    }


def _returned_for_cohorts_and_groups():
    """As `_returned`, whose numbers an earlier release holds and so cannot grow."""
    frames = [cohort(500, seed) for seed in range(2)]
    options = {"n_neighbors": 2, "bias_adjust": True, "exact": "g"}
    designs = [te_match.MatchATET.from_formula(FORMULA, frame, **options) for frame in frames]
    competing = designs[0].survival("t", "s", cause=1, entry="entry")
    panel = random_panel(n_units=90).eval("g = unit % 2")
    events = build(panel, exact="g", balanced=False, anticipation=1, bias_adjust=True).fit()
    survey = te_match.MatchATET.from_formula(
        FORMULA, frames[0].eval("psu = index % 20"), cluster="psu", survey_strata="g"
    )
    return {
        "risk()": competing.risk(3),
        "log_hazard_ratio(until)": competing.log_hazard_ratio(until=5),
        "median()": designs[0].survival("t", "e").median(),
        "with_outcome(exposure)": designs[0].with_outcome("e", exposure="t").fit(),
        "fit() with survey strata": survey.fit(),
        "subgroups()": designs[0].fit().subgroups("g"),
        "subgroups([])": designs[0].fit().subgroups(["g", "k"]),
        "pool(models).fit()": te_match.pool(designs).fit(),
        "unbalanced MatchPanel.fit()": events,
        "MatchPanel.fit().average()": events.average(leads=[0, 1]),
        "MatchPanel.fit().subgroups()": events.subgroups("g"),
    }


def _arms(**options):
    return te_match.MatchArms.from_formula("y ~ arm | a + b + c", trial(400), **options)


def _dated(start_stop=False, **options):
    data = random_cohort(0, 500, start_stop=start_stop)
    options |= {"unit": "id"} if start_stop else {"treated_at": "at"}
    return te_match.MatchCohort.from_formula(
        "~ d | x + z", data, entry="entry", exit="exit", **options
    )


def cases():
    """Calls by label; each returns labelled numbers."""
    found = {}
    for estimand, options, ties in itertools.product(MODELS, OPTIONS, (False, True)):
        found[f"{estimand} {options} {ties=}"] = (_analytic, estimand, options, ties)
    for options in PAIRS:
        found[f"ATET {options}"] = (_analytic, "ATET", options, False)
    for name, options in itertools.product(DRAWN, OPTIONS[:2] + OPTIONS[5:6]):
        found[f"{name} {options}"] = (_drawn, name, options)
    for estimand, options in itertools.product(MODELS, RECOMMENDED):
        found[f"auto {estimand} {options}"] = (_recommended, estimand, options)
    found["survival, quantiles, pool and panel"] = (_whole_studies,)
    found["cohorts, rates, surveys and groups"] = (_cohorts_and_groups,)
    found["matching at the date of treatment"] = (_at_dates,)
    found["several arms"] = (_several_arms,)
    found["crude, dropped and rematched"] = (_for_the_paper,)
    found["permutation-t"] = (_studentised,)
    return found


def _arguments(value):
    # Records are built by the library, not by its users.
    records = (te_match.MatchResults, te_match.inference.Inference, te_match.simulation.Design)
    records += (te_match.Effects,)
    is_exception = inspect.isclass(value) and issubclass(value, Exception)
    if not callable(value) or is_exception or value in records:
        return []
    return [
        [p.name, p.kind.name, repr(p.default)]
        for p in inspect.signature(value).parameters.values()
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name != "self"
    ]


def _analytic(estimand, options, ties):
    model = MODELS[estimand].from_formula(FORMULA, simulated(300, ties=ties), **options)
    res = model.fit()
    pairs = res.matches
    return {
        "fit": [*res.params, *res.bse, *res.pvalues, *res.conf_int().iloc[0], res.nobs],
        "conditional": list(model.fit(conditional=True, homoskedastic=True).bse),
        "matches": [len(pairs), pairs["distance"].sum(), pairs["unit"] @ pairs["match"]],
        "rows": [res.weights @ res.weights.index, res.effects.std(), len(res.unmatched)],
        "balance": list(res.balance().iloc[1]),
        "scores": [] if model.scores is None else [model.scores.sum(), *model.score_model.params],
    }


def _recommended(estimand, options):
    design = MODELS[estimand].from_formula(FORMULA[1:], simulated(600, ties=True), **options)
    res = design.with_outcome("y").fit("auto")
    groups = res.subgroups("g")
    return {
        "fit": [*res.params, *res.bse, *res.conf_int().iloc[0]],
        "subgroups": [*groups.params, *groups.bse],
        "contrasts": list(design.with_outcome("I(y > 1)").fit("auto").contrasts().loc["ratio"]),
    }


def _whole_studies():
    results = _returned()
    survival = results.pop("survival()")
    statistics = {
        "at": survival.at(3),
        "restricted mean": survival.restricted_mean(3),
        "log hazard ratio": survival.log_hazard_ratio(),
    }
    results |= statistics | {"joint": te_match.joint(statistics)}
    return {
        name: [*res.params, *res.bse, *res.conf_int().to_numpy().ravel()]
        for name, res in results.items()
    }


def _cohorts_and_groups():
    # These fix each interval, whose limits would also carry the error of scipy's quantile of t.
    results = _returned_for_cohorts_and_groups()
    numbers = {name: [*res.params, *res.bse, *(1 / res.df)] for name, res in results.items()}
    groups = results["MatchPanel.fit().subgroups()"]
    return numbers | {"tests of a panel's groups": [groups.equality_pvalue]}


def _estimates_and_errors(results):
    return {name: [*res.params, *res.bse] for name, res in results.items()}


def _at_dates():
    designs = {
        "one neighbour": _dated(),
        "start-stop rows": _dated(start_stop=True, n_neighbors=2, bias_adjust=True, exact="sex"),
        "score": _dated(**SCORE),
    }
    results = {}
    for name, rule in itertools.product(designs, ("replace", "censor", "ignore")):
        survival = designs[name].survival("exit", "died", crossover=rule)
        results[f"risk, {name}, {rule}"] = survival.risk(8)
        results[f"hazard ratio, {name}, {rule}"] = survival.log_hazard_ratio()
    return _estimates_and_errors(results)


def _several_arms():
    return _estimates_and_errors(
        {
            "ai": _arms().fit(),
            "among": _arms(among="B", n_neighbors=2, bias_adjust=True).fit(),
            "score": _arms(**SCORE).fit(),
            "clusters": _arms(cluster="clinic", exact="g").fit(),
            "preset": _arms(**PRESET).fit(),
            "lincom": _arms().fit().lincom({"B": 1, "C": -1}),
            "hazard ratios": _arms().survival("t", "e").log_hazard_ratio(),
        }
    )


def _for_the_paper():
    data = patients(400, 0)
    data["seen"] = data["y"].where(data.index % 5 > 0)
    crude = te_match.MatchATET.from_formula("~ d | 1", data)
    on_score = te_match.MatchATET.from_formula(FORMULA, data, **SCORE)
    return _estimates_and_errors(
        {
            "crude mean": crude.with_outcome("y").fit(),
            "crude hazard ratio": crude.survival("t", "e").log_hazard_ratio(),
            "dropped": on_score.with_outcome("seen", missing="drop").fit(),
            "rematched": on_score.fit().subgroups("g"),
        }
    )


def _studentised():
    """A test that lists every arrangement, so that no draw decides its numbers."""
    data = simulated(60).query("d == 0").assign(d=lambda rows: 1 * (np.arange(len(rows)) < 3))
    model = te_match.MatchATET.from_formula(FORMULA, data, n_neighbors=3)
    res = model.fit("permutation-t", n_resamples=99_999, rng=0)
    return {"fit": [*res.pvalues, *res.conf_int(0.2).iloc[0]]}


def _drawn(name, options):
    model = MODELS["ATET"].from_formula("y ~ d | a", simulated(900, share=0.2), **options)
    res = model.fit(name, n_resamples=99, rng=0)
    return {"fit": np.nan_to_num([*res.bse, *res.pvalues, *res.conf_int().iloc[0]]).tolist()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", te_match.MatchWarning)
    path = FOLDER / f"{te_match.__version__}.json"
    earlier = [json.loads(other.read_text()) for other in FOLDER.glob("*.json") if other != path]
    numbers = {
        label: {part: [float(f"{v:.11g}") for v in values] for part, values in call(*given).items()}
        for label, (call, *given) in cases().items()
        if not any(label in release["numbers"] for release in earlier)
    }
    sections = [
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for title, entries in (("signatures", signatures()), ("numbers", numbers))
    ]
    path.write_text("{\n" + ",\n".join(sections) + "\n}\n")

"""Run the cases in R, or read what R gave when its output was frozen."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from r_validation import demo
from r_validation.cases import CASES, Case, dataset, nsw_experiment
from te_match.estimation.estimate import Estimate
from te_match.inference import AbadieImbens
from te_match.r import session
from te_match.r.session import RMatch
from te_match.r.translation import match_arguments
from te_match.results.internals import estimate_of

FROZEN = Path(__file__).with_name("frozen") / "matching.npz"

_BALANCE = """function(x, ...) {
    arguments <- list(...)
    found <- do.call(Matching::Match, arguments)
    treated <- arguments$Tr
    both <- Matching::MatchBalance(treated ~ x, match.out = found, nboots = 0, print.level = 0)
    unlist(lapply(c(both$BeforeMatching, both$AfterMatching), function(one) {
        c(one$mean.Tr, one$mean.Co, one$sdiff / 100, one$var.ratio, one$qqsummary$maxdiff)
    }))
}"""
BALANCE_CASES = [
    c for c in CASES if c.variant == "plain" and c.metric in ("mahalanobis", "propensity")
]

Output = dict[str, np.ndarray]


def lalonde() -> pd.DataFrame:
    return nsw_experiment().rename(columns={"marr": "married"})


def run_case(case: Case) -> Output:
    """R's estimate and standard error for each of the case's fits, and its pairs."""
    found = [
        _run_fit(case, bias_adjust, AbadieImbens(**variance)) for bias_adjust, variance in case.fits
    ]
    return {"numbers": np.array([fit[:2] for fit in found])} | _pairs(found[0])


def run_demo(number: int) -> Output:
    found = session.run_match(demo.r_arguments(number, lalonde()))
    return {"numbers": np.array(found[:2])} | _pairs(found)


def run_balance(case: Case) -> Output:
    """MatchBalance's statistics, by stage, covariate and statistic."""
    estimate = estimate_of(case.model())
    arguments, _ = match_arguments(estimate, AbadieImbens())
    found = session.call(_BALANCE, arguments | {"x": estimate.sample.covariates.values})
    return {"balance": np.array(found).reshape(2, -1, 5)}


def frozen(name: str) -> Output:
    return _frozen_outputs()[name]


def freeze() -> None:
    outputs = {str(case): run_case(case) for case in CASES}
    outputs |= {f"demo-{number}": run_demo(number) for number in demo.DEMO}
    outputs |= {f"balance-{case}": run_balance(case) for case in BALANCE_CASES}
    versions = "function() paste0(R.version.string, ', Matching ', packageVersion('Matching'))"
    outputs["made-by"] = {"versions": np.array(session.call(versions, {})[0])}
    arrays = {f"{name}/{part}": v for name, output in outputs.items() for part, v in output.items()}
    np.savez_compressed(FROZEN, **arrays)  # type: ignore[arg-type]


@cache
def _frozen_outputs() -> dict[str, Output]:
    outputs: dict[str, Output] = {}
    with np.load(FROZEN) as stored:
        for key, values in stored.items():
            name, part = key.split("/")
            outputs.setdefault(name, {})[part] = values
    return outputs


def _run_fit(case: Case, bias_adjust: bool, method: AbadieImbens) -> RMatch:
    estimate = _estimate(case, bias_adjust)
    if case.variant != "weights":
        arguments, sent = match_arguments(estimate, method)
        return session.run_match(arguments).renumbered(sent)
    # R's own weights, not repeated rows: it gets one row for each of the data's.
    arguments, _ = match_arguments(estimate.by_unit(), method)
    counts = dataset(case.data)["w"].to_numpy()
    first = np.cumsum(counts) - counts
    rows = {name: arguments[name][first] for name in ("Y", "Tr", "X", "Z") if name in arguments}
    return session.run_match(arguments | rows | {"weights": counts})


@cache
def _estimate(case: Case, bias_adjust: bool) -> Estimate:
    return estimate_of(case.model(bias_adjust))


def _pairs(found: RMatch) -> Output:
    return {
        "pairs": np.array([found.treated, found.control], dtype=np.int16),
        "weights": found.weight,
    }

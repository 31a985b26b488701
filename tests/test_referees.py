"""Every line in the manual's table for referees runs, and gives what the table says it does."""

import re
from pathlib import Path

import numpy as np
import pytest

from te_match import table
from tests.helpers import ignores_doubts

pytestmark = ignores_doubts

PAGE = (Path(__file__).parents[1] / "docs" / "referees.md").read_text("utf-8")
ROWS = [line.split(" | ") for line in PAGE.splitlines() if line.startswith("| ")][1:]


@pytest.fixture
def names(tmp_path, monkeypatch):
    """The variables of the page's opening example."""
    monkeypatch.chdir(tmp_path)
    found = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], found)
    return found


def calls(cell):
    return [code for code in re.findall("`(.*?)`", cell) if "(" in code]


def answers(request, names):
    """The values of our call and of the last line elsewhere, in the row that has these words."""
    [row] = [row for row in ROWS if request in row[0]]
    values = []
    for cell in row[1:]:
        names["value"] = None
        for code in [] if cell.startswith("In R") else calls(cell):
            exec(f"value = {code}", names)
        values.append(names["value"])
    return values


def test_the_log_rank_test_is_the_score_test_of_the_stratified_cox_model(names):
    ours, (statistic, _) = answers("log-rank", names)
    same, cox = answers("Cox", names)
    score = cox.model.score(np.zeros(1)).item()
    assert statistic == pytest.approx(score**2 / -cox.model.hessian(np.zeros(1)).item(), rel=0.01)
    assert ours.pvalues.item() == same.pvalues.item()


def test_changing_signs_gives_mcnemars_p_value(names):
    ours, exact = answers("McNemar", names)
    # This is the Monte Carlo standard error of a one-sided p-value that is doubled.
    error = np.sqrt(exact * (2 - exact) / len(ours.inference.draws))
    assert ours.pvalues.item() == pytest.approx(exact, abs=4 * error)


def test_weighting_by_the_score_is_for_the_treated(names):
    _, weighted = answers("Weighting", names)
    data = names["data"]
    odds = np.exp(names["score"].fittedvalues[data["d"] == 0])
    effect = data["y"][data["d"] == 1].mean() - np.average(data["y"][odds.index], weights=odds)
    cells = table({"IPW": weighted}, digits=4).as_frame()["IPW"]
    assert cells[["Effect", "Estimand"]].tolist() == [f"{effect:.4f}", "ATET"]


def test_entropy_balancing_makes_the_means_equal(names):
    _, weights = answers("Entropy", names)
    controls, treated = (rows for _, rows in names["X"].groupby(names["data"]["d"]))
    assert (weights @ controls).to_numpy() == pytest.approx(treated.mean().to_numpy(), rel=1e-4)


def test_the_paired_test_of_balance_has_the_gap_of_table_one(names):
    balance, test = answers("balance", names)
    treated, control, _ = map(float, balance.as_frame().loc["age", "After matching"])
    assert np.mean(test.confidence_interval()) == pytest.approx(treated - control, abs=0.01)


def test_fine_and_grays_ratio_is_near_that_of_our_cumulative_incidences(names, live_r):
    from rpy2 import robjects

    ours, _ = answers("Fine", names)
    [row] = [row for row in ROWS if "Fine" in row[0]]
    fit = robjects.r("; ".join([re.search("start with `(.*?)`", PAGE)[1], *calls(row[2])]))
    # Under their model, this is the ratio of the subdistribution hazards at every time.
    treated, control = np.log1p(-ours.loc[["treated", "control"], "estimate"])
    assert np.exp(fit.rx2("coefficients")[0]) == pytest.approx(treated / control, abs=0.05)

import csv
import html
import io
import re

import numpy as np
import pytest
from statsmodels.iolib.summary import Summary

from te_match.matching.design_notes import UnmatchedUnits
from tests.helpers import fit, ignores_doubts, simulated, words
from tests.notes import note_of

pytestmark = ignores_doubts

NAMES = {"y": "=pay_$ <b>", "a": "âge & 100%", "b": 'x^2 {#1}, "q" ~\\[0]'}


@pytest.fixture(scope="module")
def awkward():
    data = simulated(300).rename(columns=NAMES)
    data.loc[0, NAMES["a"]] = np.nan
    formula = "Q({y!r}) ~ d | Q({a!r}) + Q({b!r})".format(**NAMES)
    res = fit(data, formula, exact="g", caliper={NAMES["a"]: 0.1}, bias_adjust=True)
    return res.summary(inference="all", alternative="greater", n_resamples=99, rng=0)


def test_the_counts_and_the_specification():
    data = simulated(300)
    data.loc[:2, "y"] = np.nan
    res = fit(data, caliper=0.2, n_neighbors=2)
    text, used = str(res.summary()), data.dropna()
    expected = {
        "Outcome": "y",
        "Treatment": "d",
        "Covariates": "a, b",
        "Metric": "Mahalanobis",
        "Caliper": "0.2 SD",
        "Observations": 297,
        "Rows dropped": 3,
        "Treated": used["d"].sum(),
        "Controls": 297 - used["d"].sum(),
        "Matched": res.matches["unit"].nunique(),
        "Unmatched": used["d"].sum() - res.matches["unit"].nunique(),
        "Controls used": res.matches["match"].nunique(),
    }
    for label, value in expected.items():
        assert re.search(rf"{label}: +{value}\s", text), label
    assert note_of(res, UnmatchedUnits).finding in words(text)
    assert isinstance(res.summary(), Summary)
    assert max(map(len, text.splitlines())) == 78


@pytest.mark.parametrize("unit", [1e-7, 1, 12345.678, 1e9])
def test_numbers_keep_their_digits(unit):
    data = simulated(300)
    res = fit(data.assign(y=data["y"] * unit))
    row = next(line for line in str(res.summary()).splitlines() if line.startswith("ATET"))
    assert "e" not in row
    assert float(row.split()[2]) == pytest.approx(res.bse.iloc[0], rel=5e-3)


def test_names_stay_text(awkward):
    cells = {cell.strip() for row in csv.reader(io.StringIO(awkward.as_csv())) for cell in row}
    assert {NAMES["y"], f"{NAMES['a']}, {NAMES['b']}"} <= cells
    assert ",=" not in awkward.as_csv()
    assert all(html.escape(name) in awkward.as_html() for name in NAMES.values())
    assert NAMES["y"] not in awkward.as_html()
    assert r"âge \& 100\%" in awkward.as_latex()


def test_the_latex_compiles_and_fits_the_page(awkward, typeset):
    typeset(awkward.as_latex())


@pytest.mark.parametrize("points", [10, 12])
def test_long_names_and_many_methods_stay_on_the_page(typeset, points):
    rng, outcome = np.random.default_rng(0), "EARNINGS" * 12
    names = [f"household_income_before_the_programme_in_year_{n}" for n in range(39)] + ["W" * 200]
    data = simulated(600).assign(**{name: rng.normal(size=600) for name in names})
    data[outcome] = data["y"] * 1e9
    res = fit(data, f"{outcome} ~ d | {' + '.join(names)}", bias_adjust=True)
    methods = {f"method {n} with a label that goes on and on" * 2: "ai" for n in range(16)}
    assert typeset(res.summary(inference=methods).as_latex(), points) > 1

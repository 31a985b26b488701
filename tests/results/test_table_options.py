"""`table`'s options for an economist: no intervals, further rows, and coefficients by row."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from causaldata import castle

from te_match import MatchArms, MatchATET, MatchPanel, OptionError, joint, pool, table
from tests.helpers import ignores_doubts, simulated, words

pytestmark = ignores_doubts

DATA = simulated(300).assign(
    time=lambda f: np.exp(f["y"] / 4), died=lambda f: 1 * (f.index % 4 > 0)
)
DESIGN = MatchATET.from_formula("~ d | a + b", DATA, bias_adjust=True)
RES = DESIGN.with_outcome("y").fit("sandwich")
OLS = smf.ols("y ~ d + a + b", DATA).fit()
BOTH = {"OLS": OLS, "Ours": RES}


def test_without_intervals_the_legend_does_not_speak_of_them():
    shown = table(BOTH, intervals=False)
    expected = table(BOTH).as_frame().drop("Effect, 95% interval")
    pd.testing.assert_frame_equal(shown.as_frame(), expected)
    assert "interval" not in words(shown)


def test_an_estimate_without_a_standard_error_keeps_its_interval():
    columns = {
        "Ours": RES,
        "Test": DESIGN.with_outcome("y").fit("randomization", rng=0),
        "Ratio": DESIGN.survival("time", "died").log_hazard_ratio(),
    }
    shown = table(columns, intervals=False)
    frame = shown.as_frame()
    assert list(map(bool, frame.loc["Effect, 95% interval"])) == [False, True, False]
    assert frame.loc["Hazard ratio, 95% interval", "Ratio"]
    assert "intervals in brackets" in words(shown)


def test_matching_columns_count_the_complete_rows_before_matching():
    gaps = DATA.assign(a=DATA["a"].mask(DATA.index < 7), n=2)
    fits = {
        "OLS": smf.ols("y ~ d + a", gaps).fit(),
        "Gaps": MatchATET.from_formula("y ~ d | a", gaps).fit(),
        "Twice": MatchATET.from_formula("y ~ d | a", gaps, freq_weights="n").fit(),
        "Pooled": pool([RES, RES]),
    }
    fewer = MatchATET.from_formula("y ~ d | a", DATA.iloc[7:]).fit()
    fits["Joint"] = joint({"all": RES, "some": fewer})
    cells = table(fits).as_frame().loc["Observations"].tolist()
    assert cells == ["293", "293", "586", "300", "293 to 300"]


@pytest.mark.parametrize(
    ("values", "cells"),
    [
        ([4554.8, 4803.66], ["4,555", "4,804"]),
        ([9.871, 10.124], ["9.87", "10.12"]),
        (np.array([0.01234, 1234.5678]), ["0.0123", "1,235"]),
        ([0, -0.25], ["0.000", "-0.250"]),
        ((16177.0, np.int64(50)), ["16,177", "50"]),
        ([True, np.False_], ["Yes", "No"]),
        ([None, "State & year"], ["", "State & year"]),
        ([np.nan, 0.5], ["", "0.500"]),
        ([np.inf, 0.5], ["inf", "0.500"]),
        ({"Ours": 1.5}, ["", "1.50"]),
        (pd.Series({"Ours": 1, "OLS": 2}), ["2", "1"]),
    ],
)
def test_a_further_row_is_written_as_a_paper_would(values, cells):
    frame = table(BOTH, rows={"Mine": values}).as_frame()
    assert frame.loc["Mine"].tolist() == cells
    assert frame.index.get_loc("Mine") + 1 == frame.index.get_loc("Observations")


def test_further_rows_take_the_digits_and_may_replace_a_line():
    rows = {"Standard error": ["By state", "By state"], "Mean": [1.23456, 2], "Sites": [3, 4]}
    frame = table(BOTH, rows=rows, digits=3).as_frame()
    assert frame.loc[list(rows)].to_numpy().tolist() == [
        ["By state", "By state"],
        ["1.235", "2.000"],
        ["3", "4"],
    ]
    assert frame.index[-1] == "Standard error"


def test_further_rows_stay_text(typeset):
    shown = table(BOTH, rows={"R&D_$ <b>": ["=1+1", r"\bad{ 5%"], "Years": ["2001-2010", "-3"]})
    assert "R&amp;D_$ &lt;b&gt;" in shown.as_html()
    assert ", =1+1," in shown.as_csv()
    # A hyphen between numbers is no minus sign.
    assert "$2001$-$2010$ & $-3$" in shown.as_latex()
    typeset(shown.as_latex())


def test_labels_rename_the_rows_that_the_table_names_itself():
    labels = {"Effect": "ATT", "Observations": "N"}
    frame = table(BOTH, labels=labels, intervals=False).as_frame()
    assert list(frame.index[:3]) == ["ATT", "ATT, standard error", "N"]
    assert all(frame.loc["ATT"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intervals": "no"}, "intervals"),
        ({"rows": [1, 2]}, "rows must be a dict"),
        ({"rows": {"Mean": [1]}}, "list of 2 values"),
        ({"rows": {"Mean": 1.5}}, "list of 2 values"),
        ({"rows": {"Mean": "ab"}}, "list of 2 values"),
        ({"rows": {"Mean": [RES.params, 1]}}, "one number or text"),
        ({"rows": {"Mean": {"ols": 1}}}, "'ols', which is not a column"),
        ({"rows": {"Effect": [1, 2]}}, "has a row 'Effect' already"),
        ({"rows": {"Warnings": ["", ""]}}, "has a row 'Warnings' already"),
        ({"term": ["d", "a"]}, "term must be"),
        ({"term": {}}, "term must be"),
        ({"term": {"d": 0}}, "term must be"),
        ({"term": {"Effect": "d", "Age": "age"}}, "No regression has the coefficient 'age'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        table(BOTH, **options)


@pytest.fixture(scope="module")
def event_studies():
    states = castle.load_pandas().data
    first = states["year"].where(states["post"] == 1).groupby(states["sid"]).transform("min")
    states["lead"] = (states["year"] - first).fillna(-1).clip(-3, 2).astype(int)
    ols = smf.ols("l_homicide ~ C(lead, Treatment(-1)) + C(sid) + C(year)", states).fit()
    model = MatchPanel.from_formula(
        "l_homicide ~ post | poverty", states, unit="sid", time="year", leads=[-2, 0, 1]
    )
    return {"OLS": ols, "Ours": model.fit()}


@pytest.mark.parametrize("key", [int, float, "Lead {}".format, "lead {}".format])
def test_a_regressions_event_study_shares_our_leads_in_their_order(event_studies, key):
    names = {lead: f"C(lead, Treatment(-1))[T.{lead}]" for lead in (2, 0, -3, -2)}
    term = {key(lead): name for lead, name in names.items()}
    labels = {"Lead -3": "Earlier", "Lead 0": "First year"}
    frame = table(event_studies, term=term, digits=4, labels=labels).as_frame()
    rows = {-3: "Earlier", -2: "Lead -2", 0: "First year", 1: "Lead 1", 2: "Lead 2"}
    assert [name for name in frame.index if name in rows.values()] == list(rows.values())
    for lead, row in rows.items():
        values = [
            event_studies["OLS"].params.get(names.get(lead)),
            event_studies["Ours"].params.get(lead),
        ]
        assert frame.loc[row].tolist() == ["" if v is None else f"{v:.4f}" for v in values]
    assert (
        frame.loc["Lead 2, standard error", "OLS"] == f"({event_studies['OLS'].bse[names[2]]:.4f})"
    )


def test_coefficients_share_the_rows_of_subgroups_by_their_labels():
    by_level = smf.ols("y ~ C(g) + C(g):d + a", DATA).fit()
    term = {level: f"C(g)[{level}]:d" for level in (2, 0)}
    frame = table({"OLS": by_level, "Ours": RES.subgroups("g")}, term=term, digits=4).as_frame()
    for level, name in term.items():
        assert frame.loc[f"g = {level}", "OLS"] == f"{by_level.params[name]:.4f}"
    assert frame.loc["g = 1", "OLS"] == ""


@pytest.mark.parametrize("term", [{"Effect": "d", "Age": "a"}, {"Age": "a"}])
def test_our_effect_never_moves_to_the_row_of_another_coefficient(term):
    frame = table(BOTH, term=term, digits=4).as_frame()
    assert frame.loc["Age"].tolist() == [f"{OLS.params['a']:.4f}", ""]
    assert frame.loc["Effect", "Ours"] == f"{RES.params.item():.4f}"
    assert bool(frame.loc["Effect", "OLS"]) == ("Effect" in term)


def test_regressions_may_name_a_rows_coefficient_differently():
    fits = {"Plain": OLS, "Factor": smf.ols("y ~ C(d) + a + b", DATA).fit()}
    shown = table(fits, term={"Training": ["d", "C(d)[T.1]"]}, digits=4)
    assert shown.as_frame().loc["Training"].tolist() == [f"{OLS.params['d']:.4f}"] * 2
    assert words(shown).startswith("Effects on y")
    with pytest.raises(OptionError, match="'Factor' has none of the coefficients"):
        table(fits, term={"Training": "d"})


def test_regressions_on_several_outcomes_keep_the_names_of_their_coefficients():
    columns = {"OLS": {"y": OLS, "time": smf.ols("time ~ a", DATA).fit()}}
    rows = table(columns, term={"Effect": "d", "Age": "a"}, intervals=False).as_frame().index
    assert list(rows[:6:2]) == ["y, Effect", "y, Age", "time, Age"]
    columns = {
        "OLS": {"y": OLS},
        "Ours": joint({"y": RES, "time": DESIGN.with_outcome("time").fit("sandwich")}),
    }
    assert all(table(columns, term={"Effect": "d"}).as_frame().loc["y"])


@pytest.mark.parametrize("levels", [["A", "B", "none"], [1, 2, 0], [1.0, 2.5, 0.0]])
def test_a_regressions_arms_share_our_rows_if_they_have_our_reference(levels):
    data = DATA.assign(drug=np.array(levels)[DATA["g"]])
    ours = MatchArms.from_formula("y ~ drug | a + b", data, reference=levels[2]).fit()
    ols = smf.ols(f"y ~ C(drug, Treatment({levels[2]!r}))", data).fit()
    means = data.groupby("drug")["y"].mean()
    expected = [f"{means[level] - means[levels[2]]:.4f}" for level in levels[:2]]
    second = ols.params.index[2]
    for term in (None, "drug", second, {levels[1]: second}):
        shown = table({"OLS": ols, "Ours": ours}, term=term, digits=4, intervals=False)
        rows = shown.as_frame().iloc[[0, 2]]
        assert rows["OLS"].tolist() == [expected[0] if term in (None, "drug") else "", expected[1]]
        assert rows["Ours"].tolist() == [f"{value:.4f}" for value in ours.params]
    assert "counted before matching" in words(shown)
    other = smf.ols(f"y ~ C(drug, Treatment({levels[0]!r}))", data).fit()
    for term in (None, {levels[1]: other.params.index[1]}):
        with pytest.raises(OptionError, match=rf"Write C\(drug, Treatment\({levels[2]!r}\)\)"):
            table({"OLS": other, "Ours": ours}, term=term)

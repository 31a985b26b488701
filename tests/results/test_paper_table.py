"""`te_match.table`, against each result's own numbers and counts made from the data."""

import re
from dataclasses import dataclass
from functools import cache

import docx
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from causaldata import castle

from te_match import (
    AssumptionWarning,
    MatchATE,
    MatchATET,
    MatchPanel,
    OptionError,
    joint,
    pool,
    table,
)
from te_match.common.notes import Note
from te_match.data.gaps import ManyRowsDropped
from te_match.inference.cautions import FewDegreesOfFreedom
from te_match.matching.balance import PoorBalance
from te_match.matching.design_notes import TrimmedUnits, UnmatchedUnits
from te_match.report.marks import footnote
from te_match.results.paper_columns import InteractedTreatment
from tests.helpers import ignores_doubts, simulated, words

pytestmark = ignores_doubts

DATA = simulated(400).assign(
    z=lambda f: f["y"] * 1000,
    time=lambda f: np.exp(f["y"] / 4),
    died=lambda f: 1 * (f.index % 4 > 0),
    arm=lambda f: np.where(f["d"], "drug", "placebo"),
)
DESIGN = MatchATET.from_formula("~ d | a + b", DATA, exact="g", bias_adjust=True)
FRAMES = [DATA.assign(a=DATA["a"].round(digits)) for digits in (0, 1)]
OLS = smf.ols("y ~ d + a + b", DATA).fit(cov_type="HC1")
# Options, calls and the names that fit() takes.
CODE = re.compile(r"\w=\S|\w\(\)|[a-z]_[a-z]+\b(?<!l_homicide)|'(ai|sandwich|wild)")


def panel(leads, **options):
    states = castle.load_pandas().data
    formula = "l_homicide ~ post | poverty"
    return MatchPanel.from_formula(formula, states, unit="sid", time="year", leads=leads, **options)


@cache
def results(is_pooled):
    designs = [
        MatchATET.from_formula("~ d | a + b", frame, exact="g", preset="recommended")
        for frame in FRAMES[: 1 + is_pooled]
    ]
    design = pool(designs) if is_pooled else designs[0]
    fit = design.with_outcome("y").fit()
    effects = panel(range(-2, 2)).fit()
    effects = pool([effects, effects]) if is_pooled else effects
    return {
        "fit": fit,
        "subgroups": fit.subgroups("g"),
        "quantiles": fit.quantiles([0.25, 0.5]),
        "joint": joint({"y": fit, "z": design.with_outcome("z").fit()}),
        "survival": design.survival("time", "died"),
        "ratio": design.survival("time", "died").log_hazard_ratio(),
        "leads": effects,
        "average": effects.average(),
    }


KINDS = ["fit", "subgroups", "quantiles", "joint", "survival", "ratio", "leads", "average"]


def numbers(cell):
    return [float(text.replace(",", "")) for text in re.findall(r"-?\d[\d,.]*", cell)]


@pytest.mark.parametrize("is_pooled", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_result_shows_its_own_numbers_and_no_code(kind, is_pooled, tmp_path):
    res = results(is_pooled)[kind]
    found = table({"Ours": res}, digits=5)
    cells = found.as_frame()["Ours"]
    rows = [name.removesuffix(", 95% interval") for name in cells.index if "95%" in name]
    for row, (_, own) in zip(rows, res.summary_frame().iterrows(), strict=True):
        expected = own[["estimate", "ci_lower", "ci_upper"]].to_numpy(float)
        if row == "Hazard ratio":
            expected = np.exp(expected)
            assert f"{row}, standard error" not in cells
        else:
            assert cells[f"{row}, standard error"] == f"({own['std_err']:,.5f})"
        shown = numbers(cells[row]) + numbers(cells[f"{row}, 95% interval"])
        assert shown == pytest.approx(expected, abs=5e-6)
    assert ("Hazard ratio" in rows) == (kind in ("survival", "ratio"))
    sizes = [int(cells[f"Matched {arm}"]) for arm in ("treated", "controls")]
    assert sizes == res.flow().loc["Analysed"].tolist()
    assert cells.get("Imputations") == ("2" if is_pooled else None)
    for each in (found, res.summary()):
        each.as_docx(tmp_path / "table.docx")
        document = docx.Document(str(tmp_path / "table.docx"))
        assert len([own for own in document.paragraphs[1:] if own.text]) <= 4
        assert not CODE.findall(" ".join(document.element.body.xpath("//w:t/text()")))


def test_one_effect_under_several_designs_beside_least_squares(typeset):
    res = DESIGN.with_outcome("y").fit()
    pairs = MatchATET.from_formula("y ~ d | a + b", DATA, replace=False, caliper=0.1).fit()
    labels = {"d": "R&D", "y": "100% of $y_1$"}
    found = table({"OLS": OLS, "A & B": res, "Pairs": pairs}, labels=labels, digits=3)
    frame = found.as_frame()
    assert list(frame.columns) == ["OLS", "A & B", "Pairs"]
    values = [OLS.params["d"], res.params.item(), pairs.params.item()]
    assert frame.loc["Effect"].tolist() == [f"{value:.3f}" for value in values]
    assert frame.loc["Effect, standard error", "OLS"] == f"({OLS.bse['d']:.3f})"
    matched = pairs.matched_data()
    treated, controls = (matched[matched["d"] == arm][["a", "b"]] for arm in (1, 0))
    gaps = (treated.mean() - controls.mean()) / DATA.query("d == 1")[["a", "b"]].std()
    assert frame.loc["Largest imbalance", "Pairs"] == f"{gaps.abs().max():.2f}"
    assert frame.loc["Matched treated"].tolist() == ["", str(DATA["d"].sum()), str(len(treated))]
    assert frame.loc["Standard error", "OLS"] == "Robust (HC1)"
    assert frame.loc["Warnings", "OLS"] == ""
    assert f"{frame.loc['Warnings', 'Pairs'][-1]} {UnmatchedUnits.for_paper}" in words(found)
    assert "Effect of R&D on 100% of $y_1$" in words(found)
    assert "A &amp; B" in found.as_html()
    typeset(found.as_latex(caption="Effects", label="tab:effects"))


def test_stars_follow_each_results_own_p_value():
    fits = {"plain": DESIGN.with_outcome("y").fit("ai")}
    value, error = fits["plain"].params.item(), fits["plain"].bse.item()
    for z in (1.5, 1.8, 2.2, 2.7):
        fits[str(z)] = DESIGN.with_outcome("y").fit("ai", null=value - z * error)
    found = table(fits, stars=True)
    assert [cell.count("*") for cell in found.as_frame().loc["Effect"]][1:] == [0, 1, 2, 3]
    assert "*" not in table(fits).as_text()
    assert "In 1.5: The p-values test" in words(table(fits))


def test_trimming_is_said_although_it_does_not_warn():
    res = MatchATET.from_formula("y ~ d | a", DATA, metric="propensity", trim=(0.2, 0.5)).fit()
    assert f"In Trimmed: {TrimmedUnits.for_paper}" in words(table({"OLS": OLS, "Trimmed": res}))


def test_several_outcomes_make_rows_that_regressions_share():
    ours = joint({name: DESIGN.with_outcome(name).fit() for name in ("y", "z")})
    in_thousands = smf.ols("z ~ d + a + b", DATA).fit()
    frame = table({"Both": {"y": OLS, "z": in_thousands}, "One": in_thousands, "Ours": ours})
    frame = frame.as_frame()
    coefficient = OLS.params["d"]
    assert frame.loc["y"].tolist()[:2] == [f"{coefficient:.2f}", ""]
    assert frame.loc["z"].tolist()[:2] == [f"{1000 * coefficient:,.0f}"] * 2


def test_lone_effects_on_unlike_scales_say_what_they_are():
    survival = DESIGN.survival("time", "died")
    cox = smf.phreg("time ~ d + a", DATA, status="died").fit()
    columns = {
        "Logit": smf.logit("died ~ C(d)", DATA).fit(disp=0),
        "Everyone": MatchATE.from_formula("y ~ d | a", DATA).fit(),
        "Survival": survival.at(1),
        "Cox": cox,
        "Ratio": survival.log_hazard_ratio(),
    }
    frame = table(columns).as_frame()
    assert list(map(bool, frame.loc["Effect"])) == [True, True, True, False, False]
    assert frame.loc["Hazard ratio", "Cox"] == f"{np.exp(cox.params[0]):.2f}"
    assert frame.loc["Outcome"].tolist()[:3] == [
        "died",
        "y",
        "Difference in survival at time 1 (the time to died)",
    ]
    assert frame.loc["Estimand"].tolist() == ["", "ATE", "ATET", "", "ATET"]
    assert frame.loc["Link", "Logit"] == "Logit"


def test_rows_for_different_units_give_their_numbers():
    frame = table({"Ours": DESIGN.with_outcome("y").fit().subgroups("g")}).as_frame()
    for level, size in DATA.groupby("g")["d"].sum().items():
        assert frame.loc[f"g = {level}, n", "Ours"] == f"n = {size}"


def test_hazard_ratios_share_a_row_whatever_they_are_called():
    early = DESIGN.survival("time", "died").log_hazard_ratio(until=1.5)
    frame = table({"Cox": smf.phreg("time ~ d", DATA).fit(), "Early": early}).as_frame()
    assert all(frame.loc["Hazard ratio"])
    assert "1.5" in frame.loc["Outcome", "Early"]


def test_leads_keep_their_order_across_columns():
    found = table({"Late": panel([0, 1, 2]).fit(), "Early": panel([-2, 1]).fit()})
    assert "A unit counts once for each period" in words(found)
    frame = found.as_frame()
    leads = [name for name in frame.index if re.fullmatch(r"Lead -?\d", name)]
    assert leads == ["Lead -2", "Lead 0", "Lead 1", "Lead 2"]


def test_many_doubts_take_three_marks_and_each_is_said_once():
    far = DATA.assign(a=DATA["a"] + 4 * DATA["d"])
    gaps = DATA.assign(a=DATA["a"].mask(DATA.index % 2 == 0))
    fits = {
        "Far": MatchATET.from_formula("y ~ d | a + b", far).fit(),
        "Farther": MatchATET.from_formula("y ~ d | a + b", far, n_neighbors=2).fit(),
        "Caliper": MatchATET.from_formula("y ~ d | a + b", DATA, caliper=0.1).fit(),
        "Gaps": MatchATET.from_formula("y ~ d | a + b", gaps).fit(),
        "Few": MatchATET.from_formula("y ~ d | a + b", DATA.iloc[:20]).fit(),
    }
    found = table(fits)
    notes = found.extra_txt.splitlines()
    assert [note[0] for note in notes[1:]] == ["†", "‡", "§"]
    for doubt, column in [
        (PoorBalance.for_paper, "Far"),
        (UnmatchedUnits.for_paper, "Caliper"),
        (ManyRowsDropped.for_paper, "Gaps"),
    ]:
        [note] = [note for note in notes if doubt in note]
        assert note.count(doubt) == 1
        assert note[0] in found.as_frame().loc["Warnings", column]


def test_a_factors_coefficient_must_be_that_of_the_treated_level():
    res = MatchATET.from_formula("y ~ arm | a", DATA, treated="drug").fit()
    for term in (None, "arm", "arm[T.placebo]"):
        with pytest.raises(OptionError, match="is not the effect of arm = drug"):
            table({"OLS": smf.ols("y ~ arm", DATA).fit(), "Ours": res}, term=term)
    recoded = smf.ols("y ~ C(arm, Treatment('placebo'))", DATA).fit()
    for ols, term in ((recoded, None), (smf.ols("y ~ d", DATA).fit(), "d")):
        frame = table({"OLS": ols, "Ours": res}, term=term, digits=4).as_frame()
        assert frame.loc["Effect", "OLS"] == f"{recoded.params.iloc[1]:.4f}"
        assert frame.loc["Treated level", "Ours"] == "drug"
    reverse = MatchATET.from_formula("y ~ d | a", DATA, treated=0).fit()
    with pytest.raises(OptionError, match="'d' is not the effect of d = 0"):
        table({"OLS": OLS, "Ours": reverse})


def test_a_coefficient_that_is_no_average_effect_of_the_treatment_says_so():
    res = DESIGN.with_outcome("y").fit()
    for formula in ("y ~ d * a", "y ~ a * C(d)"):
        shown = table({"OLS": smf.ols(formula, DATA).fit(), "Ours": res})
        assert InteractedTreatment.finding in words(shown)
        assert shown.as_frame().loc["Warnings", "OLS"]
    assert "In OLS: The estimate is the coefficient of a." in words(
        table({"OLS": OLS, "Ours": res}, term="a")
    )
    assert "coefficient" not in words(table({"OLS": OLS, "Ours": res}))


def test_alpha_sets_every_columns_interval():
    res = DESIGN.with_outcome("y").fit()
    shown = table({"OLS": OLS, "Ours": res}, alpha=0.1, digits=3)
    ends = [OLS.conf_int(0.1).loc["d"], res.conf_int(0.1).iloc[0]]
    expected = [f"[{lower:.3f} to {upper:.3f}]" for lower, upper in ends]
    assert shown.as_frame().loc["Effect, 90% interval"].tolist() == expected
    assert "95%" not in words(shown)


def test_regressions_alone_need_a_term():
    arrays = sm.OLS(DATA["y"].to_numpy(), DATA[["a", "d"]].to_numpy()).fit()
    with pytest.raises(OptionError, match="needs a term"):
        table({"OLS": arrays})
    frame = table({"OLS": arrays}, term="x2", digits=0).as_frame()
    assert frame.loc["Effect", "OLS"] == f"{arrays.params[1]:.0f}"


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ([OLS], {}, "takes a dict"),
        ({}, {}, "takes a dict"),
        ({"Design": DESIGN}, {}, r"call fit\(\)"),
        ({"Number": 1.5}, {}, "is a float"),
        ({"OLS": OLS}, {"term": "e"}, "no coefficient for 'e'"),
        ({"OLS": OLS}, {"term": "d", "digits": -1}, "digits"),
        ({"OLS": OLS}, {"term": "d", "stars": "yes"}, "stars"),
    ],
)
def test_bad_input_is_refused(given, options, message):
    with pytest.raises(OptionError, match=message):
        table(given, **options)


def test_each_subgroup_has_its_own_imbalance():
    data = simulated(600).assign(high=lambda frame: 1 * (frame["b"] > 0))
    model = MatchATET.from_formula("y ~ d | a + b", data, metric="propensity", replace=False)
    res = model.fit()
    frame = table({"Whole": res, "Levels": res.subgroups("high", rematch=False)}).as_frame()
    expected = []
    for level in (0, 1):
        pairs = model.matches[data.loc[model.matches["unit"], "high"].to_numpy() == level]
        treated = data.loc[pairs["unit"], ["a", "b"]]
        gaps = (treated.mean() - data.loc[pairs["match"], ["a", "b"]].mean()) / treated.std()
        expected.append(gaps.abs().max())
        assert frame.loc[f"high = {level}, imbalance", "Levels"] == f"imbalance {expected[-1]:.2f}"
    assert frame.loc["Largest imbalance", "Levels"] == f"{max(expected):.2f}"
    assert float(frame.loc["Largest imbalance", "Whole"]) < min(expected) / 2


@dataclass(frozen=True)
class Leaks(Note):
    n_leaks: int

    warning = AssumptionWarning
    consequence = "The estimate is wet."

    @property
    def finding(self):
        return f"There are {self.n_leaks} leaks."


def test_a_footnote_keeps_the_consequence_and_says_whose_figures_it_gives():
    assert footnote([("A", Leaks(2)), ("B", Leaks(2))]) == "There are 2 leaks. The estimate is wet."
    assert footnote([("A", Leaks(2)), ("B", Leaks(3))]).endswith("wet. The figures are for A.")


@pytest.mark.parametrize("is_pooled", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_table_prints_on_a_windows_console(kind, is_pooled):
    res = results(is_pooled)[kind]
    tables = [table({"Ours": res}), res.summary(), res.balance_table(detailed=True), res.flow()]
    for text in (*map(repr, tables), repr(res), res.describe()):
        assert text.encode("cp1252").decode("cp1252") == text


def test_a_remark_on_one_row_names_it():
    data = DATA.assign(rare=1 * (DATA["d"].cumsum() <= 2))
    groups = MatchATET.from_formula("y ~ d | a", data).fit("sandwich").subgroups("rare")
    assert groups.df[1] < 3 < groups.df[0]
    assert f"In A (rare = 1): {FewDegreesOfFreedom.for_paper}" in words(table({"A": groups}))

"""The table of outcomes: its numbers, its counts, its notes and its formats."""

import io
import re
from functools import cache

import docx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from te_match import (
    MatchArms,
    MatchATE,
    MatchATET,
    MatchCohort,
    OptionError,
    outcome_table,
    pool,
    table,
)
from tests.analyses.cohort.plain import clock, random_cohort
from tests.analyses.survival.plain import patients
from tests.helpers import ignores_doubts

pytestmark = ignores_doubts

DATA = patients(400).eval("high = (y > 0.5) * 1\ncost = exp(y / 3)\nvisits = e * k")


@cache
def design(kind=MatchATET, **options):
    return kind.from_formula("~ d | a + b", DATA, n_neighbors=2, exact="g", **options)


def numbers(cell):
    return [float(number) for number in re.findall(r"-?(?:[\d.]+|inf)", cell.replace(",", ""))]


def cells(res, row=0, **options):
    """The numbers in each cell of one row."""
    frame = outcome_table({"row": res}, digits=6, **options).as_frame()
    return [numbers(cell) for cell in frame.iloc[row]]


def text(results, **options):
    return " ".join(outcome_table(results, **options).as_text().split())


FITS = {
    "risk": (100, lambda m: m.with_outcome("high").fit("sandwich")),
    "mean": (1, lambda m: m.with_outcome("cost").fit("sandwich", alternative="greater")),
    "rate": (100, lambda m: m.with_outcome("e", exposure="t").fit("wild", rng=0, n_resamples=99)),
    "risk by a time": (100, lambda m: m.survival("t", "e").risk(3, "sandwich")),
    "survival": (100, lambda m: m.survival("t", "e").at(3, "sandwich")),
    "restricted mean": (1, lambda m: m.survival("t", "e").restricted_mean(3, "sandwich")),
}


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize("is_pooled", [False, True])
def test_the_numbers_are_those_of_the_contrasts(kind, is_pooled):
    model = design(bias_adjust=True)
    if is_pooled:
        other = DATA.assign(a=DATA["a"] + np.sin(DATA.index) / 2)
        options = {"n_neighbors": 2, "exact": "g", "bias_adjust": True}
        model = pool([model, MatchATET.from_formula("~ d | a + b", other, **options)])
    scale, fit = FITS[kind]
    res = fit(model)
    expected = res.contrasts(alpha=0.1)[["estimate", "ci_lower", "ci_upper"]]
    shown = cells(res, alpha=0.1)
    if kind == "rate":
        scale = 100 if expected["estimate"].iloc[:2].max() < 1 else 1
    _, treated, _, control, difference, ratio = shown
    assert_allclose(treated + control, scale * expected["estimate"].iloc[:2], atol=1e-6)
    assert_allclose(difference, scale * expected.loc["difference"], atol=1e-6)
    assert_allclose(ratio, expected.loc["ratio"], atol=1e-6)


@pytest.mark.parametrize("kind", [MatchATET, MatchATE])
@pytest.mark.parametrize("options", [{}, {"freq_weights": "k"}, {"sampling_weights": "w"}])
def test_each_unit_with_a_weight_counts_once(kind, options):
    model = design(kind, **options)
    used = DATA[model.weights > 0].assign(n=DATA["k"] if "freq_weights" in options else 1)
    totals = used.eval("visits = n * visits\nt = n * t\nearly = n * e * (t / n <= 2)")
    totals = totals.groupby("d").sum().iloc[::-1]
    shown = cells(model.with_outcome("visits", exposure="t").fit("sandwich"))
    assert_allclose([shown[0], shown[2]], totals[["visits", "n", "t"]], atol=0.5)
    assert totals["n"].tolist() == model.flow().loc["Analysed"].tolist()
    ratio = model.survival("t", "e").log_hazard_ratio("sandwich", until=2)
    shown = cells(ratio)
    assert_allclose(shown[:2], totals[["early", "n"]])
    assert_allclose(shown[2], np.exp([*ratio.params, *ratio.conf_int().iloc[0]]), atol=1e-6)
    assert "counts once" in text({"row": ratio})


def test_in_pairs_the_risk_is_the_events_over_the_units():
    pairs = MatchATET.from_formula("high ~ d | a", DATA, replace=False).fit()
    treated, risk, control, control_risk, *_ = cells(pairs)
    assert_allclose(risk + control_risk, 100 * np.r_[np.divide(*treated), np.divide(*control)])
    assert "weight" not in text({"row": pairs})


def test_a_subgroup_has_the_row_of_a_fit_to_its_own_units():
    def fit(data):
        return MatchATET.from_formula("high ~ d | a", data, exact="g").fit("sandwich")

    levels = fit(DATA).subgroups("g")
    for level in (0, 1):
        shown = cells(levels, row=1 + level)
        alone = cells(fit(DATA[DATA["g"] == level]))
        assert shown[:4] == alone[:4] and shown[5][0] == alone[5][0]
        assert_allclose(shown[4][1:], 100 * levels.conf_int().loc[level], atol=1e-6)
        # The variances differ a little, since the levels share the trend in the covariate.
        assert_allclose(shown[5], alone[5], rtol=0.03)


@pytest.mark.parametrize("crossover", ["replace", "censor", "ignore"])
def test_a_cohort_counts_people_and_not_rows(crossover):
    data = random_cohort(0, 200)
    cohort = MatchCohort.from_formula("~ d | x", data, **clock(data))
    survival = cohort.survival("exit", "died", crossover=crossover)
    treated, control, _ = cells(survival.log_hazard_ratio())
    counts = survival.summary().as_frame().loc[["treated", "control"], ["events", "matched"]]
    assert [treated, control] == counts.astype(int).to_numpy().tolist()
    assert treated[1] == cohort.flow().loc["Analysed", "treated"]


def test_several_arms_have_a_row_for_each_against_the_reference():
    data = DATA.eval("d = d + d * g")
    res = MatchArms.from_formula("high ~ d | a", data).fit("sandwich")
    totals = data.groupby("d")["high"].agg(["sum", "size"])
    for level in (1, 2):
        own, risk, reference, reference_risk, _, ratio = cells(res, row=level)
        assert_allclose([own, reference], totals.loc[[level, 0]])
        assert_allclose(risk + reference_risk, 100 * res.arms["estimate"][[level, 0]], atol=1e-6)
        expected = res.contrasts().loc[(level, "ratio"), ["estimate", "ci_lower", "ci_upper"]]
        assert_allclose(ratio, expected, atol=1e-6)


def test_a_test_gives_its_own_interval_and_the_ratio_none():
    res = design().with_outcome("cost").fit("permutation-t", rng=0, n_resamples=99)
    _, treated, _, control, difference, ratio = cells(res)
    assert_allclose(difference[1:], res.conf_int().iloc[0], atol=1e-6)
    assert_allclose(ratio, np.divide(treated, control), atol=1e-5)
    assert "no interval for the ratio" in text({"row": res})


def test_a_ratio_is_shown_only_where_it_has_a_meaning():
    assert "Ratio" not in text({"change": design().with_outcome("y").fit()})
    none_treated = design().with_outcome(DATA["high"] * (1 - DATA["d"])).fit("sandwich")
    assert outcome_table({"row": none_treated}).as_frame().iloc[0, -1] == "not estimable"


def test_rows_say_what_they_measure_unless_the_header_does():
    risk = design().with_outcome("high").fit()
    rate = design().with_outcome("e", exposure=DATA["t"] * 100).fit()
    assert "Events/n Risk, % Events/n Risk, %" in text({"One": risk, "Two": risk})
    mixed = text(
        {"Ill": {"One": risk, "Two": risk}, "Falls": rate},
        labels={"t": "days at home", "treated": "Drug"},
    )
    assert "Ill (risk, %) One" in mixed and " Drug Control " in mixed
    assert "Falls (rate per 1,000 days at home)" in mixed


def test_the_doubts_are_those_of_the_table_and_mark_their_own_rows():
    few = MatchATET.from_formula("cost ~ d | a", DATA.head(40)).fit()
    footnotes = table({"Few": few}).extra_txt.splitlines()[1:]
    both = outcome_table({"Few": few, "Many": design(bias_adjust=True).with_outcome("cost").fit()})
    assert footnotes and all(note in both.extra_txt for note in footnotes)
    assert "Few†" in both.as_text() and "Many†" not in both.as_text()


def test_users_text_stays_text():
    label = r"R&D <b>50%</b> \input{x}"
    shown = outcome_table({label: design().with_outcome("high").fit()}, labels={"treated": "A_1"})
    assert label in shown.as_text() and label in shown.as_csv()
    assert "<b>50" not in shown.as_html() and r"\input" not in shown.as_latex()
    assert r"A\_" in shown.as_latex()
    shown.as_docx(file := io.BytesIO())
    assert docx.Document(file).tables[0].rows[2].cells[0].text.startswith(label)


@pytest.mark.parametrize("results", [{}, [1], {"a": {}}, {"a": 1.0}, {"a": design()}])
def test_anything_but_labelled_results_is_refused(results):
    with pytest.raises(OptionError, match="outcome_table takes"):
        outcome_table(results)


def test_two_rows_cannot_share_a_label():
    res = design().with_outcome("high").fit()
    with pytest.raises(OptionError, match="Two rows"):
        outcome_table({1: res, "1": res})

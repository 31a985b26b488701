"""How Table 1 and the figures name and format their rows."""

import numpy as np
import pytest
from matplotlib import pyplot

from te_match import DataError, MatchATET, MatchWarning, OptionError, pool
from te_match.report.variable_labels import MisspeltLabel
from tests.helpers import simulated, words
from tests.notes import warns

DATA = simulated(400).assign(
    sex=lambda f: f.index % 2,
    age=lambda f: 50 + 10 * f["a"],
    year=lambda f: 1990 + f.index % 7,
    wage74=lambda f: 2000 + 900 * f["b"],
    region=lambda f: np.array(["east", "north", "west"])[f["g"]],
    page=0,
)
FORMULA = "~ d | age + C(sex) + year + wage74 + region"
DESIGN = MatchATET.from_formula(FORMULA, DATA, metric="propensity", n_neighbors=2)
VIEWS = [DESIGN.balance_table, DESIGN.plot_balance, DESIGN.plot_overlap]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def rows_of(table):
    return {row[0].data: [cell.data for cell in row[1:]] for row in table.tables[0][2:]}


def ticks_of(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_a_binary_factor_has_one_row_and_balance_keeps_both():
    for names in (rows_of(DESIGN.balance_table()), ticks_of(DESIGN.plot_balance())):
        assert [name for name in names if name.startswith("sex")] == ["sex: 1"]
        assert sum(name.startswith("region") for name in names) == 3
    assert {"C(sex)[T.0]", "C(sex)[T.1]"} <= set(DESIGN.balance().index)


@pytest.mark.parametrize(
    ("key", "level"),
    [("sex: 1", 1), ("sex: 0", 0), ("Gender: 1", 1), ("C(sex): 1", 1), ("C(sex)[T.0]", 0)],
)
def test_a_level_takes_a_label_under_any_of_its_names(key, level):
    labels = {"sex": "Gender", key: "Chosen"}
    rows = rows_of(DESIGN.balance_table(labels=labels))
    assert rows["Chosen"][0] == f"{(DATA.query('d == 1')['sex'] == level).mean():.2f}"
    assert not any(name.startswith("Gender") for name in rows)
    assert "Chosen" in ticks_of(DESIGN.plot_balance(labels=labels))
    assert "Chosen" in ticks_of(DESIGN.plot_overlap(variable="sex", labels=labels))


def test_a_term_takes_its_label_as_typed_and_the_score_as_printed():
    labels = {"I(age**2)": "Age squared", "propensity score": "Chance"}
    assert {"Age squared", "Chance"} <= set(rows_of(DESIGN.balance_table("I(age**2)", labels)))
    assert DESIGN.plot_overlap(labels=labels).get_xlabel() == "Chance"


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize(
    ("key", "meant"),
    [("aeg", "age"), ("Year", "year"), ("regoin", "region"), ("region: nort", "region: north")],
)
def test_a_misspelt_key_warns(view, key, meant):
    with warns(MisspeltLabel, key=key, nearest=meant):
        view(labels={key: "Text"})


@pytest.mark.parametrize("view", VIEWS)
def test_keys_for_other_tables_do_not(view, recwarn):
    # Unrelated, a column of the data, another year's, and close to a name that has its label.
    view(labels=dict.fromkeys(["income", "page", "wage75", "years", "year"], "Text"))
    assert not [found for found in recwarn if issubclass(found.category, MatchWarning)]


def test_a_year_has_no_comma():
    rows, treated = rows_of(DESIGN.balance_table()), DATA.query("d == 1")
    assert rows["year"][0] == f"{treated['year'].mean():.2f}"
    assert rows["wage74"][0] == f"{treated['wage74'].mean():,.0f}"


def test_details_are_deviations_and_counts(typeset):
    design = MatchATET.from_formula(FORMULA, DATA, replace=False)
    table, matched = design.balance_table(detailed=True), design.matched_data()
    rows = rows_of(table)
    for column, frame, arm in [(0, DATA, 1), (1, DATA, 0), (3, matched, 1), (4, matched, 0)]:
        own = frame[frame["d"] == arm]
        assert rows["age"][column] == f"{own['age'].mean():.2f} ({own['age'].std():.2f})"
        assert rows["sex: 1"][column] == f"{own['sex'].sum()} ({own['sex'].mean():.1%})"
    typeset(table.as_latex())
    with pytest.raises(OptionError, match="True or False"):
        design.balance_table(detailed="sd")


def test_survey_weights_are_said_to_weight_the_means_before_matching():
    design = MatchATET.from_formula(FORMULA, DATA, sampling_weights="w")
    table, controls = design.balance_table(), DATA.query("d == 0")
    assert rows_of(table)["age"][1] == f"{np.average(controls['age'], weights=controls['w']):.2f}"
    for shown in (table, design.summary()):
        assert "weighted by the survey weights (w) before matching" in words(shown)
    assert "survey" not in words(DESIGN.balance_table())


@pytest.mark.parametrize("options", [{}, {"sampling_weights": "w"}, {"n_neighbors": 3}])
def test_counts_agree_with_their_shares_and_add_up_to_the_units(options):
    design = MatchATET.from_formula(FORMULA, DATA, metric="propensity", **options)
    rows, matched = rows_of(design.balance_table(detailed=True)), design.matched_data()
    controls = matched.query("d == 0")
    assert rows["Units"][4] == str(len(controls))
    total = 0
    for level in ("east", "north", "west"):
        share = np.average(controls["region"] == level, weights=controls["weight"])
        assert rows[f"region: {level}"][4] == f"{share * len(controls):.1f} ({share:.1%})"
        total += float(rows[f"region: {level}"][4].split()[0])
    assert total == pytest.approx(len(controls), abs=0.15)


def test_a_skewed_variable_gains_its_median_and_quartiles(typeset):
    data = DATA.assign(
        cost=np.exp(8 + DATA["a"]), n=1 + DATA.index % 3, sex=2 + (DATA.index % 9 > 0)
    )
    design = MatchATET.from_formula("~ d | cost + wage74 + sex", data, freq_weights="n")
    table, matched = design.balance_table(detailed=True), design.matched_data()
    names = [row[0].data.strip() for row in table.tables[0][2:]]
    assert names[:6] == ["cost", "Median", "Quartiles", "wage74", "sex", "Units"]
    rows = rows_of(table)
    for column, frame, arm in [(0, data, 1), (1, data, 0), (3, matched, 1), (4, matched, 0)]:
        own = frame[frame["d"] == arm]
        units = np.repeat(
            own["cost"], own["n"] if column < 2 else own["weight"].round().astype(int)
        )
        # R's quantile(type = 2), and the default of Stata and SAS.
        low, median, high = np.quantile(units, [0.25, 0.5, 0.75], method="averaged_inverted_cdf")
        assert rows["  Median"][column] == f"{median:,.0f}"
        assert rows["  Quartiles"][column] == f"{low:,.0f} to {high:,.0f}"
    assert "Median" not in design.balance_table().as_text()
    typeset(table.as_latex())


def test_the_missing_share_is_of_the_rows_supplied():
    data = DATA.assign(
        age=DATA["age"].mask(DATA.index < 20),
        region=DATA["region"].mask(DATA.index.isin(range(10, 40))),
        b=DATA["b"].mask(DATA.index >= 396),
    )
    design = MatchATET.from_formula(FORMULA, data, metric="propensity", n_neighbors=2)
    rows = rows_of(design.balance_table("age:b", detailed=True))
    shares = {name: rows[name][6] for name in ("age", "region: east", "year", "age:b")}
    assert shares == {"age": "5.0%", "region: east": "7.5%", "year": "0%", "age:b": "6.0%"}
    assert rows["region: west"][6] == rows["propensity score"][6] == ""
    assert "Missing" not in DESIGN.balance_table(detailed=True).as_text()


def test_after_pooling_the_missing_share_is_exact_or_says_that_it_is_a_bound():
    rng = np.random.default_rng(0)
    gaps = DATA.assign(age=DATA["age"].mask(DATA.index < 40), sex=DATA["sex"].mask(DATA.index < 80))
    frames = [
        gaps.assign(
            age=gaps["age"].fillna(50 + 10 * DATA["b"] + rng.normal(size=400)),
            sex=gaps["sex"].where(gaps["sex"].notna(), rng.integers(2, size=400)),
        )
        for _ in range(3)
    ]
    designs = [MatchATET.from_formula("~ d | age + sex + year", frame) for frame in frames]
    table = pool(designs).balance_table(detailed=True)
    differs = np.ptp([frame["sex"] for frame in frames], axis=0).mean()
    shares = [rows_of(table)[name][6] for name in ("age", "sex", "year")]
    assert shares == ["10.0%", f"{differs:.1%}†", "0%"]
    assert "marks a lower bound" in words(table)
    assert str(table).encode("cp1252").decode("cp1252") == str(table)
    exact = rows_of(pool(designs).balance_table(detailed=True, incomplete=gaps))
    assert [exact[name][6] for name in ("age", "sex", "year")] == ["10.0%", "20.0%", "0%"]
    shuffled = MatchATET.from_formula("~ d | age + sex + year", frames[0].iloc[::-1])
    assert "cannot be told" in words(pool([designs[1], shuffled]).balance_table(detailed=True))
    with pytest.raises(DataError, match="same rows"):
        designs[0].balance_table(detailed=True, incomplete=gaps.dropna())
    with pytest.raises(OptionError, match="detailed=True"):
        designs[0].balance_table(incomplete=gaps)

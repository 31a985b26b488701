"""``matched_panel()`` and ``plot_means()`` against a plain loop, and against the estimates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose

import te_match
from te_match import LimitError, MatchWarning, NotApplicableError, OptionError
from te_match.analyses.panel import matched_rows
from tests.analyses.panel.plain_loop import build, plain_loop, random_panel
from tests.helpers import ignores_doubts

pytestmark = ignores_doubts
LEADS = [-3, 0, 2]
NEW_COLUMNS = ["event", "lead", "is_event", "weight"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    rows = random_panel(3, n_units=90, holes=0.04, switch_off=0.3)
    return rows.assign(
        g=rows["unit"] % 2, count=1 + rows["unit"] % 3, w=1 + np.sin(rows["unit"]) / 2
    )


def looped_rows(data, leads, base, **options):
    """The unit, time, lead and weight of each row, after its event's unit and time."""
    looped = plain_loop(data, leads, covariates=[("x", 1)], n_neighbors=2, **options)
    return {
        (unit, time, member, time + lead, lead, member == unit, 1 if member == unit else 0.5)
        for (unit, time), matches in looped.matches.items()
        for member in (unit, *matches)
        for lead in (base, *leads)
    }


def arm_means(rows):
    """The weighted mean outcome, with a row for each lead and a column for each arm."""
    totals = rows.assign(y=rows["y"] * rows["weight"]).groupby(["lead", "is_event"])[
        ["y", "weight"]
    ]
    return (totals.sum()["y"] / totals.sum()["weight"]).unstack()


def rows_of_lead(rows, lead):
    return rows[rows["matched_for"] == lead] if "matched_for" in rows else rows


def difference_in_differences(rows, lead, base=-1):
    means = arm_means(rows_of_lead(rows, lead))
    gaps = means[True] - means[False]
    return gaps[lead] - gaps[base]


def paths(ax):
    """The drawn lines that have means, each as a Series by lead."""
    lines = [line for line in ax.lines if line.get_gid() is None and len(line.get_xdata())]
    return [pd.Series(line.get_ydata(), line.get_xdata()) for line in lines]


def read_off(events, matches, base=-1):
    gaps = events - matches
    return gaps.drop(base) - gaps[base]


def beneath(ax):
    return " ".join(" ".join(text.get_text() for text in ax.texts).split())


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("anticipation", [0, 1])
def test_the_rows_and_the_means_are_those_of_a_plain_loop(data, balanced, anticipation):
    base = -1 - anticipation
    panel = build(data, leads=LEADS, n_neighbors=2, balanced=balanced, anticipation=anticipation)
    rows = panel.matched_panel()
    pd.testing.assert_frame_equal(rows[data.columns], data.loc[rows.index])
    events = panel.events.loc[rows["event"]]
    rows = rows.assign(event_unit=events["unit"].to_numpy(), start=events["time"].to_numpy())
    columns = ["event_unit", "start", "unit", "time", "lead", "is_event", "weight"]
    looped = {}
    for lead in LEADS:
        expected = looped_rows(data, LEADS if balanced else [lead], base, anticipation=anticipation)
        found = list(rows_of_lead(rows, lead)[columns].itertuples(index=False, name=None))
        assert sorted(found) == sorted(expected)
        looped[lead] = arm_means(pd.DataFrame(expected, columns=columns).merge(data))

    start = sum(means.loc[base] for means in looped.values()) / len(LEADS)
    for arm, path in zip((True, False), paths(panel.fit().plot_means()), strict=True):
        expected = {f: start[arm] + m.loc[f, arm] - m.loc[base, arm] for f, m in looped.items()}
        assert path.to_dict() == pytest.approx({base: start[arm], **expected})
        if balanced:
            assert_allclose(path, looped[0][arm])


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize(
    ("covariates", "options"),
    [
        ("1", {"sampling_weights": "w", "freq_weights": "count"}),
        ("x", {"freq_weights": "count", "ties": "first", "n_neighbors": 2}),
        ("x", {"freq_weights": "count", "replace": False}),
        ("x + z", {"metric": "propensity", "sampling_weights": "w", "trim": "common"}),
        ("x", {"kernel": "epanechnikov", "n_neighbors": "all", "caliper": 0.8, "history": 2}),
    ],
)
def test_both_views_give_the_estimates(data, covariates, options, balanced):
    panel = build(data, f"y ~ d | {covariates}", leads=LEADS, balanced=balanced, **options)
    effects = panel.fit()
    rows = panel.matched_panel()
    assert_allclose([difference_in_differences(rows, lead) for lead in LEADS], effects.params)
    assert_allclose(read_off(*paths(effects.plot_means())), effects.params)
    sets = ["event", "lead"] if balanced else ["matched_for", "event", "lead"]
    assert not rows.duplicated([*sets, "unit"]).any()
    totals = rows.groupby([*sets, "is_event"])["weight"].sum().unstack()
    assert_allclose(totals[True], totals[False])


def test_a_weighted_regression_on_a_design_gives_the_leads(data):
    complete = data.dropna(subset="y")
    design = build(complete, "~ d | x", n_neighbors=3, subset=complete["unit"] > 5)
    rows = design.matched_panel()
    fit = smf.wls("y ~ is_event * C(lead, Treatment(-1))", rows, weights=rows["weight"]).fit()
    assert_allclose(fit.params.filter(like=":"), design.with_outcome("y").fit().params)
    assert rows["unit"].min() > 5


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("bias_model", ["linear", "flexible"])
def test_the_dotted_line_shows_what_the_regression_changes(data, bias_model, balanced):
    options = {"leads": LEADS, "n_neighbors": 3, "balanced": balanced}
    formula = "y ~ d | x + z + lag(y, 3)"
    plain = build(data, formula, **options).fit()
    effects = build(data, formula, bias_adjust=True, bias_model=bias_model, **options).fit()
    ax = effects.plot_means()
    events, matches, adjusted = paths(ax)
    assert_allclose([events, matches], paths(plain.plot_means()))
    assert_allclose(read_off(events, matches), plain.params)
    assert_allclose(read_off(events, adjusted), effects.params)
    # The base period, and the lead that was matched on, have no regression.
    assert np.isclose(adjusted, matches).tolist() == [True, True, False, False]
    assert "bias regression" in beneath(ax)
    assert "bias regression" not in beneath(plain.plot_means())
    assert ("Each lead has its own events" in beneath(ax)) is not balanced
    assert "The leads that were matched on" in beneath(ax)


@pytest.mark.parametrize("balanced", [True, False])
def test_each_group_has_its_own_events_and_their_matches(data, balanced):
    options = {"n_neighbors": 2, "bias_adjust": True, "sampling_weights": "w"}
    panel = build(data, leads=LEADS, balanced=balanced, **options)
    groups = panel.fit().subgroups("g")
    drawn = paths(groups.plot_means())
    rows = panel.matched_panel()
    group_of_event = panel.events["unit"].to_numpy()[rows["event"]] % 2
    for level, (events, matches, adjusted) in enumerate([drawn[:3], drawn[3:]]):
        own = rows[group_of_event == level]
        unadjusted = [difference_in_differences(own, lead) for lead in LEADS]
        assert_allclose(read_off(events, matches), unadjusted)
        assert_allclose(read_off(events, adjusted), groups.params[level])
        if balanced:
            assert_allclose(np.c_[matches, events], arm_means(own))


def test_cohorts_are_drawn_at_the_leads_that_they_have(data):
    late = data[data["time"] >= 4]
    cohorts = build(late, "y ~ d | 1", leads=[-2, 0, 2], balanced=False).fit().subgroups("time")
    drawn = paths(cohorts.plot_means())
    found = pd.concat([read_off(*drawn[n : n + 2]) for n in range(0, len(drawn), 2)])
    assert found.index.tolist() == cohorts.params.index.get_level_values("lead").tolist()
    assert_allclose(found, cohorts.params)
    assert len({len(path) for path in drawn}) > 1
    with pytest.raises(LimitError, match="7 levels"):
        build(data, "y ~ d | 1", leads=[0]).fit().subgroups("time").plot_means()


@pytest.mark.parametrize("balanced", [True, False])
def test_pooled_means_are_the_means_over_the_imputations(data, balanced):
    rng = np.random.default_rng(0)
    noise = [pd.Series(rng.normal(size=len(data)), data.index) for _ in range(3)]
    frames = [data.fillna({"x": values, "y": values}) for values in noise]
    models = [build(frame, bias_adjust=True, exact="g", balanced=balanced) for frame in frames]
    pooled = te_match.pool(models)
    effects = pooled.fit()
    ax = effects.plot_means()
    events, _, adjusted = paths(ax)
    assert_allclose(paths(ax), np.mean([paths(m.fit().plot_means()) for m in models], axis=0))
    assert_allclose(read_off(events, adjusted), effects.params)
    assert "over 3 imputations" in beneath(ax)
    groups = effects.subgroups("g")
    events, _, adjusted = paths(groups.plot_means())[3:]
    assert_allclose(read_off(events, adjusted), groups.params[1])
    with pytest.raises(NotApplicableError, match=r"matched_panel\(\) cannot be pooled"):
        pooled.matched_panel()


def test_regression_to_the_mean_is_a_peak_and_a_note():
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(2000 * 5), 5)
    y = (unit < 400) + rng.normal(size=2000)[unit] + rng.normal(size=len(unit))
    data = pd.DataFrame({"unit": unit, "time": time, "d": (unit < 400) & (time >= 3), "y": y})
    ax = build(data, "y ~ d | y").fit().plot_means()
    _, matches = paths(ax)
    # Half of the outcome's variance is noise, so the matches fall back by half of the gap of 1.
    assert_allclose(matches[-1] - matches.drop(-1), 0.5, atol=0.2)
    assert "regression to the mean" in beneath(ax)


def test_both_figures_use_labels(data):
    effects = build(data).fit()
    labels = {"y": "$ or $", "d": "the law", "g: 1": "Odd", "treated": "Firms", "control": "Peers"}
    for result in (effects, effects.subgroups("g")):
        for plot, opening in ((result.plot, "Effect on"), (result.plot_means, "Mean of")):
            ax = plot(labels=labels)
            names = {text.get_text() for text in ax.get_legend().get_texts()}
            assert ax.get_ylabel() == opening + r" \$ or \$"
            assert ax.get_xlabel() == "Periods since the law began"
            assert ({"Firms", "Peers"} <= names) == (opening == "Mean of")
            assert ({"Odd", "g = 0"} <= names) == (result is not effects)
    with pytest.warns(MatchWarning, match="Did you mean 'control'"):
        effects.plot_means(labels={"controls": "Peers"})
    with pytest.raises(OptionError, match="labels must be a dict"):
        effects.plot(labels=["y"])


def test_means_and_effects_do_not_share_axes(data):
    effects = build(data).fit()
    for first, second in [("plot", "plot_means"), ("plot_means",) * 2, ("plot_means", "plot")]:
        with pytest.raises(OptionError, match="own axes"):
            getattr(effects, second)(getattr(effects, first)())


def test_new_columns_never_replace_the_users(data):
    indexed = data.assign(weight=70.0).set_index(["unit", "time"])
    panel = build(indexed)
    with pytest.raises(OptionError, match=r"'weight'.*prefix='match_'"):
        panel.matched_panel()
    with pytest.raises(OptionError, match="prefix is text"):
        panel.matched_panel(None)
    rows = panel.matched_panel(prefix="match_")
    assert rows.columns.tolist() == [*indexed.columns, *(f"match_{c}" for c in NEW_COLUMNS)]
    assert rows.index.names == ["unit", "time"]
    rows["weight"] *= 0
    assert (panel.matched_panel("match_")["weight"] == 70).all()


def test_too_many_rows_are_refused_before_they_are_made(data, monkeypatch):
    panel = build(data, "y ~ d | 1", balanced=False)
    rows = panel.matched_panel()
    monkeypatch.setattr(matched_rows, "MAX_VALUES", rows.size - 1)
    with pytest.raises(LimitError, match=f"{len(rows):,} rows"):
        panel.matched_panel()

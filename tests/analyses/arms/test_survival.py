"""Survival in several arms, against statsmodels on rows that are repeated by their weights."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from te_match import DataError, MatchArms, NotApplicableError, OptionError, pool
from tests.analyses.arms.plain import trial
from tests.helpers import described, ignores_doubts, words

pytestmark = ignores_doubts
DATA = trial(240)


def survival(data=DATA, **options):
    return MatchArms.from_formula("~ arm | a + b", data, **options).survival("t", "e")


def repeated(analysis):
    """With one neighbour and no ties, the weights are whole numbers."""
    return DATA.loc[DATA.index.repeat(analysis.weights.round().astype(int))]


def cox(rows):
    dummies = pd.get_dummies(rows["arm"], drop_first=True, dtype=float)
    return PHReg(rows["t"], dummies, rows["e"], ties="breslow")


@pytest.mark.parametrize("among", [None, "B"])
def test_each_arm_has_its_weighted_kaplan_meier_curve(among):
    analysis = survival(among=among)
    risks = analysis.risk(3).arms["estimate"]
    means = analysis.restricted_mean(3).arms["estimate"]
    curves = analysis.curves()
    for level, rows in repeated(analysis).groupby("arm"):
        curve = SurvfuncRight(rows["t"], rows["e"])
        early = curve.surv_times <= 3
        assert risks[level] == pytest.approx(1 - curve.surv_prob[early][-1])
        widths = np.diff(np.r_[0, curve.surv_times[early], 3])
        assert means[level] == pytest.approx(widths @ np.r_[1, curve.surv_prob[early]])
        assert_allclose(curves.loc[curve.surv_times[early], level], curve.surv_prob[early])
        n_at_risk = rows.index[rows["t"] >= 3].nunique()
        assert analysis.curves([3])[f"{level}_at_risk"].item() == n_at_risk


@pytest.mark.parametrize("among", [None, "B"])
def test_the_hazard_ratios_are_those_of_one_cox_model(among):
    analysis = survival(among=among)
    assert_allclose(analysis.log_hazard_ratio().params, cox(repeated(analysis)).fit().params)


@pytest.mark.parametrize("method", ["ai", "sandwich"])
def test_the_hazard_ratios_errors_are_those_of_the_score_residuals(method):
    """A unit's dfbeta, as an ordinary outcome, has the same error in each arm's mean."""
    # Without a regression the sandwich fits a flexible trend, which is not linear in the outcome.
    options = {"bias_adjust": method == "sandwich"}
    analysis = survival(**options)
    rows = repeated(analysis)
    model = cox(rows)
    beta = model.fit().params
    x = np.column_stack([DATA["arm"] == level for level in "BC"]).astype(float)
    risk = np.exp(x @ beta)
    weights = analysis.weights.to_numpy()
    residuals = np.zeros_like(x)
    for time in DATA.loc[DATA["e"] == 1, "t"].unique():
        at_risk = risk * (DATA["t"] >= time).to_numpy()
        fails = ((DATA["t"] == time) & (DATA["e"] == 1)).to_numpy()
        martingale = fails - at_risk * (weights @ fails) / (weights @ at_risk)
        residuals += (x - (weights * at_risk) @ x / (weights @ at_risk)) * martingale[:, None]
    influence = len(DATA) * residuals @ np.linalg.inv(-model.hessian(beta))[:, 1]
    # The error is the sum of the three means. With these signs it is twice a contrast.
    outcome = influence * DATA["arm"].map({"A": -2, "B": -2, "C": 1})
    plain = (
        MatchArms.from_formula("~ arm | a + b", DATA, **options).with_outcome(outcome).fit(method)
    )
    expected = plain.lincom({"C": 1, "B": -0.5}).bse.item()
    assert analysis.log_hazard_ratio(method).bse["C"] == pytest.approx(expected)


def test_the_reference_changes_no_hazard_ratio():
    first, other = (survival(reference=r, bias_adjust=True).log_hazard_ratio() for r in "AB")
    assert_allclose(first.lincom({"C": 1, "B": -1}).summary_frame(), other.summary_frame()[1:])
    assert first.equality_pvalue == pytest.approx(other.equality_pvalue)
    with pytest.raises(NotApplicableError, match="no figures of their own"):
        first.arms  # noqa: B018


def test_the_figure_the_curves_and_the_table_agree():
    frames = [DATA.assign(a=DATA["a"] + shift * DATA["c"]) for shift in (0, 0.3)]
    analysis = pool(survival(frame, bias_adjust=True, cluster="clinic") for frame in frames)
    at_three = analysis.at(3, on_curve=True).arms
    curves = analysis.curves([3])
    for level in "ABC":
        columns = [level + end for end in ("", "_std_err", "_lower", "_upper")]
        assert_allclose(curves[columns].iloc[0], at_three.loc[level])
        assert f"{at_three.loc[level, 'estimate']:.4f}" in words(analysis.summary(3))
    assert "survival at 3, arm = C" in words(analysis.summary(3))
    ax = analysis.plot(until=3, labels={"arm: B": "Drug B"})
    assert [line.get_label() for line in ax.lines] == ["A", "Drug B", "C"]
    assert_allclose([line.get_ydata()[-1] for line in ax.lines], at_three["estimate"])
    assert len({line.get_color() for line in ax.lines}) == 3
    pyplot.close("all")


def test_the_paragraph_counts_each_arms_events_and_its_call_repeats_the_table():
    analysis = survival()
    paragraph, _, code, _ = described(analysis, times=3)
    for level, n_events in DATA.groupby("arm")["e"].sum().items():
        assert f"{n_events} events among the matched units with arm = {level}" in paragraph
    exec(code, namespace := {"data": DATA})
    assert_allclose(namespace["res"].params[:2], analysis.at(3).params)


def test_errors_name_the_arm():
    with pytest.raises(DataError, match="arm = C has no events"):
        survival(DATA.assign(e=DATA["e"] * (DATA["arm"] != "C")))
    short = survival(DATA.assign(t=DATA["t"].where(DATA["arm"] != "C", DATA["t"].clip(0, 4))))
    with pytest.raises(OptionError, match=r"arm = C as the treated .* beyond follow-up"):
        short.risk(5)
    with pytest.raises(OptionError, match="ends at 4"):
        short.curves([5])
    assert short.curves().index[-1] == 4 and short.params.notna().all()


def test_the_summary_names_each_hazard_ratio_by_its_level():
    analysis = survival(reference="B")
    _, *rows = analysis.summary().tables[2].data
    assert [row[0] for row in rows] == ["arm = A", "arm = C"]
    expected = np.exp(analysis.log_hazard_ratio().params)
    assert_allclose([float(row[1]) for row in rows], expected, atol=5e-4)


@pytest.mark.parametrize("options", [{}, {"preset": "recommended"}], ids=["plain", "preset"])
def test_the_order_of_the_levels_changes_no_hazard_ratio(options):
    first, *others = (
        survival(DATA.assign(arm=pd.Categorical(DATA["arm"], [*order])), reference="A", **options)
        .log_hazard_ratio("sandwich")
        .summary_frame()
        .loc[["B", "C"]]
        for order in ("ABC", "BCA", "CAB")
    )
    for other in others:
        assert_allclose(other, first, rtol=1e-8)


def test_a_level_may_not_take_the_name_of_another_levels_column():
    renamed = survival(DATA.replace({"arm": {"B": "A_lower"}}))
    with pytest.raises(DataError, match="'A_lower' has the name"):
        renamed.curves([2])

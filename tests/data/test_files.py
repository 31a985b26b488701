"""Files as people have them: SAS's zeros, codes for gaps, imputations and rounded identifiers."""

import io
import math
import struct

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import te_match
from te_match import MatchATET, MatchPanel
from te_match.data.gap_codes import PossibleGapCodes, gap_code_notes
from te_match.data.imputed import OneImputationForAll, StackedImputations, stacking_notes
from te_match.data.roles import RoundedIdentifiers, identifier_notes
from te_match.data.source import Source
from tests.data.real_sets import real_sets
from tests.helpers import assert_same, fit, ignores_doubts
from tests.notes import note_of, notes_of, warns

FORMULA = "y ~ d | a + b"


def trial(n=600, seed=0):
    """A randomised treatment, so that no check of the design has anything to say."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n)})
    data["d"] = 1 * (rng.random(n) < 0.4)
    data["y"] = 50 + data["a"] + 2 * data["d"] + rng.normal(size=n)
    data["died"] = rng.integers(2, size=n)
    data["days"] = rng.integers(0, 200, n)
    data["k"] = rng.integers(4, size=n)
    data["site"] = rng.integers(60, size=n)
    data["sex"] = rng.integers(2, size=n)
    return data


def ibm_float(value):
    """A number's eight bytes in a transport file: a sign, a power of 16 and a fraction."""
    if value == 0:
        return bytes(8)
    power = math.floor(math.log2(abs(value)) / 4) + 1
    fraction = int(abs(value) / 16.0**power * 2**56)
    return bytes([128 * (value < 0) + 64 + power]) + fraction.to_bytes(7, "big")


def through_sas(data):
    """The frame written in version 5 of SAS's transport format, and read by pandas."""

    def header(name, digits="0" * 30):
        return f"HEADER RECORD*******{name:8}HEADER RECORD!!!!!!!{digits}  ".encode()

    def in_records(content):
        return content + b" " * (-len(content) % 80)

    def origin(name, kind):
        return f"SAS     {name:8}{kind:8}9.4     Linux   {'':24}{stamp}{stamp:80}".encode()

    stamp = "01JAN20:00:00:00"
    variables = [
        struct.pack(
            ">hhhh8s40s8shhh2s8shhl52s",
            *(1, 0, 8, number + 1, name.encode().ljust(8), b" " * 40, b" " * 8, 0, 0, 0, b""),
            *(b" " * 8, 0, 0, 8 * number, b""),
        )
        for number, name in enumerate(data)
    ]
    parts = [
        header("LIBRARY"),
        origin("SAS", "SASLIB"),
        header("MEMBER", "0" * 17 + "16" + "0" * 8 + "140"),
        header("DSCRPTR"),
        origin("TRIAL", "SASDATA"),
        header("NAMESTR", f"{len(variables):010}" + "0" * 20),
        in_records(b"".join(variables)),
        header("OBS"),
        in_records(b"".join(map(ibm_float, data.to_numpy(float).ravel().tolist()))),
    ]
    read = pd.read_sas(io.BytesIO(b"".join(parts)), format="xport")
    assert_allclose(read, data, atol=1e-70, rtol=1e-15)
    return read


def model(data, formula=FORMULA, **options):
    return MatchATET.from_formula(formula, data, **options)


ROLES = {
    "treatment": lambda data: model(data).fit().params,
    "outcome": lambda data: model(data, "died ~ d | a").fit().contrasts(),
    "later outcome": lambda data: model(data).with_outcome(data["died"]).fit().contrasts(),
    "expression": lambda data: model(data, "I(k > 0) ~ d | a + I(days == 0)").fit().params,
    "arrays": lambda data: MatchATET(data["died"], data["d"], data["a"]).fit().contrasts(),
    "factor": lambda data: model(data, "y ~ d | a + C(k) + sex").balance(),
    "sampling weights": lambda data: model(data, sampling_weights="k").weights,
    "frequency weights": lambda data: model(data, freq_weights="k").weights,
    "exact": lambda data: model(data, exact="sex").balance(by="sex"),
    "cluster": lambda data: model(data, cluster="site").fit().bse,
    "survival": lambda data: model(data).survival("days", "died").curves([0, 50]),
    "entry": lambda data: (
        model(data).survival("I(days + 5)", "died", entry="k").log_hazard_ratio().params
    ),
    "cause": lambda data: model(data).survival("days", "k", cause=1).risk(100).params,
    "exposure": lambda data: (
        model(data).with_outcome("I(died * k)", exposure="k").fit().contrasts()
    ),
    "subgroups": lambda data: model(data, exact="sex").fit().subgroups("sex").params,
    "categories": lambda data: model(
        data.astype({"k": "category", "d": "category"}), "y ~ d | a + k"
    ).balance(),
    "nullable": lambda data: model(data.astype("Float64"), "died ~ d | a").fit().contrasts(),
}


@pytest.fixture(scope="module")
def sas_trial():
    return through_sas(trial())


@ignores_doubts
@pytest.mark.parametrize("role", ROLES)
def test_a_transport_files_zeros_are_zeros(role, sas_trial):
    before = sas_trial.copy()
    found = pd.DataFrame(ROLES[role](sas_trial))
    assert_frame_equal(found, pd.DataFrame(ROLES[role](trial().astype(float))))
    assert_frame_equal(sas_trial, before, check_exact=True)


def small_panel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame([(u, t) for u in range(150) for t in range(6)], columns=["id", "t"])
    data["d"] = 1 * (data["t"] >= rng.choice([2, 3, 99], 150)[data["id"]])
    data["w"] = rng.integers(4, size=150)[data["id"]]
    data["g"] = rng.integers(2, size=150)[data["id"]]
    data["x"] = rng.normal(size=len(data))
    data["y"] = rng.integers(2, size=len(data))
    return data.astype(float)


@ignores_doubts
@pytest.mark.parametrize("option", ["sampling_weights", "freq_weights"])
def test_a_transport_files_zeros_in_a_panel(option):
    def views(data):
        options = {"unit": "id", "time": "t", "leads": [0, 1], "exact": "g", option: "w"}
        panel = MatchPanel.from_formula("y ~ d | x + I(y == 0)", data, **options)
        return panel.matches, panel.fit().average().subgroups("g").params.to_frame()

    for found, right in zip(views(through_sas(small_panel())), views(small_panel()), strict=True):
        assert_frame_equal(found, right, check_exact=True)


def with_codes(name, *codes):
    data = trial()
    data.loc[:17, name] = np.resize(codes, 18)
    return data


@ignores_doubts
@pytest.mark.parametrize("codes", [(-9,), (-1,), (99,), (999,), (32742,), (-9, -8), (-99, 9998)])
def test_an_outcomes_codes_for_a_gap_are_named(codes):
    data = with_codes("y", *codes)
    others = data["y"][18:]
    for built in (model(data), model(data, "~ d | a + b").with_outcome(data["y"].to_numpy())):
        with warns(PossibleGapCodes, name="y", codes=codes, n_rows=18, highest=others.max()):
            res = built.fit("sandwich")
        assert note_of(res, PossibleGapCodes).lowest == others.min()


@ignores_doubts
def test_the_advice_on_codes_removes_them():
    data = with_codes("y", -9, 999)
    assert ".replace([-9, 999], np.nan)" in note_of(fit(data), PossibleGapCodes).advice
    assert_same(fit(data.assign(y=data["y"].replace([-9, 999], np.nan))), fit(data[18:]))


@ignores_doubts
@pytest.mark.parametrize(
    ("outcome", "n_notes"), [("np.log(y)", 1), ("I(y > 51)", 0), ("np.where(y == 999, 50, y)", 0)]
)
def test_codes_are_seen_through_a_transformation_that_keeps_them(outcome, n_notes):
    data = with_codes("y", 999).assign(k=lambda frame: frame["k"] + 1)
    res = fit(data, f"{outcome} ~ d | a", freq_weights="k")
    assert len(notes_of(res, PossibleGapCodes)) == n_notes


@ignores_doubts
def test_a_covariates_codes_are_named_unless_it_is_a_factor():
    data = with_codes("k", 9)
    with warns(PossibleGapCodes, name="k", codes=(9,)):
        model(data, "y ~ d | a + k")
    assert not notes_of(model(data, "y ~ d | a + C(k)"), PossibleGapCodes)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([1, 2, 3, 4, 5, 9], (9,)),
        ([0, 1, 8, 9], (8, 9)),
        ([-9, 0, 200, 5000, 80000], (-9,)),
        ([-999, -2.5, 0.1, 3], (-999,)),
        ([20.5, 31.2, 2.0**127], (2.0**127,)),
        ([-1, 0, 1], None),
        ([4, 6, 8], None),
        ([92, 95, 99], None),
        ([0, 99], None),
        ([0, 40, 41, 42], None),
        (range(18, 100), None),
        (range(-9, 30), None),
    ],
)
def test_which_values_are_taken_for_codes(values, codes):
    column = np.repeat(np.array(values, float), [5 if v in (codes or ()) else 20 for v in values])
    assert [note.codes for note in gap_code_notes(column, "x")] == ([codes] if codes else [])


def imputations(name="y", number=5):
    frames = [trial() for _ in range(number)]
    for seed, frame in enumerate(frames):
        frame.loc[:149, name] = np.random.default_rng(seed).permutation(frame[name])[:150]
    return frames


@pytest.mark.parametrize("name", [".imp", "_mi_m", "_Imputation_", "_IMPUTATION_", "Imputation_"])
def test_stacked_imputations_point_to_pool(name):
    stacked = pd.concat(dict(enumerate(imputations(), 1)), names=[name, None])
    for data in (stacked, stacked.reset_index(name)):
        with warns(StackedImputations, column=name, n_values=5):
            model(data)
    pooled = te_match.pool([model(frame).fit() for _, frame in data.groupby(name)])
    assert_same(pooled, te_match.pool([model(frame).fit() for frame in imputations()]))


GIVEN_ONCE = {
    "series": ("y", lambda design, first: design.with_outcome(first["y"]).fit()),
    "array": ("y", lambda design, first: design.with_outcome(first["y"].to_numpy()).fit()),
    "list": ("y", lambda design, first: design.with_outcome(first["y"].tolist()).fit()),
    "logarithm": ("y", lambda design, first: design.with_outcome(np.log(first["y"])).fit()),
    "bias terms": (
        "k",
        lambda design, first: design.with_outcome("y", bias_adjust=["a", first["k"]]).fit(),
    ),
    "exposure": ("y", lambda design, first: design.with_outcome("k", exposure=first["y"]).fit()),
    "time": ("days", lambda design, first: design.survival(first["days"], "died").risk(100)),
    "event": ("died", lambda design, first: design.survival("days", first["died"]).risk(100)),
}


@pytest.mark.parametrize("case", GIVEN_ONCE)
def test_one_imputations_values_in_a_pooled_design(case):
    name, analyse = GIVEN_ONCE[case]
    frames = imputations(name, 3)
    with warns(OneImputationForAll, column=name):
        analyse(te_match.pool([model(frame, "~ d | a + b") for frame in frames]), frames[1])


@pytest.mark.parametrize("case", GIVEN_ONCE)
def test_values_that_were_not_imputed_may_be_given_once(case):
    frames = imputations("b", 3)
    design = te_match.pool([model(frame, "~ d | a + b") for frame in frames])
    assert not notes_of(GIVEN_ONCE[case][1](design, frames[1]), OneImputationForAll)


@ignores_doubts
@pytest.mark.parametrize("option", ["exact", "cluster", "forbid", "survey_strata"])
@pytest.mark.parametrize("dtype", ["float32", "Float32", "category"])
def test_long_identifiers_in_single_precision(option, dtype):
    data = trial()
    data["id"] = (40_000_000 + data["site"]).astype("float32").astype(dtype)
    assert data["id"].nunique() < data["site"].nunique()
    with warns(RoundedIdentifiers, column="id"):
        model(data, **{option: "id"})
    for whole in (40_000_000.0 + data["site"], (16_000_000 + data["site"]).astype("float32")):
        assert not notes_of(model(data.assign(id=whole), **{option: "id"}), RoundedIdentifiers)


@ignores_doubts
def test_long_identifiers_in_a_fit_and_in_a_panel():
    data = trial()
    with warns(RoundedIdentifiers):
        model(data).fit("sandwich", cluster=(40_000_000 + data["site"]).astype("float32"))
    panel = small_panel()
    panel["firm"] = (40_000_000 + panel["id"]).astype("float32")
    with warns(RoundedIdentifiers):
        MatchPanel.from_formula("y ~ d | x", panel, unit="id", time="t", leads=[0], cluster="firm")


def test_the_checks_are_silent_on_real_data():
    for name, data in real_sets().items():
        numeric = data.select_dtypes("number")
        notes = stacking_notes(Source(data), np.arange(len(data)))
        for column in numeric:
            notes += gap_code_notes(numeric[column].to_numpy(float), column)
        # castle's weights are populations in float32, which nobody would take for groups.
        notes += identifier_notes(dict(numeric.drop(columns="popwt", errors="ignore").items()))
        assert not notes, name


@ignores_doubts
def test_codes_for_a_gap_in_a_rate():
    design = model(with_codes("k", 999), "~ d | a")
    with warns(PossibleGapCodes, name="k", codes=(999,)):
        design.with_outcome("k", exposure="y").fit()


@ignores_doubts
def test_a_panels_outcome_and_units_are_checked():
    data = small_panel()
    data.loc[:9, "y"] = -9
    data["id"] = (40_000_000 + 4 * data["id"]).astype("float32")
    with warns(PossibleGapCodes, name="y", n_rows=10), warns(RoundedIdentifiers, column="id"):
        MatchPanel.from_formula("y ~ d | x", data, unit="id", time="t", leads=[0])

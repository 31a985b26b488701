"""Labels that are really a scale, a gap or another label."""

import io

import numpy as np
import pandas as pd
import pytest

from te_match import DataError
from te_match.common.statements import quietly
from te_match.data.labels import ScaleAsFactor
from tests.helpers import assert_same, fit, ignores_doubts, simulated
from tests.notes import note_of, notes_of, warns

DATA = simulated(400)
MONTHS = pd.period_range("2011-01", periods=24, freq="M")


def with_labels(labels, dtype=object):
    labels = list(labels)
    return DATA.assign(s=pd.Series([labels[n % len(labels)] for n in range(400)], dtype=dtype))


def through_stata(frame, labels=None, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def assert_quiet(data, formula, **options):
    with quietly():
        res = fit(data, formula, **options)
    assert not notes_of(res, ScaleAsFactor)
    return res


@pytest.mark.parametrize(
    ("values", "labels"),
    [(range(20, 60), {99: "refused"}), (range(1, 8), {1: "left", 7: "right"})],
)
def test_value_labels_on_a_scale(values, labels):
    data = with_labels(values, "int8")
    labelled = through_stata(data, {"s": labels})
    with warns(ScaleAsFactor, name="s", n_levels=len(values)):
        res = fit(labelled, "y ~ d | a + s")
    advice = note_of(res, ScaleAsFactor).advice
    assert "convert_categoricals=False" in advice
    assert "C(s)" in advice
    assert_same(res, assert_quiet(labelled, "y ~ d | a + C(s)"))
    plain = through_stata(data, {"s": labels}, convert_categoricals=False)
    assert_same(assert_quiet(plain, "y ~ d | a + s"), fit(data, "y ~ d | a + s"))


@ignores_doubts
@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        (range(18), "category"),
        (map(str, range(18)), "category"),
        ([*map(float, range(17)), "17 or more"], "category"),
        (["none", "1 year", *(f"{n} years" for n in range(2, 18))], "category"),
        (["none", "1st grade", "2nd grade", *(f"{n}th grade" for n in range(4, 13))], object),
        ((f"{n} years" for n in range(20, 60)), object),
        ((f"{n},5kg" for n in range(60, 70)), object),
        ((f"age {n}" for n in range(20, 30)), object),
        ((f"5 ft {n} in" for n in range(12)), object),
        ((str(n).encode() for n in range(20, 60)), object),
        *(
            (MONTHS.strftime(form), object)
            for form in ["%Y-%m", "%b %Y", "%m/%Y", "%Ym%m", "%YQ%q"]
        ),
        (MONTHS[:10].to_timestamp(), "category"),
    ],
)
def test_a_scale_as_a_factor_is_doubted_unless_declared(labels, dtype):
    data = with_labels(labels, dtype)
    for formula, options in ("y ~ d | a + s", {}), ("y ~ d | a", {"bias_adjust": "a:s"}):
        with warns(ScaleAsFactor, name="s"):
            fit(data, formula, **options)
    assert_quiet(data, "y ~ d | a + C(s)")
    assert_quiet(data, "y ~ d | a", exact="s")


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        (range(1, 13), "category"),
        ((f"{n:02}" for n in range(1, 30)), "category"),
        ((f"region {n}" for n in range(30)), object),
        ((f"E{n}" for n in range(30)), object),
        ((f"{n}th district" for n in range(4, 20)), object),
        ((f"{n}. {name}" for n, name in enumerate("abcdefghijklm")), object),
        ((f"{n}-{n + 4} years" for n in range(15, 80, 5)), object),
        ((f"{n} to {n + 4}" for n in range(15, 80, 5)), object),
        (pd.interval_range(0, 20), "category"),
        (["placebo", "10 mg", "20 mg", "40 mg"], object),
        (["à".encode(), "Å".encode(), b"\xe9"], object),
        (["2012-13", "2013-14"], object),
        (["C", "C++", "C#", ".", ".."], object),
    ],
)
def test_honest_factors_pass_in_silence(labels, dtype):
    assert_quiet(with_labels(labels, dtype), "y ~ d | a + s")


@pytest.mark.parametrize(
    "twins",
    [
        ("caf\u00e9", "cafe\u0301"),
        ("USA", "\uff35\uff33\uff21"),
        ("Yes", "Yes."),
        ("Yes", "\ufeffYes"),
        ("Master's", "Master\u2019s"),
        ("a b", "a\u00a0b"),
        (b"Yes", b"yes "),
    ],
)
@pytest.mark.parametrize("options", [{"formula": "y ~ d | a + s"}, {"exact": "s"}])
def test_one_label_in_two_forms_is_refused(twins, options):
    with pytest.raises(DataError, match="'s' has labels that differ only by"):
        fit(with_labels([*twins, "other"]), **options)


@ignores_doubts  # a third of the rows are blank, which warns
@pytest.mark.parametrize("blank", [b"", b"  ", b"\0", "\u200b", "\u3000"])
def test_blank_bytes_and_invisible_text_are_missing(blank):
    levels = [b"p", b"q"] if isinstance(blank, bytes) else ["p", "q"]
    res = fit(with_labels([*levels, blank]), "y ~ d | a + s")
    assert_same(res, fit(with_labels(["p", "q", None]), "y ~ d | a + s"))


def test_statas_missing_value_objects_are_missing():
    data = DATA.assign(a=DATA["a"].round(1).astype("float32"))
    for row, name in enumerate(["y", "d", "a", "g"]):
        data[name] = data[name].mask(data.index == row)
    coded = through_stata(data, convert_missing=True)
    assert type(coded.loc[0, "y"]).__name__ == "StataMissingValue"
    res = fit(coded, "y ~ d | a", exact="g")
    assert_same(res, fit(data.iloc[4:], "y ~ d | a", exact="g"))
    assert np.array_equal(res.weights.index, np.arange(4, 400))

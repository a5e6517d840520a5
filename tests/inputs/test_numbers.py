import datetime
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from svgeo import InputError
from svgeo._inputs.numbers import CONTROLLED, is_categorical, to_numbers

LABEL = "column 'cases'"


def read(cells, dtype=None):
    return to_numbers(pd.Series(cells, dtype=dtype, index=list("abcdef")[: len(cells)]), LABEL)


@pytest.mark.parametrize(
    ("cells", "dtype"),
    [
        ([1, 0, None], "float32"),
        ([1, 0, None], "Int64"),
        ([1, 0, None], "Float64"),
        ([1, 0, None], "int32[pyarrow]"),
        ([1, 0, None], "double[pyarrow]"),
        ([1, 0, None], "category"),
        ([1, 0, None], "Sparse[float]"),
        ([True, False, None], "boolean"),
        ([True, False, None], "bool[pyarrow]"),
        ([True, np.False_, None], object),
        ([Decimal("1.0"), 0, Decimal("NaN")], object),
        (["1", 0.0, pd.NA], object),
        ([" 1 ", "0.0", "  "], None),
        (["1e0", "-0", "NA"], "string"),
        (["+1", "0", None], "string[pyarrow]"),
        (["1", "0", ""], "category"),
    ],
)
def test_every_way_to_store_numbers(cells, dtype):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    numbers = read(cells, dtype)
    assert numbers.dtype == np.float64
    np.testing.assert_array_equal(numbers, [1, 0, np.nan])


def test_arrow_decimals():
    pa = pytest.importorskip("pyarrow")
    numbers = read([Decimal("1.234"), None], pd.ArrowDtype(pa.decimal128(6, 3)))
    np.testing.assert_array_equal(numbers, [1.234, np.nan])


def test_the_array_is_the_callers_own():
    column = pd.Series([1.0, 2.0])
    to_numbers(column, LABEL)[0] = 9
    assert column.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "5.5"], [1234, 5.5]),
        (["1,234", "5,5"], [1.234, 5.5]),
        (["1,234", "1,000,000"], [1234, 1e6]),
        (["1.234", "1.000.000"], [1234, 1e6]),
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1.234,5", "\u22127"], [1234.5, -7]),
        (["1\u202f234", "1'234", "12,34,567"], [1234, 1234, 1234567]),
    ],
)
def test_separators_that_the_column_settles(cells, expected):
    assert read(cells).tolist() == expected


@pytest.mark.parametrize("text", ["1,234", "12.345"])
def test_separators_that_nothing_settles(text):
    with pytest.raises(InputError, match=rf"'{text}' in column 'cases'.*index 'b'.*ambiguous"):
        read(["7", text])


def test_mixed_decimal_marks():
    with pytest.raises(InputError, match="mixes decimal points"):
        read(["1.5", "2,5"])


@pytest.mark.parametrize(
    "marker",
    ["Suppressed", "<5", "(X)", "-", "250,000+", "12%", "1_000", "inf", "1 2", "-666666666"]
    + [-666666666, -999999999.0, datetime.date(2020, 1, 2), [1], 1j],
)
def test_markers_are_named_with_the_fix(marker):
    with pytest.raises(InputError, match=r"column 'cases'.*1 row \(index 'b'\).*missing") as error:
        read([3, marker, 4], object)
    assert repr(marker) in str(error.value)


@pytest.mark.parametrize("dtype", ["int64", "float32", "float64", "Int64", "category"])
def test_census_codes_stored_as_numbers(dtype):
    with pytest.raises(InputError, match="Census Bureau"):
        read([3, -666666666], dtype)
    assert read([-300_000_000], dtype).tolist() == [-3e8]


def test_infinities_and_dates():
    with pytest.raises(InputError, match=r"infinite.*index 'b'"):
        read([1, -np.inf])
    with pytest.raises(InputError, match="dates"):
        read(["2020-01-01"], "datetime64[ns]")


@given(st.lists(st.floats(-1e8, 1e300), max_size=5))
def test_text_gives_back_the_exact_number(numbers):
    assert read([*map(repr, numbers), "0.5"]).tolist() == [*numbers, 0.5]


@pytest.mark.parametrize(
    ("cells", "dtype", "expected"),
    [
        (["north", "south", None], None, True),
        (["north", "south", "01"], None, True),
        (["<5", "5-14", "65+"], None, True),
        ([1, 2, 3], "category", True),
        ([1, 2, 3], None, False),
        ([True, False, None], object, False),
        (["1", "2.5", ""], None, False),
        (["$1,200", "$900", "12%"], None, False),
        (["1", "2", "Suppressed", "Suppressed", "Suppressed"], None, False),
        (["1", "1", "1", "(X)", "<5"], None, False),
        ([None, None], object, False),
    ],
)
def test_labels_are_told_from_numbers(cells, dtype, expected):
    assert is_categorical(pd.Series(cells, dtype=dtype), LABEL) is expected


def test_zero_padded_codes_need_a_decision():
    with pytest.raises(InputError, match=r"'01'.*C\(\.\.\.\)"):
        is_categorical(pd.Series(["01", "12"]), LABEL)


# The code and its meaning are from the Census Bureau's notes on ACS annotation values.
@pytest.mark.parametrize(
    ("code", "dtype"),
    [(-555555555, dtype) for dtype in ("int64", "float32", "Int64", "category", object)]
    + [(text, object) for text in ("-555555555", "-555555555.0", "-555,555,555", " ***** ")],
)
def test_the_margin_of_a_controlled_estimate_is_read_only_on_request(code, dtype):
    margins = pd.Series([12, code], dtype=dtype)
    assert to_numbers(margins, LABEL, controlled=True).tolist() == [12, -555_555_555]
    assert CONTROLLED == -555_555_555
    with pytest.raises(InputError, match=r"1 row \(index 1\).*no sampling error"):
        to_numbers(margins, LABEL)


def test_other_census_codes_are_refused_among_margins():
    with pytest.raises(InputError, match="unpublished values.*: -222222222, in 1 row"):
        to_numbers(pd.Series([-555555555, -222222222]), LABEL, controlled=True)


FLAGGED = [
    (["5.1 p", "4.8 e", "3.9 bep", "7"], [5.1, 4.8, 3.9, 7]),
    (["5.1p", "4.8*", "-0.5**"], [5.1, 4.8, -0.5]),
    (["12 (e)", "15 (p)", "9 (e)"], [12, 15, 9]),
    (["3 p", "4 e", "5 p"], [3, 4, 5]),
    ([": c", ":", ": z", "2.5 ", "1 u "], [np.nan, np.nan, np.nan, 2.5, 1]),
    (["7.5\u00b9", "8.5\u2020", "1,200 [note 3]", "4.5 2)"], [7.5, 8.5, 1200, 4.5]),
    (["5,1 p", "1 204,8\u00a0p", None], [5.1, 1204.8, np.nan]),
    (["1.5 pe", "2.5 b,p", "3.5 (est.)"], [1.5, 2.5, 3.5]),
    (["12.3E", "14.5 (Unreliable)", 2.5], [12.3, 14.5, 2.5]),
]


@pytest.mark.parametrize(("cells", "expected"), FLAGGED)
@pytest.mark.parametrize("dtype", [None, object])
def test_flagged_numbers_are_named_and_the_advice_reads_them(cells, expected, dtype):
    column = pd.Series(cells, dtype=dtype)
    assert not is_categorical(column, LABEL)
    with pytest.raises(InputError, match=r"flagged numbers.*C\(\.\.\.\)") as error:
        to_numbers(column, LABEL)
    advice = re.search(r"use (\.astype.*regex=True\))", str(error.value))[1]
    np.testing.assert_array_equal(to_numbers(eval(f"column{advice}"), LABEL), expected)


@pytest.mark.parametrize(
    "labels",
    [
        ["1a", "2b", "1b"],
        ["1b", "2b"],
        ["1 a", "1 b", "2 a"],
        ["1.1a", "1.1b", "1.2a"],
        ["1(a)", "1(b)"],
        ["Zone 1", "Zone 2"],
        ["3*", "4*", "5*"],
        ["1 bed", "2 bed"],
        ["1st", "2nd", "3rd"],
        ["0-14", "15-64", "65+"],
        ["1 (low)", "2 (high)"],
        ["0.5 km", "1.5 km"],
        [f"{number}{letter}" for number in range(1, 30) for letter in "ab"],
    ],
)
def test_labels_with_digits_are_not_flagged_numbers(labels):
    assert is_categorical(pd.Series(labels * 3), LABEL)


@pytest.mark.parametrize("form", ["*{}", "({})", "{} W", "{} !"])
def test_many_decimals_with_an_unknown_mark_are_not_labels(form):
    column = pd.Series([form.format(i + 0.5) for i in range(20)])
    assert not is_categorical(column, LABEL)
    with pytest.raises(InputError, match="look like flagged numbers"):
        to_numbers(column, LABEL)


@pytest.mark.parametrize("cell", ["1.5k", "2.3 M", "1.2 bn", "250,000+"])
def test_a_multiplier_or_a_bound_is_not_a_flag(cell):
    with pytest.raises(InputError) as error:
        read(["1.5", "2.5", cell])
    assert "flagged" not in str(error.value)


@pytest.mark.parametrize("marker", ["Suppressed", "*", "<10", "fewer than 5"])
def test_markers_of_small_counts_get_a_caution(marker):
    with pytest.raises(InputError, match=r"not missing at random.*too high.*suppressed=\(1, 9\)"):
        read(["12", marker])


def test_a_fit_refuses_a_flagged_covariate_unless_it_is_declared_categorical(scotland):
    areas = scotland.assign(x=["5.1 p", "4.8*"] * 28)
    options = {"family": "poisson", "exposure": "expected", "method": "constant", "mse": "naive"}
    with pytest.raises(InputError, match="column 'x'.*flagged numbers"):
        areas.svnef.fit("cases ~ x", **options)
    labelled = areas.assign(x=["1a", "2b"] * 28).svnef.fit("cases ~ x", **options)
    declared = areas.svnef.fit("cases ~ C(x)", **options)
    np.testing.assert_allclose(declared["sv_estimate"], labelled["sv_estimate"], rtol=1e-5)

"""Reading a time column. The expected spacings are those of the calendar."""

import numpy as np
import pandas as pd
import pytest

from svgeo import InputError
from svgeo._inputs.periods import read_periods

MONTHS = ["2020-11", "2020-12", "2021-02"]


@pytest.mark.parametrize(
    "values",
    [
        [2010, 2011, 2013],
        [2010.0, "2011", " 2013"],
        [9, 10, 12],
        ["9", "10", "12"],
        ["2000-2004", "2005\u20132009", "2015 to 2019"],
        ["2009/10", "2010/11", "2012/13"],
        ["2009-10", "2010-11", "2012-13"],
        ["FY2019", "FY2020", "FY 2022"],
        ["2021", "2022", "2024 (provisional)"],
        ["2020Q3", "2020-Q4", "Q2 2021"],
        [20203, 20204, 20212],
        ["2020M11", "2020M12", "2021M02"],
        MONTHS,
        [202011, 202012, 202102],
        [20201101, 20201201, 20210201],
        ["Nov 2020", "Dec 2020", "Feb 2021"],
        pd.to_datetime(MONTHS),
        pd.to_datetime(MONTHS).tz_localize("UTC"),
        pd.to_datetime(MONTHS).date,
        pd.PeriodIndex(MONTHS, freq="M"),
        pd.IntervalIndex.from_tuples([(0, 2), (2, 4), (6, 8)]),
        pd.Categorical([2010, 2011, 2013]),
        pd.Categorical(["2010", "2011", "2013"], ordered=True),
        pd.Categorical(
            ["spring", "summer", "winter"], ["spring", "summer", "fall", "winter"], True
        ),
    ],
    ids=str,
)
def test_periods_are_ordered_and_spaced(values):
    periods = read_periods(pd.Series(values).iloc[[2, 0, 1, 0]], "column 't'")
    assert periods.codes.tolist() == [2, 0, 1, 0]
    first, second = np.diff(periods.times)
    assert second == pytest.approx(2 * first)
    assert not periods.overlap


def test_rolling_periods_overlap():
    assert read_periods(pd.Series(["2010-2014", "2011-2015"]), "column 't'").overlap


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (["before", "after"], "cannot be put in order: 'before', 'after'.*ordered=True"),
        (["2010", "2011", "Total"], r"in order: 'Total', in 1 row \(index 2\)"),
        (["2010", "2011", "2010-2011"], "lies within the other"),
        (["01/02/2020", "01/03/2020"], "cannot be put in order"),
        ([2010, None], r"missing in 1 row \(index 1\)"),
    ],
)
def test_periods_without_an_order_are_refused(values, words):
    with pytest.raises(InputError, match=words):
        read_periods(pd.Series(values), "column 't'")

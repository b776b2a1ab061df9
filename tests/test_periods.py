"""Reading periods, and sampling correlations between them."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused

from saeme_pymc.inputs.panel import read_correlation
from saeme_pymc.inputs.periods import read_periods
from saeme_pymc.inputs.table import Table


def periods_in(values):
    return read_periods(Table(pd.DataFrame({"when": values}), "data"), "when")


@pytest.mark.parametrize(
    "values",
    [
        [2018, 2019, 2021],
        [2000.0, 2005.0, 2015.0],
        [2019.75, 2020.0, 2020.5],
        [201911, 201912, 202002],
        [20191231, 20200131, 20200331],
        ["9", "10", "12"],
        ["2019Q4", "2020Q1", "2020Q3"],
        ["Q4 2019", "Q1 2020", "Q3 2020"],
        ["2019-H2", "2020-H1", "2021-H1"],
        ["2019-12", "2020-01", "2020-03"],
        ["2009-10", "2010-11", "2012-13"],
        ["2014-2018", "2015-2019", "2017-2021"],
        ["2020-01-06", "2020-01-13", "2020-01-27"],
        pd.to_datetime(["2019-01-01", "2019-02-01", "2019-04-01"]),
        pd.to_datetime(["2019-01-31", "2019-02-28", "2019-04-30"], utc=True),
        [dt.date(2018, 3, 15), dt.date(2019, 3, 14), dt.date(2021, 3, 16)],
        pd.PeriodIndex(["2019Q4", "2020Q1", "2020Q3"], freq="Q"),
        pd.Categorical([2018, 2019, 2021]),
        pd.Categorical([2018, 2019, 2021], ordered=True),
        pd.Categorical(["99", "00", "02"], ["99", "00", "01", "02"], True),
        [202252, 202301, 202303],
        [202052, 202053, 202102],
        ["2021-W51", "2021-W52", "2022-W02"],
        ["2019/12/01", "2020/01/01", "2020/03/01"],
        ["31.12.2019", "31.01.2020", "31.03.2020"],
        ["12/28/2019", "1/4/2020", "1/18/2020"],
        ["01/01/2018", "01/01/2019", "01/01/2021"],
        ["12/2019", "01/2020", "03/2020"],
        ["Dec 2019", "January 2020", "MAR-2020"],
        ["15 Dec 2019", "15-Jan-2020", "15mar2020"],
        ["Dec 15, 2019", "January 15, 2020", "Mar. 15 2020"],
        pd.Categorical(["May", "June", "August"], ["May", "June", "July", "August"], True),
    ],
)
def test_every_notation_gives_the_same_steps(values):
    periods, codes = periods_in(pd.Series(values).iloc[[2, 0, 1, 0]])
    assert periods.times.tolist() == [0, 1, 3]
    assert codes.tolist() == [2, 0, 1, 0]
    assert [periods.place(value, "start") for value in values] == [0, 1, 2]


def test_a_day_and_month_that_could_be_either_way_round_are_refused():
    assert_refused(["01/02/2020", "either way"], periods_in, ["01/01/2020", "01/02/2020"])


def test_irregular_gaps_are_measured_by_the_median_one():
    periods, _ = periods_in([0, 100, 217, 218])
    np.testing.assert_allclose(periods.times, [0, 1, 2.17, 2.18])
    assert not periods.are_regular


def test_later_periods_keep_the_fitted_steps():
    periods = periods_in([2010, 2012, 2014])[0].including(pd.Index([2015, 2014, 2008]))
    assert periods.times.tolist() == [-1, 0, 1, 2, 2.5]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([2019, "2019", 2020], "more than one way"),
        (["2019Q1", "2019-Q1", "2019Q2"], "more than one way"),
        (["2019Q1", "2019-04"], "more than one way"),
        ([pd.Period("2019"), pd.Period("2020Q1")], "more than one way"),
        ([pd.Timestamp("2019"), 2020], "more than one way"),
        ([2019, 2019], "one period"),
        (["spring", "autumn"], "no order"),
        (pd.Categorical(["spring", "autumn"]), "no order"),
        ([20194, 20201], "quarter"),
        ([True, False], "no periods"),
        ([2019, None], "missing"),
    ],
)
def test_bad_periods(values, words):
    assert_refused(["when", words], periods_in, values)


def test_the_forms_of_a_correlation_agree():
    periods, sampled = periods_in([1, 2, 4, 5])[0], np.array([True, True, True, False])
    expected = np.array([[1, 0.5, 0.125], [0.5, 1, 0.25], [0.125, 0.25, 1]])
    labelled = pd.DataFrame(expected, [1, 2, 4], ["1", "2", "4"]).iloc[::-1]
    for given in (0.5, [0.5, 0.25, 0.125], expected, labelled):
        np.testing.assert_allclose(read_correlation(given, periods, sampled)[:3, :3], expected)
    assert read_correlation(0, periods, sampled) is None
    for given, words in [
        (1.0, "singular"),
        ([0.9, -0.5], "singular"),
        (1.5, "between -1 and 1"),
        (np.nan, "between -1 and 1"),
        ("r", "a number"),
        (np.eye(2), "4 periods"),
        (np.triu(expected), "symmetric"),
        (labelled[1:], "one row and one column"),
    ]:
        assert_refused([words], read_correlation, given, periods, sampled)

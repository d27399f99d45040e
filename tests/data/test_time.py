"""Calendars, gaps, zones, and lags that do not fit the time axis."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import robustcov as rc
from tests.helpers import assert_close, regression

KEPT = np.delete(np.arange(90), [7, 8, 9, 30, 55, 56])
PSI = np.cumsum(regression(90).X[:, 1:], axis=0) % 3 - 1.5
ZONED = {
    "index": lambda t: t,
    "series": pd.Series,
    "objects": lambda t: t.to_pydatetime(),
    "list": list,
    "categorical": pd.Categorical,
    "arrow-backed": lambda t: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(t))),
    "arrow": pa.array,
    "polars": lambda t: pl.Series(pa.array(t)),
}
CALENDARS = [
    ("month", "ME"),
    ("month", "BMS"),
    ("quarter", "QS"),
    ("quarter", "QE-FEB"),
    ("year", "YE"),
    ("Business-Day", "B"),
    (datetime.timedelta(days=1), "D"),
    (np.timedelta64(1, "W"), "W"),
]


def meat(time, **options):
    return rc.meat_hac(PSI[: len(time)], time=time, **{"kernel": "bartlett", "bandwidth": 4} | options)


@pytest.mark.parametrize(("step", "freq"), CALENDARS)
@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_gaps_in_dates_warn_and_can_be_counted(step, freq, zone):
    dates = pd.date_range("1971-02-01", periods=90, freq=freq, tz=zone)
    assert_close(meat(dates), meat(np.arange(90)), 0)
    with pytest.warns(rc.RobustCovWarning, match="unevenly spaced.*time_step"):
        meat(dates[KEPT])
    assert_close(meat(dates[KEPT], time_step=step), meat(KEPT, time_step=1), 0)


@pytest.mark.parametrize("container", ZONED)
@pytest.mark.parametrize(
    ("start", "freq", "step"), [("2020-09-01", "D", datetime.timedelta(1)), ("2020-10-24", "h", np.timedelta64(1, "h"))]
)
def test_zoned_times_in_every_container(container, start, freq, step):
    times = pd.date_range(start, periods=90, freq=freq, tz="Europe/Paris")
    assert_close(meat(ZONED[container](times)), meat(np.arange(90)), 0)
    assert_close(meat(ZONED[container](times[KEPT]), time_step=step), meat(KEPT, time_step=1), 0)


def test_periods_take_calendar_units():
    assert_close(
        meat(pd.period_range("2000Q1", periods=90, freq="Q")[KEPT], time_step="quarter"), meat(KEPT, time_step=1)
    )


def test_gaps_in_decimal_years_warn():
    meat(np.round(1990 + np.arange(90) / 12, 3))
    meat(np.random.default_rng(0).random(90))
    with pytest.warns(rc.RobustCovWarning, match="unevenly spaced"):
        meat(1990 + KEPT / 12)


@pytest.mark.parametrize(
    ("time", "step", "error", "message"),
    [
        (pd.date_range("2020-01-01", periods=9), "business-day", ValueError, "2020-01-04.* is off the grid"),
        (pd.date_range("2020-01-01", periods=9), "month", ValueError, "off the grid"),
        (np.arange(9), "month", TypeError, "must be a number"),
        (np.arange(9.0), 1e-19, ValueError, "time_step 1e-19 cuts the times into 8e\\+19 periods"),
        (np.arange(-4, 5) * 2**60, 1, ValueError, "more than can be counted"),
        (np.arange(1000, 1900, 100).astype(str).astype("M8[D]"), np.timedelta64(1, "ns"), ValueError, "can be counted"),
    ],
)
def test_steps_that_do_not_fit(time, step, error, message):
    with pytest.raises(error, match=message):
        meat(time, time_step=step)


@pytest.mark.parametrize("options", [{}, {"prewhite": 1}, {"bandwidth": "newey-west"}])
def test_an_automatic_bandwidth_sees_gaps_as_its_lags_do(on, options):
    filled = np.zeros((90, 2))
    filled[KEPT] = PSI[KEPT]
    found = on(rc.meat_hac, PSI[KEPT], time=on.array(KEPT), time_step=1, adjust=False, **options)
    assert_close(found * len(KEPT), rc.meat_hac(filled, adjust=False, **options) * 90)


def test_lags_that_reach_no_pair():
    months = (np.datetime64("2000-01") + np.arange(90)).astype("M8[D]")
    with pytest.warns(rc.RobustCovWarning, match="3 lags reach no pair.*time_step"):
        assert_close(meat(months, time_step=1), rc.meat(PSI, adjust=True))
    with pytest.warns(rc.RobustCovWarning, match="automatic bandwidth sees no autocorrelation"):
        meat(months, time_step=1, bandwidth="andrews")
    unit, period = np.divmod(np.arange(90), 9)
    with pytest.warns(rc.RobustCovWarning, match="lags reach no pair.*the same time for a period"):
        rc.meat_panel_hac(PSI, unit, 10 * period + unit)
    with pytest.warns(rc.RobustCovWarning, match="lags reach no pair"):
        rc.meat_driscoll_kraay(PSI, 30 * period, time_step=1)


def test_lags_that_exceed_the_sample(d):
    rc.vcov_newey_west(d.X, d.e, lags=47)
    for call in (
        lambda: rc.vcov_newey_west(d.X, d.e, lags=48),
        lambda: rc.vcov_hac(d.X, d.e, bandwidth=99),
        lambda: rc.vcov_driscoll_kraay(d.X, d.e, d.t, lags=8),
    ):
        with pytest.warns(rc.RobustCovWarning, match=r"\d+ lags exceed the 4?8 periods"):
            call()


def test_a_factor_of_text_is_a_doubtful_time():
    factor = rc.factorize([f"{t % 12 + 1:02d}/{2000 + t // 12}" for t in range(90)])
    assert type(factor) is rc.Factor
    rc.meat_cluster(PSI, factor)
    with pytest.warns(rc.RobustCovWarning, match="Factor of text.*alphabetical"):
        rc.meat_hac(PSI, time=factor)


STEPS = np.arange(48)
WRITTEN_DATES = {
    "201912": (2000 + STEPS // 12) * 100 + STEPS % 12 + 1,
    "20194": (2000 + STEPS // 4) * 10 + STEPS % 4 + 1,
    "2019.12": 2000 + STEPS // 12 + (STEPS % 12 + 1) / 100,
    "2019.4": 2000 + STEPS // 4 + (STEPS % 4 + 1) / 10,
}


@pytest.mark.parametrize("example", WRITTEN_DATES)
def test_dates_written_as_digits(d, example):
    time = WRITTEN_DATES[example]
    assert_close(rc.vcov_newey_west(d.X, d.e, lags=3, time=time), rc.vcov_newey_west(d.X, d.e, lags=3))
    with pytest.warns(rc.RobustCovWarning, match=f"written as {example},") as caught:
        rc.vcov_newey_west(d.X, d.e, lags=3, time=time, time_step=time[1] - time[0])
    conversion = str(caught[0].message).split("convert it with ")[1].split(", and ")[0]
    assert (np.diff(eval(conversion, {"time": time, "round": np.round})) == 1).all()
    with pytest.warns(rc.RobustCovWarning, match=f"written as {example},"):
        rc.meat_hac(d.X[:-1], bandwidth=3, time=np.delete(time, 5))


def test_months_within_one_year_are_counted_rightly(d):
    time = np.delete(np.arange(1, 13), 4)
    assert_close(*[rc.meat_hac(d.X[:11], bandwidth=3, time=year + time, time_step=1) for year in (201000, 0)])


def test_periods_in_an_array_of_objects_keep_their_gaps(d):
    positions = STEPS + 6 * (STEPS // 6)
    time = pd.Series(pd.period_range("1980-01", periods=96, freq="M")[positions]).to_numpy()
    with pytest.warns(rc.RobustCovWarning, match="unevenly spaced"):
        rc.vcov_newey_west(d.X, d.e, lags=6, time=time)
    expected = rc.vcov_newey_west(d.X, d.e, lags=6, time=positions, time_step=1)
    assert_close(rc.vcov_newey_west(d.X, d.e, lags=6, time=time, time_step="month"), expected)

"""Without times=, an index of dates that goes back, repeats or skips draws a warning."""

import numpy as np
import pandas as pd
import pytest

import kalmax as kx
from kalmax._inference.arguments import run_over

pytestmark = pytest.mark.filterwarnings("error")

WALK = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
DAYS = pd.date_range("2024-01-01", periods=40)
HOURS = pd.date_range("2024-10-21", periods=400, freq="h", tz="Europe/Paris")
TRADING = pd.bdate_range("2024-01-01", periods=60).delete([10, 34, 35])


@pytest.fixture(scope="module")
def seasonal():
    return kx.models.arima([0.0] * 6 + [0.5], [], 1.0)


def series(index):
    return pd.Series(np.ones(len(index)), index)


BAD = {
    "go back at row 1": DAYS[::-1],
    "go back at row 2": DAYS.to_period("D")[[0, 2, 1]],
    "go back at row 3": pd.Index(DAYS.date[[0, 1, 3, 2]]),
    "go back at row 4": DAYS.strftime("%Y-%m-%d")[[0, 1, 2, 4, 3]],
    "repeat at row 2": HOURS[[0, 1, 1, 2]],
    "repeat at row 1": (DAYS - DAYS[0])[[0, 0, 1]],
}
SKIPPING = {
    "day": DAYS.delete(9),
    "weekend": DAYS.delete([12, 13]),
    "hour": HOURS.delete(9),
    "week": pd.date_range("2024-01-01", periods=20, freq="W").delete(9),
    "month": pd.period_range("2020-01", periods=30, freq="M").delete(9),
    "trading month": TRADING.delete(range(9, 30)),
}
SOUND = {
    "trading": TRADING,
    "one weekend": TRADING[2:8],
    "sunday to thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "trading hours": HOURS[(HOURS.day_of_week < 5) & (HOURS.hour > 8) & (HOURS.hour < 17)],
    "nights": HOURS[:96][(HOURS[:96].hour > 8) & (HOURS[:96].hour < 17)],
    "clocks change": HOURS,
    "zoned days": pd.date_range("2024-03-20", periods=20, tz="Europe/Paris"),
    "months": pd.date_range("2020-01-01", periods=30, freq="BME"),
    "one": DAYS[:1],
    "numbers": pd.Index([3, 1, 1]),
}


@pytest.mark.parametrize("message", BAD)
def test_dates_that_go_back_or_repeat(message):
    with pytest.raises(UserWarning, match=message):
        kx.filter(WALK, series(BAD[message]))


@pytest.mark.parametrize("name", SKIPPING)
def test_a_skip_matters_only_to_a_model_that_counts_rows(name, seasonal):
    run_over(WALK, series(SKIPPING[name]), None)
    with pytest.raises(UserWarning, match="skip at row"):
        kx.smooth(seasonal, series(SKIPPING[name]))


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_calendar_draws_no_warning(name, seasonal):
    run_over(seasonal, series(SOUND[name]), None)


def test_a_fit_warns_and_times_settle_it():
    marked = kx.Model(WALK.prior, WALK.dynamics, kx.LinearSensor(1, kx.learn.positive(1.0)))
    with pytest.raises(UserWarning, match=r"ys\[1\] go back"):
        kx.fit(marked, [series(DAYS), series(DAYS[::-1])], batch=True)
    run_over(WALK, series(DAYS[[0, 0, 1]]), None, times=DAYS[[0, 0, 1]])

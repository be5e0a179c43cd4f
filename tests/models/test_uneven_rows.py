"""Ready models on rows that are skipped or split."""

import warnings

import numpy as np
import pytest

import kalmax as kx

from ..assertions import close

SEASON = kx.models.trend_and_season(
    4, level=0.1, slope=0.1, season=0.1, noise=1, prior=kx.Gaussian(np.zeros(5), 100)
)
YS = np.array([10.0, 0, -10, 0] * 5)


def test_a_skipped_row_of_a_season_is_named():
    with pytest.warns(UserWarning, match="into row 9 is 2, where 1 is usual"):
        kx.filter(SEASON, YS[:19], times=np.delete(np.arange(20), 9))
    with pytest.warns(UserWarning, match="into row 0 is 6, where 1 is usual"):
        kx.forecast(SEASON, SEASON.prior, times=[25, 26], t0=19)
    months = np.datetime64("2023-01") + np.arange(20)
    with pytest.warns(UserWarning, match="into row 1 is"):
        kx.filter(SEASON, YS[:19], times=np.delete(months, 1))


@pytest.mark.parametrize("unit", ["M", "Y", "D"])
def test_calendar_steps_are_even(unit):
    with warnings.catch_warnings(action="error"):
        assert kx.filter(SEASON, YS[:19], times=np.datetime64("2023", unit) + np.arange(19)).ok


@pytest.mark.parametrize("between", [[0.5, 1.0], [0.1, 0.7], [0.0, 0.0]])
@pytest.mark.parametrize("period", [1, 3])
def test_an_input_keeps_its_error_when_other_rows_split_its_period(between, period):
    dynamics = kx.models.unicycle(0, input_noise=[1, 0], input_period=period)
    model = kx.Model(kx.Gaussian([0, 0, 0], 0), dynamics, kx.LinearSensor([[0, 0, 1]], 1))
    times = period * np.array([0, *between, 1])
    result = kx.filter(model, np.zeros(4), times=times, inputs=np.tile([1.0, 0], (4, 1)))
    close(result.cov[-1, 0, 0], period**2)

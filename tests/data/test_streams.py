"""Data as people hold it: containers, clocks, and streams."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kalmax as kx

from ..assertions import close, close_with_gaps
from ..oracle import scalar_model

NAN = np.nan
PLANE = kx.Model(
    kx.Gaussian([0, 0], 1), kx.LinearDynamics(np.eye(2), 1), kx.LinearSensor(np.eye(2), 1)
)
# Its state is the step itself.
CLOCK = kx.Model(
    kx.Gaussian(np.zeros(3, np.float32), 0),
    kx.Dynamics(lambda x, s: jnp.array([s.t, s.dt, s.k]), 0),
    kx.Sensor(lambda x, s: jnp.array([s.t, s.dt, s.k]), 1),
)


def steps(rows=3, **options):
    return -kx.filter(CLOCK, np.zeros((rows, 3), np.float32), **options).innovation


@pytest.mark.parametrize(
    "ys",
    [
        [[1, None], [2, 3]],
        np.ma.masked_equal([[1, -9], [2, 3]], -9),
        [np.ma.masked_equal([1, -9], -9), np.ma.array([2, 3])],
        pd.DataFrame({"a": [1, 2], "b": [NAN, 3]}),
        pd.DataFrame({"a": pd.array([1, 2], "Int64"), "b": pd.array([None, 3], "Float64")}),
        pd.DataFrame({"a": [1, 2], "b": [pd.NA, 3]}),
    ],
)
def test_containers_and_their_gaps(ys):
    close(kx.filter(PLANE, ys).mean, [[0.5, 0], [1.4, 2]], atol=1e-12)


def test_steps_without_times():
    close(steps(), [[0, 0, 0], [1, 1, 1], [2, 1, 2]], atol=1e-12)
    close(steps(t0=2, k0=5), [[5, 3, 5], [6, 1, 6], [7, 1, 7]])


def test_a_forecast_starts_one_row_after_its_belief():
    for options in {"t0": 9}, {"k0": 10}:
        close(kx.forecast(CLOCK, CLOCK.prior, steps=2, **options).mean, [[10, 1, 10], [11, 1, 11]])


def test_times_never_promote_the_state():
    result = steps(times=[1.0, 1, 4], t0=0.5)
    assert result.dtype == np.float32
    close(result, [[1, 0.5, 0], [1, 0, 1], [4, 3, 2]], atol=1e-12)


START = datetime.datetime(2024, 3, 31, 0, 30, tzinfo=datetime.UTC)
ZONED = pd.date_range(START, periods=3, freq="h").tz_convert(
    "Europe/Berlin"
)  # Clocks go forward here.


@pytest.mark.parametrize(
    ("times", "t0"),
    [
        (ZONED, START - datetime.timedelta(seconds=2)),
        (pd.Series(ZONED), ZONED[0] - pd.Timedelta("2s")),
        (list(ZONED.to_pydatetime()), ZONED[0] - pd.Timedelta("2s")),
        (np.datetime64("2024-01-01T00") + np.arange(3), np.datetime64("2023-12-31T23:59:58")),
        (pd.to_timedelta([0, 1, 2], "h"), np.timedelta64(-2, "s")),
    ],
)
def test_dates(times, t0):
    close(steps(times=times, t0=t0), [[0, 2, 0], [3600, 3600, 1], [7200, 3600, 2]], atol=1e-12)


def test_dates_with_and_without_a_zone_do_not_mix():
    with pytest.raises(TypeError, match="t0 must be zoned dates"):
        steps(times=ZONED, t0=np.datetime64("2024-01-01"))


def test_epoch_times_in_float32_mode():
    stamps = 1.7e9 + np.array([0, 0.1, 1, 60])
    with jax.enable_x64(False):
        close(steps(4, times=stamps)[:, 1], [0, 0.1, 0.9, 59], 1e-6, atol=1e-6)
        inside = jax.jit(lambda times: steps(4, times=times, t0=1.7e9 - 0.25))
        close(inside(kx.Times(stamps))[:, 1], [0.25, 0.1, 0.9, 59], 1e-6, atol=1e-6)
        traced = jax.jit(
            lambda times: kx.filter(scalar_model(), np.ones(4), times=times, throw=False).status
        )
        assert traced(stamps).cause == "coarse_times"
        assert traced(np.array([0, 0.1, 0.1, 60])).cause == "ok"


def test_merge_sorts_shares_rows_and_holds_inputs():
    readings = {"gps": ([2, 0, 2], [[3, 3], [1, 1], [4, 4]]), "tag": ([2, 1], [20, 10], [7, 5])}
    merged = kx.merge(readings, ([1.5, 0, 1], [300, 100, 200]))
    close(merged.times, [0, 1, 1.5, 2, 2], atol=1e-12)
    close_with_gaps(merged.ys["gps"][:, 0], [1, NAN, NAN, 3, 4])
    close_with_gaps(merged.ys["tag"], [NAN, 10, NAN, 20, NAN])
    close(merged.details["tag"][[1, 3]], [5, 7])
    close(merged.inputs, [100, 100, 200, 300, 300])
    assert len(kx.merge(readings, ([1.5, 0, 1], [300, 100, 200]), share_rows=False).times) == 8


def test_merge_takes_zoned_frames_and_an_initial_input():
    readings = {"a": pd.Series([1.0, 2], ZONED[[0, 2]]), "none": pd.Series([], ZONED[:0], float)}
    inputs = {"u": pd.Series([5], ZONED[1:2].tz_convert("UTC"))}
    merged = kx.merge(readings, inputs, initial={"u": 0})
    assert (merged.times == ZONED).all()
    close(merged.inputs["u"], [0, 0, 5], atol=1e-12)
    assert np.isnan(merged.ys["none"]).all()
    with pytest.raises(ValueError, match=r"inputs\['u'\] has no value yet"):
        kx.merge(readings, inputs)
    with pytest.raises(ValueError, match=r"readings\['a'\] .* unequal"):
        kx.merge({"a": ([0, 1], [1])})


def test_merge_refuses_rounded_stamps_and_lists_of_records():
    with pytest.raises(ValueError, match="too coarse"):
        kx.merge({"a": (np.float32(1.7e9 + np.arange(5)), np.ones(5)), "b": ([1.7e9], [1])})
    with pytest.raises(TypeError, match="stamps, values"):
        kx.merge({"a": [(0.0, 5.0), (1.0, 6.0)]})


def test_a_backward_hold_gives_each_row_the_sample_that_covers_it():
    fixes, imu = {"gps": ([0.5, 1.5, 2, 2], np.ones(4))}, ([2, 1, 3], [20, 10, 30])
    merged = kx.merge(fixes, imu, hold="backward")
    close(merged.times, [0.5, 1, 1.5, 2, 2, 3])
    close(merged.inputs, [10, 10, 20, 20, 20, 30])
    close(kx.merge(fixes, imu, hold="backward", initial=-1).inputs, [-1, 10, 20, 20, 20, 30])
    both = kx.merge(
        fixes, {"imu": imu, "wheel": imu}, initial={"wheel": -1}, hold={"imu": "backward"}
    )
    close(both.inputs["imu"], merged.inputs)
    close(both.inputs["wheel"], [-1, -1, 10, 10, 20, 20])


@pytest.mark.parametrize("share_rows", [True, False])
def test_increments_stamped_at_their_ends_add_up_however_they_are_split(share_rows):
    rng = np.random.default_rng(0)
    stamps, increments = np.cumsum(rng.integers(1, 9, 40)), rng.normal(size=40)
    fixes = {"gps": (rng.integers(0, stamps[-1], 60), np.ones(60))}
    rates = stamps, increments / np.diff(stamps, prepend=0)
    log = kx.merge(fixes, rates, t0=0, share_rows=share_rows, hold="backward")
    sums = np.cumsum(log.inputs * np.diff(log.times, prepend=0))
    close(sums[np.searchsorted(log.times, stamps)], np.cumsum(increments))


def test_a_backward_hold_invents_no_input():
    with pytest.raises(ValueError, match="on one clock"):
        kx.merge({"gps": ([1.5], [5.0])}, ([1000, 1001], [10, 20]), hold="backward")
    fixes, imu = {"gps": ([2.5], [1])}, ([1, 2], [10, 20])
    with pytest.raises(ValueError, match=r"no record at or after 2\.5"):
        kx.merge(fixes, imu, hold="backward")
    with pytest.raises(ValueError, match="hold must be"):
        kx.merge(fixes, imu, hold="back")
    with pytest.raises(ValueError, match="hold has unknown input names"):
        kx.merge(fixes, {"imu": imu}, hold={"gps": "backward"})

"""Durations, dates, integers and labels mean what they say, and sizes have limits."""

import datetime
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kalmax as kx

from ..assertions import close, close_with_gaps
from ..oracle import scalar_model

KEY = jax.random.key(0)
HALF_SECONDS = [np.timedelta64(500, "ms"), datetime.timedelta(seconds=0.5), pd.Timedelta("500ms")]


def values(given):
    return kx.PerRow(given).values


@pytest.mark.parametrize("half", HALF_SECONDS)
def test_a_duration_is_in_seconds(half):
    close(kx.discretize(kx.LinearSDE(-1, 1), half).F, [[np.exp(-0.5)]])
    close(kx.models.constant_velocity(1, dims=1, dt=half).F, [[1, 0.5], [0, 1]])
    close(kx.models.singer(1, half, dims=1).A[2, 2], -2)
    close(kx.models.gauss_markov(1, half).F(kx.Step(dt=0.5)), [[np.exp(-1)]])
    close(kx.learn.resolve(kx.learn.positive(half)), 0.5)
    close(jax.jit(lambda x: values([x, half]))(2.0), [2, 0.5])
    close(kx.merge({"a": ([0], [half])}).ys["a"], [0.5])
    with pytest.raises(TypeError, match="period counts rows"):
        kx.models.trend_and_season(half, level=1, slope=1, season=1, noise=1)


@pytest.mark.parametrize(
    "given",
    [
        np.array([90_000, "NaT"], "m8[ms]"),
        np.array([9, "NaT"], ">m8[10s]"),
        np.ma.array(np.array([90, 1], "m8[s]"), mask=[False, True]),
        [datetime.timedelta(minutes=1.5), None],
        [pd.Timedelta("90s"), pd.NaT],
        pd.to_timedelta(["90s", None]),
        pd.DataFrame({"a": pd.to_timedelta(["90s"]), "b": [np.nan]}),
        np.array([90, np.nan], ">f8"),
        pd.Series(np.array([90, np.nan], ">f4")),
        np.ma.array(np.array([90, 1], ">i2"), mask=[False, True]),
        [90, pd.NA],
    ],
)
def test_containers_of_durations_foreign_bytes_and_gaps(given):
    close_with_gaps(values(given).ravel(), [90, np.nan])


def test_months_and_dates_are_not_durations():
    with pytest.raises(TypeError, match="no fixed length"):
        values(np.array([1], "m8[M]"))
    with pytest.raises(TypeError, match="no fixed length"):
        kx.Times(np.array([1], "m8[Y]"))
    with pytest.raises(TypeError, match="dates"):
        values([np.datetime64("2024-01-01T00", "ns"), None])


def test_big_endian_arrays_keep_their_precision():
    ys, times = np.array([1, 2], ">f4"), np.array([0, 3], ">M8[s]")
    prior = kx.Gaussian(np.zeros(1, ">f4"), np.ones(1, ">f4"))
    model = kx.Model(prior, kx.LinearDynamics(1, 1, control=1), kx.LinearSensor(1, 1))
    result = kx.filter(model, ys, times=times, inputs=np.zeros(2, ">i2"))
    assert result.mean.dtype == np.float32
    close(result.mean[:, 0], [0.5, 1.4], 1e-6)


def test_dates_far_apart_and_in_different_units():
    old, new = datetime.datetime(1700, 1, 1), datetime.datetime(2008, 1, 1)
    span, stamps = (new - old).total_seconds(), np.array([old, new], "M8[ns]")
    close(kx.Times(stamps).dt, [0, span])
    close(kx.Times(stamps.astype(np.int64)).dt, [0, 1e9 * span])
    older = np.datetime64("1500-01-01")
    lead = (old - datetime.datetime(1500, 1, 1)).total_seconds()
    close(kx.Times(stamps, t0=older).dt, [lead, span])
    close(kx.Times(stamps, start=older).t, [lead, lead + span])
    close(kx.Times([older, *stamps]).dt, [0, lead, span])
    close(kx.Times(stamps[1] + np.array([-1, 0, 2])).dt, [0, 1e-9, 2e-9], 1e-15)


def test_merge_across_date_units():
    old, new = np.array(["1500-01-01"], "M8[D]"), np.array(["2020-01-01T00:00:00.25"], "M8[ns]")
    expected = [datetime.datetime(1500, 1, 1), datetime.datetime(2020, 1, 1, microsecond=250_000)]
    assert kx.merge({"a": (old, [1]), "b": (new, [2])}).times.tolist() == expected
    assert kx.merge({"b": (new, [2])}, (new, [7]), initial=3, t0=old[0]).inputs == [3]
    with pytest.raises(ValueError, match="Round those first"):
        kx.merge({"a": (old, [1]), "b": (new + 1, [2])})


@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_digit_strings_are_not_times(kind):
    with pytest.raises(TypeError, match="got text"):
        kx.Times(pd.Index(["20240131", "20240201"], dtype=kind))


def read_by(h, inputs):
    model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.Sensor(h, 1))
    return -kx.filter(model, [0.0], inputs=inputs).innovation[0, 0]


def arithmetic(x, step):
    return step.u[0] - step.u[1] * step.u[1] + jnp.array([0.0, 0.5])[step.u[0]]


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint32, np.uint64])
def test_integer_inputs_do_not_wrap_and_still_index(dtype):
    inputs = np.array([[1, 100]], dtype)
    close(read_by(arithmetic, inputs), -9998.5)
    close(read_by(arithmetic, jnp.asarray(inputs)), -9998.5)
    close(jax.jit(lambda u: read_by(arithmetic, u))(inputs), -9998.5)


def test_integers_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="too large"):
        read_by(arithmetic, np.array([[1, 2**63]], np.uint64))
    with pytest.raises(ValueError, match="k0 must be"):
        kx.filter(scalar_model(), [1.0], k0=2**32)


def test_small_integer_times_do_not_wrap():
    close(jax.jit(lambda t: kx.Times(t).dt)(np.int8([-100, 100])), [0, 200])
    model = scalar_model(Q=lambda step: step.dt)
    close(kx.filter(model, [1.0], t0=np.uint8(1), k0=1001).predicted_cov, 1001)


def test_labels_in_another_order_are_named():
    dates = pd.date_range("2024-01-01", periods=3, tz="UTC")
    ys, sensor = pd.Series([1.0, 2, 4], dates), kx.LinearSensor(1, 1)
    dynamics = kx.LinearDynamics(1, 1, offset=lambda step: step.u["u"])
    model = kx.Model(kx.Gaussian(0, 1), dynamics, {"a": sensor, "b": sensor})

    def run(b=ys, inputs=ys, times=dates):
        return kx.filter(model, {"a": ys, "b": b}, inputs={"u": inputs}, times=times)

    for name, options in {
        r"ys\['b'\]": {"b": ys[::-1]},
        r"inputs\['u'\]": {"inputs": ys[::-1]},
        "times": {"times": pd.Series(dates, dates[::-1])},
    }.items():
        with pytest.warns(UserWarning, match=rf"ys\['a'\] and {name} hold the same labels"):
            run(**options)
    with warnings.catch_warnings(action="error"):
        assert run(ys.tz_convert("Asia/Tokyo"), ys.reset_index(drop=True)).ok
        assert run(ys.tz_localize(None), ys.shift(1, "D")).ok


def test_sizes_have_limits():
    with pytest.raises(ValueError, match="steps must be from 1 to 100,000,000"):
        kx.simulate(KEY, scalar_model(), steps=10**12)
    n = 10_000
    wide = kx.Model(
        kx.Gaussian(np.zeros(n), 1),
        kx.Dynamics(lambda x, step: x, 1),
        kx.Sensor(lambda x, step: x[0], 1),
    )
    for method in kx.ParticleFilter(10**6), kx.EnKF(10**6):
        with pytest.raises(ValueError, match="times 10,000 states is more than the limit"):
            kx.filter(wide, [1.0], method, key=KEY)


def test_a_marker_in_a_list_says_what_to_write():
    def build(x):
        return kx.LinearDynamics([[1, kx.learn.free(x)], [0, 1]], 1)

    for attempt in build, jax.jit(build), lambda x: kx.Gaussian([0, 0], [kx.learn.positive(x), 1]):
        with pytest.raises(TypeError, match=r"inside a list\. Mark the whole array"):
            attempt(0.5)

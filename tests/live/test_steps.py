"""A sequence of steps equals `filter`, and answers found without it."""

import copy
import datetime
import os
import sys
import threading
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kalmax as kx
from kalmax._live.step import StepFunction

from ..assertions import close
from ..counting import compilations
from ..oracle import FORMS, System
from ..test_contract import RULES
from .cases import (
    EPOCH,
    ROBOT_INPUTS,
    check_row,
    check_steps,
    check_walk,
    fresh,
    robot,
    robot_log,
    row,
    seen,
    walk,
    walk_by_hand,
)


def test_named_sensors_with_gaps_gates_angles_inputs_and_epoch_seconds():
    ys, times, inputs = robot_log(0)
    result, live = kx.filter(robot(), ys, times=times, inputs=inputs), fresh("robot")
    assert not result.used["gps"][7].any() and np.ptp(result.mean[:, 2]) > 6
    for k, t in enumerate(times):
        heard = {name: y[k] for name, y in ys.items() if not np.isnan(y[k]).all()}
        live.step(heard or None, t=t, u=row(inputs, k))
        check_row(live, result, k)
        assert (live.t, live.k) == (t, k)
    values = live.mean, live.cov, live.std, live.used["gps"], live.nis["gps"], live.log_likelihood
    assert all(isinstance(x, np.ndarray | np.generic) for x in values)


def test_steps_equal_conditioning_the_joint_gaussian():
    system = System.random(1, leads=True, correlated=True)

    def by_row(name):
        return lambda step: jnp.asarray(getattr(system, name))[step.k]

    F, Q, b, H, R, d, C = map(by_row, "FQbHRdC")
    parts = kx.LinearDynamics(F, Q, offset=b), kx.LinearSensor(H, R, offset=d)
    model = kx.Model(kx.Gaussian(system.m0, system.P0), *parts, cross_cov=C)
    live = kx.Live(model, t0=system.t0)
    for y, mean, cov in zip(system.ys, *system.marginals(0), strict=True):
        live.step(y)
        close(live.mean, mean)
        close(live.cov, cov)
    close(live.log_likelihood, system.log_likelihood())


def pendulum():
    dynamics = kx.Dynamics(lambda x, step: x + 0.1 * jnp.array([x[1], -jnp.sin(x[0])]), 0.01)
    sensor = kx.Sensor(lambda x, step: jnp.sin(x), [0.1, 0.2], gate=kx.SigmaGate(4))
    return kx.Model(kx.Gaussian([0.5, 0], 0.1), dynamics, sensor)


def pendulum_readings(seed):
    ys = 0.3 * np.random.default_rng(seed).normal(size=(6, 2))
    ys[1], ys[2, 0], ys[4, 1] = np.nan, np.nan, 30
    return ys


# Rules and forms know nothing of each other, so each rule meets one form, and each form a rule.
PAIRS = {
    f"{rule}-{form}": RULES[rule](form=form)
    for rule, form in zip([name for name in RULES if name != "KF"], FORMS[1:] * 2, strict=False)
}
METHODS = PAIRS | {
    "iterated": kx.EKF(iterations=2, fading=1.02),
    "ParticleFilter": kx.ParticleFilter(50),
    "EnKF": kx.EnKF(20),
    "MixtureFilter": kx.MixtureFilter(max_components=2),
    "IMM": kx.IMM(dynamics=[pendulum().dynamics] * 2, transition=[[0.9, 0.1], [0.3, 0.7]]),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", METHODS)
def test_every_method_equals_filter_and_resumes_from_a_file(name, tmp_path):
    model, ys = pendulum(), pendulum_readings(2)
    options = {"key": jax.random.key(3), "k0": 5}
    result, live = (
        kx.filter(model, ys, METHODS[name], **options),
        kx.Live(model, METHODS[name], **options),
    )
    blank = copy.copy(live)
    for k, y in enumerate(ys):
        live.step(y)
        check_row(live, result, k)
        if k == 2:
            kx.save(tmp_path / "live.npz", live)
            live = kx.load(tmp_path / "live.npz", like=blank)
            check_row(live, result, k)
    assert type(live.belief) is type(result.final)


@pytest.mark.thorough
def test_a_flat_prior_stays_unknown_until_readings_fix_it(tmp_path):
    parts = kx.LinearDynamics([[1, 1], [0, 1]], 0.0), kx.LinearSensor([[1, 0]], 1.0)
    live = kx.Live(kx.Model(kx.Information.flat(2), *parts))
    live.step(1.0)
    close(live.std, [1, np.inf])
    close(live.at(0).std, [1, np.inf])
    kx.save(tmp_path / "live.npz", live)
    for each in live, kx.load(tmp_path / "live.npz", like=live):
        each.step(3.0)
        each.step(4.0)
        close(each.mean, [25 / 6, 1.5])  # the straight line through the three
        close(each.cov, [[5 / 6, 0.5], [0.5, 0.5]])


@pytest.mark.thorough
def test_a_quaternion_state_and_reading():
    rng = np.random.default_rng(4)
    sensor = kx.Sensor(lambda x, step: x[:4], 0.01, space=kx.Quaternion(0))
    prior = kx.Gaussian([1.0, 0, 0, 0, 0, 0, 0], np.full(6, 0.01))
    model = kx.Model(prior, kx.models.attitude(1e-3, 1e-6), sensor, space=kx.Quaternion(0))
    ys = [1, 0, 0, 0] + 0.05 * rng.normal(size=(4, 4))
    ys /= np.linalg.norm(ys, axis=1, keepdims=True)
    ys[2, 1] = np.nan
    live = check_steps(model, ys, times=np.arange(4) / 10, inputs=rng.normal(size=(4, 3)))
    with pytest.raises(ValueError, match="far from unit length"):
        live.step([2.0, 0, 0, 0], t=1.0)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["LinearSDE", "SDE"])
def test_continuous_time(kind):
    drift = kx.SDE(lambda x, step: -jnp.sin(x), 0.5) if kind == "SDE" else kx.LinearSDE(-1.0, 0.5)
    model = kx.Model(kx.Gaussian(1, 1), drift, kx.LinearSensor(1, 1))
    times = np.array([0.5, 0.5, 0.7, 2])
    check_steps(model, np.array([1, 2, np.nan, 0]), times=times, t0=0, rtol=1e-7)
    if kind == "LinearSDE":
        with pytest.raises(ValueError, match="continuous time"):
            kx.Live(model).step(1.0)


def test_a_model_with_no_kernel_takes_one_jitted_step():
    def doubled(step):
        return jax.pure_callback(lambda k: 2.0 * np.asarray(k), jnp.zeros(()), step.k)

    model = kx.Model(
        kx.Gaussian(0, 1), kx.LinearDynamics(1, 0, offset=doubled), kx.LinearSensor(1, 1)
    )
    live = kx.Live(model)
    for y in 2.0, None, None:
        live.step(y)
    close(live.mean, [1 + 2 + 4])
    assert "XLA" in repr(live)


def test_single_precision_keeps_epoch_seconds():
    with jax.enable_x64(False):
        live = kx.Live(walk(), inputs=0.0, history=1)
        rows = [(EPOCH + 0.01, 1.0, 0.0), (EPOCH + 0.02, 0.5, 30.0), (EPOCH + 0.03, 2.0, 10.0)]
        for t, y, u in rows[0], rows[2], rows[1]:
            live.step(y, t=t, u=u)
    assert live.mean.dtype == np.float32
    close([live.mean[0], live.cov[0, 0], live.log_likelihood], walk_by_hand(rows), 1e-5)


NANOSECONDS = np.array([0, 100, 250_000_001, 3_000_000_000])
MICROSECONDS = NANOSECONDS // 1000 * 1000
DATES = np.datetime64("2024-03-31T00:59:59", "ns") + NANOSECONDS.astype("m8[ns]")
ZONED = pd.DatetimeIndex(DATES, tz="UTC").tz_convert("Europe/London")
STAMPS = {
    "datetime64": (DATES, NANOSECONDS / 1e9),
    "days": (np.datetime64("2024-02-28") + np.arange(4), np.arange(4) * 86400.0),
    "datetime": (DATES.astype("M8[us]").tolist(), MICROSECONDS / 1e9),
    "zoned datetime": (
        ZONED.tz_convert("UTC").floor("us").tz_convert(ZONED.tz).to_pydatetime(),
        MICROSECONDS / 1e9,
    ),
    "pandas": (ZONED, NANOSECONDS / 1e9),
    "durations": (NANOSECONDS.astype("m8[ns]"), NANOSECONDS / 1e9),
    "integers": ([1_700_000_000_000_000_001 + k for k in range(4)], np.arange(4.0)),
    "float32": (np.float32([0, 0.25, 0.25, 3]), [0, 0.25, 0.25, 3]),
}


@pytest.mark.parametrize("kind", STAMPS)
def test_every_kind_of_stamp_is_differenced_exactly_and_saved(kind, tmp_path):
    (stamps, seconds), live = STAMPS[kind], fresh("walk", 1e6)
    rows = [(t, 1.0 + k, 1e3) for k, t in enumerate(seconds)]
    for k in 1, 0, 3:
        live.step(rows[k][1], t=stamps[k], u=1e3)
    kx.save(tmp_path / "live.npz", live)
    live = kx.load(tmp_path / "live.npz", like=fresh("walk", 1e6))
    live.step(rows[2][1], t=stamps[2], u=1e3)
    check_walk(live, rows)
    assert live.t - stamps[3] in (0, datetime.timedelta(0))


def test_what_the_model_is_told_of_its_row():
    def told(x, step):
        return jnp.array([step.t, step.dt, step.k, jnp.array([5.0, 7.0])[step.u[0]] * step.u[1]])

    model = kx.Model(
        kx.Gaussian(np.zeros(4), 1), kx.Dynamics(told, 0), kx.LinearSensor(np.eye(4), 1)
    )
    live = kx.Live(model, inputs=(0, True), t0=2.5, k0=4)
    timed = copy.copy(live)
    live.step(None, u=(1, True))
    close(live.mean, [4, 1.5, 4, 7])
    live.step(None, u=(0, None))
    close(live.mean, [5, 1, 5, 5])
    close(live.at(8).mean, [8, 1, 8, 5])
    timed.step(None, t=3.0, u=(1, False))
    close(timed.mean, [3, 0.5, 4, 0])
    for u in (0.5, True), (np.nan, True), (2**60, True), (0, 2):
        with pytest.raises(ValueError, match="write the example with floats"):
            live.step(None, u=u)
    for t in 6.5, EPOCH:
        with pytest.raises(ValueError, match="a row's number"):
            live.at(t)

    day = np.datetime64("2024-01-02")
    for start, t in (None, 0), (day - 2, 2 * 86400):
        dated = kx.Live(model, inputs=(0, True), t0=day - 1, start=start, k0=2**31 - 1)
        dated.step(None, t=day, u=(0, True))
        close(dated.mean, [t, 86400, 2**31 - 1, 5])
        dated.step(None, t=day + 1)  # The row's number wraps, and the filter goes on.
        close(dated.mean, [t + 86400, 86400, -(2**31), 5])


def test_at_predicts_and_changes_nothing():
    live = fresh("walk")
    close(live.at(5.0).mean, [0])
    live.step(2.0, t=1.0, u=3.0)
    before = seen(live)
    for t, u, pushed in (1.0, None, 0), (1.5, None, 1.5), (3.0, -1.0, -2):
        ahead = live.at(t, u)
        assert isinstance(ahead.mean, np.ndarray) and isinstance(ahead.cov, np.ndarray)
        close(ahead.mean, [1 + pushed])
        close(ahead.cov, [[0.5 + t - 1]])
    with pytest.raises(ValueError, match="must not be before"):
        live.at(0.5)
    assert seen(live) == before
    live.step(1.0, t=2.0)
    check_walk(live, [(1, 2.0, 3), (2, 1.0, 3)])


def test_what_is_read_is_a_copy():
    live = fresh("walk")
    live.step(2.0, t=0.0, u=0.0)
    before = seen(live)
    for array in live.mean.copy(), live.cov + 0, live.used, live.at(0.0).mean:
        array[...] = 0
    assert seen(live) == before
    kept = live.mean, live.cov, live.belief.mean
    live.step(9.0, t=1.0)
    close(np.hstack([x.ravel() for x in kept]), [1, 0.5, 1])


def test_a_step_compiles_nothing_and_keeps_nothing():
    live = fresh("walk", 1.0)

    def run(rows):
        for k in rows:
            live.step(1.0, t=k / 10, u=0.0)
            live.step([1.0], t=k / 10 - 0.25)
        return live.at(1e6), live.mean, live.cov, live.std, tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        with compilations() as made:
            settled, later = run(range(100))[-1], run(range(100, 300))[-1]
    finally:
        tracemalloc.stop()
    assert not made and later - settled < 20_000


def test_a_step_and_what_is_read_never_enter_jax():
    pytest.importorskip("llvmlite")
    with kx.backend("native"):
        live = kx.Live(walk(), kx.KF(form="sqrt"), inputs=0.0, history=1.0)
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        for t, y in (0.0, 1.0), (1.0, [2.0]), (0.5, np.float32([3.0])):
            live.step(y, t=t, u=1)
        read = live.at(2.0).cov, live.mean, live.cov, live.std, live.nis, live.used, live.t
    finally:
        sys.setprofile(None)
    assert not [file for file in files if file.startswith(os.path.dirname(jax.__file__))]
    check_walk(live, [(0, 1.0, 1), (0.5, 3.0, 1), (1, 2.0, 1)])
    close(read[0], live.cov + 1)


def test_threads_may_share_a_filter():
    live, times = fresh("walk", 1e3), np.random.default_rng(5).permutation(40) / 10

    def feed(share):
        for t in share:
            live.step(np.sin(t), t=t, u=t)

    threads = [threading.Thread(target=feed, args=(times[i::4],)) for i in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    check_walk(live, [(t, np.sin(t), t) for t in np.sort(times)])


@pytest.mark.thorough
@pytest.mark.parametrize("history", [0, 2])
def test_a_model_that_counts_rows_warns_of_uneven_ones(history):
    levels, prior = (
        dict.fromkeys(("level", "slope", "season", "noise"), 1.0),
        kx.Gaussian([0] * 3, 1),
    )
    model = kx.models.trend_and_season(2, harmonics=1, prior=prior, **levels)
    live = kx.Live(model, history=history)
    with pytest.warns(UserWarning, match="into row 3 is 2, where 1 is usual"):
        for t in 0, 1, 2, 4, 5, 6, 7:
            live.step(1.0, t=t)


@pytest.mark.thorough
def test_a_large_covariance_is_worked_out_on_request():
    n = 65
    parts = kx.Dynamics(lambda x, step: x, 0.1), kx.Sensor(lambda x, step: x[:1], 1.0)
    model = kx.Model(kx.Gaussian(np.zeros(n), 1), *parts)
    check_steps(model, np.array([1.0, 2.0]), kx.EnKF(5), key=jax.random.key(6))


@pytest.mark.thorough
def test_the_step_function_differences_double_times_for_a_single_filter():
    ys, times, inputs = robot_log(7, rows=8)
    function = StepFunction(robot(), inputs=ROBOT_INPUTS, dtype=np.float32)
    state, step = function.initial, jax.jit(function.step)
    for k, t in enumerate(times):
        u = np.float32([inputs["tilt"][k], *inputs["wheels"][k]])
        outputs = step(*state, t, u, np.float32([ys["compass"][k], *ys["gps"][k]]))
        assert outputs.code == 0
        state = outputs.reals, outputs.integers, t
    result = kx.filter(robot(), ys, times=times, inputs=inputs)
    close(function.mean.read(outputs.reals), result.mean[-1], 1e-4)
    close(function.cov.read(outputs.reals), result.cov[-1], 1e-3, atol=1e-7)
    assert step(*state, times[0], u, np.zeros(3, np.float32)).code != 0

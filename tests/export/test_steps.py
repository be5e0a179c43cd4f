"""The C equals `filter`."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close
from ..live.cases import EPOCH, robot, robot_log
from .harness import (
    SANITIZED,
    build_and_run,
    check_equal,
    check_export,
    check_in_c,
    doubles_in,
    macros,
    run,
    stepped,
)

thorough = pytest.mark.thorough


def swing(x, step):
    return jnp.array([x[1], -jnp.sin(x[0])])


def pendulum(dynamics=None, prior=None):
    dynamics = dynamics or kx.Dynamics(lambda x, step: x + step.dt * swing(x, step), 0.01)
    sensor = kx.Sensor(lambda x, step: jnp.sin(x[:1]), 0.04)
    return kx.Model(prior or kx.Gaussian([0.5, 0], 0.1), dynamics, sensor)


def swings(seed, rows=12):
    rng = np.random.default_rng(seed)
    ys = 0.4 + 0.2 * rng.normal(size=rows)
    ys[[3, 4]] = np.nan
    return ys, EPOCH + np.cumsum(rng.uniform(0.05, 0.15, rows))


@pytest.mark.thorough_except("gcc-plain-float64")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("build", ["gcc-plain", "gcc-sanitized", "clang-sanitized"])
def test_named_sensors_gaps_gates_angles_inputs_and_epoch_times(robot_in, tool, build, dtype):
    compiler, kind = build.split("-")
    tool(compiler)
    ys, times, inputs = robot_log(0)
    result = kx.filter(robot(), ys, times=times, inputs=inputs)
    assert not result.used["gps"][7].any() and np.ptp(result.mean[:, 2]) > 6
    flags = SANITIZED if kind == "sanitized" else []
    states = stepped(robot_in(dtype), compiler, ys, times, inputs, flags)
    check_equal(states, result, 1e-9 if dtype == "float64" else 1e-4)
    close(states["t"][:, 0], times, 0)


def test_a_failed_step_names_its_cause_and_changes_nothing(robot_in, tool):
    compiler, folder, log = tool("gcc"), robot_in("float64"), robot_log(0)
    repeated = np.r_[:5, [5] * 4, 5:30]
    ys, times, inputs = jax.tree.map(lambda x: x[repeated], log)
    times[5], times[6], ys["gps"][7], inputs["wheels"][8] = EPOCH, np.nan, np.inf, np.nan
    states = stepped(folder, compiler, ys, times, inputs)
    causes = [macros(folder)[f"FAILED_{x}"] for x in ("TIMES", "TIMES", "READING", "PREDICTION")]
    close(states["cause"][5:9, 0], causes)
    good = {name: np.delete(x, np.s_[5:9], axis=0) for name, x in states.items()}
    check_equal(good, kx.filter(robot(), log[0], times=log[1], inputs=log[2]), 1e-9)


def test_offsets_null_pointers_and_setting_the_state(robot_in, tool):
    body = """
    nav_real u[NAV_NU] = {0}, y[NAV_NY] = {NAN, NAN, NAN};
    f.mean[0] = 10, f.cov[0] = 0.25;
    y[NAV_Y_GPS] = 11;
    assert(nav_step(&f, 0, 0, y) == NAV_FAILED_INPUT);
    assert(nav_step(&f, 0, u, y) == NAV_OK && fabs(f.mean[0] - 10.5) < 1e-12);
    assert(f.used[NAV_USED_GPS] && !f.used[NAV_USED_GPS + 1] && !f.used[NAV_USED_COMPASS]);
    assert(fabs(f.nis[NAV_NIS_GPS] - 2) < 1e-12);
    u[NAV_U_WHEELS] = 1;
    assert(nav_step(&f, 2, u, 0) == NAV_OK && fabs(f.mean[0] - 10.5 - 2 * cos(3)) < 1e-12);"""
    check_in_c(robot_in("float64"), tool("gcc"), body)


METHODS = {
    "ukf-sqrt": kx.UKF(form="sqrt"),
    "ckf-ud": kx.CKF(form="ud"),
    "cdkf-information": kx.CDKF(form="information"),
    "iterated-potter": kx.EKF(form="potter", iterations=3),
    "second-order": kx.SecondOrderEKF(fading=1.01),
    "ghkf": kx.GHKF(),
    "mckf": kx.MCKF(8),
}


@thorough
@pytest.mark.parametrize("name", METHODS)
def test_rules_and_forms(name, tool, tmp_path):
    ys, times = swings(1)
    options = {"key": jax.random.key(1)} if name == "mckf" else {}
    check_export(tmp_path, tool("gcc"), pendulum(), ys, METHODS[name], times=times, **options)
    if name == "ukf-sqrt":  # Its covariance is only a copy, so a change to it would be lost.
        body = """f.mean[0] = 2; assert(nav_step(&f, 0, 0, 0) == NAV_OK && f.mean[0] == 2);
        f.cov[0] *= 4; assert(nav_step(&f, 0, 0, 0) == NAV_FAILED_PRIOR);"""
        check_in_c(tmp_path, "gcc", body)


@thorough
def test_a_flat_prior_and_its_self_test(tool, tmp_path):
    compiler, (ys, times), method = tool("gcc"), swings(2), kx.KF(form="information")
    model = kx.Model(kx.Information.flat(1), kx.LinearDynamics(1, 0.1), kx.LinearSensor(1, 1))
    ys[0] = np.nan
    kx.export_c(model, tmp_path, method, name="nav", self_test=(ys, times, None))
    result = kx.filter(model, ys, method, times=times)
    check_equal(stepped(tmp_path, compiler, ys, times), result, 1e-9)
    build_and_run(tmp_path, compiler, "nav.c", "nav_test.c")


@thorough
def test_an_ode_through_discretize_from_t0(tool, tmp_path):
    ys, times = swings(3)
    model = pendulum(kx.discretize(kx.SDE(swing, [0, 0.1]), scheme="local"))
    check_export(tmp_path, tool("clang"), model, ys, times=times, t0=EPOCH)


@thorough
def test_a_quaternion_in_float(tool, tmp_path):
    rng, up = np.random.default_rng(4), kx.models.direction_sensor(0.01, [0, 0, 1])
    prior = kx.Gaussian([1, 0, 0, 0, 0, 0, 0], [0.1] * 3 + [1e-4] * 3)
    model = kx.Model(prior, kx.models.attitude(1e-5, 1e-7), up, space=kx.Quaternion(0))
    ys, rates = [0, 0, 1] + 0.1 * rng.normal(size=(12, 3)), rng.normal(size=(12, 3))
    times = EPOCH + 0.01 * np.arange(12)
    check_export(tmp_path, tool("gcc"), model, ys, times=times, inputs=rates, dtype="float32")
    assert "quaternion" in (tmp_path / "nav.h").read_text()


@thorough
def test_a_float_filter_reads_time_in_double(tool, tmp_path):
    def tide(x, step):
        return x * jnp.array([0.9]) + jnp.sin(0.7 * step.t)

    dynamics = kx.Dynamics(tide, lambda step: step.dt * np.array([0.3]))
    model, (ys, times) = kx.Model(kx.Gaussian(0, 1), dynamics, kx.LinearSensor(1, 1)), swings(5)
    check_export(tmp_path, tool("gcc"), model, ys, times=times, dtype="float32")
    source = (tmp_path / "nav.c").read_text()
    assert re.search(r"\* 0.7\b", source) and "* 0.3f" in source


@thorough
def test_tables_integer_inputs_and_silent_sensors_in_float(tool, tmp_path):
    beacons, scale = jnp.array([[3.0, 4], [-5, 1], [0, -6]]), np.array([1.0, 1.1])

    def ranging(x, step):
        return jnp.hypot(*(scale * x - beacons[step.u]))[None]

    sensors = {"range": kx.Sensor(ranging, 1), "odd": kx.Sensor(lambda x, _: jnp.sinh(x[:1]), 1)}
    model = kx.Model(kx.Gaussian([0, 0], 1), kx.LinearDynamics(np.eye(2), 0.1), sensors)
    (ys, times), which = swings(6), np.arange(12) % 3
    ys = {"range": 5 + ys, "odd": ys[::-1]}
    check_export(tmp_path, tool("gcc"), model, ys, times=times, inputs=which, dtype="float32")
    assert doubles_in(tmp_path, tool) <= {"dsub", "d2f"}

    counter = "int calls;\nfloat sinhf(float x) { return ++calls, x; }\n"
    (tmp_path / "counter.c").write_text(counter)
    body = """extern int calls;
    nav_real u[] = {1}, y[] = {NAN, NAN};
    y[NAV_Y_RANGE] = 5; assert(nav_step(&f, 0, u, y) == NAV_OK && calls == 0);
    y[NAV_Y_ODD] = 0; assert(nav_step(&f, 1, u, y) == NAV_OK && calls == 1);
    u[0] = 0.5f; assert(nav_step(&f, 2, u, y) == NAV_FAILED_INPUT);"""
    check_in_c(tmp_path, "gcc", body, "nav.c", "counter.c", "-fno-builtin")


@thorough
def test_without_x64_or_llvmlite(tool, tmp_path):
    script = """if True:
        import sys
        sys.modules["llvmlite"] = None
        import kalmax as kx
        sensor = kx.Sensor(lambda x, step: x + (step.t - 1.7e9), 1)
        model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), sensor)
        kx.export_c(model, ".", name="nav", t0=1.7e9)"""
    run(tmp_path, sys.executable, "-c", script)
    build_and_run(tmp_path, tool("gcc"), "nav.c", "nav_test.c")
    close(stepped(tmp_path, "gcc", np.array([2.5]), np.array([EPOCH + 0.5]))["mean"], 1, 1e-6)

"""The self-test passes right C however it is compiled, and fails C that has been changed.

`pytest -s -m "" tests/export/test_self_test.py` prints the shares that it catches.
"""

import platform
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..live.cases import ROBOT_INPUTS, robot
from .harness import build_and_run, flat, run
from .mutants import survey

ROWS = 400


def gated_level():
    sensor = kx.LinearSensor(1, 1, gate=kx.SigmaGate(3))
    return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), sensor)


def radar():
    def sweep(x, step):
        return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])

    sensor = kx.Sensor(sweep, [1, 1e-3], space=kx.Angles(1), gate=kx.SigmaGate(3))
    prior = kx.Gaussian([50, 20, -3, 1], [4, 4, 1, 1])
    return kx.Model(prior, kx.models.constant_velocity(0.5, dims=2), sensor)


def cart():
    """A saturation, friction, a table and a flag."""

    def push(x, step):
        force = jnp.clip(step.u["force"], -1.5, 2) - jnp.where(x[1] > 0.5, 0.3, 0.1) * x[1]
        return x + step.dt * jnp.array([x[1], force * step.u["on"]])

    def ranging(x, step):
        return x[:1] - jnp.array([3.0, -4, 7])[step.u["beacon"]]

    sensors = {
        "range": kx.Sensor(ranging, 0.1, gate=kx.SigmaGate(4)),
        "three": kx.LinearSensor([[1, 0], [0, 1], [1, 1]], 0.5, gate=kx.ChiSquareGate(0.99)),
    }
    return kx.Model(kx.Gaussian([0, 0], 1), kx.Dynamics(push, 0.01), sensors)


def attitude():
    sensors = {
        "up": kx.models.direction_sensor(0.01, [0, 0, 1]),
        "star": kx.Sensor(
            lambda x, _: x[:4], 0.01, space=kx.Quaternion(0), gate=kx.ChiSquareGate(0.99)
        ),
    }
    prior = kx.Gaussian([1, 0, 0, 0, 0, 0, 0], [0.01] * 3 + [1e-4] * 3)
    return kx.Model(prior, kx.models.attitude(1e-4, 1e-6), sensors, space=kx.Quaternion(0))


CASES = {
    "level": (gated_level, None, None),
    "robot": (robot, None, ROBOT_INPUTS),
    "radar-ukf": (radar, kx.UKF(form="sqrt"), None),
    "cart": (cart, kx.EKF(form="ud"), {"force": 0.0, "on": True, "beacon": 0}),
    "attitude": (attitude, None, np.zeros(3)),
}


def write_hard_log(folder, model, example):
    """Uneven times, lively inputs, gaps, outliers of every size, and some rows that must fail."""
    rng = np.random.default_rng(1)

    def column(x):
        x = np.asarray(x)
        if x.dtype.kind == "f":
            return 1.5 * rng.normal(size=(ROWS, *x.shape))
        return rng.integers(0, 2 if x.dtype == bool else 3, ROWS).astype(x.dtype)

    times = np.cumsum(rng.uniform(0.02, 0.3, ROWS))
    inputs = jax.tree.map(column, example)
    drawn = kx.simulate(jax.random.key(1), model, times=times, inputs=inputs).measurements
    readings = []
    for y in map(np.array, jax.tree.leaves(drawn)):
        if y.shape[1] < 4:  # A quaternion cannot take these.
            wild = rng.random(y.shape) < 0.2
            y += wild * rng.normal(size=y.shape) * 10 ** rng.uniform(-1, 1.5, y.shape)
            y[rng.random(y.shape) < 0.15] = np.nan
        y[rng.random(ROWS) < 0.2] = np.nan
        readings.append(y)
    table = np.hstack([flat(x, ROWS) for x in (times, inputs, readings)])
    for k in range(10, ROWS, 10):
        table[k, rng.integers(table.shape[1])] = rng.choice([np.nan, np.inf, -0.5])
    table.tofile(folder / "rows.bin")


@pytest.mark.thorough_except("level-float64")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("case", CASES)
def test_it_catches_changes_to_one_line(case, dtype, tool, tmp_path):
    compiler = tool("gcc")
    build, method, example = CASES[case]
    kx.export_c(build(), tmp_path, method, name="nav", inputs=example, dtype=dtype)
    write_hard_log(tmp_path, build(), example)
    altering, missed = survey(tmp_path, compiler, 600, 1e-9 if dtype == "float64" else 1e-3)
    rows = re.search(r"TEST_ROWS (\d+)", (tmp_path / "nav_test.c").read_text())[1]
    print(f"\n{case} in {dtype}, {rows} rows: missed {len(missed)} of {len(altering)}")
    assert len(altering) > 100
    assert len(missed) <= 0.05 * len(altering), missed
    check_with_fused_products(tmp_path, compiler)


def check_with_fused_products(folder, compiler):
    """They round otherwise, which must not fail the self-test."""
    cpu = Path("/proc/cpuinfo")
    fused = platform.machine() == "x86_64" and cpu.exists() and " fma " in cpu.read_text()
    flags = ["-O1", "-ffp-contract=fast", *["-mfma"] * fused]
    flags += ["-fexpensive-optimizations"] * (compiler == "gcc")
    build_and_run(folder, compiler, *flags, "nav.c", "nav_test.c")


def track(prior=1.0, noise=1.0, gate=True):
    prior = kx.Gaussian([0, 1], prior) if isinstance(prior, float) else prior
    sensor = kx.LinearSensor([[1, 0]], noise, gate=kx.SigmaGate(3) if gate else None)
    return kx.Model(prior, kx.LinearDynamics([[1, 1], [0, 1]], [0, 0.1]), sensor)


def shaken():
    """Its noise swamps the state's variance at each row, and the reading then takes the noise away."""
    dynamics = kx.LinearDynamics(np.eye(2), 500 * np.ones((2, 2)) + 0.1 * np.eye(2))
    sensor = kx.LinearSensor([[1, 0]], 0.3, gate=kx.ChiSquareGate(0.99))
    return kx.Model(kx.Gaussian([0, 1], 1), dynamics, sensor)


def modes():
    dynamics = [kx.LinearDynamics([[1, 1], [0, 1]], q) for q in (0.01, 1)]
    return kx.IMM(dynamics=dynamics, transition=[[0.9, 0.1], [0.1, 0.9]])


AWKWARD = {
    "exact": lambda: (track(noise=0.0), None),
    "exact-sqrt": lambda: (track(noise=0.0), kx.KF(form="sqrt")),
    "wide": lambda: (track(1e3, 0.1), None),
    "wider": lambda: (track(3e3, 0.7), None),
    "shaken": lambda: (shaken(), None),
    "wide-potter": lambda: (track(1e6, 1e-2), kx.KF(form="potter")),
    "certain": lambda: (track(0.0), None),
    "information": lambda: (track(), kx.KF(form="information")),
    "flat": lambda: (track(kx.Information.flat(2)), None),
    "iterated": lambda: (radar(), kx.EKF(iterations=3)),
    "student": lambda: (track(noise=kx.StudentT(1, dof=4), gate=False), None),
    "imm": lambda: (track(), modes()),
    "ensemble": lambda: (track(), kx.EnKF(4)),
    "particles": lambda: (track(gate=False), kx.ParticleFilter(8)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("case", AWKWARD)
def test_right_c_passes_it(case, dtype, tool, tmp_path):
    model, method = AWKWARD[case]()
    kx.export_c(model, tmp_path, method, name="nav", dtype=dtype, key=jax.random.key(0))
    build_and_run(tmp_path, tool("gcc"), "nav.c", "nav_test.c")
    check_with_fused_products(tmp_path, tool("clang"))


@pytest.mark.thorough_except("float32")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_gate_that_has_moved_fails_it(dtype, tool, tmp_path):
    compiler = tool("gcc")
    kx.export_c(gated_level(), tmp_path, name="nav", dtype=dtype)
    source = (tmp_path / "nav.c").read_text()
    assert "* 9.0" in source
    for limit, status in ("9.0", 0), ("9.0e30", 1), ("9.01", 1), ("8.99", 1):
        (tmp_path / "changed.c").write_text(source.replace("* 9.0", f"* {limit}"))
        build_and_run(tmp_path, compiler, "changed.c", "nav_test.c", status=status)


@pytest.mark.thorough
def test_each_limit_of_a_gate_is_tried_whatever_the_users_rows(tool, tmp_path):
    """The rows never read this sensor, and its readings are far from zero."""
    compiler = tool("gcc")
    gate = kx.ChiSquareGate(0.99)
    sensors = {
        "far": kx.LinearSensor(np.ones((3, 1)), 1e-2, gate=gate),
        "near": kx.LinearSensor(1, 1),
    }
    model = kx.Model(kx.Gaussian(1e4, 1), kx.LinearDynamics(1, 0.1), sensors)
    ys = {"far": np.full((2, 3), np.nan), "near": [1e4, 1e4 + 1]}
    kx.export_c(model, tmp_path, name="nav", self_test=(ys, None, None))
    source = (tmp_path / "nav.c").read_text()
    for degrees in 1, 2, 3:
        limit = gate.threshold(degrees)
        for factor in 0.9999, 1.0001:
            (tmp_path / "changed.c").write_text(source.replace(repr(limit), repr(limit * factor)))
            build_and_run(tmp_path, compiler, "changed.c", "nav_test.c", status=1)


@pytest.mark.thorough
def test_a_loop_that_a_wild_state_would_never_leave(tool, tmp_path):
    def wrapped(x, step):
        return jax.lax.while_loop(lambda z: z[0] > 1, lambda z: z - 2, x)

    model = kx.Model(kx.Gaussian(0, 1), kx.Dynamics(wrapped, 0.1), kx.LinearSensor(1, 1))
    kx.export_c(model, tmp_path, name="nav")
    run(tmp_path, tool("clang"), "nav.c", "nav_test.c", "-lm", "-o", "program.exe")
    run(tmp_path, tmp_path / "program.exe")

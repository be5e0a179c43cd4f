"""A float export of a model that holds NumPy's doubles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmax as kx

from ..assertions import close
from .harness import build_and_run, check_equal, doubles_in, stepped

YS = np.array([0.3, np.nan, 0.7, 0.4])
TIMES = np.arange(4.0)


def level(h=None, f=None, Q=0.1, R=1.0, dtype=None):
    prior = kx.Gaussian(np.array([0.2], dtype), np.ones(1, dtype))
    dynamics = kx.Dynamics(f or (lambda x, _: x), Q)
    return kx.Model(prior, dynamics, kx.Sensor(h or (lambda x, _: x), R))


def jitted(b):
    add = jax.jit(lambda x: x + b)
    return level(lambda x, _: add(x))


def scalar_array(b):
    c = np.array(b[0])
    return level(lambda x, _: x + c)


MODELS = {
    "sensor": lambda b: level(lambda x, _: x + b),
    "everywhere": lambda b: level(
        lambda x, _: jnp.hypot(x, b) + jnp.maximum(x, b[0]),
        lambda x, _: np.eye(1) @ x.at[0].add(b[0]) * b,
        lambda step: b * step.dt,
        lambda step: b,
    ),
    "table": lambda b: level(lambda x, step: x + jnp.asarray(np.r_[b, 2 * b])[step.k % 2]),
    "jitted": jitted,
    "scalar-array": scalar_array,
    "branch": lambda b: level(lambda x, _: lax.cond(x[0] > 0, lambda: x + b, lambda: x)),
    "loop": lambda b: level(f=lambda x, _: lax.fori_loop(0, 3, lambda _, z: z * 0.9 + b, x)),
    "time": lambda b: level(lambda x, step: x + b * jnp.sin(step.t)),
}


@pytest.mark.thorough_except("sensor-True-True", "sensor-False-True")
@pytest.mark.parametrize(("self_test", "live"), [(True, True), (False, True), (True, False)])
@pytest.mark.parametrize("name", MODELS)
def test_numpy_constants(name, self_test, live, tool, tmp_path):
    compiler = tool("gcc")
    model = MODELS[name](np.array([0.1]))
    running = kx.Live(model) if live else None
    kx.export_c(model, tmp_path, name="nav", dtype="float32", self_test=self_test)
    # Its own array has never been near an export.
    result = kx.filter(MODELS[name](np.array([0.1])), YS, times=TIMES)
    check_equal(stepped(tmp_path, compiler, YS, TIMES), result, 1e-5)
    if self_test:
        build_and_run(tmp_path, compiler, "nav.c", "nav_test.c")
    # The export must not have left rounded constants for runs in double.
    close(kx.filter(model, YS, times=TIMES).mean, result.mean, 1e-14)
    if running is not None:
        running.step(YS[0])
        close(running.mean, result.mean[0], 1e-13)
    if name != "time":
        assert doubles_in(tmp_path, tool) <= {"dsub", "d2f"}


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["sensor", "time"])
def test_numpy_constants_without_x64(name, tool, tmp_path):
    with jax.enable_x64(False):
        model = MODELS[name](np.array([0.1]))
        live = kx.Live(model)
        kx.export_c(model, tmp_path, name="nav")
        result = kx.filter(model, YS, times=TIMES)
        live.step(YS[0])
    check_equal(stepped(tmp_path, tool("gcc"), YS, TIMES), result, 1e-5)
    build_and_run(tmp_path, "gcc", "nav.c", "nav_test.c")

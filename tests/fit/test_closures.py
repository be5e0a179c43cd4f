"""Values and markers that only a function's closure holds."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx
from kalmax._jax.closures import captured

from ..assertions import close

YS = np.array([1.0, 2.0, 6.0])
START = {"bias": kx.learn.free(0.0), "noise": 1.0}


def model(offset, noise=1.0):
    sensor = kx.LinearSensor(1, noise, offset=offset)
    return kx.Model(kx.Gaussian(0, 0), kx.LinearDynamics(1, 0), sensor)


def build(p):
    half = p["bias"] / 2
    return model(lambda step: half + p["bias"] / 2, p["noise"])


@pytest.fixture(scope="module")
def fit():
    return kx.fit(build, YS, params=START)


def test_save_refuses_to_lose_fitted_values(fit, tmp_path):
    half = fit.model.sensor.offset.func.__closure__[0].cell_contents
    for tree in fit.model, {"m": build(fit.params | {"noise": 1.0})}, model(lambda step: half):
        with pytest.raises(ValueError, match=r"closes over fitted values.*Save fit\.params"):
            kx.save(tmp_path / "model.npz", tree)


def test_settings_in_a_closure_are_no_bar(fit, tmp_path):
    p = fit.params | {"table": jnp.ones(3)}
    kx.save(tmp_path / "model.npz", model(lambda step: p["table"][step.k], p["bias"]))
    kx.save(tmp_path / "model.npz", model(jax.tree_util.Partial(lambda b, step: b, p["bias"])))
    kx.save(tmp_path / "live.npz", kx.Live(fit.model))


def test_a_whole_fit_keeps_them(fit, tmp_path):
    kx.save(tmp_path / "fit.npz", fit)
    like = kx.fit(build, YS - 3, params=START)
    like = eqx.tree_at(lambda each: each.history, like, fit.history)
    loaded = kx.load(tmp_path / "fit.npz", like=like)
    close(loaded.model.sensor.offset(kx.Step()), YS.mean(), 1e-6)


def holders(value):
    class Plain:
        def __init__(self):
            self.value = value

        def __call__(self, step):
            return self.value

    class Module(eqx.Module):
        def __call__(self, step):
            return value

    def inner(step):
        return value

    yield from (Plain(), Plain().__call__, Module(), jax.jit(inner), jax.checkpoint(inner))
    yield from (functools.partial(lambda v, step: v, value), lambda step, v=value: v)
    yield lambda step: sum(inner(step) for _ in range(2))


def test_every_way_of_holding_a_value_is_found():
    value = jnp.ones(())
    for holder in holders(value):
        assert captured(model(holder), lambda x: x is value), holder


@pytest.mark.filterwarnings("error")
def test_a_captured_marker_points_to_params():
    bias = kx.learn.free(0.0)
    with pytest.raises(ValueError, match="params="):
        kx.fit(model(lambda step: bias * step.dt), YS)
    for verb in kx.fit, kx.em:
        with pytest.raises(UserWarning, match="params="):
            verb(model(lambda step: kx.learn.resolve(bias), kx.learn.positive(1.0)), YS)
    with pytest.raises(TypeError, match="params="):
        kx.filter(model(lambda step: step.dt * bias), YS)


@pytest.mark.slow
def test_fits_with_and_without_criteria_map_together():
    marked = model(0.0, kx.learn.positive(1.0))
    fits = [kx.fit(marked, YS, log_prior=prior) for prior in (None, lambda model: 0.0)]
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), *fits)
    close(both.aic[0], 2 * fits[0].loss + 2)
    assert np.isnan(both.aic[1])

"""Where an ensemble is inflated, and the warning that it has diverged."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close

pytestmark = pytest.mark.filterwarnings("error:The ensemble has diverged")
KEY = jax.random.key(0)


def level(Q=0.0, gate=None):
    return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, Q), kx.LinearSensor(1, 1, gate=gate))


def test_gaps_rejected_rows_and_forecasts_are_not_inflated():
    model, method = level(gate=kx.SigmaGate(4)), kx.EnKF(2000, inflation=1.05)
    ys = np.full(101, np.nan)
    ys[0], ys[[20, 50]] = 0, 1e3
    result = kx.filter(model, ys, method, key=KEY)
    close(result.std[0], 0.5**0.5, 0.04)
    close(result.std, result.std[0, 0], 1e-12)
    close(result.innovation_cov[-1], 1 + result.cov[0], 1e-12)
    close(kx.forecast(model, result, method, steps=50, key=KEY).std, result.std[0, 0], 1e-12)
    close(kx.predict(model, result.final, method, key=KEY).points, result.final.points, 1e-12)


def test_an_update_is_that_of_the_inflated_members():
    model, method = level(), kx.EnKF(3, inflation=1.5)
    belief, report = kx.update(model, kx.Particles([1.0, 2.0, 6.0]), 1.0, method, key=KEY)
    expected, wanted = kx.update(model, kx.Particles([0, 1.5, 7.5]), 1.0, kx.EnKF(3), key=KEY)
    close(belief.points, expected.points, 1e-12)
    close(report.log_likelihood, wanted.log_likelihood, 1e-12)


def test_single_steps_from_the_prior_equal_the_filter():
    model, method = level(0.1), kx.EnKF(10, inflation=1.3)
    belief, _ = kx.update(model, model.prior, 1.0, method, key=KEY)
    belief = kx.predict(model, belief, method, step=kx.Step(k=1), key=KEY)
    belief, _ = kx.update(model, belief, 2.0, method, step=kx.Step(k=1), key=KEY)
    close(belief.points, kx.filter(model, [1.0, 2.0], method, key=KEY).final.points, 1e-12)


def lorenz_96(x, step):
    def rate(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    a = rate(x)
    b = rate(x + 0.025 * a)
    c = rate(x + 0.025 * b)
    return x + 0.05 / 6 * (a + 2 * b + 2 * c + rate(x + 0.05 * c))


def weather(n):
    start = 2 + 3.6 * np.random.default_rng(0).normal(size=n)
    sensor = kx.Sensor(lambda x, step: x, 1.0)
    model = kx.Model(kx.Gaussian(start, 1.0), kx.Dynamics(lorenz_96, 0.0), sensor)
    return model, kx.simulate(jax.random.key(1), model, steps=150)


@pytest.mark.slow
def test_lorenz_96_warns_only_when_the_members_are_too_few():
    model, world = weather(1000)
    with pytest.warns(UserWarning, match="has diverged: the NIS of the sensor") as caught:
        lost = kx.filter(model, world.measurements, kx.EnKF(40), key=KEY)
    assert caught[0].filename == __file__ and np.std(lost.mean[-1] - world.states[-1]) > 3
    model, world = weather(40)
    found = kx.filter(model, world.measurements, kx.EnKF(40, inflation=1.08), key=KEY)
    assert np.std(found.mean[-1] - world.states[-1]) < 0.5


NOISE = np.random.default_rng(0).normal(size=(400, 100))
JUMP = 8.0 * (np.arange(100) >= 80)


def last_mean(ys, throw=True):
    return kx.filter(level(1e-4), ys, kx.EnKF(20), key=KEY, throw=throw).mean[-1, 0]


def test_it_warns_under_jit_and_vmap_but_not_of_outliers_or_a_poor_start():
    run, batch = jax.jit(jax.vmap(last_mean)), NOISE.copy()
    batch[100:200, 5::10] += 20 * (-1) ** np.arange(10)
    batch[200:300] += 4
    batch[300:, 4:] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(batch).block_until_ready()
    assert not caught
    batch[7] += JUMP
    batch[9] += JUMP[np.arange(100) + 50 * (np.arange(100) < 50)]
    batch[9, 50:] = np.nan
    with pytest.warns(UserWarning, match="diverged in 2 of 400 runs, first in run 7"):
        run(batch).block_until_ready()


@pytest.mark.slow
def test_a_gradient_warns_and_a_program_that_may_not_raise_has_no_callback():
    ys = NOISE[0] + JUMP
    with pytest.warns(UserWarning, match="diverged"):
        slope = jax.jit(jax.grad(last_mean))(ys).block_until_ready()
    quiet = jax.grad(lambda ys: last_mean(ys, throw=False))
    close(slope, jax.jit(quiet)(ys), 1e-12)
    assert "callback" not in str(jax.make_jaxpr(quiet)(ys))


def test_it_names_the_sensor_and_ignores_an_element_that_a_gate_rejects():
    sensors = {
        "array": kx.LinearSensor(np.ones((4, 1)), 1, gate=kx.SigmaGate(4)),
        "slow": kx.LinearSensor(1, 1, gate=kx.SigmaGate(4)),
    }
    model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1e-4), sensors)
    array = NOISE[:4].T + np.array([0, 0, 0, 100])
    slow = np.where(np.arange(100) % 10, np.nan, NOISE[4])
    kx.filter(model, {"array": array, "slow": slow}, kx.EnKF(20), key=KEY)
    with pytest.warns(UserWarning, match="sensor 'slow'"):
        kx.filter(model, {"array": array, "slow": slow + 9}, kx.EnKF(20), key=KEY)

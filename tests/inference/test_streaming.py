"""Chunks and single rows equal one run, and compile once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close
from ..counting import compilations

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
YS, US, TIMES = RNG.normal(size=(6, 1)), RNG.normal(size=(6, 2)), np.cumsum(RNG.random(6))
YS[2] = np.nan


def driven_model():
    def f(x, step):
        return x + step.dt * jnp.sin(x[::-1] + step.t) + step.u / (1 + step.k)

    return kx.Model(
        kx.Gaussian([0, 1], np.eye(2)),
        kx.Dynamics(f, 0.1),
        kx.Sensor(lambda x, s: x[0] * x[1], 0.5),
    )


@pytest.mark.parametrize("method", [kx.EKF(), kx.MCKF(10, form="potter"), kx.UKF(form="ud")])
@pytest.mark.thorough_except("method0")
def test_chunks_equal_one_run(method):
    model = driven_model()
    whole = kx.filter(model, YS, method, times=TIMES, inputs=US, t0=0.0, key=KEY)
    belief, t0 = model.prior, 0.0
    for k0 in 0, 3:
        rows = slice(k0, k0 + 3)
        resumed = kx.Model(belief, model.dynamics, model.sensor)
        part = kx.filter(
            resumed, YS[rows], method, times=TIMES[rows], inputs=US[rows], t0=t0, k0=k0, key=KEY
        )
        close(part.mean, whole.mean[rows], 1e-12)
        close(part.row_log_likelihood, whole.row_log_likelihood[rows], 1e-12, atol=1e-12)
        belief, t0 = part.final, TIMES[2]


@pytest.mark.parametrize("method", [kx.EKF(), kx.CKF(form="sqrt")])
def test_a_live_loop_equals_one_run_and_compiles_once(method):
    model = driven_model()
    whole = kx.filter(model, YS, method, times=TIMES, inputs=US, t0=0.0)
    belief = model.prior
    for k, dt in enumerate(np.diff(TIMES, prepend=0)):
        step = kx.Step(float(TIMES[k]), float(dt), US[k], k)
        with compilations() as made:
            belief = kx.predict(model, belief, method, step=step)
            belief, diagnostics = kx.update(model, belief, YS[k], method, step=step)
        close(belief.cov, whole.cov[k], 1e-12)
        close(diagnostics.nis, whole.nis[k], 1e-12, atol=1e-12)
        assert k == 0 or not made


@pytest.mark.thorough
def test_new_numbers_and_function_objects_compile_nothing():
    def run_every_verb(x):
        base = driven_model()
        model = kx.Model(
            kx.Gaussian([x, x], x),
            kx.Dynamics(base.dynamics.f, kx.learn.diagonal([x, x])),
            base.sensor,
        )
        rows = {"times": x * TIMES, "inputs": x * US, "t0": -x, "k0": int(x)}
        kx.smooth(model, x * YS, **rows)
        kx.log_likelihood(model, x * YS, **rows)
        kx.forecast(model, model.prior, **rows)
        kx.monte_carlo(jax.random.key(int(x)), model, trials=4, **rows)
        kx.fit(model, x * YS, max_steps=2, **rows)

    with compilations() as first:
        run_every_verb(1.0)
    with compilations() as second:
        run_every_verb(2.0)
    cores = {"attempt", "run_log_likelihood", "_ahead", "_round", "_evaluate"}
    assert {f"jit({name})" for name in cores} <= set(first) - set(second)


def test_a_forecast_that_reads_the_time_needs_a_start_for_dates():
    dates = np.datetime64("2020-01-01") + np.arange(6)
    sensor = kx.LinearSensor(1, 1, offset=lambda step: step.t[None] / 86400)
    model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), sensor)
    with pytest.raises(kx.NumericalError, match="start="):
        kx.forecast(model, model.prior, times=dates[3:], t0=dates[2])
    times = kx.Times(dates[3:], t0=dates[2], start=dates[0])
    close(kx.forecast(model, model.prior, times=times).measurement_mean[:, 0], [3, 4, 5])
    timeless = kx.Model(model.prior, model.dynamics, kx.LinearSensor(1, 1))
    close(kx.forecast(timeless, model.prior, times=dates[3:], t0=dates[2]).cov.ravel(), [2, 3, 4])


def test_a_forecast_with_the_filters_key_draws_new_noise():
    model = kx.Model(kx.Gaussian(0, 1e-6), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
    method, key = kx.EnKF(2000), jax.random.key(0)
    final = kx.filter(model, np.full(11, np.nan), method, key=key).final
    close(kx.forecast(model, final, method, steps=10, key=key).cov[-1, 0, 0], 20, 0.1, atol=1e-1)

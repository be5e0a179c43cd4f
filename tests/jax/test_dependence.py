"""What a model reads of its step is found in the trace, however rarely it matters."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmax as kx
from kalmax._jax.dependence import with_dependence

from ..assertions import close

PRIOR, WALK, SENSOR = kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1)
DATES = np.datetime64("2020-01-01T00:00:00") + np.arange(4)


def test_dependence_is_followed_through_calls_branches_and_loops():
    def function(x):
        def shift(c):
            return c[1], c[2], c[2], c[3] + 1

        start = 0.0, 0.0, x, 0.0
        return {
            "call": jax.jit(jax.checkpoint(lambda a, b: (jax.nn.relu(a), b)))(x, 1.0),
            "branch": lax.cond(jnp.array(True), lambda: (1.0, 1.0), lambda: (x, 1.0)),
            "choice": lax.cond(x > 0, lambda: 1.0, lambda: 2.0),
            "scan": lax.scan(lambda c, u: (shift(c), (c[0], u)), start, jnp.ones(3)),
            "while": lax.while_loop(lambda c: c[3] < 3, shift, start),
            "count": lax.while_loop(lambda c: c < x, lambda c: c + 1, 0.0),
        }

    values, dependent = with_dependence(function, 2.0)
    assert values["while"] == (2, 2, 2, 3)
    assert dependent == {
        "call": (True, False),
        "branch": (True, False),
        "choice": True,
        "scan": ((True, True, True, False), (True, False)),
        "while": (True, True, True, False),
        "count": True,
    }


@pytest.mark.parametrize(
    "value",
    [
        lambda s: jnp.where((s.k % 100 >= 40) & (s.k % 100 < 90), 0.9, 0.5),
        lambda s: 0.5 + 1e-12 * s.t,
    ],
)
def test_a_model_that_changes_at_all_has_no_steady_state(value):
    steady = kx.steady_state(kx.Model(PRIOR, WALK, kx.LinearSensor(1, value)), throw=False)
    assert steady.status.cause == "not_constant" and np.isnan(steady.cov).all()
    with pytest.raises(kx.NumericalError, match="changes with time"):
        kx.stationary_prior(kx.LinearDynamics(0.5, 1, offset=value))


def test_a_model_that_reads_its_inputs_has_no_steady_state():
    with pytest.raises(ValueError, match=r"reads step\.u"):
        kx.steady_state(kx.Model(PRIOR, WALK, kx.LinearSensor(1, lambda s: jnp.exp(s.u))))
    with pytest.raises(ValueError, match=r"reads step\.u"):
        kx.stationary_prior(kx.LinearDynamics(lambda s: s.u["decay"], 1))


def test_a_step_length_or_a_changing_offset_leaves_a_steady_state():
    dynamics = kx.LinearSDE(lambda s: 0 * s.dt, 2, offset=lambda s: jnp.sin(s.t))
    sensor = kx.LinearSensor(1, lambda s: 2 * s.dt, offset=lambda s: s.u)
    close(kx.steady_state(kx.Model(PRIOR, dynamics, sensor), dt=0.5).cov, (5**0.5 - 1) / 2, 1e-7)


def test_a_forecast_over_dates_fails_if_any_time_could_change_it():
    sensor = kx.LinearSensor(1, 1, offset=lambda s: 1.0 * ((s.t > 100) & (s.t < 200)))
    result = kx.forecast(
        kx.Model(PRIOR, WALK, sensor), PRIOR, times=DATES[1:], t0=DATES[0], throw=False
    )
    assert result.status.cause == "start" and np.isnan(result.mean).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"solver": diffrax.Kvaerno5()}, marks=pytest.mark.thorough),
        pytest.param({"adjoint": diffrax.DirectAdjoint()}, marks=pytest.mark.thorough),
    ],
)
def test_a_forecast_over_dates_sees_through_the_solver(options):
    def forecast(drift):
        model = kx.Model(PRIOR, kx.SDE(drift, 1, **options), SENSOR)
        return kx.forecast(model, PRIOR, times=DATES[1:], t0=DATES[0], throw=False)

    close(forecast(lambda x, s: -x).cov.ravel(), (1 + np.exp(-2.0 * np.arange(1, 4))) / 2, 1e-6)
    assert forecast(lambda x, s: s.t - x).status.cause == "start"

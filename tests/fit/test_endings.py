"""How a fit ends: after failed trial steps, without a maximum, and with optimisers that pause."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import kalmax as kx
from kalmax import learn

from ..assertions import close

NOISE = np.random.default_rng(0).normal(size=50) * 2
# The state is known to be 0, so the likeliest variance is the mean square.
WHITE = kx.Model(
    kx.Gaussian(0, 0), kx.LinearDynamics(0, 0), kx.LinearSensor(1, learn.positive(1.0))
)
LEVEL = kx.Model(
    kx.Information.flat(1),
    kx.LinearDynamics(1, learn.positive(1.0)),
    kx.LinearSensor(1, learn.positive(1.0)),
)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.thorough)])
def test_a_verb_that_fails_inside_the_builder_shortens_the_step(wrap):
    stationary = wrap(kx.stationary_prior)

    def build(p):
        dynamics = kx.LinearDynamics(p["a"], p["q"])
        return kx.Model(stationary(dynamics), dynamics, kx.LinearSensor(1, 0))

    params = {"a": learn.free(0.5), "q": learn.positive(1.0)}
    fit = kx.fit(build, np.sin(np.arange(200) / 5), params=params)
    assert fit.converged
    close(fit.params["a"], 0.979453, 1e-6)
    close(-fit.loss, 108.345894, 1e-8)
    with pytest.raises(Exception, match="does not decay"):
        jax.block_until_ready(build({"a": jnp.array(1.5), "q": jnp.array(1.0)}))


@pytest.mark.thorough
def test_a_likelihood_without_a_maximum_has_not_converged():
    last_digits = 0.3 + np.spacing(0.3) * (NOISE > 0)
    for ys in np.full(50, 3.0), np.zeros(50), last_digits:
        fit = kx.fit(LEVEL, ys)
        assert fit.ok and not fit.converged
    # A variance whose best value is zero is a maximum all the same, in any units.
    for unit in 1, 1e-30:
        fit = kx.fit(LEVEL, unit * (-1.0) ** np.arange(50))
        assert fit.converged
        close(fit.params.sensor.noise, unit**2 * 50 / 49, 1e-4)


@pytest.mark.thorough
def test_two_sensors_that_agree_exactly_have_no_likeliest_noise():
    sensor = kx.LinearSensor([[1], [1]], learn.positive(1.0))
    model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, learn.positive(1.0)), sensor)
    assert not kx.fit(model, np.stack([NOISE, NOISE], axis=1)).converged


LATE = optax.join_schedules([optax.constant_schedule(0.0), optax.constant_schedule(1.0)], [20])


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.sgd(1.0), 12),
        optax.chain(optax.sgd(1 / 12), optax.apply_every(12)),
        optax.sgd(LATE),
        optax.sgd(lambda step: jnp.where(step < 20, 1e-14, 1.0)),
        optax.contrib.sophia(0.5, b1=0.5, weight_decay=0, gamma=1.0),
    ],
    ids=["MultiSteps", "apply_every", "late", "warm_up", "sophia"],
)
def test_optimisers_that_pause_or_need_the_loss_reach_the_optimum(optimizer):
    fit = kx.fit(WHITE, NOISE, optimizer=optimizer)
    assert fit.converged
    close(fit.params.sensor.noise, np.mean(NOISE**2), 1e-4)


def test_lookahead_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match="optimiser inside it"):
        kx.fit(WHITE, NOISE, optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))


@pytest.mark.parametrize(
    "optimizer", [None, pytest.param(optax.lbfgs(), marks=pytest.mark.thorough)]
)
@pytest.mark.thorough
def test_an_equation_in_forward_mode_is_fitted(optimizer):
    walk = kx.SDE(lambda x, s: 0 * x, learn.positive(1.0), adjoint=diffrax.ForwardMode())
    model = kx.Model(kx.Gaussian(0, 0), walk, kx.LinearSensor(1, 0))
    fit = kx.fit(model, np.cumsum(NOISE), times=np.arange(50.0), t0=-1.0, optimizer=optimizer)
    close(fit.params.dynamics.noise, np.mean(NOISE**2), 1e-5)


def test_a_healthy_fit_passes_the_check_for_nan():
    for ys in NOISE, np.where(np.arange(50) % 7, NOISE, np.nan):
        with jax.debug_nans(True):
            fit = kx.fit(WHITE, ys)
        close(fit.params.sensor.noise, np.nanmean(ys**2), 1e-5)


def test_a_gradient_that_is_not_finite_is_named():
    def build(p):
        return kx.Model(WHITE.prior, WHITE.dynamics, kx.LinearSensor(1, p["r"] + jnp.sqrt(p["s"])))

    with pytest.raises(kx.NumericalError, match=r"gradient is not, in: s\. Look for a square root"):
        kx.fit(build, NOISE, params={"r": learn.positive(1.0), "s": learn.free(0.0)})


def test_an_optimiser_with_a_state_fits_a_model_that_holds_a_function():
    model = kx.Model(WHITE.prior, kx.Dynamics(lambda x, step: 0 * x, 0), WHITE.sensor)
    fit = kx.fit(model, NOISE, optimizer=optax.sgd(0.5, momentum=0.3))
    close(fit.params.sensor.noise, np.mean(NOISE**2), 1e-4)

"""A differential equation under export and forward mode, and with solvers that cannot take it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close

YS, TIMES = np.array([1.0, 2.0, 0.5]), np.array([0, 0.5, 2])


def log_likelihood(dynamics):
    model = kx.Model(kx.Gaussian(1, 1), dynamics, kx.LinearSensor(1, 1))
    return kx.log_likelihood(model, YS, times=TIMES, throw=False)


def integrated(rate):
    return log_likelihood(kx.SDE(lambda x, s: -rate * x, 1))


@pytest.mark.slow
def test_an_equation_is_exported():
    exported = jax.export.export(jax.jit(integrated))(0.7)
    close(exported.call(0.7), log_likelihood(kx.LinearSDE(-0.7, 1)), 1e-7)


@pytest.mark.parametrize(
    "forward", [jax.jacfwd(integrated), jax.jit(lambda x: jax.jvp(integrated, (x,), (x,)))]
)
def test_forward_mode_names_the_adjoint_that_allows_it(forward):
    with pytest.raises(TypeError, match=r"adjoint=diffrax\.ForwardMode\(\)"):
        forward(0.7)


@pytest.mark.thorough
def test_reverse_mode_passes_through_a_batch():
    rates = np.array([0.7, 2])
    slopes = jax.grad(lambda rates: jax.vmap(integrated)(rates).sum())(rates)
    close(slopes, jax.vmap(jax.grad(lambda a: log_likelihood(kx.LinearSDE(-a, 1))))(rates), 1e-6)


@pytest.mark.parametrize("throw", [True, False])
@pytest.mark.parametrize("verb", [kx.log_likelihood, kx.filter])
@pytest.mark.thorough
def test_reverse_mode_passes_through_a_batch_with_a_custom_vjp(verb, throw):
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))

    def total(shared, own, square):
        def member(own):
            dynamics = kx.LinearDynamics(1, lambda step: square(shared * own))
            model = kx.Model(kx.Gaussian(1, 1), dynamics, kx.LinearSensor(1, 1))
            result = verb(model, YS, throw=throw)
            return getattr(result, "cov", result)

        return jax.vmap(member)(own).sum()

    slopes = jax.grad(total, (0, 1))
    ours, plain = (slopes(0.5, np.array([0.7, 2]), f) for f in (square, jnp.square))
    close(np.hstack(ours), np.hstack(plain))
    close(*(jax.hessian(total)(0.5, np.array([0.7, 2]), f) for f in (square, jnp.square)))


@pytest.mark.parametrize("solver", [diffrax.KenCarp3(), diffrax.SPaRK(), diffrax.Sil3()])
def test_a_solver_of_several_terms_is_refused(solver):
    with pytest.raises(ValueError, match="Kvaerno5"):
        kx.SDE(lambda x, s: -x, 1, solver=solver)


def test_a_mean_in_small_units_is_still_followed():
    drift = kx.LinearSDE(0, 1e-22, offset=lambda step: 1e-9 * jnp.cos(5 * step.t))
    model = kx.Model(kx.Gaussian(0, 1e-22), drift, kx.LinearSensor(1, 1))
    belief = kx.predict(model, model.prior, step=kx.Step(t=10.0, dt=10.0))
    close((belief.mean - 1e-9 * np.sin(50) / 5) / belief.std, 0, atol=0.01)

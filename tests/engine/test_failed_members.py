"""A failed member that a loss leaves out adds nothing to its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close

YS, SIGNS = np.array([1.0, 2.0]), np.array([1.0, -1.0])


def model(R):
    return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, R))


def exact(r):
    cov = jnp.array([[1.0, 1.0], [1.0, 2.0]]) + r * jnp.eye(2)
    return jax.scipy.stats.multivariate_normal.logpdf(YS, jnp.zeros(2), cov)


def member(w, c):
    return kx.log_likelihood(model(w * c), YS, throw=False)


def total(w):
    return jnp.nansum(jax.vmap(member, (None, 0))(w, SIGNS))


@pytest.mark.parametrize(
    "derivative",
    [
        jax.grad,
        jax.jacfwd,
        jax.hessian,
        lambda f: jax.grad(jax.jit(f)),
        pytest.param(lambda f: jax.grad(jax.grad(f)), marks=pytest.mark.thorough),
        pytest.param(lambda f: jax.grad(jax.jacfwd(f)), marks=pytest.mark.thorough),
    ],
)
@pytest.mark.thorough_except("<lambda>0")
def test_each_kind_of_derivative(derivative):
    close(derivative(total)(1.0), derivative(exact)(1.0))


def test_a_failure_that_is_included_spoils_the_gradient():
    slopes = jax.vmap(jax.grad(member), (None, 0))(1.0, SIGNS)
    close(slopes[0], -0.3)
    assert np.isnan(slopes[1])


def test_a_value_that_the_members_share_and_a_function_closes_over():
    def loss(w):
        run = jax.vmap(lambda ys: kx.log_likelihood(model(lambda step: w), ys, throw=False))
        return jnp.nansum(run(jnp.array([YS, [1.0, np.inf]])) ** 2)

    close(jax.grad(loss)(1.0), 2 * exact(1.0) * -0.3)


@pytest.mark.parametrize(
    ("verb", "slope"),
    [
        (lambda R: kx.smooth(model(R), YS, throw=False).mean[0, 0], -0.2),
        (lambda R: kx.update(model(R), kx.Gaussian(0, 1), 1.0, throw=False)[0].mean[0], -0.25),
        (lambda R: kx.least_squares([[1], [1]], YS, R, throw=False).cov[0, 0], 0.5),
    ],
)
@pytest.mark.thorough
def test_other_verbs(verb, slope):
    def loss(w):
        return jnp.sum(jnp.where(SIGNS > 0, jax.vmap(verb)(w * SIGNS), 0))

    close(jax.grad(loss)(1.0), slope)

"""Draws from nonlinear SDEs, against moments in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close

OPTIMISE = True
KEY = jax.random.key(0)


def end_of(key, drift, noise, dt):
    n = len(noise)
    model = kx.Model(
        kx.Gaussian(np.zeros(n), 0), kx.SDE(drift, noise), kx.LinearSensor(np.eye(1, n), 1)
    )
    result = kx.simulate(key, model, times=jnp.array([dt]), t0=0, throw=False)
    return result.states[0], result.status


@jax.jit
def _draw(seed, weights, decay, noise):
    def drift(x, step):
        fading = (1 - step.t) * x[0] ** 2
        terms = [x[0] * x[1], x[0] ** 2, jnp.cos(x[0]), fading, jnp.maximum(x[0], 0)]
        return jnp.array([-decay * x[0], 0, weights @ jnp.array(terms), step.dt])

    return end_of(jax.random.fold_in(KEY, seed), drift, jnp.append(noise, 0), 1.0)


def draws_of(term, noise, count, decay=0.0):
    """Two noisy states, the integral of a function of them, and that of `step.dt`, at time 1."""
    weights = np.array(["product", "square", "cosine", "fading", "kink"]) == term
    arguments = weights.astype(float), decay, np.array(noise, float)
    states, statuses = zip(*(_draw(seed, *arguments) for seed in range(count)), strict=True)
    return np.array(states), {status.cause for status in statuses}


@pytest.mark.parametrize(
    ("term", "noise", "mean", "variance"),
    [
        ("product", [1, 1, 1e-3], 0, 1 / 6 + 1e-3),
        ("square", [1, 0, 0], 1 / 2, 1 / 3),
        ("cosine", [0.01, 0, 0], -200 * np.expm1(-0.005), 0.01**2 / 12),
        ("fading", [1, 0, 0], 1 / 6, 1 / 30),
        ("kink", [1, 0, 0], (2 / np.pi) ** 0.5 / 3, 17 / 96 - 2 / (9 * np.pi)),
    ],
)
@pytest.mark.thorough_except("cosine-noise2-0.9975041614635374-8.333333333333334e-06")
@pytest.mark.slow
def test_draws_keep_what_is_of_second_order_in_the_noise(term, noise, mean, variance):
    states, causes = draws_of(term, noise, 200)
    assert causes == {"ok"}
    draws = states[:, 2]
    for values, expected in (draws, mean), ((draws - mean) ** 2, variance):
        assert abs(values.mean() - expected) < 3.5 * values.std() / len(values) ** 0.5


def test_the_mean_square_of_a_quick_process_is_right_until_the_draw_fails():
    states, _ = draws_of("square", [200, 0, 0], 100, decay=100.0)
    close(states[:, 2].mean(), 1 - 1 / 200, 0.02)
    states, causes = draws_of("square", [6000, 0, 0], 2, decay=3000.0)
    assert causes == {"rough"}
    assert np.isnan(states).all()


def test_every_piece_sees_the_length_of_the_row():
    close(draws_of("square", [1, 0, 0], 2)[0][:, 3], 1)


@pytest.mark.thorough
def test_the_gradient_of_a_draw_of_many_pieces():
    def end(p):
        def drift(x, step):
            return jnp.array([0, p[0] * x[0] ** 2])

        return end_of(KEY, drift, jnp.array([p[1], 0]), 2.0)[0][1]

    # The same path, scaled: the integral is proportional to both parameters.
    p = np.array([0.5, 4.0])
    value, slopes = jax.jit(jax.value_and_grad(end))(p)
    assert value > 0
    close(slopes, value / p, 1e-6)

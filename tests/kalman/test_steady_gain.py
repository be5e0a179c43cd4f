"""A frozen gain and a batch in chunks give the answers, and the gradients, of the plain loop."""

from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx
from kalmax._jax import batches
from kalmax._kalman import steady_gain

from ..assertions import close, close_with_gaps
from ..oracle import central_difference, scalar_model


def tracker(F):
    dynamics = kx.LinearDynamics(F, [0.1, 0.2], control=[[0], [1]])
    sensor = kx.LinearSensor([[1, 0], [1, 1]], [[1, 0.3], [0.3, 2]], space=kx.Angles(1))
    return kx.Model(kx.Gaussian([0, 0], 4), dynamics, sensor)


@pytest.fixture
def full_rows(monkeypatch):
    """The rows that a run with a steady gain works out in full."""
    rows, step = [], steady_gain.SteadyGain.filter_row

    def counted(kalman, belief, round_off, row):
        jax.debug.callback(lambda index: rows.append(int(index)), row.index)
        return step(kalman, belief, round_off, row)

    monkeypatch.setattr(steady_gain.SteadyGain, "filter_row", counted)
    return rows


@pytest.mark.slow
def test_a_settled_gain_gives_way_to_gaps_and_failures(full_rows):
    rng = np.random.default_rng(0)
    F, ys, us = (
        np.array([[0.9, 0.5], [0, 0.8]]),
        2 * rng.normal(size=(3, 1200, 2)),
        rng.normal(size=1200),
    )
    ys[0, 300, 0] = ys[1, 500:700] = ys[1, 800:1000, 1] = np.nan
    ys[2, 1100, 1] = np.inf

    def run(F):
        results = jax.jit(jax.vmap(lambda ys: kx.filter(tracker(F), ys, inputs=us, throw=False)))(
            ys
        )
        assert results.status.row.tolist() == [-1, -1, 1100]
        return jax.tree.map(lambda x: x[:2], results)

    jax.tree.map(
        lambda a, b: close_with_gaps(a, b, 1e-12, atol=1e-12),
        run(F),
        run(lambda step: jnp.asarray(F)),
    )
    assert {0, 300, 600, 900, 1100} <= set(full_rows) and not {200, 450, 790, 1090} & set(full_rows)
    close(kx.log_likelihood(tracker(F), ys[0], inputs=us), run(F).log_likelihood[0], 1e-12)


def test_a_variance_that_creeps_within_round_off_is_not_frozen(full_rows):
    creep, rows = 2.0**-22, 5000
    model = kx.Model(
        kx.Gaussian(np.zeros(2, np.float32), 1),
        kx.LinearDynamics(np.eye(2), [1, creep]),
        kx.LinearSensor([[1, 0]], 1),
    )
    cov = kx.filter(model, np.zeros(rows, np.float32)).cov
    assert cov.dtype == np.float32 and len(full_rows) == rows
    close(cov[-1, 1, 1], 1 + (rows - 1) * creep, 1e-6)


def test_the_gradient_is_right_when_the_prior_has_already_settled():
    rng = np.random.default_rng(0)
    ys = rng.normal(size=1000)
    log_likelihood = jax.jit(lambda q: kx.log_likelihood(scalar_model(Q=q[0], R=2, P0=2), ys))
    close(
        jax.grad(log_likelihood)(np.ones(1)), central_difference(log_likelihood, np.ones(1)), 1e-7
    )


def test_gradients_through_a_batch_as_long_as_it_is_wide():
    """Equal sizes would hide a batch axis that was taken for the rows."""
    rng = np.random.default_rng(0)
    ys, weights = rng.normal(size=(2, 3, 3))

    @jax.jit
    def total(p):
        means = jax.vmap(lambda ys: kx.filter(scalar_model(Q=p[0]), ys).mean[:, 0])(ys)
        return jnp.sum(weights * means)

    close(jax.grad(total)(np.ones(1)), central_difference(total, np.ones(1)), 1e-7)


@pytest.mark.usefixtures("on_xla")
@pytest.mark.slow
def test_a_wide_batch_equals_a_narrow_one_with_values_closed_over(monkeypatch):
    chunked = Mock(wraps=batches._chunk_by_chunk)
    monkeypatch.setattr(batches, "_chunk_by_chunk", chunked)
    rng = np.random.default_rng(0)
    rates, ys = rng.uniform(size=261), rng.normal(size=(261, 3))

    def mean(rate, ys):
        dynamics = kx.Dynamics(lambda x, step: rate * jnp.sin(x), 1)
        return kx.filter(kx.Model(kx.Gaussian(0, 1), dynamics, kx.LinearSensor(1, 1)), ys).mean[
            -1, 0
        ]

    batch = jax.jit(jax.vmap(mean))
    close(
        batch(rates, ys),
        np.concatenate(
            [batch(*part) for part in zip(np.split(rates, 3), np.split(ys, 3), strict=True)]
        ),
        1e-13,
    )
    assert {call.args[2] for call in chunked.call_args_list} == {261}
    slopes = jax.jit(jax.grad(lambda rates: batch(rates, ys).sum()))(rates)
    close(slopes, (batch(rates + 1e-6, ys) - batch(rates - 1e-6, ys)) / 2e-6, 1e-7, atol=1e-8)

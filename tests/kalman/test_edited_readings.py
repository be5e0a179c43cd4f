"""Wild readings and wide priors, through gates and banks of filters."""

import jax
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close


def level(sensor, dtype):
    return kx.Model(kx.Gaussian(dtype([0]), 1), kx.LinearDynamics(1, 0.01), sensor)


@pytest.mark.parametrize(("fill", "dtype"), [(9.96921e36, np.float64), (999999, np.float32)])
def test_a_rejected_fill_value_is_a_gap(fill, dtype):
    model = level(kx.LinearSensor(1, 0.01, gate=kx.ChiSquareGate(0.999)), dtype)
    filled, gap = (kx.filter(model, [0.1, 0.2, y, 0.15]) for y in (fill, np.nan))
    close(filled.mean, gap.mean, 1e-6)


@pytest.mark.slow
def test_a_gate_keeps_its_level_under_a_partial_prior():
    H = np.repeat(np.eye(2), [5, 1], axis=0)
    sensor = kx.LinearSensor(H, 1, gate=kx.ChiSquareGate(0.9))
    model = kx.Model(kx.Information([0, 0], [0, 1]), kx.LinearDynamics(np.eye(2), 1), sensor)
    rng = np.random.default_rng(0)
    ys = (rng.normal(size=(2000, 2)) * [50, 1]) @ H.T + rng.normal(size=(2000, 6))
    used = jax.vmap(lambda y: kx.update(model, model.prior, y)[1].used.any())(ys)
    close(used.mean(), 0.9, 0.025)


def test_a_bank_of_filters_fails_when_they_lose_their_digits():
    moving = kx.LinearDynamics([[1, 1], [0, 1]], 1e-4)
    model = kx.Model(kx.Gaussian([0, 0], 1e14), moving, kx.LinearSensor([[1, 0]], 0.01))
    method = kx.IMM(dynamics=[moving] * 2, transition=[[0.9, 0.1], [0.1, 0.9]])
    assert kx.filter(model, [0, 0.5, 1], method, throw=False).status.cause == "round_off"

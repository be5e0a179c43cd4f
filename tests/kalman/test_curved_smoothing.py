"""Smoothing in square roots, where states wrap or do not add."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kalmax as kx

from ..assertions import close


def test_a_flat_prior_on_an_angle_that_wraps():
    angles = 2.5 + 0.2 * np.arange(12) + 0.1 * np.random.default_rng(0).normal(size=12)
    turning, space = kx.LinearDynamics([[1, 1], [0, 1]], 0), kx.Angles(0)
    sensor = kx.LinearSensor([[1, 0]], 0.01, space=space)
    model = kx.Model(kx.Information.flat(2), turning, sensor, space=space)
    result = kx.smooth(model, np.angle(np.exp(1j * angles)))
    line = np.polyfit(np.arange(12), angles, 1)
    close(np.unwrap(result.mean[:, 0]), np.polyval(line, np.arange(12)))
    close(result.mean[:, 1], line[0])


@pytest.mark.thorough
def test_an_attitude_that_never_moves_is_the_same_at_every_row():
    axes = {"first": [1, 0, 0], "second": [0, 1, 0]}
    model = kx.Model(
        kx.Gaussian([1, 0, 0, 0], jnp.full(3, 0.09)),
        kx.Dynamics(lambda x, step: x, 0),
        {name: kx.models.direction_sensor(1e-6, axis) for name, axis in axes.items()},
        space=kx.Quaternion(0),
    )
    truth = Rotation.from_rotvec([0.2, -0.15, 0.2])
    ys = {name: np.full((4, 3), np.nan) for name in axes}
    ys["first"][1], ys["second"][3] = truth.inv().apply(list(axes.values()))
    method = kx.EKF(form="sqrt")
    mean = kx.smooth(model, ys, method).mean
    close(mean - mean[-1], 0, atol=1e-12)
    path = kx.sample_paths(jax.random.key(0), model, ys, method).states[0]
    close(path - path[-1], 0, atol=1e-12)

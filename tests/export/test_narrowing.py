"""A float export that reads the time, and so holds doubles."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmax as kx

from .harness import check_export


@pytest.mark.parametrize("pick", [jnp.maximum, jnp.minimum, lambda _, b: lax.round(b)])
def test_doubles_that_are_equal_as_floats(pick, tool, tmp_path):
    def move(x, step):
        return pick(x * np.float64(0.1), step.u * np.float64(0.3)) + 1e-6 * jnp.sin(step.t)

    model = kx.Model(kx.Gaussian(20, 0.0), kx.Dynamics(move, 1.0), kx.LinearSensor(1, 1))
    options = {"times": np.arange(2.0), "inputs": np.full((2, 1), 20 / 3), "dtype": "float32"}
    check_export(tmp_path, tool("gcc"), model, np.array([20.0, 2.0]), **options)

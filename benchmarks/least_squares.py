"""Nonlinear least squares against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import kalmax as kx

from .race import Race, Side


def landmark_fixes(count=10_000):
    """10,000 vmapped fixes from six ranges"""
    rng = np.random.default_rng(0)
    landmarks, start = rng.uniform(-100, 100, (6, 2)), np.zeros(2)
    places = rng.uniform(-20, 20, (count, 1, 2))
    ranges = np.linalg.norm(places - landmarks, axis=2) + rng.normal(0, 0.5, (count, 6))

    def ours(landmarks, ys):
        def fix(y):
            return kx.nonlinear_least_squares(
                lambda x: jnp.linalg.norm(x - landmarks, axis=1), start, y, 0.25
            ).mean

        return jax.vmap(fix)(ys)

    def residuals(x, y):
        return np.linalg.norm(x - landmarks, axis=1) - y

    def jacobian(x, y):
        return (x - landmarks) / np.linalg.norm(x - landmarks, axis=1, keepdims=True)

    def theirs():
        return np.array(
            [
                scipy.optimize.least_squares(residuals, start, jacobian, method="lm", args=(y,)).x
                for y in ranges
            ]
        )

    sides = Side(ours, (jnp.asarray(landmarks), jnp.asarray(ranges))), Side(theirs, jit=False)
    return Race(*sides, "SciPy", count, 30, tolerance=1e-5)

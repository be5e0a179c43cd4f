"""A rule of a user's own, through the public interface alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ...assertions import close
from ...oracle import Julier


@pytest.mark.parametrize("kappa", [1.0, -0.5])
def test_its_moments_are_the_weighted_sums_over_all_of_its_points(kappa):
    def f(x):  # It ignores x[2], whose points count all the same.
        return jnp.array([jnp.exp(x[0]) * x[1], jnp.sin(x[1])])

    mean, L = np.array([0.3, -1, 2]), np.array([[0.5, 0, 0], [0.2, 0.4, 0], [0.1, 0.3, 1]])
    points, weights = Julier(kappa).points(3)
    values = np.array([f(mean + L @ z) for z in points])
    offsets = values - weights @ values
    moments = kx.transform(f, kx.Gaussian(mean, L @ L.T), kx.SigmaPointFilter(Julier(kappa)))
    close(moments.mean, weights @ values)
    close(moments.cov, offsets.T * weights @ offsets)
    close(moments.cross_cov, L @ points.T * weights @ offsets)


@pytest.mark.slow
def test_a_negative_weight_in_a_factored_form_equals_the_ukf():
    dynamics = kx.Dynamics(lambda x, step: x + jnp.sin(x[::-1]) / 4, 0.1)
    model = kx.Model(kx.Gaussian([1, 0], 0.2), dynamics, kx.Sensor(lambda x, step: x[0] ** 2, 1))
    ours = kx.filter(model, [1, 2], kx.SigmaPointFilter(Julier(-0.5), form="sqrt"))
    theirs = kx.filter(model, [1, 2], kx.UKF(1, 0, -0.5))
    close(ours.mean, theirs.mean, atol=1e-12)
    close(ours.cov, theirs.cov, atol=1e-12)


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [
        ([[1], [-1]], [1, 1], "total weight is 2"),
        ([[2], [-2]], [0.5, 0.5], r"covariance is \[\[4"),
        ([[np.nan], [-1]], [0.5, 0.5], r"mean is \[nan"),
        ([1, -1], [0.5, 0.5], r"shape \(count, 1\)"),
    ],
)
def test_points_that_are_not_a_standard_normals_are_refused(points, weights, message):
    class Wrong(kx.AbstractSigmaPointRule):
        def points(self, n):
            return points, weights

    with pytest.raises(ValueError, match=message):
        kx.transform(jnp.sin, kx.Gaussian(0, 1), kx.SigmaPointFilter(Wrong()))
    with pytest.raises(TypeError, match="got the class Wrong"):
        kx.SigmaPointFilter(Wrong)


def test_settings_are_compiled_in():
    def variance(method):
        return kx.transform(lambda x: x**2, kx.Gaussian(1, 4), method).cov

    close(jax.jit(variance)(kx.SigmaPointFilter(Julier(np.float64(2)))), 48)
    close(jax.jit(variance)(kx.SigmaPointFilter(Julier(1))), 32)
    with pytest.raises(TypeError, match="concrete numbers"):
        jax.jit(lambda kappa: kx.SigmaPointFilter(Julier(kappa)))(1.0)


def test_a_second_set_of_weights_is_refused():
    class TwoSets(kx.AbstractSigmaPointRule):
        def points(self, n):
            return [[1], [-1]], [0.5, 0.5], [0.5, 0.5]

    with pytest.raises(TypeError, match="one weight for each"):
        kx.transform(jnp.sin, kx.Gaussian(0, 1), kx.SigmaPointFilter(TwoSets()))

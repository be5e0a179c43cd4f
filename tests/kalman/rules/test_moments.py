"""Each rule's moment transform, against exact moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import factorial2

import kalmax as kx

from ...assertions import close
from ...oracle import random_cov

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("method", "degree"),
    [
        (kx.EKF(), 1),
        (kx.SecondOrderEKF(), 3),
        (kx.UKF(), 3),
        (kx.UKF(alpha=0.01), 3),
        (kx.CKF(), 3),
        (kx.CDKF(), 3),
        (kx.MCKF(20), 2),
        (kx.GHKF(2), 3),
        (kx.GHKF(5), 9),
    ],
)
def test_means_are_exact_to_the_stated_degree_and_no_further(method, degree):
    powers = [(i, j) for i in range(degree + 2) for j in range(degree + 2 - i)]
    moment = [1.0] + [0.0 if p % 2 else factorial2(p - 1) for p in range(1, degree + 2)]

    def monomials(x):
        return jnp.stack([x[0] ** i * x[1] ** j for i, j in powers])

    means = kx.transform(monomials, kx.Gaussian([0, 0], 1), method, key=KEY).mean
    errors = np.abs(means - np.array([moment[i] * moment[j] for i, j in powers]))
    within = np.sum(powers, axis=1) <= degree
    assert errors[within].max() < 1e-9
    assert errors[~within].max() > 1e-3


@pytest.mark.parametrize("method", [kx.SecondOrderEKF(), kx.GHKF(3)])
def test_a_quadratic_and_its_regression(method):
    rng = np.random.default_rng(0)
    m, P, A = rng.normal(size=3), random_cov(rng, 3), random_cov(rng, 3)
    result = kx.transform(lambda x: x @ A @ x, kx.Gaussian(m, P), method)
    mean, slope, residual = m @ A @ m + np.trace(A @ P), 2 * A @ m, 2 * np.trace(A @ P @ A @ P)
    close(result.mean, mean)
    close(result.slope[0], slope)
    close(result.offset, mean - slope @ m)
    close(result.cross_cov[:, 0], P @ slope)
    close(result.residual_cov, residual)
    close(result.cov, slope @ P @ slope + residual)


@pytest.mark.parametrize("settings", [(1, 2, 0), (0.1, 2, 0), (1, 0, -1), (0.7, 0.2, 1)])
def test_the_unscented_transform_equals_filterpy(settings):
    from filterpy.kalman import MerweScaledSigmaPoints, unscented_transform

    def f(x):
        return x[:2] * jnp.exp(0.3 * x[2:])

    m, P = np.arange(1.0, 5), random_cov(np.random.default_rng(1), 4)
    points = MerweScaledSigmaPoints(4, *settings)
    mean, cov = unscented_transform(
        np.array(jax.vmap(f)(points.sigma_points(m, P))), points.Wm, points.Wc
    )
    result = kx.transform(f, kx.Gaussian(m, P), kx.UKF(*settings))
    close(result.mean, mean)
    close(result.cov, cov)


@pytest.mark.thorough
def test_negative_centre_weights_agree_across_forms():
    dynamics = kx.Dynamics(lambda x, s: x + 0.3 * jnp.sin(x[::-1]), 0.1)
    model = kx.Model(
        kx.Gaussian([1, 2], 0.5), dynamics, kx.Sensor(lambda x, s: x[0] * x[1] + x[0] ** 2, 1)
    )
    ys = [2, 3, 2]
    plain, *others = (
        kx.smooth(model, ys, kx.UKF(1, 0, -0.5, form=f)) for f in ("covariance", "sqrt", "ud")
    )
    for other in others:
        close(other.mean, plain.mean)
        close(other.cov, plain.cov)


@pytest.mark.parametrize(
    ("method", "mean_error", "cov_error"),
    [
        (kx.EKF(), 0.12, 0.06),
        (kx.SecondOrderEKF(), 0.01, 0.07),
        (kx.UKF(), 0.005, 0.03),
        (kx.CKF(), 0.005, 0.02),
        (kx.CDKF(), 0.001, 0.01),
        (kx.GHKF(7), 0.001, 0.001),
        (kx.MCKF(20_000), 0.003, 0.003),
    ],
)
def test_polar_to_cartesian_against_sampling(method, mean_error, cov_error):
    mean, std = np.array([1, np.pi / 3]), np.array([0.02, np.pi / 6])
    r, angle = np.random.default_rng(0).normal(mean, std, (2_000_000, 2)).T
    samples = np.stack([r * np.cos(angle), r * np.sin(angle)])

    def cartesian(x):
        return x[0] * jnp.array([jnp.cos(x[1]), jnp.sin(x[1])])

    result = kx.transform(cartesian, kx.Gaussian(mean, std**2), method, key=KEY)
    assert np.abs(result.mean - samples.mean(axis=1)).max() < mean_error
    assert np.abs(result.cov - np.cov(samples)).max() < cov_error

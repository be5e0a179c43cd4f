"""Shaping filters and discrete stand-ins, under methods that do not see them as a Gaussian one does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import kalmax as kx

from ..assertions import close
from ..oracle import scalar_model

KEY, YS = jax.random.key(0), np.array([1.0, 0.3, 1.4, 0.8])
DRIFT = kx.LinearDynamics(0.8, 0.5), kx.Gaussian(0, 1)


@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF()])
def test_a_nonlinear_sensor_still_sees_the_shaping_states(method):
    prior, sensor = kx.Gaussian([1, 0], 1), kx.Sensor(lambda x, step: jnp.sin(x[0]), 0.1)
    base = kx.Model(prior, kx.LinearDynamics(np.eye(2), 0.1), sensor)
    by_hand = kx.Model(
        kx.Gaussian([1, 0, 0], 1),
        kx.LinearDynamics(np.diag([1, 1, 0.8]), [0.1, 0.1, 0.5]),
        kx.Sensor(lambda x, step: jnp.sin(x[0]) + x[2], 0.1),
    )
    shaped = kx.add_shaping_filter(base, *DRIFT, into_sensor=1)
    close(kx.filter(shaped, YS, method).mean, kx.filter(by_hand, YS, method).mean, atol=1e-12)


@pytest.mark.parametrize("method", [kx.ParticleFilter(20_000), kx.EnKF(20_000)])
@pytest.mark.slow
def test_clouds_follow_a_shaping_filter(method):
    model = kx.add_shaping_filter(scalar_model(), *DRIFT, into_sensor=1, into_state=0.5)
    close(kx.filter(model, YS, method, key=KEY).mean, kx.filter(model, YS).mean, 0.05, atol=5e-2)


@pytest.mark.thorough
def test_particles_smooth_through_a_shaping_filter():
    model = kx.add_shaping_filter(scalar_model(), *DRIFT, into_sensor=1)
    smoothed = kx.smooth(model, YS, kx.ParticleFilter(4000, paths=4000), key=KEY)
    close(smoothed.mean, kx.smooth(model, YS).mean, 0.08, atol=8e-2)


@pytest.mark.parametrize("scheme", [pytest.param("exact", marks=pytest.mark.thorough), "euler"])
def test_each_point_takes_its_own_discretised_step(scheme):
    """Under `dx = -x^3 dt + (x - 2) dW`, a point at 2 starts without noise, and one at 1 does not."""
    exact = scheme == "exact"
    sde = kx.SDE(lambda x, step: -(x**3), 0 if exact else 1, noise_gain=lambda x, step: x[0] - 2)
    points = kx.Particles(np.repeat([2.0, 1.0], 2000))
    model = kx.Model(points, kx.discretize(sde, 1.0, scheme=scheme), kx.LinearSensor(1, 1))
    moved = kx.predict(model, points, kx.EnKF(4000), key=KEY).points.reshape(2, -1)
    close(moved[0], 2 / 3 if exact else -6, 1e-6)
    close(moved[1].std(), 0 if exact else 1, 0.05, atol=1e-12)


@pytest.mark.thorough
def test_a_gaussian_sum_branches_on_the_noises_within_a_wrapper():
    def shaped(Q, drift):
        extra = kx.LinearDynamics(0.8, drift), kx.Gaussian(0, 1)
        return kx.add_shaping_filter(scalar_model(Q=Q), *extra, into_sensor=1)

    model = shaped(kx.Mixture([0.9, 0.1], [0, 0], [1, 100]), kx.Mixture([0.3, 0.7], [0, 0], [2, 9]))
    weights = np.outer([0.9, 0.1], [0.3, 0.7])
    S = np.array([[3, 1.8], [1.8, 2.64]])
    heights = [
        [multivariate_normal(cov=S + np.diag([0, Q + drift])).pdf([1, 9]) for drift in (2, 9)]
        for Q in (1, 100)
    ]
    found = kx.log_likelihood(model, [1.0, 9.0], kx.MixtureFilter(max_components=4))
    close(found, np.log(np.sum(weights * heights)))


def test_what_a_wrapper_hides_is_refused():
    sensor = kx.Sensor(lambda x, v, step: x * (1 + v), [1.0], additive=False)
    model = kx.Model(kx.Gaussian(1, 1), kx.LinearDynamics(1, 1), sensor)
    with pytest.raises(ValueError, match="log_likelihood="):
        kx.filter(
            kx.add_shaping_filter(model, *DRIFT, into_sensor=1), YS, kx.ParticleFilter(9), key=KEY
        )


def test_markers_in_the_priors_of_a_shaped_model_are_learned():
    """With one reading, the best mean is that reading, and the best total variance its square error."""

    def shaped(own, extra):
        model = kx.Model(own, kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        once = kx.add_shaping_filter(model, DRIFT[0], extra, into_sensor=1)
        return kx.add_shaping_filter(once, *DRIFT, into_sensor=1)

    fit = kx.fit(shaped(kx.Gaussian(1, 2), kx.Gaussian(0, kx.learn.positive(1))), [5.0])
    close(fit.model.prior.cov, np.diag([2, 16 - 4, 1]), 1e-5, atol=1e-12)
    close(fit.model.prior.mean, [1, 0, 0], atol=1e-12)
    marked = shaped(kx.Gaussian(kx.learn.free(1.0), 2), kx.Gaussian(0, 1))
    free, fixed = kx.learn.partition(marked)
    slopes = jax.grad(lambda free: kx.log_likelihood(eqx.combine(free, fixed), [5.0]))(free)
    close(jax.tree.leaves(slopes), [[4 / 5]])

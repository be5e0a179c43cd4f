"""The Mixture and Particles beliefs, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import kalmax as kx

from ..assertions import close
from ..oracle import central_difference, random_cov

RNG = np.random.default_rng(0)
WEIGHTS, MEANS, COVS = np.array([0.5, 0.3, 0.2]), RNG.normal(size=(3, 2)), random_cov(RNG, 2, (3,))
PLANAR = kx.Mixture(10 * WEIGHTS, MEANS, COVS)


def density(x, means=MEANS):
    parts = zip(WEIGHTS, means, COVS, strict=True)
    return sum(w * stats.multivariate_normal(m, P).pdf(x) for w, m, P in parts)


def test_reference_moments():
    prior = kx.Mixture([0.4, 0.4, 0.2], [-1, 0, 1], [0.2, 0.5, 0.3])
    close(prior.mean, [-0.2])
    close(prior.cov, [[0.9]])
    close(kx.Mixture([0.25, 0.5, 0.25], [-0.9, 0, 0.9], [0.5, 0.1, 0.5]).std, [0.705**0.5])


def test_density_marginal_and_samples():
    x = np.random.default_rng(1).normal(size=(4, 5, 2))
    close(PLANAR.log_density(x), np.log(density(x)))

    def cdf(t):
        return stats.norm(MEANS[:, 1], COVS[:, 1, 1] ** 0.5).cdf(np.asarray(t)[..., None]) @ WEIGHTS

    slope = (cdf(0.3 + 1e-6) - cdf(0.3 - 1e-6)) / 2e-6
    close(np.exp(PLANAR.marginal(1).log_density(0.3)), slope, 1e-8)
    close(PLANAR.marginal(1, 0).cov, PLANAR.cov[::-1, ::-1])
    samples = np.asarray(PLANAR.sample(jax.random.key(0), (20_000,)))
    assert stats.kstest(samples[:, 1], cdf).pvalue > 0.01
    close(np.cov(samples.T), PLANAR.cov, 0.05, atol=5e-2)


@pytest.mark.slow
def test_mode_and_median_with_their_derivatives():
    def expected(shift):
        means = MEANS + np.outer([1, 0, -1], shift)
        exact = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-15}}
        peaks = [optimize.minimize(lambda x: -density(x, means), m, **exact) for m in means]
        marginals = [stats.norm(means[:, i], COVS[:, i, i] ** 0.5) for i in range(2)]
        median = [
            optimize.brentq(lambda t, m=m: m.cdf(t) @ WEIGHTS - 0.5, -9, 9) for m in marginals
        ]
        return np.concatenate([min(peaks, key=lambda peak: peak.fun).x, median])

    def summaries(shift):
        belief = kx.Mixture(WEIGHTS, MEANS + jnp.outer(jnp.array([1, 0, -1]), shift), COVS)
        return (jnp.concatenate([belief.mode(), belief.median()]),) * 2

    slopes, values = jax.jit(jax.jacfwd(summaries, has_aux=True))(np.zeros(2))
    close(values, expected(np.zeros(2)), 1e-6, atol=1e-6)
    close(slopes, central_difference(expected, np.zeros(2), 1e-3), 1e-4, atol=1e-4)


def test_uniform_is_flat_and_has_the_intervals_moments():
    for belief in kx.Mixture.uniform(2, 6, 100), kx.Mixture.uniform(2, 6, 100, std=0.03):
        close(belief.mean, [4])
        close(belief.cov, [[16 / 12]])
        close(np.exp(belief.log_density(np.linspace(2.2, 5.8, 77))), 0.25, 1e-3, atol=1e-3)
    close(belief.covs, 0.03**2)


def test_splitting_keeps_the_moments_and_the_shape():
    whole, direction = kx.Gaussian(MEANS[0], COVS[0]), np.array([2.0, -1.0])
    split = kx.Mixture.split(whole, direction, 25)
    close(split.mean, whole.mean)
    close(split.cov, whole.cov)
    close((split.means - MEANS[0]) @ np.array([1, 2]), 0, atol=1e-12)
    x = np.asarray(whole.sample(jax.random.key(0), (50,)))
    close(
        np.exp(split.log_density(x)),
        stats.multivariate_normal(MEANS[0], COVS[0]).pdf(x),
        3e-3,
        atol=3e-3,
    )
    close(kx.Mixture.split(PLANAR, direction).cov, PLANAR.cov)
    singular = kx.Gaussian(MEANS[0], np.diag([2.0, 0.0]))
    close(kx.Mixture.split(singular, direction, 25).cov, singular.cov, atol=1e-12)


def test_moments_respect_the_space():
    angles = kx.Mixture([1, 1], [3.1, -3.1], 0.01, space=kx.Angles(0))
    for belief, within in (
        (angles, 0.01),
        (kx.Particles([3.1, -3.1], [1, 1], space=kx.Angles(0)), 0),
    ):
        close(abs(belief.mean), [np.pi])
        close(belief.cov, [[within + (np.pi - 3.1) ** 2]])
    close(abs(angles.median()), [np.pi])
    turns = np.array([[np.cos(a / 2), np.sin(a / 2), 0, 0] for a in (0.2, 1.0)]) * [[1], [-1]]
    attitude = kx.Mixture([3, 1], turns, 0.01, space=kx.Quaternion())
    close(attitude.mean, [np.cos(0.2), np.sin(0.2), 0, 0], atol=1e-12)
    close(attitude.cov, np.diag([0.01 + 0.12, 0.01, 0.01]), atol=1e-12)


def test_a_gaussian_method_uses_the_moments_in_the_models_space():
    prior, noise = kx.Mixture([1, 1], [3.1, -3.1], 0.01), kx.Mixture([1, 1], [0.0, 0.2], 0.01)
    sensor = kx.LinearSensor(1.0, noise, space=kx.Angles(0))
    model = kx.Model(prior, kx.LinearDynamics(1.0, 1.0), sensor, space=kx.Angles(0))
    result, P = kx.filter(model, [3.0]), 0.01 + (np.pi - 3.1) ** 2
    close(result.mean, [[np.pi + P / (P + 0.02) * (2.9 - np.pi)]])


def test_an_ensemble_has_the_sample_covariance():
    close(kx.Particles(MEANS).cov, np.cov(MEANS.T))
    close(kx.Particles(MEANS, WEIGHTS).cov, np.cov(MEANS.T, aweights=WEIGHTS, bias=True))


def test_every_part_can_be_learned():
    covs = [kx.learn.covariance(P) for P in COVS]
    marked = kx.Mixture(kx.learn.positive(WEIGHTS), kx.learn.free(MEANS), covs)
    close(marked.cov, PLANAR.cov)
    assert sum(x.size for x in jax.tree.leaves(kx.learn.partition(marked)[0])) == 3 + 6 + 12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kx.Mixture([0, 0], [0, 1], 1), "sum to a positive"),
        (lambda: kx.Mixture([2, -1], [0, 1], 1), "not negative"),
        (lambda: kx.Mixture([1, np.nan], [0, 1], 1), "finite"),
        (lambda: kx.Mixture([1, 1, 1], [0, 1], 1), "weights must be a vector of 2"),
        (lambda: kx.Mixture([1, 1], [0, np.inf], 1), "means must be finite"),
        (lambda: kx.Mixture([1, 1], [0, 1], [1, -1]), "covs.*negative variance"),
        (lambda: kx.Mixture(WEIGHTS, MEANS, COVS[0]), "covs must have shape"),
        (lambda: kx.Mixture.uniform(1, 0, 5), "low first"),
        (lambda: kx.Mixture.uniform(0, 1, 10**7), "1,000,000"),
        (lambda: kx.Mixture.split(PLANAR, [0, 0]), "must not be zero"),
        (lambda: PLANAR.marginal(2), "from 0 to 1"),
        (lambda: PLANAR.log_density(np.zeros(3)), "last axis of 2"),
        (lambda: kx.Particles([0, 1], [0, 0]), "sum to a positive"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_mixtures_space_is_never_dropped():
    prior = kx.Mixture([0.5, 0.5], [3.1, -3.1], 0.01, space=kx.Angles(0))
    with pytest.raises(ValueError, match="space="):
        kx.Model(prior, kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
    assert np.abs(prior.sample(jax.random.key(0), (100,))).max() <= np.pi


def test_covs_that_could_be_read_two_ways_are_refused():
    with pytest.raises(ValueError, match="one matrix for all"):
        kx.Mixture([0.5, 0.5], [[0, 0], [5, 5]], np.diag([4, 9]))

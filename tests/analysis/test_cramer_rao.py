"""The bound with noises that are correlated, or have heavy tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import kalmax as kx

from ..assertions import close
from ..model.test_sensor_cov import SYSTEM, split
from ..oracle import System, central_difference, scalar_model

KEY = jax.random.key(0)


def test_noise_that_sensors_share():
    model, ys = split(SYSTEM)
    present = {name: ~np.isnan(y) for name, y in ys.items()}
    bound = kx.cramer_rao(KEY, model, trials=2, steps=5, present=present)
    close(bound.cov, SYSTEM.marginals(0)[1])


@pytest.mark.thorough
@pytest.mark.parametrize("leads", [True, False])
def test_noise_that_a_sensor_shares_with_the_process(leads):
    system = System.random(2, n=2, T=5, leads=leads, correlated=True)
    options = {"steps": 5, "present": ~np.isnan(system.ys), "t0": system.t0}
    close(kx.cramer_rao(KEY, system.model(), trials=2, **options).cov, system.marginals(0)[1])


@pytest.mark.thorough
def test_that_in_a_nonlinear_model_against_the_information_of_the_whole_path():
    noise = np.array([[0.5, 0.3], [0.3, 0.4]])
    dynamics = kx.Dynamics(lambda x, step: 2 * jnp.sin(x), 0.5)
    sensor = kx.Sensor(lambda x, step: x + x**2 / 4, 0.4)
    model = kx.Model(kx.Gaussian(0.5, 1), dynamics, sensor, cross_cov=0.3)
    rng = np.random.default_rng(0)
    x = 0.5 + rng.normal(size=200_000)
    information = np.diag([1.0, 0, 0, 0])
    for k in range(3):
        after = 2 * np.sin(x) + 0.5**0.5 * rng.normal(size=len(x))
        J = np.zeros((len(x), 2, 4))  # of both noises, in all the states
        J[:, 0, k], J[:, 0, k + 1], J[:, 1, k + 1] = -2 * np.cos(x), 1, -1 - after / 2
        information += np.mean(J.mT @ np.linalg.inv(noise) @ J, axis=0)
        x = after
    bound = kx.cramer_rao(KEY, model, trials=50_000, steps=3, t0=-1)
    close(bound.cov[-1], np.linalg.inv(information)[-1, -1], 0.02)


@pytest.mark.thorough
def test_heavy_tails_count_by_their_fisher_information():
    for dof in 1.0, 4.0:
        law = stats.t(dof, scale=2)

        def squared_score(v, law=law):
            return central_difference(law.logpdf, [v]).item() ** 2 * law.pdf(v)

        information = integrate.quad(squared_score, -np.inf, np.inf)[0]
        bound = kx.cramer_rao(KEY, scalar_model(Q=0.0, R=kx.StudentT(4.0, dof)), trials=2, steps=3)
        close(bound.cov[:, 0, 0], 1 / (1 + information * np.arange(1, 4)), 1e-6)


@pytest.mark.thorough
def test_an_information_prior_will_do_unless_it_is_flat():
    def bound(prior):
        model = kx.Model(prior, kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        return kx.cramer_rao(KEY, model, trials=2, steps=2, throw=False)

    close(bound(kx.Information([0.0], [[1.0]])).cov[:, 0, 0], [0.5, 0.6])
    assert bound(kx.Information.flat(1)).status.cause == "undetermined"

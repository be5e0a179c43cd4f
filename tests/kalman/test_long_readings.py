"""Many independent readings are taken one at a time, whatever the form."""

import jax
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close
from ..oracle import FORMS, System

SIZE = 41


def long_system():
    system = System.random(0, n=2, m=SIZE, T=3)
    variances = np.diag(system.R[0]).copy()
    variances[5] = 0
    return system.with_(R=np.tile(np.diag(variances), (3, 1, 1))), variances


def with_sensor(model, sensor):
    return kx.Model(model.prior, model.dynamics, sensor)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rule", [kx.EKF, kx.UKF])
@pytest.mark.thorough_except("EKF-covariance", "UKF-sqrt")
def test_against_brute_force(rule, form):
    system, variances = long_system()
    model = system.model(functions=True)
    model = with_sensor(model, kx.Sensor(model.sensor.h, variances))
    system.check_smoother(kx.smooth(model, system.ys, rule(form=form)), 1e-8)


@pytest.mark.parametrize("method", [kx.CKF(), kx.CKF(form="sqrt")])
@pytest.mark.thorough_except("method0")
def test_a_rules_residual_ties_the_elements_as_it_does_in_one_matrix(method):
    weights = np.random.default_rng(0).normal(size=(SIZE, 2))
    ys = np.random.default_rng(1).normal(size=(3, SIZE))

    def run(noise):
        sensor = kx.Sensor(lambda x, step: jax.numpy.sin(weights @ x), noise)
        return kx.filter(
            kx.Model(kx.Gaussian([0, 1], 1), kx.LinearDynamics(np.eye(2), 1), sensor), ys, method
        )

    apart, together = run(0.5), run(0.5 * np.eye(SIZE))
    for name in "mean", "cov", "nis", "log_likelihood":
        close(getattr(apart, name), getattr(together, name))


@pytest.mark.parametrize("method", [None, kx.KF(form="sqrt"), kx.EKF(iterations=2)])
def test_no_matrix_is_as_large_as_the_reading_squared(method):
    sensor = kx.LinearSensor(np.ones((1000, 4)), np.ones(1000), gate=kx.SigmaGate(4))
    model = kx.Model(kx.Gaussian(np.zeros(4), 1), kx.LinearDynamics(np.eye(4), 1), sensor)
    with kx.backend("xla"):
        lowered = jax.jit(lambda ys: kx.filter(model, ys, method).mean).lower(np.ones((1200, 1000)))
    assert "<1000x1000x" not in lowered.as_text() and "<1004x1004x" not in lowered.as_text()

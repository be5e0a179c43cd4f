"""Heavy tails, gates beside them, and underweighting, with points."""

import jax
import numpy as np
import pytest
from scipy import stats

import kalmax as kx

from ..assertions import close
from ..oracle import scalar_model
from .test_filters import KEY, METHODS


def read_by(sensor):
    return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), sensor)


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.thorough_except("ParticleFilter")
def test_a_gate_beside_student_t_judges_at_the_scale(kind):
    """The innovation's deviation at the scale is 2, so the gate stands at 6."""
    model = read_by(kx.LinearSensor(1, kx.StudentT(3, 2), gate=kx.SigmaGate(3)))
    result = kx.filter(model, [6.2, 5.8], kind(50_000), key=KEY)
    np.testing.assert_array_equal(result.used[:, 0], [False, True])
    close(result.nis[0], 6.2**2 / 4, 0.02)
    x = np.linspace(-10, 10, 2001)
    heights = 0.01 * stats.norm.pdf(x) * stats.t(2, x, 3**0.5).pdf(5.8)
    close(result.log_likelihood, np.log(heights.sum()), 0.01)
    close(result.mean[:, 0], [0, heights @ x / heights.sum()], 0, atol=0.02)


SENSORS = {
    "student": lambda H: kx.LinearSensor(H, kx.StudentT(0.5, 3)),
    "gated": lambda H: kx.LinearSensor(H, kx.StudentT(0.5, 3), gate=kx.SigmaGate(3)),
    "underweight": lambda H: kx.LinearSensor(H, 0.01, underweight=0.7),
}


@pytest.mark.parametrize("m", [2, 7])
@pytest.mark.parametrize("kind", SENSORS)
@pytest.mark.thorough_except("underweight-2")
def test_the_ensembles_mean_takes_the_kalman_filters_step(kind, m):
    rng = np.random.default_rng(0)
    members = kx.Particles(rng.normal(size=(6, 3)))
    sensors = {"a": SENSORS[kind](rng.normal(size=(m, 3))), "b": kx.LinearSensor([[1, 0, 1]], 1)}
    model = kx.Model(members, kx.LinearDynamics(np.eye(3), 1), sensors)
    y = {"a": np.r_[12, rng.normal(size=m - 1)], "b": 0.3}
    y["a"][3:4] = np.nan
    belief, report = kx.update(model, members, y, kx.EnKF(6), key=KEY)
    exact, expected = kx.update(model, members, y, kx.KF())
    close(belief.mean, exact.mean, 1e-7)
    close(report.log_likelihood, expected.log_likelihood, 1e-7)
    close(report.nis["a"], expected.nis["a"], 1e-7)
    close(report.innovation_cov["a"], expected.innovation_cov["a"], 1e-7)
    np.testing.assert_array_equal(report.used["a"], expected.used["a"])


@pytest.mark.thorough
def test_an_underweighted_ensemble_keeps_its_spread():
    sensor = kx.LinearSensor(1, 0.01, underweight=0.7)
    belief, _ = kx.update(read_by(sensor), kx.Gaussian(0, 1), 1.0, kx.EnKF(50_000), key=KEY)
    close(belief.cov[0, 0], 1 - 1 / (1 / 0.7 + 0.01), 0.02)


@pytest.mark.thorough
def test_an_ensemble_with_student_t_and_its_gradient_converge_to_the_kalman_filter():
    ys = np.array([0.5, 30, np.nan, 2.5])

    def figures(scale, method):
        result = kx.filter(scalar_model(R=kx.StudentT(scale, 3)), ys, method, key=KEY, throw=False)
        return result.log_likelihood, (result.mean, result.cov)

    ours, exact = (jax.grad(figures, has_aux=True)(0.5, m) for m in (kx.EnKF(50_000), kx.KF()))
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(exact), strict=True):
        close(a, b, 0.03, atol=0.01)


def test_an_ensemble_cannot_underweight_a_spread_that_holds_the_noise():
    sensor = kx.Sensor(lambda x, v, step: x + v, [1.0], additive=False, underweight=0.7)
    with pytest.raises(ValueError, match="spread holds both"):
        kx.filter(read_by(sensor), [1.0], kx.EnKF(9), key=KEY)

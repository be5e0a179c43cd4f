"""`batch_estimate` with noise that sensors share, and with heavy tails."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import kalmax as kx

from ..assertions import close
from ..model.test_sensor_cov import SYSTEM, split
from ..oracle import central_difference, random_cov

STILL = SYSTEM.with_(Q=0 * SYSTEM.Q)


def check_start(result, system):
    means, covs, _ = system.given(len(system.ys))
    close(result.mean, means[0])
    close(result.cov, covs[0, :, 0])


def test_shared_noise_gives_the_joint_posterior():
    check_start(kx.batch_estimate(*split(STILL)), STILL)


@pytest.mark.thorough
def test_a_gate_takes_out_one_of_the_sensors_that_share_noise():
    system = STILL.with_(
        ys=np.array(kx.simulate(jax.random.key(0), STILL.model(), steps=5).measurements)
    )
    model, ys = split(system, gate=kx.SigmaGate(4))
    system.ys[1, 2] = 1e3
    result = kx.batch_estimate(model, ys)
    system.ys[1, 2] = np.nan
    check_start(result, system)


F = np.array([[1, 0.1], [0, 1]])
SCALE = random_cov(np.random.default_rng(0), 2) / 10
PRIOR = stats.multivariate_normal([0, 0], 100 * np.eye(2))


def line(dof=3.0, gate=None):
    sensor = kx.LinearSensor(np.eye(2), kx.StudentT(SCALE, dof), gate=gate)
    return kx.Model(kx.Gaussian(PRIOR.mean, PRIOR.cov), kx.LinearDynamics(F, 0), sensor)


def path(x, rows):
    return np.stack([np.linalg.matrix_power(F, k) @ x for k in range(rows)])


def readings():
    ys = path([5.0, -2.0], 12) + stats.multivariate_t(None, SCALE, 3, seed=1).rvs(12)
    ys[2] += 40
    ys[4, 0] = ys[7] = np.nan
    return ys


def cost(x, ys, dof):
    total = PRIOR.logpdf(x)
    for residual in ys - path(x, len(ys)):
        keep = ~np.isnan(residual)
        if keep.any():
            total += stats.multivariate_t.logpdf(residual[keep], shape=SCALE[keep][:, keep], df=dof)
    return -total


def check_peak(result, ys, dof):
    def slope(x):
        return central_difference(lambda x: cost(x, ys, dof), x, 1e-4)

    peak = optimize.minimize(cost, [5.0, -2.0], (ys, dof), jac=lambda x, *_: slope(x), tol=1e-7).x
    close(result.mean, peak, 1e-6)
    close(result.cov, np.linalg.inv(central_difference(slope, peak, 1e-4)), 1e-4)


def test_heavy_tails_give_the_peak_of_the_posterior_and_its_curvature():
    for dof in 1.0, 3.0, 50.0:
        check_peak(kx.batch_estimate(line(dof), readings()), readings(), dof)


@pytest.mark.thorough
@pytest.mark.parametrize("gate", [kx.ChiSquareGate(0.999), kx.SigmaGate(3.5)])
def test_a_gate_judges_heavy_tails_by_their_scale(gate):
    ys = readings()
    ys[9, 1] += 3
    result = kx.batch_estimate(line(gate=gate), ys)
    residuals = ys - path(result.mean, len(ys))
    if isinstance(gate, kx.SigmaGate):
        passes = np.abs(residuals) < 3.5 * np.sqrt(np.diag(SCALE))
    else:
        passes = ~np.isnan(ys)
        for r, keep in zip(residuals, passes, strict=True):
            nis = r[keep] @ np.linalg.solve(SCALE[keep][:, keep], r[keep])
            keep &= nis < stats.chi2.ppf(0.999, keep.sum())
    assert not passes[2].any() and not passes[9, 1]
    np.testing.assert_array_equal(result.used, passes)
    check_peak(result, np.where(passes, ys, np.nan), 3.0)


def level(dtype=float):
    sensor = kx.LinearSensor(1, kx.StudentT(dtype(1), dtype(3)))
    return kx.Model(kx.Information.flat(1), kx.LinearDynamics(1, 0), sensor)


@pytest.mark.thorough
def test_an_outlier_at_the_start_does_not_capture_the_estimate():
    close(kx.batch_estimate(level(), [0, 1e3, 1e3 + 1, 1e3 - 1, 1e9]).mean, 1e3, 1e-5)
    close(kx.batch_estimate(level(), [7.0] * 5).mean, 7)


@pytest.mark.thorough
def test_the_saddle_between_two_peaks_is_no_estimate():
    assert kx.batch_estimate(level(), [-10, 10.0], throw=False).status.cause == "not_converged"


@pytest.mark.thorough
def test_the_covariance_is_honest_under_heavy_tails():
    ys = 20 + stats.t(3).rvs((2000, 40), random_state=0)
    results = jax.vmap(lambda ys: kx.batch_estimate(level(), ys, throw=False))(ys)
    assert results.ok.all()
    close(np.mean(((results.mean - 20) / results.std) ** 2), 1, 0.1)


@pytest.mark.thorough
def test_the_slope_in_the_degrees_of_freedom():
    def estimate(dof):
        result = kx.batch_estimate(line(dof[0]), readings())
        return jax.numpy.append(result.mean, result.std)

    close(jax.jacrev(estimate)(np.array([3.0])), central_difference(estimate, [3.0]), 1e-5)

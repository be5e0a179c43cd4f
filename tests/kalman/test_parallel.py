"""What the associative scans take beyond a plain linear model."""

import jax
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close
from ..oracle import System, central_difference, scalar_model


@pytest.mark.thorough_except("True")
@pytest.mark.parametrize("leads", [True, False])
def test_noise_that_a_sensor_shares_with_the_process(leads):
    system = System.random(2, n=2, T=5, leads=leads, correlated=True)
    system.check_smoother(kx.smooth(system.model(), system.ys, t0=system.t0, parallel=True))


@pytest.mark.thorough
@pytest.mark.parametrize("leads", [True, False])
def test_the_filter_and_an_iterated_smoother_take_it_too(leads):
    system = System.random(2, n=2, T=5, leads=leads, correlated=True)
    options = {"t0": system.t0, "parallel": True}
    system.check_filter(kx.filter(system.model(), system.ys, **options))
    system.check_smoother(
        kx.smooth(system.model(functions=True), system.ys, iterations=2, **options)
    )


@pytest.mark.thorough
def test_its_slope_and_its_failure():
    ys = np.array([1.0, np.nan, -0.5, 2.0])

    def result(C):
        return kx.filter(scalar_model(cross_cov=C[0]), ys, parallel=True, throw=False)

    def exact(C):
        return kx.log_likelihood(scalar_model(cross_cov=C[0]), ys)

    slope = jax.grad(lambda C: result(C).log_likelihood)(np.array([0.4]))
    close(slope, central_difference(exact, [0.4]), 1e-6)
    assert result([1.5]).status.cause == "cross_cov"


def long_hand(system, fading, gain):
    """Filtered moments for any gain, from the textbook."""
    m, P, means, covs = system.m0, system.P0, [], []
    for k, y in enumerate(system.ys):
        F, keep, C = system.F[k], ~np.isnan(y), 0 * system.C[k]
        if k or system.leads:
            m, P, C = F @ m + system.b[k], fading**2 * F @ P @ F.T + system.Q[k], system.C[k]
        H, R, C = system.H[k][keep], system.R[k][keep][:, keep], C[:, keep]
        S, shared = H @ P @ H.T + R + H @ C + C.T @ H.T, P @ H.T + C
        K = shared @ np.linalg.inv(S) if gain is None else gain[:, keep]
        m = m + K @ (y[keep] - H @ m - system.d[k][keep])
        P = P - K @ shared.T - shared @ K.T + K @ S @ K.T
        means.append(m)
        covs.append(P)
    return np.stack(means), np.stack(covs)


@pytest.mark.thorough
@pytest.mark.parametrize("leads", [True, False])
@pytest.mark.parametrize(
    "gain", [None, np.array([[0.3, 0.1], [-0.2, 0.4]])], ids=["fading", "fixed"]
)
def test_fading_and_a_fixed_gain(gain, leads):
    system = System.random(2, n=2, T=5, leads=leads, correlated=True)
    method = kx.KF(fading=1.2) if gain is None else kx.FixedGain(gain)
    arguments = system.model(), system.ys, method
    result = kx.filter(*arguments, t0=system.t0, parallel=True)
    mean, cov = long_hand(system, 1.2 if gain is None else 1, gain)
    close(result.mean, mean)
    close(result.cov, cov)
    if leads:
        ours, theirs = (kx.smooth(*arguments, t0=-1, parallel=each) for each in (True, False))
        close(ours.mean, theirs.mean)
        close(ours.cov, theirs.cov)


@pytest.mark.thorough
def test_the_sequential_form():
    system = System.random(2, n=2, T=5)
    method = kx.KF(form="sequential")
    system.check_smoother(kx.smooth(system.model(), system.ys, method, parallel=True))


def test_a_factored_form_is_refused():
    with pytest.raises(ValueError, match="digits that a factor keeps"):
        kx.filter(scalar_model(), [1.0], kx.KF(form="sqrt"), parallel=True)

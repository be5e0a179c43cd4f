"""Fixed lags, sampled paths and parallel scans."""

import jax
import numpy as np
import pytest

import kalmax as kx
from kalmax._kalman.parallel import joined

from ..assertions import close
from ..oracle import System, central_difference, scalar_model

SYSTEM = System.random(5)


@pytest.mark.parametrize(
    ("lag", "form"), [(0, "covariance"), (2, "sqrt"), (1, "information"), (50, "covariance")]
)
@pytest.mark.thorough_except("2-sqrt")
def test_fixed_lag(lag, form):
    result = kx.smooth(SYSTEM.model(), SYSTEM.ys, kx.KF(form=form), lag=lag)
    mean, cov = SYSTEM.marginals(lag)
    close(result.mean, mean)
    close(result.cov, cov)
    close(result.lag_one_cov, [SYSTEM.given(k + 1 + max(lag, 1))[1][k + 1, :, k] for k in range(5)])


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
def test_sampled_paths_have_the_joint_posterior(form):
    paths = kx.sample_paths(
        jax.random.key(0), SYSTEM.model(), SYSTEM.ys, kx.KF(form=form), paths=20_000
    )
    mean, cov, _ = SYSTEM.given(6)
    factor = np.linalg.cholesky(cov.reshape(18, 18))
    whitened = np.linalg.solve(factor, (paths.states - mean).reshape(-1, 18).T)
    close(whitened.mean(axis=1), 0, 0.03, atol=3e-2)
    close(np.cov(whitened), np.eye(18), 0.04, atol=4e-2)


def test_one_row_can_be_smoothed():
    system = System.random(0, T=1)
    system.check_smoother(kx.smooth(system.model(), system.ys))


@pytest.mark.parametrize("leads", [False, True])
@pytest.mark.slow
def test_parallel_scans(leads):
    system = System.random(6, n=2, T=5, leads=leads)
    system.F[0] *= 1 if leads else np.nan
    if leads:
        system.check_filter(kx.filter(system.model(), system.ys, parallel=True, t0=-1))
    else:
        system.check_smoother(kx.smooth(system.model(), system.ys, parallel=True))


@pytest.mark.slow
def test_gradient_of_a_parallel_scan():
    system = System.random(6, n=1, m=1, T=3)

    def ours(x):
        return kx.filter(
            system.with_(Q=x[0] * system.Q).model(), system.ys, parallel=True
        ).log_likelihood

    expected = central_difference(lambda x: system.with_(Q=x[0] * system.Q).log_likelihood(), [1.0])
    close(jax.jit(jax.grad(ours))(np.ones(1)), expected, 1e-7)


@pytest.mark.slow
def test_parallel_far_from_the_origin_is_right_or_fails():
    def both(r):
        dynamics = kx.models.constant_acceleration(r / 100, dims=1)
        prior = kx.Gaussian([6.4e6, 1, 0], 1e4)
        model = kx.Model(prior, dynamics, kx.LinearSensor([[1, 0, 0]], r))
        ys = 6.4e6 + np.arange(200) + r**0.5 * np.random.default_rng(0).normal(size=200)
        return kx.filter(model, ys, kx.KF(form="sqrt")), kx.filter(
            model, ys, parallel=True, throw=False
        )

    plain, parallel = both(1e-4)
    close((parallel.mean - plain.mean) / plain.std, 0 * plain.mean, 1e-4, atol=1e-5)
    assert both(1e-11)[1].status.cause == "round_off"


def test_a_scan_that_disagrees_with_a_rows_own_step_fails(monkeypatch):
    def spoilt(first, second):
        both = joined(first, second)
        return both._replace(C=1.2 * both.C)

    monkeypatch.setattr("kalmax._kalman.parallel.joined", spoilt)
    assert kx.filter(scalar_model(), np.ones(11), parallel=True, throw=False).status.cause == "scan"


@pytest.mark.parametrize("form", ["sqrt", "ud"])
def test_round_off_in_a_singular_prediction_is_not_smoothed(form):
    for seed in range(40):
        rng, system = np.random.default_rng(seed), System.random(seed, m=1)
        F = rng.normal(size=(3, 2)) @ rng.normal(size=(2, 3)) / 2
        gain = F @ rng.normal(size=(3, 1))
        system = system.with_(F=np.tile(F, (6, 1, 1)), Q=np.tile(gain @ gain.T, (6, 1, 1)))
        close(kx.smooth(system.model(), system.ys, kx.KF(form=form)).mean, system.given(6)[0], 1e-6)

"""Fixed lags, sampled paths, parallel scans, and priors that know nothing."""

import jax
import numpy as np
import pytest

import kalmax as kx

from .oracle import System, central_difference, close

SYSTEM = System.random(5)


@pytest.mark.parametrize(
    ("lag", "form"), [(0, "covariance"), (2, "sqrt"), (1, "information"), (50, "covariance")]
)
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
    close(whitened.mean(axis=1), 0, 0.03)
    close(np.cov(whitened), np.eye(18), 0.04)


def test_one_row_can_be_smoothed():
    system = System.random(0, T=1)
    system.check_smoother(kx.smooth(system.model(), system.ys))


@pytest.mark.parametrize("leads", [False, True])
def test_parallel_scans(leads):
    system = System.random(6, n=2, T=5, leads=leads)
    system.F[0] *= 1 if leads else np.nan
    if leads:
        system.check_filter(kx.filter(system.model(), system.ys, parallel=True, t0=-1))
    else:
        system.check_smoother(kx.smooth(system.model(), system.ys, parallel=True))


def test_gradient_of_a_parallel_scan():
    system = System.random(6, n=1, m=1, T=3)

    def ours(x):
        return kx.filter(
            system.with_(Q=x[0] * system.Q).model(), system.ys, parallel=True
        ).log_likelihood

    expected = central_difference(lambda x: system.with_(Q=x[0] * system.Q).log_likelihood(), [1.0])
    close(jax.jit(jax.grad(ours))(np.ones(1)), expected, 1e-7)


def with_prior(model, prior):
    return kx.Model(prior, model.dynamics, model.sensor)


@pytest.mark.parametrize("functions", [False, True])
def test_flat_and_partial_priors_are_the_limit_of_wide_ones(functions):
    system = System.random(7, m=1, T=8)
    system = system.with_(Q=system.Q * np.diag([1, 0, 0]), ys=np.arange(8.0)[:, None] % 3)
    direction = np.array([1.0, 2, 0]) / 5**0.5
    for known in 0, 1:
        Y, wide = known * 2 * np.outer(direction, direction), 1e7
        unknown = np.eye(3) - known * np.outer(direction, direction)
        limit = system.with_(m0=known * direction, P0=np.linalg.pinv(Y) + wide * unknown)
        model = with_prior(system.model(functions), kx.Information(Y @ direction, Y))
        result = kx.smooth(model, system.ys, kx.CKF(form="information"))
        mean, cov, log_likelihood = limit.given(8)
        close(result.mean, mean, 1e-4)
        close(result.cov, cov[range(8), :, range(8)], 1e-4)
        close(result.filtered.mean, limit.marginals(0)[0], 1e-4)
        close(result.filtered.log_likelihood, log_likelihood + (3 - known) / 2 * np.log(wide), 1e-5)
        assert np.isinf(result.filtered.std).any(axis=1).tolist() == [
            k < 2 - known for k in range(8)
        ]
        close(result.filtered.final.matrix @ result.filtered.cov[-1], np.eye(3), 1e-8)


def test_sensors_add_their_information_and_chunks_keep_the_diffuse_likelihood():
    model = kx.Model(
        kx.Information.flat(2), kx.LinearDynamics([[1, 3], [0, 2]], 1), kx.LinearSensor([[2, 0]], 4)
    )
    first = kx.filter(model, [6])
    close(first.final.matrix, [[1, 0], [0, 0]])
    close(first.final.vector, [3, 0])
    np.testing.assert_array_equal(first.std[0], [1, np.inf])
    second = kx.filter(with_prior(model, first.final), [1, 2], t0=0, k0=1)
    close(first.log_likelihood + second.log_likelihood, kx.log_likelihood(model, [6, 1, 2]))
    assert (
        kx.sample_paths(jax.random.key(0), model, [6], throw=False).status.cause == "undetermined"
    )

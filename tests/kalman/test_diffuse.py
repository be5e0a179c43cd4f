"""Priors that know nothing, or only some directions."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import kalmax as kx

from ..assertions import close
from ..oracle import System, central_difference


def with_prior(model, prior):
    return kx.Model(prior, model.dynamics, model.sensor)


@pytest.mark.parametrize("functions", [False, True])
@pytest.mark.thorough_except("False")
@pytest.mark.slow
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
        close(result.filtered.final.matrix @ result.filtered.cov[-1], np.eye(3), 1e-8, atol=1e-12)


@pytest.mark.thorough
def test_sensors_add_their_information_and_chunks_keep_the_diffuse_likelihood():
    model = kx.Model(
        kx.Information.flat(2), kx.LinearDynamics([[1, 3], [0, 2]], 1), kx.LinearSensor([[2, 0]], 4)
    )
    first = kx.filter(model, [6])
    close(first.final.matrix, [[1, 0], [0, 0]], atol=1e-12)
    close(first.final.vector, [3, 0], atol=1e-12)
    np.testing.assert_array_equal(first.std[0], [1, np.inf])
    second = kx.filter(with_prior(model, first.final), [1, 2], t0=0, k0=1)
    close(first.log_likelihood + second.log_likelihood, kx.log_likelihood(model, [6, 1, 2]))
    assert (
        kx.sample_paths(jax.random.key(0), model, [6], throw=False).status.cause == "undetermined"
    )


def regression(F, Q, h, ys):
    """Smoothed means, deviations and the likelihood, by least squares on the first state and noises."""
    T, n = len(ys), len(F)
    maps = [np.eye(n, n * T)]
    for k in range(1, T):
        maps.append(F @ maps[-1] + np.sqrt(Q) @ np.eye(n, n * T, n * k))
    maps, seen = np.array(maps), ~np.isnan(ys)
    rows = np.vstack([h @ maps[seen], block_diag(np.zeros((0, n)), np.eye(n * T - n))])
    target = np.concatenate([ys[seen], np.zeros(n * T - n)])
    basis, U = np.linalg.qr(rows)
    factors, z = maps @ np.linalg.inv(U), basis.T @ target
    cost = np.sum((target - basis @ z) ** 2) + seen.sum() * np.log(2 * np.pi)
    return factors @ z, np.linalg.norm(factors, axis=2), -cost / 2 - np.log(abs(np.diag(U))).sum()


def season(period, harmonics, level, rows, dtype=None):
    noises = {"level": level, "slope": level / 100, "season": level / 10, "noise": 1.0}
    prior = kx.Information.flat(2 + 2 * harmonics, dtype)
    model = kx.models.trend_and_season(period, harmonics=harmonics, prior=prior, **noises)
    wave = 10 + 3 * np.sin(2 * np.pi * np.arange(rows) / period)
    return model, (wave + np.random.default_rng(0).normal(size=rows)).astype(dtype)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("level", [0.0, 0.1])
@pytest.mark.parametrize("period", [12, 16, 48, 52.18, 168])
@pytest.mark.thorough_except("12-0.0-False")
@pytest.mark.slow
def test_harmonics_that_the_first_rows_barely_tell_apart(period, level, gaps):
    model, ys = season(period, 4, level, 120)
    if gaps:
        ys[[1, 3, 4, 7, 30]] = np.nan
    F, Q, H = map(np.asarray, (model.dynamics.F, model.dynamics.noise(None), model.sensor.H))
    mean, std, log_likelihood = regression(F, np.diag(Q), H[0], ys)
    result = kx.smooth(model, ys)
    close((result.mean - mean) / std, 0 * mean, 1e-3, atol=1e-11)
    close(result.std / std, 1 + 0 * std, 1e-3)
    close(result.filtered.log_likelihood, log_likelihood, 1e-6)


@pytest.mark.thorough
def test_a_start_that_is_ill_conditioned_for_the_precision():
    single, double = (kx.filter(*season(24, 6, 0.0, 120, dtype)) for dtype in (np.float32, float))
    close((single.mean - double.mean)[24:] / double.std[24:], 0, 0.05, atol=1e-3)
    close(single.std[24:] / double.std[24:], 1, 0.025)


def flat_model(F, H, Q=0.0, R=1.0, dtype=None):
    prior = kx.Information.flat(len(F), dtype)
    return kx.Model(prior, kx.LinearDynamics(F, Q), kx.LinearSensor(H, R))


def test_a_regression_on_epoch_seconds():
    H = np.stack([np.ones(6), 1.7e9 + 86400 * np.arange(6)], axis=1)[:, None]
    result = kx.filter(flat_model(np.eye(2), kx.PerRow(H)), [1, 3, 2, 5, 4, 7])
    close(86400 * result.mean[-1, 1], 18 / 17.5)
    close(86400 * result.std[-1, 1], 17.5**-0.5)


@pytest.mark.parametrize(("ratio", "dtype"), [(3e8, np.float64), (2000, np.float32)])
@pytest.mark.thorough
def test_states_in_very_different_units(ratio, dtype):
    result = kx.filter(flat_model(np.eye(2), [[1, ratio], [-1, ratio]], dtype=dtype), [[1, 3]])
    close(result.mean[0, 0], -1, 1e-6)
    close(result.std[0, 0], 0.5**0.5, 1e-6)


@pytest.mark.thorough
def test_gradients_at_zeros():
    @jax.jit
    @jax.grad
    def slopes(ab, ys):
        F, H = (np.eye(2) + each * np.eye(2, k=1) for each in ab)
        return kx.log_likelihood(flat_model(F, H, 1.0), ys)

    close(slopes(np.zeros(2), np.array([[1, np.nan], [3, 5]]))[0], 10 / 3)
    close(slopes(np.zeros(2), np.array([[1.0, 2], [3, 5]]))[1], 2 / 3)


def test_exact_readings():
    close(kx.log_likelihood(flat_model(np.eye(1), 1, 1.0, 0.0), [1, 2, 4]), -5.256816, 1e-6)


def test_what_is_determined_stays_so_beside_what_never_is():
    F, H = [[1, 2, 0], [0, 1, 0], [0, 0, 1]], [[0.75, 0, -1]]
    std = kx.filter(flat_model(F, H, [0.1, 0.14, 0.56], 0.14), np.sin(np.arange(200))).std
    assert (np.isinf(std[1:]) == np.array([True, False, True])).all()


@pytest.mark.thorough
def test_a_rounded_cosine_does_no_harm():
    ys, cos = np.array([1.0, np.nan, -2, 3, 1, -2]), np.cos(np.pi / 2)
    rounded, exact = (
        kx.smooth(
            kx.Model(
                kx.Information.flat(2),
                kx.LinearDynamics([[c, 1.0], [-1.0, c]], 0.1),
                kx.LinearSensor([[1, 0]], 1),
            ),
            ys,
        )
        for c in (cos, 0.0)
    )
    close(rounded.mean, exact.mean)
    close(rounded.filtered.log_likelihood, exact.filtered.log_likelihood)
    close(rounded.filtered.std[3:], exact.filtered.std[3:])
    assert rounded.filtered.std[2, 1] > 1e15


@pytest.mark.parametrize("leads", [False, True])
@pytest.mark.thorough
def test_cross_cov_under_a_flat_prior(leads):
    system = System.random(2, m=1, T=9, leads=leads, correlated=True)
    system = system.with_(ys=np.arange(9.0)[:, None] % 3, m0=np.zeros(3), P0=np.zeros((3, 3)))
    model = system.model()
    model = kx.Model(
        kx.Information.flat(3), model.dynamics, model.sensor, cross_cov=model.cross_cov
    )
    result = kx.smooth(model, system.ys, t0=system.t0)
    # Given the start, the joint Gaussian is proper; generalised least squares then finds the start.
    (mean, cov, log_likelihood), (expected, joint) = system.given(9), system.joint()
    starts = [system.with_(m0=m0) for m0 in np.eye(3)]
    B = np.stack([(start.joint()[0] - expected)[27:] for start in starts], axis=1)
    G = np.stack([start.given(9)[0] - mean for start in starts], axis=2)
    weighted = np.linalg.solve(joint[27:, 27:], B).T
    Y = weighted @ B
    start = np.linalg.solve(Y, weighted @ (system.ys.ravel() - expected[27:]))
    close(result.mean, mean + G @ start)
    close(result.cov, cov[range(9), :, range(9)] + G @ np.linalg.inv(Y) @ G.mT)
    gained = (start @ Y @ start - np.linalg.slogdet(Y)[1]) / 2
    close(result.filtered.log_likelihood, log_likelihood + gained)


@pytest.mark.thorough
def test_a_consider_state_needs_a_prior():
    parts = kx.LinearDynamics([[1, 1], [0, 1]], 1), kx.LinearSensor([[1, 0]], 1)
    method, ys = kx.KF(form="information", consider=[1]), [1, 3, 4, 7]
    with pytest.raises(kx.NumericalError, match="consider state is unknown"):
        kx.filter(kx.Model(kx.Information.flat(2), *parts), ys, method)
    partial = kx.filter(kx.Model(kx.Information([0, 0], [0, 0.5]), *parts), ys, method)
    wide = kx.filter(kx.Model(kx.Gaussian([0, 0], [1e9, 2]), *parts), ys, kx.KF(consider=[1]))
    close(partial.mean, wide.mean, 1e-6, atol=1e-12)
    close(partial.cov, wide.cov, 1e-6, atol=1e-12)


@pytest.mark.parametrize("ys", [[1.0, np.nan, 4, 3, 7], [0.0, 0, 0, 0, 0]])
@pytest.mark.thorough
def test_two_derivatives_through_the_diffuse_rows(ys):
    @jax.jit
    def score(point):
        x = point[0]
        dynamics = kx.LinearDynamics(x * np.array([[1, 1], [0, 0.9]]), x**2)
        model = kx.Model(kx.Information.flat(2), dynamics, kx.LinearSensor([[1, 0.5]], 2 * x))
        result = kx.smooth(model, np.array(ys) + (x - 0.8) * np.arange(5) ** 2)
        return result.filtered.log_likelihood + result.mean[0, 1] + result.std[0, 0]

    slope, at = jax.jit(jax.grad(score)), np.array([0.8])
    close(slope(at), central_difference(score, at), 1e-6)
    close(jax.jacfwd(slope)(at), central_difference(slope, at), 1e-6)


@pytest.mark.parametrize("gaps", [19, 300])
def test_leading_gaps_leave_a_flat_prior_flat(gaps):
    F, ys = np.array([[1.1, -0.18], [1, 0]]), np.array([1.0, 3, 2, 5, 4, 7])
    mean, std, log_likelihood = regression(F, np.diag([0.1, 0.01]), np.array([1.0, 0]), ys)
    model = flat_model(F, [[1, 0]], [0.1, 0.01])
    result = kx.filter(model, np.concatenate([np.full(gaps, np.nan), ys]))
    close(result.mean[-1], [4.131262, 4.181824], 1e-6)
    close(result.mean[-1], mean[-1])
    close(result.std[-1], std[-1])
    close(result.log_likelihood, log_likelihood - gaps * np.log(np.linalg.det(F)))


@pytest.mark.parametrize(("F", "gaps"), [(0.5, 600), (0.5, 3000), (2.0, 3000)])
def test_a_mode_that_leaves_the_range_of_floats_before_it_is_read(F, gaps):
    result = kx.filter(flat_model([[F]], 1, 1.0), [np.nan] * gaps + [3] + [np.nan] * (3000 - gaps))
    close([result.mean[gaps, 0], result.std[gaps, 0]], [3, 1])
    close(result.log_likelihood, -gaps * np.log(F) - np.log(2 * np.pi) / 2)


@pytest.mark.parametrize(
    "mixing", [np.eye(2), np.array([[1, 0.5], [-2, 1]])], ids=["apart", "mixed"]
)
def test_a_decaying_mode_that_is_never_read_stays_unknown(mixing):
    back = np.linalg.inv(mixing)
    model = flat_model(mixing @ np.diag([1, 0.5]) @ back, back[:1], mixing @ mixing.T)
    result = kx.smooth(model, np.ones(1100))
    alone = kx.smooth(flat_model([[1.0]], 1, 1.0), np.ones(1100))
    for std in result.std, result.filtered.std:
        assert (np.isinf(std) == (mixing[:, 1] != 0)).all()
    close(result.mean @ back[0], alone.mean[:, 0])
    close(result.log_likelihood, alone.log_likelihood - np.log(np.linalg.norm(back[0])))

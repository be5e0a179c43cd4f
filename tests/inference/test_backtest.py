"""Backtests, against brute force and against forecasts from a log that is cut short."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close, close_with_gaps
from ..oracle import FORMS, System, central_difference, scalar_model

NAN = np.nan
YS = np.array([0.3, -0.4, NAN, 1.2, 0.8, 2.0, 1.1])
KEY = jax.random.key(0)


def brute_force(system, horizon):
    (T, m), n = system.ys.shape, len(system.m0)
    mean, cov = system.joint()
    mean, cov, ys = mean[T * n :], cov[T * n :, T * n :], system.ys.ravel()
    means, covs = np.full((T, horizon, m), NAN), np.full((T, horizon, m, m), NAN)
    errors = means.copy()
    for k in range(T):
        seen = np.flatnonzero(~np.isnan(ys[: (k + 1) * m]))
        K = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
        given, spread = mean + K @ (ys - mean)[seen], cov - K @ cov[seen]
        for j in range(min(horizon, T - k - 1)):
            row = slice((k + j + 1) * m, (k + j + 2) * m)
            means[k, j], covs[k, j], errors[k, j] = given[row], spread[row, row], (ys - given)[row]
    return means, covs, errors


@pytest.mark.thorough_except("True-covariance")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("harder", [False, True])
def test_it_equals_brute_force(form, harder):
    system = System.random(1, T=8, leads=harder, correlated=harder)
    found = kx.backtest(
        system.model(), system.ys, kx.KF(form=form), horizon=3, level=0.5, t0=system.t0
    )
    mean, cov, error = brute_force(system, 3)
    close_with_gaps(found.measurement_mean, mean)
    close_with_gaps(found.measurement_cov, cov)
    close_with_gaps(found.error, error)
    close(found.rmse, np.sqrt(np.nanmean(error**2, axis=0)))
    close(found.count, np.sum(~np.isnan(error), axis=0))
    within = np.abs(error) < 0.67448975 * np.sqrt(np.diagonal(cov, axis1=2, axis2=3))
    close(found.coverage, within.sum(axis=0) / found.count)


METHODS = {
    "EKF": kx.EKF(),
    "UKF": kx.UKF(form="sqrt"),
    "MCKF": kx.MCKF(30),
    "EnKF": kx.EnKF(30),
    "particles": kx.ParticleFilter(200),
    "mixture": kx.MixtureFilter(kx.EKF()),
    "IMM": kx.IMM(
        dynamics=[kx.LinearDynamics(1, 0.1), kx.LinearDynamics(0.5, 1)],
        transition=[[0.9, 0.1], [0.2, 0.8]],
    ),
}


@pytest.mark.thorough_except("EKF")
@pytest.mark.parametrize("name", METHODS)
def test_it_equals_a_forecast_from_a_shorter_log(name):
    dynamics = kx.Dynamics(lambda x, s: jnp.sin(x) + s.dt * s.u + 0.01 * s.k, lambda s: s.dt)
    sensors = {
        "far": kx.Sensor(lambda x, s: x + 0.1 * x**2 + 0.1 * s.t, 0.5, gate=kx.SigmaGate(5)),
        "angle": kx.LinearSensor(0.2, 0.3, offset=3.0, space=kx.Angles(0)),
    }
    model, method = kx.Model(kx.Gaussian(0, 1), dynamics, sensors), METHODS[name]
    ys = {"far": YS, "angle": np.full(7, -3.1)}
    t, u = np.array([0, 0.5, 0.7, 1.5, 2, 2.2, 3]), np.linspace(-1, 1, 7)
    found = kx.backtest(model, ys, method, horizon=3, times=t, inputs=u, t0=-1, k0=5, key=KEY)
    past = {name: y[:4] for name, y in ys.items()}
    result = kx.filter(model, past, method, times=t[:4], inputs=u[:4], t0=-1, k0=5, key=KEY)
    ahead = kx.forecast(model, result, method, times=t[4:], inputs=u[4:], key=KEY)
    for sensor in sensors:
        close(found.measurement_mean[sensor][3], ahead.measurement_mean[sensor])
        close(found.measurement_cov[sensor][3], ahead.measurement_cov[sensor])
    turn = (-3.1 - ahead.measurement_mean["angle"] + np.pi) % (2 * np.pi) - np.pi
    close(found.error["angle"][3], turn)
    assert "angle RMSE" in str(found) and "<table>" in found._repr_html_()


@pytest.mark.thorough
def test_what_a_flat_prior_cannot_predict_is_not_scored():
    dynamics = kx.LinearDynamics([[1, 1], [0, 1]], [0.1, 0.1])
    model = kx.Model(kx.Information.flat(2), dynamics, kx.LinearSensor([[1, 0]], 1))
    found = kx.backtest(model, 100 + 3.0 * np.arange(6), horizon=2)
    assert np.isinf(found.measurement_cov[0]).all() and np.isnan(found.error[0]).all()
    close(found.rmse, 0, atol=1e-10)
    close(found.count[:, 0], [4, 3])


@pytest.mark.thorough
def test_an_infinite_variance_is_a_gap_but_a_heavy_tail_is_not():
    noise = kx.PerRow(np.where(np.isnan(YS), np.inf, 1.0))
    found = kx.backtest(scalar_model(R=noise), np.nan_to_num(YS), horizon=2)
    close_with_gaps(found.error, kx.backtest(scalar_model(), YS, horizon=2).error)
    heavy = kx.backtest(scalar_model(R=kx.StudentT(1.0, 1.5)), YS, horizon=2)
    close(heavy.count, found.count)


@pytest.mark.thorough
def test_a_quaternion_has_three_errors():
    sensor = kx.Sensor(lambda q, s: q, [0.1] * 3, space=kx.Quaternion())
    prior = kx.Gaussian([1.0, 0, 0, 0], np.eye(3))
    model = kx.Model(prior, kx.Dynamics(lambda q, s: q, [0.1] * 3), sensor, space=kx.Quaternion())
    ys = np.array([[1, 0, 0, 0], [NAN] * 4, [np.cos(0.1), np.sin(0.1), 0, 0]])
    found = kx.backtest(model, ys, horizon=2)
    close_with_gaps(found.error[0], [[NAN] * 3, [0.2, 0, 0]], atol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("per_row", [False, True])
def test_gradients_pass_the_gaps_that_hide_nan(per_row):
    gains = np.where(np.isnan(YS), NAN, 1.5)

    def rmse(p):
        sensor = kx.Sensor(lambda x, s: p[1] * s.u * x, 0.5)
        if per_row:
            sensor = kx.LinearSensor(kx.PerRow(gains[:, None, None]), p[1])
        model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(0.9, p[0]), sensor)
        return kx.backtest(model, YS, horizon=7, inputs=None if per_row else gains).rmse[1, 0]

    p = np.array([0.7, 1.2])
    close(jax.grad(rmse)(p), central_difference(rmse, p), 1e-6)


def test_a_batch_keeps_its_failures_apart():
    def one(q):
        return kx.backtest(scalar_model(Q=q), YS, horizon=2, throw=False)

    found = jax.jit(jax.vmap(one))(jnp.array([1.0, -1.0]))
    assert found.ok.tolist() == [True, False] and np.isnan(found.rmse[1]).all()
    close(found.rmse[0], one(1.0).rmse)
    assert "no scores" in str(jax.tree.map(lambda x: x[1], found))
    with pytest.raises(kx.NumericalError, match="row 0"):
        kx.backtest(scalar_model(Q=0.0, R=0.0, P0=0.0), YS, horizon=2)


def test_it_is_saved_and_drawn(tmp_path):
    found = kx.backtest(scalar_model(), YS, horizon=2)
    kx.save(tmp_path / "test.npz", found)
    again = kx.load(tmp_path / "test.npz", kx.backtest(scalar_model(), -YS, horizon=2, level=0.5))
    close_with_gaps(again.error, found.error)
    assert str(again) == str(found)
    ax = kx.plot.backtest(found)
    close(ax.lines[0].get_ydata(), found.rmse[:, 0])
    variances = np.where(np.isnan(found.error), NAN, found.measurement_cov[..., 0])
    close(ax.lines[1].get_ydata(), np.sqrt(np.nanmean(variances, axis=0))[:, 0])


@pytest.mark.parametrize("horizon", [0, -1, 2.0, True, None, 8, 10**12])
def test_a_bad_horizon_is_refused(horizon):
    with pytest.raises((TypeError, ValueError), match="horizon"):
        kx.backtest(scalar_model(), YS, horizon=horizon)


def test_a_result_too_large_to_hold_is_refused():
    with pytest.raises(ValueError, match="100,000 horizons"):
        kx.backtest(scalar_model(), np.zeros(100_000), horizon=100_000)

"""Named sensors, gates, underweighting, correlated noise, and gains that are not optimal."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close, close_with_gaps
from ..oracle import FORMS, System, scalar_model

KEY = jax.random.key(0)


def split(system, names="ab", functions=False):
    """The system with its first element and the rest as two sensors, whose noises are independent."""
    system = system.with_(R=system.R * np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]]))
    sensors, ys = {}, {}
    for name, s in zip(names, (slice(1), slice(1, 3)), strict=True):
        part = system.with_(H=system.H[:, s], d=system.d[:, s], R=system.R[:, s, s], C=None)
        sensors[name], ys[name] = part.model(functions).sensor, system.ys[:, s]
    whole = system.model(functions)
    return system, kx.Model(whole.prior, whole.dynamics, sensors), ys


@pytest.mark.parametrize(
    "method", [kx.EKF(), kx.EKF(form="ud"), kx.CKF(form="sqrt"), kx.EKF(form="information")]
)
@pytest.mark.thorough_except("method0")
def test_named_sensors_equal_one_stacked_sensor(method):
    system, model, ys = split(System.random(0, n=2, m=3), functions=True)
    result = kx.smooth(model, ys, method)
    system.check_smoother(result)
    mean, cov = system.marginals(-1)
    innovation = system.ys[:, 0] - np.sum(system.H[:, 0] * mean, axis=1) - system.d[:, 0]
    S = np.einsum("ki,kij,kj->k", system.H[:, 0], cov, system.H[:, 0]) + system.R[:, 0, 0]
    close_with_gaps(result.filtered.innovation["a"][:, 0], innovation)
    close(result.filtered.nis["a"], np.nan_to_num(innovation**2 / S), atol=1e-12)
    np.testing.assert_array_equal(result.filtered.used["b"], ~np.isnan(ys["b"]))


@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF()])
@pytest.mark.thorough
def test_the_order_of_nonlinear_sensors_changes_nothing(method):
    first, second = (lambda x, s: jnp.sin(x[0]) * x[1]), (lambda x, s: x[0] ** 2)
    prior, dynamics = kx.Gaussian([1, 2], 0.3), kx.LinearDynamics(np.eye(2), 0.1)
    ys = np.array([[1.5, 1.2], [np.nan, 0.8], [1.0, np.nan]])
    stacked = kx.Sensor(lambda x, s: jnp.array([first(x, s), second(x, s)]), 0.1)
    expected = kx.filter(kx.Model(prior, dynamics, stacked), ys, method)
    named = kx.Model(prior, dynamics, {"z": kx.Sensor(first, 0.1), "a": kx.Sensor(second, 0.1)})
    result = kx.filter(named, {"z": ys[:, 0], "a": ys[:, 1]}, method)
    close(result.mean, expected.mean)
    close(result.cov, expected.cov)
    close(result.log_likelihood, expected.log_likelihood)


def test_a_silent_sensor_is_not_evaluated():
    rows = []

    def h(x, step):
        jax.debug.callback(lambda k: rows.append(int(k)), step.k)
        return x

    model = kx.Model(
        kx.Gaussian(0, 1),
        kx.LinearDynamics(1, 1),
        {"rare": kx.Sensor(h, 1), "usual": kx.LinearSensor(1, 1)},
    )
    kx.filter(model, {"rare": [np.nan, 1, np.nan], "usual": [1, 1, 1]})
    jax.effects_barrier()
    assert set(rows) == {1}


def test_chi_square_thresholds():
    cases = (1, 0.9975), (2, 0.99), (4, 0.9999)
    close(
        [kx.ChiSquareGate(p).threshold(degrees) for degrees, p in cases], [9.14, 9.21, 23.51], 5e-4
    )


def test_a_chi_square_gate_counts_the_elements_present():
    sensor = kx.LinearSensor(np.eye(2), 1, gate=kx.ChiSquareGate(0.99))
    model = kx.Model(kx.Gaussian([0, 0], 0), kx.LinearDynamics(np.eye(2), 0), sensor)
    result = kx.filter(model, [[2.8, 0], [2.8, np.nan], [2.5, np.nan], [3, 1], [4, 0], [0, 5]])
    assert result.used.tolist() == [[True, True], [False] * 2, [True, False]] + [[False] * 2] * 3
    close(result.nis, [7.84, 7.84, 6.25, 10, 16, 25])
    assert dataclasses.astuple(kx.rejections(result)) == (6, 4, 3, 3, (4, 3))
    assert "4 (66.7%)" in str(kx.rejections(result))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough_except("covariance", "sqrt")
def test_a_rejected_element_counts_as_missing(form):
    system = System.random(1, n=2)
    ys = system.ys.copy()
    ys[0] = np.nan, np.nan
    ys[1], ys[4] = (1e3, 0.5), (0.1, -1e3)
    result = kx.smooth(system.model(gate=kx.SigmaGate(8)), ys, kx.KF(form=form))
    system.with_(ys=np.where(np.abs(ys) > 100, np.nan, ys)).check_smoother(result)
    assert result.filtered.nis[1] > 1e3


@pytest.mark.parametrize("form", ["covariance", "sqrt", "information"])
def test_underweighting_comes_before_the_gate(form):
    def update(P, y):
        sensor = kx.LinearSensor(1, 1, underweight=0.8, gate=kx.SigmaGate(3))
        model = kx.Model(kx.Gaussian(0, P), kx.LinearDynamics(1, 0), sensor)
        belief, diagnostics = kx.update(model, model.prior, y, kx.KF(form=form))
        return belief.mean[0], belief.cov[0, 0], diagnostics.innovation_cov[0, 0]

    close(
        update(8, 9.5), [8 / 11 * 9.5, 8 - 64 / 11, 11]
    )  # Without underweighting, 9 is the limit.
    close(update(8, 10), [0, 8, 11], atol=1e-12)
    close(update(3, 1), [0.75, 0.75, 4])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough_except("covariance", "sqrt")
def test_process_noise_correlated_with_sensor_noise(form):
    system = System.random(2, n=2, correlated=True, leads=form == "sqrt")
    method = kx.CKF(form=form)
    system.check_smoother(kx.smooth(system.model(form == "sqrt"), system.ys, method, t0=system.t0))


def test_simulation_and_forecast_have_the_joint_distribution():
    system = System.random(3, n=2, T=3, correlated=True, leads=True)
    model, (mean, cov) = system.model(), system.joint()
    runs = jax.jit(jax.vmap(lambda key: kx.simulate(key, model, steps=3, t0=-1)))(
        jax.random.split(KEY, 20_000)
    )
    samples = np.concatenate(
        [x.reshape(20_000, -1) for x in (runs.states, runs.measurements)], axis=1
    )
    whitened = np.linalg.solve(np.linalg.cholesky(cov), (samples - mean).T)
    close(whitened.mean(axis=1), 0, 0.03, atol=3e-2)
    close(np.cov(whitened), np.eye(12), 0.04, atol=4e-2)

    ahead = kx.forecast(model, model.prior, steps=3)
    close(np.concatenate([ahead.mean, ahead.measurement_mean]).ravel(), mean)
    close(
        np.concatenate([ahead.cov, ahead.measurement_cov]),
        cov.reshape(6, 2, 6, 2)[range(6), :, range(6)],
    )


def test_a_cross_covariance_that_is_too_large_is_reported():
    model = scalar_model(P0=100, cross_cov=1.5)
    assert kx.filter(model, [np.nan, 2], throw=False).status.cause == "cross_cov"
    assert kx.simulate(KEY, model, steps=2, throw=False).status.cause == "cross_cov"


def by_hand(system, gain, fading=1.0):
    """A filter with any gain, and the true covariance of its error."""
    m, P, rows = system.m0, system.P0, []
    for k, y in enumerate(system.ys):
        if k:
            m, P = (
                system.F[k] @ m + system.b[k],
                fading**2 * system.F[k] @ P @ system.F[k].T + system.Q[k],
            )
        seen = ~np.isnan(y)
        H, R = system.H[k][seen], system.R[k][np.ix_(seen, seen)]
        K = gain(P @ H.T @ np.linalg.inv(H @ P @ H.T + R), seen)
        A = np.eye(len(m)) - K @ H
        m, P = m + K @ ((y - system.d[k])[seen] - H @ m), A @ P @ A.T + K @ R @ K.T
        rows.append((m, P))
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough_except("covariance", "sqrt")
def test_consider_states_with_fading_memory(form):
    system = System.random(4)
    result = kx.filter(system.model(), system.ys, kx.KF(form=form, consider=[2], fading=1.05))
    mean, cov = by_hand(system, lambda K, seen: K * [[1], [1], [0]], 1.05)
    close(result.mean, mean)
    close(result.cov, cov)


def test_smoothing_with_consider_states_gives_the_true_error():
    system = System.random(4)
    system.F[:, 2, :2] = 0
    result = kx.smooth(system.model(), system.ys, kx.KF(consider=[2]))
    (mean, cov, _), (prior_mean, prior_cov, _) = system.given(6), system.given(0)
    mean[:, 2], cov[:, 2, :, 2] = prior_mean[:, 2], prior_cov[:, 2, :, 2]
    close(result.mean, mean)
    close(result.cov, cov[range(6), :, range(6)])
    close(result.lag_one_cov, cov[range(1, 6), :, range(5)])


def test_a_fixed_gain():
    system, K = System.random(5), np.array([[0.3, 0], [0.1, 0.2], [0, -0.4]])
    result = kx.smooth(system.model(), system.ys, kx.FixedGain(K))
    mean, cov = by_hand(system, lambda _, seen: K[:, seen])
    close(result.filtered.mean, mean)
    close(result.filtered.cov, cov)
    close(result.mean, system.given(6)[0])


@pytest.mark.slow
def test_a_shaping_filter_equals_the_augmented_model():
    shaping, decay = kx.models.gauss_markov(2.0, 3.0), np.exp(-1 / 3)
    shaped = kx.add_shaping_filter(
        scalar_model(), shaping, kx.Gaussian(0, 2), into_sensor=1, into_state=0.5
    )
    dynamics = kx.LinearDynamics([[1, 0.5], [0, decay]], [1, 2 * (1 - decay**2)])
    plain = kx.Model(kx.Gaussian([0, 0], [1, 2]), dynamics, kx.LinearSensor([[1, 1]], 1))
    ours, expected = (kx.smooth(model, [1, np.nan, 3, 2], kx.KF()) for model in (shaped, plain))
    close(ours.mean, expected.mean)
    close(ours.cov, expected.cov)
    assert (
        kx.monte_carlo(KEY, plain, trials=300, steps=20, truth_model=shaped).verdict == "consistent"
    )


def test_a_gate_does_nearly_as_well_as_knowing_the_outliers():
    def model(gate):
        sensor = kx.models.position_sensor(1.0, size=4, gate=gate)
        return kx.Model(
            kx.Gaussian(np.zeros(4), 1), kx.models.constant_velocity(0.01, dt=1), sensor
        )

    world, rng = kx.simulate(KEY, model(None), steps=3000), np.random.default_rng(0)
    bad = rng.random((3000, 1)) < 0.2
    ys = world.measurements + bad * rng.normal(0, 100, (3000, 2))
    gated, told = (
        kx.filter(model(kx.ChiSquareGate(0.9999)), ys),
        kx.filter(model(None), np.where(bad, np.nan, ys)),
    )
    gated_error, told_error = (
        np.sqrt(np.mean((r.mean - world.states)[:, :2] ** 2)) for r in (gated, told)
    )
    assert gated_error < 1.2 * told_error


def test_underweighting_does_not_excuse_an_impossible_cross_cov():
    sensor = kx.LinearSensor(1, 0.01, underweight=0.5)
    model = kx.Model(kx.Gaussian(0, 100), kx.LinearDynamics(1, 1), sensor, cross_cov=0.2)
    assert kx.filter(model, [1.0, 2.0], t0=-1, throw=False).status.cause == "cross_cov"

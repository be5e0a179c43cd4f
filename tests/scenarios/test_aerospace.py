"""Classic aerospace problems, against a textbook filter in NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, solve_discrete_are

import kalmax as kx

from ..assertions import close
from ..oracle import central_difference

OPTIMISE = True
KEY = jax.random.key(0)


def textbook_ekf(m, P, drift, density, h, R, times, ys, Q=0):
    """The continuous-discrete filter, with Jacobians by differences."""
    n, rows = len(m), []

    def rates(t, y):
        AP = central_difference(drift, y[:n], 1e-3) @ y[n:].reshape(n, n)
        return np.concatenate([drift(y[:n]), (AP + AP.T + density).ravel()])

    for dt, y in zip(np.diff(times, prepend=times[0]), ys, strict=True):
        if dt:
            end = solve_ivp(
                rates, (0, dt), np.concatenate([m, P.ravel()]), rtol=1e-10, atol=1e-12
            ).y[:, -1]
            m, P = end[:n], end[n:].reshape(n, n) + Q
        H = central_difference(h, m, 1e-3)
        K = P @ H.T / (H @ P @ H.T + R)
        m, P = m + K @ (y - h(m)), P - K @ H @ P
        rows.append((m, P))
    return map(np.array, zip(*rows, strict=True))


def check(model, times, drift, density, h, Q=0):
    ys = np.array(kx.simulate(KEY, model, times=times).measurements)
    result = kx.filter(model, ys, times=times)
    start = np.array(model.prior.mean), np.array(model.prior.cov)
    mean, cov = textbook_ekf(*start, drift, density, h, float(model.sensor.noise), times, ys, Q)
    close((result.mean - mean) / result.std, 0, 1e-4, atol=1e-6)
    close((result.cov - cov) / result.std[:, None] / result.std[:, :, None], 0, 1e-4, atol=1e-6)
    return ys


@pytest.mark.slow
def test_car():
    dynamics = kx.LinearSDE(np.eye(3, k=1), [0, 0, 0.01])
    model = kx.Model(
        kx.Gaussian([0, 0, 7], [196, 25, 1]), dynamics, kx.LinearSensor([[1, 0, 0]], 100)
    )
    check(
        model,
        0.5 * np.arange(20),
        lambda x: np.eye(3, k=1) @ x,
        np.diag([0, 0, 0.01]),
        lambda x: x[:1],
    )


@pytest.mark.thorough
def test_falling_body():
    def drift(x):
        return np.array([x[1], 3.4e-3 * np.exp(-x[0] / 22000) * x[1] ** 2 / (2 * x[2]) - 32.2, 0])

    times, sensor = 0.1 * np.arange(150), kx.Sensor(lambda x, s: jnp.hypot(1000, x[0] - 10), 100)
    model = kx.Model(
        kx.Gaussian([1e5, -6000, 2000], [500, 2e4, 2.5e5]), kx.models.falling_body(), sensor
    )
    ys = check(model, times, drift, 0, lambda x: np.hypot(1000, x[:1] - 10))
    ekf, *others = (
        kx.filter(model, ys, m, times=times) for m in (None, kx.UKF(), kx.GHKF(), kx.CKF())
    )
    for (
        other
    ) in others:  # Those that see the curvature agree closely, and the EKF within a deviation.
        close((other.mean - others[0].mean)[-1] / ekf.std[-1], 0, 0.1, atol=1e-1)
        close((other.mean - ekf.mean)[-1] / ekf.std[-1], 0, 1, atol=1)


def test_rendezvous():
    n, Q = (398600.4418 / 6775**3) ** 0.5, np.diag([1e-6, 1e-6, 1e-9, 1e-9])
    dynamics = kx.LinearDynamics(kx.discretize(kx.models.clohessy_wiltshire(n), 10.0).F, Q)
    model = kx.Model(
        kx.Gaussian([1000, 0, -1.23, -1.73], [400, 400, 0.04, 0.04]),
        dynamics,
        kx.models.range_sensor(2),
    )

    def drift(x):
        return np.array([x[2], x[3], 3 * n**2 * x[0] + 2 * n * x[3], -2 * n * x[2]])

    check(model, 10.0 * np.arange(30), drift, 0, lambda x: np.hypot(x[:1], x[1]), Q)


@pytest.mark.parametrize("damping", [0.2, None])
@pytest.mark.thorough
def test_resonator(damping):
    def drift(x):
        return np.array([x[1], 12 - 10 * (damping or x[2]) * x[1] - 25 * x[0], 0][: len(x)])

    n = 2 if damping else 3
    dynamics, sensor = (
        kx.models.resonator(4.47, 5, damping, force=12),
        kx.LinearSensor(np.eye(1, n), 0.01),
    )
    model = kx.Model(kx.Gaussian([0, 0, 0.1][:n], 2), dynamics, sensor)
    check(model, 0.01 * np.arange(100), drift, np.diag([0, 4.47, 0][:n]), lambda x: x[:1])


@pytest.mark.thorough
def test_radar():
    H, R = np.eye(6)[[0, 3]], np.diag([1000, 0.017]) ** 2
    for period in 5, 10, 15:
        F = block_diag(*[[[1, period, 0], [0, 1, 1], [0, 0, 0.5]]] * 2)
        Q = np.diag([0, 0, (100 / 3) ** 2, 0, 0, 1.3e-8])
        model = kx.Model(
            kx.Gaussian(np.zeros(6), [1e6, 1e5, 1e3, 3e-4, 3e-5, 1e-8]),
            kx.LinearDynamics(F, Q),
            kx.LinearSensor(H, R),
        )
        expected = solve_discrete_are(F.T, H.T, Q, R)
        units = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        close(
            kx.covariance_analysis(model, steps=200).predicted_cov[-1] / units,
            expected / units,
            1e-7,
            atol=1e-12,
        )
        close(kx.steady_state(model).predicted_cov / units, expected / units, 1e-7, atol=1e-12)


@pytest.mark.thorough
def test_altimeter():
    mu, radius, times = 3.986004418e14, 7378137.0, np.arange(3200, 6401, 10)

    def altimeter(noise, **options):
        prior = kx.Gaussian([radius, 0, 0, (mu / radius) ** 0.5], [100**2, 100**2, 1, 1])
        dynamics = kx.models.two_body(mu=mu, dims=2, rtol=1e-11, atol=1e-9)
        return kx.Model(prior, dynamics, kx.models.range_sensor(noise, **options))

    truth = altimeter(kx.Mixture([0.8, 0.2], [0, 0], [0.01, 1]))
    worlds = jax.jit(jax.vmap(lambda key: kx.simulate(key, truth, times=times, t0=0)))(
        jax.random.split(KEY, 500)
    )
    gate = kx.ChiSquareGate(0.9995)
    for options, expected in [
        ({}, 0.089),
        ({"underweight": 5 / 6}, 0.069),
        ({"underweight": 5 / 6, "gate": gate}, 0.020),
        ({"gate": gate}, 290),
    ]:
        model = altimeter(0.01, **options)
        means = jax.jit(
            jax.vmap(lambda ys, model=model: kx.filter(model, ys, times=times, t0=0).mean)
        )(worlds.measurements)
        errors = np.subtract(
            *(np.linalg.norm(x[:, -100:, :2], axis=2) for x in (means, worlds.states))
        )
        assert np.median(np.sqrt(np.mean(errors**2, axis=1))) == pytest.approx(expected, rel=0.3)

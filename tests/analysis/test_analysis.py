"""Riccati equations and analysis without data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from scipy.integrate import solve_ivp

import kalmax as kx

from ..assertions import close
from ..oracle import System, central_difference, random_cov, scalar_model

KEY = jax.random.key(0)


def constant(F, Q, H, R, C=None, continuous=False, P0=1.0):
    dynamics = (kx.LinearSDE if continuous else kx.LinearDynamics)(F, Q)
    prior = kx.Gaussian(np.zeros(len(jnp.atleast_2d(jnp.asarray(F)))), P0)
    return kx.Model(prior, dynamics, kx.LinearSensor(H, R), cross_cov=C)


def random_matrices(seed):
    rng = np.random.default_rng(seed)
    noise = random_cov(rng, 5)
    return (
        rng.normal(size=(3, 3)),
        noise[:3, :3],
        rng.normal(size=(2, 3)),
        noise[3:, 3:],
        noise[:3, 3:],
    )


@pytest.mark.slow
def test_steady_states_equal_scipy():
    for seed in range(20):
        F, Q, H, R, C = random_matrices(seed)
        expected = scipy.linalg.solve_continuous_are(F.T, H.T, Q, R, s=C)
        close(kx.steady_state(constant(F, Q, H, R, C, True)).cov, expected, 1e-7)
        S = (
            R + H @ C + C.T @ H.T
        )  # SciPy's equation with these terms is the one for our prediction.
        close(
            kx.steady_state(constant(F, Q, H, R, C)).predicted_cov,
            scipy.linalg.solve_discrete_are(F.T, H.T, Q, S, s=F @ C),
            1e-7,
        )


def test_scalar_steady_states_and_those_that_do_not_exist():
    def solve(F, Q, H, R, continuous=False):
        return kx.steady_state(constant(F, Q, H, R, continuous=continuous), throw=False)

    close(solve(1, 1, 1, 2).cov, 1)
    close(solve(0.5, 3, 2, 7, True).cov, 7 / 4 * (0.5 + (0.25 + 12 / 7) ** 0.5))
    close(solve(2, 0, 1, 1).predicted_cov, 3)  # unstable, and not driven
    close(solve(0.5, 0, 1, 1).cov, 0, atol=1e-12)
    close(solve(0.5, 2, 1, 0).predicted_cov, 2)  # an exact sensor
    close(solve(1, 1e-24, 1, 2e-24).cov * 1e24, 1)
    for case in (2, 1, 0, 1), (1, 1, 0, 1), (1, 0, 1, 1), (0, 0, 1, 1, True), (1, 1, 0, 1, True):
        assert solve(*case).status.cause == "no_steady_state", case
        assert np.isnan(solve(*case).gain).all()
    assert (
        kx.steady_state(scalar_model(Q=lambda s: 1 + s.t), throw=False).status.cause
        == "not_constant"
    )


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.slow
def test_implicit_derivatives_of_the_steady_state(continuous):
    F, Q, H, R, _ = random_matrices(0)

    def ours(p):
        return kx.steady_state(
            constant(p[0] * F, p[1] * Q, H, R, continuous=continuous)
        ).predicted_cov.trace()

    def gradient(p):
        solve = scipy.linalg.solve_continuous_are if continuous else scipy.linalg.solve_discrete_are
        return central_difference(lambda p: solve(p[0] * F.T, H.T, p[1] * Q, R).trace(), p, 1e-4)

    hessian, slope = jax.jit(jax.jacfwd(lambda p: (jax.grad(ours)(p),) * 2, has_aux=True))(
        np.ones(2)
    )
    close(slope, gradient(np.ones(2)), 1e-6)
    close(hessian, central_difference(gradient, np.ones(2), 1e-3), 1e-4)


@pytest.mark.slow
def test_the_steady_filter_as_a_system_and_as_a_method():
    model = constant([[0, 1], [-1, -0.3]], [0, 1], [[1, 0]], 0.5, continuous=True)
    steady, times = kx.steady_state(model, dt=0.2), 0.2 * np.arange(10)
    model = kx.Model(kx.Gaussian([0, 0], steady.predicted_cov), model.dynamics, model.sensor)
    ys = np.sin(times)[:, None]
    optimal, fixed = (kx.filter(model, ys, method, times=times) for method in (None, steady.method))
    close(fixed.mean, optimal.mean, atol=1e-12)
    close(fixed.cov[-1], steady.cov)
    close(scipy.signal.dlsim((*steady.system, 1), ys)[1], optimal.mean, atol=1e-12)


def test_stationary_priors():
    F, Q = np.array([[-0.5, 0.4], [-0.2, -0.3]]), np.diag([1.0, 0])
    discrete, continuous = (
        kx.stationary_prior(kind(F, Q, offset=[1, 2])) for kind in (kx.LinearDynamics, kx.LinearSDE)
    )
    close(
        [discrete.cov, continuous.cov],
        [scipy.linalg.solve_discrete_lyapunov(F, Q), scipy.linalg.solve_continuous_lyapunov(F, -Q)],
    )
    close(
        [discrete.mean, continuous.mean], [np.linalg.solve(M, [1, 2]) for M in (np.eye(2) - F, -F)]
    )
    with pytest.raises(kx.NumericalError, match="does not decay"):
        kx.stationary_prior(kx.LinearDynamics(1, 1))


@pytest.mark.thorough
def test_the_riccati_equation_over_time_and_its_gradient():
    t = np.linspace(0, 3, 7)

    def variances(P0):
        P = kx.riccati(constant(0, 1, 1, 1, continuous=True, P0=P0), times=t).cov.ravel()
        return P[1], P

    slope, P = jax.jit(jax.grad(variances, has_aux=True))(5.0)
    close(P, (5 + np.tanh(t)) / (1 + 5 * np.tanh(t)), 1e-7)
    close(slope, (1 - np.tanh(0.5) ** 2) / (1 + 5 * np.tanh(0.5)) ** 2, 1e-6)


@pytest.mark.slow
def test_kalman_bucy_with_correlated_noise():
    (F, Q, H, R, C), t = random_matrices(1), np.array([0, 0.4, 1.5])

    def rates(time, y):
        m, P = y[:3], y[3:].reshape(3, 3)
        K = (P @ H.T + C) @ np.linalg.inv(R)
        return np.concatenate(
            [F @ m + K @ ([time, 1 - time] - H @ m), (F @ P + P @ F.T + Q - K @ R @ K.T).ravel()]
        )

    expected = solve_ivp(
        rates, (0, 1.5), [0, 0, 0, *np.eye(3).ravel()], t_eval=t, rtol=1e-11, atol=1e-12
    ).y.T
    for signal in lambda t: jnp.array([t, 1 - t]), np.stack([t, 1 - t], axis=1):
        result = kx.kalman_bucy(constant(F, Q, H, R, C, True), signal, times=t)
        close(np.hstack([result.mean, result.cov.reshape(3, 9)]), expected, 1e-6, atol=1e-12)


def test_the_true_error_of_a_wrong_filter():
    truth, wrong = (System.random(seed, n=2, T=4, correlated=True) for seed in (0, 1))
    present = ~np.isnan(truth.ys)
    result = kx.covariance_analysis(
        wrong.model(), steps=4, truth_model=truth.model(), present=present
    )

    def estimates(ys):
        return wrong.with_(ys=np.where(present, ys.reshape(4, 2), np.nan)).marginals(0)[0].ravel()

    mean, cov = truth.joint()
    error = np.hstack([-np.eye(8), central_difference(estimates, mean[8:], 1.0)])
    close(result.bias.ravel(), estimates(mean[8:]) - mean[:8])
    close(result.error_cov, (error @ cov @ error.T).reshape(4, 2, 4, 2)[range(4), :, range(4)])
    close(result.cov, wrong.with_(ys=truth.ys).marginals(0)[1])


def test_a_bias_that_the_filter_leaves_out_and_a_gradient():
    truth = constant(np.eye(2), 0, [[1, 1]], 1, P0=[1, 4])

    def last_error(R):
        analysis = kx.covariance_analysis(
            scalar_model(Q=0, R=R), steps=3, truth_model=truth, truth_map=lambda x: x[:1]
        )
        return analysis.error_cov[-1, 0, 0]

    def by_hand(R):
        return (R**2 + 9 * 4 + 3) / (3 + R) ** 2

    close(jax.jit(jax.value_and_grad(last_error))(2.0), [by_hand(2.0), jax.grad(by_hand)(2.0)])


def test_observability_names_what_cannot_be_seen():
    def report(F, H, **options):
        return kx.observability(constant(F, 1, H, 1, **options))

    velocity_only = report([[1, 0.1], [0, 1]], [[0, 1]])
    close(velocity_only.undetectable, [[1, 0]], atol=1e-12)
    assert "Not seen, and not decaying: x[0]" in str(velocity_only)
    assert report([[1, 1e-12], [0, 1]], [[1e-9, 0]]).observable
    summed = report(0.5 * np.eye(2), [[1, 1]])
    close(summed.unobservable, [[0.5**0.5, -(0.5**0.5)]])
    assert (summed.rank, summed.observable, summed.detectable) == (1, False, True)
    close(summed.gramian, 1.25)
    assert not report(0.5 * np.eye(2), [[1, 1]], continuous=True).detectable
    for seed in range(20):
        rng = np.random.default_rng(seed)
        T = rng.normal(size=(4, 4)) * 10 ** rng.uniform(-4, 4, (4, 1))
        F = np.block(
            [
                [rng.normal(size=(2, 2)), np.zeros((2, 2))],
                [rng.normal(size=(2, 2)), np.diag([0.5, 1.5])],
            ]
        )
        found = report(T @ F @ np.linalg.inv(T), np.eye(1, 4) @ np.linalg.inv(T))
        assert found.rank == 2
        close(found.undetectable[0] / found.undetectable[0, 0], T[:, 3] / T[0, 3], 1e-5)


def test_the_bound_is_the_kalman_filter_on_a_linear_model():
    system = System.random(2, T=4)
    system = system.with_(Q=system.Q * np.diag([1, 0, 0]))
    close(
        kx.cramer_rao(KEY, system.model(), trials=2, steps=4, present=~np.isnan(system.ys)).cov,
        system.marginals(0)[1],
    )


def test_the_bound_follows_tichavsky_on_a_nonlinear_model():
    model = kx.Model(
        kx.Gaussian(0, 1),
        kx.Dynamics(lambda x, s: x + x**2 / 2, 0.5),
        kx.Sensor(lambda x, s: x**2 / 2, 1),
    )
    first = 1 + 1  # the prior, and E[x^2]
    second = 2 + (1 + 3 / 4 + 0.5) - 2**2 / (first + 2 * 2)  # 1/Q + E[x^2] - D12^2 / (J + D11)
    close(
        kx.cramer_rao(KEY, model, trials=100_000, steps=2).cov.ravel(),
        [1 / first, 1 / second],
        5e-3,
        atol=5e-3,
    )


@pytest.mark.parametrize("functions", [False, True])
@pytest.mark.thorough_except("False")
def test_a_change_of_variables(functions):
    system, rng = System.random(3, n=2, T=4, correlated=True), np.random.default_rng(0)
    system = system.with_(ys=rng.normal(size=(4, 2)))
    T, M = rng.normal(size=(2, 2, 2))
    result = kx.filter(
        kx.change_variables(system.model(functions), state=T, measurement=M), system.ys @ M.T
    )
    mean, cov = system.marginals(0)
    close(result.mean, mean @ T.T)
    close(result.cov, T @ cov @ T.T)
    close(result.log_likelihood, system.log_likelihood() - 4 * np.linalg.slogdet(M)[1])
    with pytest.raises(ValueError, match="invertible"):
        kx.change_variables(system.model(), state=np.ones((2, 2)))


@pytest.mark.slow
def test_the_model_check():
    def model(rate, h):
        return kx.Model(kx.Gaussian(2, 1), kx.SDE(lambda x, s: -rate * x, 0), kx.Sensor(h, 1))

    report = kx.check_model(
        model(1.0, lambda x, s: x**2), truth_model=model(2.0, lambda x, s: x**2), times=[0, 1, 2]
    )
    assert report.problems == []
    gap = 2 * (np.exp(-np.arange(3)) - np.exp(-2 * np.arange(3)))
    close(report.differences["path"], gap, 1e-7, atol=1e-12)
    close(report.differences["the dynamics: Jacobian"][1], 2 * np.tanh(0.5), 1e-7)
    close(report.differences["the sensor: value"], 0, atol=1e-12)
    assert "The derivatives are right" in str(report)

    sensors = {
        "cut": kx.Sensor(lambda x, s: x * jax.lax.stop_gradient(x), 1),
        "cusp": kx.Sensor(lambda x, s: jnp.sqrt(x**2), 1),
    }
    assert kx.check_model(
        kx.Model(kx.Gaussian(1, 1), kx.LinearDynamics(0, 1), sensors), steps=2
    ).problems == [
        "The Jacobian of sensor 'cusp' is not finite at row 1.",
        "The Jacobian of sensor 'cut' disagrees with finite differences at row 0.",
    ]


def test_steady_state_refuses_what_it_cannot_represent():
    prior, dynamics = kx.Gaussian(0, 1), kx.LinearDynamics(1, 1)
    for period in 5, 13:
        sensor = kx.LinearSensor(1, lambda s, p=period: jnp.where(s.k % p == 0, 1.0, 100.0))
        with pytest.raises(kx.NumericalError, match="changes with time"):
            kx.steady_state(kx.Model(prior, dynamics, sensor))
    with pytest.raises(ValueError, match="underweight"):
        kx.steady_state(kx.Model(prior, dynamics, kx.LinearSensor(1, 1, underweight=0.5)))


def test_covariance_analysis_says_that_it_leaves_gates_out():
    sensor = kx.LinearSensor(1, 1, gate=kx.SigmaGate(3))
    with pytest.warns(UserWarning, match="gate"):
        analysis = kx.covariance_analysis(
            kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), sensor), steps=2
        )
    close(analysis.error_cov.ravel(), [0.5, 0.6])


def test_a_slow_hidden_mode_beside_a_fast_one_is_detectable():
    dynamics = kx.LinearSDE(np.diag([-100, -1 / 3600]), 1)
    seen = kx.observability(
        kx.Model(kx.Gaussian([0, 0], 1), dynamics, kx.LinearSensor([[1, 0]], 1))
    )
    assert seen.detectable and not seen.observable

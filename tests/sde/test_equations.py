"""Dynamics in continuous time, against SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm

import kalmax as kx

from ..assertions import close, close_with_gaps
from ..oracle import System, central_difference

KEY = jax.random.key(0)
A, G, B = np.array([[-0.3, 1], [-2, -0.5]]), np.array([[0.2], [1.0]]), np.array([[0.0], [1]])
TIMES, INPUTS = np.array([0, 0.5, 0.5, 2.2, 2.7]), np.arange(5.0)[:, None]
BASE = System.random(0, n=2, m=1, T=5)


def exact(A, W, dt):
    options = {"epsabs": 1e-14, "epsrel": 1e-13}
    Q, integral = (
        quad_vec(f, 0, dt, **options)[0]
        for f in (lambda s: expm(A * s) @ W @ expm(A * s).T, lambda s: expm(A * s))
    )
    return expm(A * dt), Q, integral


def sampled(rate=1.0, density=0.7, times=TIMES):
    F, Q, integral = map(
        np.array,
        zip(
            *(exact(rate * A, density * G @ G.T, dt) for dt in np.diff(times, prepend=0)),
            strict=True,
        ),
    )
    return BASE.with_(F=F, Q=Q, b=(integral @ (INPUTS @ B.T + [1, 0])[:, :, None])[..., 0])


def with_dynamics(dynamics):
    return kx.Model(BASE.model().prior, dynamics, BASE.model().sensor)


def linear(rate=1.0, density=0.7):
    return with_dynamics(kx.LinearSDE(rate * A, density, control=B, offset=[1, 0], noise_gain=G))


def drifting(rate=1.0, density=0.7, **options):
    return with_dynamics(
        kx.SDE(
            lambda x, s: rate * A @ x + B @ s.u + jnp.array([1, 0]),
            density,
            noise_gain=G,
            **options,
        )
    )


def test_a_linear_sde_is_exact_at_uneven_times():
    sampled().check_smoother(kx.smooth(linear(), BASE.ys, times=TIMES, inputs=INPUTS))


@pytest.mark.parametrize(
    "method",
    [
        kx.EKF(),
        kx.UKF(form="sqrt"),
        kx.CKF(form="information"),
        kx.GHKF(form="ud"),
        kx.SecondOrderEKF(form="potter"),
        kx.MCKF(8, form="sequential"),
    ],
)
@pytest.mark.thorough
def test_a_linear_drift_equals_a_linear_sde(method):
    sampled().check_smoother(
        kx.smooth(drifting(), BASE.ys, method, times=TIMES, inputs=INPUTS, key=KEY), 1e-7
    )


@pytest.mark.parametrize(
    ("build", "differentiate"),
    [
        (linear, jax.grad),
        (drifting, jax.grad),
        (lambda *p: drifting(*p, adjoint=diffrax.ForwardMode()), jax.jacfwd),
    ],
)
@pytest.mark.thorough
def test_gradients_in_the_drift_the_density_and_the_times(build, differentiate):
    def times(p):
        return TIMES + (p[2] - 1) * np.array([0, 1, 1, 0, 0])

    def log_likelihood(p):
        return kx.log_likelihood(build(p[0], p[1]), BASE.ys, times=times(p), inputs=INPUTS)

    expected = central_difference(
        lambda p: sampled(p[0], p[1], times(p)).log_likelihood(), np.ones(3)
    )
    close(jax.jit(differentiate(log_likelihood))(np.ones(3)), expected, 1e-6)


def scalar(dynamics, mean=0.0, variance=1.0):
    return kx.Model(kx.Gaussian(mean, variance), dynamics, kx.LinearSensor(1, 1))


@pytest.mark.thorough
def test_a_zero_interval():
    def run(rate):
        result = kx.filter(scalar(kx.SDE(lambda x, s: -rate * x, 1)), [1, 1], times=[0, 0])
        return result.mean[1, 0], result.cov[1, 0, 0]

    (mean, variance), slope = jax.jit(jax.value_and_grad(run, has_aux=True))(1.0)
    close([mean, variance, slope], [2 / 3, 1 / 3, 0], atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_long_gaps(dtype):
    def move(dt):
        return kx.transition_matrix(kx.LinearSDE(-1, 2), np.ones(1, dtype), step=kx.Step(dt=dt))

    moves = jax.jit(jax.vmap(move))(np.geomspace(100, 1e6, 5))
    close(moves.matrix, 0, 1e-6, atol=1e-12)
    close(moves.noise_cov, 1, 1e-6)


def test_a_badly_scaled_matrix_stays_accurate():
    units = np.array([1e6, 1e-6])
    discrete = kx.discretize(
        kx.LinearSDE(A * units[:, None] / units, 1, noise_gain=G * units[:, None]), 3.0
    )
    F, Q, _ = exact(A, G @ G.T, 3.0)
    close(discrete.F / units[:, None] * units, F, 1e-13)
    close(discrete.noise / np.outer(units, units), Q, 1e-13)


@pytest.mark.thorough
def test_only_the_stiff_member_is_flagged_and_a_stiff_solver_copes():
    def run(rate, solver=None):
        dynamics = kx.SDE(lambda x, s: -rate * x, 2 * rate, solver=solver, rtol=1e-6, atol=1e-8)
        return kx.filter(scalar(dynamics, 1), [np.nan] * 2, times=[0, 1], throw=False)

    results = jax.jit(jax.vmap(run))(np.array([1, 1e6]))
    assert results.status.cause.tolist() == ["ok", "solver_steps"]
    close(results.mean[0, 1], np.exp(-1), 1e-6)
    assert np.isnan(results.mean[1, 1])
    stiff = run(1e6, diffrax.Kvaerno5())
    close([stiff.mean[1, 0], stiff.cov[1, 0, 0]], [0, 1], 1e-5, atol=1e-12)


def test_a_matrix_that_varies_with_time_is_integrated():
    move = kx.transition_matrix(
        kx.LinearSDE(lambda s: -s.t, lambda s: s.t), [2], step=kx.Step(t=3.0, dt=2.0)
    )
    close(
        [move.state[0], move.matrix[0, 0], move.noise_cov[0, 0]],
        [2 * np.exp(-4), np.exp(-4), (1 - np.exp(-8)) / 2],
        1e-7,
    )


def test_continuous_dynamics_need_times():
    for call in (
        lambda m: kx.filter(m, [1]),
        lambda m: kx.simulate(KEY, m, steps=1),
        lambda m: kx.predict(m, m.prior),
    ):
        with pytest.raises(ValueError, match="continuous time"):
            call(scalar(kx.LinearSDE(-1, 1)))


GROWTH = kx.SDE(lambda x, s: 0.1 * x, 0.25, noise_gain=lambda x, s: x[:, None])


@pytest.mark.thorough
def test_a_gain_that_depends_on_the_state_follows_ito():
    model, variance = scalar(GROWTH, 1, 0), np.exp(0.2) * np.expm1(0.25)
    ahead = kx.forecast(model, model.prior, kx.CKF(), times=[1], t0=0)
    close([ahead.mean[0, 0], ahead.cov[0, 0, 0]], [np.exp(0.1), variance], 1e-7)
    draw = jax.jit(jax.vmap(lambda key: kx.simulate(key, model, times=[1], t0=0).states[0, 0]))
    logs = np.log(draw(jax.random.split(KEY, 4000)))
    close([logs.mean(), logs.std()], [0.1 - 0.125, 0.5], 0.02, atol=2e-2)


@pytest.mark.thorough
def test_draws_reach_the_stationary_law_of_a_nonlinear_drift():
    model = scalar(kx.SDE(lambda x, s: -(x**3), 2, rtol=1e-4, atol=1e-6), 0, 0)
    draw = jax.jit(jax.vmap(lambda key: kx.simulate(key, model, times=[2], t0=0).states[0, 0]))
    close(
        np.mean(draw(jax.random.split(KEY, 1500)) ** 2), 0.676, 0.04, atol=4e-2
    )  # 2 Gamma(3/4) / Gamma(1/4)


@pytest.mark.parametrize("build", [linear, drifting])
@pytest.mark.thorough
def test_a_study_of_a_sampled_sde_is_consistent(build):
    assert (
        kx.monte_carlo(
            KEY, linear(), trials=500, times=TIMES, inputs=INPUTS, truth_model=build()
        ).verdict
        == "consistent"
    )


@pytest.mark.slow
def test_a_quaternion_turns_and_carries_its_error_along():
    def spin(x, step):
        w, (a, b, c) = x[0], x[1:]
        return jnp.array([-c, b, -a, w]) / 2  # about the body's z axis

    move = kx.transition_matrix(
        kx.SDE(spin, 0.1), [0.6, 0.8, 0, 0], step=kx.Step(dt=1.0), space=kx.Quaternion()
    )
    close(
        move.state, kx.Quaternion().add(jnp.array([0.6, 0.8, 0, 0]), jnp.array([0, 0, 1.0])), 1e-7
    )
    close(move.matrix, expm(np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])), 1e-7, atol=1e-12)
    close(move.noise_cov, 0.1 * np.eye(3), 1e-7, atol=1e-12)


def test_each_scheme_of_discretize():
    sde, x, step = kx.SDE(lambda x, s: -(x**3), 2), [2.0], kx.Step(dt=0.1)
    local = 2 + np.expm1(-1.2) / 12 * 8, -np.expm1(-2.4) / 12
    for scheme, expected in {
        "euler": (1.2, 0.2),
        "local": local,
        "exact": (2 / 1.8**0.5, None),
    }.items():
        move = kx.transition_matrix(kx.discretize(sde, scheme=scheme), x, step=step)
        close(move.state, expected[0], 1e-7)
        close(move.matrix if scheme == "exact" else move.noise_cov, expected[1] or 1.8**-1.5, 1e-7)
    fixed = kx.discretize(linear().dynamics, 0.5)
    assert isinstance(fixed, kx.LinearDynamics)
    sampled(times=0.5 * np.arange(5)).check_filter(
        kx.filter(with_dynamics(fixed), BASE.ys, inputs=INPUTS)
    )


def test_the_transition_matrix_of_an_oblate_orbit():
    def potential(r):
        d = jnp.linalg.norm(r)
        return 398600.4418 / d * (1 - 1e-3 * (6378.137 / d) ** 2 * (1.5 * (r[2] / d) ** 2 - 0.5))

    drift = jax.jit(lambda t, x: jnp.concatenate([x[3:], jax.grad(potential)(x[:3])]))

    def flow(x):
        return solve_ivp(drift, (0, 2000), x, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]

    x = np.array([7000, 100, 500, 0.1, 6, 4.5])
    move = kx.transition_matrix(kx.models.two_body(j2=1e-3, rtol=1e-11), x, step=kx.Step(dt=2000.0))
    close(move.state, flow(x), 1e-8)
    close(move.matrix, central_difference(flow, x, 1e-4), 1e-4)


def test_singer_and_its_time_constant_as_a_marker():
    F, Q, _ = exact(np.array([[0, 1, 0], [0, 0, 1], [0, 0, -0.2]]), np.diag([0, 0, 3]), 2.0)
    dynamics = kx.models.singer(kx.learn.positive(3.0), kx.learn.positive(5.0), dims=1)
    move = kx.transition_matrix(dynamics, np.zeros(3), step=kx.Step(dt=2.0))
    close([move.matrix, move.noise_cov], [F, Q], atol=1e-12)
    assert len(jax.tree.leaves(kx.learn.partition(dynamics)[0])) == 2


@pytest.mark.thorough
def test_two_derivatives_in_evenly_spaced_times():
    prior, sensor, ys = kx.Gaussian(0, 1), kx.LinearSensor(1, 0.1), np.sin(np.arange(8.0))

    def ours(dt):
        model = kx.Model(prior, kx.LinearSDE(-1.0, 2.0), sensor)
        return kx.log_likelihood(model, ys, times=dt * jnp.arange(8.0))

    def closed_form(dt):
        dynamics = kx.LinearDynamics(jnp.exp(-dt), 1 - jnp.exp(-2 * dt))
        return kx.log_likelihood(kx.Model(prior, dynamics, sensor), ys)

    close(jax.hessian(ours)(0.5), jax.hessian(closed_form)(0.5))


@pytest.mark.thorough
def test_a_first_step_that_overflows_spoils_neither_the_value_nor_the_gradient():
    def ours(p):
        sde = kx.SDE(lambda x, s: -p[1] * x**3, 0)
        return kx.transition_matrix(sde, p[:1], step=kx.Step(dt=p[2])).state[0]

    def closed_form(p):
        return p[0] / jnp.sqrt(1 + 2 * p[1] * p[2] * p[0] ** 2)

    p = jnp.array([1.5, 1, 500])
    results = (jax.jit(jax.value_and_grad(f))(p) for f in (ours, closed_form))
    np.testing.assert_allclose(*map(np.hstack, results), rtol=1e-5)


@pytest.mark.slow
def test_a_drift_that_is_not_finite_fails():
    def run(end):
        model = scalar(kx.SDE(lambda x, s: jnp.sqrt(end - s.t) * x, 1, max_steps=300), 1)
        return kx.filter(model, [np.nan] * 2, times=[0, 1], throw=False)

    results = jax.jit(jax.vmap(run))(np.array([-1, 0.5, 2]))
    assert results.status.cause.tolist() == ["solver", "solver_steps", "ok"]
    close_with_gaps(results.mean[:, 1, 0], [np.nan, np.nan, np.exp((8**0.5 - 1) / 1.5)], 1e-7)


def test_rows_at_the_edges_of_a_pulse_catch_it():
    model = scalar(kx.LinearSDE(0, 1, offset=lambda s: 1.0 * ((s.t > 25) & (s.t < 30))))
    close(kx.filter(model, [np.nan] * 4, times=[0, 25, 30, 60]).mean[-1], 5, 1e-5)


def test_samples_at_epoch_times_in_float32():
    t, y = np.arange(20.0), np.sin(np.arange(20.0))
    expected = solve_ivp(
        lambda s, x: np.interp(s, t, y) - x, (0, 19), [0], t_eval=t, rtol=1e-10, atol=1e-10
    ).y.T
    with jax.enable_x64(False):
        mean = kx.kalman_bucy(scalar(kx.LinearSDE(0, 1)), y, times=1.7e9 + t).mean
    assert mean.dtype == np.float32
    close(mean, expected, 1e-4, atol=1e-12)


def test_named_signals_are_matched_to_their_sensors():
    sensors = {"z": kx.LinearSensor(np.eye(3)[:1], 1), "b": kx.LinearSensor(np.eye(3)[1:], 1)}
    model = kx.Model(kx.Gaussian(np.zeros(3), 1), kx.LinearSDE(np.zeros((3, 3)), 1), sensors)
    t, one, two = np.arange(3.0), np.ones(3), np.tile([2.0, 3], (3, 1))
    for signal in {"z": two, "b": one}, {"z": lambda t: two[0], "b": lambda t: t}:
        with pytest.raises(ValueError, match=r"signal\['[zb]'\] has . elements, but its sensor"):
            kx.kalman_bucy(model, signal, times=t)
    with pytest.raises(ValueError, match=r"signal\['b'\] must have 3 rows"):
        kx.kalman_bucy(model, {"z": one, "b": two[:2]}, times=t)
    two[2, 1] = np.nan
    mean = kx.kalman_bucy(model, {"z": lambda t: t, "b": two}, times=t).mean[-1]
    close(mean, [1 + np.exp(-2), 2 - 2 * np.exp(-2), 3 - 3 * np.exp(-1)], 1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-4), (np.float64, 1e-6)])
def test_a_riccati_variance_far_below_its_prior(dtype, tolerance):
    t = np.array([0, 1, 10, 100.0])
    for P0, q in (1, 1e-6), (1, 1e-12), (1e6, 1), (0, 1e-12):
        prior = kx.Gaussian(np.zeros(1, dtype), np.full(1, P0, dtype))
        P = kx.riccati(kx.Model(prior, kx.LinearSDE(0, q), kx.LinearSensor(1, q)), times=t).cov
        assert P.dtype == dtype
        expected = q * (P0 + q * np.tanh(t)) / (q + P0 * np.tanh(t))
        np.testing.assert_allclose(P.ravel(), expected, rtol=tolerance)


def test_a_riccati_variance_that_falls_to_round_off_does_not_stall_the_solver():
    gain = np.array([[1], [0.3], [0]])
    dynamics = kx.LinearSDE([[-1, 0, 0], [0, -1, 0], [0.3, -1, -3]], 1, noise_gain=gain)
    model = kx.Model(kx.Gaussian(np.zeros(3), 1), dynamics, kx.LinearSensor(np.eye(1, 3), 1))
    close(
        kx.riccati(model, times=[0, 10, 100]).cov[-1],
        (2**0.5 - 1) * gain @ gain.T,
        1e-7,
        atol=1e-12,
    )


def test_discretize_names_a_misshapen_offset_or_control():
    for name, value in ("offset", -9.8), ("offset", [0, 1, 2]), ("control", [[0, 1]]):
        with pytest.raises(
            ValueError, match=rf"The {name} of the dynamics must have (2|shape \(2)"
        ):
            kx.discretize(kx.LinearSDE(A, 1, **{name: value}), 0.5)


def test_a_discretized_drift_reads_the_times_of_the_rows():
    model = scalar(kx.discretize(kx.SDE(lambda x, s: jnp.cos(s.t) + 0 * x, 1), 0.1))
    t = 0.1 * np.arange(11)
    close(kx.filter(model, np.full(11, np.nan), times=t).mean[:, 0], np.sin(t), 1e-7, atol=1e-12)

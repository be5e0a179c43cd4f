"""Textbook cases, and agreement with peers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import kalmax as kx

from ..assertions import close
from ..oracle import FORMS, System, central_difference, scalar_model


def static(mean, P, H, R):
    return kx.Model(
        kx.Gaussian(mean, P), kx.LinearDynamics(np.eye(len(mean)), 0), kx.LinearSensor(H, R)
    )


def test_scalar_case_of_grewal_and_andrews():
    result = kx.filter(scalar_model(R=2, P0=10, mean=1), [2, 3] + [0] * 40, t0=-1)
    close(result.mean[:2, 0], [24 / 13, 153 / 61])
    close(result.cov[[0, 1, -1], 0, 0], [22 / 13, 70 / 61, 1])
    close(result.std[0], (22 / 13) ** 0.5)
    close([result.innovation[0, 0], result.innovation_cov[0, 0, 0], result.nis[0]], [1, 13, 1 / 13])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough_except("covariance", "sqrt")
def test_single_updates_in_every_form(form):
    def update(model, y):
        return kx.update(model, model.prior, y, kx.KF(form=form))

    belief, _ = update(static([1, 2], [[4, 1], [1, 9]], [[0, 2], [3, 0]], np.diag([1, 4])), [3, 4])
    close(belief.mean, [467 / 361, 2189 / 1444])
    close(belief.cov, [[144 / 361, 1 / 361], [1 / 361, 351 / 1444]])

    several = static([0, 0], 1, np.eye(2), [[2, 1], [1, 2]])
    close(update(several, [1, 2])[1].log_likelihood, -3.565098, 1e-6)

    half = static([0, 0], 1, np.eye(2), [[1, 0.5], [0.5, 1]])
    for y, mean in ([1, np.nan], [0.5, 0]), ([np.nan, 1], [0, 0.5]):
        belief, diagnostics = update(half, y)
        close(belief.mean, mean, atol=1e-12)
        close(diagnostics.log_likelihood, -1.515512, 1e-6)

    tiny = static([0, 0], 1e-12, np.eye(2), 1e-12 * np.eye(2))
    close(update(tiny, [1e-6, 1e-6])[0].mean * 1e7, 5)


@pytest.mark.parametrize("form", FORMS)
def test_ill_conditioned_update_is_right_or_reported(form):
    d = 1e-9
    model = static(np.zeros(3), 1, [[1, 1, 1], [1, 1, 1 + d]], d**2)
    belief, diagnostics = kx.update(model, model.prior, [0, 0], kx.KF(form=form), throw=False)
    if form in ("sqrt", "potter", "ud", "information"):
        close(belief.cov, np.array([[5, -3, -2], [-3, 5, -2], [-2, -2, 4]]) / 8, 1e-6)
    else:
        assert not diagnostics.ok
        assert "sqrt" in str(diagnostics.status)
        assert np.isnan(belief.mean).all()


def test_square_root_case():
    model = kx.Model(
        kx.Gaussian([0, 0, 0.5, 1], [0.5, 0.5, 0.05, 0.05]),
        kx.LinearDynamics(np.eye(4) + 0.2 * np.eye(4, k=2), [1e-6, 1e-6, 1e-9, 1e-9]),
        kx.LinearSensor(np.eye(2, 4), 0.25),
    )
    final = kx.filter(model, [[0.2024, 0.2432]], kx.KF(form="sqrt"), t0=-1).final
    close(final.mean, [0.168357, 0.228838, 0.501362, 1.000574], 1e-6, atol=1e-6)
    close(
        final.factor,
        np.diag([0.4085, 0.4085, 0.2232, 0.2232]) + 0.0081 * np.eye(4, k=-2),
        5e-5,
        atol=5e-5,
    )


@pytest.mark.parametrize("leads", [False, True])
def test_random_time_varying_systems(leads):
    for seed in range(12):
        system = System.random(seed, leads=leads)
        system.check_smoother(kx.smooth(system.model(), system.ys, t0=system.t0), 1e-8)


@pytest.mark.slow
def test_large_systems_take_the_library_path():
    system = System.random(0, n=20, m=18, T=3)
    for form in "covariance", "sqrt":
        system.check_smoother(kx.smooth(system.model(), system.ys, kx.KF(form=form)), 1e-7)


def test_first_and_second_derivatives():
    system = System.random(1, n=2, T=5)

    def varied(x):
        changes = {
            "F": system.F * x[0],
            "Q": system.Q * x[1],
            "R": system.R * x[2],
            "H": system.H * x[3],
        }
        return system.with_(**changes, P0=system.P0 * x[4], m0=system.m0 * x[4])

    def brute_gradient(x):
        return central_difference(lambda x: varied(x).log_likelihood(), x, 1e-4)

    gradient = jax.grad(lambda x: kx.log_likelihood(varied(x).model(), system.ys))
    hessian, slope = jax.jit(jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True))(jnp.ones(5))
    close(slope, brute_gradient(np.ones(5)), 1e-6)
    close(hessian, central_difference(brute_gradient, np.ones(5), 1e-4), 1e-4)


def test_inputs_offsets_gains_and_uneven_times():
    rng = np.random.default_rng(2)
    system = System.random(2, leads=True)
    times, us = np.cumsum(rng.random(6)) + 10, rng.normal(size=(6, 2))
    B, D, G, J = (rng.normal(size=shape) for shape in [(3, 2), (2, 2), (3, 1), (2, 3)])
    dt, A = np.diff(times, prepend=9.5), system.F[0]
    sensor = {"control": D, "offset": lambda s: s.t * jnp.ones(2), "noise_gain": J}
    model = kx.Model(
        kx.Gaussian(system.m0, system.P0),
        kx.LinearDynamics(
            lambda s: s.dt * A, lambda s: s.dt, control=B, offset=[1, 2, 3], noise_gain=G
        ),
        kx.LinearSensor(system.H[0], [1, 2, 3], **sensor),
    )
    system = system.with_(
        F=dt[:, None, None] * A,
        Q=dt[:, None, None] * G @ G.T,
        b=us @ B.T + [1, 2, 3],
        H=system.H[[0] * 6],
        d=us @ D.T + times[:, None],
        R=np.array([J * [1, 2, 3] @ J.T] * 6),
    )
    system.check_smoother(kx.smooth(model, system.ys, times=times, inputs=us, t0=9.5), 1e-8)


@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF(form="sqrt"), kx.SecondOrderEKF(form="ud")])
@pytest.mark.thorough_except("method0")
def test_noise_that_is_not_additive(method):
    system = System.random(3, n=2, T=4)
    F, b, H, d = map(jnp.asarray, (system.F, system.b, system.H, system.d))
    model = kx.Model(
        kx.Gaussian(system.m0, system.P0),
        kx.Dynamics(
            lambda x, w, s: F[s.k] @ x + b[s.k] + 2 * w, kx.PerRow(system.Q / 4), additive=False
        ),
        kx.Sensor(lambda x, v, s: H[s.k] @ x + d[s.k] - v, kx.PerRow(system.R), additive=False),
    )
    system.check_smoother(kx.smooth(model, system.ys, method))


def pendulum(x, step=None):
    return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.98 * jnp.sin(x[0])])


def swing(x, step=None):
    return jnp.array([jnp.sin(x[0]), x[0] * x[1]])


PENDULUM = kx.Model(kx.Gaussian([1, 0], 0.1), kx.Dynamics(pendulum, 0.01), kx.Sensor(swing, 0.05))


@pytest.fixture(scope="module")
def swings():
    return kx.simulate(jax.random.key(0), PENDULUM, steps=12).measurements


@pytest.mark.slow
def test_ukf_and_ekf_agree_with_dynamax(swings):
    from dynamax import nonlinear_gaussian_ssm as peer

    I = jnp.eye(2)
    params = peer.ParamsNLGSSM(PENDULUM.prior.mean, 0.1 * I, pendulum, 0.01 * I, swing, 0.05 * I)
    for method, theirs in (
        (kx.UKF(3**0.5, 2, 1), peer.unscented_kalman_filter(params, swings, peer.UKFHyperParams())),
        (kx.EKF(), peer.extended_kalman_filter(params, swings)),
    ):
        ours = kx.filter(PENDULUM, swings, method)
        close(ours.mean, theirs.filtered_means, 1e-6)
        close(ours.cov, theirs.filtered_covariances, 1e-6, atol=1e-12)
        close(ours.log_likelihood, theirs.marginal_loglik, 1e-6)


def most_probable_path(ys):
    @jax.jit
    def residuals(flat):
        xs = flat.reshape(-1, 2)
        moves, reads = xs[1:] - jax.vmap(pendulum)(xs[:-1]), ys - jax.vmap(swing)(xs)
        parts = (xs[0] - PENDULUM.prior.mean) / 0.1**0.5, moves / 0.1, reads / 0.05**0.5
        return jnp.concatenate([part.ravel() for part in parts])

    start = kx.filter(PENDULUM, ys).mean.ravel()
    return least_squares(residuals, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14).x.reshape(
        -1, 2
    )


def test_iterated_ekf_finds_the_most_probable_state(swings):
    result = kx.filter(PENDULUM, swings[:1], kx.EKF(iterations=60, damping=0.2))
    close(result.mean, most_probable_path(swings[:1]), 1e-6)


@pytest.mark.parametrize("options", [{"damping": 0.3}, {"parallel": True}])
@pytest.mark.thorough_except("options0")
def test_iterated_smoother_finds_the_most_probable_path(swings, options):
    close(
        kx.smooth(PENDULUM, swings, iterations=60, **options).mean, most_probable_path(swings), 1e-6
    )


@pytest.mark.thorough
def test_iterated_posterior_linearisation_smoother_is_exact_on_a_linear_model():
    system = System.random(4, n=2, T=4, leads=True)
    method = kx.CKF(form="sqrt")
    system.check_smoother(
        kx.smooth(system.model(functions=True), system.ys, method, iterations=3, t0=-1)
    )


def test_the_information_form_reports_an_update_past_its_precision():
    model = static(np.zeros(3), 1, [[1, 1, 1], [1, 1, 1 + 1e-15]], 1e-30)
    belief, diagnostics = kx.update(
        model, model.prior, [0, 0], kx.KF(form="information"), throw=False
    )
    assert diagnostics.status.cause == "singular"
    assert np.isnan(belief.mean).all()

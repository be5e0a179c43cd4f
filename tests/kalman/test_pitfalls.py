"""Inputs that have broken other filtering libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close
from ..oracle import FORMS, System, as_functions, central_difference, random_cov, scalar_model

NAN = np.nan


def test_symmetry_survives_float32_and_an_unstable_system():
    rng = np.random.default_rng(0)
    F, H = 1.2 * np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(2, 4))
    ys = rng.normal(size=(500, 2))

    def covariances(dtype):
        model = kx.Model(
            kx.Gaussian(np.zeros(4, dtype), 1), kx.LinearDynamics(F, 1), kx.LinearSensor(H, 1)
        )
        return np.asarray(kx.filter(model, ys.astype(dtype)).cov)

    single, double = covariances(np.float32), covariances(np.float64)
    assert single.dtype == np.float32
    np.testing.assert_array_equal(single, single.mT)
    assert np.linalg.eigvalsh(single).min() >= 0
    assert np.abs(single - double).max() < 1e-3 * np.abs(double).max()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough_except("covariance", "sqrt")
def test_exact_sensor(form):
    model = kx.Model(
        kx.Gaussian([0, 0], 1),
        kx.models.constant_velocity(1.0, dims=1, dt=1),
        kx.LinearSensor([[1, 0]], 0),
    )
    ys = np.array([[1.0], [3], [4], [8]])
    F, Q, H = (np.array([x] * 4) for x in (model.dynamics.F, model.dynamics.noise, model.sensor.H))
    system = System(
        np.zeros(2), np.eye(2), F, np.zeros((4, 2)), Q, H, 0 * ys, np.zeros((4, 1, 1)), ys
    )
    system.check_smoother(kx.smooth(as_functions(model), ys, kx.UKF(form=form)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough_except("covariance", "sqrt")
def test_a_second_exact_reading_of_what_is_known_is_singular(form):
    rng = np.random.default_rng(0)

    def status(P, h):
        model = kx.Model(
            kx.Gaussian([0, 0], P), kx.LinearDynamics(np.eye(2), 0), kx.LinearSensor(h, 0)
        )
        return kx.filter(model, [1, 2], kx.KF(form=form), throw=False).status

    H = rng.normal(size=(2000, 1, 2))
    H[:100, 0, 0], H[100:200, 0, 1] = 0, 0
    H[200:300, 0, 0] *= 1e-3
    H[300:400, 0, 1] *= 1e-3
    assert not jax.jit(jax.vmap(status))(random_cov(rng, 2, (2000,)), H).ok.any()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough_except("covariance", "sqrt")
def test_huge_prior_in_float32(form):
    model = scalar_model(Q=0.1, R=0.4, P0=np.float32(1e8))
    result = kx.smooth(model, np.float32([NAN] * 5 + [1]), kx.KF(form=form))
    close(result.cov.ravel(), [0.9, 0.8, 0.7, 0.6, 0.5, 0.4], 1e-3)


@pytest.mark.parametrize(
    "method", [kx.KF(), kx.CKF(form="sqrt"), kx.EKF(form="potter"), kx.EKF(form="ud")]
)
@pytest.mark.thorough_except("method0")
def test_singular_prior_and_noise(method):
    ys = np.array([[6.0], [7], [8]])

    def ours(x):
        dynamics = kx.LinearDynamics(np.eye(2), jnp.diag(jnp.array([x[0], 0])))
        model = kx.Model(kx.Gaussian([0, 5], 0), dynamics, kx.LinearSensor([[1, 1]], x[1]))
        result = kx.smooth(model if isinstance(method, kx.KF) else as_functions(model), ys, method)
        return result.filtered.log_likelihood + result.mean.sum(), result.mean

    def brute_force(x):
        F, Q, H, R = (
            np.array([M] * 3) for M in (np.eye(2), np.diag([x[0], 0]), [[1, 1]], [[x[1]]])
        )
        system = System(
            np.array([0, 5]), np.zeros((2, 2)), F, np.zeros((3, 2)), Q, H, 0 * ys, R, ys
        )
        return system.log_likelihood() + system.given(3)[0].sum()

    gradient, mean = jax.jit(jax.grad(ours, has_aux=True))(np.ones(2))
    close(mean[:, 0], [0, 1.4, 2.2], atol=1e-12)
    close(gradient, central_difference(brute_force, np.ones(2)), 1e-7)


def test_gradient_at_a_gap_and_with_padding():
    def log_likelihood(noises, ys):
        return kx.log_likelihood(scalar_model(Q=noises[0], R=noises[1]), ys)

    batch = np.array([[1, NAN, NAN], [NAN, NAN, NAN]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, 0)))(
        np.ones(2), batch
    )
    close(values, [-1.515512, 0], 1e-6, atol=1e-12)
    close(gradients, [[0, -0.125], [0, 0]], atol=1e-12)


def test_what_a_gap_does_not_read_cannot_spoil_the_gradient():
    sensors = {
        "range": kx.Sensor(lambda x, s: jnp.abs(x - s.u) ** 0.5, 1.0),
        "rows": kx.LinearSensor(kx.PerRow([NAN, 1, NAN]), kx.PerRow([NAN, 1, NAN])),
    }
    ys = np.array([NAN, 1.0, NAN])
    for sensor in sensors.values():

        @jax.jit
        def log_likelihood(x, sensor=sensor):
            model = kx.Model(kx.Gaussian(x, 1.0), kx.LinearDynamics(1, 1), sensor)
            return kx.log_likelihood(model, ys, inputs=np.array([0.0, 2.0, NAN]))

        close(
            jax.grad(log_likelihood)(np.zeros(1)), central_difference(log_likelihood, [0.0]), 1e-7
        )


def test_per_row_matrices():
    model = scalar_model(F=kx.PerRow([NAN, 2, 0.5]), Q=kx.PerRow([NAN, 1, 4]))
    close(kx.smooth(model, [1, 2, 3]).mean.ravel(), [0.801205, 1.903614, 2.590361], 1e-6)
    gradient = jax.jit(jax.grad(lambda model: kx.log_likelihood(model, [1, 2, 3])))(model)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_inputs_in_the_smoother():
    model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1, control=1), kx.LinearSensor(1, 1))
    close(kx.smooth(model, [0, 10, 5], inputs=[0, 10, -5]).mean.ravel(), [0, 10, 5], atol=1e-12)


def test_sigma_points_carry_the_process_noise():
    result = kx.filter(as_functions(scalar_model()), [1], kx.UKF(), t0=-1)
    close([result.mean[0, 0], result.cov[0, 0, 0]], 2 / 3)


@pytest.mark.parametrize(("rule", "once"), [(kx.EKF, 2.5), (kx.CKF, 2), (kx.UKF, 5 / 3)])
def test_iteration(rule, once):
    model = kx.Model(kx.Gaussian(1, 1), kx.LinearDynamics(1, 1), kx.Sensor(lambda x, s: x**2, 1e-6))
    close(kx.update(model, model.prior, 4, rule())[0].mean, once, 1e-5)
    close(kx.update(model, model.prior, 4, rule(iterations=20))[0].mean, 2, 1e-5)


@pytest.mark.parametrize("method", [kx.KF(), kx.UKF(form="sqrt"), kx.EKF(form="information")])
def test_angles_wrap(method):
    sensor = kx.LinearSensor(1, 0.01, space=kx.Angles(0))
    model = kx.Model(kx.Gaussian(3.1, 0.01), kx.LinearDynamics(1, 0), sensor, space=kx.Angles(0))
    result = kx.smooth(
        model if isinstance(method, kx.KF) else as_functions(model), [NAN, -3.1], method
    )
    close(np.abs(result.mean), np.pi)
    close(result.filtered.nis[1], (2 * np.pi - 6.2) ** 2 / 0.02)


@pytest.mark.parametrize("n", [1, 5])
def test_a_wide_angle_keeps_its_mean_and_variance(n):
    dynamics = kx.Dynamics(lambda x, s: x.at[0].set(jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0]))), 0)
    model = kx.Model(
        kx.Gaussian(np.zeros(n), 1.6**2),
        dynamics,
        kx.LinearSensor(np.eye(n), 1),
        space=kx.Angles(0),
    )
    belief = kx.predict(model, model.prior, kx.CKF())
    close(belief.mean, 0, atol=1e-12)
    close(belief.cov, 1.6**2 * np.eye(n), atol=1e-12)


def test_scalar_noise_is_on_the_diagonal_only():
    model = kx.Model(
        kx.Gaussian(np.zeros(4), 0),
        kx.LinearDynamics(np.eye(4), 0.1),
        kx.LinearSensor(np.eye(4), 1),
    )
    close(kx.predict(model, model.prior).cov, 0.1 * np.eye(4), atol=1e-12)


def test_integers_act_as_floats():
    integers = scalar_model(F=np.array([[1]]), mean=np.array([1]), P0=np.array([[1]]))
    close(kx.filter(integers, np.array([2, 3])).mean.ravel(), [1.5, 2.4])


def test_gradient_at_repeated_eigenvalues():
    def log_likelihood(Q, form):
        model = kx.Model(
            kx.Gaussian([0, 0], 1), kx.LinearDynamics(np.eye(2), Q), kx.LinearSensor(np.eye(2), 1)
        )
        return kx.log_likelihood(model, [[1, 2]], kx.KF(form=form), t0=-1)

    expected = (np.outer([1, 2], [1, 2]) / 9 - np.eye(2) / 3) / 2
    for form in "covariance", "sqrt":
        close(jax.jit(jax.grad(log_likelihood), static_argnums=1)(np.eye(2), form), expected)

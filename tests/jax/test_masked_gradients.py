"""What only a missing reading would use is never read, and an infinite variance is a missing reading."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close

NAN, INF = np.nan, np.inf
PARTLY, INPUTS = np.array([[2, 3], [2, NAN]]), np.array([[2, -3], [2, NAN]])
thorough = pytest.mark.thorough


def model(sensor, **options):
    return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), sensor, **options)


def test_a_noise_that_reads_the_input_of_a_missing_row():
    def log_likelihood(w):
        sensor = kx.LinearSensor(1, lambda step: jnp.exp(w * step.u))
        return kx.log_likelihood(model(sensor), [1, NAN, 2], inputs=np.array([1, NAN, 1]))

    close(jax.grad(log_likelihood)(0.0), -0.295918, 2e-6)


def test_a_sensor_that_reads_the_input_of_a_missing_element():
    def log_likelihood(s):
        sensor = kx.Sensor(lambda x, step: s * jnp.abs(x - step.u), 1)
        return kx.log_likelihood(model(sensor), PARTLY, inputs=INPUTS)

    close(jax.grad(log_likelihood)(1.0), -1.142857, 1e-6)


class Beacons(eqx.Module):
    scale: jax.Array
    places: kx.PerRow

    def __call__(self, x, step):
        return self.scale * jnp.sqrt(1 + (x - self.places) ** 2)


def every_matrix(w, table):
    sensor = kx.LinearSensor(
        lambda step: jnp.sin(w * step.u)[:, None],
        lambda step: jnp.exp(w * step.u),
        control=w * jnp.eye(2),
        offset=lambda step: w / table[step.k],
        noise_gain=lambda step: w * jnp.eye(2),
    )
    return model(sensor, cross_cov=lambda step: 0.1 * jnp.tanh(w * step.u)[None])


def ranges(w, table):
    return model(kx.Sensor(lambda x, step: jnp.hypot(w * x + 1, w * step.u), 1))


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (every_matrix, None),
        (lambda w, table: model(kx.Sensor(Beacons(w, kx.PerRow(table)), 1)), kx.UKF()),
        pytest.param(ranges, kx.EKF(form="sqrt"), marks=thorough),
        pytest.param(ranges, kx.EnKF(20), marks=thorough),
        pytest.param(ranges, kx.ParticleFilter(20), marks=thorough),
    ],
)
@pytest.mark.thorough_except("<lambda>-method1")
def test_the_unread_value_makes_no_difference(build, method):
    @jax.jit
    @jax.value_and_grad
    def log_likelihood(w, table):
        options = {"inputs": table, "key": jax.random.key(0)}
        return kx.log_likelihood(build(w, table), PARTLY, method, **options)

    close(log_likelihood(0.7, INPUTS), log_likelihood(0.7, np.nan_to_num(INPUTS, nan=5.0)))


@pytest.mark.parametrize(
    "sensor",
    [
        kx.Sensor(lambda x, step: x * step.u, 1),
        kx.LinearSensor([[1], [1]], 1, control=[[1, 1], [0, 1]]),
    ],
)
def test_an_input_that_a_present_element_reads_fails_at_its_row(sensor):
    with pytest.raises(kx.NumericalError, match="row 1"):
        kx.filter(model(sensor), PARTLY, inputs=INPUTS[:, ::-1])


def test_a_regressor_of_a_missing_reading():
    def slope(scale):
        t = np.array([1, NAN, 2])
        return kx.nonlinear_least_squares(lambda x: scale * t * x, [1.0], [2, NAN, 4]).mean[0]

    close(jax.grad(slope)(1.0), -2)


@pytest.mark.parametrize(
    ("noise", "method"),
    [
        (kx.PerRow([[1, 1], [1, INF]]), None),
        (kx.PerRow([np.eye(2), [[1, 0.5], [0.5, INF]]]), kx.CKF(form="sqrt")),
        *(
            pytest.param(lambda step: 1 / (jnp.arange(2) * step.k < 1), method, marks=thorough)
            for method in (
                kx.KF(form="information"),
                kx.KF(form="ud"),
                kx.EnKF(20),
                kx.ParticleFilter(20),
                kx.MixtureFilter(),
            )
        ),
    ],
)
def test_an_infinite_variance_is_a_missing_reading(noise, method):
    def run(noise, ys):
        sensor = kx.LinearSensor([[1], [1]], noise)
        result = kx.filter(model(sensor), ys, method, key=jax.random.key(0))
        return result.mean[-1, 0], result.cov[-1, 0, 0], result.log_likelihood

    close(run(noise, np.nan_to_num(PARTLY, nan=9.0)), run(1, PARTLY))


def test_a_constant_infinite_variance_and_its_gradient():
    def log_likelihood(r):
        sensor = kx.LinearSensor([[1], [1]], jnp.array([r, INF]))
        return kx.log_likelihood(model(sensor), [[1, 7], [2, 7]])

    close(jax.value_and_grad(log_likelihood)(1.0), (-3.342596, -0.3), 1e-6)


def test_infinite_variances_in_draws_and_least_squares():
    sensor = kx.LinearSensor(1, kx.PerRow([1, INF]))
    ys = kx.simulate(jax.random.key(0), model(sensor), steps=2).measurements
    assert np.isnan(ys[:, 0]).tolist() == [False, True]
    H, y, variances = np.ones((3, 1)), [1, 9, 3], [1, INF, 1]
    close(kx.least_squares(H, y, variances).mean, 2)
    close(kx.recursive_least_squares(H, y, kx.PerRow(variances)).final.cov, 0.5)
    still = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), sensor)
    close(kx.batch_estimate(still, [1, 9]).mean, 0.5)


def test_infinite_variances_that_are_no_missing_reading_are_refused():
    with pytest.raises(ValueError, match="finite"):
        kx.LinearDynamics(1, kx.PerRow([1, INF]))
    shared = model(kx.LinearSensor([[1], [2]], [INF, 1], noise_gain=[[1, 0], [1, 1]]))
    assert kx.filter(shared, [[1, 2]], throw=False).status.cause == "sensor_noise"
    promised = kx.filter(model(kx.LinearSensor(1, INF)), [1], missing=False, throw=False)
    assert promised.status.cause == "sensor_noise"


def test_a_bare_network_is_told_what_to_write():
    with pytest.raises(TypeError, match=r"__call__\(self, step\) returns self.net\(step.u\)"):
        kx.LinearSensor(1, eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)))


@pytest.mark.thorough
def test_second_derivatives_pass_through_a_sensor_that_reads_its_inputs():
    ys, us = np.array([1.0, np.nan, 2, 0.5]), np.array([0.5, np.nan, 1, 2])

    def log_likelihood(p):
        sensor = kx.Sensor(lambda x, step: jnp.sin(p * step.u * x), 1)
        model = kx.Model(kx.Gaussian(1, 1), kx.LinearDynamics(1, 1), sensor)
        return kx.log_likelihood(model, ys, inputs=us)

    both = jax.jit(lambda p: jax.jvp(jax.grad(log_likelihood), (p,), (1.0,)))
    close(both(0.7)[1], (both(0.7 + 1e-6)[0] - both(0.7 - 1e-6)[0]) / 2e-6, 1e-6)


def test_a_sensor_that_reads_a_table_by_the_number_of_a_missing_row():
    def log_likelihood(w, unread):
        table = jnp.array([1.0, unread, 2.0])
        sensor = kx.Sensor(lambda x, step: jnp.sin(w * table[step.k]) * x, 1)
        return kx.log_likelihood(model(sensor), np.array([1.0, np.nan, 2.0]))

    close(jax.grad(log_likelihood)(0.7, np.nan), jax.grad(log_likelihood)(0.7, 5.0))

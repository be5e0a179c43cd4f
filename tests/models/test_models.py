"""The ready discrete models and sensors, against SciPy and by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import kalmax as kx
from kalmax import models

from ..assertions import close, close_with_gaps

STEP = kx.Step(dt=0.7)


def van_loan(A, density):
    n = len(A)
    E = expm(STEP.dt * np.block([[-A, density], [np.zeros((n, n)), A.T]]))
    return E[n:, n:].T, E[n:, n:].T @ E[:n, n:]


@pytest.mark.parametrize(
    ("make", "n"), [(models.constant_velocity, 4), (models.constant_acceleration, 6)]
)
def test_integrator_chains_are_exact(make, n):
    F, Q = van_loan(np.eye(n, k=2), np.diag([0] * (n - 2) + [2, 3]))
    varying, fixed = make([2, 3]), make([2, 3], dt=0.7)
    close([varying.F(STEP), fixed.F], [F, F], atol=1e-12)
    close([varying.noise(STEP), fixed.noise], [Q, Q], atol=1e-12)


@pytest.mark.parametrize("rate", [0.0, 1e-9, 0.04, -2.0])
def test_coordinated_turn_and_its_slope_at_any_rate(rate):
    def exact(x):
        A = jnp.eye(5, k=2).at[2, 4].set(0).at[2, 3].set(-x[4]).at[3, 2].set(x[4])
        return jax.scipy.linalg.expm(0.7 * A) @ x

    x, turn = jnp.array([1, 2, 3, -4, rate]), models.coordinated_turn(1, 2)
    close(turn.f(x, STEP), exact(x), 1e-13, atol=1e-13)
    close(jax.jacrev(turn.f)(x, STEP), jax.jacfwd(exact)(x), 1e-11, atol=1e-12)
    close(np.diag(turn.noise(STEP))[2:], [0.7, 0.7, 1.4])


def test_unicycle():
    dynamics = models.unicycle([1, 2, 3], input_noise=[4, 5])
    model = kx.Model(kx.Gaussian([0, 0, np.pi / 2], 0), dynamics, models.position_sensor(1, size=3))
    belief = kx.predict(model, model.prior, step=kx.Step(dt=0.5, u=[2, 1]))
    close(belief.mean, [0, 1, np.pi / 2 + 0.5], atol=1e-12)
    close(belief.cov, np.diag([0.5, 1 + 1, 1.5 + 1.25]), atol=1e-12)


def test_attitude_and_direction():
    start, gyro, bias = (
        Rotation.from_rotvec([1, 0.2, -0.5]),
        np.array([0.3, 0.2, 0.1]),
        np.array([0.1, 0, -0.1]),
    )
    x, dynamics = jnp.array([*start.as_quat(scalar_first=True), *bias]), models.attitude(2, 3)
    turned = start * Rotation.from_rotvec(0.7 * (gyro - bias))
    close(dynamics.f(x, STEP._replace(u=gyro))[:4], turned.as_quat(scalar_first=True))
    close(
        dynamics.noise(STEP), van_loan(-np.eye(6, k=3), np.diag([2] * 3 + [3] * 3))[1], atol=1e-12
    )
    close(models.direction_sensor(1, [1, 2, 3]).h(x, STEP), start.inv().apply([1, 2, 3]))


def test_sightings():
    x, point = jnp.array([4.0, 6, 1, 2]), [1, 2]
    close(models.range_sensor(1, point=point).h(x, STEP), 5)
    close(models.bearing_sensor(1, point=point).h(x, STEP), np.arctan2(4, 3))
    close(models.range_rate_sensor(1, point=point).h(x, STEP), (3 + 8) / 5)
    close(
        models.range_bearing_sensor(1, point=point, heading=2).h(x, STEP),
        [5, np.arctan2(-4, -3) - 1],
    )
    with pytest.raises(ValueError, match="reads element 7"):
        models.range_sensor(1, position=(0, 7)).h(x, STEP)


def test_noise_levels_can_be_learned():
    def model(q, r):
        return kx.Model(
            kx.Gaussian([0, 0], 1),
            models.constant_velocity(q, dims=1),
            models.position_sensor(r, size=2, position=[0]),
        )

    times = np.cumsum(np.random.default_rng(0).random(1000))
    ys = kx.simulate(jax.random.key(0), model(0.3, 2), times=times).measurements
    fit = kx.fit(model(kx.learn.positive(1.0), kx.learn.positive(1.0)), ys, times=times)
    assert (
        abs(fit.params.dynamics.noise.density - 0.3) < 3 * fit.stderr.dynamics.noise.density < 0.15
    )
    assert abs(fit.params.sensor.noise - 2) < 3 * fit.stderr.sensor.noise < 0.4


def test_the_embedded_records_are_those_of_statsmodels():
    from statsmodels import datasets

    co2, nile = datasets.co2.load_pandas().data, datasets.nile.load_pandas().data
    np.testing.assert_array_equal(models.mauna_loa_co2()[0], co2.index)
    close_with_gaps(models.mauna_loa_co2()[1], co2.co2)
    close(np.transpose(models.nile()), nile)


def test_a_whole_number_step_is_not_truncated():
    dynamics = kx.models.constant_acceleration(1.0, dims=1)
    close(dynamics.F(kx.Step(dt=3)), [[1, 3, 4.5], [0, 1, 3], [0, 0, 1]], atol=1e-12)
    close(dynamics.noise(kx.Step(dt=2)), dynamics.noise(kx.Step(dt=2.0)))


@pytest.mark.slow
def test_short_steps_or_an_equation_restore_what_the_turns_noise_leaves_out():
    def turning(x, step):
        return jnp.array([x[2], x[3], -x[4] * x[3], x[4] * x[2], 0])

    start, sensor = kx.Gaussian([0, 0, 10, 0, 0], 0), models.position_sensor(1, size=5)
    textbook = kx.Model(start, models.coordinated_turn(1, 0.01), sensor)
    equation = kx.Model(start, kx.SDE(turning, [0, 0, 1, 1, 0.01]), sensor)
    step, times = kx.Step(dt=3), np.linspace(0.01, 3, 300)
    close(kx.predict(textbook, start, step=step).std[:4], [3, 3, 3**0.5, 3**0.5])
    sampled = [3.02, 4.54, 1.83, 3.35]  # The rest of the difference is of the second order.
    close(kx.predict(equation, start, step=step).std[:4], sampled, 0.06)
    close(kx.forecast(textbook, start, times=times, t0=0).std[-1, :4], sampled, 0.06)

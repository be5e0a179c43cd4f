import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kalmax as kx

from ..assertions import close

OPTIMISE = True
KEY = jax.random.key(0)


def test_a_product_with_a_quaternion_agrees_with_scipy():
    space = kx.Product((None, 1), (kx.Quaternion(1), 5), (kx.Angles(0), 1))
    start = Rotation.from_rotvec([0.3, -1.2, 2.0])
    x = jnp.array([1, 2, *start.as_quat(scalar_first=True), 3])
    both = jax.jit(
        lambda d: (
            space.add(x, d),
            space.subtract(space.add(x, d) * jnp.array([1, 1, -1, -1, -1, -1, 1]), x),
        )
    )
    for size in 1, 1e-4, 0:
        turn = size * np.array([0.5, 0.4, -0.3])
        moved, back = both(np.array([1, 1, *turn, 1]))
        q = (start * Rotation.from_rotvec(turn)).as_quat(scalar_first=True)
        close(moved, [2, 3, *q, 4 - 2 * np.pi], 1e-14)
        close(back, [1, 1, *turn, 1], 1e-14, atol=1e-14)


def attitude_model():
    sensors = {
        "sun": kx.models.direction_sensor(0.01**2, [1, 0, 0]),
        "star": kx.Sensor(lambda x, s: x[:4], 0.005**2, space=kx.Quaternion(0)),
    }
    prior = kx.Gaussian([1, 0, 0, 0, 0, 0, 0], [0.02**2] * 3 + [0.01**2] * 3)
    return kx.Model(prior, kx.models.attitude(1e-5, 1e-7), sensors, space=kx.Quaternion(0))


TIMES = 0.5 * np.arange(60)
RATES = 0.4 * np.sin(TIMES[:, None] * [0.3, 0.5, 0.7] + 1)


@pytest.mark.parametrize("method", [kx.EKF(), kx.CKF(form="sqrt")])
@pytest.mark.thorough
def test_an_attitude_filter_with_gyro_bias_is_consistent(method):
    present = {"star": np.arange(60) % 10 == 9}
    study = kx.monte_carlo(
        KEY, attitude_model(), method, trials=400, times=TIMES, inputs=RATES, present=present
    )
    assert study.verdict == "consistent"
    assert not study.biased
    close(study.nees.mean(), 6, 0.03)
    assert study.rmse[-1, 3:].max() < 0.002


@pytest.mark.thorough
def test_smoothing_on_quaternions_beats_filtering():
    model = attitude_model()
    world = kx.simulate(KEY, model, times=TIMES, inputs=RATES)
    ys = {name: np.array(y) for name, y in world.measurements.items()}
    ys["star"][::2] *= -1  # The same attitudes.
    ys["star"][np.arange(60) % 5 > 0, 1] = np.nan
    result = kx.smooth(model, ys, times=TIMES, inputs=RATES)
    smoothed, filtered = (
        jax.vmap(model.space.subtract)(r.mean, world.states) for r in (result, result.filtered)
    )
    assert np.mean(smoothed**2) < 0.7 * np.mean(filtered**2)
    assert np.abs(smoothed / result.std).max() < 4.5
    close(np.linalg.norm(result.mean[:, :4], axis=1), 1)


def test_a_space_of_the_users_own():
    class Positive(kx.AbstractSpace):
        def add(self, x, delta):
            return x * jnp.exp(delta)

        def subtract(self, x, y):
            return jnp.log(x / y)

    sensor = kx.Sensor(lambda x, s: x, 1, space=Positive())
    model = kx.Model(kx.Gaussian(1, 1), kx.Dynamics(lambda x, s: x, 1), sensor, space=Positive())
    close(
        np.log(kx.smooth(model, np.exp([1, np.nan, 3]), kx.UKF()).mean.ravel()),
        [6 / 7, 11 / 7, 16 / 7],
    )

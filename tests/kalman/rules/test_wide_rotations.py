"""Points that pass half a turn: a function that is linear in the tangent space keeps its moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kalmax as kx
from kalmax._spaces import quaternions as rotations

from ...assertions import close

START = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_quat(scalar_first=True)
LEVEL = np.array([1.0, 0, 0, 0])
TURN = np.array([0.4, 0.7, -0.2])
BACK = Rotation.from_rotvec(-TURN).as_matrix()
KEY = jax.random.key(0)
ATTITUDE = kx.Quaternion(0)


def turned(q):
    return rotations.multiply(q, rotations.exp(jnp.asarray(TURN, q.dtype)))


def moments(f, mean, cov, method, source, target):
    belief = kx.Gaussian(mean, cov)
    return kx.transform(f, belief, method, space=source, output_space=target, key=KEY)


@pytest.mark.parametrize("method", [kx.UKF(), kx.CKF(), kx.CDKF(), kx.GHKF(5), kx.MCKF(50)])
@pytest.mark.thorough_except("method0")
def test_a_rotation_composed_onto_a_wide_attitude(method):
    whole_turn = (2 * np.pi) ** 2 / 3
    for variance in 0.01, 9, whole_turn, 1e4:
        P = np.diag([0.01, 0.01, variance])
        result = moments(turned, START, P, method, ATTITUDE, ATTITUDE)
        close(result.cov, BACK @ P @ BACK.T, 1e-7, atol=1e-9)


@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-9), (np.float32, 1e-3)])
@pytest.mark.thorough
def test_an_unknown_heading_among_sixteen_states(dtype, rtol):
    """The heading's points lie exactly one turn from the mean."""
    space = kx.Product((None, 6), (ATTITUDE, 4), (kx.Angles(0), 7))
    variances = np.array([*[1] * 6, 0.01, 0.01, (np.pi / 2) ** 2, 4, *[1] * 6], dtype)
    prior = kx.Gaussian(np.concatenate([np.zeros(6), START, np.zeros(7)]).astype(dtype), variances)
    sensor = kx.Sensor(lambda x, s: x[6:10], np.full(3, 0.5), space=ATTITUDE)
    model = kx.Model(prior, kx.Dynamics(lambda x, s: x, 0), sensor, space=space)
    result = kx.forecast(model, prior, kx.UKF(), steps=2)
    close(result.std[-1] ** 2, variances, rtol)
    close(np.diag(result.measurement_cov[-1]), variances[6:9] + 0.5, rtol)


def test_a_compass_reads_an_unknown_heading():
    def yaw(q, step):
        ahead = rotations.rotate(q, jnp.array([1.0, 0, 0]))
        return jnp.arctan2(ahead[1], ahead[0])

    model = kx.Model(
        kx.Gaussian(LEVEL, [0.01, 0.01, 9]),
        kx.Dynamics(lambda x, s: x, 0),
        kx.Sensor(yaw, 1, space=kx.Angles(0)),
        space=ATTITUDE,
    )
    result = kx.filter(model, [2.0], kx.CKF())
    close(result.cov[0, 2, 2], 0.9)
    close(result.mean[0], [np.cos(0.9), 0, 0, np.sin(0.9)], atol=1e-12)


def test_a_wide_rate_turns_an_angle_and_a_bearing_stays_within_half_a_turn():
    def f(x):
        return jnp.array([(x[0] + x[1]) % (2 * np.pi), jnp.arctan2(0 * x[2], x[2])])

    result = moments(f, [0, 0, 1], [0.01, 9, 1e4], kx.CKF(), kx.Angles(0), kx.Angles(0, 1))
    close(result.cov[0, 0], 9.01)
    close(result.cov[1, 1], np.var([np.pi, 0, 0, 0, 0, 0]))


@pytest.mark.slow
def test_the_gradient_passes_through_unwrapped_points():
    weights = np.random.default_rng(0).normal(size=(3, 3))

    def total(L):
        return jnp.sum(weights * moments(turned, START, L @ L.T, kx.CKF(), ATTITUDE, ATTITUDE).cov)

    slope = jax.jit(jax.grad(total))
    for deviation in 0.1, 3, 2 * np.pi / 3**0.5:
        L = np.diag([deviation, 0.1, 0.1])
        close(slope(L), BACK.T @ (weights + weights.T) @ BACK @ L, 1e-7, atol=1e-9)


class Degrees(kx.AbstractSpace):
    def add(self, x, delta):
        return (x + delta) % 360

    def subtract(self, x, y):
        return (x - y + 180) % 360 - 180


class OwnAttitude(kx.AbstractSpace):
    def add(self, x, delta):
        return ATTITUDE.add(x, delta)

    def subtract(self, x, y):
        return ATTITUDE.subtract(x, y)


def test_a_space_of_the_users_own_that_wraps():
    result = moments(lambda x: x + 30, [350], [200**2], kx.CDKF(), Degrees(), Degrees())
    close(result.mean, [20])
    close(result.cov, [[200**2]])


@pytest.mark.parametrize(
    "space", [ATTITUDE, pytest.param(OwnAttitude(), marks=pytest.mark.thorough)]
)
def test_a_function_that_bends_past_half_a_turn(space):
    def vector(x):
        return x[0] * jnp.array([0.1 * x[0], 0.2, 1 + 0.02 * x[0]])

    plain = moments(vector, [0], [6], kx.GHKF(3), None, None)
    curved = moments(lambda x: rotations.exp(vector(x)), [0], [6], kx.GHKF(3), None, space)
    close(curved.cov, plain.cov, 1e-8, atol=1e-10)


@pytest.mark.parametrize(
    "space, variances",
    [
        (ATTITUDE, [9, (2 * np.pi) ** 2 / 3]),
        pytest.param(OwnAttitude(), [9], marks=pytest.mark.thorough),
    ],
)
@pytest.mark.slow
def test_a_wide_attitude_that_spins_in_continuous_time(space, variances):
    spin = kx.SDE(lambda q, s: rotations.multiply(q, jnp.array([0, *TURN])) / 2, 0)
    for variance in variances:
        P = np.diag([0.01, 0.01, variance])
        prior = kx.Gaussian(START, P)
        model = kx.Model(prior, spin, kx.Sensor(lambda x, s: x[:1], 1), space=space)
        result = kx.forecast(model, prior, kx.CKF(), times=[1.0], t0=0.0)
        close(result.cov[0], BACK @ P @ BACK.T, 1e-5, atol=1e-6)

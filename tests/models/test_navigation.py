"""Strapdown navigation and its aids, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import kalmax as kx
from kalmax.models import gnss_sensor, strapdown, velocity_sensor

from ..assertions import close

UP, LATITUDE = np.array([0, 0, -9.81]), 0.85
EARTH = 7.292115e-5 * np.array([0, np.cos(LATITUDE), np.sin(LATITUDE)])
TO_NED = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
TILT = Rotation.from_rotvec([0.3, -0.5, 2.0])
BIASES = np.array([0.01, -0.02, 0.03, 0.1, 0.2, -0.3])
X = np.concatenate([[1, 2, 3, 200, -90, 6], TILT.as_quat(scalar_first=True), BIASES])
SPACE = kx.Quaternion(6)


def attitude(x):
    return Rotation.from_quat(np.array(x[6:10]), scalar_first=True)


def sample(force, rate):
    return np.concatenate([force + BIASES[3:], rate + BIASES[:3]])


@jax.jit
def coast(dynamics, x, u, dts):
    return jax.lax.scan(lambda x, dt: (dynamics.f(x, kx.Step(dt=dt, u=u)), None), x, dts)[0]


def in_inertial_axes(force, rate, gravity, spin, duration):
    """Newton's law in axes that do not turn, so with no Coriolis term; then seen from the Earth."""

    def slope(t, state):
        r, v, earth = state[:3], state[3:], Rotation.from_rotvec(spin * t)
        pull = earth.apply(gravity) + np.cross(spin, np.cross(spin, r))
        return np.concatenate([v, (TILT * Rotation.from_rotvec(rate * t)).apply(force) + pull])

    start = np.concatenate([X[:3], X[3:6] + np.cross(spin, X[:3])])
    end = solve_ivp(slope, (0, duration), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    back, (r, v) = Rotation.from_rotvec(-spin * duration), np.split(end, 2)
    turned = back * TILT * Rotation.from_rotvec(rate * duration)
    return back.apply(r), back.apply(v - np.cross(spin, r)), turned


FORCE, RATE = np.array([1.0, -2, 9]), np.array([0.05, 0.02, -0.2])


@pytest.mark.parametrize("steps", [1, 600])
def test_a_step_of_any_length_is_exact_for_a_constant_sample(steps):
    x = coast(strapdown(0, 0, 0, 0, gravity=UP), X, sample(FORCE, RATE), np.full(steps, 12 / steps))
    p, v, turned = in_inertial_axes(FORCE, RATE, UP, np.zeros(3), 12)
    close(x[:6], [*p, *v], 1e-11)
    close((attitude(x) * turned.inv()).magnitude(), 0, atol=1e-13)
    close(x[10:], BIASES)


@pytest.mark.parametrize("axes", [Rotation.identity(), TO_NED], ids=["z up", "z down"])
def test_the_earths_rate_against_inertial_axes(axes):
    dynamics = strapdown(0, 0, 0, 0, gravity=axes.apply(UP), earth_rate=axes.apply(EARTH))
    q = (axes * TILT).as_quat(scalar_first=True)
    start = np.concatenate([axes.apply(X[:3]), axes.apply(X[3:6]), q, BIASES])
    x = coast(dynamics, start, sample(FORCE, RATE), np.full(600, 0.1))
    p, v, turned = in_inertial_axes(FORCE, RATE, UP, EARTH, 60)
    assert np.linalg.norm(p - in_inertial_axes(FORCE, RATE, UP, 0 * EARTH, 60)[0]) > 30
    close(x[:6], [*axes.apply(p), *axes.apply(v)], 0, atol=1e-5)
    close((attitude(x) * (axes * turned).inv()).magnitude(), 0, atol=1e-13)

    start[3:6] = 0  # At rest for a minute, with the gyros reading the Earth's rate.
    still = sample(TILT.inv().apply(-UP), TILT.inv().apply(EARTH))
    close(coast(dynamics, start, still, np.full(600, 0.1)), start, 0, atol=1e-6)


def covariance_after(dynamics, times, u):
    model = kx.Model(kx.Gaussian(X, np.zeros(15)), dynamics, gnss_sensor(1.0), space=SPACE)
    inputs = np.tile(u, (len(times), 1))
    return kx.filter(model, np.full((len(times), 3), np.nan), times=times, inputs=inputs).cov[-1]


WHOLE, SPLIT = np.array([0, 1, 1, 1, 1.0]), np.array([0, 0.1, 0.1, 0.65, 1])


@pytest.mark.usefixtures("on_xla")
@pytest.mark.parametrize("accel", [0.3, [0.1, 0.2, 0.9]], ids=["one density", "one an axis"])
@pytest.mark.slow
def test_a_split_interval_adds_the_same_noise(accel):
    gyro, walk = np.array([1e-4, 2e-4, 3e-4]), np.array([3e-5, 1e-5, 2e-5])
    dynamics, falling = strapdown(accel, gyro, walk, 0, gravity=UP), sample(0, 0)
    chain, R = np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), TILT.as_matrix()
    turn = np.kron(chain * [[1, -1], [-1, 1]], np.diag(walk)) + np.diag([*gyro, 0, 0, 0])
    exact = block_diag(np.kron(chain, R * accel @ R.T), turn, np.zeros((3, 3)))
    for times in WHOLE, SPLIT:
        close(covariance_after(dynamics, times, falling), exact, atol=1e-15)

    # Over one sample of a real IMU, what couples attitude and bias to velocity is of higher order.
    dynamics = strapdown(1e-4 * np.array(accel), 1e-3 * gyro, 1e-5 * walk, 1e-7, gravity=UP)
    whole, split = (
        covariance_after(dynamics, t / 100, sample(FORCE, RATE)) for t in (WHOLE, SPLIT)
    )
    close(np.diag(split)[3:], np.diag(whole)[3:], 1e-4)
    close(np.diag(split)[:3], np.diag(whole)[:3], 1e-3)  # The axes turn by 2e-3 meanwhile.
    close(np.diag(whole)[12:], 1e-9)
    deviations = np.sqrt(np.diag(whole))
    close((split - whole) / np.outer(deviations, deviations), 0, atol=0.01)


def test_samples_stamped_at_their_ends_give_one_path_wherever_the_fixes_fall():
    rng, dynamics = np.random.default_rng(0), strapdown(0, 0, 0, 0, gravity=UP)
    stamps, samples = np.cumsum(rng.uniform(0.05, 0.15, 30)), rng.normal(size=(30, 6))
    fixes = {"gnss": (rng.uniform(0, stamps[-1], 12), np.zeros((12, 3)))}
    log = kx.merge(fixes, (stamps, samples), t0=0, hold="backward")

    def end(times, inputs):
        x = X
        for dt, u in zip(np.diff(times, prepend=0), inputs, strict=True):
            x = coast(dynamics, x, u, np.array([dt]))
        return x

    assert len(log.times) == 42
    close(end(log.times, log.inputs), end(stamps, samples), 1e-12)


def test_a_quaternion_must_be_where_it_is_read():
    dynamics, prior = strapdown(1, 1, 1, 1, gravity=UP), kx.Gaussian(X, 1.0)
    compass = kx.models.direction_sensor(1, [1, 0, 0])
    for sensor, space in (gnss_sensor(1), None), (compass, SPACE):
        with pytest.raises(ValueError, match="reads a quaternion"):
            model = kx.Model(prior, dynamics, sensor, space=space)
            kx.filter(model, np.ones((2, 3)), inputs=np.ones((2, 6)), times=[0, 1])
    with pytest.raises(ValueError, match="needs times="):
        kx.filter(model, np.ones((2, 3)), inputs=np.ones((2, 6)))


def test_the_aids_see_a_point_that_moves_with_the_body():
    arm, mounting, u = np.array([1.0, -0.5, 2]), np.array([0.1, 0.2, -0.3]), sample(FORCE, RATE)
    dynamics, step = strapdown(0, 0, 0, 0, gravity=UP), kx.Step(u=(u, "for another sensor"))

    def antenna(dt):
        x = np.array(coast(dynamics, X, u, np.array([dt])))
        return x[:3] + attitude(x).apply(arm)

    velocity = (antenna(1e-4) - antenna(-1e-4)) / 2e-4
    vehicle = TILT * Rotation.from_rotvec(mounting)
    for sensor, expected in [
        (gnss_sensor(1, lever_arm=kx.learn.free(arm)), antenna(0.0)),
        (velocity_sensor(1, frame="world"), X[3:6]),
        (velocity_sensor(1, frame="world", lever_arm=arm), velocity),
        (velocity_sensor(1, frame="body"), TILT.inv().apply(X[3:6])),
        (
            velocity_sensor(1, frame="body", lever_arm=arm, mounting=mounting),
            vehicle.inv().apply(velocity),
        ),
    ]:
        close(jax.jit(lambda x, h=sensor.h: h(x, step))(X), expected, 1e-8)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="gravity must be a vector of x, y and z"):
        strapdown(1, 1, 1, 1, gravity=9.81)
    with pytest.raises(ValueError, match="earth_rate must be a vector"):
        strapdown(1, 1, 1, 1, gravity=UP, earth_rate=7.29e-5)
    with pytest.raises(ValueError, match="gyro_noise must be a covariance"):
        strapdown(1, -1, 1, 1, gravity=UP)
    with pytest.raises(ValueError, match='frame must be "world" or "body"'):
        velocity_sensor(1, frame="ned")
    with pytest.raises(ValueError, match="mounting needs"):
        velocity_sensor(1, frame="world", mounting=[0, 0, 0])
    with pytest.raises(ValueError, match="three specific forces and then three gyro rates"):
        strapdown(1, 1, 1, 1, gravity=UP).f(jnp.asarray(X), kx.Step(u=(FORCE, RATE)))
    with pytest.raises(ValueError, match="A strapdown state has 16 elements"):
        gnss_sensor(1).h(jnp.zeros(6), kx.Step())

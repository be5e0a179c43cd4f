"""Strapdown inertial navigation, and the sensors that aid it."""

from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.arrays import Numbers
from .._display.reprs import PublicModule
from .._markers.markers import resolve
from .._model.dynamics import Dynamics, with_names
from .._model.sensors import Sensor
from .._model.values import Covariance, Step, Value, as_vector, is_per_row, optional, vector_at
from .._spaces.labels import axes
from .._spaces.quaternions import conjugate, cross, exp, integrals, multiply, rotate
from ._arguments import as_level, per_axis
from ._kinematics import leading_input, motion_names

_NAMES = (
    *motion_names(2, 3),
    "qw",
    "qx",
    "qy",
    "qz",
    *axes("gyro_bias_", 3),
    *axes("accel_bias_", 3),
)
_SIZE = len(_NAMES)


def _blocks(x: Float[Array, " size"]) -> list[Array]:
    """Position, velocity, quaternion, gyro bias and accelerometer bias."""
    if len(x) < _SIZE:
        raise ValueError(
            f"A strapdown state has {_SIZE} elements: position, velocity, quaternion, gyro bias and "
            f"accelerometer bias. Got {len(x)}."
        )
    return [x[:3], x[3:6], x[6:10], x[10:13], x[13:_SIZE]]


def _imu(x: Float[Array, " size"], step: Step) -> tuple[Float[Array, " 3"], Float[Array, " 3"]]:
    """The row's specific force and rate, less their biases."""
    *_, gyro_bias, accel_bias = _blocks(x)
    u = leading_input(step, 6, "three specific forces and then three gyro rates").astype(x.dtype)
    return u[:3] - accel_bias, u[3:] - gyro_bias


def _as_three(value: Any, name: str) -> Any:
    vector = as_vector(value, name)
    plain = resolve(vector)
    if not callable(plain):
        shape = plain.values.shape[1:] if is_per_row(plain) else plain.shape
        if shape != (3,):
            raise ValueError(f"{name} must be a vector of x, y and z; got shape {shape}.")
    return vector


def _three_at(value: Any, step: Step, x: Array, name: str) -> Float[Array, " 3"]:
    return vector_at(resolve(value), step, x.dtype, name, 3)


class _Strapdown(PublicModule):
    """One step, exact for a constant force and rate in body axes; in the Earth's rate, to first order."""

    gravity: Any
    earth_rate: Any
    quaternion_start: ClassVar[int] = 6
    needs_times: ClassVar[bool] = True

    def __call__(self, x: Array, step: Step) -> Array:
        (p, v, q, *biases), (force, rate) = _blocks(x), _imu(x, step)
        dt, g = jnp.asarray(step.dt, x.dtype), _three_at(self.gravity, step, x, "gravity")
        once, twice = (rotate(q, part) for part in integrals(rate * dt, force))
        dp, dv = (v + (twice + g / 2) * dt) * dt, (once + g) * dt
        q = multiply(q, exp(rate * dt))
        if self.earth_rate is not None:
            # The world axes turn under the body, and under the force that it felt: the terms in
            # `once` and `twice`. The rest is Coriolis's acceleration.
            spin = _three_at(self.earth_rate, step, x, "earth_rate")
            dp -= cross(spin * dt, (once / 6 * dt + v + dv / 3) * dt)
            dv -= cross(spin, (once - twice) * dt * dt + 2 * dp)
            q = multiply(exp(-spin * dt), q)
        return jnp.concatenate([p + dp, v + dv, q, *biases])


class _StrapdownWithNoise(PublicModule):
    """With the noise as an argument, since the accelerometers' must be turned into world axes."""

    move: _Strapdown
    quaternion_start: ClassVar[int] = 6

    def __call__(self, x: Array, w: Array, step: Step) -> Array:
        p, v, q, *biases = _blocks(self.move(x, step))
        midway = multiply(q, exp(-_imu(x, step)[1] * jnp.asarray(step.dt, x.dtype) / 2))
        moved = [p + rotate(midway, w[:3]), v + rotate(midway, w[3:6]), multiply(q, exp(w[6:9]))]
        return jnp.concatenate([*moved, jnp.concatenate(biases) + w[9:]])


class _ImuNoise(PublicModule):
    """The variances of independent noises, which `imu_noise_gain` combines.

    White noise moves a rate by a random amount. Its integral moves by `dt / 2` times that, and by an
    independent amount with `dt^2 / 12` of its variance.
    """

    accel_noise: Any
    gyro_noise: Any
    gyro_bias_noise: Any
    accel_bias_noise: Any

    def __call__(self, step: Step) -> Float[Array, " 15"]:
        levels = self.accel_noise, self.gyro_noise, self.gyro_bias_noise, self.accel_bias_noise
        accel, gyro, gyro_bias, accel_bias = (step.dt * per_axis(level, 3) for level in levels)
        rest = step.dt**2 / 12
        return jnp.concatenate(
            [rest * accel, accel, gyro + rest * gyro_bias, gyro_bias, accel_bias]
        )


def imu_noise_gain(step: Step) -> Float[Array, "15 15"]:
    """Velocity's noise reaches the position, and the gyro bias's reaches the attitude."""
    half = jnp.full(3, step.dt / 2)
    above = jnp.concatenate([half, jnp.zeros_like(half), -half, jnp.zeros_like(half)])
    return jnp.eye(15, dtype=half.dtype) + jnp.diag(above, k=3)


def strapdown(
    accel_noise: Numbers,
    gyro_noise: Numbers,
    gyro_bias_noise: Numbers,
    accel_bias_noise: Numbers,
    *,
    gravity: Value,
    earth_rate: Value | None = None,
) -> Dynamics:
    """Position, velocity, quaternion, gyro bias and accelerometer bias, by an IMU. Use `Quaternion(6)`.

    Row `k` of `inputs` holds the specific force (m/s^2) and then the rate (rad/s), in body axes, over
    the step into row `k`, and `times` are in seconds. If `inputs` is a tuple, its first item is read.
    A bias is what the IMU reads above the truth. Position and velocity are in the world axes in which
    `gravity` is given.

    Each noise is a spectral density: the **square** of the datasheet's figure, in SI units and radians.
    Give one, or one for each body axis.

    Args:
        accel_noise: The accelerometers' noise density, squared: (m/s^2)^2 / Hz.
        gyro_noise: The gyros' noise density, squared: (rad/s)^2 / Hz.
        gyro_bias_noise: The variance that a gyro's bias gains in a second: (rad/s)^2 / s.
        accel_bias_noise: The variance that an accelerometer's bias gains in a second: (m/s^2)^2 / s.
        gravity: The acceleration of free fall: `[0, 0, -9.81]` if z is up, `[0, 0, 9.81]` if down.
        earth_rate: The Earth's rate in world axes, in rad/s, which the gyros read and which deflects
            the velocity. In east, north and up it is `7.292115e-5 * (0, cos(lat), sin(lat))`.

    Returns:
        Dynamics whose mean has 16 elements, and whose covariance has 15.

    Examples:
        Level and at rest, an IMU feels 9.81 m/s^2 upward. Here it is pushed forward too:

        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> imu = kx.models.strapdown(2e-3**2, 1e-4**2, 1e-6**2, 1e-4**2, gravity=[0, 0, -9.81])
        >>> x = jnp.zeros(16).at[6].set(1)
        >>> moved = imu.f(x, kx.Step(dt=2.0, u=jnp.array([1.5, 0, 9.81, 0, 0, 0])))
        >>> print(moved[:6])
        [3. 0. 0. 3. 0. 0.]

    References:
        Groves (2013), Principles of GNSS, Inertial, and Multisensor Integrated Navigation Systems,
        Artech House.

        Solà (2017), Quaternion kinematics for the error-state Kalman filter, arXiv:1711.02508.
    """
    noise = _ImuNoise(
        as_level(accel_noise, "accel_noise", 3),
        as_level(gyro_noise, "gyro_noise", 3),
        as_level(gyro_bias_noise, "gyro_bias_noise", 3),
        as_level(accel_bias_noise, "accel_bias_noise", 3),
    )
    move = _Strapdown(_as_three(gravity, "gravity"), optional(_as_three, earth_rate, "earth_rate"))
    isotropic = resolve(noise.accel_noise).ndim == 0  # It is then the same in world axes.
    f = move if isotropic else _StrapdownWithNoise(move)
    return with_names(Dynamics(f, noise, noise_gain=imu_noise_gain, additive=isotropic), _NAMES)


class _Antenna(PublicModule):
    lever_arm: Any
    quaternion_start: ClassVar[int] = 6

    def __call__(self, x: Array, step: Step) -> Array:
        p, _, q, *_ = _blocks(x)
        if self.lever_arm is None:
            return p
        return p + rotate(q, _three_at(self.lever_arm, step, x, "lever_arm"))


def gnss_sensor(noise: Covariance, *, lever_arm: Value | None = None, **options: Any) -> Sensor:
    """The position of an antenna on a `strapdown` body, in world axes.

    Args:
        noise: The covariance of a fix. For one with each fix, give a `PerRow` or a function of the step.
        lever_arm: The way from the IMU to the antenna, in body axes. `learn.free` learns it.
        **options: Passed to `Sensor`, such as `gate=` and `underweight=`.

    Returns:
        A sensor of three elements.

    Examples:
        After half a turn about z, an antenna in front lies toward -x:

        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> gnss = kx.models.gnss_sensor([1.0, 1.0, 4.0], lever_arm=[2, 0, 1])
        >>> print(gnss.h(jnp.zeros(16).at[9].set(1), kx.Step()))
        [-2.  0.  1.]
    """
    return Sensor(_Antenna(optional(_as_three, lever_arm, "lever_arm")), noise, **options)


class _Velocity(PublicModule):
    lever_arm: Any
    mounting: Any
    frame: str = eqx.field(static=True)
    quaternion_start: ClassVar[int] = 6

    def __call__(self, x: Array, step: Step) -> Array:
        _, v, q, *_ = _blocks(x)
        if self.frame == "body":
            v = rotate(conjugate(q), v)
        if self.lever_arm is not None:
            swing = cross(_imu(x, step)[1], _three_at(self.lever_arm, step, x, "lever_arm"))
            v += swing if self.frame == "body" else rotate(q, swing)
        if self.mounting is None:
            return v
        return rotate(exp(-_three_at(self.mounting, step, x, "mounting")), v)


def velocity_sensor(
    noise: Covariance,
    *,
    frame: Literal["world", "body"],
    lever_arm: Value | None = None,
    mounting: Value | None = None,
    **options: Any,
) -> Sensor:
    """The velocity of a point on a `strapdown` body.

    In world axes it is a GNSS velocity. In body axes, with x forward, a wheel speed is the reading
    `(speed, NaN, NaN)`, no sideslip is `(NaN, 0, 0)`, and standing still is `(0, 0, 0)`.

    Args:
        noise: The covariance of a reading.
        frame: The axes of a reading: `"world"` or `"body"`.
        lever_arm: The way from the IMU to the point, in body axes. The point swings at the row's gyro
            rate, so allow in `noise` for that sample's error times the arm's length.
        mounting: For `"body"`: the attitude of the vehicle's axes within the IMU's, as a rotation vector
            in radians, so that `v_imu = rotate(from_rotvec(mounting), v_vehicle)`. `learn.free`
            learns it, as it does `lever_arm`.
        **options: Passed to `Sensor`, such as `gate=` and `underweight=`.

    Returns:
        A sensor of three elements.

    Examples:
        After half a turn about z, to move along x is to reverse:

        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> wheels = kx.models.velocity_sensor(0.01, frame="body")
        >>> x = jnp.zeros(16).at[3].set(5).at[9].set(1)
        >>> print(wheels.h(x, kx.Step())[0])
        -5.0

    References:
        Dissanayake, Sukkarieh, Nebot and Durrant-Whyte (2001), The aiding of a low-cost strapdown
        inertial measurement unit using vehicle model constraints for land vehicle applications, IEEE
        Transactions on Robotics and Automation 17(5).
    """
    if frame not in ("world", "body"):
        raise ValueError(f'frame must be "world" or "body"; got {frame!r}.')
    if frame == "world" and mounting is not None:
        raise ValueError('mounting needs frame="body": a reading in world axes has none.')
    geometry = (
        optional(_as_three, lever_arm, "lever_arm"),
        optional(_as_three, mounting, "mounting"),
    )
    return Sensor(_Velocity(*geometry, frame), noise, **options)

"""Discrete models of motion. Each reads its time step from `step.dt`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import factorial

from .._checks.arrays import Numbers, as_numbers, check_count
from .._data.frames import by_position
from .._display.reprs import PublicModule
from .._jax.trees import is_traced
from .._markers.markers import is_marker
from .._model.dynamics import Dynamics, LinearDynamics, with_names
from .._model.values import Step, optional
from .._spaces import quaternions
from .._spaces.labels import Names, axes
from ._arguments import as_level, per_axis


def _powers(dt: Any, exponents: np.ndarray, divisors: np.ndarray) -> Float[Array, "k k"]:
    """`dt ** exponents / divisors`, by products, so that the slope is finite at `dt = 0`."""
    dt = jnp.asarray(dt) * 1.0
    terms = [jnp.asarray((exponents == p) / divisors, dt.dtype) for p in range(exponents.max() + 1)]
    return sum((term * dt**p for p, term in enumerate(terms)), jnp.zeros((), dt.dtype))


class _ChainTransition(PublicModule):
    order: int = eqx.field(static=True)
    dims: int = eqx.field(static=True)

    def __call__(self, step: Step) -> Array:
        exponents = np.arange(self.order) - np.arange(self.order)[:, None]
        F = _powers(step.dt, exponents, factorial(np.abs(exponents)))
        return jnp.kron(F, jnp.eye(self.dims, dtype=F.dtype))


class _ChainNoise(PublicModule):
    """The covariance that white noise on the last derivative builds up over a step."""

    density: Any
    order: int = eqx.field(static=True)
    dims: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True, default=None)

    def __call__(self, step: Step) -> Array:
        dt, depth = step.dt if self.dt is None else self.dt, np.arange(self.order)[::-1]
        exponents = depth[:, None] + depth + 1
        pattern = _powers(dt, exponents, exponents * np.outer(factorial(depth), factorial(depth)))
        return jnp.kron(pattern, jnp.diag(per_axis(self.density, self.dims)).astype(pattern.dtype))


def _as_period(value: Any, name: str) -> float:
    period = as_numbers(value, name)
    if is_traced(period):
        raise TypeError(f"{name} must be a plain number; only the rows' times may be traced.")
    if period.ndim or not 0 < float(period) < np.inf:
        raise ValueError(
            f"{name} must be positive, or None to follow the rows' times; got {value}."
        )
    return float(period)


def motion_names(order: int, dims: int) -> Names:
    """`x`, `y`, `vx`, `vy` and so on, for this many derivatives."""
    return tuple(name for stem in ("", "v", "a")[:order] for name in axes(stem, dims))


def _chain(order: int, noise: Any, dims: int, dt: Any) -> LinearDynamics:
    density = as_level(noise, "noise", check_count(dims, "dims"))
    dt = optional(_as_period, dt, "dt")
    F, Q = _ChainTransition(order, dims), _ChainNoise(density, order, dims, dt)
    if dt is not None:
        F, Q = _over(F, dt), Q if is_marker(density) else _over(Q, dt)
    return with_names(LinearDynamics(F, Q), motion_names(order, dims))


@jax.jit
def _over(matrix: _ChainTransition | _ChainNoise, dt: float) -> Array:
    return matrix(Step(dt=dt))


def constant_velocity(
    noise: Numbers, *, dims: int = 2, dt: Numbers | None = None
) -> LinearDynamics:
    """All positions, then all velocities, driven by white acceleration; exact for any step.

    Args:
        noise: The spectral density of the acceleration: one, or one for each axis.
        dims: The number of axes.
        dt: A fixed step to use in place of `step.dt`.

    Returns:
        Dynamics of `2 * dims` elements.

    Examples:
        >>> import kalmax as kx
        >>> dynamics = kx.models.constant_velocity(0.1, dims=1, dt=0.5)
        >>> dynamics.F.tolist()
        [[1.0, 0.5], [0.0, 1.0]]

    References:
        Bar-Shalom, Li and Kirubarajan (2001), Estimation with Applications to Tracking and
        Navigation, Wiley.
    """
    return _chain(2, noise, dims, dt)


def constant_acceleration(
    noise: Numbers, *, dims: int = 2, dt: Numbers | None = None
) -> LinearDynamics:
    """Positions, velocities and accelerations, driven by white jerk; exact for any step.

    Args:
        noise: The spectral density of the jerk: one, or one for each axis.
        dims: The number of axes.
        dt: A fixed step to use in place of `step.dt`.

    Returns:
        Dynamics of `3 * dims` elements.

    Examples:
        >>> import kalmax as kx
        >>> dynamics = kx.models.constant_acceleration(0.1, dims=1, dt=1.0)
        >>> dynamics.F.tolist()
        [[1.0, 1.0, 0.5], [0.0, 1.0, 1.0], [0.0, 0.0, 1.0]]

    References:
        Bar-Shalom, Li and Kirubarajan (2001), Estimation with Applications to Tracking and
        Navigation, Wiley.
    """
    return _chain(3, noise, dims, dt)


def _sinc(x: Array) -> Array:
    small = x * x < 1e-3
    series = 1 - x**2 / 6 * (1 - x**2 / 20 * (1 - x**2 / 42))
    return jnp.where(small, series, jnp.sin(x) / jnp.where(small, 1, x))


def along_circle(x: Array, step: Step) -> Array:
    vx, vy, angle = x[2], x[3], x[4] * step.dt
    along, across = step.dt * _sinc(angle), step.dt * angle / 2 * _sinc(angle / 2) ** 2
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    position = [x[0] + along * vx - across * vy, x[1] + across * vx + along * vy]
    return jnp.stack([*position, cos * vx - sin * vy, sin * vx + cos * vy, x[4]])


class _TurnNoise(PublicModule):
    density: Any
    turn_density: Any

    def __call__(self, step: Step) -> Array:
        planar = _ChainNoise(self.density, 2, 2)(step)
        turn = (per_axis(self.turn_density, 1) * step.dt).astype(planar.dtype)
        return jax.scipy.linalg.block_diag(planar, turn[None])


def coordinated_turn(noise: Numbers, turn_noise: Numbers) -> Dynamics:
    """`(x, y, vx, vy, turn rate)` along a circle, which is a line at zero turn rate.

    The noise is the textbook's: that of `constant_velocity`, and a walk in the turn rate that acts only
    from the next row on. It leaves out how that walk bends the path within a step, which would add
    about `speed**2 * turn_noise * dt**3 / 3` to the variance of the velocity across the track. Where
    that is not small beside `noise * dt`, add rows of NaN to shorten the steps, or use an `SDE` with
    the drift `(vx, vy, -rate * vy, rate * vx, 0)` and the noise `[0, 0, noise, noise, turn_noise]`.

    Args:
        noise: The spectral density of the acceleration: one, or one for each axis.
        turn_noise: The spectral density of the change in turn rate.

    Returns:
        Dynamics of five elements.

    Examples:
        A quarter of a circle of radius 1:

        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> turn = kx.models.coordinated_turn(0.1, turn_noise=0.01)
        >>> x = jnp.array([0.0, 0.0, 1.0, 0.0, 1.0])
        >>> [round(v, 3) for v in turn.f(x, kx.Step(dt=jnp.pi / 2))[:2].tolist()]
        [1.0, 1.0]

    References:
        Bar-Shalom, Li and Kirubarajan (2001), Estimation with Applications to Tracking and
        Navigation, Wiley.
    """
    levels = as_level(noise, "noise", 2), as_level(turn_noise, "turn_noise")
    return with_names(
        Dynamics(along_circle, _TurnNoise(*levels)), [*motion_names(2, 2), "turn_rate"]
    )


def leading_input(step: Step, size: int, what: str) -> Array:
    """The row's inputs, or the first item of a tuple of them, which must be of this size."""
    u = by_position(step.u[0] if isinstance(step.u, tuple) else step.u)
    if not eqx.is_array(u) or u.shape != (size,):
        raise ValueError(
            f"inputs must hold {what} for each row, or be a tuple that starts with those; got "
            f"{'none' if u is None else f'rows shaped {jax.tree.map(jnp.shape, u)}'}."
        )
    return u


def drive(x: Array, step: Step, slip: Array | float = 0.0) -> Array:
    speed, turn = leading_input(step, 2, "a speed and a turn rate").astype(x.dtype) + slip
    return x + step.dt * jnp.stack([speed * jnp.cos(x[2]), speed * jnp.sin(x[2]), turn])


def drive_with_slip(x: Array, w: Array, step: Step) -> Array:
    return drive(x, step, w[3:]) + w[:3]


class _UnicycleNoise(PublicModule):
    density: Any
    input_variance: Any
    period: float | None = eqx.field(static=True, default=None)

    def __call__(self, step: Step) -> Array:
        drift = step.dt * per_axis(self.density, 3)
        if self.input_variance is None:
            return drift
        slip = per_axis(self.input_variance, 2)
        if self.period is not None:  # White noise whose mean over a period has that variance.
            slip = slip * self.period / jnp.where(step.dt > 0, step.dt, self.period)
        return jnp.concatenate([drift, slip])


def unicycle(
    noise: Numbers, *, input_noise: Numbers | None = None, input_period: Numbers | None = None
) -> Dynamics:
    """`(x, y, heading)`, by one Euler step of the inputs `(speed, turn rate)`. Use `Angles(2)`.

    If `inputs` is a tuple, its first item is read, which leaves the rest for the sensors. Noise in the
    heading moves the position only from the next row on, so keep the steps short.

    Args:
        noise: The variance that each element gains in unit time: one, or three.
        input_noise: The variance of each speed and turn rate.
        input_period: The time for which each input is held. Give it if other sensors' rows fall
            between the inputs': each period then gains its whole error, however it is split. By
            default each row's input has an error of its own.

    Returns:
        Dynamics of three elements.

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> robot = kx.models.unicycle([0.01, 0.01, 0.001])
        >>> print(robot.f(jnp.zeros(3), kx.Step(dt=0.5, u=jnp.array([2.0, 1.0]))))
        [1.  0.  0.5]
    """
    density = as_level(noise, "noise", 3)
    period = optional(_as_period, input_period, "input_period")
    if input_noise is None:
        dynamics = Dynamics(drive, _UnicycleNoise(density, None))
    else:
        both = _UnicycleNoise(density, as_level(input_noise, "input_noise", 2), period)
        dynamics = Dynamics(drive_with_slip, both, additive=False)
    return with_names(dynamics, ["x", "y", "heading"])


def turn_by_gyro(x: Array, step: Step) -> Array:
    rate = leading_input(step, 3, "three gyro rates").astype(x.dtype) - x[4:]
    return jnp.concatenate([quaternions.multiply(x[:4], quaternions.exp(rate * step.dt)), x[4:]])


class _GyroNoise(PublicModule):
    gyro_density: Any
    bias_density: Any

    def __call__(self, step: Step) -> Array:
        walk = _ChainNoise(self.bias_density, 2, 3)(step)
        signs = np.repeat([-1, 1], 3)  # More bias leaves less rotation.
        white = jnp.pad(step.dt * per_axis(self.gyro_density, 3), (0, 3)).astype(walk.dtype)
        return walk * np.outer(signs, signs).astype(walk.dtype) + jnp.diag(white)


def attitude(gyro_noise: Numbers, bias_noise: Numbers) -> Dynamics:
    """A quaternion and three gyro biases, turned by the gyro rates in `inputs`. Use `Quaternion(0)`.

    Args:
        gyro_noise: The spectral density of the rates' white noise (the angle random walk, squared).
        bias_noise: The spectral density of the biases' random walk.

    Returns:
        Dynamics whose mean has seven elements, and whose covariance has six.

    Examples:
        A quarter turn about z:

        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> gyro = kx.models.attitude(gyro_noise=1e-5, bias_noise=1e-7)
        >>> x = jnp.array([1.0, 0, 0, 0, 0, 0, 0])
        >>> turned = gyro.f(x, kx.Step(dt=1.0, u=jnp.array([0, 0, jnp.pi / 2])))
        >>> [round(v, 2) for v in turned[:4].tolist()]
        [0.71, 0.0, 0.0, 0.71]

    References:
        Lefferts, Markley and Shuster (1982), Kalman filtering for spacecraft attitude estimation,
        Journal of Guidance, Control, and Dynamics.
    """
    levels = as_level(gyro_noise, "gyro_noise", 3), as_level(bias_noise, "bias_noise", 3)
    names = "qw", "qx", "qy", "qz", *axes("gyro_bias_", 3)
    return with_names(Dynamics(turn_by_gyro, _GyroNoise(*levels)), names)

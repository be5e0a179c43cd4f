"""Models in continuous time."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks.arrays import Numbers, check_count
from .._display.reprs import PublicModule
from .._markers.markers import AbstractMarker, is_marker, resolve
from .._model.dynamics import with_names
from .._model.values import Step
from .._sde.equations import SDE, LinearSDE
from ._arguments import as_constants, as_level
from ._kinematics import motion_names


class _Derived(AbstractMarker):
    """A matrix made from constants, some of which are marked; it is resolved along with them."""

    make: Any = eqx.field(static=True)
    dims: int = eqx.field(static=True)

    _repr_hidden: ClassVar[tuple[str, ...]] = ("raw", "make", "dims")

    @property
    def value(self) -> Array:
        return _made(self.make, resolve(self.raw), self.dims)


def _matrix(make: Any, constant: Any, dims: int) -> Any:
    if is_marker(constant):
        return _Derived(constant, make, dims)
    return _made(make, constant, dims)


@functools.partial(jax.jit, static_argnums=(0, 2), inline=True)
def _made(make: Any, constant: Array, dims: int) -> Array:
    return make(constant, dims)


def _singer(time_constant: Array, dims: int) -> Array:
    return jnp.kron(jnp.eye(3, k=1) - jnp.diag(jnp.array([0, 0, 1])) / time_constant, jnp.eye(dims))


def singer(noise: Numbers, time_constant: Numbers, *, dims: int = 2) -> LinearSDE:
    """Positions, velocities, and accelerations that decay toward zero.

    Args:
        noise: The spectral density that drives the accelerations: `2 * variance / time_constant`.
        time_constant: How long a manoeuvre lasts.
        dims: The number of axes.

    Returns:
        An equation of `3 * dims` elements.

    Examples:
        >>> import kalmax as kx
        >>> dynamics = kx.models.singer(0.1, time_constant=4.0, dims=1)
        >>> print(dynamics.A[2, 2])
        -0.25

    References:
        Singer (1970), Estimating optimal tracking filter performance for manned maneuvering
        targets, IEEE Transactions on Aerospace and Electronic Systems.
    """
    density = as_level(noise, "noise", check_count(dims, "dims"))
    A = _matrix(_singer, as_level(time_constant, "time_constant"), dims)
    dynamics = LinearSDE(A, density, noise_gain=np.eye(3 * dims)[:, -dims:])
    return with_names(dynamics, motion_names(3, dims))


def _hill(rate: Array, dims: int) -> Array:
    pull = np.diag([3.0, 0, -1])[:dims, :dims]
    turn = np.array([[0, 2.0, 0], [-2, 0, 0], [0, 0, 0]])[:dims, :dims]
    return jnp.block([[jnp.zeros((dims, dims)), jnp.eye(dims)], [rate**2 * pull, rate * turn]])


def clohessy_wiltshire(mean_motion: Numbers, noise: Numbers = 0.0, *, dims: int = 2) -> LinearSDE:
    """Positions and velocities relative to a circular orbit: radial, along it, and with `dims=3` across.

    Args:
        mean_motion: The orbit's angular rate.
        noise: The spectral density of the acceleration.
        dims: The number of axes: 2 or 3.

    Returns:
        An equation of `2 * dims` elements.

    Examples:
        >>> import kalmax as kx
        >>> dynamics = kx.models.clohessy_wiltshire(mean_motion=1.0)
        >>> print(dynamics.A[2])  # the radial acceleration
        [3. 0. 0. 2.]

    References:
        Clohessy and Wiltshire (1960), Terminal guidance system for satellite rendezvous, Journal of
        the Aerospace Sciences.
    """
    density = as_level(noise, "noise", check_count(dims, "dims", least=2, most=3))
    A = _matrix(_hill, as_constants(mean_motion, "mean_motion"), dims)
    dynamics = LinearSDE(A, density, noise_gain=np.eye(2 * dims)[:, dims:])
    return with_names(dynamics, motion_names(2, dims))


class _Gravity(PublicModule):
    mu: Any
    j2: Any
    radius: Any
    spin: Any

    def __call__(self, x: Array, step: Step) -> Array:
        r, v = jnp.split(x, 2)
        square = jnp.sum(r * r)
        pull = -self.mu / (square * jnp.sqrt(square)) * r
        if self.j2 is not None:
            tilt = np.array([1.0, 1, 3]) - 5 * r[2] ** 2 / square
            pull = pull * (1 + 1.5 * self.j2 * self.radius**2 / square * tilt)
        if self.spin is not None:
            turned = [self.spin * r[0] + 2 * v[1], self.spin * r[1] - 2 * v[0], 0]
            pull = pull + self.spin * jnp.array(turned[: len(r)])
        return jnp.concatenate([v, pull])


def two_body(
    noise: Numbers = 0.0,
    *,
    mu: Numbers = 398600.4418,
    j2: Numbers | None = None,
    radius: Numbers = 6378.137,
    spin: Numbers | None = None,
    dims: int = 3,
    **options: Any,
) -> SDE:
    """An orbit's position and velocity. The defaults are the Earth's, in km and s.

    Args:
        noise: The spectral density of the acceleration.
        mu: The gravitational parameter.
        j2: The oblateness about the z axis, such as the Earth's 1.08262668e-3; it needs `dims=3`.
        radius: The equatorial radius, for `j2`.
        spin: The rate at which the axes turn about z, such as the Earth's 7.2921151467e-5.
        dims: The number of axes: 2 or 3.
        **options: Passed to `SDE`, such as `rtol=`.

    Returns:
        An equation of `2 * dims` elements.

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> orbit = kx.models.two_body(mu=4.0, dims=2)
        >>> round(float(orbit.drift(jnp.array([2.0, 0.0, 0.0, 1.0]), kx.Step())[2]), 3)  # -mu / r^2
        -1.0

    References:
        Tapley, Schutz and Born (2004), Statistical Orbit Determination, Elsevier.
    """
    dims = check_count(dims, "dims", least=2 if j2 is None else 3, most=3)
    density = as_level(noise, "noise", dims)
    given = {"mu": mu, "j2": j2, "radius": radius, "spin": spin}
    drift = _Gravity(*(None if x is None else as_constants(x, name) for name, x in given.items()))
    dynamics = SDE(drift, density, noise_gain=np.eye(2 * dims)[:, dims:], **options)
    return with_names(dynamics, motion_names(2, dims))


class _Fall(PublicModule):
    gravity: Any
    density: Any
    scale_height: Any

    def __call__(self, x: Array, step: Step) -> Array:
        drag = self.density * jnp.exp(-x[0] / self.scale_height) * x[1] * jnp.abs(x[1]) / (2 * x[2])
        return jnp.array([x[1], -drag - self.gravity, 0])


def falling_body(
    noise: Numbers = 0.0,
    *,
    gravity: Numbers = 32.2,
    air_density: Numbers = 3.4e-3,
    scale_height: Numbers = 22000.0,
    **options: Any,
) -> SDE:
    """Height, upward velocity and ballistic coefficient in thinning air. The defaults are Gelb's, in feet.

    Args:
        noise: The spectral density on each element: one, or three.
        gravity: The acceleration of free fall.
        air_density: The density of the air at zero height.
        scale_height: The height over which that falls by a factor of e.
        **options: Passed to `SDE`, such as `rtol=`.

    Returns:
        An equation of three elements.

    Examples:
        At rest, there is no drag:

        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> fall = kx.models.falling_body()
        >>> round(float(fall.drift(jnp.array([1e5, 0.0, 2000.0]), kx.Step())[1]), 3)
        -32.2

    References:
        Gelb (1974), Applied Optimal Estimation, MIT Press.
    """
    given = {"gravity": gravity, "air_density": air_density, "scale_height": scale_height}
    drift = _Fall(*(as_constants(x, name) for name, x in given.items()))
    dynamics = SDE(drift, as_level(noise, "noise", 3), **options)
    return with_names(dynamics, ["height", "velocity", "ballistic_coefficient"])


class _Spring(PublicModule):
    frequency: Any
    damping: Any
    force: Any

    def __call__(self, x: Array, step: Step) -> Array:
        damping = x[2] if self.damping is None else self.damping
        acceleration = self.force - 2 * damping * self.frequency * x[1] - self.frequency**2 * x[0]
        return jnp.array([x[1], acceleration, 0][: len(x)])


def resonator(
    noise: Numbers,
    frequency: Numbers,
    damping: Numbers | None = None,
    *,
    force: Numbers = 0.0,
    **options: Any,
) -> SDE:
    """`x'' + 2 damping frequency x' + frequency^2 x = force + w`, as a position and a velocity.

    Args:
        noise: The spectral density of `w`.
        frequency: The natural frequency, in radians in unit time.
        damping: The damping ratio. If None, it is a third element of the state.
        force: A constant force on unit mass.
        **options: Passed to `SDE`, such as `rtol=`.

    Returns:
        An equation of two elements, or of three without `damping`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> spring = kx.models.resonator(0.1, frequency=2.0, damping=0.25)
        >>> print(spring.drift(jnp.array([1.0, 1.0]), kx.Step()))
        [ 1. -5.]
    """
    known = None if damping is None else as_constants(damping, "damping")
    drift = _Spring(as_constants(frequency, "frequency"), known, as_constants(force, "force"))
    gain = np.eye(3 if known is None else 2)[:, 1:2]
    dynamics = SDE(drift, as_level(noise, "noise"), noise_gain=gain, **options)
    return with_names(dynamics, ["position", "velocity", "damping"][: len(gain)])

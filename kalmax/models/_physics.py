"""Models in continuous time. Those that make an `SDE` pass their other keywords, such as `rtol=`, to it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.arrays import as_floats, check_count, check_finite
from .._base.markers import AbstractMarker, is_marker, resolve
from .._base.reprs import PublicModule
from .._model.values import Step
from .._sde.equations import SDE, LinearSDE
from ._levels import as_level


def _constant(value: Any, name: str) -> Any:
    constant = value if is_marker(value) else as_floats(value, name)
    if resolve(constant).ndim:
        raise ValueError(f"{name} must be one number; got shape {resolve(constant).shape}.")
    check_finite(resolve(constant), name)
    return constant


def _on_last(size: int, count: int) -> np.ndarray:
    return np.eye(size)[:, size - count :]


class _Derived(AbstractMarker):
    """A matrix made from constants, some of which are marked; it is resolved along with them."""

    make: Any = eqx.field(static=True)
    dims: int = eqx.field(static=True)

    kind = "derived"

    @property
    def value(self) -> Array:
        return self.make(resolve(self.raw), self.dims)


def _matrix(make: Any, constant: Any, dims: int) -> Any:
    return _Derived(constant, make, dims) if is_marker(constant) else make(constant, dims)


def _singer(time_constant: Array, dims: int) -> Array:
    return jnp.kron(jnp.eye(3, k=1) - jnp.diag(jnp.array([0, 0, 1])) / time_constant, jnp.eye(dims))


def singer(noise: Any, time_constant: Any, *, dims: int = 2) -> LinearSDE:
    """Positions, velocities, and accelerations that decay toward zero.

    Args:
        noise: The spectral density that drives the accelerations: `2 * variance / time_constant`.
        time_constant: How long a manoeuvre lasts.
    """
    density = as_level(noise, "noise", check_count(dims, "dims"))
    A = _matrix(_singer, as_level(time_constant, "time_constant"), dims)
    return LinearSDE(A, density, noise_gain=_on_last(3 * dims, dims))


def _hill(rate: Array, dims: int) -> Array:
    pull, turn = (
        np.diag([3.0, 0, -1])[:dims, :dims],
        np.array([[0, 2.0, 0], [-2, 0, 0], [0, 0, 0]])[:dims, :dims],
    )
    return jnp.block([[jnp.zeros((dims, dims)), jnp.eye(dims)], [rate**2 * pull, rate * turn]])


def clohessy_wiltshire(mean_motion: Any, noise: Any = 0.0, *, dims: int = 2) -> LinearSDE:
    """Positions and velocities relative to a circular orbit: radial, along it, and with `dims=3` across.

    Args:
        mean_motion: The orbit's angular rate.
        noise: The spectral density of the acceleration.
    """
    density = as_level(noise, "noise", check_count(dims, "dims", least=2, most=3))
    A = _matrix(_hill, _constant(mean_motion, "mean_motion"), dims)
    return LinearSDE(A, density, noise_gain=_on_last(2 * dims, dims))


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
    noise: Any = 0.0,
    *,
    mu: Any = 398600.4418,
    j2: Any = None,
    radius: Any = 6378.137,
    spin: Any = None,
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
    """
    density = as_level(
        noise, "noise", check_count(dims, "dims", least=2 if j2 is None else 3, most=3)
    )
    given = {"mu": mu, "j2": j2, "radius": radius, "spin": spin}
    drift = _Gravity(*(None if x is None else _constant(x, name) for name, x in given.items()))
    return SDE(drift, density, noise_gain=_on_last(2 * dims, dims), **options)


class _Fall(PublicModule):
    gravity: Any
    density: Any
    scale_height: Any

    def __call__(self, x: Array, step: Step) -> Array:
        drag = self.density * jnp.exp(-x[0] / self.scale_height) * x[1] * jnp.abs(x[1]) / (2 * x[2])
        return jnp.array([x[1], -drag - self.gravity, 0])


def falling_body(
    noise: Any = 0.0,
    *,
    gravity: Any = 32.2,
    air_density: Any = 3.4e-3,
    scale_height: Any = 22000.0,
    **options: Any,
) -> SDE:
    """Height, upward velocity and ballistic coefficient in thinning air. The defaults are Gelb's, in feet.

    Args:
        noise: The spectral density on each element: one, or three.
    """
    given = {"gravity": gravity, "air_density": air_density, "scale_height": scale_height}
    return SDE(
        _Fall(*(_constant(x, name) for name, x in given.items())),
        as_level(noise, "noise", 3),
        **options,
    )


class _Spring(PublicModule):
    frequency: Any
    damping: Any
    force: Any

    def __call__(self, x: Array, step: Step) -> Array:
        damping = x[2] if self.damping is None else self.damping
        acceleration = self.force - 2 * damping * self.frequency * x[1] - self.frequency**2 * x[0]
        return jnp.array([x[1], acceleration, 0][: len(x)])


def resonator(
    noise: Any, frequency: Any, damping: Any = None, *, force: Any = 0.0, **options: Any
) -> SDE:
    """`x'' + 2 damping frequency x' + frequency^2 x = force + w`, as a position and a velocity.

    Args:
        noise: The spectral density of `w`.
        frequency: The natural frequency, in radians in unit time.
        damping: The damping ratio. If None, it is a third element of the state.
    """
    known = None if damping is None else _constant(damping, "damping")
    drift = _Spring(_constant(frequency, "frequency"), known, _constant(force, "force"))
    return SDE(
        drift,
        as_level(noise, "noise"),
        noise_gain=np.eye(3 if known is None else 2)[:, 1:2],
        **options,
    )

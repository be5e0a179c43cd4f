"""Sensors of position, range, bearing and direction."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks.arrays import check_count
from .._display.reprs import PublicModule
from .._model.sensors import LinearSensor, Sensor
from .._model.values import Covariance, Step, Value, as_vector, optional, vector_at
from .._spaces import quaternions
from .._spaces.spaces import Angles


def _as_indices(indices: Sequence[int], name: str) -> tuple[int, ...]:
    return tuple(check_count(index, f"An index in {name}", least=0) for index in indices)


def _pick(x: Array, indices: tuple[int, ...]) -> Array:
    if (last := max(indices)) >= len(x):
        raise ValueError(f"The sensor reads element {last}, but the state has only {len(x)}.")
    return jnp.stack([x[i] for i in indices])


class _Sighting(PublicModule):
    """Some measures of the line between the state's position and a point."""

    point: Any
    measures: tuple[str, ...] = eqx.field(static=True)
    position: tuple[int, ...] = eqx.field(static=True)
    velocity: tuple[int, ...] = eqx.field(static=True)
    heading: int | None = eqx.field(static=True)

    def __init__(
        self, *measures: str, point: Any, position: Any, velocity: Any = (), heading: Any = None
    ) -> None:
        if "bearing" in measures and len(position) != 2:
            raise ValueError(f"A bearing needs two indices in position; got {position}.")
        self.point, self.measures = optional(as_vector, point, "point"), measures
        self.position, self.heading = _as_indices(position, "position"), heading
        self.velocity = _as_indices(velocity, "velocity")

    def __call__(self, x: Array, step: Step) -> Array:
        line = _pick(x, self.position)
        if self.point is not None:
            line = line - vector_at(self.point, step, x.dtype, "point", len(line))
        return jnp.stack([self._measure(name, x, line) for name in self.measures])

    def _measure(self, name: str, x: Array, line: Array) -> Array:
        if name == "bearing":
            if self.heading is None:
                return jnp.arctan2(line[1], line[0])
            return jnp.arctan2(-line[1], -line[0]) - _pick(x, (self.heading,))[0]
        distance = jnp.sqrt(jnp.sum(line * line))
        return distance if name == "range" else jnp.sum(line * _pick(x, self.velocity)) / distance


def position_sensor(
    noise: Covariance, *, size: int, position: Sequence[int] = (0, 1), **options: Any
) -> LinearSensor:
    """Some elements of the state, read directly.

    Args:
        noise: The covariance of a reading.
        size: The number of elements in the state.
        position: The indices of those that are read.
        **options: Passed to `LinearSensor`, such as `gate=` and `underweight=`.

    Returns:
        A sensor with an element for each index.

    Examples:
        >>> import kalmax as kx
        >>> kx.models.position_sensor(0.25, size=4).H.tolist()
        [[1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0]]
    """
    indices = _as_indices(position, "position")
    if max(indices) >= check_count(size, "size"):
        raise ValueError(f"position has index {max(indices)}, but size is {size}.")
    return LinearSensor(np.eye(size)[list(indices)], noise, **options)


def range_sensor(
    noise: Covariance,
    *,
    point: Value | None = None,
    position: Sequence[int] = (0, 1),
    **options: Any,
) -> Sensor:
    """The distance between the state's position and a point.

    Args:
        noise: The variance of a reading.
        point: A vector, a function of the step or a `PerRow`; by default the origin.
        position: The indices of the position in the state.
        **options: Passed to `Sensor`, such as `gate=` and `underweight=`.

    Returns:
        A sensor of one element.

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> sensor = kx.models.range_sensor(0.1, point=[1, 1])
        >>> round(sensor.h(jnp.array([4.0, 5.0]), kx.Step()).item(), 3)
        5.0
    """
    return Sensor(_Sighting("range", point=point, position=position), noise, **options)


def bearing_sensor(
    noise: Covariance,
    *,
    point: Value | None = None,
    position: Sequence[int] = (0, 1),
    heading: int | None = None,
    **options: Any,
) -> Sensor:
    """The angle of the state as seen from a point, anticlockwise from the x axis.

    Args:
        noise: The variance of a reading, in radians squared.
        point: As in `range_sensor`.
        position: The two indices of the position in the state.
        heading: The index of the state's heading. With it, the sensor rides on the state, and gives
            the angle of the point, such as a landmark, from that heading.
        **options: Passed to `Sensor`, such as `gate=` and `underweight=`.

    Returns:
        A sensor of one element, which wraps.

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> sensor = kx.models.bearing_sensor(0.01)
        >>> round(sensor.h(jnp.array([0.0, 2.0]), kx.Step()).item(), 3)
        1.571
    """
    sighting = _Sighting("bearing", point=point, position=position, heading=heading)
    return Sensor(sighting, noise, space=Angles(0), **options)


def range_bearing_sensor(
    noise: Covariance,
    *,
    point: Value | None = None,
    position: Sequence[int] = (0, 1),
    heading: int | None = None,
    **options: Any,
) -> Sensor:
    """The readings of `range_sensor` and `bearing_sensor` as one.

    Args:
        noise: The covariance of the range and the bearing.
        point: As in `range_sensor`.
        position: As in `bearing_sensor`.
        heading: As in `bearing_sensor`.
        **options: Passed to `Sensor`, such as `gate=` and `underweight=`.

    Returns:
        A sensor of two elements, of which the second wraps.

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> radar = kx.models.range_bearing_sensor([1.0, 0.01])
        >>> [round(v, 3) for v in radar.h(jnp.array([0.0, 2.0]), kx.Step()).tolist()]
        [2.0, 1.571]
    """
    sighting = _Sighting("range", "bearing", point=point, position=position, heading=heading)
    return Sensor(sighting, noise, space=Angles(1), **options)


def range_rate_sensor(
    noise: Covariance,
    *,
    point: Value | None = None,
    position: Sequence[int] = (0, 1),
    velocity: Sequence[int] = (2, 3),
    **options: Any,
) -> Sensor:
    """The rate at which the distance from a point at rest grows.

    Args:
        noise: The variance of a reading.
        point: As in `range_sensor`.
        position: As in `range_sensor`.
        velocity: The indices of the velocity in the state.
        **options: Passed to `Sensor`, such as `gate=` and `underweight=`.

    Returns:
        A sensor of one element.

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> doppler = kx.models.range_rate_sensor(0.01)
        >>> round(doppler.h(jnp.array([3.0, 4.0, 1.0, 0.0]), kx.Step()).item(), 3)
        0.6
    """
    if len(velocity) != len(position):
        raise ValueError(f"velocity must have as many indices as position; got {velocity}.")
    sighting = _Sighting("range_rate", point=point, position=position, velocity=velocity)
    return Sensor(sighting, noise, **options)


class _Direction(PublicModule):
    reference: Any
    start: int = eqx.field(static=True)

    needs_space: ClassVar[bool] = False

    @property
    def quaternion_start(self) -> int:
        return self.start

    def __call__(self, x: Array, step: Step) -> Array:
        q = _pick(x, tuple(range(self.start, self.start + 4)))
        reference = vector_at(self.reference, step, x.dtype, "reference", 3)
        return quaternions.rotate(quaternions.conjugate(q), reference)


def direction_sensor(
    noise: Covariance, reference: Value, *, start: int = 0, **options: Any
) -> Sensor:
    """A known world vector, such as gravity or the way to a star, as seen in body axes.

    Args:
        noise: The covariance of a reading.
        reference: The vector in world axes: a constant, a function of the step or a `PerRow`.
        start: Where the state's quaternion starts.
        **options: Passed to `Sensor`, such as `gate=` and `underweight=`.

    Returns:
        A sensor of three elements.

    Examples:
        After half a turn about z:

        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> sun = kx.models.direction_sensor(1e-4, reference=[1, 2, 3])
        >>> print(sun.h(jnp.array([0.0, 0.0, 0.0, 1.0]), kx.Step()))
        [-1. -2.  3.]
    """
    direction = _Direction(as_vector(reference, "reference"), check_count(start, "start", least=0))
    return Sensor(direction, noise, **options)

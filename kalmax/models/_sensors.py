"""Sensors of position, range, bearing and direction.

Each passes its other keywords, such as `gate=` and `underweight=`, to the sensor that it makes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import quaternions
from .._base.arrays import check_count
from .._base.reprs import PublicModule
from .._base.spaces import Angles
from .._model.sensors import LinearSensor, Sensor
from .._model.values import Step, as_vector, vector_at


def _as_indices(indices: Sequence[int], name: str) -> tuple[int, ...]:
    return tuple(check_count(index, f"An index in {name}", least=0) for index in indices)


def _pick(x: Array, indices: tuple[int, ...]) -> Array:
    if max(indices) >= len(x):
        raise ValueError(
            f"The sensor reads element {max(indices)}, but the state has only {len(x)}."
        )
    return jnp.stack([x[i] for i in indices])


class _Sighting(PublicModule):
    """Some measures of the line between the state's position and a point."""

    point: Any
    measures: tuple[Callable[..., Array], ...] = eqx.field(static=True)
    position: tuple[int, ...] = eqx.field(static=True)
    velocity: tuple[int, ...] = eqx.field(static=True, default=())
    heading: int | None = eqx.field(static=True, default=None)

    def __call__(self, x: Array, step: Step) -> Array:
        line = _pick(x, self.position)
        if self.point is not None:
            line = line - vector_at(self.point, step, x.dtype, "point", len(line))
        return jnp.stack([measure(self, x, line) for measure in self.measures])


def _range(sighting: _Sighting, x: Array, line: Array) -> Array:
    return jnp.sqrt(jnp.sum(line * line))


def _bearing(sighting: _Sighting, x: Array, line: Array) -> Array:
    if sighting.heading is None:
        return jnp.arctan2(line[1], line[0])
    return jnp.arctan2(-line[1], -line[0]) - _pick(x, (sighting.heading,))[0]


def _range_rate(sighting: _Sighting, x: Array, line: Array) -> Array:
    return jnp.sum(line * _pick(x, sighting.velocity)) / _range(sighting, x, line)


def _sighting(
    point: Any, measures: tuple[Any, ...], position: Sequence[int], **rest: Any
) -> _Sighting:
    if _bearing in measures and len(position) != 2:
        raise ValueError(f"A bearing needs two indices in position; got {position}.")
    point = None if point is None else as_vector(point, "point")
    return _Sighting(point, measures, _as_indices(position, "position"), **rest)


def position_sensor(
    noise: Any, *, size: int, position: Sequence[int] = (0, 1), **options: Any
) -> LinearSensor:
    """The elements at the indices `position`, of a state that has `size` elements."""
    indices = _as_indices(position, "position")
    if max(indices) >= check_count(size, "size"):
        raise ValueError(f"position has index {max(indices)}, but size is {size}.")
    return LinearSensor(np.eye(size)[list(indices)], noise, **options)


def range_sensor(
    noise: Any, *, point: Any = None, position: Sequence[int] = (0, 1), **options: Any
) -> Sensor:
    """The distance between the state's position and a point.

    Args:
        point: A vector, a function of the step or a `PerRow`; by default the origin.
        position: The indices of the position in the state.
    """
    return Sensor(_sighting(point, (_range,), position), noise, **options)


def bearing_sensor(
    noise: Any,
    *,
    point: Any = None,
    position: Sequence[int] = (0, 1),
    heading: int | None = None,
    **options: Any,
) -> Sensor:
    """The angle of the state as seen from a point, anticlockwise from the x axis.

    Args:
        heading: The index of the state's heading. With it, the sensor rides on the state, and gives
            the angle of the point, such as a landmark, from that heading.
    """
    sighting = _sighting(point, (_bearing,), position, heading=heading)
    return Sensor(sighting, noise, space=Angles(0), **options)


def range_bearing_sensor(
    noise: Any,
    *,
    point: Any = None,
    position: Sequence[int] = (0, 1),
    heading: int | None = None,
    **options: Any,
) -> Sensor:
    """The readings of `range_sensor` and `bearing_sensor` as one."""
    sighting = _sighting(point, (_range, _bearing), position, heading=heading)
    return Sensor(sighting, noise, space=Angles(1), **options)


def range_rate_sensor(
    noise: Any,
    *,
    point: Any = None,
    position: Sequence[int] = (0, 1),
    velocity: Sequence[int] = (2, 3),
    **options: Any,
) -> Sensor:
    """The rate at which the distance from a point at rest grows."""
    if len(velocity) != len(position):
        raise ValueError(f"velocity must have as many indices as position; got {velocity}.")
    sighting = _sighting(
        point, (_range_rate,), position, velocity=_as_indices(velocity, "velocity")
    )
    return Sensor(sighting, noise, **options)


class _Direction(PublicModule):
    reference: Any
    start: int = eqx.field(static=True)

    def __call__(self, x: Array, step: Step) -> Array:
        q = _pick(x, tuple(range(self.start, self.start + 4)))
        return quaternions.rotate(
            quaternions.conjugate(q), vector_at(self.reference, step, x.dtype, "reference", 3)
        )


def direction_sensor(noise: Any, reference: Any, *, start: int = 0, **options: Any) -> Sensor:
    """A known world vector, such as gravity or the way to a star, as seen in body axes.

    Args:
        reference: The vector in world axes: a constant, a function of the step or a `PerRow`.
        start: Where the state's quaternion starts.
    """
    direction = _Direction(as_vector(reference, "reference"), check_count(start, "start", least=0))
    return Sensor(direction, noise, **options)

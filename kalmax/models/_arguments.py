"""Checks on the noise levels and constants that ready models take."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.arrays import as_floats, check_covariances, check_finite
from .._markers.markers import is_marker, resolve


def as_level(value: Any, name: str, size: int = 1) -> Any:
    """One variance or density for all `size` axes, or one for each; a marker stays a marker."""
    level = value if is_marker(value) else as_floats(value, name)
    plain = resolve(level)
    if jnp.shape(plain) not in ((), (size,)):
        each = f", or {size} of them" if size > 1 else ""
        raise ValueError(f"{name} must be one number{each}; got shape {jnp.shape(plain)}.")
    check_covariances(plain, name)
    return level


def per_axis(level: Any, size: int) -> Float[Array, " size"]:
    """A level for each axis."""
    return jnp.broadcast_to(resolve(level), (size,))


def as_constants(given: Any, name: str, most_axes: int = 0) -> Any:
    """One finite number, or with an axis one for each lag; a marker stays a marker."""
    value = (
        given if is_marker(given) else as_floats(() if given is None and most_axes else given, name)
    )
    plain = resolve(value)
    if plain.ndim > most_axes:
        wanted = "one coefficient for each lag" if most_axes else "one number"
        raise ValueError(f"{name} must be {wanted}; got shape {plain.shape}.")
    check_finite(plain, name)
    return value

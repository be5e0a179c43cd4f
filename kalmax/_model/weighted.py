"""Weights held as logarithms, and the mean of weighted points in any space."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax, vmap
from jaxtyping import Array, Bool, Float

from .._linalg import fold, matmul, total
from .arrays import as_floats, is_traced
from .markers import is_marker, resolve
from .spaces import AbstractSpace, Euclidean

# Each pass towards the mean in a curved space shrinks the error by about the spread squared.
_MEAN_PASSES = 4


def as_weights(value: Any, name: str, count: int, dtype: Any) -> Any:
    """`count` weights as a constructor was given them, checked. A marker stays."""
    value = value if is_marker(value) else as_floats(value, name, dtype)
    plain = resolve(value)
    if plain.shape != (count,):
        raise ValueError(f"{name} must be a vector of {count} numbers; got shape {plain.shape}.")
    if not is_traced(plain) and not are_weights(np.asarray(plain)):
        raise ValueError(
            f"{name} must be finite, not negative, and sum to a positive number; got "
            f"{np.array2string(np.asarray(plain), threshold=8)}."
        )
    return value


def are_weights(weights: Any) -> Bool[Array, ""]:
    """Whether each row can be normalised. It serves NumPy and JAX."""
    return ((weights >= 0) & (weights < np.inf)).all() & (weights > 0).any(axis=-1).all()


def are_log_weights(logs: Float[Array, " count"]) -> Bool[Array, ""]:
    return jnp.isfinite(jnp.max(logs))


def log_of(weights: Float[Array, "*rows count"]) -> Float[Array, "*rows count"]:
    """The logarithms of each row's shares. Zero gives minus infinity, with a finite gradient."""
    shares = weights / jnp.sum(weights, axis=-1, keepdims=True)
    logs = jnp.where(weights == 0, -jnp.inf, jnp.log(jnp.where(weights == 0, 1, shares)))
    return jnp.where(weights < 0, jnp.nan, logs)


def normalise(logs: Float[Array, " count"]) -> tuple[Float[Array, " count"], Float[Array, ""]]:
    """Log weights that sum to 1, and the logarithm of what they summed to."""
    top = lax.stop_gradient(jnp.max(logs))
    log_sum = jnp.log(total(jnp.exp(logs - top)))
    return logs - top - log_sum, top + log_sum


def centred(
    space: AbstractSpace, points: Float[Array, "count size"], weights: Float[Array, " count"]
) -> tuple[Float[Array, " size"], Float[Array, "count n"]]:
    """The point about which the weighted differences cancel, and those differences."""

    def offsets(centre: Array) -> Array:
        return vmap(space.subtract, (0, None))(points, centre)

    def improve(centre: Array, _: Any) -> tuple[Array, None]:
        return space.add(centre, matmul(weights, offsets(centre))), None

    if isinstance(space, Euclidean):
        # Measured from one point, so that weights which miss 1 by round-off do not scale the mean.
        mean = improve(lax.stop_gradient(matmul(weights, points)), None)[0]
    elif space._is_flat():
        circular = jnp.arctan2(matmul(weights, jnp.sin(points)), matmul(weights, jnp.cos(points)))
        is_angle = np.isin(np.arange(points.shape[1]), space._angles())
        start = lax.stop_gradient(jnp.where(is_angle, circular, matmul(weights, points)))
        mean = improve(start, None)[0]
    else:
        start = points[jnp.argmax(weights)]
        mean = fold(improve, start, np.arange(_MEAN_PASSES), unroll=False)[0]
    return mean, offsets(mean)


def weighted_sum(weights: Float[Array, " count"], stack: Float[Array, "count ..."]) -> Array:
    return matmul(weights, stack.reshape(len(stack), -1)).reshape(stack.shape[1:])

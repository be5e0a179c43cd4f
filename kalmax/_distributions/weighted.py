"""What mixtures and particles share: weights, and the mean of weighted points in any space."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._checks.arrays import as_floats, check_finite
from .._jax.loops import fold
from .._jax.trees import is_traced, over_batch
from .._linalg import all_finite, matmul, total
from .._markers.markers import is_marker, resolve
from .._spaces.spaces import (
    AbstractSpace,
    Euclidean,
    angle_indices,
    angle_mask,
    checked_tangent_size,
    flat_space,
    is_flat,
    lies_outside,
)
from .belief import AbstractBelief

# Each pass towards the mean in a curved space shrinks the error by about the spread squared.
_MEAN_PASSES = 4


class AbstractWeighted(AbstractBelief):
    """A belief made of weighted parts, whose moments depend on the space that they lie in."""

    space: eqx.AbstractVar[AbstractSpace]
    log_weights: eqx.AbstractVar[Float[Array, "*batch count"]]

    @property
    def weights(self) -> Float[Array, "*batch count"]:
        """The weights, which sum to 1."""
        return jnp.exp(self.log_weights)

    @property
    def mean(self) -> Float[Array, "*batch size"]:
        """The mean of the whole."""
        return _mean(resolve(self))

    @abc.abstractmethod
    def _centres(self) -> Float[Array, "*batch count size"]:
        """Where each part lies."""

    def _is_valid(self) -> Bool[Array, ""]:
        inside = ~jnp.any(jnp.asarray(lies_outside(self.space, self._centres())))
        return all_finite(self._centres()) & inside & jnp.isfinite(jnp.max(self.log_weights))

    def _tangent_size(self, space: AbstractSpace, name: str) -> int:
        """The tangent size in `space`, which this must fit as one belief."""
        if isinstance(space, Euclidean) and not isinstance(own := self.space, Euclidean):
            raise ValueError(
                f"{name} has the space {own}, so the model needs that as its space= too."
            )
        if stack := self._centres().shape[:-2]:
            raise ValueError(f"{name} must be one belief; got a stack of shape {stack}.")
        return checked_tangent_size(space, self._centres(), name)

    def _repr_items(self) -> dict[str, Any]:
        return {k: v for k, v in super()._repr_items().items() if not isinstance(v, Euclidean)}


@jax.jit
def _mean(stack: AbstractWeighted) -> Array:
    ndim = stack.log_weights.ndim - 1
    return over_batch(lambda one: centred(one.space, one._centres(), one.weights)[0], ndim)(stack)


def as_points(value: Any, name: str, dtype: Any) -> Any:
    """Finite points, one a row, as a constructor was given them. A marker stays."""
    value = value if is_marker(value) else as_floats(value, name, dtype)
    plain = resolve(value)
    if plain.ndim not in (1, 2) or not plain.size:
        raise ValueError(f"{name} must have shape (count, size) or (count,); got {plain.shape}.")
    check_finite(plain, name)
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: x[:, None] if x.ndim == 1 == plain.ndim else x, value)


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
        return jax.vmap(space.subtract, (0, None))(points, centre)

    def improve(centre: Array, _: Any) -> tuple[Array, None]:
        return space.add(centre, matmul(weights, offsets(centre))), None

    if isinstance(space, Euclidean):
        # Measured from one point, so that weights which miss 1 by round-off do not scale the mean.
        mean = improve(lax.stop_gradient(matmul(weights, points)), None)[0]
    elif is_flat(space):
        circular = jnp.arctan2(matmul(weights, jnp.sin(points)), matmul(weights, jnp.cos(points)))
        is_angle = angle_mask(space, points.shape[1])
        start = lax.stop_gradient(jnp.where(is_angle, circular, matmul(weights, points)))
        mean = improve(start, None)[0]
    else:
        start = points[jnp.argmax(weights)]
        mean = fold(improve, start, np.arange(_MEAN_PASSES), unroll=False)[0]
    return mean, offsets(mean)


def weighted_sum(weights: Float[Array, " count"], stack: Float[Array, "count ..."]) -> Array:
    return matmul(weights, stack.reshape(len(stack), -1)).reshape(stack.shape[1:])


def pick(
    key: PRNGKeyArray, weights: Float[Array, " count"], shape: tuple[int, ...] = ()
) -> Int[Array, "*shape"]:
    """Independent indices, drawn by weight. One of weight zero is never drawn."""
    # A parallel sum rounds each entry its own way, so it may rise at a zero, or even fall.
    ends = lax.cummax(jnp.where(weights > 0, jnp.cumsum(lax.stop_gradient(weights)), 0))
    targets = ends[-1] * (1 - jax.random.uniform(key, shape, weights.dtype))
    return jnp.searchsorted(ends, targets, method="compare_all" if len(ends) <= 16 else "scan")


def score(log_probability: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with the derivative of a choice's log probability. A log weight carries it onward."""
    return log_probability - lax.stop_gradient(log_probability)


def differences_in(space: AbstractSpace) -> AbstractSpace:
    """The space of a space's tangent vectors, in which angles still wrap."""
    return flat_space(angle_indices(space))

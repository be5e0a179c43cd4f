"""A belief made of points."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._base.arrays import float_dtype
from .._base.markers import is_marker, resolve
from .._base.spaces import AbstractSpace, as_space, lies_outside
from .._jax.trees import assembled, over_batch, replaced
from .._linalg import LazyCovariance, all_finite
from .belief import AbstractBelief
from .weighted import (
    AbstractWeighted,
    are_log_weights,
    as_points,
    as_weights,
    centred,
    check_space_kept,
    fitted_size,
    log_of,
    pick,
)


class Particles(AbstractWeighted):
    """A belief made of points: what `ParticleFilter` and `EnKF` carry, and a prior for either.

    No covariance matrix is formed until `cov` is read.

    Args:
        points: Shape `(count, size)`, or `(count,)` for a scalar.
        weights: One for each point; they are divided by their sum. Without them the points are an
            ensemble, whose `cov` is the sample covariance, with `count - 1` as its divisor.
        space: The space of the points. A model gives its own to its prior.
    """

    points: Float[Array, "*batch count size"]
    _logs: Float[Array, "*batch count"] | None  # normalised; None for an ensemble
    space: AbstractSpace

    _shown: ClassVar[tuple[str, ...]] = ("points", "weights")

    def __init__(
        self,
        points: Float[ArrayLike, "..."],
        weights: Float[ArrayLike, " count"] | None = None,
        *,
        space: AbstractSpace | None = None,
    ) -> None:
        if is_marker(points) or is_marker(weights):
            raise TypeError("Particles take plain arrays. To learn a prior, use a Mixture.")
        self.points, self.space = as_points(points, "points", float_dtype(points)), as_space(space)
        fitted_size(self.space, self.points, "points")
        self._logs = None
        if weights is not None:
            self._logs = log_of(as_weights(weights, "weights", len(self.points), self.points.dtype))

    @property
    def log_weights(self) -> Float[Array, "*batch count"]:
        """The logarithms of `weights`."""
        if self._logs is not None:
            return self._logs
        shape = self.points.shape[:-1]
        return jnp.full(shape, -math.log(shape[-1]), self.points.dtype)

    @property
    def mean(self) -> Float[Array, "*batch size"]:
        """The weighted mean."""
        return _mean(resolve(self))

    def _lazy_cov(self) -> LazyCovariance:
        return LazyCovariance.of_columns(centred_points(self)[1].T, cov_weights(self))

    def _is_valid(self) -> Bool[Array, ""]:
        inside = ~jnp.any(jnp.asarray(lies_outside(self.space, self.points)))
        return all_finite(self.points) & inside & are_log_weights(self.log_weights)

    def _draw(self, key: PRNGKeyArray, space: AbstractSpace) -> Float[Array, " size"]:
        return self.points[pick(key, self.weights)]

    def _in_space(self, space: AbstractSpace, name: str) -> Self:
        check_space_kept(self.space, space, name)
        fitted_size(space, self.points, name)
        return replaced(self, space=space)


def particles(points: Array, log_weights: Any, space: AbstractSpace) -> Particles:
    """Particles from arrays that need no checks. The log weights are normalised, or None."""
    return assembled(Particles, points=points, _logs=log_weights, space=space)


@jax.jit
def _mean(stack: Particles) -> Array:
    return over_batch(lambda one: centred_points(one)[0], stack.points.ndim - 2)(stack)


def centred_points(cloud: Particles) -> tuple[Float[Array, " size"], Float[Array, "count n"]]:
    return centred(cloud.space, cloud.points, cloud.weights)


def cov_weights(cloud: Particles) -> Float[Array, " count"]:
    """What each point's squared offset counts for in a covariance."""
    count = len(cloud.points)
    return cloud.weights * (count / max(count - 1, 1) if cloud._logs is None else 1)


def is_ensemble(belief: AbstractBelief) -> bool:
    return isinstance(belief, Particles) and belief._logs is None

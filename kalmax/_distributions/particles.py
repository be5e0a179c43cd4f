"""A belief made of points."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arrays import Numbers, float_dtype
from .._jax.trees import assembled, replaced
from .._linalg import LazyCovariance
from .._markers.markers import is_marker
from .._spaces.spaces import AbstractSpace, as_space, checked_tangent_size
from .belief import AbstractBelief
from .weighted import AbstractWeighted, as_points, as_weights, centred, log_of, pick


class Particles(AbstractWeighted):
    """A belief made of points: what `ParticleFilter` and `EnKF` carry, and a prior for either.

    No covariance matrix is formed until `cov` is read.

    Args:
        points: Shape `(count, size)`, or `(count,)` for a scalar.
        weights: One for each point; they are divided by their sum. Without them the points are an
            ensemble, whose `cov` is the sample covariance, with `count - 1` as its divisor.
        space: The space of the points. A model gives its own to its prior.

    Examples:
        >>> import kalmax as kx
        >>> print(kx.Particles([0, 4], weights=[3, 1]).mean.round(2))
        [1.]
        >>> print(kx.Particles([1, 2, 3]).std.round(2))
        [1.]
    """

    points: Float[Array, "*batch count size"]
    _logs: Float[Array, "*batch count"] | None  # normalised; None for an ensemble
    space: AbstractSpace

    _repr_shown: ClassVar[tuple[str, ...]] = ("points", "weights")

    def __init__(
        self, points: Numbers, weights: Numbers | None = None, *, space: AbstractSpace | None = None
    ) -> None:
        if is_marker(points) or is_marker(weights):
            raise TypeError("Particles take plain arrays. To learn a prior, use a Mixture.")
        self.points, self.space = as_points(points, "points", float_dtype(points)), as_space(space)
        checked_tangent_size(self.space, self.points, "points")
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

    def _centres(self) -> Float[Array, "*batch count size"]:
        return self.points

    def _lazy_cov(self) -> LazyCovariance:
        return LazyCovariance.of_columns(centred_points(self)[1].T, cov_weights(self))

    def _draw(self, key: PRNGKeyArray, space: AbstractSpace) -> Float[Array, " size"]:
        return self.points[pick(key, self.weights)]

    def _in_space(self, space: AbstractSpace, name: str) -> Self:
        self._tangent_size(space, name)
        return replaced(self, space=space)


def particles(points: Array, log_weights: Any, space: AbstractSpace) -> Particles:
    """Particles from arrays that need no checks. The log weights are normalised, or None."""
    return assembled(Particles, points=points, _logs=log_weights, space=space)


def centred_points(cloud: Particles) -> tuple[Float[Array, " size"], Float[Array, "count n"]]:
    """The mean, and each point's offset from it."""
    return centred(cloud.space, cloud.points, cloud.weights)


def cov_weights(cloud: Particles) -> Float[Array, " count"]:
    """What each point's squared offset counts for in a covariance."""
    count = len(cloud.points)
    return cloud.weights * (count / max(count - 1, 1) if cloud._logs is None else 1)


def is_ensemble(belief: AbstractBelief) -> bool:
    return isinstance(belief, Particles) and belief._logs is None

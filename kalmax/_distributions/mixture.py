"""A weighted sum of Gaussians."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._checks.arrays import (
    Numbers,
    as_floats,
    check_count,
    check_covariances,
    check_finite,
    check_type,
    float_dtype,
)
from .._jax.trees import assembled, is_traced, over_batch, replaced, take
from .._linalg import LazyCovariance, invert_lower, matmul
from .._markers.markers import LogCholesky, is_marker, resolve
from .._spaces.spaces import (
    AbstractSpace,
    angle_indices,
    as_space,
    flat_space,
    is_flat,
    tangent_size,
)
from .belief import AbstractBelief, draw_from, in_space, is_valid, lazy_cov, space_of
from .density import MixtureDensity, highest_point, median
from .gaussian import Gaussian, gaussian, layout_of, stored_cov
from .splitting import OVERLAP, Pieces
from .weighted import AbstractWeighted, as_points, as_weights, centred, log_of, pick, weighted_sum

MAX_COMPONENTS = 1_000_000


class Mixture(AbstractWeighted):
    """A weighted sum of up to a million Gaussians: a belief, or the `noise` of a model.

    `MixtureFilter` and `ParticleFilter` use it whole. Gaussian methods use its `mean` and `cov`.
    Each array may be a `learn` marker, and `covs` may be a list of `learn.covariance`.

    Args:
        weights: One for each component. They are divided by their sum.
        means: Shape `(count, size)`, or `(count,)` for a scalar.
        covs: For each component a matrix, its diagonal or one variance; or one variance for all.
        space: The space of the means. A model gives its own to its prior.

    Attributes:
        components: The stack of Gaussians.

    Examples:
        >>> import kalmax as kx
        >>> either = kx.Mixture(weights=[1, 1], means=[-2, 4], covs=16)
        >>> print(either.weights.round(2), either.mean.round(2), either.std.round(2))
        [0.5 0.5] [1.] [5.]

    References:
        Sorenson and Alspach (1971). Recursive Bayesian estimation using Gaussian sums. Automatica 7(4).
    """

    components: Any
    _masses: Any
    space: AbstractSpace
    _logarithmic: bool = eqx.field(static=True)  # whether `_masses` are normalised logarithms

    _repr_shown: ClassVar[tuple[str, ...]] = ("weights", "means", "covs")
    _repr_hidden: ClassVar[tuple[str, ...]] = ("components",)

    def __init__(
        self, weights: Numbers, means: Numbers, covs: Numbers, *, space: AbstractSpace | None = None
    ) -> None:
        covs = _as_one_marker(covs)
        dtype = float_dtype(resolve(means), resolve(covs))
        means = as_points(means, "means", dtype)
        count = check_count(len(resolve(means)), "The number of components", most=MAX_COMPONENTS)
        self._masses, self._logarithmic = as_weights(weights, "weights", count, dtype), False
        self.components, self.space = _as_components(means, covs, dtype), as_space(space)
        if space is not None:
            self.components = self._in_space(space, "The mixture").components

    @staticmethod
    def uniform(low: float, high: float, count: int, *, std: float | None = None) -> "Mixture":
        """Equal, evenly spaced Gaussians that stand for a uniform interval.

        Args:
            low: The interval's lower end.
            high: Its upper end.
            count: The number of components, at least 2.
            std: Each one's deviation. By default they overlap enough to leave a flat top.

        Returns:
            A scalar mixture with the interval's mean and variance.
        """
        check_count(count, "count", least=2, most=MAX_COMPONENTS)
        given = [low, high] if std is None else [low, high, std]
        if any(np.ndim(value) for value in given):
            raise ValueError(f"low, high and std must be single numbers; got {given}.")
        if not is_traced(given):
            if not -np.inf < low < high < np.inf:
                raise ValueError(f"low and high must be finite, low first; got {low} and {high}.")
            if std is not None and not 0 < std < (high - low) / math.sqrt(12):
                raise ValueError(f"std must be positive, and less than the interval's; got {std}.")
        width = high - low
        if std is None:
            std = OVERLAP * width / math.sqrt(count**2 - 1 + 12 * OVERLAP**2)
        spacing = ((width**2 - 12 * std**2) / (count**2 - 1)) ** 0.5
        places = (np.arange(count) - (count - 1) / 2).astype(float_dtype(*given))
        return Mixture(np.ones(count), (low + high) / 2 + spacing * places, std**2)

    @staticmethod
    def split(
        belief: AbstractBelief,
        direction: Numbers,
        count: int = 3,
        *,
        space: AbstractSpace | None = None,
    ) -> "Mixture":
        """A Gaussian, or each component of a mixture, as several narrower ones along a direction.

        Args:
            belief: A `Gaussian` or a `Mixture`.
            direction: A tangent vector of any length. The new means lie along it, as far as a
                singular covariance allows.
            count: The number of pieces of each Gaussian, at least 2.
            space: The space of the means; by default a mixture's own.

        Returns:
            A mixture with the same mean and covariance.
        """
        check_type(belief, Gaussian | Mixture, "belief", "a Gaussian or a Mixture")
        space = space_of(belief, space)
        whole = as_mixture(in_space(resolve(belief), space, "belief"), space)
        check_count(count, "count", least=2, most=MAX_COMPONENTS // len(whole.means))
        n = tangent_size(space, whole.means.shape[1])
        along = as_floats(direction, "direction", whole.means.dtype)
        check_finite(along, "direction")
        if along.shape not in ((n,), () if n == 1 else None):
            raise ValueError(f"direction must have {n} elements; got shape {along.shape}.")
        if not is_traced(along) and not np.any(np.asarray(along)):
            raise ValueError("direction must not be zero.")
        return _split(whole, along.reshape(n), count)

    @property
    def log_weights(self) -> Float[Array, "*batch count"]:
        """The logarithms of `weights`. A filter's unused places have minus infinity."""
        return self._masses if self._logarithmic else log_of(resolve(self._masses))

    @property
    def means(self) -> Float[Array, "*batch count size"]:
        """Each component's mean."""
        return resolve(self.components).mean

    @property
    def covs(self) -> Float[Array, "*batch count n n"]:
        """Each component's covariance."""
        return resolve(self.components).cov

    def log_density(self, x: Numbers) -> Float[Array, "*points"]:
        """Evaluate the logarithm of the density.

        Args:
            x: Points along the last axis, which may be left out for a scalar mixture.

        Returns:
            The log density at each point; NaN if a component is singular.
        """
        plain = in_space(resolve(self), self.space, "The mixture")
        size, points = plain.means.shape[1], as_floats(x, "x", plain.means.dtype)
        if points.shape[-1:] != (size,):
            if size != 1:
                raise ValueError(f"x must have a last axis of {size}; got shape {points.shape}.")
            points = points[..., None]
        return _log_density(plain, points)

    def marginal(self, *indices: int) -> "Mixture":
        """Keep some elements, in a space of vectors and angles.

        Args:
            *indices: The elements to keep, in the order wanted.

        Returns:
            The mixture of those elements alone.
        """
        if not is_flat(self.space):
            raise ValueError("marginal needs a space of vectors and angles, with no quaternion.")
        last = self.means.shape[-1] - 1
        chosen = [check_count(index, "An index of marginal", 0, last) for index in indices]
        if not chosen or len(set(chosen)) < len(chosen):
            raise ValueError(f"marginal needs one or more different indices; got {indices}.")
        angles = [i for i, index in enumerate(chosen) if index in angle_indices(self.space)]
        kept = gaussian(self.means[..., chosen], self.covs[..., chosen, :][..., chosen])
        return mixture(self.log_weights, kept, flat_space(angles))

    def mode(self) -> Float[Array, "*batch size"]:
        """Climb the density from the 256 tallest components.

        Returns:
            The highest point that is reached.
        """
        return _mode(resolve(self))

    def median(self) -> Float[Array, "*batch size"]:
        """Find the median of each element's marginal, in the tangent space at the mean.

        Returns:
            The point that has those medians.
        """
        return _median(resolve(self))

    def _centres(self) -> Float[Array, "*batch count size"]:
        return self.means

    def _density(self) -> MixtureDensity:
        return MixtureDensity.of(self.space, self.log_weights, self.means, component_covs(self))

    def _lazy_cov(self) -> LazyCovariance:
        weights, covs = self.weights, component_covs(self)
        within = LazyCovariance.variances if take(covs, 0).is_diagonal else LazyCovariance.matrix
        between = LazyCovariance.of_columns(centred(self.space, self.means, weights)[1].T, weights)
        return LazyCovariance.of(weighted_sum(weights, jax.vmap(within)(covs))) + between

    def _is_valid(self) -> Bool[Array, ""]:
        return jax.vmap(is_valid)(self.components).all() & super()._is_valid()

    def _draw(self, key: PRNGKeyArray, space: AbstractSpace) -> Float[Array, " size"]:
        which, key = jax.random.split(key)
        return draw_from(take(self.components, pick(which, self.weights)), key, space)

    def _in_space(self, space: AbstractSpace, name: str) -> Self:
        components, n = self.components, self._tangent_size(space, name)
        scalars = isinstance(components, Gaussian) and layout_of(components) == "scalar"
        if scalars and not is_marker(stored_cov(components)):
            with jax.ensure_compile_time_eval():
                variances = jnp.repeat(stored_cov(components)[:, None], n, axis=1)
            components = gaussian(components.mean, variances, "diagonal")
        size = eqx.filter_eval_shape(lambda c: lazy_cov(take(resolve(c), 0)), components).size
        if size != n:
            raise ValueError(f"{name} needs covs that are {n} by {n}; got {size} by {size}.")
        return replaced(self, components=components, space=space)


def mixture(log_weights: Array, components: Any, space: AbstractSpace) -> Mixture:
    """A mixture from normalised log weights and a stack of beliefs, which need no checks."""
    fields = {"components": components, "_masses": log_weights, "_logarithmic": True}
    return assembled(Mixture, space=space, **fields)


def as_mixture(belief: AbstractBelief, space: AbstractSpace) -> Mixture:
    """A mixture as it is, and any other belief as the one Gaussian with its moments."""
    if isinstance(belief, Mixture):
        return mixture(belief.log_weights, belief.components, space)
    if not isinstance(belief, Gaussian):
        belief = gaussian(belief.mean, lazy_cov(belief).matrix())
    return mixture(jnp.zeros(1, belief.mean.dtype), take(belief, None), space)


def component_covs(whole: Mixture) -> LazyCovariance:
    return jax.vmap(lazy_cov)(whole.components)


def holds_logarithms(whole: Mixture) -> bool:
    return whole._logarithmic


@jax.jit
def _log_density(one: Mixture, points: Array) -> Array:
    return over_batch(one._density().log, points.ndim - 1)(points)


@jax.jit
def _mode(stack: Mixture) -> Array:
    return over_batch(lambda one: highest_point(one._density()), stack._masses.ndim - 1)(stack)


@jax.jit
def _median(stack: Mixture) -> Array:
    def medians(one: Mixture) -> Array:
        mean, offsets = centred(one.space, one.means, one.weights)
        shift = jax.vmap(median, (None, 1, 1))(one.weights, offsets, one.components.std)
        return one.space.add(mean, shift)

    return over_batch(medians, stack._masses.ndim - 1)(stack)


@eqx.filter_jit
def _split(whole: Mixture, direction: Array, count: int) -> Mixture:
    factors = jax.vmap(LazyCovariance.lower)(component_covs(whole))
    directions = jax.vmap(lambda L: matmul(invert_lower(L), direction))(factors)
    pieces = Pieces.of(jnp.full(len(factors), count), len(factors) * count, factors.dtype)
    laid = pieces.laid(whole.space, whole.means, factors, directions)
    return mixture(whole.log_weights[pieces.parent] + pieces.log_share, laid, whole.space)


def _as_components(means: Any, covs: Any, dtype: Any) -> Gaussian:
    count, size = resolve(means).shape
    if not is_marker(covs):
        covs = as_floats(covs, "covs", dtype)
        with jax.ensure_compile_time_eval():
            covs = covs if covs.ndim else jnp.broadcast_to(covs, (count,))
    plain = resolve(covs)
    if plain.shape[:1] != (count,) or plain.ndim > 3 or max(plain.shape[1:], default=1) > size:
        raise ValueError(
            f"covs must have shape ({count}, {size}, {size}), ({count}, {size}) or ({count},), to "
            f"match means; got {plain.shape}."
        )
    check_finite(plain, "covs")
    check_covariances(plain, "covs", per_row=True)
    if count > 1 and plain.shape == (count, count) == (size, size) and _is_definite(covs):
        raise ValueError(
            f"covs could be one matrix for all, or a diagonal for each of the {count} components. "
            f"Give a matrix for each, of shape ({count}, {size}, {size})."
        )
    return gaussian(means, covs, ("scalar", "diagonal", "matrix")[plain.ndim - 1])


def _is_definite(matrix: Any) -> bool:
    if is_marker(matrix) or is_traced(matrix):
        return False
    matrix = np.asarray(matrix, float)
    sizes = np.linalg.eigvalsh(matrix)
    return np.allclose(matrix, matrix.T, atol=0) and sizes[0] > 1e-12 * sizes[-1]


def _as_one_marker(covs: Any) -> Any:
    """A list of markers as one. Anything else stays as it is."""
    if not isinstance(covs, list | tuple) or not any(map(is_marker, covs)):
        return covs
    if not all(isinstance(c, LogCholesky) for c in covs) or len({c.raw.shape for c in covs}) > 1:
        raise TypeError(
            "A list of markers in covs must all be learn.covariance, of one size. To learn "
            "variances, give one learn.positive with a row for each component."
        )
    return _LogCholeskys(jnp.stack([marker.raw for marker in covs]))


class _LogCholeskys(LogCholesky):
    """A `learn.covariance` for each component, as one marker."""

    @property
    def value(self) -> Array:
        return jax.vmap(lambda raw: LogCholesky(raw).value)(self.raw)

    def logarithms(self) -> np.ndarray:
        return np.broadcast_to(np.eye(self.raw.shape[-1], dtype=bool), self.raw.shape)

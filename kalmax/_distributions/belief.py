"""What every belief offers.

A belief is public, so its hooks are underscore methods. Only this module calls them: others use the
functions that follow the class, such as `lazy_cov(belief)`.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._checks.arrays import as_floats, as_key, check_finite, float_dtype
from .._display.reprs import PublicModule
from .._jax.fusion import materialize
from .._jax.host import on_device, on_host
from .._jax.trees import over_batch, replaced
from .._linalg import LazyCovariance, matmul, safe_sqrt
from .._markers.markers import is_marker, resolve
from .._spaces.spaces import AbstractSpace, as_space, checked_tangent_size, is_flat

Belief = TypeVar("Belief", bound="AbstractBelief")


class AbstractBelief(PublicModule):
    """A distribution over states: a `Gaussian`, `Information`, `Mixture` or `Particles`.

    Use it in annotations and with `isinstance`; it is not for subclassing. Every belief has `mean`, `cov`
    and `std`, which also serve a stack of beliefs.
    """

    mean: eqx.AbstractVar[Float[Array, "*batch size"]]

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance matrix, in the tangent space at the mean."""
        return read_cov(LazyCovariance.limit, resolve(self))

    @property
    def std(self) -> Float[Array, "*batch n"]:
        """The standard deviation of each element."""
        return read_cov(_deviations, resolve(self))

    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...] = (), *, space: AbstractSpace | None = None
    ) -> Float[Array, "*shape size"]:
        """Draw points from one belief.

        Args:
            key: A JAX random key.
            shape: The leading shape of the draws; by default there is one.
            space: The space of the points; by default the belief's own, or else plain vectors.

        Returns:
            The points, in an array of shape `(*shape, size)`.

        Examples:
            >>> import jax
            >>> import kalmax as kx
            >>> kx.Gaussian([0, 0], 1).sample(jax.random.key(0), (5,)).shape
            (5, 2)
        """
        belief, space = resolve(self), space_of(self, space)
        belief = in_space(belief, space, "the belief")
        keys = jax.random.split(as_key(key), shape) if shape != () else as_key(key)
        return over_batch(lambda key: draw_from(belief, key, space), keys.ndim)(keys)

    @abc.abstractmethod
    def _lazy_cov(self) -> LazyCovariance:
        """The covariance of one belief."""

    @abc.abstractmethod
    def _is_valid(self) -> Bool[Array, ""]:
        """The constructor's checks, for values that were traced."""

    def _draw(self, key: PRNGKeyArray, space: AbstractSpace) -> Float[Array, " size"]:
        """One point."""
        return space.add(self.mean, draw(key, self._lazy_cov()))

    def _with_mean(self, mean: Float[Array, " size"]) -> Self:
        """The same spread about another mean."""
        return replaced(self, mean=mean)

    def _in_space(self, space: AbstractSpace, name: str) -> Self:
        """The belief as a point of `space`, which it must fit. It may hold markers."""
        plain = resolve(self)
        mean = eqx.filter_eval_shape(lambda belief: belief.mean, plain)
        if mean.ndim != 1:
            raise ValueError(f"{name} must be one belief; got a stack, with means {mean.shape}.")
        # A flat space reads only the shape, which spares an Information its inverse.
        n = checked_tangent_size(space, mean if is_flat(space) else plain.mean, name)
        if (given := eqx.filter_eval_shape(lazy_cov, plain).size) != n:
            short = given == n - 1 >= 3 and is_flat(space)
            hint = (
                " If it holds a quaternion, give space=kalmax.Quaternion(start)." if short else ""
            )
            raise ValueError(f"{name} has a mean of size {mean.size}, so its cov must be {n} by {n}; "
                             f"got {given} by {given}.{hint}")  # fmt: skip
        return self


def lazy_cov(belief: AbstractBelief) -> LazyCovariance:
    return belief._lazy_cov()


def is_valid(belief: AbstractBelief) -> Bool[Array, ""]:
    return belief._is_valid()


def draw_from(belief: AbstractBelief, key: PRNGKeyArray, space: AbstractSpace) -> Array:
    return belief._draw(key, space)


def with_mean(belief: Belief, mean: Float[Array, " size"]) -> Belief:
    return belief._with_mean(mean)


def in_space(belief: Belief, space: AbstractSpace, name: str) -> Belief:
    return belief._in_space(space, name)


def space_of(belief: AbstractBelief, given: AbstractSpace | None) -> AbstractSpace:
    """The space that was given, or else the belief's own, if it has one."""
    return as_space(getattr(belief, "space", None) if given is None else given)


@functools.partial(jax.jit, static_argnums=0)
def read_cov(read: Callable[[LazyCovariance], Array], stack: AbstractBelief) -> Array:
    """`read` of each belief's covariance. It is compiled in, so do not give a new lambda each time."""
    return over_batch(lambda one: read(lazy_cov(one)), stack.mean.ndim - 1)(stack)


def _deviations(cov: LazyCovariance) -> Float[Array, " n"]:
    return safe_sqrt(cov.limit_variances())


def draw(key: PRNGKeyArray, cov: LazyCovariance) -> Float[Array, " n"]:
    """A zero-mean Gaussian draw."""
    if cov.is_diagonal:
        deviations = safe_sqrt(cov.variances())
        return deviations * normals(key, deviations.shape, deviations.dtype)
    columns = cov.lower() if cov.triangular else cov.columns()
    return matmul(columns, normals(key, columns.shape[1:], columns.dtype))


def normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "*shape"]:
    """Standard normal draws, which a product that reads them does not work out again."""
    return materialize(jax.random.normal(key, shape, dtype))


def as_moments(first: Any, second: Any, names: tuple[str, str]) -> tuple[Any, Any]:
    """A finite vector and its second moment, in the precision that they share. Markers stay."""
    dtype = float_dtype(resolve(first), resolve(second))
    if not is_marker(first):
        first = as_floats(first, names[0], dtype)
        check_finite(first, names[0])
    if resolve(first).ndim == 0:
        first = on_device(jax.tree.map(lambda x: x.reshape(1), on_host(first)))
    if resolve(first).ndim != 1 or not resolve(first).size:
        raise ValueError(
            f"{names[0]} must be a vector; got shape {resolve(first).shape}. Flatten a column with "
            "ravel(), or use jax.vmap to make a batch of beliefs."
        )
    second = second if is_marker(second) else as_floats(second, names[1], dtype)
    if len(shape := resolve(second).shape) > 2:
        raise ValueError(f"{names[1]} must have at most two axes; got shape {shape}.")
    return first, second

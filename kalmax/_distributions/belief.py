"""What every belief offers. Other modules call its hooks through the functions at the end."""

import abc
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.arrays import as_floats, as_key, check_finite, float_dtype
from .._base.markers import is_marker, resolve
from .._base.reprs import PublicModule
from .._base.spaces import (
    AbstractSpace,
    as_space,
    check_point_size,
    check_points,
    is_flat,
    tangent_size,
)
from .._jax.fusion import materialize
from .._jax.trees import is_traced, over_batch, replaced
from .._linalg import LazyCovariance, matmul, safe_sqrt

Belief = TypeVar("Belief", bound="AbstractBelief")


class AbstractBelief(PublicModule):
    """A distribution over states. `mean`, `cov` and `std` also serve a stack of beliefs."""

    mean: eqx.AbstractVar[Float[Array, "*batch size"]]

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance matrix, in the tangent space at the mean."""
        return _cov(resolve(self))

    @property
    def std(self) -> Float[Array, "*batch n"]:
        """The standard deviation of each element."""
        return _std(resolve(self))

    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...] = (), *, space: AbstractSpace | None = None
    ) -> Float[Array, "*shape size"]:
        """Draw points, in an array of this leading shape."""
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
        return space.add(self.mean, draw(key, self._lazy_cov()))

    def _moved(self, mean: Float[Array, " size"]) -> Self:
        return replaced(self, mean=mean)

    def _in_space(self, space: AbstractSpace, name: str) -> Self:
        """The belief as a point of `space`, which it must fit. It may hold markers."""
        plain = resolve(self)
        shapes = eqx.filter_eval_shape(lambda belief: belief.mean, plain)
        if len(shapes.shape) != 1:
            raise ValueError(f"{name} must be one belief; got a stack, with means {shapes.shape}.")
        size = shapes.shape[0]
        check_point_size(space, size, name)
        n = tangent_size(space, size)
        given = eqx.filter_eval_shape(lambda belief: lazy_cov(belief), plain).size
        if given != n:
            raise ValueError(f"{name} has a mean of size {size}, so its cov must be {n} by {n}; got "
                             f"{given} by {given}.")  # fmt: skip
        if not is_flat(space) and not is_traced(plain.mean):
            check_points(space, np.asarray(plain.mean), name)
        return self


@jax.jit
def _cov(belief: AbstractBelief) -> Array:
    return over_batch(lambda one: lazy_cov(one).limit(), belief.mean.ndim - 1)(belief)


@jax.jit
def _std(belief: AbstractBelief) -> Array:
    variances = over_batch(lambda one: lazy_cov(one).limit_variances(), belief.mean.ndim - 1)
    return safe_sqrt(variances(belief))


def normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "*shape"]:
    """Standard normal draws, which a product that reads them does not work out again."""
    return materialize(jax.random.normal(key, shape, dtype))


def draw(key: PRNGKeyArray, cov: LazyCovariance) -> Float[Array, " n"]:
    """A zero-mean Gaussian draw."""
    if cov.is_diagonal:
        deviations = safe_sqrt(cov.variances())
        return deviations * normals(key, deviations.shape, deviations.dtype)
    columns = cov.columns()
    return matmul(columns, normals(key, columns.shape[1:], columns.dtype))


def as_moments(first: Any, second: Any, names: tuple[str, str]) -> tuple[Any, Any]:
    """A finite vector and its second moment, in the precision that they share. Markers stay."""
    dtype = float_dtype(resolve(first), resolve(second))
    if not is_marker(first):
        first = as_floats(first, names[0], dtype)
        check_finite(first, names[0])
    if resolve(first).ndim == 0:
        with jax.ensure_compile_time_eval():
            first = jax.tree.map(lambda x: x.reshape(1), first)
    if resolve(first).ndim != 1 or not resolve(first).size:
        raise ValueError(
            f"{names[0]} must be a vector; got shape {resolve(first).shape}. Flatten a column with "
            "ravel(), or use jax.vmap to make a batch of beliefs."
        )
    second = second if is_marker(second) else as_floats(second, names[1], dtype)
    if resolve(second).ndim > 2:
        raise ValueError(
            f"{names[1]} must have at most two axes; got shape {resolve(second).shape}."
        )
    return first, second


def space_of(belief: AbstractBelief, given: AbstractSpace | None) -> AbstractSpace:
    """The space that was given, or else the belief's own, if it has one."""
    return as_space(getattr(belief, "space", None) if given is None else given)


def lazy_cov(belief: AbstractBelief) -> LazyCovariance:
    return belief._lazy_cov()


def is_valid(belief: AbstractBelief) -> Bool[Array, ""]:
    return belief._is_valid()


def draw_from(belief: AbstractBelief, key: PRNGKeyArray, space: AbstractSpace) -> Array:
    return belief._draw(key, space)


def in_space(belief: Belief, space: AbstractSpace, name: str) -> Belief:
    return belief._in_space(space, name)


def with_mean(belief: Belief, mean: Float[Array, " size"]) -> Belief:
    return belief._moved(mean)

"""What is believed about a state: the interface, and the Gaussian."""

import abc
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg import Spread, all_finite, is_covariance, matmul, safe_sqrt, stored
from .arrays import (
    Numbers,
    as_floats,
    as_key,
    check_covariances,
    check_finite,
    float_dtype,
    is_traced,
    over_batch,
)
from .markers import is_marker, resolve
from .spaces import AbstractSpace, as_space, check_points, tangent_size
from .trees import assembled, replaced

# A diagonal covariance longer than this stays a vector until its matrix is asked for.
_DENSE_SIZE = 64


class AbstractBelief(eqx.Module):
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
        belief = belief._fitted(space, "the belief")
        keys = jax.random.split(as_key(key), shape) if shape != () else as_key(key)
        return over_batch(lambda key: belief._draw(key, space), keys.ndim)(keys)

    @abc.abstractmethod
    def _spread(self) -> Spread:
        """The covariance of one belief."""

    @abc.abstractmethod
    def _is_valid(self) -> Bool[Array, ""]:
        """The constructor's checks, for values that were traced."""

    def _draw(self, key: PRNGKeyArray, space: AbstractSpace) -> Float[Array, " size"]:
        return space.add(self.mean, draw(key, self._spread()))

    def _fitted(self, space: AbstractSpace, name: str) -> Self:
        """The belief as a point of `space`, which it must fit. It may hold markers."""
        plain = resolve(self)
        shapes = eqx.filter_eval_shape(lambda belief: belief.mean, plain)
        if len(shapes.shape) != 1:
            raise ValueError(f"{name} must be one belief; got a stack, with means {shapes.shape}.")
        size = shapes.shape[0]
        space._check_size(size, name)
        n = tangent_size(space, size)
        given = eqx.filter_eval_shape(lambda belief: belief._spread(), plain).size
        if given != n:
            raise ValueError(f"{name} has a mean of size {size}, so its cov must be {n} by {n}; got "
                             f"{given} by {given}.")  # fmt: skip
        if not space._is_flat() and not is_traced(plain.mean):
            check_points(space, np.asarray(plain.mean), name)
        return self


@jax.jit
def _cov(belief: AbstractBelief) -> Array:
    return over_batch(lambda one: one._spread().limit(), belief.mean.ndim - 1)(belief)


@jax.jit
def _std(belief: AbstractBelief) -> Array:
    variances = over_batch(lambda one: one._spread().limit_variances(), belief.mean.ndim - 1)
    return safe_sqrt(variances(belief))


@jax.jit
def _factor(belief: AbstractBelief) -> Array:
    return over_batch(lambda one: one._spread().lower(), belief.mean.ndim - 1)(belief)


def normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "*shape"]:
    """Standard normal draws, which a product that reads them does not work out again."""
    return stored(jax.random.normal(key, shape, dtype))


def draw(key: PRNGKeyArray, spread: Spread) -> Float[Array, " n"]:
    """A zero-mean Gaussian draw."""
    if spread.is_diagonal:
        deviations = safe_sqrt(spread.variances())
        return deviations * normals(key, deviations.shape, deviations.dtype)
    columns = spread.columns()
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


class Gaussian(AbstractBelief):
    """A belief given by its mean and covariance.

    Args:
        mean: A vector, or a scalar for a state of one element.
        cov: A matrix, its diagonal, or one variance for every element. It may be singular.
    """

    mean: Float[Array, "*batch size"]
    _stored: Any
    # What `stored` is: "scalar", "diagonal", "matrix", "factor", "lower", or "ud" for (U, d).
    _layout: str = eqx.field(static=True)

    def __init__(self, mean: Numbers, cov: Numbers) -> None:
        self.mean, stored = as_moments(mean, cov, ("mean", "cov"))
        check_covariances(resolve(stored), "cov")
        shape, size = resolve(stored).shape, len(resolve(self.mean))
        if shape and shape[0] > size:
            raise ValueError(
                f"cov has shape {shape}, which is too large for a mean of size {size}."
            )
        self._stored, self._layout = _densified(stored, shape[0] if shape else None)

    @classmethod
    def from_factor(cls, mean: Numbers, factor: Numbers) -> "Gaussian":
        """The Gaussian with covariance `factor @ factor.T`, which factored forms never multiply out.

        The factor may have any number of columns.
        """
        mean, factor = as_moments(mean, factor, ("mean", "factor"))
        check_finite(resolve(factor), "factor")
        shape = resolve(factor).shape
        if shape == () and len(resolve(mean)) == 1:
            factor = jax.tree.map(lambda x: x.reshape(1, 1), factor)
        elif len(shape) != 2:
            raise ValueError(f"factor must be a matrix; got shape {shape}.")
        return gaussian(mean, factor, "factor")

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance matrix, in the tangent space at the mean."""
        if self._layout == "matrix" or self._stored is None:
            return cast(Array, self._stored)
        return super().cov

    @property
    def factor(self) -> Float[Array, "*batch n n"]:
        """The lower triangular factor of the covariance."""
        return self._stored if self._layout == "lower" else _factor(resolve(self))

    def _spread(self) -> Spread:
        if self._layout == "scalar":
            return Spread.of(jnp.broadcast_to(self._stored, self.mean.shape))
        if self._layout == "ud":
            return Spread.of_columns(*self._stored)
        if self._layout in ("factor", "lower"):
            return Spread.of_columns(self._stored, triangular=self._layout == "lower")
        return Spread.of(self._stored)

    def _is_valid(self) -> Bool[Array, ""]:
        if self._layout == "matrix":
            return all_finite(self.mean) & is_covariance(self._stored, in_loop=False)
        finite = all_finite(*jax.tree.leaves(self))
        return (
            finite & jnp.all(self._stored >= 0)
            if self._layout in ("scalar", "diagonal")
            else finite
        )

    def _fitted(self, space: AbstractSpace, name: str) -> Self:
        belief = self
        if self._layout == "scalar":
            size = resolve(self.mean).shape[-1]
            space._check_size(size, name)
            n = tangent_size(space, size)
            if is_marker(self._stored) and n == size:
                return super()._fitted(space, name)
            stored, layout = _densified(self._stored, n)
            belief = replaced(self, _stored=stored, _layout=layout)
        AbstractBelief._fitted(belief, space, name)
        return belief

    def _moved(self, mean: Float[Array, " size"]) -> Self:
        return replaced(self, mean=mean)


def gaussian(mean: Any, stored: Any, layout: str = "matrix") -> Gaussian:
    """A Gaussian from arrays that need no checks."""
    return assembled(Gaussian, mean=mean, _stored=stored, _layout=layout)


def _densified(stored: Any, n: int | None) -> tuple[Any, str]:
    """A small covariance as a matrix, so that a filter's first belief is shaped like its next."""
    ndim = resolve(stored).ndim
    if ndim < 2 and n is not None and not is_marker(stored):
        with jax.ensure_compile_time_eval():
            variances = jnp.broadcast_to(stored, (n,))
            return (jnp.diag(variances), "matrix") if n <= _DENSE_SIZE else (variances, "diagonal")
    return stored, ("scalar", "diagonal", "matrix")[ndim]


def space_of(belief: AbstractBelief, given: AbstractSpace | None) -> AbstractSpace:
    """The space that was given, or else the belief's own, if it has one."""
    return as_space(getattr(belief, "space", None) if given is None else given)

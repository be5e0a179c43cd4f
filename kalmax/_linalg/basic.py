"""Everyday array operations, spelt so that neither they nor their gradients gather or scatter."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.primitives import with_value
from .product import matmul

# Past this size, LAPACK beats a factorisation written out in XLA.
LAPACK_SIZE = 16


def round_off(x: Float[Array, "..."]) -> float:
    """The relative size below which a computed difference cannot be told from zero."""
    return 4 * float(jnp.finfo(x.dtype).eps)


def symmetrise(P: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return 0.5 * (P + P.mT)


def outer(a: Float[Array, " m"], b: Float[Array, " n"]) -> Float[Array, "m n"]:
    return a[:, None] * b[None, :]


def diagonal(A: Float[Array, "n n"]) -> Float[Array, " n"]:
    return lax.slice(A.reshape(-1), (0,), (A.size,), (len(A) + 1,))


def diagonal_matrix(d: Float[Array, " n"]) -> Float[Array, "n n"]:
    return jnp.where(jnp.eye(len(d), dtype=bool), d[:, None], 0)


def total(x: Float[Array, "*rows n"]) -> Float[Array, "*rows"]:
    """The sum of a vector, or of each row of a matrix."""
    return matmul(x, jnp.ones(x.shape[-1], x.dtype))


def prefix_sums(x: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    """The sum of the elements before each one, along the last axis."""
    n = x.shape[-1]
    if n <= LAPACK_SIZE:
        return matmul(x, jnp.asarray(np.triu(np.ones((n, n)), 1), x.dtype))
    return jnp.cumsum(jnp.concatenate([jnp.zeros_like(x[..., :1]), x[..., :-1]], -1), -1)


def all_finite(*arrays: Float[Array, "..."]) -> Bool[Array, ""]:
    return functools.reduce(operator.and_, (jnp.all(jnp.isfinite(x)) for x in arrays))


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with value and slope 0 wherever `x` is not positive. NaN stays NaN."""
    empty = x <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, x)))


def safe_divide(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a / b`, with value and slope 0 wherever `b` is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def difference(a: Float[Array, "*shape"], b: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`a - b`, or zero where only round-off is left. The derivative is untouched."""
    return beyond_round_off(a - b, jnp.abs(a))


def beyond_round_off(
    x: Float[Array, "*shape"], terms: Float[Array, "..."]
) -> Float[Array, "*shape"]:
    """The same for any short sum of terms of this size."""
    return _zero_within(x, 4 * round_off(x) * terms)


def cancellation(x: Float[Array, "..."]) -> float:
    """The share of its terms under which a sum has cancelled, if many steps went into those terms."""
    return float(jnp.finfo(x.dtype).eps) ** 0.8


def flushed(x: Float[Array, "*shape"], terms: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A sum of terms of this size, exactly zero where they cancel. The derivative is untouched."""
    return _zero_within(x, cancellation(x) * terms)


def flushed_product(
    A: Float[Array, "..."], B: Float[Array, "..."], blur: Float[Array, ""] | float = 1.0
) -> Float[Array, "..."]:
    """`A B`, with each element judged against its own terms, so that units do not matter.

    `blur` says how many times the usual round-off the factors hold.
    """
    return flushed(matmul(A, B), blur * matmul(*lax.stop_gradient((jnp.abs(A), jnp.abs(B)))))


def _zero_within(x: Array, bound: Array) -> Array:
    return with_value(jnp.where(jnp.abs(x) <= bound, 0, x), x)

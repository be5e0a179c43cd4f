"""Cholesky factors and their inverses, for covariances that may be singular.

A pivot lost in round-off is *skipped*: its column of the factor `L` is zero, and so are its row and
column of the inverse `W`. Then `W' W` is a generalised inverse of `L L'`. The test is relative to
each diagonal element, so units do not matter, and nothing is ever added to the matrix.

Derivatives are closed forms, right to every order along directions that keep the rank. At a skipped
pivot the tangent of `L` need not be triangular, so consumers treat a factor as a full matrix.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._jax.fusion import materialize
from .._jax.loops import UNROLLED
from .._jax.primitives import derivative_rule
from .basic import LAPACK_SIZE, diagonal, diagonal_matrix, outer, round_off, symmetrise, total
from .product import matmul, sandwich


def cholesky(P: Float[Array, "n n"], in_loop: bool = True) -> Float[Array, "n n"]:
    """The lower factor of a positive semidefinite matrix.

    Outside a loop it is not unrolled, which is quicker to compile.
    """
    return _factorise(P, diagonal(P), in_loop)[0]


def whitener(
    P: Float[Array, "n n"], scale: Float[Array, " n"] | None = None
) -> Float[Array, "n n"]:
    """The inverse of `cholesky(P)`. `scale` is the size of what was summed into each variance."""
    return _factorise(P, diagonal(P) if scale is None else scale, True)[1]


def log_diagonal(L: Float[Array, "n n"]) -> Float[Array, ""]:
    """The log-determinant of a triangular matrix; minus infinity after a skipped pivot."""
    return total(jnp.log(diagonal(L)))


def invert_lower(L: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a lower factor on its pivots."""
    return _with_inverse_tangent(L, _inverse(lax.stop_gradient(L)))[0]


def _inverse(L: Float[Array, "n n"]) -> Float[Array, "n n"]:
    n = len(L)
    if n > LAPACK_SIZE:
        kept = diagonal(L) != 0
        L = jnp.where(kept[:, None], L, jnp.eye(n, dtype=L.dtype))
        return solve_triangular(L, diagonal_matrix(kept.astype(L.dtype)), lower=True)
    if n > UNROLLED:

        def substitute(rest: Array, j: Array) -> tuple[Array, Array]:
            row = rest[j] / jnp.where(L[j, j] == 0, jnp.inf, L[j, j])
            return rest - outer(L[:, j], row), row

        return lax.scan(substitute, jnp.eye(n, dtype=L.dtype), jnp.arange(n))[1]
    rows = []
    for j in range(n):
        row = jnp.asarray(np.eye(n)[j], L.dtype)
        for k, earlier in enumerate(rows):
            row -= L[j, k] * earlier
        rows.append(materialize(row / jnp.where(L[j, j] == 0, jnp.inf, L[j, j])))
    return materialize(jnp.stack(rows))


@derivative_rule("lower_inverse")
def _with_inverse_tangent(L: Array, dL: Array, inverse: list[Array]) -> tuple[list, list]:
    (W,) = inverse
    return [W], [-matmul(matmul(W, dL), W)]


def is_covariance(P: Float[Array, "n n"], in_loop: bool = True) -> Bool[Array, ""]:
    """Whether `P` is finite, symmetric and semidefinite, as far as its precision can tell.

    Outside a loop it calls LAPACK, which is quicker to compile.
    """
    P = lax.stop_gradient(P)
    slack = covariance_slack(diagonal(P))
    skewed = jnp.abs(P - P.T) / slack[:, None] * jnp.abs(P - P.T) > 100 * slack[None, :]
    widened = jnp.where(skewed, jnp.nan, symmetrise(P) + diagonal_matrix(slack))
    if in_loop and len(P) <= LAPACK_SIZE:
        return jnp.all(diagonal(_rolled(widened, 0 * slack)) > 0)
    pivots = diagonal(lax.linalg.cholesky(widened, symmetrize_input=False))
    return jnp.all((pivots > 0) & (pivots < jnp.inf))


def covariance_slack(variances: Float[Array | np.ndarray, "*batch n"]) -> Float[Array, "*batch n"]:
    """How far each variance may be from making a valid covariance. It serves NumPy and JAX."""
    info = jnp.finfo(variances.dtype)
    relative = 1e-6 if info.bits > 32 else 1e-4
    size = abs(variances)
    largest = size.max(axis=-1, keepdims=True)
    return relative * size + float(info.eps) * largest + float(info.tiny) ** 0.75  # pyright: ignore


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _factorise(P: Array, scale: Array, unroll: bool) -> tuple[Array, Array]:
    n = len(P)
    P, floor = symmetrise(P), round_off(P) * scale
    if unroll and n <= UNROLLED:
        L = _unrolled(P, floor)
    elif n <= LAPACK_SIZE:
        L = _rolled(P, floor)
    else:
        quick = lax.linalg.cholesky(P, symmetrize_input=False)
        definite = jnp.all(diagonal(quick) ** 2 > floor)
        L = lax.cond(definite, lambda: quick, lambda: _rolled(P, floor))
    return L, invert_lower(L)


@_factorise.defjvp
def _factorise_jvp(
    unroll: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    L, W = _factorise(*primals, unroll)
    dP = symmetrise(tangents[0])
    n = len(L)
    lower = sandwich(W, dP) * jnp.asarray(np.tri(n) - np.eye(n) / 2, L.dtype)
    return (L, W), (matmul(dP, W.T) - matmul(L, lower.T), -matmul(lower, W))


def _column(remainder: Array, j: Array | int, floor: Array) -> Array:
    """Column `j` of the factor."""
    root = jnp.where(remainder[j] <= floor[j], jnp.inf, jnp.sqrt(remainder[j]))
    return materialize(jnp.where(np.arange(len(floor)) < j, 0, remainder) / root)


def _unrolled(P: Array, floor: Array) -> Array:
    columns = []
    for j, remainder in enumerate(P):
        for earlier in columns:
            remainder -= earlier * earlier[j]
        columns.append(_column(remainder, j, floor))
    return materialize(jnp.stack(columns)).T


def _rolled(P: Array, floor: Array) -> Array:
    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = _column(rest[j], j, floor)
        return rest - outer(column, column), column

    return lax.scan(eliminate, P, jnp.arange(len(P)))[1].T

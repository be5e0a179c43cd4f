"""Triangular factors of `A A'` and of `L L' - U U'`, without forming either.

Skipped pivots and derivatives follow the conventions of `cholesky.py`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.fusion import materialize
from .._jax.loops import fold
from .basic import LAPACK_SIZE, cancellation, diagonal, difference, round_off, total
from .cholesky import cholesky, invert_lower
from .product import gram, matmul


def triangularise(A: Float[Array, "n k"], upright: int | None = None) -> Float[Array, "n n"]:
    """The lower `L` with `L L' = A A'` and a non-negative diagonal.

    Its tangent is triangular in the first `upright` rows; by default in all. Any tangent that gives the
    right one for `L L'` serves where `L` is only a factor, and to keep it triangular divides by pivots.
    An exact reading can leave a pivot that is all round-off, so ask for no more rows than are needed.
    """
    return orthogonalise(A, round_off(A), upright)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def orthogonalise(
    A: Float[Array, "n k"], tolerance: float, upright: int | None = None
) -> tuple[Float[Array, "n n"], Float[Array, "n k"]]:
    """`A = L Q`, where each row of `Q` is a unit vector at right angles to the others, or zero.

    A row is skipped when the rows before it explain all but the fraction `tolerance` of it.
    """
    n, k = A.shape
    info = jnp.finfo(A.dtype)
    # Near underflow a row loses some of its squares, and its direction would not be a unit vector.
    floor = jnp.maximum(tolerance**2 * total(A * A), float(info.tiny) / float(info.eps) ** 0.5)
    if n <= LAPACK_SIZE or k < n:
        return _gram_schmidt(A, floor, upright or 0)
    Q, R = jnp.linalg.qr(A.T)
    signs = jnp.sign(diagonal(R))[:, None]
    full_rank = jnp.all(diagonal(R) ** 2 > floor)
    quick = (signs * R).T, signs * Q.T
    return lax.cond(full_rank, lambda: quick, lambda: _gram_schmidt(A, floor))


@orthogonalise.defjvp
def _orthogonalise_jvp(
    tolerance: float, upright: int | None, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    L, Q = orthogonalise(primals[0], tolerance, upright)
    dA = tangents[0]
    along = matmul(dA, Q.T)
    doubtful = diagonal(L) ** 2 <= cancellation(L) ** 2 * total(L * L)
    W = invert_lower(jnp.where(doubtful[:, None], 0, L))
    dQ = matmul(W, dA - matmul(along, Q))
    if upright == 0:
        return (L, Q), (along, dQ)
    # Turn the columns at the rate that cancels what lies above the diagonal.
    upper = jnp.triu(matmul(W[:upright, :upright], along[:upright]), 1)
    upper = jnp.pad(upper, ((0, len(L) - len(upper)), (0, 0)))
    turn = upper - upper.T
    return (L, Q), (along - matmul(L, turn), dQ + matmul(turn, Q))


def split_off(
    A: Float[Array, "n k"], B: Float[Array, "m k"], upright: int | None = None
) -> tuple[Float[Array, "n n"], Float[Array, "m n"], Float[Array, "m k"]]:
    """`A = L Q` and `B = G Q + rest`, where `rest` is at right angles to `Q`. Gives `L`, `G`, `rest`."""
    L, Q = orthogonalise(A, round_off(A), upright)

    def project(B: Array, direction: Array) -> tuple[Array, Array]:
        """One direction at a time, since round-off leaves them not quite at right angles."""
        shares = matmul(B, direction)
        return materialize(B - shares[:, None] * direction[None, :]), shares

    rest, G = fold(project, B, Q, unroll=False)
    return L, G.T, rest


def _gram_schmidt(A: Array, floor: Array, cleaned: int = 0) -> tuple[Array, Array]:
    """Modified Gram-Schmidt, whose triangular factor is as stable as Householder's.

    What the first `cleaned` rows explain in full becomes exactly zero. They stand for a reading.
    """
    n = len(A)

    def project(V: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        overlaps = matmul(V, V[j])
        inverse_norm = jnp.where(overlaps[j] <= floor[j], 0, 1 / jnp.sqrt(overlaps[j]))
        column = jnp.where(np.arange(n) < j, 0, overlaps * inverse_norm)
        direction = V[j] * inverse_norm
        explained = column[:, None] * direction[None, :]
        V = materialize(jnp.where(j < cleaned, difference(V, explained), V - explained))
        return V, (column, direction)

    columns, Q = fold(project, A, np.arange(n))[1]
    return columns.T, Q


def downdate(L: Float[Array, "n n"], U: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """The lower factor of `L L' - U U'`, or NaN if that is not a covariance."""
    V = matmul(invert_lower(L), U)
    remainder = jnp.eye(len(L), dtype=L.dtype) - gram(V)
    shrink = cholesky(remainder)
    slack = round_off(L) ** 0.5
    semidefinite = jnp.all(jnp.abs(gram(shrink) - remainder) <= slack)
    in_range = jnp.all(total((matmul(L, V) - U) ** 2) <= slack**2 * total(L * L))
    return matmul(L, shrink) * jnp.where(semidefinite & in_range, 1, jnp.nan).astype(L.dtype)

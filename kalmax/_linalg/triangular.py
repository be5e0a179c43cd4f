"""Triangular factors of `A A'` and of `L L' - U U'`, without forming either.

Skipped pivots and derivatives follow the conventions of `cholesky.py`.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.fusion import materialize
from .._jax.loops import UNROLLED, fold
from .._jax.primitives import derivative_rule
from .basic import LAPACK_SIZE, cancellation, diagonal, difference, outer, round_off, total
from .cholesky import cholesky, invert_lower
from .product import gram, matmul

_Pair = tuple[Array, Array]


def triangularise(A: Float[Array, "n k"], upright: int | None = None) -> Float[Array, "n n"]:
    """The lower `L` with `L L' = A A'` and a non-negative diagonal.

    Its tangent is triangular in the first `upright` rows; by default in all. Any tangent that gives the
    right one for `L L'` serves where `L` is only a factor, and to keep it triangular divides by pivots.
    An exact reading can leave a pivot that is all round-off, so ask for no more rows than are needed.
    """
    return _factors(A, round_off(A), upright, twice=False)[0]


def orthogonalise(
    A: Float[Array, "n k"], tolerance: float, upright: int | None = None
) -> tuple[Float[Array, "n n"], Float[Array, "n k"]]:
    """`A = L Q`, where each row of `Q` is a unit vector at right angles to the others, or zero.

    A row is skipped when the rows before it explain all but the fraction `tolerance` of it.
    """
    return _factors(A, tolerance, upright, twice=True)


def split_off(
    A: Float[Array, "n k"], B: Float[Array, "m k"], upright: int | None = None
) -> tuple[Float[Array, "n n"], Float[Array, "m n"], Float[Array, "m k"]]:
    """`A = L Q` and `B = G Q + rest`, where `rest` is at right angles to `Q`. Gives `L`, `G`, `rest`."""
    L, Q = orthogonalise(A, round_off(A), upright)
    G = matmul(B, Q.T)
    return L, G, B - matmul(G, Q)


def _factors(A: Array, tolerance: float, upright: int | None, twice: bool) -> tuple[Array, Array]:
    n, k = A.shape
    given = lax.stop_gradient(A)
    by_hand = functools.partial(_gram_schmidt, given, tolerance, upright or 0, twice)
    if n <= LAPACK_SIZE or k < n:
        L, Q = by_hand()
    else:
        Q, R = jnp.linalg.qr(given.T)
        signs = jnp.sign(diagonal(R))[:, None]
        quick = (signs * R).T, signs * Q.T
        L, Q = lax.cond(
            jnp.all(diagonal(R) ** 2 > _floor(given, tolerance)), lambda: quick, by_hand
        )
    L, Q = _with_tangents(A, L, Q, tolerance=tolerance, upright=upright, twice=twice)
    return L, Q


@derivative_rule("orthogonal_factors")
def _with_tangents(
    A: Array, dA: Array, factors: list[Array], tolerance: float, upright: int | None, twice: bool
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    L, Q = factors if twice else orthogonalise(A, tolerance, upright)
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


def _floor(A: Float[Array, "n k"], tolerance: float) -> Float[Array, " n"]:
    """The least square of each pivot. Near underflow, a direction would not be a unit vector."""
    info = jnp.finfo(A.dtype)
    return jnp.maximum(tolerance**2 * total(A * A), float(info.tiny) / float(info.eps) ** 0.5)


def _gram_schmidt(A: Array, tolerance: float, first: int, twice: bool) -> tuple[Array, Array]:
    """Modified Gram-Schmidt, whose triangular factor is as stable as Householder's.

    Its directions are at right angles only if each is projected `twice`. The `first` rows stand for a
    reading: what they explain in full becomes exactly zero, and what they leave is judged by its own size.
    """
    places = np.arange(len(A))

    def project(
        subtract: Callable[[Array, Array], Array], floor: Array, carry: _Pair, j: Array
    ) -> tuple[_Pair, _Pair]:
        V, Q = carry
        row = materialize(V[j] - matmul(matmul(Q, V[j]), Q)) if twice else V[j]
        overlaps = matmul(V, row)
        square = matmul(row, row) if twice else overlaps[j]
        inverse_norm = jnp.where(square <= floor[j], 0, 1 / jnp.sqrt(square))
        column = jnp.where(places < j, 0, overlaps * inverse_norm)
        direction = row * inverse_norm
        V = materialize(subtract(V, outer(column, direction)))
        Q = jnp.where((places == j)[:, None], direction[None, :], Q) if twice else Q
        return (V, Q), (column, direction)

    carry = A, jnp.zeros_like(A)
    found = []
    for subtract, rows in (difference, places[:first]), (jnp.subtract, places[first:]):
        if len(rows):
            step = functools.partial(project, subtract, _floor(carry[0], tolerance))
            carry, parts = fold(step, carry, rows, unroll=len(A) <= UNROLLED)
            found.append(parts)
    columns, Q = (jnp.concatenate(parts) for parts in zip(*found, strict=True))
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

"""What readings have said about unknown constants: a least-squares problem that may lack rank.

The equations are kept whole, whatever their rank. Rank is decided only in solving them, against the
round-off that each unknown's own column has gathered, so no decision depends on units or loses anything.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.primitives import with_value
from .basic import cancellation, diagonal, difference, flushed, outer, round_off, safe_divide, total
from .cholesky import invert_lower
from .product import matmul
from .triangular import orthogonalise

# A column may be the pivot if it stands at least this share as clear of round-off as the clearest.
_PIVOTING = 0.01


class Solution(NamedTuple):
    """`d = estimate + factor u + null d'`, for a standard normal `u` and a `d'` that is unknown."""

    estimate: Float[Array, " n"]
    factor: Float[Array, "n n"]
    null: Float[Array, "n n"]
    log_volume: Float[Array, ""]  # of the columns of `null`


class SquareRootInformation(NamedTuple):
    """The cost `|root' (d, 1)|^2` of the unknowns `d`, and what minimises it.

    That is the limit of a prior on `d` that widens about zero: `d = estimate + factor u + null d'`, for
    a standard normal `u` and a `d'` that is still unknown.
    """

    root: Float[Array, "n+1 n+1"]
    sizes: Float[Array, " n"]  # the root of the sum of squares of the terms behind each row of it
    estimate: Float[Array, " n"]
    factor: Float[Array, "n n"]
    null: Float[Array, "n n"]  # its columns are orthonormal, or zero
    spill: Float[Array, "n n"]  # how much round-off each element of a null vector takes from each
    cost: Float[Array, ""]  # the least
    log_det: Float[Array, ""]  # of the information, on the directions that it reaches
    rank: Int[Array, ""]
    margin: Float[Array, ""]  # the least share of a column that the other columns do not explain
    # The same values, with derivatives that do not turn to keep `null` orthonormal and the rest at right
    # angles to it. Those turns depend on units, and where units differ widely they swamp all else.
    steady: Solution

    @classmethod
    def blank(cls, n: int, dtype: Any) -> Self:
        """No readings. The cost starts at 1, since a zero pivot would lose second derivatives."""
        zeros, one = jnp.zeros((n, n), dtype), jnp.ones((), dtype)
        root = jnp.asarray(np.diag(np.arange(n + 1) == n), dtype)
        null = jnp.eye(n, dtype=dtype)
        return cls(
            root,
            zeros[0],
            zeros[0],
            zeros,
            null,
            zeros,
            one,
            0 * one,
            jnp.int32(0),
            one,
            Solution(zeros[0], zeros, null, 0 * one),
        )

    @classmethod
    def of(cls, root: Float[Array, "n+1 n+1"], sizes: Float[Array, " n"]) -> Self:
        """Solve by Gram-Schmidt with pivoting, on columns that are each in their own units."""
        n, tolerance = len(sizes), cancellation(root)
        sizes = lax.stop_gradient(sizes)
        units = jnp.concatenate([jnp.where(sizes > 0, sizes, 1), jnp.ones(1, root.dtype)])
        unknown, places = np.arange(n + 1) < n, jnp.arange(n + 1)

        def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Any]:
            """`V` is what is left of each column, and `T` the combination of columns that gives it."""
            V, T = carry
            lengths, errors = (lax.stop_gradient(jnp.sqrt(total(A * A))) for A in (V, T[:, :n]))
            margins = jnp.where(unknown, safe_divide(lengths, errors), 0)
            clear = (margins > tolerance) & (margins >= _PIVOTING * jnp.max(margins))
            # The longest keeps the null vectors well apart.
            pivot = clear & (places == jnp.argmax(jnp.where(clear, lengths * units, -1)))
            v, t, unit, margin = (matmul(pivot.astype(V.dtype), A) for A in (V, T, units, margins))
            found = pivot.any()
            square, unit, margin = (jnp.where(found, x, 1) for x in (total(v * v), unit, margin))
            overlaps = flushed(matmul(V, v), jnp.where(unknown, errors, 0) * jnp.sqrt(square))
            shares = jnp.where(pivot, 1, overlaps / square)
            kept = t[:n] / jnp.sqrt(square), jnp.log(square) + 2 * jnp.log(unit), found, margin
            return (V - outer(shares, v), difference(T, outer(shares, t))), kept

        start = root / units[:, None], jnp.eye(n + 1, dtype=root.dtype)
        (V, T), (rows, logs, found, margins) = lax.scan(eliminate, start, length=n)
        T, rows = T[:, :n] / units[None, :n], rows / units[None, :n]
        free = T[:n] * units[:n, None]
        L, basis = orthogonalise(free, 0.0)
        lengths = diagonal(L)
        log_volume = total(jnp.log(jnp.where(lengths > 0, lengths, 1)))
        log_det = total(logs) + 2 * log_volume
        estimate, factor = (x - matmul(basis.T, matmul(basis, x)) for x in (T[n], rows.T))
        rank, cost = jnp.sum(found, dtype=jnp.int32), total(V[n] ** 2)
        null = with_value(basis, matmul(invert_lower(lax.stop_gradient(L)), free)).T
        steady = Solution(
            with_value(estimate, T[n] - matmul(null, lax.stop_gradient(matmul(basis, T[n])))),
            with_value(factor, rows.T - matmul(null, lax.stop_gradient(matmul(basis, rows.T)))),
            null,
            with_value(0 * log_volume, log_volume),
        )
        margin = margins.min()
        blur = jnp.clip(round_off(root) / margin, tolerance, round_off(root) ** 0.5) / tolerance
        spill = lax.stop_gradient(outer(safe_divide(blur, sizes), sizes))
        return cls(
            root, sizes, estimate, factor, basis.T, spill, cost, log_det, rank, margin, steady
        )

    def recentred(self) -> Self:
        """The same evidence, on `d - estimate`."""
        last = self.root[-1] + matmul(self.estimate, self.root[:-1])
        root = jnp.concatenate([self.root[:-1], last[None]])
        steady = self.steady._replace(estimate=self.steady.estimate - self.estimate)
        return self._replace(root=root, estimate=jnp.zeros_like(self.estimate), steady=steady)

    def steadied(self) -> Self:
        """With the derivatives of `steady`."""
        estimate, factor, null, _ = self.steady
        return self._replace(estimate=estimate, factor=factor, null=null)

    def restricted(self, null: Float[Array, "n n"]) -> Self:
        """The evidence on `e`, for `d = estimate + null e`. There is none, but it has a derivative."""
        unseen = matmul(null.T, self.root[:-1])
        root = jnp.concatenate([with_value(0 * unseen, unseen), self.recentred().root[-1:]])
        return self.blank(len(null), null.dtype)._replace(root=root, cost=self.cost)

    def slope(self) -> Float[Array, " n"]:
        """Of half the cost, at the estimate. That too is zero, but for its derivative along `null`."""
        slope = matmul(self.root[:-1], self.recentred().root[-1])
        return with_value(0 * slope, slope)


def null_terms(spill: Float[Array, "n n"], null: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """The size of what was summed into each element of these null vectors."""
    sizes = lax.stop_gradient(jnp.abs(null))
    return sizes + jnp.where(null == 0, 0, matmul(spill, sizes))

"""A subspace under a long product of matrices, which would draw any fixed basis of it together.

`Echelon` gives it a fresh basis, and `Stretch` keeps the volume that the changes of basis took out.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._jax.primitives import with_value
from .basic import diagonal_matrix, flushed, flushed_product, outer, safe_divide, total
from .cholesky import log_diagonal
from .product import matmul
from .triangular import triangularise

# An element may be the pivot if it stands at least this share as clear of round-off as the clearest.
_PIVOTING = 0.01


class Echelon(NamedTuple):
    """`basis = columns change`, in which each column is zero, or alone has a 1 in some row.

    Elimination keeps a model's zeros, as an orthonormal basis would not, and round-off is judged
    element by element, so the rank does not depend on units.
    """

    basis: Float[Array, "k n"]
    change: Float[Array, "n n"]  # invertible
    pivots: Float[Array, "n k"]  # picks each column's own row
    terms: Float[Array, "k n"]  # the size of what was summed into each element of the basis
    sizes: Float[Array, " n"]  # of the pivots, before they were made 1
    clarity: Float[Array, ""]  # the least share that a pivot kept of its terms
    log_det: Float[Array, ""]  # of the change

    @classmethod
    def of(cls, columns: Float[Array, "k n"], terms: Float[Array, "k n"]) -> Self:
        """Gauss-Jordan elimination with complete pivoting."""
        k, n = columns.shape
        dtype = columns.dtype

        def eliminate(state: Self, _: None) -> tuple[Self, None]:
            A = flushed(state.basis, state.terms)
            free = jnp.where(state.pivots.any(axis=1)[None, :], 0, lax.stop_gradient(jnp.abs(A)))
            clarities = safe_divide(free, state.terms)
            free = jnp.where(clarities >= _PIVOTING * clarities.max(), free, 0)
            found = free.max() > 0
            chosen = found & (jnp.arange(k * n) == jnp.argmax(free)).reshape(k, n)
            in_row = chosen.any(axis=1)
            in_column = chosen.any(axis=0)
            i, j = in_row.astype(dtype), in_column.astype(dtype)

            row = matmul(i, A)
            pivot = jnp.where(found, matmul(row, j), 1)
            size = lax.stop_gradient(jnp.abs(pivot))

            def reduced(B: Array) -> Array:
                unit = matmul(B, j)[:, None] / pivot
                return jnp.where(in_column[None, :], unit, flushed(B - unit * row[None, :], abs(B)))

            basis = jnp.where(in_row[:, None], j[None, :], reduced(A))
            unit = lax.stop_gradient(jnp.abs(matmul(basis, j)))
            row_terms = matmul(i, state.terms)
            unit_terms = jnp.maximum(matmul(state.terms, j), unit * matmul(row_terms, j)) / size
            added = jnp.maximum(outer(unit_terms, jnp.abs(row)), outer(unit, row_terms))
            terms = jnp.where(
                in_column[None, :], unit_terms[:, None], jnp.maximum(state.terms, added)
            )
            terms = jnp.where(in_row[:, None], j[None, :], terms)
            return cls(
                basis,
                reduced(state.change),
                state.pivots + outer(j, i),
                lax.stop_gradient(terms),
                jnp.where(in_column, size, state.sizes),
                jnp.minimum(state.clarity, jnp.where(chosen, clarities, 1).min()),
                state.log_det - jnp.log(jnp.abs(pivot)),
            ), None

        ones = jnp.ones(n, dtype)
        pivots = jnp.zeros((n, k), dtype)
        terms = lax.stop_gradient(terms)
        start = cls(columns, diagonal_matrix(ones), pivots, terms, ones, ones[0], 0 * ones[0])
        end = lax.scan(eliminate, start, length=n)[0]
        return end._replace(basis=flushed(end.basis, end.terms))

    def held_to(self, previous: Float[Array, "k n"]) -> tuple[Self, Bool[Array, ""]]:
        """With `previous` as the basis, if both span the same; and whether they do.

        A subspace that a matrix maps into itself is then carried without round-off. That would
        otherwise grow, if the subspace decays faster than the rest, until it seemed to be another.
        """
        previous = lax.stop_gradient(previous)
        shares = matmul(self.pivots, previous)
        shares += diagonal_matrix((~self.pivots.any(axis=1)).astype(shares.dtype))
        rebuilt = matmul(self.basis, shares)
        missed = flushed(previous - rebuilt, matmul(self.terms, jnp.abs(shares)))
        same = jnp.all(missed == 0) & jnp.any(previous != 0)
        shares = jnp.where(same, shares, jnp.eye(len(shares), dtype=shares.dtype))
        held = self._replace(
            basis=jnp.where(same, with_value(previous, rebuilt), self.basis),
            change=flushed_product(self.change, shares),
            log_det=self.log_det + log_diagonal(triangularise(shares)),
        )
        return held, same


class Stretch(NamedTuple):
    """The matrix `diag(exp(logs)) rows`, up to a rotation from the left.

    The lengths of its rows may differ past the range of floats. See Stewart (1995), On graded QR
    decompositions of products of matrices, Electronic Transactions on Numerical Analysis 3.
    """

    logs: Float[Array, " n"]
    rows: Float[Array, "n n"]

    @classmethod
    def identity(cls, n: int, dtype: DTypeLike) -> Self:
        return cls(jnp.zeros(n, dtype), jnp.eye(n, dtype=dtype))

    @property
    def log_volume(self) -> Float[Array, ""]:
        """Of its columns, but for those that are zero."""
        return total(self.logs)

    def after(self, M: Float[Array, "n n"]) -> Self:
        """The product as it stands, which has no `log_volume`. Only a few such may follow each other."""
        return self._replace(rows=flushed_product(self.rows, M))

    def times(self, M: Float[Array, "n n"]) -> Self:
        """The product, by Gram-Schmidt on its columns with pivoting, and with weights as logarithms."""
        largest = math.log(jnp.finfo(M.dtype).max) - 1

        def project(V: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            sizes = lax.stop_gradient(jnp.abs(V))
            found = jnp.any(sizes > 0)
            top = lax.stop_gradient(jnp.max(self.logs + jnp.log(sizes.max(axis=1))))
            top = jnp.where(found, top, 0)
            roots = jnp.exp(jnp.minimum(self.logs - top, largest))
            roots = jnp.where(sizes.any(axis=1), roots, 0)
            in_column = jnp.arange(len(V)) == jnp.argmax((roots[:, None] * sizes).max(axis=0))
            v = matmul(V, in_column.astype(V.dtype))
            scaled = roots[:, None] * V
            overlaps = matmul(roots * v, scaled)
            square = jnp.where(found, total((roots * v) ** 2), 1)
            row = overlaps / square
            rest = jnp.where(in_column[None, :], 0, flushed(V - outer(v, row), jnp.abs(V)))
            return rest, (top + jnp.log(square) / 2, row)

        return type(self)(*lax.scan(project, self.after(M).rows, length=len(M))[1])

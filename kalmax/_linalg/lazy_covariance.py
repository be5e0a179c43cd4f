"""A covariance held as an unevaluated sum, so that each consumer takes it in the shape it needs."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.primitives import with_value
from .basic import diagonal, diagonal_matrix, flushed_product, safe_divide, safe_sqrt, total
from .cholesky import cholesky
from .product import gram, matmul
from .triangular import downdate, triangularise


class _Term(NamedTuple):
    """`outer core outer'`. None is the identity, and a vector core is a diagonal."""

    outer: Array | None
    core: Array | None
    root: Array | None = None  # a factor of a matrix core, if one is at hand

    @property
    def is_diagonal(self) -> bool:
        return self.outer is None and self.core is not None and self.core.ndim == 1

    def weighted(self) -> tuple[Array, Array | None]:
        """Columns `C` and weights `w`, None for ones, such that the term is `C diag(w) C'`."""
        if self.core is not None and self.core.ndim == 2:
            root = cholesky(self.core) if self.root is None else self.root
            return (root if self.outer is None else matmul(self.outer, root)), None
        if self.outer is not None:
            return self.outer, self.core
        assert self.core is not None
        return jnp.eye(len(self.core), dtype=self.core.dtype), self.core

    def columns(self) -> Array:
        columns, weights = self.weighted()
        return columns if weights is None else columns * safe_sqrt(weights)[None, :]

    def left(self) -> Array:
        """`outer core`, for a term that has an outer."""
        assert self.outer is not None
        if self.core is None:
            return self.outer
        if self.core.ndim == 1:
            return self.outer * self.core[None, :]
        return matmul(self.outer, self.core)

    def matrix(self) -> Array:
        if self.outer is not None:
            return matmul(self.left(), self.outer.T)
        assert self.core is not None
        return diagonal_matrix(self.core) if self.core.ndim == 1 else self.core

    def variances(self) -> Array:
        if self.outer is not None:
            return total(self.left() * self.outer)
        assert self.core is not None
        return self.core if self.core.ndim == 1 else diagonal(self.core)

    def times(self, M: Array) -> Array:
        if self.outer is not None:
            return matmul(self.left(), matmul(self.outer.T, M))
        assert self.core is not None
        return self.core[:, None] * M if self.core.ndim == 1 else matmul(self.core, M)

    def scaled(self, factor: Array) -> "_Term":
        if self.core is None:
            assert self.outer is not None
            return self._replace(core=jnp.broadcast_to(factor, self.outer.shape[1:]))
        root = None if self.root is None else jnp.sqrt(factor) * self.root
        return _Term(self.outer, factor * self.core, root)

    def with_rows(self, edit: Callable[[Array], Array]) -> "_Term":
        """The term after an edit that picks, zeroes or pads rows."""
        if self.outer is not None:
            return self._replace(outer=edit(self.outer))
        assert self.core is not None
        if self.core.ndim == 1:
            return _Term(None, edit(self.core[:, None])[:, 0])
        return _Term(None, edit(edit(self.core).T).T)


class LazyCovariance(eqx.Module):
    """The covariance `sum(terms) - negative negative' + infinity * unbounded unbounded'`.

    Rules and models build one; a form then asks for the matrix or for a factor, and only that is
    computed. The unbounded part is what a flat prior has yet to learn, and only `limit` shows it.
    """

    terms: tuple[_Term, ...]
    negative: Float[Array, "n _"] | None = None
    unbounded: Float[Array, "n _"] | None = None
    triangular: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, cov: Float[Array, "..."], root: Float[Array, "n n"] | None = None) -> Self:
        """From a matrix, with its Cholesky factor if that is at hand, or from a diagonal."""
        return cls((_Term(None, cov, root),))

    @classmethod
    def of_columns(
        cls,
        columns: Float[Array, "n k"],
        weights: Float[Array, " k"] | None = None,
        triangular: bool = False,
    ) -> Self:
        """From `C diag(weights) C'`, with weights that are not negative."""
        return cls((_Term(columns, weights),), triangular=triangular)

    @classmethod
    def stack(cls, blocks: Sequence[Self]) -> Self:
        """The joint covariance of independent blocks."""
        size, start, padded = sum(block.size for block in blocks), 0, []
        for block in blocks:
            padded.append(block.padded(slice(start, start + block.size), size))
            start += block.size
        return functools.reduce(operator.add, padded)

    @property
    def size(self) -> int:
        return next(part.shape[0] for part in self.terms[0] if part is not None)

    @property
    def dtype(self) -> Any:
        return next(part.dtype for part in self.terms[0] if part is not None)

    @property
    def is_diagonal(self) -> bool:
        """Whether the structure alone shows that the elements are independent."""
        return all(term.is_diagonal for term in self.terms) and self.negative is None

    def low_rank(self) -> int | None:
        """How many columns it has beside its diagonal terms; None if it subtracts some."""
        others = [term for term in self.terms if not term.is_diagonal]
        widths = [self.size if term.outer is None else term.outer.shape[1] for term in others]
        return sum(widths) if self.negative is None else None

    def diagonal_and_columns(self) -> tuple[Float[Array, " n"], Float[Array, "n _"]]:
        """`d` and those columns `C`, with `matrix() = diag(d) + C C'`."""
        zeros = jnp.zeros(self.size, self.dtype)
        variances = sum((term.variances() for term in self.terms if term.is_diagonal), zeros)
        return variances, jnp.hstack(
            [term.columns() for term in self.terms if not term.is_diagonal]
        )

    def __add__(self, other: "LazyCovariance | None") -> "LazyCovariance":
        if other is None:
            return self
        rest = _join(self.negative, other.negative), _join(self.unbounded, other.unbounded)
        return LazyCovariance(self.terms + other.terms, *rest)

    def minus(self, columns: Float[Array, "n k"]) -> "LazyCovariance":
        return LazyCovariance(self.terms, _join(self.negative, columns), self.unbounded)

    def with_unbounded(self, columns: Float[Array, "n k"] | None) -> "LazyCovariance":
        return LazyCovariance(self.terms, self.negative, columns, self.triangular)

    def rooted(self) -> "LazyCovariance":
        """With the factors of its matrices taken now, ahead of any loop."""
        terms = [
            t._replace(root=cholesky(t.core, in_loop=False))
            if t.root is None and t.core is not None and t.core.ndim == 2
            else t
            for t in self.terms
        ]
        return LazyCovariance(tuple(terms), self.negative, self.unbounded, self.triangular)

    def finite(self) -> "LazyCovariance":
        """With unit width along the directions that are not yet known, for placing points."""
        if self.unbounded is None:
            return self
        return self.with_unbounded(None) + LazyCovariance.of_columns(self.unbounded)

    def mapped(self, G: Float[Array, "m n"]) -> "LazyCovariance":
        """The covariance of `G x`."""
        terms = [t._replace(outer=G if t.outer is None else matmul(G, t.outer)) for t in self.terms]
        negative = None if self.negative is None else matmul(G, self.negative)
        unbounded = None if self.unbounded is None else flushed_product(G, self.unbounded)
        return LazyCovariance(tuple(terms), negative, unbounded)

    def scaled(self, factor: Float[Array, ""]) -> "LazyCovariance":
        """A positive multiple, of a covariance that is a plain sum."""
        assert self.negative is None and self.unbounded is None
        return LazyCovariance(tuple(term.scaled(factor) for term in self.terms))

    def padded(self, span: slice, size: int) -> "LazyCovariance":
        """The covariance of a vector of this size, with these elements in `span` and zeros around."""
        widths = ((span.start, size - span.stop), (0, 0))
        return self._with_rows(functools.partial(jnp.pad, pad_width=widths))

    def rows(self, span: slice) -> "LazyCovariance":
        """The covariance of `x[span]`."""
        start, stop, _ = span.indices(self.size)
        if (start, stop) == (0, self.size):
            return self
        if start == 0 and self.triangular and self.unbounded is None:
            return LazyCovariance.of_columns(self.lower()[span, span], triangular=True)
        return self._with_rows(lambda A: A[span])

    def exact_within(self, deviations: Float[Array, " n"]) -> "LazyCovariance":
        """Exactly zero for elements whose deviation is no more than this. The derivative is untouched."""
        exact = (self.variances() <= deviations**2)[:, None]
        return self._with_rows(lambda A: with_value(jnp.where(exact, 0, A), A))

    def masked(self, keep: Bool[Array, " n"]) -> "LazyCovariance":
        """With the elements not kept replaced by independent ones of unit variance."""
        kept = self._with_rows(lambda A: jnp.where(keep[:, None], A, 0))
        first, fill = kept.terms[0], (~keep).astype(self.dtype)
        if first.outer is not None or first.core is None:
            return kept + LazyCovariance.of(fill)
        core = first.core + (fill if first.core.ndim == 1 else diagonal_matrix(fill))
        return LazyCovariance((_Term(None, core), *kept.terms[1:]), kept.negative, kept.unbounded)

    def matrix(self) -> Float[Array, "n n"]:
        cov = functools.reduce(operator.add, (term.matrix() for term in self.terms))
        return cov if self.negative is None else cov - gram(self.negative)

    def variances(self) -> Float[Array, " n"]:
        variances = functools.reduce(operator.add, (term.variances() for term in self.terms))
        return variances if self.negative is None else variances - total(self.negative**2)

    def times(self, M: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """`matrix() @ M`."""
        result = functools.reduce(operator.add, (term.times(M) for term in self.terms))
        if self.negative is None:
            return result
        return result - matmul(self.negative, matmul(self.negative.T, M))

    def columns(self) -> Float[Array, "n _"]:
        """A factor of any shape."""
        if self.negative is not None:
            return self.lower()
        return jnp.concatenate([term.columns() for term in self.terms], axis=1)

    def weighted(self) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
        """Columns `C` and weights `w` with `matrix() = C diag(w) C'`."""
        if self.negative is not None:
            return self.lower(), jnp.ones(self.size, self.dtype)
        pairs = [term.weighted() for term in self.terms]
        weights = [jnp.ones_like(C[0]) if w is None else w for C, w in pairs]
        return jnp.concatenate([C for C, _ in pairs], axis=1), jnp.concatenate(weights)

    def lower(self) -> Float[Array, "n n"]:
        """The lower triangular factor; NaN if the negative part leaves no covariance."""
        if self.triangular:
            return with_value(self.factor(), triangularise(self.factor()))
        return self._lower(upright=None)

    def factor(self) -> Float[Array, "n n"]:
        """The same, for any use that holds for every square factor. See `triangularise`."""
        return self._lower(upright=0)

    def _lower(self, upright: int | None) -> Float[Array, "n n"]:
        if self.negative is not None:
            return downdate(LazyCovariance(self.terms).lower(), self.negative)
        if self.is_diagonal:
            return diagonal_matrix(safe_sqrt(self.variances()))
        if self.triangular or (len(self.terms) == 1 and self.terms[0].outer is None):
            return self.terms[0].columns()
        return triangularise(self.columns(), upright)

    def limit(self) -> Float[Array, "n n"]:
        """The matrix, infinite wherever the unbounded part reaches."""
        if self.unbounded is None:
            return self.matrix()
        return with_infinities(self.matrix(), self.unbounded, self.unbounded)

    def limit_variances(self) -> Float[Array, " n"]:
        """The diagonal of `limit()`."""
        if self.unbounded is None:
            return self.variances()
        return jnp.where(jnp.any(self.unbounded != 0, axis=1), jnp.inf, self.variances())

    def _with_rows(self, edit: Callable[[Array], Array]) -> "LazyCovariance":
        rest = jax.tree.map(edit, (self.negative, self.unbounded))
        return LazyCovariance(tuple(term.with_rows(edit) for term in self.terms), *rest)


def with_infinities(
    cov: Float[Array, "m n"], left: Float[Array, "m k"], right: Float[Array, "n k"]
) -> Float[Array, "m n"]:
    """`cov + infinity * left right'`."""
    left, right = (
        safe_divide(A, jnp.max(jnp.abs(A), axis=1, keepdims=True))
        for A in lax.stop_gradient((left, right))
    )
    reach = flushed_product(left, right.T)
    return jnp.where(reach == 0, cov, jnp.where(reach > 0, jnp.inf, -jnp.inf))


def _join(a: Array | None, b: Array | None) -> Array | None:
    if a is None or b is None:
        return b if a is None else a
    return jnp.concatenate([a, b], axis=1)

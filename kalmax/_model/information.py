"""A belief by its information, which may be none."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg import (
    Spread,
    all_finite,
    cholesky,
    diagonal,
    diagonal_matrix,
    drop_residue,
    gram,
    invert_lower,
    is_covariance,
    matmul,
    orthogonalise,
    round_off,
)
from .arrays import Numbers, check_count, check_covariances, over_batch
from .beliefs import AbstractBelief, Gaussian, as_moments, gaussian
from .markers import resolve
from .spaces import AbstractSpace
from .trees import replaced


class Information(AbstractBelief):
    """A belief by its information matrix `Y = P^-1` and vector `Y @ mean`; `Y` may be singular.

    Directions without information are the limit of an ever wider Gaussian about zero: `mean` is that
    limit's, and `cov` and `std` are infinite wherever those directions reach.

    Args:
        vector: The information vector.
        matrix: The information matrix, its diagonal, or one value for every element.
    """

    vector: Float[Array, "*batch n"]
    matrix: Float[Array, "*batch n n"]
    # A filter's beliefs also carry the moments of what is known, and columns that span what is not.
    # So round-off cannot pass for information, and the diffuse likelihood survives a restart.
    _known: Gaussian | None
    _unknown: Float[Array, "*batch n n"] | None

    def __init__(self, vector: Numbers, matrix: Numbers) -> None:
        self.vector, given = as_moments(vector, matrix, ("vector", "matrix"))
        check_covariances(resolve(given), "The information matrix")
        n, shape = len(resolve(self.vector)), resolve(given).shape
        if shape not in ((), (n,), (n, n)):
            raise ValueError(f"matrix must be {n} by {n}, to match vector; got shape {shape}.")
        if isinstance(given, jax.Array) and len(shape) < 2:
            given = jnp.diag(jnp.broadcast_to(given, (n,)))
        self.matrix, self._known, self._unknown = given, None, None

    @classmethod
    def flat(cls, n: int, dtype: Any = None) -> "Information":
        """No knowledge of a state of `n` elements."""
        zeros = np.zeros(check_count(n, "n"), dtype)
        return cls(zeros, zeros)

    @property
    def mean(self) -> Float[Array, "*batch size"]:
        """The mean, with zero along any direction that no reading has touched."""
        if self._known is not None:
            return self._known.mean
        plain = resolve(self)
        return over_batch(lambda one: _solve(one)[0].mean, plain.vector.ndim - 1)(plain)

    def _may_be_flat(self) -> bool:
        return self._known is None or self._unknown is not None

    def _spread(self) -> Spread:
        known, unknown = _solve(self) if self._known is None else (self._known, self._unknown)
        return known._spread().with_unbounded(unknown)

    def _is_valid(self) -> Bool[Array, ""]:
        return all_finite(*jax.tree.leaves(self)) & is_covariance(self._full_matrix())

    def _full_matrix(self) -> Array:
        if self.matrix.ndim == 2:
            return self.matrix
        return diagonal_matrix(jnp.broadcast_to(self.matrix, self.vector.shape))

    def _draw(self, key: PRNGKeyArray, space: AbstractSpace) -> Float[Array, " size"]:
        proper = jnp.isfinite(self._spread().limit_variances())
        return jnp.where(jnp.all(proper), super()._draw(key, space), jnp.nan)

    def _moved(self, mean: Float[Array, " size"]) -> Self:
        assert self._known is not None
        # In a curved space the vector is taken in the tangent space at the mean, where it is zero.
        flat = mean.shape == self.vector.shape
        vector = matmul(self.matrix, mean) if flat else jnp.zeros_like(self.vector)
        return replaced(self, vector=vector, _known=self._known._moved(mean))


def may_be_flat(belief: AbstractBelief) -> bool:
    return isinstance(belief, Information) and belief._may_be_flat()


@jax.jit
def _solve(belief: Information) -> tuple[Gaussian, Array]:
    """The pseudo-inverse's moments, and an orthonormal basis of the directions with no information."""
    L = cholesky(belief._full_matrix())
    W, identity = invert_lower(L), jnp.eye(len(L), dtype=L.dtype)
    null_rows = jnp.where((diagonal(L) == 0)[:, None], identity - matmul(L, W), 0)
    basis = orthogonalise(null_rows, round_off(L))[1].T
    basis = drop_residue(basis, jnp.ones_like(belief.vector))
    cov = gram(matmul(identity - gram(basis), W.T))
    return gaussian(matmul(cov, belief.vector), cov), basis

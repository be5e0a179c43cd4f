"""A least-squares problem: its weighting, its prior, and its solution by QR factorisation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.causes import Cause
from .._base.markers import resolve
from .._base.status import Code, fail_unless, first_failure
from .._distributions.belief import is_valid, lazy_cov
from .._distributions.information import Information, information_matrix
from .._jax.trees import cast
from .._linalg import (
    LazyCovariance,
    cholesky,
    diagonal,
    gram,
    invert_lower,
    matmul,
    orthogonalise,
    round_off,
    safe_divide,
    safe_sqrt,
)
from .._model.noise import Noise, set_aside


class QR(NamedTuple):
    """A QR factorisation, transposed: `A = (L Q)'`, for a lower triangular `L` and orthonormal rows `Q`."""

    L: Float[Array, "n n"]
    Q: Float[Array, "n m"]

    @staticmethod
    def of(A: Float[Array, "m n"]) -> "QR":
        return QR(*orthogonalise(A.T, round_off(A)))

    def project(self, b: Float[Array, " m"]) -> Float[Array, " n"]:
        """The coordinates of `b` along `Q`; a second pass makes up for `Q`'s own round-off."""
        first = matmul(self.Q, b)
        return first + matmul(self.Q, b - matmul(first, self.Q))

    def solve(self, b: Float[Array, " m"]) -> Float[Array, " n"]:
        return matmul(self.project(b), invert_lower(self.L))


class Unknowns(NamedTuple):
    """The state is `origin + basis z`, and the prior says that `rows z` is `target` with unit noise."""

    origin: Float[Array, " size"]
    basis: Float[Array, "n n"] | None
    rows: Float[Array, "_ n"]
    target: Float[Array, " _"]

    @staticmethod
    def of(prior: Any, n: int, dtype: Any) -> tuple["Unknowns", Code]:
        """A Gaussian's own factor is the basis, so it may be singular."""
        zeros = jnp.zeros(n, dtype)
        if prior is None:
            return Unknowns(zeros, None, jnp.zeros((0, n), dtype), zeros[:0]), 0
        prior = cast(resolve(prior), dtype)
        if (cov := lazy_cov(prior)).size != n:
            raise ValueError(f"prior must have {n} elements, like the unknowns; got {cov.size}.")
        code = fail_unless(is_valid(prior), Cause.PRIOR)
        if not isinstance(prior, Information):
            return Unknowns(prior.mean, cov.lower(), jnp.eye(n, dtype=dtype), zeros), code
        L = cholesky(information_matrix(prior))
        return Unknowns(zeros, None, L.T, matmul(invert_lower(L), prior.vector)), code

    def shift(self, z: Array) -> Array:
        """The state's offset from the origin."""
        return z if self.basis is None else matmul(self.basis, z)

    def locate(self, shift: Array) -> Array:
        """The inverse of `shift`."""
        return shift if self.basis is None else matmul(invert_lower(self.basis), shift)

    def stack(self, z: Array, J: Float[Array, "m n"], residuals: Array) -> tuple[Array, Array]:
        """The whole problem at `z`, from the readings' weighted Jacobian in the state and residuals."""
        J = J if self.basis is None else matmul(J, self.basis)
        from_prior = self.target - matmul(self.rows, z)
        return jnp.concatenate([J, self.rows]), jnp.concatenate([residuals, from_prior])

    def cov(self, factor: Float[Array, "n _"]) -> Float[Array, "n n"]:
        """The state's covariance, from a factor of that of `z`."""
        return gram(self.shift(factor))


def masked_noise(value: Any, present: Bool[Array, " m"], dtype: Any) -> tuple[LazyCovariance, Code]:
    """A noise or weighting on the readings present, and the identity on the rest."""
    value = jnp.asarray(resolve(value), dtype)
    value = value if value.ndim else jnp.broadcast_to(value, present.shape)
    cov = LazyCovariance.of(value).masked(present)
    valid = Noise.of(cov.variances() if cov.is_diagonal else cov.matrix(), dtype)[1]
    return cov, fail_unless(valid, Cause.SENSOR_NOISE)


class Weighting(NamedTuple):
    """What turns residuals into ones whose squares are summed: a diagonal, or a matrix."""

    root: Array
    present: Bool[Array, " m"]

    @staticmethod
    def of(noise: Any, weights: Any, y: Float[Array, " m"]) -> tuple["Weighting", Code]:
        """By the weights if there are any, and otherwise by the inverse of the noise.

        A reading is missing if it is NaN, or if its variance is infinite.
        """
        given = weights if weights is not None else 1.0 if noise is None else noise
        present = ~jnp.isnan(y)
        if noise is not None:
            present &= ~set_aside(jnp.asarray(resolve(noise), y.dtype))[1]
        cov, code = masked_noise(given, present, y.dtype)
        if weights is not None:
            root = safe_sqrt(cov.variances()) if cov.is_diagonal else cov.lower().T
            return Weighting(root, present), code
        weighting, singular = Weighting.against(cov, present)
        return weighting, first_failure(code, singular)

    @staticmethod
    def against(noise: LazyCovariance, present: Bool[Array, " m"]) -> tuple["Weighting", Code]:
        if noise.is_diagonal:
            root = pivots = safe_divide(jnp.ones((), noise.dtype), safe_sqrt(noise.variances()))
        else:
            pivots = diagonal(root := invert_lower(noise.lower()))
        return Weighting(root, present), fail_unless(jnp.all(pivots > 0), Cause.EXACT_READING)

    def __call__(self, rows: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
        shape = (-1, *[1] * (rows.ndim - 1))
        rows = jnp.where(self.present.reshape(shape), rows, 0)
        return self.root.reshape(shape) * rows if self.root.ndim == 1 else matmul(self.root, rows)

    def degrees(self) -> Float[Array, ""]:
        """The number of readings that are present and have some weight."""
        pivots = self.root if self.root.ndim == 1 else diagonal(self.root)
        return jnp.sum(self.present & (pivots > 0), dtype=self.root.dtype)


def residual_variance(cost: Array, readings: Array, n: int) -> Array:
    """The noise that residuals suggest; NaN if no reading is to spare."""
    return jnp.where(readings > n, cost / jnp.maximum(readings - n, round_off(cost)), jnp.nan)

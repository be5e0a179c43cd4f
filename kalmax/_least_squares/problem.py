"""A least-squares problem: its weighting, its prior, and its solution by QR factorisation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._distributions.belief import AbstractBelief, is_valid, lazy_cov
from .._distributions.information import Information, has_moments, information_matrix
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._jax.trees import cast
from .._linalg import (
    LazyCovariance,
    cholesky,
    diagonal,
    diagonal_matrix,
    difference,
    flushed_product,
    gram,
    invert_lower,
    matmul,
    orthogonalise,
    outer,
    round_off,
    safe_divide,
    safe_sqrt,
    triangularise,
)
from .._markers.markers import resolve
from .._model.laws.gaussian import GaussianLaw, set_aside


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
    # If the basis has flat directions: what takes them out of a shift. See `_flat_directions`.
    across: Float[Array, "n n"] | None = None

    @staticmethod
    def of(prior: AbstractBelief | None, n: int, dtype: Any) -> tuple["Unknowns", Code]:
        """The basis is the prior's own factor, which may be singular, and its flat directions."""
        zeros = jnp.zeros(n, dtype)
        if prior is None:
            return Unknowns(zeros, None, jnp.zeros((0, n), dtype), zeros[:0]), 0
        prior = cast(resolve(prior), dtype)
        assert prior is not None
        if (cov := lazy_cov(prior)).size != n:
            raise ValueError(f"prior must have {n} elements, like the unknowns; got {cov.size}.")
        code = fail_unless(is_valid(prior), Cause.PRIOR)
        if isinstance(prior, Information) and not has_moments(prior):
            L = cholesky(information_matrix(prior))
            return Unknowns(zeros, None, L.T, matmul(invert_lower(L), prior.vector)), code
        identity = jnp.eye(n, dtype=dtype)
        if cov.unbounded is None:
            return Unknowns(prior.mean, cov.lower(), identity, zeros), code
        across, flat = _flat_directions(cov.unbounded)
        # The columns of one part are zero wherever those of the other are not.
        basis = identity - across + triangularise(flushed_product(across, cov.lower()))
        rows = diagonal_matrix((~flat).astype(dtype))
        return Unknowns(prior.mean, basis, rows, zeros, across), code

    @property
    def idle(self) -> Bool[Array, " n"]:
        """The elements of `z` that move nothing: one for each direction that the prior has exactly."""
        if self.basis is None:
            return jnp.zeros(self.rows.shape[1], bool)
        return jnp.all(self.basis == 0, axis=0)

    def shift(self, z: Array) -> Array:
        """The state's offset from the origin."""
        return z if self.basis is None else matmul(self.basis, z)

    def locate(self, shift: Array) -> Array:
        """The inverse of `shift`."""
        if self.basis is None:
            return shift
        if self.across is None:
            return matmul(invert_lower(self.basis), shift)
        factor = jnp.tril(matmul(self.basis, self.rows))
        within = matmul(invert_lower(factor), matmul(self.across, shift))
        return jnp.where(diagonal(self.rows) == 0, shift, within)

    def in_state(self, L: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """From a factor of the information on `z`, one that lacks the same directions of the state."""
        if self.across is None:
            return L
        return matmul(self.across.T + diagonal_matrix(1 - diagonal(self.rows)), L)

    def slopes(self, J: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """A Jacobian in the state, as one in `z`."""
        if self.basis is None:
            return J
        # Round-off must not pass for a reading of a flat direction.
        return (matmul if self.across is None else flushed_product)(J, self.basis)

    def stack(self, z: Array, J: Float[Array, "m n"], residuals: Array) -> tuple[Array, Array]:
        """The whole problem at `z`, from the readings' weighted Jacobian in the state and residuals."""
        A = jnp.concatenate([self.slopes(J), self.rows])
        return A, jnp.concatenate([residuals, self.target - matmul(self.rows, z)])

    def cov(self, factor: Float[Array, "n _"]) -> Float[Array, "n n"]:
        """The state's covariance, from a factor of that of `z`."""
        return gram(self.shift(factor))


def _flat_directions(
    unbounded: Float[Array, "n k"],
) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """Gauss-Jordan elimination, which picks one element of the state to stand for each flat direction.

    It gives the projection along those directions that zeroes these elements, and which they are.
    """
    n = len(unbounded)

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        across, flat = carry
        left = flushed_product(across, unbounded)
        i, j = jnp.unravel_index(jnp.argmax(jnp.abs(left)), left.shape)
        direction = safe_divide(left[:, j], left[i, j])
        pivot = (jnp.arange(n) == i) & (left[i, j] != 0)
        across = jnp.where(pivot[:, None], 0, difference(across, outer(direction, across[i])))
        return (across, flat | pivot), None

    start = jnp.eye(n, dtype=unbounded.dtype), jnp.zeros(n, bool)
    return lax.scan(eliminate, start, length=n)[0]


def masked_noise(value: Any, present: Bool[Array, " m"], dtype: Any) -> tuple[LazyCovariance, Code]:
    """A noise or weighting on the readings present, and the identity on the rest."""
    value = jnp.asarray(resolve(value), dtype)
    value = value if value.ndim else jnp.broadcast_to(value, present.shape)
    cov = LazyCovariance.of(value).masked(present)
    valid = GaussianLaw.checked(cov.variances() if cov.is_diagonal else cov.matrix())[1]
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


def scaled_by_residuals(
    cov: Float[Array, "n n"], cost: Array, degrees: Array
) -> Float[Array, "n n"]:
    """With the noise that the residuals suggest; NaN if no reading is to spare."""
    # The inner choice keeps that NaN out of the gradients of other results.
    return jnp.where(degrees > 0, cov * (cost / jnp.where(degrees > 0, degrees, 1)), jnp.nan)

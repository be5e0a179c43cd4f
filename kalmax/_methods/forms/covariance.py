"""The covariance matrix, with Joseph's update."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg import (
    Spread,
    diagonal,
    difference,
    log_diagonal,
    matmul,
    stored,
    symmetrise,
    total,
    whitener,
)
from ..._model.beliefs import Gaussian, gaussian
from .base import AbstractForm, Correction, Linear, nan_unless

# A pivot of the innovation covariance must stand this far clear of round-off to give a true gain.
_MARGIN = 50
# The move of the mean, the new covariance, the NIS, and the log-determinant of the innovation's.
_Update = tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, ""], Float[Array, ""]]


class CovarianceForm(AbstractForm):
    layout: ClassVar[str] = "matrix"

    def pack(self, mean: Float[Array, " size"], spread: Spread) -> Gaussian:
        return gaussian(mean, symmetrise(spread.cov()))

    def update(self, belief: Gaussian, linear: Linear) -> Correction:
        H, R = stored(linear.H), stored(linear.noise.cov())
        shift, P, nis, log_det = _update(belief.cov, H, R, linear.residual)
        return Correction(gaussian(belief.mean + shift, P), nis, log_det)


@functools.partial(jax.jit, inline=True)
def gain_and_whitener(
    P: Float[Array, "n n"], H: Float[Array, "m n"], R: Float[Array, "m m"]
) -> tuple[Float[Array, "n m"], Float[Array, "m m"], Float[Array, "m n"]]:
    """The optimal gain, the whitener of the innovation, and `H P`; NaN if the innovation is singular."""
    HP = matmul(H, P)
    W = whitener(matmul(HP, H.T) + R, _MARGIN * (matmul(H * H, diagonal(P)) + diagonal(R)))
    W = stored(nan_unless(jnp.all(diagonal(W) > 0), W))
    return matmul(matmul(W, HP).T, W), W, HP


def _joseph(
    P: Array, H: Array, R: Array, residual: Array, K: Array, W: Array, HP: Array
) -> _Update:
    # (I - K H) P (I - K H)' + K R K', grouped so that no product costs n^3. An exact
    # reading must leave exact zeros, or the next row would take the residue for a variance.
    P = from_both_sides(difference(P, matmul(K, HP), _may_be_exact(R)), H, R, K)
    whitened = matmul(W, residual)
    return matmul(K, residual), P, matmul(whitened, whitened), -2 * log_diagonal(W)


def _may_be_exact(R: Float[Array, "m m"]) -> Bool[Array, ""]:
    """Whether `R` may be singular, as it cannot be if it is a positive diagonal."""
    return jnp.any((R == 0) == jnp.eye(len(R), dtype=bool))


def from_both_sides(
    reduced: Float[Array, "n n"],
    H: Float[Array, "m n"],
    R: Float[Array, "m m"],
    K: Float[Array, "n m"],
) -> Float[Array, "n n"]:
    """`reduced (I - K H)' + K R K'`."""
    # This cancels the round-off in `reduced` only if both uses see the same rounding.
    reduced = stored(reduced)
    return symmetrise(reduced - matmul(stored(matmul(reduced, H.T) - matmul(K, R)), K.T))


@jax.custom_jvp
def _update(P: Array, H: Array, R: Array, residual: Array) -> _Update:
    return _joseph(P, H, R, residual, *gain_and_whitener(P, H, R))


@_update.defjvp
def _update_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[_Update, _Update]:
    """The covariance is stationary in the gain, so neither the gain nor a factor is differentiated."""
    (P, H, R, residual), (dP, dH, dR, d_residual) = primals, tangents
    K, W, HP = gain_and_whitener(P, H, R)
    weighted, tilt = matmul(matmul(W, residual), W), matmul(dH, P)
    dHP = matmul(H, dP) + tilt
    both = stored(dHP + tilt)
    dS = symmetrise(matmul(both, H.T) + dR)
    surprise = d_residual - matmul(dS, weighted)
    return _joseph(P, H, R, residual, K, W, HP), (
        matmul(weighted, dHP) + matmul(K, surprise),
        from_both_sides(dP - matmul(K, both), H, dR, K),
        matmul(weighted, d_residual + surprise),
        total((matmul(W.T, W) * dS).reshape(-1)),
    )

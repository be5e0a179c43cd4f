"""The covariance matrix, with the Kalman gain and the Joseph update (Bucy and Joseph, 1968)."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._distributions.gaussian import Gaussian, gaussian
from ..._failures.status import nan_unless
from ..._jax.fusion import materialize
from ..._linalg import (
    LazyCovariance,
    diagonal,
    difference,
    log_diagonal,
    matmul,
    outer,
    round_off,
    safe_divide,
    symmetrise,
    total,
    whitener,
)
from .base import AbstractForm, Correction, LinearizedMeasurement
from .scalars import ScalarUpdate, update_by_scalars

# A pivot of the innovation covariance must stand this far clear of round-off to give a true gain.
_MARGIN = 50
# The move of the mean, the new covariance, the NIS, and the log-determinant of the innovation's.
_Update = tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, ""], Float[Array, ""]]


class CovarianceForm(AbstractForm):
    layout: ClassVar[str] = "matrix"

    def pack(self, mean: Float[Array, " size"], cov: LazyCovariance) -> Gaussian:
        # One triangle is mirrored, so a kernel never computes the other. The upper is the cheaper in
        # `F P F'`, since the last states, such as biases, usually have the sparsest rows of `F`.
        P = cov.matrix()
        return gaussian(mean, jnp.where(jnp.tri(len(P), dtype=bool), P.T, P))

    def update_by_elements(self, belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
        return update_by_scalars(_joseph_step, belief, linear)

    def update(self, belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
        H, R = materialize(linear.H), materialize(linear.noise.matrix())
        shift, P, nis, log_det = _joseph_update(belief.cov, H, R, linear.residual)
        return Correction(gaussian(belief.mean + shift, P), nis, log_det)


class SequentialForm(CovarianceForm):
    serial: ClassVar[bool] = True

    def update(self, belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
        return self.update_by_elements(belief, linear)


@jax.custom_jvp
def _joseph_update(P: Array, H: Array, R: Array, residual: Array) -> _Update:
    return _apply_gain(P, H, R, residual, kalman_gain(P, H, R))


@functools.partial(jax.jit, inline=True)
def kalman_gain(
    P: Float[Array, "n n"], H: Float[Array, "m n"], R: Float[Array, "m m"]
) -> tuple[Float[Array, "n m"], Float[Array, "m m"], Float[Array, "m n"]]:
    """The Kalman gain `K = P H' S^-1`, the `W` with `W' W = S^-1`, and `H P`; NaN if `S` is singular."""
    HP = matmul(H, P)
    W = whitener(matmul(HP, H.T) + R, _MARGIN * (matmul(H * H, diagonal(P)) + diagonal(R)))
    W = materialize(nan_unless(jnp.all(diagonal(W) > 0), W))
    return matmul(matmul(W, HP).T, W), W, HP


def _apply_gain(P: Array, H: Array, R: Array, residual: Array, gain: tuple[Array, ...]) -> _Update:
    K, W, HP = gain
    # (I - K H) P (I - K H)' + K R K', grouped so that no product costs n^3. A reading
    # that explains all of a variance must leave zero there, or the residue would pass for a variance.
    P = _from_both_sides(difference(P, matmul(K, HP)), H, R, K)
    whitened = matmul(W, residual)
    return matmul(K, residual), P, matmul(whitened, whitened), -2 * log_diagonal(W)


def _from_both_sides(reduced: Array, H: Array, R: Array, K: Array) -> Float[Array, "n n"]:
    """`reduced (I - K H)' + K R K'`."""
    # This cancels the round-off in `reduced` only if both uses see the same rounding.
    reduced = materialize(reduced)
    return symmetrise(reduced - matmul(materialize(matmul(reduced, H.T) - matmul(K, R)), K.T))


def _joseph_step(P: Array, h: Array, r: Array) -> tuple[Array, ScalarUpdate]:
    Ph = matmul(P, h)
    s = matmul(h, Ph) + r
    s = jnp.where(s <= round_off(P) * matmul(h * h, diagonal(P)), 0, s)
    k = safe_divide(Ph, s)
    reduced = difference(P, outer(k, Ph))
    return _from_both_sides(reduced, h[None], r[None, None], k[:, None]), ScalarUpdate(k, s)


@_joseph_update.defjvp
def _update_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[_Update, _Update]:
    """The covariance is stationary in the gain, so neither the gain nor a factor is differentiated."""
    (P, H, R, residual), (dP, dH, dR, d_residual) = primals, tangents
    K, W, _ = gain = kalman_gain(P, H, R)
    weighted, tilt = matmul(matmul(W, residual), W), matmul(dH, P)
    dHP = matmul(H, dP) + tilt
    both = materialize(dHP + tilt)
    dS = symmetrise(matmul(both, H.T) + dR)
    surprise = d_residual - matmul(dS, weighted)
    return _apply_gain(P, H, R, residual, gain), (
        matmul(weighted, dHP) + matmul(K, surprise),
        _from_both_sides(dP - matmul(K, both), H, dR, K),
        matmul(weighted, d_residual + surprise),
        total((matmul(W.T, W) * dS).reshape(-1)),
    )

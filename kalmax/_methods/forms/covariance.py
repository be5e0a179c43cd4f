"""The covariance matrix, with Joseph's update."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._linalg import Spread, diagonal, difference, log_diagonal, matmul, symmetrise, whitener
from ..._model.beliefs import Gaussian, gaussian
from .base import AbstractForm, Correction, Linear, nan_unless


class CovarianceForm(AbstractForm):
    layout: ClassVar[str] = "matrix"

    def pack(self, mean: Float[Array, " size"], spread: Spread) -> Gaussian:
        return gaussian(mean, symmetrise(spread.cov()))

    def update(self, belief: Gaussian, linear: Linear) -> Correction:
        P, H, R = belief.cov, linear.H, linear.noise.cov()
        K, W, HP = gain_and_whitener(P, H, R)
        # (I - K H) P (I - K H)' + K R K', grouped so that no product costs n^3. An exact
        # reading must leave exact zeros, or the next row would take the residue for a variance.
        reduced = difference(P, matmul(K, HP))
        P = reduced - matmul(matmul(reduced, H.T) - matmul(K, R), K.T)
        whitened = matmul(W, linear.residual)
        posterior = gaussian(belief.mean + matmul(K, linear.residual), symmetrise(P))
        return Correction(posterior, matmul(whitened, whitened), -2 * log_diagonal(W))


def gain_and_whitener(
    P: Float[Array, "n n"], H: Float[Array, "m n"], R: Float[Array, "m m"]
) -> tuple[Float[Array, "n m"], Float[Array, "m m"], Float[Array, "m n"]]:
    """The optimal gain, the whitener of the innovation, and `H P`; NaN if the innovation is singular."""
    HP = matmul(H, P)
    W = whitener(matmul(HP, H.T) + R, matmul(H * H, diagonal(P)) + diagonal(R))
    W = nan_unless(jnp.all(diagonal(W) > 0), W)
    return matmul(matmul(W, HP).T, W), W, HP

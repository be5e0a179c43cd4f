"""The lower triangular factor, moved by orthogonal transformations."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._linalg import Spread, diagonal, invert_lower, log_diagonal, matmul, triangularise
from ..._model.beliefs import Gaussian, gaussian
from .base import AbstractForm, Correction, Linear, nan_unless


class SqrtForm(AbstractForm):
    factored: ClassVar[bool] = True

    def pack(self, mean: Float[Array, " size"], spread: Spread) -> Gaussian:
        return gaussian(mean, spread.lower(), "lower")

    def update(self, belief: Gaussian, linear: Linear) -> Correction:
        L, noise, m = belief.stored, linear.noise.columns(), len(linear.H)
        zeros = jnp.zeros((len(L), noise.shape[1]), L.dtype)
        joint = triangularise(jnp.block([[noise, matmul(linear.H, L)], [zeros, L]]))
        joint = nan_unless(jnp.all(diagonal(joint[:m, :m]) > 0), joint)
        whitened = matmul(invert_lower(joint[:m, :m]), linear.residual)
        posterior = gaussian(belief.mean + matmul(joint[m:, :m], whitened), joint[m:, m:], "lower")
        return Correction(posterior, matmul(whitened, whitened), 2 * log_diagonal(joint[:m, :m]))

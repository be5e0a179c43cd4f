"""The lower triangular factor, moved by orthogonal transformations (Morf and Kailath, 1975)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._distributions.belief import lazy_cov
from ..._distributions.gaussian import Gaussian, gaussian, stored_cov
from ..._failures.status import nan_unless
from ..._linalg import (
    LazyCovariance,
    diagonal,
    invert_lower,
    log_diagonal,
    matmul,
    total,
    triangularise,
)
from .base import AbstractForm, Correction, LinearizedMeasurement, singular_floor
from .potter import potter_step
from .scalars import update_by_scalars


class SqrtForm(AbstractForm):
    layout: ClassVar[str] = "lower"
    factored: ClassVar[bool] = True
    subtracts: ClassVar[bool] = True

    def pack(self, mean: Float[Array, " size"], cov: LazyCovariance) -> Gaussian:
        return gaussian(mean, cov.factor(), "lower")

    def update_by_elements(self, belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
        square = gaussian(belief.mean, stored_cov(belief), "factor")
        after, nis, log_det = update_by_scalars(potter_step, square, linear)
        return Correction(self.pack(after.mean, lazy_cov(after)), nis, log_det)

    def update(self, belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
        L, m = stored_cov(belief), len(linear.H)
        columns = linear.noise.columns()
        zeros = jnp.zeros((len(L), columns.shape[1]), L.dtype)
        joint = triangularise(jnp.block([[columns, matmul(linear.H, L)], [zeros, L]]), m)
        variances = total(L * L)
        floor = singular_floor(linear.H, variances, linear.noise.variances())
        joint = nan_unless(jnp.all(diagonal(joint[:m, :m]) ** 2 > floor), joint)
        L = joint[m:, m:]
        whitened = matmul(invert_lower(joint[:m, :m]), linear.residual)
        posterior = gaussian(belief.mean + matmul(joint[m:, :m], whitened), L, "lower")
        return Correction(posterior, matmul(whitened, whitened), 2 * log_diagonal(joint[:m, :m]))

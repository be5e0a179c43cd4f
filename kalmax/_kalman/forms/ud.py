"""`P = U diag(d) U'` with `U` unit upper triangular: Thornton's time update and Bierman's update."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._distributions.belief import lazy_cov
from ..._distributions.gaussian import Gaussian, gaussian, stored_cov
from ..._jax.loops import fold
from ..._linalg import (
    LazyCovariance,
    difference,
    matmul,
    outer,
    prefix_sums,
    round_off,
    safe_divide,
)
from .base import AbstractForm, Correction, LinearizedMeasurement
from .scalars import ScalarUpdate, one_by_one, strictly


class UDForm(AbstractForm):
    layout: ClassVar[str] = "ud"
    factored: ClassVar[bool] = True
    serial: ClassVar[bool] = True

    def pack(self, mean: Float[Array, " size"], cov: LazyCovariance) -> Gaussian:
        """Modified weighted Gram-Schmidt, from the last row up."""
        columns, weights = cov.weighted()
        n = len(columns)
        floors = round_off(columns) ** 2 * matmul(columns**2, weights)

        def project(V: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
            overlaps = matmul(V, weights * V[j])
            d = jnp.where(overlaps[j] <= floors[j], 0, overlaps[j])
            # A row with nothing left stays in V, where its derivative still counts.
            u = jnp.where(np.arange(n) == j, (d != 0).astype(d.dtype), safe_divide(overlaps, d))
            return V - outer(u, V[j]), (jnp.where(np.arange(n) == j, 1, u), d)

        U, d = fold(project, columns, np.arange(n)[::-1])[1]
        return gaussian(mean, (U[::-1].T, d[::-1]), "ud")

    def update(self, belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
        variances = lazy_cov(belief).variances()
        factors, result = strictly(*one_by_one(_take_in, stored_cov(belief), variances, linear))
        posterior = gaussian(belief.mean + result.shift, factors, "ud")
        return Correction(posterior, result.nis, result.log_det)


def _take_in(
    factors: tuple[Array, Array], h: Array, r: Array
) -> tuple[tuple[Array, Array], ScalarUpdate]:
    U, d = factors
    f = matmul(h, U)
    v = d * f
    before = r + prefix_sums(f * v)
    after = before + f * v
    updated = difference(U, prefix_sums(U * v[None, :]) * safe_divide(f, before)[None, :])
    # An exact reading spends the first column that it sees. The earlier ones change only in slope.
    spent = matmul(U, jnp.where(before == 0, safe_divide(v, after), 0))
    updated -= outer(spent, jnp.where((after == 0) & (d > 0), f, 0))
    d = jnp.where(after == 0, d, d * safe_divide(before, after))
    return (updated, d), ScalarUpdate(matmul(U, v) / after[-1], after[-1])

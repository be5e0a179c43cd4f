"""`P = U diag(d) U'` for a unit upper triangular `U`. See Bierman (1977), and Thornton (1976)."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._distributions.gaussian import Gaussian, gaussian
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
from .scalars import ScalarUpdate, update_by_scalars


class UDForm(AbstractForm):
    layout: ClassVar[str] = "ud"
    factored: ClassVar[bool] = True
    serial: ClassVar[bool] = True

    def pack(self, mean: Float[Array, " size"], cov: LazyCovariance) -> Gaussian:
        """Thornton's time update: modified weighted Gram-Schmidt, from the last row up."""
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
        return update_by_scalars(_bierman_step, belief, linear)


def _bierman_step(factors: tuple[Array, Array], h: Array, r: Array) -> tuple[Any, ScalarUpdate]:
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

"""`P = U diag(d) U'` for a unit upper triangular `U`. See Bierman (1977), and Thornton (1976).

`U` holds ratios to pivots, and so has wild derivatives where a pivot is round-off. Derivatives therefore
pass through the square factor `U sqrt(d)`, which has none.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._distributions.belief import lazy_cov
from ..._distributions.gaussian import Gaussian, gaussian
from ..._jax.loops import fold
from ..._linalg import (
    LazyCovariance,
    diagonal,
    diagonal_matrix,
    difference,
    matmul,
    outer,
    prefix_sums,
    round_off,
    safe_divide,
    total,
    triangularise,
)
from .base import AbstractForm, Correction, LinearizedMeasurement
from .potter import potter_step
from .scalars import ScalarUpdate, update_by_scalars

_Factors = tuple[Float[Array, "n n"], Float[Array, " n"]]


class UDForm(AbstractForm):
    layout: ClassVar[str] = "ud"
    factored: ClassVar[bool] = True
    serial: ClassVar[bool] = True

    def pack(self, mean: Float[Array, " size"], cov: LazyCovariance) -> Gaussian:
        return gaussian(mean, _thornton(cov), "ud")

    def update(self, belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
        return _bierman(belief, linear)


@jax.custom_jvp
def _thornton(cov: LazyCovariance) -> _Factors:
    """Modified weighted Gram-Schmidt, from the last row up."""
    columns, weights = cov.weighted()
    n = len(columns)
    floors = round_off(columns) ** 2 * matmul(columns**2, weights)

    def project(V: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        overlaps = matmul(V, weights * V[j])
        d = jnp.where(overlaps[j] <= floors[j], 0, overlaps[j])
        u = jnp.where(np.arange(n) == j, 1, safe_divide(overlaps, d))
        return V - outer(u, V[j]), (u, d)

    U, d = fold(project, columns, np.arange(n)[::-1])[1]
    return U[::-1].T, d[::-1]


@jax.custom_jvp
def _bierman(belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
    return update_by_scalars(_bierman_step, belief, linear)


def _from_columns(columns: Float[Array, "n k"]) -> _Factors:
    """The factors of `columns columns'`, with all of the derivative in `U`."""
    S = triangularise(columns[::-1], upright=0)[::-1, ::-1]
    roots = lax.stop_gradient(diagonal(S))
    U = safe_divide(S, roots[None, :]) + diagonal_matrix((roots == 0).astype(S.dtype))
    return U, roots**2


@_thornton.defjvp
def _thornton_jvp(
    primals: tuple[LazyCovariance], tangents: tuple[Any]
) -> tuple[_Factors, _Factors]:
    return jax.jvp(lambda cov: _from_columns(cov.columns()), primals, tangents)


@_bierman.defjvp
def _bierman_jvp(
    primals: tuple[Any, Any], tangents: tuple[Any, Any]
) -> tuple[Correction, Correction]:
    def through_factor(belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
        square = gaussian(belief.mean, lazy_cov(belief).columns(), "factor")
        after, nis, log_det = update_by_scalars(potter_step, square, linear)
        factors = _from_columns(lazy_cov(after).columns())
        return Correction(gaussian(after.mean, factors, "ud"), nis, log_det)

    return jax.jvp(through_factor, primals, tangents)


def _bierman_step(factors: tuple[Array, Array], h: Array, r: Array) -> tuple[Any, ScalarUpdate]:
    U, d = factors
    f = matmul(h, U)
    # An exact reading would pivot on a column that holds only round-off, until `d` underflowed.
    shares = d * f * f
    least = jnp.minimum(round_off(f) ** 2 * total(shares), float(jnp.finfo(f.dtype).tiny) ** 0.5)
    f = jnp.where((r == 0) & (shares <= least), 0, f)
    v = d * f
    before = r + prefix_sums(f * v)
    after = before + f * v
    updated = difference(U, prefix_sums(U * v[None, :]) * safe_divide(f, before)[None, :])
    d = jnp.where(after == 0, d, d * safe_divide(before, after))
    return (updated, d), ScalarUpdate(matmul(U, v) / after[-1], after[-1])

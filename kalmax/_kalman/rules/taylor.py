"""The extended filter's first-order Taylor series, and the second-order one (Jazwinski, 1970)."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from ..._jax.fusion import slope_at_zero
from ..._linalg import LazyCovariance, diagonal, sandwich, total
from .base import AbstractRule, Regression
from .tangent_function import TangentFunction


class FirstOrder(AbstractRule):
    local: ClassVar[bool] = True

    def regress(self, function: TangentFunction, cov: LazyCovariance) -> Regression:
        return Regression(None, slope_at_zero(function.deviation, cov.size, cov.dtype), None)


class SecondOrder(AbstractRule):
    """The Gaussian second-order filter: exact in mean and covariance for a quadratic."""

    def regress(self, function: TangentFunction, cov: LazyCovariance) -> Regression:
        jacobian = jax.jacfwd(function.deviation)
        zero = jnp.zeros(cov.size, cov.dtype)
        hessians, slope = jax.jacfwd(lambda z: (jacobian(z),) * 2, has_aux=True)(zero)
        L = cov.lower()
        curvatures = jax.vmap(lambda hessian: sandwich(L.T, hessian))(hessians)
        offset = total(jax.vmap(diagonal)(curvatures)) / 2
        residual = LazyCovariance.of_columns(curvatures.reshape(len(slope), -1) / 2**0.5)
        return Regression(offset, slope, residual)

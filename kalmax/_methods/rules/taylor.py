"""Taylor series at the mean, by forward-mode differentiation."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._linalg import Spread, diagonal, sandwich, slope_at_zero, total
from .base import AbstractRule, Regression
from .local import Local


class FirstOrder(AbstractRule):
    local: ClassVar[bool] = True

    def regress(self, function: Local, spread: Spread, key: PRNGKeyArray | None) -> Regression:
        return Regression(None, slope_at_zero(function.deviation, spread.size, spread.dtype), None)


class SecondOrder(AbstractRule):
    """The Gaussian second-order filter: exact in mean and covariance for a quadratic."""

    def regress(self, function: Local, spread: Spread, key: PRNGKeyArray | None) -> Regression:
        jacobian = jax.jacfwd(function.deviation)
        zero = jnp.zeros(spread.size, spread.dtype)
        hessians, slope = jax.jacfwd(lambda z: (jacobian(z),) * 2, has_aux=True)(zero)
        L = spread.lower()
        curvatures = jax.vmap(lambda hessian: sandwich(L.T, hessian))(hessians)
        offset = total(jax.vmap(diagonal)(curvatures)) / 2
        return Regression(
            offset, slope, Spread.of_columns(curvatures.reshape(len(slope), -1) / 2**0.5)
        )

"""Rules that are a cloud of weighted points."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.fusion import materialize
from ..._linalg import LazyCovariance, matmul, total
from .base import AbstractRule, Regression, unwhitened
from .tangent_function import TangentFunction

MAX_POINTS = 1_000_000


class AbstractQuadrature(AbstractRule):
    @abc.abstractmethod
    def points(self, n: int, dtype: Any) -> tuple[Float[Array, "count n"], Float[Array, " count"]]:
        """Points and weights with mean zero and unit covariance."""

    def regress(self, function: TangentFunction, cov: LazyCovariance) -> Regression:
        points, weights = self.points(cov.size, cov.dtype)
        L = cov.lower()
        reach = jnp.sqrt(jnp.max(total(points**2)))
        values = materialize(function.at(matmul(points, L.T), L, reach).T)
        offset = matmul(values, weights)
        centred = materialize(values - offset[:, None])
        slope = matmul(centred * weights[None, :], points)
        left = function.bend(centred - matmul(slope, points.T), reach * slope)
        if isinstance(weights, np.ndarray) and (below := weights < 0).any():
            residual = LazyCovariance.of_columns(left[:, ~below], weights[~below])  # pyright: ignore
            residual = residual.minus(left[:, below] * np.sqrt(-weights[None, below]))
        else:
            residual = LazyCovariance.of_columns(materialize(left), weights)
        return Regression(offset, unwhitened(slope, L), residual, slope)

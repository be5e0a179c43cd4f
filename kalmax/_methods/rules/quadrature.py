"""Rules that are a cloud of points with positive weights."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import roots_hermitenorm

from ..._linalg import Spread, gram, matmul, stored, total, whitener
from ..._model.beliefs import normals
from .base import AbstractRule, Regression, unwhitened
from .local import Local

MAX_POINTS = 1_000_000


class AbstractQuadrature(AbstractRule):
    @abc.abstractmethod
    def points(
        self, n: int, dtype: Any, key: PRNGKeyArray | None
    ) -> tuple[Float[Array, "count n"], Float[Array, " count"]]:
        """Points and weights with mean zero and unit covariance."""

    def regress(self, function: Local, spread: Spread, key: PRNGKeyArray | None) -> Regression:
        points, weights = self.points(spread.size, spread.dtype, key)
        L = spread.lower()
        reach = jnp.sqrt(jnp.max(total(points**2)))
        values = stored(function.at(matmul(points, L.T), L, reach).T)
        offset = matmul(values, weights)
        centred = stored(values - offset[:, None])
        slope = matmul(centred * weights[None, :], points)
        left = function.bend(centred - matmul(slope, points.T), reach * slope)
        residual = Spread.of_columns(stored(left), weights)
        return Regression(offset, unwhitened(slope, L), residual, slope)


class GaussHermite(AbstractQuadrature):
    """A grid that integrates each variable exactly up to degree `2 order - 1`."""

    order: int = eqx.field(static=True)

    def points(self, n: int, dtype: Any, key: PRNGKeyArray | None) -> tuple[Array, Array]:
        if (count := self.order**n) > MAX_POINTS:
            needed = f"{count:,}" if count < 10**15 else f"{self.order}**{n}"
            raise ValueError(
                f"GHKF(order={self.order}) in {n} dimensions needs {needed} points, past "
                f"the limit of {MAX_POINTS:,}. Use CKF, which needs {2 * n}."
            )
        nodes, weights = roots_hermitenorm(self.order)
        grid = np.indices((self.order,) * n).reshape(n, -1).T
        weights = np.prod((weights / weights.sum())[grid], axis=1)
        return jnp.asarray(nodes[grid], dtype), jnp.asarray(weights, dtype)


class MonteCarlo(AbstractQuadrature):
    """Random points, shifted and whitened to match the first two moments exactly."""

    samples: int = eqx.field(static=True)

    random: ClassVar[bool] = True

    def points(self, n: int, dtype: Any, key: PRNGKeyArray | None) -> tuple[Array, Array]:
        if self.samples <= n:
            raise ValueError(
                f"MCKF needs more samples than its {n} dimensions; got {self.samples}."
            )
        assert key is not None
        weights = jnp.full(self.samples, 1 / self.samples, dtype)
        points = normals(key, (n, self.samples), dtype)
        points = stored(points - matmul(points, weights)[:, None])
        return matmul(whitener(gram(points) / self.samples), points).T, weights

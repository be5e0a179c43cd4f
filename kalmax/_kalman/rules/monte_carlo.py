"""The Monte Carlo rule: see Kotecha and Djuric (2003)."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._distributions.belief import normals
from ..._jax.fusion import materialize
from ..._linalg import gram, matmul, whitener
from .quadrature import AbstractQuadrature


@dataclasses.dataclass
class MonteCarlo(AbstractQuadrature):
    """Random points, shifted and whitened to match the first two moments exactly."""

    samples: int
    key: Any = None

    random: ClassVar[bool] = True
    skips_unread: ClassVar[bool] = False

    def keyed(self, key: PRNGKeyArray | None) -> Self:
        return dataclasses.replace(self, key=key)

    def points(self, n: int, dtype: Any) -> tuple[Array, Array]:
        if self.samples <= n:
            raise ValueError(
                f"MCKF needs more samples than its {n} dimensions; got {self.samples}."
            )
        weights = jnp.full(self.samples, 1 / self.samples, dtype)
        points = normals(self.key, (n, self.samples), dtype)
        points = materialize(points - matmul(points, weights)[:, None])
        return matmul(whitener(gram(points) / self.samples), points).T, weights

"""The Gauss-Hermite rule of Ito and Xiong (2000)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import roots_hermitenorm

from .quadrature import MAX_POINTS, AbstractQuadrature


@dataclasses.dataclass
class GaussHermite(AbstractQuadrature):
    """A grid that integrates each variable exactly up to degree `2 order - 1`."""

    order: int

    def points(self, n: int, dtype: Any) -> tuple[Array, Array]:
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

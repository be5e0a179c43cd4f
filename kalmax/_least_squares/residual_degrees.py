"""The degrees of freedom of residuals whose weights fade."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._jax.primitives import with_value
from .._linalg import diagonal_matrix, matmul, round_off, split_off, triangularise


class ResidualDegrees(NamedTuple):
    """The cost to expect of readings with unit noise: `sum(w) - trace((H' w H)^-1 H' w^2 H)`.

    That difference cancels when few rows have any weight. So its value comes from sending the noise
    through the solver's own rotations, and adding up what they leave in the residuals.
    """

    cost: Float[Array, ""]
    absorbed: Float[Array, "n n"]  # a factor of the noise that the estimate has taken up
    squared: Float[Array, "n n"]  # a factor of `H' w^2 H`

    @staticmethod
    def none(n: int, dtype: DTypeLike) -> "ResidualDegrees":
        zeros = jnp.zeros((n, n), dtype)
        return ResidualDegrees(jnp.zeros((), dtype), zeros, zeros)

    def after(
        self,
        H: Float[Array, "m n"],
        present: Bool[Array, " m"],
        L: Float[Array, "n n"],
        kept: Float[Array, ""],
    ) -> "ResidualDegrees":
        """With one more row. `L` is the factor of the information before it, of which `kept` stays."""
        squared = triangularise(jnp.concatenate([kept * self.squared, H.T], axis=1))
        H, L, kept = lax.stop_gradient((H, L, kept))
        columns = jnp.concatenate([jnp.sqrt(kept) * L, H.T], axis=1)
        noise = block_diag(jnp.sqrt(kept) * self.absorbed, diagonal_matrix(present.astype(L.dtype)))
        _, absorbed, left = split_off(columns, noise.T)
        return ResidualDegrees(
            kept * self.cost + jnp.sum(left**2), triangularise(absorbed.T), squared
        )

    def degrees(self, weight: Float[Array, ""], W: Float[Array, "n n"]) -> Float[Array, ""]:
        """From the sum of the weights, and the inverse of the information's factor."""
        resolved = self.cost > round_off(W) ** 1.5 * weight
        # The rotations have no derivative at early rows that lack rank, but the formula has.
        formula = weight - jnp.sum(matmul(W, self.squared) ** 2)
        return with_value(jnp.where(resolved, self.cost, 0), formula)

"""Gaussians as several narrower ones, with their means and covariances kept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg import matmul, outer, safe_divide, safe_sqrt
from .._spaces.spaces import AbstractSpace
from .gaussian import Gaussian, gaussian

OVERLAP = 0.6
"""A piece's deviation over the distance to the next. Their sum then ripples by under 0.2%."""


class Pieces(NamedTuple):
    """Evenly spaced pieces of standard normals, one after another in an array of fixed size."""

    parent: Int[Array, " size"]
    log_share: Float[Array, " size"]  # minus infinity in the places left over
    place: Float[Array, " size"]
    deviation: Float[Array, " size"]

    @staticmethod
    def of(counts: Int[Array, " parents"], size: int, dtype: jnp.dtype) -> "Pieces":
        """Each parent in `counts` pieces. A count of 1 keeps it whole, and 0 drops it."""
        ends, slots = jnp.cumsum(counts), jnp.arange(size, dtype=counts.dtype)
        filled, slots = slots < ends[-1], jnp.minimum(slots, ends[-1] - 1)
        parent = jnp.searchsorted(ends, slots, side="right")
        count, rank = counts[parent].astype(dtype), (slots - (ends - counts)[parent]).astype(dtype)
        reach = jnp.minimum(jnp.sqrt(count - 1), 1.3 * jnp.sqrt(2 * jnp.log(count)))
        spacing = safe_divide(2 * reach, count - 1)
        place = rank * spacing - reach

        def summed(x: Array) -> Array:
            return jax.ops.segment_sum(jnp.where(filled, x, 0), parent, len(counts))[parent]

        height = jnp.exp(-(place**2) / 2)
        share, deviation = height / summed(height), jnp.where(count > 1, OVERLAP * spacing, 1)
        scale = jnp.sqrt(summed(share * place**2) + deviation**2)
        log_share = jnp.where(filled, jnp.log(share), -jnp.inf)
        return Pieces(parent, log_share, place / scale, deviation / scale)

    def laid(
        self,
        space: AbstractSpace,
        means: Float[Array, "parents size"],
        factors: Float[Array, "parents n n"],
        directions: Float[Array, "parents n"],
    ) -> Gaussian:
        """The pieces of these Gaussians, each along its `factor @ direction`."""

        def lay(mean: Array, L: Array, along: Array, place: Array, deviation: Array) -> Gaussian:
            unit = safe_divide(along, safe_sqrt(matmul(along, along)))
            axis = matmul(L, unit)
            narrowed = L - (1 - deviation) * outer(axis, unit)
            return gaussian(space.add(mean, place * axis), narrowed, "factor")

        inherited = means[self.parent], factors[self.parent], directions[self.parent]
        return jax.vmap(lay)(*inherited, self.place, self.deviation)

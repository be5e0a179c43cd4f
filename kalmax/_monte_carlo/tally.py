"""Means and scatters over trials, which merge exactly however the trials are grouped.

See Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.host import namespace, on_host


class Tally(NamedTuple):
    """`scatter` is the sum of squared deviations from `mean`: by element, or as outer products."""

    trials: Float[Array, ""]
    mean: Array
    scatter: Array

    @staticmethod
    def of(values: Array, keep: Bool[Array, " trials"], outer: bool = False) -> "Tally":
        """A tally of the trials to `keep`, which lie along the first axis."""
        keep = keep.reshape(-1, *[1] * (values.ndim - 1))
        count = jnp.sum(keep, dtype=values.dtype)
        mean = jnp.sum(jnp.where(keep, values, 0), axis=0) / jnp.maximum(count, 1)
        deviations = jnp.where(keep, values - mean[None], 0)
        return Tally(count, mean, jnp.sum(_square(deviations, outer), axis=0))

    def merged(self, other: "Tally") -> "Tally":
        """Chan, Golub and LeVeque's update, which a large mean does not spoil."""
        count, gap = self.trials + other.trials, other.mean - self.mean
        share = other.trials / jnp.maximum(count, 1)
        between = self.trials * share * _square(gap, self.scatter.ndim > self.mean.ndim)
        mean = (1 - share) * self.mean + share * other.mean
        return Tally(count, mean, self.scatter + other.scatter + between)

    def average(self) -> Array:
        """The mean; NaN if no trial counts."""
        trials, mean, _ = on_host(self)
        return namespace(self).where(trials > 0, mean, jnp.nan)

    def variance(self) -> Array:
        (trials, _, scatter), xp = on_host(self), namespace(self)
        return xp.where(trials > 1, scatter / xp.maximum(trials - 1, 1), jnp.nan)


def _square(x: Array, outer: bool) -> Array:
    return x[..., :, None] * x[..., None, :] if outer else x * x


@jax.jit
def merged(first: PyTree, second: PyTree) -> PyTree:
    """Two trees of tallies, merged."""
    return jax.tree.map(Tally.merged, first, second, is_leaf=lambda x: isinstance(x, Tally))

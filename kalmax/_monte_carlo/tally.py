"""Means and scatters over trials, which merge exactly however the trials are grouped.

See Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.host import namespace, on_host

# A running sum of more trials than this would lose digits in float32.
_IN_TURN = 1024


class Tally(NamedTuple):
    """`scatter` is the sum of squared deviations from `mean`: by element, or as outer products."""

    trials: Float[Array, ""]
    mean: Array
    scatter: Array

    @staticmethod
    def of(values: Array, keep: Bool[Array, " trials"], outer: bool = False) -> "Tally":
        """A tally of the trials to `keep`, which lie along the first axis."""
        count = jnp.sum(keep, dtype=values.dtype)
        mean = _total(lambda kept, x: jnp.where(kept, x, 0), values, keep) / jnp.maximum(count, 1)

        def square(kept: Array, x: Array) -> Array:
            return _square(jnp.where(kept, x - mean, 0), outer)

        return Tally(count, mean, _total(square, values, keep))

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


def _total(
    term: Callable[[Array, Array], Array], values: Array, keep: Bool[Array, " trials"]
) -> Array:
    """The sum over trials of `term(kept, value)`."""
    if values.ndim < 3 or len(values) > _IN_TURN or jax.default_backend() != "cpu":
        return jnp.sum(jax.vmap(term)(keep, values), axis=0)
    # XLA would write out all the terms first. A running sum stays in the cache.
    blank = jnp.zeros_like(jax.eval_shape(term, keep[0], values[0]))
    return lax.scan(lambda total, trial: (total + term(*trial), None), blank, (keep, values))[0]


def _square(x: Array, outer: bool) -> Array:
    return x[..., :, None] * x[..., None, :] if outer else x * x


@jax.jit
def merged(first: PyTree, second: PyTree) -> PyTree:
    """Two trees of tallies, merged."""
    return jax.tree.map(Tally.merged, first, second, is_leaf=lambda x: isinstance(x, Tally))

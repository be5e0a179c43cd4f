"""Ancestors for a new generation of particles."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._distributions.weighted import pick

SCHEMES = ("systematic", "stratified", "multinomial")


def resample(
    key: PRNGKeyArray, weights: Float[Array, " given"], count: int, scheme: str
) -> Int[Array, " count"]:
    """`count` indices, each drawn in proportion to its weight. One of weight zero never is."""
    if scheme == "multinomial":
        return pick(key, weights, (count,))
    # Child `j` stands at `j + jitter[j]`. Each parent marks its first child, and a running maximum
    # fills in the rest: no search, and no round-off can put a child out of range.
    ends = jnp.cumsum(lax.stop_gradient(weights))
    starts = jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]]) * (count / ends[-1])
    whole = starts.astype(jnp.int32)
    if scheme == "systematic":
        jitter = jax.random.uniform(key, (), weights.dtype)
    else:
        jitter = jax.random.uniform(key, (count,), weights.dtype)[jnp.minimum(whole, count - 1)]
    first = whole + (jitter < starts - jnp.floor(starts)).astype(jnp.int32)
    parents = jnp.where(weights > 0, jnp.arange(len(weights), dtype=jnp.int32), 0)
    return lax.cummax(jnp.zeros(count, jnp.int32).at[first].max(parents, mode="drop"))

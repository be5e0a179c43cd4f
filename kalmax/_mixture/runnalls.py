"""Fewer components, at fixed shapes: pruning by weight, and the merging of Runnalls (2007)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._distributions.belief import lazy_cov
from .._distributions.mixture import Mixture, component_covs, mixture
from .._distributions.weighted import normalise
from .._jax.trees import take, tree_where
from .._kalman.forms.base import AbstractForm
from .._linalg import LazyCovariance, cholesky, diagonal, outer, round_off, total
from .._spaces.spaces import AbstractSpace


def pruned(belief: Mixture, fraction: float) -> Mixture:
    """Without the components lighter than this fraction of the heaviest."""
    if not fraction:
        return belief
    logs = belief.log_weights
    logs = jnp.where(logs < jnp.max(logs) + math.log(fraction), -jnp.inf, logs)
    return mixture(normalise(logs)[0], belief.components, belief.space)


def resized(form: AbstractForm, belief: Mixture, size: int) -> Mixture:
    """The mixture in exactly `size` places, merged only as far as it must be to fit.

    An unused place holds a copy of the heaviest component, so it fails only where that one does.
    """
    logs = belief.log_weights
    logs = jnp.pad(logs, (0, max(size - len(logs), 0)), constant_values=-jnp.inf)
    source = jnp.where(logs == -jnp.inf, jnp.argmax(logs), jnp.arange(len(logs)))
    belief = mixture(logs, take(belief.components, source), belief.space)
    return belief if len(logs) == size else _merged(form, belief, size)


def _merged(form: AbstractForm, belief: Mixture, size: int) -> Mixture:
    """The groups are chosen without a derivative, and then each is merged in one step, with one."""
    space = belief.space
    logs = belief.log_weights
    means = belief.means
    covs = jax.vmap(LazyCovariance.matrix)(component_covs(belief))
    live = logs > -jnp.inf
    scale = lazy_cov(belief).variances()
    leader = _leaders(*lax.stop_gradient((space, _Moments(logs, means, covs), scale)), size)
    leads = live & (leader == jnp.arange(len(logs), dtype=leader.dtype))
    first = jnp.nonzero(leads, size=size, fill_value=jnp.argmax(logs))[0]
    group = jnp.where(live, jnp.cumsum(leads)[leader] - 1, 0)

    def summed(x: Array) -> Array:
        return jax.ops.segment_sum(x, group, size)

    members = summed(live.astype(jnp.int32))
    top = jnp.where(members > 0, jax.ops.segment_max(lax.stop_gradient(logs), group, size), 0)
    heights = jnp.exp(logs - top[group])
    sums = jnp.where(members > 0, summed(heights), 1)
    shares = (heights / sums[group])[:, None]
    shift = summed(shares * jax.vmap(space.subtract)(means, means[first][group]))
    centres = jax.vmap(space.add)(means[first], shift)
    offsets = jax.vmap(space.subtract)(means, centres[group])
    pooled = summed(shares[:, :, None] * (covs + jax.vmap(outer)(offsets, offsets)))
    pooled = jax.vmap(tree_where)(members > 1, pooled, covs[first])
    packed = jax.vmap(lambda mean, cov: form.pack(mean, LazyCovariance.of(cov)))(centres, pooled)
    components = jax.vmap(tree_where)(members > 1, packed, take(belief.components, first))
    return mixture(jnp.where(members > 0, top + jnp.log(sums), -jnp.inf), components, space)


class _Moments(NamedTuple):
    log_weight: Array
    mean: Array
    cov: Array

    def joined(self, other: "_Moments", space: AbstractSpace) -> "_Moments":
        log_weight = jnp.logaddexp(self.log_weight, other.log_weight)
        a = jnp.exp(self.log_weight - log_weight)
        b = jnp.exp(other.log_weight - log_weight)
        gap = space.subtract(other.mean, self.mean)
        cov = a * self.cov + b * other.cov + a * b * outer(gap, gap)
        return _Moments(log_weight, space.add(self.mean, b * gap), cov)


class _Search(NamedTuple):
    parts: _Moments
    own: Float[Array, " count"]  # each one's weighted entropy
    bound: Float[Array, " count"]  # on the cost of each one's cheapest merge; infinite once gone
    partner: Int[Array, " count"]  # in that merge, or -1 if it must be looked for again
    leader: Int[Array, " count"]


def _leaders(space: AbstractSpace, parts: _Moments, scale: Array, size: int) -> Array:
    """The component that each joins, if the cheapest pair merges until `size` are left.

    The cost is Runnalls' bound on the Kullback-Leibler divergence. No table of all pairs is kept:
    a component looks for a new partner only when its old cost is the lowest one left.
    """
    indices = jnp.arange(len(parts.mean), dtype=jnp.int32)
    # A direction with no variance counts as equally thin in every component.
    thinnest = jnp.where(scale > 0, round_off(scale) * jnp.sqrt(scale), 1)

    def entropy(part: _Moments) -> Array:
        """A weight times its Gaussian's entropy, less a constant that cancels in each cost."""
        pivots = jnp.maximum(diagonal(cholesky(part.cov)), thinnest)
        return jnp.exp(part.log_weight) * total(jnp.log(pivots / thinnest))

    def find_partner(search: _Search, i: Array) -> _Search:
        one = take(search.parts, i)
        costs = jax.vmap(lambda other: entropy(one.joined(other, space)))(search.parts)
        costs = jnp.nan_to_num(costs - search.own - search.own[i])
        costs = jnp.where((search.bound == jnp.inf) | (indices == i), jnp.inf, costs)
        j = jnp.argmin(costs).astype(jnp.int32)
        bound = search.bound.at[i].set(costs[j])
        partner = search.partner.at[i].set(j)
        return search._replace(bound=bound, partner=partner)

    def merge(search: _Search, i: Array) -> _Search:
        j = search.partner[i]
        i, j = jnp.minimum(i, j), jnp.maximum(i, j)
        both = take(search.parts, i).joined(take(search.parts, j), space)
        stale = (search.partner == i) | (search.partner == j) | (indices == i)
        return _Search(
            jax.tree.map(lambda stack, new: stack.at[i].set(new), search.parts, both),
            search.own.at[i].set(entropy(both)),
            search.bound.at[i].set(-jnp.inf).at[j].set(jnp.inf),
            jnp.where(stale, -1, search.partner),
            jnp.where(search.leader == j, i, search.leader),
        )

    def advance(search: _Search) -> _Search:
        i = jnp.argmin(search.bound).astype(jnp.int32)
        return lax.cond(search.partner[i] < 0, find_partner, merge, search, i)

    bound = jnp.where(parts.log_weight > -jnp.inf, -jnp.inf, jnp.full_like(scale[0], jnp.inf))
    start = _Search(parts, jax.vmap(entropy)(parts), bound, jnp.full_like(indices, -1), indices)
    return lax.while_loop(lambda s: jnp.sum(s.bound < jnp.inf) > size, advance, start).leader

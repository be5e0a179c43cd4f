"""Points drawn from a belief or by their weights, and sent through a function with noise of their own."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._distributions.belief import AbstractBelief, draw_from
from .._distributions.mixture import Mixture
from .._distributions.particles import Particles
from .._distributions.weighted import pick, score
from .._engine.row import RowModel
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._jax.trees import take
from .._kalman.nominal import moved_from
from .._linalg import all_finite
from .._model.dynamics import draw_transition, is_one_function
from .._model.laws.belief import mixture_of, with_branch
from .._model.noisy_function import NoisyFunction, output_of
from .._model.values import Step
from .._spaces.spaces import AbstractSpace, is_flat, normalised
from .shared_noise import compact

SCHEMES = ("systematic", "stratified", "multinomial")

Sampler = Callable[[PRNGKeyArray, Array, Step], Any]
"""A user's draw of the next state."""

# What each of a row's keys is for.
RESAMPLING, MOVING, MEASURING, PERTURBING = range(4)
# `simulate` splits the same keys in a study. Counting from here keeps a filter's draws apart.
_OWN_KEYS = 2**16


def key_for(row: RowModel, purpose: int, sensor: int = 0) -> PRNGKeyArray:
    return cast(PRNGKeyArray, row.subkey(_OWN_KEYS + purpose + 4 * sensor))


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


def draw_points(
    key: PRNGKeyArray | None, belief: AbstractBelief, space: AbstractSpace, count: int
) -> tuple[Float[Array, "count size"], Float[Array, " count"], Code]:
    """Equally likely points of any belief, and the scores of the choices made on the way."""
    assert key is not None
    which, where = jax.random.split(jax.random.fold_in(key, _OWN_KEYS))
    if isinstance(belief, Particles):
        indices = resample(which, belief.weights, count, "systematic")
        return belief.points[indices], score(belief.log_weights[indices]), 0
    keys = jax.random.split(where, count)
    if isinstance(belief, Mixture):
        indices = pick(which, belief.weights, (count,))
        draw = jax.vmap(lambda i, key: draw_from(take(belief.components, i), key, space))
        points = draw(indices, keys)
        scores = score(belief.log_weights[indices])
    else:
        points = jax.vmap(lambda key: draw_from(belief, key, space))(keys)
        scores = jnp.zeros(count, points.dtype)
    return points, scores, fail_unless(all_finite(points), Cause.UNDETERMINED)


def propagate(
    points: Float[Array, "count size"], row: RowModel, sampler: Sampler | None = None
) -> tuple[Float[Array, "count size"], Float[Array, " count"] | None, Code]:
    """Each point moved by the dynamics, and the scores of any choices of a noise component, or None."""
    if sampler is not None:
        return _propagate_by(sampler, points, row)
    dynamics = row.model.dynamics
    key = key_for(row, MOVING)
    law = mixture_of(dynamics.noise)
    branches = None

    def move(key: PRNGKeyArray, x: Array, branch: Array | None) -> tuple[Array, Code]:
        chosen = dynamics if branch is None else with_branch(dynamics, branch)
        return draw_transition(chosen, key, x, row.step, row.space)

    if law is None and is_one_function(dynamics):
        function = row.dynamics(points[0])
        points = apply_with_noise(key, function, points)
        code = function.code
    else:
        if law is not None:
            which, key = jax.random.split(key)
            branches = pick(which, law.weights, (len(points),))
        points, codes = jax.vmap(move)(jax.random.split(key, len(points)), points, branches)
        code = jnp.max(codes).astype(jnp.int32)
    code = first_failure(code, fail_unless(all_finite(points), Cause.PREDICTION))
    return points, None if law is None else score(law.log_weights[branches]), code


def _propagate_by(sampler: Sampler, points: Array, row: RowModel) -> tuple[Array, None, Code]:
    """`propagate`, with a user's sampler in place of the dynamics."""

    def move(key: PRNGKeyArray, x: Array) -> Array:
        after = output_of(sampler(key, x, row.step), x.dtype, "sampler")
        if after.shape != x.shape:
            raise ValueError(f"sampler returns {len(after)} elements; the state has {len(x)}.")
        return normalised(row.space, after)

    points = jax.vmap(move)(jax.random.split(key_for(row, MOVING), len(points)), points)
    return points, None, fail_unless(all_finite(points), Cause.PREDICTION)


def transition_moments(
    row: RowModel, points: Float[Array, "count size"]
) -> tuple[Float[Array, "count size"], Float[Array, "..."]]:
    """Where each point goes without noise, and `Q`: a diagonal, a matrix, or a matrix for each point."""
    dynamics = row.model.dynamics
    if is_one_function(dynamics):
        function = row.dynamics(points[0])
        if function.inner is None and function.added is not None:
            return jax.vmap(function.noiseless)(points), compact(function.added)
    centres, _, Q, _ = jax.vmap(lambda x: moved_from(dynamics, x, row.step, row.space))(points)
    return centres, Q[0] if dynamics.linear and is_flat(row.space) else Q


def apply_with_noise(key: PRNGKeyArray, function: NoisyFunction, points: Array) -> Array:
    """Each point through a function, with noise of its own."""

    def send(x: Array, w: Array) -> Array:
        if function.inner is None:
            return function.target.add(function.apply(x, None), w)
        return normalised(function.target, function.apply(x, w))

    assert function.law is not None
    return jax.vmap(send)(points, function.law.draws(key, len(points)))

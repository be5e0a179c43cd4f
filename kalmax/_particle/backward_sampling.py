"""The particle smoother of Godsill, Doucet and West (2004): whole paths, drawn backward."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.causes import Cause
from .._base.status import fail_unless, nan_if_failed, with_failure
from .._distributions.particles import Particles, centred_points, particles
from .._distributions.weighted import normalise, pick, score
from .._engine.compiled import compiled
from .._engine.forward import run_filter
from .._engine.results import FilterResult, Paths, SmoothResult
from .._engine.row import RowModel
from .._engine.run import Run
from .._jax.trees import replaced, take
from .._linalg import matmul
from .._model.model import state_space
from .densities import one_number, transition_density

# The most pairs of a path and a particle that are weighed at once.
_PAIRS = 2**17


class Drawn(NamedTuple):
    """Paths, as the index of a particle at each row."""

    indices: Int[Array, "T paths"]
    scores: Float[Array, "T paths"]  # of all the choices from the last row back to this one
    traced: Bool[Array, " T"]  # the rows reached by following ancestors, for want of a density


@compiled
def run_particle_smoother(run: Run) -> SmoothResult:
    method: Any = run.method
    assert run.key is not None
    filtered, states, drawn = _paths(run, jax.random.fold_in(run.key, 2), method.paths)
    space, status = state_space(run.model), filtered.status
    if not method.allow_collapse:
        lone = drawn.traced & jnp.all(drawn.indices == drawn.indices[:, :1], axis=1)
        lone &= jnp.any(filtered.std > 0, axis=1) & (method.paths > 1)
        status = with_failure(status, fail_unless(~lone.any(), Cause.COLLAPSE), jnp.argmax(lone))
    clouds = jax.vmap(lambda x, scores: particles(x, normalise(scores)[0], space))(
        nan_if_failed(states, status.code), drawn.scores
    )

    def cross(before: Particles, after: Array) -> Array:
        later = centred_points(replaced(before, points=after))[1]
        return matmul(later.T * before.weights[None, :], centred_points(before)[1])

    lag_one_cov = jax.vmap(cross)(take(clouds, slice(-1)), clouds.points[1:])
    return SmoothResult(status, jax.vmap(run.algorithm.record)(clouds), lag_one_cov, filtered)


@compiled
def run_particle_paths(run: Run, key: PRNGKeyArray, paths: int) -> Paths:
    filtered, states, _ = _paths(run, key, paths)
    status = filtered.status
    return Paths(status, nan_if_failed(states.swapaxes(0, 1), status.code), filtered)


def _paths(run: Run, key: PRNGKeyArray, paths: int) -> tuple[FilterResult, Array, Drawn]:
    """The forward pass as the method records it, and the paths' states, row by row."""
    method: Any = run.method
    filtered = run_filter(replaced(run, method=replaced(method, store=True)))
    clouds: Any = filtered.beliefs
    ready, length = run.prepare()[0], run.timeline.length
    keys, final = jax.random.split(key, length), take(clouds, -1)

    def back(after: Drawn, item: Any) -> tuple[Drawn, tuple[Drawn, Array]]:
        index, columns, key, cloud, later = item
        row = ready.at(index, columns)
        drawn, sound = _step_back(row, key, cloud, later[after.indices], after)
        return drawn, (drawn, sound)

    indices = pick(keys[0], final.weights, (paths,))
    last = Drawn(indices, score(final.log_weights[indices]), jnp.zeros((), bool))
    rows = take((jnp.arange(length, dtype=jnp.int32), ready.columns(), keys), slice(1, None))
    items = *rows, take(clouds, slice(-1)), clouds.points[1:]
    earlier, sound = lax.scan(jax.checkpoint(back), last, items, reverse=True)[1]
    drawn = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, last)
    sound = jnp.concatenate([jnp.ones(1, bool), sound])
    filtered = replaced(
        filtered,
        status=with_failure(
            filtered.status, fail_unless(sound.all(), Cause.NOT_FINITE), jnp.argmin(sound)
        ),
        beliefs=jax.vmap(run.algorithm.record)(clouds),
        predicted=jax.vmap(run.algorithm.record)(filtered.predicted),
    )
    return filtered, jax.vmap(lambda x, i: x[i])(clouds.points, drawn.indices), drawn


def _step_back(
    row: RowModel,
    key: PRNGKeyArray,
    cloud: Particles,
    states: Float[Array, "paths size"],
    after: Drawn,
) -> tuple[Drawn, Bool[Array, ""]]:
    """Each path's particle at the row before, and whether a user's density was sound."""
    method = row.algorithm.method
    step, given = row.step, method.sampler_log_density
    ancestors = row.algorithm.ancestors(cloud, row)[0][after.indices]

    def users(x: Array) -> Array:
        name = "sampler_log_density"
        return jax.vmap(lambda p: one_number(given(x, p, step), x.dtype, name))(cloud.points)

    density: Any = users
    if given is None:
        density = None if method.sampler else transition_density(row.model, cloud.points, step)
    if density is None:
        return Drawn(ancestors, after.scores, jnp.ones((), bool)), jnp.ones((), bool)

    def choose(item: tuple[PRNGKeyArray, Array]) -> tuple[Array, Array, Array]:
        logs = cloud.log_weights + density(item[1])
        found = jnp.isfinite(jnp.max(logs))
        logs = normalise(jnp.where(found, logs, 0))[0]
        index = pick(item[0], jnp.exp(logs))
        return index, score(logs[index]), found

    keys, batch = jax.random.split(key, len(states)), math.ceil(_PAIRS / len(cloud.points))
    indices, scores, found = lax.map(choose, (keys, states), batch_size=min(batch, len(keys)))
    drawn = Drawn(jnp.where(found, indices, ancestors), after.scores + scores, ~found.all())
    return drawn, found.all() | (given is None)

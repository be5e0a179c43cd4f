"""The particle smoother of Godsill, Doucet and West (2004): whole paths, drawn backward."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._distributions.particles import Particles, centred_points, particles
from .._distributions.weighted import normalise, pick, score
from .._engine.compiled import compiled
from .._engine.forward import run_filter
from .._engine.results import FilterResult, Paths, SmoothResult, labelled, reports_of
from .._engine.row import RowModel
from .._engine.run import Run
from .._failures.causes import Cause
from .._failures.status import fail_unless, nan_if_failed, with_failure
from .._jax.trees import replaced, take
from .._linalg import matmul
from .._model.model import state_space
from .densities import reading_density, transition_density
from .shared_noise import needs_process_noise

# The most pairs of a path and a particle that are weighed at once.
_PAIRS = 2**17


class _Draws(NamedTuple):
    """Paths, as the index of a particle at each row."""

    indices: Int[Array, "T paths"]
    scores: Float[Array, "T paths"]  # of all the choices from the last row back to this one
    traced: Bool[Array, " T"]  # the rows reached by following ancestors, for want of a density


@compiled
def run_particle_smoother(run: Run) -> SmoothResult:
    method = run.algorithm.method
    assert run.key is not None
    filtered, states, drawn = _sample_backward(run, jax.random.fold_in(run.key, 2), method.paths)
    status = filtered.status
    if not method.allow_collapse:
        lone = drawn.traced & jnp.all(drawn.indices == drawn.indices[:, :1], axis=1)
        lone &= jnp.any(filtered.std > 0, axis=1) & (method.paths > 1)
        status = with_failure(status, fail_unless(~lone.any(), Cause.COLLAPSE), jnp.argmax(lone))
    points = nan_if_failed(states, status.code)
    logs = jax.vmap(normalise)(drawn.scores)[0]
    clouds = jax.vmap(particles, (0, 0, None))(points, logs, state_space(run.model))

    def cross(before: Particles, after: Array) -> Array:
        later = centred_points(replaced(before, points=after))[1]
        return matmul(later.T * before.weights[None, :], centred_points(before)[1])

    lag_one_cov = jax.vmap(cross)(take(clouds, slice(-1)), clouds.points[1:])
    return labelled(
        SmoothResult(status, jax.vmap(run.algorithm.record)(clouds), lag_one_cov, filtered),
        run.model,
    )


@compiled
def run_particle_paths(run: Run, key: PRNGKeyArray, paths: int) -> Paths:
    filtered, states, _ = _sample_backward(run, key, paths)
    states = nan_if_failed(states.swapaxes(0, 1), filtered.status.code)
    return Paths(filtered.status, states, filtered)


def _sample_backward(run: Run, key: PRNGKeyArray, paths: int) -> tuple[FilterResult, Array, _Draws]:
    """The forward pass as the method records it, and the paths' states, row by row."""
    filtered = run_filter(replaced(run, method=replaced(run.method, store=True)))
    clouds = filtered.beliefs
    ready = run.prepare()[0]
    length = run.timeline.length
    keys = jax.random.split(key, length)
    final = take(clouds, -1)
    used = {name: report.used for name, report in reports_of(filtered).items()}

    def back(after: _Draws, item: tuple) -> tuple[_Draws, tuple[_Draws, Array]]:
        index, columns, key, used, cloud, later = item
        row = ready.at(index, columns)
        drawn, sound = _step_back(row, key, used, cloud, later[after.indices], after)
        return drawn, (drawn, sound)

    indices = pick(keys[0], final.weights, (paths,))
    last = _Draws(indices, score(final.log_weights[indices]), jnp.zeros((), bool))
    rows = take((jnp.arange(length, dtype=jnp.int32), ready.columns(), keys, used), slice(1, None))
    items = *rows, take(clouds, slice(-1)), clouds.points[1:]
    earlier, sound = lax.scan(jax.checkpoint(back), last, items, reverse=True)[1]
    drawn = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, last)
    sound = jnp.concatenate([jnp.ones(1, bool), sound])
    code = fail_unless(sound.all(), Cause.NOT_FINITE)
    status = with_failure(filtered.status, code, jnp.argmin(sound))
    beliefs, predicted = map(jax.vmap(run.algorithm.record), (clouds, filtered.predicted))
    filtered = replaced(filtered, status=status, beliefs=beliefs, predicted=predicted)
    return filtered, jax.vmap(lambda x, i: x[i])(clouds.points, drawn.indices), drawn


def _step_back(
    row: RowModel,
    key: PRNGKeyArray,
    used: dict[str, Array],
    cloud: Particles,
    states: Array,
    after: _Draws,
) -> tuple[_Draws, Bool[Array, ""]]:
    """Each path's particle at the row before `states`, and whether a user's density was sound."""
    ancestors = row.algorithm.ancestors(cloud, row)[0][after.indices]
    density = transition_density(row, cloud.points)
    if density is None:
        return _Draws(ancestors, after.scores, jnp.ones((), bool)), jnp.ones((), bool)
    tied = reading_density(row, cloud.points, used) if needs_process_noise(row.model) else None

    def choose(item: tuple[PRNGKeyArray, Array]) -> tuple[Array, Array, Array]:
        logs = cloud.log_weights + density(item[1])
        if tied is not None:
            logs += tied(item[1])
        found = jnp.isfinite(jnp.max(logs))
        logs = normalise(jnp.where(found, logs, 0))[0]
        index = pick(item[0], jnp.exp(logs))
        return index, score(logs[index]), found

    keys = jax.random.split(key, len(states))
    batch = math.ceil(_PAIRS / len(cloud.points))
    indices, scores, found = lax.map(choose, (keys, states), batch_size=min(batch, len(keys)))
    drawn = _Draws(jnp.where(found, indices, ancestors), after.scores + scores, ~found.all())
    return drawn, found.all() | (row.algorithm.method.sampler_log_density is None)

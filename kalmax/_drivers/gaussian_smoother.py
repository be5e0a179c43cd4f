"""Gaussian smoothers, built from their two passes: fixed interval, fixed lag and iterated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._linalg import all_finite
from .._methods.backward import Kernel
from .._methods.presets import EKF, FixedGain
from .._model.beliefs import gaussian
from .._model.causes import Cause
from .._model.compiled import compiled
from .._model.status import poisoned, unless
from .._model.trees import filled, replaced, take, when
from .forward import run_filter
from .parallel import backward_at_once, check_parallel, forward_at_once, is_plain_linear
from .passes import Smoothed, backward, forward, lagged
from .results import FilterResult, Paths, SmoothResult
from .run import Run


def _with_optimal_gain(run: Run) -> Run:
    method: Any = run.method
    if isinstance(method, FixedGain):
        return replaced(run, method=EKF(form=method.form, fading=method.fading))
    return replaced(run, method=replaced(method, consider=()))


@compiled
def run_smoother(
    run: Run,
    iterations: int = 1,
    lag: int | None = None,
    damping: float = 0.0,
    parallel: bool = False,
) -> SmoothResult:
    method: Any = run.method
    if parallel:
        check_parallel(run, iterations > 1)
    ready, status = _with_optimal_gain(run).prepare()

    def both_passes(about: Any) -> Smoothed:
        at_once = parallel and (about is not None or is_plain_linear(ready.model))
        filtered, kernels = (forward_at_once if at_once else forward)(ready, status, about)
        if lag is None or lag >= run.timeline.length - 1:
            return (backward_at_once if parallel else backward)(ready, filtered, kernels)
        return lagged(ready, filtered, kernels, lag)

    result = _iterated(both_passes, ready, iterations, damping)
    beliefs, cross, filtered = result.beliefs, result.lag_one_cov[1:], result.filtered
    status = filtered.status
    if not method._optimal:
        filtered = run_filter(run)
        status = status._then(filtered.status.code, filtered.status.row)
    if method.consider:
        beliefs, cross = _with_consider_states(run, beliefs, cross, filtered)
    finite = jnp.all(jnp.isfinite(beliefs.mean), axis=1)
    status = status._then(unless(finite.all(), Cause.OVERFLOW), jnp.sum(~finite) - 1)
    return SmoothResult(status, beliefs, cross, filtered)


def _iterated(
    both_passes: Callable[[Any], Smoothed], run: Run, iterations: int, damping: float
) -> Smoothed:
    first = both_passes(None)
    if iterations == 1:
        return first
    space = run.model._space

    def toward(old: Any, new: Any) -> Any:
        return new._moved(space.add(old.mean, (1 - damping) * space.subtract(new.mean, old.mean)))

    def again(carry: tuple[Smoothed, Any], _: None) -> tuple[tuple[Smoothed, Any], None]:
        last, about = carry
        about = tuple(map(jax.vmap(toward), about, last.linearisation_points()))
        result = both_passes(about)
        status = last.filtered.status._then(result.filtered.status.code, result.filtered.status.row)
        return (result._replace(filtered=replaced(result.filtered, status=status)), about), None

    # The first pass linearised near the filtered beliefs, so damping counts from those.
    start = first._replace(beliefs=first.filtered.beliefs).linearisation_points()
    return lax.scan(jax.checkpoint(again), (first, start), length=iterations - 1)[0][0]


def _with_consider_states(
    run: Run, beliefs: Any, cross: Array, filtered: FilterResult
) -> tuple[Any, Array]:
    """Put Schmidt's estimates of the consider states in place of the optimal ones.

    The difference is a function of the data, so it is independent of every optimal error: only the
    consider states' own block of each covariance changes.
    """
    ready, status = run.prepare()
    method: Any = ready.method
    space = ready.model._space
    considered = method._considered(cross.shape[-1])
    block = considered[:, None] & considered[None, :]

    def merge(optimal: Any, schmidt: Any) -> Any:
        mean = space.add(
            optimal.mean, jnp.where(considered, space.subtract(schmidt.mean, optimal.mean), 0)
        )
        return gaussian(mean, jnp.where(block, schmidt.cov, optimal.cov))

    def carried(belief: Any, here: Any, after: Any) -> tuple[Any, int, Array]:
        slope = when(
            here.row.moved,
            lambda: here.method._advance(here.model, belief, here.row)[1].slope,
            lambda shape: filled(shape, 0),
        )
        return after, 0, belief._spread().times(slope.T).T

    own = ready.sweep(carried, *ready.start(status), filtered.beliefs)[2]
    return jax.vmap(merge)(beliefs, filtered.beliefs), jnp.where(block[None], own[1:], cross)


@compiled
def run_path_sampler(run: Run, key: PRNGKeyArray, paths: int) -> Paths:
    run, status = _with_optimal_gain(run).prepare()
    filtered, kernels = forward(run, status)
    space, length = run.model._space, run.timeline.length

    def path(key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, length)

        def body(after: Array, item: tuple[Kernel, PRNGKeyArray]) -> tuple[Array, Array]:
            before = item[0].draw(item[1], space, after)
            return before, before

        last = filtered.final._draw(keys[0], space)
        earlier = lax.scan(body, last, take((kernels, keys), slice(1, None)), reverse=True)[1]
        return jnp.concatenate([earlier, last[None]])

    states = jax.vmap(path)(jax.random.split(key, paths))
    flat = [
        part
        for part in (kernels.noise.unbounded, filtered.final._spread().unbounded)
        if part is not None
    ]
    determined = not flat or jnp.all(flat[0][1:] == 0) & jnp.all(flat[1] == 0)
    status = filtered.status._then(unless(determined, Cause.UNDETERMINED))
    status = status._then(unless(all_finite(states), Cause.INDEFINITE))
    return Paths(status, poisoned(states, status.code), filtered)

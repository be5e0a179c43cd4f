"""Gaussian smoothers, built from their two passes: fixed interval, fixed lag and iterated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._linalg import all_finite
from .._methods.gaussian import is_plain_linear
from .._methods.presets import EKF, FixedGain
from .._model.beliefs import gaussian
from .._model.causes import Cause
from .._model.information import may_be_flat
from .._model.status import poisoned, unless
from .._model.trees import filled, replaced, when
from .forward import run_filter
from .parallel import backward_at_once, check_parallel, forward_at_once
from .passes import RTS, AbstractPasses, Smoothed, with_safe_passes
from .results import FilterResult, Paths, SmoothResult
from .run import Run


def _with_optimal_gain(run: Run) -> Run:
    method: Any = run.method
    if isinstance(method, FixedGain):
        return replaced(run, method=EKF(form=method.form, fading=method.fading))
    return replaced(run, method=replaced(method, consider=()))


@with_safe_passes
def run_smoother(
    kind: type[AbstractPasses],
    run: Run,
    iterations: int,
    lag: int | None,
    damping: float,
    parallel: bool,
) -> tuple[SmoothResult, Array | bool]:
    method: Any = run.method
    if parallel:
        check_parallel(run, iterations > 1)
    ready, status = _with_optimal_gain(run).prepare()
    passes, parallel = kind(ready), parallel and kind is RTS

    def both_passes(about: Any) -> tuple[Smoothed, Array | bool]:
        if parallel and (about is not None or is_plain_linear(ready.model)):
            filtered, steps = forward_at_once(ready, status, about)
        else:
            filtered, steps = passes.forward(status, about)
        if lag is not None and lag < run.timeline.length - 1:
            result = passes.lagged(filtered, steps, lag)
        elif parallel:
            result = backward_at_once(ready, filtered, steps)
        else:
            result = passes.backward(filtered, steps)
        filtered = replaced(filtered, status=passes.status(result, steps))
        return result._replace(filtered=filtered), passes.is_safe(result, steps)

    result, safe = _iterated(both_passes, ready, iterations, damping)
    beliefs, cross, filtered = result.beliefs, result.lag_one_cov[1:], result.filtered
    status = filtered.status
    if not method._optimal:
        filtered = run_filter(run)
        status = status._then(filtered.status.code, filtered.status.row)
    if method.consider:
        beliefs, cross = _with_consider_states(run, beliefs, cross, filtered)
    finite = jnp.all(jnp.isfinite(beliefs.mean) & ~jnp.isnan(beliefs.std).any(1)[:, None], axis=1)
    status = status._then(unless(finite.all(), Cause.OVERFLOW), jnp.sum(~finite) - 1)
    return SmoothResult(status, beliefs, cross, filtered), safe


def _iterated(
    both_passes: Callable[[Any], tuple[Smoothed, Any]], run: Run, iterations: int, damping: float
) -> tuple[Smoothed, Any]:
    first, safe = both_passes(None)
    if iterations == 1:
        return first, safe
    space = run.model._space

    def toward(old: Any, new: Any) -> Any:
        return new._moved(space.add(old.mean, (1 - damping) * space.subtract(new.mean, old.mean)))

    def again(carry: tuple[Smoothed, Any], _: None) -> tuple[tuple[Smoothed, Any], Any]:
        last, about = carry
        about = tuple(map(jax.vmap(toward), about, last.linearisation_points()))
        result, safe = both_passes(about)
        status = last.filtered.status._then(result.filtered.status.code, result.filtered.status.row)
        return (result._replace(filtered=replaced(result.filtered, status=status)), about), safe

    # The first pass linearised near the filtered beliefs, so damping counts from those.
    start = first._replace(beliefs=first.filtered.beliefs).linearisation_points()
    (last, _), later = lax.scan(jax.checkpoint(again), (first, start), length=iterations - 1)
    return last, safe is True or safe & later.all()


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
            lambda: (
                here.method._advance(
                    here.model, here.method._start(here.model, belief, None)[0], here.row
                )[1].slope
            ),
            lambda shape: filled(shape, 0),
        )
        return after, 0, belief._spread().times(slope.T).T

    start, status = ready.start(status)
    own = ready.sweep(carried, method._record(start), status, filtered.beliefs)[2]
    return jax.vmap(merge)(beliefs, filtered.beliefs), jnp.where(block[None], own[1:], cross)


@with_safe_passes
def run_path_sampler(
    kind: type[AbstractPasses], run: Run, key: PRNGKeyArray, paths: int
) -> tuple[Paths, Array | bool]:
    run, status = _with_optimal_gain(run).prepare()
    passes = kind(run)
    filtered, steps = passes.forward(status)

    def path(key: PRNGKeyArray) -> Array:
        return passes.path(jax.random.split(key, run.timeline.length), filtered, steps)

    states, smoothed = (
        jax.vmap(path)(jax.random.split(key, paths)),
        passes.backward(filtered, steps),
    )
    status = passes.status(smoothed, steps)
    if may_be_flat(filtered.final):
        status = status._then(unless(all_finite(smoothed.beliefs.std), Cause.UNDETERMINED))
    status = status._then(unless(all_finite(states), Cause.INDEFINITE))
    return Paths(status, poisoned(states, status.code), filtered), passes.is_safe(smoothed, steps)

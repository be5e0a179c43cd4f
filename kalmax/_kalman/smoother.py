"""Gaussian smoothers, built from their two passes: fixed interval, fixed lag and iterated."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from .._distributions.belief import AbstractBelief, lazy_cov, with_mean
from .._distributions.gaussian import gaussian
from .._distributions.information import may_be_flat
from .._engine.compiled import compiled
from .._engine.forward import run_filter
from .._engine.passes import SmoothingOptions
from .._engine.results import FilterResult, Paths, SmoothResult, labelled
from .._engine.row import RowModel
from .._engine.run import Run
from .._failures.causes import Cause
from .._failures.status import fail_unless, followed_by, nan_if_failed, with_failure
from .._jax.loops import in_any_member
from .._jax.trees import is_traced, replaced
from .._linalg import all_finite
from .algorithm import is_plain_linear
from .backward_pass import AbstractSmoother, Smoothed
from .parallel import backward_at_once, check_parallel, forward_at_once, run_parallel_filter
from .rts import RTSSmoother
from .sqrt_smoother import SquareRootSmoother
from .suboptimal_gain import considered

Result = TypeVar("Result")


def with_safe_smoother(
    work: Callable[..., tuple[Result, Bool[Array, ""] | bool]],
) -> Callable[..., Result]:
    """`work(smoother, run, ...)`, which also says whether its steps were safe, as a compiled verb.

    It is given the RTS smoother where that may do, and the square-root one otherwise, or after an unsafe
    step. Outside a transformation, that second way is compiled only when it is needed.
    """

    @compiled
    def attempt(square_root: bool, *arguments: Any) -> tuple[Result, Any]:
        return work(SquareRootSmoother if square_root else RTSSmoother, *arguments)

    @compiled
    def either(result: Result, safe: Array, *arguments: Any) -> Result:
        arrays, rest = eqx.partition(result, eqx.is_array)

        def again() -> Any:
            return eqx.filter(attempt(True, *arguments)[0], eqx.is_array)

        return eqx.combine(lax.cond(in_any_member(~safe), again, lambda: arrays), rest)

    def verb(run: Run, *rest: Any) -> Result:
        result, safe = attempt(run.algorithm.form.factored, run, *rest)
        if is_traced(safe):
            return either(result, safe, run, *rest)
        return result if safe else attempt(True, run, *rest)[0]

    return verb


@with_safe_smoother
def run_smoother(
    kind: type[AbstractSmoother], run: Run, options: SmoothingOptions
) -> tuple[SmoothResult, Array | bool]:
    iterations, lag, damping, parallel = options
    if parallel:
        check_parallel(run, iterations > 1)
    ready, status = run.prepare()
    smoother, parallel = kind(ready), parallel and kind is RTSSmoother
    lagging = lag is not None and lag < run.timeline.length - 1

    def both_passes(about: Any) -> tuple[Smoothed, Array | bool]:
        if not parallel and not lagging:
            result, steps = smoother.both_passes(status, about)
        else:
            at_once = parallel and (about is not None or is_plain_linear(ready.model))
            passed = (
                forward_at_once(ready, status, about)
                if at_once
                else smoother.forward(status, about)
            )
            steps = passed[1]
            result = (
                smoother.lagged(*passed, lag or 0) if lagging else backward_at_once(ready, *passed)
            )
        filtered = replaced(result.filtered, status=smoother.status(result, steps))
        return result._replace(filtered=filtered), smoother.is_safe(result, steps)

    result, safe = _iterated(both_passes, ready, iterations, damping)
    beliefs, cross, filtered = result.beliefs, result.lag_one_cov[1:], result.filtered
    status = filtered.status
    if not run.algorithm.optimal:
        scans = parallel and is_plain_linear(run.model)
        filtered = run_parallel_filter(run) if scans else run_filter(run)
        status = followed_by(status, filtered.status)
    if run.algorithm.consider:
        beliefs, cross = _with_consider_states(run, beliefs, cross, filtered)
    finite = jnp.all(jnp.isfinite(beliefs.mean) & ~jnp.isnan(beliefs.std).any(1)[:, None], axis=1)
    status = with_failure(status, fail_unless(finite.all(), Cause.OVERFLOW), jnp.sum(~finite) - 1)
    return labelled(SmoothResult(status, beliefs, cross, filtered), run.model), safe


def _iterated(
    both_passes: Callable[[Any], tuple[Smoothed, Any]], run: Run, iterations: int, damping: float
) -> tuple[Smoothed, Any]:
    first, safe = both_passes(None)
    if iterations == 1:
        return first, safe
    space = run.space

    def toward(old: AbstractBelief, new: AbstractBelief) -> Any:
        move = (1 - damping) * space.subtract(new.mean, old.mean)
        return with_mean(new, space.add(old.mean, move))

    def again(carry: tuple[Smoothed, Any], _: None) -> tuple[tuple[Smoothed, Any], Any]:
        last, about = carry
        about = tuple(map(jax.vmap(toward), about, last.linearization_points()))
        result, safe = both_passes(about)
        status = followed_by(last.filtered.status, result.filtered.status)
        return (result._replace(filtered=replaced(result.filtered, status=status)), about), safe

    # The first pass linearised near the filtered beliefs, so damping counts from those.
    start = first._replace(beliefs=first.filtered.beliefs).linearization_points()
    (last, _), later = lax.scan(jax.checkpoint(again), (first, start), length=iterations - 1)
    return last, safe is True or safe & later.all()


def _with_consider_states(
    run: Run, beliefs: AbstractBelief, cross: Array, filtered: FilterResult
) -> tuple[Any, Array]:
    """Put Schmidt's estimates of the consider states in place of the optimal ones.

    The difference is a function of the data, so it is independent of every optimal error: only the
    consider states' own block of each covariance changes.
    """
    ready, status = run.prepare()
    kalman, space = ready.algorithm, ready.space
    kept = considered(kalman.consider, run.model, cross.shape[-1])
    block = kept[:, None] & kept[None, :]

    def merge(optimal: AbstractBelief, own: Any) -> Any:
        mean = space.add(optimal.mean, jnp.where(kept, space.subtract(own.mean, optimal.mean), 0))
        return gaussian(mean, jnp.where(block, own.cov, optimal.cov))

    def carried(belief: AbstractBelief, row: RowModel, after: Any) -> tuple[Any, int, Array]:
        F = row.algorithm.moved(kalman.form.adopt(belief), row)[1].slope
        return after, 0, lazy_cov(belief).times(F.T).T

    start, status = ready.start(status)
    own = ready.sweep(
        carried, kalman.record(start), status, filtered.beliefs, name="filtered beliefs"
    )[2]
    return jax.vmap(merge)(beliefs, filtered.beliefs), jnp.where(block[None], own[1:], cross)


@with_safe_smoother
def run_path_sampler(
    kind: type[AbstractSmoother], run: Run, key: PRNGKeyArray, paths: int
) -> tuple[Paths, Array | bool]:
    run, status = run.prepare()
    smoother = kind(run, drawing=True)
    smoothed, steps = smoother.both_passes(status)
    filtered = smoothed.filtered

    def path(key: PRNGKeyArray) -> Array:
        return smoother.path(jax.random.split(key, run.timeline.length), filtered, steps)

    states = jax.vmap(path)(jax.random.split(key, paths))
    status = smoother.status(smoothed, steps)
    if may_be_flat(filtered.final):
        determined = all_finite(smoothed.beliefs.std)
        status = with_failure(status, fail_unless(determined, Cause.UNDETERMINED))
    status = with_failure(status, fail_unless(all_finite(states), Cause.INDEFINITE))
    result = Paths(status, nan_if_failed(states, status.code), filtered)
    return result, smoother.is_safe(smoothed, steps)

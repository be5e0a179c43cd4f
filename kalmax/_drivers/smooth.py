"""Smoothers: fixed interval, fixed lag and iterated; and draws of whole paths."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import all_finite
from .._methods.backward import Kernel
from .._methods.base import AbstractMethod
from .._methods.gaussian import AbstractGaussianMethod
from .._methods.options import as_setting, check_damping
from .._methods.presets import EKF, FixedGain
from .._model.arrays import as_key, check_count
from .._model.beliefs import gaussian
from .._model.model import Model
from .._model.status import AbstractResult, Cause, checked, poisoned, unless
from .._model.trees import filled, replaced, take, when
from .filter import run_filter
from .passes import Smoothed, backward, forward, lagged
from .results import FilterResult, SmoothResult
from .run import Run


class Paths(AbstractResult):
    """Draws from the posterior over whole paths.

    Attributes:
        states: One path along each entry of the first axis.
        filtered: The forward pass that they were drawn from.
    """

    states: Float[Array, "*batch paths T size"]
    filtered: FilterResult


def smooth(
    model: Model,
    ys: Any,
    method: AbstractMethod | None = None,
    *,
    iterations: int = 1,
    lag: int | None = None,
    damping: float = 0.0,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    key: PRNGKeyArray | None = None,
    missing: bool = True,
    parallel: bool = False,
    throw: bool = True,
) -> SmoothResult:
    """Estimate each row's state from later readings too. Other arguments are `filter`'s.

    Smoothing always uses the optimal gain, even where the filter has a fixed one. Consider states
    keep the mean and covariance that the filter gave them.

    Args:
        iterations: Passes over the data. Each after the first linearises both the dynamics and the
            sensors about the newest smoothed beliefs.
        lag: Use only this many rows after each row. The cost grows with it.
        damping: The fraction of each move of the linearisation points to hold back.
    """
    check_count(iterations, "iterations")
    check_damping(damping := as_setting(damping))
    if lag is not None:
        lag = check_count(lag, "lag", least=0)
        if iterations > 1:
            raise ValueError("iterations would let every row see all the data, which lag forbids. "
                             "Iterate each update instead, as in EKF(iterations=3).")  # fmt: skip
    run = Run.over(model, ys, method, times, inputs, t0, k0, key, missing)
    _check_gaussian(run, "smooth")
    result = run_smoother(run, iterations, lag, damping)
    return checked(result, result.status, throw)


def sample_paths(
    key: PRNGKeyArray,
    model: Model,
    ys: Any,
    method: AbstractMethod | None = None,
    *,
    paths: int = 1,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    missing: bool = True,
    throw: bool = True,
) -> Paths:
    """Draw `paths` whole state paths given all the readings. Other arguments are `filter`'s."""
    method_key, key = jax.random.split(as_key(key))
    run = Run.over(model, ys, method, times, inputs, t0, k0, method_key, missing)
    _check_gaussian(run, "sample_paths")
    result = _sample_paths(run, key, check_count(paths, "paths"))
    return checked(result, result.status, throw)


def _check_gaussian(run: Run, verb: str) -> None:
    if not isinstance(run.method, AbstractGaussianMethod):
        raise ValueError(
            f"{verb} does not support {type(run.method).__name__}. Use a Gaussian method such as "
            "UKF, or ParticleFilter."
        )


def _with_optimal_gain(run: Run) -> Run:
    method: Any = run.method
    if isinstance(method, FixedGain):
        return replaced(run, method=EKF(form=method.form, fading=method.fading))
    return replaced(run, method=replaced(method, consider=()))


@eqx.filter_jit
def run_smoother(
    run: Run, iterations: int = 1, lag: int | None = None, damping: float = 0.0
) -> SmoothResult:
    method: Any = run.method
    ready, status = _with_optimal_gain(run).prepare()

    def both_passes(about: Any) -> Smoothed:
        filtered, kernels = forward(ready, status, about)
        if lag is None or lag >= run.timeline.length - 1:
            return backward(ready, filtered, kernels)
        return lagged(ready, filtered, kernels, lag)

    result = _iterated(both_passes, ready, iterations, damping)
    beliefs, cross, filtered = result.beliefs, result.lag_one_cov[1:], result.filtered
    status = filtered.status
    if not method._optimal:
        filtered = run_filter(run)
        status = status.then(filtered.status.code, filtered.status.row)
    if method.consider:
        beliefs, cross = _with_consider_states(run, beliefs, cross, filtered)
    finite = jnp.all(jnp.isfinite(beliefs.mean), axis=1)
    status = status.then(unless(finite.all(), Cause.OVERFLOW), jnp.sum(~finite) - 1)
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
        status = last.filtered.status.then(result.filtered.status.code, result.filtered.status.row)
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


@eqx.filter_jit
def _sample_paths(run: Run, key: PRNGKeyArray, paths: int) -> Paths:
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
    status = filtered.status.then(unless(determined, Cause.UNDETERMINED))
    status = status.then(unless(all_finite(states), Cause.INDEFINITE))
    return Paths(status, poisoned(states, status.code), filtered)

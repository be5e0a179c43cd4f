"""The iterated batch processor: the state at one time, from a model's readings at all times."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool
from scipy.special import chdtri

from .._base.arrays import as_floats, check_count, check_finite
from .._base.causes import Cause
from .._base.spaces import as_space, is_flat, normalised, shifted
from .._base.status import (
    Code,
    Status,
    fail_unless,
    first_failure,
    followed_by,
    nan_if_failed,
    status_of,
    with_failure,
)
from .._distributions.belief import lazy_cov
from .._distributions.gaussian import Gaussian, gaussian
from .._engine.compiled import compiled
from .._engine.row import RowModel
from .._engine.run import Run
from .._inference.arguments import run_over
from .._jax.trees import is_traced, tree_full
from .._kalman.forms.base import LinearizedMeasurement
from .._kalman.nominal import moved_from, seen_from
from .._linalg import invert_lower, matmul, sandwich
from .._model.dynamics import roughness
from .._model.gates import passes_gate
from .._model.model import Model, as_given, has_gates, sensors_of, state_space
from .._model.sensors import Reading, present_in
from .._sde.integrator import is_forward_only
from .iterate import Linearised, Progress, begin, descend, evaluated, frozen, implicit, outcome
from .nonlinear import NonlinearLeastSquares
from .problem import Unknowns, Weighting, reported
from .steps import LineSearch

_GATING_ROUNDS = 10


class BatchEstimate(NonlinearLeastSquares):
    """The state at the prior's time. With named sensors, per-sensor fields are dicts.

    The histories have a row for the start and one for each iteration, and NaN after that.

    Attributes:
        track: The estimate and its covariance mapped to every row, as a stack of Gaussians.
        used: The elements that were present and passed the gate.
        residual_history: The residuals at every row.
        mean_history: The mean of each element's used residuals.
        rms_history: Their root mean square.
        ignored_noise: Whether the model has process noise, which the estimate leaves out.
    """

    track: Gaussian
    used: Any
    residual_history: Any
    mean_history: Any
    rms_history: Any
    ignored_noise: Bool[Array, "*batch"]


def batch_estimate(
    model: Model,
    ys: Any,
    *,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    x0: Any = None,
    max_steps: int = 50,
    throw: bool = True,
) -> BatchEstimate:
    """Estimate the state at the prior's time by Gauss-Newton. Other arguments are `filter`'s.

    The dynamics are taken as exact; it warns if they have noise. The prior, which may be flat, stays
    fixed while the reference trajectory moves.

    Args:
        x0: The state to start from; by default the prior's mean.
        max_steps: The most steps to try, over all rounds of gating.
    """
    run = run_over(model, ys, None, times, inputs, t0, k0)
    if x0 is not None:
        x0 = as_floats(x0, "x0", run.dtype).reshape(-1)
        check_finite(x0, "x0")
    result = _estimate(run, x0, check_count(max_steps, "max_steps"))
    if not is_traced(result) and result.ignored_noise:
        warnings.warn(
            "batch_estimate treats the dynamics as exact, and has ignored the model's process noise. "
            "kalmax.smooth allows for it.",
            stacklevel=2,
        )
    return reported(result, throw)


class _Seen(NamedTuple):
    """One sensor at one row, or at all of them."""

    A: Array  # the weighted Jacobian in the epoch state
    b: Array
    size: Array
    residual: Array  # NaN where missing
    variances: Array
    nis: Array


def _seen(reading: Reading, x: Array, transition: Array, used: Array | None) -> tuple[_Seen, Code]:
    value, H, noise = seen_from(reading.function, x)
    linear = LinearizedMeasurement(H, noise, reading.residual(value))
    keep = reading.mask if used is None else reading.mask & used
    weigh, code = Weighting.against(noise.masked(keep), keep)
    nis = jnp.sum(
        Weighting.against(noise.masked(reading.mask), reading.mask)[0](linear.residual) ** 2
    )
    size = matmul(jnp.abs(H), jnp.abs(x)) if H.shape[1] == len(x) else jnp.abs(H).sum(axis=1)
    size = weigh(size + (jnp.abs(value) if len(value) == len(H) else 1))
    A, residual = matmul(weigh(H), transition), jnp.where(reading.mask, linear.residual, jnp.nan)
    return _Seen(A, weigh(linear.residual), size, residual, noise.variances(), nis), first_failure(
        reading.code, code
    )


def _follow(run: Run, epoch: Array, n: int, used: Any) -> tuple[Status, Any]:
    """Along the path from an epoch state: each row's state, transition matrix, noise and sensors."""

    def body(carry: tuple[Array, Array], row: RowModel, used: Any) -> tuple[Any, Code, Any]:
        model, step = row.model, row.step
        x, F, Q, code = moved_from(model.dynamics, carry[0], step, state_space(model), row.moved)
        transition, seen = matmul(F, carry[1]), {}
        for name, reading in row.readings(x).items():
            seen[name], own = _seen(reading, x, transition, None if used is None else used[name])
            code = first_failure(code, own)
        return (x, transition), code, (x, transition, jnp.any(Q != 0), seen)

    return run.sweep(body, (epoch, jnp.eye(n, dtype=run.dtype)), status_of(0), used)[1:]


def _gated(model: Model, seen: dict[str, _Seen]) -> dict[str, Array]:
    """Gate the residuals against the sensor noise, widened while most residuals are larger than it."""
    used = {}
    for name, sensor in sensors_of(model).items():
        own = seen[name]
        used[name] = present = ~jnp.isnan(own.residual)
        if sensor.gate is not None:
            medians = jnp.asarray(
                [jnp.nan, *chdtri(range(1, present.shape[1] + 1), 0.5)], own.nis.dtype
            )
            excess = jnp.nanmedian(own.nis / medians[present.sum(axis=1)])
            excess = jnp.where(excess > 2, excess, 1)
            used[name] = jax.vmap(functools.partial(passes_gate, sensor.gate))(
                own.residual, own.variances * excess, own.nis / excess, present
            )
    return used


@compiled
def _estimate(run: Run, x0: Array | None, max_steps: int) -> BatchEstimate:
    run, status = run.prepare()
    model, space, n = run.model, state_space(run.model), lazy_cov(run.model.prior).size
    unknowns = Unknowns.of(model.prior, n, run.dtype)[0]
    x0 = model.prior.mean if x0 is None else x0
    if x0.shape != model.prior.mean.shape:
        raise ValueError(
            f"x0 must have shape {model.prior.mean.shape}, like the state; got {x0.shape}."
        )

    def state(z: Array) -> Array:
        return shifted(space, unknowns.origin, unknowns.shift(z))

    def linearized(z: Array, used: Any) -> tuple[Linearised, Status, Any]:
        status, rows = _follow(run, state(z), n, used)
        A, b, size = (
            jnp.concatenate([s[i].reshape(-1, *s[i].shape[2:]) for s in rows[3].values()])
            for i in range(3)
        )
        if not is_flat(space):
            A = matmul(
                A,
                jax.jacfwd(lambda d: space.subtract(space.add(unknowns.origin, d), state(z)))(
                    unknowns.shift(z)
                ),
            )
        notes = {
            name: (s.residual, jnp.where(used[name], s.residual, jnp.nan))
            for name, s in rows[3].items()
        }
        size = jnp.linalg.norm(lax.stop_gradient(size)) * roughness(model.dynamics, run.dtype)
        return (
            Linearised(*unknowns.stack(z, A, nan_if_failed(b, status.code)), size, notes),
            status,
            rows,
        )

    solver = LineSearch()

    def one_round(carry: tuple[Progress, Any, Any, Array]) -> tuple[Progress, Any, Any, Array]:
        last, _, used, rounds = carry
        problem = frozen(lambda z: linearized(z, used)[0], last.point.z)
        fresh = begin(problem, last.point.z, solver, max_steps)
        history = jax.tree.map(
            lambda a, b: jnp.where(rounds == 0, a, b), fresh.history, last.history
        )
        progress = descend(
            problem,
            fresh._replace(iterations=last.iterations, tries=last.tries, history=history),
            solver,
            max_steps,
        )
        if not has_gates(model):
            return progress, used, used, rounds + 1
        gates = frozen(lambda z: _gated(model, linearized(z, used)[2][3]), last.point.z)
        return progress, used, gates(progress.point.z), rounds + 1

    def unsettled(carry: tuple[Progress, Any, Any, Array]) -> Array:
        _, used, wanted, rounds = carry
        changed = jnp.any(jnp.array([jnp.any(used[name] != wanted[name]) for name in used]))
        return (rounds == 0) | (changed & (rounds < _GATING_ROUNDS))

    shift = space.subtract(x0, model.prior.mean)  # So an angle starts in the prior's own turn.
    shift += model.prior.mean if unknowns.basis is None else 0
    z = lax.stop_gradient(unknowns.locate(shift))
    present = {
        name: jax.vmap(functools.partial(present_in, as_space(sensors_of(model)[name].space)))(y)
        for name, y in run.ys.items()
    }
    blank = tree_full(
        jax.eval_shape(lambda: begin(lambda z: linearized(z, present)[0], z, solver, max_steps)), 0
    )
    start = (
        blank._replace(point=blank.point._replace(z=z)),
        present,
        present,
        jnp.zeros((), jnp.int32),
    )
    end = lax.while_loop(lambda c: unsettled(c) & (c[0].tries < max_steps), one_round, start)
    progress, kept = end[:2]

    forward = is_forward_only(model.dynamics)
    z = implicit(
        lambda z: linearized(z, kept)[0], progress.point, jax.jacfwd if forward else jax.jacrev
    )
    final, own, (states, transitions, noisy, seen) = linearized(z, kept)
    used = {name: kept[name] & ~jnp.isnan(each.residual) for name, each in seen.items()}
    point, count = (
        evaluated(lambda _: final, z),
        sum(jnp.sum(u, dtype=run.dtype) for u in used.values()),
    )
    status = with_failure(followed_by(status, own), outcome(progress.point, jnp.asarray(count)))
    status = with_failure(status, fail_unless(~unsettled(end), Cause.NOT_CONVERGED))
    mean, cov = normalised(space, state(z)), unknowns.cov(invert_lower(point.L).T)
    if not is_flat(space):
        cov = sandwich(
            jax.jacfwd(lambda d: space.subtract(space.add(unknowns.origin, d), mean))(
                unknowns.shift(z)
            ),
            cov,
        )
    track = gaussian(states, jax.vmap(sandwich, (0, None))(transitions, cov))

    def each(function: Any) -> Any:
        return as_given(model, {name: function(*notes) for name, notes in progress.history.items()})

    residuals = as_given(model, {name: own.residual for name, own in seen.items()})
    estimate = nan_if_failed((mean, cov, residuals, point.cost), status.code)
    return BatchEstimate(
        status,
        point.L,
        jnp.asarray(count),
        *estimate,
        progress.iterations,
        mean,
        progress.stalled,
        track=nan_if_failed(track, status.code),
        used=as_given(model, used),
        residual_history=each(lambda every, kept: every),
        mean_history=each(lambda every, kept: jnp.nanmean(kept, axis=1)),
        rms_history=each(lambda every, kept: jnp.sqrt(jnp.nanmean(kept**2, axis=1))),
        ignored_noise=jnp.any(noisy),
    )

"""The iterated batch processor: the state at one time, from a model's readings at all times.

Tapley, Schutz and Born (2004), Statistical Orbit Determination, Elsevier.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool
from scipy.special import chdtri

from .._checks.arrays import Numbers, as_floats, check_count, check_finite
from .._data.stamps import Time
from .._data.times import TimesLike
from .._distributions.belief import lazy_cov
from .._distributions.gaussian import Gaussian, gaussian
from .._engine.compiled import compiled
from .._engine.row import RowModel
from .._engine.run import Run
from .._failures.causes import Cause
from .._failures.status import (
    Code,
    Status,
    fail_unless,
    first_failure,
    followed_by,
    nan_if_failed,
    status_of,
    with_failure,
)
from .._inference.arguments import run_over
from .._jax.trees import is_traced, tree_full, tree_where
from .._kalman.nominal import moved_from, seen_from
from .._linalg import all_finite, invert_lower, matmul, sandwich
from .._model.dynamics import roughness
from .._model.gates import AbstractGate, passes_gate
from .._model.model import (
    Model,
    PerSensor,
    Readings,
    as_given,
    has_gates,
    refuse_adaptive_noise,
    refuse_sensor_cov,
    sensors_of,
    state_space,
)
from .._model.sensors import Reading, present_in
from .._model.values import Inputs
from .._sde.integrator import is_forward_only
from .._spaces.spaces import as_space, is_flat, normalised, shifted
from .iterate import (
    Linearized,
    Progress,
    descend,
    frozen,
    implicit,
    initial_progress,
    iterate_at,
    outcome,
)
from .nonlinear import NonlinearLeastSquares
from .problem import Unknowns, Weighting
from .results import reported
from .steps import LineSearch

_GATING_ROUNDS = 10
Masks = dict[str, Bool[Array, "T m"]]
_Round = tuple[Progress, Masks, Masks, Array]  # a solve, what it used, what passes now, and a count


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
    used: PerSensor
    residual_history: PerSensor
    mean_history: PerSensor
    rms_history: PerSensor
    ignored_noise: Bool[Array, "*batch"]


def batch_estimate(
    model: Model,
    ys: Readings,
    *,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Numbers = 0,
    x0: Numbers | None = None,
    max_steps: int = 50,
    throw: bool = True,
) -> BatchEstimate:
    """Estimate the state at the prior's time by Gauss-Newton.

    The dynamics are taken as exact; it warns if they have noise. The prior, which may be flat, stays
    fixed while the reference trajectory moves.

    Args:
        model: As in `filter`.
        ys: As in `filter`.
        times: As in `filter`.
        inputs: As in `filter`.
        t0: As in `filter`.
        k0: As in `filter`.
        x0: The state to start from; by default the prior's mean.
        max_steps: The most steps to try, over all rounds of gating.
        throw: As in `filter`.

    Returns:
        The estimate and its covariance, their track over the rows, and the residuals.

    Examples:
        The start of a quantity that doubles at each row:

        >>> import kalmax as kx
        >>> model = kx.Model(kx.Information.flat(1), kx.LinearDynamics(2, 0), kx.LinearSensor(1, 1))
        >>> print(f"{kx.batch_estimate(model, [3, 6, 12]).mean[0]:.2f}")
        3.00

    References:
        Tapley, Schutz and Born (2004), Statistical Orbit Determination, Elsevier.
    """
    run = run_over(model, ys, None, times, inputs, t0, k0)
    refuse_adaptive_noise(model, "batch_estimate", "Use a gate, or smooth with iterations.")
    refuse_sensor_cov(model, "batch_estimate")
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


class _Residuals(NamedTuple):
    """One sensor at one row, or at all of them."""

    A: Array  # the weighted Jacobian in the epoch state
    b: Array  # the weighted residual
    size: Array  # of the weighted terms, whose round-off limits `b`
    residual: Array  # NaN where missing
    variances: Array
    nis: Array


def _residuals(reading: Reading, x: Array, Phi: Array, used: Array) -> tuple[_Residuals, Code]:
    """A reading against the state `x`, to which the transition matrix `Phi` leads from the epoch."""
    value, H, noise = seen_from(reading.function, x)
    residual, present = reading.residual(value), reading.mask
    weigh, code = Weighting.against(noise.masked(present & used), present & used)
    whiten, _ = Weighting.against(noise.masked(present), present)
    A, b, nis = matmul(weigh(H), Phi), weigh(residual), jnp.sum(whiten(residual) ** 2)
    size = matmul(jnp.abs(H), jnp.abs(x)) if H.shape[1] == len(x) else jnp.abs(H).sum(axis=1)
    size = weigh(size + (jnp.abs(value) if len(value) == len(H) else 1))
    own = _Residuals(A, b, size, jnp.where(present, residual, jnp.nan), noise.variances(), nis)
    return own, first_failure(reading.code, code, fail_unless(all_finite(residual), Cause.SENSOR))


def _follow(run: Run, epoch: Array, n: int, used: Masks) -> tuple[Status, Any]:
    """Along the path from an epoch state: each row's state, transition matrix, noise and sensors."""

    def body(carry: tuple[Array, Array], row: RowModel, used: Masks) -> tuple[Any, Code, Any]:
        x, F, Q, code = moved_from(row.model.dynamics, carry[0], row.step, row.space, row.moved)
        Phi, sensors = matmul(F, carry[1]), {}
        for name, reading in row.readings(x).items():
            sensors[name], own = _residuals(reading, x, Phi, used[name])
            code = first_failure(code, own)
        return (x, Phi), code, (x, Phi, jnp.any(Q != 0), sensors)

    return run.sweep(
        body, (epoch, jnp.eye(n, dtype=run.dtype)), status_of(0), used, name="batch residuals"
    )[1:]


def _gated(gate: AbstractGate | None, own: _Residuals) -> Bool[Array, "T m"]:
    """Gate the residuals against the sensor noise, widened while most residuals are larger than it."""
    present = ~jnp.isnan(own.residual)
    medians = jnp.asarray([jnp.nan, *chdtri(range(1, present.shape[1] + 1), 0.5)], own.nis.dtype)
    excess = jnp.nanmedian(own.nis / medians[present.sum(axis=1)])
    excess = jnp.where(excess > 2, excess, 1)
    passes = jax.vmap(functools.partial(passes_gate, gate))
    return passes(own.residual, own.variances * excess, own.nis / excess, present)


def _solve_and_gate(
    run: Run, linearized: Callable[[Array, Masks], Any], z: Array, max_steps: int
) -> tuple[Progress, Masks, Bool[Array, ""]]:
    """Solve and gate in turn. Gives the last solve, what it used, and whether the gates agree."""
    solver, sensors = LineSearch(), sensors_of(run.model)

    def gated(z: Array, used: Masks) -> Masks:
        *_, residuals = linearized(z, used)[2]
        return {name: _gated(sensors[name].gate, own) for name, own in residuals.items()}

    def one_round(carry: _Round) -> _Round:
        last, _, used, rounds = carry
        problem = frozen(lambda z: linearized(z, used)[0], last.point.z)
        fresh = initial_progress(problem, last.point.z, solver, max_steps)
        history = tree_where(rounds == 0, fresh.history, last.history)
        fresh = fresh._replace(iterations=last.iterations, tries=last.tries, history=history)
        progress = descend(problem, fresh, solver, max_steps)
        if not has_gates(run.model):
            return progress, used, used, rounds + 1
        wanted = frozen(lambda z: gated(z, used), last.point.z)(progress.point.z)
        return progress, used, wanted, rounds + 1

    def unsettled(carry: _Round) -> Array:
        _, used, wanted, rounds = carry
        changed = jnp.any(jnp.array([jnp.any(used[name] != wanted[name]) for name in used]))
        return (rounds == 0) | (changed & (rounds < _GATING_ROUNDS))

    present = {
        name: jax.vmap(functools.partial(present_in, as_space(sensors[name].space)))(y)
        for name, y in run.ys.items()
    }
    like = jax.eval_shape(
        lambda: initial_progress(lambda z: linearized(z, present)[0], z, solver, max_steps)
    )
    blank = tree_full(like, 0)
    start = blank._replace(point=blank.point._replace(z=z)), present, present, jnp.int32(0)
    end = lax.while_loop(lambda c: unsettled(c) & (c[0].tries < max_steps), one_round, start)
    return end[0], end[1], ~unsettled(end)


@compiled
def _estimate(run: Run, x0: Array | None, max_steps: int) -> BatchEstimate:
    run, status = run.prepare()
    model, space, n = run.model, state_space(run.model), lazy_cov(run.model.prior).size
    unknowns, centre = Unknowns.of(model.prior, n, run.dtype)[0], model.prior.mean
    if x0 is not None and x0.shape != centre.shape:
        raise ValueError(f"x0 must have shape {centre.shape}, like the state; got {x0.shape}.")

    def state(z: Array) -> Array:
        return shifted(space, unknowns.origin, unknowns.shift(z))

    def into_tangent(z: Array, x: Array) -> Array:
        """The Jacobian from a shift of the prior's mean to the tangent space at `x`."""
        jacobian = jax.jacfwd(lambda d: space.subtract(space.add(unknowns.origin, d), x))
        return jacobian(unknowns.shift(z))

    def linearized(z: Array, used: Masks) -> tuple[Linearized, Status, Any]:
        status, rows = _follow(run, state(z), n, used)
        sensors = rows[-1]
        A = jnp.concatenate([s.A.reshape(-1, n) for s in sensors.values()])
        A = A if is_flat(space) else matmul(A, into_tangent(z, state(z)))
        b = jnp.concatenate([s.b.ravel() for s in sensors.values()])
        size = jnp.concatenate([s.size.ravel() for s in sensors.values()])
        size = jnp.linalg.norm(lax.stop_gradient(size)) * roughness(model.dynamics, run.dtype)
        aux = {k: (s.residual, jnp.where(used[k], s.residual, jnp.nan)) for k, s in sensors.items()}
        A, b = unknowns.stack(z, A, nan_if_failed(b, status.code))
        return Linearized(A, b, size, aux), status, rows

    # By way of a difference, so that an angle starts in the prior's own turn.
    shift = space.subtract(centre if x0 is None else x0, centre)
    shift += centre if unknowns.basis is None else 0
    start = lax.stop_gradient(unknowns.locate(shift))
    progress, kept, settled = _solve_and_gate(run, linearized, start, max_steps)

    jacobian = jax.jacfwd if is_forward_only(model.dynamics) else jax.jacrev
    z = implicit(lambda z: linearized(z, kept)[0], progress.point, jacobian)
    final, followed, (states, transitions, noisy, sensors) = linearized(z, kept)
    point = iterate_at(z, final)
    used = {name: kept[name] & ~jnp.isnan(own.residual) for name, own in sensors.items()}
    count = jnp.asarray(sum(jnp.sum(mask, dtype=run.dtype) for mask in used.values()))
    code = first_failure(outcome(progress.point, count), fail_unless(settled, Cause.NOT_CONVERGED))
    status = with_failure(followed_by(status, followed), code)
    mean, cov = normalised(space, state(z)), unknowns.cov(invert_lower(point.L).T)
    cov = cov if is_flat(space) else sandwich(into_tangent(z, mean), cov)
    track = gaussian(states, jax.vmap(sandwich, (0, None))(transitions, cov))

    def each(function: Any) -> PerSensor:
        return as_given(model, {name: function(*aux) for name, aux in progress.history.items()})

    residuals = as_given(model, {name: own.residual for name, own in sensors.items()})
    estimate = nan_if_failed((mean, cov, residuals, point.cost), status.code)
    factor = unknowns.in_state(point.L)
    solution = status, factor, count, *estimate, progress.iterations, mean, progress.stalled
    return BatchEstimate(
        *solution,
        track=nan_if_failed(track, status.code),
        used=as_given(model, used),
        residual_history=each(lambda every, kept: every),
        mean_history=each(lambda every, kept: jnp.nanmean(kept, axis=1)),
        rms_history=each(lambda every, kept: jnp.sqrt(jnp.nanmean(kept**2, axis=1))),
        ignored_noise=jnp.any(noisy),
    )

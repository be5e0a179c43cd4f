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
from jaxtyping import Array, Bool, Float
from scipy.special import chdtri

from .._checks.arrays import Numbers, as_floats, check_count, check_finite
from .._data.stamps import Time
from .._data.times import TimesLike
from .._distributions.belief import lazy_cov
from .._distributions.gaussian import Gaussian, gaussian
from .._engine.compiled import compiled
from .._engine.run import Run
from .._failures.causes import Cause
from .._failures.status import (
    Status,
    fail_unless,
    first_failure,
    followed_by,
    nan_if_failed,
    with_failure,
)
from .._inference.arguments import run_over
from .._jax.trees import is_traced, tree_full, tree_where
from .._linalg import diagonal, invert_lower, matmul, sandwich, whitener
from .._model.dynamics import roughness
from .._model.gates import AbstractGate, passes_gate
from .._model.model import (
    Model,
    PerSensor,
    Readings,
    as_given,
    has_adaptive_noise,
    has_gates,
    sensors_of,
    state_space,
)
from .._model.part import noise_adapts
from .._model.sensors import present_in
from .._model.values import Inputs
from .._sde.integrator import is_forward_only
from .._spaces.spaces import as_space, is_flat, normalised, shifted
from .iterate import (
    Linearized,
    Progress,
    Tails,
    descend,
    frozen,
    implicit,
    initial_progress,
    iterate_at,
    outcome,
)
from .nonlinear import NonlinearLeastSquares
from .problem import Unknowns
from .residuals import Masks, Path, Residuals, Widths, follow
from .results import reported
from .steps import Reweighting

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

    With heavy-tailed noise, the estimate is a peak of the true posterior, and `cov` is the inverse of
    the curvature there, to which an outlier adds nothing. `cost` then counts such a reading as twice
    the fall of its log density from the peak.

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


def _excess(own: Residuals) -> Float[Array, ""]:
    """How many times the noise's variance most residuals suggest; 1, unless that is over 2."""
    present = ~jnp.isnan(own.residual)
    medians = jnp.asarray([jnp.nan, *chdtri(range(1, present.shape[1] + 1), 0.5)], own.nis.dtype)
    excess = jnp.nanmedian(own.nis / medians[present.sum(axis=1)])
    return jnp.where(excess > 2, excess, 1)


def _gated(gate: AbstractGate | None, own: Residuals) -> Bool[Array, "T m"]:
    """Gate the residuals against the sensor noise, widened while most residuals are larger than it."""
    excess = _excess(own)
    passes = jax.vmap(functools.partial(passes_gate, gate))
    return passes(own.residual, own.variances * excess, own.nis / excess, ~jnp.isnan(own.residual))


class _Terms(NamedTuple):
    """What one solve holds fixed."""

    used: Masks
    widths: Widths


class _Round(NamedTuple):
    progress: Progress
    terms: _Terms  # of that solve
    wanted: _Terms  # of the next
    number: Array


def _solve_and_gate(
    run: Run,
    linearized: Callable[[Array, _Terms], tuple[Linearized, Status, Path]],
    z: Array,
    max_steps: int,
) -> tuple[Progress, _Terms, Bool[Array, ""]]:
    """Solve and gate in turn. Gives the last solve, its terms, and whether those have settled."""
    solver = Reweighting()
    sensors = sensors_of(run.model)
    present = {
        name: jax.vmap(functools.partial(present_in, as_space(sensors[name].space)))(y)
        for name, y in run.ys.items()
    }
    ones = {name: jnp.ones((), run.dtype) for name in sensors if noise_adapts(sensors[name])}

    def residuals(z: Array, terms: _Terms) -> dict[str, Residuals]:
        return frozen(lambda z: linearized(z, terms)[2].sensors, z)(z)

    def one_round(last: _Round) -> _Round:
        before, _, terms, number = last
        problem = frozen(lambda z: linearized(z, terms)[0], before.point.z)
        fresh = initial_progress(problem, before.point.z, solver, max_steps)
        history = tree_where(number == 0, fresh.history, before.history)
        fresh = fresh._replace(iterations=before.iterations, tries=before.tries, history=history)
        progress = descend(problem, fresh, solver, max_steps)
        used = terms.used
        if has_gates(run.model):
            found = residuals(progress.point.z, terms)
            used = {name: _gated(sensors[name].gate, own) for name, own in found.items()}
        return _Round(progress, terms, _Terms(used, ones), number + 1)

    def unsettled(last: _Round) -> Array:
        changes = jax.tree.leaves(jax.tree.map(jnp.not_equal, last.terms, last.wanted))
        changed = jnp.any(jnp.array([jnp.any(each) for each in changes]))
        return (last.number == 0) | (changed & (last.number < _GATING_ROUNDS))

    first = _Terms(present, ones)
    if has_adaptive_noise(run.model):
        # Every outlier has a peak of its own, which would capture a start that is nearer to it than
        # to the rest. So the first solve has tails that begin beyond most of the residuals.
        found = residuals(z, first)
        first = _Terms(present, {name: _excess(found[name]) for name in ones})
    like = jax.eval_shape(
        lambda: initial_progress(lambda z: linearized(z, first)[0], z, solver, max_steps)
    )
    blank = tree_full(like, 0)
    start = _Round(blank._replace(point=blank.point._replace(z=z)), first, first, jnp.int32(0))
    end = lax.while_loop(lambda c: unsettled(c) & (c.progress.tries < max_steps), one_round, start)
    return end.progress, end.terms, ~unsettled(end)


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

    def linearized(z: Array, terms: _Terms) -> tuple[Linearized, Status, Path]:
        status, path = follow(run, state(z), n, *terms)

        def stacked(slopes: list[Array]) -> Array:
            A = jnp.concatenate([each.reshape(-1, n) for each in slopes])
            return A if is_flat(space) else matmul(A, into_tangent(z, state(z)))

        b = jnp.concatenate([group.b.ravel() for group in path.groups])
        b = nan_if_failed(b, status.code)
        A, b = unknowns.stack(z, stacked([group.A for group in path.groups]), b)
        size = jnp.concatenate([group.size.ravel() for group in path.groups])
        size = jnp.linalg.norm(lax.stop_gradient(size)) * roughness(model.dynamics, run.dtype)
        aux = {
            name: (own.residual, jnp.where(terms.used[name], own.residual, jnp.nan))
            for name, own in path.sensors.items()
        }
        heavy = [group.tails for group in path.groups if group.tails is not None]
        if not heavy:
            return Linearized(A, b, size, aux), status, path
        costs, sizes, bends = zip(*heavy, strict=True)
        bends = unknowns.slopes(stacked(list(bends)))
        tails = Tails(jnp.stack(costs).sum(), jnp.stack(sizes).sum(), bends)
        return Linearized(A, b, size, aux, tails), status, path

    # By way of a difference, so that an angle starts in the prior's own turn.
    shift = space.subtract(centre if x0 is None else x0, centre)
    shift += centre if unknowns.basis is None else 0
    start = lax.stop_gradient(unknowns.locate(shift))
    progress, kept, settled = _solve_and_gate(run, linearized, start, max_steps)

    jacobian = jax.jacfwd if is_forward_only(model.dynamics) else jax.jacrev
    z = implicit(lambda z: linearized(z, kept)[0], progress.point, jacobian)
    final, followed, (states, transitions, noisy, sensors, _) = linearized(z, kept)
    point = iterate_at(z, final)
    used = {name: kept.used[name] & ~jnp.isnan(own.residual) for name, own in sensors.items()}
    count = jnp.asarray(sum(jnp.sum(mask, dtype=run.dtype) for mask in used.values()))
    root = invert_lower(point.L)
    if point.curvature is not None:
        W = whitener(point.curvature)
        root = matmul(W, root)
        settled &= jnp.all(diagonal(W) > 0)  # Or else this is a saddle between two peaks.
    code = first_failure(outcome(progress.point, count), fail_unless(settled, Cause.NOT_CONVERGED))
    status = with_failure(followed_by(status, followed), code)
    mean = normalised(space, state(z))
    cov = unknowns.cov(root.T)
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

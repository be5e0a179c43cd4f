"""The filter of Kalman and Bucy (1961) for a continuous signal, and its Riccati equation.

    K = (P H' + C) R^-1
    dm/dt = f(m) + K (y - h(m))
    dP/dt = A P + P A' + Q - K R K'

`Q`, `R` and their cross term `C` are spectral densities.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._data.times import TimesLike
from .._distributions.belief import lazy_cov
from .._distributions.gaussian import gaussian
from .._distributions.information import may_be_flat
from .._engine.compiled import compiled
from .._engine.results import AbstractTrack, labelled
from .._engine.row import RowModel
from .._engine.run import Run, belief_dtype
from .._engine.timeline import Timeline, as_stream, check_length, count_rows
from .._engine.unread_inputs import warn_if_unread
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_if_failed, raise_if_failed
from .._jax.trees import run_if, tree_full
from .._kalman.forms.base import LinearizedMeasurement
from .._kalman.nominal import all_sensors, seen_from
from .._linalg import LazyCovariance, diagonal, diagonal_matrix, matmul, safe_sqrt, whitener
from .._markers.markers import resolve
from .._model.correlations import are_compatible
from .._model.model import (
    Model,
    Readings,
    by_sensor,
    entry_label,
    refuse_adaptive_noise,
    require_model,
    sensors_of,
)
from .._model.noisy_function import Linearization, output_of
from .._model.values import Inputs, Step, as_function
from .._sde.equations import AbstractContinuous, tangent_at_mean
from .._sde.integrator import Integrator, Resolution, State
from .._spaces.spaces import Euclidean, is_flat, normalised


class Track(AbstractTrack):
    """A belief for each row.

    Attributes:
        beliefs: The stack of them.
    """


def kalman_bucy(
    model: Model,
    signal: Readings | Callable[[Array], Any],
    *,
    times: TimesLike,
    inputs: Inputs = None,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 4096,
    adjoint: diffrax.AbstractAdjoint | None = None,
    throw: bool = True,
) -> Track:
    """Filter a continuous signal. A nonlinear model gets the extended filter.

    Args:
        model: One with `LinearSDE` or `SDE` dynamics. The sensor's noise and the model's `cross_cov` are
            taken as spectral densities.
        signal: A function of time; or samples at `times`, joined by straight lines, where NaN takes an
            element out of the intervals on both sides. For named sensors, a dict of either kind.
        times: When to give the belief. The prior holds at the first.
        inputs: As in `filter`.
        solver: As in `SDE`.
        rtol: As in `SDE`.
        atol: As in `SDE`.
        max_steps: As in `SDE`.
        adjoint: As in `SDE`.
        throw: As in `filter`.

    Returns:
        The `mean` and `cov` at each of `times`.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearSDE(0, 0), kx.LinearSensor(1, 1))
        >>> track = kx.kalman_bucy(model, lambda t: 4.0, times=[0, 1, 3])
        >>> print(track.mean[:, 0].round(2))  # 4 t / (1 + t)
        [0. 2. 3.]

    References:
        Kalman and Bucy (1961). New results in linear filtering and prediction theory. Journal of Basic
        Engineering.
    """
    integrator = Integrator(solver, rtol, atol, max_steps, adjoint)
    run = _continuous_run(model, times, inputs)
    functions, samples = {}, {}
    for name, given in by_sensor(model, signal, "signal").items():
        label = entry_label(model, "signal", name)
        if callable(resolve(given)):
            functions[name] = as_function(given, label, "t")
        else:
            samples[name] = as_stream(given, sensors_of(model)[name].space, label, True)
            check_length(samples[name], run.timeline.length, label)
    result = _integrate(run, functions, samples, integrator)
    return raise_if_failed(result, result.status, throw)


def riccati(
    model: Model,
    *,
    times: TimesLike,
    inputs: Inputs = None,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 4096,
    adjoint: diffrax.AbstractAdjoint | None = None,
    throw: bool = True,
) -> Track:
    """Solve the Riccati differential equation: `kalman_bucy` along the path without noise.

    For readings at discrete times, use `covariance_analysis`.

    Args:
        model: As in `kalman_bucy`.
        times: As in `kalman_bucy`.
        inputs: As in `filter`.
        solver: As in `SDE`.
        rtol: As in `SDE`.
        atol: As in `SDE`.
        max_steps: As in `SDE`.
        adjoint: As in `SDE`.
        throw: As in `filter`.

    Returns:
        The `cov` at each of `times`, with that path as the `mean`.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearSDE(0, 0), kx.LinearSensor(1, 1))
        >>> print(kx.riccati(model, times=[0, 1, 3]).cov[:, 0, 0].round(2))  # 1 / (1 + t)
        [1.   0.5  0.25]

    References:
        Kalman and Bucy (1961). New results in linear filtering and prediction theory. Journal of Basic
        Engineering.
    """
    integrator = Integrator(solver, rtol, atol, max_steps, adjoint)
    result = _integrate(_continuous_run(model, times, inputs), {}, {}, integrator)
    return raise_if_failed(result, result.status, throw)


def _continuous_run(model: Model, times: Any, inputs: Any) -> Run:
    require_model(model)
    if not isinstance(model.dynamics, AbstractContinuous):
        raise ValueError(
            "A continuous signal needs LinearSDE or SDE dynamics. Use filter or covariance_analysis."
        )
    sensors = sensors_of(model).values()
    if not all(is_flat(space) for space in (model.space, *(s.space for s in sensors))):
        raise ValueError("A continuous signal needs states and readings of vectors and angles.")
    refuse_adaptive_noise(model, "A continuous signal", "It has no separate readings to weigh.")
    if may_be_flat(model.prior) or any(s.gate is not None or s.underweight for s in sensors):
        raise ValueError(
            "A continuous signal needs a Gaussian prior, and takes no gate or underweight: the Riccati "
            "equation has no finite rate at an infinite variance, and there are no separate readings to "
            "judge."
        )
    timeline = Timeline(count_rows(None, times), times, inputs, None, 0)
    if timeline.leads:
        raise ValueError("times must not have a t0: the prior holds at the first of them.")
    warn_if_unread(timeline.inputs, model)
    return Run(model, None, {}, timeline, None, False, belief_dtype(model.prior))


def _drift(row: RowModel, m: Array, P: Array) -> tuple[Linearization, Code]:
    drift = row.dynamics(m)
    return tangent_at_mean(drift._replace(target=Euclidean()), m, LazyCovariance.of(P)), drift.code


def _rates(row: RowModel, m: Array, P: Array, y: Any) -> tuple[Array, Array, Code]:
    """`dm/dt` and `dP/dt`. With `y` None, the signal is just as predicted."""
    (f, A, Q), drift_code = _drift(row, m, P)
    function, C = all_sensors(row.model, m, row.step)
    value, H, R = seen_from(function, m)
    present = jnp.ones(len(value), bool) if y is None else ~jnp.isnan(y)
    residual = jnp.zeros_like(value) if y is None else function.target.subtract(y, value)
    H, R, residual, _ = LinearizedMeasurement(H, R, residual).masked(present)
    Q, R, cross_cov = Q.matrix(), R.matrix(), matmul(P, H.T)
    W = whitener(R)
    regular = fail_unless(jnp.all(diagonal(W) > 0), Cause.EXACT_READING)
    code = first_failure(drift_code, function.code, regular)
    if C is not None:
        C = jnp.where(present[None, :], C, 0)
        cross_cov = cross_cov + C
        code = first_failure(code, fail_unless(are_compatible(Q, C, R), Cause.CROSS_COV))
    B, AP = matmul(cross_cov, W.T), matmul(A, P)  # The gain is K = B W.
    return f + matmul(B, matmul(W, residual)), AP + AP.T + Q - matmul(B, B.T), code


def _scales(row: RowModel, m: Array, P: Array, prior: Array) -> tuple[Array, Resolution]:
    """Units for the variances over one row, and how finely the solver is to resolve them."""
    (_, A, Q), dt = _drift(row, m, P)[0], row.step.dt
    A, added = jax.lax.stop_gradient((dt * jnp.abs(A), dt * diagonal(Q.matrix())))
    start, prior = jax.lax.stop_gradient((diagonal(P), diagonal(prior)))
    limits, decay = jnp.finfo(P.dtype), diagonal(A)
    sizes = jnp.maximum(start + added, limits.tiny**0.5)
    # A variance that grows from 0 as a high power of time cannot be followed, so it borrows a unit.
    own = (prior > 0) | (added > 0)
    least = jnp.where(own, limits.eps**2 * sizes, jnp.min(jnp.where(own, sizes, 1)))

    def resolution(variances: Array, share: Any) -> Array:
        # What flows in from other elements may cancel, and leave only its round-off.
        inflow = share * matmul(A - diagonal_matrix(decay), safe_sqrt(variances))
        inflow = jnp.fmin((inflow / (1 + share * decay)) ** 2, jnp.where(prior > 0, prior, 1))
        return jnp.minimum(jnp.maximum(jnp.maximum(variances, inflow), least), 1)

    return resolution(sizes, 1), resolution


def _signal(row: RowModel, x: Array, functions: dict, ends: dict, left: Any) -> Array | None:
    """The signal within a row. Samples are joined by the share that is `left`, since time is rounded."""
    if not functions and not ends:
        return None
    parts = []
    for name, sensor in row.sensors(x).items():
        label = entry_label(row.model, "signal", name)
        y = ends[name][1] if name in ends else functions[name](row.step.t)
        y = output_of(y, x.dtype, label)
        if len(y) != sensor.size:
            raise ValueError(f"{label} has {len(y)} elements, but its sensor gives {sensor.size}.")
        if name in ends:
            # NaN stays out of the product, where it would spoil gradients.
            absent = jnp.isnan(y) | jnp.isnan(ends[name][0])
            first, last = (jnp.where(absent, 0, end) for end in ends[name])
            y = jnp.where(absent, jnp.nan, last - left * sensor.target.subtract(last, first))
        parts.append(y)
    return jnp.concatenate(parts)


@compiled
def _integrate(run: Run, functions: dict, samples: dict, integrator: Integrator) -> Track:
    (run, status), functions = run.prepare(), resolve(functions)
    samples = {name: y.astype(run.dtype) for name, y in samples.items()}
    ends = {name: (jnp.concatenate([y[:1], y[:-1]]), y) for name, y in samples.items()}
    prior = run.model.prior.mean, lazy_cov(run.model.prior).matrix()

    def body(state: tuple[Array, Array], row: RowModel, ends: Any) -> tuple[Any, Code, Any]:
        def rates(now: Step, left: Array, moments: State) -> State:
            within = row._replace(step=now)
            y = _signal(within, state[0], functions, ends, left)
            return _rates(within, moments[0], moments[1], y)[:2]

        def advance() -> tuple[tuple[Array, Array], Code]:
            code = _rates(row, *state, _signal(row, state[0], functions, ends, 0))[2]
            start, scales = nan_if_failed(state, code), _scales(row, *state, prior[1])
            (m, P), solved = integrator.across(rates, start, row.step, row.step.dt, *scales)
            return (normalised(row.space, m), P), first_failure(code, solved)

        state, code = run_if(row.moved, advance, lambda shapes: (state, tree_full(shapes[1], 0)))
        return state, code, gaussian(*state)

    _, status, beliefs = run.sweep(
        body, nan_if_failed(prior, status.code), status, ends, name="Kalman-Bucy filter"
    )
    return labelled(Track(status, beliefs), run.model)

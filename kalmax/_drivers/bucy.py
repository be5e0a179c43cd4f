"""The Kalman-Bucy filter for a continuous signal, and its Riccati equation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import Spread, diagonal, diagonal_matrix, matmul, safe_sqrt, whitener
from .._methods.forms.base import Linear
from .._methods.nominal import all_sensors, are_compatible, seen_from
from .._model.beliefs import gaussian
from .._model.causes import Cause
from .._model.channel import Affine, output_of
from .._model.compiled import compiled
from .._model.continuous import AbstractContinuous, tangent_at_mean
from .._model.dynamics import dynamics_site
from .._model.information import may_be_flat
from .._model.integrator import Integrator, Resolution, State
from .._model.markers import resolve
from .._model.model import Model, check_model
from .._model.spaces import Euclidean, as_space, normalised
from .._model.status import Code, checked, first_of, poisoned, unless
from .._model.trees import filled, when
from .._model.values import Step, as_function
from .results import AbstractTrack
from .run import Here, Run, belief_dtype
from .timeline import Timeline, as_stream, check_length, count_rows


class Track(AbstractTrack):
    """A belief for each row.

    Attributes:
        beliefs: The stack of them.
    """


def kalman_bucy(
    model: Model,
    signal: Any,
    *,
    times: Any,
    inputs: Any = None,
    solver: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 4096,
    adjoint: Any = None,
    throw: bool = True,
) -> Track:
    """Filter a continuous signal, and give the belief at each of `times`. The prior holds at the first.

    The sensor's noise and the model's `cross_cov` are then spectral densities. A nonlinear model gets
    the extended filter. The solver's settings are as in `SDE`.

    Args:
        signal: A function of time; or samples at `times`, joined by straight lines, where NaN takes an
            element out of the intervals on both sides. For named sensors, a dict of either kind.
    """
    integrator = Integrator(solver, rtol, atol, max_steps, adjoint)
    run = _continuous_run(model, times, inputs)
    functions, samples = {}, {}
    for name, given in model._by_name(signal, "signal").items():
        label = model._entry("signal", name)
        if callable(resolve(given)):
            functions[name] = as_function(given, label, "t")
        else:
            samples[name] = as_stream(given, model._sensors[name].space, label, True)
            check_length(samples[name], run.timeline.length, label)
    result = _integrate(run, functions, samples, integrator)
    return checked(result, result.status, throw)


def riccati(
    model: Model,
    *,
    times: Any,
    inputs: Any = None,
    solver: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 4096,
    adjoint: Any = None,
    throw: bool = True,
) -> Track:
    """Solve the Riccati differential equation: `kalman_bucy` along the path without noise.

    For readings at discrete times, use `covariance_analysis`.
    """
    integrator = Integrator(solver, rtol, atol, max_steps, adjoint)
    result = _integrate(_continuous_run(model, times, inputs), {}, {}, integrator)
    return checked(result, result.status, throw)


def _continuous_run(model: Model, times: Any, inputs: Any) -> Run:
    check_model(model)
    if not isinstance(model.dynamics, AbstractContinuous):
        raise ValueError(
            "A continuous signal needs LinearSDE or SDE dynamics. Use filter or covariance_analysis."
        )
    sensors = model._sensors.values()
    if not all(as_space(space)._is_flat() for space in (model.space, *(s.space for s in sensors))):
        raise ValueError("A continuous signal needs states and readings of vectors and angles.")
    if may_be_flat(model.prior) or any(s.gate is not None or s.underweight for s in sensors):
        raise ValueError(
            "A continuous signal needs a Gaussian prior, and takes no gate or underweight."
        )
    timeline = Timeline(count_rows(None, times), times, inputs, None, 0)
    if timeline.leads:
        raise ValueError("times must not have a t0: the prior holds at the first of them.")
    return Run(model, None, {}, timeline, None, False, belief_dtype(model.prior))


def _drift(model: Model, step: Step, m: Array, P: Array) -> tuple[Affine, Code]:
    drift = model.dynamics._channel(dynamics_site(step, m, model._space))
    return tangent_at_mean(drift._replace(target=Euclidean()), m, Spread.of(P)), drift.code


def _rates(
    model: Model, step: Step, m: Array, P: Array, y: Array | None
) -> tuple[Array, Array, Code]:
    (f, A, W), drift_code = _drift(model, step, m, P)
    channel, C = all_sensors(model, m, step)
    value, H, noise = seen_from(channel, m)
    present = jnp.ones(len(value), bool) if y is None else ~jnp.isnan(y)
    residual = jnp.zeros_like(value) if y is None else channel.target.subtract(y, value)
    H, noise, residual, _ = Linear(H, noise, residual).masked(present)
    root = whitener(noise.cov())
    shared = matmul(P, H.T) if C is None else matmul(P, H.T) + jnp.where(present[None, :], C, 0)
    B, AP = matmul(shared, root.T), matmul(A, P)
    code = first_of(
        drift_code, channel.code, unless(jnp.all(diagonal(root) > 0), Cause.EXACT_READING)
    )
    if C is not None:
        C = jnp.where(present[None, :], C, 0)
        code = first_of(code, unless(are_compatible(W.cov(), C, noise.cov()), Cause.CROSS_COV))
    return f + matmul(B, matmul(root, residual)), AP + AP.T + W.cov() - matmul(B, B.T), code


def _scales(
    model: Model, step: Step, m: Array, P: Array, prior: Array
) -> tuple[Float[Array, " n"], Resolution]:
    """Units for the variances over one row, and how finely the solver is to resolve them."""
    _, A, W = _drift(model, step, m, P)[0]
    A, added, start, prior = jax.lax.stop_gradient(
        (step.dt * jnp.abs(A), step.dt * diagonal(W.cov()), diagonal(P), diagonal(prior))
    )
    limits, decay = jnp.finfo(P.dtype), diagonal(A)
    sizes = jnp.maximum(start + added, limits.tiny**0.5)
    # A variance that grows from 0 as a high power of time cannot be followed, so it borrows a unit.
    own = (prior > 0) | (added > 0)
    least = jnp.where(own, limits.eps**2 * sizes, jnp.min(jnp.where(own, sizes, 1)))

    def resolution(variances: Array, share: Any) -> Array:
        # What flows in from other elements may cancel, and leave only its round-off.
        inflow = (
            share * matmul(A - diagonal_matrix(decay), safe_sqrt(variances)) / (1 + share * decay)
        )
        inflow = jnp.fmin(inflow**2, jnp.where(prior > 0, prior, 1))
        return jnp.minimum(jnp.maximum(jnp.maximum(variances, inflow), least), 1)

    return resolution(sizes, 1), resolution


@compiled
def _integrate(
    run: Run,
    functions: dict[str, Callable[[Array], Any]],
    samples: dict[str, Any],
    integrator: Integrator,
) -> Track:
    (run, status), functions = run.prepare(), resolve(functions)
    samples = {name: y.astype(run.dtype) for name, y in samples.items()}
    ends = {name: (jnp.concatenate([y[:1], y[:-1]]), y) for name, y in samples.items()}
    prior = run.model.prior.mean, run.model.prior._spread().cov()

    def body(state: tuple[Array, Array], here: Here, ends: Any) -> tuple[Any, Code, Any]:
        model, step = here.model, here.row.step

        def signal(now: Step, left: Any) -> Array | None:
            """Samples are joined by the share of the row that is `left`, since `now.t` is rounded."""
            if not functions and not ends:
                return None
            parts = []
            for name, channel in model._channels(now, state[0]).items():
                label = model._entry("signal", name)
                y = ends[name][1] if name in ends else functions[name](now.t)
                y = output_of(y, run.dtype, label)
                if len(y) != channel.size:
                    raise ValueError(
                        f"{label} has {len(y)} elements, but its sensor gives {channel.size}."
                    )
                if name in ends:
                    # NaN stays out of the product, where it would spoil gradients.
                    absent = jnp.isnan(y) | jnp.isnan(ends[name][0])
                    first, last = (jnp.where(absent, 0, end) for end in ends[name])
                    y = jnp.where(
                        absent, jnp.nan, last - left * channel.target.subtract(last, first)
                    )
                parts.append(y)
            return jnp.concatenate(parts)

        def rates(now: Step, left: Array, state: State) -> State:
            return _rates(model, now, state[0], state[1], signal(now, left))[:2]

        def advance() -> tuple[tuple[Array, Array], Code]:
            code = _rates(model, step, *state, signal(step, 0))[2]
            (m, P), solved = integrator.across(
                rates, poisoned(state, code), step, step.dt, *_scales(model, step, *state, prior[1])
            )
            return (normalised(model._space, m), P), first_of(code, solved)

        state, code = when(here.row.moved, advance, lambda shapes: (state, filled(shapes[1], 0)))
        return state, code, gaussian(*state)

    _, status, beliefs = run.sweep(body, poisoned(prior, status.code), status, ends)
    return Track(status, beliefs)

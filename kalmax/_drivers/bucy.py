"""The Kalman-Bucy filter for a continuous signal, and its Riccati equation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import Spread, diagonal, matmul, safe_divide, whitener
from .._methods.forms.base import Linear
from .._methods.nominal import all_sensors, are_compatible, seen_from
from .._model.beliefs import gaussian
from .._model.channel import output_of
from .._model.continuous import AbstractContinuous, tangent_at_mean
from .._model.dynamics import dynamics_site
from .._model.information import may_be_flat
from .._model.integrator import Integrator, State
from .._model.markers import resolve
from .._model.model import Model, check_model
from .._model.spaces import Euclidean, as_space, normalised
from .._model.status import Cause, Code, checked, first_of, poisoned, unless
from .._model.trees import filled, when
from .._model.values import Step, as_function
from .results import AbstractTrack
from .run import Here, Run, belief_dtype
from .timeline import Timeline, as_readings, check_length, count_rows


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
            element out of the intervals on both sides. A dict for named sensors.
    """
    integrator = Integrator(solver, rtol, atol, max_steps, adjoint)
    run = _continuous_run(model, times, inputs)
    signals = model._by_name(signal, "signal")
    if all(callable(resolve(each)) for each in signals.values()):
        functions, samples = (
            {n: as_function(each, "signal", "t") for n, each in signals.items()},
            None,
        )
    else:
        functions, samples = None, as_readings(model, signal, True)
        for each in samples.values():
            check_length(each, run.timeline.length, "signal")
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
    result = _integrate(_continuous_run(model, times, inputs), None, None, integrator)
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


def _rates(
    model: Model, step: Step, m: Array, P: Array, y: Array | None
) -> tuple[Array, Array, Code]:
    drift = model.dynamics._channel(dynamics_site(step, m, model._space))
    f, A, W = tangent_at_mean(drift._replace(target=Euclidean()), m, Spread.of(P))
    channel, C = all_sensors(model, m, step)
    value, H, noise = seen_from(channel, m)
    if y is not None and y.shape != value.shape:
        raise ValueError(f"The sensors give {len(value)} elements, but signal has {len(y)}.")
    present = jnp.ones(len(value), bool) if y is None else ~jnp.isnan(y)
    residual = jnp.zeros_like(value) if y is None else channel.target.subtract(y, value)
    H, noise, residual = Linear(H, noise, residual).masked(present)
    root = whitener(noise.cov())
    shared = matmul(P, H.T) if C is None else matmul(P, H.T) + jnp.where(present[None, :], C, 0)
    B, AP = matmul(shared, root.T), matmul(A, P)
    code = first_of(
        drift.code, channel.code, unless(jnp.all(diagonal(root) > 0), Cause.EXACT_READING)
    )
    if C is not None:
        C = jnp.where(present[None, :], C, 0)
        code = first_of(code, unless(are_compatible(W.cov(), C, noise.cov()), Cause.CROSS_COV))
    return f + matmul(B, matmul(root, residual)), AP + AP.T + W.cov() - matmul(B, B.T), code


@eqx.filter_jit
def _integrate(
    run: Run,
    functions: dict[str, Callable[[Array], Any]] | None,
    samples: Any,
    integrator: Integrator,
) -> Track:
    (run, status), functions = run.prepare(), resolve(functions)
    ends = None
    if samples is not None:
        ys = jnp.concatenate([y.astype(run.dtype) for y in samples.values()], axis=1)
        ends = jnp.concatenate([ys[:1], ys[:-1]]), ys
    prior = run.model.prior.mean, run.model.prior._spread().cov()

    def body(state: tuple[Array, Array], here: Here, ends: Any) -> tuple[Any, Code, Any]:
        model, step = here.model, here.row.step

        def signal(now: Step) -> Array | None:
            if functions is not None:
                return jnp.concatenate(
                    [output_of(f(now.t), run.dtype, "signal") for f in functions.values()]
                )
            if ends is None:
                return None
            change = all_sensors(model, state[0], now)[0].target.subtract(ends[1], ends[0])
            return ends[1] - safe_divide((step.t - now.t).astype(run.dtype), step.dt) * change

        def rates(now: Step, state: State) -> State:
            return _rates(model, now, state[0], state[1], signal(now))[:2]

        def advance() -> tuple[tuple[Array, Array], Code]:
            code = _rates(model, step, *state, signal(step))[2]
            (m, P), solved = integrator.across(
                rates, poisoned(state, code), step, diagonal(prior[1])
            )
            return (normalised(model._space, m), P), first_of(code, solved)

        state, code = when(here.row.moved, advance, lambda shapes: (state, filled(shapes[1], 0)))
        return state, code, gaussian(*state)

    _, status, beliefs = run.sweep(body, poisoned(prior, status.code), status, ends)
    return Track(status, beliefs)

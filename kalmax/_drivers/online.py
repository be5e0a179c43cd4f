"""One row at a time, for a live loop."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._methods.base import AbstractMethod, Row
from .._model.arrays import as_numbers, check_type, is_traced
from .._model.beliefs import AbstractBelief
from .._model.causes import Cause
from .._model.compiled import compiled
from .._model.markers import resolve
from .._model.model import Model, check_model, prepared
from .._model.status import Status, checked, first_of, poisoned, unless
from .._model.trees import replaced
from .._model.values import Step, per_row_values
from .results import Diagnostics
from .run import belief_dtype, checked_belief, choose_method, row_key, start_key
from .timeline import as_inputs, check_readings


def predict(
    model: Model,
    belief: AbstractBelief,
    method: AbstractMethod | None = None,
    *,
    step: Step | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> AbstractBelief:
    """Move a belief one row on. With `throw=False`, a failure gives a belief of NaN.

    Args:
        step: The row being moved into; by default `Step(t=0, dt=1, u=None, k=0)`.
        key: For a random method, which folds `step.k` into it. Change one of them at each row, or every
            row draws the same noise.
    """
    _check(model, belief)
    if step is None and model.dynamics.continuous:
        raise ValueError(
            f"{type(model.dynamics).__name__} runs in continuous time, so predict needs "
            "step=kalmax.Step(t, dt)."
        )
    # A loop's first belief is converted apart, so that its step compiles once.
    if isinstance(method, AbstractMethod) and not type(method)._holds(method, belief):
        belief, status = _start(replaced(model, prior=belief), method, key)
        belief = checked(belief, status, throw)
    moved, status = _predict(replaced(model, prior=belief), method, as_step(step), key)
    return checked(moved, status, throw)


def update(
    model: Model,
    belief: AbstractBelief,
    y: Any,
    method: AbstractMethod | None = None,
    *,
    step: Step | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> tuple[AbstractBelief, Diagnostics]:
    """Condition a belief on one row's reading. Other arguments are `predict`'s.

    A model's `cross_cov` applies, so the belief should then come from `predict`.

    Args:
        y: The reading, with NaN for missing elements, or None if all are; a dict for named sensors.
    """
    _check(model, belief)
    ys, votes = {}, []
    for name, given in Model._by_name(model, y, "y").items():
        if given is None:
            ys[name] = None
            continue
        label = model._entry("y", name)
        reading = as_numbers(given, label)
        if reading.ndim > 1:
            raise ValueError(f"{label} must be one reading, a vector; got shape {reading.shape}.")
        ys[name] = reading if reading.ndim else reading.reshape(1)
        check_readings(ys[name], model._sensors[name].space, label, True)
        votes.append(given)
    dtype = belief_dtype(belief, *votes)
    result = _update(replaced(model, prior=belief), method, as_step(step), key, ys, dtype)
    return checked(result, result[1].status, throw)


def check_belief(belief: Any) -> None:
    check_type(belief, AbstractBelief, "belief", "a belief such as a Gaussian or a filter's final")


def _check(model: Model, belief: Any) -> None:
    """Equinox takes long to bind a method, so all other checks wait for the one trace."""
    check_model(model)
    check_belief(belief)


def as_step(step: Step | None) -> Step:
    """A step whose numbers are arrays of fixed dtypes, so that new values compile nothing."""
    check_type(step, Step | None, "step", "a kalmax.Step")
    t, dt, u, k = step or Step()
    t, dt = _as_seconds(t, "step.t"), _as_seconds(dt, "step.dt")
    if not is_traced(dt) and not 0 <= dt < np.inf:
        raise ValueError(f"step.dt must be finite and not negative; got {dt}.")
    return Step(
        t, dt, None if u is None else as_inputs(u), k if isinstance(k, jax.Array) else np.int32(k)
    )


def _as_seconds(value: Any, name: str) -> Any:
    if isinstance(value, jax.Array):
        return value
    return np.float64(value if type(value) in (float, int) else as_numbers(value, name))


def settled_step(step: Step, dtype: Any) -> Step:
    """A step from `as_step`, in the dtypes that a run in this precision gives it."""
    t = step.t if jnp.issubdtype(step.t.dtype, jnp.floating) else step.t.astype(dtype)
    return Step(t, step.dt.astype(dtype), step.u, step.k.astype(jnp.int32))


def _begin(model: Model, method: Any, step: Step, key: Any, dtype: Any) -> tuple[Any, ...]:
    """The model, method, belief and row as a method takes them, and any fault in them."""
    method, key = choose_method(model, model.prior, method, key)
    if found := per_row_values((model, method)):
        raise ValueError(
            f"predict and update see one row, so they cannot use the PerRow at "
            f"model{next(iter(found))[3:]}. Use a function of the step instead."
        )
    model, method = resolve((model, method))
    belief, belief_code = checked_belief(model, model.prior, dtype)
    (model, method), noise_code = prepared((model, method), dtype, None)
    belief, start_code = method._start(model, belief, start_key(key))
    step = settled_step(step, dtype)
    clock_code = unless(jnp.isfinite(step.dt) & (step.dt >= 0), Cause.TIMES)
    code = first_of(belief_code, noise_code, start_code, clock_code)
    return model, method, belief, Row(step, row_key(key, step.k), True, True), code


@compiled
def _start(model: Model, method: Any, key: Any) -> tuple[Any, Status]:
    method, key = choose_method(model, model.prior, method, key)
    model, method = resolve((model, method))
    belief, code = checked_belief(model, model.prior, belief_dtype(model.prior))
    belief, own_code = method._start(model, belief, start_key(key))
    status = Status._of(first_of(code, own_code))
    return poisoned(belief, status.code), status


@compiled
def _predict(model: Model, method: Any, step: Step, key: Any) -> tuple[Any, Status]:
    model, method, belief, row, code = _begin(model, method, step, key, belief_dtype(model.prior))
    belief, own_code = method._predict(model, belief, row)
    status = Status._of(first_of(code, own_code), step.k)
    return poisoned(belief, status.code), status


@compiled
def _update(
    model: Model, method: Any, step: Step, key: Any, ys: Any, dtype: Any
) -> tuple[Any, Diagnostics]:
    model, method, belief, row, code = _begin(model, method, step, key, dtype)

    def reading(name: str) -> Any:
        if ys[name] is not None:
            return ys[name].astype(dtype)
        return jnp.full(model._channels(row.step, belief.mean)[name].size, jnp.nan, dtype)

    outcome = method._update(model, belief, {name: reading(name) for name in ys}, row)
    status = Status._of(first_of(code, outcome.code), step.k)
    belief, log_likelihood = poisoned((outcome.belief, outcome.log_likelihood), status.code)
    return belief, Diagnostics(
        status, outcome.reports, outcome.extras, model._named, log_likelihood
    )

"""One row at a time, as pure functions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._checks.arrays import as_numbers, check_type
from .._distributions.belief import AbstractBelief
from .._distributions.particles import Particles
from .._engine.compiled import compiled
from .._engine.method import AbstractMethod, algorithm_of
from .._engine.results import AnyBelief, Diagnostics
from .._engine.row import RowModel
from .._engine.run import belief_dtype, checked_belief, row_key, start_key
from .._engine.timeline import as_inputs
from .._failures.causes import Cause, flags_for
from .._failures.status import (
    Code,
    Status,
    fail_unless,
    first_failure,
    nan_if_failed,
    raise_if_failed,
    status_of,
    with_flags,
)
from .._jax.trees import is_traced, replaced
from .._markers.markers import resolve
from .._model.model import Model, Readings, has_named_sensors, prepared
from .._model.values import Step, per_row_values
from .arguments import check_start, choose_method, one_row


def predict(
    model: Model,
    belief: AbstractBelief,
    method: AbstractMethod | None = None,
    *,
    step: Step | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> AnyBelief:
    """Move a belief one row on: the time update.

    Args:
        model: As in `filter`, but with no `PerRow`. Its prior is not used.
        belief: The belief at the row before.
        method: As in `filter`.
        step: The row being moved into; by default `Step(t=0, dt=1, u=None, k=0)`. Dynamics in
            continuous time need it.
        key: For a random method, which folds `step.k` into it. Change one of them at each row, or every
            row draws the same noise.
        throw: Whether a numerical failure raises. If not, it gives a belief of NaN.

    Returns:
        The predicted belief, in the method's own form.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> belief = kx.predict(model, kx.Gaussian(5, 3))
        >>> print(belief.mean.round(2), belief.cov.round(2))
        [5.] [[4.]]
    """
    check_start(model, belief)
    if step is None and model.dynamics.continuous:
        raise ValueError(
            f"{type(model.dynamics).__name__} runs in continuous time, so predict needs "
            "step=kalmax.Step(t, dt)."
        )
    # A loop's first belief is converted apart, so that its step compiles once.
    if isinstance(method, AbstractMethod) and not algorithm_of(method).holds(belief):
        belief, status = _start(replaced(model, prior=belief), method, key)
        belief = raise_if_failed(belief, status, throw)
    moved, status = _predict(replaced(model, prior=belief), method, as_step(step), key)
    return raise_if_failed(moved, status, throw)


def update(
    model: Model,
    belief: AbstractBelief,
    y: Readings | None,
    method: AbstractMethod | None = None,
    *,
    step: Step | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> tuple[AnyBelief, Diagnostics]:
    """Condition a belief on one row's reading: the measurement update.

    A model's `cross_cov` applies, so the belief should then come from `predict`.

    Args:
        model: As in `predict`.
        belief: The belief at this row, ahead of its reading.
        y: The reading, with NaN for missing elements, or None if all are; a dict for named sensors.
        method: As in `filter`.
        step: The row of the reading, as in `predict`.
        key: As in `predict`.
        throw: As in `predict`.

    Returns:
        The posterior belief, in the method's own form, and how the reading compared with its prediction.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
        >>> belief, diagnostics = kx.update(model, model.prior, 2.0)
        >>> print(belief.mean.round(2), belief.cov.round(2), diagnostics.nis.round(2))
        [1.] [[0.5]] 2.0
    """
    check_start(model, belief)
    ys, dtype = one_row(model, belief, y)
    result = _update(replaced(model, prior=belief), method, as_step(step), key, ys, dtype)
    return raise_if_failed(result, result[1].status, throw)


def as_step(step: Step | None) -> Step:
    """A step whose numbers are arrays of fixed dtypes, so that new values compile nothing."""
    check_type(step, Step | None, "step", "a kalmax.Step")
    t, dt, u, k = step or Step()
    t, dt = _as_seconds(t, "step.t"), _as_seconds(dt, "step.dt")
    if not is_traced(dt) and not 0 <= dt < np.inf:
        raise ValueError(f"step.dt must be finite and not negative; got {dt}.")
    k = k if isinstance(k, jax.Array) else np.int32(k)
    return Step(t, dt, None if u is None else as_inputs(u, one_row=True), k)


def _as_seconds(value: Any, name: str) -> Any:
    if isinstance(value, jax.Array):
        return value
    return np.float64(value if type(value) in (float, int) else as_numbers(value, name))


def settled_step(step: Step, dtype: Any) -> Step:
    """A step from `as_step`, in the dtypes that a run in this precision gives it."""
    t = step.t if jnp.issubdtype(step.t.dtype, jnp.floating) else step.t.astype(dtype)
    return Step(t, step.dt.astype(dtype), step.u, step.k.astype(jnp.int32))


def _begin(
    model: Model, given: AbstractMethod | None, step: Step, key: Any, dtype: Any
) -> tuple[Any, RowModel, Code]:
    """The belief and the row as an algorithm takes them, and any fault in them."""
    method, key = choose_method(model, model.prior, given, key)
    if found := per_row_values((model, method)):
        raise ValueError(
            f"predict and update see one row, so they cannot use the PerRow at "
            f"model{next(iter(found))[3:]}. Use a function of the step instead."
        )
    model, method = resolve((model, method))
    belief, belief_code = checked_belief(model, model.prior, dtype)
    (model, method), noise_code = prepared((model, method), dtype, None)
    belief, start_code = algorithm_of(method).start(model, belief, start_key(key))
    step = settled_step(step, dtype)
    clock_code = fail_unless(jnp.isfinite(step.dt) & (step.dt >= 0), Cause.TIMES)
    code = first_failure(belief_code, noise_code, start_code, clock_code)
    algorithm, key = algorithm_of(method), row_key(key, step.k)
    return belief, RowModel(step.k, model, algorithm, {}, step, key, True, True), code


@compiled
def _start(model: Model, given: AbstractMethod | None, key: Any) -> tuple[Any, Status]:
    method, key = choose_method(model, model.prior, given, key)
    model, method = resolve((model, method))
    belief, code = checked_belief(model, model.prior, belief_dtype(model.prior))
    belief, own_code = algorithm_of(method).start(model, belief, start_key(key))
    status = status_of(first_failure(code, own_code))
    return nan_if_failed(belief, status.code), status


@compiled
def _predict(
    model: Model, given: AbstractMethod | None, step: Step, key: Any
) -> tuple[Any, Status]:
    belief, row, code = _begin(model, given, step, key, belief_dtype(model.prior))
    belief, own_code = row.algorithm.predict(belief, row)
    status = status_of(first_failure(code, own_code), step.k)
    return nan_if_failed(belief, status.code), status


@compiled
def _update(
    model: Model, given: AbstractMethod | None, step: Step, key: Any, ys: Any, dtype: Any
) -> tuple[Any, Diagnostics]:
    belief, row, code = _begin(model, given, step, key, dtype)
    if isinstance(belief, Particles) and not isinstance(model.prior, Particles):
        row = row._replace(moved=False)  # These points were drawn just now, as at a filter's row 0.

    def reading(name: str) -> Any:
        if ys[name] is not None:
            return ys[name].astype(dtype)
        return jnp.full(row.sensors(belief.mean)[name].size, jnp.nan, dtype)

    result = row.algorithm.update(belief, row._replace(ys={name: reading(name) for name in ys}))
    status = status_of(first_failure(code, result.code), step.k)
    status = with_flags(status, flags_for(dtype == jnp.float64, row.algorithm.factored))
    belief, log_likelihood = nan_if_failed((result.belief, result.log_likelihood), status.code)
    named = has_named_sensors(model)
    return belief, Diagnostics(status, result.reports, result.extras, named, log_likelihood)

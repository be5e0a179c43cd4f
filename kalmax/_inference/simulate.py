"""Draws of states and readings from a model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._checks.arrays import as_key
from .._data.stamps import Time
from .._data.times import TimesLike
from .._distributions.belief import draw, draw_from
from .._engine.compiled import compiled
from .._engine.row import RowModel
from .._engine.run import Run, belief_dtype, start_key
from .._engine.timeline import Timeline, count_rows
from .._failures.causes import Cause
from .._failures.status import (
    AbstractResult,
    Code,
    Status,
    fail_unless,
    first_failure,
    nan_if_failed,
    raise_if_failed,
    with_failure,
)
from .._jax.trees import replaced, run_if, tree_full
from .._kalman.nominal import moved_from
from .._linalg import all_finite, matmul, whitener
from .._model.correlations import are_compatible
from .._model.dynamics import draw_transition
from .._model.joint import joint_sensor, tied_sensors
from .._model.model import (
    Model,
    PerSensor,
    as_given,
    require_model,
    sensor_label,
    sensors_of,
    state_space,
)
from .._model.noisy_function import NoisyFunction
from .._model.sensors import infinite_variances, raw_sensor_function
from .._model.values import Inputs
from .._spaces.spaces import is_flat
from .arguments import warn_of_mistakes


class Simulation(AbstractResult):
    """One draw from a model.

    Attributes:
        states: The true state at each row.
        measurements: Each row's reading; a dict for named sensors. NaN where a variance is infinite.
    """

    states: Float[Array, "*batch T size"]
    measurements: PerSensor


def simulate(
    key: PRNGKeyArray,
    model: Model,
    *,
    steps: int | None = None,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] = 0,
    throw: bool = True,
) -> Simulation:
    """Draw a path from the prior and the dynamics, and every sensor's reading at every row.

    Args:
        key: A `jax.random.key`.
        model: As in `filter`.
        steps: The number of rows; `times` or `inputs` may stand in for it.
        times: As in `filter`.
        inputs: As in `filter`.
        t0: As in `filter`.
        k0: As in `filter`.
        throw: As in `filter`.

    Returns:
        The true `states`, and the `measurements`, which `filter` takes as its `ys`.

    Examples:
        >>> import jax
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> truth = kx.simulate(jax.random.key(0), model, steps=10)
        >>> print(truth.states.shape, truth.measurements.shape)
        (10, 1) (10, 1)
    """
    require_model(model)
    timeline = Timeline(count_rows(steps, times, inputs), times, inputs, t0, k0)
    run = simulation_run(model, timeline, as_key(key))
    warn_of_mistakes(run, inputs=inputs)
    result = run_simulation(run)
    return raise_if_failed(result, result.status, throw)


def simulation_run(model: Model, timeline: Timeline, key: PRNGKeyArray) -> Run:
    """A run with no method and no readings."""
    return Run(model, None, {}, timeline, key, False, belief_dtype(model.prior))


@compiled
def run_simulation(run: Run) -> Simulation:
    def body(x: Array, row: RowModel, _: None) -> tuple[Array, Code, Any]:
        x, ys, code = simulate_row(x, row)
        return x, code, (x, ys)

    run, status = prepared_to_draw(run)
    _, status, (states, ys) = run.sweep(body, *first_state(run, status), name="simulation")
    return Simulation(status, states, as_given(run.model, ys))


def prepared_to_draw(run: Run) -> tuple[Run, Status]:
    """`prepare`, with draws independent of those of a random method that has the same key."""
    assert run.key is not None
    return replaced(run, key=jax.random.fold_in(run.key, 2)).prepare()


def first_state(run: Run, status: Status) -> tuple[Array, Status]:
    """A draw from the prior of a prepared run."""
    key: Any = start_key(run.key)
    x = draw_from(run.model.prior, key, state_space(run.model))
    status = with_failure(status, fail_unless(all_finite(x), Cause.UNDETERMINED))
    return nan_if_failed(x, status.code), status


def simulate_row(before: Array, row: RowModel) -> tuple[Array, dict[str, Array], Code]:
    """The state at this row, and its readings."""
    model, step, space = row.model, row.step, row.space
    assert row.key is not None
    move_key, *others = jax.random.split(row.key, 1 + len(sensors_of(model)))

    def move() -> tuple[Array, Array]:
        x, code = draw_transition(model.dynamics, move_key, before, step, space)
        return x, jnp.asarray(first_failure(code, fail_unless(all_finite(x), Cause.PREDICTION)))

    x, code = run_if(row.moved, move, lambda shapes: (before, tree_full(shapes[1], 0)))
    functions = {
        name: raw_sensor_function(sensor, sensor_label(model, name), step, x, space)
        for name, sensor in sensors_of(model).items()
    }
    code = first_failure(code, *(function.code for function in functions.values()))
    tied = {name: functions[name] for name in tied_sensors(model)}
    keys, noises = dict(zip(functions, others, strict=True)), {}
    if tied:
        noises, own = _correlated_noise(keys[next(iter(tied))], before, x, tied, row)
        code = first_failure(code, own, fail_unless(all_finite(*noises.values()), Cause.CROSS_COV))
    ys = {
        name: f.target.add(f.noiseless(x), noises[name]) if name in tied else f.draw(keys[name], x)
        for name, f in functions.items()
    }
    code = first_failure(code, fail_unless(all_finite(*ys.values()), Cause.SENSOR))
    for name, function in functions.items():
        infinite, own = infinite_variances(function)
        code = first_failure(code, own)
        if infinite is not None:
            gaps = infinite if is_flat(function.target) else infinite.any()
            ys[name] = jnp.where(gaps, jnp.nan, ys[name])
    return x, ys, code


def _correlated_noise(
    key: PRNGKeyArray, before: Array, x: Array, functions: dict[str, NoisyFunction], row: RowModel
) -> tuple[dict[str, Array], Code]:
    """These sensors' noises together, given the process noise that has just entered the state."""
    model, space, step = row.model, row.space, row.step
    if any(f.added is None or (f.law and not f.law.gaussian) for f in functions.values()):
        raise ValueError(
            "To simulate a sensor's noise that is tied to the process noise, it must be additive and "
            "Gaussian. A covariance alone does not say how other noises are tied together."
        )
    sizes = [function.tangent_size for function in functions.values()]
    masks = zip((infinite_variances(f)[0] for f in functions.values()), sizes, strict=True)
    finite = jnp.concatenate([jnp.ones(m, bool) if mask is None else ~mask for mask, m in masks])
    joint, C = joint_sensor(model, functions, step, x, finite)
    R = joint.added
    assert R is not None

    def explained() -> tuple[Array, Array]:
        expected, _, Q, _ = moved_from(model.dynamics, before, step, space)
        assert C is not None
        W = whitener(Q)
        shared = matmul(W, C).T
        w = space.subtract(x, expected)
        possible = are_compatible(Q, C, R.matrix())
        return jnp.where(possible, matmul(shared, matmul(W, w)), jnp.nan), shared

    if C is None:
        noise = draw(key, R)
    else:
        mean, shared = run_if(row.moved, explained, lambda shapes: tree_full(shapes, 0))
        noise = mean + draw(key, R.minus(shared))
    return dict(zip(functions, jnp.split(noise, np.cumsum(sizes)[:-1]), strict=True)), joint.code

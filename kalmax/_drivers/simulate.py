"""Draws of states and readings from a model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import Spread, all_finite, matmul, whitener
from .._methods.nominal import are_compatible, moved_from
from .._model.arrays import as_key
from .._model.beliefs import draw
from .._model.causes import Cause
from .._model.channel import Channel
from .._model.compiled import compiled
from .._model.model import Model, check_model
from .._model.sensors import drowned_in
from .._model.status import AbstractResult, Code, Status, checked, first_of, poisoned, unless
from .._model.trees import filled, when
from .run import Here, Run, belief_dtype, start_key
from .timeline import Timeline, count_rows


class Simulation(AbstractResult):
    """One draw from a model.

    Attributes:
        states: The true state at each row.
        measurements: Each row's reading; a dict for named sensors. NaN where a variance is infinite.
    """

    states: Float[Array, "*batch T size"]
    measurements: Float[Array, "*batch T size_y"] | dict[str, Array]


def simulate(
    key: PRNGKeyArray,
    model: Model,
    *,
    steps: int | None = None,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    throw: bool = True,
) -> Simulation:
    """Draw a path from the prior and the dynamics, and every sensor's reading at every row.

    Args:
        steps: The number of rows; `times` may stand in for it. Other arguments are `filter`'s.
    """
    check_model(model)
    timeline = Timeline(count_rows(steps, times), times, inputs, t0, k0)
    result = run_simulation(simulation_run(model, timeline, as_key(key)))
    return checked(result, result.status, throw)


def simulation_run(model: Model, timeline: Timeline, key: PRNGKeyArray) -> Run:
    """A run whose draws are independent of those of a random method that has the same key."""
    return Run(
        model, None, {}, timeline, jax.random.fold_in(key, 2), False, belief_dtype(model.prior)
    )


@compiled
def run_simulation(run: Run) -> Simulation:
    def body(x: Array, here: Here, _: None) -> tuple[Array, Code, Any]:
        x, ys, code = simulate_row(x, here)
        return x, code, (x, ys)

    run, status = run.prepare()
    _, status, (states, ys) = run.sweep(body, *first_state(run, status))
    return Simulation(status, states, run.model._as_given(ys))


def first_state(run: Run, status: Status) -> tuple[Array, Status]:
    """A draw from the prior of a prepared run."""
    key: Any = start_key(run.key)
    x = run.model.prior._draw(key, run.model._space)
    status = status._then(unless(all_finite(x), Cause.UNDETERMINED))
    return poisoned(x, status.code), status


def simulate_row(before: Array, here: Here) -> tuple[Array, dict[str, Array], Code]:
    """The state at this row, and its readings."""
    model, step = here.model, here.row.step
    assert here.row.key is not None
    move_key, *keys = jax.random.split(here.row.key, 1 + len(model._sensors))

    def move() -> tuple[Array, Array]:
        x, code = model.dynamics._draw(move_key, before, step, model._space)
        return x, jnp.asarray(first_of(code, unless(all_finite(x), Cause.PREDICTION)))

    x, code = when(here.row.moved, move, lambda shapes: (before, filled(shapes[1], 0)))
    channels = {
        name: sensor._sent(model._label(name), step, x, model._space)
        for name, sensor in model._sensors.items()
    }
    code = first_of(code, *(channel.code for channel in channels.values()))
    if model.cross_cov is None:
        ys = {name: c.draw(key, x) for key, (name, c) in zip(keys, channels.items(), strict=True)}
    else:
        noises = _correlated_noise(keys[0], before, x, channels, here)
        pairs = zip(noises, channels.items(), strict=True)
        ys = {name: c.target.add(c.noiseless(x), v) for v, (name, c) in pairs}
        code = first_of(code, unless(all_finite(*noises), Cause.CROSS_COV))
    code = first_of(code, unless(all_finite(*ys.values()), Cause.SENSOR))
    for name, channel in channels.items():
        drowned, own = drowned_in(channel)
        code = first_of(code, own)
        if drowned is not None:
            gaps = drowned if channel.target._is_flat() else drowned.any()
            ys[name] = jnp.where(gaps, jnp.nan, ys[name])
    return x, ys, code


def _correlated_noise(
    key: PRNGKeyArray, before: Array, x: Array, channels: dict[str, Channel], here: Here
) -> list[Array]:
    """Each sensor's noise, given the process noise that has just entered the state."""
    model, space, step = here.model, here.model._space, here.row.step
    added = [channel.added for channel in channels.values() if channel.added is not None]
    if len(added) < len(channels) or any(c.noise and c.noise.law for c in channels.values()):
        raise ValueError(
            "To simulate with cross_cov, every sensor's noise must be additive and Gaussian."
        )

    def explained() -> tuple[Array, Array]:
        expected, _, Q, _ = moved_from(model.dynamics, before, step, space)
        W, C = whitener(Q), model._cross_cov(step, x, channels.values())
        shared = matmul(W, C).T
        w = space.subtract(x, expected)
        possible = are_compatible(Q, C, Spread.stack(added).cov())
        return jnp.where(possible, matmul(shared, matmul(W, w)), jnp.nan), shared

    mean, shared = when(here.row.moved, explained, lambda shapes: filled(shapes, 0))
    noise = mean + draw(key, Spread.stack(added).minus(shared))
    return jnp.split(noise, np.cumsum([spread.size for spread in added])[:-1])

"""The numbers of a self-test: some rows, what XLA makes of them, and how far round-off moves that."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import as_numbers, noting
from .._base.causes import Cause
from .._base.frames import by_position, in_order
from .._base.status import NumericalError
from .._compiler import backend
from .._distributions.gaussian import gaussian
from .._engine.timeline import as_inputs, as_readings, check_length
from .._inference.simulate import simulate
from .._jax.trees import replaced
from .._live.layout import Slot, by_path
from .._model.model import Model, by_sensor
from .firmware import Fields, Firmware

_ROWS, _DT = 8, 1 / 64
# Runs whose states are nudged at every row show how much round-off can grow.
_NUDGED, _MARGIN, _ULPS = 8, 16, 256
_OWN_ROWS = "Pass self_test=(ys, times, inputs) with rows of your own, or self_test=False."


class Rows(NamedTuple):
    """What a step takes, for each row."""

    t: Float[np.ndarray, " T"]
    u: Float[np.ndarray, "T u"]
    y: Float[np.ndarray, "T y"]


def simulated_rows(model: Model, firmware: Firmware, example: Any) -> Rows:
    """From the prior's mean, with the example's inputs. One row is silent, and one lacks a sensor."""
    first, n = firmware.initial, math.isqrt(firmware.initial.cov.size)
    times = first.t + _DT * np.arange(1, _ROWS + 1)
    inputs = jax.tree.map(lambda x: np.stack([x] * _ROWS), as_inputs(example, one_row=True))
    start = gaussian(jnp.nan_to_num(first.mean), jnp.zeros((n, n), first.mean.dtype))
    t0 = float(first.t) if firmware.leads else None
    truth = replaced(model, prior=start)
    with backend("xla"), noting(f"This came from simulating the self-test's rows. {_OWN_ROWS}"):
        drawn = simulate(jax.random.key(0), truth, times=times, inputs=inputs, t0=t0, throw=False)
    if code := int(drawn.status.code):
        raise NumericalError(
            f"The self-test's rows could not be simulated: {Cause(code).advice} {_OWN_ROWS}"
        )
    rows = _flat_rows(
        firmware, by_sensor(model, drawn.measurements, "ys"), times, by_position(inputs)
    )
    rows.y[2] = np.nan
    rows.y[4, firmware.function.readings[0].span] = np.nan
    return rows


def given_rows(model: Model, firmware: Firmware, ys: Any, times: Any, inputs: Any) -> Rows:
    with noting("This is about the rows in self_test=(ys, times, inputs)."):
        slots = {slot.name: slot.columns for slot in firmware.function.inputs}
        inputs = jax.tree.map_with_path(
            lambda path, u: in_order(u, slots.get(jax.tree_util.keystr(path)), "inputs"), inputs
        )
        readings, inputs = as_readings(model, ys, missing=True), by_position(as_inputs(inputs))
        count = len(next(iter(readings.values())))
        times = np.asarray(as_numbers(np.arange(count) if times is None else times, "times"), float)
        if times.shape != (count,):
            raise ValueError(f"times must have shape ({count},), like ys; got {times.shape}.")
        if (structure := jax.tree.structure(inputs)) != firmware.function.input_structure:
            raise ValueError(f"The rows' inputs must be built like the example; got {structure}.")
        return _flat_rows(firmware, readings, times, inputs)


def _flat_rows(firmware: Firmware, ys: dict[str, Any], times: np.ndarray, inputs: Any) -> Rows:
    function = firmware.function

    def flat(arrays: dict[str, Any], slots: tuple[Slot, ...], what: str) -> np.ndarray:
        table = np.zeros((len(times), sum(slot.size for slot in slots)), function.dtype)
        for slot in slots:
            array, label = np.asarray(arrays[slot.name]), f"{what} {slot.name}".strip()
            check_length(array, len(times), label)
            if array.shape[1:] != slot.shape:
                raise ValueError(
                    f"A row of {label} must have shape {slot.shape}; got {array.shape[1:]}."
                )
            table[:, slot.span] = array.reshape(len(times), -1)
        return table

    u = flat(by_path(inputs), function.inputs, "inputs")
    return Rows(times, u, flat(ys, function.readings, "ys"))


def rehearsed(firmware: Firmware, rows: Rows) -> tuple[Float[np.ndarray, "T k"], ...]:
    """Each row's mean, variances and log-likelihood, and how far from them a right answer may lie."""
    rng, eps = np.random.default_rng(0), np.finfo(firmware.function.dtype).eps
    step = jax.jit(firmware.step)

    def nudged(x: Array) -> np.ndarray:
        return np.asarray(x) * (1 + eps * rng.integers(-2, 3, x.shape)).astype(x.dtype)

    def run(noisy: bool) -> np.ndarray:
        fields, seen = firmware.initial, []
        for k, (t, u, y) in enumerate(zip(*rows, strict=True)):
            if noisy:
                state = {x: nudged(getattr(fields, x)) for x in (*firmware.held, "reals")}
                fields, y = fields._replace(**state), nudged(y)
            fields, code = step(fields, t, u, y)
            if code and not noisy:
                advice = Cause(int(code)).advice
                raise NumericalError(f"The self-test fails at row {k}: {advice} {_OWN_ROWS}")
            seen.append(np.where(code, np.nan, _checked(fields)))
        return np.array(seen)

    with jax.enable_x64(True), np.errstate(invalid="ignore"):
        expected = run(noisy=False)
        spread = np.fmax.reduce([abs(run(noisy=True) - expected) for _ in range(_NUDGED)])
    size = firmware.initial.mean.size
    scale = np.nan_to_num(abs(expected), posinf=0)
    # An element near zero may be a sum of terms as large as a deviation.
    scale[:, :size] += np.sqrt(scale[:, size:-1].min(axis=1, keepdims=True))
    scale[:, -1] += 1
    slack = _MARGIN * np.nan_to_num(spread, posinf=0) + _ULPS * eps * scale
    return expected, slack.astype(expected.dtype)


def _checked(fields: Fields) -> np.ndarray:
    variances = np.asarray(fields.cov)[:: math.isqrt(fields.cov.size) + 1]
    return np.hstack([fields.mean, variances, fields.row_log_likelihood])

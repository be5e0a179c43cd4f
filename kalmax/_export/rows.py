"""The log that a self-test runs through: simulated, or the user's own."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._checks.arrays import as_numbers, noting
from .._compiler import backend
from .._data.frames import by_position, in_order
from .._distributions.gaussian import gaussian
from .._engine.timeline import as_inputs, as_readings, check_length
from .._failures.causes import advice_for
from .._failures.status import NumericalError
from .._inference.simulate import simulate
from .._jax.trees import replaced
from .._live.layout import Slot, by_path
from .._model.model import Model, by_sensor
from .._model.values import Inputs
from .firmware import Firmware

_ROWS = 8
_ROWS_LIKE_THE_EXAMPLE = 3
_DT = 1 / 64
OWN_ROWS = "Pass self_test=(ys, times, inputs) with rows of your own, or self_test=False."


class Row(NamedTuple):
    """What a step takes."""

    t: float
    u: Float[np.ndarray, " u"]
    y: Float[np.ndarray, " y"]


def simulated_rows(model: Model, firmware: Firmware, example: Inputs, varied: bool) -> list[Row]:
    """From the prior's mean, with the example's inputs. One row is silent, and one lacks a sensor.

    If `varied`, later rows have other real inputs: an example of zeros would hide what they multiply.
    """
    first = firmware.initial
    n = math.isqrt(first.cov.size)
    times = first.t + _DT * np.arange(1, _ROWS + 1)
    rng = np.random.default_rng(0)

    def column(value: np.ndarray) -> np.ndarray:
        values = np.stack([value] * _ROWS)
        if varied and values.dtype.kind == "f":
            later = values[_ROWS_LIKE_THE_EXAMPLE:]
            later += np.where(later == 0, 1, later / 4) * rng.uniform(0.25, 1, later.shape)
        return values

    inputs = jax.tree.map(column, as_inputs(example, one_row=True))
    start = gaussian(jnp.nan_to_num(first.mean), jnp.zeros((n, n), first.mean.dtype))
    t0 = float(first.t) if firmware.leads else None
    truth = replaced(model, prior=start)
    # A function is given its inputs in the precision that the C has.
    inputs = jax.tree.map(
        lambda x: x.astype(first.mean.dtype) if x.dtype.kind == "f" else x, inputs
    )
    with backend("xla"), noting(f"This came from simulating the self-test's rows. {OWN_ROWS}"):
        drawn = simulate(jax.random.key(0), truth, times=times, inputs=inputs, t0=t0, throw=False)
    if code := int(drawn.status.code):
        raise NumericalError(
            f"The self-test's rows could not be simulated: {advice_for(code)} {OWN_ROWS}"
        )
    rows = _flat_rows(
        firmware, by_sensor(model, drawn.measurements, "ys"), times, by_position(inputs)
    )
    rows[2].y[:] = np.nan
    rows[4].y[firmware.function.readings[0].span] = np.nan
    return rows


def given_rows(model: Model, firmware: Firmware, ys: Any, times: Any, inputs: Any) -> list[Row]:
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


def _flat_rows(firmware: Firmware, ys: dict[str, Any], times: np.ndarray, inputs: Any) -> list[Row]:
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
    return list(map(Row, times.tolist(), u, flat(ys, function.readings, "ys")))

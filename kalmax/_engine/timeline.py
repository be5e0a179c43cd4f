"""Rows: their times, inputs and readings, checked once and then handed out one at a time."""

import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks.arrays import AnyArray, as_floats, as_numbers, as_signed, check_count
from .._data.clock import ROWS, Clock
from .._data.frames import as_input, numeric_columns
from .._data.pandas_indexes import warn_if_reordered
from .._data.times import Times, has_lead, times_of, with_lead
from .._failures.causes import Cause
from .._failures.status import Status, fail_unless, status_of
from .._jax.host import on_host
from .._jax.trees import is_traced, replaced
from .._model.model import Model, by_sensor, entry_label, sensors_of
from .._model.values import Step
from .._spaces.spaces import as_space, check_point_size, check_points

MAX_STEPS = 100_000_000


class Timeline(eqx.Module):
    """Everything that a `Step` is made from. Of `ys`, it only checks the order of pandas labels."""

    times: Times | None
    inputs: PyTree
    k0: Int[Array, ""]
    lead: Float[Array, ""] | None  # without times: the step from t0 to row 0
    length: int = eqx.field(static=True)

    def __init__(
        self, length: int, times: Any, inputs: Any, t0: Any, k0: Any, ys: Any = None
    ) -> None:
        if "pandas" in sys.modules:
            warn_if_reordered(ys=ys, inputs=inputs, times=times)
        self.length, self.k0, self.lead = length, _as_row_number(k0, length), None
        self.inputs = as_inputs(inputs)
        for path, leaf in jax.tree.leaves_with_path(self.inputs):
            check_length(leaf, length, f"inputs{jax.tree_util.keystr(path)}")
        if times is None:
            self.times = None
            self.lead = None if t0 is None else _lead(t0, self.k0)
            return
        if not isinstance(times, Times):
            self.times = Times(times, t0=t0)
        else:
            self.times = times if t0 is None else with_lead(times, t0)
        check_length(self.times.t, length, "times")

    @property
    def leads(self) -> bool:
        """Whether a transition leads from the prior to row 0."""
        return self.lead is not None if self.times is None else has_lead(self.times)

    @property
    def status(self) -> Status:
        if self.times is not None:
            return self.times.status
        return status_of(0 if self.lead is None else fail_unless(self.lead >= 0, Cause.TIMES), 0)

    def clock(self, dtype: Any) -> Clock:
        """What a result keeps of these rows."""
        if self.times is not None:
            return Clock.of_times(self.k0, self.leads, self.times, dtype)
        lead = jnp.asarray(0 if self.lead is None else self.lead, dtype)
        return Clock.of_rows(self.k0, self.leads, lead, self.length)

    def on(self, clock: Clock) -> "Timeline":
        """With the times and steps that a result kept, as though a transition led to row 0."""
        if clock.is_surely(ROWS):
            return replaced(self, times=None, lead=clock.lead)
        t = clock.t
        if is_traced(clock.kind):  # Rows without times follow their numbers, which may be new.
            t = jnp.where(clock.kind == ROWS, t + (self.k0 - clock.k0), t)
        return replaced(self, times=times_of(t, clock.dt, clock.status, clock.ends))

    def columns(self) -> PyTree:
        """What `step` needs a row of."""
        return None if self.times is None else (self.times.t, self.times.dt), self.inputs

    def usual_dt(self, dtype: Any) -> Float[Array, ""] | None:
        """The step of evenly spaced rows."""
        return None if self.times is None else self.times.dt[-1].astype(dtype)

    def step(self, index: Int[Array, ""], row: PyTree, dtype: Any) -> Step:
        clock, u = row
        k = self.k0 + index
        if clock is None:
            first = 0 if self.lead is None else self.lead.astype(dtype)
            return Step(k.astype(dtype), jnp.where(index == 0, first, 1).astype(dtype), u, k)
        return Step(clock[0], clock[1].astype(dtype), u, k)


def _as_row_number(k0: Any, length: int) -> Array:
    number = on_host(as_numbers(k0, "k0"))
    if number.ndim or not jnp.issubdtype(number.dtype, jnp.integer):
        raise TypeError(f"k0 must be one integer; got {k0!r}.")
    if not is_traced(number):
        check_count(int(number), "k0", least=-(2**31), most=2**31 - length)
    return number.astype(np.int32)  # pyright: ignore


def _lead(t0: Any, k0: Any) -> Array:
    t0 = as_signed(as_numbers(t0, "Without times, t0"), "t0")
    if t0.ndim:
        raise ValueError(f"t0 must be one time; got shape {t0.shape}.")
    if not is_traced((t0, k0)) and not 0 <= np.asarray(k0) - np.asarray(t0) < np.inf:
        raise ValueError(
            f"Without times, row 0 is at time k0={k0}; t0 must not be later; got {t0}."
        )
    return as_floats(k0.astype(t0.dtype) - t0, "t0")


def count_rows(steps: int | None, times: Any, inputs: Any = None) -> int:
    """The number of rows of a verb that has no `ys`."""
    if steps is not None:
        return check_count(steps, "steps", most=MAX_STEPS)
    if times is not None:
        shape = np.shape(times.t if isinstance(times, Times) else times)
        return shape[0] if shape else 1
    lengths = [len(leaf) for leaf in jax.tree.leaves(as_inputs(inputs)) if leaf.ndim]
    if not lengths:
        raise ValueError("Give steps= or times=, to say how many rows there are.")
    return check_count(lengths[0], "The number of rows in inputs")


def check_length(array: AnyArray, length: int, name: str) -> None:
    if array.shape[:1] != (length,):
        raise ValueError(
            f"{name} must have {length} rows, like the run; got shape {array.shape}. Rows lie along "
            "the first axis, of ys too."
        )


def _is_array_like(node: Any) -> bool:
    """A list of numbers is one array. Tuples, dicts and lists of arrays are pytrees."""
    return isinstance(node, list) and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(node))


def as_inputs(inputs: Any, one_row: bool = False) -> PyTree:
    """A pytree of arrays. Integers stay integers, since they may be indices.

    A frame keeps the names of its columns. With `one_row`, so does a row of one.
    """

    def convert(leaf: Any) -> Any:
        leaf, columns = numeric_columns(leaf, one_row)
        array = leaf if isinstance(leaf, jax.Array) else as_numbers(leaf, "inputs")
        return as_input(array, columns)

    return jax.tree.map(convert, inputs, is_leaf=_is_array_like)


def as_readings(model: Model, ys: Any, missing: bool) -> dict[str, AnyArray]:
    """Each sensor's `(T, size)` array, checked."""
    sensors = sensors_of(model)
    readings = {
        name: as_stream(given, sensors[name].space, entry_label(model, "ys", name), missing)
        for name, given in by_sensor(model, ys, "ys").items()
    }
    if len({len(array) for array in readings.values()}) > 1:
        lengths = {name: len(array) for name, array in readings.items()}
        raise ValueError(
            f"The streams in ys must have equal lengths; got {lengths}. kalmax.merge puts streams "
            "on one timeline."
        )
    return readings


def as_stream(given: Any, space: Any, label: str, missing: bool) -> AnyArray:
    """One sensor's `(T, size)` array, checked."""
    array = as_numbers(given, label)
    if array.ndim not in (1, 2) or not array.size:
        hint = " Use jax.vmap for a batch of series." if array.ndim > 2 else ""
        raise ValueError(
            f"{label} must have shape (T, m), or (T,) when m is 1, and at least one row; got "
            f"{array.shape}.{hint}"
        )
    array = array.reshape(len(array), -1)
    check_readings(array, space, label, missing)
    return array


def check_readings(ys: AnyArray, space: Any, label: str, missing: bool) -> None:
    if is_traced(ys):
        return
    ys = np.asarray(ys)
    bad = np.isinf(ys) if missing else ~np.isfinite(ys)
    if bad.any():
        where = f" at row {np.argwhere(bad)[0][0]}" if ys.ndim > 1 else ""
        if np.isinf(ys[bad][0]):
            raise ValueError(f"{label} holds an infinity{where}. Mark a missing element with NaN.")
        raise ValueError(f"{label} holds NaN{where}, but missing=False promises no gaps.")
    if space is not None:
        check_point_size(as_space(space), ys.shape[-1], f"Each row of {label}")
        check_points(space, ys, label)

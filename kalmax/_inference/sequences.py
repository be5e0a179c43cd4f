"""The data that a model is fitted to: one sequence or a batch of them."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._checks.arrays import as_floats, as_key, as_numbers
from .._data.frames import columns_of, is_frame, numeric_columns, with_columns
from .._data.pandas_indexes import warn_if_reordered, warn_of_dates
from .._data.times import Times, with_lead
from .._engine.row import RowModel
from .._engine.run import Run, counts_rows
from .._engine.timeline import as_inputs, check_readings
from .._engine.unread_inputs import warn_if_unread
from .._failures.status import Status
from .._jax.host import namespace, on_host
from .._jax.trees import assembled, is_traced, replaced, take, tree_where
from .._model.model import (
    Model,
    as_given,
    by_sensor,
    entry_label,
    labels_of,
    sensors_of,
    state_space,
)
from .._model.sensors import LinearSensor
from .._spaces.spaces import tangent_size
from .arguments import checked_run


class _PaddedRun(Run):
    """A run that stands still after `rows`, so that nothing grows or fails in the padding.

    A filter's state is held. A smoother's steps back must stay true, so it is given no transitions.
    """

    rows: Int[Array, ""]
    smoothing: bool = eqx.field(static=True)

    def at(self, index: Int[Array, ""], columns: PyTree) -> RowModel:
        row = super().at(index, columns)
        return row._replace(moved=row.moved & (index < self.rows)) if self.smoothing else row

    def _counted(self, body: Callable[..., Any]) -> Callable[[Any, Any], tuple[Any, Any]]:
        def held(carry: Any, row: RowModel, extra: Any) -> tuple[Any, Array, Any]:
            live = row.index < self.rows
            moved, code, output = body(carry, row, extra)
            return tree_where(live, moved, carry), jnp.where(live, code, 0), output

        return super()._counted(body if self.smoothing else held)


class Sequences(eqx.Module):
    """Each field is either shared, or has a leading axis over the sequences, as `split` tells."""

    ys: dict[str, Any]
    truth: Array | None
    weights: Array | None  # of each element of each row's error
    rows: Int[Array, "*sequences"] | None  # how many come before the padding; None for all
    times: Times | None
    inputs: PyTree
    key: PRNGKeyArray | None
    t0: Any
    k0: Any
    gaps: bool = eqx.field(static=True)
    count: int | None = eqx.field(static=True)  # None for one sequence, without the leading axis
    windows: PyTree = None  # for the long-run fit

    def split(self) -> tuple["Sequences", "Sequences"]:
        """What each sequence has of its own, and what they share."""
        shape = next(iter(self.ys.values())).shape[:2]
        timed = self.times is not None and self.times.t.ndim == 2
        inputs = jax.tree.map(lambda u: u.shape[:2] == shape, self.inputs)
        none = jax.tree.map(lambda _: False, self)
        always = dict.fromkeys(("ys", "truth", "weights", "rows", "windows"), True)
        own = replaced(none, **always, times=timed, inputs=inputs)
        return eqx.partition(self, own)

    def first(self) -> "Sequences":
        if self.count is None:
            return self
        own, shared = self.split()
        return eqx.combine(take(own, 0), shared)

    def map(self, function: Callable[["Sequences"], Any], chosen: Array | None = None) -> Any:
        """`function` of the one sequence, or stacked over the batch's `chosen` sequences."""
        if self.count is None:
            return function(self)
        own, shared = self.split()
        chosen = jnp.arange(self.count) if chosen is None else chosen

        def one(index: Array, own: Sequences) -> Any:
            key = None if self.key is None else jax.random.fold_in(self.key, index)
            return function(replaced(eqx.combine(own, shared), key=key))

        return jax.vmap(one)(chosen, take(own, chosen))

    def first_failure(self, statuses: Status) -> Status:
        """One status, from those that `map` gave."""
        return statuses if self.count is None else take(statuses, jnp.argmax(~statuses.ok))

    def warn_if_unread(self, model: Model, method: Any) -> None:
        if self.inputs is not None:
            warn_if_unread(self.first().inputs, model, method=method)

    def run(self, model: Model, method: Any, smoothing: bool = False) -> Run:
        """The run of one sequence."""
        clock = self.times, self.inputs, self.t0, self.k0
        run = checked_run(model, as_given(model, self.ys), method, *clock, self.key, self.gaps)
        if self.rows is None:
            return run
        return assembled(_PaddedRun, **vars(run), rows=self.rows, smoothing=smoothing)


def as_sequences(
    model: Model,
    ys: Any,
    times: Any,
    inputs: Any,
    t0: Any,
    k0: Any,
    key: Any = None,
    gaps: bool = True,
    truth: Any = None,
    batched: bool = False,
    every_row: bool = False,
    weights: Any = None,
) -> Sequences:
    """Check the data on the host. A list of sequences is padded to the longest.

    `every_row` says that the loss may read any row, even one with no reading and no truth.
    """
    key, k0 = None if key is None else as_key(key), as_numbers(k0, "k0")
    warn_if_reordered(ys=ys, inputs=inputs, times=times, truth=truth)
    if times is None:
        warn_of_dates(lambda: counts_rows(model), ys=ys, inputs=inputs)
    streams = by_sensor(model, ys, "ys")
    ragged = batched and all(_is_ragged(stream) for stream in streams.values())
    lengths = [len(one) for one in next(iter(streams.values()))] if ragged else []
    uneven = len(set(lengths)) > 1
    if uneven and every_row:
        raise ValueError(
            "A loss function cannot take sequences of unequal lengths: it would be given their "
            "padding too. Pad them with NaN into one array (sequences, T, m), and leave those rows "
            "out in the function, by result.used or by NaN in truth."
        )
    streams = {name: _padded(_in_one_order(y), "ys", lengths) for name, y in streams.items()}
    batched = batched or all(y.ndim == 3 for y in streams.values())
    rank = 3 if batched else 2
    for name, sensor in sensors_of(model).items():
        y, label = streams[name], entry_label(model, "ys", name)
        if batched:
            _refuse_one_sequence(y, sensor, label)
        if y.ndim not in (rank - 1, rank) or not y.size:
            expected = "(sequences, T, m)" if batched else "(T, m)"
            raise ValueError(f"{label} must have shape {expected}; got {y.shape}.")
        streams[name] = y = y if y.ndim == rank else y[..., None]
        for i, one in enumerate(y if batched and not is_traced(y) else [y]):
            where = f"Sequence {i} of {label}" if batched else label
            check_readings(one[: lengths[i]] if ragged else one, sensor.space, where, gaps)
    shape = next(iter(streams.values())).shape[:-1]
    if any(y.shape[:-1] != shape for y in streams.values()):
        shapes = {name: y.shape for name, y in streams.items()}
        raise ValueError(f"The streams in ys must have equal lengths; got shapes {shapes}.")
    truth = (
        None
        if truth is None
        else _as_truth(_in_state_order(truth, model.names, "truth"), shape, lengths)
    )
    weights = None if weights is None else _as_weights(weights, model, truth, lengths)

    def extended(u: Any) -> Any:
        if not _is_ragged(u):
            return u
        u, columns = numeric_columns(_in_one_order(u))
        return with_columns(_padded(u, "inputs", lengths, repeat=True), columns)

    inputs = jax.tree.map(extended, inputs, is_leaf=_is_ragged) if ragged else inputs
    if times is not None:
        times, t0 = _as_times(times, t0, shape, lengths), None
    t0 = None if t0 is None else as_floats(t0, "t0")
    count, gaps = shape[0] if batched else None, gaps or uneven
    padded = batched and gaps and not every_row
    rows = _rows_in_use(jax.tree.leaves((streams, truth))) if padded else None
    clock = times, as_inputs(inputs), key, t0, k0
    return jax.device_put(Sequences(streams, truth, weights, rows, *clock, gaps, count))


def _as_truth(truth: Any, shape: tuple[int, ...], lengths: list[int]) -> Any:
    truth = _padded(truth, "truth", lengths)
    truth = truth[..., None] if truth.shape == shape else truth
    if truth.shape[:-1] != shape:
        raise ValueError(f"truth must have one state for each row, {shape}; got {truth.shape}.")
    if not is_traced(truth) and np.isinf(truth).any():
        raise ValueError("truth holds an infinity. Mark a missing element with NaN.")
    if len(set(lengths)) <= 1:
        return truth
    within = np.arange(shape[1])[None, :, None] < np.reshape(lengths, (-1, 1, 1))
    return (jnp if is_traced(truth) else np).where(within, truth, np.nan)


def _as_weights(given: Any, model: Model, truth: Any, lengths: list[int]) -> Any:
    """One for each element of each row's error."""
    n = tangent_size(state_space(model), truth.shape[-1])
    if not is_frame(given) and columns_of(given, one_row=True):
        given = given.to_dict()
    given = _in_state_order(given, model.tangent_names, "weights")
    if isinstance(given, Mapping):
        places = {labels_of(model).tangent_index(key, n, "weights"): w for key, w in given.items()}
        given, lengths = [places.get(i, 0.0) for i in range(n)], []
    weights, shape = on_host(_padded(given, "weights", lengths)), (*truth.shape[:-1], n)
    sizes = zip(weights.shape[::-1], shape[::-1], strict=False)
    if weights.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"weights must broadcast to the errors' shape {shape}; got {weights.shape}. Give ({n},) "
            f"for the elements, or {(*shape[:-1], 1)} for the rows."
        )
    xp = namespace(weights, truth)
    weights = xp.where(xp.isnan(on_host(truth)).all(axis=-1, keepdims=True), 0.0, weights)
    if is_traced(weights):
        return jnp.broadcast_to(jnp.where(weights < 0, jnp.nan, weights), shape)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise ValueError("weights must be finite, not negative, and above zero at some truth.")
    return np.broadcast_to(weights, shape)


def _refuse_one_sequence(y: Any, sensor: Any, label: str) -> None:
    """With two axes, a batch is `(sequences, T)`, of scalar readings."""
    H = sensor.H if isinstance(sensor, LinearSensor) else None
    size = H.shape[0] if isinstance(H, jax.Array | np.ndarray) and H.ndim else 1
    if y.ndim == 1 or y.shape[1:] in ((1,), (size,)):
        raise ValueError(
            f"batch= needs several sequences, but {label}, of shape {y.shape}, is one sequence. "
            "Leave batch out, or cut it into an array (sequences, T, m), each of which starts "
            "from the prior."
        )


def _rows_in_use(arrays: list[Any]) -> Any:
    """Each sequence's rows up to its last number, or None if no sequence ends early."""
    xp = jnp if is_traced(arrays) else np
    used = xp.stack([~xp.isnan(xp.asarray(x)).all(axis=2) for x in arrays]).any(axis=0)
    length = arrays[0].shape[1]
    rows = xp.where(used, np.arange(1, length + 1, dtype=np.int32)[None], 0).max(axis=1)
    return rows if is_traced(rows) or rows.min() < length else None


def _is_ragged(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(np.ndim(item) > 0 for item in node)


def _in_one_order(given: Any, names: tuple[Any, ...] | None = None) -> Any:
    """Frames that have just these columns, or else those of the first frame, in that order."""
    if isinstance(given, list) and given and all(map(is_frame, given)):
        return [_in_one_order(one, names or columns_of(given[0])) for one in given]
    frame: Any = given
    own = columns_of(frame)
    same = own and names and len(own) == len(set(own)) == len(names) and set(own) == set(names)
    return frame[list(names or ())] if same else frame


def _in_state_order(given: Any, names: tuple[str, ...] | None, argument: str) -> Any:
    """Frames whose columns are the states, in their order. Other names count by position."""
    given = _in_one_order(given, names)
    for frame in given if isinstance(given, list) else [given]:
        own = columns_of(frame) or ()
        if names and any(x in names and names.index(x) != i for i, x in enumerate(own)):
            raise ValueError(
                f"The columns of {argument}, {list(own)}, name only some of the states {list(names)}, "
                "and not in their places. Name them all."
            )
    return given


def _check_lengths(given: Any, lengths: list[int], name: str) -> None:
    if len(given) != len(lengths):
        raise ValueError(f"{name} must have {len(lengths)} sequences, like ys; got {len(given)}.")
    for i, (found, rows) in enumerate(zip(map(len, given), lengths, strict=True)):
        if found != rows:
            raise ValueError(
                f"Sequence {i} of {name} must have {rows} rows, like its readings; got {found}."
            )


def _padded(sequences: Any, name: str, lengths: list[int], repeat: bool = False) -> Any:
    """A list of sequences with these lengths as one array. Anything else is left as it is.

    The padding is NaN, or with `repeat` each sequence's last row.
    """
    if not lengths or not _is_ragged(sequences):
        return as_numbers(sequences, name)
    _check_lengths(sequences, lengths, name)
    longest = max(lengths)

    def pad(array: np.ndarray) -> np.ndarray:
        widths = [(0, longest - len(array))] + [(0, 0)] * (array.ndim - 1)
        if repeat:
            return np.pad(array, widths, "edge")
        floats = array if array.dtype.kind == "f" else array.astype(float)
        return np.pad(floats, widths, constant_values=np.nan)

    return np.stack([pad(np.asarray(as_numbers(sequence, name))) for sequence in sequences])


def _as_times(times: Any, t0: Any, shape: tuple[int, ...], lengths: list[int]) -> Times:
    if isinstance(times, Times):
        return times if t0 is None else with_lead(times, t0)
    if len(shape) == 1 or not (_is_ragged(times) or np.ndim(times) == 2):
        return Times(times, t0=t0)
    if not lengths or not _is_ragged(times):
        lengths = [shape[1]] * shape[0]
    _check_lengths(times, lengths, "times")
    starts = t0 if np.ndim(t0) else [t0] * len(times)
    each = [_extended(Times(t, t0=start), shape[1]) for t, start in zip(times, starts, strict=True)]
    return jax.tree.map(lambda *leaves: (jnp if is_traced(leaves) else np).stack(leaves), *each)


def _extended(times: Times, length: int) -> Times:
    """With the last row repeated, to this length."""
    extra = (0, length - len(times.t))
    if extra[1] <= 0:
        return times
    return replaced(times, t=np.pad(times.t, extra, "edge"), dt=np.pad(times.dt, extra, "edge"))

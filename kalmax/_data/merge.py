"""Streams on their own clocks, merged onto one timeline on the host."""

import datetime
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .._checks.arrays import HasArray, Numbers, as_numbers, check_type, is_pandas
from .._checks.durations import in_one_unit
from .frames import is_frame, numeric_columns, skips_columns, with_columns
from .stamps import Stamps, Time, check_same_kind, read_like, read_stamps
from .times import check_resolved

Stream: TypeAlias = Sequence[Any] | HasArray
Hold: TypeAlias = Literal["forward", "backward"]


class Merged(NamedTuple):
    """One timeline, ready for the verbs' `ys`, `times=` and `inputs=`.

    Attributes:
        times: Each row's stamp: numbers, or dates as they were given (zoned ones in UTC).
        ys: Each sensor's readings, with NaN at the rows where it did not report.
        inputs: Row `k` holds the input for the step into it: the last stamped at or before row `k - 1`,
            or with `hold="backward"` the first stamped at or after row `k`. A dict for named ones.
        details: For each stream that has details, those of each row's reading. Other rows hold a
            filler that no filter reads.

    Examples:
        >>> import kalmax as kx
        >>> times, ys, inputs, details = kx.merge({"gps": ([2.0, 1.0], [20.0, 10.0])})
        >>> print(times, ys["gps"])
        [1. 2.] [10. 20.]
    """

    times: Any
    ys: dict[str, np.ndarray]
    inputs: Any
    details: dict[str, np.ndarray]


class _Records(NamedTuple):
    stamps: Stamps
    values: np.ndarray
    details: np.ndarray | None


def merge(
    readings: Mapping[str, Stream],
    inputs: Stream | Mapping[str, Stream] | None = None,
    *,
    initial: Numbers | Mapping[str, Numbers] | None = None,
    t0: Time | None = None,
    share_rows: bool = True,
    hold: Hold | Mapping[str, Hold] = "forward",
) -> Merged:
    """Put timestamped readings and held inputs on one timeline. Stamps may repeat and be unsorted.

    A stream is a pair `(stamps, values)`, or a pandas frame or series indexed by its stamps. A
    sensor's may be `(stamps, values, details)`, where `details` has a row for each reading, such as
    the landmark that was seen.

    Args:
        readings: A stream for each sensor's name.
        inputs: A stream whose values are held between its stamps, or a dict of them.
        initial: The input before its first stamp; a dict for named inputs.
        t0: The time of the prior, if the verb will be given one, so that row 0 gets its input.
        share_rows: Whether different streams with equal stamps share a row. If not, each record has
            its own. One sensor's repeated stamps always take a row each, in the order given.
        hold: `"forward"` holds each input from its stamp to the next, as suits a command. `"backward"`
            holds it from the stamp before to its own, as suits an IMU or an odometer, which reports on
            the interval just ended. Without `initial`, the first then reaches back to the start; no
            row may follow the last. For named inputs it may be a dict, whose default is forward.

    Returns:
        The rows' times, readings and inputs.

    Examples:
        >>> import kalmax as kx
        >>> log = kx.merge({"gps": ([0, 2], [5.0, 7.0]), "compass": ([1, 2], [0.1, 0.2])})
        >>> print(log.times, log.ys["gps"], log.ys["compass"])
        [0 1 2] [ 5. nan  7.] [nan 0.1 0.2]
        >>> log = kx.merge({"gps": ([1.5], [5.0])}, ([0, 1, 2], [10, 20, 30]), hold="backward")
        >>> print(log.times, log.inputs)
        [0.  1.  1.5 2. ] [10 20 30 30]
    """
    check_type(readings, Mapping, "readings", "a dict from each sensor's name to its stream")
    named = isinstance(inputs, Mapping)
    held = inputs if named else {} if inputs is None else {"": inputs}
    held = {name: _without_text(stream) for name, stream in held.items()}
    labels = [f"inputs[{name!r}]" if named else "inputs" for name in held]
    labels += [f"readings[{name!r}]" for name in readings]
    streams = list(map(_read, [*held.values(), *readings.values()], labels))
    live = [(label, s.stamps) for label, s in zip(labels, streams, strict=True) if len(s.values)]
    if not live:
        raise ValueError("readings and inputs hold no record.")
    for label, stamps in live:
        check_same_kind(live[0][1], live[0][0], stamps, f"The stamps of {label}")
    clock = live[0][1]
    stamps = [s.stamps.values if len(s.values) else clock.values[:0] for s in streams]
    lead = clock.values[:0]
    if t0 is not None:
        lead = read_like(clock, "the streams' stamps", t0, "t0").reshape(1)
    *stamps, lead = in_one_unit([*stamps, lead], "The streams' stamps")
    times, rows = _rows(stamps, len(held), share_rows)

    ys, details = {}, {}
    for name, stream, own in zip(readings, streams[len(held) :], rows[len(held) :], strict=True):
        dtype = stream.values.dtype if stream.values.dtype.kind == "f" else float
        ys[name] = np.full((len(times), *stream.values.shape[1:]), np.nan, dtype)
        ys[name][own] = stream.values
        if stream.details is not None:
            details[name] = np.zeros((len(times), *stream.details.shape[1:]), stream.details.dtype)
            details[name][:] = stream.details[0] if len(own) else 0
            details[name][own] = stream.details

    before = np.concatenate([times[:1] if t0 is None else lead, times[:-1]])
    starts, holds = _by_input(initial, held, "initial"), _by_input(hold, held, "hold")
    rowwise = {}
    for i, name in enumerate(held):
        order, way = np.argsort(stamps[i], kind="stable"), holds.get(name, "forward")
        if way == "forward":
            chosen = np.searchsorted(stamps[i][order], before, side="right") - 1
        elif way == "backward":
            chosen = _covering(stamps[i][order], times, starts.get(name) is not None, labels[i])
        else:
            raise ValueError(f'hold must be "forward" or "backward"; got {way!r}.')
        values = streams[i].values[order]
        rowwise[name] = _held(values, chosen, starts.get(name), labels[i], before[0])
    return Merged(_as_given(times, clock), ys, rowwise if named else rowwise.get(""), details)


def _without_text(stream: Any) -> Any:
    """Merged inputs are read by position, so a column may go only if that moves no other."""
    numbers, columns = numeric_columns(stream) if is_frame(stream) else (stream, None)
    return stream if skips_columns(with_columns(np.zeros(0), columns)) else numbers


def _read(stream: Any, name: str) -> _Records:
    if is_pandas(stream):
        stream = stream.index, stream
    records = isinstance(stream, list) and all(isinstance(item, tuple) for item in stream)
    if records or not isinstance(stream, tuple | list) or len(stream) not in (2, 3):
        raise TypeError(
            f"{name} must be (stamps, values), or a pandas frame indexed by its stamps."
        )
    stamps = read_stamps(stream[0], f"The stamps of {name}")
    arrays = [np.asarray(as_numbers(part, name)) for part in stream[1:]]
    for array in arrays:
        if stamps.values.ndim != 1 or array.shape[:1] != stamps.values.shape:
            raise ValueError(
                f"{name} must have one record for each stamp, but their lengths are unequal: got "
                f"shape {array.shape} for stamps of shape {stamps.values.shape}."
            )
    check_resolved(np.sort(stamps.values), f"The stamps of {name}")
    return _Records(stamps, arrays[0], arrays[1] if len(arrays) > 1 else None)


def _rows(stamps: list[np.ndarray], held: int, share: bool) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rows' times, and the row of each stream's records. The first `held` streams are inputs."""
    times = np.concatenate(stamps)
    turns = np.arange(len(times))
    if share:  # A record's turn counts its own sensor's earlier records with the same stamp.
        turns = np.concatenate([_repeats(own) * (i >= held) for i, own in enumerate(stamps)])
    order = np.lexsort((turns, times))
    times, turns = times[order], turns[order]
    new = np.concatenate([[True], (times[1:] != times[:-1]) | (turns[1:] != turns[:-1])])
    rows = np.empty(len(times), int)
    rows[order] = np.cumsum(new) - 1
    return times[new], np.split(rows, np.cumsum([len(own) for own in stamps])[:-1])


def _repeats(stamps: np.ndarray) -> np.ndarray:
    order, counts = np.argsort(stamps, kind="stable"), np.empty(len(stamps), int)
    counts[order] = np.arange(len(stamps)) - np.searchsorted(stamps[order], stamps[order])
    return counts


def _by_input(given: Any, held: Mapping[str, Any], argument: str) -> Mapping[str, Any]:
    each = given if isinstance(given, Mapping) else dict.fromkeys(held, given)
    if unknown := [name for name in each if name not in held]:
        raise ValueError(f"{argument} has unknown input names {unknown}; inputs has {list(held)}.")
    return each


def _covering(stamps: np.ndarray, times: np.ndarray, has_initial: bool, name: str) -> np.ndarray:
    """For each row, the first record stamped at or after it; -1 where the initial input applies."""
    chosen = np.searchsorted(stamps, times, side="left")
    if (late := chosen == len(stamps)).any():
        raise ValueError(
            f'With hold="backward", {name} must last as long as every other stream, but it has no '
            f"record at or after {times[late][0]}. Cut the other streams there, or add a record."
        )
    if not has_initial and len(stamps) > 1 and stamps[0] - times[0] > 2 * np.diff(stamps).max():
        raise ValueError(
            f"{name} starts at {stamps[0]}, long after the timeline does, at {times[0]}. Check that the "
            "streams are on one clock. Then cut the others there, or give initial=."
        )
    return np.where(has_initial & (times < stamps[0]), -1, chosen)


def _held(
    values: np.ndarray, chosen: np.ndarray, initial: Any, name: str, start: Any
) -> np.ndarray:
    """The chosen records, where -1 stands for the initial input."""
    if initial is None:
        if chosen[0] < 0:
            raise ValueError(
                f"{name} has no value yet at {start}, where the timeline starts. Give initial=, the "
                "input before its first stamp."
            )
        return values[chosen]
    first = np.broadcast_to(as_numbers(initial, "initial"), (1, *values.shape[1:]))
    return np.concatenate([first, values])[chosen + 1]


def _as_given(times: np.ndarray, clock: Stamps) -> Any:
    if not clock.zoned:
        return times
    if (pandas := sys.modules.get("pandas")) is not None:
        return pandas.DatetimeIndex(times, tz="UTC")
    return [moment.replace(tzinfo=datetime.UTC) for moment in times.astype("M8[us]").astype(object)]

"""Time stamps as Python's own numbers, which difference exactly and quickly.

Dates and durations become whole nanoseconds. Numbers stay as they are.
"""

import datetime
import math
import sys
from typing import Any, NamedTuple

import numpy as np

from .._checks.durations import nanoseconds
from .._data.stamps import read_stamps
from .._data.times import check_resolved

Stamp = int | float


class StampKind(NamedTuple):
    """What a filter's stamps are. They can be compared only with others of the same kind."""

    name: str
    rate: int  # counts in a second
    dated: bool  # whether `step.t` counts from the first row, and not from zero


ROWS = StampKind("row numbers", 1, False)
NUMBERS = StampKind("numbers", 1, False)
DURATIONS = StampKind("durations", 10**9, False)
DATES = StampKind("dates without a zone", 10**9, True)
ZONED = StampKind("zoned dates", 10**9, True)
STAMP_KINDS = ROWS, NUMBERS, DURATIONS, DATES, ZONED
"""Saved filters hold a kind's place here: add at the end."""

_EPOCH = datetime.datetime(1970, 1, 1)
_ZONED_EPOCH = _EPOCH.replace(tzinfo=datetime.UTC)
_RESOLVED_IN_FLOAT32 = 2**13  # to a millisecond
_MICROSECOND = datetime.timedelta(microseconds=1)


def read_time(t: Any, name: str, before: Stamp | None = None) -> tuple[StampKind, Stamp]:
    """One time. A narrow float must resolve its distance from the stamp `before`.

    The usual kinds are read in a microsecond or so. `read_stamps` takes the rest, and all faults.
    """
    given: Any = type(t)
    if (given is float or given is np.float64) and math.isfinite(t):
        return NUMBERS, float(t)
    if (given is int and abs(t) < 2**63) or given is np.int64:
        return NUMBERS, int(t)
    if given is datetime.datetime:
        kind, epoch = (DATES, _EPOCH) if t.tzinfo is None else (ZONED, _ZONED_EPOCH)
        return kind, (t - epoch) // _MICROSECOND * 1000
    if given is np.datetime64 and (count := nanoseconds(t)) is not None:
        return DATES, count
    if given is np.float32 and abs(t) < _RESOLVED_IN_FLOAT32:
        return NUMBERS, float(t)
    timestamp = getattr(sys.modules.get("pandas"), "Timestamp", None)
    if given is timestamp and (count := nanoseconds(t.to_numpy())) is not None:
        return DATES if t.tzinfo is None else ZONED, count
    if given is int and abs(t) > sys.float_info.max:
        raise ValueError(f"{name} must be finite; it is too large for a float.")
    values, zoned = read_stamps(t, name)
    if values.ndim:
        raise ValueError(f"{name} must be one time; got shape {values.shape}.")
    if values.dtype.kind not in "mM":
        if before is not None and values.itemsize < 8:
            # With a repeat beside it, one step is judged as most of a series' would be.
            check_resolved(np.sort(np.array([before, before, values], values.dtype)), "The times")
        return NUMBERS, float(values) if values.dtype.kind == "f" else int(values)
    if (count := nanoseconds(values)) is None:
        raise TypeError(f"{name} must count nanoseconds or a longer unit; got {values.dtype}.")
    return DURATIONS if values.dtype.kind == "m" else ZONED if zoned else DATES, count


def as_time(kind: StampKind, stamp: Stamp) -> Any:
    """The inverse of `read_time`. Zoned dates come back in UTC."""
    if kind.rate == 1:
        return stamp
    whole, rest = divmod(int(stamp), 1000)
    if kind is not ZONED:
        scalar = np.datetime64 if kind is DATES else np.timedelta64
        return scalar(int(stamp), "ns") if rest else scalar(whole, "us")
    if rest and (pandas := sys.modules.get("pandas")) is not None:
        return pandas.Timestamp(stamp, tz="UTC")
    return _ZONED_EPOCH + whole * _MICROSECOND

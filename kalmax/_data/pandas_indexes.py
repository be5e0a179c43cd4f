"""Warnings of what a pandas index shows: rows are matched by position, and taken as they come."""

import collections
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .._checks.arrays import is_pandas
from .stamps import read_stamps
from .times import is_uneven

_DAY = np.timedelta64(1, "D")
# No market has a longer holiday.
_LONGEST_CLOSURE = 14 * _DAY


def warn_of_dates(counts_rows: Callable[[], bool], **arguments: Any) -> None:
    """Warn if the rows' dates go back or repeat; if the model counts rows, also if they skip."""
    for argument, value in arguments.items():
        for name, _, index in _indexes_in(value, argument, None):
            dates = _as_dates(index)
            if dates is None:
                continue
            fault = _fault(dates, counts_rows())
            if fault:
                warnings.warn(f"The dates in the index of {name} {fault}", stacklevel=3)
                return


def _as_dates(index: Any) -> Any:
    """A `DatetimeIndex`, or None for an index of anything else."""
    pandas = sys.modules["pandas"]
    kind = index.inferred_type
    if isinstance(index, pandas.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pandas.TimedeltaIndex):
        return pandas.Timestamp(0) + index
    if isinstance(index, pandas.DatetimeIndex):
        return index
    if kind in ("date", "datetime"):
        return pandas.to_datetime(index, utc=True, errors="coerce")
    if kind == "string" and index[:1].str.match(r"\d{4}-\d\d").all():  # as `read_csv` leaves them
        return pandas.to_datetime(index, format="ISO8601", utc=True, errors="coerce")
    return None


def _fault(dates: Any, even: bool) -> str:
    rows = np.flatnonzero(~dates.isna())
    dates = dates[rows]
    steps = np.diff(read_stamps(dates, "index").values)  # In UTC, whose clocks never go back.
    if not len(steps):
        return ""

    def place(flags: np.ndarray) -> str:
        i = flags.argmax()
        return f"at row {rows[i + 1]}, from {dates[i]} to {dates[i + 1]}"

    back = steps < np.timedelta64(0, "s")
    if back.any():
        return f"go back {place(back)}, but rows are taken in order. Sort them, as by sort_index()."
    repeated = steps == np.timedelta64(0, "s")
    if repeated.any():
        return (
            f"repeat {place(repeated)}, but without times= each row is one step after the last. Drop "
            "the duplicates, or give times=; or, if that is meant, pass to_numpy()."
        )
    skips = _skips(dates, steps / np.diff(rows)) if even else np.zeros(0, bool)
    if skips.any():
        return (
            f"skip {place(skips)}, but this model takes one equal step a row. Put in each skipped "
            "row with NaN for its reading, as by asfreq(); or, if that is meant, pass to_numpy()."
        )
    return ""


def _skips(dates: Any, steps: np.ndarray) -> np.ndarray:
    """The uneven steps, apart from those over a market's nights, weekends and holidays."""
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    uneven = is_uneven(steps / usual, 1)
    if not uneven.any() or usual > _DAY:
        return uneven
    days = dates.tz_localize(None).normalize()
    if _closes_weekly(days):
        return steps > _LONGEST_CLOSURE
    openings = (dates.tz_localize(None) - days)[1:][uneven]
    overnight = (days[1:] > days[:-1])[uneven]
    sessions = usual < _DAY and len(openings) > 1 and overnight.all() and openings.nunique() == 1
    return uneven & (not sessions)


def _closes_weekly(days: Any) -> bool:
    """Whether no row falls on a weekend, or on some day that every week leaves out."""
    weekdays = (days[0].day_of_week + np.arange((days[-1] - days[0]).days + 1)) % 7
    absent = np.bincount(weekdays, minlength=7)
    absent[np.unique(days.day_of_week)] = 0
    return bool(absent[5:].all() or absent.max() > 1)


def warn_if_reordered(**arguments: Any) -> None:
    """Warn if two arguments, or parts of one, have the same labels in different orders."""
    seen = collections.defaultdict(list)
    for argument, value in arguments.items():
        for name, sequence, index in _indexes_in(value, argument, None):
            for other_name, other in seen[sequence]:
                if _is_reordered(index, other):
                    warnings.warn(
                        f"The indexes of {other_name} and {name} hold the same labels in different "
                        "orders, but rows are matched by position. Align them, as by reindex; or, "
                        "if the positions are right, pass to_numpy().",
                        stacklevel=2,
                    )
                    return
            seen[sequence].append((name, index))


def _indexes_in(
    value: Any, name: str, sequence: int | None
) -> Iterator[tuple[str, int | None, Any]]:
    """Each index, with its name and, if it came in a list, its place in that."""
    if is_pandas(value):
        is_index = isinstance(value, sys.modules["pandas"].Index)
        index = value if is_index else getattr(value, "index", None)
        if index is not None:
            yield name, sequence, index
    elif isinstance(value, Mapping):
        for key, part in value.items():
            yield from _indexes_in(part, f"{name}[{key!r}]", sequence)
    elif isinstance(value, tuple) or (isinstance(value, list) and value and is_pandas(value[0])):
        for i, part in enumerate(value):
            yield from _indexes_in(part, f"{name}[{i}]", i if isinstance(value, list) else sequence)


def _is_reordered(index: Any, other: Any) -> bool:
    if len(index) != len(other) or index.nlevels != other.nlevels or index.equals(other):
        return False
    if index.inferred_type != other.inferred_type:
        return False
    # Equal moments in different zones are not `equals`, though they are in the same order.
    return index.isin(other).all() and other.isin(index).all() and (index != other).any()

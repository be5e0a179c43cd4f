"""Time stamps as people hold them, read on the host without losing precision."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from .arrays import as_numbers, is_pandas


class Stamps(NamedTuple):
    """Numbers, durations or dates. Zoned dates are held in UTC."""

    values: np.ndarray
    zoned: bool = False

    @property
    def kind(self) -> str:
        """Stamps can be compared only with others of their kind."""
        kinds = {"M": "zoned dates" if self.zoned else "dates without a zone", "m": "durations"}
        return kinds.get(self.values.dtype.kind, "numbers")


def read_stamps(value: Any, name: str) -> Stamps:
    """Concrete stamps of any shape, all of which must be there."""
    stamps = _read(value, name)
    values = stamps.values
    if values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] in ("Y", "M"):
        values = values.astype("datetime64[D]")
    elif values.dtype.kind in "ub":
        values = values.astype(np.int64)
    if (absent := ~np.isfinite(values)).any():
        where = f" at row {np.flatnonzero(absent)[0]}" if values.ndim else ""
        raise ValueError(f"{name} must be finite; it holds {values[absent].flat[0]}{where}.")
    return stamps._replace(values=values)


def seconds_between(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """A difference in float64, taken in integers where the stamps are integers."""
    if later.dtype.kind in "mM":
        return (later - earlier) / np.timedelta64(1, "s")
    if "f" in (later.dtype.kind, earlier.dtype.kind):
        return later.astype(np.float64) - earlier.astype(np.float64)
    return (later.astype(np.int64) - earlier.astype(np.int64)).astype(np.float64)


def check_same_kind(first: Stamps, first_name: str, second: Stamps, second_name: str) -> None:
    if first.kind != second.kind:
        raise TypeError(
            f"{second_name} must be {first.kind}, like {first_name}; got {second.kind}."
        )


def _read(value: Any, name: str) -> Stamps:
    if is_pandas(value) and value.ndim == 1:
        array = getattr(value, "array", value)
        if hasattr(array, "to_timestamp"):
            array = array.to_timestamp()
        if getattr(array, "tz", None) is not None:
            return Stamps(np.asarray(array.tz_convert("UTC").tz_localize(None)), True)
        if array.dtype.kind in "mMO":
            value = np.asarray(array)
    if not is_pandas(value) and not np.ma.isMaskedArray(value):
        array = np.asarray(value)
        if array.dtype.kind in "mM":
            return Stamps(array)
        moments = (datetime.date, datetime.timedelta)
        if array.dtype == object and array.size and isinstance(array.flat[0], moments):
            return _read_objects(array, name)
        if array.dtype.kind in "US":
            raise TypeError(f"{name} must be numbers or dates; got text. Parse it first.")
    return Stamps(np.asarray(as_numbers(value, name)))


def _read_objects(array: np.ndarray, name: str) -> Stamps:
    zoned = {getattr(item, "tzinfo", None) is not None for item in array.flat}
    if len(zoned) > 1:
        raise TypeError(f"{name} mixes dates that have a time zone with dates that have none.")

    def convert(item: Any) -> Any:
        if hasattr(item, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC.
            return item.to_numpy()
        if isinstance(item, datetime.timedelta):
            return np.timedelta64(item)
        if getattr(item, "tzinfo", None) is not None:
            item = item.astimezone(datetime.UTC).replace(tzinfo=None)
        return np.datetime64(item)

    return Stamps(
        np.array([convert(item) for item in array.flat]).reshape(array.shape), zoned.pop()
    )

"""Time stamps as people hold them, read on the host without losing precision."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt8
from typing_extensions import TypeAliasType

from .._checks.arrays import Numbers, as_numbers, is_pandas, native
from .._checks.durations import in_one_unit
from .._jax.trees import is_traced

_MOMENTS = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
_PACKED = np.dtype([("dtype", "S23"), ("bits", "<i8"), ("zoned", "?")])

UNSEEN = np.zeros(2 * _PACKED.itemsize, np.uint8)
"""What stands for `packed` stamps that were traced."""

Time = TypeAliasType("Time", Numbers | datetime.date)
"""One time: a number, a duration or a date."""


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
    elif values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] in ("Y", "M"):
        raise TypeError(f"{name} counts months or years, which have no fixed length. Give dates.")
    elif values.dtype.kind in "ub":
        values = values.astype(np.int64)
    if (absent := ~np.isfinite(values)).any():
        where = f" at row {np.flatnonzero(absent)[0]}" if values.ndim else ""
        raise ValueError(f"{name} must be finite; it holds {values[absent].flat[0]}{where}.")
    return stamps._replace(values=values)


def check_same_kind(like: Stamps, like_name: str, stamps: Stamps, name: str) -> None:
    if stamps.kind != like.kind:
        raise TypeError(f"{name} must be {like.kind}, like {like_name}; got {stamps.kind}.")


def read_like(like: Stamps, like_name: str, value: Any, name: str) -> np.ndarray:
    """Stamps that can be compared with these others."""
    stamps = read_stamps(value, name)
    check_same_kind(like, like_name, stamps, name)
    return stamps.values


def packed(last: Stamps, start: np.ndarray) -> UInt8[np.ndarray, " bytes"]:
    """A last stamp, and the date that seconds count from, as bytes. JAX cannot round those."""
    values = [np.asarray(last.values), np.asarray(start)]
    if last.kind == "numbers":
        values = [x.astype(np.float64 if x.dtype.kind == "f" else np.int64) for x in values]
    fields = [(x.dtype.str, x.view(np.int64), last.zoned) for x in values]
    return np.array(fields, _PACKED).view(np.uint8)


def unpacked(ends: Any) -> tuple[Stamps, Stamps | None] | None:
    """The inverse, with a start only for dates. None if the stamps were not seen, or cannot be now."""
    if ends is None or is_traced(ends) or not np.any(np.asarray(ends)):
        return None
    last, start = (
        Stamps(np.array(bits, np.int64).view(dtype.decode()), bool(zoned))
        for dtype, bits, zoned in np.array(ends).view(_PACKED)
    )
    return last, start if start.values.dtype.kind == "M" else None


def _read(value: Any, name: str) -> Stamps:
    if isinstance(value, Stamps):
        return value
    if is_pandas(value) and value.ndim == 1:
        array = getattr(value, "array", value)
        if hasattr(array, "to_timestamp"):
            array = array.to_timestamp()
        if getattr(array, "tz", None) is not None:
            return Stamps(np.asarray(array.tz_convert("UTC").tz_localize(None)), True)
        if array.dtype.kind in "mMOUS":
            value = np.asarray(array)
    if not is_pandas(value) and not np.ma.isMaskedArray(value):
        items = value if isinstance(value, list | tuple) else ()
        if items and all(isinstance(item, _MOMENTS) for item in items):
            return _read_objects(np.array(value, object), name)  # Their units may differ.
        array = native(np.asarray(value))
        if array.dtype.kind in "mM":
            return Stamps(array)
        objects = array.ravel() if array.dtype == object else []
        if array.dtype.kind in "US" or any(isinstance(item, str | bytes) for item in objects):
            raise TypeError(
                f'{name} must be numbers or dates; got text, and "20240131" could be either. Parse '
                "it first, as by pandas.to_datetime or astype(float)."
            )
        if len(objects) and isinstance(objects[0], _MOMENTS):
            return _read_objects(array, name)
    return Stamps(np.asarray(as_numbers(value, name)))


def _read_objects(array: np.ndarray, name: str) -> Stamps:
    zoned = {getattr(item, "tzinfo", None) is not None for item in array.flat}
    if len(zoned) > 1:
        raise TypeError(f"{name} mixes dates that have a time zone with dates that have none.")

    def convert(item: Any) -> Any:
        if hasattr(item, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC.
            return item.to_numpy()
        if isinstance(item, datetime.timedelta | np.timedelta64):
            return np.timedelta64(item)
        if getattr(item, "tzinfo", None) is not None:
            item = item.astimezone(datetime.UTC).replace(tzinfo=None)
        return np.datetime64(item)

    items = [convert(item) for item in array.flat]
    if len({item.dtype.kind for item in items}) > 1:
        raise TypeError(f"{name} mixes dates with durations.")
    return Stamps(np.array(in_one_unit(items, name)).reshape(array.shape), zoned.pop())

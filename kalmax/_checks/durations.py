"""Arithmetic on NumPy's dates and durations, which NumPy lets overflow without a word."""

import numpy as np

_SECONDS = {"W": 604_800, "D": 86_400, "h": 3600, "m": 60, "s": 1, "generic": 1}
_TICKS = {"ms": 10**3, "us": 10**6, "ns": 10**9, "ps": 10**12, "fs": 10**15, "as": 10**18}
_NANOSECONDS = {unit: seconds * 10**9 for unit, seconds in _SECONDS.items()}
_NANOSECONDS |= {unit: 10**9 // ticks for unit, ticks in _TICKS.items() if ticks <= 10**9}


def nanoseconds(value: np.ndarray | np.datetime64) -> int | None:
    """One date or duration, exactly. None for NaT, or if its unit is no whole number of nanoseconds."""
    (unit, multiple), count = np.datetime_data(value.dtype), int(value.astype(np.int64))
    known = unit in _NANOSECONDS and count != -(2**63)
    return count * multiple * _NANOSECONDS[unit] if known else None


def as_seconds(durations: np.ndarray) -> np.ndarray:
    """Durations in float64, with NaN for NaT."""
    gaps, zero = np.isnat(durations), np.zeros((), durations.dtype)
    return np.where(gaps, np.nan, seconds_between(np.where(gaps, zero, durations), zero))


def seconds_between(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """A difference in float64, taken in integers where the stamps are integers."""
    if "f" in (later.dtype.kind, earlier.dtype.kind):
        return later.astype(np.float64) - earlier.astype(np.float64)
    if later.dtype.kind not in "mM":
        (high, low), (high0, low0) = (np.divmod(np.int64(x), 2**32) for x in (later, earlier))
        return (high - high0) * 2.0**32 + (low - low0)
    (whole, rest, own), (whole0, rest0, other) = _split(later), _split(earlier)
    rate = max(own, other)
    ticks = rest * (rate // own) - rest0 * (rate // other)
    return ((whole - whole0) * float(rate) + ticks) / float(rate)


def in_one_unit(arrays: list[np.ndarray], name: str) -> list[np.ndarray]:
    """Dates or durations in the finest unit that holds them all exactly. Numbers stay as they are."""
    kind = arrays[0].dtype.kind
    if kind not in "mM" or len({array.dtype for array in arrays}) == 1:
        return arrays
    finest = np.result_type(*{array.dtype for array in arrays})
    coarser = [np.dtype(f"{kind}8[{unit}]") for unit in ("ns", "us", "ms", "s")]
    for dtype in [finest, *(dtype for dtype in coarser if np.can_cast(dtype, finest))]:
        try:
            cast = [array.astype(dtype) for array in arrays]
        except OverflowError:
            continue
        pairs = zip(cast, arrays, strict=True)
        if all(np.array_equal(new.astype(old.dtype), old, equal_nan=True) for new, old in pairs):
            return cast
    raise ValueError(
        f"{name} span too long a time for the unit that the finest of them need, {finest}. Round "
        f'those first, as by astype("{coarser[1]}").'
    )


def _split(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Whole seconds, the ticks that are left over, and the ticks in a second."""
    unit, multiple = np.datetime_data(values.dtype)
    if unit in ("Y", "M"):
        raise ValueError("Months and years have no fixed length; give durations in days or less")
    counts, rate = values.astype(np.int64) * multiple, _TICKS.get(unit, 1)
    return *np.divmod(counts * _SECONDS.get(unit, 1), rate), rate

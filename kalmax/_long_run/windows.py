"""What `window=`, `groups=` and `sources=` mean, for `inflate` and for the long-run fit."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._checks.arrays import Numbers, as_numbers
from .._inference.sequences import Sequences

Labels = Numbers | Sequence[Hashable]


def as_positive(value: Numbers | None, name: str) -> float | None:
    if value is None:
        return None
    number = np.asarray(as_numbers(value, name))
    if number.ndim or not number > 0:
        raise ValueError(f"{name} must be one positive number; got {value}.")
    return float(number)


def elapsed(data: Sequences, shape: tuple[int, ...]) -> Float[np.ndarray, "logs T"]:
    steps = np.ones(shape[-1]) if data.times is None else np.asarray(data.times.dt, float)
    return np.broadcast_to(np.cumsum(steps, axis=-1) - steps[..., :1], shape)


def clock_and_window(
    times: Float[np.ndarray, "logs T"], heard: Bool[np.ndarray, "logs T"], window: float | None
) -> tuple[np.ndarray, float]:
    """The clock, and a window: by default the duration over the root of the number of readings."""
    if window is not None:
        return times, window
    duration = sum(np.ptp(t[rows]) for t, rows in zip(times, heard, strict=True) if rows.any())
    if not duration:  # Readings that all share a time can still be counted.
        times, duration = np.cumsum(heard, axis=1), max(heard.sum(), 1)
    return times, float(duration / np.sqrt(max(heard.sum(), 1)))


def group_members(given: Any, m: int, argument: str) -> dict[str, np.ndarray]:
    if given is None:
        return {f"[{j}]" if m > 1 else "": np.array([j]) for j in range(m)}
    labels = np.asarray(given)
    if labels.shape != (m,):
        raise ValueError(
            f"{argument} must have a label for each of the {m} elements of an innovation; got "
            f"shape {labels.shape}."
        )
    labels = labels.astype(str)
    return {f" {label}": np.flatnonzero(labels == label) for label in dict.fromkeys(labels)}


def source_numbers(
    given: Any, heard: Bool[np.ndarray, "logs T"], several: bool, argument: str
) -> Int[np.ndarray, "logs T"]:
    """Each row's source as a number. A label may be a number, a string or a row of numbers."""
    if isinstance(given, Mapping) or np.isscalar(given):
        raise TypeError(f"{argument} must have a label for each row; got {type(given).__name__}.")
    own = several and len(given) == len(heard) and np.ndim(given[0]) > 0
    numbers = np.zeros(heard.shape, int)
    for log, rows in enumerate(heard):
        labels = np.asarray(given[log] if own else given)
        least = np.flatnonzero(rows).max(initial=0) + 1 if own else len(rows)
        if labels.ndim not in (1, 2) or not least <= len(labels) <= len(rows):
            raise ValueError(
                f"{argument} must have a label for each of the {len(rows)} rows; got shape "
                f"{labels.shape}."
            )
        labels = labels[rows[: len(labels)]]
        if labels.dtype.kind == "f" and np.isnan(labels).any():
            raise ValueError(f"{argument} holds NaN at a row that has a reading.")
        labels = labels.astype(str) if labels.dtype == object else labels
        numbers[log, rows] = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    return numbers

"""The elements that `inflate` scales together, and the windows and sources that it sums them over."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._distributions.long_run import (
    VarianceRatio,
    long_run_variance,
    short_run_variance,
    variance_against_draws,
)
from .._inference.sequences import Sequences
from .._model.model import Model, by_sensor, entry_label, has_named_sensors, labels_of
from .corrections import Corrections, Residuals


class NoiseGroup(NamedTuple):
    """Elements of the state or of one reading, which share a factor."""

    label: str
    sensor: str | None  # None for the state
    elements: Int[np.ndarray, " _"]
    times: Float[np.ndarray, "logs T"]
    sources: Int[np.ndarray, "logs T"]
    window: float
    noisy: bool = True  # whether there is a noise to scale

    def ratios(self, found: Corrections) -> tuple[VarianceRatio, VarianceRatio]:
        """The long-run variance of these elements, and for a sensor their plain one too.

        White sensor noise cancels from one innovation to the next, so only that shows it too small.
        """
        z = np.asarray(self._own(found).filtered)[..., self.elements]
        log, row, element = np.nonzero(~np.isnan(z))
        series = (self.sources[log, row] * len(z) + log) * len(self.elements) + element
        z = z[log, row, element].astype(float)
        places = self.times[log, row] / self.window
        plain = VarianceRatio() if self.sensor is None else short_run_variance(z)
        return long_run_variance(z, places, series), plain

    def blame(self, found: Corrections) -> VarianceRatio:
        """The long-run variance of the smoother's estimates of this noise."""
        z = np.asarray(self._own(found).smoothed)[:, :, self.elements]
        series = self.sources * len(z) + np.arange(len(z))[:, None]
        places = self.times / self.window
        return variance_against_draws(z.reshape(-1, *z.shape[2:]), places.ravel(), series.ravel())

    def _own(self, found: Corrections) -> Residuals:
        return found.states if self.sensor is None else found.sensors[self.sensor]


def noise_groups(
    model: Model,
    data: Sequences,
    found: Corrections,
    groups: Any,
    sources: Any,
    window: float | None,
) -> list[NoiseGroup]:
    """The state's groups, and then each sensor's. `found` has an axis of logs."""
    groups, sources = (
        {} if given is None else by_sensor(model, given, name, partial=True)
        for name, given in (("groups", groups), ("sources", sources))
    )
    filtered = {name: each.filtered for name, each in found.sensors.items()}
    heard: dict[str, Any] = {name: ~np.isnan(z).all(axis=-1) for name, z in filtered.items()}
    any_heard: Any = np.any(list(heard.values()), axis=0)
    times, alike = _elapsed(data, any_heard.shape), np.zeros(any_heard.shape, int)
    pairs: Any = np.any([found.together, found.apart], axis=1)
    together, apart = pairs
    names = np.array(labels_of(model).tangent_labels(len(together)))
    # Scaled apart, elements that one noise drives would move in a way that the model forbids.
    leaders = np.argmax((together & ~apart) | np.eye(len(together), dtype=bool), axis=1)
    (clock, own_window), listed = _windows(times, any_heard, window), []
    for i in np.unique(leaders):
        elements = np.flatnonzero(leaders == i)
        label = f"process {' '.join(names[elements])}"
        listed.append(NoiseGroup(label, None, elements, clock, alike, own_window, together[i, i]))
    for name, z in filtered.items():
        clock, own_window = _windows(times, heard[name], window)
        own, stem = alike, name if has_named_sensors(model) else "sensor"
        if name in sources:
            argument = entry_label(model, "sources", name)
            own = _source_numbers(sources[name], heard[name], data.count is not None, argument)
        members = _members(groups.get(name), z.shape[-1], entry_label(model, "groups", name))
        listed += [
            NoiseGroup(stem + label, name, elements, clock, own, own_window)
            for label, elements in members.items()
        ]
    return listed


def _elapsed(data: Sequences, shape: tuple[int, ...]) -> Float[np.ndarray, "logs T"]:
    steps = np.ones(shape[-1]) if data.times is None else np.asarray(data.times.dt, float)
    return np.broadcast_to(np.cumsum(steps, axis=-1) - steps[..., :1], shape)


def _windows(
    times: Float[np.ndarray, "logs T"], heard: Bool[np.ndarray, "logs T"], window: float | None
) -> tuple[np.ndarray, float]:
    """The clock, and a window: by default the duration over the root of the number of readings."""
    if window is not None:
        return times, window
    duration = sum(np.ptp(t[rows]) for t, rows in zip(times, heard, strict=True) if rows.any())
    if not duration:  # Readings that all share a time can still be counted.
        times, duration = np.cumsum(heard, axis=1), max(heard.sum(), 1)
    return times, float(duration / np.sqrt(max(heard.sum(), 1)))


def _members(given: Any, m: int, argument: str) -> dict[str, np.ndarray]:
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


def _source_numbers(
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

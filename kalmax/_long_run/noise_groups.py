"""The elements that `inflate` scales together, and the windows and sources that it sums them over."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._distributions.long_run import (
    VarianceRatio,
    long_run_variance,
    short_run_variance,
    variance_against_draws,
)
from .._inference.sequences import Sequences
from .._model.model import Model, by_sensor, entry_label, has_named_sensors, labels_of
from .corrections import Corrections, Residuals
from .windows import clock_and_window, elapsed, group_members, source_numbers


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
    times, alike = elapsed(data, any_heard.shape), np.zeros(any_heard.shape, int)
    pairs: Any = np.any([found.together, found.apart], axis=1)
    together, apart = pairs
    names = np.array(labels_of(model).tangent_labels(len(together)))
    # Scaled apart, elements that one noise drives would move in a way that the model forbids.
    leaders = np.argmax((together & ~apart) | np.eye(len(together), dtype=bool), axis=1)
    (clock, own_window), listed = clock_and_window(times, any_heard, window), []
    for i in np.unique(leaders):
        elements = np.flatnonzero(leaders == i)
        label = f"process {' '.join(names[elements])}"
        listed.append(NoiseGroup(label, None, elements, clock, alike, own_window, together[i, i]))
    for name, z in filtered.items():
        clock, own_window = clock_and_window(times, heard[name], window)
        own, stem = alike, name if has_named_sensors(model) else "sensor"
        if name in sources:
            argument = entry_label(model, "sources", name)
            own = source_numbers(sources[name], heard[name], data.count is not None, argument)
        members = group_members(groups.get(name), z.shape[-1], entry_label(model, "groups", name))
        listed += [
            NoiseGroup(stem + label, name, elements, clock, own, own_window)
            for label, elements in members.items()
        ]
    return listed

"""Whether a fitted model's innovations call for the long-run fit, and over what window.

A likelihood that follows errors which last leaves its innovations correlated. Their sums over long
windows then vary more than those of white ones would, or less, and either is a fault.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtr

from .._distributions.long_run import VarianceRatio, long_run_variance, short_run_variance
from .._inference.sequences import Sequences
from .._model.model import Model, by_sensor, entry_label, sensors_of
from .._spaces.spaces import as_space, tangent_size
from .inflation import SETTLED
from .windows import clock_and_window, elapsed, group_members, source_numbers

# Fewer windows than this say too little of any variance.
FEWEST_WINDOWS = 8
# The chance that a right model is found at fault.
_LEVEL = 0.01
# A tuned model is tested over this many windows too, and is doubted if it is out by this factor.
_LONGER = 4
_BADLY = 2.0


class Stream(NamedTuple):
    """When one sensor reported, and what it read."""

    times: Float[np.ndarray, "logs T"]
    heard: Bool[np.ndarray, "logs T"]
    sources: Int[np.ndarray, "logs T"]
    groups: list[Int[np.ndarray, " _"]]  # the elements that are pooled

    @property
    def window(self) -> float:
        return clock_and_window(self.times, self.heard, None)[1]

    @property
    def has_sources(self) -> bool:
        return bool(self.sources.any())

    @property
    def is_long_enough(self) -> bool:
        """Whether its own window cuts it into enough."""
        return bool(self.heard.sum() >= FEWEST_WINDOWS**2)

    def count_windows(self, window: float) -> int:
        """How many windows of this length hold a reading."""
        each = (t[rows] for t, rows in zip(self.times, self.heard, strict=True) if rows.any())
        return sum(len(np.unique(np.floor((t - t[0]) / window))) for t in each)


def streams_of(
    model: Model, data: Sequences, groups: Any = None, sources: Any = None
) -> dict[str, Stream]:
    """`groups` and `sources` are as the user gave them."""
    groups = {} if groups is None else by_sensor(model, groups, "groups", partial=True)
    sources = {} if sources is None else by_sensor(model, sources, "sources", partial=True)
    heard = {
        name: ~np.isnan(np.asarray(ys)).all(axis=-1).reshape(data.count or 1, -1)
        for name, ys in data.ys.items()
    }
    any_heard = np.any(list(heard.values()), axis=0)
    times = clock_and_window(elapsed(data, any_heard.shape), any_heard, None)[0]
    streams = {}
    for name, sensor in sensors_of(model).items():
        m = tangent_size(as_space(sensor.space), data.ys[name].shape[-1])
        numbers = np.zeros(any_heard.shape, int)
        if name in sources:
            argument = entry_label(model, "sources", name)
            numbers = source_numbers(sources[name], heard[name], data.count is not None, argument)
        members = group_members(groups.get(name), m, entry_label(model, "groups", name))
        streams[name] = Stream(times, heard[name], numbers, list(members.values()))
    return streams


class Finding(NamedTuple):
    """The long-run test of one sensor's innovations."""

    sensor: str
    window: float
    ratio: float  # their long-run variance over their plain one, where that is most clearly not 1
    faulty: bool


def long_run_test(
    streams: Mapping[str, Stream], innovations: Mapping[str, Float[np.ndarray, "logs T m"]]
) -> Finding | None:
    """Of the sensors at fault, the one with the longest window; or of all, if none is.

    A shorter window would hold too few of that sensor's readings. It is None if no sensor has
    readings enough.
    """
    ratios = {
        name: _ratios(stream, innovations[name], stream.window, relative=True)
        for name, stream in streams.items()
        if stream.is_long_enough
    }
    tests = sum(map(len, ratios.values()))
    findings = []
    for name, found in ratios.items():
        if found:
            large = [each for each in found if not 1 / SETTLED < each.ratio < SETTLED]
            worst = min(large or found, key=lambda x: (_both_tails(x), -abs(np.log(x.ratio))))
            faulty = bool(large) and _both_tails(worst) < _LEVEL / tests
            findings.append(Finding(name, streams[name].window, worst.ratio, bool(faulty)))
    return max(findings, key=lambda each: (each.faulty, each.window), default=None)


def remaining_ratio(
    streams: Mapping[str, Stream],
    innovations: Mapping[str, Float[np.ndarray, "logs T m"]],
    window: float,
) -> float:
    """After the long-run fit: by how much sums over longer windows clearly vary too much; or 1."""
    ratios = [
        found
        for name, stream in streams.items()
        for length in (window, _LONGER * window)
        if stream.count_windows(length) >= FEWEST_WINDOWS
        for found in _ratios(stream, innovations[name], length, relative=False)
    ]
    clear = [each.ratio for each in ratios if each.p_value < _LEVEL / len(ratios)]
    return max((ratio for ratio in clear if ratio > _BADLY), default=1.0)


def plain_ratio(innovations: Mapping[str, Float[np.ndarray, "logs T m"]]) -> float:
    """By how much single innovations of some element clearly vary too much; or 1."""
    columns = [column for z in innovations.values() for column in np.moveaxis(z, -1, 0)]
    ratios = [short_run_variance(z[~np.isnan(z)].astype(float)) for z in columns]
    clear = [each.ratio for each in ratios if each.p_value < _LEVEL / len(ratios)]
    return max((ratio for ratio in clear if ratio > SETTLED), default=1.0)


def _ratios(
    stream: Stream, innovations: Float[np.ndarray, "logs T m"], window: float, relative: bool
) -> list[VarianceRatio]:
    """Of each element, summed over all sources, and within each if there are several.

    They are over the filter's claim, or if `relative`, over the innovations' own mean square.
    """
    found = []
    for column in np.moveaxis(innovations, -1, 0):
        log, row = np.nonzero(~np.isnan(column))
        z = column[log, row].astype(float)
        if len(z) < 2 * FEWEST_WINDOWS or not z.any():
            continue
        if relative:
            z /= np.sqrt(np.mean(z**2))
        places = stream.times[log, row] / window
        found.append(long_run_variance(z, places, log))
        if stream.has_sources:
            found.append(long_run_variance(z, places, stream.sources[log, row] * len(column) + log))
    return found


def _both_tails(found: VarianceRatio) -> float:
    """The lower tail is chi-square's own, since the upper one's approximation ends above zero."""
    below = chdtr(found.degrees, found.degrees * found.ratio)
    return 2 * float(min(found.p_value, below))

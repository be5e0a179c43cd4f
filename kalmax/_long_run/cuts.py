"""How logs are cut into windows, and how the residuals in each are averaged. It runs on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .choice import Stream
from .linearized import LinearRows

# A longer reading is not turned, since that costs the cube of its length for each row.
_LONGEST_TURNED = 12
# No mean is credited with more than this many times the readings that it has.
_MOST_CREDIT = 16


class Averaging(NamedTuple):
    """One sensor's means. In each window, each source that was seen has a slot."""

    weights: Float[Array, "*windows rows slots m"]
    turns: Float[Array, "*windows rows m m"] | None  # applied to each residual first
    noise_scales: Float[Array, "*windows slots m"]  # on each mean's noise; 0 where there is no mean


class Cut(NamedTuple):
    """One way to cut a log."""

    members: Int[Array, "*windows rows"]  # places among the kept rows; -1 for padding
    sensors: tuple[Averaging, ...]


def cuts_of(
    streams: Sequence[Stream],
    window: float,
    kept: Sequence[Int[np.ndarray, " _"]],
    rows: LinearRows,
    covs: Float[np.ndarray, "logs kept n n"],
) -> tuple[Cut, ...]:
    """Each has an axis of logs, as do `rows`, and the filter's covariances at them.

    Where the edges fall is chance, so a second cut has them half a window on. Errors may belong to
    one source or be common to all, so with sources each cut is averaged both ways.
    """
    spans = np.cumsum([0, *(sum(map(len, stream.groups)) for stream in streams)])
    ways = (True, False) if any(stream.has_sources for stream in streams) else (False,)
    cuts = []
    for shift in 0.0, 0.5:
        members = stacked(
            [_members(streams[0].times[log, own] / window, shift) for log, own in enumerate(kept)],
            -1,
        )
        logs = np.arange(len(kept))[:, None, None]
        places = stacked(list(kept), 0)[logs, members]
        present = np.asarray(rows.present)[logs, members] & (members >= 0)[..., None]
        seen = _seen_from_start(rows, covs, members)
        variances = rows.R if rows.R.ndim == 3 else np.diagonal(rows.R, axis1=2, axis2=3)
        deviations = np.sqrt(np.where(variances > 0, variances, 1))[logs, members]
        for by_source in ways:
            sensors = []
            for stream, first, end in zip(streams, spans, spans[1:], strict=False):
                own = np.s_[:, :, :, first:end]
                sources = stream.sources[logs, places] * by_source
                counted = _in_slots(present[own], sources)
                turns = None
                if end - first <= _LONGEST_TURNED:
                    turns = _turns(counted, seen[own], deviations[own])
                counts = counted.sum(axis=2)
                weights = counted / np.maximum(counts, 1)[:, :, None]
                parts = Averaging(weights, turns, _noise_scales(counts, stream.groups))  # pyright: ignore
                sensors.append(jax.tree.map(lambda x: x.astype(rows.F.dtype), parts))
            cuts.append(Cut(members, tuple(sensors)))  # pyright: ignore
    return tuple(cuts)


def stacked(arrays: list[np.ndarray], fill: int) -> np.ndarray:
    """Integer arrays as one, each padded to the largest."""
    stack = np.full((len(arrays), *np.max([x.shape for x in arrays], axis=0)), fill, np.int32)
    for i, x in enumerate(arrays):
        stack[i, *map(slice, x.shape)] = x
    return stack


def _members(times: Float[np.ndarray, " kept"], shift: float) -> Int[np.ndarray, "windows rows"]:
    """The rows of each window that has any, from their times in windows."""
    times = times - times[:1]
    # The log is stretched to fill its last window, or a sliver would pass for a whole one.
    duration = times.max(initial=0)
    if duration > 0:
        times = times * (max(round(duration), 1) - 1e-6) / duration
    counts = np.unique(np.floor(times + shift), return_counts=True)[1]
    within = np.arange(counts.max(initial=0))
    return np.where(within < counts[:, None], (np.cumsum(counts) - counts)[:, None] + within, -1)


def _in_slots(
    present: Bool[np.ndarray, "logs windows rows m"], sources: Int[np.ndarray, "logs windows rows"]
) -> Bool[np.ndarray, "logs windows rows slots m"]:
    """Which elements count towards each slot's mean."""
    # Silent rows sort last, and so take no slot from a source.
    sources = np.where(present.any(axis=-1), sources, sources.max() + 1)
    order = np.argsort(sources, axis=-1)
    ordered = np.take_along_axis(sources, order, axis=-1)
    ranks = np.cumsum(np.diff(ordered, axis=-1, prepend=ordered[..., :1]) != 0, axis=-1)
    slots = np.empty_like(ranks)
    np.put_along_axis(slots, order, ranks, axis=-1)
    count = slots.max(initial=0, where=present.any(axis=-1)) + 1
    return (slots[..., None] == np.arange(count))[..., None] & present[..., None, :]


def _noise_scales(
    counts: Int[np.ndarray, "logs windows slots m"], groups: Sequence[Int[np.ndarray, " _"]]
) -> Float[np.ndarray, "logs windows slots m"]:
    """What makes the noise of every mean `R` over the usual count, and not over its own.

    An error that lasts is no smaller in a window that holds more readings of it. The filter weighs
    it by their number, so the usual count is that of the window in which a typical reading lies.
    """
    usual = np.ones(counts.shape)
    for elements in groups:
        own = counts[..., elements]
        readings = np.maximum(own.sum(axis=(1, 2, 3), keepdims=True), 1)
        usual[..., elements] = np.sum(own**2, axis=(1, 2, 3), keepdims=True) / readings
    return np.sqrt(counts / np.maximum(np.minimum(usual, _MOST_CREDIT * counts), 1))


def _seen_from_start(
    rows: LinearRows,
    covs: Float[np.ndarray, "logs kept n n"],
    members: Int[np.ndarray, "logs windows rows"],
) -> Float[np.ndarray, "logs windows rows m n"]:
    """How each residual depends on the state at its window's first row, in the filter's deviations."""
    logs = np.arange(len(members))[:, None]
    sizes, axes = np.linalg.eigh(covs[logs, members[..., 0]].astype(float))
    spread = axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]
    seen = np.empty((*members.shape, *rows.H.shape[2:]))
    for place, column in enumerate(np.moveaxis(members, -1, 0)):
        if place:
            moved = rows.F[logs, column] @ spread
            spread = np.where((column >= 0)[..., None, None], moved, spread)
        seen[:, :, place] = rows.H[logs, column] @ spread
    return seen


def _turns(
    counted: Bool[np.ndarray, "logs windows rows slots m"],
    seen: Float[np.ndarray, "logs windows rows m n"],
    deviations: Float[np.ndarray, "logs windows rows m"],
) -> Float[np.ndarray, "logs windows rows m m"] | None:
    """The rotation that best lines each reading up with the middle one of its slot; None for none.

    A sensor that turns with the body reads one error of the state in ever new elements. A plain
    mean would lose that, and keep what cancels in the world's axes, such as a hand's acceleration.
    The best rotation is the polar factor of the two readings' covariance: Procrustes' problem.
    """
    m = counted.shape[-1]
    in_slot = np.asarray(counted.any(axis=-1))
    middles = np.argmax(2 * np.cumsum(in_slot, axis=2) > in_slot.sum(axis=2, keepdims=True), axis=2)
    # A slot whose readings have different gaps is left as it is: a turn would mix those in.
    uneven = in_slot[..., None] & (counted != counted.any(axis=2, keepdims=True))
    turned = in_slot & ~uneven.any(axis=(2, 4))[:, :, None]
    log, window, row, slot = np.nonzero(turned)
    middle = log, window, middles[log, window, slot]
    units = deviations[middle][:, :, None]
    target = seen[middle] / units
    shared = target @ np.swapaxes(seen[log, window, row] / units, 1, 2)
    # This leaves alone the directions that say nothing of the state.
    least = 1e-6 * np.sum(target**2, axis=(1, 2)) + np.finfo(float).tiny
    shared = np.nan_to_num(shared) + np.nan_to_num(least)[:, None, None] * np.eye(m)
    U, _, Vt = np.linalg.svd(shared)
    rotations = U @ Vt
    if np.allclose(rotations, np.eye(m), atol=1e-12, rtol=0):
        return None
    turns = np.tile(np.eye(m), (*counted.shape[:3], 1, 1))
    turns[log, window, row] = units * rotations / np.swapaxes(units, 1, 2)
    return turns

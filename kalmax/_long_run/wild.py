"""Readings that are left out before any variance is measured: those that a gate rejects, and wild ones."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from .._engine.method import AbstractMethod
from .._inference.sequences import Sequences
from .._jax.host import on_device
from .._jax.trees import replaced
from .._model.gates import SigmaGate
from .._model.model import Model, as_given, sensor_label, sensors_of
from .._model.part import noise_adapts
from .._spaces.spaces import is_flat
from .survey import survey

# An innovation past so many deviations is wild,
_DEVIATIONS = 10.0
# if no more than this share of a sensor's are, since more would show a poor model;
_FEW = 0.01
# and it matters if they make up this share of an element's sum of squares.
_TELLING = 1 / 3
# Noises that are too small widen the threshold, by the median size of an innovation over this.
_MEDIAN_OF_NORMAL = 0.6745


def without(
    model: Model, data: Sequences, rejected: Mapping[str, Bool[np.ndarray, "logs T m"]]
) -> Sequences:
    """The logs with NaN for these elements."""
    kept = dict(data.ys)
    for name, lost in rejected.items():
        ys = np.asarray(data.ys[name])
        lost = lost.reshape(*ys.shape[:-1], -1)
        if not is_flat(sensors_of(model)[name].space):
            lost = lost.any(axis=-1, keepdims=True)
        kept[name] = np.where(lost, np.nan, ys)
    return replaced(data, ys=on_device(kept))


def without_wild(
    model: Model,
    method: AbstractMethod | None,
    data: Sequences,
    innovations: Mapping[str, Float[np.ndarray, "logs T m"]],
) -> tuple[Sequences, dict[str, int]]:
    """The logs less a few wild readings of sensors that have no gate, and how many each one had.

    A wild reading throws the filter, and good ones after it look wild too. So the `innovations`,
    which are in their own deviations, only show where to look, and a wide gate then decides.
    """
    sensors = dict(sensors_of(model))
    suspects = []
    for name, sensor in sensors.items():
        if sensor.gate is not None or noise_adapts(sensor):
            continue
        threshold = _threshold(innovations[name])
        if threshold is not None:
            sensors[name] = replaced(sensor, gate=SigmaGate(threshold))
            suspects.append(name)
    if not suspects:
        return data, {}
    found, status = survey(replaced(model, sensor=as_given(model, sensors)), method, data)
    wild = {}
    for name in suspects if status.ok else ():
        lost = found.rejected[name]
        readings = np.sum(~np.isnan(innovations[name]).all(axis=-1))
        if 0 < lost.any(axis=-1).sum() <= max(_FEW * readings, 1):
            wild[name] = lost
    counts = {name: int(lost.any(axis=-1).sum()) for name, lost in wild.items()}
    return without(model, data, wild), counts


def wild_doubts(model: Model, counts: Int[ArrayLike, " sensors"] | None) -> list[str]:
    """A sentence for each sensor that lost readings. Files of earlier releases have no counts."""
    if counts is None:
        return []
    return [
        f"It left out {count} wild reading{'s' * int(count > 1)} of {sensor_label(model, name)}. The "
        "filter is honest only if it does too, so give that sensor a gate, such as SigmaGate(5)."
        for name, count in zip(sensors_of(model), np.asarray(counts), strict=True)
        if count
    ]


def _threshold(z: Float[np.ndarray, "logs T m"]) -> float | None:
    """The deviations past which a reading is wild; None if those have little effect."""
    sizes = np.abs(z[~np.isnan(z)])
    if not len(sizes):
        return None
    threshold = _DEVIATIONS * max(float(np.median(sizes)) / _MEDIAN_OF_NORMAL, 1)
    squares = np.nan_to_num(z.astype(float)) ** 2
    beyond = np.sum(squares, axis=(0, 1), where=squares > threshold**2)
    return threshold if np.any(beyond > _TELLING * squares.sum(axis=(0, 1))) else None

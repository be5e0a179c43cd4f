"""Rules for the primitives that only arrange elements. They make no nodes but constants."""

from typing import Any

import numpy as np

from .arrays import Dense, Stored, Value, array_of, constants, dense
from .rules import Equation, rule


@rule("reshape", "squeeze", lazy=True)
def _reshape(e: Equation, x: Value) -> Value:
    if e.name == "reshape" and e.params["dimensions"] is not None:
        x = dense(e.graph, x).transpose(e.params["dimensions"])
    return x.at(0, e.shape) if isinstance(x, Stored) else dense(e.graph, x).reshape(e.shape)


@rule("broadcast_in_dim")
def _broadcast(e: Equation, x: Dense) -> Dense:
    axes = e.params["broadcast_dimensions"]
    sizes = dict(zip(axes, x.shape, strict=True))
    x = x.transpose(np.argsort(axes)).reshape([sizes.get(axis, 1) for axis in range(len(e.shape))])
    return np.broadcast_to(x, e.shape)


@rule("iota")
def _iota(e: Equation) -> Dense:
    axis = e.params["dimension"]
    e.graph.afford(e.shape[axis])
    counts = constants(e.graph, np.arange(e.shape[axis]), e.dtype)
    return np.broadcast_to(counts.reshape(-1, *[1] * (len(e.shape) - axis - 1)), e.shape)


@rule("empty", "empty2")
def _empty(e: Equation) -> Dense:
    return e.full(0)


@rule("transpose")
def _transpose(e: Equation, x: Dense) -> Dense:
    return x.transpose(e.params["permutation"])


@rule("rev")
def _rev(e: Equation, x: Dense) -> Dense:
    return np.flip(x, e.params["dimensions"])


@rule("slice")
def _slice(e: Equation, x: Dense) -> Dense:
    strides = e.params["strides"] or [1] * x.ndim
    return x[*map(slice, e.params["start_indices"], e.params["limit_indices"], strides), ...]


@rule("concatenate")
def _concatenate(e: Equation, *parts: Dense) -> Dense:
    return np.concatenate(parts, e.params["dimension"])


@rule("stack")
def _stack(e: Equation, *parts: Dense) -> Dense:
    return np.stack(parts, e.params["axis"])


@rule("split")
def _split(e: Equation, x: Dense) -> list[Value]:
    return [*np.split(x, np.cumsum(e.params["sizes"], dtype=int)[:-1], e.params["axis"])]


@rule("unstack")
def _unstack(e: Equation, x: Dense) -> list[Value]:
    parts = np.moveaxis(x, e.params["axis"], 0)
    return [parts[i, ...] for i in range(len(parts))]


@rule("tile")
def _tile(e: Equation, x: Dense) -> Dense:
    e.graph.afford(int(np.prod(e.shape)))
    return np.tile(x, e.params["reps"])


@rule("pad")
def _pad(e: Equation, x: Dense, fill: Dense) -> Dense:
    e.graph.afford(size := int(np.prod(e.shape)))
    padded = array_of([fill.item()] * size, e.shape)
    for index in np.ndindex(x.shape):
        pads: Any = zip(index, e.params["padding_config"], strict=True)
        place = tuple(low + i * (between + 1) for i, (low, _, between) in pads)
        if all(0 <= i < n for i, n in zip(place, e.shape, strict=True)):
            padded[place] = x[index]
    return padded

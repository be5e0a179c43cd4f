"""Rules for indexing by numbers that may be known only at run time. No index leaves its array."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from .arithmetic import clamp, maximum, minimum
from .arrays import Dense, Stored, Value, array_of, dense, each
from .graph import BOOL, INDEX, Graph, Node, Unsupported, where
from .rules import Equation, rule


def _wide(index: Node) -> Node:
    huge = index.dtype == np.uint64
    return (minimum(index, index.like(2**62)) if huge else index).astype(INDEX)


def _clamped(starts: Sequence[Node], sizes: Sequence[int], shape: Sequence[int]) -> list[Node]:
    return [
        clamp(start.like(0), start, start.like(n - size)) if n > size else start.like(0)
        for start, size, n in zip(map(_wide, starts), sizes, shape, strict=True)
    ]


def _places(
    graph: Graph, starts: Sequence[Node], sizes: Sequence[int], shape: Sequence[int]
) -> Iterator[tuple[Node, Any]]:
    """Each place where a window may lie within an array: whether it does, and its slices."""
    choices = [
        [i for i in ([int(x.value)] if x.op == "constant" else range(n)) if 0 <= i <= n - size]
        for x, size, n in zip(starts, sizes, shape, strict=True)
    ]
    graph.afford(math.prod(map(len, choices)) * math.prod(sizes))
    for corner in itertools.product(*choices):
        flags = map(Node.eq, starts, corner)
        here = functools.reduce(operator.and_, flags, graph.constant(True, BOOL))
        yield here, (*(slice(i, i + size) for i, size in zip(corner, sizes, strict=True)), ...)


def _window(graph: Graph, x: Value, starts: Sequence[Node], sizes: tuple[int, ...]) -> Value:
    starts = _clamped(starts, sizes, x.shape)
    if isinstance(x, Stored):
        strides = [math.prod(x.shape[axis + 1 :]) for axis in range(len(sizes))]
        corner = x.at(sum(map(operator.mul, starts, strides), graph.constant(0, INDEX)), sizes)
        offsets = [sum(map(operator.mul, index, strides)) for index in np.ndindex(sizes)]
        if offsets == list(range(len(offsets))):
            return corner
        return array_of((dense(graph, corner.at(i, ())).item() for i in offsets), sizes)
    x = dense(graph, x)
    (_, first), *others = _places(graph, starts, sizes, x.shape)
    chosen = x[first]
    for here, place in others:
        chosen = each(functools.partial(where, here), x[place], chosen)
    return chosen


def _update(x: Dense, starts: Sequence[Node], new: Dense, combine: Callable[..., Node]) -> None:
    """In place. A window that does not lie wholly within the array is dropped."""
    for here, place in _places(new.flat[0].graph, starts, new.shape, x.shape):
        x[place] = each(functools.partial(where, here), each(combine, x[place], new), x[place])


@rule("dynamic_slice", lazy=True)
def _dynamic_slice(e: Equation, x: Value, *starts: Value) -> Value:
    e.graph.afford(math.prod(e.shape))
    return _window(e.graph, x, [dense(e.graph, start).item() for start in starts], e.shape)


@rule("dynamic_update_slice")
def _dynamic_update_slice(e: Equation, x: Dense, new: Dense, *starts: Dense) -> Dense:
    if new.size:
        corner = _clamped([start.item() for start in starts], new.shape, x.shape)
        _update(x := x.copy(), corner, new, _COMBINE["scatter"])
    return x


def _corners(
    graph: Graph, indices: Dense, rank: int, indexed: Sequence[int], numbers: Any, batching: Any
) -> Iterator[tuple[tuple[int, ...], list[Node]]]:
    """For each index of a gather or a scatter, the corner of its window in the operand."""
    for index in np.ndindex(indices.shape[:-1]):
        corner = dict(zip(indexed, map(_wide, indices[index]), strict=True))
        for axis, own in zip(numbers.operand_batching_dims, batching, strict=True):
            corner[axis] = graph.constant(index[own], INDEX)
        yield index, [corner.get(axis, graph.constant(0, INDEX)) for axis in range(rank)]


def _mode(e: Equation) -> Any:
    if e.params["mode"].name not in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"):
        raise Unsupported(f"it uses {e.name} in the mode {e.params['mode'].name}")
    return e.params["mode"]


def _windows_last(x: Dense, axes: Sequence[int]) -> Dense:
    return np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))


def _fill(e: Equation) -> Dense:
    """A key has it in both its words."""
    value, is_key = e.params["fill_value"], e.dtype != e.results[0].dtype
    return e.full(int(value) * (2**32 + 1) if is_key else value)


@rule("gather", lazy=True)
def _gather(e: Equation, x: Value, indices: Value) -> Dense:
    numbers, sizes, graph = e.params["dimension_numbers"], e.params["slice_sizes"], e.graph
    graph.afford(math.prod(e.shape))
    result = np.empty(e.shape, object)
    if not result.size:
        return result
    x = x if isinstance(x, Stored) else dense(graph, x)
    windows = _windows_last(result, numbers.offset_dims)
    axes = numbers.start_index_map, numbers, numbers.start_indices_batching_dims
    for index, corner in _corners(graph, dense(graph, indices), len(sizes), *axes):
        window = dense(graph, _window(graph, x, corner, sizes))
        if _mode(e) == GatherScatterMode.FILL_OR_DROP:
            flags = map(Node.eq, corner, _clamped(corner, sizes, x.shape))
            inside, fill = functools.reduce(operator.and_, flags), _fill(e)
            window = each(functools.partial(where, inside, b=fill.flat[0]), window)
        windows[*index, ...] = window.reshape(windows.shape[len(index) :])
    return result


_COMBINE: dict[str, Callable[[Node, Node], Node]] = {
    "scatter": lambda old, new: new,
    "scatter-add": lambda a, b: a | b if a.dtype == BOOL else a + b,
    "scatter-sub": operator.sub,
    "scatter-mul": lambda a, b: a & b if a.dtype == BOOL else a * b,
    "scatter-min": minimum,
    "scatter-max": maximum,
}


@rule(*_COMBINE)
def _scatter(e: Equation, x: Dense, indices: Dense, updates: Dense) -> Dense:
    if e.name == "scatter" and e.params["update_jaxpr"] is not None:
        raise Unsupported("it uses scatter with a function")
    numbers, result = e.params["dimension_numbers"], x.copy()
    windows = _windows_last(updates, numbers.update_window_dims)
    inserted = *numbers.inserted_window_dims, *numbers.operand_batching_dims
    axes = numbers.scatter_dims_to_operand_dims, numbers, numbers.scatter_indices_batching_dims
    for index, corner in _corners(e.graph, indices, x.ndim, *axes) if updates.size else ():
        new = np.expand_dims(windows[*index, ...], inserted)
        if _mode(e) == GatherScatterMode.CLIP:
            corner = _clamped(corner, new.shape, x.shape)
        _update(result, corner, new, _COMBINE[e.name])
    return result

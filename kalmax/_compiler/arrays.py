"""What stands for an array while a program is read: its nodes, or a way to get one row of them."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .graph import INDEX, Graph, Loop, Node, Unsupported, where

Dense: TypeAlias = np.ndarray
"""A NumPy array of nodes."""

_MOST_ROWS = 256


class Stored(NamedTuple):
    """A contiguous part of an argument. Only the elements that are used are loaded."""

    argument: int
    dtype: np.dtype
    shape: tuple[int, ...]
    offset: Node
    displacement: int = 0

    def at(self, place: Node | int, shape: tuple[int, ...]) -> "Stored":
        """The part of this shape that starts `place` elements in."""
        if isinstance(place, Node) and place.op != "constant":
            return self._replace(shape=shape, offset=self.offset + place)
        shift = int(place.value if isinstance(place, Node) else place)
        return self._replace(shape=shape, displacement=self.displacement + shift)


class Stacked(NamedTuple):
    """What a loop gave at each of its rows."""

    loop: Loop
    nodes: Dense
    shape: tuple[int, ...]


Value: TypeAlias = Dense | Stored | Stacked


def element_type(aval: Any) -> np.dtype:
    """The type of the nodes that stand for an array's elements."""
    name = str(dtype := getattr(aval, "dtype", aval))
    if name == "key<fry>":
        return np.dtype(np.uint64)
    if isinstance(dtype, np.dtype) and (dtype.kind in "biu" or name in ("float32", "float64")):
        return dtype
    raise Unsupported(f"it uses the type {name}")


def array_of(nodes: Iterable[Node], shape: Sequence[int]) -> Dense:
    return np.fromiter(nodes, object).reshape(shape)


def each(function: Callable[..., Node], *arrays: Dense) -> Dense:
    """`function` of each element, with broadcasting."""
    if any(x.shape != arrays[0].shape for x in arrays):
        arrays = np.broadcast_arrays(*arrays)
        if arrays[0].size:
            arrays[0].flat[0].graph.afford(arrays[0].size)
    return array_of(map(function, *(x.flat for x in arrays)), arrays[0].shape)


def constants(graph: Graph, values: Any, dtype: np.dtype) -> Dense:
    graph.afford(np.size(values))
    values = np.asarray(values)
    return array_of((graph.constant(x, dtype) for x in values.flat), values.shape)


def check_rows(count: int) -> None:
    """Code must not grow with the length of a loop."""
    if count > _MOST_ROWS:
        raise Unsupported(f"it works on all {count:,} rows of an inner loop at once")


def dense(graph: Graph, value: Value) -> Dense:
    """Every element's node."""
    graph.afford(size := math.prod(value.shape))
    if isinstance(value, Stored):
        argument, dtype, shape, offset, first = value
        loads = (graph.node("load", dtype, (offset,), (argument, first + i)) for i in range(size))
        return array_of(loads, shape)
    if isinstance(value, Stacked):
        check_rows(value.shape[0])
        rows = (row_of(value, graph.constant(i, INDEX)) for i in range(value.shape[0]))
        return array_of((node for row in rows for node in dense(graph, row).flat), value.shape)
    return value


def has_rows(value: Value) -> bool:
    """Whether a row costs no more than its elements, for an index known only at run time."""
    return not isinstance(value, np.ndarray) or not value.size or not value.strides[0]


def row_of(value: Value, row: Node) -> Value:
    """One row, which must lie in range."""
    if isinstance(value, Stored):
        return value.at(row * math.prod(value.shape[1:]), value.shape[1:])
    if isinstance(value, Stacked):
        return each(lambda node: value.loop.recall(node, row), value.nodes)
    if row.op == "constant" or has_rows(value):
        return value[int(row.value) if row.op == "constant" else 0, ...]
    check_rows(len(value))
    chosen = value[0, ...]
    for i in range(1, len(value)):
        chosen = each(functools.partial(where, row.eq(i)), value[i, ...], chosen)
    return chosen

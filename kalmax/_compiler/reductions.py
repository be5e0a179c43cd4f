"""Rules for the primitives that work along axes: sums, extremes, running totals and sorts."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .arithmetic import maximum, minimum, sortable
from .arrays import Dense, Value, array_of, constants, element_type
from .graph import Node, Unsupported, where
from .rules import Equation, rule

_OPERATIONS: dict[str, Callable[[Node, Node], Node]] = {
    "sum": operator.add,
    "prod": operator.mul,
    "max": maximum,
    "min": minimum,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
}
_OF_NOTHING = {"sum": 0, "prod": 1, "and": -1, "or": 0, "xor": 0}


def _lines(x: Dense, axes: Sequence[int]) -> list[list[Node]]:
    """The elements along these axes, for each index of the others."""
    length = math.prod(x.shape[axis] for axis in axes)
    count = math.prod(n for axis, n in enumerate(x.shape) if axis not in axes)
    return np.moveaxis(x, axes, range(-len(axes), 0)).reshape(count, length).tolist()


def _along(axis: int, shape: Sequence[int], lines: Sequence[Sequence[Node]]) -> Dense:
    """The inverse of `_lines`."""
    others = [n for other, n in enumerate(shape) if other != axis]
    return np.moveaxis(array_of(itertools.chain(*lines), (*others, shape[axis])), -1, axis)


def _pairwise(function: Callable[[Node, Node], Node], line: Sequence[Node]) -> Node:
    if len(line) <= 4:
        return functools.reduce(function, line)
    half = len(line) // 2
    return function(_pairwise(function, line[:half]), _pairwise(function, line[half:]))


def _ends(dtype: np.dtype) -> tuple[float, float]:
    """The least and the greatest value of a type."""
    if dtype.kind in "fb":
        return (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
    return np.iinfo(dtype).min, np.iinfo(dtype).max


@rule(*(f"reduce_{name}" for name in _OPERATIONS))
def _reduce(e: Equation, x: Dense) -> Dense:
    name = e.name.removeprefix("reduce_")
    if not x.size:
        return e.full(_OF_NOTHING[name] if name in _OF_NOTHING else _ends(e.dtype)[name == "min"])
    return array_of((_pairwise(_OPERATIONS[name], n) for n in _lines(x, e.params["axes"])), e.shape)


@rule("cumsum", "cumprod", "cummax", "cummin")
def _cumulative(e: Equation, x: Dense) -> Dense:
    axis, step = e.params["axis"], -1 if e.params["reverse"] else 1
    function = _OPERATIONS[e.name.removeprefix("cum")]
    lines = [list(itertools.accumulate(n[::step], function))[::step] for n in _lines(x, [axis])]
    return _along(axis, x.shape, lines)


@rule("argmax", "argmin")
def _argument(e: Equation, x: Dense) -> Dense:
    """The first NaN, or else the first of the best."""

    def position(line: list[Node]) -> Node:
        line = [n if n.dtype.kind == "f" else sortable(n) for n in line]
        best, place = line[0], e.graph.constant(0, e.dtype)
        for i, node in enumerate(line[1:], 1):
            wins = ~(node <= best if e.name == "argmax" else node >= best) & best.eq(best)
            best, place = where(wins, node, best), where(wins, i, place)
        return place

    return array_of(map(position, _lines(x, e.params["axes"])), e.shape)


def _sorted(items: list[Any], keys: int) -> list[Any]:
    """Tuples of nodes, in the order of their first `keys`, by a stable network of swaps."""
    if items:  # Swaps of constants make no nodes, so they would never exhaust the budget.
        items[0][0].graph.afford(len(items) ** 2)
    for turn in range(len(items)):
        for i in range(turn % 2, len(items) - 1, 2):
            a, b = items[i : i + 2]
            swap = b[keys - 1] < a[keys - 1]
            for x, y in reversed(list(zip(a[: keys - 1], b[: keys - 1], strict=True))):
                swap = (y < x) | (y.eq(x) & swap)
            items[i] = [where(swap, y, x) for x, y in zip(a, b, strict=True)]
            items[i + 1] = [where(swap, x, y) for x, y in zip(a, b, strict=True)]
    return items


@rule("sort")
def _sort(e: Equation, *arrays: Dense) -> list[Value]:
    def key(x: Node) -> Node:
        real = x.dtype.kind == "f"
        return sortable(where(x.eq(0), 0, where(x.ne(x), np.nan, x)) if real else x)

    axis, keys, done = e.params["dimension"], e.params["num_keys"], []
    for lines in zip(*(_lines(x, [axis]) for x in arrays), strict=True):
        items = [[*map(key, item[:keys]), *item] for item in zip(*lines, strict=True)]
        done.append(_sorted(items, keys))
    columns = range(keys, keys + len(arrays))
    return [_along(axis, e.shape, [[item[k] for item in n] for n in done]) for k in columns]


@rule("top_k")
def _top_k(e: Equation, x: Dense) -> list[Value]:
    if (axis := e.params.get("axis", x.ndim - 1)) < 0:
        raise Unsupported("it uses top_k along a negative axis")
    places, done = constants(e.graph, np.arange(x.shape[axis]), element_type(e.results[1])), []
    for line in _lines(x, [axis]):
        items = [[~sortable(node), node, i] for node, i in zip(line, places, strict=True)]
        done.append(_sorted(items, 1)[: e.params["k"]])
    return [_along(axis, e.shape, [[item[k] for item in n] for n in done]) for k in (1, 2)]

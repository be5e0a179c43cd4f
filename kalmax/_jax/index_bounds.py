"""Which indices of a trace may lie outside their arrays. Those that are constants are settled here."""

import functools
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .dependence import CALLS
from .index_sources import is_unguarded
from .trees import is_traced

_SCATTERS = "scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"

INDEXING = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    **dict.fromkeys(("gather", *_SCATTERS), slice(1, 2)),
}
"""The primitives that index, and which of their operands are the indices."""


def outside(equation: JaxprEqn, indices: Sequence[Any], xp: ModuleType) -> Any:
    """For each window that the equation reads or writes, whether it leaves the array."""
    name, settings = equation.primitive.name, equation.params
    shapes: list[Any] = [getattr(atom.aval, "shape", ()) for atom in equation.invars]
    if name.startswith("dynamic"):
        sizes = settings["slice_sizes"] if name == "dynamic_slice" else shapes[1]
        starts = dict(enumerate(indices))
    else:
        numbers = settings["dimension_numbers"]
        if name == "gather":
            sizes = settings["slice_sizes"]
            axes = numbers.start_index_map
        else:
            single = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
            window = (shapes[2][axis] for axis in numbers.update_window_dims)
            sizes = [1 if axis in single else next(window) for axis in range(len(shapes[0]))]
            axes = numbers.scatter_dims_to_operand_dims
        starts = {axis: indices[0][..., i] for i, axis in enumerate(axes)}
    flags = []
    for axis, start in starts.items():
        last = min(shapes[0][axis] - sizes[axis], np.iinfo(xp.result_type(start)).max)
        flags.append((start < 0) | (start > last))
    windows = () if name.startswith("dynamic") else shapes[1][:-1]
    return functools.reduce(operator.or_, flags, xp.zeros(windows, bool))


def doubtful_equations(closed: ClosedJaxpr | Jaxpr, given: Sequence[Any] = ()) -> set[int]:
    """The `id` of each equation that may overrun an array, and of each that holds such a one.

    `given` has the arguments that are known constants, and None for the others.
    """
    jaxpr: Any = getattr(closed, "jaxpr", closed)
    constants = map(_as_known, getattr(closed, "consts", ()))
    known = dict(zip(jaxpr.constvars, constants, strict=False))
    known.update(zip(jaxpr.invars, given, strict=False))
    found: set[int] = set()
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [
            _as_known(x.val) if isinstance(x, Literal) else known.get(x) for x in equation.invars
        ]
        if name in INDEXING:
            indices = operands[INDEXING[name]]
            settled = (
                all(x is not None for x in indices) and not outside(equation, indices, np).any()
            )
            if not settled and is_unguarded(equation):
                found.add(id(equation))
        elif name in _FOLDED and all(x is not None for x in operands):
            if _is_discrete(equation.outvars[0].aval):
                known[equation.outvars[0]] = _FOLDED[name](*operands, **equation.params)
        else:
            for inner in _programs(equation):
                if within := doubtful_equations(inner, operands if name in CALLS else ()):
                    found |= within | {id(equation)}
    return found


def _programs(equation: JaxprEqn) -> Sequence[ClosedJaxpr | Jaxpr]:
    name, settings = equation.primitive.name, equation.params
    if name == "cond":
        return settings["branches"]
    if name == "while":
        return settings["cond_jaxpr"], settings["body_jaxpr"]
    key = "jaxpr" if name == "scan" else CALLS.get(name)
    return () if key is None else (settings[key],)


def _is_discrete(aval: Any) -> bool:
    return isinstance(getattr(aval, "dtype", None), np.dtype) and aval.dtype.kind in "biu"


def _as_known(constant: Any) -> np.ndarray | None:
    known = not is_traced(constant) and _is_discrete(jax.typeof(constant))
    return np.asarray(constant) if known else None


def _broadcast(x: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _iota(*, shape: Any, dimension: int, **_: Any) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


# What JAX does to a constant index on its way to an array.
_FOLDED: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b, **_: a < b,
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "select_n": lambda which, *cases, **_: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda x, *, new_dtype, **_: np.asarray(x, new_dtype),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "squeeze": lambda x, *, dimensions, **_: np.squeeze(x, tuple(dimensions)),
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
}

"""What a tree's functions hold out of JAX's sight: in closures, globals, defaults and static fields."""

import dis
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

_MOST_OBJECTS = 100_000
_INERT = str, bytes, int, float, type(None), np.ndarray, jax.Array, types.ModuleType
# Their functions wrap a user's in closures, but read nothing of the user's as a global.
_LIBRARIES = "jax", "equinox", "flax", "diffrax", "optax", "numpy", "scipy", "kalmax"
_LOADS = "LOAD_DEREF", "LOAD_GLOBAL"


def captured(tree: PyTree, is_wanted: Callable[[Any], bool]) -> list[Any]:
    """The wanted objects that the tree's functions can read, apart from the tree's own leaves.

    The order depends only on how the tree was built.
    """
    waiting = []
    for function in filter(callable, jax.tree.leaves(tree, is_leaf=callable)):
        leaves, structure = jax.tree.flatten(function)
        waiting += [*filter(callable, leaves), *_static(structure)]
    found = []
    seen: dict[int, Any] = {}  # It keeps each object alive, so that no other takes its id.
    while waiting and len(seen) < _MOST_OBJECTS:
        value = waiting.pop()
        if is_wanted(value):
            found.append(value)
        elif not isinstance(value, _INERT) and id(value) not in seen:
            seen[id(value)] = value
            waiting += _held(value)
    return found


def _static(structure: Any) -> Iterator[Any]:
    """The class and the static data of each node."""
    yield from structure.node_data() or ()
    for child in structure.children():
        yield from _static(child)


def _held(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, types.FunctionType):
        return [*_read_by(value), value.__defaults__, value.__kwdefaults__]
    if isinstance(value, type):
        return [] if _is_library(value) else [vars(base).get("__call__") for base in value.__mro__]
    slots = getattr(type(value), "__slots__", ())
    fields = [*getattr(value, "__dict__", {}).values(), *(getattr(value, x, None) for x in slots)]
    return [type(value), *fields]


def _is_library(value: Any) -> bool:
    module = value.__globals__["__name__"] if hasattr(value, "__globals__") else value.__module__
    return str(module).partition(".")[0] in _LIBRARIES


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    """Its outer variables. Of one that it reads as `p["a"]` or `p.a`, only that part."""
    scope = (
        {} if "__name__" in function.__globals__ and _is_library(function) else function.__globals__
    )
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            cells[name] = cell.cell_contents
        except ValueError:  # It is not yet bound.
            continue
    for steps in _instructions(function.__code__):
        for i, step in enumerate(steps):
            source = cells if step.opname == "LOAD_DEREF" else scope
            if step.opname in _LOADS and step.argval in source:
                yield _narrowed(source[step.argval], steps[i + 1 :])


def _instructions(code: types.CodeType) -> Iterator[list[dis.Instruction]]:
    yield list(dis.get_instructions(code))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _narrowed(value: Any, steps: list[dis.Instruction]) -> Any:
    """The part of a value that these instructions go on to pick."""
    step = steps[0]
    if step.opname == "LOAD_ATTR":
        fields = getattr(value, "__dict__", {})
        if step.argval in fields or step.argval in getattr(value, "_fields", ()):
            return _narrowed(getattr(value, step.argval), steps[1:])
    elif step.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and type(value) in (dict, tuple, list):
        subscripts = steps[1].opname == "BINARY_SUBSCR" or steps[1].argrepr == "[]"
        if subscripts and step.argval in (value if type(value) is dict else range(len(value))):
            return _narrowed(value[step.argval], steps[2:])
    return value

"""What functions hold out of JAX's sight: in closures, globals, defaults and static fields.

`captured` finds what it can, to warn of it. `snapshot` must miss nothing, and gives up where it might.
"""

import dis
import functools
import sys
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

_MOST_OBJECTS = 100_000
_INERT = str, bytes, int, float, type(None), np.ndarray, jax.Array, types.ModuleType
# Their functions wrap a user's in closures, but read nothing of the user's as a global.
_LIBRARIES = "jax", "equinox", "flax", "diffrax", "optax", "numpy", "scipy", "kalmax"

_MOST_VALUES = 500
_MOST_BYTES = 2**16
_ATOMS = type(None), bool, int, str, range
_PURE_LIBRARIES = "jax", "math", "numpy"
_BUILTINS = frozenset(
    "abs all any bool dict divmod enumerate float int isinstance len list map max min pow range "  # noqa: SIM905
    "reversed round slice sorted sum tuple zip ValueError TypeError".split()
)
# The ways in which those libraries reach state of their own, files, the clock or other modules.
_IMPURE = frozenset(
    "config ctypeslib datetime64 fromfile fromregex genfromtxt lib load loadtxt memmap random".split()  # noqa: SIM905
)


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
    module = value.__module__ if isinstance(value, type) else value.__globals__.get("__name__")
    return str(module).partition(".")[0] in _LIBRARIES


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    """Its outer variables. Of one that it reads as `p["a"]` or `p.a`, only that part."""
    scope = {} if _is_library(function) else function.__globals__
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            cells[name] = cell.cell_contents
        except ValueError:  # It is not yet bound.
            continue
    for steps in _instructions(function.__code__):
        for i, step in enumerate(steps):
            source = cells if step.opname == "LOAD_DEREF" else scope
            if step.opname in ("LOAD_DEREF", "LOAD_GLOBAL") and step.argval in source:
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


class _Unknown(Exception):
    pass


class _Same(NamedTuple):
    """Equal only for the very same object, which it keeps alive. The address is compared first."""

    address: int
    value: object


def snapshot(functions: list[Any]) -> list[Hashable] | None:
    """All that plain functions can read. Two that are equal trace alike. None if that cannot be told.

    It only spares a trace, which would take four fifths of a bare `predict` or `update`.
    """
    config: Any = jax.config
    seen = [config.jax_enable_x64, config.jax_default_matmul_precision]
    waiting = list(functions)
    try:
        while waiting and len(seen) < _MOST_VALUES:
            value = waiting.pop()
            own, held = _opened(value)
            seen.append((type(value), own, len(held)))
            waiting.extend(held)
    except (_Unknown, ValueError):  # The second comes from a variable that is not yet bound.
        return None
    return None if waiting else seen


def _opened(value: Any) -> tuple[Hashable, Any]:
    """What to compare of a value itself, and the values that it holds."""
    kind = type(value)
    if kind in _ATOMS:
        return value, ()
    if kind is float:
        return value.hex(), ()
    if kind in (tuple, list):
        return None, value
    if kind in (dict, types.SimpleNamespace):
        entries = value if kind is dict else vars(value)
        return None, [*entries, *entries.values()]
    if kind in (functools.partial, jax.tree_util.Partial):
        return None, [value.func, value.args, value.keywords, vars(value)]
    if kind is np.ndarray or isinstance(value, np.generic):
        if value.dtype.kind not in "biufc" or value.nbytes > _MOST_BYTES:
            raise _Unknown
        return (value.dtype, value.shape, value.tobytes()), ()
    if (isinstance(value, jax.Array) and not isinstance(value, Tracer)) or _is_pure(value):
        return _Same(id(value), value), ()
    if kind is types.FunctionType:
        scope: Any = value.__globals__
        names = _globals_read(value.__code__)
        if names is None or any(name not in scope and name not in _BUILTINS for name in names):
            raise _Unknown
        closure: Any = value.__closure__ or ()
        cells = [cell.cell_contents for cell in closure]
        read = [scope.get(name, name) for name in names]
        own = [value.__defaults__, value.__kwdefaults__, vars(value)]
        return _Same(id(value.__code__), value.__code__), own + cells + read
    raise _Unknown


def _is_pure(value: Any) -> bool:
    """Whether this is one of the libraries' modules, or a function that one of them defines."""
    if isinstance(value, types.ModuleType):
        parts = value.__name__.split(".")
        return parts[0] in _PURE_LIBRARIES and _IMPURE.isdisjoint(parts)
    if not callable(value):
        return False
    home = sys.modules.get(getattr(value, "__module__", ""))
    name = getattr(value, "__name__", "")
    return _is_pure(home) and name not in _IMPURE and getattr(home, name, None) is value


@functools.lru_cache(maxsize=1024)
def _globals_read(code: types.CodeType) -> tuple[str, ...] | None:
    """None if the code may reach something by another way."""
    steps = list(dis.get_instructions(code))
    names = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    inner = [_globals_read(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    private = any(name.startswith("_") for name in set(code.co_names) - set(names))
    imports = any(step.opname == "IMPORT_NAME" for step in steps)
    if private or imports or None in inner or not _IMPURE.isdisjoint(code.co_names):
        return None
    return tuple(dict.fromkeys(names + [name for each in inner for name in each or ()]))
